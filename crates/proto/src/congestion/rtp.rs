//! Rate control for RTP: transport-wide (TWCC) feedback, with receiver reports as the fallback.

use std::ops::RangeInclusive;

use super::controller::{FeedbackSource, PathState, RateUpdate};
use super::packet_history::{PacketFeedback, SentPacket};
use super::receiver_reports::{ReceiverReportController, StreamReport};
use super::transport_wide::TransportWideController;
use crate::seconds::Seconds;
use ratecontrol_core::units::Bits;

/// Both controllers record every packet, because the receiver decides which feedback it sends.
#[derive(Debug, Default)]
pub(super) struct RtpController {
    transport_wide: TransportWideController,
    receiver_reports: ReceiverReportController,
    /// Receiver reports that covered new packets since the last transport-wide feedback.
    reports_since_twcc: u32,
}

impl RtpController {
    pub fn on_packet_sent(
        &mut self,
        packet: SentPacket,
        transport_sequence: Option<u16>,
        rtp_sequence: Option<u16>,
    ) {
        if let Some(sequence) = transport_sequence {
            self.transport_wide.on_packet_sent(sequence, packet);
        }
        if let Some(sequence) = rtp_sequence {
            self.receiver_reports.on_packet_sent(sequence, packet);
        }
    }

    /// Returns `None` if `feedback` has no new information.
    pub fn on_transport_feedback(
        &mut self,
        now: Seconds,
        feedback: &[PacketFeedback],
        rate: f64,
        limits: &RangeInclusive<f64>,
        low_pacing_gain: bool,
    ) -> Option<RateUpdate> {
        let update =
            (self.transport_wide).on_feedback(now, feedback, rate, limits, low_pacing_gain)?;
        self.reports_since_twcc = 0;
        Some(update)
    }

    /// Returns `None` if `report` has no new information, or transport-wide feedback is in use.
    pub fn on_receiver_report(
        &mut self,
        now: Seconds,
        report: &StreamReport,
        rate: f64,
        limits: &RangeInclusive<f64>,
    ) -> Option<RateUpdate> {
        let update = (self.receiver_reports).on_feedback(now, report, rate, limits)?;
        self.reports_since_twcc = self.reports_since_twcc.saturating_add(1);
        match self.transport_wide.path_state(now) {
            None => Some(update),
            // Require two reports: after an outage, one may arrive before the TWCC feedback.
            Some(path) if path.is_timed_out && self.reports_since_twcc > 1 => {
                self.transport_wide.reset_path();
                Some(update)
            }
            Some(_) => None,
        }
    }

    /// Returns `None` before the first feedback.
    pub fn path_state(&self, now: Seconds) -> Option<(FeedbackSource, PathState)> {
        if let Some(path) = self.transport_wide.path_state(now) {
            return Some((FeedbackSource::TransportWide, path));
        }
        let path = self.receiver_reports.path_state(now)?;
        (self.reports_since_twcc > 0).then_some((FeedbackSource::ReceiverReports, path))
    }

    pub fn bits_in_flight(&self) -> Bits {
        self.transport_wide.bits_in_flight()
    }

    pub fn is_frame_required(&self, now: Seconds, sends_probes: bool) -> bool {
        self.transport_wide.is_frame_required(now, sends_probes)
    }
}
