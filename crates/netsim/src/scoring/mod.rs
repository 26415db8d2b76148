//! The quality of a stream at the receiver: frames on time, freezes, and the displayed picture.
//!
//! Simulated calls and `ratelab`'s real pipelines both describe a stream as one [`FrameRecord`] per
//! source frame, and evaluate it with [`Scorer`].

mod display;
mod psnr;
pub mod statistics;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

use ratecontrol_core::units::Bits;

pub use display::{Deadline, Picture, Screen};
pub use psnr::cap_psnr;

/// A longer interval between two delivered frames is a freeze, as in the `stats` of `rtplinksrc`.
const FREEZE_THRESHOLD: Duration = Duration::from_millis(200);
/// Raises the threshold below 7.5 fps, so that a regular frame interval is never a freeze.
const MIN_FREEZE_FRAME_INTERVALS: f64 = 1.5;

/// One source frame. All times are relative to the start of the media.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FrameRecord {
    pub capture_time: Duration,
    /// Coded size; zero if the frame was skipped.
    pub bits: Bits,
    pub is_key: bool,
    /// When the receiver output the frame; `None` if it was skipped or lost.
    pub delivery_time: Option<Duration>,
    /// The receiver's timestamp for the frame, if the transport assigns one.
    pub playout_time: Option<Duration>,
}

impl FrameRecord {
    pub fn is_coded(&self) -> bool {
        self.bits > Bits::ZERO
    }

    pub fn is_delivered(&self) -> bool {
        self.delivery_time.is_some()
    }

    /// Time from capture to delivery.
    pub fn delay(&self) -> Option<Duration> {
        Some(self.delivery_time?.saturating_sub(self.capture_time))
    }
}

/// Computes metrics over a window of a stream. Frames outside the window still determine what is
/// displayed inside it.
#[derive(Clone, Debug)]
pub struct Scorer<'a> {
    all_frames: &'a [FrameRecord],
    frame_rate: f64,
    deadline: Deadline,
    /// Indices into `all_frames`.
    window: Range<usize>,
    window_seconds: f64,
}

impl<'a> Scorer<'a> {
    /// Scores all `frames`, which are in capture order at `frame_rate` frames per second.
    pub fn new(frames: &'a [FrameRecord], frame_rate: f64, deadline: Deadline) -> Self {
        Self {
            all_frames: frames,
            frame_rate,
            deadline,
            window: 0..frames.len(),
            window_seconds: frames.len() as f64 / frame_rate,
        }
    }

    /// Sets the window to the frames whose capture time is in `seconds`.
    pub fn with_time_window(self, seconds: Range<f64>) -> Self {
        let [start, end] = [seconds.start, seconds.end].map(|limit| {
            (self.all_frames).partition_point(|frame| frame.capture_time.as_secs_f64() < limit)
        });
        Self {
            window: start..end,
            window_seconds: seconds.end - seconds.start,
            ..self
        }
    }

    /// Sets the window to the frames from index `first` on.
    pub fn with_first_frame(self, first: usize) -> Self {
        let window = first..self.all_frames.len();
        Self {
            window_seconds: window.len() as f64 / self.frame_rate,
            window,
            ..self
        }
    }

    /// The frames in the window, including skipped ones.
    pub fn frames(&self) -> &'a [FrameRecord] {
        &self.all_frames[self.window.clone()]
    }

    /// Coded bitrate of the delivered frames, in bit/s.
    pub fn delivered_bitrate(&self) -> f64 {
        let delivered = self.frames().iter().filter(|frame| frame.is_delivered());
        delivered.map(|frame| frame.bits).sum::<Bits>().as_f64() / self.window_seconds
    }

    /// The fraction of frames that were skipped or lost.
    pub fn missing_ratio(&self) -> f64 {
        statistics::mean((self.frames().iter()).map(|frame| f64::from(!frame.is_delivered())))
    }

    /// The 95th percentile of the delivered frames' delay; `None` if none was delivered.
    pub fn p95_delay(&self) -> Option<Duration> {
        let delays = self.frames().iter().filter_map(FrameRecord::delay);
        statistics::percentile_by(delays, 0.95, Duration::cmp)
    }

    /// The fraction of frames for which that frame or a later one is delivered by its deadline.
    pub fn on_time_ratio(&self) -> f64 {
        let mut next_delivery = None;
        let mut on_time_count = 0_u32;
        for index in (self.window.start..self.all_frames.len()).rev() {
            let frame = &self.all_frames[index];
            next_delivery = frame.delivery_time.or(next_delivery);
            let is_on_time = next_delivery.is_some_and(|time| {
                self.deadline
                    .is_met(time.saturating_sub(frame.capture_time))
            });
            on_time_count += u32::from(is_on_time && index < self.window.end);
        }
        f64::from(on_time_count) / self.window.len() as f64
    }

    /// The intervals between the delivery times of consecutive delivered frames.
    pub fn delivery_gaps(&self) -> impl Iterator<Item = Duration> + use<'a> {
        let times = (self.frames().iter()).filter_map(|frame| frame.delivery_time);
        (times.clone().zip(times.skip(1))).map(|(previous, next)| next.saturating_sub(previous))
    }

    /// The freezes, clipped to the span from the deadline of the window's first frame to that of its
    /// last. The wait for the first picture and an outage at the end of the stream are included.
    pub fn freezes(&self) -> Vec<Range<Duration>> {
        let (Some(first), Some(last), Some(final_frame)) = (
            self.frames().first(),
            self.frames().last(),
            self.all_frames.last(),
        ) else {
            return Vec::new();
        };
        let [start, end] = [first, last].map(|frame| self.deadline.due_time(frame.capture_time));
        let threshold = Duration::from_secs_f64(MIN_FREEZE_FRAME_INTERVALS / self.frame_rate)
            .max(FREEZE_THRESHOLD);

        let mut freezes = Vec::new();
        let mut previous = Duration::ZERO;
        for time in (self.all_frames.iter()).filter_map(|frame| frame.delivery_time) {
            if time > previous + threshold {
                freezes.push(previous.max(start)..time.min(end));
            }
            previous = time;
        }
        if !final_frame.is_delivered() && final_frame.capture_time > previous + threshold {
            freezes.push(previous.max(start)..end);
        }
        freezes.retain(|freeze| !freeze.is_empty());
        freezes
    }

    /// The fraction of the window's duration that is in [`Self::freezes`].
    pub fn frozen_ratio(&self) -> f64 {
        let durations = (self.freezes().into_iter()).map(|freeze| freeze.end - freeze.start);
        (durations.sum::<Duration>().as_secs_f64() / self.window_seconds).min(1.0)
    }

    /// For each frame in the window, the index of the frame that is displayed at its deadline;
    /// `None` before the first picture.
    pub fn displayed_indices(&self) -> impl Iterator<Item = Option<usize>> + use<'a> {
        let pictures = (self.all_frames.iter().enumerate()).filter_map(|(index, frame)| {
            Some(Picture {
                capture_time: frame.capture_time,
                delivery_time: frame.delivery_time?,
                content: index,
            })
        });
        let mut screen = Screen::new(pictures, self.deadline);
        let mut displayed = None;
        self.frames().iter().map(move |frame| {
            displayed = screen.advance(frame.capture_time).or(displayed);
            displayed
        })
    }

    /// Mean PSNR in dB of the displayed pictures, estimated from frame sizes alone. Use it only to
    /// compare two simulated runs.
    pub fn modelled_psnr(&self) -> f64 {
        let coded_psnr = psnr::model_coded_psnr(self.all_frames);
        let pairs = self.window.clone().zip(self.displayed_indices());
        statistics::mean(pairs.map(|(index, displayed)| match displayed {
            Some(displayed) => psnr::model_displayed_psnr(coded_psnr[displayed], index - displayed),
            None => psnr::GREY_SCREEN_PSNR,
        }))
    }
}
