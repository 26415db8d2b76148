//! Applies per-macroblock distortion weights between a controller and its [`TrialEncoder`].
//!
//! The controller still chooses one quantiser scale to meet its budget. Each macroblock is encoded
//! at that scale times its weight, which is the solution of Eq. 4 for those weights.

use crate::control::macroblock::fit::{MIN_QSCALE_RATIO, QScale, tuned_params_for_qscale};
use crate::control::macroblock::{
    Grid, MacroblockCost, MacroblockParams, ModeOverride, PictureCost, SequentialController,
    TrialEncoder,
};
use crate::units::{Bits, Quantizer, QuantizerRange};

/// Weights above 1 fade out as the quantiser scale decreases to this value. Empirical.
const WEIGHT_FADE_QSCALE: QScale = 2.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct MacroblockWeight {
    /// Multiplier of the controller's quantiser scale: 1/α.
    pub weight: f32,
    /// Whether the macroblock is left uncoded: α = 0.
    pub is_skipped: bool,
}

impl MacroblockWeight {
    pub const NONE: Self = Self {
        weight: 1.0,
        is_skipped: false,
    };

    /// Returns `params` with this weight applied. `max_qscale` is the highest quantiser scale
    /// requested in the picture.
    fn apply(
        self,
        params: MacroblockParams,
        max_qscale: QScale,
        quantizers: QuantizerRange,
    ) -> MacroblockParams {
        // If the picture already has a low quantiser scale, no macroblock's scale is raised.
        let fade_qscale = WEIGHT_FADE_QSCALE.max(MIN_QSCALE_RATIO * quantizers.min().as_f64());
        let max_weight = (max_qscale / fade_qscale).max(1.0).powi(2);
        MacroblockParams {
            mode_override: match params.mode_override {
                ModeOverride::Auto if self.is_skipped => ModeOverride::Uncoded,
                other => other,
            },
            ..tuned_params_for_qscale(
                effective_qscale(&params) * f64::from(self.weight).min(max_weight),
                quantizers,
            )
        }
    }
}

fn effective_qscale(params: &MacroblockParams) -> QScale {
    params.quantizer.as_f64() * f64::from(params.lambda_scale.sqrt())
}

/// A [`TrialEncoder`] adapter that reports the requested quantisers instead of the weighted ones,
/// so the weights do not disturb the controller's model.
pub(super) struct WeightedEncoder<'a> {
    picture: &'a mut dyn TrialEncoder,
    weights: &'a [MacroblockWeight],
    quantizers: QuantizerRange,
    requested_quantizers: Vec<Quantizer>,
}

impl<'a> WeightedEncoder<'a> {
    pub fn new(
        picture: &'a mut dyn TrialEncoder,
        weights: &'a [MacroblockWeight],
        quantizers: QuantizerRange,
    ) -> Self {
        Self {
            picture,
            weights,
            quantizers,
            requested_quantizers: vec![quantizers.max(); weights.len()],
        }
    }

    fn with_requested_quantizer(&self, cost: PictureCost) -> PictureCost {
        let total: u32 = self
            .requested_quantizers
            .iter()
            .map(|quantizer| u32::from(quantizer.get()))
            .sum();
        PictureCost {
            mean_quantizer: f64::from(total) / self.requested_quantizers.len() as f64,
            ..cost
        }
    }
}

impl TrialEncoder for WeightedEncoder<'_> {
    fn grid(&self) -> Grid {
        self.picture.grid()
    }

    fn is_intra(&self) -> bool {
        self.picture.is_intra()
    }

    fn encode_trial(&mut self, picture_params: &[MacroblockParams]) -> PictureCost {
        for (requested, params) in self.requested_quantizers.iter_mut().zip(picture_params) {
            *requested = params.quantizer;
        }
        let max_qscale = picture_params
            .iter()
            .map(effective_qscale)
            .fold(0.0, f64::max);
        let weighted: Vec<_> = (picture_params.iter().zip(self.weights))
            .map(|(&params, weight)| weight.apply(params, max_qscale, self.quantizers))
            .collect();
        let cost = self.picture.encode_trial(&weighted);
        self.with_requested_quantizer(cost)
    }

    fn encode_trial_sequentially(
        &mut self,
        controller: &mut dyn SequentialController,
    ) -> PictureCost {
        let cost = self
            .picture
            .encode_trial_sequentially(&mut WeightedController {
                controller,
                weights: self.weights,
                quantizers: self.quantizers,
                requested_quantizers: &mut self.requested_quantizers,
            });
        self.with_requested_quantizer(cost)
    }

    fn macroblock_cost(&self, index: usize) -> MacroblockCost {
        MacroblockCost {
            quantizer: self.requested_quantizers[index],
            ..self.picture.macroblock_cost(index)
        }
    }

    fn compute_skip_distortion(&mut self, out: &mut Vec<f32>) {
        self.picture.compute_skip_distortion(out);
    }

    fn source_luma(&self, index: usize) -> [[u8; 16]; 16] {
        self.picture.source_luma(index)
    }

    fn weight(&self, index: usize) -> f32 {
        match self.weights[index] {
            MacroblockWeight {
                is_skipped: true, ..
            } => f32::INFINITY,
            MacroblockWeight { weight, .. } => weight,
        }
    }
}

struct WeightedController<'a> {
    controller: &'a mut dyn SequentialController,
    weights: &'a [MacroblockWeight],
    quantizers: QuantizerRange,
    requested_quantizers: &'a mut [Quantizer],
}

impl SequentialController for WeightedController<'_> {
    fn next_params(&mut self, index: usize, spent_bits: Bits) -> MacroblockParams {
        let params = self.controller.next_params(index, spent_bits);
        self.requested_quantizers[index] = params.quantizer;
        self.weights[index].apply(params, effective_qscale(&params), self.quantizers)
    }

    fn on_macroblock_coded(&mut self, index: usize, cost: &MacroblockCost) {
        let quantizer = self.requested_quantizers[index];
        (self.controller).on_macroblock_coded(index, &MacroblockCost { quantizer, ..*cost });
    }
}
