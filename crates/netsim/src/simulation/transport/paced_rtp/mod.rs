//! The pacer and the estimator as in `ratepacer`, with a model of a plain `rtpbin` receiver.
//!
//! Each stream is an independent flow, and all flows share the first path. Feedback has the path's
//! delay, but is never lost.

mod bulk_transfer;
mod receiver;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use ratecontrol_core::buffer_model::LinkReport;
use ratecontrol_core::units::{BitRate, Bits};
use ratecontrol_proto::congestion::{Estimate, Estimator, RateLimits};
use ratecontrol_proto::pacer::{self, Config, Pacer};

use super::{EncodedFrame, FrameTransport, StepContext, Transport, TransportEvent};
use crate::simulation::{Channel, MediaSource, Network, PathConfig, Simulation};
pub use bulk_transfer::BulkTransfer;
pub use receiver::{Feedback, RtpReceiver};

const MAX_PAYLOAD_SIZE: Bits = Bits::from_bytes(1180);
/// IPv4, UDP, RTP and the TWCC header extension.
const HEADER_SIZE: Bits = Bits::from_bytes(48);
/// Time from the capture of a frame until its packets may be sent.
const ENCODING_TIME: Duration = Duration::from_millis(2);
/// Time from a loss to the key frame request, in addition to the reverse path's delay.
const LOSS_DETECTION_TIME: Duration = Duration::from_millis(50);
/// Makes the sequence number wrap around early in a run.
const INITIAL_SEQUENCE_NUMBER: u16 = u16::MAX - 500;

pub type PacedRtpSimulation = Simulation<PacedRtpTransport>;

#[derive(Clone, Copy, Debug)]
pub struct MediaPacket {
    frame_index: usize,
    wire_size: Bits,
    is_last_of_frame: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Packet {
    Media {
        stream: usize,
        sequence_number: u16,
        packet: MediaPacket,
    },
    Bulk {
        send_time: Duration,
    },
}

pub struct RtpFlow {
    pub estimator: Estimator,
    pub receiver: RtpReceiver,
    /// Feedback on the reverse path, with its arrival time at the sender.
    pub feedback_in_flight: VecDeque<(Duration, Feedback)>,
    pacer: Pacer<MediaPacket>,
    sequence_number: u16,
    /// When the sender gets the pending key frame request.
    key_frame_request_time: Option<Duration>,
    /// The time and the size on the wire of each coded frame.
    sent_frames: Vec<(Duration, Bits)>,
}

impl RtpFlow {
    fn new(seed: u64) -> Self {
        let mut estimator = Estimator::default();
        estimator.set_limits(RateLimits {
            min_rate: BitRate(100_000),
            max_rate: Some(BitRate(4_000_000)),
            start_rate: Some(BitRate(500_000)),
        });
        Self {
            estimator,
            receiver: RtpReceiver::new(seed),
            feedback_in_flight: VecDeque::new(),
            pacer: Pacer::default(),
            sequence_number: INITIAL_SEQUENCE_NUMBER,
            key_frame_request_time: Some(Duration::ZERO),
            sent_frames: Vec::new(),
        }
    }

    /// In bit/s.
    pub fn target_bitrate(&self, now: Duration) -> f64 {
        self.estimate(now).rate.as_f64()
    }

    /// The bitrate, including headers, of the frames coded within `seconds`.
    pub fn sent_bitrate(&self, seconds: Range<u64>) -> f64 {
        let frames =
            (self.sent_frames.iter()).filter(|(time, _)| seconds.contains(&time.as_secs()));
        let bits: Bits = frames.map(|&(_, wire_size)| wire_size).sum();
        bits.as_f64() / (seconds.end - seconds.start) as f64
    }

    fn estimate(&self, now: Duration) -> Estimate {
        (self.estimator.estimate(now)).expect("the limits include a start bitrate")
    }

    fn process_feedback(&mut self, now: Duration, reverse_delay: Duration) {
        if let Some(report) = self.receiver.poll_report(now) {
            (self.feedback_in_flight).push_back((now + reverse_delay, report));
        }
        while let Some((arrival_time, feedback)) = self.feedback_in_flight.front()
            && *arrival_time <= now
        {
            match feedback {
                Feedback::TransportWide(arrivals) => {
                    self.estimator.on_transport_feedback(now, arrivals)
                }
                Feedback::ReceiverReport(report) => self.estimator.on_receiver_report(now, *report),
            }
            self.feedback_in_flight.pop_front();
        }
    }

    fn send_packets(&mut self, now: Duration, stream: usize, channel: &mut Channel<Packet>) {
        while !self.pacer.is_empty() {
            let config = Config {
                rate: Some(self.estimate(now).pacing_rate),
                burst_time: Duration::from_millis(5),
                max_queue_time: Duration::from_secs(2),
                drops_on_overflow: false,
            };
            self.pacer.configure(now, config);
            let Some(packet) = self.pacer.pop(now) else {
                return;
            };
            self.sequence_number = self.sequence_number.wrapping_add(1);
            let sequence_number = self.sequence_number;
            let wire_size = packet.wire_size;
            (self.estimator).on_packet_sent(
                now,
                wire_size,
                Some(sequence_number),
                Some(sequence_number),
            );
            let packet = Packet::Media {
                stream,
                sequence_number,
                packet,
            };
            channel.send(now, wire_size, packet);
        }
    }
}

pub struct PacedRtpTransport {
    /// Indexed by stream.
    pub flows: Vec<RtpFlow>,
    /// A competing TCP flow.
    pub bulk_transfer: Option<BulkTransfer>,
}

impl Transport for PacedRtpTransport {
    type Packet = Packet;

    fn process_feedback(&mut self, context: &mut StepContext<Packet>) {
        let now = context.now;
        let reverse_delay = context.network.paths[0].config().delay(now);
        for (stream, flow) in self.flows.iter_mut().enumerate() {
            flow.process_feedback(now, reverse_delay);
            if flow.key_frame_request_time.is_some_and(|time| time <= now) {
                (context.events).push((stream, TransportEvent::KeyFrameRequested));
            }
        }
    }

    fn transmit(&mut self, context: &mut StepContext<Packet>) {
        let (now, path) = (context.now, &mut context.network.paths[0]);
        let reverse_delay = path.config().delay(now);
        for (stream, flow) in self.flows.iter_mut().enumerate() {
            flow.send_packets(now, stream, &mut path.forward);
        }
        if let Some(transfer) = &mut self.bulk_transfer {
            transfer.send_packets(now, &mut path.forward);
        }
        while let Some((packet, arrival_time)) = path.forward.poll_bottleneck(now) {
            match packet {
                Packet::Bulk { send_time } => {
                    if let Some(transfer) = &mut self.bulk_transfer {
                        transfer.queue_ack(now + reverse_delay, send_time, arrival_time.is_some());
                    }
                }
                Packet::Media {
                    stream,
                    sequence_number,
                    packet,
                } => {
                    let flow = &mut self.flows[stream];
                    let Some(arrival_time) = arrival_time else {
                        flow.receiver.on_packet_lost(sequence_number);
                        (flow.key_frame_request_time)
                            .get_or_insert(now + reverse_delay + LOSS_DETECTION_TIME);
                        continue;
                    };
                    let time =
                        flow.receiver
                            .on_packet(arrival_time, sequence_number, packet.wire_size);
                    let index = packet.frame_index;
                    (context.events).push((stream, TransportEvent::FrameArrived { index, time }));
                    if packet.is_last_of_frame
                        && let Some((send_time, feedback)) = flow.receiver.on_frame_end()
                    {
                        (flow.feedback_in_flight).push_back((send_time + reverse_delay, feedback));
                    }
                }
            }
        }
    }
}

impl FrameTransport for PacedRtpTransport {
    fn query_link(&mut self, now: Duration, stream: usize) -> LinkReport {
        let flow = &self.flows[stream];
        flow.pacer.report_with_path(now, flow.estimate(now))
    }

    fn send_frame(&mut self, now: Duration, stream: usize, frame: EncodedFrame) {
        let flow = &mut self.flows[stream];
        if frame.is_key {
            flow.key_frame_request_time = None;
        }
        let packet_count = frame.bits.0.div_ceil(MAX_PAYLOAD_SIZE.0);
        for index in 0..packet_count {
            let remaining_size = Bits(frame.bits.0 - index * MAX_PAYLOAD_SIZE.0);
            let packet = MediaPacket {
                frame_index: frame.index,
                wire_size: remaining_size.min(MAX_PAYLOAD_SIZE) + HEADER_SIZE,
                is_last_of_frame: index + 1 == packet_count,
            };
            let metadata = pacer::Packet {
                stream: pacer::PacedStream::SINGLE,
                wire_size: packet.wire_size,
                frame_time: Some(now),
                due_time: now + ENCODING_TIME,
                is_delta: !frame.is_key,
            };
            flow.pacer.push(now, metadata, packet);
        }
        (flow.sent_frames).push((now, frame.bits + Bits(packet_count * HEADER_SIZE.0)));
    }
}

impl PacedRtpSimulation {
    /// One camera with one flow.
    pub fn new(path: PathConfig, seed: u64) -> Self {
        let transport = PacedRtpTransport {
            flows: vec![RtpFlow::new(seed)],
            bulk_transfer: None,
        };
        let network = Network::with_single_path(path, seed);
        Self::from_parts(MediaSource::camera(seed), transport, network)
    }

    /// Adds a camera with its own flow, whose first frame is captured at `start_time`.
    pub fn add_flow(&mut self, start_time: Duration, seed: u64) {
        let mut camera = MediaSource::camera(seed);
        camera.start_time = start_time;
        self.sources.push(camera);
        self.transport.flows.push(RtpFlow::new(seed));
    }
}
