//! Rectangular regions within a square of the integral image, and their means.

use super::integral_image::{Channels, IntegralImage, LUMA, LUMA_SQUARED};

/// A rectangle within a square, stored as the offsets of its corners in the integral image.
#[derive(Clone, Copy)]
pub(super) struct Patch {
    corners: [usize; 4],
    inverse_area: f32,
}

impl Patch {
    #[inline(always)]
    pub fn mean(&self, sums: &[Channels], channel: usize) -> f32 {
        let corner_sum = |corner: usize| sums[self.corners[corner]][channel];
        corner_sum(0)
            .wrapping_sub(corner_sum(1))
            .wrapping_sub(corner_sum(2))
            .wrapping_add(corner_sum(3)) as f32
            * self.inverse_area
    }

    /// Standard deviation of the luma in the patch.
    pub fn luma_deviation(&self, sums: &[Channels]) -> f32 {
        (self.mean(sums, LUMA_SQUARED) - self.mean(sums, LUMA).powi(2))
            .max(0.0)
            .sqrt()
    }
}

/// Builds patches for a square of one size. Coordinates are percentages of its side.
pub(super) struct PatchBuilder {
    pub side: usize,
    stride: usize,
}

impl PatchBuilder {
    pub fn new(side: usize, image: &IntegralImage) -> Self {
        Self {
            side,
            stride: image.width + 1,
        }
    }

    fn percent_to_cells(&self, percent: usize) -> usize {
        (percent * self.side + 50) / 100
    }

    fn build_patch(&self, left: usize, right: usize, (top, bottom): (usize, usize)) -> Patch {
        let top = self.percent_to_cells(top);
        let bottom = self.percent_to_cells(bottom).max(top + 1);
        let corner = |x, y| y * self.stride + x;
        Patch {
            corners: [
                corner(left, top),
                corner(right, top),
                corner(left, bottom),
                corner(right, bottom),
            ],
            inverse_area: 1.0 / ((right - left) * (bottom - top)) as f32,
        }
    }

    pub fn build_centered(&self, margin: usize, rows: (usize, usize)) -> Patch {
        let margin = self.percent_to_cells(margin).min((self.side - 1) / 2);
        self.build_patch(margin, self.side - margin, rows)
    }

    /// Returns a mirrored pair of patches as `[left, right]`.
    pub fn build_pair(&self, (outer, inner): (usize, usize), rows: (usize, usize)) -> [Patch; 2] {
        let (outer, inner) = (self.percent_to_cells(outer), self.percent_to_cells(inner));
        [
            self.build_patch(outer, inner, rows),
            self.build_patch(self.side - inner, self.side - outer, rows),
        ]
    }
}
