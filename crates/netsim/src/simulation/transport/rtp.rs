//! RTP packets for synthetic frames. Each payload contains its frame's index.

use ratecontrol_core::units::Bits;
use rtp_types::{RtpPacket, RtpPacketBuilder};

use super::EncodedFrame;

/// In bytes.
const MAX_PAYLOAD_SIZE: usize = 1380;
const PAYLOAD_TYPE: u8 = 96;
/// The first payload bytes of the first packet of a VP8 key frame, and of any other packet.
const KEY_FRAME_PREFIX: [u8; 2] = [0x10, 0];
const DELTA_FRAME_PREFIX: [u8; 2] = [0, 1];
/// With these, the sequence number and the timestamp wrap around early in a run.
const INITIAL_SEQUENCE_NUMBER: u16 = u16::MAX - 300;
const TICKS_BEFORE_WRAPAROUND: u32 = 500_000;

pub struct Payloader {
    pub ssrc: u32,
    pub clock_rate: u32,
    sequence_number: u16,
}

impl Default for Payloader {
    fn default() -> Self {
        Self {
            ssrc: 0,
            clock_rate: 0,
            sequence_number: INITIAL_SEQUENCE_NUMBER,
        }
    }
}

impl Payloader {
    pub fn packetize(&mut self, frame: EncodedFrame) -> Vec<Vec<u8>> {
        let ticks = (frame.capture_time.as_secs_f64() * f64::from(self.clock_rate)).round() as u64;
        let (frame_size, packet_count) = ((frame.bits.0 / 8) as usize, count_packets(frame.bits));
        let build_packet = |packet_index: usize| {
            let mut payload = Vec::from(match frame.is_key && packet_index == 0 {
                true => KEY_FRAME_PREFIX,
                false => DELTA_FRAME_PREFIX,
            });
            payload.extend((frame.index as u32).to_be_bytes());
            let remaining_size = frame_size - packet_index * MAX_PAYLOAD_SIZE;
            payload.resize(
                remaining_size.clamp(payload.len(), MAX_PAYLOAD_SIZE),
                packet_index as u8,
            );
            self.sequence_number = self.sequence_number.wrapping_add(1);
            RtpPacketBuilder::<&[u8], &[u8]>::new()
                .ssrc(self.ssrc)
                .payload_type(PAYLOAD_TYPE)
                .sequence_number(self.sequence_number)
                .timestamp((ticks as u32).wrapping_sub(TICKS_BEFORE_WRAPAROUND))
                .marker_bit(packet_index + 1 == packet_count)
                .payload(&payload[..])
                .write_vec()
                .expect("the payload type and size are valid")
        };
        (0..packet_count).map(build_packet).collect()
    }
}

pub fn count_packets(frame_bits: Bits) -> usize {
    ((frame_bits.0 / 8) as usize).div_ceil(MAX_PAYLOAD_SIZE)
}

pub fn parse_frame_index(packet: &[u8]) -> Option<usize> {
    let packet = RtpPacket::parse(packet).ok()?;
    let index_bytes = packet
        .payload()
        .get(KEY_FRAME_PREFIX.len()..)?
        .first_chunk()?;
    Some(u32::from_be_bytes(*index_bytes) as usize)
}
