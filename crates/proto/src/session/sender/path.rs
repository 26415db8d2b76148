//! One path to the receiver, with its own estimator, pacer and transport-wide sequence numbers.
//!
//! The thresholds are empirical.

use std::time::Duration;

use super::settings::PathStats;
use crate::congestion::{Estimate, Estimator, FeedbackSource, PacketFeedback, StreamReport};
use crate::pacer::Spacing;
use crate::recovery::{LossDetector, LossParams, Outcome, PacketId};
use crate::seconds::{RateEstimator, Seconds};
use crate::session::endpoint::{KEEP_ALIVE_INTERVAL, RETRY_INTERVAL, Route};
use ratecontrol_core::units::{BitRate, Bits};

/// A path has stalled when its feedback is overdue by this much.
const STALL_THRESHOLD: Duration = Duration::from_millis(40);
/// Loss at a higher queuing delay than this is attributed to queue overflow.
const CONGESTION_THRESHOLD: Duration = Duration::from_millis(60);
/// The loss of a frame's last packet shows only through a later packet. On a path whose loss ratio
/// exceeds `LOSSY_THRESHOLD`, a probe is sent if no packet follows within this time.
const TAIL_PROBE_DELAY: Duration = Duration::from_millis(45);
const LOSSY_THRESHOLD: f64 = 0.003;
/// Feedback reports a loss burst only after it has ended. Above this burst probability, packets are
/// retransmitted once feedback is overdue by `EARLY_RTX_DELAY`, up to `MAX_BURST_DURATION`.
const BURSTY_THRESHOLD: f64 = 0.45;
const EARLY_RTX_DELAY: Duration = Duration::from_millis(5);
const MAX_BURST_DURATION: Duration = Duration::from_millis(80);
/// The probe interval is the overdue time divided by this, within the two limits below.
const PROBE_BACKOFF_DIVISOR: u32 = 16;
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(40);
const MAX_PROBE_INTERVAL: Duration = Duration::from_millis(200);
/// The receiver's delay in reporting a gap.
const FEEDBACK_DELAY: Duration = Duration::from_millis(10);
/// About 100 full packets.
const MIN_MEASURED_BITS: Bits = Bits(1_000_000);
const RATE_TIME_CONSTANT: Seconds = Seconds(1.0);

#[derive(Debug)]
pub(super) struct SendPath {
    pub route: Route,
    pub estimator: Estimator,
    /// As of the last `update`.
    pub estimate: Estimate,
    pub feedback_overdue: Duration,
    /// Whether the path carries media.
    pub is_in_use: bool,
    pub spacing: Spacing,
    /// Probes and measurement copies have no `PacketId`.
    loss_detector: LossDetector<Option<PacketId>>,
    last_sent_at: Duration,
    was_last_packet_untracked: bool,
    pub is_validated: bool,
    send_rate: RateEstimator,
    packet_count: u64,
    sent_bits: Bits,
}

impl SendPath {
    pub fn new(route: Route) -> Self {
        Self {
            route,
            estimator: Estimator::default(),
            estimate: make_fixed_estimate(BitRate(0)),
            feedback_overdue: Duration::ZERO,
            is_in_use: false,
            spacing: Spacing::default(),
            loss_detector: LossDetector::default(),
            last_sent_at: Duration::ZERO,
            was_last_packet_untracked: false,
            is_validated: false,
            send_rate: RateEstimator::new(RATE_TIME_CONSTANT),
            packet_count: 0,
            sent_bits: Bits::ZERO,
        }
    }

    /// `default_rate` applies while the estimator has no estimate.
    pub fn update(&mut self, now: Duration, default_rate: BitRate) {
        self.estimate = self
            .estimator
            .estimate(now)
            .unwrap_or(make_fixed_estimate(default_rate));
        let was_stalled = self.is_stalled();
        let previous_overdue = self.feedback_overdue;
        self.feedback_overdue = self.estimator.feedback_overdue(now);
        match (was_stalled, self.is_stalled()) {
            (false, true) => log::info!(
                "path {}: stalled, feedback is {:.0?} overdue",
                self.route.socket,
                self.feedback_overdue
            ),
            (true, false) => log::info!(
                "path {}: resumed after {previous_overdue:.0?}",
                self.route.socket
            ),
            _ => {}
        }
        self.spacing.set_rate(now, self.estimate.pacing_rate);
    }

    pub fn rate(&self) -> f64 {
        self.estimate.rate.as_f64()
    }

    /// The time that a packet sent now would wait behind earlier ones.
    pub fn queuing_delay(&self) -> Seconds {
        Seconds::transmission_time(self.estimate.backlog.as_f64(), self.rate())
    }

    pub fn one_way_delay(&self) -> Seconds {
        0.5 * Seconds::from(self.estimator.stats().min_rtt)
    }

    pub fn jitter(&self) -> Seconds {
        let stats = self.estimator.stats();
        (stats.rtt)
            .saturating_sub(stats.min_rtt + stats.queuing_delay)
            .into()
    }

    /// Whether the path has carried enough data for its loss and stall estimates to be meaningful.
    pub fn is_measured(&self) -> bool {
        self.sent_bits >= MIN_MEASURED_BITS
    }

    /// The time from a transmission to its retransmission.
    pub fn retransmission_delay(&self, now: Duration) -> Seconds {
        (self.estimator.stats().rtt + FEEDBACK_DELAY + self.loss_detector.reordering_window(now))
            .into()
    }

    pub fn loss_params(&self) -> LossParams {
        self.loss_detector.loss_params()
    }

    pub fn is_lossy(&self) -> bool {
        self.loss_params().loss_ratio > LOSSY_THRESHOLD
    }

    /// The part of the RTT that this sender's own queue causes, which is transient.
    pub fn own_queuing_delay(&self) -> Seconds {
        let stats = self.estimator.stats();
        if stats.is_competing {
            Seconds::ZERO
        } else {
            stats.queuing_delay.into()
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.feedback_overdue > STALL_THRESHOLD
    }

    pub fn awaits_feedback(&self) -> bool {
        self.loss_detector.awaits_feedback()
    }

    pub fn needs_timer(&self) -> bool {
        !self.is_validated || !self.loss_detector.is_empty()
    }

    /// Probes before the first frame measure the RTT. With `is_multipath`, an idle path is probed
    /// too, to detect its failure.
    pub fn is_probe_due(&self, now: Duration, is_multipath: bool) -> bool {
        let interval = if !self.is_validated {
            RETRY_INTERVAL
        } else if !self.feedback_overdue.is_zero() {
            (self.feedback_overdue / PROBE_BACKOFF_DIVISOR)
                .clamp(MIN_PROBE_INTERVAL, MAX_PROBE_INTERVAL)
        } else if self.awaits_feedback() && !self.was_last_packet_untracked && self.is_lossy() {
            TAIL_PROBE_DELAY.max(self.estimate.rate.time_for(self.estimate.backlog))
        } else if is_multipath {
            KEEP_ALIVE_INTERVAL / 2
        } else {
            return false;
        };
        now >= self.last_sent_at + interval
    }

    /// Records a transmission, and returns its transport-wide sequence number.
    pub fn on_packet_sent(&mut self, now: Duration, packet: &OutgoingPacket) -> u16 {
        let sequence = self.loss_detector.on_packet_sent(now, packet.id);
        (self.estimator).on_packet_sent(now, packet.wire_size, Some(sequence), packet.rtp_sequence);
        self.spacing
            .allocate_slot(now, packet.ready_at, packet.wire_size);
        self.send_rate.add(now, packet.wire_size.as_f64());
        (self.last_sent_at, self.was_last_packet_untracked) = (now, packet.id.is_none());
        (self.packet_count, self.sent_bits) =
            (self.packet_count + 1, self.sent_bits + packet.wire_size);
        sequence
    }

    /// Returns whether `feedback` acknowledged any new packet.
    pub fn on_transport_feedback(
        &mut self,
        now: Duration,
        feedback: &[PacketFeedback],
        on_outcome: impl FnMut(PacketId, Outcome),
    ) -> bool {
        self.estimator.on_transport_feedback(now, feedback);
        let has_new_ack = self
            .loss_detector
            .on_feedback(now, feedback, filter_tracked(on_outcome));
        self.is_validated |= has_new_ack;
        has_new_ack
    }

    pub fn on_receiver_report(&mut self, now: Duration, reception: StreamReport) {
        self.estimator.on_receiver_report(now, reception);
    }

    pub fn detect_losses(&mut self, now: Duration, mut on_outcome: impl FnMut(PacketId, Outcome)) {
        let stats = self.estimator.stats();
        let is_congested = stats.queuing_delay > CONGESTION_THRESHOLD && !stats.is_competing;
        self.loss_detector
            .detect_losses(now, is_congested, filter_tracked(&mut on_outcome));
        if self.is_lossy()
            && self.loss_params().burst_probability > BURSTY_THRESHOLD
            && (EARLY_RTX_DELAY..MAX_BURST_DURATION).contains(&self.feedback_overdue)
        {
            self.loss_detector.declare_in_flight_lost(
                self.feedback_overdue - EARLY_RTX_DELAY,
                filter_tracked(on_outcome),
            );
        }
    }

    pub fn declare_in_flight_lost(&mut self, on_outcome: impl FnMut(PacketId, Outcome)) {
        self.loss_detector
            .declare_in_flight_lost(Duration::MAX, filter_tracked(on_outcome));
    }

    pub fn feedback_source(&self, now: Duration) -> FeedbackSource {
        self.estimator.feedback_source(now)
    }

    pub fn stats(&self, now: Duration) -> PathStats {
        let stats = self.estimator.stats();
        PathStats {
            socket: self.route.socket,
            is_in_use: self.is_in_use,
            feedback_source: self.feedback_source(now),
            estimate: self.estimate.rate,
            send_rate: BitRate(self.send_rate.get(now) as u64),
            rtt: stats.rtt,
            loss_ratio: self.loss_params().loss_ratio,
            packets_lost: stats.packets_lost,
            packets_sent: self.packet_count,
            bytes_sent: self.sent_bits.0 / 8,
            is_competing: stats.is_competing,
        }
    }
}

/// The properties of one transmission.
#[derive(Clone, Copy, Debug)]
pub(super) struct OutgoingPacket {
    pub id: Option<PacketId>,
    pub wire_size: Bits,
    /// The earliest time at which it could have been sent.
    pub ready_at: Duration,
    /// The RTP sequence number, if receiver reports cover this transmission.
    pub rtp_sequence: Option<u16>,
}

fn make_fixed_estimate(rate: BitRate) -> Estimate {
    Estimate {
        rate,
        pacing_rate: rate,
        backlog: Bits::ZERO,
    }
}

fn filter_tracked(
    mut on_outcome: impl FnMut(PacketId, Outcome),
) -> impl FnMut(Option<PacketId>, Outcome) {
    move |id, outcome| id.into_iter().for_each(|id| on_outcome(id, outcome))
}
