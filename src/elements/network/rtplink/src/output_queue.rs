//! The queue between the session and one source pad. It bounds the delay that downstream can add.

use std::collections::VecDeque;
use std::time::Duration;

use crate::elements::network::rtplink::logging::SRC_CAT;
use crate::signal::link::clock_time;

/// Downstream may take a frame this long after it is due without counting as overloaded. Empirical.
const MAX_LATENESS: Duration = Duration::from_millis(500);
/// Beyond `MAX_LATENESS`, downstream is too slow once the lateness has grown by this much, and has
/// grown for this many frames in a row. A constant lateness is a sink's `ts-offset`, and a
/// shrinking one is a muxer that catches up after waiting for another stream.
const MAX_LATENESS_GROWTH: Duration = Duration::from_millis(250);
const MAX_GROWTH_FRAMES: u32 = 3;
/// The queue is cleared at `MAX_OVERDUE_BYTES` if downstream has stopped, and at `MAX_BYTES` in any
/// case. Below that, frames that are not yet due are kept, whatever `latency` is.
const MAX_OVERDUE_BYTES: usize = 64 << 20;
const MAX_BYTES: usize = 1 << 30;

/// The packets of one frame, or of a part of one.
#[derive(Debug)]
pub(super) struct Packets {
    /// As a running time.
    pub pts: Duration,
    pub packets: Vec<Vec<u8>>,
    pub follows_gap: bool,
    pub starts_frame: bool,
    pub is_entry_point: bool,
}

#[derive(Debug)]
pub(super) enum Item {
    Caps(gst::Caps),
    Event(gst::Event),
    Buffer(gst::Buffer),
    Eos,
}

#[derive(Debug)]
enum Entry {
    Item(Item),
    Packets {
        packets: Packets,
        enqueued_at: Duration,
    },
    /// Packets were dropped here, so those up to the next entry point cannot be decoded.
    Discontinuity,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct FrameCounts {
    pub delivered: u64,
    pub dropped: u64,
}

impl FrameCounts {
    /// The counts of dropped frames come from the network, so they may be arbitrarily large.
    pub fn add(self, other: Self) -> Self {
        Self {
            delivered: self.delivered + other.delivered,
            dropped: self.dropped.saturating_add(other.dropped),
        }
    }
}

/// Conditions that have occurred since the last `take_alerts`.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Alerts {
    pub is_downstream_too_slow: bool,
    pub needs_key_frame: bool,
}

#[derive(Debug, Default)]
struct OverloadDetector {
    /// The minimum lateness since it exceeded `MAX_LATENESS`.
    baseline: Option<Duration>,
    previous: Duration,
    growth_frame_count: u32,
}

impl OverloadDetector {
    /// Returns whether downstream is too slow, given the `lateness` of the next frame.
    fn update(&mut self, lateness: Duration) -> bool {
        if lateness <= MAX_LATENESS {
            *self = Self::default();
            return false;
        }
        let baseline = self.baseline.map_or(lateness, |min| min.min(lateness));
        let is_growing = lateness > baseline + MAX_LATENESS_GROWTH && lateness >= self.previous;
        *self = Self {
            baseline: Some(baseline),
            previous: lateness,
            growth_frame_count: if is_growing {
                self.growth_frame_count + 1
            } else {
                0
            },
        };
        self.growth_frame_count >= MAX_GROWTH_FRAMES
    }
}

/// All times are running times.
#[derive(Debug, Default)]
pub(super) struct OutputQueue {
    entries: VecDeque<Entry>,
    byte_count: usize,
    /// How long after its timestamp a frame is due.
    pub latency: Duration,
    /// The muxers of GStreamer 1.22 wait for a paused stream in spite of its gap events.
    pub is_other_stream_paused: bool,
    overload: OverloadDetector,
    awaits_entry_point: bool,
    /// Whether a buffer, and so the segment that events must follow, has been output.
    has_output_buffer: bool,
    pub frames: FrameCounts,
    pub alerts: Alerts,
    pub log_id: gst::glib::GString,
}

impl OutputQueue {
    pub fn push_item(&mut self, item: Item) {
        gst::debug!(SRC_CAT, id = &self.log_id, "queueing {item:?}");
        // While downstream is blocked, a new gap event replaces the previous one.
        let is_gap = |item: &Item| matches!(item, Item::Event(event) if event.type_() == gst::EventType::Gap);
        if is_gap(&item) && matches!(self.entries.back(), Some(Entry::Item(last)) if is_gap(last)) {
            self.entries.pop_back();
        }
        self.entries.push_back(Entry::Item(item));
    }

    pub fn push_packets(&mut self, now: Duration, packets: Packets) {
        let is_overdue = || {
            let mut latenesses = self
                .entries
                .iter()
                .filter_map(|entry| self.lateness(now, entry));
            latenesses
                .next()
                .is_some_and(|lateness| lateness > MAX_LATENESS)
        };
        let has_stopped =
            self.byte_count > MAX_OVERDUE_BYTES && !self.is_other_stream_paused && is_overdue();
        if has_stopped || self.byte_count > MAX_BYTES {
            self.alerts.is_downstream_too_slow = true;
            gst::debug!(
                SRC_CAT,
                id = &self.log_id,
                "downstream is blocked, discarding {} queued bytes",
                self.byte_count
            );
            self.discard_queued_packets();
        }
        self.byte_count += packets.byte_count();
        self.entries.push_back(Entry::Packets {
            packets,
            enqueued_at: now,
        });
    }

    /// Counts `packets` as dropped instead of queueing them.
    pub fn drop_packets(&mut self, packets: &Packets) {
        self.frames.dropped += u64::from(packets.starts_frame);
        if !matches!(self.entries.back(), Some(Entry::Discontinuity)) {
            self.entries.push_back(Entry::Discontinuity);
        }
    }

    /// Keeps only the caps and the end of the stream.
    fn discard_queued_packets(&mut self) {
        self.entries.retain(|entry| {
            let starts_frame =
                matches!(entry, Entry::Packets { packets, .. } if packets.starts_frame);
            self.frames.dropped += u64::from(starts_frame);
            matches!(entry, Entry::Item(Item::Caps(_) | Item::Eos))
        });
        (self.byte_count, self.awaits_entry_point) = (0, true);
    }

    pub fn pop(&mut self, now: Duration) -> Option<Item> {
        loop {
            let entry = self.entries.pop_front()?;
            let lateness = self.lateness(now, &entry).unwrap_or_default();
            match entry {
                Entry::Item(Item::Event(_)) if !self.has_output_buffer => {}
                Entry::Item(item) => return Some(item),
                Entry::Discontinuity => self.awaits_entry_point = true,
                Entry::Packets { packets, .. } => {
                    self.byte_count -= packets.byte_count();
                    self.deliver_or_drop(packets, lateness);
                }
            }
        }
    }

    /// Returns the time that `entry` has spent in the queue past its due time. Lateness on arrival is
    /// excluded, since downstream has not caused it.
    fn lateness(&self, now: Duration, entry: &Entry) -> Option<Duration> {
        let Entry::Packets {
            packets,
            enqueued_at,
        } = entry
        else {
            return None;
        };
        Some(now.saturating_sub((packets.pts + self.latency).max(*enqueued_at)))
    }

    fn deliver_or_drop(&mut self, mut packets: Packets, lateness: Duration) {
        if packets.starts_frame && !self.awaits_entry_point && self.overload.update(lateness) {
            gst::debug!(
                SRC_CAT,
                id = &self.log_id,
                "downstream is too slow, lateness {lateness:?}: dropping until an entry point"
            );
            self.overload = OverloadDetector::default();
            (self.awaits_entry_point, self.alerts.is_downstream_too_slow) = (true, true);
        }
        if self.awaits_entry_point {
            if !packets.starts_frame || !packets.is_entry_point || lateness > MAX_LATENESS / 2 {
                self.frames.dropped += u64::from(packets.starts_frame);
                gst::debug!(
                    SRC_CAT,
                    id = &self.log_id,
                    "dropped {} packets with PTS {:?}, lateness {lateness:?}: awaiting a timely entry point",
                    packets.packets.len(),
                    packets.pts
                );
                self.alerts.needs_key_frame = true;
                return;
            }
            (self.awaits_entry_point, packets.follows_gap) = (false, true);
        }
        self.frames.delivered += u64::from(packets.starts_frame);
        self.has_output_buffer |= !packets.packets.is_empty();
        // Single buffers, not a list: a live source in GStreamer 1.22 logs a critical if it stops
        // while it holds a buffer list.
        for (index, bytes) in packets.packets.into_iter().enumerate().rev() {
            let mut buffer = gst::Buffer::from_mut_slice(bytes);
            buffer.make_mut().set_pts(clock_time(packets.pts));
            if packets.follows_gap && index == 0 {
                buffer.make_mut().set_flags(gst::BufferFlags::DISCONT);
            }
            self.entries.push_front(Entry::Item(Item::Buffer(buffer)));
        }
    }
}

impl Packets {
    /// Their size in memory, including the queue entry.
    fn byte_count(&self) -> usize {
        size_of::<Entry>() + self.packets.iter().map(Vec::len).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME_INTERVAL_MS: u64 = 40;

    /// Queues 500 frames with a key frame in every 25. After taking a frame, downstream is busy until
    /// `ready_time(pts, now)`. Returns the queue and the highest delay. All times are in ms.
    fn simulate_playback(
        frame_size: usize,
        latency_ms: u64,
        ready_time: impl Fn(u64, u64) -> u64,
    ) -> (OutputQueue, u64) {
        gst::init().unwrap();
        let mut queue = OutputQueue {
            latency: Duration::from_millis(latency_ms),
            ..OutputQueue::default()
        };
        let (mut busy_until, mut max_delay) = (0, 0);
        for now in 0..60_000 {
            let (index, time) = (now / FRAME_INTERVAL_MS, Duration::from_millis(now));
            if now % FRAME_INTERVAL_MS == 0 && index < 500 {
                let packets = Packets {
                    pts: time,
                    packets: vec![vec![0; frame_size]],
                    follows_gap: false,
                    starts_frame: true,
                    is_entry_point: index % 25 == 0,
                };
                queue.push_packets(time, packets);
            }
            if now >= busy_until
                && let Some(Item::Buffer(buffer)) = queue.pop(time)
            {
                let pts = buffer.pts().unwrap().mseconds();
                max_delay = max_delay.max(now - pts);
                busy_until = ready_time(pts, now);
            }
        }
        (queue, max_delay)
    }

    #[test]
    fn slow_decoder_gets_bounded_delay_and_counted_drops() {
        let (OutputQueue { frames, alerts, .. }, max_delay) =
            simulate_playback(100, 200, |_, now| now + 60);
        assert!(alerts.is_downstream_too_slow && alerts.needs_key_frame);
        assert_eq!(frames.delivered + frames.dropped, 500);
        assert!(
            frames.delivered > 250 && max_delay < 1100,
            "{frames:?} {max_delay}"
        );
    }

    #[test]
    fn waiting_downstream_loses_no_frame() {
        let long_latency = simulate_playback(200_000, 20_000, |pts, _| pts + 20_000);
        let sink_offset = simulate_playback(100, 200, |pts, _| pts + 1500);
        let blocked_muxer = simulate_playback(
            100,
            200,
            |pts, now| if pts == 4000 { 12_000 } else { now + 2 },
        );
        for (OutputQueue { frames, .. }, _) in [long_latency, sink_offset, blocked_muxer] {
            assert_eq!((frames.delivered, frames.dropped), (500, 0));
        }
    }

    #[test]
    fn stopped_downstream_bounds_memory() {
        let (OutputQueue { frames, alerts, .. }, _) =
            simulate_playback(200_000, 200, |_, _| u64::MAX);
        assert!(alerts.is_downstream_too_slow && frames.dropped > 300);
    }
}
