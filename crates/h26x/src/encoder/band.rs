//! The encoding loop over one band of macroblock rows.
//!
//! A large picture is split into bands that each start with a header. Bands share no state, so they
//! can be encoded in parallel, and the bitstream does not depend on the thread count.

use super::candidate::{Candidate, MacroblockContext, ModeDecider};
use super::context::PictureEncodeContext;
use super::decide::{Analysis, SkipBaseline};
use super::quantize::{ENERGY_SCALE, RdParams};
use super::workspace::Workspace;
use crate::bits::BitWriter;
use crate::dsp::{Kernels, Samples};
use crate::format::{Annexes, Standard};
use crate::h263::{IntraPredictor, VectorPredictor};
use crate::levels::{Levels, decode_dc, dequantize, encode_dc};
use crate::macroblock::{Coefficient, Macroblock, Mode, Vector, iter_blocks, pattern_bit};
use crate::{h261, h263};
use ratecontrol_core::control::macroblock::{Grid, MacroblockCost, MacroblockParams, ModeOverride};
use ratecontrol_core::units::Quantizer;

/// Forced updating: both standards require intra coding at least once per 132 transmissions of a
/// macroblock.
const MAX_INTER_AGE: u8 = 131;
/// Range of the per-macroblock offset subtracted from `MAX_INTER_AGE`, in transmissions. It spreads
/// forced updates over several pictures.
const REFRESH_SPREAD: usize = 16;
/// At this quantiser and above, no level exceeds 127.
const MIN_UNCLIPPED_QUANTIZER: u8 = 8;

/// Per-macroblock state that persists between pictures.
#[derive(Clone, Copy, Default)]
struct MacroblockHistory {
    vector: Vector,
    /// Number of transmissions since the macroblock was last coded intra.
    age: u8,
    skip_baseline: SkipBaseline,
}

/// Parameters and results of a macroblock in the latest trial encode.
#[derive(Clone, Copy)]
pub(super) struct MacroblockStats {
    pub params: MacroblockParams,
    pub bits: u32,
    pub texture_bits: u32,
    pub quantizer: u8,
    pub residual: u32,
    pub distortion: u32,
    skip_baseline: SkipBaseline,
}

/// Prediction state carried between macroblocks and reset at each header.
#[derive(Clone, Copy)]
pub(super) struct SegmentState {
    /// Index of the segment's first macroblock, relative to the band.
    pub first_index: usize,
    pub quantizer: u8,
    /// Number of uncoded macroblocks since the last coded one.
    pub skip_run: usize,
}

/// One macroblock row of the source picture.
struct SourceRow {
    row: Option<usize>,
    macroblocks: Vec<Samples>,
}

impl SourceRow {
    #[inline(always)]
    fn get(&mut self, context: &PictureEncodeContext, column: usize, row: usize) -> &Samples {
        if self.row.replace(row) != Some(row) {
            context
                .source
                .load_macroblocks(0, row, &mut self.macroblocks);
        }
        &self.macroblocks[column]
    }
}

pub(super) struct Band {
    pub first_row: usize,
    pub macroblocks: Vec<Macroblock>,
    pub coefficients: Vec<Coefficient>,
    pub stats: Vec<MacroblockStats>,
    pub writer: BitWriter,
    /// Motion-compensated predictions for the vectors in `analyses`.
    pub predictions: Vec<Samples>,
    histories: Vec<MacroblockHistory>,
    analyses: Vec<Analysis>,
    source_row: SourceRow,
    rd_params: Option<RdParams>,
    workspace: Workspace,
}

impl Band {
    pub fn new(first_row: usize, grid: Grid) -> Self {
        let count = grid.count();
        let params = MacroblockParams::from_quantizer(Quantizer::MAX);
        let stats = MacroblockStats {
            params,
            bits: 0,
            texture_bits: 0,
            quantizer: 0,
            residual: 0,
            distortion: 0,
            skip_baseline: SkipBaseline::default(),
        };
        Self {
            first_row,
            macroblocks: vec![Macroblock::default(); count],
            coefficients: Vec::new(),
            stats: vec![stats; count],
            writer: BitWriter::default(),
            histories: vec![MacroblockHistory::default(); count],
            analyses: vec![Analysis::default(); count],
            predictions: vec![Samples::ZERO; count],
            source_row: SourceRow {
                row: None,
                macroblocks: vec![Samples::ZERO; grid.columns],
            },
            rd_params: None,
            workspace: Workspace::default(),
        }
    }

    pub fn start_picture(&mut self) {
        self.analyses.fill(Analysis::default());
        (self.rd_params, self.source_row.row) = (None, None);
    }

    /// Updates `histories` from the latest trial encode.
    pub fn commit(&mut self, context: &PictureEncodeContext) {
        for ((history, macroblock), stats) in self
            .histories
            .iter_mut()
            .zip(&self.macroblocks)
            .zip(&self.stats)
        {
            let next_age = history.age.saturating_add(u8::from(context.increments_age(
                macroblock.mode,
                u8::from(macroblock.coefficient_counts != [0; 6]),
            )));
            *history = MacroblockHistory {
                vector: macroblock.vectors[0],
                age: if macroblock.mode == Mode::Intra {
                    0
                } else {
                    next_age
                },
                skip_baseline: stats.skip_baseline,
            };
        }
    }

    pub fn compute_skip_distortion<K: Kernels>(
        &mut self,
        kernels: K,
        context: &PictureEncodeContext,
        out: &mut [f32],
    ) {
        kernels.run(
            #[inline(always)]
            || {
                let columns = context.header.format.grid().columns;
                for (row, (analyses, out)) in self
                    .analyses
                    .chunks_mut(columns)
                    .zip(out.chunks_mut(columns))
                    .enumerate()
                {
                    for (column, (analysis, out)) in analyses.iter_mut().zip(out).enumerate() {
                        let predictor = context.predictor(kernels, column, self.first_row + row);
                        let [luma, chroma] = analysis.compute_skip_error(
                            predictor,
                            self.source_row.get(context, column, predictor.row),
                        );
                        *out = to_mse((luma + chroma).into()) as f32;
                    }
                }
            },
        );
    }

    pub fn macroblock_cost(&self, index: usize) -> MacroblockCost {
        let (stats, mode) = (&self.stats[index], self.macroblocks[index].mode);
        MacroblockCost {
            bits: stats.bits,
            texture_bits: stats.texture_bits,
            quantizer: Quantizer::clamped(stats.quantizer.into()),
            intra: mode == Mode::Intra,
            coded: mode != Mode::Uncoded,
            vectors: self.macroblocks[index].vectors.map(|v| (v.x, v.y)),
            residual: to_mse(stats.residual.into()) as f32,
            distortion: to_mse(stats.distortion.into()) as f32,
        }
    }

    /// Decides, writes and records the macroblock at `column` of the band's `row`.
    #[inline(always)]
    pub fn encode_macroblock<K: Kernels>(
        &mut self,
        kernels: K,
        context: &PictureEncodeContext,
        segment: &mut SegmentState,
        (column, row): (usize, usize),
        mut params: MacroblockParams,
    ) {
        let columns = context.header.format.grid().columns;
        let index = row * columns + column;
        if context.sweep.contains(&(self.first_row * columns + index)) {
            params.mode_override = ModeOverride::Intra;
        }
        context.reference.prefetch(column, self.first_row + row + 1);
        let (analysis, skip_baseline) = (
            &mut self.analyses[index],
            self.histories[index].skip_baseline,
        );
        if !context.header.intra
            && context.fixed_motion.is_none()
            && params.mode_override != ModeOverride::Intra
        {
            let predictor = context.predictor(kernels, column, self.first_row + row);
            let [luma, chroma] = analysis.compute_skip_error(
                predictor,
                self.source_row.get(context, column, predictor.row),
            );
            let error = luma + chroma;
            if params.mode_override == ModeOverride::Uncoded
                || skip_baseline.allows_early_skip(error, context.lambda(&params), context.preset)
            {
                let bits = u32::from(context.header.format.standard == Standard::H263);
                self.writer.put(bits, bits); // COD
                segment.skip_run += 1;
                self.macroblocks[index] = Macroblock {
                    quantizer: segment.quantizer,
                    ..Macroblock::default()
                };
                self.stats[index] = MacroblockStats {
                    params,
                    bits,
                    texture_bits: 0,
                    quantizer: params.quantizer.get(),
                    residual: error,
                    distortion: error,
                    skip_baseline,
                };
                return;
            }
        }
        self.encode_with_mode_decision(kernels, context, segment, (column, row), params);
    }

    #[inline(always)]
    fn encode_with_mode_decision<K: Kernels>(
        &mut self,
        kernels: K,
        context: &PictureEncodeContext,
        segment: &mut SegmentState,
        (column, row): (usize, usize),
        params: MacroblockParams,
    ) {
        let (format, columns) = (&context.header.format, context.header.format.grid().columns);
        let index = row * columns + column;
        let preceding = &self.macroblocks[segment.first_index..index];
        let history = &self.histories[index];
        let (neighbours, address_bits, uncoded_bits) = match format.standard {
            Standard::H263 => (VectorPredictor::new(preceding, column, columns), 0, 1),
            Standard::H261 => {
                let left = preceding
                    .last()
                    .filter(|_| column % h261::GROUP_COLUMNS > 0)
                    .map_or(Vector::ZERO, |left| left.vectors[0]);
                (
                    VectorPredictor::from_left(left),
                    h261::address_bits(segment.skip_run),
                    0,
                )
            }
        };
        let macroblock_context = MacroblockContext {
            column,
            row: self.first_row + row,
            source: self.source_row.get(context, column, self.first_row + row),
            mode_override: params.mode_override,
            neighbours,
            preceding,
            coefficients: &self.coefficients,
            temporal_vectors: [
                history.vector,
                self.histories
                    .get(index + columns)
                    .unwrap_or(history)
                    .vector,
            ],
            previous_quantizer: segment.quantizer,
            address_bits,
            uncoded_bits,
            motionless: self.analyses[index]
                .skip_error
                .is_some_and(|[luma, chroma]| {
                    history.skip_baseline.is_motionless(
                        luma + chroma,
                        context.lambda(&params),
                        context.preset,
                    )
                }),
            refresh_due: history.age >= MAX_INTER_AGE - (index * 7 % REFRESH_SPREAD) as u8,
        };

        let (analysis, cache, workspace) = (
            &mut self.analyses[index],
            &mut self.predictions[index],
            &mut self.workspace,
        );
        // λ follows `params` even if DQUANT cannot reach the requested quantiser.
        let lambda = context.lambda(&params);
        let max_quantizer_delta = if format.standard == Standard::H261 || format.uses(Annexes::T) {
            30
        } else {
            2
        };
        let mut quantizer = params
            .quantizer
            .get()
            .max(segment.quantizer.saturating_sub(max_quantizer_delta))
            .min(segment.quantizer + max_quantizer_delta);
        let candidate = loop {
            let rd_params = match &mut self.rd_params {
                Some(cached) if (cached.quantizer, cached.lambda) == (quantizer, lambda) => cached,
                other => other.insert(RdParams::new(
                    format,
                    context.preset,
                    quantizer,
                    lambda,
                    false,
                )),
            };
            let decider = ModeDecider {
                kernels,
                context,
                macroblock: &macroblock_context,
                rd_params,
            };
            let candidate = decider.decide_mode(analysis, cache, workspace);
            workspace.levels.pattern = candidate.pattern;
            if quantizer < MIN_UNCLIPPED_QUANTIZER.min(segment.quantizer + max_quantizer_delta)
                && is_clipped(&workspace.levels, rd_params.steps[0].max_level)
            {
                quantizer += 1;
            } else if params.may_keep_quantizer
                && let Some(unchanged) = decider.try_previous_quantizer(&candidate, workspace)
            {
                (quantizer, workspace.levels.pattern) = (segment.quantizer, unchanged.pattern);
                break unchanged;
            } else {
                break candidate;
            }
        };

        let advanced_intra = candidate.mode == Mode::Intra && format.uses(Annexes::I);
        let mut macroblock = Macroblock {
            mode: candidate.mode,
            quantizer: if candidate.pattern != 0 || advanced_intra {
                quantizer
            } else {
                segment.quantizer
            },
            vectors: candidate.vectors,
            ..Macroblock::default()
        };
        let (start, levels) = (self.writer.position(), &*workspace.levels);
        let texture_bits = match format.standard {
            Standard::H263 => h263::write_macroblock(
                &mut self.writer,
                context.header,
                &macroblock,
                levels,
                (&neighbours, segment.quantizer),
            ),
            Standard::H261 if candidate.mode == Mode::Uncoded => 0,
            Standard::H261 => h261::write_macroblock(
                &mut self.writer,
                &macroblock,
                levels,
                (neighbours.left[0], segment.quantizer),
                segment.skip_run,
            ),
        };
        if candidate.pattern != 0 || candidate.mode == Mode::Intra {
            let predictor = advanced_intra.then(|| {
                IntraPredictor::new(
                    IntraPredictor::find_neighbours(preceding, column, columns),
                    &self.coefficients,
                )
            });
            let quantizers = [quantizer, h263::compute_chroma_quantizer(format, quantizer)];
            append_coefficients(
                levels,
                quantizers,
                predictor,
                &mut macroblock,
                &mut self.coefficients,
            );
        }
        segment.quantizer = macroblock.quantizer;
        segment.skip_run = if candidate.mode == Mode::Uncoded {
            segment.skip_run + 1
        } else {
            0
        };
        self.macroblocks[index] = macroblock;
        let Candidate {
            residual,
            distortion,
            ..
        } = candidate;
        let (bits, skip_baseline) = (
            (self.writer.position() - start) as u32,
            SkipBaseline {
                error: distortion,
                lambda,
            },
        );
        self.stats[index] = MacroblockStats {
            params,
            bits,
            texture_bits: texture_bits as u32,
            quantizer,
            residual,
            distortion,
            skip_baseline,
        };
    }
}

/// Converts a macroblock's sum of squared errors in transform scale to the MSE per sample.
pub(super) fn to_mse(error: u64) -> f64 {
    error as f64 * (1.0 / f64::from(384 * ENERGY_SCALE))
}

fn is_clipped(levels: &Levels, max_level: u32) -> bool {
    let mut levels = iter_blocks(levels.pattern).flat_map(|block| levels.blocks[block].as_slice());
    levels.any(|level| u32::from(level.value.unsigned_abs()) >= max_level)
}

/// Appends the dequantised coefficients of `levels` to `out`.
#[inline(always)]
fn append_coefficients(
    levels: &Levels,
    quantizers: [u8; 2],
    mut predictor: Option<IntraPredictor>,
    macroblock: &mut Macroblock,
    out: &mut Vec<Coefficient>,
) {
    let intra = macroblock.mode == Mode::Intra;
    macroblock.first_coefficient = out.len() as u32;
    for block in iter_blocks(if intra { 63 } else { levels.pattern }) {
        let (start, quantizer) = (out.len(), quantizers[block / 4]);
        let coded_levels = if levels.pattern & pattern_bit(block) != 0 {
            levels.blocks[block].as_slice()
        } else {
            &[]
        };
        if let Some(predictor) = &mut predictor {
            predictor.reconstruct(block, levels.intra_mode, coded_levels, quantizer, out);
        } else {
            if intra {
                out.push(decode_dc(encode_dc(levels.dc[block])));
            }
            out.extend(
                coded_levels
                    .iter()
                    .map(|&level| dequantize(level, quantizer)),
            );
        }
        macroblock.coefficient_counts[block] = (out.len() - start) as u8;
    }
}
