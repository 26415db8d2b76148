//! Retransmission and forward error correction (FEC), decided together.
//!
//! A sender groups a stream's packets into blocks. When a block closes, [`RecoveryParams`] selects
//! its number of parity packets. A block is decodable once the number of received packets equals
//! its number of media packets. When feedback shows that too few will arrive, the difference is
//! retransmitted.

mod history;
mod loss_detector;
mod loss_model;
pub mod parity;
mod redundancy;

pub use history::{Block, BlockId, PacketHistory, PacketId, StoredPacket};
pub use loss_detector::{LossDetector, Outcome};
pub use loss_model::LossParams;
pub use redundancy::RecoveryParams;
