//! Reconstructs samples from macroblocks and coefficients.

use super::deblock::deblock;
use super::dsp::{Kernels, Samples};
use super::format::{Annexes, PictureHeader};
use super::frame::{Frame, FrameBand};
use super::macroblock::{Coefficient, Macroblock, Mode};
use super::predict::Predictor;
use super::threads::{Threads, run_jobs};
use ratecontrol_core::control::macroblock::Grid;

/// A picture that is ready to be reconstructed.
pub(super) struct PictureDescription<'a, C> {
    pub header: &'a PictureHeader,
    pub macroblocks: &'a [Macroblock],
    pub rows_per_band: usize,
    /// Each band's [`Residuals`].
    pub bands: C,
}

pub(super) struct Residuals<'a> {
    pub coefficients: &'a [Coefficient],
    /// The prediction of each inter macroblock if the encoder has cached it; otherwise empty.
    pub predictions: &'a [Samples],
}

/// The latest reconstructed picture and the buffer for the next one.
#[derive(Clone)]
pub(super) struct FrameStore {
    latest: Frame,
    back_buffer: Frame,
    /// For each macroblock, whether both frames hold the same samples there.
    identical: Vec<bool>,
}

impl FrameStore {
    pub fn new(grid: Grid) -> Self {
        Self {
            latest: Frame::new(grid),
            back_buffer: Frame::new(grid),
            identical: vec![true; grid.count()],
        }
    }

    pub fn latest(&self) -> &Frame {
        &self.latest
    }

    /// Extends the edges of the latest picture for vectors that point outside it.
    pub fn extend_edges(&mut self) {
        self.latest.extend_edges();
    }

    pub fn reconstruct_picture<'a, K: Kernels>(
        &mut self,
        kernels: K,
        picture: PictureDescription<'a, impl Iterator<Item = Residuals<'a>> + Send>,
        threads: Option<&dyn Threads>,
    ) {
        let PictureDescription {
            header,
            macroblocks,
            rows_per_band,
            bands,
        } = picture;
        let identical = self
            .identical
            .chunks_mut(rows_per_band * header.format.grid().columns);
        let bands = self
            .back_buffer
            .split_bands(rows_per_band)
            .zip(identical)
            .zip(bands)
            .enumerate();
        run_jobs(threads, bands, |(band, ((out, identical), residuals))| {
            let predictor = Predictor {
                kernels,
                reference: &self.latest,
                header,
                column: 0,
                row: band * rows_per_band,
            };
            kernels.run(
                #[inline(always)]
                || reconstruct_band(predictor, macroblocks, residuals, identical, out),
            );
        });
        if header.format.uses(Annexes::J) {
            deblock(
                kernels,
                &mut self.back_buffer,
                &header.format,
                macroblocks,
                threads,
            );
        }
        std::mem::swap(&mut self.latest, &mut self.back_buffer);
    }
}

#[inline(always)]
fn reconstruct_band<K: Kernels>(
    mut predictor: Predictor<K>,
    macroblocks: &[Macroblock],
    Residuals {
        coefficients,
        predictions,
    }: Residuals,
    identical: &mut [bool],
    mut out: FrameBand,
) {
    let format = &predictor.header.format;
    let (columns, overlapped) = (format.grid().columns, format.uses(Annexes::F));
    let depends_on_neighbours = format.uses(Annexes::F | Annexes::J);
    let mut samples = Samples::ZERO;
    for (row, identical) in identical.chunks_exact_mut(columns).enumerate() {
        for (column, (macroblock, identical)) in macroblocks[predictor.row * columns..]
            .iter()
            .zip(identical)
            .enumerate()
        {
            let unchanged = macroblock.mode == Mode::Uncoded && !depends_on_neighbours;
            if std::mem::replace(identical, unchanged) && unchanged {
                continue;
            }
            predictor.column = column;
            match macroblock.mode {
                Mode::Intra => samples = Samples::ZERO,
                _ if overlapped => predictor.predict_overlapped(macroblocks, &mut samples),
                Mode::Uncoded => predictor.copy_colocated(&mut samples),
                mode => match predictions.get(row * columns + column) {
                    Some(prediction) => samples = *prediction,
                    None => {
                        predictor.predict_luma(mode, macroblock.vectors, &mut samples);
                        predictor.predict_chroma(mode, macroblock.vectors, &mut samples);
                    }
                },
            }
            if macroblock.coefficient_counts != [0; 6] {
                add_residual(predictor.kernels, macroblock, coefficients, &mut samples);
            }
            out.store(column, row, &samples);
        }
        predictor.row += 1;
    }
}

#[inline(always)]
fn add_residual<K: Kernels>(
    kernels: K,
    macroblock: &Macroblock,
    coefficients: &[Coefficient],
    samples: &mut Samples,
) {
    let mut rest = &coefficients[macroblock.first_coefficient as usize..];
    for (block, count) in macroblock.coded_blocks() {
        let block_coefficients;
        (block_coefficients, rest) = rest.split_at(count);
        kernels.add_inverse_dct(block_coefficients, &mut samples.0[block / 2], block % 2);
    }
}
