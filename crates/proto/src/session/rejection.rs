//! The reasons for which a received datagram is discarded.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Rejection {
    #[error("it is malformed")]
    Malformed,
    #[error("it is not from the current peer")]
    UnknownPeer,
    #[error("it is a duplicate, or arrived too late")]
    Obsolete,
    #[error("this endpoint does not expect its message type")]
    Unexpected,
    #[error("it failed authentication, or is a replay")]
    Unauthenticated,
    #[error("the rate limit of handshakes is exceeded")]
    RateLimited,
    #[error("the peer's security settings do not match")]
    Refused,
}
