//! The link state that the send buffer model provides to an encoder.

use std::time::Duration;

use crate::units::{BitRate, Bits};

/// The link's state when a frame reaches the encoder, in coded bits. Overhead proportional to the
/// frame size is already removed from `rate` and `backlog`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkState {
    pub rate: BitRate,
    /// Bits that must be transmitted before this frame's first bit.
    pub backlog: Bits,
    /// Fixed overhead per frame, independent of its coded size.
    pub frame_overhead: Bits,
}

impl LinkState {
    pub const fn idle(rate: BitRate) -> Self {
        Self {
            rate,
            backlog: Bits::ZERO,
            frame_overhead: Bits::ZERO,
        }
    }

    /// Combines the lower rate with the longer queueing and overhead times, so a frame that fits
    /// the result fits both `self` and `other`.
    pub fn most_restrictive(self, other: Self) -> Self {
        let rate = self.rate.min(other.rate);
        let max_by_duration = |self_bits, other_bits| {
            rate.bits_in(
                self.rate
                    .time_for(self_bits)
                    .max(other.rate.time_for(other_bits)),
            )
        };
        Self {
            rate,
            backlog: max_by_duration(self.backlog, other.backlog),
            frame_overhead: max_by_duration(self.frame_overhead, other.frame_overhead),
        }
    }

    /// Returns the size of the largest frame whose last bit is transmitted within `delay`.
    pub fn available_bits(&self, delay: Duration) -> Bits {
        self.rate
            .bits_in(delay)
            .saturating_sub(self.backlog + self.frame_overhead)
    }
}
