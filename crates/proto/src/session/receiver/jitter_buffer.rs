//! The jitter buffer of one source: reordering, recovery from parity, and timeouts for missing
//! packets.
//!
//! For a codec that cannot conceal loss, it outputs complete frames only, and after a loss nothing
//! until a key frame. For any other payload it outputs each received packet and signals each gap.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use rtp_types::{RtpPacket, RtpPacketMut};

use super::frame_counter::FrameCounter;
use super::output::DropCause;
use crate::recovery::parity;
use crate::session::endpoint::MAX_LATENESS;
use crate::session::wire::payload::{Codec, PayloadKind};
use crate::session::wire::rtp::ParityPacket;

/// Offset of extended sequence numbers, so that they neither wrap nor underflow.
const SEQUENCE_ORIGIN: u64 = 1 << 32;
/// Memory limits. Beyond them the oldest packets are discarded, and further parity is ignored.
const MAX_PACKETS: usize = 1 << 14;
const MAX_BYTES: usize = 32 << 20;
const MAX_PARITY_BYTES: usize = 4 << 20;

#[derive(Debug)]
struct BufferedPacket {
    bytes: Vec<u8>,
    timestamp: u32,
    ends_frame: bool,
    has_parameters: bool,
    /// False for another payload type, such as a stock sender's FEC, which only occupies a sequence
    /// number.
    is_media: bool,
    arrival: Duration,
}

#[derive(Debug)]
struct ParityBlock {
    media_count: u64,
    shards: Vec<Option<Vec<u8>>>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum JitterBufferOutput {
    Packets {
        timestamp: u32,
        packets: Vec<Vec<u8>>,
        follows_gap: bool,
        starts_frame: bool,
        is_entry_point: bool,
    },
    /// Packets from `sequence` on are lost. `timestamp` is that of the next received packet.
    Lost { timestamp: u32, sequence: u16 },
}

/// The timeouts for missing packets.
#[derive(Clone, Copy)]
pub(super) struct JitterBufferTimeouts<'a> {
    /// Measured from the arrival of the packet after the gap.
    pub gap_timeout: Duration,
    /// Whether the stream has ended, so that no missing packet will arrive.
    pub has_ended: bool,
    /// Whether the frame with this RTP timestamp is too late to deliver.
    pub is_stale: &'a dyn Fn(u32) -> bool,
}

#[derive(Debug)]
pub(super) struct JitterBuffer {
    codec: Option<Codec>,
    /// By extended sequence number. It retains one block of delivered packets for recovery from
    /// parity.
    packets: BTreeMap<u64, BufferedPacket>,
    byte_count: usize,
    /// The extended sequence number of the first picture packet of each buffered key frame.
    key_frame_starts: BTreeSet<u64>,
    parity_blocks: BTreeMap<u64, ParityBlock>,
    /// The next packet to output. The packets from it up to `contiguous_end` have all arrived.
    next_sequence: u64,
    contiguous_end: u64,
    highest_sequence: u64,
    /// Whether the next packet depends on one that was discarded.
    awaits_key_frame: bool,
    follows_gap: bool,
    /// Subtracted from the output sequence numbers, so that non-media packets leave no gap.
    non_media_count: u16,
    pub needs_key_frame: bool,
    pub delivered_packets: u64,
    pub unrepaired_packets: u64,
    frames: FrameCounter,
    /// The cause of the most recent drop.
    drop_cause: DropCause,
}

impl JitterBuffer {
    /// `first_sequence` is the source's initial sequence number, if known; `sequence` is that of
    /// the first received packet.
    pub fn new(codec: Option<Codec>, first_sequence: Option<u16>, sequence: u16) -> Self {
        let highest = SEQUENCE_ORIGIN + u64::from(sequence);
        let lookback_count = match first_sequence {
            Some(first_sequence) => (sequence.wrapping_sub(first_sequence) as i16).max(0) as u64,
            // The first packets of a key frame may be reordered behind this one.
            None => codec.map_or(0, |_| parity::MAX_BLOCK_PACKETS as u64),
        };
        Self {
            codec,
            packets: BTreeMap::new(),
            byte_count: 0,
            key_frame_starts: BTreeSet::new(),
            parity_blocks: BTreeMap::new(),
            next_sequence: highest - lookback_count,
            contiguous_end: highest - lookback_count,
            highest_sequence: highest,
            awaits_key_frame: codec.is_some(),
            follows_gap: true,
            non_media_count: 0,
            needs_key_frame: false,
            delivered_packets: 0,
            unrepaired_packets: 0,
            frames: FrameCounter::default(),
            drop_cause: DropCause::default(),
        }
    }

    /// Extends a 16-bit sequence number to the value nearest `highest_sequence`.
    pub fn extend_sequence(&self, sequence: u16) -> u64 {
        (self.highest_sequence).saturating_add_signed(
            (sequence.wrapping_sub(self.highest_sequence as u16) as i16).into(),
        )
    }

    pub fn highest_sequence(&self) -> u64 {
        self.highest_sequence
    }

    pub fn is_missing(&self, extended_sequence: u64) -> bool {
        extended_sequence >= self.next_sequence && !self.packets.contains_key(&extended_sequence)
    }

    pub fn is_waiting(&self) -> bool {
        self.highest_sequence >= self.next_sequence
    }

    /// The sender has begun to send `frame_count` frames before `sequence`.
    pub fn set_checkpoint(&mut self, sequence: u16, frame_count: u64, is_final: bool) {
        let sequence = self.extend_sequence(sequence);
        // A checkpoint before `next_sequence` cannot be compared with the counts.
        if sequence >= self.next_sequence || is_final {
            self.frames.set_checkpoint(sequence, frame_count, is_final);
            self.frames.advance_to(self.next_sequence);
        }
    }

    /// Discards the remaining packets, and counts every frame that was not delivered.
    pub fn finish(&mut self) {
        if self.is_waiting() {
            self.discard_until(self.highest_sequence + 1, DropCause::PacketLoss);
        }
        if self.delivered_packets > 0 && !self.awaits_key_frame {
            self.drop_cause = DropCause::PacketLoss;
        }
        self.frames.advance_to(u64::MAX);
        self.frames.finish_frame();
        self.needs_key_frame = false;
    }

    /// The frames dropped since the last call, if any, and the cause of the last drop.
    pub fn take_dropped_frames(&mut self) -> Option<(u64, DropCause)> {
        let count = self.frames.take_dropped_count();
        (count > 0).then_some((count, self.drop_cause))
    }

    /// Returns whether the packet was missing, and has been stored.
    pub fn insert_packet(
        &mut self,
        now: Duration,
        packet: &RtpPacket,
        bytes: &[u8],
        is_media: bool,
    ) -> bool {
        let extended_sequence = self.extend_sequence(packet.sequence_number());
        if !self.is_missing(extended_sequence) {
            return false;
        }
        let kind = self
            .codec
            .filter(|_| is_media)
            .map(|codec| codec.classify_payload(packet.payload()));
        if kind == Some(PayloadKind::KeyFrameStart) {
            // Recording one start per frame keeps `find_entry_point` fast.
            let is_same_frame = |key: &u64| {
                self.packets
                    .get(key)
                    .is_some_and(|buffered| buffered.timestamp == packet.timestamp())
            };
            let (before, after) = (
                self.key_frame_starts.range(..extended_sequence).next_back(),
                self.key_frame_starts.range(extended_sequence..).next(),
            );
            if !before.into_iter().chain(after).any(is_same_frame) {
                self.key_frame_starts.insert(extended_sequence);
            }
        }
        let buffered = BufferedPacket {
            bytes: bytes.to_vec(),
            timestamp: packet.timestamp(),
            ends_frame: is_media && packet.marker_bit(),
            has_parameters: kind == Some(PayloadKind::ParameterSets),
            is_media,
            arrival: now,
        };
        self.packets.insert(extended_sequence, buffered);
        (self.byte_count, self.highest_sequence) = (
            self.byte_count + bytes.len(),
            self.highest_sequence.max(extended_sequence),
        );
        true
    }

    /// Returns whether the shard is new and covers a missing packet.
    pub fn insert_parity(&mut self, packet: ParityPacket) -> bool {
        let (first, media) = (
            self.extend_sequence(packet.block.1),
            u64::from(packet.media_count),
        );
        let stored_bytes: usize = self
            .parity_blocks
            .values()
            .flat_map(|block| &block.shards)
            .map(|shard| size_of_val(shard) + shard.as_ref().map_or(0, Vec::len))
            .sum();
        if media > parity::MAX_BLOCK_PACKETS as u64
            || stored_bytes > MAX_PARITY_BYTES
            || !(first..first + media).any(|extended_sequence| self.is_missing(extended_sequence))
        {
            return false;
        }
        let block = self
            .parity_blocks
            .entry(first)
            .or_insert_with(|| ParityBlock {
                media_count: media,
                shards: vec![None; packet.parity_count.into()],
            });
        (block.media_count, block.shards.len()) == (media, packet.parity_count.into())
            && block.shards[usize::from(packet.index)]
                .replace(packet.shard.to_vec())
                .is_none()
    }

    /// Returns the packets recovered from parity in the block that contains `sequence`.
    pub fn recover_packets(&mut self, ssrc: u32, sequence: u16) -> Option<Vec<Vec<u8>>> {
        let (&first, block) = self
            .parity_blocks
            .range(..=self.extend_sequence(sequence))
            .next_back()?;
        let packets: Vec<_> = (first..first + block.media_count)
            .map(|extended_sequence| {
                self.packets
                    .get(&extended_sequence)
                    .map(|buffered| &buffered.bytes[..])
            })
            .collect();
        let missing = packets.iter().filter(|packet| packet.is_none()).count();
        if missing > block.shards.iter().flatten().count() {
            return None;
        }
        let recovered = (missing > 0)
            .then(|| parity::recover_packets((ssrc, first as u16), &packets, &block.shards));
        self.parity_blocks.remove(&first);
        recovered?
    }

    pub fn pop(
        &mut self,
        now: Duration,
        timeouts: JitterBufferTimeouts,
    ) -> Option<JitterBufferOutput> {
        loop {
            while self
                .packets
                .get(&self.next_sequence)
                .is_some_and(|buffered| !buffered.is_media)
            {
                self.non_media_count = self.non_media_count.wrapping_add(1);
                self.advance_to(self.next_sequence + 1);
            }
            while self.packets.contains_key(&self.contiguous_end) {
                self.contiguous_end += 1;
            }
            if let Some(ready) = self.find_ready_range() {
                let timestamp = self.packets[&ready.start].timestamp;
                if !(timeouts.is_stale)(timestamp) {
                    return Some(self.deliver_range(timestamp, ready));
                }
                self.discard_until(ready.end, DropCause::Late);
                continue;
            }
            if let Some(start) = self.find_entry_point(now, timeouts.gap_timeout) {
                self.discard_until(start, DropCause::PacketLoss);
                (self.awaits_key_frame, self.needs_key_frame) = (false, false);
                continue;
            }

            let (&oldest, first) = self.packets.range(self.next_sequence..).next()?;
            let after_gap = self.packets.range(self.contiguous_end..).next();
            let is_overdue = timeouts.has_ended
                || after_gap
                    .is_some_and(|(_, buffered)| now >= buffered.arrival + timeouts.gap_timeout);
            let is_full = self.byte_count > MAX_BYTES || self.packets.len() > MAX_PACKETS;
            let cause = match is_full {
                true => DropCause::BufferFull,
                false => DropCause::PacketLoss,
            };
            if self.codec.is_none() {
                let lost = JitterBufferOutput::Lost {
                    timestamp: first.timestamp,
                    sequence: self.next_sequence as u16,
                };
                return (is_overdue || is_full).then(|| {
                    self.discard_until(oldest, cause);
                    lost
                });
            }
            // A retransmission may still arrive before the key frame, so the packets are kept for
            // now.
            self.needs_key_frame |= self.awaits_key_frame || is_overdue;
            let has_expired =
                self.needs_key_frame && now > first.arrival + timeouts.gap_timeout + MAX_LATENESS;
            if !is_full && !has_expired && !timeouts.has_ended {
                return None;
            }
            self.discard_until(oldest + 1, cause);
        }
    }

    /// The range of packets that can be output now.
    fn find_ready_range(&self) -> Option<Range<u64>> {
        match self.codec {
            _ if self.contiguous_end == self.next_sequence => None,
            None => Some(self.next_sequence..self.next_sequence + 1),
            Some(_) if self.awaits_key_frame => None,
            Some(_) => {
                // Frames are in sequence order, so the last contiguous packet shows whether a frame
                // ends in the range.
                let (first, last) = (
                    &self.packets[&self.next_sequence],
                    &self.packets[&(self.contiguous_end - 1)],
                );
                let has_end =
                    last.ends_frame || !last.is_media || last.timestamp != first.timestamp;
                has_end.then(|| self.find_complete_frame(self.next_sequence))?
            }
        }
    }

    /// The range of the frame that begins at `start`, if all its packets have arrived.
    fn find_complete_frame(&self, start: u64) -> Option<Range<u64>> {
        let timestamp = self.packets.get(&start)?.timestamp;
        for (expected, (&extended_sequence, buffered)) in (start..).zip(self.packets.range(start..))
        {
            if extended_sequence != expected {
                break;
            } else if buffered.is_media && buffered.timestamp != timestamp {
                return Some(start..extended_sequence);
            } else if buffered.ends_frame {
                return Some(start..extended_sequence + 1);
            }
        }
        None
    }

    /// The start of a key frame from which output can resume: any while `awaits_key_frame` is set,
    /// and otherwise a complete one behind a gap.
    fn find_entry_point(&self, now: Duration, gap_timeout: Duration) -> Option<u64> {
        let search_start = if self.awaits_key_frame {
            self.next_sequence
        } else {
            self.contiguous_end
        };
        self.key_frame_starts
            .range(search_start..)
            .find_map(|&extended_sequence| {
                let buffered = self.packets.get(&extended_sequence)?;
                let is_same_frame = |extended_sequence: &u64| {
                    self.packets
                        .get(extended_sequence)
                        .is_some_and(|other| other.timestamp == buffered.timestamp)
                };
                let start = (self.next_sequence..extended_sequence)
                    .rev()
                    .take_while(is_same_frame)
                    .last()
                    .unwrap_or(extended_sequence);
                let has_known_start =
                    start == self.next_sequence || self.packets.contains_key(&(start - 1));
                let has_parameters = !self.codec?.has_parameter_sets()
                    || self
                        .packets
                        .range(start..extended_sequence)
                        .any(|(_, other)| other.has_parameters);
                let can_start =
                    has_parameters || has_known_start || now >= buffered.arrival + gap_timeout;
                (can_start && (self.awaits_key_frame || self.find_complete_frame(start).is_some()))
                    .then_some(start)
            })
    }

    fn deliver_range(&mut self, timestamp: u32, range: Range<u64>) -> JitterBufferOutput {
        let (mut packets, mut starts_frame) = (Vec::new(), false);
        let is_entry_point =
            self.codec.is_none() || self.key_frame_starts.range(range.clone()).next().is_some();
        for (&extended_sequence, buffered) in self.packets.range(range.clone()) {
            let mut bytes = buffered.bytes.clone();
            match RtpPacketMut::parse(&mut bytes)
                .ok()
                .filter(|_| buffered.is_media)
            {
                Some(mut packet) => {
                    packet.set_sequence_number(
                        (extended_sequence as u16).wrapping_sub(self.non_media_count),
                    );
                    packets.push(bytes);
                    starts_frame |= self.frames.on_packet(extended_sequence, timestamp, true);
                }
                None => self.non_media_count = self.non_media_count.wrapping_add(1),
            }
        }
        self.delivered_packets += packets.len() as u64;
        self.needs_key_frame &= self.codec.is_none();
        self.advance_to(range.end);
        JitterBufferOutput::Packets {
            timestamp,
            packets,
            follows_gap: std::mem::take(&mut self.follows_gap),
            starts_frame,
            is_entry_point,
        }
    }

    fn discard_until(&mut self, extended_sequence: u64, cause: DropCause) {
        let discarded = self.packets.range(self.next_sequence..extended_sequence);
        if extended_sequence > self.next_sequence {
            log::debug!(
                "packets {} to {} discarded for {cause:?}, of which {} had arrived",
                self.next_sequence as u16,
                (extended_sequence - 1) as u16,
                discarded.clone().count()
            );
        }
        if self.delivered_packets > 0 {
            self.unrepaired_packets +=
                extended_sequence - self.next_sequence - discarded.clone().count() as u64;
            // The frames up to the next key frame are dropped for the same cause.
            if !self.awaits_key_frame {
                self.drop_cause = cause;
            }
        }
        for (&extended_sequence, buffered) in discarded.filter(|(_, buffered)| buffered.is_media) {
            self.frames
                .on_packet(extended_sequence, buffered.timestamp, false);
        }
        (
            self.awaits_key_frame,
            self.needs_key_frame,
            self.follows_gap,
        ) = (self.codec.is_some(), true, true);
        self.advance_to(extended_sequence);
    }

    fn advance_to(&mut self, extended_sequence: u64) {
        (self.next_sequence, self.contiguous_end) = (
            extended_sequence,
            self.contiguous_end.max(extended_sequence),
        );
        self.frames.advance_to(extended_sequence);
        let oldest = extended_sequence - parity::MAX_BLOCK_PACKETS as u64;
        while let Some(entry) = self
            .packets
            .first_entry()
            .filter(|entry| *entry.key() < oldest)
        {
            self.byte_count -= entry.remove().bytes.len();
        }
        while self
            .key_frame_starts
            .first()
            .is_some_and(|&key| key < extended_sequence)
        {
            self.key_frame_starts.pop_first();
        }
        while let Some(entry) = (self.parity_blocks.first_entry())
            .filter(|entry| entry.key() + entry.get().media_count <= extended_sequence)
        {
            entry.remove();
        }
    }
}
