//! Detects a competing flow that fills the bottleneck queue, and competes with it by AIMD.
//!
//! Loss-based TCP fills any queue, so a delay-based sender would starve. A queue that persists
//! after this sender has backed off is attributed to another flow, and while it persists the rate
//! follows TCP's additive increase and multiplicative decrease.

use crate::seconds::Seconds;

/// Time constant of `mean_queuing_delay`, which averages out TCP's sawtooth.
const DELAY_TIME_CONSTANT: Seconds = Seconds::from_millis(700);
/// A higher mean queuing delay exceeds what delay-based flows maintain, and starts a probe.
const HIGH_DELAY_THRESHOLD: Seconds = Seconds::from_millis(45);
/// Replaces `HIGH_DELAY_THRESHOLD` while the queue overflows repeatedly or the rate is starved.
const LOW_DELAY_THRESHOLD: Seconds = Seconds::from_millis(10);
/// The rate counts as starved below this fraction of `uncongested_rate`, as happens beside BBR.
const STARVATION_RATIO: f64 = 0.3;
/// Two overflows within this time count as repeated. Also the time constant of `uncongested_rate`.
const OVERFLOW_WINDOW: Seconds = Seconds(8.0);
/// The queue is attributed to another flow once it has persisted for `PROBE_DURATION` and the rate
/// has decreased to `PROBE_BACKOFF_RATIO` of its value before the probe.
const PROBE_DURATION: Seconds = Seconds(1.5);
const PROBE_BACKOFF_RATIO: f64 = 0.6;
/// Fractions of the capacity used in the first half of `PROBE_DURATION`, and after it.
const INITIAL_DRAIN_GAIN: f64 = 0.9;
const FINAL_DRAIN_GAIN: f64 = 0.7;
/// AIMD ends once the queuing delay has stayed below `LOW_DELAY_THRESHOLD` for this long.
const COMPETITION_TIMEOUT: Seconds = Seconds(1.0);
/// A delay that varies by less than this for half of `PROBE_DURATION` is an increase of the base
/// delay, not a queue.
const CONSTANT_DELAY_TOLERANCE: Seconds = Seconds::from_millis(4);
/// Size of a full TCP packet: 1500 bytes.
const TCP_PACKET_BITS: f64 = 12_000.0;
/// An increase of half a packet per RTT with a decrease to 0.7 matches Reno's throughput (RFC 9438,
/// section 4.3).
const ADDITIVE_INCREASE_BITS: f64 = 6000.0;
const MULTIPLICATIVE_DECREASE: f64 = 0.3;
/// Loss does not reduce the rate below this fraction of its value before the probe. In a short
/// queue, paced packets are dropped far more often than TCP's ACK-clocked ones.
const MIN_RATE_RATIO: f64 = 0.25;
/// Lower bound of the RTT used for AIMD. An encoder cannot follow a faster increase.
const MIN_AIMD_RTT: Seconds = Seconds::from_millis(150);
/// A queuing delay this far above its mean counts as a loss, because some queues never overflow.
const DELAY_SPIKE_THRESHOLD: Seconds = Seconds::from_millis(60);
/// A queuing delay below this fraction of its mean indicates a draining queue.
const DRAINING_DELAY_RATIO: f64 = 0.8;
/// Above this multiple of the throughput the source is application-limited, and the rate does not
/// increase.
const MAX_RATE_TO_THROUGHPUT: f64 = 1.5;

/// Measurements from one feedback message.
#[derive(Clone, Copy, Debug)]
pub(super) struct FeedbackSummary {
    pub now: Seconds,
    pub elapsed: Seconds,
    pub rtt: Seconds,
    /// Standing queuing delay, excluding jitter.
    pub queuing_delay: Seconds,
    /// Whether delivery paused briefly, which indicates a radio stall instead of a queue.
    pub has_stalled: bool,
    pub lost_count: u32,
    pub packet_bits: f64,
    pub throughput: f64,
}

#[derive(Clone, Copy, Debug, Default)]
enum DetectorPhase {
    #[default]
    Idle,
    /// A queue has persisted since `start_time`; `rate` is `uncongested_rate` at that time.
    Probing {
        start_time: Seconds,
        rate: f64,
        /// Time and new value of the last change in the queuing delay.
        last_delay_change: (Seconds, Seconds),
    },
    Competing {
        last_queue_time: Seconds,
        last_decrease_time: Seconds,
        /// Lower bound for decreases caused by loss, in bit/s.
        min_rate: f64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum CrossTrafficState {
    /// No competing flow: delay-based control applies.
    Absent,
    /// A competing flow fills the queue. Holds the AIMD rate in bit/s.
    Competing(f64),
    /// The base delay has increased. Holds the rate from before the increase, in bit/s.
    BaseDelayIncreased(f64),
}

#[derive(Debug, Default)]
pub(super) struct CompetingFlowDetector {
    phase: DetectorPhase,
    mean_queuing_delay: Seconds,
    /// Times of the last two queue overflows, oldest first.
    overflow_times: [Option<Seconds>; 2],
    /// Decaying maximum of the rate, in bit/s: an estimate of the rate without a queue.
    uncongested_rate: f64,
}

impl CompetingFlowDetector {
    pub fn is_competing(&self) -> bool {
        matches!(self.phase, DetectorPhase::Competing { .. })
    }

    /// Fraction of the capacity to use while probing whether the queue drains; `None` in other
    /// phases.
    pub fn draining_gain(&self, now: Seconds) -> Option<f64> {
        match self.phase {
            DetectorPhase::Probing { start_time, .. }
                if now - start_time < 0.5 * PROBE_DURATION =>
            {
                Some(INITIAL_DRAIN_GAIN)
            }
            DetectorPhase::Probing { .. } => Some(FINAL_DRAIN_GAIN),
            _ => None,
        }
    }

    /// Losses within `COMPETITION_TIMEOUT` count as one overflow, as after a capacity drop.
    fn record_overflow(&mut self, now: Seconds) {
        if self.overflow_times[1].is_none_or(|last| now - last > COMPETITION_TIMEOUT) {
            self.overflow_times = [self.overflow_times[1], Some(now)];
        }
    }

    /// Advances the detector. `rate_floor` is the configured lower bound of `rate`.
    pub fn evaluate_feedback(
        &mut self,
        summary: &FeedbackSummary,
        rate: f64,
        rate_floor: f64,
    ) -> CrossTrafficState {
        // On a slow link, serialization time is a large part of the measured delay.
        let (now, queuing_delay) = (
            summary.now,
            summary.queuing_delay - Seconds::transmission_time(0.5 * summary.packet_bits, rate),
        );
        self.mean_queuing_delay += summary.elapsed.ewma_weight(DELAY_TIME_CONSTANT)
            * (queuing_delay - self.mean_queuing_delay);
        self.uncongested_rate =
            rate.max(self.uncongested_rate * (1.0 - summary.elapsed.ewma_weight(OVERFLOW_WINDOW)));
        if summary.lost_count > 0
            && queuing_delay > self.mean_queuing_delay.max(LOW_DELAY_THRESHOLD)
        {
            self.record_overflow(now);
        }
        let has_repeated_overflow =
            self.overflow_times[0].is_some_and(|time| now - time < OVERFLOW_WINDOW);
        let use_low_threshold =
            has_repeated_overflow || rate < STARVATION_RATIO * self.uncongested_rate;
        let has_queue = self.mean_queuing_delay
            > if use_low_threshold {
                LOW_DELAY_THRESHOLD
            } else {
                HIGH_DELAY_THRESHOLD
            };
        // A draining queue may still consist only of this flow's packets.
        let is_draining = queuing_delay < DRAINING_DELAY_RATIO * self.mean_queuing_delay;

        match &mut self.phase {
            DetectorPhase::Competing {
                last_queue_time, ..
            } if now - *last_queue_time > COMPETITION_TIMEOUT => {
                (self.phase, self.overflow_times) = Default::default();
            }
            DetectorPhase::Competing {
                last_queue_time,
                last_decrease_time,
                min_rate,
            } => {
                if queuing_delay > LOW_DELAY_THRESHOLD {
                    *last_queue_time = now;
                }
                let rtt = summary.rtt.max(MIN_AIMD_RTT);
                let is_delay_spike =
                    queuing_delay > self.mean_queuing_delay + DELAY_SPIKE_THRESHOLD;
                let can_decrease = now - *last_decrease_time > 2.0 * rtt;
                let new_rate = if is_delay_spike && can_decrease {
                    let new_rate = rate.min(summary.throughput) * (1.0 - MULTIPLICATIVE_DECREASE);
                    (*last_decrease_time, *min_rate) = (now, min_rate.min(new_rate));
                    new_rate
                } else if summary.lost_count > 0 && can_decrease {
                    *last_decrease_time = now;
                    // At equal bitrate, small packets see more loss events than TCP's full packets.
                    let size_ratio = (summary.packet_bits / TCP_PACKET_BITS).min(1.0);
                    (rate * (1.0 - MULTIPLICATIVE_DECREASE * size_ratio)).max(*min_rate)
                } else if is_draining
                    || queuing_delay < LOW_DELAY_THRESHOLD
                    || rate > MAX_RATE_TO_THROUGHPUT * summary.throughput
                {
                    rate
                } else {
                    rate + summary.elapsed.0
                        * (ADDITIVE_INCREASE_BITS / rtt.0.powi(2)).min(rate / 2.0)
                };
                return CrossTrafficState::Competing(new_rate);
            }
            _ if summary.has_stalled || !has_queue || queuing_delay < Seconds::ZERO => {
                self.phase = DetectorPhase::Idle
            }
            DetectorPhase::Idle => {
                self.phase = DetectorPhase::Probing {
                    start_time: now,
                    rate: self.uncongested_rate,
                    last_delay_change: (now, queuing_delay),
                };
            }
            &mut DetectorPhase::Probing {
                start_time,
                rate: initial_rate,
                ref mut last_delay_change,
            } => {
                if (queuing_delay - last_delay_change.1).abs() > CONSTANT_DELAY_TOLERANCE {
                    *last_delay_change = (now, queuing_delay);
                }
                if now - start_time < PROBE_DURATION
                    || rate > (PROBE_BACKOFF_RATIO * initial_rate).max(rate_floor)
                {
                    return CrossTrafficState::Absent;
                }
                if now - last_delay_change.0 > 0.5 * PROBE_DURATION
                    && queuing_delay > LOW_DELAY_THRESHOLD
                {
                    *self = Self::default();
                    return CrossTrafficState::BaseDelayIncreased(initial_rate);
                }
                if !is_draining {
                    self.phase = DetectorPhase::Competing {
                        last_queue_time: now,
                        last_decrease_time: now,
                        min_rate: MIN_RATE_RATIO * initial_rate,
                    };
                    return CrossTrafficState::Competing(rate.max(initial_rate / 2.0));
                }
            }
        }
        CrossTrafficState::Absent
    }
}
