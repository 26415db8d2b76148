//! The bitrate control of `adaptiveq`, for an encoder that the application provides.

use std::time::Duration;

use super::error::Error;
use super::frame::{FrameSequencer, Link, Timing};
use ratecontrol_core::control::external::{
    BitrateController, EncoderSetting, ExternalRateController, FramePlan, RateResponse, RawFrame,
};
use ratecontrol_core::units::{BitRate, Bits};

/// The encoder settings for one frame.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// The bitrate to set on the encoder.
    pub bitrate: BitRate,
    /// The VBV buffer length: the maximum frame size, as a duration at `bitrate`.
    pub buffer: Duration,
    plan: FramePlan,
    key_frame: bool,
}

/// Enforces the delay bound with an encoder that accepts a bitrate and a VBV length per frame,
/// as x264 does. It estimates the encoder's deviation from the target, and compensates for an
/// overshoot of up to 30%. Beyond that, it skips frames to keep the delay bound.
///
/// ```
/// use std::time::Duration;
/// use gstratecontrol::standalone::{BitRate, Bits, Link, RateController, Timing};
///
/// let (interval, rate) = (Duration::from_millis(40), BitRate(500_000));
/// let mut controller = RateController::new(Timing::new(interval, Duration::from_millis(150))?);
/// let mut backlog = Bits::ZERO;
/// for index in 0..250 {
///     if let Some(target) = controller.plan(index * interval, Link::new(rate, backlog), index == 0)? {
///         // This simulated encoder overshoots its target by 25%.
///         let coded = Bits(target.bitrate.bits_in(interval).0 * 5 / 4);
///         controller.learn(target, coded);
///         backlog += coded;
///     }
///     backlog = backlog.saturating_sub(rate.bits_in(interval));
/// }
/// assert!(backlog > Bits::ZERO && rate.time_for(backlog) < interval);
/// # Ok::<(), gstratecontrol::standalone::Error>(())
/// ```
#[derive(Debug)]
pub struct RateController {
    controller: BitrateController,
    sequencer: FrameSequencer,
}

impl RateController {
    /// The encoder must be configured with the frame interval in `timing`.
    pub fn new(timing: Timing) -> Self {
        Self {
            controller: BitrateController::new(RateResponse::Capped),
            sequencer: FrameSequencer::new(timing),
        }
    }

    /// Returns the target for the frame at `time`, or `None` to skip it. A key frame is deferred
    /// until the link is idle.
    pub fn plan(
        &mut self,
        time: Duration,
        link: Link,
        key_frame: bool,
    ) -> Result<Option<Target>, Error> {
        let context = self.sequencer.next_context(time, link)?;
        let plan = self.controller.plan_frame(RawFrame {
            is_key_frame: key_frame,
            ..RawFrame::new(context)
        });
        Ok(plan.and_then(|plan| match plan.setting {
            EncoderSetting::Rate { rate, buffer } => Some(Target {
                bitrate: rate,
                buffer,
                plan,
                key_frame,
            }),
            EncoderSetting::Level(_) | EncoderSetting::Quantizer(_) => None,
        }))
    }

    /// Updates the model with the `coded` size that the encoder produced for `target`.
    pub fn learn(&mut self, target: Target, coded: Bits) {
        self.controller
            .update_model(&target.plan, coded, target.key_frame);
    }
}
