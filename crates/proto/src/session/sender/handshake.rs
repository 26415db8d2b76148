//! The sender's state for its current receiver, and the `SenderHello` messages that maintain it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use blake2::Blake2sMac;
use blake2::digest::consts::U8;
use blake2::digest::{KeyInit, Mac};

use super::path::SendPath;
use super::settings::{PeerMode, SessionConfig};
use super::source::SendSource;
use crate::session::endpoint::{
    BYE_COPIES, Datagram, KEEP_ALIVE_INTERVAL, NATIVE_IDLE_TIMEOUT, RETRY_INTERVAL, Route,
    TAKEOVER_TIMEOUT,
};
use crate::session::wire::control::{
    ControlMessage, ReceiverHello, ReceiverStatus, SenderHello, SenderStatus,
};
use crate::session::wire::rtcp::RtcpWriter;

/// After a change, hellos are sent at `RETRY_INTERVAL` for this long, or until they are
/// acknowledged.
const FAST_RETRY_PERIOD: Duration = Duration::from_secs(1);
/// The state of a receiver that has been idle for this long is discarded.
const PEER_TIMEOUT: Duration = Duration::from_secs(10);
/// Minimum interval of the hellos that are sent in response to a receiver.
const MIN_HELLO_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(super) struct Handshake {
    config: SessionConfig,
    /// The latest hello from a native receiver.
    pub receiver_hello: Option<ReceiverHello>,
    pub receiver_status: Option<ReceiverStatus>,
    /// The minimum time from a `SenderHello` to its response.
    pub min_rtt: Option<Duration>,
    /// Whether the receiver has announced that it stops.
    has_closed: bool,
    /// Whether feedback has arrived without a `ReceiverHello`.
    pub is_plain: bool,
    /// The receiver's SSRC, and the time of its last datagram.
    last_received: Option<(u32, Duration)>,
    last_hello_time: Option<Duration>,
    next_hello_time: Duration,
    fast_retry_until: Duration,
    pub closed_streams: u16,
    /// Generated for the first call. It stays `None` while the system has no randomness.
    cookie_key: Option<[u8; 32]>,
}

impl Handshake {
    pub fn new(now: Duration, config: SessionConfig) -> Self {
        Self {
            config,
            receiver_hello: None,
            receiver_status: None,
            min_rtt: None,
            has_closed: false,
            is_plain: false,
            last_received: None,
            last_hello_time: None,
            next_hello_time: now,
            fast_retry_until: now + FAST_RETRY_PERIOD,
            closed_streams: 0,
            cookie_key: None,
        }
    }

    pub fn next_hello_time(&self) -> Duration {
        self.next_hello_time
    }

    /// Schedules an immediate hello, because its content has changed.
    pub fn send_hello_now(&mut self, now: Duration) {
        (self.next_hello_time, self.fast_retry_until) = (now, now + FAST_RETRY_PERIOD);
    }

    /// Keeps hellos at `RETRY_INTERVAL`, because something awaits the receiver's response.
    pub fn request_response(&mut self, now: Duration) {
        let retry = self
            .last_hello_time
            .map_or(now, |last| last + RETRY_INTERVAL);
        self.next_hello_time = self.next_hello_time.min(retry);
    }

    /// Whether `receiver` is the current receiver, or may replace it.
    pub fn accepts_receiver(&self, now: Duration, receiver: u32) -> bool {
        self.last_received
            .is_none_or(|(last, time)| match self.has_closed {
                true => last != receiver,
                false => last == receiver || now > time + TAKEOVER_TIMEOUT,
            })
    }

    pub fn receiver_id(&self) -> Option<u32> {
        self.last_received.map(|(id, _)| id)
    }

    pub fn has_receiver_closed(&self) -> bool {
        self.has_closed
    }

    /// Whether a native receiver has stopped responding to hellos.
    pub fn has_timed_out(&self, now: Duration) -> bool {
        self.receiver_hello.is_some()
            && self
                .last_received
                .is_some_and(|(_, time)| now > time + NATIVE_IDLE_TIMEOUT)
    }

    pub fn on_receiver_bye(&mut self) {
        self.has_closed = true;
    }

    pub fn on_receiver_status(&mut self, now: Duration, mut status: ReceiverStatus) {
        if let Some(sent) = status.hello_time {
            let sample = now.saturating_sub(sent.into()).min(PEER_TIMEOUT);
            let min_rtt = self.min_rtt.map_or(sample, |last| last.min(sample));
            self.min_rtt = Some(min_rtt);
        }
        // Statuses can be reordered, and those in periodic reports echo no hello.
        if let Some(last) = self.receiver_status {
            status.hello_time = status.hello_time.max(last.hello_time);
            status.frame_count = status.frame_count.max(last.frame_count);
        }
        self.receiver_status = Some(status);
    }

    fn forget_receiver(&mut self) {
        (self.receiver_hello, self.is_plain) = (None, false);
        (self.has_closed, self.min_rtt) = (false, None);
    }

    /// Records a datagram from `receiver`. If that replaces the current receiver, the old state is
    /// discarded.
    pub fn on_datagram(&mut self, now: Duration, receiver: u32) {
        if self.accepts_receiver(now, receiver)
            && self
                .last_received
                .replace((receiver, now))
                .is_some_and(|(last, _)| last != receiver)
        {
            self.forget_receiver();
        }
    }

    pub fn on_receiver_hello(&mut self, now: Duration, receiver: u32, hello: ReceiverHello) {
        self.last_received = Some((receiver, now));
        if self.receiver_hello.is_none() {
            log::info!(
                "receiver {receiver:#x} is native, with a latency of {:.0?}",
                Duration::from(hello.latency)
            );
        }
        if self
            .receiver_hello
            .as_ref()
            .is_none_or(|last| last.known_descriptions.len() > hello.known_descriptions.len())
        {
            self.fast_retry_until = now + FAST_RETRY_PERIOD;
            self.next_hello_time = self
                .last_hello_time
                .map_or(now, |last| last + MIN_HELLO_INTERVAL);
        }
        (self.receiver_hello, self.is_plain) = (Some(hello), false);
    }

    /// Returns whether the receiver's state has just been discarded.
    pub fn forget_if_timed_out(&mut self, now: Duration) -> bool {
        let has_timed_out = (self
            .last_received
            .take_if(|(_, time)| now > *time + PEER_TIMEOUT))
        .is_some();
        if has_timed_out {
            log::info!("receiver forgotten after {PEER_TIMEOUT:?} without a datagram");
            self.forget_receiver();
        }
        has_timed_out
    }

    /// A MAC of `address`. A caller that echoes it has proved that it receives at that address.
    pub fn compute_cookie(&mut self, address: SocketAddr) -> Result<[u8; 8], getrandom::Error> {
        let mut key = self.cookie_key.unwrap_or_default();
        if self.cookie_key.is_none() {
            getrandom::fill(&mut key)?;
            self.cookie_key = Some(key);
        }
        let mac = Blake2sMac::<U8>::new(&key.into()).chain_update(address.to_string());
        Ok(mac.finalize().into_bytes().into())
    }

    /// Returns the route for RTCP on `path`, and whether it is the plain RTCP port, which follows
    /// the RTP port.
    fn rtcp_route(&self, index: usize, path: &SendPath) -> (Route, bool) {
        let mut route = path.route;
        let may_be_plain = matches!(
            self.config.peer_mode,
            PeerMode::NativeOrPlain | PeerMode::Multicast
        );
        let is_plain = may_be_plain && index == 0 && self.receiver_hello.is_none();
        route
            .peer
            .set_port(route.peer.port().wrapping_add(is_plain.into()));
        (route, is_plain)
    }

    pub fn send_hellos(
        &mut self,
        now: Duration,
        paths: &[SendPath],
        sources: &[SendSource],
        is_rtx_enabled: bool,
        status: Option<SenderStatus>,
        out: &mut VecDeque<Datagram>,
    ) {
        let (id, status) = (self.config.id, status.map(ControlMessage::SenderStatus));
        let known = self
            .receiver_hello
            .as_ref()
            .map_or(&[][..], |hello| &hello.known_descriptions);
        // A receiver may join a multicast group at any time, so descriptions are always repeated
        // there.
        let needs_descriptions = !self.is_plain || self.config.peer_mode == PeerMode::Multicast;
        let unknown = || {
            (sources.iter()).filter(|source| {
                needs_descriptions && !known.contains(&(source.ssrc, source.revision))
            })
        };
        for (index, path) in paths.iter().enumerate() {
            let ((route, is_plain), stats) = (self.rtcp_route(index, path), path.estimator.stats());
            let writer = || match sources.iter().max_by_key(|source| source.last_input_time) {
                _ if !is_plain => RtcpWriter::reduced_size(id),
                Some(source) => RtcpWriter::sender_report(
                    source.ssrc,
                    id,
                    source.build_sender_info(now, self.config.epoch),
                ),
                None => RtcpWriter::receiver_report(id, id, Vec::new()),
            };
            let hello = ControlMessage::SenderHello(SenderHello {
                sender: id,
                is_native: self.receiver_hello.is_some(),
                is_rtx_enabled,
                time: now.into(),
                rtt: stats.rtt.into(),
                min_rtt: stats.min_rtt.into(),
                sources: sources.iter().map(SendSource::clock).collect(),
                closed_streams: self.closed_streams,
            });
            // Descriptions precede the hello, so that the response to the hello acknowledges them.
            let descriptions = unknown().map(|source| {
                writer().add_control(&ControlMessage::SourceDescription(
                    source.build_description(now, id),
                ))
            });
            let hello = status
                .iter()
                .fold(writer().add_control(&hello), RtcpWriter::add_control);
            out.extend(descriptions.chain([hello]).map(|writer| Datagram {
                route,
                bytes: writer.finish(),
            }));
        }
        let is_acknowledged =
            self.is_plain || (self.receiver_hello.is_some() && unknown().next().is_none());
        let is_retrying =
            !is_acknowledged && (now < self.fast_retry_until || self.receiver_hello.is_some());
        self.next_hello_time = now
            + if is_retrying {
                RETRY_INTERVAL
            } else {
                KEEP_ALIVE_INTERVAL
            };
        self.last_hello_time = Some(now);
    }

    pub fn send_bye(
        &self,
        now: Duration,
        paths: &[SendPath],
        sources: &[SendSource],
        status: Option<SenderStatus>,
        out: &mut VecDeque<Datagram>,
    ) {
        let (sender, status) = (self.config.id, status.map(ControlMessage::SenderStatus));
        if let Some((route, true)) = paths.first().map(|path| self.rtcp_route(0, path)) {
            let bye = |source: &SendSource| {
                RtcpWriter::sender_report(
                    source.ssrc,
                    sender,
                    source.build_sender_info(now, self.config.epoch),
                )
                .add_bye()
            };
            out.extend(sources.iter().map(|source| Datagram {
                route,
                bytes: bye(source).finish(),
            }));
        }
        let report = RtcpWriter::receiver_report(sender, sender, Vec::new());
        let bytes = (status.iter().fold(report, RtcpWriter::add_control))
            .add_control(&ControlMessage::SenderBye { sender })
            .finish();
        for (index, path) in paths.iter().enumerate() {
            let (route, bytes) = (self.rtcp_route(index, path).0, bytes.clone());
            out.extend(std::iter::repeat_n(Datagram { route, bytes }, BYE_COPIES));
        }
    }
}
