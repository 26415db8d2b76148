//! The data flow of `ratepacer`: the pad functions, and the task that sends.

use std::time::Duration;

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::CAT;
use super::imp::RatePacer;
use super::latency::get_playout_delay;
use super::muxed::{is_muxed, query_is_live_muxed};
use super::queue::{PacedQueue, QueueGuard, RelockResult};
use super::session::{ReceiverFeedback, SessionEvent};
use crate::elements::base::clocked_pad::{ClockedElement, ClockedPad, Item, Schedule};
use crate::elements::base::retiming::Retiming;
use crate::elements::base::running_time::WaitMethod;
use crate::signal::feedback::{self, PacketIds};
use crate::signal::link;
use ratecontrol_proto::pacer::WAKE_UP_SLACK;

impl ClockedElement for RatePacer {
    type Schedule = PacedQueue;

    fn output(&self) -> &ClockedPad<PacedQueue> {
        &self.output
    }

    fn handle_buffer(&self, buffer: gst::Buffer) -> Result<(), gst::FlowError> {
        self.discover_feedback_source();
        let ssrc = PacketIds::from_buffer(&buffer, None).map(|packet_ids| packet_ids.ssrc);
        let mut queue = self.check_settings(self.output.lock_unless_flushing()?)?;
        if queue.input.is_live_muxed.is_none() {
            let mut is_live_muxed = None;
            queue = queue.unlocked(|| is_live_muxed = query_is_live_muxed(&self.sinkpad))?;
            queue.input.is_live_muxed = is_live_muxed;
        }
        if let Some(ssrc) = ssrc {
            queue = self.add_source(queue, ssrc)?;
        }
        let now = queue.now(&*self.obj());
        let (packet, timing) = queue.describe_packet(now, &buffer, ssrc);
        if timing.is_discontinuity {
            let (code, text) = (gst::StreamError::Format, Retiming::DISCONTINUITY_WARNING);
            queue =
                queue.unlocked(|| self.warnings.post(&*self.obj(), "timestamps", code, text))?;
        }
        if !queue.has_started {
            queue.time.start_at(packet.due_time);
        }
        let mut queue = self.advance_to(queue, packet.due_time)?;
        if let Some(now) = &mut queue.virtual_now {
            *now = packet.due_time.max(*now);
        }
        queue.has_started = true;

        // An untimestamped file fills the queue by design, so it gets no warning.
        if queue.pacer.is_full() && packet.frame_time.is_some() {
            queue = self.warn_of_overload(queue)?;
        }
        let mut queue = send_while(queue, |queue| queue.pacer.is_full())?;
        queue.take_flow_error()?;

        let now = queue.now(&*self.obj());
        gst::trace!(CAT, imp = self, "{packet:?} enqueued at {now:?}");
        let time = link::frame_time(&queue.input_segment, &buffer);
        queue.pacer.push(now, packet, (Item::Buffer(buffer), time));
        self.notify_upstream(notify_sender(queue)?);
        Ok(())
    }

    fn handle_serialized_event(&self, event: gst::Event) -> Result<(), gst::FlowError> {
        let mut queue = self.output.lock_unless_flushing()?;
        let mut is_end_of_segment = false;
        match event.view() {
            gst::EventView::Caps(caps) => {
                queue.is_muxed = is_muxed(caps.caps());
                queue.input.is_live_muxed = None;
                queue.path.extension_id = feedback::extension_id(caps.caps());
                queue.streams.set_caps(caps.caps());
                queue.path.needs_discovery = true;
            }
            gst::EventView::Segment(segment) => queue.input_segment = segment.segment().clone(),
            gst::EventView::Gap(gap) if queue.is_virtual() => {
                if let Some(time) = link::running_time(&queue.input_segment, gap.get().0) {
                    queue = self.advance_to(queue, time)?;
                }
            }
            gst::EventView::Eos(_) | gst::EventView::SegmentDone(_) => is_end_of_segment = true,
            _ => {}
        }
        queue.pacer.push_marker((Item::Event(event), None));
        let queue = notify_sender(queue)?;
        match is_end_of_segment && queue.is_virtual() {
            true => drain_queue(queue),
            false => Ok(()),
        }
    }

    fn sink_query(&self, query: &mut gst::QueryRef) -> bool {
        if let Some(is_answered) = self.try_link_query(query) {
            return is_answered;
        }
        // No downstream buffer pool is as large as the queue.
        if matches!(query.view(), gst::QueryView::Allocation(_)) {
            return false;
        }
        (!query.is_serialized()
            || self
                .output
                .lock_unless_flushing()
                .and_then(drain_queue)
                .is_ok())
            && gst::Pad::query_default(&self.sinkpad, Some(&*self.obj()), query)
    }

    fn src_event(&self, event: gst::Event) -> bool {
        if let Some(link_event) = link::parse_link_event(&event) {
            match link_event {
                Ok(link_event) => {
                    let mut queue = self.output.lock();
                    queue.input.link_events.handle_event(link_event);
                    self.notify_upstream(queue);
                }
                Err(error) => {
                    (self.warnings).post(&*self.obj(), "link event", gst::CoreError::Event, error)
                }
            }
            return true;
        }
        if let Some(receiver_feedback) = ReceiverFeedback::from_event(&event) {
            self.handle_session_event(SessionEvent::Feedback(receiver_feedback));
        }
        match event.view() {
            gst::EventView::Latency(latency) => {
                let mut queue = self.output.lock();
                let now = queue.now(&*self.obj());
                queue.set_latency(now, latency.latency().into());
            }
            gst::EventView::Reconfigure(_) => self.output.lock().path.needs_discovery = true,
            _ => {}
        }
        self.sinkpad.push_event(event)
    }

    /// A packet's DTS is its departure time, so only a late wake-up adds to the minimum latency. The
    /// queue adds only to the maximum latency, unless a decoder is downstream.
    fn add_latency(&self, query: &mut gst::query::Latency) {
        let settings = self.output.lock().settings;
        let config = settings.pacer_config();
        let playout_delay =
            get_playout_delay(&self.sinkpad, &self.output.pad).filter(|_| !settings.virtual_time);
        let min_latency = config.burst_time.min(WAKE_UP_SLACK) + playout_delay.unwrap_or_default();
        let min_latency = link::clock_time(min_latency);
        let queue_capacity = min_latency + link::clock_time(config.max_queue_time);
        let (is_live, min, max) = query.result();
        let max = max.map(|max| max.saturating_add(queue_capacity));
        // Sinks apply the latency only if it is live, and a file is paced by the clock too.
        query.set(
            is_live || playout_delay.is_some(),
            min.saturating_add(min_latency),
            max,
        );
    }

    fn send_next(&self) -> Result<(), gst::FlowError> {
        let mut queue = self.output.lock_unless_flushing()?;
        let now = queue.now(&*self.obj());
        match (queue.pop(now), queue.next_due()) {
            (Some(item), _) => {
                queue = queue.push(item)?;
                queue.on_item_pushed(&*self.obj());
                self.notify_upstream(queue);
                self.poll_transport();
                Ok(())
            }
            (None, Some(departure)) => self.sleep_until(queue, departure).map(drop),
            (None, None) => {
                // Stale frames may just have been dropped.
                queue.notify();
                queue.wait().map(drop)
            }
        }
    }
}

impl RatePacer {
    /// Waits until the running time is `time`; in virtual time, sends all that is due by then.
    pub(super) fn advance_to<'a>(
        &self,
        mut queue: QueueGuard<'a>,
        time: Duration,
    ) -> RelockResult<'a> {
        if let Some(now) = queue.virtual_now {
            let mut queue = queue.send_until(time)?;
            // A property that is set between two frames applies from the second frame.
            queue.apply_settings(time.max(now));
            return Ok(queue);
        }
        if !queue.has_started {
            queue.time.start_once_at(time);
        }
        while queue.now(&*self.obj()) < time {
            queue = self.sleep_until(queue, time)?;
        }
        Ok(queue)
    }

    /// Waits until the running time is `time`, or until the queue changes.
    fn sleep_until<'a>(&self, mut queue: QueueGuard<'a>, time: Duration) -> RelockResult<'a> {
        match queue.time.wait_method(self.obj().upcast_ref(), time) {
            WaitMethod::Sleep(duration) => queue.wait_for(duration),
            WaitMethod::Clock(clock) => queue.wait_until(&clock, time),
        }
    }
}

/// Wakes the source pad's task for a new item; in virtual time, sends the due items.
fn notify_sender(queue: QueueGuard) -> RelockResult {
    match queue.virtual_now {
        Some(now) => queue.send_until(now),
        None => {
            queue.notify();
            Ok(queue)
        }
    }
}

/// Waits for departures, or in virtual time performs them, while `condition` holds.
fn send_while(mut queue: QueueGuard, condition: fn(&QueueGuard) -> bool) -> RelockResult {
    while condition(&queue) {
        queue = match queue.virtual_now.zip(queue.next_due()) {
            Some((now, departure)) => {
                queue.virtual_now = Some(now.max(departure));
                queue.send_until(departure)?
            }
            None => queue.wait()?,
        };
    }
    Ok(queue)
}

/// Returns when downstream has accepted every queued item.
fn drain_queue(queue: QueueGuard) -> Result<(), gst::FlowError> {
    send_while(queue, |queue| queue.is_pushing() || !queue.pacer.is_empty()).map(drop)
}
