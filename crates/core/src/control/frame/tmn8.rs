//! TMN8, the rate control of the H.263 test model (Ribas-Corbera and Lei, 1999).
//!
//! It keeps buffer occupancy low, but enforces no delay bound.

use std::f64::consts::{LOG2_E, PI};

use super::{Budget, FrameContext, FrameController, PictureContext};
use crate::control::macroblock::fit::shrink_to_ceiling;
use crate::control::macroblock::{
    FrameDecision, MacroblockController, MacroblockCost, MacroblockParams, PictureCost,
    SequentialController, TrialEncoder,
};
use crate::units::{Bits, Quantizer, QuantizerRange};

/// Quantiser of intra pictures, which TMN8 does not specify.
pub(super) const INTRA_QUANTIZER: Quantizer = Quantizer::clamped(15);
/// Z: target buffer occupancy, as a fraction of the bits per frame interval.
const BUFFER_TARGET_RATIO: f64 = 0.1;
/// A: luma samples per macroblock.
const MACROBLOCK_AREA: f64 = 256.0;
/// Maximum encoding passes per picture; trades accuracy against CPU time. Empirical.
const MAX_ATTEMPTS: u32 = 3;
/// Lower bound on σ, in luma levels, which keeps divisions by σ finite.
const MIN_DEVIATION: f64 = 0.1;
/// Estimates of K above this are outside the model's valid range, and are discarded.
const MAX_K: f64 = PI * LOG2_E;

#[derive(Default)]
pub struct Tmn8 {
    layer: MacroblockLayer,
    /// Frames smaller than this leave the link idle before the next frame.
    idle_bits: Bits,
}

impl FrameController for Tmn8 {
    fn plan_frame(&mut self, frame: &FrameContext, picture: &PictureContext) -> Option<Budget> {
        // The paper's W and M = R/F.
        let (buffer, bits_per_frame) = (frame.link.backlog.as_f64(), frame.interval_bits());
        if buffer > bits_per_frame {
            return None;
        }
        self.observe_frame(frame);
        let feedback = match buffer > BUFFER_TARGET_RATIO * bits_per_frame {
            true => buffer * frame.interval.as_secs_f64().min(1.0),
            false => buffer - BUFFER_TARGET_RATIO * bits_per_frame,
        };
        let target =
            Bits::from_f64(bits_per_frame - feedback).saturating_sub(frame.link.frame_overhead);
        Some(Budget {
            target: target.min(picture.max_bits),
            ceiling: picture.max_bits,
            quantizers: frame.quantizers,
        })
    }
}

impl MacroblockController for Tmn8 {
    fn assign_bits(&mut self, budget: &Budget, picture: &mut dyn TrialEncoder) -> FrameDecision {
        let cost = match picture.is_intra() {
            true => encode_uniform(picture, budget.quantizers.clamp(INTRA_QUANTIZER)),
            false => {
                let start = budget.quantizers.clamp(self.layer.quantizer);
                encode_uniform(picture, start);
                self.encode_to_target(picture, budget)
            }
        };
        shrink_to_ceiling(picture, cost, budget.ceiling, budget.quantizers);
        FrameDecision::Send
    }
}

impl Tmn8 {
    /// Updates `idle_bits`. This is sufficient to run the macroblock layer on a frame planned by
    /// another controller.
    pub fn observe_frame(&mut self, frame: &FrameContext) {
        self.idle_bits = frame.link.available_bits(frame.interval);
    }

    /// Encodes `picture`, repeating with the shortfall added to the target if it leaves the link
    /// idle.
    ///
    /// The test model assumes that vector and mode bits are independent of the quantiser. In our
    /// encoder they are not, so at low rates the model error is much larger, and unused link
    /// capacity cannot be recovered.
    fn encode_to_target(&mut self, picture: &mut dyn TrialEncoder, budget: &Budget) -> PictureCost {
        let (mut target, mut attempt_count) = (budget.target, 1);
        loop {
            let cost = self
                .layer
                .encode_picture(picture, target, &mut |quantizer, _| {
                    budget.quantizers.clamp(quantizer)
                });
            if cost.bits >= self.idle_bits.min(budget.target)
                || attempt_count == MAX_ATTEMPTS
                || cost.texture_bits > Bits::ZERO
                    && cost.mean_quantizer == budget.quantizers.min().as_f64()
            {
                return cost;
            }
            target += budget.target.saturating_sub(cost.bits);
            attempt_count += 1;
        }
    }
}

pub(super) fn encode_uniform(picture: &mut dyn TrialEncoder, quantizer: Quantizer) -> PictureCost {
    picture.encode_trial(&vec![
        MacroblockParams::from_quantizer(quantizer);
        picture.grid().count()
    ])
}

/// The model `bits = A (K σ² / Q² + C)`. K and C persist across frames.
pub(super) struct MacroblockLayer {
    k: f64,
    c: f64,
    /// Mean quantiser of the previous picture.
    quantizer: Quantizer,
}

impl Default for MacroblockLayer {
    fn default() -> Self {
        Self {
            k: 0.5,
            c: 0.0,
            quantizer: INTRA_QUANTIZER,
        }
    }
}

/// Maps each proposed quantiser to the final one, given the bits spent before its macroblock.
pub(super) type QuantizerLimiter<'a> = &'a mut dyn FnMut(Quantizer, Bits) -> Quantizer;

impl MacroblockLayer {
    /// Encodes `picture` to `target` bits. A previous trial must have run motion estimation, which
    /// provides each residual's standard deviation.
    pub fn encode_picture(
        &mut self,
        picture: &mut dyn TrialEncoder,
        target: Bits,
        limiter: QuantizerLimiter,
    ) -> PictureCost {
        let count = picture.grid().count();
        let bits_per_sample = target.as_f64() / (MACROBLOCK_AREA * count as f64);
        let terms: Vec<_> = (0..count)
            .map(|index| {
                MacroblockTerm::new(
                    &picture.macroblock_cost(index),
                    picture.weight(index),
                    bits_per_sample,
                )
            })
            .collect();
        let mut pass = EncodingPass {
            remaining_deviation: terms.iter().map(|term| term.weight * term.deviation).sum(),
            terms,
            target,
            limiter,
            initial_model: (self.k, self.c),
            coded_count: 0,
            k_sum: 0.0,
            k_count: 0,
            c_sum: 0.0,
            quantizer: None,
        };
        let cost = picture.encode_trial_sequentially(&mut pass);
        (self.k, self.c) = pass.model_params();
        self.quantizer = Quantizer::nearest(cost.mean_quantizer);
        cost
    }
}

/// Standard deviation σ and distortion weight α of one macroblock.
struct MacroblockTerm {
    deviation: f64,
    weight: f64,
}

impl MacroblockTerm {
    /// The model depends on σ/Q, so multiplying the quantiser by `qscale_factor` is equivalent to
    /// dividing σ by it.
    fn new(cost: &MacroblockCost, qscale_factor: f32, bits_per_sample: f64) -> Self {
        let variance = f64::from(cost.residual) / if cost.intra { 3.0 } else { 1.0 };
        let deviation = (variance.sqrt() / f64::from(qscale_factor)).max(MIN_DEVIATION);
        // At low rates α equalises the quantisers, because each quantiser change costs bits.
        let weight = if bits_per_sample < 0.5 {
            2.0 * bits_per_sample * (1.0 - deviation) + deviation
        } else {
            1.0
        };
        Self { deviation, weight }
    }
}

struct EncodingPass<'a> {
    terms: Vec<MacroblockTerm>,
    target: Bits,
    limiter: QuantizerLimiter<'a>,
    /// S: the sum of α σ over the remaining macroblocks.
    remaining_deviation: f64,
    /// K₁ and C₁.
    initial_model: (f64, f64),
    coded_count: usize,
    k_sum: f64,
    k_count: u32,
    c_sum: f64,
    /// The current quantiser in the bitstream.
    quantizer: Option<Quantizer>,
}

impl EncodingPass<'_> {
    /// Returns K and C: the initial values, blended with this picture's means by the fraction
    /// encoded.
    fn model_params(&self) -> (f64, f64) {
        let (progress, (k, c)) = (
            self.coded_count as f64 / self.terms.len() as f64,
            self.initial_model,
        );
        let mean_k = if self.k_count > 0 {
            self.k_sum / f64::from(self.k_count)
        } else {
            k
        };
        (
            k + (mean_k - k) * progress,
            c + (self.c_sum / self.coded_count.max(1) as f64 - c) * progress,
        )
    }
}

impl SequentialController for EncodingPass<'_> {
    fn next_params(&mut self, index: usize, spent_bits: Bits) -> MacroblockParams {
        let (term, (k, c)) = (&self.terms[index], self.model_params());
        // L: the bits remaining for coefficients.
        let texture_bits = self.target.as_f64()
            - spent_bits.as_f64()
            - MACROBLOCK_AREA * (self.terms.len() - self.coded_count) as f64 * c;
        let model_quantizer = match texture_bits > 0.0 {
            true => Quantizer::nearest(
                (MACROBLOCK_AREA * k * term.deviation * self.remaining_deviation
                    / (texture_bits * term.weight))
                    .sqrt()
                    / 2.0,
            ),
            false => Quantizer::MAX,
        };
        let allowed_range = self
            .quantizer
            .and_then(|current| QuantizerRange::new(current.offset(-2), current.offset(2)));
        MacroblockParams::from_quantizer((self.limiter)(
            allowed_range.map_or(model_quantizer, |allowed_range| {
                allowed_range.clamp(model_quantizer)
            }),
            spent_bits,
        ))
    }

    fn on_macroblock_coded(&mut self, index: usize, cost: &MacroblockCost) {
        let term = &self.terms[index];
        self.remaining_deviation -= term.weight * term.deviation;
        self.coded_count += 1;
        let k = f64::from(cost.texture_bits)
            * (2.0 * cost.quantizer.as_f64() / term.deviation).powi(2)
            / MACROBLOCK_AREA;
        if k > 0.0 && k <= MAX_K {
            self.k_sum += k;
            self.k_count += 1;
        }
        self.c_sum += f64::from(cost.bits - cost.texture_bits) / MACROBLOCK_AREA;
        if cost.texture_bits > 0 || self.quantizer.is_none() {
            self.quantizer = Some(cost.quantizer);
        }
    }
}
