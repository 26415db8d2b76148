//! The error type of this module.

use std::time::Duration;

/// An invalid argument. The failed call changed no state.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The frame interval or the delay is out of range.
    #[error("interval and max_delay must be from 1 ms to 60 s, got {0:?}")]
    Timing(Duration),
    /// The codec does not support this width and height.
    #[error(
        "unsupported picture size {0}×{1}: H.261 supports 176×144 and 352×288, and H.263 multiples of 4 up to 2048×1152"
    )]
    Size(usize, usize),
    /// The picture is not I420 of the encoder's size.
    #[error("picture has {given} bytes, expected {expected} for I420 of this size")]
    PictureLength {
        /// Actual length, in bytes.
        given: usize,
        /// Expected length, in bytes.
        expected: usize,
    },
    /// A frame's time is not later than the previous frame's.
    #[error("frame time {0:?} is not later than the previous frame's")]
    Order(Duration),
}
