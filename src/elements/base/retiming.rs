//! Maps timestamps to a continuous link time across backward steps and large forward jumps.

use std::time::Duration;

/// A larger backward step is a discontinuity. Empirical: it exceeds the reordering of B-frames.
pub(super) const MAX_TIMESTAMP_REORDER: Duration = Duration::from_millis(500);
/// A larger forward step is a discontinuity, and is not waited for. Empirical: the slides of a
/// recorded talk may be half as far apart.
pub(crate) const MAX_TIMESTAMP_GAP: Duration = Duration::from_secs(60);

/// A timestamp and the link time that it maps to.
#[derive(Clone, Copy, Debug, Default)]
struct Anchor {
    timestamp: Duration,
    time: Duration,
}

impl Anchor {
    fn to_link_time(self, timestamp: Duration) -> Duration {
        timestamp
            .saturating_add(self.time)
            .saturating_sub(self.timestamp)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Retiming {
    last_timestamp: Option<Duration>,
    anchor: Anchor,
    /// The anchor before the last forward jump, which is restored if the timestamps return.
    anchor_before_jump: Option<Anchor>,
    now: Option<Duration>,
}

impl Retiming {
    pub const DISCONTINUITY_WARNING: &str = "Timestamps have stepped back, or jumped more than 60 s ahead, so \
        packets are retimed to be continuous. Set do-timestamp=true on the source, or start a \
        new segment.";

    /// Converts a timestamp of the latest buffer to link time.
    pub fn to_link_time(&self, timestamp: Duration) -> Duration {
        self.anchor.to_link_time(timestamp)
    }

    pub fn to_timestamp(&self, time: Duration) -> Duration {
        (time.saturating_add(self.anchor.timestamp)).saturating_sub(self.anchor.time)
    }

    /// Link time of the latest timestamp.
    pub fn last_time(&self) -> Option<Duration> {
        self.last_timestamp
            .map(|timestamp| self.to_link_time(timestamp))
    }

    /// Sets the current link time, so that a stream that resumes near `now` counts as paused, not as
    /// discontinuous. Pass `None` if the link time starts with the first timestamp.
    pub fn set_current_time(&mut self, now: Option<Duration>) {
        self.now = now;
    }

    /// Returns the link time of `timestamp`, and whether it is a discontinuity. After one, link time
    /// continues from the last timestamp; after a backward step, from `earliest_time` if that is later.
    pub fn map_timestamp(
        &mut self,
        timestamp: Duration,
        earliest_time: Duration,
    ) -> (Duration, bool) {
        let (last_time, time) = (self.last_time(), self.to_link_time(timestamp));
        let has_stepped_back = (self.last_timestamp.replace(timestamp))
            .is_some_and(|previous| timestamp + MAX_TIMESTAMP_REORDER < previous);
        let Some(current_time) = last_time.max(self.now) else {
            return (time, false);
        };
        let last_time = last_time.unwrap_or_default();
        let is_continuous = |time: Duration| {
            (last_time.saturating_sub(MAX_TIMESTAMP_REORDER)
                ..=current_time.saturating_add(MAX_TIMESTAMP_GAP))
                .contains(&time)
        };
        if !has_stepped_back && is_continuous(time) {
            return (time, false);
        }
        self.anchor = match self.anchor_before_jump.take() {
            Some(anchor) if is_continuous(anchor.to_link_time(timestamp)) => anchor,
            _ if !has_stepped_back && time > current_time => {
                self.anchor_before_jump = Some(self.anchor);
                Anchor {
                    timestamp,
                    time: current_time,
                }
            }
            _ => Anchor {
                timestamp,
                time: last_time.max(earliest_time),
            },
        };
        (self.to_link_time(timestamp), true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR_MS: u64 = 3_600_000;

    /// All values are in milliseconds.
    fn map_timestamps<const N: usize>(mut retiming: Retiming, timestamps: [u64; N]) -> [u128; N] {
        timestamps.map(|timestamp| {
            retiming
                .map_timestamp(Duration::from_millis(timestamp), Duration::ZERO)
                .0
                .as_millis()
        })
    }

    #[test]
    fn outlier_is_ignored_and_persistent_jump_is_removed() {
        let with_outlier = map_timestamps(Retiming::default(), [0, 40, HOUR_MS, HOUR_MS, 120, 160]);
        assert_eq!(with_outlier, [0, 40, 40, 40, 120, 160]);
        let with_jump = map_timestamps(
            Retiming::default(),
            [0, 40, HOUR_MS, HOUR_MS + 40, 30_000 + HOUR_MS],
        );
        assert_eq!(with_jump, [0, 40, 40, 80, 30_040]);
    }

    #[test]
    fn pause_matching_the_clock_is_no_discontinuity() {
        let mut retiming = Retiming::default();
        retiming.set_current_time(Some(Duration::from_millis(HOUR_MS)));
        assert_eq!(map_timestamps(retiming, [0, HOUR_MS]), [0, HOUR_MS.into()]);
    }
}
