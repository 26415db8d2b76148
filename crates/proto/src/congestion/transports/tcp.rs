//! Rate control for a TCP connection, from the kernel's count of unacknowledged bytes. That count
//! covers both the socket buffer and the queues in the network. The constants are empirical.

use std::ops::RangeInclusive;

use super::delay_controller::{DelayController, DelayControllerConfig, TransportSample};
use super::write_history::WriteHistory;
use crate::congestion::controller::{PathState, RateUpdate};
use crate::seconds::{Seconds, WindowedMin};
use ratecontrol_core::units::Bits;

/// TCP loses no data, so a queue costs only latency. The thresholds exceed the delay of delayed
/// ACKs.
const CONFIG: DelayControllerConfig = DelayControllerConfig {
    congestion_threshold: Seconds::from_millis(120),
    capacity_window: Seconds::from_millis(300),
    target_utilization: 0.9,
    drain_time: Seconds::from_millis(800),
    min_backoff_factor: 0.5,
    increase_acceleration: 0.3,
};
/// Window of the minimum RTT. The backoff empties the queue at least once in this time.
const MIN_RTT_WINDOW: Seconds = Seconds(30.0);
/// Longer than TCP's first retransmission timeouts.
const FEEDBACK_TIMEOUT: Seconds = Seconds(2.0);

#[derive(Debug)]
pub(in crate::congestion) struct TcpController {
    history: WriteHistory,
    delay_controller: DelayController,
    min_rtt: WindowedMin,
    /// Time and RTT of the last acknowledgement.
    last_ack: Option<(Seconds, Seconds)>,
    /// Values at the last poll of the socket.
    queuing_delay: Seconds,
    stall_duration: Seconds,
}

impl TcpController {
    /// `history` holds the buffers written before the transport was identified.
    pub fn new(history: WriteHistory) -> Self {
        Self {
            history,
            delay_controller: DelayController::default(),
            min_rtt: WindowedMin::new(MIN_RTT_WINDOW),
            last_ack: None,
            queuing_delay: Seconds::ZERO,
            stall_duration: Seconds::ZERO,
        }
    }

    pub fn on_buffer_written(&mut self, now: Seconds, payload_bits: Bits, wire_bits: Bits) {
        self.history.add_buffer(now, payload_bits, wire_bits);
    }

    pub fn bits_in_flight(&self) -> Bits {
        self.history.bits_in_flight()
    }

    /// `unacknowledged` is the payload that the socket still holds, sent or not.
    pub fn on_feedback(
        &mut self,
        now: Seconds,
        unacknowledged: Bits,
        rate: f64,
        limits: &RangeInclusive<f64>,
    ) -> Option<RateUpdate> {
        let acknowledged = self
            .history
            .newest()
            .payload_bits
            .saturating_sub(unacknowledged);
        if self
            .history
            .acknowledge_while(|record| record.payload_bits <= acknowledged)
            > 0
        {
            let rtt = now - self.history.last_acked.time;
            self.min_rtt.add(now, rtt);
            self.last_ack = Some((now, rtt));
        }
        let (last_ack_time, _) = self.last_ack?;
        let oldest = self.history.oldest_pending();
        let age = oldest.map_or(Seconds::ZERO, |oldest| now - oldest.time);
        self.queuing_delay = (age - self.min_rtt.get()).non_negative();
        self.stall_duration = self.queuing_delay.min(now - last_ack_time);
        // A buffer can be a whole frame, so count its acknowledged part too.
        let partial_bits = acknowledged.saturating_sub(self.history.last_acked.payload_bits);
        let sample = TransportSample {
            time: now,
            queuing_delay: self.queuing_delay,
            delivered_bits: self.history.last_acked.wire_bits + partial_bits,
            overflow_ratio: 0.0,
        };
        // A stalled connection yields no measurement, and the backlog already throttles the
        // encoder.
        if self.stall_duration >= CONFIG.capacity_window {
            return None;
        }
        let (rate, reason) = self.delay_controller.update_rate(sample, rate, CONFIG);
        Some(RateUpdate {
            rate: rate.clamp(*limits.start(), *limits.end()),
            reason,
            capacity: self.delay_controller.capacity(),
            lost_delta: 0,
        })
    }

    pub fn path_state(&self) -> Option<PathState> {
        Some(PathState {
            rtt: self.last_ack?.1,
            min_rtt: self.min_rtt.get(),
            queuing_delay: self.queuing_delay,
            // Queuing delay below the congestion threshold must not cause skipped frames.
            backlog_delay: (self.queuing_delay - CONFIG.congestion_threshold).non_negative(),
            is_timed_out: self.stall_duration > FEEDBACK_TIMEOUT,
            ..PathState::default()
        })
    }
}
