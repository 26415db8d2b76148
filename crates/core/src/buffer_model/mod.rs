//! Encoder-side leaky-bucket model of the link's send queue.

mod branches;
mod bucket;
mod overhead;
#[cfg(test)]
mod properties;
mod report;
mod state;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use crate::units::{BitRate, Bits};
pub use branches::{LinkId, MultiLinkModel};
use bucket::LeakyBucket;
use overhead::{Overhead, OverheadEstimator};
pub use report::{IngressCounters, LinkEvent, LinkReport, ReceiverState, Traffic};
pub use state::LinkState;

/// A frame that no link has counted within this time is considered lost upstream of the link.
/// Empirical.
const PENDING_FRAME_TIMEOUT: Duration = Duration::from_secs(2);

/// Maximum time from the encoder to the link, unless a muxer buffers the frame. Empirical.
const MAX_TRANSIT_TIME: Duration = Duration::from_millis(80);

/// Per-frame decay factor of `peak_transit_time`. Slow frames occur at scene cuts, so the peak has
/// to persist for several hundred frames.
const TRANSIT_TIME_DECAY: f64 = 0.997;
/// Upper bound on `frame_interval`. A longer gap is a pause in the source, and exceeds the time
/// that one frame may occupy the link.
const MAX_FRAME_INTERVAL: Duration = Duration::from_millis(50);
/// Tolerance for timestamps that elements between the encoder and the link have rounded.
const TIMESTAMP_TOLERANCE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
struct SentFrame {
    time: Duration,
    coded_bits: Bits,
    /// Start of the frame's delay measurement, on the link's clock.
    delay_start: Duration,
}

/// Provides an encoder with the available rate and the backlog before each frame.
#[derive(Debug, Default)]
pub struct SendBufferModel {
    /// Drains at the encoder's bitrate ceiling, or at its fallback rate.
    local_bucket: LeakyBucket,
    /// The link's queue according to [`LinkEvent`]s.
    event_bucket: LeakyBucket,
    announced_rate: Option<BitRate>,
    /// Frames that the link may not have counted completely, oldest first.
    pending: VecDeque<SentFrame>,
    /// Count and total size of the frames removed from `pending` since the last overhead sample.
    retired: (u32, Bits),
    /// The link's `completed` counters at the last overhead sample.
    completed_traffic: Option<Traffic>,
    overhead_estimator: OverheadEstimator,
    first_frame: Option<Duration>,
    /// Our timestamps minus the link's. Muxers start their timestamps at zero.
    timestamp_offset: Option<Duration>,
    /// Start of the delay measurement for the most recently queried frame.
    delay_start: Duration,
    /// Decaying maximum of the time to encode a frame and deliver it to the link.
    peak_transit_time: Duration,
    /// Time of the most recently queried frame. `frame_interval` is its distance from the previous
    /// one.
    last_query_time: Duration,
    frame_interval: Duration,
}

impl SendBufferModel {
    /// Advances the model to `time`, and returns the link state for the frame at that time.
    ///
    /// `ceiling` and `fallback` are in coded bits and apply from `time` on. `fallback` is used if
    /// neither `ceiling` nor a link provides a rate.
    pub fn update_link_state(
        &mut self,
        time: Duration,
        report: Option<&LinkReport>,
        ceiling: Option<BitRate>,
        fallback: BitRate,
    ) -> LinkState {
        self.retire_before(time.saturating_sub(PENDING_FRAME_TIMEOUT));
        if time > self.last_query_time {
            (self.last_query_time, self.frame_interval) =
                (time, (time - self.last_query_time).min(MAX_FRAME_INTERVAL));
        }
        self.delay_start = report.map_or(time, |report| report.at.max(time));
        self.peak_transit_time = self.peak_transit_time.mul_f64(TRANSIT_TIME_DECAY);
        let local_rate = ceiling.unwrap_or(fallback);
        self.local_bucket.set_rate(time, local_rate);
        self.event_bucket
            .set_rate(time, self.announced_rate.unwrap_or(local_rate));

        let event_state = to_coded_bits(self.event_bucket, Overhead::NONE);
        let local_state = to_coded_bits(self.local_bucket, Overhead::NONE);
        let link = match report {
            Some(report) => self.apply_report(time, report),
            None if self.announced_rate.is_some() => Some(event_state),
            // An occupancy event alone can increase the backlog, but provides no rate.
            None => return event_state.most_restrictive(local_state),
        };
        match (link, ceiling) {
            (None, _) => local_state,
            (Some(link), Some(_)) => apply_ceiling(link, local_state, self.frame_interval),
            (Some(link), None) => {
                // Synchronise the local bucket, so a ceiling set later starts from the actual
                // backlog.
                self.local_bucket.level = link.backlog;
                link
            }
        }
    }

    /// Returns the part of `max_delay` that remains for transmitting a frame in `state`. With a
    /// live source, encoding time is subtracted unless it overlaps with draining the backlog.
    pub fn remaining_delay(&self, state: &LinkState, max_delay: Duration) -> Duration {
        let idle_time = self
            .peak_transit_time
            .saturating_sub(state.rate.time_for(state.backlog));
        max_delay - idle_time.min(max_delay / 3)
    }

    pub fn on_frame_sent(&mut self, time: Duration, coded_bits: Bits) {
        self.first_frame.get_or_insert(time);
        self.local_bucket.add(time, coded_bits);
        self.event_bucket.add(time, coded_bits);
        self.pending.push_back(SentFrame {
            time,
            coded_bits,
            delay_start: self.delay_start,
        });
    }

    /// Resets all state except `announced_rate`, which is valid until the next data-rate event.
    pub fn restart(&mut self) {
        *self = Self {
            announced_rate: self.announced_rate,
            ..Self::default()
        };
    }

    pub fn handle_event(&mut self, event: LinkEvent) {
        match event {
            LinkEvent::DataRate { at, rate } => {
                self.event_bucket.set_rate(at, rate);
                self.announced_rate = Some(rate);
            }
            LinkEvent::Occupancy { at, backlog } => {
                self.event_bucket.updated_at = at;
                self.event_bucket.level = backlog;
                for frame in self.pending.iter().filter(|frame| frame.time > at) {
                    self.event_bucket.add(frame.time, frame.coded_bits);
                }
            }
        }
    }

    /// Returns the state for the backlog in `report` plus the frames still in transit to the link,
    /// or `None` if `report` has no rate.
    fn apply_report(&mut self, time: Duration, report: &LinkReport) -> Option<LinkState> {
        self.retire_completed_frames(time, &report.counters);
        let newest_traffic = report.counters.total.since(report.counters.completed);
        // Include the newest frame as soon as it has arrived completely: after the first picture it
        // is the only overhead sample.
        let mut estimator = self.overhead_estimator;
        if self.pending.len() == 1 && newest_traffic.bits >= self.pending[0].coded_bits {
            estimator.add_sample(
                1,
                self.pending[0].coded_bits,
                newest_traffic,
                report.counters.largest_packet,
            );
        }
        let overhead = estimator.overhead();
        let mut link = LeakyBucket {
            updated_at: report.at,
            rate: report.rate?,
            level: report.backlog,
        };
        // Matching by size also works if packets have no timestamps or identical ones.
        let mut arrived_bits = newest_traffic.bits;
        for frame in &self.pending {
            // A muxer buffers a partial packet until the next frame, so that frame must not wait
            // for it. Also, this frame's first bytes were sent in a packet of the previous frame.
            let is_buffered_by_muxer = report.counters.has_only_full_packets()
                && report.backlog == Bits::ZERO
                && time > frame.time + MAX_TRANSIT_TIME
                && frame.coded_bits < arrived_bits + Bits(2 * report.counters.largest_packet.0);
            if arrived_bits < frame.coded_bits && !is_buffered_by_muxer {
                link.add(
                    frame.time,
                    overhead
                        .wire_bits(frame.coded_bits)
                        .saturating_sub(arrived_bits),
                );
            }
            arrived_bits = arrived_bits.saturating_sub(frame.coded_bits);
        }
        link.drain_until(time);
        Some(to_coded_bits(link, overhead))
    }

    /// Retires the frames that precede the link's newest frame, and updates the overhead estimate.
    fn retire_completed_frames(&mut self, time: Duration, counters: &IngressCounters) {
        if let (Some(first_sent), Some(first_counted), Some(last_counted)) =
            (self.first_frame, counters.first_frame, counters.last_frame)
        {
            let offset = self
                .timestamp_offset
                .unwrap_or(first_sent.saturating_sub(first_counted));
            // Limit the offset: the link cannot have counted a frame later than `time`.
            let offset = offset.min(time.saturating_sub(last_counted));
            self.timestamp_offset = Some(offset);
            self.retire_before((last_counted + offset).saturating_sub(TIMESTAMP_TOLERANCE));
            // Exclude the first picture, whose transit time includes encoder initialisation.
            if let Some((frame, arrival)) = self.pending.front().zip(counters.last_arrival)
                && frame.time > first_sent
                && frame.time <= last_counted + offset + TIMESTAMP_TOLERANCE
            {
                self.peak_transit_time = self
                    .peak_transit_time
                    .max(arrival.saturating_sub(frame.delay_start));
            }
        }

        let (frame_count, coded_bits) = self.retired;
        let completed = counters.completed;
        match self.completed_traffic {
            Some(previous)
                if self.first_frame.is_some() && completed.packets >= previous.packets =>
            {
                if frame_count == 0 || completed.packets == previous.packets {
                    return;
                }
                self.overhead_estimator.add_sample(
                    frame_count,
                    coded_bits,
                    completed.since(previous),
                    counters.largest_packet,
                );
                self.completed_traffic = Some(completed);
            }
            // Traffic counted before our first frame belongs to another stream.
            _ if self.first_frame.is_none() => self.completed_traffic = Some(counters.total),
            _ => self.completed_traffic = Some(completed),
        }
        self.retired = Default::default();
    }

    fn retire_before(&mut self, time: Duration) {
        while let Some(frame) = self.pending.front().filter(|frame| frame.time < time) {
            self.retired = (
                self.retired.0.saturating_add(1),
                self.retired.1 + frame.coded_bits,
            );
            self.pending.pop_front();
        }
    }
}

fn to_coded_bits(wire: LeakyBucket, overhead: Overhead) -> LinkState {
    LinkState {
        rate: BitRate((wire.rate.as_f64() / overhead.expansion_ratio) as u64),
        backlog: Bits::from_f64(wire.level.as_f64() / overhead.expansion_ratio),
        frame_overhead: Bits::from_f64(overhead.bits_per_frame / overhead.expansion_ratio),
    }
}

/// Combines `link` with the encoder's `ceiling`. Per-frame overhead, such as muxer padding or
/// audio, first uses the link capacity above the ceiling.
fn apply_ceiling(link: LinkState, ceiling: LinkState, interval: Duration) -> LinkState {
    let spare_bits = BitRate(link.rate.0.saturating_sub(ceiling.rate.0)).bits_in(interval);
    let combined = link.most_restrictive(ceiling);
    LinkState {
        frame_overhead: (combined.frame_overhead)
            .min(link.frame_overhead.saturating_sub(spare_bits)),
        ..combined
    }
}
