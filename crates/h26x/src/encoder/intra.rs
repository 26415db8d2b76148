//! Quantises an intra macroblock.

use super::candidate::{Candidate, ModeDecider};
use super::quantize::{BlockSyntax, Cost, RdGain, RdParams, Trellis, weight_distortion};
use crate::dsp::{Kernels, SCALE, Spectrum};
use crate::format::Annexes;
use crate::h263::{INTRA_COEFFICIENTS, IntraPredictor, compute_chroma_quantizer};
use crate::levels::{IntraMode, Levels, ZIGZAG};
use crate::macroblock::{Coefficient, Mode, Vector, iter_blocks, pattern_bit};

/// Quantiser step (in transform scale) and code length of INTRADC.
const DC_STEP: i32 = 8 * SCALE;
const DC_BITS: Cost = 8;
/// Lower bound of an intra macroblock's AC cost, in tenths of its estimate. Empirical: the true
/// cost is rarely lower.
const MIN_COST_TENTHS: Cost = 7;

/// Working memory for Annex I.
#[derive(Default)]
pub(super) struct IntraScratch {
    levels: Levels,
    coefficients: Vec<Coefficient>,
}

fn square(value: i32) -> u32 {
    value.unsigned_abs().pow(2)
}

impl<K: Kernels> ModeDecider<'_, K> {
    pub fn quantize_intra(
        &self,
        spectrum: &Spectrum,
        trellis: &mut Trellis,
        scratch: &mut IntraScratch,
        levels: &mut Levels,
    ) -> Candidate {
        self.kernels.run(
            #[inline(always)]
            || {
                let (cost, distortion) = if self.context.header.format.uses(Annexes::I) {
                    self.select_intra_mode(spectrum, trellis, scratch, levels)
                } else {
                    self.quantize_baseline_intra(spectrum, trellis, levels)
                };
                Candidate {
                    mode: Mode::Intra,
                    vectors: [Vector::ZERO; 4],
                    pattern: levels.pattern,
                    cost: cost + self.rd_params.bit_cost * Cost::from(self.macroblock.address_bits),
                    residual: (0..6)
                        .map(|block| {
                            spectrum.energy[block] - square(spectrum.blocks[block][0].into())
                        })
                        .sum(),
                    distortion,
                }
            },
        )
    }

    /// Whether the estimated intra cost exceeds `best_cost`. Always false with Annex I, whose
    /// prediction the estimate does not model.
    pub fn can_prune_intra(&self, spectrum: &mut Spectrum, best_cost: Cost) -> bool {
        if self.context.header.format.uses(Annexes::I) {
            return false;
        }
        self.kernels.run(
            #[inline(always)]
            || {
                let (blocks, mut errors) = (&mut spectrum.blocks, [0; 2]);
                let dc = blocks.each_mut().map(|block| std::mem::take(&mut block[0]));
                for (pair, blocks) in blocks.as_chunks().0.iter().enumerate() {
                    let threshold = self.rd_params.steps[pair / 2].estimate_threshold;
                    let [left, right] = self.kernels.estimate_cost(blocks, threshold);
                    errors[pair / 2] += left + right;
                }
                for (block, dc) in blocks.iter_mut().zip(dc) {
                    block[0] = dc;
                }
                let bits =
                    6 * DC_BITS + Cost::from(self.context.bit_costs.intra_header_bits()[0][0]);
                weight_distortion(errors) * MIN_COST_TENTHS / 10 + bits * self.rd_params.bit_cost
                    > best_cost
            },
        )
    }

    #[inline(always)]
    fn quantize_baseline_intra(
        &self,
        spectrum: &Spectrum,
        trellis: &mut Trellis,
        levels: &mut Levels,
    ) -> (Cost, u32) {
        let (rd_params, bit_costs) = (self.rd_params, self.context.bit_costs);
        let syntax = BlockSyntax {
            scan: &ZIGZAG,
            first_index: 1,
            codes: bit_costs.coefficients,
        };
        let (mut gains, mut pattern, mut errors) = ([RdGain::default(); 6], 0, [0; 2]);
        for (block, coefficients) in spectrum.blocks.iter().enumerate() {
            let dc = i32::from(coefficients[0]);
            let level = ((dc + DC_STEP / 2) / DC_STEP).clamp(1, 254);
            levels.dc[block] = level as u8;
            errors[block / 4] += spectrum.energy[block] - square(dc) + square(dc - level * DC_STEP);
            gains[block] = trellis.quantize(
                self.kernels,
                coefficients,
                &rd_params.steps[block / 4],
                syntax,
                &mut levels.blocks[block],
            );
            pattern |= pattern_bit(block) * u8::from(gains[block].cost > 0);
        }
        let cost;
        (levels.pattern, cost) = rd_params.choose_pattern(
            pattern,
            &gains,
            bit_costs.intra_header_bits(),
            self.has_quantizer_change(),
        );
        let error_reduction: u32 = iter_blocks(levels.pattern)
            .map(|block| gains[block].error)
            .sum();
        (
            weight_distortion(errors) + cost + 6 * DC_BITS * rd_params.bit_cost,
            errors[0] + errors[1] - error_reduction,
        )
    }

    #[inline(always)]
    fn select_intra_mode(
        &self,
        spectrum: &Spectrum,
        trellis: &mut Trellis,
        scratch: &mut IntraScratch,
        levels: &mut Levels,
    ) -> (Cost, u32) {
        let (macroblock, format) = (self.macroblock, &self.context.header.format);
        let rd_params = RdParams::new(
            format,
            self.context.preset,
            self.rd_params.quantizer,
            self.rd_params.lambda,
            true,
        );
        let neighbours = IntraPredictor::find_neighbours(
            macroblock.preceding,
            macroblock.column,
            format.grid().columns,
        );
        let predictor = IntraPredictor::new(neighbours, macroblock.coefficients);
        let mut best = (Cost::MAX, 0);
        for (mode, source) in [
            (IntraMode::Dc, None),
            (IntraMode::Above, neighbours[0]),
            (IntraMode::Left, neighbours[1]),
        ] {
            // FFmpeg predicts levels where the standard predicts coefficients. They agree only
            // between equal quantisers.
            let is_safe = source.is_none_or(|source| source.quantizer == rd_params.quantizer);
            if mode == IntraMode::Dc || self.context.preset.intra_directions && is_safe {
                let result = self.quantize_advanced_intra(
                    spectrum,
                    (mode, predictor.clone()),
                    &rd_params,
                    trellis,
                    scratch,
                );
                if result < best {
                    best = result;
                    levels.clone_from(&scratch.levels);
                }
            }
        }
        best
    }

    #[inline(always)]
    fn quantize_advanced_intra(
        &self,
        spectrum: &Spectrum,
        (mode, mut predictor): (IntraMode, IntraPredictor),
        rd_params: &RdParams,
        trellis: &mut Trellis,
        scratch: &mut IntraScratch,
    ) -> (Cost, u32) {
        let syntax = BlockSyntax {
            scan: mode.scan(),
            first_index: 0,
            codes: &INTRA_COEFFICIENTS,
        };
        let quantizers = [
            rd_params.quantizer,
            compute_chroma_quantizer(&self.context.header.format, rd_params.quantizer),
        ];
        let (mut errors, mut total_gain, mut error_reduction, mut pattern) = ([0; 2], 0, 0, 0);
        scratch.coefficients.clear();
        for (block, levels) in scratch.levels.blocks.iter_mut().enumerate() {
            let (mut residual, mut error) = (spectrum.blocks[block], spectrum.energy[block]);
            for (i, predicted) in predictor.predict(block, mode).into_iter().enumerate() {
                let coefficient = &mut residual[i * mode.spacing()];
                error -= square((*coefficient).into());
                *coefficient -= predicted * SCALE as i16;
                error += square((*coefficient).into());
            }
            levels.clear();
            let gain = trellis.quantize(
                self.kernels,
                &residual,
                &rd_params.steps[block / 4],
                syntax,
                levels,
            );
            predictor.reconstruct(
                block,
                mode,
                levels.as_slice(),
                quantizers[block / 4],
                &mut scratch.coefficients,
            );
            errors[block / 4] += error;
            (total_gain, error_reduction) = (total_gain + gain.cost, error_reduction + gain.error);
            pattern |= pattern_bit(block) * u8::from(gain.cost > 0);
        }
        (scratch.levels.pattern, scratch.levels.intra_mode) = (pattern, mode);
        let header = self.context.bit_costs.intra_header_bits()
            [usize::from(self.has_quantizer_change())][usize::from(pattern)];
        let bits = header + 1 + u8::from(mode != IntraMode::Dc);
        (
            weight_distortion(errors) - total_gain + rd_params.bit_cost * Cost::from(bits),
            errors[0] + errors[1] - error_reduction,
        )
    }
}
