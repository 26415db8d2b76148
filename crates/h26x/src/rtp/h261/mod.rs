//! H.261 in RTP payloads (RFC 4587). Start codes and macroblocks are not byte-aligned.

mod depacketize;
mod packetize;
mod segments;

pub use depacketize::Depacketizer;
pub use packetize::packetize;
