//! Priority scheduling, weighted fair queuing and bitrate allocation for the streams of one link.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::seconds::{RateEstimator, Seconds};
use ratecontrol_core::units::Bits;

/// EWMA time constant of each stream's send rate. Empirical: it trades noise against reaction time.
const RATE_TIME_CONSTANT: Seconds = Seconds::from_millis(500);
/// A stream is application-limited once its send rate has been below `APP_LIMITED_RATIO` times its
/// allocation for `APP_LIMITED_DELAY`. Only `APP_LIMITED_HEADROOM` times its send rate is then
/// reserved for it. Empirical: they trade link utilisation against the stream's ramp-up time.
const APP_LIMITED_RATIO: f64 = 0.6;
const APP_LIMITED_DELAY: Duration = Duration::from_secs(1);
const APP_LIMITED_HEADROOM: f64 = 1.1;
/// Minimum fraction of the link that is allocated to video, so that its bitrate is never zero.
const MIN_VIDEO_RATIO: f64 = 0.05;

/// In descending order of priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TrafficClass {
    Audio,
    Retransmission,
    Video,
}

#[derive(Debug)]
struct StreamQueue<T> {
    class: TrafficClass,
    weight: f64,
    /// Index 0 holds retransmissions, and index 1 all other packets.
    queues: [VecDeque<(T, Bits)>; 2],
    queued_bits: Bits,
    /// Bits sent divided by `weight`: the virtual time of fair queuing.
    virtual_time: f64,
    send_rate: RateEstimator,
    /// When `send_rate` last exceeded `APP_LIMITED_RATIO` times the allocation.
    last_saturated_time: Duration,
}

impl<T> StreamQueue<T> {
    /// Returns the class and the index of the first non-empty queue.
    fn select_queue(&self) -> Option<(TrafficClass, usize)> {
        match self.queues.iter().position(|queue| !queue.is_empty())? {
            0 => Some((self.class.min(TrafficClass::Retransmission), 0)),
            index => Some((self.class, index)),
        }
    }
}

/// A queue for each stream. Streams of one class are served in proportion to their weights.
#[derive(Debug)]
pub struct Scheduler<T> {
    streams: BTreeMap<usize, StreamQueue<T>>,
    /// Virtual time of the last video packet sent.
    virtual_time: f64,
}

impl<T> Default for Scheduler<T> {
    fn default() -> Self {
        Self {
            streams: BTreeMap::new(),
            virtual_time: 0.0,
        }
    }
}

impl<T> Scheduler<T> {
    /// Adds a stream, or updates its `class` and `weight`.
    pub fn open_stream(&mut self, now: Duration, stream: usize, class: TrafficClass, weight: u32) {
        let stream_queue = self.streams.entry(stream).or_insert_with(|| StreamQueue {
            class,
            weight: 1.0,
            queues: Default::default(),
            queued_bits: Bits::ZERO,
            virtual_time: 0.0,
            send_rate: RateEstimator::new(RATE_TIME_CONSTANT),
            last_saturated_time: now,
        });
        (stream_queue.class, stream_queue.weight) = (class, weight.max(1).into());
    }

    pub fn close_stream(&mut self, stream: usize) {
        self.streams.remove(&stream);
    }

    pub fn has_audio_and_video(&self) -> bool {
        let has_class = |class| {
            self.streams
                .values()
                .any(|stream_queue| stream_queue.class == class)
        };
        has_class(TrafficClass::Audio) && has_class(TrafficClass::Video)
    }

    pub fn push(&mut self, stream: usize, item: T, bits: Bits) {
        self.enqueue(stream, 1, item, bits);
    }

    /// Enqueues `item` with priority over all classes except audio.
    pub fn push_retransmission(&mut self, stream: usize, item: T, bits: Bits) {
        self.enqueue(stream, 0, item, bits);
    }

    fn enqueue(&mut self, stream: usize, queue_index: usize, item: T, bits: Bits) {
        if let Some(stream_queue) = self.streams.get_mut(&stream) {
            // An idle stream accumulates no credit.
            if stream_queue.select_queue().is_none() {
                stream_queue.virtual_time = stream_queue.virtual_time.max(self.virtual_time);
            }
            stream_queue.queues[queue_index].push_back((item, bits));
            stream_queue.queued_bits += bits;
        }
    }

    fn select_queue(&self) -> Option<(TrafficClass, usize, usize)> {
        (self.streams.iter())
            .filter_map(|(&stream, stream_queue)| {
                Some((
                    stream_queue.select_queue()?,
                    stream_queue.virtual_time,
                    stream,
                ))
            })
            .min_by(|a, b| a.0.0.cmp(&b.0.0).then(a.1.total_cmp(&b.1)))
            .map(|((class, queue_index), _, stream)| (class, stream, queue_index))
    }

    pub fn peek(&self) -> Option<(TrafficClass, &T, Bits)> {
        let (class, stream, queue_index) = self.select_queue()?;
        let (item, bits) = self.streams[&stream].queues[queue_index].front()?;
        Some((class, item, *bits))
    }

    /// Removes the next item, and charges its stream for it.
    pub fn pop(&mut self, now: Duration) -> Option<T> {
        let (class, stream, queue_index) = self.select_queue()?;
        let stream_queue = self.streams.get_mut(&stream)?;
        let (item, bits) = stream_queue.queues[queue_index].pop_front()?;
        stream_queue.queued_bits = stream_queue.queued_bits.saturating_sub(bits);
        if class == TrafficClass::Video {
            self.virtual_time = stream_queue.virtual_time;
        }
        stream_queue.virtual_time += bits.as_f64() / stream_queue.weight;
        stream_queue.send_rate.add(now, bits.as_f64());
        Some(item)
    }

    /// Removes the next item without charging its stream.
    pub fn discard_next(&mut self) -> Option<T> {
        let (_, stream, queue_index) = self.select_queue()?;
        let stream_queue = self.streams.get_mut(&stream)?;
        let (item, bits) = stream_queue.queues[queue_index].pop_front()?;
        stream_queue.queued_bits = stream_queue.queued_bits.saturating_sub(bits);
        Some(item)
    }

    /// Removes and returns all queued items of `stream`.
    pub fn clear_stream(&mut self, stream: usize) -> impl Iterator<Item = T> + use<T> {
        let queues = self.streams.get_mut(&stream).map(|stream_queue| {
            stream_queue.queued_bits = Bits::ZERO;
            std::mem::take(&mut stream_queue.queues)
        });
        (queues.into_iter().flatten().flatten()).map(|(item, _)| item)
    }

    pub fn is_empty(&self) -> bool {
        self.select_queue().is_none()
    }

    pub fn queued_bits(&self) -> Bits {
        self.streams
            .values()
            .map(|stream_queue| stream_queue.queued_bits)
            .sum()
    }

    pub fn stream_queued_bits(&self, stream: usize) -> Bits {
        self.streams
            .get(&stream)
            .map_or(Bits::ZERO, |stream_queue| stream_queue.queued_bits)
    }

    pub fn queued_retransmission_bits(&self, stream: usize) -> Bits {
        let stream_queue = self.streams.get(&stream);
        (stream_queue
            .iter()
            .flat_map(|stream_queue| &stream_queue.queues[0])
            .map(|&(_, bits)| bits))
        .sum()
    }

    /// Total send rate of the audio streams, in bit/s.
    pub fn audio_rate(&self, now: Duration) -> f64 {
        let audio_queues = self
            .streams
            .values()
            .filter(|stream_queue| stream_queue.class == TrafficClass::Audio);
        audio_queues
            .map(|stream_queue| stream_queue.send_rate.get(now))
            .sum()
    }

    /// Records which streams use their allocation of `total_rate` (bit/s). Call it at least several
    /// times a second.
    pub fn update_saturation(&mut self, now: Duration, total_rate: f64) {
        let select_saturated = |(&stream, stream_queue): (&usize, &StreamQueue<T>)| {
            let is_saturated = stream_queue.send_rate.get(now)
                > APP_LIMITED_RATIO * self.allocate_bitrate(now, stream, total_rate);
            is_saturated.then_some(stream)
        };
        for stream in self
            .streams
            .iter()
            .filter_map(select_saturated)
            .collect::<Vec<_>>()
        {
            self.streams
                .entry(stream)
                .and_modify(|stream_queue| stream_queue.last_saturated_time = now);
        }
    }

    /// Returns the allocation of `stream` out of `total_rate`, in bit/s. Audio is not limited. The
    /// remainder is divided among video streams by weight, and the unused allocation of an
    /// application-limited stream is redistributed.
    pub fn allocate_bitrate(&self, now: Duration, stream: usize, total_rate: f64) -> f64 {
        let Some(own_queue) = self
            .streams
            .get(&stream)
            .filter(|stream_queue| stream_queue.class == TrafficClass::Video)
        else {
            return total_rate;
        };
        let video_rate = (total_rate - self.audio_rate(now)).max(MIN_VIDEO_RATIO * total_rate);
        let video_queues = || {
            self.streams
                .iter()
                .filter(|(_, stream_queue)| stream_queue.class == TrafficClass::Video)
        };
        let total_weight: f64 = video_queues()
            .map(|(_, stream_queue)| stream_queue.weight)
            .sum();
        let (mut remaining_rate, mut remaining_weight) = (video_rate, total_weight);
        for (_, stream_queue) in video_queues().filter(|&(&other, _)| other != stream) {
            let reserved_rate = APP_LIMITED_HEADROOM * stream_queue.send_rate.get(now);
            if now > stream_queue.last_saturated_time + APP_LIMITED_DELAY
                && reserved_rate < video_rate * stream_queue.weight / total_weight
            {
                (remaining_rate, remaining_weight) = (
                    remaining_rate - reserved_rate,
                    remaining_weight - stream_queue.weight,
                );
            }
        }
        remaining_rate * own_queue.weight / remaining_weight
    }
}
