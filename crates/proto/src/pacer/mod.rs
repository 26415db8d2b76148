//! Packet pacing: departure times, scheduling across streams, and frame dropping on overflow.

mod drop_state;
mod encoder_accounts;
#[cfg(test)]
mod property_tests;
mod request_throttle;
mod scheduler;
mod smoothing;
mod spacing;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::congestion::Estimate;
pub use drop_state::DropState;
use drop_state::KEY_FRAME_TIMEOUT;
use encoder_accounts::EncoderAccounts;
pub use encoder_accounts::QueryClient;
use ratecontrol_core::buffer_model::{IngressCounters, LinkReport, Traffic};
use ratecontrol_core::units::{BitRate, Bits};
pub use request_throttle::RequestThrottle;
pub use scheduler::{Scheduler, TrafficClass};
pub use smoothing::Smoothing;
pub use spacing::Spacing;
pub use spacing::WAKE_UP_SLACK;

/// Memory limits, for when `max_queue_time` bounds nothing: a file that is read with no rate set.
const MAX_QUEUED_BITS: Bits = Bits::from_bytes(128 << 20);
const MAX_ENTRIES: usize = 1 << 18;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// Pacing rate on the wire. With `None` the pacer only smooths bursts.
    pub rate: Option<BitRate>,
    pub burst_time: Duration,
    pub max_queue_time: Duration,
    /// Whether a full queue drops frames instead of blocking the caller.
    pub drops_on_overflow: bool,
}

/// Identifies a stream. The pacer never reorders the packets of one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacedStream {
    pub index: usize,
    pub class: TrafficClass,
}

impl PacedStream {
    /// The stream of a pacer that does not distinguish streams.
    pub const SINGLE: Self = Self {
        index: 0,
        class: TrafficClass::Video,
    };
}

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub stream: PacedStream,
    pub wire_size: Bits,
    /// Running time of the packet's frame. With `None` the packet counts as a frame of its own.
    pub frame_time: Option<Duration>,
    /// Earliest departure time.
    pub due_time: Duration,
    /// Whether the frame references earlier frames.
    pub is_delta: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub sent: Traffic,
    pub dropped_packets: u64,
    pub dropped_frames: u64,
    /// Whether frames were dropped because the backlog exceeded `max_queue_time` at the pacing rate.
    pub has_rate_overflow: bool,
    /// Whether frames were dropped because one had waited that long behind a shorter backlog.
    pub has_stall_overflow: bool,
    pub refresh_requests: u64,
    /// Time from a packet's earliest possible departure to the end of its slot.
    pub last_wait: Duration,
    pub max_wait: Duration,
}

#[derive(Clone, Copy, Debug)]
struct QueuedPacket {
    packet: Packet,
    enqueued_at: Duration,
    /// Number of the packet's frame within its stream, from 1.
    frame_number: u64,
}

impl QueuedPacket {
    fn ready_time(&self) -> Duration {
        self.enqueued_at.max(self.packet.due_time)
    }
}

/// Frame accounting of one stream.
#[derive(Debug, Default)]
struct StreamState {
    ingress: IngressCounters,
    drop_state: DropState,
    /// Time and number of the most recently enqueued frame.
    last_enqueued_frame: (Option<Duration>, u64),
    /// Number of the last frame of which a packet has been sent.
    last_sent_frame: u64,
    /// Number of the last dropped frame.
    last_dropped_frame: u64,
}

/// A queue of packets and markers. A marker takes no link time, and leaves after all earlier items.
/// Audio has strict priority, and the other streams are served by fair queuing.
#[derive(Debug)]
pub struct Pacer<T> {
    config: Config,
    spacing: Spacing,
    smoothing: Smoothing,
    queue: VecDeque<(T, Option<QueuedPacket>)>,
    queued_bits: Bits,
    ingress: IngressCounters,
    streams: BTreeMap<usize, StreamState>,
    /// Holds the stream index of each packet in `queue`.
    scheduler: Scheduler<usize>,
    keeps_order: bool,
    encoder_accounts: EncoderAccounts,
    stats: Stats,
}

impl<T> Default for Pacer<T> {
    fn default() -> Self {
        Self {
            config: Config::default(),
            spacing: Spacing::default(),
            smoothing: Smoothing::default(),
            queue: VecDeque::new(),
            queued_bits: Bits::ZERO,
            ingress: IngressCounters::default(),
            streams: BTreeMap::new(),
            scheduler: Scheduler::default(),
            keeps_order: false,
            encoder_accounts: EncoderAccounts::default(),
            stats: Stats::default(),
        }
    }
}

impl<T> Pacer<T> {
    /// Applies `config` from `now` on.
    pub fn configure(&mut self, now: Duration, config: Config) {
        self.config = config;
        self.spacing.set_burst_time(config.burst_time);
        self.spacing
            .set_rate(now, config.rate.unwrap_or(self.smoothing.pacing_rate()));
    }

    pub fn set_pacing_rate(&mut self, now: Duration, pacing_rate: BitRate) {
        let rate = Some(pacing_rate);
        self.configure(
            now,
            Config {
                rate,
                ..self.config
            },
        );
    }

    /// Disables reordering across streams, for packets that already have transport-wide sequence
    /// numbers.
    pub fn set_keeps_order(&mut self, keeps_order: bool) {
        self.keeps_order = keeps_order;
    }

    pub fn pacing_rate(&self) -> BitRate {
        self.spacing.rate()
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    pub fn queued_bits(&self) -> Bits {
        self.queued_bits
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether the caller must pop packets before it pushes another.
    pub fn is_full(&self) -> bool {
        let max_queued_bits = self.pacing_rate().bits_in(self.config.max_queue_time);
        (!self.config.drops_on_overflow && self.queued_bits > max_queued_bits)
            || self.queued_bits > MAX_QUEUED_BITS
            || self.queue.len() > MAX_ENTRIES
    }

    pub fn report(&self, at: Duration) -> LinkReport {
        LinkReport {
            at,
            rate: self.config.rate,
            backlog: self.backlog(at),
            counters: self.ingress,
            receiver_requests_key_frames: false,
        }
    }

    /// Reports the pacer's queue and the network path in `estimate` as one link.
    pub fn report_with_path(&self, at: Duration, estimate: Estimate) -> LinkReport {
        let own_report = self.report(at);
        LinkReport {
            rate: Some(estimate.rate),
            // Both backlogs include the packet that is being sent.
            backlog: own_report.backlog.max(self.queued_bits + estimate.backlog),
            ..own_report
        }
    }

    /// Returns the fraction of `link_report` that is allocated to the encoder `client`.
    pub fn allocate_to_encoder(
        &mut self,
        link_report: LinkReport,
        client: QueryClient,
    ) -> LinkReport {
        let (now, stream_index) = (link_report.at, client.stream.index);
        self.scheduler
            .open_stream(now, stream_index, client.stream.class, 1);
        let total_rate = link_report
            .rate
            .unwrap_or(self.pacing_rate())
            .as_f64()
            .max(1.0);
        self.scheduler.update_saturation(now, total_rate);
        let allocated_rate = self
            .scheduler
            .allocate_bitrate(now, stream_index, total_rate);
        let ingress = self.stream_state_mut(client.stream).ingress;
        let ingress = self.encoder_accounts.record_query(now, client, ingress);
        let encoder_count = self
            .encoder_accounts
            .count_active_encoders(now, stream_index);
        // The backlog downstream of the queue delays every stream equally.
        let downstream_backlog = link_report
            .backlog
            .saturating_sub(self.queued_bits)
            .as_f64()
            * (allocated_rate / total_rate);
        let backlog =
            self.scheduler.stream_queued_bits(stream_index) + Bits::from_f64(downstream_backlog);
        LinkReport {
            rate: link_report
                .rate
                .map(|_| BitRate(allocated_rate as u64 / encoder_count)),
            backlog: Bits(backlog.0 / encoder_count),
            counters: ingress,
            ..link_report
        }
    }

    pub fn push(&mut self, now: Duration, packet: Packet, item: T) {
        let Packet {
            stream,
            frame_time,
            wire_size,
            ..
        } = packet;
        self.ingress.count_arrival(now, frame_time, wire_size);
        self.stream_state_mut(stream)
            .ingress
            .count_arrival(now, frame_time, wire_size);
        self.encoder_accounts
            .charge_packet(now, stream.index, frame_time, wire_size);
        self.smoothing.record_arrival(now, wire_size);
        self.configure(now, self.config);

        let (last_frame_time, mut frame_number) = self.stream_state_mut(stream).last_enqueued_frame;
        if frame_time.is_none() || frame_time != last_frame_time {
            frame_number += 1;
            self.stream_state_mut(stream).last_enqueued_frame = (frame_time, frame_number);
            if !self.admit_frame(now, packet) {
                self.stream_state_mut(stream).last_dropped_frame = frame_number;
                self.stats.dropped_frames += 1;
            }
        }
        if self.stream_state_mut(stream).last_dropped_frame == frame_number {
            self.stats.dropped_packets += 1;
            return;
        }
        self.queued_bits += wire_size;
        self.scheduler
            .open_stream(now, stream.index, stream.class, 1);
        self.scheduler.push(stream.index, stream.index, wire_size);
        let queued = QueuedPacket {
            packet,
            enqueued_at: now,
            frame_number,
        };
        self.queue.push_back((item, Some(queued)));
    }

    pub fn push_marker(&mut self, item: T) {
        self.queue.push_back((item, None));
    }

    /// Returns when to call [`Self::pop`]; `None` if the queue is empty.
    pub fn next_departure(&self) -> Option<Duration> {
        let (_, queued) = self.queue.get(self.find_next_index())?;
        Some(queued.map_or(Duration::ZERO, |queued| {
            self.spacing.departure_time(queued.ready_time())
        }))
    }

    /// Removes the next item if its departure time is at or before `now`.
    pub fn pop(&mut self, now: Duration) -> Option<T> {
        if self.config.drops_on_overflow && self.has_stale_frame(now) {
            self.drop_queued_frames(now);
        }
        if self.next_departure()? > now {
            return None;
        }
        let (item, queued) = self.queue.remove(self.find_next_index())?;
        if let Some(queued) = queued {
            self.scheduler.pop(now);
            let wire_size = queued.packet.wire_size;
            let slot_end = self
                .spacing
                .allocate_slot(now, queued.ready_time(), wire_size)
                .max(now);
            self.queued_bits = self.queued_bits.saturating_sub(wire_size);
            self.stream_state_mut(queued.packet.stream).last_sent_frame = queued.frame_number;
            self.stats.sent.bits += wire_size;
            self.stats.sent.packets += 1;
            self.stats.last_wait = slot_end.saturating_sub(queued.ready_time());
            self.stats.max_wait = self.stats.max_wait.max(self.stats.last_wait);
        }
        Some(item)
    }

    /// Returns true once per overflow, when the queue has drained enough for a key frame. Call it
    /// only while downstream has accepted every popped item.
    pub fn take_refresh_request(&mut self, now: Duration) -> bool {
        let is_blocked = |stream_state: &StreamState| stream_state.drop_state == DropState::Blocked;
        let has_recovered = self.streams.values().any(is_blocked)
            && self.queued_bits == Bits::ZERO
            && self.queue_time(now) <= self.config.max_queue_time / 4;
        if has_recovered {
            let deadline = Some(now + self.config.max_queue_time.max(KEY_FRAME_TIMEOUT));
            for stream_state in self.streams.values_mut() {
                stream_state.drop_state = DropState::AwaitingKeyFrame { deadline };
            }
            self.stats.refresh_requests += 1;
        }
        has_recovered
    }

    /// Delays all departures as if the slot of the last packet started at `time`.
    pub fn hold_until(&mut self, time: Duration) {
        self.spacing.hold_until(time);
    }

    /// Handles a backward step of the clock to `now`.
    pub fn rewind(&mut self, now: Duration) {
        self.spacing.rewind(now);
        for queued in self
            .queue
            .iter_mut()
            .filter_map(|(_, queued)| queued.as_mut())
        {
            queued.enqueued_at = queued.enqueued_at.min(now);
        }
    }

    /// Resets all but the configuration and the statistics, and returns the queued items.
    pub fn flush(&mut self) -> impl Iterator<Item = T> + use<T> {
        let old = std::mem::take(self);
        (self.stats, self.keeps_order) = (old.stats, old.keeps_order);
        self.configure(Duration::ZERO, old.config);
        old.queue.into_iter().map(|(item, _)| item)
    }

    pub fn queue_time(&self, now: Duration) -> Duration {
        self.pacing_rate().time_for(self.backlog(now))
    }

    fn backlog(&self, now: Duration) -> Bits {
        self.queued_bits + self.spacing.unsent_bits(now)
    }

    fn stream_state_mut(&mut self, stream: PacedStream) -> &mut StreamState {
        self.streams.entry(stream.index).or_default()
    }

    /// Returns the index in `queue` of the next item to send.
    fn find_next_index(&self) -> usize {
        let leads_with_packet = (self.queue.front()).is_some_and(|(_, queued)| queued.is_some());
        let scheduled = (self.scheduler.peek()).filter(|_| leads_with_packet && !self.keeps_order);
        let find_first_packet = |(_, &stream_index, _)| {
            (self.queue.iter()).position(|(_, queued)| {
                queued.is_some_and(|queued| queued.packet.stream.index == stream_index)
            })
        };
        scheduled.and_then(find_first_packet).unwrap_or(0)
    }

    fn admit_frame(&mut self, now: Duration, first_packet: Packet) -> bool {
        if self.config.drops_on_overflow
            && (self.queue_time(now) > self.config.max_queue_time || self.has_stale_frame(now))
        {
            self.drop_queued_frames(now);
        }
        let drop_state = &mut self.stream_state_mut(first_packet.stream).drop_state;
        drop_state.on_packet(now, true, !first_packet.is_delta);
        drop_state.is_open()
    }

    fn has_stale_frame(&self, now: Duration) -> bool {
        (self.queue.iter().filter_map(|(_, queued)| queued.as_ref()))
            .find(|queued| {
                queued.frame_number != self.streams[&queued.packet.stream.index].last_sent_frame
            })
            .is_some_and(|queued| {
                now.saturating_sub(queued.ready_time()) > self.config.max_queue_time
            })
    }

    /// Drops every frame of which no packet has been sent, since each references its predecessor.
    fn drop_queued_frames(&mut self, now: Duration) {
        match self.queue_time(now) > self.config.max_queue_time {
            true => self.stats.has_rate_overflow = true,
            false => self.stats.has_stall_overflow = true,
        }
        for (&stream_index, stream_state) in &mut self.streams {
            stream_state.drop_state = DropState::Blocked;
            self.scheduler.clear_stream(stream_index).for_each(drop);
        }
        self.queue.retain(|(_, queued)| {
            let Some(QueuedPacket {
                packet,
                frame_number,
                ..
            }) = *queued
            else {
                return true;
            };
            let stream_index = packet.stream.index;
            let stream_state = self.streams.entry(stream_index).or_default();
            if frame_number == stream_state.last_sent_frame {
                self.scheduler
                    .push(stream_index, stream_index, packet.wire_size);
                return true;
            }
            self.queued_bits = self.queued_bits.saturating_sub(packet.wire_size);
            self.stats.dropped_packets += 1;
            self.stats.dropped_frames += u64::from(frame_number != stream_state.last_dropped_frame);
            stream_state.last_dropped_frame = frame_number;
            false
        });
    }
}
