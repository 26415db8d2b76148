//! Rate control for an SRT connection. In live mode SRT sends immediately, so the queue builds in
//! the network and is measured as an RTT increase.
//!
//! Constants that do not describe libsrt are empirical.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::delay_controller::{DelayController, DelayControllerConfig, TransportSample};
use super::write_history::WriteHistory;
use crate::congestion::controller::{PathState, RateUpdate};
use crate::seconds::{RateEstimator, Seconds, WindowedMin};
use ratecontrol_core::units::Bits;

/// Detects a queue early and drains it fast: packets lost to overflow are retransmitted in time
/// only if the queue has drained.
const CONFIG: DelayControllerConfig = DelayControllerConfig {
    congestion_threshold: Seconds::from_millis(35),
    capacity_window: Seconds::from_millis(40),
    target_utilization: 0.86,
    drain_time: Seconds::from_millis(250),
    min_backoff_factor: 0.15,
    increase_acceleration: 0.15,
};
/// Wire size of a live-mode packet: 1316 bytes of MPEG-TS plus the SRT, UDP and IPv4 headers.
const PACKET_SIZE: Bits = Bits::from_bytes(1360);
/// Queuing delay of up to this many packet intervals is ignored, because a radio link's scheduler
/// delays even a single packet.
const IGNORED_QUEUE_PACKETS: f64 = 2.0;
/// RTT that libsrt reports before its first measurement.
pub const INITIAL_RTT: Duration = Duration::from_millis(100);
/// Weight of the previous value in libsrt's smoothed RTT, per acknowledgement.
const RTT_DECAY: f64 = 7.0 / 8.0;
/// Approximate interval between libsrt's RTT samples while acknowledgements flow.
const RTT_SAMPLE_INTERVAL: Seconds = Seconds::from_millis(20);
/// Window of the minimum RTT. The backoff empties the queue at least once in this time.
const MIN_RTT_WINDOW: Seconds = Seconds(15.0);
/// A higher loss ratio without queuing delay is treated as congestion on a link with no buffer.
const MAX_RANDOM_LOSS: f64 = 0.15;
/// Time constant of `send_rate` and `loss_rate`.
const LOSS_TIME_CONSTANT: Seconds = Seconds(1.0);
/// Lower bound of the loss ratio's denominator, in packets/s, so that a small sample cannot trigger
/// a backoff.
const MIN_LOSS_SAMPLE_PACKETS: f64 = 20.0;
/// Delay added by the acknowledgement timer. A loss is detected when the next packet arrives and
/// then blocks acknowledgements for one RTT; this margin is allowed on top.
const ACK_DELAY_MARGIN: Seconds = Seconds::from_millis(45);
/// Multiplier of the overdue time: late acknowledgements can hide an overflowing queue.
const OVERDUE_GAIN: f64 = 4.0;
/// Cap on the multiplied overdue time. It keeps the rate above zero, since only sent packets
/// produce feedback.
const MAX_SCALED_OVERDUE: Seconds = Seconds::from_millis(300);
/// Overdue time after which the feedback counts as timed out.
const FEEDBACK_TIMEOUT: Seconds = Seconds(2.0);

/// The SRT sender's statistics. Counts are cumulative since the connection was established.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SrtCounters {
    /// RTT as smoothed by the receiver.
    pub rtt: Duration,
    /// SRT latency: the time for which the receiver waits for a missing packet.
    pub latency: Duration,
    pub packets_sent: u64,
    pub packets_lost: u64,
    pub ack_count: u64,
}

#[derive(Debug)]
pub(in crate::congestion) struct SrtController {
    history: WriteHistory,
    /// Wire bits written over all connections, excluding retransmissions.
    written_bits: Bits,
    delay_controller: DelayController,
    /// `ack_count` while the connection has no RTT sample yet.
    startup_ack_count: Option<u64>,
    /// Counters at the last new acknowledgement.
    counters: Option<SrtCounters>,
    min_rtt: WindowedMin,
    queuing_delay: Seconds,
    /// Time between two packets at the current rate.
    packet_interval: Seconds,
    /// Times of the last acknowledgement, and of the last one with a new RTT sample.
    last_ack_time: Seconds,
    last_rtt_sample_time: Seconds,
    /// Bits lost to queue overflow, which were delivered only by retransmission.
    overflow_bits: Bits,
    /// Packet counts since the last RTT sample.
    sent_since_sample: u64,
    lost_since_sample: u64,
    /// Send time of the first packet after the last RTT sample. Its acknowledgement should carry
    /// the next sample.
    first_unacked_time: Option<Seconds>,
    send_rate: RateEstimator,
    loss_rate: RateEstimator,
    /// Whether a lost packet could not be retransmitted within the latency.
    has_unrecovered_loss: bool,
}

impl SrtController {
    /// `history` holds the buffers written before the transport was identified.
    pub fn new(history: WriteHistory) -> Self {
        Self {
            written_bits: history.bits_in_flight(),
            history,
            delay_controller: DelayController::default(),
            startup_ack_count: None,
            counters: None,
            min_rtt: WindowedMin::new(MIN_RTT_WINDOW),
            queuing_delay: Seconds::ZERO,
            packet_interval: Seconds::ZERO,
            last_ack_time: Seconds::ZERO,
            last_rtt_sample_time: Seconds::ZERO,
            overflow_bits: Bits::ZERO,
            sent_since_sample: 0,
            lost_since_sample: 0,
            first_unacked_time: None,
            send_rate: RateEstimator::new(LOSS_TIME_CONSTANT),
            loss_rate: RateEstimator::new(LOSS_TIME_CONSTANT),
            has_unrecovered_loss: false,
        }
    }

    pub fn on_buffer_written(&mut self, now: Seconds, payload_bits: Bits, wire_bits: Bits) {
        self.history.add_buffer(now, payload_bits, wire_bits);
        self.written_bits += wire_bits;
        if self.startup_ack_count.is_some() || self.counters.is_some() {
            self.first_unacked_time.get_or_insert(now);
        }
    }

    /// Includes estimated retransmissions, but never exceeds `written_bits`.
    pub fn bits_in_flight(&self) -> Bits {
        self.history.bits_in_flight().min(self.written_bits)
    }

    /// Returns `true` once after an unrecovered loss, when the queue is short enough for a key
    /// frame.
    pub fn take_refresh_request(&mut self) -> bool {
        self.queuing_delay < CONFIG.congestion_threshold
            && std::mem::take(&mut self.has_unrecovered_loss)
    }

    /// Tracks acknowledgements before the first RTT sample, so that even the first can be overdue.
    /// The receiver uses its first RTT as the base RTT and attributes later changes to clock drift,
    /// so half of any queuing delay at that time would be added to its latency permanently.
    fn on_startup_ack(&mut self, now: Seconds, ack_count: u64) {
        if self.startup_ack_count.replace(ack_count) != Some(ack_count) {
            (self.last_ack_time, self.first_unacked_time) = (now, None);
        }
    }

    fn feedback_overdue(&self, now: Seconds) -> Seconds {
        let rtt = (self.counters).map_or(INITIAL_RTT.into(), |_| self.min_rtt.get());
        let timeout = self.packet_interval + rtt + ACK_DELAY_MARGIN;
        (self.first_unacked_time).map_or(Seconds::ZERO, |send_time| {
            (now - send_time - timeout).non_negative()
        })
    }

    /// Updates the loss statistics, and returns the ratio of packets lost to congestion on a link
    /// with no buffer.
    fn update_overflow_ratio(&mut self, now: Duration, sent_count: u64, lost_count: u64) -> f64 {
        self.send_rate.add(now, sent_count as f64);
        self.loss_rate.add(now, lost_count as f64);
        let loss_ratio =
            self.loss_rate.get(now) / self.send_rate.get(now).max(MIN_LOSS_SAMPLE_PACKETS);
        // With a standing queue, the queuing delay is the better congestion signal.
        if self.queuing_delay > CONFIG.congestion_threshold {
            self.loss_rate = RateEstimator::new(LOSS_TIME_CONSTANT);
        } else if loss_ratio > MAX_RANDOM_LOSS {
            self.loss_rate = RateEstimator::new(LOSS_TIME_CONSTANT);
            return loss_ratio.min(0.5);
        }
        0.0
    }

    pub fn on_feedback(
        &mut self,
        now: Seconds,
        counters: &SrtCounters,
        rate: f64,
        limits: &RangeInclusive<f64>,
    ) -> Option<RateUpdate> {
        if (self.counters).is_some_and(|previous| counters.ack_count < previous.ack_count) {
            // A decreasing `ack_count` indicates a new connection.
            *self = Self {
                written_bits: self.written_bits,
                ..Self::new(WriteHistory::default())
            };
        }
        if counters.ack_count == 0 || counters.rtt == INITIAL_RTT {
            self.on_startup_ack(now, counters.ack_count);
            return None;
        }
        let previous = *self.counters.get_or_insert(*counters);
        let smoothed_rtt = Seconds::from(counters.rtt);
        self.min_rtt.add(now, smoothed_rtt);
        let ack_count = counters.ack_count - previous.ack_count;
        if ack_count == 0 {
            return None;
        }
        self.packet_interval = Seconds(PACKET_SIZE.as_f64() / rate.max(1.0));
        let ack_gap = now - std::mem::replace(&mut self.last_ack_time, now);
        // An acknowledgement gap close to the latency means that the receiver dropped a missing
        // packet.
        let latency = Seconds::from(counters.latency);
        let is_ack_delayed = self
            .first_unacked_time
            .is_some_and(|send_time| now - send_time > 0.5 * latency);
        self.has_unrecovered_loss |=
            is_ack_delayed && ack_gap + self.queuing_delay + ACK_DELAY_MARGIN > latency;
        self.counters = Some(*counters);
        self.lost_since_sample += counters.packets_lost.saturating_sub(previous.packets_lost);
        self.sent_since_sample += counters.packets_sent.saturating_sub(previous.packets_sent);
        let (previous_rtt, min_rtt) = (Seconds::from(previous.rtt), self.min_rtt.get());
        // The RTT has microsecond resolution, so every sample changes it, except on very short
        // paths.
        if smoothed_rtt == previous_rtt && smoothed_rtt > RTT_SAMPLE_INTERVAL {
            return None;
        }
        self.first_unacked_time = None;

        // Invert libsrt's smoothing, which would otherwise hide a queue until it overflows. The
        // receiver keeps sampling for one RTT into an acknowledgement gap while packets arrive.
        let sample_count = (ack_gap.min(min_rtt) / RTT_SAMPLE_INTERVAL)
            .min(self.sent_since_sample as f64)
            .max(ack_count as f64);
        let weight = 1.0 - RTT_DECAY.powf(sample_count);
        // The queuing delay cannot grow by more than the time between two samples.
        let previous_delay = self.queuing_delay;
        let max_delay =
            self.queuing_delay + (now - std::mem::replace(&mut self.last_rtt_sample_time, now));
        self.queuing_delay = (previous_rtt + (1.0 / weight) * (smoothed_rtt - previous_rtt)
            - min_rtt)
            .non_negative()
            .min(max_delay);
        let rtt = min_rtt + self.queuing_delay;
        self.history
            .acknowledge_while(|record| record.time <= now - rtt);

        let (sent_count, lost_count) = (
            std::mem::take(&mut self.sent_since_sample),
            std::mem::take(&mut self.lost_since_sample),
        );
        // Both the packet that reveals the loss and the retransmission pass through the queue.
        let peak_delay = self.queuing_delay.max(previous_delay);
        let recovery_time = min_rtt + 2.0 * peak_delay;
        self.has_unrecovered_loss |= lost_count > 0 && recovery_time > latency;
        if lost_count > 0 && peak_delay > CONFIG.congestion_threshold {
            // A full queue may also drop the retransmission.
            self.has_unrecovered_loss |= recovery_time + min_rtt + ACK_DELAY_MARGIN > latency;
            self.overflow_bits += self.history.add_retransmissions(now, lost_count);
        }
        let sample = TransportSample {
            time: now,
            queuing_delay: (self.queuing_delay - IGNORED_QUEUE_PACKETS * self.packet_interval)
                .non_negative(),
            delivered_bits: self
                .history
                .last_acked
                .wire_bits
                .saturating_sub(self.overflow_bits),
            overflow_ratio: self.update_overflow_ratio(now.to_duration(), sent_count, lost_count),
        };
        let (rate, reason) = self.delay_controller.update_rate(sample, rate, CONFIG);
        Some(RateUpdate {
            rate: rate.clamp(*limits.start(), *limits.end()),
            reason,
            capacity: self.delay_controller.capacity(),
            lost_delta: lost_count as i64,
        })
    }

    pub fn path_state(&self, now: Seconds) -> Option<PathState> {
        let overdue = self.feedback_overdue(now);
        let scaled_overdue = (OVERDUE_GAIN * overdue)
            .min(MAX_SCALED_OVERDUE)
            .max(overdue);
        let Some(counters) = self.counters else {
            return self.startup_ack_count.map(|_| PathState {
                feedback_overdue: scaled_overdue,
                ..PathState::default()
            });
        };
        Some(PathState {
            rtt: counters.rtt.into(),
            min_rtt: self.min_rtt.get(),
            queuing_delay: self.queuing_delay,
            // Only sent packets produce feedback, so the backlog must decay without it.
            backlog_delay: (self.queuing_delay - (now - self.last_rtt_sample_time)).non_negative(),
            feedback_overdue: scaled_overdue,
            is_timed_out: overdue > FEEDBACK_TIMEOUT,
            ..PathState::default()
        })
    }
}
