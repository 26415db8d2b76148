//! Merges and spaces the key frames that a bin forces.

use std::time::Duration;

use gst_video::{ForceKeyUnitEvent, UpstreamForceKeyUnitEvent};
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::control::refresh::{KeyFrameSpacing, RequestLimiter};
use ratecontrol_core::units::Bits;

use super::LossReport;

pub(crate) struct KeyFrameScheduler {
    spacing: KeyFrameSpacing,
    limiter: RequestLimiter,
    /// The last force-key-unit event that has not been forwarded to the encoder.
    pending_request: Option<gst::Event>,
}

impl KeyFrameScheduler {
    pub(super) fn new(spacing: KeyFrameSpacing) -> Self {
        Self {
            spacing,
            limiter: RequestLimiter::new(spacing),
            pending_request: None,
        }
    }

    /// Whether the last key frame is at least `period` before `time`.
    pub fn has_elapsed(&self, time: Duration, period: Duration) -> bool {
        self.limiter.has_elapsed(time, Some(period))
    }

    /// Whether a request is pending, and the spacing allows a key frame at `context.time`.
    pub(super) fn is_request_due(&self, context: &FrameContext) -> bool {
        self.limiter.is_due(context.time, Some(context.link.rate))
    }

    /// The time of the frame that was forced to be a key frame, until one is output.
    pub(super) fn pending_key_frame_time(&self) -> Option<Duration> {
        self.limiter.pending_key_frame_time()
    }

    pub(super) fn add_request(&mut self, report: LossReport) {
        match report {
            LossReport::KeyFrameRequest(event) => {
                self.limiter.request_refresh();
                self.pending_request = Some(event);
            }
            LossReport::CorruptPicture { time } => self.limiter.request_unless_in_progress(time),
        }
    }

    /// Returns the event that makes the frame at `time` a key frame.
    pub(super) fn force_key_frame(&mut self, time: Duration) -> gst::Event {
        self.limiter.on_key_frame_forced(time);
        self.pending_request.take().unwrap_or_else(|| {
            UpstreamForceKeyUnitEvent::builder()
                .all_headers(true)
                .build()
        })
    }

    pub(super) fn on_key_frame_coded(&mut self, time: Duration, bits: Bits) {
        self.limiter.on_key_frame_coded(time, bits);
    }

    /// Clears the history, and keeps a pending force-key-unit event.
    pub(super) fn flush(&mut self) {
        self.limiter = RequestLimiter::new(self.spacing);
        if self.pending_request.is_some() {
            self.limiter.request_refresh();
        }
    }
}

/// Whether `event` is a force-key-unit event without a running time. One with a running time comes
/// from a segmenter, which needs that exact frame, so it is never delayed.
pub(crate) fn is_immediate_key_frame_request(event: &gst::Event) -> bool {
    match ForceKeyUnitEvent::parse(event) {
        Ok(ForceKeyUnitEvent::Upstream(request)) => request.running_time.is_none(),
        Ok(ForceKeyUnitEvent::Downstream(request)) => request.running_time.is_none(),
        Err(_) => false,
    }
}
