//! The Join score, computed locally from an original and a degraded clip.

use super::dsp::Cell;
use super::features::{Edges, Size};
use ratecontrol_core::control::frame::Luma;
use ratecontrol_core::cpu::Cpu;

/// The ITS reduced-reference score of one window of video, from 0 (no impairment) to 1.
///
/// It compares the strength and the orientation of edges in regions of 8×8 pixels, and averages the
/// worst 5% of the regions. A window should last 0.2 s; the score of a clip is the mean of
/// its window scores. The weights have not been checked against the paper that defines them, and
/// this is not an implementation of ANSI T1.801.03.
///
/// ```
/// use gstratecontrol::quality::Join;
///
/// let luma: Vec<u8> = (0..176 * 144).map(|index| (index % 251) as u8).collect();
/// let (mut same, mut grey) = (Join::new(176, 144), Join::new(176, 144));
/// same.add(&luma, &luma);
/// grey.add(&luma, &[128; 176 * 144]);
/// assert_eq!(same.value(), Some(0.0));
/// assert!(grey.value() > Some(0.2));
/// ```
#[derive(Clone, Debug)]
pub struct Join {
    cpu: Cpu,
    width: usize,
    height: usize,
    frame_count: u64,
    /// Per-cell sums of the original and of the degraded frames.
    sums: [Vec<Cell<u64>>; 2],
}

impl Join {
    /// Creates a scorer for luma planes of `width` × `height` 8-bit samples, row-major without
    /// padding.
    pub fn new(width: usize, height: usize) -> Self {
        Self {
            cpu: Cpu::detect(),
            width,
            height,
            frame_count: 0,
            sums: Default::default(),
        }
    }

    /// Adds the next frame. Data after the luma plane, such as chroma, is ignored.
    ///
    /// # Panics
    ///
    /// If `original` or `degraded` is shorter than `width * height`.
    pub fn add(&mut self, original: &[u8], degraded: &[u8]) {
        for (sums, plane) in self.sums.iter_mut().zip([original, degraded]) {
            let luma = Luma {
                samples: &plane[..self.width * self.height],
                stride: self.width,
                width: self.width,
                height: self.height,
            };
            let cells = Edges::from_luma(self.cpu, luma).cells;
            sums.resize(cells.len(), Cell::default());
            for (sum, cell) in sums.iter_mut().zip(cells) {
                sum.add(cell, 1);
            }
        }
        self.frame_count += 1;
    }

    /// Returns the score of all frames added; `None` before the first, or if the picture is under
    /// 30×22.
    pub fn value(&self) -> Option<f64> {
        if self.sums[0].is_empty() {
            return None;
        }
        let size = Size::clamped(self.width, self.height);
        let [original, degraded] =
            (self.sums.each_ref()).map(|sums| Edges::from_sums(size, sums, self.frame_count));
        original.join_score(&degraded)
    }
}
