//! Measures the activity of each tile: Eqs. 5 to 8 and 10 to 12.
//!
//! The paper counts the macroblocks coded by a participant's encoder, which depends more on that
//! participant's bitrate than on the content. This module counts the macroblocks whose pixels
//! changed, so coded and raw inputs are comparable.

use std::time::Duration;

use super::field::Displacement;
use super::rect::MACROBLOCK_SIZE;
use crate::control::frame::Luma;

/// TH_SAD2: a macroblock with a lower SAD against the previous picture is static.
const STATIC_SAD: u32 = 512;
/// EWMA time constant for increasing activity. Empirical.
const ATTACK: Duration = Duration::from_millis(250);
/// EWMA time constant for decreasing activity. Longer than `ATTACK`, so a speaker stays dominant
/// during a pause. Empirical.
const RELEASE: Duration = Duration::from_millis(800);
/// Added to each measure, so that tiles with only noise get equal ratios. Empirical.
const NOISE_FLOOR: Activity = Activity {
    residual: 0.05,
    motion: 0.02,
    changed_ratio: 0.01,
};
/// Maximum iterations of the search for a missing vector. Each moves by one pixel.
const MAX_SEARCH_STEPS: usize = 8;

/// Means over a tile's macroblocks, so that tiles of different sizes are comparable.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Activity {
    /// S^σ: the motion-compensated residual, in luma levels per pixel.
    pub residual: f32,
    /// S^MV, in pixels.
    pub motion: f32,
    /// S^MB: the fraction of macroblocks that are not static.
    pub changed_ratio: f32,
}

impl Activity {
    /// Measures the activity from `previous` to `current`, which must have the same size.
    /// `known_vector` returns the decoder's motion vector at a pixel, if available.
    pub fn measure(
        current: Luma,
        previous: Luma,
        known_vector: impl Fn((usize, usize)) -> Option<Displacement>,
    ) -> Self {
        let (columns, rows) = (
            current.width / MACROBLOCK_SIZE,
            current.height / MACROBLOCK_SIZE,
        );
        let (mut residual, mut half_samples, mut changed_count) = (0, 0, 0);
        for y in (0..rows).map(|row| MACROBLOCK_SIZE * row) {
            for x in (0..columns).map(|column| MACROBLOCK_SIZE * column) {
                let error = |offset| sad(current, previous, (x, y), offset);
                let zero_motion_sad = error([0, 0]);
                if zero_motion_sad < STATIC_SAD {
                    continue;
                }
                let centre = (x + MACROBLOCK_SIZE / 2, y + MACROBLOCK_SIZE / 2);
                let (vector, compensated_sad) = match known_vector(centre) {
                    Some(vector) => (vector, error(vector.map(|offset| offset / 2))),
                    None => search_motion(zero_motion_sad, error),
                };
                residual += u64::from(compensated_sad.min(zero_motion_sad));
                half_samples += vector
                    .map(|offset| u64::from(offset.unsigned_abs()))
                    .iter()
                    .sum::<u64>();
                changed_count += 1;
            }
        }
        let count = (columns * rows).max(1) as f32;
        Self {
            residual: residual as f32 / (256.0 * count),
            motion: half_samples as f32 / (2.0 * count),
            changed_ratio: changed_count as f32 / count,
        }
    }

    fn terms(self) -> [f32; 3] {
        [self.residual, self.motion, self.changed_ratio]
    }

    /// Updates the EWMA with `latest`, which was measured over `interval`.
    pub fn update_ewma(&mut self, latest: Self, interval: Duration) {
        let update = |mean: &mut f32, sample: f32| {
            let time_constant = if sample > *mean { ATTACK } else { RELEASE };
            *mean += (sample - *mean) * interval.div_duration_f32(time_constant + interval);
        };
        update(&mut self.residual, latest.residual);
        update(&mut self.motion, latest.motion);
        update(&mut self.changed_ratio, latest.changed_ratio);
    }

    /// Returns each tile's fraction of the activity (Eq. 10, with equal weights in Eq. 12). They
    /// sum to 1.
    pub fn compute_ratios(tiles: &[Self]) -> Vec<f32> {
        let term = |tile: &Self, index: usize| tile.terms()[index] + NOISE_FLOOR.terms()[index];
        let totals = [0, 1, 2].map(|index| tiles.iter().map(|tile| term(tile, index)).sum::<f32>());
        let ratio = |tile| {
            (0..3)
                .map(|index| term(tile, index) / totals[index])
                .sum::<f32>()
                / 3.0
        };
        tiles.iter().map(ratio).collect()
    }
}

/// Returns the SAD (Eq. 7) of the macroblock at (`x`, `y`), displaced by `offset` whole pixels, or
/// `u32::MAX` if the displaced block is outside the picture.
fn sad(current: Luma, previous: Luma, (x, y): (usize, usize), offset: [i16; 2]) -> u32 {
    let displace = |position: usize, offset: i16, length: usize| {
        (position.checked_add_signed(offset.into()))
            .filter(|position| position + MACROBLOCK_SIZE <= length)
    };
    let (Some(from_x), Some(from_y)) = (
        displace(x, offset[0], current.width),
        displace(y, offset[1], current.height),
    ) else {
        return u32::MAX;
    };
    let (current_block, reference_block) = (
        &current.samples[y * current.stride + x..],
        &previous.samples[from_y * previous.stride + from_x..],
    );
    let row_sad = |row: usize| {
        let (a, b) = (
            &current_block[row * current.stride..],
            &reference_block[row * previous.stride..],
        );
        let pairs = a[..MACROBLOCK_SIZE].iter().zip(&b[..MACROBLOCK_SIZE]);
        (pairs.map(|(&a, &b)| (i32::from(a) - i32::from(b)).unsigned_abs())).sum::<u32>()
    };
    // Every second row gives sufficient accuracy.
    2 * (0..MACROBLOCK_SIZE / 2)
        .map(|row| row_sad(2 * row))
        .sum::<u32>()
}

/// Runs a greedy descent from the zero vector. Returns the best vector and its SAD.
fn search_motion(zero_motion_sad: u32, error: impl Fn([i16; 2]) -> u32) -> (Displacement, u32) {
    let (mut min_sad, mut best) = (zero_motion_sad, [0, 0]);
    for _ in 0..MAX_SEARCH_STEPS {
        let [x, y] = best;
        for offset in [[x - 1, y], [x + 1, y], [x, y - 1], [x, y + 1]] {
            let candidate_sad = error(offset);
            if candidate_sad < min_sad {
                (min_sad, best) = (candidate_sad, offset);
            }
        }
        if best == [x, y] {
            break;
        }
    }
    (best.map(|offset| 2 * offset), min_sad)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sine_pattern(shift: usize) -> Vec<u8> {
        let sample = |index: usize| 128.0 + 100.0 * (((index % 64) + shift) as f32 / 6.0).sin();
        (0..64 * 32).map(|index| sample(index) as u8).collect()
    }

    fn luma(samples: &[u8]) -> Luma<'_> {
        Luma {
            samples,
            stride: 64,
            width: 64,
            height: 32,
        }
    }

    #[test]
    fn motion_is_searched_without_decoder_vectors() {
        let (previous, current) = (sine_pattern(0), sine_pattern(3));
        let searched = Activity::measure(luma(&current), luma(&previous), |_| None);
        // The last column's reference block is outside the picture.
        assert_eq!((searched.motion, searched.changed_ratio), (2.25, 1.0));
        let with_vectors = Activity::measure(luma(&current), luma(&previous), |_| Some([6, 0]));
        assert_eq!(
            (with_vectors.motion, with_vectors.residual),
            (3.0, searched.residual)
        );
        let unchanged = Activity::measure(luma(&current), luma(&current), |_| Some([6, 0]));
        assert_eq!(unchanged, Activity::default());
    }

    #[test]
    fn ratios_are_equal_without_activity_and_highest_for_the_moving_tile() {
        let (still, moving) = (
            Activity::default(),
            Activity {
                residual: 2.0,
                motion: 1.0,
                changed_ratio: 0.4,
            },
        );
        assert_eq!(Activity::compute_ratios(&[still; 2]), [0.5; 2]);
        let ratios = Activity::compute_ratios(&[still, moving, still]);
        assert!(ratios[1] > 0.9 && (ratios.iter().sum::<f32>() - 1.0).abs() < 1e-5);
    }
}
