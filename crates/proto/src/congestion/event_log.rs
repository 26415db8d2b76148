//! Logs an estimator's state changes and rate decisions.

use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use log::{debug, info};

use super::controller::{FeedbackSource, PathState, RateUpdate};
use crate::seconds::Seconds;

/// Minimum interval between debug lines, which limits them to ten per second.
const MIN_LOG_INTERVAL: Duration = Duration::from_millis(100);
/// Interval between debug lines while the rate stays within `STEADY_RATE_TOLERANCE` of its last
/// logged value, as a ratio.
const STEADY_LOG_INTERVAL: Duration = Duration::from_millis(500);
const STEADY_RATE_TOLERANCE: f64 = 0.05;
/// Overdue feedback is logged from this time on, when it has reduced the rate by about a third.
const MIN_LOGGED_OVERDUE: Seconds = Seconds::from_millis(50);

/// Its `Display` form is the prefix of each line, which distinguishes the estimators of a process.
#[derive(Debug)]
pub(super) struct EventLog {
    id: u32,
    source: FeedbackSource,
    is_competing: bool,
    last_line_time: Option<Duration>,
    /// Summary of the rate updates since the last logged one.
    pending: Option<PendingUpdates>,
}

#[derive(Clone, Copy, Debug)]
struct PendingUpdates {
    /// Rate before the first of the updates, in bit/s.
    old_rate: f64,
    update_count: u64,
    lost_count: i64,
}

impl Default for EventLog {
    fn default() -> Self {
        static NEXT_ID: AtomicU32 = AtomicU32::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            source: FeedbackSource::None,
            is_competing: false,
            last_line_time: None,
            pending: None,
        }
    }
}

impl fmt::Display for EventLog {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "estimator {}", self.id)
    }
}

impl EventLog {
    /// Logs a change of the feedback source or of the competing-flow state.
    pub fn log_state(&mut self, now: Duration, source: FeedbackSource, path: &PathState) {
        let previous_source = std::mem::replace(&mut self.source, source);
        if source != previous_source {
            info!(
                "{self} at {now:.3?}: feedback source {previous_source:?} -> {source:?}, \
                 RTT {:.1} ms, feedback overdue {:.0} ms",
                to_millis(path.rtt),
                to_millis(path.feedback_overdue),
            );
        }
        if path.is_competing != std::mem::replace(&mut self.is_competing, path.is_competing) {
            info!(
                "{self} at {now:.3?}: competing flow {}, queuing delay {:.1} ms",
                if path.is_competing {
                    "detected"
                } else {
                    "ended"
                },
                to_millis(path.queuing_delay),
            );
        }
    }

    /// Logs `update`, which replaced `old_rate`, or merges it into the next line.
    pub fn log_update(
        &mut self,
        now: Duration,
        old_rate: f64,
        update: &RateUpdate,
        path: &PathState,
    ) {
        let mut pending = self.pending.take().unwrap_or(PendingUpdates {
            old_rate,
            update_count: 0,
            lost_count: 0,
        });
        pending.update_count += 1;
        pending.lost_count = pending.lost_count.saturating_add(update.lost_delta);
        let rate_change = (update.rate - pending.old_rate).abs();
        let interval = match rate_change > STEADY_RATE_TOLERANCE * pending.old_rate {
            true => MIN_LOG_INTERVAL,
            false => STEADY_LOG_INTERVAL,
        };
        if !self.try_start_line(now, interval) {
            self.pending = Some(pending);
            return;
        }
        debug!(
            "{self} at {now:.3?}: rate {:.0} -> {:.0} bit/s, reason {:?}, queuing delay {:.1} ms, \
             RTT {:.1} ms, capacity {}, {} packets lost in {} updates",
            pending.old_rate,
            update.rate,
            update.reason,
            to_millis(path.queuing_delay),
            to_millis(path.rtt),
            (update.capacity).map_or("unknown".into(), |rate| format!("{rate:.0} bit/s")),
            pending.lost_count,
            pending.update_count,
        );
    }

    /// Logs the reduced `rate`, in bit/s, while feedback is overdue and has not timed out.
    pub fn log_overdue(&mut self, now: Duration, rate: f64, path: &PathState) {
        if path.feedback_overdue >= MIN_LOGGED_OVERDUE
            && !path.is_timed_out
            && self.try_start_line(now, MIN_LOG_INTERVAL)
        {
            debug!(
                "{self} at {now:.3?}: rate reduced to {rate:.0} bit/s, feedback overdue {:.0} ms",
                to_millis(path.feedback_overdue),
            );
        }
    }

    /// Returns whether `interval` has passed since the last debug line; if so, records a new one.
    fn try_start_line(&mut self, now: Duration, interval: Duration) -> bool {
        let is_due = (self.last_line_time).is_none_or(|time| now.abs_diff(time) >= interval);
        if is_due {
            self.last_line_time = Some(now);
        }
        is_due
    }
}

fn to_millis(time: Seconds) -> f64 {
    time.0 * 1e3
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::congestion::controller::RateReason;

    /// Returns the number of lines logged for 10 s of updates, one per millisecond.
    fn count_lines(rate_at: impl Fn(u64) -> f64) -> usize {
        let mut event_log = EventLog::default();
        let is_logged = |&millisecond: &u64| {
            let update = RateUpdate {
                rate: rate_at(millisecond + 1),
                reason: RateReason::TrackCapacity,
                capacity: None,
                lost_delta: 0,
            };
            let now = Duration::from_millis(millisecond);
            event_log.log_update(now, rate_at(millisecond), &update, &PathState::default());
            event_log.pending.is_none()
        };
        (0..10_000).filter(is_logged).count()
    }

    #[test]
    fn steady_rate_logs_two_lines_per_second() {
        assert_eq!(count_lines(|_| 1e6), 20);
    }

    #[test]
    fn changing_rate_logs_ten_lines_per_second() {
        assert_eq!(count_lines(|time| 1e3 * 1.001f64.powi(time as i32)), 100);
    }
}
