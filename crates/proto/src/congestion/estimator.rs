//! The target rate, pacing rate and backlog of one path, for any feedback source.
//!
//! Frames are paced faster than the encoder's target rate, so each frame probes the link's
//! capacity. The constants are empirical.

use std::ops::RangeInclusive;
use std::time::Duration;

use log::{info, trace};

use super::controller::{Controller, FeedbackSource, PathState, RateUpdate};
use super::event_log::EventLog;
use super::packet_history::{PacketFeedback, SentPacket};
use super::receiver_reports::StreamReport;
use super::transports::SrtCounters;
use crate::seconds::{RateEstimator, Seconds};
use ratecontrol_core::units::{BitRate, Bits};

/// Pacing rate divided by target rate. A higher gain probes more of the link and sends a frame
/// sooner, but moves the frame's queue into the network.
const PACING_GAIN: f64 = 2.5;
/// Replaces `PACING_GAIN` if [`PacingOptions::low_pacing_gain`] is set.
const LOW_PACING_GAIN: f64 = 1.2;
/// The pacing gain drops to 1 while the stream is this far ahead of its target rate.
const MAX_PACING_DEBT: Duration = Duration::from_millis(150);
/// Time constant of the rate's exponential decay while feedback is overdue.
const OVERDUE_TIME_CONSTANT: Seconds = Seconds::from_millis(130);
/// Fraction of the old rate used after a feedback timeout, since the path may have changed.
const TIMEOUT_RESTART_RATIO: f64 = 0.4;
/// After a longer outage, bits in flight no longer count as backlog: only the return path may be
/// broken.
const MAX_OUTAGE_DURATION: Seconds = Seconds(10.0);
/// The source is application-limited once its send rate has stayed below `APP_LIMITED_RATIO` of the
/// estimate for `APP_LIMITED_DELAY`.
const APP_LIMITED_RATIO: f64 = 0.4;
const APP_LIMITED_DELAY: Duration = Duration::from_secs(1);
/// Time constant of `Estimator::send_rate`.
const SEND_RATE_TIME_CONSTANT: Seconds = Seconds::from_millis(300);
/// Lower bound of [`RateLimits::min_rate`], which keeps transmission times finite.
const MIN_BITRATE: BitRate = BitRate(1000);

/// Bounds of the estimate, including packet overhead. `max_rate` overrides `min_rate`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RateLimits {
    pub min_rate: BitRate,
    pub max_rate: Option<BitRate>,
    /// Rate before the first feedback. If it is `None`, there is no estimate until then.
    pub start_rate: Option<BitRate>,
}

/// Properties of the sender that affect pacing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacingOptions {
    /// The caller probes a path without feedback itself, so frames are not needed as probes.
    pub sends_probes: bool,
    /// Keeps frames queued at the sender instead of in the network, so that audio and
    /// retransmissions can overtake them.
    pub low_pacing_gain: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Estimate {
    /// Target rate: the effective data rate of the path.
    pub rate: BitRate,
    /// Rate at which the pacer should send packets.
    pub pacing_rate: BitRate,
    /// Bits that have been sent and still count as queued.
    pub backlog: Bits,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct EstimatorStats {
    pub rtt: Duration,
    /// RTT without queuing delay.
    pub min_rtt: Duration,
    pub queuing_delay: Duration,
    pub packets_lost: u64,
    pub is_competing: bool,
    /// Fraction of the time that the link is stalled.
    pub stall_ratio: f64,
}

/// Bandwidth estimator for one path.
///
/// A packet with a sequence number selects the RTP controller. SRT or TCP counters select the
/// controller of that transport.
#[derive(Debug)]
pub struct Estimator {
    limits: RateLimits,
    pacing_options: PacingOptions,
    /// In bit/s; `None` before the first feedback.
    rate: Option<f64>,
    controller: Controller,
    /// Time at which the packets sent so far would have finished at the target rate.
    virtual_send_time: Duration,
    send_rate: RateEstimator,
    /// Last time at which `send_rate` exceeded `APP_LIMITED_RATIO` of the estimate.
    last_busy_time: Duration,
    packets_lost: u64,
    event_log: EventLog,
}

impl Default for Estimator {
    fn default() -> Self {
        Self {
            limits: RateLimits::default(),
            pacing_options: PacingOptions::default(),
            rate: None,
            controller: Controller::Idle,
            virtual_send_time: Duration::ZERO,
            send_rate: RateEstimator::new(SEND_RATE_TIME_CONSTANT),
            last_busy_time: Duration::ZERO,
            packets_lost: 0,
            event_log: EventLog::default(),
        }
    }
}

impl Estimator {
    pub fn set_limits(&mut self, limits: RateLimits) {
        self.limits = limits;
    }

    pub fn set_pacing_options(&mut self, options: PacingOptions) {
        self.pacing_options = options;
    }

    /// Discards all timing state and keeps the rate. Call it after a pause or a clock jump.
    pub fn restart(&mut self) {
        if !matches!(self.controller, Controller::Idle) {
            info!("{}: restart, path state discarded", self.event_log);
        }
        self.controller = Controller::Idle;
        self.virtual_send_time = Duration::ZERO;
        self.send_rate = RateEstimator::new(SEND_RATE_TIME_CONSTANT);
        self.last_busy_time = Duration::ZERO;
    }

    /// Discards the rate. Call it when the next receiver may be on a different path.
    pub fn reset_rate(&mut self) {
        if let Some(rate) = self.rate.take() {
            info!("{}: rate of {rate:.0} bit/s discarded", self.event_log);
        }
    }

    /// Records a sent packet with its transport-wide and RTP sequence numbers, if it has them.
    pub fn on_packet_sent(
        &mut self,
        now: Duration,
        bits: Bits,
        transport_sequence: Option<u16>,
        rtp_sequence: Option<u16>,
    ) {
        self.send_rate.add(now, bits.as_f64());
        let path = self.poll_path_state(now).1;
        let rate = (self.compute_estimate(now, &path)).map(|estimate| estimate.rate);
        if let Some(rate) = rate {
            self.event_log.log_overdue(now, rate.as_f64(), &path);
        }
        if rate.is_none_or(|rate| self.send_rate.get(now) > APP_LIMITED_RATIO * rate.as_f64()) {
            self.last_busy_time = now;
        }
        let transmission_time = rate.map_or(Duration::ZERO, |rate| rate.time_for(bits));
        self.virtual_send_time =
            self.virtual_send_time.clamp(now, now + 2 * MAX_PACING_DEBT) + transmission_time;

        if transport_sequence.is_some() || rtp_sequence.is_some() {
            let packet = SentPacket {
                send_time: now.into(),
                bits,
                is_app_limited: now > self.last_busy_time + APP_LIMITED_DELAY,
            };
            let controller = self.controller.select_rtp();
            controller.on_packet_sent(packet, transport_sequence, rtp_sequence);
        }
    }

    /// Records a buffer written to a transport that handles acknowledgements itself.
    pub fn on_buffer_written(&mut self, now: Duration, payload_bits: Bits, wire_bits: Bits) {
        self.on_packet_sent(now, wire_bits, None, None);
        (self.controller).on_buffer_written(now.into(), payload_bits, wire_bits);
    }

    /// Handles one transport-wide feedback message. `feedback` need not be validated.
    pub fn on_transport_feedback(&mut self, now: Duration, feedback: &[PacketFeedback]) {
        trace!(
            "{} at {now:.3?}: TWCC feedback for {} packets from sequence {}, {} missing",
            self.event_log,
            feedback.len(),
            feedback.first().map_or(0, |status| status.sequence),
            (feedback
                .iter()
                .filter(|status| status.arrival_time.is_none()))
            .count(),
        );
        let low_pacing_gain = self.pacing_options.low_pacing_gain;
        self.update_rate(now, |controller, rate, limits| match controller {
            Controller::Rtp(rtp) => {
                rtp.on_transport_feedback(now.into(), feedback, rate, limits, low_pacing_gain)
            }
            _ => None,
        });
    }

    /// Handles a receiver report. It changes the rate only without transport-wide feedback.
    pub fn on_receiver_report(&mut self, now: Duration, report: StreamReport) {
        trace!("{} at {now:.3?}: {report:?}", self.event_log);
        self.update_rate(now, |controller, rate, limits| match controller {
            Controller::Rtp(rtp) => rtp.on_receiver_report(now.into(), &report, rate, limits),
            _ => None,
        });
    }

    pub fn on_srt_counters(&mut self, now: Duration, counters: SrtCounters) {
        trace!("{} at {now:.3?}: {counters:?}", self.event_log);
        self.update_rate(now, |controller, rate, limits| {
            (controller.select_srt()).on_feedback(now.into(), &counters, rate, limits)
        });
    }

    /// `unacknowledged` is the payload that the TCP socket still holds, sent or not.
    pub fn on_tcp_unacknowledged(&mut self, now: Duration, unacknowledged: Bits) {
        trace!(
            "{} at {now:.3?}: TCP has {} bits unacknowledged",
            self.event_log, unacknowledged.0
        );
        self.update_rate(now, |controller, rate, limits| {
            (controller.select_tcp()).on_feedback(now.into(), unacknowledged, rate, limits)
        });
    }

    /// Returns `true` once per unrecovered SRT loss, since the receiver cannot request a key frame.
    pub fn take_refresh_request(&mut self) -> bool {
        match &mut self.controller {
            Controller::Srt(srt) => srt.take_refresh_request(),
            _ => false,
        }
    }

    pub fn feedback_source(&self, now: Duration) -> FeedbackSource {
        self.controller.path_state(now.into()).0
    }

    /// Time since feedback for the oldest packet in flight was due.
    pub fn feedback_overdue(&self, now: Duration) -> Duration {
        let (_, path) = self.controller.path_state(now.into());
        path.feedback_overdue.to_duration()
    }

    pub fn stats(&self) -> EstimatorStats {
        let (_, path) = self.controller.path_state(Seconds::ZERO);
        EstimatorStats {
            rtt: path.rtt.to_duration(),
            min_rtt: path.min_rtt.to_duration(),
            queuing_delay: path.queuing_delay.to_duration(),
            packets_lost: self.packets_lost,
            is_competing: path.is_competing,
            stall_ratio: path.stall_ratio,
        }
    }

    /// Returns `None` if there is neither feedback nor a `start_rate`.
    pub fn estimate(&self, now: Duration) -> Option<Estimate> {
        self.compute_estimate(now, &self.controller.path_state(now.into()).1)
    }

    fn compute_estimate(&self, now: Duration, path: &PathState) -> Option<Estimate> {
        let last_rate = self.rate.or(self.limits.start_rate.map(BitRate::as_f64))?;
        let rate = self.clamp_rate(match path.is_timed_out {
            true => 0.0,
            false => last_rate * (1.0 - path.feedback_overdue.ewma_weight(OVERDUE_TIME_CONSTANT)),
        });
        let pacing_debt = self.virtual_send_time.saturating_sub(now);
        let pacing_gain = match self.pacing_options.low_pacing_gain {
            _ if pacing_debt >= MAX_PACING_DEBT => 1.0,
            true => LOW_PACING_GAIN,
            false => PACING_GAIN,
        };
        let is_frame_required = path.feedback_overdue > MAX_OUTAGE_DURATION
            || (self.controller).is_frame_required(now.into(), self.pacing_options.sends_probes);
        let queued_bits = match is_frame_required {
            true => 0.0,
            false => (rate * path.backlog_delay.0).min(self.controller.bits_in_flight().as_f64()),
        };
        Some(Estimate {
            rate: BitRate(rate as u64),
            pacing_rate: BitRate(self.clamp_rate(pacing_gain * rate) as u64),
            backlog: Bits::from_f64(queued_bits.max(rate * pacing_debt.as_secs_f64())),
        })
    }

    /// Calls `handle_feedback` with the current rate and its limits, and applies the result.
    fn update_rate(
        &mut self,
        now: Duration,
        handle_feedback: impl FnOnce(&mut Controller, f64, &RangeInclusive<f64>) -> Option<RateUpdate>,
    ) {
        let source = self.poll_path_state(now).0;
        let (base_rate, limits) = (self.base_rate(now, source), self.rate_range());
        let update = handle_feedback(&mut self.controller, base_rate, &limits);
        let path = self.poll_path_state(now).1;
        if let Some(update) = update {
            let old_rate = self.rate.replace(update.rate).unwrap_or(base_rate);
            self.packets_lost = self.packets_lost.saturating_add_signed(update.lost_delta);
            self.event_log.log_update(now, old_rate, &update, &path);
        }
    }

    /// Returns the controller's path state, and logs any change of state.
    fn poll_path_state(&mut self, now: Duration) -> (FeedbackSource, PathState) {
        let (source, path) = self.controller.path_state(now.into());
        self.event_log.log_state(now, source, &path);
        (source, path)
    }

    /// The rate from which the next update starts, in bit/s.
    fn base_rate(&self, now: Duration, source: FeedbackSource) -> f64 {
        let initial_rate = self.limits.start_rate.or(self.limits.max_rate);
        let rate = match source {
            FeedbackSource::TimedOut => TIMEOUT_RESTART_RATIO * self.rate.unwrap_or_default(),
            // Without limits the stream has been unpaced, so start above its measured send rate.
            _ => (self.rate.or(initial_rate.map(BitRate::as_f64)))
                .unwrap_or(2.0 * self.send_rate.get(now)),
        };
        self.clamp_rate(rate)
    }

    fn rate_range(&self) -> RangeInclusive<f64> {
        let max_rate = (self.limits.max_rate).map_or(u32::MAX.into(), BitRate::as_f64);
        self.limits.min_rate.max(MIN_BITRATE).as_f64().min(max_rate)..=max_rate
    }

    fn clamp_rate(&self, rate: f64) -> f64 {
        let range = self.rate_range();
        rate.clamp(*range.start(), *range.end())
    }
}
