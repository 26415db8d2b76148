//! The mosaic's format, buffers and frame times.

use std::time::Duration;

use gst::glib;
use gst::prelude::*;
use gst_video::VideoInfo;

use super::input_queue::Tick;
use crate::signal::link::clock_time;

/// A live mosaic that is more than this many frames late drops them. Empirical.
const MAX_LATE_FRAMES: u32 = 3;

pub(super) struct Output {
    pub info: VideoInfo,
    pool: gst_video::VideoBufferPool,
    /// Running time of the first frame since the start or a flush. `frame_count` counts from there.
    origin: Option<Duration>,
    frame_count: u64,
}

impl Output {
    /// `start` is the next frame time of the previous format, if any.
    pub fn new(caps: &gst::Caps, start: Option<Duration>) -> Result<Self, glib::BoolError> {
        let (info, pool) = (
            VideoInfo::from_caps(caps)?,
            gst_video::VideoBufferPool::new(),
        );
        let mut config = pool.config();
        config.set_params(Some(caps), info.size() as u32, 0, 0);
        pool.set_config(config)?;
        pool.set_active(true)?;
        Ok(Self {
            info,
            pool,
            origin: start,
            frame_count: 0,
        })
    }

    /// Returns the next frame's timing, or `None` if `origin` is not set.
    pub fn tick(&self) -> Option<Tick> {
        let rate = self.info.fps();
        let time_of_frame = |frame_count: u64| {
            let nanos = u128::from(frame_count) * 1_000_000_000 * rate.denom() as u128;
            Duration::from_nanos((nanos / rate.numer() as u128) as u64)
        };
        Some(Tick {
            time: self.origin? + time_of_frame(self.frame_count),
            interval: time_of_frame(self.frame_count + 1) - time_of_frame(self.frame_count),
        })
    }

    pub fn start_at(&mut self, origin: Option<Duration>) {
        (self.origin, self.frame_count) = (origin, 0);
    }

    /// Advances to `due`, the running time that should be output now, if more than
    /// `MAX_LATE_FRAMES` late.
    pub fn skip_late_frames(&mut self, due: Duration) {
        if let Some(tick) = self.tick()
            && due > tick.time + MAX_LATE_FRAMES * tick.interval
        {
            self.frame_count += (due - tick.time).div_duration_f64(tick.interval) as u64;
        }
    }

    /// Acquires the buffer for `tick`, and advances to the next tick.
    pub fn next_buffer(
        &mut self,
        tick: Tick,
        pts: gst::ClockTime,
    ) -> Result<gst::Buffer, gst::FlowError> {
        let mut buffer = self.pool.acquire_buffer(None)?;
        let writable = buffer.make_mut();
        writable.set_pts(pts);
        writable.set_duration(clock_time(tick.interval));
        self.frame_count += 1;
        Ok(buffer)
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        // Outstanding buffers are freed when they return to the pool.
        let _ = self.pool.set_active(false);
    }
}
