//! Estimates a frame's coding complexity from a sparse sample of its luma.

const RUN_COUNT: usize = 1024;
const RUN_LENGTH: usize = 16;
/// In luma levels per pixel; nonzero because a flat, static picture still costs bits.
const MIN_ACTIVITY: f64 = 0.5;
/// A run whose temporal difference exceeds this multiple of its gradient sum is assumed to be intra
/// coded. Empirical.
pub(super) const INTRA_THRESHOLD: f64 = 2.0;

/// Horizontal luma runs distributed over a picture, each with the sum of its gradients.
#[derive(Clone, Debug, Default)]
pub struct LumaSamples(Vec<([u8; RUN_LENGTH], u32)>);

/// Mean absolute differences, in luma levels per pixel.
#[derive(Clone, Copy, Debug)]
pub(super) struct Activity {
    pub spatial: f64,
    pub temporal: f64,
}

impl LumaSamples {
    /// `luma(x, y)` reads a picture of `width` by `height`.
    pub fn from_picture(width: usize, height: usize, luma: impl Fn(usize, usize) -> u8) -> Self {
        if width <= RUN_LENGTH || height < 2 {
            return Self::default();
        }
        let run = |index: usize| {
            // A golden-ratio sequence distributes the runs evenly, without aliasing with periodic
            // content.
            let x = ((index as f64 * 0.618_034).fract() * (width - RUN_LENGTH) as f64) as usize;
            let y = index * (height - 1) / RUN_COUNT;
            let pixels: [u8; RUN_LENGTH] = std::array::from_fn(|i| luma(x + i, y));
            let gradients = pixels.iter().enumerate().map(|(i, pixel)| {
                u32::from(pixel.abs_diff(luma(x + i + 1, y)))
                    + u32::from(pixel.abs_diff(luma(x + i, y + 1)))
            });
            (pixels, gradients.sum::<u32>() / 2)
        };
        Self((0..RUN_COUNT).map(run).collect())
    }

    pub(super) fn measure_activity(&self, reference: &Self) -> Activity {
        let spatial: f64 = self.0.iter().map(|&(_, spatial)| f64::from(spatial)).sum();
        let temporal: f64 = (self.0.iter().zip(&reference.0))
            .map(|((current, spatial), (previous, _))| {
                let differences = current
                    .iter()
                    .zip(previous)
                    .map(|(a, b)| u32::from(a.abs_diff(*b)));
                f64::from(differences.sum::<u32>()).min(INTRA_THRESHOLD * f64::from(*spatial))
            })
            .sum();
        let per_pixel = |sum: f64| sum / (RUN_COUNT * RUN_LENGTH) as f64 + MIN_ACTIVITY;
        Activity {
            spatial: per_pixel(spatial),
            temporal: per_pixel(temporal),
        }
    }
}
