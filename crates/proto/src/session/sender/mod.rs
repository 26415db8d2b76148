//! The sending endpoint of a session.

mod black_hole;
mod connection;
mod frame_counter;
mod handshake;
mod input;
mod multipath;
mod path;
mod send_queue;
mod settings;
mod source;
mod stream;

use std::collections::VecDeque;
use std::time::Duration;

use super::endpoint::{Datagram, Endpoint, MAX_STREAMS, RETRY_INTERVAL, Route, TAKEOVER_TIMEOUT};
use super::peer_event::PeerMonitor;
use super::probation::Probation;
use super::rejection::Rejection;
use super::wire::control::ControlMessage;
use super::wire::rtcp::{self, RtcpMessage};
use super::wire::rtp;
use crate::congestion::PacingOptions;
use crate::pacer::{Smoothing, Spacing};
use crate::seconds::Seconds;
use handshake::Handshake;
use input::SetupQueue;
use path::{OutgoingPacket, SendPath};
use ratecontrol_core::units::{BitRate, Bits};
use send_queue::{SendPolicy, SendQueue, TransmissionKind};
use settings::SenderCounters;
pub use settings::{
    DatagramSizeLimit, DropCause, PathStats, PeerMode, SenderEvent, SenderSettings, SenderStats,
    SessionConfig,
};
use source::SendSource;
use stream::StreamState;

/// Timer resolution while packets are queued or in flight.
const TIMER_INTERVAL: Duration = Duration::from_millis(4);
/// Assumed for a receiver that reports no latency. It is the default of `rtpbin` and of
/// `rtplinksrc`.
const DEFAULT_LATENCY: Duration = Duration::from_millis(200);
/// Upper bound of the receiver's reported latency, which bounds the packet history.
const MAX_LATENCY: Duration = Duration::from_secs(10);
/// Beyond this number of SSRCs, the one that has been idle the longest is removed.
const MAX_SOURCES: usize = 2 * MAX_STREAMS;

/// A packet from a payloader.
#[derive(Clone, Copy, Debug)]
pub struct InputPacket<'a> {
    pub bytes: &'a [u8],
    /// On the session's clock.
    pub capture_time: Option<Seconds>,
    pub is_delta: bool,
}

#[derive(Debug)]
pub struct Sender {
    config: SessionConfig,
    settings: SenderSettings,
    start_time: Duration,
    send_queue: SendQueue,
    handshake: Handshake,
    sources: Vec<SendSource>,
    paths: Vec<SendPath>,
    /// Limits the sum of all paths to `Limits::max_rate`.
    ceiling_pacer: Spacing,
    smoothing: Smoothing,
    /// Control messages, probes and duplicates, which bypass the pacer.
    unpaced_datagrams: VecDeque<Datagram>,
    next_tick: Duration,
    next_departure: Option<Duration>,
    /// Whether a plain receiver sends NACKs. Retransmission then ignores transport-wide feedback.
    has_received_nack: bool,
    first_sent_at: Option<Duration>,
    monitor: PeerMonitor,
    /// The last time at which a receiver was responsive.
    last_responsive: Duration,
    /// Validates callers that are refused as busy, and a listener that responds `Busy`.
    probation: Probation,
    /// Whether the first receiver has responded, or was not waited for any longer.
    has_completed_setup: bool,
    setup_queue: SetupQueue,
    state: StreamState,
    /// The frames of which a packet has been sent to the current receiver.
    sent_frame_count: u64,
    /// The remaining fragments of the last datagram.
    fragments: VecDeque<Datagram>,
    next_fragment_id: u16,
    ignored_count: u64,
}

impl Sender {
    pub fn new(now: Duration, config: SessionConfig, settings: SenderSettings) -> Self {
        Self {
            config,
            settings,
            start_time: now,
            send_queue: SendQueue::new(config),
            handshake: Handshake::new(now, config),
            sources: Vec::new(),
            paths: Vec::new(),
            ceiling_pacer: Spacing::default(),
            smoothing: Smoothing::default(),
            unpaced_datagrams: VecDeque::new(),
            next_tick: now,
            next_departure: None,
            has_received_nack: false,
            first_sent_at: None,
            monitor: PeerMonitor::default(),
            last_responsive: now,
            probation: Probation::new(TAKEOVER_TIMEOUT + RETRY_INTERVAL),
            has_completed_setup: false,
            setup_queue: SetupQueue::default(),
            state: StreamState::Active,
            sent_frame_count: 0,
            fragments: VecDeque::new(),
            next_fragment_id: 0,
            ignored_count: 0,
        }
    }

    pub fn configure(&mut self, now: Duration, settings: SenderSettings) {
        self.settings = settings;
        self.update(now);
    }

    /// Each route must have its own socket. A path whose socket stays keeps its estimate.
    pub fn set_routes(&mut self, now: Duration, routes: &[Route]) {
        let mut old = std::mem::take(&mut self.paths);
        for &route in routes {
            let kept = old
                .iter()
                .position(|path| path.route.socket == route.socket);
            let mut path =
                kept.map_or_else(|| SendPath::new(route), |index| old.swap_remove(index));
            path.route = route;
            self.paths.push(path);
        }
        log::debug!("routes set to {routes:?}");
        self.update(now);
        for path in &mut old {
            path.declare_in_flight_lost(|id, outcome| {
                self.send_queue.on_packet_outcome(now, id, outcome)
            });
        }
        self.handshake.send_hello_now(now);
    }

    /// Whether the receiver has announced that it requests key frames for the stream.
    pub fn receiver_requests_key_frames(&self, index: usize) -> bool {
        (self.handshake.receiver_hello.as_ref())
            .is_some_and(|hello| hello.key_frame_streams >> index & 1 == 1)
    }

    /// False while there is no path.
    pub fn has_only_ipv4_paths(&self) -> bool {
        !self.paths.is_empty() && self.paths.iter().all(|path| path.route.peer.is_ipv4())
    }

    fn is_native(&self) -> bool {
        self.handshake.receiver_hello.is_some()
    }

    /// Returns the bitrate that is available for the stream's media, or `None` if nothing limits
    /// it, and the backlog before its next packet, in bits at that rate.
    pub fn query_link(&mut self, now: Duration, index: usize) -> (Option<BitRate>, Bits) {
        self.update(now);
        let (scheduler, link) = (&self.send_queue.scheduler, &self.send_queue.link_estimate);
        let queued = scheduler.stream_queued_bits(index);
        let limits = self.settings.limits;
        let has_estimate = self
            .paths
            .iter()
            .any(|path| path.estimator.estimate(now).is_some());
        if !has_estimate {
            return (limits.start_rate.or(limits.max_rate), queued);
        }
        let allocated_rate = scheduler.allocate_bitrate(now, index, link.rate);
        let overhead =
            (self.send_queue.streams.get(&index)).map_or(0.0, |stream| stream.overhead_ratio(now));
        let waiting_bits = queued.as_f64() + allocated_rate * link.queuing_delay.0;
        // The margin is capped by the backlog, so that an idle link reports zero: a key frame waits
        // for that.
        let backlog = (waiting_bits + waiting_bits.min(allocated_rate * link.rtx_margin().0))
            / (1.0 + overhead);
        (
            Some(BitRate((allocated_rate / (1.0 + overhead)) as u64)),
            Bits::from_f64(backlog),
        )
    }

    pub fn take_event(&mut self) -> Option<SenderEvent> {
        self.send_queue.events.pop_front()
    }

    pub fn stats(&mut self, now: Duration) -> SenderStats {
        self.update(now);
        let streams = || self.send_queue.streams.values();
        let media: f64 = streams().map(|stream| stream.media_rate.get(now)).sum();
        let repair: f64 = streams()
            .map(|stream| stream.overhead_ratio(now) * stream.media_rate.get(now))
            .sum();
        let (rate, overhead) = (self.send_queue.link_estimate.rate, repair / media.max(1.0));
        let media_rate = BitRate((rate / (1.0 + overhead)) as u64);
        SenderStats {
            rate: media_rate.max(self.settings.limits.min_rate.min(BitRate(rate as u64))),
            queue_time: Seconds::transmission_time(
                self.send_queue.scheduler.queued_bits().as_f64(),
                rate,
            )
            .to_duration(),
            overhead,
            counters: SenderCounters {
                dropped_frames: self.send_queue.dropped_frame_count(),
                ..self.send_queue.counters
            },
            ignored_count: self.ignored_count,
            qoe: (self.handshake.receiver_hello.as_ref())
                .map(|hello| hello.qoe)
                .unwrap_or_default(),
            paths: self.paths.iter().map(|path| path.stats(now)).collect(),
        }
    }

    /// Recomputes the policy, each path's estimate and the aggregate estimate for `now`.
    fn update(&mut self, now: Duration) {
        let (settings, is_native) = (self.settings, self.is_native());
        let latency = (self.handshake.receiver_hello.as_ref())
            .map_or(DEFAULT_LATENCY, |hello| hello.latency.into());
        let path_rtts = (self.paths.iter()).map(|path| path.estimator.stats().min_rtt);
        let min_rtt = path_rtts.chain(self.handshake.min_rtt).max();
        self.send_queue.policy = SendPolicy {
            is_native,
            is_rtx_enabled: settings.is_rtx_enabled
                && (is_native || !(self.has_received_nack || settings.rtx_payload_type.is_some())),
            is_fec_enabled: settings.is_fec_enabled && is_native,
            latency: latency.min(MAX_LATENCY),
            min_rtt: min_rtt.unwrap_or_default(),
            overhead: settings.overhead,
            size_limit: settings.size_limit,
            can_fragment: self.handshake.receiver_status.is_some()
                || self.handshake.has_receiver_closed()
                || (matches!(
                    self.config.peer_mode,
                    PeerMode::NativeOnly | PeerMode::Listening
                ) && !is_native),
            defers_key_frames: self.handshake.receiver_id().is_some()
                && !self.has_responsive_receiver(),
        };
        let has_audio = self.send_queue.scheduler.has_audio_and_video();
        let pacing_rate = settings
            .limits
            .max_rate
            .unwrap_or(self.smoothing.pacing_rate());
        for path in &mut self.paths {
            path.estimator.set_limits(settings.limits);
            path.estimator.set_pacing_options(PacingOptions {
                sends_probes: is_native,
                low_pacing_gain: has_audio || path.is_lossy(),
            });
            path.spacing.set_burst_time(settings.pacing.burst_time);
            path.update(now, pacing_rate);
        }
        multipath::select_active_paths(&mut self.paths, self.send_queue.policy.latency);
        let mut link_estimate = multipath::estimate_link(&self.paths, now);
        if let Some(max_rate) = settings.limits.max_rate {
            link_estimate.rate = link_estimate.rate.min(max_rate.as_f64());
            self.ceiling_pacer
                .set_burst_time(settings.pacing.burst_time);
            self.ceiling_pacer.set_rate(now, max_rate);
        }
        self.send_queue.link_estimate = link_estimate;
    }

    fn run_timers(&mut self, now: Duration) {
        self.update_connection(now);
        if self.paths.is_empty() && self.has_completed_setup {
            for index in self.send_queue.stream_indices() {
                self.send_queue.abandon_packets(now, index);
            }
        }
        self.update(now);
        self.update_setup(now);
        if self.has_responsive_receiver() {
            self.last_responsive = now;
            self.send_queue.request_deferred_key_frames(now);
        }
        let has_alternative = self
            .paths
            .iter()
            .any(|path| path.is_in_use && !path.is_stalled());
        for path in &mut self.paths {
            path.detect_losses(now, |id, outcome| {
                self.send_queue.on_packet_outcome(now, id, outcome)
            });
            if has_alternative && (path.is_stalled() || !path.is_validated) && !path.is_in_use {
                path.declare_in_flight_lost(|id, outcome| {
                    self.send_queue.on_packet_outcome(now, id, outcome)
                });
            }
        }
        self.send_queue.run_timers(now);
        for index in 0..self.paths.len() {
            if self.is_native() && self.paths[index].is_probe_due(now, self.paths.len() > 1) {
                let probe = rtp::build_probe(self.config.id, self.config.extension_id);
                let datagram = probe.map(|probe| self.send_untracked(now, index, probe));
                self.unpaced_datagrams.extend(datagram);
            }
        }
        self.update_stream_ends(now);
        if self.is_ending(now) || !self.setup_queue.is_empty() {
            self.handshake.request_response(now);
        }
    }

    fn send_on_path(
        &mut self,
        now: Duration,
        index: usize,
        mut bytes: Vec<u8>,
        outgoing: &OutgoingPacket,
    ) -> Datagram {
        let path = &mut self.paths[index];
        rtp::replace_transport_sequence(
            &mut bytes,
            self.config.extension_id,
            path.on_packet_sent(now, outgoing),
        );
        if self.settings.limits.max_rate.is_some() {
            self.ceiling_pacer
                .allocate_slot(now, outgoing.ready_at, outgoing.wire_size);
        }
        Datagram {
            route: path.route,
            bytes,
        }
    }

    /// Sends a probe or a measurement copy, which is never retransmitted.
    fn send_untracked(&mut self, now: Duration, index: usize, bytes: Vec<u8>) -> Datagram {
        let outgoing = OutgoingPacket {
            id: None,
            wire_size: self.send_queue.wire_size(&bytes),
            ready_at: now,
            rtp_sequence: None,
        };
        self.send_on_path(now, index, bytes, &outgoing)
    }

    fn send_next(&mut self, now: Duration) -> Option<Datagram> {
        self.next_departure = None;
        let next_packet = self.send_queue.peek(now)?;
        self.update(now);
        let (time, index) = multipath::select_path(&self.paths, now, next_packet)?;
        let time = self
            .settings
            .limits
            .max_rate
            .map_or(time, |_| self.ceiling_pacer.departure_time(time));
        if time > now {
            self.next_departure = Some(time);
            return None;
        }
        let (queued, kind) = self.send_queue.pop(now, self.paths[index].route.socket)?;
        let is_retransmission = kind == TransmissionKind::Retransmission;
        let block = self.send_queue.history.get(queued.id.block)?;
        let mut bytes = block.packets[queued.id.index].bytes.clone();
        let sequence = block.sequence_of(queued.id.index);
        let source = self
            .sources
            .iter_mut()
            .find(|source| source.ssrc == block.ssrc);
        match (kind, source, self.settings.rtx_payload_type) {
            (TransmissionKind::Media { starts_frame }, Some(source), _) => {
                source.on_packet_sent(now, sequence, starts_frame);
                self.sent_frame_count += u64::from(starts_frame);
            }
            (TransmissionKind::Retransmission, Some(source), Some(payload_type))
                if !self.send_queue.policy.is_native =>
            {
                bytes = rtp::to_rtx(&bytes, source.allocate_rtx_identity(payload_type))?;
            }
            _ => {}
        }
        let outgoing = OutgoingPacket {
            id: Some(queued.id),
            wire_size: self.send_queue.wire_size(&bytes),
            ready_at: queued.ready_at,
            rtp_sequence: (!self.is_native() && !is_retransmission).then_some(sequence),
        };
        if let Some(index) = multipath::select_probe_path(&self.paths, now) {
            let copy = self.send_untracked(now, index, bytes.clone());
            self.unpaced_datagrams.push_back(copy);
        }
        if let Some(other) = multipath::select_redundant_path(&self.paths, index).filter(|_| {
            self.send_queue.link_estimate.duplicates_packets
                && self.send_queue.policy.is_rtx_enabled
        }) && self.send_queue.reserve_copy(queued.id)
        {
            let copy = self.send_on_path(now, other, bytes.clone(), &outgoing);
            self.unpaced_datagrams.push_back(copy);
        }
        self.first_sent_at.get_or_insert(now);
        Some(self.send_on_path(now, index, bytes, &outgoing))
    }

    /// Returns `datagram`, or its first fragment if it exceeds the MTU.
    fn fragment(&mut self, datagram: Datagram) -> Datagram {
        let Some(layout) = self.send_queue.fragment_layout(&datagram.bytes) else {
            return datagram;
        };
        self.next_fragment_id = self.next_fragment_id.wrapping_add(1);
        let route = datagram.route;
        let fragments = layout.split(self.next_fragment_id, &datagram.bytes);
        (self.fragments).extend(fragments.map(|bytes| Datagram { route, bytes }));
        self.fragments.pop_front().unwrap_or(datagram)
    }

    /// Fails if the message holds no new information.
    fn handle_message(
        &mut self,
        now: Duration,
        index: usize,
        receiver: u32,
        message: RtcpMessage,
    ) -> Result<(), Rejection> {
        let source = |ssrc| {
            self.sources
                .iter()
                .find(|source| source.ssrc == ssrc)
                .ok_or(Rejection::UnknownPeer)
        };
        match message {
            RtcpMessage::TransportFeedback(arrivals) => {
                let on_outcome = |id, outcome| self.send_queue.on_packet_outcome(now, id, outcome);
                if !self.paths[index].on_transport_feedback(now, &arrivals, on_outcome) {
                    return Err(Rejection::Obsolete);
                }
                self.next_tick = now;
            }
            RtcpMessage::ReportBlock { ssrc, reception } => {
                source(ssrc)?;
                self.paths[index].on_receiver_report(now, reception);
            }
            RtcpMessage::Nack { ssrc, sequences }
                if self.settings.is_rtx_enabled && !self.is_native() =>
            {
                self.has_received_nack = true;
                let is_answered =
                    |&&sequence: &&u16| self.send_queue.handle_nack(now, ssrc, sequence);
                if sequences.iter().filter(is_answered).count() == 0 {
                    return Err(Rejection::Obsolete);
                }
            }
            RtcpMessage::KeyFrameRequest { ssrc } => {
                log::debug!("receiver requests a key frame for SSRC {ssrc:#x}");
                self.send_queue.request_key_frame(now, source(ssrc)?.stream)
            }
            RtcpMessage::Control(ControlMessage::ReceiverHello(hello))
                if self.config.peer_mode != PeerMode::Multicast =>
            {
                if !self.is_native() {
                    self.next_tick = now;
                }
                self.handshake.on_receiver_hello(now, receiver, hello);
            }
            RtcpMessage::Control(ControlMessage::ReceiverStatus(status))
                if self.config.peer_mode != PeerMode::Multicast =>
            {
                self.handshake.on_receiver_status(now, status);
            }
            RtcpMessage::Control(ControlMessage::ReceiverBye) => {
                self.on_receiver_bye(now, receiver)
            }
            _ => {}
        }
        Ok(())
    }
}

impl Endpoint for Sender {
    fn receive(&mut self, now: Duration, route: Route, bytes: &[u8]) {
        let Some((receiver, messages)) = rtcp::parse(bytes) else {
            self.ignored_count += 1;
            return;
        };
        let peer_mode = self.config.peer_mode;
        match (peer_mode, &messages[..]) {
            (PeerMode::Listening, &[RtcpMessage::Control(ControlMessage::Call { cookie })]) => {
                return self.answer_call(now, route, (receiver, cookie), bytes);
            }
            (_, [RtcpMessage::Control(ControlMessage::Busy)]) => {
                return self.on_busy(now, route, bytes);
            }
            _ => {}
        }
        // A plain receiver may respond from any port.
        let matches_route = |path: &SendPath| {
            path.route == route
                || (peer_mode != PeerMode::Listening && path.route.socket == route.socket)
        };
        let is_accepted = self.handshake.accepts_receiver(now, receiver)
            || !(peer_mode == PeerMode::Multicast || self.handshake.has_receiver_closed());
        let Some(index) = self
            .paths
            .iter()
            .position(matches_route)
            .filter(|_| is_accepted)
        else {
            self.ignored_count += 1;
            return;
        };
        self.on_receiver_datagram(now, route, receiver);
        // A native receiver puts a `ReceiverHello` in each report, so a report without one is from
        // a plain receiver.
        self.handshake.is_plain |= !self.is_native()
            && messages
                .iter()
                .any(|message| matches!(message, RtcpMessage::ReportBlock { .. }));
        for message in messages {
            // A listener has no path after the receiver's last message.
            if index >= self.paths.len() {
                break;
            }
            self.ignored_count +=
                u64::from(self.handle_message(now, index, receiver, message).is_err());
        }
    }

    fn poll(&mut self, now: Duration) -> Option<Datagram> {
        if let Some(fragment) = self.fragments.pop_front() {
            return Some(fragment);
        }
        if now >= self.next_tick {
            self.next_tick = now + TIMER_INTERVAL;
            self.run_timers(now);
        }
        if now >= self.handshake.next_hello_time() {
            let status = self.build_status(now, false);
            (self.handshake).send_hellos(
                now,
                &self.paths,
                &self.sources,
                self.settings.is_rtx_enabled,
                status,
                &mut self.unpaced_datagrams,
            );
        }
        let datagram = self
            .unpaced_datagrams
            .pop_front()
            .or_else(|| self.send_next(now))?;
        Some(self.fragment(datagram))
    }

    fn next_timeout(&self) -> Duration {
        let is_busy = !self.send_queue.is_idle()
            || self.paths.len() > 1
            || self.state == StreamState::Draining
            || self.paths.iter().any(SendPath::needs_timer);
        [self.next_departure, is_busy.then_some(self.next_tick)]
            .into_iter()
            .flatten()
            .fold(self.handshake.next_hello_time(), Duration::min)
    }
}
