//! Frame-level rate control: skips a frame or assigns it a bit budget.

pub mod asrc;
pub mod deadline;
pub mod fixed;
pub mod spatiotemporal;
pub mod tmn8;
pub mod vqm_rule;

use std::time::Duration;

pub use super::budget::Budget;
use super::macroblock::{Grid, MacroblockController};
use crate::buffer_model::LinkState;
use crate::units::{Bits, QuantizerRange};

/// The inputs of a controller for one frame.
#[derive(Clone, Copy, Debug)]
pub struct FrameContext {
    /// The frame's running time.
    pub time: Duration,
    /// Nominal interval between source frames.
    pub interval: Duration,
    pub link: LinkState,
    pub max_delay: Duration,
    pub quantizers: QuantizerRange,
}

/// The coding type of a picture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PictureKind {
    /// The first picture of a stream, the only one that may exceed the delay bound.
    First,
    Key,
    Predicted,
}

/// Inputs that the native encoders provide in addition to [`FrameContext`].
#[derive(Clone, Copy)]
pub struct PictureContext<'a> {
    pub kind: PictureKind,
    pub grid: Grid,
    /// Smallest picture that the syntax allows. `max_bits` is the largest that decoders must
    /// accept.
    pub min_bits: Bits,
    pub max_bits: Bits,
    pub luma: Luma<'a>,
}

#[derive(Clone, Copy)]
pub struct Luma<'a> {
    pub samples: &'a [u8],
    pub stride: usize,
    pub width: usize,
    pub height: usize,
}

impl FrameContext {
    /// Returns the link capacity in bits per frame interval.
    pub fn interval_bits(&self) -> f64 {
        self.link.rate.as_f64() * self.interval.as_secs_f64()
    }
}

/// A rate controller for the native encoders. `assign_bits` is called for each planned frame.
pub trait FrameController: MacroblockController + Send {
    /// Returns the frame's budget, or `None` to skip the frame.
    fn plan_frame(&mut self, frame: &FrameContext, picture: &PictureContext) -> Option<Budget>;

    /// Whether the controller applies temporal AQ: lower quantisers for content likely to stay
    /// static.
    fn has_temporal_aq(&self) -> bool {
        false
    }
}
