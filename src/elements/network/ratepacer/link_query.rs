//! What `ratepacer` reports upstream: answers to the link query, link events and key frame requests.

use std::time::Duration;

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::CAT;
use super::imp::RatePacer;
use super::queue::QueueGuard;
use super::streams::EncoderBranch;
use crate::elements::base::clocked_pad::Schedule;
use crate::elements::network::pacing::{
    MAX_ENCODE_AHEAD, create_key_frame_request, is_timestamp_jump,
};
use crate::signal::link;
use ratecontrol_core::buffer_model::{LinkReport, ReceiverState};
use ratecontrol_proto::pacer::QueryClient;

impl RatePacer {
    /// Returns whether `query` was answered, or `None` if it is not a link query.
    pub(super) fn try_link_query(&self, query: &mut gst::QueryRef) -> Option<bool> {
        let is_answered = link::handle_query(query, &self.sinkpad, |time, query| {
            let branch = link::read_client(query).map(|(query_pad, coded_bits)| {
                EncoderBranch::from_pads(&query_pad, &self.sinkpad, coded_bits)
            });
            self.handle_link_query(time, branch).ok()
        })?;
        let mut queue = self.output.lock();
        queue.has_sibling_link |= count_answered_links(query) > 1;
        if is_answered && queue.is_detached() {
            link::set_receiver_state(query, ReceiverState::Absent);
        }
        Some(is_answered)
    }

    /// Detaches from the shared encoder or reattaches, if the receiver has left or returned.
    fn update_detached(&self, now: Duration) {
        let mut queue = self.output.lock();
        if !queue.update_detached(now) {
            return;
        }
        queue.wake_all();
        let (is_detached, dropped_frames) =
            (queue.is_detached(), queue.pacer.stats().dropped_frames);
        drop(queue);
        gst::info!(
            CAT,
            imp = self,
            "detached from the shared encoder: {is_detached}"
        );
        if !is_detached && dropped_frames > 0 {
            self.sinkpad.push_event(create_key_frame_request());
        }
    }

    /// Returns the link report for the frame at the running time `time`.
    fn handle_link_query(
        &self,
        time: Duration,
        branch: Option<EncoderBranch>,
    ) -> Result<LinkReport, gst::FlowError> {
        // While the encoder skips frames, no departure triggers a poll.
        self.poll_transport();
        let is_virtual = self.output.lock().is_virtual();
        // In virtual time the query sends packets, which must be serialized with the streaming thread.
        let _stream_lock = is_virtual.then(|| self.sinkpad.stream_lock());
        let release_time = match is_virtual {
            true => time,
            false => time.saturating_sub(MAX_ENCODE_AHEAD),
        };
        let mut queue = self.output.lock_unless_flushing()?;
        if is_virtual || !is_timestamp_jump(time, queue.now(&*self.obj())) {
            queue = self.advance_to(queue, release_time)?;
            queue.input.last_query_time = time;
        }
        let now = queue.now(&*self.obj());
        drop(queue);

        // The query advances a simulated link, which may send feedback meanwhile.
        let report_time = if is_virtual { time } else { now };
        let downstream_report = link::query_link(&self.output.pad, report_time);
        self.update_detached(report_time);
        let mut queue = self.output.lock_unless_flushing()?;
        let own_report = queue.report(now);
        let mut report = match downstream_report {
            Some(downstream_report) => {
                own_report.merge_after_pacer(queue.pacer.queued_bits(), downstream_report)
            }
            None => queue.input.link_events.merge_downstream(own_report),
        };
        if let Some(branch) = branch {
            let stream = queue.streams.resolve_branch(branch);
            report = queue.pacer.allocate_to_encoder(
                report,
                QueryClient {
                    id: branch.id,
                    coded_bits: branch.coded_bits,
                    stream,
                },
            );
        }
        self.notify_upstream(queue);
        gst::log!(CAT, imp = self, "link query for {time:?}: {report:?}");
        Ok(report)
    }

    /// Sends the due link events and key frame requests upstream, and posts due messages.
    pub(super) fn notify_upstream(&self, mut queue: QueueGuard) {
        let now = queue.now(&*self.obj());
        let own_report = queue.report(now);
        let link_events = queue.input.link_events.take_due_events(own_report);
        let feedback_warning = queue
            .path
            .check_feedback(own_report.at, queue.settings.start_bitrate > 0);
        let needs_key_frame = (!queue.is_pushing() && queue.pacer.take_refresh_request(now))
            || queue.path.take_refresh_request();
        // A detached pacer overflows repeatedly, which must not cost the sibling links key frames.
        let needs_key_frame = needs_key_frame && !queue.is_detached();
        let (stats, settings) = (queue.pacer.stats(), queue.settings);
        drop(queue);

        self.warn_of_drops(&stats, &settings);
        (self.stats_messages).post(self.obj().upcast_ref(), now, settings.stats_interval);
        if let Some(text) = feedback_warning {
            (self.warnings).post(&*self.obj(), text, gst::ResourceError::Read, text);
        }
        for link_event in link_events {
            self.sinkpad.push_event(link::make_link_event(link_event));
        }
        if needs_key_frame {
            gst::info!(CAT, imp = self, "requesting a key frame");
            self.sinkpad.push_event(create_key_frame_request());
        }
    }
}

/// Returns how many links have answered earlier passes of the link `query`. The encoder repeats the
/// query until no link answers, so the last pass shows every link the total.
fn count_answered_links(query: &gst::QueryRef) -> usize {
    (query.structure())
        .and_then(|fields| fields.get::<gst::ArrayRef>("answered").ok())
        .map_or(0, |link_ids| link_ids.len())
}
