//! The packets of a session. `docs/protocol.md` has their layout.

pub mod control;
pub mod format;
pub mod fragment;
pub mod payload;
pub mod rtcp;
pub mod rtp;
