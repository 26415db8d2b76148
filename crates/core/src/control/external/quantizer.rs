//! Meets the deadline with an encoder whose quantizer can be set per frame.
//!
//! A frame cannot be re-encoded, so a model predicts its size from luma samples. The quantizer
//! tracks the backlog slowly, and jumps only if the frame would be late. The constants are
//! empirical.

use std::ops::RangeInclusive;

use super::activity::{Activity, INTRA_THRESHOLD, LumaSamples};
use super::backlog::{BacklogController, is_link_idle};
use super::controller::{EncoderSetting, ExternalRateController, FramePlan, RawFrame};
use crate::units::{Bits, Quantizer};

const BACKLOG_CONTROLLER: BacklogController = BacklogController {
    setpoint_ratio: 0.15,
    gain: 0.3,
};
/// The step size is multiplied by `(predicted size / target)` to this power. A higher value
/// corrects faster and varies the quality more.
const STEP_GAIN_EXPONENT: f64 = 0.28;
/// Maximum predicted size as a fraction of the available bits; the rest covers model error.
const MAX_FILL_RATIO: f64 = 0.7;
/// A frame is skipped if it exceeds this fraction of the available bits at the maximum step size.
const SKIP_FILL_RATIO: f64 = 0.85;
/// Replaces `MAX_FILL_RATIO` for the first frame, which may be late and is the reference for all
/// later frames.
const FIRST_FRAME_FILL_RATIO: f64 = 2.0;

/// The step sizes of levels 0, 8, 16 and so on, and of the last.
#[derive(Clone, Copy, Debug)]
pub struct StepScale(pub [f64; 9]);

impl StepScale {
    pub const MAX_LEVEL: u8 = 63;

    /// Maps the H.263 quantizers 1 to 31 linearly onto the levels.
    pub fn quantizer_to_level(quantizer: Quantizer) -> u8 {
        (u32::from(quantizer.get() - 1) * u32::from(Self::MAX_LEVEL) / 30) as u8
    }

    fn step_size(&self, level: u8) -> f64 {
        let knot = usize::from(level.min(Self::MAX_LEVEL) / 8);
        let span = if knot == 7 { 7.0 } else { 8.0 };
        self.0[knot] * (self.0[knot + 1] / self.0[knot]).powf(f64::from(level % 8) / span)
    }
}

/// Models a frame's size as a weighted sum of an inter and an intra term. The exponents and initial
/// values are fitted to libvpx on the standard test sequences.
#[derive(Clone, Copy, Debug)]
struct SizeModel {
    /// Both coefficients are in bits, at an activity and a step size of 1.
    inter_coefficient: f64,
    intra_coefficient: f64,
    min_intra_coefficient: f64,
    mean_temporal_activity: Option<f64>,
}

/// The model's inputs for one frame.
#[derive(Clone, Copy, Debug)]
struct FrameComplexity {
    activity: Activity,
    /// Fraction of the picture that cannot be predicted: 1 at a key frame or a scene cut.
    intra_ratio: f64,
    is_key_frame: bool,
}

impl SizeModel {
    fn estimate_complexity(&self, activity: Activity, is_key_frame: bool) -> FrameComplexity {
        let mean_activity = self.mean_temporal_activity.unwrap_or(1.0);
        let cut_activity = 0.8 * INTRA_THRESHOLD * activity.spatial;
        let relative_increase = (activity.temporal - 1.3 * mean_activity)
            / (cut_activity - mean_activity).max(cut_activity / 4.0);
        FrameComplexity {
            activity,
            intra_ratio: if is_key_frame {
                1.0
            } else {
                relative_increase.clamp(0.0, 1.0)
            },
            is_key_frame,
        }
    }

    fn predict_inter_bits(&self, activity: Activity, step: f64) -> f64 {
        self.inter_coefficient * activity.temporal.powf(0.6) / step.powf(1.1)
    }

    fn predict_intra_bits(&self, activity: Activity, step: f64) -> f64 {
        self.intra_coefficient * activity.spatial / step.powf(0.75)
    }

    /// A `step` below `reference_step` adds the cost of the detail that the reference frame lacks.
    fn predict_bits(&self, complexity: &FrameComplexity, step: f64, reference_step: f64) -> f64 {
        let intra_bits = self.predict_intra_bits(complexity.activity, step);
        let refinement =
            (intra_bits - self.predict_intra_bits(complexity.activity, reference_step)).max(0.0);
        let inter_bits = self.predict_inter_bits(complexity.activity, step) + 0.5 * refinement;
        complexity.intra_ratio * intra_bits + (1.0 - complexity.intra_ratio) * inter_bits
    }

    /// `error` is the coded size divided by the predicted size.
    fn update_coefficients(&mut self, complexity: &FrameComplexity, error: f64) {
        let error = error.clamp(0.1, 10.0);
        let (intra_weight, inter_weight) = (
            complexity.intra_ratio.powi(3),
            (1.0 - complexity.intra_ratio).powi(2),
        );
        // Small errors are noise. A large overshoot indicates a new scene, and will recur.
        let overshoot = (error / 1.5).max(1.0);
        self.inter_coefficient *= (error.powf(0.18) * overshoot.powf(0.7)).powf(inter_weight);
        self.intra_coefficient *= error.powf(match complexity.is_key_frame {
            true => 1.0,
            false if error > 1.0 => 0.7 * intra_weight,
            // A cut to a stored reference picture needs few bits, which does not predict the next
            // cut.
            false => 0.03 * intra_weight,
        });
        // Lower bounds, so that simple content does not cause underestimates for later motion or
        // cuts.
        self.intra_coefficient = self.intra_coefficient.max(self.min_intra_coefficient);
        self.inter_coefficient = self.inter_coefficient.max(self.intra_coefficient / 30.0);
        if !complexity.is_key_frame {
            let mean_activity = self
                .mean_temporal_activity
                .get_or_insert(complexity.activity.temporal);
            *mean_activity *= (complexity.activity.temporal / *mean_activity).powf(0.3);
        }
    }
}

#[derive(Debug)]
pub struct QuantizerController {
    scale: StepScale,
    /// The levels that the user's settings on the encoder allow.
    levels: RangeInclusive<u8>,
    model: SizeModel,
    reference: LumaSamples,
    /// The last frame's unrounded target step size, actual step size and complexity.
    last_frame: Option<(f64, f64, FrameComplexity)>,
}

impl QuantizerController {
    pub fn new(scale: StepScale, levels: RangeInclusive<u8>, pixel_count: u64) -> Self {
        Self {
            scale,
            levels,
            model: SizeModel {
                inter_coefficient: 6.0 * pixel_count as f64,
                intra_coefficient: 1.9 * pixel_count as f64,
                min_intra_coefficient: 1.6 * pixel_count as f64,
                mean_temporal_activity: None,
            },
            reference: LumaSamples::default(),
            last_frame: None,
        }
    }
}

impl ExternalRateController for QuantizerController {
    fn plan_frame(&mut self, frame: RawFrame) -> Option<FramePlan> {
        let (context, model) = (&frame.context, &self.model);
        let complexity = model.estimate_complexity(
            frame.samples.measure_activity(&self.reference),
            frame.is_key_frame,
        );
        let [min_level, max_level] =
            [context.quantizers.min(), context.quantizers.max()].map(|bound| {
                StepScale::quantizer_to_level(bound).clamp(*self.levels.start(), *self.levels.end())
            });
        let available_bits = context.link.available_bits(context.max_delay).as_f64();

        let (target_step, reference_step, bound) = match self.last_frame {
            Some((target_step, step, _)) => {
                let target = (frame.allocated_bits).map_or_else(
                    || BACKLOG_CONTROLLER.compute_target_bits(context),
                    |bits| bits.as_f64().max(1.0),
                );
                let size_ratio =
                    model.predict_inter_bits(complexity.activity, target_step) / target;
                let inter_ratio = 1.0 - complexity.intra_ratio;
                (
                    target_step * size_ratio.powf(STEP_GAIN_EXPONENT * inter_ratio),
                    step,
                    MAX_FILL_RATIO * available_bits,
                )
            }
            None if frame.is_first_frame => (0.0, 1.0, FIRST_FRAME_FILL_RATIO * available_bits),
            None => (0.0, 1.0, SKIP_FILL_RATIO * available_bits),
        };
        let predict_bits =
            |level| model.predict_bits(&complexity, self.scale.step_size(level), reference_step);
        // The first frame after a size change is the reference for all later frames.
        let needs_idle_link = self.last_frame.is_none() && !frame.is_first_frame;
        if (needs_idle_link || predict_bits(max_level) > SKIP_FILL_RATIO * available_bits)
            && !is_link_idle(context)
        {
            return None;
        }
        let nearest_level = (min_level..max_level)
            .find(|&level| {
                self.scale.step_size(level) * self.scale.step_size(level + 1)
                    >= target_step * target_step
            })
            .unwrap_or(max_level);
        let level = (nearest_level..max_level)
            .find(|&level| predict_bits(level) <= bound)
            .unwrap_or(max_level);

        let (step, expected_bits) = (
            self.scale.step_size(level),
            Bits::from_f64(predict_bits(level)),
        );
        let target_step = match level == nearest_level {
            true => target_step.clamp(
                self.scale.step_size(min_level),
                self.scale.step_size(max_level),
            ),
            false => step,
        };
        self.last_frame = Some((target_step, step, complexity));
        self.reference = frame.samples;
        Some(FramePlan {
            setting: EncoderSetting::Level(level),
            target_bits: expected_bits,
            expected_bits,
        })
    }

    fn update_model(&mut self, plan: &FramePlan, coded_bits: Bits, is_key_frame: bool) {
        // A key frame that the encoder inserted by itself was not predicted, so it is ignored.
        if let Some((_, _, complexity)) = self
            .last_frame
            .filter(|(_, _, complexity)| complexity.is_key_frame == is_key_frame)
        {
            self.model.update_coefficients(
                &complexity,
                coded_bits.as_f64() / plan.expected_bits.as_f64().max(1.0),
            );
        }
    }
}
