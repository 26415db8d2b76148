//! Predicts the size and distortion of the next coded frame from the previous one.

use crate::control::frame::tmn8::INTRA_QUANTIZER;
use crate::control::macroblock::PictureCost;
use crate::units::{Bits, Quantizer};

/// q_v: the quantiser of the paper's virtual point, where a picture has its minimum syntactic size.
const VIRTUAL_QUANTIZER: f64 = 50.0;
/// EWMA weight of the latest frame in α. Empirical.
const EWMA_WEIGHT: f64 = 0.25;

pub(super) struct RdModels {
    /// q_jc and D_c(q_jc).
    quantizer: f64,
    distortion: f64,
    /// α of Eq. 7.
    variance_slope: f64,
    /// a and b of Eq. 9. Zero until an inter frame has been encoded.
    a: f64,
    b: f64,
}

impl Default for RdModels {
    fn default() -> Self {
        Self {
            quantizer: INTRA_QUANTIZER.as_f64(),
            distortion: 0.0,
            variance_slope: 0.0,
            a: 0.0,
            b: 0.0,
        }
    }
}

impl RdModels {
    pub fn quantizer(&self) -> Quantizer {
        Quantizer::nearest(self.quantizer)
    }

    pub fn reference_distortion(&self) -> f64 {
        self.distortion
    }

    /// Returns the predicted residual variance at `distance` frames from the reference (Eq. 7).
    fn residual_variance(&self, distance: u32) -> f64 {
        self.distortion + self.variance_slope * f64::from(distance)
    }

    /// Returns the predicted distortion at `quantizer` and `distance` (Eq. 8).
    pub fn distortion(&self, quantizer: Quantizer, distance: u32) -> f64 {
        (self.distortion / self.quantizer * quantizer.as_f64())
            .min(self.residual_variance(distance))
    }

    /// Returns the predicted frame size at `quantizer` (Eq. 9).
    pub fn predict_bits(&self, quantizer: Quantizer) -> f64 {
        self.a / quantizer.as_f64() + self.b / quantizer.as_f64().powi(2)
    }

    /// Updates the models from `cost`. `distance` is the number of frames since the reference, or
    /// `None` for an intra picture.
    pub fn update(&mut self, cost: &PictureCost, distance: Option<u32>, min_bits: Bits) {
        let (quantizer, bits) = (cost.mean_quantizer, cost.bits.as_f64());
        if let Some(distance) = distance {
            let slope = (cost.residual - self.distortion).max(0.0) / f64::from(distance.max(1));
            self.variance_slope += EWMA_WEIGHT * (slope - self.variance_slope);
            let (measured_point, virtual_point) = (
                bits * quantizer.powi(2),
                min_bits.as_f64() * VIRTUAL_QUANTIZER.powi(2),
            );
            self.a = (measured_point - virtual_point) / (quantizer - VIRTUAL_QUANTIZER);
            self.b = measured_point - self.a * quantizer;
            if self.b < 0.0 {
                (self.a, self.b) = (bits * quantizer, 0.0);
            }
        }
        (self.quantizer, self.distortion) = (quantizer, cost.distortion);
    }
}
