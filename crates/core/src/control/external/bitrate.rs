//! Meets the deadline with an encoder that accepts only a bitrate.
//!
//! The *bias* is the ratio of coded to requested bits. A *cap* is a per-frame size limit (VBV
//! buffer). All constants are empirical; each comment gives the trade-off.

use std::time::Duration;

use super::backlog::{BacklogController, compute_horizon, compute_min_target_bits, is_link_idle};
use super::controller::{EncoderSetting, ExternalRateController, FramePlan, RawFrame};
use super::rate_lag::RateLagEstimator;
use crate::units::{BitRate, Bits};

/// The gain is low because the encoder's internal rate control lags by several frames.
const BACKLOG_CONTROLLER: BacklogController = BacklogController {
    setpoint_ratio: 0.15,
    gain: 0.1,
};
/// Without a cap, the backlog setpoint falls to zero when `mean_deviation / mean_bits` reaches
/// this, because such variable frames need the whole delay budget.
const MAX_RELATIVE_DEVIATION: f64 = 0.1;
/// Link utilization for an encoder whose bitrate cannot be corrected per frame.
const STEADY_UTILIZATION: f64 = 0.92;
/// The cap as a fraction of the available bits; encoders slightly exceed their cap.
const CAP_FILL_RATIO: f64 = 0.85;
/// Maximum VBV buffer as a fraction of the horizon. A longer buffer slows the encoder's response.
const MAX_BUFFER_RATIO: f64 = 0.75;
/// Minimum and maximum bias. Without the minimum, a static scene would raise the bitrate so far
/// that the first motion overloads the link.
const BIAS_RANGE: (f64, f64) = (0.6, 4.0);
/// Consecutive frames with the bias above its maximum after which `is_overshooting` is true.
const MAX_OVERRUN_FRAMES: u32 = 10;
/// Smaller targets mean that the link is nearly down, and do not update the bias.
const MIN_INFORMATIVE_TARGET: Bits = Bits(300);
/// An encoder with a cap undershoots its bitrate slightly.
const INITIAL_CAPPED_BIAS: f64 = 0.93;
/// A capped encoder with a higher bias is at its maximum quantizer, and a lower bitrate would only
/// keep it there.
const MAX_CAPPED_BIAS: f64 = 1.3;
/// Initial frames that do not update the bias, because the encoder's rate control is converging.
const WARM_UP_FRAMES: u32 = 3;
/// EWMA window of the bias. The steady window applies if a rate change costs a key frame.
const BIAS_WINDOW_FRAMES: u32 = 20;
const STEADY_BIAS_WINDOW_FRAMES: u32 = 60;
/// EWMA window for an undershoot without a cap, since the encoder may spend those bits later.
const UNDERSHOOT_BIAS_WINDOW_FRAMES: u32 = 35;
/// Clamps each bias sample, so that a scene cut is not classified as persistent overshoot.
const MAX_BIAS_SAMPLE: f64 = 2.0 * BIAS_RANGE.1;
/// Fraction of the bias that a capped encoder is assumed to produce at any bitrate.
const IRREDUCIBLE_BIAS_RATIO: f64 = 0.75;
/// Multiplies the bitrate and cap of the first frame, which may be late and is the reference for
/// all later frames.
const FIRST_FRAME_GAIN: f64 = 2.0;

/// Fraction of a bitrate step that the encoder's rate control completes per frame.
const CONVERGENCE_RATE: f64 = 0.12;
/// After an increase, this multiple of the remaining step is added to the request.
const LEAD_GAIN: f64 = 2.5;
/// The cap makes the encoder follow a decrease immediately, to within this factor.
const MAX_CAP_OVERSHOOT: f64 = 1.15;

/// Weight per frame in `mean_bits`, which must track scene changes.
const MEAN_EWMA_WEIGHT: f64 = 0.3;
/// Weight per frame in `mean_deviation`, which must retain rare large frames.
const DEVIATION_EWMA_WEIGHT: f64 = 0.1;
/// Without a cap, a frame needs `mean_bits` plus this many mean deviations to be available.
const DEVIATION_MARGIN: f64 = 1.5;
/// An encoder without a cap drains its long internal buffer before it follows a decrease. While
/// frames exceed this multiple of the target, the bitrate is divided by the square of the remaining
/// ratio, at most by `MAX_BACKOFF_DIVISOR`.
const OVERSHOOT_TOLERANCE: f64 = 1.2;
const MAX_BACKOFF_DIVISOR: f64 = 16.0;

/// Pairs of (rate ratio, minimum time since the last change) that justify a key frame. Overload
/// drops frames whereas underuse only lowers quality, so decreases apply sooner.
const DECREASE_THRESHOLDS: [(f64, Duration); 2] = [
    (0.6, Duration::from_millis(500)),
    (0.88, Duration::from_secs(2)),
];
const INCREASE_THRESHOLDS: [(f64, Duration); 2] =
    [(1.6, Duration::from_secs(1)), (1.2, Duration::from_secs(5))];

/// How an encoder responds to a new bitrate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RateResponse {
    /// Over several frames, with a settable size limit for the next frame.
    Capped,
    /// Over several frames.
    Gradual,
    /// By restarting with a key frame.
    WithKeyFrame,
}

#[derive(Debug)]
pub struct BitrateController {
    response: RateResponse,
    lag: RateLagEstimator,
    bias: f64,
    sample_count: u32,
    /// Estimated frame size that the encoder's rate control currently targets.
    converged_bits: Option<f64>,
    /// EWMA of the inter frame size.
    mean_bits: f64,
    last_bits: f64,
    mean_deviation: f64,
    /// The requested frame size, and the time at which it was set.
    held_target: Option<(f64, Duration)>,
    overrun_count: u32,
    max_bias: f64,
}

impl BitrateController {
    pub fn new(response: RateResponse) -> Self {
        Self {
            response,
            lag: RateLagEstimator::default(),
            bias: if response == RateResponse::Capped {
                INITIAL_CAPPED_BIAS
            } else {
                1.0
            },
            sample_count: 0,
            converged_bits: None,
            mean_bits: 0.0,
            last_bits: 0.0,
            mean_deviation: 0.0,
            held_target: None,
            overrun_count: 0,
            max_bias: match response {
                RateResponse::Capped => MAX_CAPPED_BIAS,
                _ => BIAS_RANGE.1,
            },
        }
    }

    /// Raises `nominal_bits` while the encoder lags behind an increase.
    fn apply_lead(&mut self, nominal_bits: f64) -> f64 {
        let converged_bits = self.converged_bits.get_or_insert(nominal_bits);
        let requested_bits = nominal_bits + LEAD_GAIN * (nominal_bits - *converged_bits).max(0.0);
        *converged_bits = (*converged_bits + CONVERGENCE_RATE * (requested_bits - *converged_bits))
            .min(MAX_CAP_OVERSHOOT * requested_bits);
        requested_bits
    }

    /// Lowers `nominal_bits` while the coded frames exceed `target`.
    fn apply_backoff(&self, nominal_bits: f64, target: f64) -> f64 {
        let overshoot = self.mean_bits.min(self.last_bits) / target / OVERSHOOT_TOLERANCE;
        nominal_bits / overshoot.powi(2).clamp(1.0, MAX_BACKOFF_DIVISOR)
    }

    /// Whether the change from `held_target` to `nominal_bits` justifies a key frame.
    fn is_change_due(&self, nominal_bits: f64, time: Duration) -> bool {
        self.held_target.is_none_or(|(held_bits, set_time)| {
            let (change_ratio, age) = (nominal_bits / held_bits, time.saturating_sub(set_time));
            (DECREASE_THRESHOLDS.iter())
                .any(|&(factor, min_age)| change_ratio < factor && age >= min_age)
                || (INCREASE_THRESHOLDS.iter())
                    .any(|&(factor, min_age)| change_ratio > factor && age >= min_age)
        })
    }

    /// Returns `held_target`, which changes to `nominal_bits` only at a key frame.
    fn apply_hysteresis(&mut self, nominal_bits: f64, time: Duration, is_key_frame: bool) -> f64 {
        let (held_bits, _) = *self.held_target.get_or_insert((nominal_bits, time));
        if !is_key_frame {
            return held_bits;
        }
        self.held_target = Some((nominal_bits, time));
        self.mean_bits *= (nominal_bits / held_bits).min(1.0);
        nominal_bits
    }
}

impl ExternalRateController for BitrateController {
    fn plan_frame(&mut self, frame: RawFrame) -> Option<FramePlan> {
        let (context, link) = (&frame.context, &frame.context.link);
        let available_bits = link.available_bits(context.max_delay).as_f64();
        let target = match self.response {
            RateResponse::WithKeyFrame => {
                let interval_bits = link
                    .rate
                    .bits_in(context.interval.min(context.max_delay / 2));
                (STEADY_UTILIZATION * interval_bits.saturating_sub(link.frame_overhead).as_f64())
                    .max(compute_min_target_bits(context))
            }
            RateResponse::Gradual => {
                let uniformity = (1.0
                    - self.mean_deviation / (MAX_RELATIVE_DEVIATION * self.mean_bits.max(1.0)))
                .max(0.0);
                let setpoint_ratio = uniformity * BACKLOG_CONTROLLER.setpoint_ratio;
                BacklogController {
                    setpoint_ratio,
                    ..BACKLOG_CONTROLLER
                }
                .compute_target_bits(context)
            }
            RateResponse::Capped => BACKLOG_CONTROLLER.compute_target_bits(context),
        };
        let nominal_bits = target / self.bias.clamp(BIAS_RANGE.0, self.max_bias);
        let is_key_frame = frame.is_key_frame
            || (self.response == RateResponse::WithKeyFrame
                && self.is_change_due(nominal_bits, context.time));
        let required_bits = match self.response {
            _ if is_key_frame => f64::INFINITY,
            // A large overshoot cannot be reduced by a lower bitrate.
            RateResponse::Capped => target * (IRREDUCIBLE_BIAS_RATIO * self.bias).max(1.0),
            _ => self.mean_bits + DEVIATION_MARGIN * self.mean_deviation,
        };
        if available_bits < required_bits && !is_link_idle(context) {
            return None;
        }

        let (requested_bits, cap) = match self.response {
            RateResponse::Capped if frame.is_first_frame => (
                FIRST_FRAME_GAIN * nominal_bits,
                FIRST_FRAME_GAIN * available_bits,
            ),
            RateResponse::Capped => (
                self.apply_lead(nominal_bits)
                    .min(available_bits.max(nominal_bits)),
                available_bits,
            ),
            RateResponse::Gradual => (self.apply_backoff(nominal_bits, target), available_bits),
            RateResponse::WithKeyFrame => (
                self.apply_hysteresis(nominal_bits, context.time, is_key_frame),
                available_bits,
            ),
        };
        let max_buffer_bits = MAX_BUFFER_RATIO
            * compute_horizon(context).div_duration_f64(context.interval)
            * requested_bits;
        let rate = BitRate((requested_bits / frame.nominal_interval.as_secs_f64()) as u64);
        let buffer = rate.time_for(Bits::from_f64(max_buffer_bits.min(CAP_FILL_RATIO * cap)));
        Some(FramePlan {
            setting: EncoderSetting::Rate { rate, buffer },
            // The backoff is temporary, and must not affect the bias estimate.
            target_bits: Bits::from_f64(match self.response {
                RateResponse::Gradual => nominal_bits,
                _ => requested_bits,
            }),
            expected_bits: Bits::from_f64(target),
        })
    }

    fn update_model(&mut self, plan: &FramePlan, coded_bits: Bits, is_key_frame: bool) {
        self.sample_count = self.sample_count.saturating_add(1);
        let effective_bits = match self.response {
            RateResponse::Gradual => {
                self.lag
                    .update_model(plan.target_bits, coded_bits, is_key_frame)
            }
            _ => plan.target_bits.as_f64(),
        };
        if self.sample_count > WARM_UP_FRAMES && plan.expected_bits >= MIN_INFORMATIVE_TARGET {
            let ratio = (coded_bits.as_f64() / effective_bits.max(1.0)).min(MAX_BIAS_SAMPLE);
            let window_frames = match self.response {
                RateResponse::WithKeyFrame => STEADY_BIAS_WINDOW_FRAMES,
                RateResponse::Gradual if ratio < self.bias => UNDERSHOOT_BIAS_WINDOW_FRAMES,
                _ => BIAS_WINDOW_FRAMES,
            };
            self.bias += (ratio - self.bias) / f64::from(self.sample_count.min(window_frames));
            self.overrun_count = if self.bias > BIAS_RANGE.1 {
                self.overrun_count.saturating_add(1)
            } else {
                0
            };
        }
        if !is_key_frame {
            self.last_bits = coded_bits.as_f64();
            self.mean_deviation += DEVIATION_EWMA_WEIGHT
                * ((coded_bits.as_f64() - self.mean_bits).abs() - self.mean_deviation);
            self.mean_bits += MEAN_EWMA_WEIGHT * (coded_bits.as_f64() - self.mean_bits);
        }
    }

    fn rate_lag_frames(&self) -> Option<u32> {
        (self.response == RateResponse::Gradual).then(|| self.lag.lag_frames())
    }

    fn is_overshooting(&self) -> bool {
        self.overrun_count >= MAX_OVERRUN_FRAMES
    }
}
