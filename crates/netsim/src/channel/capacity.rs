//! Cumulative capacity of a bottleneck as a function of time.

use std::sync::Arc;
use std::time::Duration;

use ratecontrol_core::units::{BitRate, Bits};

/// An amount of data in bit/s × ns (10⁻⁹ bit), so that sums are exact integers.
pub(super) type Work = u128;

const WORK_PER_BIT: Work = 1_000_000_000;

pub(super) fn bits_to_work(bits: Bits) -> Work {
    Work::from(bits.0) * WORK_PER_BIT
}

pub(super) fn work_to_bits(work: Work) -> Bits {
    Bits(u64::try_from(work.div_ceil(WORK_PER_BIT)).unwrap_or(u64::MAX))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Step {
    start: Duration,
    rate: BitRate,
    work_before: Work,
}

impl Step {
    fn work_until(&self, time: Duration) -> Work {
        self.work_before + Work::from(self.rate.0) * time.saturating_sub(self.start).as_nanos()
    }
}

/// Rate of one delivery opportunity in a mahimahi trace, in bit/s: 1500 bytes per millisecond.
const OPPORTUNITY_RATE: Work = 1500 * 8 * 1000;
const NANOS_PER_MILLI: u128 = 1_000_000;
const OPPORTUNITY_WORK: Work = OPPORTUNITY_RATE * NANOS_PER_MILLI;

/// Both lists are non-empty. They use `Arc<Vec>` because `Arc<[T]>` would copy a long list.
#[derive(Clone, Debug, PartialEq, Eq)]
enum RateProfile {
    Steps(Arc<Vec<Step>>),
    /// End time of each delivery opportunity in milliseconds, sorted and at least 1.
    Opportunities(Arc<Vec<u64>>),
}

impl RateProfile {
    fn work_until(&self, time: Duration) -> Work {
        match self {
            Self::Steps(steps) => step_at(steps, time).work_until(time),
            Self::Opportunities(ends) => {
                let (earlier_count, count) = count_opportunities(ends, time.as_millis() as u64 + 1);
                earlier_count * OPPORTUNITY_WORK
                    + count * OPPORTUNITY_RATE * (time.as_nanos() % NANOS_PER_MILLI)
            }
        }
    }

    fn nanos_for(&self, work: Work) -> Option<u128> {
        match self {
            Self::Steps(steps) => {
                let step = &steps[steps
                    .partition_point(|step| step.work_before < work)
                    .saturating_sub(1)];
                let remainder = match work.saturating_sub(step.work_before) {
                    0 => 0,
                    remainder => remainder.checked_div(step.rate.0.into())?,
                };
                Some(step.start.as_nanos() + remainder)
            }
            Self::Opportunities(_) if work == 0 => Some(0),
            Self::Opportunities(ends) => {
                let end = *ends.get(((work - 1) / OPPORTUNITY_WORK) as usize)?;
                let (earlier_count, count) = count_opportunities(ends, end);
                let remainder =
                    (work - earlier_count * OPPORTUNITY_WORK) / (count * OPPORTUNITY_RATE);
                Some(u128::from(end - 1) * NANOS_PER_MILLI + remainder)
            }
        }
    }
}

fn step_at(steps: &[Step], time: Duration) -> &Step {
    &steps[steps
        .partition_point(|step| step.start <= time)
        .saturating_sub(1)]
}

/// Returns the number of `ends` less than `millisecond`, and the number equal to it.
fn count_opportunities(ends: &[u64], millisecond: u64) -> (u128, u128) {
    let earlier_count = ends.partition_point(|&end| end < millisecond);
    let count = ends[earlier_count..].partition_point(|&end| end == millisecond);
    (earlier_count as u128, count as u128)
}

/// Returns the number of whole periods in `time`, and the remainder.
pub(super) fn split_periods(time: Duration, period: Option<Duration>) -> (u128, Duration) {
    period.map_or((0, time), |period| {
        let (time, period) = (time.as_nanos(), period.as_nanos());
        (time / period, Duration::from_nanos((time % period) as u64))
    })
}

/// A piecewise constant link rate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Capacity {
    profile: RateProfile,
    /// Repetition period of `profile`. If it is `None`, the last step applies indefinitely.
    period: Option<Duration>,
}

impl Capacity {
    /// A rate at which any buffer is transmitted in under a nanosecond.
    pub(super) const UNLIMITED: BitRate = BitRate(1 << 62);

    pub(super) fn constant(rate: BitRate) -> Self {
        Self::from_schedule(rate, [])
    }

    /// `changes` must be sorted by time.
    pub fn from_schedule(
        first: BitRate,
        changes: impl IntoIterator<Item = (Duration, BitRate)>,
    ) -> Self {
        let mut last = Step {
            start: Duration::ZERO,
            rate: first,
            work_before: 0,
        };
        let first = last;
        let later_steps = changes.into_iter().map(|(start, rate)| {
            let work_before = last.work_until(start);
            last = Step {
                start,
                rate,
                work_before,
            };
            last
        });
        Self {
            profile: RateProfile::Steps(Arc::new(
                std::iter::once(first).chain(later_steps).collect(),
            )),
            period: None,
        }
    }

    pub(super) fn with_period(self, period: Option<Duration>) -> Self {
        Self { period, ..self }
    }

    /// Builds the capacity of a mahimahi trace: 1500 bytes can pass in the millisecond that ends at
    /// each of `times`. `times` must be sorted, and its last value is the period.
    pub(super) fn from_opportunities(mut times: Vec<u64>) -> Self {
        (times.iter_mut().take_while(|time| **time == 0)).for_each(|time| *time = 1);
        Self {
            period: times.last().copied().map(Duration::from_millis),
            profile: RateProfile::Opportunities(times.into()),
        }
    }

    /// Replaces the profile by a constant `rate` from `now` on, keeping the cumulative work.
    pub(super) fn set_constant_rate(&mut self, now: Duration, rate: BitRate) {
        let work_before = self.work_until(now);
        let step = Step {
            start: now,
            rate,
            work_before,
        };
        (self.profile, self.period) = (RateProfile::Steps(vec![step].into()), None);
    }

    pub fn work_until(&self, time: Duration) -> Work {
        let (period_count, remainder) = split_periods(time, self.period);
        period_count
            * self
                .period
                .map_or(0, |period| self.profile.work_until(period))
            + self.profile.work_until(remainder)
    }

    /// Time at which the cumulative work reaches `work`; `None` if it never does.
    pub fn completion_time(&self, mut work: Work) -> Option<Duration> {
        let mut nanos = 0;
        if let Some(period) = self.period {
            let work_per_period = self.profile.work_until(period);
            let period_count = work.saturating_sub(1).checked_div(work_per_period)?;
            work -= period_count * work_per_period;
            nanos = period_count * period.as_nanos();
        }
        nanos += self.profile.nanos_for(work)?;
        u64::try_from(nanos).ok().map(Duration::from_nanos)
    }

    /// The rate at `time`. For a mahimahi trace, which consists of bursts, the mean over 200 ms.
    pub fn rate(&self, time: Duration) -> BitRate {
        const AVERAGING_WINDOW: Duration = Duration::from_millis(200);
        if let RateProfile::Steps(steps) = &self.profile {
            return step_at(steps, split_periods(time, self.period).1).rate;
        }
        let end = time.max(AVERAGING_WINDOW);
        BitRate(
            ((self.work_until(end) - self.work_until(end - AVERAGING_WINDOW))
                / AVERAGING_WINDOW.as_nanos()) as u64,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(ms: u64) -> Duration {
        Duration::from_millis(ms)
    }

    #[test]
    fn outage_delays_completion() {
        let changes = [
            (ms(1000), BitRate(0)),
            (ms(3000), BitRate(500)),
            (ms(4000), BitRate(0)),
        ];
        let capacity = Capacity::from_schedule(BitRate(1000), changes);
        assert_eq!(
            capacity.completion_time(bits_to_work(Bits(1000))),
            Some(ms(1000))
        );
        assert_eq!(
            capacity.completion_time(bits_to_work(Bits(1100))),
            Some(ms(3200))
        );
        assert_eq!(capacity.completion_time(bits_to_work(Bits(1501))), None);
        assert_eq!(capacity.rate(ms(3000)), BitRate(500));
    }

    #[test]
    fn mahimahi_trace_repeats() {
        let capacity = Capacity::from_opportunities(vec![0, 5, 5, 20]);
        let packet_time = |packet_count: u64| {
            capacity
                .completion_time(bits_to_work(Bits(12_000 * packet_count)))
                .unwrap()
        };
        assert_eq!(
            [1, 3, 4, 5, 7, 8].map(packet_time),
            [1, 5, 20, 21, 25, 40].map(ms)
        );
        assert_eq!(capacity.rate(ms(1000)), BitRate(2_400_000));
        assert_eq!(
            Capacity::from_opportunities(vec![1]).rate(ms(7)),
            BitRate(12_000_000)
        );
    }
}
