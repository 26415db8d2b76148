//! Rate control and backlog estimation from transport-wide (TWCC) feedback.
//!
//! In this module and its submodules, constants without a cited source are empirical.

mod capacity;
mod competing_flow;
mod delay;
mod jitter;
mod loss;

use std::ops::RangeInclusive;

use super::controller::{PathState, RateReason, RateUpdate};
use super::packet_history::{AckedPacket, PacketFeedback, SentPacket, SentPacketHistory};
use crate::seconds::Seconds;
use capacity::CapacityEstimator;
use competing_flow::{CompetingFlowDetector, CrossTrafficState, FeedbackSummary};
use delay::DelayEstimator;
use jitter::JitterEstimator;
use loss::LossController;
use ratecontrol_core::units::Bits;

/// Overdue time after which the feedback counts as timed out.
const FEEDBACK_TIMEOUT: Seconds = Seconds(2.0);
/// Cap on the elapsed time of one update, so that a feedback gap cannot cause a large rate step.
const MAX_UPDATE_STEP: Seconds = Seconds::from_millis(500);
/// A loss at a higher queuing delay is attributed to queue overflow.
const OVERFLOW_DELAY_THRESHOLD: Seconds = Seconds::from_millis(25);
/// A larger delay increase between consecutive packets is a link stall, not queue growth.
const STALL_THRESHOLD: Seconds = Seconds::from_millis(80);
/// Multiplier of the predicted queuing delay in the backlog. It exceeds 1 because the measurements
/// are one RTT old.
const QUEUE_BACKLOG_GAIN: f64 = 2.5;
/// Multiplier of the overdue time in the backlog. When feedback becomes overdue, the packets sent
/// during the last RTT are already queued too.
const OVERDUE_BACKLOG_GAIN: f64 = 4.0;
/// Overdue time that adds no backlog.
const OVERDUE_TOLERANCE: Seconds = Seconds::from_millis(5);
/// Bounds of the interval between the frames that probe a path without feedback.
const MIN_PROBE_INTERVAL: Seconds = Seconds::from_millis(200);
const MAX_PROBE_INTERVAL: Seconds = Seconds(1.2);
/// Packets up to this size are probes, not media.
const MAX_PROBE_SIZE: Bits = Bits::from_bytes(96);
/// `rtpjitterbuffer` resynchronizes its clock when the delay jumps by this much.
const RESYNC_THRESHOLD: Seconds = Seconds(1.0);
/// Feedback that is this overdue marks the end of an outage, after which the displayed frame is
/// stale.
const OUTAGE_THRESHOLD: Seconds = Seconds::from_millis(500);
/// The jitter tolerance decreases linearly to zero at this stall ratio, where stalls dominate the
/// delay variation.
const STALL_RATIO_THRESHOLD: f64 = 0.15;
/// With `low_pacing_gain`, the target queuing delay is reduced by this much.
const LOW_GAIN_DELAY_MARGIN: Seconds = Seconds::from_millis(25);
/// Fraction of the jitter tolerance kept with `low_pacing_gain`. Under jitter it replaces
/// `LOW_GAIN_DELAY_MARGIN`, because no rate can meet a delay target below the jitter.
const LOW_GAIN_JITTER_RATIO: f64 = 0.65;
/// With a competing TCP flow, the bottleneck serves this flow at about this multiple of its rate.
const COMPETING_SERVICE_GAIN: f64 = 2.0;

#[derive(Debug, Default)]
pub(super) struct TransportWideController {
    history: SentPacketHistory,
    last_media_time: Seconds,

    /// `None` until the first feedback message.
    path: Option<PathModel>,
}

impl TransportWideController {
    pub fn on_packet_sent(&mut self, sequence: u16, packet: SentPacket) {
        self.history.add_packet(sequence, packet);
        if packet.bits > MAX_PROBE_SIZE {
            self.last_media_time = packet.send_time;
        }
        if let Some(path) = &mut self.path {
            path.is_frame_pending &= packet.bits <= MAX_PROBE_SIZE;
            path.predict_departure(&packet);
        }
    }

    pub fn bits_in_flight(&self) -> Bits {
        self.history.bits_in_flight()
    }

    pub fn reset_path(&mut self) {
        self.path = None;
    }

    /// Whether a frame must be sent regardless of the backlog: to end the freeze after an outage,
    /// or as a probe unless the caller `sends_probes`. A receiver sends feedback only when packets
    /// arrive.
    pub fn is_frame_required(&self, now: Seconds, sends_probes: bool) -> bool {
        self.path.as_ref().is_some_and(|path| {
            let overdue = path.feedback_overdue(now);
            let is_due = overdue > Seconds::ZERO
                && now - self.last_media_time > path.probe_interval(overdue);
            path.is_frame_pending || (is_due && !sends_probes)
        })
    }

    pub fn on_feedback(
        &mut self,
        now: Seconds,
        feedback: &[PacketFeedback],
        rate: f64,
        limits: &RangeInclusive<f64>,
        low_pacing_gain: bool,
    ) -> Option<RateUpdate> {
        let spurious_losses = self.history.take_spurious_losses(feedback);
        let acked_packets = self.history.apply_feedback(feedback);
        if acked_packets.is_empty() && spurious_losses == 0 {
            return None;
        }
        let path = self.path.get_or_insert_default();
        path.loss.undo_losses(spurious_losses);
        let (rate, reason) = match acked_packets.is_empty() {
            true => (rate, RateReason::Hold),
            false => path.update_rate(now, &acked_packets, rate, limits, low_pacing_gain),
        };
        path.recompute_departures(&self.history, rate);
        let lost_count: i64 = acked_packets
            .iter()
            .map(|acked| i64::from(acked.lost_count))
            .sum();
        Some(RateUpdate {
            rate,
            reason,
            capacity: Some(path.capacity.estimate()).filter(|&capacity| capacity > 0.0),
            lost_delta: lost_count - i64::from(spurious_losses),
        })
    }

    pub fn path_state(&self, now: Seconds) -> Option<PathState> {
        let path = self.path.as_ref()?;
        let overdue = path.feedback_overdue(now);
        Some(PathState {
            rtt: path.rtt(),
            min_rtt: path.delays.min_rtt(),
            queuing_delay: (path.capacity.mean_queuing_delay() - path.jitter()).non_negative(),
            backlog_delay: QUEUE_BACKLOG_GAIN * (path.last_departure - now).non_negative()
                + OVERDUE_BACKLOG_GAIN * (overdue - OVERDUE_TOLERANCE).non_negative(),
            feedback_overdue: overdue,
            is_timed_out: overdue > FEEDBACK_TIMEOUT,
            is_competing: path.competing_flow.is_competing(),
            stall_ratio: path.capacity.stall_ratio(),
        })
    }
}

#[derive(Debug, Default)]
struct PathModel {
    delays: DelayEstimator,
    jitter: JitterEstimator,
    capacity: CapacityEstimator,
    loss: LossController,
    competing_flow: CompetingFlowDetector,
    last_queuing_delay: Seconds,
    /// Whether the link buffered packets through a long outage, with no loss since.
    buffers_during_outage: bool,
    /// Whether an outage has ended and no media has been sent since.
    is_frame_pending: bool,
    /// Assumed bottleneck rate for the packets in flight, in bit/s, and the predicted departure
    /// times of the first and the last of them.
    service_rate: f64,
    first_departure: Option<Seconds>,
    last_departure: Seconds,
}

impl PathModel {
    fn rtt(&self) -> Seconds {
        self.delays.min_rtt() + self.capacity.mean_queuing_delay()
    }

    /// Delay attributed to jitter instead of queuing. A stalling radio link also delivers packets
    /// in bursts, but that delay is queuing, so the tolerance decreases with the stall ratio.
    fn jitter(&self) -> Seconds {
        (1.0 - self.capacity.stall_ratio() / STALL_RATIO_THRESHOLD).max(0.0)
            * self.jitter.tolerance()
    }

    fn predict_departure(&mut self, packet: &SentPacket) {
        let start = self.last_departure.max(packet.send_time);
        self.last_departure =
            start + Seconds::transmission_time(packet.bits.as_f64(), self.service_rate);
        self.first_departure.get_or_insert(self.last_departure);
    }

    fn recompute_departures(&mut self, history: &SentPacketHistory, rate: f64) {
        self.service_rate = match self.competing_flow.is_competing() {
            true => COMPETING_SERVICE_GAIN * rate,
            false => self.capacity.estimate().max(rate),
        };
        self.first_departure = None;
        self.last_departure = self.capacity.last_departure() - self.external_delay();
        history
            .packets()
            .for_each(|packet| self.predict_departure(packet));
    }

    /// Time since feedback for the oldest packet in flight was due.
    fn feedback_overdue(&self, now: Seconds) -> Seconds {
        let return_delay = self.external_delay() + self.delays.feedback_delay();
        (self.first_departure).map_or(Seconds::ZERO, |departure| {
            (now - departure - return_delay).non_negative()
        })
    }

    fn probe_interval(&self, overdue: Seconds) -> Seconds {
        // This link delivers all probes in one burst. The receiver would schedule probes less than
        // `RESYNC_THRESHOLD` apart in the future, which would delay the newer frames.
        if self.buffers_during_outage {
            return MAX_PROBE_INTERVAL;
        }
        (0.5 * overdue).clamp(MIN_PROBE_INTERVAL, MAX_PROBE_INTERVAL)
    }

    /// Returns the successor of `rate` after feedback for `acked_packets`, and the reason for it.
    fn update_rate(
        &mut self,
        now: Seconds,
        acked_packets: &[AckedPacket],
        rate: f64,
        limits: &RangeInclusive<f64>,
        low_pacing_gain: bool,
    ) -> (f64, RateReason) {
        let ends_outage = self.feedback_overdue(now) > OUTAGE_THRESHOLD;
        if ends_outage {
            self.is_frame_pending = true;
            self.capacity.restart_startup(rate);
        }
        let (mut has_stalled, mut acked_bits) = (false, 0.0);
        let previous_departure = self.capacity.last_departure();
        for (mut sample, acked) in self
            .delays
            .measure_delays(now, acked_packets)
            .into_iter()
            .zip(acked_packets)
        {
            let (lost_count, delay) = (acked.lost_count, sample.queuing_delay);
            acked_bits += sample.bits;
            has_stalled |=
                delay - std::mem::replace(&mut self.last_queuing_delay, delay) > STALL_THRESHOLD;
            self.buffers_during_outage =
                lost_count == 0 && (self.buffers_during_outage || delay > RESYNC_THRESHOLD);
            self.jitter.add_sample(&sample, lost_count > 0);

            let is_overflow = lost_count > 0 && delay > OVERFLOW_DELAY_THRESHOLD + self.jitter();
            (self.loss).add_sample(
                now,
                &sample,
                lost_count,
                sample.is_app_limited || is_overflow,
            );
            // Randomly lost packets still consumed link capacity.
            if self.loss.has_random_loss() && !ends_outage {
                sample.bits += acked.lost_bits.as_f64();
            }
            self.capacity.add_sample(&sample);
        }
        let summary = FeedbackSummary {
            now,
            // Measured in departure time, because feedback messages may arrive in batches.
            elapsed: (self.capacity.last_departure() - previous_departure)
                .clamp(Seconds::ZERO, MAX_UPDATE_STEP),
            rtt: self.rtt(),
            queuing_delay: (self.capacity.standing_delay() - self.jitter()).non_negative(),
            has_stalled,
            lost_count: acked_packets.iter().map(|acked| acked.lost_count).sum(),
            packet_bits: acked_bits / acked_packets.len() as f64,
            throughput: self.capacity.throughput(),
        };
        let (rate, reason) =
            match self
                .competing_flow
                .evaluate_feedback(&summary, rate, *limits.start())
            {
                CrossTrafficState::Absent => {
                    let jitter = self.jitter();
                    let delay_tolerance = match low_pacing_gain {
                        true => {
                            LOW_GAIN_JITTER_RATIO * jitter
                                - (LOW_GAIN_DELAY_MARGIN - jitter).non_negative()
                        }
                        false => jitter,
                    };
                    let gain = self.competing_flow.draining_gain(now);
                    let rate =
                        (self.capacity).update_rate(rate, summary.elapsed, delay_tolerance, gain);
                    (
                        rate,
                        gain.map_or(RateReason::TrackCapacity, |_| RateReason::DrainProbe),
                    )
                }
                CrossTrafficState::Competing(aimd_rate) => (aimd_rate, RateReason::CompetingFlow),
                CrossTrafficState::BaseDelayIncreased(previous_rate) => {
                    self.delays.increase_base_delay(now, summary.queuing_delay);
                    self.capacity = CapacityEstimator::default();
                    (previous_rate, RateReason::BaseDelayIncrease)
                }
            };
        let loss_limit = self.loss.max_rate(now);
        let reason = if loss_limit < rate {
            RateReason::Loss
        } else {
            reason
        };
        (
            rate.min(loss_limit).clamp(*limits.start(), *limits.end()),
            reason,
        )
    }

    /// The part of the queuing delay that skipping frames would not reduce.
    fn external_delay(&self) -> Seconds {
        match self.competing_flow.is_competing() {
            true => self.capacity.mean_queuing_delay(),
            false => self.jitter().min(self.capacity.mean_queuing_delay()),
        }
    }
}
