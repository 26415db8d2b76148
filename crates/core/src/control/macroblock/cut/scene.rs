//! Distinguishes scene cuts from motion and lighting changes.

use crate::control::frame::Luma;

/// Width and height of a thumbnail, in cells.
const CELLS_PER_SIDE: usize = 16;
/// Each cell is the mean of a square grid of samples with this side length.
const SAMPLES_PER_SIDE: usize = 4;
/// Minimum mean absolute cell difference at a cut, in luma levels. Empirical.
const MIN_CHANGE: f32 = 12.0;
/// Minimum ratio of that difference to the previous frame's, which excludes fast pans. Empirical.
const MIN_CHANGE_RATIO: f32 = 2.5;
/// Maximum correlation between the thumbnails at a cut, which excludes flashes. Empirical.
const MAX_CORRELATION: f32 = 0.65;
/// Added to each variance, in squared luma levels, so a flat picture correlates with no other.
const VARIANCE_BIAS: f32 = 4.0;

type Thumbnail = [f32; CELLS_PER_SIDE * CELLS_PER_SIDE];

#[derive(Default)]
pub(super) struct SceneDetector {
    previous_thumbnail: Option<Thumbnail>,
    previous_change: f32,
}

impl SceneDetector {
    /// Returns whether `luma` starts a new scene. Call for every frame.
    pub fn is_cut(&mut self, luma: Luma) -> bool {
        let current = make_thumbnail(luma);
        let Some(previous) = self.previous_thumbnail.replace(current) else {
            return false;
        };
        let change = mean(|cell| (current[cell] - previous[cell]).abs());
        let previous_change = std::mem::replace(&mut self.previous_change, change);
        change > MIN_CHANGE.max(MIN_CHANGE_RATIO * previous_change)
            && correlation(&current, &previous) < MAX_CORRELATION
    }
}

fn make_thumbnail(luma: Luma) -> Thumbnail {
    let sample_positions = |cell: usize, length: usize| {
        (0..SAMPLES_PER_SIDE).map(move |sample| {
            (cell * SAMPLES_PER_SIDE + sample) * length / (CELLS_PER_SIDE * SAMPLES_PER_SIDE)
        })
    };
    std::array::from_fn(|cell| {
        let row = |y: usize| {
            sample_positions(cell % CELLS_PER_SIDE, luma.width)
                .map(move |x| luma.samples[y * luma.stride + x])
        };
        let samples = sample_positions(cell / CELLS_PER_SIDE, luma.height).flat_map(row);
        samples.map(f32::from).sum::<f32>() / (SAMPLES_PER_SIDE * SAMPLES_PER_SIDE) as f32
    })
}

fn mean(of_cell: impl Fn(usize) -> f32) -> f32 {
    (0..CELLS_PER_SIDE * CELLS_PER_SIDE)
        .map(of_cell)
        .sum::<f32>()
        / (CELLS_PER_SIDE * CELLS_PER_SIDE) as f32
}

fn correlation(a: &Thumbnail, b: &Thumbnail) -> f32 {
    let covariance = |a: &Thumbnail, b: &Thumbnail| {
        mean(|cell| a[cell] * b[cell]) - mean(|cell| a[cell]) * mean(|cell| b[cell])
    };
    covariance(a, b)
        / ((covariance(a, a) + VARIANCE_BIAS) * (covariance(b, b) + VARIANCE_BIAS)).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cut_is_detected_but_flash_and_pan_are_not() {
        let detect_cuts = |sample: fn(f32, f32, f32) -> f32| {
            let mut detector = SceneDetector::default();
            Vec::from_iter((0..20).filter(|&frame| {
                let sample_at = |index: usize| {
                    sample((index % 64) as f32, (index / 64) as f32, frame as f32) as u8
                };
                let samples = &Vec::from_iter((0..64 * 64).map(sample_at));
                detector.is_cut(Luma {
                    samples,
                    stride: 64,
                    width: 64,
                    height: 64,
                })
            }))
        };
        fn sine_pattern(position: f32) -> f32 {
            100.0 + 60.0 * (position / 4.0).sin()
        }
        assert_eq!(
            detect_cuts(|x, y, frame| sine_pattern(if frame < 10.0 { x } else { y })),
            [10]
        );
        assert_eq!(
            detect_cuts(|x, _, frame| sine_pattern(x) + f32::from(frame == 10.0) * 80.0),
            [0; 0]
        );
        assert_eq!(
            detect_cuts(|x, _, frame| sine_pattern(x + 0.3 * frame * frame)),
            [0; 0]
        );
    }
}
