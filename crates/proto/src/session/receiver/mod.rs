//! The receiving endpoint of a session. It accepts one sender at a time.

mod frame_counter;
mod jitter_buffer;
mod output;
mod peer;
mod reception;
mod source;
mod streams;
mod transit;
mod transport_feedback;

use std::collections::VecDeque;
use std::time::Duration;

use rtp_types::RtpPacket;

use super::endpoint::{
    Datagram, Endpoint, KEEP_ALIVE_INTERVAL, NATIVE_IDLE_TIMEOUT, RETRY_INTERVAL, Route,
    TAKEOVER_TIMEOUT,
};
use super::peer_event::{
    DisconnectReason, PeerEvent, PeerMonitor, RESPONSE_TIMEOUT, RefusalReason,
};
use super::probation::{Probation, ProbationState};
use super::rejection::Rejection;
use super::wire::control::ControlMessage;
use super::wire::fragment::{self, Reassembler};
use super::wire::rtcp::{self, RtcpMessage, RtcpWriter};
use super::wire::rtp;
pub use output::{DropCause, PathStats, ReceiverOutput, ReceiverSettings, ReceiverStats};
use peer::Peer;

/// Timer resolution while a packet is awaited.
const TIMER_INTERVAL: Duration = Duration::from_millis(4);
/// A plain sender may send only an RTCP report every 2.5 to 7.5 s (RFC 3550, 6.3.1).
const PLAIN_IDLE_TIMEOUT: Duration = Duration::from_secs(8);
/// Bounds the memory and the traffic that a flood of requests can cause.
const MAX_QUEUED_RESPONSES: usize = 64;

#[derive(Debug)]
pub struct Receiver {
    settings: ReceiverSettings,
    peer: Option<Peer>,
    /// The last sender that sent `SenderBye`. Its reordered datagrams must not start a new session.
    closed_peer: Option<Peer>,
    outputs: VecDeque<ReceiverOutput>,
    send_queue: VecDeque<Datagram>,
    /// Whether a datagram or a request has arrived since `last_poll`.
    needs_poll: bool,
    last_poll: Duration,
    cookie: [u8; 8],
    next_call: Duration,
    /// The time of the first call.
    first_call: Option<Duration>,
    monitor: PeerMonitor,
    peer_count: u32,
    /// Validates senders that are refused as busy, and a listener that responds `Busy`.
    probation: Probation,
    reassembler: Reassembler,
    ignored_count: u64,
}

impl Receiver {
    pub fn new(now: Duration, settings: ReceiverSettings) -> Self {
        Self {
            settings,
            peer: None,
            closed_peer: None,
            outputs: VecDeque::new(),
            send_queue: VecDeque::new(),
            needs_poll: false,
            last_poll: now,
            cookie: [0; 8],
            next_call: now,
            first_call: None,
            monitor: PeerMonitor::default(),
            peer_count: 0,
            probation: Probation::new(TAKEOVER_TIMEOUT + RETRY_INTERVAL),
            reassembler: Reassembler::default(),
            ignored_count: 0,
        }
    }

    /// Sets the bitmask of streams in which a loss triggers a key-frame request.
    pub fn set_key_frame_streams(&mut self, streams: u16) {
        self.settings.key_frame_streams = streams;
    }

    /// Changes the address of the listening sender.
    pub fn set_called_route(&mut self, route: Route) {
        self.settings.called_route = Some(route);
    }

    /// Forwards a decoder's key-frame request to the sender.
    pub fn request_key_frame(&mut self, stream: usize) {
        if let Some(peer) = &mut self.peer {
            peer.request_key_frame(stream);
            self.needs_poll = true;
        }
    }

    /// Queues `ReceiverBye` for the sender. Later calls of `poll` return only those datagrams.
    pub fn send_bye(&mut self) {
        self.send_queue.clear();
        self.settings.called_route = None;
        if let Some(peer) = self.peer.take() {
            peer.send_bye(&self.settings, &mut self.send_queue);
            self.closed_peer = Some(peer);
        }
    }

    pub fn take_output(&mut self) -> Option<ReceiverOutput> {
        self.outputs.pop_front()
    }

    pub fn stats(&self, now: Duration) -> ReceiverStats {
        let peer = self.peer.as_ref().or(self.closed_peer.as_ref());
        ReceiverStats {
            is_connected: self.monitor.is_connected(),
            ignored_count: self.ignored_count,
            ..peer.map(|peer| peer.stats(now)).unwrap_or_default()
        }
    }

    /// Returns the current peer if it satisfies `is_sender`, and otherwise a new peer if the
    /// current one may be replaced.
    fn accept_peer(
        &mut self,
        now: Duration,
        id: Option<u32>,
        is_sender: impl Fn(&Peer) -> bool,
    ) -> Result<&mut Peer, Rejection> {
        if !self.peer.as_ref().is_some_and(&is_sender) {
            let is_from_closed_peer = (self.closed_peer.as_ref())
                .is_some_and(|peer| !peer.is_idle(now) && is_sender(peer));
            if is_from_closed_peer || self.peer.as_ref().is_some_and(|peer| !peer.is_idle(now)) {
                return Err(Rejection::UnknownPeer);
            }
            self.peer_count = self.peer_count.wrapping_add(1);
            let new = Peer::new(now, id, self.peer_count, &self.settings);
            if let Some(mut old) = self.peer.replace(new) {
                old.release_packets(now, true, &self.settings, &mut self.outputs);
            }
        }
        let peer = self.peer.as_mut().ok_or(Rejection::UnknownPeer)?;
        peer.last_received = now;
        id.inspect(|&id| peer.set_session_id(id));
        Ok(peer)
    }

    /// Responds `Busy` to a rejected datagram whose sender keeps retrying while the link is in use.
    fn refuse(&mut self, now: Duration, route: Route, datagram: &[u8]) {
        let is_other_sender = |peer: &Peer| !peer.is_idle(now) && !peer.has_route(route);
        if !self.peer.as_ref().is_some_and(is_other_sender) {
            return;
        }
        match self.probation.observe(now, route.peer, datagram) {
            ProbationState::Pending => return,
            ProbationState::JustPassed => {
                log::info!("sender at {} refused: the link is in use", route.peer);
                let event = PeerEvent::Refused(route.peer, RefusalReason::Busy);
                self.outputs.push_back(ReceiverOutput::Peer(event));
            }
            ProbationState::Passed => {}
        }
        let bytes = RtcpWriter::reduced_size(self.settings.id)
            .add_control(&ControlMessage::Busy)
            .finish();
        // The source address may be forged, so the response is no larger than the request.
        if bytes.len() <= datagram.len() && self.send_queue.len() < MAX_QUEUED_RESPONSES {
            self.send_queue.push_back(Datagram { route, bytes });
        }
    }

    fn handle_rtp(&mut self, now: Duration, route: Route, bytes: &[u8]) -> Result<(), Rejection> {
        let ssrc = RtpPacket::parse(bytes)
            .map_err(|_| Rejection::Malformed)?
            .ssrc();
        // A native sender's new SSRC may precede its `SenderHello`. Such a packet does not refresh
        // the idle timer.
        let may_be_new_ssrc = |peer: &Peer| {
            peer.id.is_some() && peer.has_route(route) && !peer.has_ssrc(ssrc) && !peer.is_idle(now)
        };
        if !self.peer.as_ref().is_some_and(may_be_new_ssrc) {
            self.accept_peer(now, None, |peer| {
                peer.has_ssrc(ssrc) || (peer.id.is_none() && peer.has_route(route))
            })?;
        }
        self.peer
            .as_mut()
            .ok_or(Rejection::UnknownPeer)?
            .handle_rtp(now, route, bytes, &self.settings)
    }

    fn handle_rtcp(&mut self, now: Duration, route: Route, bytes: &[u8]) -> Result<(), Rejection> {
        let (ssrc, messages) = rtcp::parse(bytes).ok_or(Rejection::Malformed)?;
        let mut is_plain = true;
        let is_final = matches!(
            messages.last(),
            Some(RtcpMessage::Control(ControlMessage::SenderBye { .. }))
        );
        for message in messages {
            match message {
                RtcpMessage::Control(ControlMessage::SenderStatus(status)) => {
                    let peer = self
                        .peer
                        .as_mut()
                        .filter(|peer| peer.id == Some(status.sender))
                        .ok_or(Rejection::UnknownPeer)?;
                    peer.handle_status(now, &status, is_final, &self.settings);
                }
                RtcpMessage::Control(ControlMessage::Busy) if !self.monitor.is_connected() => {
                    if self.probation.observe(now, route.peer, bytes) == ProbationState::JustPassed
                    {
                        let event = PeerEvent::RefusedBy(route.peer, RefusalReason::Busy);
                        self.outputs.push_back(ReceiverOutput::Peer(event));
                    }
                    is_plain = false;
                }
                RtcpMessage::Control(control) => {
                    is_plain = false;
                    self.handle_control(now, route, control)?;
                }
                RtcpMessage::SenderReport { ssrc, ntp_time } => {
                    let sources = self.peer.iter_mut().flat_map(|peer| peer.streams.sources());
                    sources
                        .filter(|source| source.ssrc == ssrc)
                        .for_each(|source| source.reception.sender_report = Some((ntp_time, now)));
                }
                _ => {}
            }
        }
        if is_plain {
            let peer = self
                .peer
                .as_mut()
                .filter(|peer| peer.id.is_none() && peer.has_ssrc(ssrc))
                .ok_or(Rejection::UnknownPeer)?;
            peer.on_plain_rtcp(now, route);
        }
        Ok(())
    }

    fn handle_control(
        &mut self,
        now: Duration,
        route: Route,
        control: ControlMessage,
    ) -> Result<(), Rejection> {
        let is_sender = |sender: u32, ssrcs: Vec<u32>| {
            move |peer: &Peer| match peer.id {
                Some(id) => id == sender,
                None => peer.has_route(route) || ssrcs.iter().any(|&ssrc| peer.has_ssrc(ssrc)),
            }
        };
        match control {
            ControlMessage::SenderHello(hello) => {
                let ssrcs = hello.sources.iter().map(|source| source.ssrc).collect();
                self.accept_peer(now, Some(hello.sender), is_sender(hello.sender, ssrcs))?;
                let peer = self.peer.as_mut().ok_or(Rejection::UnknownPeer)?;
                let response =
                    peer.handle_hello(now, route, hello, &self.settings, &mut self.outputs);
                self.send_queue.push_back(response);
                self.send_queue.truncate(MAX_QUEUED_RESPONSES);
            }
            ControlMessage::SourceDescription(description) => {
                self.accept_peer(
                    now,
                    Some(description.sender),
                    is_sender(description.sender, vec![description.ssrc]),
                )?;
                self.peer
                    .as_mut()
                    .ok_or(Rejection::UnknownPeer)?
                    .streams
                    .apply_description(description, &self.settings);
            }
            ControlMessage::SenderBye { sender } => {
                let mut peer = self
                    .peer
                    .take_if(|peer| peer.id == Some(sender))
                    .ok_or(Rejection::UnknownPeer)?;
                peer.release_packets(now, true, &self.settings, &mut self.outputs);
                peer.last_received = now;
                (self.closed_peer, self.next_call) = (Some(peer), now);
            }
            ControlMessage::Challenge { cookie }
                if self.settings.called_route.is_some() && cookie != self.cookie =>
            {
                (self.cookie, self.next_call) = (cookie, now);
            }
            _ => return Err(Rejection::Unexpected),
        }
        Ok(())
    }

    fn run_timers(&mut self, now: Duration) {
        if let Some(route) = self.settings.called_route.filter(|_| now >= self.next_call) {
            let has_response = self.peer.as_ref().is_some_and(|peer| !peer.is_idle(now));
            self.next_call = now
                + if has_response {
                    KEEP_ALIVE_INTERVAL
                } else {
                    RETRY_INTERVAL
                };
            let call =
                RtcpWriter::reduced_size(self.settings.id).add_control(&ControlMessage::Call {
                    cookie: self.cookie,
                });
            self.send_queue.push_back(Datagram {
                route,
                bytes: call.finish(),
            });
            if now >= *self.first_call.get_or_insert(now) + RESPONSE_TIMEOUT {
                let event = self.monitor.on_response_timeout(route.peer);
                self.outputs.extend(event.map(ReceiverOutput::Peer));
            }
        }
        if let Some(peer) = &mut self.peer {
            peer.release_packets(now, false, &self.settings, &mut self.outputs);
            peer.send_feedback(now, &self.settings, &mut self.send_queue);
        }
        self.update_monitor(now);
    }

    fn update_monitor(&mut self, now: Duration) {
        let peer = self
            .peer
            .as_ref()
            .map_or(Err(DisconnectReason::Closed), |peer| {
                let timeout = peer.id.map_or(PLAIN_IDLE_TIMEOUT, |_| NATIVE_IDLE_TIMEOUT);
                match peer.validated_address() {
                    _ if now > peer.last_received + timeout => Err(DisconnectReason::Timeout),
                    Some(address) => Ok((peer.serial, address)),
                    None => Err(DisconnectReason::Replaced),
                }
            });
        (self.monitor).update(peer, |event| {
            self.outputs.push_back(ReceiverOutput::Peer(event))
        });
    }

    fn handle_datagram(&mut self, now: Duration, route: Route, bytes: &[u8]) {
        let result = match rtp::is_rtcp(bytes) {
            true => self.handle_rtcp(now, route, bytes),
            false => self.handle_rtp(now, route, bytes),
        };
        if let Err(rejection) = result {
            // Redundant copies are routine, so they are logged at a lower level.
            let level = match rejection {
                Rejection::Obsolete => log::Level::Trace,
                _ => log::Level::Debug,
            };
            log::log!(
                level,
                "datagram of {} bytes from {} ignored: {rejection}",
                bytes.len(),
                route.peer
            );
            self.ignored_count += 1;
            if rejection != Rejection::Malformed {
                self.refuse(now, route, bytes);
            }
        }
        self.needs_poll = true;
    }
}

impl Endpoint for Receiver {
    fn receive(&mut self, now: Duration, route: Route, bytes: &[u8]) {
        if !fragment::is_fragment(bytes) {
            return self.handle_datagram(now, route, bytes);
        }
        match self.reassembler.add_fragment(route, bytes) {
            Ok(Some(datagram)) => self.handle_datagram(now, route, &datagram),
            Ok(None) => {}
            Err(_) => self.ignored_count += 1,
        }
    }

    fn poll(&mut self, now: Duration) -> Option<Datagram> {
        if std::mem::take(&mut self.needs_poll) || now >= self.next_timeout() {
            self.last_poll = now;
            self.run_timers(now);
        }
        self.send_queue.pop_front()
    }

    fn next_timeout(&self) -> Duration {
        let interval = if self.peer.as_ref().is_some_and(Peer::is_waiting) {
            TIMER_INTERVAL
        } else {
            RETRY_INTERVAL
        };
        let feedback = self.peer.as_ref().and_then(Peer::next_feedback_time);
        let call = self.settings.called_route.map(|_| self.next_call);
        [feedback, call]
            .into_iter()
            .flatten()
            .fold(self.last_poll + interval, Duration::min)
    }
}
