//! The errors and warnings of `ratepacer` about its settings and its queue.

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::imp::RatePacer;
use super::queue::{QueueGuard, RelockResult};
use crate::elements::network::pacing::{Overflow, PacerSettings};
use ratecontrol_proto::pacer::Stats;

impl RatePacer {
    pub(super) fn check_settings<'a>(&'a self, queue: QueueGuard<'a>) -> RelockResult<'a> {
        if queue.settings.overflow == Overflow::Drop && !queue.has_frame_boundaries() {
            drop(queue);
            gst::element_imp_error!(
                self,
                gst::LibraryError::Settings,
                ("overflow=drop drops whole frames, but a muxed or untimed stream has no frame boundaries. Use overflow=block.")
            );
            return Err(gst::FlowError::Error);
        }
        let Err(error) = queue.settings.check_reserve() else {
            return Ok(queue);
        };
        let has_started = queue.pacer.stats().sent.packets > 0;
        drop(queue);
        error.post(self.obj().upcast_ref(), has_started, |code, error| {
            self.warnings.post(&*self.obj(), "reserve", code, error)
        })?;
        self.output.lock_unless_flushing()
    }

    /// Posts each cause for which frames have been dropped, once.
    pub(super) fn warn_of_drops(&self, stats: &Stats, settings: &PacerSettings) {
        if settings.overflow == Overflow::Block {
            if stats.dropped_frames > 0 {
                let text = "Frames are dropped while no receiver responds, so that the other \
                            branches of the tee are not blocked.";
                (self.warnings).post(&*self.obj(), "detached", gst::StreamError::Failed, text);
            }
            return;
        }
        let max_queue_time = settings.max_queue_time;
        let causes = [
            (
                stats.has_rate_overflow,
                "the stream's bitrate exceeds the pacing rate. Raise bitrate, or let the encoder \
                 follow the link with adaptiveq",
            ),
            (
                stats.has_stall_overflow,
                "the link has stalled. Check the network and the receiver",
            ),
        ];
        for (_, cause) in causes.into_iter().filter(|(has_occurred, _)| *has_occurred) {
            let text = format_args!(
                "The queue has passed max-queue-time={max_queue_time} ms because {cause}. Frames \
                 are dropped until the next key frame, and counted in frames-dropped."
            );
            (self.warnings).post(&*self.obj(), cause, gst::StreamError::Failed, text);
        }
    }

    pub(super) fn warn_of_overload<'a>(&self, queue: QueueGuard<'a>) -> RelockResult<'a> {
        let (max_queue_time, rate) = (queue.settings.max_queue_time, queue.pacer.pacing_rate().0);
        let text = format_args!(
            "The queue has passed max-queue-time={max_queue_time} ms: the stream needs more than {rate} \
             bit/s, or the link has stalled. Raise bitrate, or let the encoder follow the link \
             with adaptiveq."
        );
        let code = gst::StreamError::Failed;
        queue.unlocked(|| self.warnings.post(&*self.obj(), "overload", code, text))
    }
}
