//! Classifies macroblocks as face, active or static (section 2C of the paper).

use super::layout::Region;
use super::weighted::MacroblockWeight;
use crate::control::macroblock::{Grid, TrialEncoder};

/// A macroblock is static if skipping it increases its error by less than this fraction. Empirical.
const STATIC_ERROR_GROWTH: f32 = 0.05;
/// Each row of static macroblocks is coded once per this many pictures. The paper never codes them,
/// which would leave the background at the first picture's quality. Empirical.
const STATIC_PERIOD: usize = 3;

/// Exponent applied to the tile's weight inside a listener's face. Empirical.
const FACE_WEIGHT_EXPONENT: f32 = 0.5;

#[derive(Default)]
pub(super) struct MacroblockClassifier {
    /// Distortion of each macroblock after the previous picture.
    errors: Vec<f32>,
    row_phase: usize,
}

impl MacroblockClassifier {
    /// Lowers the `weights` in `regions`. Other macroblocks keep their weights, but are skipped if
    /// `skip_distortions` is not empty and classifies them as static.
    pub fn apply_weights(
        &self,
        regions: &[Region],
        skip_distortions: &[f32],
        grid: Grid,
        weights: &mut [MacroblockWeight],
    ) {
        for (index, (macroblock, gain)) in weights
            .iter_mut()
            .zip(compute_region_gains(regions, grid, 0.5))
            .enumerate()
        {
            if let Some(gain) = gain {
                macroblock.weight /= gain;
            } else if let Some((skip_error, previous_error)) =
                skip_distortions.get(index).zip(self.errors.get(index))
            {
                let is_refresh_row = index / grid.columns % STATIC_PERIOD == self.row_phase;
                macroblock.is_skipped |= !is_refresh_row
                    && skip_error - previous_error < STATIC_ERROR_GROWTH * previous_error;
            }
        }
    }

    pub fn on_picture_sent(&mut self, picture: &dyn TrialEncoder) {
        let indices = 0..picture.grid().count();
        self.errors.clear();
        self.errors
            .extend(indices.map(|index| picture.macroblock_cost(index).distortion));
        self.row_phase = (self.row_phase + 1) % STATIC_PERIOD;
    }
}

/// Replaces the classification for a controller with temporal AQ, which already handles static
/// macroblocks. The paper quantises a listener's face like its background, which cancels the gain
/// from face weighting.
pub(super) fn apply_face_weights(regions: &[Region], grid: Grid, weights: &mut [MacroblockWeight]) {
    for (macroblock, gain) in weights
        .iter_mut()
        .zip(compute_region_gains(regions, grid, 1.0))
    {
        if let Some(gain) = gain {
            macroblock.weight = macroblock.weight.powf(FACE_WEIGHT_EXPONENT) / gain;
        }
    }
}

/// Returns K_α for each macroblock that a region overlaps. The full weight applies where the region
/// covers at least the fraction `full_coverage` of the macroblock.
fn compute_region_gains(regions: &[Region], grid: Grid, full_coverage: f32) -> Vec<Option<f32>> {
    let mut gains = vec![None; grid.count()];
    for region in regions {
        for (index, square) in region.area.macroblocks(grid) {
            let coverage = square.intersection(&region.area).area() as f32 / square.area() as f32;
            let gain = region.weight.powf((coverage / full_coverage).min(1.0));
            gains[index] = Some(gains[index].map_or(gain, |other: f32| other.max(gain)));
        }
    }
    gains
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::macroblock::mixing::Rect;

    #[test]
    fn face_gets_a_lower_weight_and_static_macroblock_is_coded_in_its_phase() {
        let face = Region {
            area: Rect::from_size((16, 16)),
            weight: 2.0,
        };
        let weights_at_phase = |row_phase| {
            let (errors, mut weights) = (vec![10.0; 3], [MacroblockWeight::NONE; 3]);
            let grid = Grid {
                columns: 3,
                rows: 1,
            };
            MacroblockClassifier { errors, row_phase }.apply_weights(
                &[face],
                &[10.0, 20.0, 10.1],
                grid,
                &mut weights,
            );
            weights.map(|macroblock| (macroblock.weight, macroblock.is_skipped))
        };
        assert_eq!(
            weights_at_phase(1),
            [(0.5, false), (1.0, false), (1.0, true)]
        );
        assert_eq!(
            weights_at_phase(0),
            [(0.5, false), (1.0, false), (1.0, false)]
        );
    }
}
