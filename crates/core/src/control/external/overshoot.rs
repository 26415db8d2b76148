//! Detects an encoder whose smallest frames exceed the link's capacity.

use crate::control::frame::FrameContext;
use crate::units::Bits;

/// EWMA window of `overshoot_ratio`. Empirical.
const EWMA_WINDOW_FRAMES: f64 = 20.0;
/// Clamps each sample, so that one scene cut does not indicate overload.
const MAX_RATIO_SAMPLE: f64 = 3.0;
/// Above this `overshoot_ratio`, frames are spaced evenly. Empirical.
const THROTTLE_RATIO: f64 = 1.15;
/// Above this `overshoot_ratio`, at least a third of the frames are skipped.
const OVERLOAD_RATIO: f64 = 1.5;

#[derive(Debug, Default)]
pub struct OvershootDetector {
    /// EWMA of the frame size divided by the link's capacity per frame interval.
    overshoot_ratio: f64,
}

impl OvershootDetector {
    pub fn on_coded_frame(&mut self, coded_bits: Bits, context: &FrameContext) {
        let ratio = (coded_bits.as_f64() / context.interval_bits().max(1.0)).min(MAX_RATIO_SAMPLE);
        self.overshoot_ratio += (ratio - self.overshoot_ratio) / EWMA_WINDOW_FRAMES;
    }

    /// Under overload, skips frames until the backlog is at most half a frame interval. Sending
    /// each frame as soon as it fits would produce bursts of frames close to the deadline.
    pub fn should_skip(&self, context: &FrameContext) -> bool {
        self.overshoot_ratio > THROTTLE_RATIO
            && context.link.backlog.as_f64() > context.interval_bits() / 2.0
    }

    pub fn is_link_overloaded(&self) -> bool {
        self.overshoot_ratio > OVERLOAD_RATIO
    }
}
