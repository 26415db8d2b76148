//! Sender side: scores each window for link impairment and for end-to-end quality. It is driven by
//! source frames, so it continues while no frame is sent and no report arrives.

use std::collections::VecDeque;
use std::time::Duration;

use super::features::Edges;
use super::scorer::{MAX_WINDOWS, WindowScore, truncate_front};
use super::windows::{Window, WindowAccumulator, ticks_between};
use ratecontrol_core::control::frame::Luma;
use ratecontrol_core::control::frame::vqm_rule::REPORT_TIMEOUT;
use ratecontrol_core::cpu::Cpu;
use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;

/// Added to the minimum report delay to form the timeout, so that two lost reports (400 ms) do not
/// count as a freeze.
const REPORT_TIMEOUT_MARGIN: Duration = Duration::from_millis(450);
/// Number of reports over which the minimum delay is taken; a lasting change takes effect in 2 s.
const DELAY_WINDOW_REPORTS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct QualitySample {
    /// The window's first RTP timestamp, and the running time of the frame that ended it.
    pub start: u32,
    pub time: Duration,
    /// Join score of the receiver's picture against the sender's own decoded picture.
    pub link_score: f64,
    /// Join score of the receiver's picture against the source; `None` if their sizes differ.
    pub end_to_end_score: Option<f64>,
    /// `false` if the report timed out, in which case the display is assumed to be frozen.
    pub is_reported: bool,
}

/// The latest window that the receiver reported.
struct ReportedWindow {
    source_edges: Edges,
    sent_edges: Edges,
    link_score: f64,
}

#[derive(Default)]
pub struct Monitor {
    /// RTP timestamp and running time of the last frame sent.
    time_reference: Option<(u32, Duration)>,
    /// Edges of the latest source frame, kept until `time_reference` is set.
    initial_edges: Edges,
    windows: Option<WindowAccumulator>,
    /// Source windows without a sample yet, oldest first, each with its end time.
    pending_windows: VecDeque<(Window, Duration)>,
    /// Start timestamps of the windows whose report timed out.
    timed_out_starts: VecDeque<u32>,
    report_delays: VecDeque<Duration>,
    last_reported: Option<ReportedWindow>,
}

impl Monitor {
    /// Call for each frame that is sent.
    pub fn on_frame_sent(&mut self, timestamp: u32, time: Duration) {
        self.time_reference = Some((timestamp, time));
        self.windows.get_or_insert_with(|| {
            let mut windows = WindowAccumulator::starting_at(timestamp);
            windows.set_picture(std::mem::take(&mut self.initial_edges));
            windows
        });
    }

    /// Call for each source frame, sent or skipped. Returns a sample for each window whose report
    /// has now timed out.
    pub fn on_source_frame(
        &mut self,
        luma: Luma,
        now: Duration,
        frame_interval: Duration,
    ) -> Vec<QualitySample> {
        let edges = Edges::from_luma(Cpu::detect(), luma);
        let (Some(windows), Some((timestamp, time))) = (&mut self.windows, self.time_reference)
        else {
            self.initial_edges = edges;
            return Vec::new();
        };
        // Round up, so that a window ends here no later than at the payloader.
        let seconds = now.as_secs_f64() - time.as_secs_f64();
        let ticks = (seconds * f64::from(RTP_VIDEO_CLOCK_RATE)) as i64 + 2;
        let ended = windows.advance_to(timestamp.wrapping_add(ticks as u32));
        windows.set_picture(edges);
        (self.pending_windows).extend(ended.into_iter().map(|window| (window, now)));
        truncate_front(&mut self.pending_windows, MAX_WINDOWS);

        // The receiver reports a window only when the next frame arrives.
        let min_delay = self
            .report_delays
            .iter()
            .copied()
            .min()
            .unwrap_or(REPORT_TIMEOUT);
        let timeout = min_delay + REPORT_TIMEOUT_MARGIN.max(2 * frame_interval);
        let count = (self.pending_windows).partition_point(|&(_, ended)| ended + timeout < now);
        let timed_out: Vec<_> = self.pending_windows.drain(..count).collect();
        (timed_out
            .iter()
            .map(|(window, ended)| self.score_freeze(window, *ended)))
        .collect()
    }

    /// Returns `None` if the window has already been scored as a freeze.
    pub fn on_report_score(&mut self, score: WindowScore, now: Duration) -> Option<QualitySample> {
        self.report_delays.push_back(now.saturating_sub(score.time));
        truncate_front(&mut self.report_delays, DELAY_WINDOW_REPORTS);
        if self.timed_out_starts.contains(&score.start) {
            return None;
        }
        // Earlier pending windows are discarded: their reports were lost, but the path works.
        let count = (self.pending_windows)
            .partition_point(|(window, _)| ticks_between(window.start, score.start) >= 0);
        let source_edges = (self.pending_windows.drain(..count).next_back())
            .and_then(|(window, _)| (window.start == score.start).then_some(window.edges));
        let coding_score = (source_edges.as_ref())
            .and_then(|source_edges| source_edges.join_score(&score.sent_edges));
        if let Some(source_edges) = source_edges {
            self.last_reported = Some(ReportedWindow {
                source_edges,
                sent_edges: score.sent_edges,
                link_score: score.join,
            });
        }
        Some(QualitySample {
            start: score.start,
            time: score.time,
            link_score: score.join,
            end_to_end_score: coding_score
                .map(|coding_score| combine_scores(coding_score, score.join)),
            is_reported: true,
        })
    }

    /// Scores a freeze by the change in the source since the last reported window, because the
    /// sender's own decoded picture may be frozen too.
    fn score_freeze(&mut self, window: &Window, end_time: Duration) -> QualitySample {
        self.timed_out_starts.push_back(window.start);
        truncate_front(&mut self.timed_out_starts, MAX_WINDOWS);
        let score_against = |select_edges: fn(&ReportedWindow) -> &Edges| {
            let last = self.last_reported.as_ref()?;
            Some(combine_scores(
                window.edges.join_score(select_edges(last))?,
                last.link_score,
            ))
        };
        QualitySample {
            start: window.start,
            time: end_time,
            link_score: score_against(|last| &last.source_edges).unwrap_or(1.0),
            end_to_end_score: score_against(|last| &last.sent_edges).or(Some(1.0)),
            is_reported: false,
        }
    }
}

/// Combines two impairment scores; `second` applies to the quality that remains after `first`.
fn combine_scores(first: f64, second: f64) -> f64 {
    first + (1.0 - first) * second
}
