//! Lee and Lee's delay-constrained spatio-temporal rate control. Equation numbers are the paper's.
//!
//! Before each frame it compares encoding now with skipping a few frames and using a lower
//! quantiser.

mod differences;
mod models;

use differences::FrameDifferences;
use models::RdModels;

use super::tmn8::{INTRA_QUANTIZER, MacroblockLayer, encode_uniform};
use super::{Budget, FrameContext, FrameController, PictureContext, PictureKind};
use crate::control::macroblock::fit::shrink_to_ceiling;
use crate::control::macroblock::{FrameDecision, MacroblockController, TrialEncoder};
use crate::units::{Bits, Quantizer};

/// j_max: maximum number of skipped frames in a plan.
const MAX_SKIPS: u32 = 4;
/// Δq: maximum quantiser change between consecutive coded frames.
const MAX_QUANTIZER_STEP: i32 = 3;

/// Subsequent frames included in the mean distortion. The paper attributes its gain to frames
/// predicted from a better reference, but its window excludes them. Empirical.
const DEPENDENT_FRAMES: u32 = 3;

/// The link state in the paper's units.
#[derive(Clone, Copy, Default)]
struct Channel {
    /// s(j), assumed constant for future frames.
    bits_per_frame: f64,
    /// Bᵉ(j − 1), which the send buffer model maintains according to Eq. 1.
    buffer_bits: f64,
    /// T_e, in frames.
    delay_limit_frames: f64,
}

impl Channel {
    /// Returns the bits available after `skips` skipped frames (Eqs. 6 and 12). Unlike in the
    /// paper, an empty buffer does not accumulate unused capacity.
    fn available_bits_after(&self, skips: u32) -> f64 {
        (self.delay_limit_frames + 1.0) * self.bits_per_frame
            - (self.buffer_bits - f64::from(skips) * self.bits_per_frame).max(0.0)
    }
}

pub struct SpatioTemporal {
    models: RdModels,
    differences: FrameDifferences,
    layer: MacroblockLayer,
    channel: Channel,
    /// j − j_c.
    reference_distance: u32,
    /// q*, for the frame being coded.
    quantizer: Quantizer,
    min_bits: Bits,
    must_send: bool,
}

impl Default for SpatioTemporal {
    fn default() -> Self {
        Self {
            models: RdModels::default(),
            differences: FrameDifferences::default(),
            layer: MacroblockLayer::default(),
            channel: Channel::default(),
            reference_distance: 0,
            quantizer: INTRA_QUANTIZER,
            min_bits: Bits::ZERO,
            must_send: false,
        }
    }
}

impl SpatioTemporal {
    /// Eq. 12: returns the skip count and quantiser that minimise mean distortion within the delay
    /// bound.
    fn search_best_plan(&self, frame: &FrameContext) -> Option<(u32, Quantizer)> {
        let centre = frame.quantizers.clamp(self.models.quantizer());
        let quantizers = (-MAX_QUANTIZER_STEP..=MAX_QUANTIZER_STEP)
            .map(|step| frame.quantizers.clamp(centre.offset(step)));
        // The plan is recomputed for each frame, so without this limit it could skip indefinitely.
        let is_overdue = self.reference_distance > MAX_SKIPS && frame.link.backlog == Bits::ZERO;
        let candidates = (0..=if is_overdue { 0 } else { MAX_SKIPS })
            .flat_map(|skips| quantizers.clone().map(move |quantizer| (skips, quantizer)));
        let overhead = frame.link.frame_overhead.as_f64();
        candidates
            .filter(|&(skips, quantizer)| {
                self.models.predict_bits(quantizer) + overhead
                    <= self.channel.available_bits_after(skips)
            })
            .min_by(|&a, &b| self.mean_distortion(a).total_cmp(&self.mean_distortion(b)))
    }

    /// Eq. 14, from Eqs. 8 and 11. The paper's Eq. 15 counts the reference's distortion once too often.
    fn mean_distortion(&self, (skips, quantizer): (u32, Quantizer)) -> f64 {
        let skipped: f64 = (0..skips)
            .map(|i| {
                self.models.reference_distortion()
                    + self
                        .differences
                        .mse_at_distance(self.reference_distance + i)
            })
            .sum();
        let coded = f64::from(1 + DEPENDENT_FRAMES)
            * self
                .models
                .distortion(quantizer, self.reference_distance + skips);
        (skipped + coded) / f64::from(skips + 1 + DEPENDENT_FRAMES)
    }
}

impl FrameController for SpatioTemporal {
    fn plan_frame(&mut self, frame: &FrameContext, picture: &PictureContext) -> Option<Budget> {
        self.differences.push(picture.luma);
        self.reference_distance = self.reference_distance.saturating_add(1);
        let limit = frame.max_delay.div_duration_f64(frame.interval) - 1.0;
        self.channel = Channel {
            bits_per_frame: frame.interval_bits(),
            buffer_bits: frame.link.backlog.as_f64(),
            delay_limit_frames: limit,
        };
        self.min_bits = picture.min_bits;
        let is_idle = frame.link.backlog == Bits::ZERO;
        self.must_send = picture.kind == PictureKind::First || is_idle;
        let available_bits = frame.link.available_bits(frame.max_delay);
        let (quantizer, available_bits) = match picture.kind {
            PictureKind::First => (INTRA_QUANTIZER, Bits::MAX),
            _ if available_bits < picture.min_bits && !is_idle => return None,
            PictureKind::Key => (self.models.quantizer(), available_bits),
            PictureKind::Predicted => match self.search_best_plan(frame) {
                Some((0, quantizer)) => (quantizer, available_bits),
                None if is_idle => (Quantizer::MAX, available_bits),
                _ => return None,
            },
        };
        self.quantizer = frame.quantizers.clamp(quantizer);
        let ceiling = available_bits.min(picture.max_bits);
        let target = Bits::from_f64(self.models.predict_bits(self.quantizer)).min(ceiling);
        Some(Budget {
            target,
            ceiling,
            quantizers: frame.quantizers,
        })
    }
}

impl MacroblockController for SpatioTemporal {
    fn assign_bits(&mut self, budget: &Budget, picture: &mut dyn TrialEncoder) -> FrameDecision {
        let (planned_quantizer, channel, macroblock_count) =
            (self.quantizer, self.channel, picture.grid().count());
        let (mut buffer, mut previous_spent_bits) = (channel.buffer_bits, Bits::ZERO);
        let mut limit = |proposed: Quantizer, spent_bits: Bits| {
            // Eq. 16: update the buffer occupancy per macroblock.
            let bits = spent_bits
                .saturating_sub(std::mem::replace(&mut previous_spent_bits, spent_bits))
                .as_f64();
            buffer = (buffer + bits - channel.bits_per_frame / macroblock_count as f64).max(0.0);
            // Eq. 17. At low occupancy the paper's text keeps q* but its equation does not; this
            // follows the text.
            let fullness = buffer / channel.bits_per_frame - channel.delay_limit_frames;
            let max_increase = [-2.0, -1.5, -1.0]
                .iter()
                .filter(|&&level| fullness >= level)
                .count() as i32
                * 2;
            budget
                .quantizers
                .clamp(proposed.clamp(planned_quantizer, planned_quantizer.offset(max_increase)))
        };
        let mut cost = encode_uniform(picture, planned_quantizer);
        if !picture.is_intra() {
            cost = self
                .layer
                .encode_picture(picture, budget.target, &mut limit);
        }
        // The paper has no such check, so its frames are late when the models underestimate.
        let cost = shrink_to_ceiling(picture, cost, budget.ceiling, budget.quantizers);
        if cost.bits > budget.ceiling && !self.must_send {
            return FrameDecision::Skip;
        }
        self.models.update(
            &cost,
            (!picture.is_intra()).then_some(self.reference_distance),
            self.min_bits,
        );
        self.reference_distance = 0;
        FrameDecision::Send
    }
}
