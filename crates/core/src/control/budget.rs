//! The interface from the frame layer to the macroblock layer.

use crate::units::{Bits, QuantizerRange};

/// The target size, maximum size and quantiser range of one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub target: Bits,
    /// A larger frame would exceed the delay bound.
    pub ceiling: Bits,
    pub quantizers: QuantizerRange,
}
