//! The sender's input: queueing, holding or dropping each media packet, and ending streams.

use std::time::Duration;

use rtp_types::RtpPacket;

use super::send_queue::MediaPacket;
use super::settings::{DropCause, PeerMode, SenderEvent};
use super::source::SendSource;
use super::stream::{SendStream, StreamState};
use super::{InputPacket, MAX_SOURCES, Sender};
use crate::session::peer_event::RESPONSE_TIMEOUT;
use crate::session::wire::format::StreamFormat;
use crate::session::wire::payload::Codec;
use crate::session::wire::rtp;
use ratecontrol_core::units::{BitRate, Bits};

/// Media that needs a native receiver is held for at most this long after the session's start.
const SETUP_TIMEOUT: Duration = Duration::from_secs(10);
/// A receiver that was running from the start connects within this many round trips (3.5 for an
/// encrypted listener), plus the margin for lost handshake messages.
const SETUP_ROUND_TRIPS: u32 = 4;
const SETUP_MARGIN: Duration = Duration::from_secs(1);
/// Bounds the memory of the held packets, in bytes.
const MAX_SETUP_BYTES: usize = 32 << 20;
/// An SSRC that its stream has not used for this long has been replaced.
const SOURCE_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// Packets that wait for the first receiver to connect.
#[derive(Debug, Default)]
pub(super) struct SetupQueue {
    packets: Vec<MediaPacket>,
    byte_count: usize,
}

impl SetupQueue {
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    fn is_full(&self) -> bool {
        self.byte_count > MAX_SETUP_BYTES
    }

    fn has_stream(&self, stream: usize) -> bool {
        self.packets
            .iter()
            .rev()
            .any(|packet| packet.stream == stream)
    }
}

impl Sender {
    /// Adds a stream, changes its format or priority, or resumes it after its end.
    pub fn open_stream(
        &mut self,
        now: Duration,
        index: usize,
        format: StreamFormat,
        priority: u32,
    ) {
        let stream = self.send_queue.streams.entry(index).or_default();
        (stream.codec, stream.format, stream.priority) =
            (Codec::from_format(&format), format, priority);
        stream.is_closed = false;
        (self.send_queue.scheduler).open_stream(now, index, stream.class(), priority);
        self.handshake.closed_streams &= !(1 << index);
    }

    /// A live source cannot wait, so its packets are dropped where those of a file would block.
    pub fn set_live(&mut self, index: usize, is_live: bool) {
        if let Some(stream) = self.send_queue.streams.get_mut(&index) {
            stream.is_live = is_live;
        }
    }

    /// Signals the end of the stream to the receiver, after its last packet.
    pub fn end_stream(&mut self, now: Duration, index: usize) {
        if let Some(stream) = self.send_queue.streams.get_mut(&index)
            && stream.state == StreamState::Active
        {
            log::info!("stream {index}: input ended, draining");
            stream.state = StreamState::Draining;
            self.next_tick = now;
        }
    }

    /// Ends every stream, and signals that no other will follow.
    pub fn end_session(&mut self, now: Duration) {
        for index in self.send_queue.stream_indices() {
            self.end_stream(now, index);
        }
        if self.state == StreamState::Active {
            (self.state, self.next_tick) = (StreamState::Draining, now);
        }
    }

    /// Ends the stream, and then removes it at both ends.
    pub fn close_stream(&mut self, now: Duration, index: usize) {
        self.end_stream(now, index);
        if let Some(stream) = self.send_queue.streams.get_mut(&index) {
            stream.is_closed = true;
        }
    }

    /// Drops what the stream has queued.
    pub fn flush_stream(&mut self, now: Duration, index: usize) {
        let (flushed, kept): (Vec<_>, _) = std::mem::take(&mut self.setup_queue.packets)
            .into_iter()
            .partition(|packet| packet.stream == index);
        self.setup_queue.packets = kept;
        self.send_queue.counters.dropped_packets += flushed.len() as u64;
        self.send_queue.abandon_packets(now, index);
        (self
            .sources
            .iter_mut()
            .filter(|source| source.stream == index))
        .for_each(SendSource::on_input_restart);
    }

    /// Whether there is a receiver that could take the stream.
    fn can_send(&self, index: usize) -> bool {
        let is_first = self.send_queue.streams.keys().next() == Some(&index);
        let has_receiver = match self.config.peer_mode {
            PeerMode::NativeOrPlain | PeerMode::Multicast => self.is_native() || is_first,
            // After a timeout the streams run on, since only the return path may have failed.
            PeerMode::NativeOnly => self.is_native() || self.monitor.has_ever_connected(),
            PeerMode::Listening => self.is_native(),
        };
        has_receiver && !self.paths.is_empty()
    }

    /// Whether the first receiver may yet connect.
    fn is_setting_up(&self, now: Duration) -> bool {
        !self.has_completed_setup
            && self.config.peer_mode != PeerMode::Multicast
            && now < self.start_time + SETUP_TIMEOUT
    }

    /// Whether a source that can wait should delay its first packet, because the stream cannot be
    /// sent yet and a receiver may be about to respond.
    pub fn is_connecting(&self, now: Duration, index: usize) -> bool {
        !self.can_send(index) && self.is_setting_up(now) && now < self.start_time + RESPONSE_TIMEOUT
    }

    fn is_overflowing(&self, index: usize) -> bool {
        let pacing_rate: u64 = self
            .paths
            .iter()
            .map(|path| path.estimate.pacing_rate.0)
            .sum();
        self.send_queue.scheduler.stream_queued_bits(index)
            > BitRate(pacing_rate).bits_in(self.settings.pacing.max_queue_time)
            || (self.send_queue.history.is_full() && !self.send_queue.scheduler.is_empty())
    }

    /// Whether a full queue makes the stream wait. Without a responsive receiver it does not, since
    /// that would also stop the other branches of a `tee`. A file waits for a receiver that has
    /// never sent feedback, since that may be one which never does.
    fn applies_backpressure(&self, index: usize) -> bool {
        let is_live = (self.send_queue.streams.get(&index)).is_some_and(|stream| stream.is_live);
        self.has_responsive_receiver() || !(is_live || self.monitor.has_ever_connected())
    }

    /// Whether the stream's next packet should wait, because too many do.
    pub fn is_full(&self, index: usize) -> bool {
        !self.settings.pacing.drops_on_overflow
            && self.can_send(index)
            && (self.applies_backpressure(index) || self.send_queue.history.is_full())
            && self.is_overflowing(index)
    }

    fn handle_overflow(&mut self, now: Duration, index: usize) {
        if self.settings.pacing.drops_on_overflow && self.is_overflowing(index) {
            self.send_queue
                .reset_stream(now, index, DropCause::QueueOverflow);
        } else {
            self.drop_stuck_packets(now, index);
        }
    }

    /// Bounds the queue of a stream that is not blocked. A short stall drops nothing.
    fn drop_stuck_packets(&mut self, now: Duration, index: usize) {
        let max_wait = (self.settings.pacing.max_queue_time).max(self.send_queue.policy.latency);
        let is_too_old = |time: Duration| now > time + max_wait;
        if !self.applies_backpressure(index)
            && is_too_old(self.last_responsive)
            && (self.send_queue.history.is_full()
                || self
                    .send_queue
                    .oldest_unsent_time(index)
                    .is_some_and(is_too_old))
        {
            self.send_queue.abandon_packets(now, index);
            self.record_drop(index, DropCause::NoReceiver);
        }
    }

    /// Returns the packet's size on the wire; `None` if it is not RTP, or its stream is not open.
    pub fn push(&mut self, now: Duration, index: usize, input: InputPacket) -> Option<Bits> {
        let rtp_packet = RtpPacket::parse(input.bytes).ok()?;
        let stream = self.send_queue.streams.get_mut(&index)?;
        (stream.state, self.state) = (StreamState::Active, StreamState::Active);
        if stream.is_frame_start(&rtp_packet) {
            self.handle_overflow(now, index);
        }
        let source_index = self.find_or_add_source(now, index, &rtp_packet);
        let source = &mut self.sources[source_index];
        let stream = self.send_queue.streams.get_mut(&index)?;
        let classification = stream.classify_packet(now, &rtp_packet, input.is_delta);
        if classification.starts_frame || source.revision == 0 {
            let is_new = source.set_format(&stream.format);
            let has_jumped = (input.capture_time)
                .is_some_and(|time| source.update_clock(rtp_packet.timestamp(), time));
            if is_new || has_jumped {
                self.handshake.send_hello_now(now);
            }
        }
        let (sequence, follows_gap) = source.map_sequence(now, &rtp_packet);
        let packet = MediaPacket {
            stream: index,
            ssrc: rtp_packet.ssrc(),
            sequence,
            bytes: rtp::prepare_packet(input.bytes, self.config.extension_id, sequence)?,
            ends_frame: classification.ends_frame,
            input_time: now,
        };
        if follows_gap {
            self.send_queue.on_input_loss(now, index);
        }
        let wire_size = self.send_queue.wire_size(&packet.bytes);
        self.smoothing.record_arrival(now, wire_size);
        if !classification.is_accepted {
            log::debug!("stream {index}: packet {sequence} dropped while awaiting a key frame");
            self.sources[source_index].on_packet_dropped();
            self.send_queue.counters.dropped_packets += 1;
            return Some(wire_size);
        }
        self.send_queue
            .streams
            .get_mut(&index)?
            .frames
            .on_packet_enqueued();
        if self.must_hold(now, &packet) {
            self.setup_queue.byte_count += packet.bytes.len();
            self.setup_queue.packets.push(packet);
        } else {
            self.queue_or_drop(now, packet);
        }
        Some(wire_size)
    }

    /// A packet that exceeds the MTU needs a native receiver too, which reassembles it.
    fn must_hold(&self, now: Duration, packet: &MediaPacket) -> bool {
        let may_fragment_later = self.send_queue.exceeds_mtu(&packet.bytes)
            && self
                .first_sent_at
                .is_none_or(|first| now < first + SETUP_MARGIN);
        self.setup_queue.has_stream(packet.stream)
            || (self.is_setting_up(now) && (may_fragment_later || !self.can_send(packet.stream)))
    }

    fn queue_or_drop(&mut self, now: Duration, packet: MediaPacket) {
        if !self.can_send(packet.stream) {
            let is_plain = self.handshake.is_plain || self.config.peer_mode == PeerMode::Multicast;
            let cause = match is_plain {
                true => DropCause::SingleStreamReceiver,
                false => DropCause::NoReceiver,
            };
            return self.drop_packet(&packet, cause);
        }
        if self.send_queue.exceeds_mtu(&packet.bytes) && !self.send_queue.policy.can_fragment {
            self.send_queue.push_event(SenderEvent::OversizedPacket);
        }
        self.send_queue.push(now, packet);
    }

    fn drop_packet(&mut self, packet: &MediaPacket, cause: DropCause) {
        log::debug!(
            "stream {}: packet {} dropped for {cause:?}",
            packet.stream,
            packet.sequence
        );
        if let Some(stream) = self.send_queue.streams.get_mut(&packet.stream) {
            stream.frames.on_packet_dequeued(false);
        }
        self.send_queue.counters.dropped_packets += 1;
        self.record_drop(packet.stream, cause);
    }

    /// The stream gets a key frame once a receiver responds.
    fn record_drop(&mut self, index: usize, cause: DropCause) {
        (self
            .sources
            .iter_mut()
            .filter(|source| source.stream == index))
        .for_each(SendSource::on_packet_dropped);
        if let Some(stream) = self.send_queue.streams.get_mut(&index) {
            stream.last_key_frame = None;
            stream.is_key_frame_deferred |= stream.has_frames() && cause == DropCause::NoReceiver;
        }
        self.send_queue.push_event(SenderEvent::FramesDropped {
            stream: index,
            cause,
        });
    }

    fn find_or_add_source(&mut self, now: Duration, index: usize, packet: &RtpPacket) -> usize {
        let is_match = |source: &SendSource| (source.ssrc, source.stream) == (packet.ssrc(), index);
        self.sources.iter().position(is_match).unwrap_or_else(|| {
            let is_replaced = |source: &SendSource| {
                source.stream == index && now > source.last_input_time + SOURCE_IDLE_TIMEOUT
            };
            self.sources
                .retain(|source| !is_replaced(source) && source.ssrc != packet.ssrc());
            self.sources
                .sort_by_key(|source| std::cmp::Reverse(source.last_input_time));
            self.sources.truncate(MAX_SOURCES - 1);
            self.sources.push(SendSource::new(now, index, packet));
            self.sources.len() - 1
        })
    }

    /// Ends the set-up once a receiver has responded, or none can be expected. A receiver that has
    /// joined late does not get the held packets, which would only delay its picture.
    pub(super) fn update_setup(&mut self, now: Duration) {
        // A periodic report can precede the response to a hello. Without the RTT of that response,
        // a receiver on a long path would appear to have joined late.
        let is_rtt_pending =
            self.handshake.receiver_status.is_some() && self.handshake.min_rtt.is_none();
        if is_rtt_pending && self.is_setting_up(now) && !self.setup_queue.is_full() {
            return;
        }
        let has_response = self.is_native() || self.handshake.is_plain;
        let oldest_input = self
            .setup_queue
            .packets
            .first()
            .map(|packet| packet.input_time);
        let max_setup_time = SETUP_ROUND_TRIPS * self.send_queue.policy.min_rtt + SETUP_MARGIN;
        let is_late = |since: Option<Duration>| since.is_some_and(|at| now > at + max_setup_time);
        let is_over = has_response || !self.is_setting_up(now) || self.setup_queue.is_full();
        if is_over && !std::mem::replace(&mut self.has_completed_setup, true) {
            log::info!(
                "set-up over, with {} packets held; response: {has_response}",
                self.setup_queue.packets.len()
            );
            if is_late(self.first_sent_at) {
                self.reset_sent_frame_counts();
            }
        } else if !is_late(oldest_input) {
            return;
        }
        // Until the set-up is over, only oversized packets leave, for a receiver without feedback.
        let (released, kept): (Vec<_>, _) = std::mem::take(&mut self.setup_queue.packets)
            .into_iter()
            .partition(|packet| is_over || self.can_send(packet.stream));
        self.setup_queue.packets = kept;
        if let Some(oldest) = released.first().filter(|_| !is_late(oldest_input)) {
            self.send_queue.audio_grace_end = now + (now - oldest.input_time);
        }
        for packet in released {
            match self.is_native() && is_late(oldest_input) {
                true => self.drop_packet(&packet, DropCause::NoReceiver),
                false => self.queue_or_drop(now, packet),
            }
        }
    }

    /// Advances the streams and the session from `Draining` to `Ended`, and removes closed streams.
    pub(super) fn update_stream_ends(&mut self, now: Duration) {
        let ended = StreamState::Ended { since: now };
        for index in self.send_queue.stream_indices() {
            // No packet is pushed to a stream that has ended or is blocked.
            if self.send_queue.streams[&index].state == StreamState::Draining || self.is_full(index)
            {
                self.drop_stuck_packets(now, index);
            }
            let is_drained = |stream: &SendStream| {
                stream.state == StreamState::Draining
                    && !stream.frames.has_queued_packets()
                    && !(self.may_have_native_receiver(now) && self.send_queue.awaits_repair(index))
            };
            if self.send_queue.streams.get(&index).is_some_and(is_drained) {
                log::info!("stream {index}: drained, signalling its end");
                self.send_queue.streams.entry(index).or_default().state = ended;
                self.handshake.send_hello_now(now);
            }
            let is_removable =
                |stream: &SendStream| stream.is_closed && self.is_end_delivered(now, stream.state);
            if self
                .send_queue
                .streams
                .get(&index)
                .is_some_and(is_removable)
            {
                self.send_queue.remove_stream(now, index);
                self.sources.retain(|source| source.stream != index);
                self.handshake.closed_streams |= 1 << index;
                self.handshake.send_hello_now(now);
            }
        }
        let has_ended = |stream: &SendStream| matches!(stream.state, StreamState::Ended { .. });
        if self.state == StreamState::Draining && self.send_queue.streams.values().all(has_ended) {
            self.state = ended;
            self.handshake.send_hello_now(now);
        }
    }

    /// Whether a native receiver is connected, may return, or may yet respond for the first time.
    fn may_have_native_receiver(&self, now: Duration) -> bool {
        match self.is_native() {
            true => !self.handshake.has_receiver_closed(),
            false => self.is_setting_up(now) && now < self.response_deadline(),
        }
    }

    fn is_end_delivered(&self, now: Duration, state: StreamState) -> bool {
        let StreamState::Ended { since } = state else {
            return false;
        };
        let is_acknowledged = match &self.handshake.receiver_status {
            Some(status) => status.hello_time >= Some(since.into()),
            // A native receiver that sends no status knows no end of stream either.
            None => self.is_native(),
        };
        is_acknowledged || !self.may_have_native_receiver(now)
    }

    /// Whether an end of stream awaits draining or acknowledgement.
    pub(super) fn is_ending(&self, now: Duration) -> bool {
        let states = self.send_queue.streams.values().map(|stream| stream.state);
        (states.chain([self.state]))
            .any(|state| state != StreamState::Active && !self.is_end_delivered(now, state))
    }

    /// After [`Self::end_session`]: whether all has been sent, and the receiver has acknowledged
    /// the end or has timed out.
    pub fn has_ended(&self, now: Duration) -> bool {
        self.is_end_delivered(now, self.state)
            && (self.paths.is_empty() || self.send_queue.is_idle())
    }
}
