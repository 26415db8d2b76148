//! The interface of a rate controller that runs outside the encoder.

use std::time::Duration;

use super::activity::LumaSamples;
use crate::control::frame::FrameContext;
use crate::units::{BitRate, Bits, Quantizer};

/// The inputs for planning one raw frame.
#[derive(Debug)]
pub struct RawFrame {
    pub context: FrameContext,
    /// The frame duration that the encoder assumes, regardless of timestamps.
    pub nominal_interval: Duration,
    /// Used by `OpenH323Controller`; zero keeps the quantizer constant.
    pub target_frame_time: Duration,
    pub is_key_frame: bool,
    /// The first frame of a stream may exceed `max_delay`.
    pub is_first_frame: bool,
    /// Used by `QuantizerController` to estimate the frame's complexity.
    pub samples: LumaSamples,
    /// Replaces the target that `QuantizerController` derives from the backlog.
    pub allocated_bits: Option<Bits>,
}

impl RawFrame {
    /// An inter frame without luma samples or an allocation.
    pub fn new(context: FrameContext) -> Self {
        Self {
            context,
            nominal_interval: context.interval,
            target_frame_time: Duration::ZERO,
            is_key_frame: false,
            is_first_frame: false,
            samples: LumaSamples::default(),
            allocated_bits: None,
        }
    }
}

/// The value to set on the encoder before a frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EncoderSetting {
    /// `buffer` is the maximum frame size, as a duration at `rate`.
    Rate {
        rate: BitRate,
        buffer: Duration,
    },
    /// A quantizer index on the encoder's `StepScale`.
    Level(u8),
    Quantizer(Quantizer),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FramePlan {
    pub setting: EncoderSetting,
    /// The frame size that `setting` requests.
    pub target_bits: Bits,
    /// The frame size that the encoder is predicted to produce.
    pub expected_bits: Bits,
}

/// Plans each frame, and updates its model with the coded size.
pub trait ExternalRateController: Send {
    /// Returns `None` to skip the frame.
    fn plan_frame(&mut self, frame: RawFrame) -> Option<FramePlan>;

    fn update_model(&mut self, plan: &FramePlan, coded_bits: Bits, is_key_frame: bool);

    /// The estimated delay until a new setting takes effect, if the controller estimates it.
    fn rate_lag_frames(&self) -> Option<u32> {
        None
    }

    /// Whether the coded sizes persistently exceed the targets by a large factor.
    fn is_overshooting(&self) -> bool {
        false
    }
}
