//! Time-varying delay and loss from a trace.

use std::sync::Arc;
use std::time::Duration;

use super::capacity::split_periods;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Condition {
    /// One-way delay.
    pub delay: Duration,
    /// Packet loss probability.
    pub loss: f64,
}

/// A step function of time; the first condition also applies before its start time. The default
/// adds no delay or loss.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Conditions {
    changes: Arc<Vec<(Duration, Condition)>>,
    period: Option<Duration>,
    max_delay: Duration,
}

impl Conditions {
    /// `changes` must be sorted by time. If `period` is set, they repeat with that period.
    pub(super) fn new(changes: Vec<(Duration, Condition)>, period: Option<Duration>) -> Self {
        let max_delay = changes.iter().map(|(_, change)| change.delay).max();
        Self {
            changes: changes.into(),
            period,
            max_delay: max_delay.unwrap_or_default(),
        }
    }

    pub fn at(&self, time: Duration) -> Condition {
        let (_, time) = split_periods(time, self.period);
        let started_count = self.changes.partition_point(|&(start, _)| start <= time);
        (self.changes.get(started_count.saturating_sub(1)))
            .map_or_else(Condition::default, |change| change.1)
    }

    pub fn max_delay(&self) -> Duration {
        self.max_delay
    }
}
