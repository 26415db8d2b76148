//! Derives the temporal reference from timestamps.

use std::time::Duration;

use crate::format::Clock;

#[derive(Clone, Copy)]
pub(super) struct TickCounter {
    pub count: u16,
    time: Duration,
    /// Rounding error carried to the next picture, in ticks.
    remainder: f64,
}

impl TickCounter {
    pub fn new(time: Duration) -> Self {
        Self {
            count: 0,
            time,
            remainder: 0.0,
        }
    }

    /// Advances by at least one tick. If the source is faster than `clock`, the excess is not
    /// carried in `remainder`, because it would cancel the gaps of skipped frames.
    pub fn advance_to(self, time: Duration, clock: Clock) -> Self {
        let elapsed = time
            .saturating_sub(self.time)
            .div_duration_f64(clock.duration(1))
            + self.remainder;
        let (ticks, remainder) = if elapsed < 0.5 {
            (1.0, 0.0)
        } else {
            (elapsed.round(), elapsed - elapsed.round())
        };
        Self {
            count: self.count.wrapping_add(ticks as u64 as u16),
            time,
            remainder,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count_ticks(times: impl Iterator<Item = Duration>) -> Vec<u16> {
        let ticks = times.scan(TickCounter::new(Duration::ZERO), |ticks, time| {
            *ticks = ticks.advance_to(time, Clock::STANDARD);
            Some(ticks.count)
        });
        ticks.collect()
    }

    #[test]
    fn tick_count_does_not_drift_at_25_fps() {
        assert_eq!(
            count_ticks((1..=2500).map(|frame| Duration::from_millis(40 * frame)))[2499],
            2997
        );
    }

    #[test]
    fn skipped_frames_advance_ticks_after_an_hour_at_30_fps() {
        let frames = (1..=108_000).chain([108_003]);
        let counts = count_ticks(frames.map(|frame| Duration::from_secs(frame) / 30));
        assert_eq!(counts[108_000] - counts[107_999], 3);
    }
}
