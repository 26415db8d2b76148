//! Access control and encryption around an endpoint.
//!
//! With a passphrase, the inner endpoint receives only authenticated datagrams, each at most once.

mod keys;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::endpoint::{Datagram, Endpoint, MAX_PATHS, RETRY_INTERVAL, Route};
use super::peer_event::{PeerEvent, RefusalReason};
use super::probation::{Probation, ProbationState};
use super::rejection::Rejection;
use super::wire::rtp;
use keys::{HANDSHAKE_BYTES, PendingHandshake, SEAL_BYTES, SessionKeys};
pub use keys::{MIN_PASSPHRASE_LENGTH, Secret};

/// The first byte of each datagram type. That of RTP and RTCP lies between 0x80 and 0xbf.
const HANDSHAKE_REQUEST: u8 = 0xe0;
const HANDSHAKE_RESPONSE: u8 = 0xe1;
const SEALED: u8 = 0xe2;
const REFUSAL: u8 = 0xe3;
/// The bytes that encryption adds to a datagram.
pub const OVERHEAD: usize = 2 + SEAL_BYTES;

/// A caller that receives nothing for this long starts a new handshake, in case the listener has
/// restarted.
const REKEY_TIMEOUT: Duration = Duration::from_millis(600);
/// A handshake request can be replayed, so unconfirmed keys have their own limit and never evict
/// confirmed ones.
const MAX_UNCONFIRMED_KEYS: usize = 32;
const MAX_CONFIRMED_KEYS: usize = 4;
const MAX_ROUTES: usize = 4 * MAX_PATHS;
/// Limit of handshakes, and of refusals, per `RETRY_INTERVAL`. Unauthenticated peers can trigger
/// both.
const MAX_RESPONSES_PER_INTERVAL: u32 = 100;

/// The second byte of a refusal is an index into these.
const REFUSAL_REASONS: [RefusalReason; 4] = [
    RefusalReason::WrongPassphrase,
    RefusalReason::NoListenerPassphrase,
    RefusalReason::NoCallerPassphrase,
    RefusalReason::Insecure,
];

/// Which peers a tunnel accepts.
#[derive(Clone)]
pub enum Security {
    /// Holders of the passphrase.
    Encrypted(Secret),
    /// Peers on this host, in plaintext.
    LoopbackOnly,
    /// Anyone, in plaintext.
    Insecure,
}

impl Security {
    pub fn is_encrypted(&self) -> bool {
        self.secret().is_some()
    }

    pub fn allows_address(&self, peer: IpAddr) -> bool {
        !matches!(self, Self::LoopbackOnly) || peer.is_loopback()
    }

    fn secret(&self) -> Option<&Secret> {
        match self {
            Self::Encrypted(secret) => Some(secret),
            Self::LoopbackOnly | Self::Insecure => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Caller,
    Listener,
}

#[derive(Default)]
struct RateLimiter {
    interval_start: Duration,
    used_count: u32,
}

impl RateLimiter {
    fn try_acquire(&mut self, now: Duration) -> bool {
        if now >= self.interval_start + RETRY_INTERVAL {
            (self.interval_start, self.used_count) = (now, 0);
        }
        self.used_count = self.used_count.saturating_add(1);
        self.used_count <= MAX_RESPONSES_PER_INTERVAL
    }
}

struct Association {
    keys: SessionKeys,
    /// At the listener, the handshake request and its response, for retransmission.
    handshake: (Vec<u8>, Vec<u8>),
    /// When a datagram was last opened with the keys.
    last_used: Option<Duration>,
}

pub struct Tunnel<E> {
    pub endpoint: E,
    security: Security,
    role: Role,
    /// The newest first.
    associations: VecDeque<Association>,
    /// The key identifier of the last datagram on each route, most recent first.
    routes: VecDeque<(Route, u8)>,
    next_id: u8,
    pending_handshake: Option<PendingHandshake>,
    /// For each route, the time of the last handshake request and the datagram that triggered it.
    sent_requests: Vec<(Duration, Datagram)>,
    send_queue: VecDeque<Datagram>,
    last_received: Option<Duration>,
    handshake_limiter: RateLimiter,
    refusal_limiter: RateLimiter,
    /// Anyone can cause or forge a refusal, so one is reported only after its peer has passed this.
    probation: Probation,
    events: VecDeque<PeerEvent>,
    /// Datagrams that were forged, altered or replayed.
    pub rejected_count: u64,
}

impl<E: Endpoint> Tunnel<E> {
    pub fn new(endpoint: E, security: Security, role: Role) -> Self {
        Self {
            endpoint,
            security,
            role,
            associations: VecDeque::new(),
            routes: VecDeque::new(),
            next_id: 0,
            pending_handshake: None,
            sent_requests: Vec::new(),
            send_queue: VecDeque::new(),
            last_received: None,
            handshake_limiter: RateLimiter::default(),
            refusal_limiter: RateLimiter::default(),
            probation: Probation::new(RETRY_INTERVAL),
            events: VecDeque::new(),
            rejected_count: 0,
        }
    }

    pub fn take_event(&mut self) -> Option<PeerEvent> {
        self.events.pop_front()
    }

    fn is_timed_out(&self, now: Duration) -> bool {
        self.last_received
            .is_none_or(|last| now > last + REKEY_TIMEOUT)
    }

    fn report_refusal(&mut self, now: Duration, route: Route, datagram: &[u8], event: PeerEvent) {
        if self.probation.observe(now, route.peer, datagram) == ProbationState::JustPassed {
            log::info!("{event:?}");
            self.events.push_back(event);
        }
    }

    fn refuse(
        &mut self,
        now: Duration,
        route: Route,
        datagram: &[u8],
        reason: RefusalReason,
    ) -> Rejection {
        let code = REFUSAL_REASONS.iter().position(|&other| other == reason);
        if let Some(code) =
            code.filter(|_| self.role == Role::Listener && self.refusal_limiter.try_acquire(now))
        {
            self.report_refusal(now, route, datagram, PeerEvent::Refused(route.peer, reason));
            let bytes = vec![REFUSAL, code as u8];
            self.send_queue.push_back(Datagram { route, bytes });
        }
        Rejection::Refused
    }

    fn handle_handshake_request(
        &mut self,
        now: Duration,
        route: Route,
        datagram: &[u8],
    ) -> Result<(), Rejection> {
        let request = datagram.get(1..).ok_or(Rejection::Malformed)?;
        let known = self
            .associations
            .iter()
            .position(|known| known.handshake.0 == request);
        if known.is_none() {
            while self
                .associations
                .iter()
                .any(|other| other.keys.id == self.next_id)
            {
                self.next_id = self.next_id.wrapping_add(1);
            }
            let secret = self.security.secret().ok_or(Rejection::Unexpected)?;
            let Some((keys, response)) = secret.accept_handshake(request, self.next_id) else {
                return Err(self.refuse(now, route, datagram, RefusalReason::WrongPassphrase));
            };
            log::debug!("handshake from {} accepted, key {}", route.peer, keys.id);
            self.next_id = self.next_id.wrapping_add(1);
            self.add_association(now, keys, (request.to_vec(), response));
        }
        let bytes = [
            &[HANDSHAKE_RESPONSE],
            &self.associations[known.unwrap_or(0)].handshake.1[..],
        ]
        .concat();
        self.send_queue.push_back(Datagram { route, bytes });
        Ok(())
    }

    fn add_association(&mut self, now: Duration, keys: SessionKeys, handshake: (Vec<u8>, Vec<u8>)) {
        self.associations.push_front(Association {
            keys,
            handshake,
            last_used: None,
        });
        let (mut confirmed, mut unconfirmed) = (0..MAX_CONFIRMED_KEYS, 0..MAX_UNCONFIRMED_KEYS);
        let mut recent = 0..MAX_ROUTES;
        self.associations.retain(|association| {
            let is_latest = (self.routes.front()).is_some_and(|&(_, id)| id == association.keys.id);
            let is_recent = (association.last_used).is_some_and(|time| now < time + REKEY_TIMEOUT);
            let is_in_use = is_latest || (is_recent && recent.next().is_some());
            let quota = if association.keys.is_confirmed() {
                &mut confirmed
            } else {
                &mut unconfirmed
            };
            quota.next().is_some() || is_in_use
        });
    }

    fn handle_handshake_response(
        &mut self,
        now: Duration,
        response: &[u8],
    ) -> Result<(), Rejection> {
        let keys = PendingHandshake::complete(&mut self.pending_handshake, response)
            .ok_or(Rejection::Unauthenticated)?;
        log::debug!("handshake completed, key {}", keys.id);
        self.add_association(now, keys, Default::default());
        self.last_received = Some(now);
        for (_, datagram) in std::mem::take(&mut self.sent_requests) {
            let sealed = self.seal(&datagram);
            self.send_queue.extend(sealed);
        }
        Ok(())
    }

    fn handle_sealed(
        &mut self,
        now: Duration,
        route: Route,
        id: u8,
        sealed: &[u8],
    ) -> Result<(), Rejection> {
        let mut candidates = (self.associations.iter_mut()).filter(|other| other.keys.id == id);
        let plaintext = candidates.find_map(|association| {
            let plaintext = association.keys.open(sealed)?;
            association.last_used = Some(now);
            Some(plaintext)
        });
        let plaintext = plaintext.ok_or(Rejection::Unauthenticated)?;
        if self.routes.front() != Some(&(route, id)) {
            self.routes.retain(|&(other, _)| other != route);
            self.routes.push_front((route, id));
            self.routes.truncate(MAX_ROUTES);
        }
        self.last_received = Some(now);
        self.endpoint.receive(now, route, &plaintext);
        Ok(())
    }

    fn seal(&mut self, datagram: &Datagram) -> Option<Datagram> {
        let route = datagram.route;
        let association = match self.role {
            Role::Caller => self.associations.front_mut()?,
            Role::Listener => {
                let &(_, id) = self.routes.iter().find(|&&(known, _)| known == route)?;
                self.associations
                    .iter_mut()
                    .find(|association| association.keys.id == id)?
            }
        };
        let bytes = (association.keys).seal(&[SEALED, association.keys.id], &datagram.bytes)?;
        Some(Datagram { route, bytes })
    }

    /// Sends a handshake request on the route of `datagram`, at most once per `RETRY_INTERVAL`.
    fn send_handshake_request(&mut self, now: Duration, datagram: &Datagram) {
        (self.sent_requests).retain(|&(time, _)| now < time + RETRY_INTERVAL);
        if (self.sent_requests.iter()).any(|(_, other)| other.route == datagram.route) {
            return;
        }
        if self.pending_handshake.is_none() {
            log::debug!("starting a handshake with {}", datagram.route.peer);
            self.pending_handshake = self.security.secret().and_then(Secret::start_handshake);
        }
        let Some(handshake) = &self.pending_handshake else {
            return log::warn!("cannot generate an ephemeral key");
        };
        self.send_queue.push_back(Datagram {
            route: datagram.route,
            bytes: [&[HANDSHAKE_REQUEST], &handshake.message[..]].concat(),
        });
        self.sent_requests.push((now, datagram.clone()));
    }

    fn handle_datagram(
        &mut self,
        now: Duration,
        route: Route,
        bytes: &[u8],
    ) -> Result<(), Rejection> {
        match (bytes, self.security.is_encrypted(), self.role) {
            (&[SEALED, id, ref sealed @ ..], true, _) => self.handle_sealed(now, route, id, sealed),
            ([..HANDSHAKE_REQUEST, ..] | [], false, _)
                if self.security.allows_address(route.peer.ip()) =>
            {
                if rtp::is_rtcp(bytes) {
                    self.last_received = Some(now);
                }
                self.endpoint.receive(now, route, bytes);
                Ok(())
            }
            ([HANDSHAKE_REQUEST | HANDSHAKE_RESPONSE, message @ ..], ..)
                if message.len() != HANDSHAKE_BYTES =>
            {
                Err(Rejection::Malformed)
            }
            ([HANDSHAKE_REQUEST | HANDSHAKE_RESPONSE, ..], ..)
                if !self.handshake_limiter.try_acquire(now) =>
            {
                Err(Rejection::RateLimited)
            }
            ([HANDSHAKE_REQUEST, ..], true, Role::Listener) => {
                self.handle_handshake_request(now, route, bytes)
            }
            ([HANDSHAKE_RESPONSE, response @ ..], true, Role::Caller) => {
                self.handle_handshake_response(now, response)
            }
            ([HANDSHAKE_REQUEST, ..], false, _) => {
                Err(self.refuse(now, route, bytes, RefusalReason::NoListenerPassphrase))
            }
            ([0x80..0xc0, _, ..], true, _) => {
                Err(self.refuse(now, route, bytes, RefusalReason::NoCallerPassphrase))
            }
            ([0x80..0xc0, _, ..], false, _) => {
                Err(self.refuse(now, route, bytes, RefusalReason::Insecure))
            }
            (&[REFUSAL, code], _, Role::Caller) => {
                // A refusal is not authenticated, so it is reported only while no peer is sending.
                let reason = REFUSAL_REASONS.get(usize::from(code));
                if let Some(&reason) = reason.filter(|_| self.is_timed_out(now)) {
                    self.report_refusal(
                        now,
                        route,
                        bytes,
                        PeerEvent::RefusedBy(route.peer, reason),
                    );
                }
                Ok(())
            }
            _ => Err(Rejection::Unexpected),
        }
    }
}

impl<E: Endpoint> Endpoint for Tunnel<E> {
    fn receive(&mut self, now: Duration, route: Route, bytes: &[u8]) {
        if let Err(rejection) = self.handle_datagram(now, route, bytes) {
            log::debug!(
                "datagram of {} bytes from {} rejected: {rejection}",
                bytes.len(),
                route.peer
            );
            self.rejected_count += 1;
        }
    }

    fn poll(&mut self, now: Duration) -> Option<Datagram> {
        while self.send_queue.is_empty() {
            let datagram = self.endpoint.poll(now)?;
            if !self.security.is_encrypted() {
                return Some(datagram);
            }
            if self.role == Role::Caller && self.is_timed_out(now) {
                self.send_handshake_request(now, &datagram);
            }
            let sealed = self.seal(&datagram);
            self.send_queue.extend(sealed);
        }
        self.send_queue.pop_front()
    }

    fn next_timeout(&self) -> Duration {
        self.endpoint.next_timeout()
    }
}
