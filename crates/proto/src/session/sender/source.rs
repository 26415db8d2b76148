//! The sender's state for one SSRC: its sequence numbers, clock anchor and description.

use std::time::Duration;

use rtp_types::RtpPacket;

use crate::seconds::Seconds;
use crate::session::wire::control::{self, Checkpoint, ClockAnchor, SourceDescription};
use crate::session::wire::format::StreamFormat;
use crate::session::wire::rtcp::SenderInfo;
use crate::session::wire::rtp::PacketIdentity;

/// If a timestamp deviates further from its capture time, as after a seek or a pause, the anchor is
/// reset.
const MAX_TIMESTAMP_ERROR: Seconds = Seconds::from_millis(20);
/// For this long after the first transmission, the description includes `first_sequence`, so that
/// the receiver awaits the first packets.
const NEW_SOURCE_PERIOD: Duration = Duration::from_millis(600);
/// Steps in the input's sequence numbers beyond these are a restart, as in RFC 3550, A.1.
const MAX_DROPOUT: i16 = 3000;
const MAX_MISORDER: i16 = 100;

/// The frames of which a packet has been sent to the current receiver.
#[derive(Clone, Copy, Debug)]
struct SentFrames {
    count: u64,
    /// The sequence number of the newest frame's first packet, and the one after its last.
    newest_start: u16,
    newest_end: u16,
}

#[derive(Debug)]
pub(super) struct SendSource {
    pub ssrc: u32,
    pub stream: usize,
    pub revision: u32,
    pub last_input_time: Duration,
    format: StreamFormat,
    anchor: ClockAnchor,
    /// `None` once a packet has been dropped.
    first_sequence: Option<u16>,
    first_sent_at: Option<Duration>,
    sent_frames: Option<SentFrames>,
    next_sequence: u16,
    /// The sequence number and timestamp of the highest input packet; `None` after a restart.
    last_input: Option<(u16, u32)>,
    next_rtx_sequence: u16,
    packet_count: u32,
    octet_count: u32,
}

impl SendSource {
    pub fn new(now: Duration, stream: usize, first: &RtpPacket) -> Self {
        Self {
            ssrc: first.ssrc(),
            stream,
            revision: 0,
            last_input_time: now,
            format: StreamFormat::default(),
            anchor: ClockAnchor {
                timestamp: first.timestamp(),
                capture_time: now.into(),
            },
            first_sequence: Some(first.sequence_number()),
            first_sent_at: None,
            sent_frames: None,
            last_input: None,
            next_sequence: first.sequence_number(),
            next_rtx_sequence: 0,
            packet_count: 0,
            octet_count: 0,
        }
    }

    /// Returns whether the format has changed.
    pub fn set_format(&mut self, format: &StreamFormat) -> bool {
        let is_new = self.format != *format;
        if is_new {
            (self.format, self.revision) = (format.clone(), self.revision.wrapping_add(1));
        }
        is_new
    }

    /// Maps `timestamp` to `capture_time`, and returns whether the anchor has jumped.
    pub fn update_clock(&mut self, timestamp: u32, capture_time: Seconds) -> bool {
        let clock_rate = self.format.clock_rate();
        let has_jumped = (self.anchor.to_capture_time(timestamp, clock_rate) - capture_time).abs()
            > MAX_TIMESTAMP_ERROR;
        self.anchor = match has_jumped || self.packet_count == 0 {
            true => ClockAnchor {
                timestamp,
                capture_time: capture_time.into(),
            },
            false => self.anchor.rebased_near(timestamp, clock_rate),
        };
        has_jumped
    }

    /// Returns the packet's sequence number on the wire, and whether input packets are missing before
    /// it. Gaps and reordering are preserved, but the numbers continue across a payloader's restart.
    pub fn map_sequence(&mut self, now: Duration, packet: &RtpPacket) -> (u16, bool) {
        self.last_input_time = now;
        self.packet_count = self.packet_count.wrapping_add(1);
        self.octet_count = self.octet_count.wrapping_add(packet.payload_len() as u32);
        let input = (packet.sequence_number(), packet.timestamp());
        let step = self.last_input.map_or(1, |(sequence, timestamp)| {
            let step = input.0.wrapping_sub(sequence) as i16;
            let is_newer = input.1.wrapping_sub(timestamp) as i32 > 0;
            let is_restart = match step {
                1.. => step > MAX_DROPOUT,
                _ => step < -MAX_MISORDER || is_newer,
            };
            if is_restart { 1 } else { step }
        });
        let sequence = self.next_sequence.wrapping_add_signed(step - 1);
        if step > 0 {
            (self.next_sequence, self.last_input) = (sequence.wrapping_add(1), Some(input));
        }
        (sequence, step > 1)
    }

    /// The next input packet may have any sequence number.
    pub fn on_input_restart(&mut self) {
        self.last_input = None;
    }

    pub fn on_packet_dropped(&mut self) {
        self.first_sequence = None;
    }

    /// Call it for the first transmission of each media packet.
    pub fn on_packet_sent(&mut self, now: Duration, sequence: u16, starts_frame: bool) {
        self.first_sent_at.get_or_insert(now);
        let newest_end = sequence.wrapping_add(1);
        if starts_frame {
            self.sent_frames = Some(SentFrames {
                count: self.sent_frames.map_or(0, |sent| sent.count) + 1,
                newest_start: sequence,
                newest_end,
            });
        } else if let Some(sent) = &mut self.sent_frames {
            sent.newest_end = newest_end;
        }
    }

    pub fn reset_frame_count(&mut self) {
        self.sent_frames = None;
    }

    /// A checkpoint lies between two frames, so it covers the newest only if that `is_final`.
    pub fn checkpoint(&self, is_final: bool) -> Option<Checkpoint> {
        let sent = self.sent_frames?;
        let (sequence, frame_count) = match is_final {
            true => (sent.newest_end, sent.count),
            false => (sent.newest_start, sent.count - 1),
        };
        Some(Checkpoint {
            ssrc: self.ssrc,
            sequence,
            frame_count,
        })
    }

    pub fn allocate_rtx_identity(&mut self, payload_type: u8) -> PacketIdentity {
        self.next_rtx_sequence = self.next_rtx_sequence.wrapping_add(1);
        PacketIdentity {
            ssrc: !self.ssrc,
            payload_type,
            sequence: self.next_rtx_sequence,
        }
    }

    pub fn clock(&self) -> control::SourceClock {
        control::SourceClock {
            ssrc: self.ssrc,
            anchor: self.anchor,
        }
    }

    pub fn build_description(&self, now: Duration, sender: u32) -> SourceDescription {
        let is_new = self
            .first_sent_at
            .is_none_or(|time| now < time + NEW_SOURCE_PERIOD);
        SourceDescription {
            sender,
            ssrc: self.ssrc,
            revision: self.revision,
            stream: self.stream as u8,
            format: self.format.clone(),
            first_sequence: self.first_sequence.filter(|_| is_new),
        }
    }

    pub fn build_sender_info(&self, now: Duration, epoch: Duration) -> SenderInfo {
        let elapsed = Seconds::from(now) - self.anchor.capture_time.into();
        let ticks = (elapsed.0 * f64::from(self.format.clock_rate())) as i64;
        SenderInfo {
            unix_time: epoch + now,
            timestamp: self.anchor.timestamp.wrapping_add(ticks as u32),
            packet_count: self.packet_count,
            octet_count: self.octet_count,
        }
    }
}
