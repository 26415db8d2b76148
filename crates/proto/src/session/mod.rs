//! The two endpoints of a link, as state machines that consume and produce datagrams.
//!
//! An endpoint uses plain RTP and RTCP until its peer has sent one of this crate's control
//! messages. From then on the session is *native*: it has one port, parity, probes, and several
//! streams and paths.

mod endpoint;
pub mod path_entry;
mod peer_event;
mod probation;
pub mod receiver;
mod rejection;
pub mod sender;
pub mod tunnel;
pub mod wire;

pub use endpoint::Datagram;
pub use endpoint::{Endpoint, MAX_PATHS, MAX_STREAMS, Route};
pub use peer_event::{DisconnectReason, PeerEvent, RefusalReason};
