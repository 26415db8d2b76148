//! Temporal adaptive quantisation (AQ), based on each macroblock's history of change.
//!
//! A static macroblock is reused as a reference for many frames, so bits spent on it reduce total
//! distortion more than bits spent on a moving one.

use crate::control::macroblock::fit::{QScale, tuned_params_for_qscale};
use crate::control::macroblock::{MacroblockParams, TrialEncoder};
use crate::units::QuantizerRange;

/// EWMA weight of the latest frame in a macroblock's `change_ratio`. Empirical.
const EWMA_WEIGHT: f32 = 0.2;
/// Weight of the current frame's change ratio when it exceeds the history. Below 1 because the
/// measurement includes motion that prediction would remove. Empirical.
const RISING_CHANGE_WEIGHT: f32 = 0.5;
/// Weight of the current frame's change ratio when it is below the history. Empirical.
const FALLING_CHANGE_WEIGHT: f32 = 0.1;
/// Offset added to the change ratio. It limits the lowest quantiser to a fifth of the highest.
const MIN_CHANGE_RATIO: f32 = 0.012;
/// Quantiser divisor for even and odd macroblock rows in alternate pictures. Each row serves as a
/// better reference for the next frame, which costs fewer bits than constant quality, while the
/// picture's mean quality stays constant. Empirical.
const ALTERNATE_ROW_GAIN: f32 = 1.35;

#[derive(Clone, Copy, Default)]
struct MacroblockHistory {
    /// Mean square error after the previous picture.
    distortion: f32,
    /// Error added per frame, relative to `distortion`. At most 1.
    change_ratio: Option<f32>,
}

impl MacroblockHistory {
    /// `gap` is the square root of the number of frames since the previous picture.
    fn compute_change_ratio(&self, error: f32, gap: f32) -> f32 {
        ((error - self.distortion) / (gap * (self.distortion + 0.1))).clamp(0.0, 1.0)
    }
}

#[derive(Default)]
pub struct TemporalAq {
    histories: Vec<MacroblockHistory>,
    skip_distortions: Vec<f32>,
    /// Quantiser scale of each macroblock, relative to one that changes completely.
    weights: Vec<f32>,
    boosts_odd_rows: bool,
}

impl TemporalAq {
    /// Computes the weights for `picture`, which is `frame_distance` frames after the previous one.
    pub fn compute_weights(&mut self, picture: &mut dyn TrialEncoder, frame_distance: u32) {
        let grid = picture.grid();
        self.histories
            .resize(grid.count(), MacroblockHistory::default());
        self.weights.clear();
        if picture.is_intra() {
            self.weights.resize(grid.count(), 1.0);
            return;
        }
        picture.compute_skip_distortion(&mut self.skip_distortions);
        let gap = (frame_distance as f32).sqrt();
        self.weights
            .extend(
                self.histories
                    .iter()
                    .zip(&self.skip_distortions)
                    .map(|(history, &error)| {
                        let current_ratio = history.compute_change_ratio(error, gap);
                        let mean_ratio = history.change_ratio.unwrap_or(current_ratio);
                        let change_ratio = mean_ratio
                            + (current_ratio - mean_ratio)
                                * if current_ratio > mean_ratio {
                                    RISING_CHANGE_WEIGHT
                                } else {
                                    FALLING_CHANGE_WEIGHT
                                };
                        // Raise to the power 3/8.
                        let fourth_root = (change_ratio + MIN_CHANGE_RATIO).sqrt().sqrt();
                        fourth_root * fourth_root.sqrt()
                    }),
            );
        for row in self
            .weights
            .chunks_mut(grid.columns)
            .skip(self.boosts_odd_rows.into())
            .step_by(2)
        {
            row.iter_mut()
                .for_each(|weight| *weight /= ALTERNATE_ROW_GAIN);
        }
    }

    pub fn weights(&self) -> &[f32] {
        &self.weights
    }

    pub fn macroblock_params(
        &self,
        qscale: QScale,
        quantizers: QuantizerRange,
    ) -> Vec<MacroblockParams> {
        let to_params =
            |&weight: &f32| tuned_params_for_qscale(qscale * f64::from(weight), quantizers);
        self.weights.iter().map(to_params).collect()
    }

    /// Updates the histories from the latest trial of `picture`, which is the one being sent.
    pub fn update_history(&mut self, picture: &dyn TrialEncoder, frame_distance: u32) {
        let (is_intra, gap) = (picture.is_intra(), (frame_distance as f32).sqrt());
        for (index, history) in self.histories.iter_mut().enumerate() {
            let cost = picture.macroblock_cost(index);
            if !is_intra {
                let change_ratio = history.compute_change_ratio(cost.residual, gap);
                history.change_ratio =
                    Some(history.change_ratio.map_or(change_ratio, |mean_ratio| {
                        mean_ratio + EWMA_WEIGHT * (change_ratio - mean_ratio)
                    }));
            }
            history.distortion = cost.distortion;
        }
        self.boosts_odd_rows ^= true;
    }
}
