//! The receiver's state for its current sender: the paths, the clock offset, and feedback.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rtp_types::RtpPacket;

use super::output::{PathStats, ReceiverOutput, ReceiverSettings, ReceiverStats};
use super::source::InsertResult;
use super::streams::ReceiveStreams;
use super::transport_feedback::FeedbackGenerator;
use crate::seconds::{RateEstimator, Seconds, WindowedMin};
use crate::session::endpoint::{
    BYE_COPIES, Datagram, MAX_PATHS, RETRY_INTERVAL, Route, TAKEOVER_TIMEOUT,
};
use crate::session::rejection::Rejection;
use crate::session::wire::control::{
    ControlMessage, Micros, ReceiverHello, ReceiverStatus, SenderHello, SenderStatus,
};
use crate::session::wire::rtcp::RtcpWriter;
use crate::session::wire::rtp::{self, ParityPacket};
use ratecontrol_core::units::BitRate;

/// A sender without a `SenderHello` after this long is treated as plain RTP. If only the RTP port
/// is open, a native sender's hello arrives one RTT after its first packet. The shorter timeout
/// applies with `feedback_port`, which only a plain sender needs.
const HELLO_TIMEOUT: Duration = Duration::from_secs(3);
const PLAIN_HELLO_TIMEOUT: Duration = Duration::from_millis(400);
/// Memory limit of the packets that await their `SourceDescription`.
const MAX_UNDESCRIBED_BYTES: usize = 4 << 20;
const REPORT_INTERVAL: Duration = Duration::from_millis(250);
/// The sender's maximum, plus as many that it has recently replaced.
const MAX_RECEIVE_PATHS: usize = 2 * MAX_PATHS;
const PATH_IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const RATE_TIME_CONSTANT: Seconds = Seconds(1.0);
const CLOCK_OFFSET_WINDOW: Seconds = Seconds(10.0);
/// A `SenderHello` that is older than the last one by less than this was reordered. An older one
/// means that the sender's clock has restarted.
const MAX_HELLO_REORDERING: Seconds = Seconds(10.0);

#[derive(Debug)]
struct ReceivePath {
    route: Route,
    feedback: FeedbackGenerator,
    last_received: Duration,
    rate: RateEstimator,
    rtt: Duration,
}

/// A packet that has arrived before its `SourceDescription`.
#[derive(Debug)]
struct UndescribedPacket {
    arrival: Duration,
    bytes: Vec<u8>,
    is_first: bool,
}

#[derive(Debug)]
pub(super) struct Peer {
    /// The session identifier of a native sender.
    pub id: Option<u32>,
    /// Identifies this peer among those of one receiver.
    pub serial: u32,
    sender_hello: Option<SenderHello>,
    last_status_time: Option<Micros>,
    /// The source address of the last RTP packet or `SenderHello`.
    last_address: Option<SocketAddr>,
    /// Until this time, packets are held in case the sender is native.
    hello_deadline: Duration,
    pub last_received: Duration,
    pub streams: ReceiveStreams,
    paths: Vec<ReceivePath>,
    /// The source of a plain sender's RTCP.
    rtcp_route: Option<Route>,
    undescribed_packets: VecDeque<UndescribedPacket>,
    undescribed_bytes: usize,
    /// The media SSRC to write into transport-wide feedback.
    last_ssrc: u32,
    next_report: Duration,
    clock_offset: WindowedMin,
    media_rate: RateEstimator,
    /// The SSRCs with a pending key-frame request.
    key_frame_ssrcs: Vec<u32>,
    key_frame_requests: u64,
}

impl Peer {
    pub fn new(now: Duration, id: Option<u32>, serial: u32, settings: &ReceiverSettings) -> Self {
        let hello_timeout = match settings.feedback_port {
            Some(_) => PLAIN_HELLO_TIMEOUT,
            None => HELLO_TIMEOUT,
        };
        Self {
            id,
            serial,
            sender_hello: None,
            last_status_time: None,
            last_address: None,
            hello_deadline: now + hello_timeout,
            last_received: now,
            streams: ReceiveStreams::default(),
            paths: Vec::new(),
            rtcp_route: None,
            undescribed_packets: VecDeque::new(),
            undescribed_bytes: 0,
            last_ssrc: 0,
            next_report: now,
            clock_offset: WindowedMin::new(CLOCK_OFFSET_WINDOW),
            media_rate: RateEstimator::new(RATE_TIME_CONSTANT),
            key_frame_ssrcs: Vec::new(),
            key_frame_requests: 0,
        }
    }

    fn is_native(&self) -> bool {
        self.sender_hello
            .as_ref()
            .is_some_and(|hello| hello.is_native)
    }

    /// The sender's address, once it has completed the handshake or delivered media.
    pub fn validated_address(&self) -> Option<SocketAddr> {
        let is_validated = self.is_native() || self.streams.qoe.delivered_packets > 0;
        self.last_address.filter(|_| is_validated)
    }

    pub fn is_idle(&self, now: Duration) -> bool {
        now >= self.last_received + TAKEOVER_TIMEOUT
    }

    pub fn has_ssrc(&self, ssrc: u32) -> bool {
        self.id.unwrap_or(self.last_ssrc) == ssrc || self.streams.has_ssrc(ssrc)
    }

    pub fn has_route(&self, route: Route) -> bool {
        self.paths.iter().any(|path| path.route == route)
    }

    /// Marks the sender as native, and discards what was assumed about its streams.
    pub fn set_session_id(&mut self, id: u32) {
        if self.id.replace(id).is_none() {
            self.streams = ReceiveStreams::default();
        }
    }

    /// Marks the sender as plain RTP.
    pub fn on_plain_rtcp(&mut self, now: Duration, route: Route) {
        (self.rtcp_route, self.hello_deadline, self.last_received) = (Some(route), now, now);
    }

    pub fn handle_hello(
        &mut self,
        now: Duration,
        route: Route,
        hello: SenderHello,
        settings: &ReceiverSettings,
        out: &mut VecDeque<ReceiverOutput>,
    ) -> Datagram {
        let hello_time = hello.time;
        self.last_address = Some(route.peer);
        let (time, rtt) = (Seconds::from(hello.time), Duration::from(hello.rtt));
        if hello.is_native {
            self.find_or_add_path(now, route, true).rtt = rtt;
        }
        if !rtt.is_zero() {
            let one_way_delay = 0.5 * Seconds::from(hello.min_rtt);
            self.clock_offset
                .add(now.into(), Seconds::from(now) - time - one_way_delay);
            self.streams.clock_offset = Some(self.clock_offset.get());
        }
        let age = (self.sender_hello.as_ref())
            .map_or(Seconds::ZERO, |last| Seconds::from(last.time) - time);
        if age <= Seconds::ZERO || age > MAX_HELLO_REORDERING {
            self.streams.close_streams(hello.closed_streams, out);
            self.streams.set_source_clocks(hello.sources.clone());
            self.sender_hello = Some(hello);
        }
        let writer = RtcpWriter::reduced_size(settings.id);
        let bytes = self
            .write_hello(writer, Some(hello_time), settings)
            .finish();
        Datagram { route, bytes }
    }

    /// Ignores a status that was reordered, or whose checkpoints are for another receiver.
    pub fn handle_status(
        &mut self,
        now: Duration,
        status: &SenderStatus,
        is_final: bool,
        settings: &ReceiverSettings,
    ) {
        let is_newest = Some(status.time) >= self.last_status_time;
        if status.receiver == settings.id && is_newest {
            self.last_status_time = Some(status.time);
            self.process_undescribed_packets(now, settings);
            self.streams.apply_status(status, is_final);
        }
    }

    fn build_status(&self, hello_time: Option<Micros>) -> ControlMessage {
        ControlMessage::ReceiverStatus(ReceiverStatus {
            hello_time,
            frame_count: self.streams.frame_count,
        })
    }

    /// Queues `ReceiverBye` on each path of a native sender.
    pub fn send_bye(&self, settings: &ReceiverSettings, out: &mut VecDeque<Datagram>) {
        let bytes = RtcpWriter::reduced_size(settings.id)
            .add_control(&self.build_status(self.last_status_time))
            .add_control(&ControlMessage::ReceiverBye)
            .finish();
        for path in self.paths.iter().filter(|_| self.id.is_some()) {
            let (route, bytes) = (path.route, bytes.clone());
            out.extend(std::iter::repeat_n(Datagram { route, bytes }, BYE_COPIES));
        }
    }

    fn write_hello(
        &self,
        writer: RtcpWriter,
        hello_time: Option<Micros>,
        settings: &ReceiverSettings,
    ) -> RtcpWriter {
        let hello = ControlMessage::ReceiverHello(ReceiverHello {
            latency: settings.latency.into(),
            key_frame_streams: settings.key_frame_streams,
            known_descriptions: self.streams.known_descriptions(),
            qoe: self.streams.qoe,
        });
        writer
            .add_control(&self.build_status(hello_time))
            .add_control(&hello)
    }

    /// Each address of a native sender is a path with its own transport-wide sequence numbers. A
    /// plain sender has one path, whose address may change.
    fn find_or_add_path(
        &mut self,
        now: Duration,
        route: Route,
        is_native: bool,
    ) -> &mut ReceivePath {
        let existing_index = self.paths.iter().position(|path| path.route == route);
        let index = existing_index
            .or((!is_native && !self.paths.is_empty()).then_some(0))
            .unwrap_or_else(|| {
                self.paths
                    .sort_by_key(|path| std::cmp::Reverse(path.last_received));
                self.paths
                    .retain(|path| now < path.last_received + PATH_IDLE_TIMEOUT);
                self.paths.truncate(MAX_RECEIVE_PATHS - 1);
                self.paths.push(ReceivePath {
                    route,
                    feedback: FeedbackGenerator::default(),
                    last_received: now,
                    rate: RateEstimator::new(RATE_TIME_CONSTANT),
                    rtt: Duration::ZERO,
                });
                self.paths.len() - 1
            });
        let target_index = if is_native { index } else { 0 };
        self.paths.swap(index, target_index);
        let path = &mut self.paths[target_index];
        if std::mem::replace(&mut path.route, route) != route {
            self.rtcp_route = None;
        }
        path.last_received = now;
        path
    }

    pub fn handle_rtp(
        &mut self,
        now: Duration,
        route: Route,
        bytes: &[u8],
        settings: &ReceiverSettings,
    ) -> Result<(), Rejection> {
        let mut bytes = bytes.to_vec();
        // Parity is computed over packets whose transport-wide sequence number is zero.
        let transport_sequence =
            rtp::replace_transport_sequence(&mut bytes, settings.extension_id, 0);
        let packet = RtpPacket::parse(&bytes).map_err(|_| Rejection::Malformed)?;
        let has_session_ssrc = self.id == Some(packet.ssrc());
        let path = self.find_or_add_path(now, route, self.is_native() || has_session_ssrc);
        path.rate.add(now, 8.0 * bytes.len() as f64);
        match transport_sequence {
            Some(transport_sequence) => path.feedback.on_packet(
                now,
                transport_sequence,
                packet.marker_bit() || rtp::is_probe(&packet),
            ),
            None => self.hello_deadline = now,
        }
        (self.last_ssrc, self.last_address) = (packet.ssrc(), Some(route.peer));
        if has_session_ssrc && rtp::is_probe(&packet) {
            return Ok(());
        }
        let is_first = transport_sequence == Some(0);
        if !has_session_ssrc && !self.is_format_known(now, packet.ssrc()) {
            self.undescribed_bytes += bytes.len() + size_of::<UndescribedPacket>();
            self.undescribed_packets.push_back(UndescribedPacket {
                arrival: now,
                bytes,
                is_first,
            });
            while self.undescribed_bytes > MAX_UNDESCRIBED_BYTES
                && let Some(held) = self.undescribed_packets.pop_front()
            {
                self.undescribed_bytes -= held.bytes.len() + size_of::<UndescribedPacket>();
            }
            return Ok(());
        }
        self.process_undescribed_packets(now, settings);
        let result = match has_session_ssrc {
            true => {
                let parity = ParityPacket::parse(&packet).ok_or(Rejection::Malformed)?;
                self.streams.insert_parity(now, parity)
            }
            false => self.streams.insert_packet(now, &bytes, is_first, settings),
        };
        let result = result.unwrap_or(InsertResult::Discarded);
        if result == InsertResult::New {
            self.media_rate.add(now, 8.0 * bytes.len() as f64);
        }
        match result {
            InsertResult::Discarded => Err(Rejection::Obsolete),
            _ => Ok(()),
        }
    }

    fn is_format_known(&self, now: Duration, ssrc: u32) -> bool {
        match self.id {
            Some(_) => self.streams.is_described(ssrc),
            None => now >= self.hello_deadline,
        }
    }

    /// Inserts the held packets whose description has arrived, and drops those that have timed out.
    fn process_undescribed_packets(&mut self, now: Duration, settings: &ReceiverSettings) {
        for held in std::mem::take(&mut self.undescribed_packets) {
            let ssrc = RtpPacket::parse(&held.bytes).map_or(0, |packet| packet.ssrc());
            if self.is_format_known(now, ssrc) {
                self.streams
                    .insert_packet(held.arrival, &held.bytes, held.is_first, settings);
            } else if now < held.arrival + settings.latency + HELLO_TIMEOUT {
                self.undescribed_packets.push_back(held);
                continue;
            }
            self.undescribed_bytes -= held.bytes.len() + size_of::<UndescribedPacket>();
        }
    }

    /// Outputs the packets that are ready. With `is_gone`, it flushes the jitter buffers.
    pub fn release_packets(
        &mut self,
        now: Duration,
        is_gone: bool,
        settings: &ReceiverSettings,
        out: &mut VecDeque<ReceiverOutput>,
    ) {
        self.process_undescribed_packets(now, settings);
        let is_rtx_enabled = (self.sender_hello.as_ref())
            .is_some_and(|hello| hello.is_native && hello.is_rtx_enabled);
        (self.streams).release_packets(now, settings.latency, (is_rtx_enabled, is_gone), out);
    }

    pub fn request_key_frame(&mut self, stream: usize) {
        let ssrc = self
            .streams
            .source_of(stream)
            .map(|source| source.ssrc)
            .filter(|ssrc| !self.key_frame_ssrcs.contains(ssrc));
        self.key_frame_ssrcs.extend(ssrc);
    }

    pub fn is_waiting(&self) -> bool {
        !self.undescribed_packets.is_empty() || self.streams.is_waiting()
    }

    pub fn next_feedback_time(&self) -> Option<Duration> {
        let path_count = if self.is_native() {
            MAX_RECEIVE_PATHS
        } else {
            1
        };
        self.paths
            .iter()
            .take(path_count)
            .filter_map(|path| path.feedback.due_time())
            .min()
    }

    pub fn send_feedback(
        &mut self,
        now: Duration,
        settings: &ReceiverSettings,
        out: &mut VecDeque<Datagram>,
    ) {
        (self.key_frame_ssrcs).extend(
            self.streams
                .take_key_frame_requests(now, settings.key_frame_streams),
        );
        let key_frame_ssrcs = std::mem::take(&mut self.key_frame_ssrcs);
        self.key_frame_requests += key_frame_ssrcs.len() as u64;
        for ssrc in &key_frame_ssrcs {
            log::debug!("requesting a key frame for SSRC {ssrc:#x}");
        }
        if !self.is_native() {
            return out.extend(self.build_plain_feedback(now, &key_frame_ssrcs, settings));
        }
        for path in &mut self.paths {
            let is_active = now < path.last_received + TAKEOVER_TIMEOUT;
            let mut writer = (key_frame_ssrcs.iter().filter(|_| is_active))
                .fold(RtcpWriter::reduced_size(settings.id), |writer, &ssrc| {
                    writer.add_pli(ssrc)
                });
            if path.feedback.due_time().is_some_and(|due| due <= now) {
                writer = path
                    .feedback
                    .write_feedback(now, writer, self.last_ssrc, true);
            }
            let (route, bytes) = (path.route, writer.finish());
            out.extend((!bytes.is_empty()).then_some(Datagram { route, bytes }));
        }
    }

    fn build_plain_feedback(
        &mut self,
        now: Duration,
        key_frame_ssrcs: &[u32],
        settings: &ReceiverSettings,
    ) -> Option<Datagram> {
        let path = self.paths.first()?;
        let (is_due, is_active) = (
            path.feedback.due_time().is_some_and(|due| due <= now),
            now < path.last_received + TAKEOVER_TIMEOUT,
        );
        let is_report_due = now >= self.next_report && is_active;
        let (mut blocks, mut nacks) = (Vec::new(), Vec::new());
        for source in self.streams.sources() {
            let is_missing = |number| source.jitter_buffer.is_missing(number);
            let sequences = source
                .reception
                .take_nacks(now, settings.latency, is_missing);
            nacks.extend((!sequences.is_empty()).then_some((source.ssrc, sequences)));
            let clock = (source.ssrc, source.format.clock_rate());
            blocks.extend(is_report_due.then(|| {
                source.reception.build_report_block(
                    now,
                    clock,
                    source.jitter_buffer.highest_sequence(),
                )
            }));
        }
        if !is_due && !is_report_due && nacks.is_empty() && key_frame_ssrcs.is_empty() {
            return None;
        }
        let mut writer = RtcpWriter::receiver_report(settings.id, settings.id, blocks);
        if is_report_due {
            self.next_report = now
                + if now < self.hello_deadline {
                    RETRY_INTERVAL
                } else {
                    REPORT_INTERVAL
                };
            writer = self.write_hello(writer, None, settings);
        }
        writer = nacks.iter().fold(writer, |writer, (ssrc, sequences)| {
            writer.add_nack(*ssrc, sequences)
        });
        writer = key_frame_ssrcs
            .iter()
            .fold(writer, |writer, &ssrc| writer.add_pli(ssrc));
        let path = self.paths.first_mut()?;
        if is_due {
            writer = path
                .feedback
                .write_feedback(now, writer, self.last_ssrc, false);
        }
        let mut route = self.rtcp_route.unwrap_or(path.route);
        route
            .peer
            .set_port(settings.feedback_port.unwrap_or(route.peer.port()));
        Some(Datagram {
            route,
            bytes: writer.finish(),
        })
    }

    pub fn stats(&self, now: Duration) -> ReceiverStats {
        let total_rate: f64 = self.paths.iter().map(|path| path.rate.get(now)).sum();
        let to_path_stats = |path: &ReceivePath| PathStats {
            route: path.route,
            rate: BitRate(path.rate.get(now) as u64),
            rtt: path.rtt,
            packets_received: path.feedback.received_count,
            packets_lost: path.feedback.lost_count,
        };
        ReceiverStats {
            is_connected: true,
            overhead: if self.is_idle(now) {
                0.0
            } else {
                (total_rate / self.media_rate.get(now).max(1.0) - 1.0).max(0.0)
            },
            repaired_packets: self.streams.repaired_packets,
            ignored_count: 0,
            key_frame_requests: self.key_frame_requests,
            qoe: self.streams.qoe,
            paths: self.paths.iter().map(to_path_stats).collect(),
        }
    }
}
