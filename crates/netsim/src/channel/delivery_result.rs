//! The result of sending a buffer over a link.

use std::time::Duration;

/// Outcome for one buffer. A link reports results in the order in which the buffers entered it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeliveryResult {
    Arrived {
        time: Duration,
        /// The received bytes, if they contain errors that the CRC did not detect.
        corrupted_bytes: Option<Vec<u8>>,
    },
    /// The queue was full, or the buffer expired in it.
    Dropped,
    /// Lost in transit, or the retransmission limit was reached.
    Lost,
}
