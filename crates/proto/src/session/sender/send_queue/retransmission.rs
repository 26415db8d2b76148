//! Reacts to the outcome of each transmission, and schedules retransmissions.

use std::ops::ControlFlow;
use std::time::Duration;

use super::{QueuedPacket, SendQueue};
use crate::recovery::{BlockId, Outcome, PacketId, StoredPacket};
use crate::seconds::Seconds;
use crate::session::sender::settings::{DropCause, SenderEvent};

/// Packet times between two copies of a retransmission, so that one loss burst rarely takes both.
const COPY_SPACING: f64 = 4.0;
const MAX_COPY_SPACING: Seconds = Seconds::from_millis(25);
/// If the queued retransmissions would occupy the link for longer, a key frame replaces them. Empirical.
const KEY_FRAME_COST: Seconds = Seconds::from_millis(300);

impl SendQueue {
    pub fn on_packet_outcome(&mut self, now: Duration, id: PacketId, outcome: Outcome) {
        self.detect_black_hole(now, id, outcome);
        let Some(packet) = self.history.packet_mut(id) else {
            return;
        };
        // A native receiver repeats its feedback, so `Unknown` counts as lost. With a plain RTP
        // receiver it counts as received.
        packet.on_outcome(match outcome {
            Outcome::Unknown if !self.policy.is_native => Outcome::Received {
                was_declared_lost: false,
            },
            _ => outcome,
        });
        if !matches!(outcome, Outcome::Received { .. }) {
            self.repair_block(now, id, outcome);
        }
    }

    fn detect_black_hole(&mut self, now: Duration, id: PacketId, outcome: Outcome) {
        let limit = (self.policy.size_limit).filter(|limit| limit.max_size > limit.safe_size);
        let packet = (self.history.get(id.block)).and_then(|block| block.packets.get(id.index));
        let is_large = limit.zip(packet).is_some_and(|(limit, packet)| {
            let layout = self.fragment_layout(&packet.bytes);
            layout.map_or(packet.bytes.len(), |layout| layout.size) > limit.safe_size
        });
        match outcome {
            Outcome::Received { .. } if is_large => self.black_hole.on_large_packet_received(),
            Outcome::Lost if is_large && self.black_hole.on_large_packet_lost(now) => {
                log::info!("MTU black hole detected, with {limit:?}");
                self.push_event(SenderEvent::BlackHole);
            }
            _ => {}
        }
    }

    /// Whether the stream's later frames are undecodable without each earlier packet, even a late one.
    fn needs_every_packet(&self, index: usize) -> bool {
        self.policy.is_native
            && (self.streams.get(&index)).is_some_and(|stream| stream.codec.is_some())
    }

    /// Repairs the block of `lost` with retransmissions, or with a key frame if those are disabled.
    fn repair_block(&mut self, now: Duration, lost: PacketId, outcome: Outcome) {
        let Some(block) = (self.history.get(lost.block)).filter(|block| !block.is_abandoned) else {
            return;
        };
        let (stream_index, missing) = (block.stream, block.find_packets_to_resend());
        if lost.index < block.media_count {
            let (sequence, count) = (block.sequence_of(lost.index), missing.len());
            log::debug!(
                "stream {stream_index}: packet {sequence} is {outcome:?}, {count} of its block to retransmit"
            );
        }
        if self.policy.is_rtx_enabled {
            let _ = (missing.into_iter())
                .try_for_each(|index| self.schedule_retransmission(now, lost.block, index));
        } else if self.needs_every_packet(stream_index) && block.is_closed && !missing.is_empty() {
            let newest = block.packets[..block.media_count]
                .last()
                .map(|packet| packet.enqueued_at);
            // A key frame after the block has repaired it already.
            if let Some(stream) = (self.streams.get_mut(&stream_index))
                .filter(|stream| stream.last_key_frame <= newest)
            {
                stream.last_key_frame = None;
                self.request_key_frame(now, stream_index);
            }
        }
    }

    /// Returns `Break` if the rest of the block is not worth retransmitting either.
    fn schedule_retransmission(
        &mut self,
        now: Duration,
        block_id: BlockId,
        index: usize,
    ) -> ControlFlow<()> {
        let block = self.history.get(block_id);
        let Some((block, stream)) =
            block.and_then(|block| Some((block, self.streams.get(&block.stream)?)))
        else {
            return ControlFlow::Break(());
        };
        let (stream_index, sequence, packet) = (
            block.stream,
            block.sequence_of(index),
            &block.packets[index],
        );
        let queued_bits = self.scheduler.queued_retransmission_bits(stream_index);
        let backlog = Seconds::transmission_time(queued_bits.as_f64(), self.link_estimate.rate);
        let is_needed = self.needs_every_packet(stream_index);
        if !is_needed && now > packet.enqueued_at + self.policy.latency {
            log::debug!(
                "stream {stream_index}: packet {sequence} abandoned, its deadline has passed"
            );
            return ControlFlow::Continue(());
        } else if is_needed && backlog > KEY_FRAME_COST {
            self.reset_stream(now, stream_index, DropCause::HeavyLoss);
            return ControlFlow::Break(());
        }
        let size = self.wire_size(&packet.bytes);
        let params = self.build_recovery_params(now, stream, packet.enqueued_at, size, queued_bits);
        // A long backlog follows a stall. That loss was not random, so one copy suffices.
        let copy_count = match self.policy.is_native && backlog < self.max_block_duration() {
            true => params.select_copy_count(),
            false => 1,
        };
        log::debug!(
            "stream {stream_index}: retransmitting packet {sequence} in {copy_count} copies, {:.0} ms before its deadline",
            params.slack.0 * 1e3
        );
        let id = PacketId {
            block: block_id,
            index,
        };
        if !self.retransmit(now, id) {
            log::debug!(
                "stream {stream_index}: packet {sequence} has reached its transmission limit"
            );
            return ControlFlow::Break(());
        }
        let spacing = (COPY_SPACING * params.packet_time)
            .min(MAX_COPY_SPACING)
            .to_duration();
        for copy in 1..copy_count as u32 {
            if !self
                .history
                .packet_mut(id)
                .is_some_and(StoredPacket::reserve_copy)
            {
                return ControlFlow::Break(());
            }
            let ready_at = now + copy * spacing;
            let position =
                (self.delayed_copies).partition_point(|other| other.ready_at <= ready_at);
            (self.delayed_copies).insert(position, QueuedPacket::new_repair(id, ready_at));
        }
        ControlFlow::Continue(())
    }

    /// Returns false if the packet is gone, or has reached its transmission limit.
    pub(super) fn retransmit(&mut self, now: Duration, id: PacketId) -> bool {
        let is_reserved = self
            .history
            .packet_mut(id)
            .is_some_and(StoredPacket::reserve_copy);
        if is_reserved {
            self.enqueue_retransmission(now, id);
        }
        is_reserved
    }

    pub(super) fn enqueue_due_copies(&mut self, now: Duration) {
        while let Some(copy) = self
            .delayed_copies
            .front()
            .copied()
            .filter(|copy| copy.ready_at <= now)
        {
            self.delayed_copies.pop_front();
            self.enqueue_retransmission(now, copy.id);
        }
    }

    /// Does nothing if the block has been removed since the copy was reserved.
    fn enqueue_retransmission(&mut self, now: Duration, id: PacketId) {
        let Some(block) = self.history.get(id.block) else {
            return;
        };
        let packet = &block.packets[id.index];
        let wire_size = self.wire_size(&packet.bytes);
        // Late retransmissions follow an outage, and do not predict the overhead of later frames.
        if now < packet.enqueued_at + self.policy.latency
            && let Some(stream) = self.streams.get_mut(&block.stream)
        {
            stream.repair_rate.add(now, wire_size.as_f64());
        }
        (self.scheduler).push_retransmission(
            block.stream,
            QueuedPacket::new_repair(id, now),
            wire_size,
        );
    }

    /// Retransmits the packet at most once per retransmission delay, and returns whether it did.
    pub fn handle_nack(&mut self, now: Duration, ssrc: u32, sequence: u16) -> bool {
        let min_interval = self.link_estimate.retransmission_delay.to_duration();
        let is_accepted = self.history.find_packet(ssrc, sequence).is_some_and(|id| {
            (self.history.packet_mut(id))
                .is_some_and(|packet| packet.try_accept_nack(now, min_interval))
                && self.retransmit(now, id)
        });
        log::debug!("NACK for packet {sequence} of SSRC {ssrc:#x}, retransmitted: {is_accepted}");
        is_accepted
    }
}
