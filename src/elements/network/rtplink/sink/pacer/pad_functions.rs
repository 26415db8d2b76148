//! The pad functions of the child `pacer`: buffers, events and queries.

use std::time::Duration;

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::{Pacer, State, StateGuard};
use crate::elements::base::retiming::Retiming;
use crate::elements::network::pacing::{MAX_ENCODE_AHEAD, is_timestamp_jump};
use crate::elements::network::rtplink::caps;
use crate::elements::network::rtplink::logging::SINK_CAT;
use crate::elements::network::rtplink::sink::stream::{ClockSample, FlowState, SinkStream};
use crate::signal::link;
use ratecontrol_core::buffer_model::LinkReport;
use ratecontrol_proto::session::sender::Sender;

/// Poll interval of a streaming thread that waits for the session. Empirical: it trades wake-ups
/// against delay.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A thread that waits for a running time reads the clock at least this often.
const MAX_SLEEP: Duration = Duration::from_millis(50);

impl Pacer {
    pub(super) fn handle_buffers(
        &self,
        stream: usize,
        buffers: &[gst::Buffer],
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.prepare_stream(stream)?;
        for frame in buffers.chunk_by(|previous, next| previous.dts_or_pts() == next.dts_or_pts()) {
            self.handle_frame(stream, frame)?;
        }
        Ok(gst::FlowSuccess::Ok)
    }

    /// Before a stream's first buffer, queries whether it is live. A non-live stream then delays the
    /// preroll while the receiver connects, so that its running time starts with the link.
    fn prepare_stream(&self, stream: usize) -> Result<(), gst::FlowError> {
        let is_new = |sink_stream: &&SinkStream| sink_stream.is_live.is_none();
        let pad = self
            .lock()
            .streams
            .get(&stream)
            .filter(is_new)
            .map(|sink_stream| sink_stream.pad.clone());
        let Some(pad) = pad else {
            return Ok(());
        };
        let mut query = gst::query::Latency::new();
        let is_live = pad.peer_query(&mut query) && query.result().0;
        let mut state = self.wait_while(stream, |state| {
            let is_connecting =
                state.with_sender(|sender, now| sender.is_connecting(now, stream))?;
            (is_connecting && !is_live && !state.has_started).then_some(POLL_INTERVAL)
        })?;
        gst::info!(
            SINK_CAT,
            obj = self.bin(),
            "stream {stream}: first buffer, live {is_live}"
        );
        state.with_sender(|sender, _| sender.set_live(stream, is_live));
        (state.streams.entry(stream)).and_modify(|sink_stream| sink_stream.is_live = Some(is_live));
        Ok(())
    }

    fn handle_frame(&self, stream: usize, buffers: &[gst::Buffer]) -> Result<(), gst::FlowError> {
        let settings = self.settings();
        let mut state = self.wait_while(stream, |_| None)?;
        let now = (!settings.virtual_time).then(|| state.time.read(self.obj().upcast_ref()));
        let sink_stream = state
            .streams
            .get_mut(&stream)
            .filter(|sink_stream| sink_stream.format.is_some());
        let timing = sink_stream
            .ok_or(gst::FlowError::NotNegotiated)?
            .retime_buffer(stream, now, &buffers[0]);
        let has_started = std::mem::replace(&mut state.has_started, true);
        drop(state);
        if let Err(error) = settings.check_reserve() {
            let bin = self.bin();
            error.post(&bin, has_started, |code, error| {
                self.messages.post_warning(&bin, "reserve", code, error)
            })?;
        }
        gst::log!(
            SINK_CAT,
            obj = self.bin(),
            "stream {stream}: {} packets with PTS {}, due at {:?}",
            buffers.len(),
            buffers[0].pts().display(),
            timing.due_time
        );
        if timing.is_discontinuity {
            gst::debug!(
                SINK_CAT,
                obj = self.bin(),
                "stream {stream}: timestamp discontinuity at PTS {}, retimed to {:?}",
                buffers[0].pts().display(),
                timing.due_time
            );
            let text = Retiming::DISCONTINUITY_WARNING;
            (self.messages).post_warning(&self.bin(), "timestamps", gst::StreamError::Format, text);
        }
        // A flow error here comes from another stream's flush or EOS, and does not apply to this one.
        let _ = self.srcpad.push(buffers[0].clone());
        drop(self.wait_for_time(stream, timing.due_time)?);

        // An untimestamped file fills the queue by design, so it gets no warning.
        if buffers[0].pts().is_some()
            && self.lock().with_sender(|sender, _| sender.is_full(stream)) == Some(true)
        {
            gst::debug!(
                SINK_CAT,
                obj = self.bin(),
                "stream {stream}: send queue is full, blocking upstream"
            );
            self.warn_of_overflow();
        }
        let state = self.wait_while(stream, |state| {
            state
                .with_sender(|sender, _| sender.is_full(stream))?
                .then_some(POLL_INTERVAL)
        })?;
        let push_result = self.with_stream(state, stream, |sink_stream, sender, now| {
            (buffers
                .iter()
                .filter_map(|buffer| sink_stream.push(sender, stream, now, buffer)))
            .count()
        });
        if let Some((accepted_count, _)) = push_result
            && accepted_count < buffers.len()
        {
            gst::debug!(
                SINK_CAT,
                obj = self.bin(),
                "stream {stream}: dropped {} invalid RTP packets",
                buffers.len() - accepted_count
            );
            let text = "A buffer is not a valid RTP packet, and is dropped. Put a payloader before the sink.";
            (self.messages).post_warning(&self.bin(), "packet", gst::StreamError::Format, text);
        }
        Ok(())
    }

    pub(super) fn sink_event(
        &self,
        stream: usize,
        event: gst::Event,
    ) -> Result<(), gst::FlowError> {
        match event.view() {
            gst::EventView::Caps(event) => gst::info!(
                SINK_CAT,
                obj = self.bin(),
                "stream {stream}: caps {}",
                event.caps()
            ),
            gst::EventView::Eos(_)
            | gst::EventView::FlushStart(_)
            | gst::EventView::FlushStop(_) => {
                gst::info!(
                    SINK_CAT,
                    obj = self.bin(),
                    "stream {stream}: {}",
                    event.type_().name()
                );
            }
            gst::EventView::Gap(_)
            | gst::EventView::Segment(_)
            | gst::EventView::StreamStart(_) => {
                gst::debug!(SINK_CAT, obj = self.bin(), "stream {stream}: {event:?}");
            }
            _ => {
                gst::log!(SINK_CAT, obj = self.bin(), "stream {stream}: {event:?}");
            }
        }
        let mut state = self.lock();
        let sink_stream = (state.streams.get_mut(&stream)).ok_or(gst::FlowError::Flushing)?;
        match event.view() {
            gst::EventView::StreamStart(_) => sink_stream.flow = FlowState::Open,
            gst::EventView::Segment(segment) => sink_stream.segment = segment.segment().clone(),
            gst::EventView::Caps(caps) => {
                sink_stream.format = Some(caps::caps_to_format(caps.caps()));
                state.open_stream(stream);
                drop(state);
                // An element upstream may have answered the payloader's caps query itself.
                self.limit_payloader_mtu();
                self.insert_parameter_sets();
                state = self.lock();
            }
            gst::EventView::FlushStart(_) => {
                sink_stream.flow = FlowState::Flushing;
                self.state_changed.notify_all();
            }
            gst::EventView::FlushStop(_) => {
                sink_stream.flush();
                state.time.flush();
                state.has_started = false;
                state.with_sender(|sender, now| sender.flush_stream(now, stream));
            }
            gst::EventView::Eos(_) => {
                sink_stream.flow = FlowState::Ended;
                state.with_sender(|sender, now| sender.end_stream(now, stream));
                if !state.has_ended() {
                    return Ok(());
                }
                state.with_sender(Sender::end_session);
                drop(state);
                gst::info!(
                    SINK_CAT,
                    obj = self.bin(),
                    "all streams have ended, draining the session"
                );
                state = self.wait_while(stream, |state| {
                    let has_ended = state.with_sender(|sender, now| sender.has_ended(now))?;
                    (!has_ended).then_some(POLL_INTERVAL)
                })?;
            }
            _ => {}
        }
        drop(state);
        self.srcpad.push_event(event);
        Ok(())
    }

    pub(super) fn sink_query(
        &self,
        stream: usize,
        pad: &gst::Pad,
        query: &mut gst::QueryRef,
    ) -> bool {
        let link_query_result =
            link::handle_query(query, pad, |time, _| self.handle_link_query(stream, time));
        if let Some(is_answered) = link_query_result {
            let state = self.lock().with_sender(|sender, _| sender.receiver_state());
            if let Some(state) = state.filter(|_| is_answered) {
                link::set_receiver_state(query, state);
            }
            return is_answered;
        }
        match query.view_mut() {
            gst::QueryViewMut::Caps(query) => {
                self.limit_payloader_mtu();
                let caps = caps::create_sink_caps(
                    self.transmitter()
                        .map(|transmitter| transmitter.extension_id()),
                );
                let filtered = (query.filter())
                    .map(|filter| filter.intersect_with_mode(&caps, gst::CapsIntersectMode::First));
                query.set_result(&filtered.unwrap_or(caps));
                true
            }
            gst::QueryViewMut::AcceptCaps(query) => {
                query.set_result(query.caps().can_intersect(&caps::create_rtp_caps()));
                true
            }
            gst::QueryViewMut::Allocation(_) => false,
            _ => gst::Pad::query_default(pad, Some(&*self.obj()), query),
        }
    }

    /// Returns the link report for the frame at the running time `time`, once that is near.
    fn handle_link_query(&self, stream: usize, time: Duration) -> Option<LinkReport> {
        let now = self.lock().time.read(self.obj().upcast_ref());
        let is_jump = !self.settings().virtual_time && is_timestamp_jump(time, now);
        let state = match is_jump {
            true => self.wait_while(stream, |_| None),
            false => self.wait_for_time(stream, time.saturating_sub(MAX_ENCODE_AHEAD)),
        };
        let ((), report) = self.with_stream(state.ok()?, stream, |sink_stream, _, _| {
            if !is_jump {
                sink_stream.input.last_query_time = time;
            }
        })?;
        gst::log!(
            SINK_CAT,
            obj = self.bin(),
            "stream {stream}: link query for {time:?}: rate {:?}, backlog {:?}",
            report.rate,
            report.backlog
        );
        Some(report)
    }

    /// Forwards `event` to every sink pad. It succeeds if any pad handles it, since some may be unlinked.
    pub(super) fn src_event(&self, event: gst::Event) -> bool {
        let pads = self.obj().sink_pads();
        (pads.iter().filter(|pad| pad.push_event(event.clone()))).count() > 0
    }

    /// Waits until `next_timeout` returns `None`. Fails once the stream is flushing.
    fn wait_while(
        &self,
        stream: usize,
        mut next_timeout: impl FnMut(&mut State) -> Option<Duration>,
    ) -> Result<StateGuard<'_>, gst::FlowError> {
        let mut state = self.lock();
        loop {
            if state.is_stopping
                || state
                    .streams
                    .get(&stream)
                    .is_none_or(|sink_stream| sink_stream.flow == FlowState::Flushing)
            {
                return Err(gst::FlowError::Flushing);
            }
            match next_timeout(&mut state) {
                Some(timeout) => state = self.state_changed.wait_timeout(state, timeout).unwrap().0,
                None => return Ok(state),
            }
        }
    }

    fn wait_for_time(
        &self,
        stream: usize,
        time: Duration,
    ) -> Result<StateGuard<'_>, gst::FlowError> {
        let is_virtual = self.settings().virtual_time;
        self.wait_while(stream, |state| {
            if !state.has_started {
                state.time.start_once_at(time);
            }
            let remaining = time.saturating_sub(state.time.read(self.obj().upcast_ref()));
            (!remaining.is_zero() && !is_virtual).then_some(remaining.min(MAX_SLEEP))
        })
    }

    /// Runs `action` on the stream and the session, and then sends the due link events upstream.
    fn with_stream<T>(
        &self,
        mut state: StateGuard,
        stream: usize,
        action: impl FnOnce(&mut SinkStream, &mut Sender, ClockSample) -> T,
    ) -> Option<(T, LinkReport)> {
        let State {
            transmitter,
            streams,
            time,
            ..
        } = &mut *state;
        let sink_stream = streams.get_mut(&stream)?;
        let (result, report) = transmitter
            .as_ref()?
            .driver
            .update_link(|link, session_time| {
                let now = ClockSample {
                    running_time: time.read(self.obj().upcast_ref()),
                    session_time,
                };
                let sender = &mut link.tunnel.endpoint;
                (
                    action(sink_stream, sender, now),
                    sink_stream.report(sender, stream, now),
                )
            });
        let (link_events, pad) = (
            sink_stream.input.link_events.take_due_events(report),
            sink_stream.pad.clone(),
        );
        drop(state);
        link_events.for_each(|event| _ = pad.push_event(link::make_link_event(event)));
        Some((result, report))
    }
}
