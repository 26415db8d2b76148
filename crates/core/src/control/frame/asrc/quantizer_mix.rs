//! The sequence of assignments of two adjacent quantisers to a picture's macroblocks, in order of
//! increasing mean.

use std::ops::RangeInclusive;

use crate::control::macroblock::{Grid, MacroblockCost};
use crate::units::{Quantizer, QuantizerRange};

/// Index in that sequence. Each increment raises the quantiser of one more macroblock by 1.
pub(super) type MixStep = usize;

pub(super) struct QuantizerMix {
    /// For each macroblock, the number of macroblocks whose quantiser is raised before its own. The
    /// picture edges are first.
    ranks: Vec<usize>,
}

impl QuantizerMix {
    pub fn new(grid: Grid) -> Self {
        let distance_from_centre = |index: usize| {
            let x = (2 * (index % grid.columns) + 1).abs_diff(grid.columns) * grid.rows;
            let y = (2 * (index / grid.columns) + 1).abs_diff(grid.rows) * grid.columns;
            x.max(y)
        };
        let mut order: Vec<usize> = (0..grid.count()).collect();
        order.sort_by_key(|&index| std::cmp::Reverse(distance_from_centre(index)));
        let mut ranks = vec![0; order.len()];
        for (rank, index) in order.into_iter().enumerate() {
            ranks[index] = rank;
        }
        Self { ranks }
    }

    /// Returns the step whose mean quantiser is nearest to `mean_quantizer`.
    pub fn nearest_step(&self, mean_quantizer: f64) -> MixStep {
        (mean_quantizer * self.ranks.len() as f64).round() as MixStep
    }

    pub fn mean_quantizer(&self, step: MixStep) -> f64 {
        step as f64 / self.ranks.len() as f64
    }

    pub fn step_range(&self, quantizers: QuantizerRange) -> RangeInclusive<MixStep> {
        self.nearest_step(quantizers.min().as_f64())..=self.nearest_step(quantizers.max().as_f64())
    }

    pub fn quantizer(&self, step: MixStep, index: usize) -> Quantizer {
        let count = self.ranks.len();
        Quantizer::clamped((step / count + usize::from(self.ranks[index] < step % count)) as i32)
    }

    /// Returns the logarithm of the effective quantiser at step `from` divided by that at step
    /// `to`. Macroblocks are weighted by the texture bits in `costs`, because raising the quantiser
    /// at static edges saves few bits.
    pub fn log_quantizer_ratio(&self, costs: &[MacroblockCost], from: MixStep, to: MixStep) -> f64 {
        let texture_bits: f64 = costs.iter().map(|cost| f64::from(cost.texture_bits)).sum();
        // A macroblock without texture bits may have some at a lower quantiser.
        let base_weight = 1.0 + texture_bits / costs.len() as f64;
        let weighted_sum = |step| -> f64 {
            let weighted_term = |(index, cost): (usize, &MacroblockCost)| {
                (base_weight + f64::from(cost.texture_bits)) / self.quantizer(step, index).as_f64()
            };
            costs.iter().enumerate().map(weighted_term).sum()
        };
        (weighted_sum(to) / weighted_sum(from)).ln()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn border_quantizers_are_raised_first() {
        let mix = QuantizerMix::new(Grid {
            columns: 11,
            rows: 9,
        });
        for index in 0..99 {
            let is_on_border = matches!(index % 11, 0 | 10) || matches!(index / 11, 0 | 8);
            let quantizer = mix.quantizer(mix.nearest_step(8.0) + 36, index);
            assert_eq!(quantizer.get(), 8 + u8::from(is_on_border));
        }
    }
}
