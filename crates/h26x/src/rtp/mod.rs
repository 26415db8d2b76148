//! H.263 in RTP payloads, by RFC 4629 and RFC 2190, and H.261 by RFC 4587.

mod depacketize;
pub mod h261;
mod headers;
mod packetize;
mod payload;
#[cfg(test)]
mod tests;

pub use depacketize::{AssembledPicture, Depacketizer, DepayloadError, Packet};
pub use packetize::packetize;
pub use payload::PayloadFormat;
