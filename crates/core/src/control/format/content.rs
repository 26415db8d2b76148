//! Estimates quality at each picture size and bitrate from the DCT spectra of sampled source
//! blocks.
//!
//! Downscaling removes the highest frequencies and leaves more bits for the others. Bits are
//! assumed to be allocated by reverse water-filling, as with one quantiser for all coefficients.
//! The model reads only the source, so it applies to any encoder and has no feedback from the
//! chosen format.

use std::array::from_fn;
use std::f32::consts::PI;
use std::sync::LazyLock;
use std::time::Duration;

use super::Size;

const BLOCK_SIZE: usize = 16;
/// Blocks sampled per frame; trades accuracy against CPU time. Empirical.
const BLOCKS_PER_FRAME: usize = 16;
/// Blocks sampled in the first frame, which alone initialises the spectrum. Empirical.
const FIRST_FRAME_BLOCKS: usize = 192;
/// Time constant of the spectra: longer than a flash or a gesture, and shorter than a scene.
const SPECTRUM_TIME_CONSTANT: Duration = Duration::from_secs(2);
/// Step sizes of the block motion search, in pixels.
const SEARCH_STEPS: [isize; 5] = [8, 4, 2, 1, 1];
/// Lower edge of the histogram of coefficient energies, which has one bin per octave.
const MIN_ENERGY: f64 = 0.25;
const OCTAVE_COUNT: usize = 24;
/// Assumed ratio of residual energy to picture energy until two frames have been observed. It is
/// low because a static scene loses most quality from an early resize. Empirical.
const INITIAL_RESIDUAL_RATIO: f32 = 1.0 / 512.0;
/// Ratio of residual energy to picture energy for a typical scene. Empirical.
const DEFAULT_RESIDUAL_RATIO: f32 = 1.0 / 64.0;

// The following constants were fitted to x264 on the standard sequences, at 20 kbit/s to 2.3 Mbit/s
// and five sizes.
/// Bits of a real encoder divided by those of an ideal encoder.
const ENCODER_OVERHEAD_FACTOR: f64 = 1.7;
/// Bits per macroblock that are independent of the quantiser.
const MACROBLOCK_BITS: f64 = 0.15;
/// Bits for mode and vectors, per significant low-frequency residual coefficient.
const MODE_BITS: f64 = 10.0;
/// Fraction of the frequency range that counts as low for `MODE_BITS`.
const LOWEST_FREQUENCIES: f64 = 2.0 / BLOCK_SIZE as f64;
/// Fraction of the theoretical bandwidth that survives downscaling and upscaling.
const PASS_BAND: f64 = 0.85;
/// Additional PSNR loss from resampling, in dB.
const RESAMPLING_LOSS: f64 = 0.6;
/// Number of frames after which even well-predicted content has effectively been encoded again.
const REFRESH_PERIOD_FRAMES: f64 = 26.0;

type Block = [[f32; BLOCK_SIZE]; BLOCK_SIZE];

static DCT_BASIS: LazyLock<Block> = LazyLock::new(|| {
    from_fn(|frequency| {
        let gain = (if frequency == 0 { 1.0 } else { 2.0 } / BLOCK_SIZE as f32).sqrt();
        from_fn(|x| gain * ((x as f32 + 0.5) * frequency as f32 * PI / BLOCK_SIZE as f32).cos())
    })
});

/// Returns the two-dimensional DCT of `block`.
fn forward_dct(block: &Block) -> Block {
    let cosines = &*DCT_BASIS;
    let rows_to_columns = |block: &Block| {
        let mut result = Block::default();
        for (coefficients, cosine) in result.iter_mut().zip(cosines) {
            for (coefficient, row) in coefficients.iter_mut().zip(block) {
                for x in 0..BLOCK_SIZE {
                    *coefficient += row[x] * cosine[x];
                }
            }
        }
        result
    };
    rows_to_columns(&rows_to_columns(block))
}

/// Histogram of coefficient energies, indexed by the higher of the two frequencies and by octave.
#[derive(Clone, Debug, Default)]
struct Spectrum {
    counts: [[f64; OCTAVE_COUNT]; BLOCK_SIZE],
    block_count: f64,
}

impl Spectrum {
    /// Returns a typical camera spectrum, whose amplitude decreases with frequency, with its energy
    /// multiplied by `gain`.
    fn typical(gain: f32) -> Self {
        let mut spectrum = Self::default();
        let amplitude = |u: usize, v: usize| 250.0 * ((1 + u * u + v * v) as f32).powf(-0.9);
        spectrum.add_block(&from_fn(|u| from_fn(|v| amplitude(u, v))), gain);
        spectrum
    }

    fn add_block(&mut self, coefficients: &Block, gain: f32) {
        for (u, row) in coefficients.iter().enumerate() {
            for (v, coefficient) in row.iter().enumerate() {
                let energy = (gain * coefficient * coefficient / MIN_ENERGY as f32) as u32;
                self.counts[u.max(v)][(energy.max(1).ilog2() as usize).min(OCTAVE_COUNT - 1)] +=
                    1.0;
            }
        }
        self.block_count += 1.0;
    }

    fn apply_decay(&mut self, decay: f64) {
        (self.counts.as_flattened_mut().iter_mut()).for_each(|count| *count *= decay);
        self.block_count *= decay;
    }

    /// Returns the mean per-block histogram of the coefficients that survive downscaling by
    /// `scale`.
    fn band(&self, scale: f64) -> Band {
        Band(from_fn(|octave| {
            let retained_count = |(frequency, counts): (usize, &[f64; OCTAVE_COUNT])| {
                counts[octave] * (scale * BLOCK_SIZE as f64 - frequency as f64).clamp(0.0, 1.0)
            };
            self.counts
                .iter()
                .enumerate()
                .map(retained_count)
                .sum::<f64>()
                / self.block_count
        }))
    }
}

/// Number of coefficients in each octave of energy.
struct Band([f64; OCTAVE_COUNT]);

impl Band {
    fn sum(&self, of_energy: impl Fn(f64) -> f64) -> f64 {
        let energy = |octave| match octave {
            0 => 0.6 * MIN_ENERGY,
            _ => MIN_ENERGY * std::f64::consts::SQRT_2 * f64::from(1 << octave),
        };
        let terms = self.0.iter().enumerate().filter(|(_, count)| **count > 0.0);
        terms
            .map(|(octave, count)| count * of_energy(energy(octave)))
            .sum()
    }

    /// Returns the bits per block at water `level`. Coefficients well below `level` cost almost no
    /// bits.
    fn bits(&self, level: f64) -> f64 {
        ENCODER_OVERHEAD_FACTOR * self.sum(|energy| (1.0 + (energy / level).powi(2)).log2() / 4.0)
    }

    fn distortion(&self, level: f64) -> f64 {
        self.sum(|energy| energy * level / (energy + level))
    }
}

/// The predicted quality at one picture size.
#[derive(Clone, Copy, Debug)]
pub(super) struct QualityEstimate {
    /// PSNR against the source, in dB.
    pub psnr: f64,
    /// PSNR without the scaling loss, in dB.
    pub coding_psnr: f64,
    /// Size of a key frame of the same quality.
    pub key_frame_bits: f64,
}

#[derive(Debug)]
pub struct ContentModel {
    picture: Spectrum,
    /// Spectrum of the motion-compensated residual.
    residual: Spectrum,
    /// Positions and samples of the blocks to search for in the next frame. `size` is their frame's
    /// size.
    tracked_blocks: Vec<((usize, usize), Block)>,
    size: Option<Size>,
    sample_index: u32,
}

impl Default for ContentModel {
    /// A typical spectrum, for sources whose pixels cannot be mapped.
    fn default() -> Self {
        Self {
            picture: Spectrum::typical(1.0),
            residual: Spectrum::typical(DEFAULT_RESIDUAL_RATIO),
            tracked_blocks: Vec::new(),
            size: None,
            sample_index: 0,
        }
    }
}

impl ContentModel {
    /// Updates the spectra from a frame that follows the previous one by `interval`. `luma(x, y)`
    /// returns its samples.
    pub fn observe_frame(
        &mut self,
        size: Size,
        interval: Duration,
        luma: impl Fn(usize, usize) -> u8,
    ) {
        let (Some(right), Some(bottom)) = (
            (size.width as usize).checked_sub(BLOCK_SIZE),
            (size.height as usize).checked_sub(BLOCK_SIZE),
        ) else {
            return;
        };
        let is_first = self.size.replace(size) != Some(size);
        let decay = match is_first {
            true => 0.0,
            false => (-interval.div_duration_f64(SPECTRUM_TIME_CONSTANT)).exp(),
        };
        self.picture.apply_decay(decay);
        self.residual.apply_decay(decay);
        let block_at = |(x, y): (usize, usize)| -> Block {
            from_fn(|row| from_fn(|column| luma(x + column, y + row).into()))
        };

        for (position, block) in self.tracked_blocks.drain(..).filter(|_| !is_first) {
            let matched = block_at(find_best_match(&block, position, (right, bottom), &luma));
            let residual = from_fn(|row| from_fn(|x| matched[row][x] - block[row][x]));
            self.residual.add_block(&forward_dct(&residual), 1.0);
        }
        for index in 0..if is_first {
            FIRST_FRAME_BLOCKS
        } else {
            BLOCKS_PER_FRAME
        } {
            // A low-discrepancy sequence (plastic ratio) distributes blocks evenly, without
            // aliasing.
            self.sample_index = self.sample_index.wrapping_add(1);
            let sample_coordinate = |step: f64, max_coordinate: usize| {
                ((f64::from(self.sample_index) * step).fract() * max_coordinate as f64) as usize
            };
            let position = (
                sample_coordinate(0.754_877_7, right),
                sample_coordinate(0.569_840_3, bottom),
            );
            let block = block_at(position);
            let mut coefficients = forward_dct(&block);
            self.picture.add_block(&coefficients, 1.0);
            if index < BLOCKS_PER_FRAME {
                self.tracked_blocks.push((position, block));
                if is_first {
                    // The DC coefficient does not predict residual energy.
                    coefficients[0][0] = 0.0;
                    self.residual
                        .add_block(&coefficients, INITIAL_RESIDUAL_RATIO);
                }
            }
        }
    }

    /// Estimates the quality of pictures of `size` with `bits` each. `full_size` is the largest
    /// available size.
    pub(super) fn estimate_quality(
        &self,
        full_size: Size,
        size: Size,
        bits: f64,
    ) -> QualityEstimate {
        let source = self.size.unwrap_or(full_size);
        let (scale, loss) = match size == source {
            true => (1.0, 0.0),
            false => (
                PASS_BAND * (size.pixels() / source.pixels()).sqrt(),
                RESAMPLING_LOSS,
            ),
        };
        let (picture, residual) = (self.picture.band(scale), self.residual.band(scale));
        let area = (BLOCK_SIZE * BLOCK_SIZE) as f64;
        let block_count = source.pixels() / area;
        let low_band = self.residual.band(LOWEST_FREQUENCIES);
        let bits_at = |level: f64| {
            let mode_bits = MODE_BITS * low_band.sum(|energy| energy / (energy + level));
            block_count * (residual.bits(level) + picture.bits(level) / REFRESH_PERIOD_FRAMES)
                + size.pixels() / area * (MACROBLOCK_BITS + mode_bits)
        };

        // Find the water level by bisection over the octaves.
        let (mut low, mut high) = (-2.0f64, OCTAVE_COUNT as f64);
        for _ in 0..12 {
            let middle = low.midpoint(high);
            match bits_at(middle.exp2()) > bits {
                true => low = middle,
                false => high = middle,
            }
        }
        let coding_distortion = picture.distortion(high.exp2());
        let scaling_distortion =
            self.picture.band(1.0).sum(|energy| energy) - picture.sum(|energy| energy);
        let psnr = |energy: f64| 10.0 * (255.0 * 255.0 * area / energy).log10();
        QualityEstimate {
            psnr: psnr(coding_distortion + scaling_distortion) - loss,
            coding_psnr: psnr(coding_distortion),
            key_frame_bits: block_count * picture.bits(high.exp2()),
        }
    }
}

/// Returns the position that best matches `block`, searching from `position`. `max_position` is the
/// largest valid block origin.
fn find_best_match(
    block: &Block,
    position: (usize, usize),
    max_position: (usize, usize),
    luma: impl Fn(usize, usize) -> u8,
) -> (usize, usize) {
    // Every second row gives sufficient accuracy.
    let evaluate = |(x, y): (usize, usize)| {
        let mut difference = 0.0;
        for row in (0..BLOCK_SIZE).step_by(2) {
            for (column, sample) in block[row].iter().enumerate() {
                difference += (sample - f32::from(luma(x + column, y + row))).abs();
            }
        }
        (difference as u32, (x, y))
    };
    let refine = |best: (u32, (usize, usize)), step: isize| {
        let (x, y) = best.1;
        let displace =
            |(right, down)| Some((x.checked_add_signed(right)?, y.checked_add_signed(down)?));
        ([(step, 0), (-step, 0), (0, step), (0, -step)].into_iter())
            .filter_map(displace)
            .filter(|&(x, y)| x <= max_position.0 && y <= max_position.1)
            .map(evaluate)
            .fold(best, |best, next| if next.0 < best.0 { next } else { best })
    };
    SEARCH_STEPS.into_iter().fold(evaluate(position), refine).1
}
