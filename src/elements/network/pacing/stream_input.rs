//! The timing state of one sink pad of a sender.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::elements::base::retiming::{MAX_TIMESTAMP_GAP, Retiming};
use crate::elements::network::link_events::LinkEventEmitter;
use crate::elements::network::ratepacer::muxed::get_late_input_time;
use crate::signal::link;

/// Separates the first frame after a backward step from the previous frame, so that they have
/// distinct frame times.
const MIN_FRAME_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BufferTiming {
    /// The running time before which the buffer must not be sent; zero without a timestamp.
    pub due_time: Duration,
    /// Whether the timestamp is a discontinuity, which has been removed from `due_time`.
    pub is_discontinuity: bool,
}

/// Maps the timestamps at one sink pad to continuous running times, and generates its link events.
#[derive(Debug, Default)]
pub(crate) struct StreamInput {
    /// The running time of the latest link query.
    pub last_query_time: Duration,
    /// Whether upstream is a live muxer; `None` until that has been queried for the current caps.
    pub is_live_muxed: Option<bool>,
    pub link_events: LinkEventEmitter,
    /// By stream index. A pad downstream of a funnel has several streams.
    retimings: BTreeMap<usize, Retiming>,
}

impl StreamInput {
    /// Returns the timing of the next `buffer` of `stream`. `now` is the current running time, or
    /// `None` if that starts with the first timestamp.
    pub fn retime_buffer(
        &mut self,
        stream: usize,
        now: Option<Duration>,
        segment: &gst::Segment,
        buffer: &gst::BufferRef,
    ) -> BufferTiming {
        let Some(timestamp) = link::due_time(segment, buffer) else {
            return BufferTiming::default();
        };
        let retiming = self.retimings.entry(stream).or_default();
        retiming.set_current_time(now);
        // An encoder that queries the link has already assigned a time to this frame, and the
        // retimed buffer must match it.
        let earliest_time = (retiming.last_time())
            .map_or(Duration::ZERO, |time| time + MIN_FRAME_INTERVAL)
            .max(self.last_query_time);
        let (due_time, is_discontinuity) = match get_late_input_time(retiming, timestamp) {
            Some(time) if self.is_live_muxed == Some(true) => (time, false),
            _ => retiming.map_timestamp(timestamp, earliest_time),
        };
        BufferTiming {
            due_time,
            is_discontinuity,
        }
    }

    /// Returns the retimed PTS of `buffer`, which must belong to the latest frame of `stream`.
    pub fn frame_time(
        &self,
        stream: usize,
        segment: &gst::Segment,
        buffer: &gst::BufferRef,
    ) -> Option<Duration> {
        let time = link::frame_time(segment, buffer)?;
        Some((self.retimings.get(&stream)).map_or(time, |retiming| retiming.to_link_time(time)))
    }

    /// Whether a timestamped buffer has arrived since the start or the last flush.
    pub fn has_timestamp(&self) -> bool {
        !self.retimings.is_empty()
    }

    pub fn flush(&mut self) {
        self.link_events.flush();
        self.retimings.clear();
        self.last_query_time = Duration::ZERO;
    }
}

/// Whether a link query for `query_time` is a forward discontinuity. Such a query must not block,
/// since the packets of its frame will be retimed to `now`.
pub(crate) fn is_timestamp_jump(query_time: Duration, now: Duration) -> bool {
    query_time > now + MAX_TIMESTAMP_GAP
}
