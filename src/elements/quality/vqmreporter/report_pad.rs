//! The `report_src` pad.
//!
//! Reports pass through a queue, so that a stalled connection or a blocking sink cannot block the
//! video. They bypass it only for a `vqmfeedback` in the same process, which keeps virtual-time
//! runs deterministic.

use std::sync::Mutex;
use std::time::Duration;

use gst::prelude::*;

use crate::signal::link::clock_time;
use crate::signal::quality;

/// Capacity of the leaky queue; beyond it the oldest report is dropped.
const MAX_QUEUED_REPORTS: u32 = 512;

pub(super) fn report_caps() -> gst::Caps {
    gst::Caps::new_empty_simple("application/x-vqm-report")
}

pub(super) struct ReportSrcPad {
    pub srcpad: gst::GhostPad,
    pub queue: gst::Element,
    /// A pad without a parent that pushes into `queue`, or directly into `srcpad`.
    internal_pad: gst::Pad,
    state: Mutex<State>,
}

#[derive(Clone, Copy, Default)]
struct State {
    /// Whether reports bypass the queue; `None` until the stream has started.
    is_direct: Option<bool>,
    /// The highest running time passed to `advance_time` since the segment event.
    time: Option<Duration>,
}

impl ReportSrcPad {
    pub fn new(template: &gst::PadTemplate) -> Self {
        let queue = gst::ElementFactory::make("queue")
            .property("max-size-buffers", MAX_QUEUED_REPORTS)
            .property("max-size-bytes", 0u32)
            .property("max-size-time", 0u64)
            .property_from_str("leaky", "downstream")
            .build()
            .expect("queue is a core element");
        let srcpad = gst::GhostPad::builder_from_template(template)
            .query_function(|pad, parent, query| match query.view_mut() {
                // Reports add nothing to the pipeline's latency, and set no limit to it.
                gst::QueryViewMut::Latency(latency) => {
                    latency.set(false, gst::ClockTime::ZERO, gst::ClockTime::NONE);
                    true
                }
                _ => {
                    quality::is_report_path_query(query)
                        || gst::Pad::query_default(pad, parent, query)
                }
            })
            .build();
        let internal_pad = gst::Pad::builder_from_template(template)
            .event_function(|_, _, event| event.type_() != gst::EventType::Seek)
            .build();
        Self {
            srcpad,
            queue,
            internal_pad,
            state: Mutex::default(),
        }
    }

    pub fn stop(&self) {
        // These calls cannot fail for pads that this struct owns.
        let _ = self.internal_pad.set_active(false);
        let _ = self.srcpad.set_target(gst::Pad::NONE);
        if let Some(peer) = self.internal_pad.peer() {
            let _ = self.internal_pad.unlink(&peer);
        }
        *self.state.lock().unwrap() = State::default();
    }

    /// Forwards flush and EOS events, and ignores all others.
    pub fn forward_event(&self, event: &gst::Event) {
        match event.type_() {
            gst::EventType::Eos => drop(self.ensure_stream_started()),
            gst::EventType::FlushStop => self.state.lock().unwrap().time = None,
            gst::EventType::FlushStart => {}
            _ => return,
        }
        self.internal_pad.push_event(event.clone());
    }

    /// Called for each RTP packet. The first gap event prerolls the sink; later ones advance a
    /// simulated link.
    pub fn advance_time(&self, time: Duration) {
        let previous = self.ensure_stream_started();
        if previous.time.is_none_or(|previous| time > previous) {
            self.state.lock().unwrap().time = Some(time);
            if previous.time.is_none() || previous.is_direct == Some(true) {
                self.internal_pad
                    .push_event(gst::event::Gap::new(clock_time(time), None));
            }
        }
    }

    pub fn push_report(&self, report: Vec<u8>) -> Result<gst::FlowSuccess, gst::FlowError> {
        // The queue would store the not-linked result, and post an error at EOS.
        if !self.srcpad.is_linked() {
            return Err(gst::FlowError::NotLinked);
        }
        let mut buffer = gst::Buffer::from_mut_slice(report);
        let time = self.state.lock().unwrap().time;
        buffer.make_mut().set_pts(time.map(clock_time));
        self.internal_pad.push(buffer)
    }

    /// Sends any pending stream-start, caps and segment events, and returns the state.
    fn ensure_stream_started(&self) -> State {
        let mut state = *self.state.lock().unwrap();
        if state.is_direct.is_none() {
            let is_direct = quality::has_in_process_peer(self.srcpad.upcast_ref());
            self.link_internal_pad(is_direct)
                .expect("the internal pads are unlinked");
            state.is_direct = Some(is_direct);
            *self.state.lock().unwrap() = state;
            let id = format!("vqm-reports-{:08x}", gst::glib::random_int());
            self.internal_pad
                .push_event(gst::event::StreamStart::new(&id));
            self.internal_pad
                .push_event(gst::event::Caps::new(&report_caps()));
        }
        if state.time.is_none() {
            let segment = gst::FormattedSegment::<gst::ClockTime>::new();
            self.internal_pad
                .push_event(gst::event::Segment::new(&segment));
        }
        state
    }

    fn link_internal_pad(&self, is_direct: bool) -> Result<(), gst::glib::BoolError> {
        self.internal_pad.set_active(true)?;
        if is_direct {
            return self.srcpad.set_target(Some(&self.internal_pad));
        }
        let [queue_sinkpad, queue_srcpad] =
            ["sink", "src"].map(|name| self.queue.static_pad(name).expect("a queue has both pads"));
        (self.internal_pad.link(&queue_sinkpad))
            .map_err(|error| gst::glib::bool_error!("{error}"))?;
        self.srcpad.set_target(Some(&queue_srcpad))
    }
}
