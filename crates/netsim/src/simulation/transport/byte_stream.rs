//! Packs frames into packets of a fixed size, as an MPEG-TS muxer does for SRT and TCP.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use ratecontrol_core::buffer_model::{IngressCounters, LinkReport};
use ratecontrol_core::units::Bits;
use ratecontrol_proto::congestion::Estimate;

use super::EncodedFrame;

pub struct MuxedFrame {
    pub frame: EncodedFrame,
    /// The indices of the packets that contain it. Consecutive frames share a packet.
    pub packets: RangeInclusive<usize>,
}

pub struct ByteStream {
    pub frames: Vec<MuxedFrame>,
    /// When each packet was written to the socket.
    pub write_times: Vec<Duration>,
    packet_size: Bits,
    complete_packet_count: usize,
    /// The filled fraction of the next packet.
    partial_packet: f64,
    received_frame_count: usize,
    counters: IngressCounters,
}

impl ByteStream {
    pub fn new(packet_size: Bits) -> Self {
        Self {
            frames: Vec::new(),
            write_times: Vec::new(),
            packet_size,
            complete_packet_count: 0,
            partial_packet: 0.0,
            received_frame_count: 0,
            counters: IngressCounters::default(),
        }
    }

    pub fn push_frame(&mut self, now: Duration, frame: EncodedFrame) {
        let first_packet = self.complete_packet_count;
        self.partial_packet += frame.bits.as_f64() / self.packet_size.as_f64();
        self.complete_packet_count += self.partial_packet as usize;
        self.partial_packet = self.partial_packet.fract();
        self.counters.count_packet(Some(now), frame.bits);
        self.frames.push(MuxedFrame {
            frame,
            packets: first_packet..=self.complete_packet_count,
        });
    }

    /// Marks the next complete packet as written at `now`, and returns its index.
    pub fn pop_packet(&mut self, now: Duration) -> Option<usize> {
        let index = self.write_times.len();
        (index < self.complete_packet_count).then(|| {
            self.write_times.push(now);
            index
        })
    }

    /// Returns the next frame that lies entirely within the first `packet_count` packets.
    pub fn pop_received_frame(&mut self, packet_count: usize) -> Option<&MuxedFrame> {
        let frame = (self.frames.get(self.received_frame_count))
            .filter(|frame| *frame.packets.end() < packet_count)?;
        self.received_frame_count += 1;
        Some(frame)
    }

    /// The backlog is that of `estimate` plus the packets not yet written.
    pub fn link_report(&self, now: Duration, estimate: Estimate) -> LinkReport {
        let queued_count = self.complete_packet_count - self.write_times.len();
        LinkReport {
            at: now,
            rate: Some(estimate.rate),
            backlog: estimate.backlog + Bits(self.packet_size.0 * queued_count as u64),
            counters: self.counters,
            receiver_requests_key_frames: false,
        }
    }

    /// The bitrate of the packets written within `seconds`.
    pub fn sent_bitrate(&self, seconds: Range<u64>) -> f64 {
        let times = (self.write_times.iter()).filter(|time| seconds.contains(&time.as_secs()));
        times.count() as f64 * self.packet_size.as_f64() / (seconds.end - seconds.start) as f64
    }
}
