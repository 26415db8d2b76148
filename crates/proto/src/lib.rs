//! Pacing, congestion control, loss recovery and the link session. These are sans-I/O state
//! machines: the caller passes in the time and the datagrams.

pub mod congestion;
pub mod pacer;
pub mod recovery;
pub mod seconds;
pub mod session;
