//! Estimates the bottleneck capacity, and the rate that saturates it with a short queue.
//!
//! As in Salsify, capacity is the bits delivered divided by the link's busy time. Idle time is
//! excluded, so a stream that uses a third of the link still measures its full capacity. As in
//! SCReAM, the queuing delay then raises or lowers the rate.

use super::delay::DelaySample;
use crate::seconds::{Seconds, WindowedMin};

/// Time constant of the capacity measurement.
const CAPACITY_TIME_CONSTANT: Seconds = Seconds::from_millis(250);
/// The rate is held until the measurement covers this much time.
const MIN_MEASUREMENT_TIME: Seconds = Seconds::from_millis(20);
/// Resolution assumed for the timestamps; the lower bound of a measured time.
const TIMESTAMP_RESOLUTION: Seconds = Seconds::from_millis(1);
/// Upper bound of capacity divided by throughput. A mostly idle link may be a token bucket, or too
/// fast for the timestamp resolution.
const MAX_HEADROOM: f64 = 3.0;
/// A packet has stalled if its service time exceeds twice its serialization time by this much.
const STALL_THRESHOLD: Seconds = Seconds::from_millis(40);
/// Maximum part of a stall that counts as busy time. An outage does not predict the rate after it.
const MAX_STALL_TIME: Seconds = Seconds::from_millis(90);
/// Lower bound of the rate used for serialization times, in bit/s. It applies before the first
/// measurement.
const MIN_LINK_RATE: f64 = 10_000.0;
/// Time constant of `stall_ratio`.
const STALL_TIME_CONSTANT: Seconds = Seconds(8.0);
/// The target rate is divided by `1 + STALL_HEADROOM_GAIN * stall_ratio`.
const STALL_HEADROOM_GAIN: f64 = 1.0;
/// The standing queuing delay is the minimum over this window.
const STANDING_QUEUE_WINDOW: Seconds = Seconds::from_millis(60);
/// Weight of the mean delay in excess of the standing delay. It is low because frames are sent as
/// bursts.
const BURST_WEIGHT: f64 = 0.1;
/// Target number of queued bits per flow. A slower flow thus tolerates a longer delay, which makes
/// competing flows converge to equal rates.
const TARGET_QUEUE_BITS: f64 = 16_000.0;
/// Cap on the target delay that `TARGET_QUEUE_BITS` implies at low rates.
const MAX_TARGET_DELAY: Seconds = Seconds::from_millis(120);
/// Subtracted from the target delay. Fast flows get a negative target, and so leave some headroom.
const TARGET_DELAY_OFFSET: Seconds = Seconds::from_millis(10);
/// Time in which the gain corrects an error in the queuing delay.
const SETTLING_TIME: Seconds = Seconds::from_millis(300);
/// Shorter settling time for delay within the jitter tolerance. Jitter inflates the busy time, so
/// the capacity is underestimated.
const JITTER_SETTLING_TIME: Seconds = Seconds::from_millis(100);
/// Bounds of the target rate divided by the capacity. The encoder sees a long queue as backlog, and
/// drains the remainder.
const DRAINING_GAIN: f64 = 0.9;
const MAX_GAIN: f64 = 1.25;
/// A lower queuing delay counts as an empty queue.
const EMPTY_QUEUE_THRESHOLD: Seconds = Seconds::from_millis(2);
/// A queue that never empties would be absorbed into the base delay, so it is drained during the
/// last `DRAIN_TIME` of each `DRAIN_PERIOD`.
const DRAIN_PERIOD: Seconds = Seconds(10.0);
const DRAIN_TIME: Seconds = Seconds::from_millis(500);
/// Increases are much slower than decreases: too high a rate loses whole frames, whereas too low a
/// rate only reduces quality.
const INCREASE_TIME_CONSTANT: Seconds = Seconds(1.0);
/// Faster increase at startup and after an outage, when the rate is known to be too low.
const STARTUP_TIME_CONSTANT: Seconds = Seconds::from_millis(300);
/// Time constant of a decrease towards the target rate.
const DECREASE_TIME_CONSTANT: Seconds = Seconds::from_millis(30);
/// Maximum duration of the startup phase.
const STARTUP_DURATION: Seconds = Seconds(2.0);
/// The rate decreases only while the link is busy for at least this fraction of the time.
const MIN_UTILIZATION: f64 = 0.5;
/// While application-limited, the rate decreases only above this standing delay.
const APP_LIMITED_DELAY_THRESHOLD: Seconds = Seconds::from_millis(400);

#[derive(Debug)]
pub(super) struct CapacityEstimator {
    /// Exponentially decaying sums of the bits delivered, the link's busy time and the elapsed
    /// time.
    delivered_bits: f64,
    busy_time: Seconds,
    total_time: Seconds,
    last_departure: Option<Seconds>,
    /// Windowed minimum of the queuing delay. Jitter delays only some packets, a queue all of them.
    min_delay: WindowedMin,
    mean_queuing_delay: Seconds,
    is_app_limited: bool,
    stall_ratio: f64,
    last_empty_time: Seconds,
    /// Remaining duration of the startup phase, and the rate in bit/s that ends it early.
    startup_remaining: Seconds,
    startup_exit_rate: f64,
}

impl Default for CapacityEstimator {
    fn default() -> Self {
        Self {
            delivered_bits: 0.0,
            busy_time: Seconds::ZERO,
            total_time: Seconds::ZERO,
            last_departure: None,
            min_delay: WindowedMin::new(STANDING_QUEUE_WINDOW),
            mean_queuing_delay: Seconds::ZERO,
            is_app_limited: false,
            stall_ratio: 0.0,
            last_empty_time: Seconds::ZERO,
            startup_remaining: STARTUP_DURATION,
            startup_exit_rate: f64::INFINITY,
        }
    }
}

impl CapacityEstimator {
    pub fn last_departure(&self) -> Seconds {
        self.last_departure.unwrap_or_default()
    }

    pub fn standing_delay(&self) -> Seconds {
        self.min_delay.get()
    }

    pub fn mean_queuing_delay(&self) -> Seconds {
        self.mean_queuing_delay
    }

    /// Recent fraction of the time that the link was stalled.
    pub fn stall_ratio(&self) -> f64 {
        self.stall_ratio
    }

    pub fn throughput(&self) -> f64 {
        self.delivered_bits / self.total_time.max(TIMESTAMP_RESOLUTION).0
    }

    pub fn estimate(&self) -> f64 {
        self.delivered_bits
            / self
                .busy_time
                .max((1.0 / MAX_HEADROOM) * self.total_time)
                .max(TIMESTAMP_RESOLUTION)
                .0
    }

    /// Re-enters the startup phase after an outage that reduced the rate to `rate`.
    pub fn restart_startup(&mut self, rate: f64) {
        self.startup_remaining = STARTUP_DURATION;
        self.startup_exit_rate = MAX_HEADROOM * rate;
    }

    pub fn add_sample(&mut self, sample: &DelaySample) {
        self.min_delay.add(sample.send_time, sample.queuing_delay);
        let Some(previous_departure) = self.last_departure else {
            (self.last_departure, self.last_empty_time) =
                (Some(sample.departure_time()), sample.send_time);
            return;
        };
        let departure = sample.departure_time().max(previous_departure);
        let idle_time = (sample.send_time - previous_departure).non_negative();
        let service_time = departure - previous_departure - idle_time;
        let expected_time =
            Seconds::transmission_time(sample.bits, self.estimate().max(MIN_LINK_RATE));
        let busy_time = service_time.min(expected_time + MAX_STALL_TIME);

        // The packet's bits are spread evenly over `interval`, so they partly decay within it.
        let interval = idle_time + busy_time;
        let weight = interval.ewma_weight(CAPACITY_TIME_CONSTANT);
        let retained_ratio = match weight > f64::EPSILON.sqrt() {
            true => weight * (CAPACITY_TIME_CONSTANT / interval),
            false => 1.0,
        };
        self.delivered_bits += sample.bits * retained_ratio - weight * self.delivered_bits;
        self.busy_time += retained_ratio * busy_time - weight * self.busy_time;
        self.total_time += retained_ratio * interval - weight * self.total_time;
        self.mean_queuing_delay += weight * (sample.queuing_delay - self.mean_queuing_delay);

        let stall_indicator = f64::from(service_time > 2.0 * expected_time + STALL_THRESHOLD);
        self.stall_ratio +=
            interval.ewma_weight(STALL_TIME_CONSTANT) * (stall_indicator - self.stall_ratio);
        if sample.queuing_delay < EMPTY_QUEUE_THRESHOLD {
            self.last_empty_time = sample.send_time;
        }
        (self.last_departure, self.is_app_limited) = (Some(departure), sample.is_app_limited);
    }

    /// Returns the successor of `rate` after `elapsed`. `delay_tolerance` is added to the target
    /// delay. `gain` overrides the gain derived from the queuing delay.
    pub fn update_rate(
        &mut self,
        rate: f64,
        elapsed: Seconds,
        delay_tolerance: Seconds,
        gain: Option<f64>,
    ) -> f64 {
        let gain = gain.unwrap_or(self.compute_gain(rate, delay_tolerance));
        let target_rate = gain * self.estimate() / (1.0 + STALL_HEADROOM_GAIN * self.stall_ratio);
        let is_loaded = self.busy_time > MIN_UTILIZATION * self.total_time;
        if !self.is_app_limited {
            self.startup_remaining = self.startup_remaining - elapsed;
        }
        let is_startup = self.startup_remaining > Seconds::ZERO && rate < self.startup_exit_rate;
        let time_constant = if self.total_time < MIN_MEASUREMENT_TIME {
            return rate;
        } else if target_rate > rate {
            if is_startup {
                STARTUP_TIME_CONSTANT
            } else {
                INCREASE_TIME_CONSTANT
            }
        } else if is_loaded
            && (!self.is_app_limited || self.standing_delay() > APP_LIMITED_DELAY_THRESHOLD)
        {
            DECREASE_TIME_CONSTANT
        } else {
            return rate;
        };
        rate + elapsed.ewma_weight(time_constant) * (target_rate - rate)
    }

    fn compute_gain(&self, rate: f64, delay_tolerance: Seconds) -> f64 {
        let time_since_empty = self.last_departure() - self.last_empty_time;
        if delay_tolerance < self.standing_delay()
            && Seconds(time_since_empty.0 % DRAIN_PERIOD.0) > DRAIN_PERIOD - DRAIN_TIME
        {
            return DRAINING_GAIN;
        }
        let target_delay = Seconds::transmission_time(TARGET_QUEUE_BITS, rate)
            .min(MAX_TARGET_DELAY)
            - TARGET_DELAY_OFFSET;
        let queuing_delay = self.standing_delay()
            + BURST_WEIGHT * (self.mean_queuing_delay - self.standing_delay());
        (1.0 + (target_delay + delay_tolerance - queuing_delay) / SETTLING_TIME
            + (delay_tolerance - queuing_delay).non_negative() / JITTER_SETTLING_TIME)
            .clamp(DRAINING_GAIN, MAX_GAIN)
    }
}
