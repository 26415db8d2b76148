//! Connects a real pipeline to the closed-loop simulation, in place of a network sink.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gst::prelude::*;
use gstratecontrol::internal::{ClockSample, SinkStream, caps, link};
use ratecontrol_core::buffer_model::LinkReport;
use ratecontrol_core::units::Bits;
use ratecontrol_netsim::simulation::transport::TransportEvent;
use ratecontrol_netsim::simulation::transport::udp::UdpTransport;
use ratecontrol_netsim::simulation::{Call, CallOptions, Network, PathConfig, Simulation, Source};

const STREAM_INDEX: usize = 0;

/// An RTP packet that the receiver has output.
pub struct ReceivedPacket {
    /// Relative to the first frame.
    pub time: Duration,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct TransportStats {
    /// Cumulative bits sent on each path, including headers.
    pub sent_bits: Vec<Bits>,
    /// The recent ratio of FEC and RTX to media.
    pub repair_overhead: f64,
}

/// The pipeline as the simulation's source.
#[derive(Default)]
struct PipelineSource {
    received_packets: Vec<ReceivedPacket>,
    key_frame_requested: bool,
}

impl<T> Source<T> for PipelineSource {
    /// The pipeline runs between steps, and its packets enter through [`SinkBackend::send_packet`].
    fn capture(&mut self, _: Duration, _: Duration, _: usize, _: &mut T) {}

    fn handle_event(&mut self, time: Duration, event: TransportEvent) {
        match event {
            TransportEvent::KeyFrameRequested => self.key_frame_requested = true,
            TransportEvent::RtpDelivered { packets, .. } => (self.received_packets).extend(
                packets
                    .into_iter()
                    .map(|bytes| ReceivedPacket { time, bytes }),
            ),
            TransportEvent::FrameArrived { .. } => {}
        }
    }
}

/// Adapts a pad's buffers, events and queries to one simulated transport.
trait SinkBackend: Send {
    fn handle_event(&mut self, _: &gst::EventRef) {}

    fn send_packet(&mut self, packet: &gst::BufferRef);

    /// Returns `None` if the transport has no information for the encoder.
    fn query_link(&mut self) -> Option<LinkReport> {
        None
    }

    fn advance_to(&mut self, media_time: Duration) -> TransportStats;

    fn source(&mut self) -> &mut PipelineSource;
}

/// The sender of `rtplinksink` and the receiver of `rtplinksrc`.
struct SessionBackend {
    call: Call<PipelineSource>,
    stream: SinkStream,
}

impl SessionBackend {
    fn sample_clocks(&self) -> ClockSample {
        ClockSample {
            running_time: self.call.media_time(),
            session_time: self.call.now,
        }
    }
}

impl SinkBackend for SessionBackend {
    fn handle_event(&mut self, event: &gst::EventRef) {
        match event.view() {
            gst::EventView::Segment(event) => self.stream.segment = event.segment().clone(),
            gst::EventView::Caps(event) => {
                let format = caps::caps_to_format(event.caps());
                let sender = &mut self.call.transport.sender.endpoint;
                sender.open_stream(self.call.now, STREAM_INDEX, format, self.stream.priority);
            }
            _ => {}
        }
    }

    fn send_packet(&mut self, packet: &gst::BufferRef) {
        let now = self.sample_clocks();
        let sender = &mut self.call.transport.sender.endpoint;
        // Fails only for a buffer that is not RTP, and the upstream element is a payloader.
        let _ = self.stream.push(sender, STREAM_INDEX, now, packet);
    }

    fn query_link(&mut self) -> Option<LinkReport> {
        let now = self.sample_clocks();
        let sender = &mut self.call.transport.sender.endpoint;
        Some(self.stream.report(sender, STREAM_INDEX, now))
    }

    fn advance_to(&mut self, media_time: Duration) -> TransportStats {
        self.call.advance_to(media_time);
        let sender = &mut self.call.transport.sender.endpoint;
        TransportStats {
            sent_bits: self.call.network.sent_bits_per_path(),
            repair_overhead: sender.stats(self.call.now).overhead,
        }
    }

    fn source(&mut self) -> &mut PipelineSource {
        &mut self.call.sources[STREAM_INDEX]
    }
}

/// `udpsink` and `udpsrc`, with periodic key frames.
struct UdpBackend {
    simulation: Simulation<UdpTransport, PipelineSource>,
    key_frame_interval: Duration,
    last_key_frame_time: Duration,
}

impl SinkBackend for UdpBackend {
    fn send_packet(&mut self, packet: &gst::BufferRef) {
        if let Ok(bytes) = packet.map_readable() {
            self.simulation.transport.send_queue.push(bytes.to_vec());
        }
    }

    fn advance_to(&mut self, media_time: Duration) -> TransportStats {
        self.simulation.advance_to(media_time);
        if media_time >= self.last_key_frame_time + self.key_frame_interval {
            self.last_key_frame_time = media_time;
            self.source().key_frame_requested = true;
        }
        TransportStats {
            sent_bits: self.simulation.network.sent_bits_per_path(),
            repair_overhead: 0.0,
        }
    }

    fn source(&mut self) -> &mut PipelineSource {
        &mut self.simulation.sources[STREAM_INDEX]
    }
}

/// Makes the sink pad of a `fakesink` behave as that of a network sink, by means of a pad probe.
pub struct SimulatedSink {
    pad: gst::Pad,
    backend: Arc<Mutex<dyn SinkBackend>>,
}

impl SimulatedSink {
    /// The session, connected before the first frame. `latency` is the receiver's property.
    pub fn with_session(pad: gst::Pad, paths: &[PathConfig], latency: Duration, seed: u64) -> Self {
        let mut options = CallOptions {
            seed,
            latency,
            ..CallOptions::default()
        };
        options.sender.limits.max_rate = None;
        let backend = SessionBackend {
            call: Call::connect(PipelineSource::default(), paths, options),
            stream: SinkStream::new(pad.clone(), 1),
        };
        Self::new(pad, Arc::new(Mutex::new(backend)))
    }

    /// RTP without feedback: after a loss, the picture is corrupt until the next periodic key frame.
    pub fn with_udp(
        pad: gst::Pad,
        path: &PathConfig,
        key_frame_interval: Duration,
        seed: u64,
    ) -> Self {
        let network = Network::with_single_path(path.clone(), seed);
        let backend = UdpBackend {
            simulation: Simulation::from_parts(
                PipelineSource::default(),
                UdpTransport::default(),
                network,
            ),
            key_frame_interval,
            last_key_frame_time: Duration::ZERO,
        };
        Self::new(pad, Arc::new(Mutex::new(backend)))
    }

    fn new(pad: gst::Pad, backend: Arc<Mutex<dyn SinkBackend>>) -> Self {
        // The backend may own a reference to the pad, so a strong one here would form a cycle.
        let weak_backend = Arc::downgrade(&backend);
        let probe_types = gst::PadProbeType::DATA_DOWNSTREAM
            | gst::PadProbeType::QUERY_DOWNSTREAM
            | gst::PadProbeType::PUSH;
        pad.add_probe(probe_types, move |pad, info| {
            match (weak_backend.upgrade(), &mut info.data) {
                (Some(backend), Some(data)) => {
                    handle_probe(&mut *backend.lock().unwrap(), pad, data)
                }
                _ => gst::PadProbeReturn::Ok,
            }
        });
        Self { pad, backend }
    }

    /// Call it with each frame's timestamp, before that frame is pushed to the encoder.
    pub fn advance_to(&self, media_time: Duration) -> TransportStats {
        let mut backend = self.backend.lock().unwrap();
        let stats = backend.advance_to(media_time);
        let key_frame_requested = std::mem::take(&mut backend.source().key_frame_requested);
        drop(backend);
        if key_frame_requested {
            let request = gst_video::UpstreamForceKeyUnitEvent::builder().all_headers(true);
            self.pad.push_event(request.build());
        }
        stats
    }

    pub fn into_received_packets(self) -> Vec<ReceivedPacket> {
        std::mem::take(&mut self.backend.lock().unwrap().source().received_packets)
    }
}

fn handle_probe(
    backend: &mut dyn SinkBackend,
    pad: &gst::Pad,
    data: &mut gst::PadProbeData,
) -> gst::PadProbeReturn {
    match data {
        gst::PadProbeData::Buffer(packet) => backend.send_packet(packet),
        gst::PadProbeData::BufferList(list) => {
            list.iter().for_each(|packet| backend.send_packet(packet))
        }
        gst::PadProbeData::Event(event) => backend.handle_event(event),
        gst::PadProbeData::Query(query) => {
            return match link::handle_query(query, pad, |_, _| backend.query_link()) {
                Some(true) => gst::PadProbeReturn::Handled,
                _ => gst::PadProbeReturn::Ok,
            };
        }
        _ => {}
    }
    gst::PadProbeReturn::Ok
}

/// The caps that `rtplinksink` offers a payloader.
pub fn sink_caps() -> gst::Caps {
    caps::create_sink_caps(None)
}
