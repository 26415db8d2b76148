//! The sender's connection state: calls, the receiver's messages, and the status sent to it.

use std::time::Duration;

use super::path::SendPath;
use super::settings::{PeerMode, SenderEvent};
use super::source::SendSource;
use super::stream::StreamState;
use super::{MAX_SOURCES, Sender};
use crate::congestion::FeedbackSource;
use crate::session::endpoint::{Datagram, Route};
use crate::session::peer_event::{DisconnectReason, PeerEvent, RESPONSE_TIMEOUT, RefusalReason};
use crate::session::probation::ProbationState;
use crate::session::wire::control::{ControlMessage, SenderStatus, StreamStatus};
use crate::session::wire::rtcp::RtcpWriter;
use ratecontrol_core::buffer_model::ReceiverState;

/// A stock receiver sends its first report up to 3.1 s after the first packet (RFC 3550, 6.3.1).
const PLAIN_RESPONSE_TIMEOUT: Duration = Duration::from_secs(4);
/// A receiver is unresponsive once feedback is overdue by this much on every path. An encoder
/// starts to skip frames at about that time, since `max-delay` is 150 ms by default.
const UNRESPONSIVE_THRESHOLD: Duration = Duration::from_millis(100);

impl Sender {
    /// A multicast group is assumed to have a responsive receiver.
    pub fn receiver_state(&self) -> ReceiverState {
        let is_responsive = |path: &SendPath| path.feedback_overdue < UNRESPONSIVE_THRESHOLD;
        match self.monitor.is_connected() {
            _ if self.config.peer_mode == PeerMode::Multicast => ReceiverState::Responsive,
            true if self.paths.iter().any(is_responsive) => ReceiverState::Responsive,
            true => ReceiverState::Stalled,
            false => ReceiverState::Absent,
        }
    }

    pub(super) fn has_responsive_receiver(&self) -> bool {
        self.receiver_state() == ReceiverState::Responsive
    }

    /// The time by which the first receiver should have responded.
    pub(super) fn response_deadline(&self) -> Duration {
        match (self.config.peer_mode, self.first_sent_at) {
            (PeerMode::NativeOnly | PeerMode::Listening, _) => self.start_time + RESPONSE_TIMEOUT,
            (_, Some(first_sent)) => first_sent + PLAIN_RESPONSE_TIMEOUT,
            (_, None) => self.start_time + PLAIN_RESPONSE_TIMEOUT,
        }
    }

    pub(super) fn update_connection(&mut self, now: Duration) {
        if self.handshake.forget_if_timed_out(now) {
            self.on_receiver_gone(now);
            // The streams run on from a key frame, in case only the return path has failed.
            self.send_queue.policy.defers_key_frames = false;
            self.send_queue.request_deferred_key_frames(now);
        }
        let has_source = |feedback_source| {
            self.paths
                .iter()
                .any(|path| path.feedback_source(now) == feedback_source)
        };
        let has_feedback = has_source(FeedbackSource::TransportWide)
            || has_source(FeedbackSource::ReceiverReports);
        let has_timed_out = (!has_feedback && has_source(FeedbackSource::TimedOut))
            || self.handshake.has_timed_out(now);
        let address = self.paths.first().map(|path| path.route.peer);
        let peer = match self.handshake.receiver_id().zip(address) {
            _ if self.handshake.has_receiver_closed() => Err(DisconnectReason::Closed),
            Some(peer) if !has_timed_out => Ok(peer),
            _ => Err(DisconnectReason::Timeout),
        };
        (self.monitor).update(peer, |event| {
            self.send_queue.push_event(SenderEvent::Peer(event))
        });

        let expects_response =
            self.config.peer_mode == PeerMode::NativeOnly || self.first_sent_at.is_some();
        if expects_response
            && now >= self.response_deadline()
            && let Some(event) = address.and_then(|called| self.monitor.on_response_timeout(called))
        {
            self.send_queue.push_event(SenderEvent::Peer(event));
        }
    }

    /// Counts the frames that the last receiver has not accounted for as dropped.
    fn on_receiver_gone(&mut self, now: Duration) {
        self.has_received_nack = false;
        if let Some(status) = self.handshake.receiver_status.take() {
            let unconfirmed = self.sent_frame_count.saturating_sub(status.frame_count);
            self.send_queue.counters.dropped_frames += unconfirmed;
        }
        self.reset_sent_frame_counts();
        if self.config.peer_mode == PeerMode::Listening {
            self.set_routes(now, &[]);
        }
    }

    /// The next receiver accounts for the frames from here on.
    pub(super) fn reset_sent_frame_counts(&mut self) {
        self.sent_frame_count = 0;
        self.sources
            .iter_mut()
            .for_each(SendSource::reset_frame_count);
    }

    /// Records a datagram from `receiver`, which replaces the previous receiver if that is idle.
    pub(super) fn on_receiver_datagram(&mut self, now: Duration, route: Route, receiver: u32) {
        let is_new = self.handshake.receiver_id() != Some(receiver);
        if is_new && self.has_completed_setup && self.handshake.accepts_receiver(now, receiver) {
            self.on_receiver_gone(now);
        }
        self.handshake.on_datagram(now, receiver);
        if self.config.peer_mode == PeerMode::Listening
            && self.handshake.receiver_id() == Some(receiver)
            && self.paths.iter().all(|path| path.route != route)
        {
            self.set_routes(now, &[route]);
        }
    }

    /// A listening sender follows a caller that has shown that it receives at `route`.
    pub(super) fn answer_call(
        &mut self,
        now: Duration,
        route: Route,
        (receiver, cookie): (u32, [u8; 8]),
        datagram: &[u8],
    ) {
        let expected = match self.handshake.compute_cookie(route.peer) {
            Ok(cookie) => cookie,
            Err(error) => return log::warn!("cannot generate the cookie key: {error}"),
        };
        let response = if cookie != expected {
            ControlMessage::Challenge { cookie: expected }
        } else if self.handshake.accepts_receiver(now, receiver) {
            return self.on_receiver_datagram(now, route, receiver);
        } else {
            match self.probation.observe(now, route.peer, datagram) {
                ProbationState::Pending => return,
                ProbationState::JustPassed => {
                    log::info!("caller at {} refused: the link is in use", route.peer);
                    let event = PeerEvent::Refused(route.peer, RefusalReason::Busy);
                    self.send_queue.push_event(SenderEvent::Peer(event));
                }
                ProbationState::Passed => {}
            }
            ControlMessage::Busy
        };
        if self.unpaced_datagrams.len() < MAX_SOURCES {
            let bytes = RtcpWriter::reduced_size(self.config.id)
                .add_control(&response)
                .finish();
            self.unpaced_datagrams.push_back(Datagram { route, bytes });
        }
    }

    pub(super) fn on_busy(&mut self, now: Duration, route: Route, datagram: &[u8]) {
        if !self.monitor.is_connected()
            && self.probation.observe(now, route.peer, datagram) == ProbationState::JustPassed
        {
            let event = PeerEvent::RefusedBy(route.peer, RefusalReason::Busy);
            self.send_queue.push_event(SenderEvent::Peer(event));
        }
    }

    pub(super) fn on_receiver_bye(&mut self, now: Duration, receiver: u32) {
        if self.handshake.receiver_id() == Some(receiver) {
            self.handshake.on_receiver_bye();
            self.on_receiver_gone(now);
        }
    }

    /// With `is_final`, the checkpoints include the newest frames, since no packet will follow.
    pub(super) fn build_status(&self, now: Duration, is_final: bool) -> Option<SenderStatus> {
        let has_ended = |state| matches!(state, StreamState::Ended { .. });
        let streams = self.send_queue.streams.iter().map(|(&index, stream)| {
            let sources = self.sources.iter().filter(|source| source.stream == index);
            let source = sources.max_by_key(|source| source.last_input_time);
            let has_ended = has_ended(stream.state);
            StreamStatus {
                stream: index as u8,
                has_ended,
                checkpoint: source.and_then(|source| source.checkpoint(has_ended || is_final)),
            }
        });
        Some(SenderStatus {
            sender: self.config.id,
            receiver: self.handshake.receiver_id().filter(|_| self.is_native())?,
            time: now.into(),
            has_ended: has_ended(self.state),
            streams: streams.collect(),
        })
    }

    /// Drops what is queued, and tells the receiver that another sender may take over at once.
    pub fn send_bye(&mut self, now: Duration) {
        for index in self.send_queue.stream_indices() {
            self.flush_stream(now, index);
        }
        let status = self.build_status(now, true);
        (self.handshake).send_bye(
            now,
            &self.paths,
            &self.sources,
            status,
            &mut self.unpaced_datagrams,
        );
    }
}
