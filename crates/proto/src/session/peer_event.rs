//! Changes in the set of peers, which both endpoints report alike.

use std::net::SocketAddr;
use std::time::Duration;

/// Time after which a caller reports that a native peer has not responded. It covers two round
/// trips of 1.25 s, which is an encrypted handshake over two geostationary hops.
pub(super) const RESPONSE_TIMEOUT: Duration = Duration::from_millis(2500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerEvent {
    Connected(SocketAddr),
    Disconnected(SocketAddr, DisconnectReason),
    /// This endpoint has refused the peer.
    Refused(SocketAddr, RefusalReason),
    /// The peer has refused this endpoint.
    RefusedBy(SocketAddr, RefusalReason),
    /// The called address has not responded since the start.
    NoResponse(SocketAddr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DisconnectReason {
    Timeout,
    /// The peer has announced that it stops.
    Closed,
    /// Another peer has taken over.
    Replaced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalReason {
    WrongPassphrase,
    NoListenerPassphrase,
    NoCallerPassphrase,
    /// Neither end has a passphrase, and the listener accepts plaintext from loopback only.
    Insecure,
    /// The listener has another peer.
    Busy,
}

/// Turns the current peer of an endpoint into [`PeerEvent`]s.
#[derive(Debug, Default)]
pub(super) struct PeerMonitor {
    /// The identifier of the connected peer, and its address when it connected.
    connected: Option<(u32, SocketAddr)>,
    has_ever_connected: bool,
    has_timed_out: bool,
}

impl PeerMonitor {
    pub fn is_connected(&self) -> bool {
        self.connected.is_some()
    }

    pub fn has_ever_connected(&self) -> bool {
        self.has_ever_connected
    }

    /// `peer` is the connected peer, or the reason why there is none.
    pub fn update(
        &mut self,
        peer: Result<(u32, SocketAddr), DisconnectReason>,
        mut emit: impl FnMut(PeerEvent),
    ) {
        let is_gone = |(id, _): &mut (u32, SocketAddr)| !peer.is_ok_and(|(new, _)| new == *id);
        if let Some((_, address)) = self.connected.take_if(is_gone) {
            let reason = peer.err().unwrap_or(DisconnectReason::Replaced);
            log::info!("disconnected from {address}: {reason:?}");
            emit(PeerEvent::Disconnected(address, reason));
        }
        if let (None, Ok((id, address))) = (self.connected, peer) {
            self.connected = Some((id, address));
            self.has_ever_connected = true;
            log::info!("connected to {address}");
            emit(PeerEvent::Connected(address));
        }
    }

    /// Call it once the response from `called` is overdue. It yields at most one event per session.
    pub fn on_response_timeout(&mut self, called: SocketAddr) -> Option<PeerEvent> {
        let is_first_timeout = !std::mem::replace(&mut self.has_timed_out, true);
        (is_first_timeout && !self.has_ever_connected).then_some(PeerEvent::NoResponse(called))
    }
}
