//! The default controller: maximises quality while every frame meets the delay bound.
//!
//! A slow feedback loop chooses the picture's quantiser scale, and temporal AQ varies it per
//! macroblock. Trial encoding enforces the bound: a frame is sent only if its exact size fits.

mod temporal_aq;
mod volatility;

use std::ops::RangeInclusive;
use std::time::Duration;

pub use temporal_aq::TemporalAq;
use volatility::RateVolatility;

use super::{Budget, FrameContext, FrameController, PictureContext, PictureKind};
use crate::control::macroblock::fit::{
    MAX_QSCALE, MIN_QSCALE_RATIO, QScale, SIZE_EXPONENT, SizeSearch,
};
use crate::control::macroblock::{FrameDecision, MacroblockController, PictureCost, TrialEncoder};
use crate::units::{Bits, Quantizer};

/// Delay allowed for the first picture, which is the reference for the static background for a long
/// time. Empirical: trades start-up delay against background quality.
const FIRST_PICTURE_DELAY: Duration = Duration::from_millis(590);
/// Bits per macroblock above which the first picture gains little on a fast link. Empirical.
const FIRST_MACROBLOCK_BITS: f64 = 410.0;
/// Target backlog, as a fraction of the backlog that the delay bound allows. It keeps the link busy
/// during a small frame and leaves capacity for a large one. Empirical.
const TARGET_BACKLOG_RATIO: f64 = 0.4;
/// Upper bound on the target backlog, in frame intervals. Empirical.
const MAX_TARGET_BACKLOG_FRAMES: f64 = 3.0;
/// Number of frames over which a backlog error is corrected. Empirical.
const CORRECTION_FRAMES: f64 = 6.0;
/// EWMA weight of the latest frame in `complexity`. Empirical.
const COMPLEXITY_EWMA_WEIGHT: f64 = 0.16;
/// Maximum ratio of a sample to `complexity`, because a scene cut does not predict the size of the
/// following frames. Empirical.
const MAX_COMPLEXITY_RATIO: f64 = 4.0;
/// Pictures after a key frame that are excluded from `complexity`. They are large because they
/// refine the key frame; including them would cause unnecessary skips. Empirical.
const POST_KEY_FRAME_PICTURES: u32 = 6;
/// Target size of a frame that must shrink, as a fraction of its ceiling. Empirical.
const CEILING_TARGET_RATIO: f64 = 0.85;
/// A frame smaller than this fraction of `idle_bits` is encoded again. Empirical.
const MIN_IDLE_FILL_RATIO: f64 = 0.6;
/// Initial quantiser scale of the size search for an intra picture. Empirical.
const INITIAL_INTRA_QSCALE: QScale = 10.0;
/// Initial quantiser scale of the first predicted picture, relative to `intra_qscale`. Empirical.
const POST_INTRA_QSCALE_FACTOR: f64 = 2.2;
/// Lower bound on `intra_qscale` when deriving that initial scale. An intra picture below it had
/// surplus bits, which the next picture does not. Empirical.
const MIN_REFERENCE_QSCALE: QScale = 4.0;
/// Maximum fraction of a frame's bits used to drain the backlog. More causes visible quality
/// fluctuation. Empirical.
const MAX_CORRECTION_RATIO: f64 = 0.5;
/// Factor by which the quantiser scale may exceed the user's maximum quantiser, by dropping
/// coefficients, before the picture is skipped. Empirical.
const MAX_QUANTIZER_OVERSHOOT: f64 = 1.25;
/// Minimum size of an intra picture, as a fraction of its target. The tolerance is tight because
/// the picture is a long-lived reference. Empirical.
const INTRA_MIN_SIZE_RATIO: f64 = 0.95;
/// Size that the search for an intra picture aims at, as a fraction of its target. Empirical.
const INTRA_TARGET_SIZE_RATIO: f64 = 0.98;
/// Minimum size of a predicted picture, relative to its target. The tolerance is wide because later
/// frames compensate, and each trial costs CPU time. Empirical.
const PREDICTED_MIN_SIZE_RATIO: f64 = 0.7;
/// Maximum size of a predicted picture, relative to its target. Empirical.
const PREDICTED_MAX_SIZE_RATIO: f64 = 1.5;
/// Quantiser scale above which a picture is too blurred. The controller then sends fewer, larger
/// pictures. Empirical.
const SKIP_QSCALE: QScale = 37.0;
/// Backlog, in frame intervals, above which a frame that would exceed `SKIP_QSCALE` is skipped.
/// Empirical.
const SKIP_BACKLOG_FRAMES: f64 = 1.85;
/// Quantiser scale above which only some macroblocks are updated, so moving objects tear. Such a
/// picture is discarded if `can_skip` is set. Empirical.
const DISCARD_QSCALE: QScale = 2.0 * SKIP_QSCALE;

#[derive(Default)]
pub struct Deadline {
    temporal_aq: TemporalAq,
    rate_volatility: RateVolatility,
    /// EWMA of the size of a predicted frame at quantiser scale 1, in bits.
    complexity: Option<f64>,
    intra_qscale: QScale,
    /// Pictures included in `complexity` since the last key frame. `excluded_picture_count` is the
    /// number still to be excluded.
    sample_count: u32,
    excluded_picture_count: u32,
    /// Frames since the last sent picture, including the current one.
    frames_since_picture: u32,
    /// Link capacity until the next frame, minus the backlog and the frame overhead.
    idle_bits: f64,
    /// Set for the first picture and with an empty backlog, where skipping frees no capacity.
    must_send: bool,
    /// Whether the backlog keeps the link busy if this frame is skipped.
    can_skip: bool,
}

impl FrameController for Deadline {
    fn plan_frame(&mut self, frame: &FrameContext, picture: &PictureContext) -> Option<Budget> {
        let (backlog, overhead) = (
            frame.link.backlog.as_f64(),
            frame.link.frame_overhead.as_f64(),
        );
        let (bits_per_frame, is_first) =
            (frame.interval_bits(), picture.kind == PictureKind::First);
        self.frames_since_picture = self.frames_since_picture.saturating_add(1);
        self.idle_bits = (bits_per_frame - backlog - overhead).max(0.0);
        self.must_send = is_first || frame.link.backlog == Bits::ZERO;
        self.can_skip = backlog > SKIP_BACKLOG_FRAMES * bits_per_frame;
        let delay_budget = self.rate_volatility.update_delay_budget(frame);
        let delay = match picture.kind {
            PictureKind::First => frame.max_delay.max(FIRST_PICTURE_DELAY),
            PictureKind::Key => frame.max_delay,
            PictureKind::Predicted => delay_budget,
        };
        let ceiling = frame.link.available_bits(delay).min(picture.max_bits);
        if ceiling < picture.min_bits && !self.must_send {
            return None;
        }
        let target = match picture.kind {
            PictureKind::First => ceiling.min(Bits::from_f64(
                bits_per_frame.max(FIRST_MACROBLOCK_BITS * picture.grid.count() as f64),
            )),
            PictureKind::Key => ceiling,
            PictureKind::Predicted => {
                let max_backlog = frame.link.rate.bits_in(delay).as_f64() - bits_per_frame;
                let target_backlog = (TARGET_BACKLOG_RATIO * max_backlog)
                    .clamp(0.0, MAX_TARGET_BACKLOG_FRAMES * bits_per_frame);
                let correction = ((target_backlog - backlog) / CORRECTION_FRAMES)
                    .max(-MAX_CORRECTION_RATIO * bits_per_frame);
                let allocated_bits = bits_per_frame - overhead + correction;
                let min_acceptable_bits =
                    self.complexity.unwrap_or(0.0) * SKIP_QSCALE.powf(SIZE_EXPONENT);
                let size = if min_acceptable_bits <= bits_per_frame - overhead {
                    allocated_bits
                } else if self.can_skip {
                    return None;
                } else {
                    min_acceptable_bits
                        .max(allocated_bits)
                        .min(CEILING_TARGET_RATIO * ceiling.as_f64())
                };
                Bits::from_f64(
                    size.min(CEILING_TARGET_RATIO * (max_backlog + bits_per_frame - overhead)),
                )
            }
        };
        Some(Budget {
            target: target.min(picture.max_bits).max(picture.min_bits),
            ceiling,
            quantizers: frame.quantizers,
        })
    }

    fn has_temporal_aq(&self) -> bool {
        true
    }
}

impl MacroblockController for Deadline {
    fn assign_bits(&mut self, budget: &Budget, picture: &mut dyn TrialEncoder) -> FrameDecision {
        self.temporal_aq
            .compute_weights(picture, self.frames_since_picture);
        let (qscale, cost) = if picture.is_intra() {
            self.encode_intra(budget, picture)
        } else {
            self.encode_predicted(budget, picture)
        };
        // After a rate drop, only a few motion-compensated macroblocks may fit behind the backlog.
        let should_discard = !picture.is_intra() && qscale > DISCARD_QSCALE && self.can_skip;
        if should_discard || (cost.bits > budget.ceiling && !self.must_send) {
            return FrameDecision::Skip;
        }
        if picture.is_intra() {
            self.intra_qscale = qscale;
            // Limited by `sample_count`, so that frequent key frames still leave complexity
            // samples.
            self.excluded_picture_count =
                std::mem::take(&mut self.sample_count).min(POST_KEY_FRAME_PICTURES);
        } else if self.excluded_picture_count > 0 {
            self.excluded_picture_count -= 1;
        } else {
            self.sample_count = self.sample_count.saturating_add(1);
            let sample = cost.bits.as_f64() / qscale.powf(SIZE_EXPONENT);
            let previous = self.complexity.unwrap_or(sample);
            self.complexity = Some(
                previous
                    + COMPLEXITY_EWMA_WEIGHT
                        * (sample.min(MAX_COMPLEXITY_RATIO * previous) - previous),
            );
        }
        self.temporal_aq
            .update_history(picture, std::mem::take(&mut self.frames_since_picture));
        FrameDecision::Send
    }
}

impl Deadline {
    /// Returns the quantiser scales allowed for this frame. If the user limits the quantiser,
    /// frames are skipped instead of exceeding it, unless the link would become idle.
    fn qscale_range(&self, budget: &Budget) -> RangeInclusive<QScale> {
        let (min, max) = (budget.quantizers.min(), budget.quantizers.max());
        MIN_QSCALE_RATIO * min.as_f64()
            ..=if max < Quantizer::MAX && !self.must_send && self.idle_bits == 0.0 {
                MAX_QUANTIZER_OVERSHOOT * max.as_f64()
            } else {
                MAX_QSCALE
            }
    }

    fn encode_intra(
        &self,
        budget: &Budget,
        picture: &mut dyn TrialEncoder,
    ) -> (QScale, PictureCost) {
        let scale_bits = |ratio: f64| Bits::from_f64(ratio * budget.target.as_f64());
        let fit = SizeSearch {
            qscale_range: self.qscale_range(budget),
            accepted_bits: scale_bits(INTRA_MIN_SIZE_RATIO)..=budget.target,
            target_bits: scale_bits(INTRA_TARGET_SIZE_RATIO),
        };
        fit.encode_picture(picture, INITIAL_INTRA_QSCALE, None, |qscale| {
            self.temporal_aq
                .macroblock_params(qscale, budget.quantizers)
        })
    }

    fn encode_predicted(
        &self,
        budget: &Budget,
        picture: &mut dyn TrialEncoder,
    ) -> (QScale, PictureCost) {
        let (target, ceiling, qscale_range) = (
            budget.target.as_f64(),
            budget.ceiling.as_f64(),
            self.qscale_range(budget),
        );
        let predicted_qscale = self
            .complexity
            .map(|complexity| (target / complexity).powf(1.0 / SIZE_EXPONENT));
        let initial_qscale = predicted_qscale
            .unwrap_or(POST_INTRA_QSCALE_FACTOR * self.intra_qscale.max(MIN_REFERENCE_QSCALE))
            .clamp(*qscale_range.start(), *qscale_range.end());
        let make_params = |qscale| {
            self.temporal_aq
                .macroblock_params(qscale, budget.quantizers)
        };
        let cost = picture.encode_trial(&make_params(initial_qscale));
        let target_bits = if cost.bits > budget.ceiling {
            CEILING_TARGET_RATIO * ceiling
        } else if cost.bits.as_f64() < MIN_IDLE_FILL_RATIO * self.idle_bits.min(target) {
            target.min(CEILING_TARGET_RATIO * ceiling)
        } else {
            return (initial_qscale, cost);
        };
        let accepted_bits = Bits::from_f64(PREDICTED_MIN_SIZE_RATIO * target_bits)
            ..=Bits::from_f64(PREDICTED_MAX_SIZE_RATIO * target_bits).min(budget.ceiling);
        SizeSearch {
            qscale_range,
            accepted_bits,
            target_bits: Bits::from_f64(target_bits),
        }
        .encode_picture(picture, initial_qscale, Some(cost), make_params)
    }
}
