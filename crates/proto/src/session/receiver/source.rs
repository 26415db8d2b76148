//! The receiver's state for the SSRC that currently feeds a stream.

use std::time::Duration;

use rtp_types::RtpPacket;

use super::jitter_buffer::JitterBuffer;
use super::reception::ReceptionStats;
use super::transit::TransitEstimator;
use crate::seconds::Seconds;
use crate::session::endpoint::TAKEOVER_TIMEOUT;
use crate::session::wire::control::ClockAnchor;
use crate::session::wire::format::{FieldValue, StreamFormat};
use crate::session::wire::payload::Codec;
use crate::session::wire::rtp::{self, PacketIdentity, ParityPacket};

/// Interval at which a key-frame request is repeated while nothing can be decoded.
const KEY_FRAME_REQUEST_INTERVAL: Duration = Duration::from_millis(400);
/// An RTX packet carries its original's timestamp, so it must be within this of the newest packet.
const MAX_RTX_AGE: Seconds = Seconds(3.0);
/// Lower bound of the tolerance of `TransitEstimator`. With less, jitter would be taken for a route
/// change.
const MIN_TRANSIT_TOLERANCE: Seconds = Seconds::from_millis(100);

#[derive(Debug)]
pub(super) struct ReceiveSource {
    pub ssrc: u32,
    pub payload_type: u8,
    pub format: StreamFormat,
    pub anchor: ClockAnchor,
    pub jitter_buffer: JitterBuffer,
    pub reception: ReceptionStats,
    pub transit: TransitEstimator,
    /// The arrival time of the last media packet that was not a duplicate.
    pub last_new_media: Duration,
    last_key_frame_request: Option<Duration>,
}

/// The effect of inserting a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum InsertResult {
    New,
    Repair,
    Discarded,
}

impl ReceiveSource {
    /// `first_sequence` is the source's initial sequence number, if known.
    pub fn new(
        now: Duration,
        first: &RtpPacket,
        format: StreamFormat,
        anchor: Option<ClockAnchor>,
        first_sequence: Option<u16>,
    ) -> Self {
        let mut jitter_buffer = JitterBuffer::new(
            Codec::from_format(&format),
            first_sequence,
            first.sequence_number(),
        );
        jitter_buffer.needs_key_frame =
            first_sequence.is_none() && Codec::from_format(&format).is_none();
        let mut source = Self {
            ssrc: first.ssrc(),
            payload_type: first.payload_type(),
            format: StreamFormat::default(),
            anchor: anchor.unwrap_or(ClockAnchor {
                timestamp: first.timestamp(),
                capture_time: now.into(),
            }),
            reception: ReceptionStats::new(jitter_buffer.highest_sequence()),
            jitter_buffer,
            transit: TransitEstimator::default(),
            last_new_media: now,
            last_key_frame_request: None,
        };
        source.set_format(format);
        source
    }

    pub fn set_format(&mut self, format: StreamFormat) {
        self.format = format;
        (self.format.0).insert(
            "payload".into(),
            FieldValue::Number(self.payload_type.into()),
        );
    }

    pub fn is_idle(&self, now: Duration) -> bool {
        now >= self.last_new_media + TAKEOVER_TIMEOUT
    }

    /// Converts an RTP timestamp to the sender's clock.
    pub fn to_capture_time(&self, timestamp: u32) -> Seconds {
        self.anchor
            .to_capture_time(timestamp, self.format.clock_rate())
    }

    pub fn insert_packet(
        &mut self,
        now: Duration,
        packet: &RtpPacket,
        bytes: &[u8],
        latency: Duration,
    ) -> InsertResult {
        let (highest, extended_sequence) = (
            self.jitter_buffer.highest_sequence(),
            self.jitter_buffer.extend_sequence(packet.sequence_number()),
        );
        let (is_first, is_media) = (
            self.transit.get() == Seconds::INFINITY,
            packet.payload_type() == self.payload_type,
        );
        if !self
            .jitter_buffer
            .insert_packet(now, packet, bytes, is_media)
        {
            return InsertResult::Discarded;
        }
        if is_media {
            self.last_new_media = now;
        }
        if extended_sequence > highest + 1 {
            log::debug!(
                "SSRC {:#x}: packets {} to {} are missing",
                self.ssrc,
                (highest + 1) as u16,
                (extended_sequence - 1) as u16
            );
        }
        if extended_sequence <= highest && !is_first {
            log::debug!(
                "SSRC {:#x}: missing packet {} has arrived",
                self.ssrc,
                extended_sequence as u16
            );
            self.reception.on_late_packet(now, extended_sequence);
            return InsertResult::Repair;
        }
        self.anchor = self
            .anchor
            .rebased_near(packet.timestamp(), self.format.clock_rate());
        let capture_time = self.to_capture_time(packet.timestamp());
        (self.transit).on_packet(
            now.into(),
            capture_time,
            Seconds::from(latency).max(MIN_TRANSIT_TOLERANCE),
        );
        (self.reception).on_packet(
            now,
            Seconds::from(now) - capture_time,
            highest + 1..extended_sequence,
        );
        InsertResult::New
    }

    /// Returns the original packet, if `packet` is an RFC 4588 retransmission that was requested.
    pub fn unwrap_rtx(&self, packet: &RtpPacket) -> Option<Vec<u8>> {
        let sequence = rtp::read_original_sequence(packet)?;
        let age =
            (self.to_capture_time(packet.timestamp()) - self.anchor.capture_time.into()).abs();
        let is_rtx = packet.payload_type() != self.payload_type
            && self
                .reception
                .has_requested(self.jitter_buffer.extend_sequence(sequence))
            && age < MAX_RTX_AGE;
        let (ssrc, payload_type) = (self.ssrc, self.payload_type);
        is_rtx.then(|| {
            rtp::from_rtx(
                packet,
                PacketIdentity {
                    ssrc,
                    payload_type,
                    sequence,
                },
            )
        })?
    }

    pub fn insert_parity(&mut self, parity: ParityPacket) -> InsertResult {
        if self.jitter_buffer.insert_parity(parity) {
            InsertResult::Repair
        } else {
            InsertResult::Discarded
        }
    }

    /// Recovers packets from parity in the block that contains `sequence`, and returns their
    /// number.
    pub fn recover_packets(&mut self, now: Duration, sequence: u16) -> u64 {
        let recovered = self
            .jitter_buffer
            .recover_packets(self.ssrc, sequence)
            .unwrap_or_default();
        let is_added = |bytes: &&Vec<u8>| {
            RtpPacket::parse(bytes).is_ok_and(|packet| {
                (self.jitter_buffer).insert_packet(
                    now,
                    &packet,
                    bytes,
                    packet.payload_type() == self.payload_type,
                )
            })
        };
        let count = recovered.iter().filter(is_added).count();
        if count > 0 {
            log::debug!(
                "SSRC {:#x}: {count} packets near {sequence} recovered from parity",
                self.ssrc
            );
        }
        count as u64
    }

    pub fn take_key_frame_request(&mut self, now: Duration) -> bool {
        let is_due = self.jitter_buffer.needs_key_frame
            && self.format.is_video()
            && (self.last_key_frame_request)
                .is_none_or(|last| now >= last + KEY_FRAME_REQUEST_INTERVAL);
        if is_due {
            self.last_key_frame_request = Some(now);
            // If the payload is not parsed, the key frame's arrival cannot be detected, so it is
            // requested once.
            self.jitter_buffer.needs_key_frame = Codec::from_format(&self.format).is_some();
        }
        is_due
    }
}
