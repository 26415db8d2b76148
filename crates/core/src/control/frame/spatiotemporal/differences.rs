//! f_d of Eq. 11: the mean square difference between source frames as a function of their distance.

use std::collections::VecDeque;

use crate::control::frame::Luma;

const HISTORY_FRAMES: usize = 8;
/// Maximum rows compared per frame. Taller pictures are subsampled to bound the CPU time.
const MAX_ROWS: usize = 144;

#[derive(Default)]
pub(super) struct FrameDifferences {
    /// Subsampled luma of recent frames, newest first.
    frames: VecDeque<Vec<u8>>,
    /// Mean square difference from the newest frame to each earlier one.
    errors: Vec<f64>,
}

impl FrameDifferences {
    pub fn push(&mut self, luma: Luma) {
        let mut newest = if self.frames.len() > HISTORY_FRAMES {
            self.frames.pop_back().unwrap_or_default()
        } else {
            Vec::new()
        };
        newest.clear();
        for row in luma
            .samples
            .chunks(luma.stride)
            .take(luma.height)
            .step_by(luma.height.div_ceil(MAX_ROWS))
        {
            newest.extend_from_slice(&row[..luma.width]);
        }
        self.frames.retain(|frame| frame.len() == newest.len());
        self.errors.clear();
        self.errors.extend(
            self.frames
                .iter()
                .map(|frame| compute_mean_square_difference(frame, &newest)),
        );
        self.frames.push_front(newest);
    }

    /// Returns the mean square difference over `distance` frames, extrapolated linearly beyond the
    /// stored history.
    pub fn mse_at_distance(&self, distance: u32) -> f64 {
        let stored_distance = self.errors.len().min(distance as usize);
        stored_distance.checked_sub(1).map_or(0.0, |index| {
            self.errors[index] * f64::from(distance) / stored_distance as f64
        })
    }
}

fn compute_mean_square_difference(a: &[u8], b: &[u8]) -> f64 {
    // Chunks of 4096 samples keep each sum within 32 bits, which vectorises well.
    let sum_chunk = |(a, b): (&[u8], &[u8])| {
        a.iter()
            .zip(b)
            .map(|(a, b)| u32::from(u16::from(a.abs_diff(*b)).pow(2)))
            .sum::<u32>()
    };
    a.chunks(4096)
        .zip(b.chunks(4096))
        .map(sum_chunk)
        .map(f64::from)
        .sum::<f64>()
        / a.len() as f64
}
