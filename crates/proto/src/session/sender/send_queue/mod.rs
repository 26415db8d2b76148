//! The send queue: packets from their input until they are acknowledged or abandoned.

mod fec;
mod retransmission;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::black_hole::BlackHoleDetector;
use super::multipath::{LinkEstimate, NextPacket};
use super::settings::{DatagramSizeLimit, DropCause, SenderCounters, SenderEvent, SessionConfig};
use super::stream::SendStream;
use crate::pacer::{Scheduler, TrafficClass};
use crate::recovery::{Block, PacketHistory, PacketId, StoredPacket};
use crate::seconds::Seconds;
use crate::session::endpoint::MAX_LATENESS;
use crate::session::wire::fragment::FragmentLayout;
use ratecontrol_core::units::Bits;

/// Lower bound of the time that audio may wait in the queue, whatever the latency.
const MIN_AUDIO_LIFETIME: Duration = Duration::from_millis(100);
/// With several paths, audio is duplicated if its rate is below this ratio of the link's.
const MAX_DUPLICATED_AUDIO_RATIO: f64 = 0.1;
/// Key-frame requests within one retransmission delay plus this of the last key frame or request
/// are duplicates.
const KEY_FRAME_REQUEST_MARGIN: Seconds = Seconds::from_millis(100);

/// The capabilities of the receiver, combined with the settings.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SendPolicy {
    pub is_native: bool,
    /// Whether to retransmit the packets that transport-wide feedback reports as lost.
    pub is_rtx_enabled: bool,
    pub is_fec_enabled: bool,
    pub latency: Duration,
    /// The highest minimum RTT among the paths; zero until it has been measured.
    pub min_rtt: Duration,
    pub overhead: usize,
    pub size_limit: Option<DatagramSizeLimit>,
    pub can_fragment: bool,
    /// Whether key-frame requests wait for the receiver to respond again.
    pub defers_key_frames: bool,
}

/// A media packet with its sequence number on the wire.
#[derive(Debug)]
pub(super) struct MediaPacket {
    pub stream: usize,
    pub ssrc: u32,
    pub sequence: u16,
    pub bytes: Vec<u8>,
    pub ends_frame: bool,
    pub input_time: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TransmissionKind {
    /// The first transmission of a media packet.
    Media {
        starts_frame: bool,
    },
    Retransmission,
    Parity,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct QueuedPacket {
    pub id: PacketId,
    pub ready_at: Duration,
    /// The packet's stream, if this is the first transmission of a media packet.
    media_stream: Option<usize>,
}

impl QueuedPacket {
    fn new_repair(id: PacketId, ready_at: Duration) -> Self {
        Self {
            id,
            ready_at,
            media_stream: None,
        }
    }
}

#[derive(Debug)]
pub(super) struct SendQueue {
    config: SessionConfig,
    pub policy: SendPolicy,
    pub link_estimate: LinkEstimate,
    pub streams: BTreeMap<usize, SendStream>,
    pub history: PacketHistory,
    pub scheduler: Scheduler<QueuedPacket>,
    /// Additional copies of retransmissions, sorted by `ready_at`.
    delayed_copies: VecDeque<QueuedPacket>,
    pub events: VecDeque<SenderEvent>,
    /// Its `dropped_frames` excludes the open streams, which `dropped_frame_count` adds.
    pub counters: SenderCounters,
    /// Audio that was held during set-up needs time to drain, so its lifetime starts no sooner.
    pub audio_grace_end: Duration,
    black_hole: BlackHoleDetector,
}

impl SendQueue {
    pub fn new(config: SessionConfig) -> Self {
        Self {
            config,
            policy: SendPolicy::default(),
            link_estimate: LinkEstimate::default(),
            streams: BTreeMap::new(),
            history: PacketHistory::default(),
            scheduler: Scheduler::default(),
            delayed_copies: VecDeque::new(),
            events: VecDeque::new(),
            counters: SenderCounters::default(),
            audio_grace_end: Duration::ZERO,
            black_hole: BlackHoleDetector::default(),
        }
    }

    pub fn wire_size(&self, packet: &[u8]) -> Bits {
        let overhead = self.policy.overhead;
        let added = (self.fragment_layout(packet)).map_or(0, |layout| layout.added_bytes(overhead));
        Bits::from_bytes(packet.len() + overhead + added)
    }

    pub fn exceeds_mtu(&self, datagram: &[u8]) -> bool {
        (self.policy.size_limit).is_some_and(|limit| datagram.len() > limit.max_size)
    }

    /// Returns `None` if `datagram` is sent whole.
    pub fn fragment_layout(&self, datagram: &[u8]) -> Option<FragmentLayout> {
        let limit = self
            .policy
            .size_limit
            .filter(|_| self.policy.can_fragment)?;
        FragmentLayout::new(datagram.len(), limit.max_size)
    }

    pub fn stream_indices(&self) -> Vec<usize> {
        self.streams.keys().copied().collect()
    }

    pub fn remove_stream(&mut self, now: Duration, index: usize) {
        self.abandon_packets(now, index);
        self.scheduler.close_stream(index);
        if let Some(stream) = self.streams.remove(&index) {
            self.counters.dropped_frames += stream.frames.dropped_count();
        }
    }

    pub fn dropped_frame_count(&self) -> u64 {
        let open = self
            .streams
            .values()
            .map(|stream| stream.frames.dropped_count());
        self.counters.dropped_frames + open.sum::<u64>()
    }

    fn live_blocks(&self, index: usize) -> impl Iterator<Item = &Block> {
        (self.history.blocks()).filter(move |block| block.stream == index && !block.is_abandoned)
    }

    /// The enqueue time of the stream's oldest unsent packet.
    pub fn oldest_unsent_time(&self, index: usize) -> Option<Duration> {
        let mut packets = self.live_blocks(index).flat_map(|block| &block.packets);
        Some(
            packets
                .find(|packet| packet.last_transmission.is_none())?
                .enqueued_at,
        )
    }

    /// Whether an unacknowledged packet of the stream is queued or in flight.
    pub fn awaits_repair(&self, index: usize) -> bool {
        (self.live_blocks(index)).any(|block| !block.is_decodable() && block.has_pending_packets())
    }

    /// Packets were lost before the sender, so the receiver cannot decode until a key frame.
    pub fn on_input_loss(&mut self, now: Duration, index: usize) {
        if self.streams.get(&index).is_some_and(SendStream::has_frames) {
            self.request_key_frame(now, index);
        }
        log::debug!("stream {index}: gap in the input's sequence numbers");
        self.push_event(SenderEvent::InputLoss { stream: index });
    }

    pub fn push_event(&mut self, event: SenderEvent) {
        if !self.events.contains(&event) {
            self.events.push_back(event);
        }
    }

    pub fn push(&mut self, now: Duration, packet: MediaPacket) {
        let index = packet.stream;
        let continues_block = |block: &Block| {
            let next_sequence = block.first_sequence.wrapping_add(block.media_count as u16);
            (block.ssrc, next_sequence) == (packet.ssrc, packet.sequence)
        };
        let open_block = self
            .streams
            .get(&index)
            .and_then(|stream| stream.open_block);
        if !(open_block.and_then(|id| self.history.get(id))).is_some_and(continues_block) {
            self.close_block(now, index);
        }
        let wire_size = self.wire_size(&packet.bytes);
        let Some(stream) = self.streams.get_mut(&index) else {
            return log::warn!(
                "stream {index}: packet {} dropped, the stream is not open",
                packet.sequence
            );
        };
        let block_id = *(stream.open_block)
            .get_or_insert_with(|| self.history.open_block(index, packet.ssrc, packet.sequence));
        let Some(id) = self.history.add_packet(now, block_id, packet.bytes) else {
            return log::warn!(
                "stream {index}: packet {} dropped, its block is gone",
                packet.sequence
            );
        };
        let queued = QueuedPacket {
            id,
            ready_at: now,
            media_stream: Some(index),
        };
        self.scheduler.push(index, queued, wire_size);
        stream.media_rate.add(now, wire_size.as_f64());
        self.close_block_if_complete(now, block_id, packet.ends_frame);
    }

    pub fn request_key_frame(&mut self, now: Duration, index: usize) {
        let min_interval =
            (self.link_estimate.retransmission_delay + KEY_FRAME_REQUEST_MARGIN).to_duration();
        let Some(stream) = self.streams.get_mut(&index) else {
            return;
        };
        stream.is_key_frame_deferred = self.policy.defers_key_frames;
        if !stream.is_key_frame_deferred
            && (stream.last_key_frame.max(stream.last_key_frame_request))
                .is_none_or(|last| now > last + min_interval)
        {
            log::debug!("stream {index}: key frame requested from the encoder");
            stream.last_key_frame_request = Some(now);
            self.counters.refresh_requests += 1;
            self.push_event(SenderEvent::KeyFrameRequested { stream: index });
        }
    }

    pub fn request_deferred_key_frames(&mut self, now: Duration) {
        for index in self.stream_indices() {
            if self.streams[&index].is_key_frame_deferred {
                self.request_key_frame(now, index);
            }
        }
    }

    /// Drops the stream's queued packets, and stops repairing its unacknowledged ones.
    pub fn abandon_packets(&mut self, now: Duration, index: usize) {
        let previous_count = self.counters.dropped_packets;
        for queued in self.scheduler.clear_stream(index) {
            let packet = self.history.packet_mut(queued.id);
            self.counters.dropped_packets +=
                u64::from(packet.is_some_and(|packet| packet.last_transmission.is_none()));
        }
        let dropped_count = self.counters.dropped_packets - previous_count;
        if dropped_count > 0 {
            log::debug!("stream {index}: {dropped_count} unsent packets dropped");
        }
        if let Some(stream) = self.streams.get_mut(&index) {
            stream.frames.on_queue_cleared();
        }
        for block in self
            .history
            .blocks_mut()
            .filter(|block| block.stream == index)
        {
            block.is_abandoned = true;
        }
        self.close_block(now, index);
    }

    /// Abandons the stream's packets, and resumes at its next key frame.
    pub fn reset_stream(&mut self, now: Duration, index: usize, cause: DropCause) {
        log::info!("stream {index}: reset for {cause:?}, resuming at the next key frame");
        self.abandon_packets(now, index);
        self.push_event(SenderEvent::FramesDropped {
            stream: index,
            cause,
        });
        if let Some(stream) = self
            .streams
            .get_mut(&index)
            .filter(|stream| stream.has_frames())
        {
            stream.await_key_frame();
            (stream.last_key_frame, stream.last_key_frame_request) = (None, None);
            self.request_key_frame(now, index);
        }
    }

    pub fn run_timers(&mut self, now: Duration) {
        self.enqueue_due_copies(now);
        self.close_overdue_blocks(now);
        // An acknowledgement takes one RTT, which `MAX_LATENESS` covers on all but the longest paths.
        let lifetime = self.policy.latency + MAX_LATENESS.max(2 * self.policy.min_rtt);
        self.reset_stale_stream(now, lifetime);
        let is_native = self.policy.is_native;
        self.history.remove_oldest_while(|block| {
            let last_sent_at = block.packets.last().and_then(|packet| packet.first_sent_at);
            let is_done = (is_native && block.is_decodable())
                || last_sent_at.is_some_and(|time| now > time + lifetime + MAX_LATENESS);
            block.is_closed && (block.is_abandoned || is_done)
        });
        (self.scheduler).update_saturation(now, self.link_estimate.rate);
    }

    /// Resets a stream that has a packet unacknowledged for longer than `lifetime`.
    fn reset_stale_stream(&mut self, now: Duration, lifetime: Duration) {
        if !self.policy.is_native || !self.policy.is_rtx_enabled {
            return;
        }
        // While the link delivers, the packets in its queue are about to arrive.
        let timeout = match self.link_estimate.is_stalled {
            true => lifetime,
            false => lifetime + MAX_LATENESS,
        };
        let is_stale = |block: &&Block| {
            !block.is_abandoned
                && (block.oldest_unacked_sent_at()).is_some_and(|time| now > time + timeout)
                && !block.is_decodable()
                && (self.streams.get(&block.stream)).is_some_and(|stream| stream.codec.is_some())
        };
        let stale = self.history.blocks().find(is_stale);
        if let Some((index, sequence)) = stale.map(|block| (block.stream, block.first_sequence)) {
            log::debug!(
                "stream {index}: the block from packet {sequence} is unacknowledged after {timeout:.0?}"
            );
            self.reset_stream(now, index, DropCause::Outage);
        }
    }

    /// Returns the next packet to send, after discarding obsolete ones.
    pub fn peek(&mut self, now: Duration) -> Option<NextPacket> {
        loop {
            let (class, &queued, size) = self.scheduler.peek()?;
            let (id, audio_lifetime) = (queued.id, self.audio_lifetime());
            let block = (self.history.get_mut(id.block)).filter(|block| !block.is_abandoned);
            if let Some(block) = block {
                let packet = &block.packets[id.index];
                let is_repair = packet.last_transmission.is_some() || id.index >= block.media_count;
                let is_redundant = is_repair && (packet.is_received || block.is_decodable());
                let age = now.saturating_sub(packet.enqueued_at.max(self.audio_grace_end));
                if class == TrafficClass::Audio && age > audio_lifetime {
                    block.is_abandoned = block.is_closed;
                    if let Some(stream) = queued.media_stream {
                        let (sequence, cause) = (block.sequence_of(id.index), DropCause::LateAudio);
                        log::debug!(
                            "stream {stream}: audio packet {sequence} dropped after {age:.0?} in the queue"
                        );
                        self.push_event(SenderEvent::FramesDropped { stream, cause });
                    }
                } else if !(self.policy.is_native && is_redundant) {
                    return Some(NextPacket {
                        size,
                        batch_size: match class {
                            TrafficClass::Video => self.scheduler.queued_bits(),
                            _ => size,
                        },
                        avoided_socket: (is_repair && self.link_estimate.path_count > 1)
                            .then(|| block.find_protected_path(id.index))
                            .flatten(),
                    });
                }
            }
            self.scheduler.discard_next();
            self.counters.dropped_packets += u64::from(queued.media_stream.is_some());
            self.count_dequeued(queued, false);
        }
    }

    /// The latency of a plain receiver is only assumed, so its audio is kept for longer.
    fn audio_lifetime(&self) -> Duration {
        let lifetime = self.policy.latency.max(MIN_AUDIO_LIFETIME);
        match self.policy.is_native {
            true => lifetime,
            false => lifetime + MAX_LATENESS,
        }
    }

    /// Returns whether the packet is the first of its frame to be sent.
    fn count_dequeued(&mut self, queued: QueuedPacket, is_sent: bool) -> bool {
        (queued
            .media_stream
            .and_then(|index| self.streams.get_mut(&index)))
        .is_some_and(|stream| stream.frames.on_packet_dequeued(is_sent))
    }

    /// Dequeues the packet that `peek` returned, for transmission on `socket`.
    pub fn pop(
        &mut self,
        now: Duration,
        socket: usize,
    ) -> Option<(QueuedPacket, TransmissionKind)> {
        let queued = self.scheduler.pop(now)?;
        let starts_frame = self.count_dequeued(queued, true);
        let block = self.history.get_mut(queued.id.block)?;
        let (is_parity, index) = (queued.id.index >= block.media_count, block.stream);
        let packet = &mut block.packets[queued.id.index];
        let is_retransmission = packet.last_transmission.is_some();
        packet.on_sent(now, socket);
        let counters = &mut self.counters;
        *match (is_parity, is_retransmission) {
            (true, _) => &mut counters.parity_packets,
            (_, true) => &mut counters.retransmissions,
            _ => &mut counters.media_packets,
        } += 1;
        counters.last_wait = now.saturating_sub(queued.ready_at);
        counters.max_wait = counters.max_wait.max(counters.last_wait);

        let is_low_rate_audio = |stream: &SendStream| {
            stream.format.is_audio()
                && stream.media_rate.get(now) < MAX_DUPLICATED_AUDIO_RATIO * self.link_estimate.rate
        };
        if !is_parity
            && !is_retransmission
            && self.policy.is_rtx_enabled
            && self.link_estimate.path_count > 1
            && self.streams.get(&index).is_some_and(is_low_rate_audio)
        {
            self.retransmit(now, queued.id);
        }
        let kind = match (is_retransmission, is_parity) {
            (true, _) => TransmissionKind::Retransmission,
            (_, true) => TransmissionKind::Parity,
            _ => TransmissionKind::Media { starts_frame },
        };
        Some((queued, kind))
    }

    /// Reserves a duplicate for a second path. It uses capacity that is not offered to the encoder.
    pub fn reserve_copy(&mut self, id: PacketId) -> bool {
        let is_reserved = self
            .history
            .packet_mut(id)
            .is_some_and(StoredPacket::reserve_copy);
        self.counters.retransmissions += u64::from(is_reserved);
        is_reserved
    }

    pub fn is_idle(&self) -> bool {
        self.scheduler.is_empty()
            && self.delayed_copies.is_empty()
            && self
                .streams
                .values()
                .all(|stream| stream.open_block.is_none())
    }
}
