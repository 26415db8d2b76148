//! Estimates the network path downstream of the pacer from receiver feedback.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use super::session::{PacerPosition, ReceiverFeedback, SessionObserver};
use super::transport::{Transport, TransportSample};
use crate::elements::network::pacing::{
    FEEDBACK_TIMEOUT_WARNING, NO_FEEDBACK_WARNING, TransportStats,
};
use crate::signal::feedback::PacketIds;
use ratecontrol_core::buffer_model::Traffic;
use ratecontrol_core::units::Bits;
use ratecontrol_proto::congestion::{
    CombinedReports, Estimate, Estimator, FeedbackSource, PacingOptions, RateLimits,
};

/// Exceeds the time that a stock receiver takes to send its first two RTCP reports.
const FIRST_FEEDBACK_TIMEOUT: Duration = Duration::from_secs(10);
const NO_CONNECTION_WARNING: &str = "Nothing has been acknowledged on the sink's connection, so the rate \
    stays at start-bitrate. Check that a receiver is connected. TCP and RTMP are followed only on Linux.";
/// A stock receiver sends TWCC feedback at the end of a video frame, so audio is acknowledged only
/// once video follows it. Audio that waits longer than this is excluded from the estimate. Empirical.
const MAX_AUDIO_FEEDBACK_DELAY: Duration = Duration::from_millis(50);
/// Bounds memory if SSRCs keep changing.
const MAX_SSRCS: usize = 256;
/// Buffers that may be written before the first receiver is detected. A receiver that appears later
/// has missed the first key frame. Empirical.
const MAX_STARTUP_BUFFERS: u64 = 8;

#[derive(Default)]
pub(super) struct PathMonitor {
    estimator: Estimator,
    pub position: PacerPosition,
    pub session_observer: Option<SessionObserver>,
    /// The sink that provides feedback if there is no RTP session.
    transport: Option<Transport>,
    last_transport_poll: Duration,
    /// Buffers written to `transport`.
    written_buffer_count: u64,
    receiver_count: usize,
    has_late_joiner: bool,
    /// Whether caps or links have changed since the last search for the feedback source.
    pub needs_discovery: bool,
    /// ID of the RTP header extension with the transport-wide sequence number.
    pub extension_id: Option<u8>,
    /// The SSRCs that have passed through the pacer.
    ssrcs: HashSet<u32>,
    session_preserves_ssrcs: bool,
    /// Audio packets sent since the last video packet: send time, wire size and sequence packet_ids.
    pending_audio: VecDeque<(Duration, Bits, PacketIds)>,
    reports: CombinedReports,
    /// With several receivers, the one whose reports are used.
    reporter_ssrc: Option<u32>,
    next_sequence: u16,
    first_send_time: Option<Duration>,
    /// Time of the latest packet or feedback.
    pub last_activity_time: Duration,
}

impl PathMonitor {
    pub fn flush(&mut self) {
        self.next_sequence = 0;
        self.restart();
    }

    /// Restarts the estimate after the clock has paused or stepped back.
    pub fn restart(&mut self) {
        self.estimator.restart();
        self.pending_audio.clear();
        (self.first_send_time, self.last_activity_time) = (None, Duration::ZERO);
    }

    pub fn set_transport(&mut self, transport: Option<Transport>) {
        // SRT and TCP expose only their queue, where a frame sent at a high pacing gain would look
        // like congestion.
        let low_pacing_gain = transport.is_some();
        self.estimator.set_pacing_options(PacingOptions {
            low_pacing_gain,
            ..PacingOptions::default()
        });
        self.transport = transport;
    }

    pub fn has_transport(&self) -> bool {
        self.transport.is_some()
    }

    pub fn is_tcp(&self) -> bool {
        matches!(self.transport, Some(Transport::Tcp(_)))
    }

    /// Whether feedback has timed out, or an SRT sink has no connection.
    pub fn is_receiver_absent(&self, now: Duration) -> bool {
        self.estimator.feedback_source(now) == FeedbackSource::TimedOut
            || (matches!(self.transport, Some(Transport::Srt(_))) && self.receiver_count == 0)
    }

    /// Returns the transport if its poll interval has elapsed.
    pub fn take_due_transport(&mut self, now: Duration) -> Option<Transport> {
        let is_due = |transport: &&Transport| {
            now.abs_diff(self.last_transport_poll) >= transport.poll_interval()
        };
        let transport = self.transport.as_ref().filter(is_due)?.clone();
        self.last_transport_poll = now;
        Some(transport)
    }

    pub fn on_buffer_written(&mut self, now: Duration, payload_size: Bits, wire_size: Bits) {
        self.first_send_time.get_or_insert(now);
        self.last_activity_time = self.last_activity_time.max(now);
        self.written_buffer_count += 1;
        self.estimator
            .on_buffer_written(now, payload_size, wire_size);
    }

    pub fn take_refresh_request(&mut self) -> bool {
        std::mem::take(&mut self.has_late_joiner) | self.estimator.take_refresh_request()
    }

    fn update_receiver_count(&mut self, receiver_count: usize) {
        let previous_count = std::mem::replace(&mut self.receiver_count, receiver_count);
        self.has_late_joiner |=
            receiver_count > previous_count && self.written_buffer_count > MAX_STARTUP_BUFFERS;
        // Without a receiver no acknowledgement is expected, so none may time out.
        if receiver_count == 0 && previous_count > 0 {
            self.restart();
            self.estimator.reset_rate();
        }
    }

    pub fn add_ssrc(&mut self, ssrc: u32) {
        if self.ssrcs.len() == MAX_SSRCS {
            self.ssrcs.clear();
        }
        self.ssrcs.insert(ssrc);
    }

    /// `is_audio_with_video` is whether the packet is audio in a session that also has video.
    pub fn on_packet_sent(
        &mut self,
        now: Duration,
        wire_size: Bits,
        packet_ids: Option<PacketIds>,
        is_audio_with_video: bool,
    ) {
        self.first_send_time.get_or_insert(now);
        self.last_activity_time = self.last_activity_time.max(now);
        let sequence = self.next_sequence;
        self.next_sequence = sequence.wrapping_add(1);
        match (self.position, packet_ids) {
            (PacerPosition::Standalone, _) => {
                self.estimator
                    .on_packet_sent(now, wire_size, Some(sequence), None)
            }
            (PacerPosition::BeforePacer, _) | (_, None) => {
                self.estimator.on_packet_sent(now, wire_size, None, None)
            }
            (_, Some(packet_ids)) => {
                self.on_session_packet_sent(now, wire_size, packet_ids, is_audio_with_video)
            }
        }
    }

    fn on_session_packet_sent(
        &mut self,
        now: Duration,
        wire_size: Bits,
        packet_ids: PacketIds,
        is_audio_with_video: bool,
    ) {
        let is_paced = self.ssrcs.contains(&packet_ids.ssrc);
        self.session_preserves_ssrcs |= is_paced;
        // Packets that bypass the pacer belong to another flow, and are excluded from the estimate.
        if self.session_preserves_ssrcs && !is_paced {
            return;
        }
        (self.pending_audio).retain(|&(time, ..)| now <= time + MAX_AUDIO_FEEDBACK_DELAY);
        self.pending_audio.push_back((now, wire_size, packet_ids));
        if !is_audio_with_video {
            for (time, wire_size, packet_ids) in self.pending_audio.drain(..) {
                let sequence = self
                    .reports
                    .on_packet_sent(packet_ids.ssrc, packet_ids.sequence);
                self.estimator.on_packet_sent(
                    time,
                    wire_size,
                    packet_ids.transport_sequence,
                    Some(sequence),
                );
            }
        }
    }

    /// `now` is `None` in virtual time.
    pub fn handle_feedback(&mut self, now: Option<Duration>, feedback: ReceiverFeedback) {
        match feedback {
            ReceiverFeedback::TransportWide(twcc) => {
                let now = now.or(twcc.time).unwrap_or(self.last_activity_time);
                self.last_activity_time = self.last_activity_time.max(now);
                self.estimator.on_transport_feedback(now, &twcc.arrivals);
            }
            ReceiverFeedback::Transport(sample) => {
                if let TransportSample::Srt { receiver_count, .. } = sample {
                    self.update_receiver_count(receiver_count);
                }
                self.last_activity_time = now.unwrap_or(self.last_activity_time);
                match sample {
                    TransportSample::Srt { counters: None, .. } => {}
                    TransportSample::Srt {
                        counters: Some(counters),
                        ..
                    } => self
                        .estimator
                        .on_srt_counters(self.last_activity_time, counters),
                    TransportSample::Tcp { unacknowledged } => self
                        .estimator
                        .on_tcp_unacknowledged(self.last_activity_time, unacknowledged),
                }
            }
            ReceiverFeedback::Report { reporter, blocks } => {
                self.last_activity_time = now.unwrap_or(self.last_activity_time);
                let is_selected_reporter = self.reporter_ssrc == Some(reporter)
                    || self.estimator.feedback_source(self.last_activity_time)
                        != FeedbackSource::ReceiverReports;
                if is_selected_reporter
                    && let Some(reception) = self.reports.combine_blocks(&blocks)
                {
                    self.reporter_ssrc = Some(reporter);
                    self.estimator
                        .on_receiver_report(self.last_activity_time, reception);
                }
            }
        }
    }

    pub fn set_limits(&mut self, limits: RateLimits) {
        self.estimator.set_limits(limits);
    }

    pub fn estimate(&self, now: Duration) -> Option<Estimate> {
        self.estimator.estimate(now)
    }

    /// Returns the warning that applies if feedback has timed out or has never arrived. The latter
    /// matters only if `expects_feedback`.
    pub fn check_feedback(&self, now: Duration, expects_feedback: bool) -> Option<&'static str> {
        let is_overdue =
            (self.first_send_time).is_some_and(|first| now > first + FIRST_FEEDBACK_TIMEOUT);
        match self.estimator.feedback_source(now) {
            FeedbackSource::TimedOut => Some(FEEDBACK_TIMEOUT_WARNING),
            FeedbackSource::None if expects_feedback && is_overdue => Some(match self.transport {
                Some(_) => NO_CONNECTION_WARNING,
                None => NO_FEEDBACK_WARNING,
            }),
            _ => None,
        }
    }

    pub fn compute_stats(&self, now: Duration, sent: Traffic) -> TransportStats {
        let stats = self.estimator.stats();
        TransportStats {
            feedback_source: self.estimator.feedback_source(now),
            rtt: stats.rtt,
            is_competing: stats.is_competing,
            packets_lost: stats.packets_lost,
            packets_sent: sent.packets,
            bytes_sent: sent.bits.0 / 8,
        }
    }
}
