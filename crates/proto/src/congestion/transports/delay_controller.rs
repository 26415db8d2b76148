//! Delay-based rate control from the queuing delay and the cumulative bits delivered.
//!
//! While there is a standing queue, the link is saturated and its throughput equals its capacity.
//! Without a queue the rate increases, faster with the time since the last congestion. The
//! constants are empirical.

use std::collections::VecDeque;

use crate::congestion::controller::RateReason;
use crate::seconds::Seconds;
use ratecontrol_core::units::Bits;

/// Bounds of the relative rate increase per second. The minimum applies directly after congestion;
/// the maximum fills a link whose capacity has tripled in under four seconds.
const MIN_INCREASE_RATE: f64 = 0.03;
const MAX_INCREASE_RATE: f64 = 0.6;
/// Maximum relative increase of the capacity estimate per second during congestion. An error in the
/// queuing delay briefly inflates the measured throughput.
const MAX_CAPACITY_INCREASE_RATE: f64 = 2.0;
/// The rate increases only while the throughput is at least this fraction of it.
const MIN_UTILIZATION: f64 = 0.6;
/// Time constant of a decrease in capacity, so that a short stall does not lower it.
const DECREASE_TIME_CONSTANT: Seconds = Seconds::from_millis(60);
/// Minimum size of a throughput measurement: six full packets.
const MIN_SAMPLE_BITS: Bits = Bits::from_bytes(8000);
/// Window of the throughput that restores the capacity after congestion. It is no longer than the
/// queue caused by a real capacity drop lasts.
const RECENT_THROUGHPUT_WINDOW: Seconds = Seconds::from_millis(400);
/// Retention time of samples, and the window over which utilization is measured.
const SAMPLE_WINDOW: Seconds = Seconds(1.0);

#[derive(Clone, Copy, Debug)]
pub(super) struct DelayControllerConfig {
    /// A higher queuing delay indicates congestion. The rate increases only below half of it.
    pub congestion_threshold: Seconds,
    /// Window over which the capacity is measured.
    pub capacity_window: Seconds,
    /// Fraction of the capacity used once the queue has drained.
    pub target_utilization: f64,
    /// A queue is drained in about `drain_time`, at no less than `min_backoff_factor` times the
    /// capacity.
    pub drain_time: Seconds,
    pub min_backoff_factor: f64,
    /// Growth of the relative increase rate per second since the last congestion, in 1/s².
    pub increase_acceleration: f64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct TransportSample {
    pub time: Seconds,
    pub queuing_delay: Seconds,
    /// Cumulative since the start of the connection.
    pub delivered_bits: Bits,
    /// Ratio of packets lost to congestion on a link with no buffer.
    pub overflow_ratio: f64,
}

#[derive(Debug, Default)]
pub(super) struct DelayController {
    samples: VecDeque<TransportSample>,
    /// Time of the last congested sample, and the capacity then, in bit/s.
    last_congestion: Option<(Seconds, f64)>,
}

impl DelayController {
    /// Capacity at the last congestion, in bit/s.
    pub fn capacity(&self) -> Option<f64> {
        self.last_congestion.map(|(_, capacity)| capacity)
    }

    /// Returns the successor of `rate`, in bit/s, and the reason for it.
    pub fn update_rate(
        &mut self,
        sample: TransportSample,
        rate: f64,
        config: DelayControllerConfig,
    ) -> (f64, RateReason) {
        let now = sample.time;
        let previous = self.samples.back().copied();
        self.samples
            .retain(|earlier| now - earlier.time <= SAMPLE_WINDOW);
        self.samples.push_back(sample);
        let Some(previous) = previous else {
            return (rate, RateReason::Hold);
        };
        let elapsed = (now - previous.time).clamp(Seconds::ZERO, config.capacity_window);
        let delivered_since = |earlier: &TransportSample| {
            sample.delivered_bits.saturating_sub(earlier.delivered_bits)
        };
        let throughput = |earlier: &TransportSample| {
            delivered_since(earlier).as_f64() / (now - earlier.time).max(config.capacity_window).0
        };
        let oldest = &self.samples[0];

        if sample.queuing_delay > config.congestion_threshold || sample.overflow_ratio > 0.0 {
            let is_valid_start = |earlier: &&TransportSample| {
                now - earlier.time >= config.capacity_window
                    && delivered_since(earlier) >= MIN_SAMPLE_BITS
            };
            let start = self.samples.iter().rfind(is_valid_start).unwrap_or(oldest);
            let measured = throughput(start) * (1.0 - sample.overflow_ratio);
            let previous_capacity = match self.last_congestion {
                Some((time, capacity)) if time >= previous.time => capacity,
                _ => rate,
            };
            // While the queue shrinks, the link may have been idle for part of the window.
            let min_capacity = match sample.queuing_delay < start.queuing_delay
                && sample.overflow_ratio == 0.0
            {
                true => previous_capacity,
                false => previous_capacity * (1.0 - elapsed.ewma_weight(DECREASE_TIME_CONSTANT)),
            };
            let capacity = measured
                .max(min_capacity)
                .min(previous_capacity * (1.0 + MAX_CAPACITY_INCREASE_RATE * elapsed.0));
            self.last_congestion = Some((now, capacity));
            let backoff_factor = (1.0 - sample.queuing_delay / config.drain_time)
                .clamp(config.min_backoff_factor, config.target_utilization);
            let reason = match sample.overflow_ratio > 0.0 {
                true => RateReason::Loss,
                false => RateReason::QueuingDelay,
            };
            return (capacity * backoff_factor, reason);
        }
        let (congestion_time, capacity) =
            self.last_congestion.unwrap_or((Seconds::NEG_INFINITY, 0.0));
        if congestion_time >= previous.time {
            // A short queue may have been jitter. The capacity is at least the recent throughput.
            let start = self
                .samples
                .iter()
                .rfind(|earlier| now - earlier.time >= RECENT_THROUGHPUT_WINDOW);
            let capacity = capacity.max(throughput(start.unwrap_or(oldest)));
            return (
                config.target_utilization * capacity,
                RateReason::TrackCapacity,
            );
        }
        if sample.queuing_delay > 0.5 * config.congestion_threshold {
            return (rate, RateReason::Hold);
        }
        if throughput(oldest) < MIN_UTILIZATION * rate {
            return (rate, RateReason::AppLimited);
        }
        let increase_rate = (MIN_INCREASE_RATE
            + config.increase_acceleration * (now - congestion_time).0)
            .min(MAX_INCREASE_RATE);
        // Scale by the real sample interval, so that sparse samples on a slow link do not slow the
        // increase.
        let interval = (now - previous.time).min(0.5 * SAMPLE_WINDOW);
        (
            rate * (1.0 + increase_rate * interval.0),
            RateReason::Increase,
        )
    }
}
