//! Estimates the overhead that payloaders, muxers and the network add to a coded frame.

use super::Traffic;
use crate::units::Bits;

/// IPv4 (20 bytes), UDP (8), RTP (12) and the longest common payload header (8).
const DEFAULT_HEADER_SIZE: Bits = Bits::from_bytes(48);
/// Assumed packet size until a frame has been split into several packets.
const DEFAULT_PACKET_SIZE: Bits = Bits::from_bytes(1200);
/// Upper bound on `expansion_ratio`. Overhead above it is treated as independent of the frame size,
/// such as muxed audio or padding. Empirical.
const MAX_EXPANSION_RATIO: f64 = 1.25;
/// Per-frame decay factor of the accumulated samples: a window of about 33 frames. Empirical.
const SAMPLE_DECAY: f64 = 0.97;

/// A frame occupies at most `expansion_ratio × coded_bits + bits_per_frame` bits on the wire.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Overhead {
    pub expansion_ratio: f64,
    pub bits_per_frame: f64,
}

impl Overhead {
    pub const NONE: Self = Self {
        expansion_ratio: 1.0,
        bits_per_frame: 0.0,
    };

    /// Overhead of full packets plus one partial packet for the remainder of the frame.
    fn from_packet_size(header_bits: f64, full_packet_bits: f64) -> Self {
        let expansion_ratio = (full_packet_bits / (full_packet_bits - header_bits).max(1.0))
            .clamp(1.0, MAX_EXPANSION_RATIO);
        Self {
            expansion_ratio,
            bits_per_frame: header_bits,
        }
    }

    pub fn wire_bits(self, coded_bits: Bits) -> Bits {
        Bits::from_f64(coded_bits.as_f64() * self.expansion_ratio + self.bits_per_frame)
    }
}

/// Estimates [`Overhead`] from the coded sizes of recent frames and the link's counters for them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct OverheadEstimator {
    frame_count: f64,
    coded_bits: f64,
    packet_count: f64,
    wire_bits: f64,
    /// Mean size of a full packet. `None` until a frame has needed more than one packet.
    full_packet_bits: Option<f64>,
}

impl OverheadEstimator {
    pub fn add_sample(
        &mut self,
        frame_count: u32,
        coded_bits: Bits,
        traffic: Traffic,
        largest_packet: Bits,
    ) {
        let decay = SAMPLE_DECAY.powf(frame_count.into());
        self.frame_count = self.frame_count * decay + f64::from(frame_count);
        self.coded_bits = self.coded_bits * decay + coded_bits.as_f64();
        self.packet_count = self.packet_count * decay + traffic.packets as f64;
        self.wire_bits = self.wire_bits * decay + traffic.bits.as_f64();
        if traffic.packets > u64::from(frame_count) {
            // A frame's last packet is half full on average. A payloader that splits at GOB
            // boundaries never fills packets, so the size is averaged.
            let full_packet_count = traffic.packets as f64 - f64::from(frame_count) / 2.0;
            let sample = (traffic.bits.as_f64() / full_packet_count).min(largest_packet.as_f64());
            self.full_packet_bits = Some(
                self.full_packet_bits
                    .map_or(sample, |mean| 0.8 * mean + 0.2 * sample),
            );
        }
    }

    pub fn overhead(&self) -> Overhead {
        if self.frame_count < 1.0 || self.packet_count < 1.0 {
            return Overhead::from_packet_size(
                DEFAULT_HEADER_SIZE.as_f64(),
                DEFAULT_PACKET_SIZE.as_f64(),
            );
        }
        let header_bits = (self.wire_bits - self.coded_bits).max(0.0) / self.packet_count;
        let full_packet_bits = self
            .full_packet_bits
            .unwrap_or(DEFAULT_PACKET_SIZE.as_f64());
        let mut overhead = Overhead::from_packet_size(header_bits, full_packet_bits);
        let residual_bits =
            (self.wire_bits - self.coded_bits * overhead.expansion_ratio) / self.frame_count;
        overhead.bits_per_frame = overhead.bits_per_frame.max(residual_bits);
        overhead
    }
}
