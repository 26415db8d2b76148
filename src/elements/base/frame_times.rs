//! Derives a monotonic running time for every raw frame, even with missing or invalid timestamps.

use std::collections::VecDeque;
use std::time::Duration;

use super::retiming::MAX_TIMESTAMP_REORDER;
use crate::signal::link::{clock_time, running_time};

/// Frame interval if neither caps nor buffer durations specify one: 30 fps.
const DEFAULT_INTERVAL: Duration = Duration::from_nanos(1_000_000_000 / 30);
/// Number of recent intervals from which the frame interval is estimated. Empirical.
const INTERVAL_HISTORY_LENGTH: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrameTime {
    /// Running time, strictly greater than the previous frame's.
    pub time: Duration,
    /// Estimated interval between frames. Never zero.
    pub interval: Duration,
    /// Set for the first frame whose time was derived. The caller then posts
    /// [`FrameTimes::WARNING`].
    pub needs_warning: bool,
}

impl FrameTime {
    /// Uses the caps' `framerate` as the interval, without a timestamp history.
    pub fn nominal(time: Duration, framerate: gst::Fraction) -> Self {
        Self {
            time,
            interval: nominal_interval(framerate).unwrap_or(DEFAULT_INTERVAL),
            needs_warning: false,
        }
    }

    /// Returns a gap event for this skipped frame, so a muxer does not delay audio to wait for it.
    pub fn gap_event(&self, segment: &gst::Segment) -> Option<gst::Event> {
        let segment = segment.downcast_ref::<gst::ClockTime>()?;
        let start = segment.position_from_running_time(clock_time(self.time))?;
        Some(
            gst::event::Gap::builder(start)
                .duration(clock_time(self.interval))
                .build(),
        )
    }

    /// Returns the PTS that corresponds to `self.time`. `pts` is the frame's original PTS.
    pub fn pts(
        &self,
        segment: &gst::Segment,
        pts: Option<gst::ClockTime>,
    ) -> Option<gst::ClockTime> {
        let time = gst::ClockTime::try_from(self.time).ok();
        let segment = segment
            .downcast_ref::<gst::ClockTime>()
            .filter(|segment| segment.to_running_time(pts) != time);
        segment
            .and_then(|segment| segment.position_from_running_time(time))
            .or(pts)
    }

    /// Sets the PTS of `buffer` to `self.time`, so a bin and its child encoder use the same time.
    pub fn apply_pts(&self, segment: &gst::Segment, buffer: &mut gst::Buffer) {
        if self.needs_pts_update(segment, buffer) {
            let pts = self.pts(segment, buffer.pts());
            buffer.make_mut().set_pts(pts);
        }
    }

    pub fn needs_pts_update(&self, segment: &gst::Segment, buffer: &gst::BufferRef) -> bool {
        self.pts(segment, buffer.pts()) != buffer.pts()
    }
}

/// Returns the frame interval of `framerate`, or `None` for a variable frame rate.
pub(crate) fn nominal_interval(framerate: gst::Fraction) -> Option<Duration> {
    let seconds = Duration::from_secs(framerate.denom().try_into().ok()?);
    (seconds.checked_div(framerate.numer().try_into().ok()?)).filter(|interval| !interval.is_zero())
}

#[derive(Debug, Default)]
pub(crate) struct FrameTimes {
    last_time: Option<Duration>,
    /// The latest increasing timestamp, and the number of frames since it.
    last_timestamp: Option<(Duration, u32)>,
    /// Offset added to timestamps after they have restarted.
    timestamp_offset: Duration,
    intervals: VecDeque<Duration>,
    warned: bool,
}

impl FrameTimes {
    pub const WARNING: &str = "Frames have missing, repeated or backward timestamps, so their \
        times are derived from the frame rate. Set do-timestamp=true on the source, or add videorate.";

    pub fn next_frame_time(
        &mut self,
        segment: &gst::Segment,
        pts: Option<gst::ClockTime>,
        duration: Option<gst::ClockTime>,
        framerate: gst::Fraction,
    ) -> FrameTime {
        let nominal = (nominal_interval(framerate).or(duration.map(Duration::from)))
            .filter(|interval| !interval.is_zero())
            .unwrap_or(DEFAULT_INTERVAL);
        self.advance(pts.and_then(|pts| running_time(segment, pts)), nominal)
    }

    /// Resets the state after a flush, which restarts running time. The warning is not repeated.
    pub fn reset(&mut self) {
        *self = Self {
            warned: self.warned,
            ..Self::default()
        };
    }

    fn advance(&mut self, timestamp: Option<Duration>, nominal: Duration) -> FrameTime {
        let has_advanced = self.record_timestamp(timestamp, nominal);
        let interval = self.estimate_interval(nominal);
        let timestamp = timestamp.map(|timestamp| timestamp + self.timestamp_offset);
        let time = match (timestamp, self.last_time) {
            (timestamp, None) => timestamp.unwrap_or_default(),
            (Some(timestamp), Some(last)) if timestamp > last => timestamp,
            // Advance by half an interval, so the timestamps catch up with previously derived
            // times.
            (_, Some(last)) if has_advanced => last + (interval / 2).max(Duration::from_nanos(1)),
            (_, Some(last)) => last + interval,
        };
        self.last_time = Some(time);
        let needs_warning = !has_advanced && !self.warned;
        self.warned |= needs_warning;
        FrameTime {
            time,
            interval,
            needs_warning,
        }
    }

    /// Records `timestamp`, and returns whether it is later than the previous one.
    fn record_timestamp(&mut self, timestamp: Option<Duration>, nominal: Duration) -> bool {
        match (timestamp, self.last_timestamp) {
            (Some(timestamp), None) => {
                self.last_timestamp = Some((timestamp, 1));
                true
            }
            (Some(timestamp), Some((last, frames))) if timestamp > last => {
                if self.intervals.len() == INTERVAL_HISTORY_LENGTH {
                    self.intervals.pop_front();
                }
                self.intervals.push_back((timestamp - last) / frames);
                self.last_timestamp = Some((timestamp, 1));
                true
            }
            (Some(timestamp), Some((last, _))) if last - timestamp > MAX_TIMESTAMP_REORDER => {
                let resume_time =
                    self.last_time.unwrap_or_default() + self.estimate_interval(nominal);
                self.timestamp_offset = resume_time.saturating_sub(timestamp);
                self.last_timestamp = Some((timestamp, 1));
                false
            }
            (_, last) => {
                self.last_timestamp = last.map(|(last, frames)| (last, frames.saturating_add(1)));
                false
            }
        }
    }

    /// Returns the `nominal` interval, unless the measured one differs from it by an eighth or
    /// more.
    fn estimate_interval(&self, nominal: Duration) -> Duration {
        let Some(&max_interval) = self.intervals.iter().max() else {
            return nominal;
        };
        // Exclude the longest interval, so a single pause does not change the frame rate.
        let total: Duration = self.intervals.iter().sum();
        let measured = match self.intervals.len() as u32 {
            1 => total,
            count => (total - max_interval) / (count - 1),
        };
        if measured.is_zero() || measured.abs_diff(nominal) < nominal / 8 {
            nominal
        } else {
            measured
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the frame times in ms, the last interval in ms and the warning count, at a nominal
    /// 25 fps.
    fn derive_times(timestamps: &[Option<u64>]) -> (Vec<u128>, u128, usize) {
        let mut times = FrameTimes::default();
        let frames: Vec<_> = (timestamps.iter())
            .map(|timestamp| {
                times.advance(
                    timestamp.map(Duration::from_millis),
                    Duration::from_millis(40),
                )
            })
            .collect();
        (
            frames.iter().map(|frame| frame.time.as_millis()).collect(),
            frames.last().unwrap().interval.as_millis(),
            frames.iter().filter(|frame| frame.needs_warning).count(),
        )
    }

    #[test]
    fn timestamps_override_the_caps_but_jitter_and_a_pause_do_not() {
        assert_eq!(
            derive_times(&[0, 100, 200].map(Some)),
            (vec![0, 100, 200], 100, 0)
        );
        assert_eq!(derive_times(&[0, 42, 79, 1120, 1161].map(Some)).1, 40);
    }

    #[test]
    fn missing_timestamps_are_derived_with_one_warning() {
        assert_eq!(derive_times(&[None; 3]), (vec![0, 40, 80], 40, 1));
        assert_eq!(
            derive_times(&[Some(0), None, None, Some(120)]),
            (vec![0, 40, 80, 120], 40, 1)
        );
    }

    #[test]
    fn repeated_timestamps_cause_no_drift() {
        let timestamps: Vec<_> = (0..100).map(|frame| Some(frame / 2 * 40)).collect();
        let (times, interval, warnings) = derive_times(&timestamps);
        assert!(times.is_sorted_by(|a, b| a < b));
        assert_eq!((times[99], interval, warnings), (1980, 20, 1));
    }

    #[test]
    fn time_stays_monotonic_when_timestamps_restart() {
        let timestamps = [5000, 5040, 0, 40, 120].map(Some);
        assert_eq!(
            derive_times(&timestamps),
            (vec![5000, 5040, 5080, 5120, 5200], 40, 1)
        );
    }
}
