//! Finds the source of receiver feedback for `ratepacer`, and passes that feedback to the estimator.

use gst::subclass::prelude::*;

use super::CAT;
use super::audio_watchdog::AudioWatchdog;
use super::imp::RatePacer;
use super::queue::{QueueGuard, RelockResult};
use super::session::{self, PacerPosition, ReceiverFeedback, SessionEvent, SessionObserver};
use super::streams::RtpSource;
use super::transport::Transport;
use crate::elements::base::clocked_pad::Schedule;

impl RatePacer {
    /// Finds the RTP session or sink that provides feedback, if caps or links have changed.
    pub(super) fn discover_feedback_source(&self) {
        let mut queue = self.output.lock();
        if !std::mem::take(&mut queue.path.needs_discovery) || queue.is_virtual() {
            return;
        }
        drop(queue);
        let (position, session) = session::find_session(&self.sinkpad, &self.output.pad);
        gst::debug!(CAT, imp = self, "{position:?}: {session:?}");
        let transport = Transport::find_downstream(&self.output.pad);
        let audio_watchdog = AudioWatchdog::start(&self.sinkpad).unwrap_or_else(|error| {
            let text = format_args!(
                "Cannot start a thread ({error}), so an audio stall will block mpegtsmux."
            );
            (self.warnings).post(&*self.obj(), "thread", gst::ResourceError::Failed, text);
            None
        });
        let mut queue = self.output.lock();
        queue.audio_watchdog = audio_watchdog;
        let uses_transport =
            position == PacerPosition::Standalone && queue.settings.start_bitrate > 0;
        queue
            .path
            .set_transport(transport.filter(|_| uses_transport));
        queue.path.position = position;
        queue
            .pacer
            .set_keeps_order(position == PacerPosition::AfterSession);
        drop(queue);
        let this = self.downgrade();
        let on_event = move |event: SessionEvent| {
            this.upgrade()
                .map_or((), |this| this.handle_session_event(event))
        };
        self.replace_session_observer(
            session.map(|session| SessionObserver::new(session, position, on_event)),
        );
    }

    /// Dropping an observer calls into the session, so it is done without the lock.
    pub(super) fn replace_session_observer(&self, observer: Option<SessionObserver>) {
        let old = std::mem::replace(&mut self.output.lock().path.session_observer, observer);
        drop(old);
    }

    pub(super) fn poll_transport(&self) {
        let mut queue = self.output.lock();
        let now = queue.now(&*self.obj());
        let transport = queue.path.take_due_transport(now);
        drop(queue);
        if let Some(sample) = transport.and_then(|transport| transport.read_sample()) {
            self.handle_session_event(SessionEvent::Feedback(ReceiverFeedback::Transport(sample)));
        }
    }

    pub(super) fn handle_session_event(&self, event: SessionEvent) {
        let mut queue = self.output.lock();
        let (now, is_virtual) = (queue.now(&*self.obj()), queue.is_virtual());
        match event {
            SessionEvent::PacketSent(buffer, extension_id) => {
                queue.on_packet_sent(now, buffer, extension_id)
            }
            // While the clock is paused, every report would yield an RTT of zero.
            SessionEvent::Feedback(_)
                if queue.is_flushing() || !(queue.time.playing || is_virtual) => {}
            SessionEvent::Feedback(receiver_feedback) => {
                gst::trace!(CAT, imp = self, "{receiver_feedback:?}");
                queue
                    .path
                    .handle_feedback((!is_virtual).then_some(now), receiver_feedback);
                queue.apply_estimate();
                queue.wake_all();
            }
        }
    }

    /// Records a packet's `ssrc`, and looks up the media type of a new one upstream.
    pub(super) fn add_source<'a>(&self, mut queue: QueueGuard<'a>, ssrc: u32) -> RelockResult<'a> {
        queue.path.add_ssrc(ssrc);
        if queue.streams.is_new(ssrc) {
            let mut source = None;
            queue = queue.unlocked(|| source = RtpSource::find_upstream(&self.sinkpad, ssrc))?;
            queue.streams.add_source(ssrc, source);
        }
        Ok(queue)
    }
}
