//! Repeats the last frame of a live source that is idle, such as a capture of a static screen.
//! Repeats flush the frame out of the encoder, refine its quality, and can serve key frame
//! requests.
//!
//! The durations are empirical: shorter ones react sooner and encode more repeats.

use std::sync::mpsc;
use std::time::Duration;

use gst::glib;

use super::shared_memory::copy_shallow;
use crate::elements::base::frame_times::FrameTime;

/// Time without a frame after which a variable-rate source is idle.
const VARIABLE_RATE_IDLE_TIMEOUT: Duration = Duration::from_millis(120);
/// The same for a fixed frame rate, and at least `MIN_IDLE_FRAMES` intervals. It is longer because
/// such a source has more likely stalled, and will deliver the delayed frames.
const FIXED_RATE_IDLE_TIMEOUT: Duration = Duration::from_millis(500);
const MIN_IDLE_FRAMES: u32 = 3;
/// Interval of the first `REFINEMENT_REPEAT_COUNT` repeats; later ones use `KEEP_ALIVE_INTERVAL`.
const REFINEMENT_INTERVAL: Duration = Duration::from_millis(100);
const REFINEMENT_REPEAT_COUNT: u32 = 40;
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// Subtracted from a repeat's timestamp, so that it precedes any source frame still in transit.
const TIMESTAMP_MARGIN: Duration = Duration::from_millis(30);
const TICK_INTERVAL: Duration = Duration::from_millis(25);

/// The values of the `repeat-last-frame` property.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAdaptiveQRepeatLastFrame")]
pub(crate) enum RepeatLastFrame {
    #[default]
    #[enum_value(name = "Only at a frame rate of 0/1", nick = "auto")]
    Auto,
    #[enum_value(name = "At any frame rate", nick = "always")]
    Always,
    #[enum_value(name = "Never", nick = "never")]
    Never,
}

impl RepeatLastFrame {
    /// A source with a fixed `frame_rate` that sends nothing has failed, and repeats would hide
    /// that.
    pub(super) fn is_enabled(self, frame_rate: gst::Fraction) -> bool {
        self == Self::Always || (self == Self::Auto && frame_rate.numer() == 0)
    }
}

#[derive(Debug)]
struct StoredFrame {
    buffer: gst::Buffer,
    /// The frame's running time; `arrival_time` is the clock's running time when it arrived.
    time: Duration,
    arrival_time: Duration,
    idle_timeout: Duration,
}

#[derive(Debug, Default)]
pub(super) struct FrameRepeater {
    last_frame: Option<StoredFrame>,
    last_repeat_time: Option<Duration>,
    remaining_refinements: u32,
}

impl FrameRepeater {
    /// Returns whether `time` is later than every repeat. If not, the next repeat carries the
    /// frame.
    pub fn store_frame(
        &mut self,
        buffer: &gst::Buffer,
        (time, now): (Duration, Duration),
        nominal_interval: Option<Duration>,
    ) -> bool {
        self.last_frame = Some(StoredFrame {
            buffer: buffer.clone(),
            time,
            arrival_time: now,
            idle_timeout: nominal_interval.map_or(VARIABLE_RATE_IDLE_TIMEOUT, |interval| {
                FIXED_RATE_IDLE_TIMEOUT.max(MIN_IDLE_FRAMES * interval)
            }),
        });
        self.restart_refinement();
        self.last_repeat_time < Some(time)
    }

    /// Called for a new frame or a key frame request.
    pub fn restart_refinement(&mut self) {
        self.remaining_refinements = REFINEMENT_REPEAT_COUNT;
    }

    /// Called when the frame no longer matches the stream, or its pool is drained.
    pub fn release_frame(&mut self) {
        self.last_frame = None;
    }

    /// The repeat to code at the running time `now`, if one is due.
    pub fn poll_repeat(&mut self, now: Duration) -> Option<(gst::Buffer, FrameTime)> {
        let frame = self.last_frame.as_ref()?;
        let idle_duration =
            (now.checked_sub(frame.arrival_time)).filter(|&time| time >= frame.idle_timeout)?;
        let time = frame.time + idle_duration - TIMESTAMP_MARGIN;
        let repeat_interval = match self.remaining_refinements {
            0 => KEEP_ALIVE_INTERVAL,
            _ => REFINEMENT_INTERVAL,
        };
        // Half a tick of tolerance covers timer jitter.
        if self
            .last_repeat_time
            .is_some_and(|last| time + TICK_INTERVAL / 2 < last + repeat_interval)
        {
            return None;
        }
        (self.last_repeat_time, self.remaining_refinements) =
            (Some(time), self.remaining_refinements.saturating_sub(1));
        let mut buffer = copy_shallow(&frame.buffer);
        let copy = buffer.make_mut();
        copy.set_dts(None);
        copy.set_duration(None);
        copy.unset_flags(gst::BufferFlags::DISCONT);
        let time = FrameTime {
            time,
            interval: REFINEMENT_INTERVAL,
            needs_warning: false,
        };
        Some((buffer, time))
    }
}

/// Raises the minimum buffer count of each pool in `query` by one, for the stored frame.
pub(super) fn reserve_buffer(query: &mut gst::query::Allocation) {
    let pools: Vec<_> = query.allocation_pools().collect();
    for (index, (pool, size, min_buffers, max_buffers)) in (0..).zip(pools) {
        if max_buffers == 0 || min_buffers < max_buffers {
            query.set_nth_allocation_pool(index, pool.as_ref(), size, min_buffers + 1, max_buffers);
        }
    }
}

/// A thread that calls a function every `TICK_INTERVAL` until this value is dropped.
#[derive(Debug)]
pub(crate) struct Ticker {
    _stop_sender: mpsc::Sender<()>,
}

impl Ticker {
    pub fn start(tick: impl Fn() + Send + 'static) -> std::io::Result<Self> {
        let (_stop_sender, stop_receiver) = mpsc::channel();
        std::thread::Builder::new()
            .name("frame-repeater".into())
            .spawn(move || {
                while stop_receiver.recv_timeout(TICK_INTERVAL)
                    == Err(mpsc::RecvTimeoutError::Timeout)
                {
                    tick();
                }
            })?;
        Ok(Self { _stop_sender })
    }
}
