//! Derives a frame's target size from the link's backlog.

use std::time::Duration;

use crate::control::frame::FrameContext;

/// Maximum target as a fraction of the bits available before the deadline. Empirical margin for
/// encoder overshoot.
const MAX_FILL_RATIO: f64 = 0.8;
/// Minimum target as a fraction of the link's capacity per frame interval. Empirical; see
/// `compute_min_target_bits`.
const MIN_TARGET_RATIO: f64 = 0.3;
/// The planning horizon is limited to the larger of this duration and `MAX_HORIZON_FRAMES` frame
/// intervals. Both equal the default `max-delay` at 30 frames per second.
const MAX_HORIZON: Duration = Duration::from_millis(150);
const MAX_HORIZON_FRAMES: f64 = 4.5;

/// A proportional controller of the backlog.
#[derive(Clone, Copy, Debug)]
pub(super) struct BacklogController {
    /// Target backlog as a fraction of the horizon minus one frame interval. A higher value keeps
    /// the link busy, but makes frames late when the rate drops.
    pub setpoint_ratio: f64,
    /// Fraction of the backlog error that each frame corrects.
    pub gain: f64,
}

impl BacklogController {
    pub fn compute_target_bits(self, context: &FrameContext) -> f64 {
        let link = &context.link;
        let interval_bits = link
            .rate
            .bits_in(context.interval)
            .saturating_sub(link.frame_overhead)
            .as_f64();
        let slack_bits = link
            .rate
            .bits_in(compute_horizon(context).saturating_sub(context.interval))
            .as_f64();
        let target_bits =
            interval_bits + self.gain * (self.setpoint_ratio * slack_bits - link.backlog.as_f64());
        target_bits
            .min(MAX_FILL_RATIO * link.available_bits(context.max_delay).as_f64())
            .max(compute_min_target_bits(context))
    }
}

/// The portion of `max_delay` used for planning. With a longer horizon an encoder overshoots for so
/// long that it appears to ignore its bitrate, so the remainder is only an error margin.
pub(super) fn compute_horizon(context: &FrameContext) -> Duration {
    let max_horizon = MAX_HORIZON.max(context.interval.mul_f64(MAX_HORIZON_FRAMES));
    context.max_delay.min(max_horizon)
}

/// If packet headers alone saturate the link, fewer frames of this size are better than empty
/// frames.
pub(super) fn compute_min_target_bits(context: &FrameContext) -> f64 {
    let interval_bits = context
        .link
        .rate
        .bits_in(context.interval.min(context.max_delay));
    (MIN_TARGET_RATIO * interval_bits.as_f64()).max(1.0)
}

/// Whether the backlog is so small that skipping a frame would free almost no capacity.
pub(super) fn is_link_idle(context: &FrameContext) -> bool {
    context.link.backlog
        <= context
            .link
            .rate
            .bits_in(context.interval.min(context.max_delay) / 10)
}
