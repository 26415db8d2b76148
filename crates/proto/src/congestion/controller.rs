//! The controller in use, and the values that every controller reports.

use super::rtp::RtpController;
use super::transports::{SrtController, TcpController, WriteHistory};
use crate::seconds::Seconds;
use ratecontrol_core::units::Bits;

/// The kind of feedback on which the estimate is based.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FeedbackSource {
    #[default]
    None,
    TransportWide,
    ReceiverReports,
    Srt,
    Tcp,
    /// Feedback was received earlier and has stopped.
    TimedOut,
}

impl FeedbackSource {
    /// The spelling used in the elements' `stats` property.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::TransportWide => "transport-wide",
            Self::ReceiverReports => "receiver-reports",
            Self::Srt => "srt",
            Self::Tcp => "tcp",
            Self::TimedOut => "stopped",
        }
    }
}

/// A controller's model of the path at a given time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PathState {
    /// RTT including the mean queuing delay.
    pub rtt: Seconds,
    /// RTT without queuing delay.
    pub min_rtt: Seconds,
    /// Mean queuing delay, excluding jitter.
    pub queuing_delay: Seconds,
    /// Predicted queuing delay of a packet sent now, behind this flow's earlier packets.
    pub backlog_delay: Seconds,
    /// Time since the next feedback was due.
    pub feedback_overdue: Seconds,
    /// Whether feedback has been missing for longer than the controller's timeout.
    pub is_timed_out: bool,
    /// Whether a competing flow fills the bottleneck queue.
    pub is_competing: bool,
    /// Fraction of the time that the link is stalled.
    pub stall_ratio: f64,
}

/// The rule that determined a new rate. It is used only for logging.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RateReason {
    /// The feedback justifies neither an increase nor a decrease.
    Hold,
    /// The source sends too little to measure the capacity.
    AppLimited,
    /// There is no congestion signal.
    Increase,
    /// The rate follows the measured capacity and the target queuing delay.
    TrackCapacity,
    /// The queuing delay exceeds its threshold.
    QueuingDelay,
    /// Packet loss limits the rate.
    Loss,
    /// The rate is reduced to test whether the queue belongs to a competing flow.
    DrainProbe,
    /// AIMD applies, because a competing flow fills the queue.
    CompetingFlow,
    /// An apparent queue was an increase of the base delay, so the earlier rate is restored.
    BaseDelayIncrease,
}

/// The result of one feedback message.
#[derive(Clone, Copy, Debug)]
pub(super) struct RateUpdate {
    /// New rate in bit/s.
    pub rate: f64,
    pub reason: RateReason,
    /// Estimated capacity in bit/s, if the controller has measured it.
    pub capacity: Option<f64>,
    /// Change in the number of lost packets; negative if packets reported lost arrived late.
    pub lost_delta: i64,
}

/// The controller in use. The calls that an `Estimator` receives select the variant.
#[derive(Debug, Default)]
pub(super) enum Controller {
    /// Nothing that can be acknowledged has been sent.
    #[default]
    Idle,
    Rtp(Box<RtpController>),
    /// Buffers were written to SRT or TCP, and the first counters will identify the transport.
    UnknownTransport(WriteHistory),
    Srt(Box<SrtController>),
    Tcp(Box<TcpController>),
}

impl Controller {
    /// Returns the RTP controller, which replaces any other.
    pub fn select_rtp(&mut self) -> &mut RtpController {
        if !matches!(self, Self::Rtp(_)) {
            *self = Self::Rtp(Box::default());
        }
        let Self::Rtp(controller) = self else {
            unreachable!("the variant was set to Rtp above");
        };
        controller
    }

    /// Returns the SRT controller, which replaces any other.
    pub fn select_srt(&mut self) -> &mut SrtController {
        if !matches!(self, Self::Srt(_)) {
            *self = Self::Srt(Box::new(SrtController::new(self.take_write_history())));
        }
        let Self::Srt(controller) = self else {
            unreachable!("the variant was set to Srt above");
        };
        controller
    }

    /// Returns the TCP controller, which replaces any other.
    pub fn select_tcp(&mut self) -> &mut TcpController {
        if !matches!(self, Self::Tcp(_)) {
            *self = Self::Tcp(Box::new(TcpController::new(self.take_write_history())));
        }
        let Self::Tcp(controller) = self else {
            unreachable!("the variant was set to Tcp above");
        };
        controller
    }

    fn take_write_history(&mut self) -> WriteHistory {
        match std::mem::take(self) {
            Self::UnknownTransport(history) => history,
            _ => WriteHistory::default(),
        }
    }

    pub fn on_buffer_written(&mut self, now: Seconds, payload_bits: Bits, wire_bits: Bits) {
        match self {
            Self::Srt(controller) => controller.on_buffer_written(now, payload_bits, wire_bits),
            Self::Tcp(controller) => controller.on_buffer_written(now, payload_bits, wire_bits),
            Self::Idle | Self::Rtp(_) | Self::UnknownTransport(_) => {
                let mut history = self.take_write_history();
                history.add_buffer(now, payload_bits, wire_bits);
                *self = Self::UnknownTransport(history);
            }
        }
    }

    /// Returns the feedback source and its model of the path; the defaults before any feedback.
    pub fn path_state(&self, now: Seconds) -> (FeedbackSource, PathState) {
        let state = match self {
            Self::Idle | Self::UnknownTransport(_) => None,
            Self::Rtp(controller) => controller.path_state(now),
            Self::Srt(controller) => {
                (controller.path_state(now)).map(|path| (FeedbackSource::Srt, path))
            }
            Self::Tcp(controller) => {
                (controller.path_state()).map(|path| (FeedbackSource::Tcp, path))
            }
        };
        match state.unwrap_or_default() {
            (_, path) if path.is_timed_out => (FeedbackSource::TimedOut, path),
            state => state,
        }
    }

    pub fn bits_in_flight(&self) -> Bits {
        match self {
            Self::Idle => Bits::ZERO,
            Self::Rtp(controller) => controller.bits_in_flight(),
            Self::UnknownTransport(history) => history.bits_in_flight(),
            Self::Srt(controller) => controller.bits_in_flight(),
            Self::Tcp(controller) => controller.bits_in_flight(),
        }
    }

    /// Whether a frame must be sent regardless of the backlog.
    pub fn is_frame_required(&self, now: Seconds, sends_probes: bool) -> bool {
        matches!(self, Self::Rtp(controller) if controller.is_frame_required(now, sends_probes))
    }
}
