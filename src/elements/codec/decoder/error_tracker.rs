//! Counts decoding errors and rate-limits key frame requests.

use std::time::Duration;

/// Minimum interval between key frame requests. Trades recovery time against key frame overhead.
const MIN_REQUEST_INTERVAL: Duration = Duration::from_millis(500);
/// A single bit error can enable an annex in a header. Each such picture adds
/// `ANNEX_SCORE_INCREMENT` to the score and each decoded picture subtracts 1, so the score reaches
/// `ANNEX_SCORE_THRESHOLD` only if more than a quarter of the pictures signal the annex.
const ANNEX_SCORE_INCREMENT: u32 = 3;
const ANNEX_SCORE_THRESHOLD: u32 = 5 * ANNEX_SCORE_INCREMENT;

#[derive(Default)]
pub(super) struct ErrorTracker {
    pub decoded_count: u64,
    damaged_count: u64,
    unsupported_count: u64,
    request_count: u64,
    refresh_pending: bool,
    last_request: Option<Duration>,
    /// The most recently signalled unsupported annex and its score.
    annex_score: Option<(&'static str, u32)>,
}

impl ErrorTracker {
    pub fn record_damage(&mut self) {
        self.damaged_count += 1;
        self.refresh_pending = true;
    }

    /// Records a decoded picture. `after_gap` signals that entire pictures before it were lost.
    pub fn record_picture(&mut self, intra: bool, after_gap: bool) {
        self.refresh_pending = !intra && (self.refresh_pending || after_gap);
        self.decoded_count += 1;
        self.annex_score = self
            .annex_score
            .and_then(|(annex, score)| Some((annex, score.checked_sub(1)?)));
    }

    /// Records a header that signals `annex`. Returns whether its score has reached
    /// `ANNEX_SCORE_THRESHOLD`.
    pub fn record_unsupported_annex(&mut self, annex: &'static str) -> bool {
        let score = self
            .annex_score
            .filter(|entry| entry.0 == annex)
            .map_or(0, |entry| entry.1)
            + ANNEX_SCORE_INCREMENT;
        self.annex_score = Some((annex, score));
        self.unsupported_count += 1;
        score >= ANNEX_SCORE_THRESHOLD
    }

    /// The unsupported annex to report at EOS, if at least as many pictures were rejected as
    /// decoded.
    pub fn unsupported_annex(&self) -> Option<&'static str> {
        self.annex_score
            .filter(|_| self.decoded_count <= self.unsupported_count)
            .map(|entry| entry.0)
    }

    /// Whether to send a key frame request at `now`. A rate-limited request stays pending.
    pub fn take_request(&mut self, now: Duration) -> bool {
        let is_due = self.refresh_pending
            && self
                .last_request
                .is_none_or(|last| now.abs_diff(last) >= MIN_REQUEST_INTERVAL);
        if is_due {
            (self.refresh_pending, self.last_request) = (false, Some(now));
            self.request_count += 1;
        }
        is_due
    }

    pub fn to_structure(&self) -> gst::Structure {
        gst::Structure::builder("application/x-ratecontrol-decoder-stats")
            .field("frames-decoded", self.decoded_count)
            .field("frames-damaged", self.damaged_count)
            .field("refresh-requests", self.request_count)
            .build()
    }
}
