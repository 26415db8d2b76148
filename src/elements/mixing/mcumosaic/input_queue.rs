//! Selects the input frame that is nearest in time to each mosaic frame.

use std::sync::Arc;
use std::time::Duration;

use gst_base::AggregatorPad;
use gst_base::prelude::*;
use gst_video::VideoInfo;

use crate::elements::base::frame_times::FrameTimes;
use crate::signal::link::running_time;
use crate::signal::motion::MotionMeta;
use ratecontrol_core::control::macroblock::mixing::{MotionField, Rect};

/// Running time and duration of one mosaic frame.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tick {
    pub time: Duration,
    pub interval: Duration,
}

/// Start time and minimum duration of an input frame.
#[derive(Clone, Copy)]
struct FrameSpan {
    start: Duration,
    duration: Duration,
}

impl FrameSpan {
    /// A frame that starts before the returned time is at least as close to `tick` as its
    /// successor.
    fn cutoff(&self, tick: Tick) -> Duration {
        tick.time + tick.interval.min(self.duration) / 2
    }
}

#[derive(Clone)]
pub(super) struct Frame {
    pub buffer: gst::Buffer,
    pub info: Arc<VideoInfo>,
}

pub(super) fn compute_frame_rect(info: &VideoInfo) -> Rect {
    Rect::from_size((info.width() as usize, info.height() as usize))
}

impl Frame {
    pub fn area(&self) -> Rect {
        compute_frame_rect(&self.info)
    }
}

/// An input frame that has not been drawn yet.
pub(super) struct PendingFrame {
    pub frame: Frame,
    /// The decoder's motion vectors, relative to the last drawn frame.
    pub motion: Option<MotionField>,
}

#[derive(Default)]
pub(super) struct InputQueue {
    pub info: Option<Arc<VideoInfo>>,
    pub pending_frame: Option<PendingFrame>,
    /// Whether a live mosaic waits for this pad. Cleared when the pad misses a frame.
    pub is_awaited: bool,
    pub has_invalid_timestamps: bool,
    times: FrameTimes,
    /// Span of the buffer at the head of the pad's queue. `dequeued_span` is that of the last
    /// dequeued one.
    queued_span: Option<FrameSpan>,
    dequeued_span: Option<FrameSpan>,
    /// End time of the latest picture, or the tick at which it was dequeued if that is later.
    shown_until: Duration,
    /// The decoder's frame index of the latest picture.
    decoder_frame_index: Option<u64>,
}

impl InputQueue {
    pub fn flush(&mut self) {
        self.times.reset();
        *self = Self {
            info: self.info.take(),
            times: std::mem::take(&mut self.times),
            ..Self::default()
        };
    }

    /// Dequeues the frames that are due at `tick`. Returns true if no closer frame can arrive.
    pub fn dequeue_due_frames(
        &mut self,
        pad: &AggregatorPad,
        is_absent: impl Fn() -> bool,
        tick: Tick,
    ) -> bool {
        // Peeking no further than necessary makes the selection independent of thread timing.
        while !self.covers_tick(tick) {
            let Some(buffer) = pad.peek_buffer() else {
                return pad.is_eos();
            };
            if is_placeholder(&buffer) {
                if is_absent() {
                    return true;
                }
                pad.drop_buffer();
                continue;
            }
            let span = self
                .queued_span
                .unwrap_or_else(|| self.compute_span(pad, &buffer));
            self.is_awaited = true;
            if span.start >= span.cutoff(tick) {
                self.queued_span = Some(span);
                return true;
            }
            pad.drop_buffer();
            (self.queued_span, self.dequeued_span) = (None, Some(span));
            if let Some(info) = self.info.clone().filter(|_| !is_gap(&buffer)) {
                self.shown_until = tick.time.max(span.start + span.duration);
                self.store_frame(Frame { buffer, info });
            }
        }
        true
    }

    /// Whether the last dequeued frame is the one to show at `tick`.
    pub fn covers_tick(&self, tick: Tick) -> bool {
        (self.dequeued_span).is_some_and(|span| span.start + span.duration >= span.cutoff(tick))
    }

    /// Returns the time from the end of the latest picture to `tick`.
    pub fn idle_time(&self, tick: Tick) -> Duration {
        tick.time.saturating_sub(self.shown_until)
    }

    fn compute_span(&mut self, pad: &AggregatorPad, buffer: &gst::Buffer) -> FrameSpan {
        let (segment, duration) = (pad.segment(), buffer.duration().map(Duration::from));
        if is_gap(buffer) {
            let start = buffer.pts().and_then(|pts| running_time(&segment, pts));
            return FrameSpan {
                start: start.unwrap_or_default(),
                duration: duration.unwrap_or_default(),
            };
        }
        let rate = (self.info.as_ref()).map_or(gst::Fraction::new(0, 1), |info| info.fps());
        let time = (self.times).next_frame_time(&segment, buffer.pts(), buffer.duration(), rate);
        self.has_invalid_timestamps |= time.needs_warning;
        let buffer_duration = duration.filter(|duration| !duration.is_zero());
        FrameSpan {
            start: time.time,
            duration: buffer_duration.map_or(time.interval, |buffer_duration| {
                buffer_duration.min(time.interval)
            }),
        }
    }

    fn store_frame(&mut self, frame: Frame) {
        let grid = frame.area().grid();
        let meta = MotionMeta::read(&frame.buffer).filter(|meta| meta.grid == grid);
        let previous_index = std::mem::replace(
            &mut self.decoder_frame_index,
            meta.as_ref().map(|meta| meta.frame_index),
        );
        let latest = meta.and_then(
            |meta| match meta.frame_index.checked_sub(previous_index?)? {
                0 => Some(MotionField::zero(grid)),
                1 => {
                    let vectors = meta.macroblocks().map(|macroblock| {
                        let vector = [macroblock.vector.x, macroblock.vector.y];
                        (!macroblock.intra && !macroblock.concealed).then_some(vector)
                    });
                    Some(MotionField {
                        grid,
                        vectors: vectors.collect(),
                    })
                }
                _ => None,
            },
        );
        let motion = match self.pending_frame.take() {
            Some(dropped) => {
                (latest.zip(dropped.motion)).map(|(latest, earlier)| latest.compose_with(&earlier))
            }
            None => latest,
        };
        self.pending_frame = Some(PendingFrame { frame, motion });
    }
}

/// Whether `buffer` is the empty buffer that `GstAggregator` substitutes for a gap event.
fn is_gap(buffer: &gst::BufferRef) -> bool {
    buffer.size() == 0 && buffer.flags().contains(gst::BufferFlags::GAP)
}

/// Whether `buffer` is the placeholder queued for an absent participant.
pub(super) fn is_placeholder(buffer: &gst::BufferRef) -> bool {
    is_gap(buffer) && buffer.pts().is_none()
}
