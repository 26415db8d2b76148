//! The remote address of a caller. A host name is resolved repeatedly while no peer is connected.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use super::logging::LogContext;
use super::socket::ANY_ADDRESS;
use ratecontrol_proto::session::tunnel::Security;

/// A state change waits this long for the first lookup, so that a bad address fails at the start.
const FIRST_LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);
/// Time spent on each address of a name, which covers two round trips of 1 s.
const ATTEMPT_DURATION: Duration = Duration::from_secs(2);

type LookupResult = io::Result<Vec<SocketAddr>>;

#[derive(Debug, thiserror::Error)]
pub(super) enum DestinationError {
    /// Not fatal: the lookup is retried.
    #[error("Cannot resolve the host `{host}`: {source}. It is resolved again every second.")]
    Unresolved { host: String, source: io::Error },
    #[error(
        "{0} is not a loopback address, and the link would be unencrypted. Set the same passphrase \
         or passphrase-file at both ends, or set insecure=true."
    )]
    Unprotected(IpAddr),
    #[error(
        "A passphrase requires a unicast address. To send to the multicast group {0}, remove it and set insecure=true."
    )]
    EncryptedMulticast(IpAddr),
    #[error("The address {0} and the local address are not of the same IP version.")]
    FamilyMismatch(IpAddr),
}

impl DestinationError {
    pub fn is_fatal(&self) -> bool {
        !matches!(self, Self::Unresolved { .. })
    }
}

impl From<DestinationError> for gst::ErrorMessage {
    fn from(error: DestinationError) -> Self {
        gst::error_msg!(gst::LibraryError::Settings, ("{error}"))
    }
}

pub(super) struct Destination {
    host: String,
    port: u16,
    /// The address that the socket is bound to, which fixes the IP version.
    local: Option<IpAddr>,
    security: Security,
    is_literal: bool,
    addresses: Vec<SocketAddr>,
    current: Option<SocketAddr>,
    lookup: Option<Receiver<LookupResult>>,
    next_lookup: Duration,
    /// When to switch to the next address; `None` until the attempt on the current one starts.
    attempt_deadline: Option<Duration>,
    log: LogContext,
}

impl Destination {
    /// Succeeds even if `host` does not resolve yet; `update` returns that error.
    pub fn new(
        (host, port): (&str, u16),
        local: Option<IpAddr>,
        security: Security,
        log: &LogContext,
    ) -> Result<Self, DestinationError> {
        let host = host.trim_matches(['[', ']']);
        let literal =
            (host.parse().ok()).map(|ip: IpAddr| SocketAddr::new(ip.to_canonical(), port));
        let mut destination = Self {
            host: host.into(),
            port,
            local,
            security,
            is_literal: literal.is_some(),
            addresses: Vec::new(),
            current: None,
            lookup: None,
            next_lookup: Duration::ZERO,
            attempt_deadline: None,
            log: log.clone(),
        };
        let addresses = literal.map(|address| vec![address]).or_else(|| {
            let lookup = destination.start_lookup();
            let result = lookup
                .recv_timeout(FIRST_LOOKUP_TIMEOUT)
                .unwrap_or_else(|error| Err(io::Error::other(error)));
            destination.log_lookup_result(&result);
            result.ok()
        });
        if let Some(addresses) = addresses {
            destination.set_addresses(addresses)?;
        }
        Ok(destination)
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.current
    }

    /// Returns the address to bind to. It is dual-stack for a host name, whose addresses may change.
    pub fn local_address(&self) -> IpAddr {
        let is_ipv4 = self.is_literal && self.current.is_some_and(|peer| peer.is_ipv4());
        self.local.unwrap_or(match is_ipv4 {
            true => Ipv4Addr::UNSPECIFIED.into(),
            false => ANY_ADDRESS,
        })
    }

    /// Call it periodically. If the peer `must_respond`, the addresses of a name are tried round-robin.
    /// A plain RTP receiver need not respond, so its first address is kept.
    pub fn update(
        &mut self,
        now: Duration,
        is_connected: bool,
        must_respond: bool,
    ) -> Result<(), DestinationError> {
        if self.is_literal || (is_connected && self.current.is_some()) {
            (self.attempt_deadline, self.lookup) = (None, None);
            return Ok(());
        }
        if must_respond && now >= *self.attempt_deadline.get_or_insert(now + ATTEMPT_DURATION) {
            let from_current =
                (self.addresses.iter()).skip_while(|&&other| Some(other) != self.current);
            self.current = from_current.skip(1).chain(&self.addresses).next().copied();
            gst::debug!(
                self.log.category,
                id = &self.log.name,
                "no response from {} within {ATTEMPT_DURATION:?}, trying {:?}",
                self.host,
                self.current
            );
            self.attempt_deadline = None;
        }
        let Some(lookup) = &self.lookup else {
            self.lookup = (now >= self.next_lookup).then(|| self.start_lookup());
            return Ok(());
        };
        let result = match lookup.try_recv() {
            Ok(result) => result,
            Err(mpsc::TryRecvError::Empty) => return Ok(()),
            Err(mpsc::TryRecvError::Disconnected) => Err(io::Error::other("cannot start a thread")),
        };
        self.log_lookup_result(&result);
        (self.lookup, self.next_lookup) = (None, now + LOOKUP_INTERVAL);
        let host = self.host.clone();
        self.set_addresses(result.map_err(|source| DestinationError::Unresolved { host, source })?)
    }

    /// The system's resolver blocks and cannot be cancelled, so it runs on a detached thread.
    fn start_lookup(&self) -> Receiver<LookupResult> {
        let (sender, receiver) = mpsc::channel();
        let (host, port) = (self.host.clone(), self.port);
        gst::debug!(self.log.category, id = &self.log.name, "resolving {host}");
        // If the thread cannot start, the channel is disconnected, which `update` reports.
        let _ = (thread::Builder::new().name("rtplink-resolve".into()))
            .spawn(move || sender.send(resolve(&host, port)));
        receiver
    }

    fn log_lookup_result(&self, result: &LookupResult) {
        match result {
            Ok(addresses) => {
                gst::info!(
                    self.log.category,
                    id = &self.log.name,
                    "resolved {} to {addresses:?}",
                    self.host
                );
            }
            Err(error) => {
                gst::warning!(
                    self.log.category,
                    id = &self.log.name,
                    "cannot resolve {}: {error}",
                    self.host
                );
            }
        }
    }

    fn set_addresses(&mut self, mut addresses: Vec<SocketAddr>) -> Result<(), DestinationError> {
        let Some(first) = addresses.first().map(SocketAddr::ip) else {
            return Ok(());
        };
        addresses.retain(|peer| {
            self.local
                .is_none_or(|local| local.is_ipv4() == peer.is_ipv4())
        });
        if addresses.is_empty() {
            return Err(DestinationError::FamilyMismatch(first));
        }
        for ip in addresses.iter().map(SocketAddr::ip) {
            if !self.security.allows_address(ip) {
                return Err(DestinationError::Unprotected(ip));
            } else if ip.is_multicast() && self.security.is_encrypted() {
                return Err(DestinationError::EncryptedMulticast(ip));
            }
        }
        let retained = self.current.filter(|current| addresses.contains(current));
        self.current = retained.or(addresses.first().copied());
        self.addresses = addresses;
        Ok(())
    }
}

/// The addresses of `host`: those with a route first, and IPv4 before IPv6, since a stock receiver
/// listens on IPv4 by default.
fn resolve(host: &str, port: u16) -> LookupResult {
    let has_route = |peer: &SocketAddr| {
        let local = if peer.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            ANY_ADDRESS
        };
        // Connecting a UDP socket sends nothing.
        UdpSocket::bind((local, 0))
            .and_then(|socket| socket.connect(peer))
            .is_ok()
    };
    let mut addresses: Vec<_> = (host, port).to_socket_addrs()?.collect();
    addresses.sort_by_cached_key(|peer| (!has_route(peer), *peer));
    addresses.dedup();
    Ok(addresses)
}

/// Resolves the value of `property`, which names a local address or a multicast group.
pub(super) fn resolve_local_address(
    property: &str,
    host: &str,
    port: u16,
) -> Result<SocketAddr, gst::ErrorMessage> {
    let addresses = (host.trim_matches(['[', ']']), port).to_socket_addrs();
    addresses.into_iter().flatten().min().ok_or_else(|| {
        gst::error_msg!(
            gst::ResourceError::NotFound,
            ("Cannot find the host `{host}`. Set {property} to a local address, or to 0.0.0.0 for all.")
        )
    })
}
