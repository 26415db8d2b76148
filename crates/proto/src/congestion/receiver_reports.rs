//! Rate control from RTCP receiver reports alone.
//!
//! The loss thresholds follow Google Congestion Control, with a margin for a few percent of random
//! loss. The queuing delay is derived from the highest sequence number in each report. Constants
//! without a cited source are empirical.

use std::ops::RangeInclusive;

use super::controller::{PathState, RateReason, RateUpdate};
use super::packet_history::{SentPacket, SentPacketHistory};
use crate::seconds::{Seconds, WindowedMin};

/// Default RTCP report interval of RFC 3550.
const DEFAULT_REPORT_INTERVAL: Seconds = Seconds(5.0);
/// The feedback timeout, in report intervals.
const MAX_MISSED_REPORTS: f64 = 3.0;
/// Lower bound of the feedback timeout, for receivers that report often.
const MIN_FEEDBACK_TIMEOUT: Seconds = Seconds(2.0);
/// Reports closer together than this are merged, so that each update covers enough packets.
const MIN_UPDATE_INTERVAL: Seconds = Seconds::from_millis(400);
/// EWMA gain of `report_interval`, per report.
const INTERVAL_GAIN: f64 = 0.25;
/// Covers 12 reports at the default interval, so that at least one should see an empty queue.
const MIN_RTT_WINDOW: Seconds = Seconds(60.0);
/// The rate may increase only while the loss ratio and the queuing delay are below their `LOW_*`
/// thresholds, and decreases when either exceeds its `HIGH_*` threshold.
const LOW_LOSS: f64 = 0.05;
const HIGH_LOSS: f64 = 0.1;
const LOW_DELAY: Seconds = Seconds::from_millis(30);
const HIGH_DELAY: Seconds = Seconds::from_millis(60);
/// While application-limited, a shorter queuing delay is not treated as congestion.
const APP_LIMITED_DELAY_THRESHOLD: Seconds = Seconds::from_millis(300);
/// Increase while the capacity is unknown.
const FAST_INCREASE: IncreaseLimits = IncreaseLimits {
    per_second: 0.3,
    max_per_report: 0.5,
};
/// Increase near the last known capacity.
const SLOW_INCREASE: IncreaseLimits = IncreaseLimits {
    per_second: 0.03,
    max_per_report: 0.06,
};
/// The stored `capacity` is discarded once the rate exceeds it by this factor.
const CAPACITY_RESET_RATIO: f64 = 1.15;
/// Bounds of the new rate divided by the throughput on congestion. Within them, the factor drains
/// the queue in one report interval.
const MAX_BACKOFF_FACTOR: f64 = 0.9;
const MIN_BACKOFF_FACTOR: f64 = 0.5;
/// Lower bound of the time over which a backoff drains the queue.
const MIN_DRAIN_TIME: Seconds = Seconds(1.0);

/// Relative rate increase, as a fraction of the current rate.
struct IncreaseLimits {
    per_second: f64,
    max_per_report: f64,
}

/// The fields of an RTCP report block that rate control uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamReport {
    /// Highest RTP sequence number received.
    pub highest_sequence: u16,
    /// Packets lost since the start of the stream. Duplicates can decrease it.
    pub cumulative_lost: i32,
}

#[derive(Debug)]
pub(super) struct ReceiverReportController {
    /// Indexed by RTP sequence number.
    history: SentPacketHistory,
    min_rtt: WindowedMin,
    latest_rtt: Seconds,
    /// Time and `cumulative_lost` of the last report that was used.
    last_report: Option<(Seconds, i32)>,
    report_interval: Seconds,
    last_queuing_delay: Seconds,
    /// Throughput at the last congestion event, in bit/s.
    capacity: Option<f64>,
}

impl Default for ReceiverReportController {
    fn default() -> Self {
        Self {
            history: SentPacketHistory::default(),
            min_rtt: WindowedMin::new(MIN_RTT_WINDOW),
            latest_rtt: Seconds::ZERO,
            last_report: None,
            report_interval: DEFAULT_REPORT_INTERVAL,
            last_queuing_delay: Seconds::ZERO,
            capacity: None,
        }
    }
}

impl ReceiverReportController {
    pub fn on_packet_sent(&mut self, sequence: u16, packet: SentPacket) {
        self.history.add_packet(sequence, packet);
    }

    pub fn path_state(&self, now: Seconds) -> Option<PathState> {
        self.last_report?;
        // The timeout allows for `MAX_MISSED_REPORTS` lost reports.
        let timeout =
            (MAX_MISSED_REPORTS * self.report_interval).max(MIN_FEEDBACK_TIMEOUT) + self.latest_rtt;
        Some(PathState {
            rtt: self.latest_rtt,
            min_rtt: self.min_rtt.get(),
            is_timed_out: (self.history.packets().next())
                .is_some_and(|oldest| now - oldest.send_time > timeout),
            ..PathState::default()
        })
    }

    pub fn on_feedback(
        &mut self,
        now: Seconds,
        report: &StreamReport,
        rate: f64,
        limits: &RangeInclusive<f64>,
    ) -> Option<RateUpdate> {
        if (self.last_report).is_some_and(|(last_time, _)| now - last_time < MIN_UPDATE_INTERVAL) {
            return None;
        }
        let packets = self.history.remove_through(report.highest_sequence);
        let packet_age = |packet: &SentPacket| now - packet.send_time;
        // The age of the newest received packet is an upper bound of the RTT, and the age of the
        // next packet is a lower bound.
        self.latest_rtt = packet_age(packets.last()?).non_negative();
        self.min_rtt.add(now, self.latest_rtt);
        let queuing_delay =
            (self.history.packets().next()).map_or(Seconds::ZERO, packet_age) - self.min_rtt.get();
        let was_draining = queuing_delay
            < std::mem::replace(&mut self.last_queuing_delay, queuing_delay) - LOW_DELAY;
        let Some((last_time, previous_lost)) =
            self.last_report.replace((now, report.cumulative_lost))
        else {
            return Some(RateUpdate {
                rate,
                reason: RateReason::Hold,
                capacity: None,
                lost_delta: 0,
            });
        };

        let elapsed = now - last_time;
        self.report_interval +=
            INTERVAL_GAIN * (elapsed.min(2.0 * DEFAULT_REPORT_INTERVAL) - self.report_interval);
        let lost_count = (report.cumulative_lost.saturating_sub(previous_lost))
            .clamp(0, packets.len() as i32) as u32;
        let loss_ratio = f64::from(lost_count) / packets.len() as f64;
        let sent_bits: f64 = packets.iter().map(|packet| packet.bits.as_f64()).sum();
        let throughput = (1.0 - loss_ratio) * sent_bits / elapsed.0;
        let is_app_limited = 2 * packets
            .iter()
            .filter(|packet| packet.is_app_limited)
            .count()
            > packets.len();

        let (rate, reason) = if is_app_limited && queuing_delay < APP_LIMITED_DELAY_THRESHOLD {
            // An application-limited source does not measure the capacity.
            match loss_ratio > HIGH_LOSS {
                true => (rate * (1.0 - loss_ratio / 2.0), RateReason::Loss),
                false => (rate, RateReason::AppLimited),
            }
        } else if loss_ratio > HIGH_LOSS || queuing_delay > HIGH_DELAY {
            self.capacity = Some(throughput);
            let backoff_factor = (1.0 - queuing_delay / self.report_interval.max(MIN_DRAIN_TIME))
                .clamp(MIN_BACKOFF_FACTOR, MAX_BACKOFF_FACTOR);
            let reason = match loss_ratio > HIGH_LOSS {
                true => RateReason::Loss,
                false => RateReason::QueuingDelay,
            };
            (rate.min(backoff_factor * throughput), reason)
        } else if loss_ratio < LOW_LOSS && queuing_delay < LOW_DELAY {
            self.capacity = self
                .capacity
                .filter(|&capacity| rate < CAPACITY_RESET_RATIO * capacity);
            let apply_increase = |increase: IncreaseLimits| {
                rate * (1.0 + (increase.per_second * elapsed.0).min(increase.max_per_report))
            };
            let increased_rate = match self.capacity {
                Some(capacity) if was_draining => {
                    apply_increase(SLOW_INCREASE).max(MAX_BACKOFF_FACTOR * capacity)
                }
                Some(capacity) => apply_increase(SLOW_INCREASE)
                    .max(apply_increase(FAST_INCREASE).min(MAX_BACKOFF_FACTOR * capacity)),
                None => apply_increase(FAST_INCREASE),
            };
            let max_rate = (1.0 + FAST_INCREASE.max_per_report) * throughput;
            (increased_rate.min(max_rate).max(rate), RateReason::Increase)
        } else {
            (rate, RateReason::Hold)
        };
        Some(RateUpdate {
            rate: rate.clamp(*limits.start(), *limits.end()),
            reason,
            capacity: self.capacity,
            lost_delta: lost_count.into(),
        })
    }
}
