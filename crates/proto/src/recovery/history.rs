//! The sender's packet history, grouped into FEC blocks, with each packet's delivery state.

use std::collections::VecDeque;
use std::time::Duration;

use super::loss_detector::Outcome;
use crate::pacer::RequestThrottle;

/// Memory limits. Beyond either, the oldest blocks are removed even if they are unacknowledged.
const MAX_BYTES: usize = 64 << 20;
const MAX_BLOCKS: usize = 1 << 16;
/// Bounds the amplification that forged or repeated feedback can cause.
const MAX_TRANSMISSIONS: u8 = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketId {
    pub block: BlockId,
    pub index: usize,
}

#[derive(Debug, Default)]
pub struct StoredPacket {
    pub bytes: Vec<u8>,
    /// When the packet was added to its block.
    pub enqueued_at: Duration,
    pub first_sent_at: Option<Duration>,
    /// The time and the socket index of the latest transmission.
    pub last_transmission: Option<(Duration, usize)>,
    pub is_received: bool,
    nack_throttle: RequestThrottle,
    /// The number of copies that are queued or in flight.
    pending_copies: u8,
    /// The number of copies that have ever been reserved.
    transmission_count: u8,
}

/// Media packets of one source with consecutive sequence numbers, then their parity.
#[derive(Debug, Default)]
pub struct Block {
    pub stream: usize,
    pub ssrc: u32,
    pub first_sequence: u16,
    pub packets: Vec<StoredPacket>,
    pub media_count: usize,
    pub is_closed: bool,
    /// Whether the receiver can no longer use the block, so that it is neither sent nor repaired.
    pub is_abandoned: bool,
}

impl Block {
    pub fn enqueued_at(&self) -> Duration {
        self.packets
            .first()
            .map_or(Duration::ZERO, |packet| packet.enqueued_at)
    }

    /// The RTP sequence number of the media packet at `index`.
    pub fn sequence_of(&self, index: usize) -> u16 {
        self.first_sequence.wrapping_add(index as u16)
    }

    /// The earliest first-transmission time among the unacknowledged packets.
    pub fn oldest_unacked_sent_at(&self) -> Option<Duration> {
        let missing = self.packets.iter().filter(|packet| !packet.is_received);
        missing.filter_map(|packet| packet.first_sent_at).min()
    }

    pub fn is_decodable(&self) -> bool {
        self.packets
            .iter()
            .filter(|packet| packet.is_received)
            .count()
            >= self.media_count
    }

    /// Whether any copy of its packets is queued or in flight.
    pub fn has_pending_packets(&self) -> bool {
        self.packets.iter().any(|packet| packet.pending_copies > 0)
    }

    /// The indices of the media packets to retransmit, assuming that every pending copy arrives.
    pub fn find_packets_to_resend(&self) -> Vec<usize> {
        let is_expected = |packet: &StoredPacket| packet.is_received || packet.pending_copies > 0;
        let expected_count = self
            .packets
            .iter()
            .filter(|packet| is_expected(packet))
            .count();
        (0..self.media_count)
            .filter(|&index| !is_expected(&self.packets[index]))
            .take(self.media_count.saturating_sub(expected_count))
            .collect()
    }

    /// The socket index of the path that carried the packet at `index`, or for a parity packet the
    /// path that carried most of the block's media.
    pub fn find_protected_path(&self, index: usize) -> Option<usize> {
        let path = |packet: &StoredPacket| packet.last_transmission.map(|(_, path)| path);
        if index < self.media_count {
            return path(&self.packets[index]);
        }
        let paths = || self.packets[..self.media_count].iter().filter_map(path);
        paths().max_by_key(|&path| paths().filter(|&other| other == path).count())
    }
}

impl StoredPacket {
    /// Reserves one more transmission. Returns false once `MAX_TRANSMISSIONS` is reached.
    pub fn reserve_copy(&mut self) -> bool {
        let is_allowed = self.transmission_count < MAX_TRANSMISSIONS;
        if is_allowed {
            (self.pending_copies, self.transmission_count) =
                (self.pending_copies + 1, self.transmission_count + 1);
        }
        is_allowed
    }

    /// Returns whether to answer a NACK: the packet has been sent, and no NACK for it was answered
    /// within `min_interval`.
    pub fn try_accept_nack(&mut self, now: Duration, min_interval: Duration) -> bool {
        self.last_transmission.is_some() && self.nack_throttle.try_accept(now, min_interval)
    }

    pub fn on_sent(&mut self, now: Duration, path: usize) {
        self.first_sent_at.get_or_insert(now);
        self.last_transmission = Some((now, path));
    }

    pub fn on_outcome(&mut self, outcome: Outcome) {
        if outcome
            != (Outcome::Received {
                was_declared_lost: true,
            })
        {
            self.pending_copies = self.pending_copies.saturating_sub(1);
        }
        self.is_received |= matches!(outcome, Outcome::Received { .. });
    }
}

#[derive(Debug, Default)]
pub struct PacketHistory {
    blocks: VecDeque<Block>,
    first_block_id: u64,
    byte_count: usize,
}

impl PacketHistory {
    pub fn open_block(&mut self, stream: usize, ssrc: u32, first_sequence: u16) -> BlockId {
        self.blocks.push_back(Block {
            stream,
            ssrc,
            first_sequence,
            ..Block::default()
        });
        BlockId(self.first_block_id + self.blocks.len() as u64 - 1)
    }

    /// Appends a media packet, or a parity packet if the block is closed, and reserves its first
    /// transmission.
    pub fn add_packet(&mut self, now: Duration, id: BlockId, bytes: Vec<u8>) -> Option<PacketId> {
        let size = bytes.len();
        let block = self.get_mut(id)?;
        let (index, mut packet) = (
            block.packets.len(),
            StoredPacket {
                bytes,
                enqueued_at: now,
                ..StoredPacket::default()
            },
        );
        packet.reserve_copy();
        block.packets.push(packet);
        block.media_count += usize::from(!block.is_closed);
        self.byte_count += size;
        Some(PacketId { block: id, index })
    }

    pub fn get(&self, id: BlockId) -> Option<&Block> {
        self.blocks
            .get(id.0.checked_sub(self.first_block_id)? as usize)
    }

    pub fn get_mut(&mut self, id: BlockId) -> Option<&mut Block> {
        self.blocks
            .get_mut(id.0.checked_sub(self.first_block_id)? as usize)
    }

    pub fn packet_mut(&mut self, id: PacketId) -> Option<&mut StoredPacket> {
        self.get_mut(id.block)?.packets.get_mut(id.index)
    }

    /// Iterates from the oldest block.
    pub fn blocks_mut(&mut self) -> impl Iterator<Item = &mut Block> {
        self.blocks.iter_mut()
    }

    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.blocks.iter()
    }

    pub fn find_packet(&self, ssrc: u32, sequence: u16) -> Option<PacketId> {
        self.blocks
            .iter()
            .enumerate()
            .rev()
            .find_map(|(position, block)| {
                let index = usize::from(sequence.wrapping_sub(block.first_sequence));
                (block.ssrc == ssrc && index < block.media_count).then_some(PacketId {
                    block: BlockId(self.first_block_id + position as u64),
                    index,
                })
            })
    }

    pub fn is_full(&self) -> bool {
        2 * self.byte_count > MAX_BYTES || 2 * self.blocks.len() > MAX_BLOCKS
    }

    /// Removes the oldest blocks while `is_done` holds or a memory limit is exceeded.
    pub fn remove_oldest_while(&mut self, is_done: impl Fn(&Block) -> bool) {
        while let Some(block) = self.blocks.front()
            && (is_done(block) || self.byte_count > MAX_BYTES || self.blocks.len() > MAX_BLOCKS)
        {
            self.byte_count -= block
                .packets
                .iter()
                .map(|packet| packet.bytes.len())
                .sum::<usize>();
            self.blocks.pop_front();
            self.first_block_id += 1;
        }
    }
}
