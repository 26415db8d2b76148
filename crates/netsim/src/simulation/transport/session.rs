//! The session of `rtplinksink` and `rtplinksrc`, on any number of paths.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use ratecontrol_core::buffer_model::{IngressCounters, LinkReport};
use ratecontrol_core::units::{BitRate, Bits};
use ratecontrol_proto::congestion::RateLimits;
use ratecontrol_proto::pacer::Config;
use ratecontrol_proto::session::receiver::{self, Receiver, ReceiverOutput};
use ratecontrol_proto::session::sender::{
    self, InputPacket, PeerMode, Sender, SenderEvent, SessionConfig,
};
use ratecontrol_proto::session::tunnel::{self, Role, Secret, Security, Tunnel};
use ratecontrol_proto::session::wire::format::StreamFormat;
use ratecontrol_proto::session::{Datagram, Endpoint, Route};

use super::rtp::Payloader;
use super::{
    EncodedFrame, FrameTransport, MediaKind, StepContext, StreamInfo, Transport, TransportEvent,
};
use crate::simulation::{
    IPV4_UDP_HEADER_SIZE, MediaSource, Network, PathConfig, Simulation, Source,
};

const RECEIVER_PORT: u16 = 5004;
const FIRST_SENDER_PORT: u16 = 6000;
const TWCC_EXTENSION_ID: u8 = 1;
/// A restarted endpoint's ID is this plus the number of restarts.
const RESTART_ID_BASE: u32 = 10;

/// A simulation of the session.
pub type Call<S = MediaSource> = Simulation<SessionTransport, S>;

#[derive(Clone)]
pub struct CallOptions {
    pub seed: u64,
    pub sender: sender::SenderSettings,
    /// The receiver's `latency`.
    pub latency: Duration,
    /// The sender's secret and the receiver's.
    pub secrets: [Option<Secret>; 2],
    pub receiver_is_caller: bool,
    /// Drops datagrams to any port of the receiver other than its RTP port.
    pub is_rtcp_port_blocked: bool,
}

impl Default for CallOptions {
    fn default() -> Self {
        let sender = sender::SenderSettings {
            limits: RateLimits {
                min_rate: BitRate(16_000),
                max_rate: Some(BitRate(4_000_000)),
                start_rate: Some(BitRate(500_000)),
            },
            pacing: Config {
                burst_time: Duration::from_millis(5),
                max_queue_time: Duration::from_secs(2),
                ..Config::default()
            },
            overhead: 28,
            size_limit: None,
            is_rtx_enabled: true,
            is_fec_enabled: true,
            rtx_payload_type: None,
        };
        Self {
            seed: 0,
            sender,
            latency: Duration::from_millis(200),
            secrets: [None, None],
            receiver_is_caller: false,
            is_rtcp_port_blocked: false,
        }
    }
}

/// Per-stream state for synthetic frames.
#[derive(Default)]
struct InputStream {
    payloader: Payloader,
    counters: IngressCounters,
}

pub struct SessionTransport {
    pub sender: Tunnel<Sender>,
    pub receiver: Tunnel<Receiver>,
    /// The sender's events, except key frame requests.
    pub sender_events: Vec<SenderEvent>,
    /// The receiver's outputs, except media and reports of lost or dropped media.
    pub receiver_outputs: Vec<ReceiverOutput>,
    /// If `Some`, records the datagrams that reach the receiver, and those that reach the sender.
    pub captures: Option<[Vec<Datagram>; 2]>,
    /// The paths from this index on use the forward bottleneck of path 0.
    pub first_shared_path: usize,
    /// UDP payload sent by the sender.
    pub sent_bits: Bits,
    /// In bytes. Larger IP packets from the sender are dropped.
    pub path_mtu: usize,
    pub receiver_dropped_frames: u64,
    /// The sender's source port on each path, as the receiver observes it. A change simulates NAT rebinding.
    pub sender_ports: Vec<u16>,
    streams: BTreeMap<usize, InputStream>,
    is_sender_running: bool,
    options: CallOptions,
    restart_count: u32,
}

impl SessionTransport {
    fn new(now: Duration, path_count: usize, options: CallOptions) -> Self {
        Self {
            sender: create_sender(now, &options, path_count, 1),
            receiver: create_receiver(now, &options, 2),
            sender_events: Vec::new(),
            receiver_outputs: Vec::new(),
            captures: None,
            first_shared_path: usize::MAX,
            sent_bits: Bits::ZERO,
            path_mtu: usize::MAX,
            receiver_dropped_frames: 0,
            sender_ports: (FIRST_SENDER_PORT..).take(path_count).collect(),
            streams: BTreeMap::new(),
            is_sender_running: true,
            options,
            restart_count: 0,
        }
    }

    fn send_datagrams(&mut self, now: Duration, network: &mut Network<Datagram>) {
        while self.is_sender_running
            && let Some(Datagram { route, bytes }) = self.sender.poll(now)
        {
            self.sent_bits += Bits::from_bytes(bytes.len());
            let ip_size = bytes.len() + IPV4_UDP_HEADER_SIZE;
            let is_blocked =
                self.options.is_rtcp_port_blocked && route.peer.port() != RECEIVER_PORT;
            if is_blocked || ip_size > self.path_mtu {
                continue;
            }
            let is_shared = route.socket >= self.first_shared_path;
            let path = &mut network.paths[if is_shared { 0 } else { route.socket }];
            let route = build_loopback_route(0, self.sender_ports[route.socket]);
            (path.forward).send(now, Bits::from_bytes(ip_size), Datagram { route, bytes });
        }
        while let Some(Datagram { route, bytes }) = self.receiver.poll(now) {
            let port = route.peer.port();
            if let Some(socket) = self.sender_ports.iter().position(|&other| other == port) {
                let wire_size = Bits::from_bytes(bytes.len() + IPV4_UDP_HEADER_SIZE);
                let route = build_loopback_route(socket, RECEIVER_PORT);
                (network.paths[socket].reverse).send(now, wire_size, Datagram { route, bytes });
            }
        }
    }

    fn receive_datagrams(&mut self, now: Duration, network: &mut Network<Datagram>) {
        for path in &mut network.paths {
            while let Some(datagram) = path.forward.poll(now) {
                self.receiver.receive(now, datagram.route, &datagram.bytes);
                if let Some([forward, _]) = &mut self.captures {
                    forward.push(datagram);
                }
            }
            while let Some(datagram) = path.reverse.poll(now) {
                self.sender.receive(now, datagram.route, &datagram.bytes);
                if let Some([_, reverse]) = &mut self.captures {
                    reverse.push(datagram);
                }
            }
        }
    }

    fn drain_events(&mut self, events: &mut Vec<(usize, TransportEvent)>) {
        while let Some(event) = self.sender.endpoint.take_event() {
            match event {
                SenderEvent::KeyFrameRequested { stream } => {
                    events.push((stream, TransportEvent::KeyFrameRequested));
                }
                SenderEvent::FramesDropped { .. } if self.sender_events.contains(&event) => {}
                _ => self.sender_events.push(event),
            }
        }
        while let Some(output) = self.receiver.endpoint.take_output() {
            match output {
                ReceiverOutput::Packets {
                    stream,
                    time,
                    packets,
                    ..
                } => {
                    let event = TransportEvent::RtpDelivered {
                        playout_time: Some(time.saturating_sub(Self::SETUP_TIME)),
                        packets,
                    };
                    events.push((stream, event));
                }
                ReceiverOutput::FramesDropped { count, .. } => {
                    self.receiver_dropped_frames =
                        self.receiver_dropped_frames.saturating_add(count);
                }
                ReceiverOutput::Lost { .. } => {}
                _ => self.receiver_outputs.push(output),
            }
        }
    }
}

impl Transport for SessionTransport {
    type Packet = Datagram;

    const SETUP_TIME: Duration = Duration::from_secs(1);

    fn transmit(&mut self, context: &mut StepContext<Datagram>) {
        self.send_datagrams(context.now, context.network);
        self.receive_datagrams(context.now, context.network);
        self.drain_events(&mut context.events);
    }
}

impl FrameTransport for SessionTransport {
    fn configure_stream(&mut self, now: Duration, stream: usize, info: StreamInfo) {
        let format = match info.kind {
            MediaKind::Video => StreamFormat::new("video", "VP8", 90_000),
            MediaKind::Audio => StreamFormat::new("audio", "OPUS", 48_000),
        };
        let payloader = &mut self.streams.entry(stream).or_default().payloader;
        payloader.ssrc = 1000 * (stream as u32 + 1) + info.ssrc_offset;
        payloader.clock_rate = format.clock_rate();
        (self.sender.endpoint).open_stream(now, stream, format, info.priority);
    }

    fn query_link(&mut self, now: Duration, stream: usize) -> LinkReport {
        let sender = &mut self.sender.endpoint;
        let (rate, backlog) = sender.query_link(now, stream);
        LinkReport {
            at: now,
            rate,
            backlog,
            counters: self.streams.entry(stream).or_default().counters,
            receiver_requests_key_frames: sender.receiver_requests_key_frames(stream),
        }
    }

    fn send_frame(&mut self, now: Duration, stream: usize, frame: EncodedFrame) {
        let input = self.streams.entry(stream).or_default();
        for packet in input.payloader.packetize(frame) {
            let media = InputPacket {
                bytes: &packet,
                capture_time: Some((Self::SETUP_TIME + frame.capture_time).into()),
                is_delta: !frame.is_key,
            };
            let wire_size = self.sender.endpoint.push(now, stream, media);
            (input.counters).count_packet(Some(now), wire_size.unwrap_or_default());
        }
    }
}

impl<S: Source<SessionTransport>> Call<S> {
    /// Completes the handshake, and returns at the time of the first frame, when the traces begin.
    pub fn connect(source: S, paths: &[PathConfig], options: CallOptions) -> Self {
        let seed = options.seed;
        let setup_paths = paths.iter().cloned().map(PathConfig::without_trace);
        let mut call = Self::start_at(Duration::ZERO, Vec::new(), setup_paths, options);
        call.run_until(0.0);
        call.sources.push(source);
        call.network = Network::new(paths.iter().cloned(), call.now, seed);
        call
    }

    fn start_at(
        now: Duration,
        sources: Vec<S>,
        paths: impl IntoIterator<Item = PathConfig>,
        options: CallOptions,
    ) -> Self {
        let network = Network::new(paths, Duration::ZERO, options.seed);
        Self {
            now,
            sources,
            transport: SessionTransport::new(now, network.paths.len(), options),
            network,
        }
    }
}

impl Call {
    /// A call with one camera. The endpoints and the traces start `SETUP_TIME` before its first frame.
    pub fn new(paths: impl IntoIterator<Item = PathConfig>, options: CallOptions) -> Self {
        let camera = MediaSource::camera(options.seed);
        Self::start_at(Duration::ZERO, vec![camera], paths, options)
    }

    /// A call with one camera, whose first frame is captured when the endpoints start.
    pub fn without_setup_time(
        paths: impl IntoIterator<Item = PathConfig>,
        options: CallOptions,
    ) -> Self {
        let camera = MediaSource::camera(options.seed);
        Self::start_at(SessionTransport::SETUP_TIME, vec![camera], paths, options)
    }

    /// Adds a stream that starts at the current time.
    pub fn add_source(&mut self, mut source: MediaSource) {
        source.skip_to(self.media_time());
        self.sources.push(source);
    }

    /// Closes and removes the last stream.
    pub fn remove_source(&mut self) {
        self.sources.pop();
        let stream = self.sources.len();
        self.transport.streams.remove(&stream);
        self.transport
            .sender
            .endpoint
            .close_stream(self.now, stream);
    }

    /// Replaces the sender without a `Bye`, as after a crash.
    pub fn restart_sender(&mut self) {
        let transport = &mut self.transport;
        transport.restart_count += 1;
        let id = RESTART_ID_BASE + transport.restart_count;
        let path_count = self.network.paths.len();
        transport.sender = create_sender(self.now, &transport.options, path_count, id);
        self.sources.iter_mut().for_each(MediaSource::change_ssrc);
    }

    pub fn restart_receiver(&mut self) {
        let transport = &mut self.transport;
        transport.restart_count += 1;
        let id = RESTART_ID_BASE + transport.restart_count;
        transport.receiver = create_receiver(self.now, &transport.options, id);
    }

    /// Sends the sender's `Bye` and stops it, as on a change to the READY state.
    pub fn stop_sender(&mut self) {
        self.transport.sender.endpoint.send_bye(self.now);
        self.run_transport(SessionTransport::transmit);
        self.transport.is_sender_running = false;
    }
}

/// The sender has one socket per path; the receiver has one socket for all paths.
fn build_loopback_route(socket: usize, port: u16) -> Route {
    Route::new(socket, SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
}

fn to_security(secret: Option<Secret>) -> Security {
    secret.map_or(Security::LoopbackOnly, Security::Encrypted)
}

fn create_sender(
    now: Duration,
    options: &CallOptions,
    path_count: usize,
    id: u32,
) -> Tunnel<Sender> {
    let (secret, mut settings) = (options.secrets[0].clone(), options.sender);
    settings.overhead += secret.as_ref().map_or(0, |_| tunnel::OVERHEAD);
    let (peer_mode, role) = match (options.receiver_is_caller, &secret) {
        (true, _) => (PeerMode::Listening, Role::Listener),
        (false, Some(_)) => (PeerMode::NativeOnly, Role::Caller),
        (false, None) => (PeerMode::NativeOrPlain, Role::Caller),
    };
    let setup = SessionConfig {
        id,
        extension_id: TWCC_EXTENSION_ID,
        epoch: Duration::ZERO,
        peer_mode,
    };
    let mut sender = Sender::new(now, setup, settings);
    if role == Role::Caller {
        let routes = (0..path_count).map(|socket| build_loopback_route(socket, RECEIVER_PORT));
        sender.set_routes(now, &Vec::from_iter(routes));
    }
    Tunnel::new(sender, to_security(secret), role)
}

fn create_receiver(now: Duration, options: &CallOptions, id: u32) -> Tunnel<Receiver> {
    let settings = receiver::ReceiverSettings {
        id,
        extension_id: TWCC_EXTENSION_ID,
        latency: options.latency,
        default_format: StreamFormat::new("video", "H264", 90_000),
        format_overrides: StreamFormat::default(),
        key_frame_streams: u16::MAX,
        feedback_port: None,
        called_route: (options.receiver_is_caller)
            .then_some(build_loopback_route(0, FIRST_SENDER_PORT)),
    };
    let role = match options.receiver_is_caller {
        true => Role::Caller,
        false => Role::Listener,
    };
    let security = to_security(options.secrets[1].clone());
    Tunnel::new(Receiver::new(now, settings), security, role)
}
