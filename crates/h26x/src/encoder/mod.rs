//! The H.261 and H.263 encoder.
//!
//! [`Encoder::begin_picture`] returns a [`PendingPicture`], on which a rate controller runs trial
//! encodes. A trial writes the actual bitstream, so its size is exact. Only a committed picture
//! affects later pictures.

mod band;
mod bit_costs;
mod candidate;
mod context;
mod decide;
mod intra;
mod motion;
mod preset;
mod quantize;
mod search;
mod segments;
mod ticks;
mod workspace;

use std::ops::Range;
use std::time::Duration;

use band::Band;
use bit_costs::BitCostTables;
use context::PictureEncodeContext;
pub use context::Settings;
pub use preset::Preset;
use preset::PresetParams;
use segments::ParamsSource;
use ticks::TickCounter;

use super::dsp::Samples;
use super::format::{Annexes, Format, PictureHeader, Standard};
use super::frame::Picture;
use super::h263;
use super::macroblock::Macroblock;
use super::reconstruct::{FrameStore, PictureDescription, Residuals};
use super::threads::run_jobs;
use ratecontrol_core::control::macroblock::mixing::Displacement;
use ratecontrol_core::control::macroblock::{
    Grid, MacroblockCost, MacroblockParams, PictureCost, SequentialController, TrialEncoder,
};
use ratecontrol_core::cpu::{Cpu, with_kernels};
use ratecontrol_core::units::Bits;

/// Minimum macroblocks per band. CIF (396 macroblocks) remains a single band.
const MIN_BAND_MACROBLOCKS: usize = 400;
/// Interval at which the H.263+ picture header repeats the format, for receivers that join late.
const FULL_HEADER_INTERVAL: Duration = Duration::from_millis(500);

/// Input of one picture.
pub struct EncodeRequest<'a> {
    pub source: Picture<'a>,
    pub time: Duration,
    /// Forces an intra picture. The first picture is always intra.
    pub intra: bool,
    /// Macroblocks that intra refresh codes intra. Macroblocks before this range do not reference
    /// those after it.
    pub sweep: Range<usize>,
    /// Motion vectors from an upstream encoder: one entry per macroblock, or empty.
    pub hints: &'a [Option<Displacement>],
}

pub struct Encoder {
    cpu: Cpu,
    format: Format,
    frames: FrameStore,
    rows_per_band: usize,
    bands: Vec<Band>,
    /// The macroblocks of all bands, in raster order.
    macroblocks: Vec<Macroblock>,
    /// Index 0 is for inter pictures, index 1 for intra pictures.
    bit_costs: [BitCostTables; 2],
    last_picture: Option<PictureState>,
}

#[derive(Clone, Copy)]
struct PictureState {
    header: PictureHeader,
    ticks: TickCounter,
    full_header_time: Duration,
}

impl Encoder {
    /// `format` must have a legal size, and not both Annex F and Annex K.
    pub fn new(format: Format) -> Self {
        debug_assert!(format.has_legal_size() && !format.annexes.contains(Annexes::F | Annexes::K));
        let grid = format.grid();
        let rows_per_band = MIN_BAND_MACROBLOCKS
            .div_ceil(grid.columns)
            .next_multiple_of(h263::group_rows(&format));
        let band = |first_row: usize| {
            Band::new(
                first_row,
                Grid {
                    rows: rows_per_band.min(grid.rows - first_row),
                    ..grid
                },
            )
        };
        Self {
            cpu: Cpu::detect(),
            format,
            frames: FrameStore::new(grid),
            rows_per_band,
            bands: (0..grid.rows).step_by(rows_per_band).map(band).collect(),
            macroblocks: Vec::with_capacity(grid.count()),
            bit_costs: [false, true].map(|intra| {
                BitCostTables::new(&PictureHeader {
                    format,
                    temporal_reference: 0,
                    intra,
                    round_down: false,
                })
            }),
            last_picture: None,
        }
    }

    pub fn format(&self) -> &Format {
        &self.format
    }

    /// Number of bands, which is the maximum useful thread count.
    pub fn bands(&self) -> usize {
        self.bands.len()
    }

    /// Approximate lower bound of the size of an intra or inter picture, ignoring optional headers.
    pub fn min_bits(&self, intra: bool) -> Bits {
        let (count, groups) = (
            self.format.grid().count() as u64,
            self.format.grid().count() as u64 / 33,
        );
        Bits(match (self.format.standard, intra) {
            (Standard::H261, false) => 32 + 26 * groups,
            (Standard::H261, true) => 32 + 26 * groups + 65 * count,
            (Standard::H263, false) => 56 + count,
            // With Annex I, only a uniformly grey picture is smaller.
            (Standard::H263, true) => {
                56 + if self.format.uses(Annexes::I) { 24 } else { 53 } * count
            }
        })
    }

    #[cfg(test)]
    pub fn with_cpu(self, cpu: Cpu) -> Self {
        Self { cpu, ..self }
    }

    /// The reconstruction of the last committed picture.
    #[cfg(test)]
    pub fn reconstruction(&self) -> Picture<'_> {
        self.frames.latest().picture(self.format.size())
    }

    /// `request.source` must have the format's size.
    pub fn begin_picture<'a>(
        &'a mut self,
        request: EncodeRequest<'a>,
        settings: &'a Settings,
    ) -> PendingPicture<'a> {
        debug_assert_eq!(
            (request.source.width, request.source.height),
            self.format.size()
        );
        let (time, format) = (request.time, self.format);
        let reference = self.last_picture.filter(|_| !request.intra);
        let ticks = self.last_picture.map_or(TickCounter::new(time), |state| {
            state.ticks.advance_to(time, format.clock)
        });
        let header = PictureHeader {
            format,
            temporal_reference: ticks.count % format.ticks_per_cycle(),
            intra: reference.is_none(),
            round_down: format.plus && reference.is_some_and(|state| !state.header.round_down),
        };
        let full_header_time = reference
            .map(|state| state.full_header_time)
            .filter(|&last| time.abs_diff(last) < FULL_HEADER_INTERVAL);
        self.bands.iter_mut().for_each(Band::start_picture);
        let state = PictureState {
            header,
            ticks,
            full_header_time: full_header_time.unwrap_or(time),
        };
        PendingPicture {
            encoder: self,
            request,
            settings,
            preset: settings.preset.params(header.intra),
            state,
            latest_trial: None,
        }
    }
}

/// A picture that can be re-encoded until it is committed.
pub struct PendingPicture<'a> {
    encoder: &'a mut Encoder,
    request: EncodeRequest<'a>,
    settings: &'a Settings,
    preset: PresetParams,
    state: PictureState,
    latest_trial: Option<PictureCost>,
}

impl PendingPicture<'_> {
    /// Runs `work` on the bands, in Annex F's second pass if `overlapped`.
    fn with_bands(
        &mut self,
        overlapped: bool,
        work: impl FnOnce(&PictureEncodeContext, &mut [Band]),
    ) {
        let (encoder, header) = (&mut *self.encoder, &self.state.header);
        let context = PictureEncodeContext {
            header,
            full_header: self.state.full_header_time == self.request.time,
            source: self.request.source,
            reference: encoder.frames.latest(),
            settings: self.settings,
            preset: &self.preset,
            bit_costs: &encoder.bit_costs[usize::from(header.intra)],
            sweep: &self.request.sweep,
            hints: self.request.hints,
            fixed_motion: overlapped.then_some(&encoder.macroblocks),
        };
        work(&context, &mut encoder.bands);
    }

    fn encode_bands(&mut self, macroblock_params: Option<&[MacroblockParams]>) {
        let (cpu, columns) = (self.encoder.cpu, self.grid().columns);
        self.with_bands(macroblock_params.is_none(), |context, bands| {
            let threads = context
                .settings
                .threads
                .as_deref()
                .filter(|_| bands.len() > 1);
            run_jobs(threads, bands.iter_mut(), |band| {
                let source = macroblock_params.map_or(ParamsSource::Repeat, |macroblock_params| {
                    ParamsSource::Planned(&macroblock_params[band.first_row * columns..])
                });
                with_kernels!(cpu, |kernels| band.encode_band(kernels, context, source));
            });
        });
    }

    fn gather_macroblocks(&mut self) {
        let Encoder {
            macroblocks, bands, ..
        } = self.encoder;
        macroblocks.clear();
        bands
            .iter()
            .for_each(|band| macroblocks.extend_from_slice(&band.macroblocks));
    }

    fn finish_trial(&mut self) -> PictureCost {
        if self.encoder.format.uses(Annexes::F) && !self.is_intra() {
            self.gather_macroblocks();
            self.encode_bands(None);
        }
        let [
            mut texture_bits,
            mut quantizers,
            mut residual,
            mut distortion,
        ] = [0; 4];
        for stats in self.encoder.bands.iter().flat_map(|band| &band.stats) {
            texture_bits += u64::from(stats.texture_bits);
            quantizers += u64::from(stats.quantizer);
            residual += u64::from(stats.residual);
            distortion += u64::from(stats.distortion);
        }
        let count = self.grid().count() as f64;
        *self.latest_trial.insert(PictureCost {
            bits: self
                .encoder
                .bands
                .iter()
                .map(|band| Bits::from_bytes(band.writer.bytes().len()))
                .sum(),
            texture_bits: Bits(texture_bits),
            mean_quantizer: quantizers as f64 / count,
            residual: band::to_mse(residual) / count,
            distortion: band::to_mse(distortion) / count,
        })
    }

    pub fn latest_trial(&self) -> Option<PictureCost> {
        self.latest_trial
    }

    /// Returns the bitstream of the latest trial encode and makes it the reference picture.
    /// Requires at least one trial.
    pub fn commit(mut self) -> Vec<u8> {
        self.with_bands(false, |context, bands| {
            bands.iter_mut().for_each(|band| band.commit(context))
        });
        self.gather_macroblocks();
        let Encoder {
            cpu,
            format,
            frames,
            rows_per_band,
            bands,
            macroblocks,
            last_picture: latest,
            ..
        } = self.encoder;
        let threads = self.settings.threads.as_deref().filter(|_| bands.len() > 1);
        let residuals = bands.iter().map(|band| Residuals {
            coefficients: &band.coefficients,
            predictions: &band.predictions,
        });
        let picture = PictureDescription {
            header: &self.state.header,
            macroblocks,
            rows_per_band: *rows_per_band,
            bands: residuals,
        };
        with_kernels!(*cpu, |kernels| frames
            .reconstruct_picture(kernels, picture, threads));
        if format.uses(Annexes::VECTORS_OUTSIDE) {
            frames.extend_edges();
        }
        *latest = Some(self.state);
        bands
            .iter()
            .map(|band| band.writer.bytes())
            .collect::<Vec<_>>()
            .concat()
    }
}

impl TrialEncoder for PendingPicture<'_> {
    fn grid(&self) -> Grid {
        self.encoder.format.grid()
    }

    fn is_intra(&self) -> bool {
        self.state.header.intra
    }

    fn encode_trial(&mut self, macroblock_params: &[MacroblockParams]) -> PictureCost {
        self.encode_bands(Some(macroblock_params));
        self.finish_trial()
    }

    fn encode_trial_sequentially(
        &mut self,
        controller: &mut dyn SequentialController,
    ) -> PictureCost {
        let cpu = self.encoder.cpu;
        self.with_bands(false, |context, bands| {
            let mut used_bits = Bits::ZERO;
            for band in bands {
                with_kernels!(cpu, |kernels| band.encode_band(
                    kernels,
                    context,
                    ParamsSource::Sequential(controller, used_bits)
                ));
                used_bits += Bits::from_bytes(band.writer.bytes().len());
            }
        });
        self.finish_trial()
    }

    fn macroblock_cost(&self, index: usize) -> MacroblockCost {
        let band_macroblocks = self.encoder.rows_per_band * self.grid().columns;
        self.encoder.bands[index / band_macroblocks].macroblock_cost(index % band_macroblocks)
    }

    fn compute_skip_distortion(&mut self, out: &mut Vec<f32>) {
        let (cpu, band_macroblocks) = (
            self.encoder.cpu,
            self.encoder.rows_per_band * self.grid().columns,
        );
        out.resize(self.grid().count(), 0.0);
        self.with_bands(false, |context, bands| {
            let threads = context
                .settings
                .threads
                .as_deref()
                .filter(|_| bands.len() > 1);
            run_jobs(
                threads,
                bands.iter_mut().zip(out.chunks_mut(band_macroblocks)),
                |(band, out)| {
                    with_kernels!(cpu, |kernels| band
                        .compute_skip_distortion(kernels, context, out));
                },
            );
        });
    }

    fn source_luma(&self, index: usize) -> [[u8; 16]; 16] {
        let (mut samples, columns) = (Samples::ZERO, self.grid().columns);
        self.request.source.load_macroblocks(
            index % columns,
            index / columns,
            std::slice::from_mut(&mut samples),
        );
        std::array::from_fn(|row| samples.luma()[row])
    }
}
