//! Sender side: compares each report with the history of the sender's own decoded pictures.

use std::collections::VecDeque;
use std::time::Duration;

use super::display::{DisplayUpdate, PictureDigest};
use super::features::Edges;
use super::report::Report;
use super::windows::{Window, ticks_between};

/// Ten seconds of 0.2 s windows.
pub(super) const MAX_WINDOWS: usize = 50;
/// Ten seconds at 120 frames/s.
const MAX_PICTURES: usize = 1200;
/// Number of recent reports that are checked for duplicates.
const DUPLICATE_WINDOW_REPORTS: usize = 64;

/// Number of reports by outcome.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReportCounts {
    pub accepted: u64,
    /// Windows without a report, between two reported windows.
    pub lost: u64,
    /// Reports that arrived after a newer one, or that refer to data no longer in the history.
    pub late: u64,
    pub repeated: u64,
    pub malformed: u64,
    pub other_version: u64,
    pub other_stream: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct WindowScore {
    pub join: f64,
    /// The window's first RTP timestamp, and the running time of the frame that ended it.
    pub start: u32,
    pub time: Duration,
    /// Edges of the sender's own decoded pictures in this window.
    pub sent_edges: Edges,
}

/// Result of comparing the receiver's latest picture with the sender's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PictureMatch {
    Same,
    Differs,
    /// The receiver has no picture, or its picture predates a window that should have had newer
    /// ones.
    Frozen,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ReportScore {
    pub score: Option<WindowScore>,
    pub picture_match: PictureMatch,
}

#[derive(Debug, Default)]
pub struct Scorer {
    pub counts: ReportCounts,
    ssrc: Option<u32>,
    /// Windows without a report yet, oldest first.
    windows: VecDeque<(Window, Duration)>,
    /// Pictures from the last reported one onwards.
    pictures: VecDeque<PictureDigest>,
    recent_reports: VecDeque<(Option<u32>, Option<PictureDigest>)>,
    /// Windows evicted from the history since the last score; `None` before the first score.
    expired_count: Option<u64>,
}

impl Scorer {
    /// Resets all state except `counts`.
    pub fn restart(&mut self) {
        *self = Self {
            counts: self.counts,
            ..Self::default()
        };
    }

    /// Records the sender's own decoder output for the frame at `time`.
    pub fn on_display_update(&mut self, update: DisplayUpdate, time: Duration) {
        if self.ssrc != Some(update.ssrc) {
            self.restart();
            self.ssrc = Some(update.ssrc);
        }
        let windows = update.windows.into_iter().map(|window| (window, time));
        self.windows.extend(windows);
        self.pictures.extend(update.picture);
        let expired = truncate_front(&mut self.windows, MAX_WINDOWS);
        self.expired_count = self.expired_count.map(|count| count + expired as u64);
        truncate_front(&mut self.pictures, MAX_PICTURES);
    }

    /// Returns `None` if `report` is a duplicate, is late or belongs to another stream.
    pub fn evaluate_report(&mut self, report: &Report) -> Option<ReportScore> {
        let start = report.window.as_ref().map(|&(start, _)| start);
        let window = (self.windows.iter()).position(|(window, _)| Some(window.start) == start);
        let picture = report.picture.and_then(|remote| {
            (self.pictures.iter()).position(|local| local.timestamp == remote.timestamp)
        });
        let ignored_counter = if self.ssrc != Some(report.ssrc) {
            Some(&mut self.counts.other_stream)
        } else if self.recent_reports.contains(&(start, report.picture)) {
            Some(&mut self.counts.repeated)
        } else if start.map_or(picture, |_| window).is_none() {
            Some(&mut self.counts.late)
        } else {
            None
        };
        if let Some(count) = ignored_counter {
            *count += 1;
            return None;
        }
        self.counts.accepted += 1;
        self.recent_reports.push_back((start, report.picture));
        truncate_front(&mut self.recent_reports, DUPLICATE_WINDOW_REPORTS);

        let score = window.and_then(|index| self.score_window(index, report));
        self.pictures.drain(..picture.unwrap_or(0));
        let is_stale = |remote: PictureDigest| {
            score.as_ref().is_some_and(|score| {
                score.join > 0.0 && ticks_between(remote.timestamp, score.start) > 0
            })
        };
        let picture_match = match report.picture {
            None => PictureMatch::Frozen,
            Some(remote) if is_stale(remote) => PictureMatch::Frozen,
            // A picture that is no longer in the history is too old to act on.
            Some(remote) if picture.is_none() || self.pictures[0] == remote => PictureMatch::Same,
            Some(_) => PictureMatch::Differs,
        };
        Some(ReportScore {
            score,
            picture_match,
        })
    }

    fn score_window(&mut self, index: usize, report: &Report) -> Option<WindowScore> {
        let (start, remote) = report.window.as_ref()?;
        let (local, time) = self.windows.drain(..=index).next_back()?;
        if let Some(expired) = self.expired_count.replace(0) {
            self.counts.lost += expired + index as u64;
        }
        Some(WindowScore {
            join: local
                .edges
                .compute_features(remote.region_side)
                .join_score(remote),
            start: *start,
            time,
            sent_edges: local.edges,
        })
    }
}

/// Removes the oldest entries beyond `max_length`, and returns their count.
pub(super) fn truncate_front<T>(history: &mut VecDeque<T>, max_length: usize) -> usize {
    history
        .drain(..history.len().saturating_sub(max_length))
        .len()
}

#[cfg(test)]
mod tests {
    use super::super::features::tests::{as_luma, make_scene};
    use super::super::reporter::Reporter;
    use super::*;
    use crate::display::DisplayTracker;

    const SSRC: u32 = 7;

    /// Yields one picture per window, with its frame index as the checksum.
    fn make_updates(
        frames: impl IntoIterator<Item = usize>,
    ) -> impl Iterator<Item = DisplayUpdate> {
        let mut tracker = DisplayTracker::new(SSRC, 0);
        (0..).zip(frames).map(move |(window, frame)| {
            let digest = PictureDigest {
                timestamp: 18_000 * window,
                checksum: frame as u16,
            };
            tracker.on_packet(window as u16, digest.timestamp);
            tracker.on_picture(digest, as_luma(&make_scene(frame)), std::iter::empty())
        })
    }

    fn make_scorer_and_reports<I: IntoIterator<Item = usize>>(
        sent: I,
        received: I,
    ) -> (Scorer, Vec<Report>) {
        let (mut scorer, mut reporter) = (Scorer::default(), Reporter::new(SSRC));
        make_updates(sent).for_each(|update| scorer.on_display_update(update, Duration::ZERO));
        let reports =
            make_updates(received).flat_map(|update| reporter.build_reports(update, None));
        (scorer, reports.collect())
    }

    #[test]
    fn corrupt_picture_is_detected_by_checksum_then_by_window_score() {
        let (mut scorer, reports) = make_scorer_and_reports([0, 1, 2, 3, 4], [0, 1, 2, 9, 4]);
        let results = reports.iter().map(|report| {
            let result = scorer.evaluate_report(report).unwrap();
            (result.score.unwrap().join > 0.0, result.picture_match)
        });
        let (same, differs) = (PictureMatch::Same, PictureMatch::Differs);
        assert!(results.eq([(false, same), (false, differs), (true, same)]));
    }

    #[test]
    fn duplicate_late_and_foreign_reports_are_counted_and_ignored() {
        let (mut scorer, reports) = make_scorer_and_reports(0..7, 0..7);
        let other_stream_report = Report {
            ssrc: SSRC + 1,
            ..reports[4].clone()
        };
        let order = [0, 0, 3, 2].map(|index| &reports[index]);
        let accepted = (order.into_iter().chain([&other_stream_report, &reports[4]]))
            .map(|report| scorer.evaluate_report(report).is_some());
        assert!(accepted.eq([true, false, true, false, false, true]));
        let expected = ReportCounts {
            accepted: 3,
            lost: 2,
            late: 1,
            repeated: 1,
            other_stream: 1,
            ..ReportCounts::default()
        };
        assert_eq!(scorer.counts, expected);
    }

    #[test]
    fn history_is_bounded() {
        let (mut scorer, reports) = make_scorer_and_reports(0..MAX_WINDOWS + 3, 0..4);
        assert_eq!(scorer.windows.len(), MAX_WINDOWS);
        assert_eq!(scorer.evaluate_report(&reports[0]), None);
        assert!(scorer.evaluate_report(&reports[1]).is_some());
    }
}
