//! Closes FEC blocks, and queues their parity packets. The constants are empirical.

use std::time::Duration;

use ratecontrol_core::units::Bits;

use super::{QueuedPacket, SendQueue};
use crate::pacer::TrafficClass;
use crate::recovery::{Block, BlockId, RecoveryParams, parity};
use crate::seconds::Seconds;
use crate::session::sender::stream::SendStream;
use crate::session::wire::rtp::ParityPacket;

/// A longer block needs less parity, but its first packets wait longer for it. A block closes at a
/// frame boundary after this ratio of `latency`, or after `TARGET_BLOCK_PACKETS`.
const BLOCK_DURATION_RATIO: f64 = 0.2;
const TARGET_BLOCK_PACKETS: usize = 32;
/// The time from a frame's first input packet to its last.
const MAX_FRAME_SPREAD: Seconds = Seconds::from_millis(5);
/// The time that is reserved for decoding before a frame's deadline.
const DECODE_MARGIN: Seconds = Seconds::from_millis(20);
/// The encoding and queuing delay of a large frame's packets at the sender.
const TYPICAL_SEND_DELAY: Seconds = Seconds::from_millis(85);
/// The queuing delay of a retransmission in the network.
const TYPICAL_QUEUING_DELAY: Seconds = Seconds::from_millis(10);
/// The cost of late audio, relative to that of late video.
const AUDIO_IMPORTANCE: f64 = 3.0;

impl SendQueue {
    pub(super) fn max_block_duration(&self) -> Seconds {
        BLOCK_DURATION_RATIO * Seconds::from(self.policy.latency)
    }

    /// The parameters for a packet of `size` that was first queued at `enqueued_at`, and is queued
    /// now behind `queued_bits`.
    pub(super) fn build_recovery_params(
        &self,
        now: Duration,
        stream: &SendStream,
        enqueued_at: Duration,
        size: Bits,
        queued_bits: Bits,
    ) -> RecoveryParams {
        let link = &self.link_estimate;
        let delay = link.extra_delay
            + Seconds::transmission_time(queued_bits.as_f64(), link.rate)
            + link.queuing_delay;
        let deadline = Seconds::from(enqueued_at + self.policy.latency) - DECODE_MARGIN;
        RecoveryParams {
            loss: link.loss,
            slack: deadline - now.into() - delay,
            retransmission_delay: link.retransmission_delay,
            is_rtx_enabled: self.policy.is_rtx_enabled,
            packet_time: Seconds::transmission_time(size.as_f64(), link.rate),
            importance: if stream.format.is_audio() {
                AUDIO_IMPORTANCE
            } else {
                1.0
            },
        }
    }

    /// Call it after adding a packet to the open block `id`.
    pub(super) fn close_block_if_complete(&mut self, now: Duration, id: BlockId, ends_frame: bool) {
        let Some(block) = self.history.get(id) else {
            return;
        };
        let age = Seconds::from(now - block.enqueued_at());
        let is_long_enough = block.media_count >= TARGET_BLOCK_PACKETS
            || (self.streams.get(&block.stream))
                .is_some_and(|stream| age + stream.frame_interval > self.max_block_duration());
        if block.media_count == parity::MAX_BLOCK_PACKETS || (ends_frame && is_long_enough) {
            self.close_block(now, block.stream);
        }
    }

    pub(super) fn close_overdue_blocks(&mut self, now: Duration) {
        let max_age = (self.max_block_duration() + MAX_FRAME_SPREAD).to_duration();
        let is_overdue =
            |id| (self.history.get(id)).is_none_or(|block| now > block.enqueued_at() + max_age);
        let overdue: Vec<_> = (self.streams.iter())
            .filter_map(|(&index, stream)| {
                stream.open_block.is_some_and(is_overdue).then_some(index)
            })
            .collect();
        for index in overdue {
            self.close_block(now, index);
        }
    }

    /// Closes the open block of the stream at `index`, if it has one, and queues its parity.
    pub(super) fn close_block(&mut self, now: Duration, index: usize) {
        let block_id = (self.streams.get_mut(&index)).and_then(|stream| stream.open_block.take());
        let Some((block_id, block)) = block_id.and_then(|id| Some((id, self.history.get_mut(id)?)))
        else {
            return;
        };
        block.is_closed = true;
        for bytes in self.build_parity_packets(now, block_id).unwrap_or_default() {
            let wire_size = self.wire_size(&bytes);
            if let Some(id) = self.history.add_packet(now, block_id, bytes)
                && let Some(stream) = self.streams.get_mut(&index)
            {
                (self.scheduler).push(index, QueuedPacket::new_repair(id, now), wire_size);
                stream.repair_rate.add(now, wire_size.as_f64());
            }
        }
    }

    /// Returns `None` if the block gets no parity.
    fn build_parity_packets(&self, now: Duration, id: BlockId) -> Option<Vec<Vec<u8>>> {
        let is_useful = self.policy.is_fec_enabled && self.link_estimate.loss.loss_ratio != 0.0;
        let block = (self.history.get(id)).filter(|block| is_useful && !block.is_abandoned)?;
        let count = self
            .select_parity_count(now, block)
            .filter(|&count| count > 0)?;
        log::trace!(
            "stream {}: {count} parity packets for {} from packet {}",
            block.stream,
            block.media_count,
            block.first_sequence
        );
        let packets: Vec<_> = block
            .packets
            .iter()
            .map(|packet| &packet.bytes[..])
            .collect();
        let write_packet = |(index, shard): (u8, Vec<u8>)| {
            let packet = ParityPacket {
                block: (block.ssrc, block.first_sequence),
                media_count: packets.len() as u8,
                parity_count: count as u8,
                index,
                shard: &shard,
            };
            packet.write(self.config.id, self.config.extension_id)
        };
        (0..)
            .zip(parity::encode_parity(&packets, count)?)
            .map(write_packet)
            .collect()
    }

    fn select_parity_count(&self, now: Duration, block: &Block) -> Option<usize> {
        let (stream, link) = (self.streams.get(&block.stream)?, &self.link_estimate);
        let sizes = || {
            block
                .packets
                .iter()
                .map(|packet| self.wire_size(&packet.bytes))
        };
        let duration = match stream.class() {
            TrafficClass::Audio => block.media_count as f64 * stream.frame_interval,
            _ => Seconds::transmission_time(
                sizes().sum::<Bits>().as_f64(),
                stream.media_rate.get(now),
            )
            .min(Seconds::from(now - block.enqueued_at()) + stream.frame_interval),
        };
        // Parity would only lengthen a queue, so typical delays replace the current ones.
        let params = RecoveryParams {
            slack: Seconds::from(self.policy.latency)
                - DECODE_MARGIN
                - link.extra_delay
                - TYPICAL_SEND_DELAY,
            retransmission_delay: link.retransmission_delay - link.own_queuing_delay
                + TYPICAL_QUEUING_DELAY,
            ..self.build_recovery_params(now, stream, now, sizes().max()?, Bits::ZERO)
        };
        Some(params.select_parity_count(block.media_count, duration))
    }
}
