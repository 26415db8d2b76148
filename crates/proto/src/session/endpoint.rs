//! Types and timing constants that both endpoints share.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub const MAX_STREAMS: usize = 16;
pub const MAX_PATHS: usize = 8;
/// Media that is this far past its deadline is neither retransmitted nor delivered.
pub(super) const MAX_LATENESS: Duration = Duration::from_secs(1);
/// Another peer may take over from one that has been idle for this long. It exceeds
/// `KEEP_ALIVE_INTERVAL`.
pub(super) const TAKEOVER_TIMEOUT: Duration = Duration::from_millis(500);
/// Interval of control messages on an established session. `RETRY_INTERVAL` applies while one
/// awaits a response.
pub(super) const KEEP_ALIVE_INTERVAL: Duration = Duration::from_millis(400);
pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// Either end reports a timeout when its native peer has sent nothing for this long.
pub(super) const NATIVE_IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// Copies of the last message of a session, which cannot be retransmitted.
pub(super) const BYE_COPIES: usize = 3;

/// A local socket and a remote address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    /// The index that the I/O layer has assigned to the local socket.
    pub socket: usize,
    pub peer: SocketAddr,
    /// At a listener, the local address that the peer has called. Responses leave from it.
    pub local: Option<IpAddr>,
}

impl Route {
    pub fn new(socket: usize, peer: SocketAddr) -> Self {
        Self {
            socket,
            peer,
            local: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub route: Route,
    pub bytes: Vec<u8>,
}

/// The network-facing interface of a session. `now` must never decrease.
pub trait Endpoint {
    fn receive(&mut self, now: Duration, route: Route, bytes: &[u8]);

    /// Runs the timers and returns the next datagram to send. Call it until it returns `None`,
    /// after every other call and at `next_timeout`.
    fn poll(&mut self, now: Duration) -> Option<Datagram>;

    fn next_timeout(&self) -> Duration;
}
