//! Splits the displayed pictures into windows by RTP timestamp.
//!
//! Each picture is weighted by its display duration. A frame that the sender skipped therefore
//! gives equal windows at both ends, whereas a frame lost in the network does not.

use super::dsp::Cell;
use super::features::Edges;
use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;

/// Windows start at multiples of this (0.2 s). The last window before a timestamp wrap is shorter.
pub const WINDOW_TICKS: u32 = RTP_VIDEO_CLOCK_RATE / 5;
/// A larger timestamp step is a discontinuity, and the windows within it are skipped.
const MAX_FREEZE_TICKS: i32 = 10 * RTP_VIDEO_CLOCK_RATE as i32;

/// Returns the signed difference `later - earlier` of two RTP timestamps.
pub fn ticks_between(earlier: u32, later: u32) -> i32 {
    later.wrapping_sub(earlier) as i32
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Window {
    /// RTP timestamp of the start of the window.
    pub start: u32,
    pub edges: Edges,
}

#[derive(Debug)]
pub(super) struct WindowAccumulator {
    /// RTP timestamp up to which `sums` is accumulated.
    now: u32,
    /// Whether the current window has been accumulated from its start.
    is_complete: bool,
    current_edges: Edges,
    sums: Vec<Cell<u64>>,
}

impl WindowAccumulator {
    pub fn starting_at(now: u32) -> Self {
        Self {
            now,
            is_complete: false,
            current_edges: Edges::default(),
            sums: Vec::new(),
        }
    }

    /// Discards the current window, and resumes accumulation at `now`.
    pub fn jump_to(&mut self, now: u32) {
        (self.now, self.is_complete) = (now, false);
        self.sums.fill(Cell::default());
    }

    /// Accumulates the current picture until `time`, and returns the windows completed by then.
    pub fn advance_to(&mut self, time: u32) -> Vec<Window> {
        if ticks_between(self.now, time) > MAX_FREEZE_TICKS {
            self.jump_to(time);
        }
        let mut completed = Vec::new();
        while let remaining_ticks @ 1.. = ticks_between(self.now, time) {
            let start = self.now - self.now % WINDOW_TICKS;
            let end = start.checked_add(WINDOW_TICKS).unwrap_or(0);
            let ticks = end.wrapping_sub(self.now).min(remaining_ticks as u32);
            for (sum, &cell) in self.sums.iter_mut().zip(&self.current_edges.cells) {
                sum.add(cell, ticks);
            }
            self.now = self.now.wrapping_add(ticks);
            if self.now == end {
                let window = self.close_window(start, end.wrapping_sub(start).into());
                completed.extend(std::mem::replace(&mut self.is_complete, true).then_some(window));
            }
        }
        completed
    }

    /// Sets the displayed picture. A size change resets the sums of the current window.
    pub fn set_picture(&mut self, edges: Edges) {
        if edges.size != self.current_edges.size {
            self.sums = vec![Cell::default(); edges.cells.len()];
        }
        self.current_edges = edges;
    }

    fn close_window(&mut self, start: u32, ticks: u64) -> Window {
        let edges = Edges::from_sums(self.current_edges.size, &self.sums, ticks);
        self.sums.fill(Cell::default());
        Window { start, edges }
    }
}

#[cfg(test)]
mod tests {
    use super::super::features::tests::{as_luma, make_scene};
    use super::*;
    use ratecontrol_core::cpu::Cpu;

    /// Returns the windows of a 30 Hz stream starting at `origin`, of which only `frames` are
    /// displayed.
    fn collect_windows(origin: u32, frames: impl IntoIterator<Item = u32>) -> Vec<Window> {
        let (mut windows, mut completed) = (None, Vec::new());
        for frame in frames {
            let time = origin.wrapping_add(3000 * frame);
            let windows = windows.get_or_insert(WindowAccumulator::starting_at(time));
            completed.extend(windows.advance_to(time));
            windows.set_picture(Edges::from_luma(
                Cpu::detect(),
                as_luma(&make_scene(frame as usize)),
            ));
        }
        completed
    }

    #[test]
    fn late_start_yields_same_windows_across_timestamp_wrap() {
        let origin = u32::MAX - 50_000;
        let (early, late) = (
            collect_windows(origin, 0..31),
            collect_windows(origin, 8..31),
        );
        let starts: Vec<_> = late.iter().map(|window| window.start).collect();
        assert_eq!(starts, [4_294_944_000, 4_294_962_000, 0, 18_000]);
        assert!(early.ends_with(&late));
    }

    #[test]
    fn missing_picture_changes_only_its_own_window() {
        let (complete, with_gap) = (
            collect_windows(0, 0..25),
            collect_windows(0, (0..25).filter(|&frame| frame != 14)),
        );
        let is_equal: Vec<_> = complete
            .iter()
            .zip(&with_gap)
            .map(|(a, b)| a == b)
            .collect();
        assert_eq!(is_equal, [true, false, true]);
    }

    #[test]
    fn freeze_repeats_picture_and_discontinuity_is_skipped() {
        let frozen = collect_windows(0, [0, 30]);
        let picture = Edges::from_luma(Cpu::detect(), as_luma(&make_scene(0)));
        assert_eq!(frozen.len(), 4);
        assert!(frozen.iter().all(|window| window.edges == picture));
        assert!(collect_windows(0, [0, 100_000]).is_empty());
    }
}
