//! Rate-distortion optimised quantisation: selects the levels that minimise distortion plus λ times
//! bits.
//!
//! At typical bitrates few coefficients exceed the RD threshold. One SIMD comparison finds them,
//! and the trellis runs over those only.

use super::bit_costs::HeaderBits;
use super::preset::PresetParams;
use crate::bits::CoefficientCodes;
use crate::dsp::{Kernels, SCALE};
use crate::format::{Annexes, Format};
use crate::h263::compute_chroma_quantizer;
use crate::levels::{BlockLevels, Level, Scan};
use crate::macroblock::{iter_blocks, iter_set_bits, pattern_bit};

/// RD cost: weighted squared error in transform scale, plus λ times bits.
pub(super) type Cost = i64;

/// Relative distortion weights. Empirical: chroma is smooth and otherwise receives too few bits.
const LUMA_WEIGHT: Cost = 16;
const CHROMA_WEIGHT: Cost = 20;
/// Ratio of squared coefficient error to squared sample error.
pub(super) const ENERGY_SCALE: u32 = (SCALE * SCALE) as u32;
/// Typical code length, in bits, of a run and level at a high frequency.
const LONG_CODE_BITS: f32 = 16.0;

/// Returns the weighted sum of the luma and chroma squared errors.
#[inline(always)]
pub(super) fn weight_distortion([luma, chroma]: [u32; 2]) -> Cost {
    LUMA_WEIGHT * Cost::from(luma) + CHROMA_WEIGHT * Cost::from(chroma)
}

/// Quantiser and Lagrangian λ of a macroblock, with derived thresholds.
#[derive(Clone, Copy)]
pub(super) struct RdParams {
    pub quantizer: u8,
    /// Lagrangian λ, in squared sample error per bit.
    pub lambda: f32,
    pub bit_cost: Cost,
    /// Cost per bit for motion search, in sixteenths of SAD.
    pub search_bit_cost: u32,
    /// Index 0 is for luma, index 1 for chroma.
    pub steps: [QuantizerSteps; 2],
}

impl RdParams {
    /// `advanced_intra` is for Annex I's blocks, whose levels have no dead zone.
    pub fn new(
        format: &Format,
        preset: &PresetParams,
        quantizer: u8,
        lambda: f32,
        advanced_intra: bool,
    ) -> Self {
        let bit_cost = lambda * (ENERGY_SCALE as f32 * LUMA_WEIGHT as f32);
        let steps = |quantizer: u8, weight: Cost| {
            let quantizer = i32::from(quantizer);
            let (step, offset) = (
                2 * quantizer,
                if advanced_intra {
                    0
                } else {
                    (quantizer - 1) | 1
                },
            );
            let max_coded_level = if format.uses(Annexes::T) { 1023 } else { 127 };
            // Minimum magnitude at which a non-zero level reduces distortion by λ times `bits`.
            let compute_threshold = |bits: f32| {
                let (first, error) = (
                    (SCALE * (step + offset)) as f32,
                    bits * bit_cost / weight as f32,
                );
                if error < first * first {
                    (first + error / first) / 2.0
                } else {
                    error.sqrt()
                }
            };
            QuantizerSteps {
                step: SCALE * step,
                offset: SCALE * offset,
                reciprocal: (1 << RECIPROCAL_BITS) / (SCALE * step) as u32 + 1,
                max_level: ((2047 - offset) / step).min(max_coded_level) as u32,
                trellis: preset.trellis,
                weight,
                bit_cost: bit_cost as Cost,
                coefficient_threshold: compute_threshold(preset.coefficient_bits) as i16,
                block_threshold: compute_threshold(preset.block_bits) as u16,
                estimate_threshold: compute_threshold(LONG_CODE_BITS) as i16,
            }
        };
        Self {
            quantizer,
            lambda,
            bit_cost: bit_cost as Cost,
            search_bit_cost: (16.0 * lambda.sqrt()) as u32,
            steps: [
                steps(quantizer, LUMA_WEIGHT),
                steps(compute_chroma_quantizer(format, quantizer), CHROMA_WEIGHT),
            ],
        }
    }

    /// Removes blocks whose RD gain is below their header cost. Returns the remaining pattern, and
    /// its header cost minus the gains of its blocks.
    #[inline(always)]
    pub fn choose_pattern(
        &self,
        mut pattern: u8,
        gains: &[RdGain; 6],
        bit_costs: &HeaderBits,
        requantized: bool,
    ) -> (u8, Cost) {
        let header = |pattern: u8| {
            self.bit_cost
                * Cost::from(bit_costs[usize::from(requantized)][usize::from(pattern) % 64])
        };
        let mut total_gain = 0;
        for block in iter_blocks(pattern) {
            let reduced_pattern = pattern ^ pattern_bit(block);
            if reduced_pattern != 0 && header(pattern) - header(reduced_pattern) > gains[block].cost
            {
                pattern = reduced_pattern;
            } else {
                total_gain += gains[block].cost;
            }
        }
        let (with_blocks, without_blocks) = (
            header(pattern) - total_gain,
            self.bit_cost * Cost::from(bit_costs[0][0]),
        );
        if pattern != 0 && with_blocks < without_blocks {
            (pattern, with_blocks)
        } else {
            (0, without_blocks)
        }
    }
}

const RECIPROCAL_BITS: u32 = 20;

/// Reconstruction levels and thresholds of a quantiser, in transform scale.
#[derive(Clone, Copy)]
pub(super) struct QuantizerSteps {
    step: i32,
    offset: i32,
    reciprocal: u32,
    pub max_level: u32,
    trellis: bool,
    weight: Cost,
    bit_cost: Cost,
    coefficient_threshold: i16,
    /// Blocks whose peak magnitude does not exceed this are not quantised.
    pub block_threshold: u16,
    /// The `threshold` argument of [`Kernels::estimate_cost`].
    pub estimate_threshold: i16,
}

impl QuantizerSteps {
    /// The highest level, from 1 up, whose value is not above `magnitude`.
    #[inline(always)]
    fn quantize_magnitude(&self, magnitude: i32) -> u32 {
        (((magnitude - self.offset) as u32 * self.reciprocal) >> RECIPROCAL_BITS)
            .max(1)
            .min(self.max_level)
    }

    /// Reduction in squared error from coding a coefficient of `magnitude` as `level`.
    #[inline(always)]
    fn compute_error_reduction(&self, magnitude: i32, level: i32) -> i32 {
        let value = level * self.step + self.offset;
        value * (2 * magnitude - value)
    }
}

/// Benefit of coding a block's levels.
#[derive(Clone, Copy, Default)]
pub(super) struct RdGain {
    /// Reduction in RD cost relative to an empty block; 0 if the block stays empty.
    pub cost: Cost,
    /// Reduction in squared error.
    pub error: u32,
}

/// Scan order and code tables of a block.
#[derive(Clone, Copy)]
pub(super) struct BlockSyntax {
    pub scan: &'static Scan,
    /// First scan index: 1 if the DC is coded separately, otherwise 0.
    pub first_index: u8,
    pub codes: &'static CoefficientCodes,
}

/// A path is packed as `cost << PATH_BITS`. The low bits hold the scan index after the previous
/// level and `LOWER_LEVEL_FLAG`, so that `min` selects a path without branching.
const PATH_BITS: u32 = 8;
const LOWER_LEVEL_FLAG: Cost = 1 << 7;

/// Scratch memory of the trellis, reused across blocks without clearing.
pub(super) struct Trellis {
    /// Per scan index, the best path with a non-last level at that index.
    paths: [Cost; 64],
    nearest_levels: [i16; 64],
    /// Survivor paths, each with the scan index after its last level. A later path has a shorter
    /// run, so an earlier one is kept only while its cost is lower.
    survivors: [Cost; 64],
}

impl Default for Trellis {
    fn default() -> Self {
        Self {
            paths: [0; 64],
            nearest_levels: [0; 64],
            survivors: [0; 64],
        }
    }
}

impl Trellis {
    #[inline(always)]
    pub fn quantize(
        &mut self,
        kernels: impl Kernels,
        block: &[i16; 64],
        steps: &QuantizerSteps,
        syntax: BlockSyntax,
        out: &mut BlockLevels,
    ) -> RdGain {
        let candidates = kernels.find_above_threshold(
            block,
            steps.coefficient_threshold,
            &syntax.scan.positions,
        ) & !u64::from(syntax.first_index);
        out.clear();
        if steps.trellis {
            self.find_best_path(candidates, block, steps, syntax, out)
        } else {
            quantize_greedily(candidates, block, steps, syntax, out)
        }
    }

    #[inline(always)]
    fn find_best_path(
        &mut self,
        candidates: u64,
        block: &[i16; 64],
        steps: &QuantizerSteps,
        syntax: BlockSyntax,
        out: &mut BlockLevels,
    ) -> RdGain {
        let (bit_cost, weight) = (steps.bit_cost << PATH_BITS, steps.weight << PATH_BITS);
        let (mut best, mut last) = (0, 0);
        // The latest survivor is held in a local variable, because it is often the only one.
        let (mut latest, mut survivor_count) = (Cost::from(syntax.first_index), 0);
        for index in iter_set_bits(candidates) {
            let magnitude = i32::from(block[usize::from(syntax.scan.position(index))]).abs();
            let nearest = steps.quantize_magnitude(magnitude + steps.step / 2);
            let extend = |level: u32, flag: Cost| {
                let bit_costs = syntax.codes.bit_costs(level);
                let costs = |path: Cost| {
                    let run = index.wrapping_sub(path as usize) % 64;
                    bit_costs[run].map(|bits| path + bit_cost * Cost::from(bits))
                };
                let [mut not_last_cost, mut last_cost] = costs(latest);
                for &path in &self.survivors[..survivor_count] {
                    let [survivor_not_last, survivor_last] = costs(path);
                    (not_last_cost, last_cost) = (
                        not_last_cost.min(survivor_not_last),
                        last_cost.min(survivor_last),
                    );
                }
                let cost_delta = flag
                    - weight * Cost::from(steps.compute_error_reduction(magnitude, level as i32));
                (not_last_cost + cost_delta, last_cost + cost_delta)
            };
            let (mut not_last_cost, mut last_cost) = extend(nearest, 0);
            if nearest > 1 {
                let lower = extend(nearest - 1, LOWER_LEVEL_FLAG);
                (not_last_cost, last_cost) = (not_last_cost.min(lower.0), last_cost.min(lower.1));
            }
            (best, last) = if last_cost < best {
                (last_cost, index)
            } else {
                (best, last)
            };
            (self.paths[index], self.nearest_levels[index]) = (not_last_cost, nearest as i16);
            let cost = not_last_cost >> PATH_BITS << PATH_BITS;
            self.survivors[survivor_count % 64] = latest;
            survivor_count += usize::from(latest < cost);
            while survivor_count > 0 && self.survivors[(survivor_count - 1) % 64] >= cost {
                survivor_count -= 1;
            }
            latest = cost + index as Cost + 1;
        }
        if best >= 0 {
            return RdGain::default();
        }

        let (mut path, mut index, mut error) = (best, last, 0);
        loop {
            let coefficient = block[usize::from(syntax.scan.position(index))];
            let level = self.nearest_levels[index % 64] - i16::from(path & LOWER_LEVEL_FLAG != 0);
            error += steps.compute_error_reduction(i32::from(coefficient).abs(), level.into());
            out.push_front(Level {
                index: index as u8,
                value: level * (coefficient >> 15 | 1),
            });
            match (path & (LOWER_LEVEL_FLAG - 1)) as u8 {
                next if next == syntax.first_index => {
                    return RdGain {
                        cost: -(best >> PATH_BITS),
                        error: error as u32,
                    };
                }
                next => index = usize::from(next) - 1,
            }
            path = self.paths[index % 64];
        }
    }
}

/// Drops trailing candidates until one has a positive RD gain, and keeps all candidates before it.
#[inline(always)]
fn quantize_greedily(
    mut candidates: u64,
    block: &[i16; 64],
    steps: &QuantizerSteps,
    syntax: BlockSyntax,
    out: &mut BlockLevels,
) -> RdGain {
    // Index after the highest set bit.
    let end = |mask: u64| u64::BITS - (mask | u64::from(syntax.first_index)).leading_zeros();
    let mut next = end(candidates);
    let mut pop_candidate = |candidates: &mut u64, last: bool| {
        let index = next - 1;
        *candidates ^= 1 << index;
        next = end(*candidates);
        let coefficient = block[usize::from(syntax.scan.position(index as usize))];
        let magnitude = i32::from(coefficient).abs();
        let level = steps.quantize_magnitude(magnitude + steps.step * 3 / 8);
        let bits = syntax.codes.bit_costs(level)[(index - next) as usize % 64][usize::from(last)];
        let value = level as i16 * (coefficient >> 15 | 1);
        let index = index as u8;
        let error = steps.compute_error_reduction(magnitude, level as i32);
        (Level { index, value }, error, u32::from(bits))
    };
    let compute_gain = |error: i32, bits: u32| {
        steps.weight * Cost::from(error) - steps.bit_cost * Cost::from(bits)
    };
    let (last, mut error, mut bits) = loop {
        if candidates == 0 {
            return RdGain::default();
        }
        let (level, error, bits) = pop_candidate(&mut candidates, true);
        if compute_gain(error, bits) > 0 {
            break (level, error, bits);
        }
    };
    out.push_front(last);
    while candidates != 0 {
        let (level, level_error, level_bits) = pop_candidate(&mut candidates, false);
        out.push_front(level);
        (error, bits) = (error + level_error, bits + level_bits);
    }
    RdGain {
        cost: compute_gain(error, bits),
        error: error as u32,
    }
}
