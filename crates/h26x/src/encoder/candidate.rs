//! Macroblock mode candidates, and the rate-distortion (RD) cost of an inter prediction.

use std::hint::select_unpredictable;

use super::context::PictureEncodeContext;
use super::quantize::{BlockSyntax, Cost, RdGain, RdParams, Trellis, weight_distortion};
use crate::dsp::{Kernels, Samples, Spectrum};
use crate::h263::VectorPredictor;
use crate::levels::{Levels, ZIGZAG};
use crate::macroblock::{Coefficient, Macroblock, Mode, Vector, iter_blocks, pattern_bit};
use crate::predict::Predictor;
use ratecontrol_core::control::macroblock::ModeOverride;

/// Index of the chroma block pair, which follows the two luma pairs.
const CHROMA_PAIR: usize = 2;

/// A candidate coding of a macroblock. Errors are sums of squares in transform scale.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub mode: Mode,
    pub vectors: [Vector; 4],
    pub pattern: u8,
    pub cost: Cost,
    /// Squared error of the prediction; `distortion` is the error after residual coding.
    pub residual: u32,
    pub distortion: u32,
}

/// Position and prediction context of a macroblock.
pub(super) struct MacroblockContext<'a> {
    pub column: usize,
    pub row: usize,
    pub source: &'a Samples,
    pub mode_override: ModeOverride,
    pub neighbours: VectorPredictor,
    /// The preceding macroblocks of the segment. They index into `coefficients`.
    pub preceding: &'a [Macroblock],
    pub coefficients: &'a [Coefficient],
    /// Vectors of the co-located macroblock and the one below it in the previous picture.
    pub temporal_vectors: [Vector; 2],
    pub previous_quantizer: u8,
    /// Address bits of a coded macroblock, in addition to its header; `uncoded_bits` is the cost of
    /// skipping it.
    pub address_bits: u8,
    pub uncoded_bits: u8,
    /// Whether forced updating forbids further inter coding until the macroblock is coded intra.
    pub refresh_due: bool,
    /// Whether the macroblock is re-evaluated only because λ has decreased, so motion search is
    /// skipped.
    pub motionless: bool,
}

pub(super) struct ModeDecider<'a, K> {
    pub kernels: K,
    pub context: &'a PictureEncodeContext<'a>,
    pub macroblock: &'a MacroblockContext<'a>,
    pub rd_params: &'a RdParams,
}

impl<'a, K: Kernels> ModeDecider<'a, K> {
    #[inline(always)]
    pub fn predictor(&self) -> Predictor<'a, K> {
        self.context
            .predictor(self.kernels, self.macroblock.column, self.macroblock.row)
    }

    #[inline(always)]
    pub fn has_quantizer_change(&self) -> bool {
        self.rd_params.quantizer != self.macroblock.previous_quantizer
    }

    #[inline(always)]
    pub fn transform_residual(&self, prediction: &Samples, out: &mut Spectrum) {
        self.transform_luma(prediction, out);
        self.transform_chroma(prediction, out);
    }

    /// Not inlined and not called under `Kernels::run`, because the kernel spills its constants
    /// when inlined in a loop.
    #[inline(never)]
    pub fn transform_luma(&self, prediction: &Samples, out: &mut Spectrum) {
        (self.kernels).forward_dct_luma(self.macroblock.source, prediction, out);
    }

    #[inline(never)]
    pub fn transform_chroma(&self, prediction: &Samples, out: &mut Spectrum) {
        (self.kernels).forward_dct(self.macroblock.source, prediction, CHROMA_PAIR, out);
    }

    /// Estimates the RD cost of the luma and the vector of an inter prediction, without quantising.
    #[inline(always)]
    pub fn estimate_inter_cost(&self, mode: Mode, vector: Vector, spectrum: &Spectrum) -> Cost {
        let (steps, mut error) = (&self.rd_params.steps[0], 0);
        for pair in 0..CHROMA_PAIR {
            let blocks = &spectrum.blocks.as_chunks().0[pair];
            let coded = self.kernels.estimate_cost(blocks, steps.estimate_threshold);
            for (block, coded) in (2 * pair..).zip(coded) {
                let exceeds_threshold = spectrum.peak[block] > steps.block_threshold;
                error += select_unpredictable(exceeds_threshold, coded, spectrum.energy[block]);
            }
        }
        let (header, bits) =
            (self.context.bit_costs).inter_bits(mode, &[vector; 4], &self.macroblock.neighbours);
        let bits = bits + u32::from(header[0][usize::from(pattern_bit(0))]);
        weight_distortion([error, 0]) + self.rd_params.bit_cost * Cost::from(bits)
    }

    /// Quantises the transform of an inter prediction's error.
    #[inline(never)]
    pub fn quantize_inter(
        &self,
        mode: Mode,
        vectors: [Vector; 4],
        spectrum: &Spectrum,
        with_blocks: bool,
        trellis: &mut Trellis,
        levels: &mut Levels,
    ) -> Candidate {
        self.kernels.run(
            #[inline(always)]
            || {
                let (rd_params, bit_costs) = (self.rd_params, self.context.bit_costs);
                let format = &self.context.header.format;
                // Before H.263+ there is no code for four vectors with a new quantiser.
                let with_blocks = with_blocks
                    && (format.plus || mode != Mode::FourVectors || !self.has_quantizer_change());
                let mut candidate_pattern = 0;
                for (block, &peak) in spectrum.peak.iter().enumerate() {
                    candidate_pattern |= pattern_bit(block)
                        * u8::from(
                            with_blocks & (peak > rd_params.steps[block / 4].block_threshold),
                        );
                }
                let syntax = BlockSyntax {
                    scan: &ZIGZAG,
                    first_index: 0,
                    codes: bit_costs.coefficients,
                };
                let (mut gains, mut pattern) = ([RdGain::default(); 6], 0);
                for block in iter_blocks(candidate_pattern) {
                    gains[block] = trellis.quantize(
                        self.kernels,
                        &spectrum.blocks[block],
                        &rd_params.steps[block / 4],
                        syntax,
                        &mut levels.blocks[block],
                    );
                    pattern |= pattern_bit(block) * u8::from(gains[block].cost > 0);
                }
                let (header, vector_bits) =
                    bit_costs.inter_bits(mode, &vectors, &self.macroblock.neighbours);
                let (pattern, cost) =
                    rd_params.choose_pattern(pattern, &gains, header, self.has_quantizer_change());
                let energy = [
                    spectrum.energy[..4].iter().sum(),
                    spectrum.energy[4] + spectrum.energy[5],
                ];
                let residual = energy[0] + energy[1];
                let is_skip = mode == Mode::Inter && pattern == 0 && vectors[0] == Vector::ZERO;
                let bits = vector_bits + u32::from(self.macroblock.address_bits);
                Candidate {
                    mode: if is_skip { Mode::Uncoded } else { mode },
                    vectors,
                    pattern,
                    cost: weight_distortion(energy)
                        + if is_skip {
                            rd_params.bit_cost
                        } else {
                            cost + rd_params.bit_cost * Cost::from(bits)
                        },
                    residual,
                    distortion: residual
                        - iter_blocks(pattern)
                            .map(|block| gains[block].error)
                            .sum::<u32>(),
                }
            },
        )
    }
}
