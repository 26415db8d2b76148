//! The bin's child `pacer`, which passes each stream's buffers to the session at their running times.
//!
//! It has the properties of `ratepacer`. The output of its source pad only drives the bin's
//! `fakesink`: preroll, blocking in PAUSED, and EOS.

mod pad_functions;

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::stats;
use super::stream::{FlowState, SinkStream};
use super::transmitter::Transmitter;
use crate::elements::base::declarations::build_stats_property;
use crate::elements::base::payloader_mtu::{find_upstream_payloaders, lower_default_payloader_mtu};
use crate::elements::base::running_time::RunningTime;
use crate::elements::encoder_bin::Payloaders;
use crate::elements::network::pacing::{PacerSettings, create_key_frame_request};
use crate::elements::network::rtplink::messages::BusReporter;
use ratecontrol_proto::session::sender::{Sender, SenderStats};

glib::wrapper! {
    pub(crate) struct RtpLinkPacer(ObjectSubclass<Pacer>) @extends gst::Element, gst::Object;
}

#[derive(Default)]
struct State {
    transmitter: Option<Arc<Transmitter>>,
    streams: BTreeMap<usize, SinkStream>,
    time: RunningTime,
    /// Whether a buffer has arrived since the start or the last flush.
    has_started: bool,
    is_stopping: bool,
}

type StateGuard<'a> = MutexGuard<'a, State>;

pub(crate) struct Pacer {
    settings: Mutex<PacerSettings>,
    srcpad: gst::Pad,
    /// Lock order: before the driver's link.
    state: Mutex<State>,
    state_changed: Condvar,
    /// Makes payloaders insert parameter sets. An encoder bin does too, but a relay or mixer has none.
    payloaders: Payloaders,
    pub(super) messages: BusReporter,
}

impl Pacer {
    pub(super) fn settings(&self) -> PacerSettings {
        *self.settings.lock().unwrap()
    }

    pub(super) fn transmitter(&self) -> Option<Arc<Transmitter>> {
        self.lock().transmitter.clone()
    }

    pub(super) fn set_transmitter(&self, transmitter: Option<Transmitter>) {
        let old = std::mem::replace(&mut self.lock().transmitter, transmitter.map(Arc::new));
        old.inspect(|old| old.driver.close());
    }

    pub(super) fn add_stream(&self, stream: usize, name: &str) -> gst::Pad {
        let on_panic = || Err(gst::FlowError::Error);
        let pad = gst::Pad::builder(gst::PadDirection::Sink)
            .name(name)
            .chain_function(move |_, parent, buffer| {
                Self::catch_panic_pad_function(parent, on_panic, |this| {
                    this.handle_buffers(stream, &[buffer])
                })
            })
            .chain_list_function(move |_, parent, list| {
                Self::catch_panic_pad_function(parent, on_panic, |this| {
                    this.handle_buffers(stream, &list.iter_owned().collect::<Vec<_>>())
                })
            })
            .event_function(move |_, parent, event| {
                Self::catch_panic_pad_function(
                    parent,
                    || false,
                    |this| this.sink_event(stream, event).is_ok(),
                )
            })
            .query_function(move |pad, parent, query| {
                Self::catch_panic_pad_function(
                    parent,
                    || false,
                    |this| this.sink_query(stream, pad, query),
                )
            })
            .build();
        self.lock()
            .streams
            .insert(stream, SinkStream::new(pad.clone(), 1));
        self.obj()
            .add_pad(&pad)
            .expect("the bin has checked that the pad name is unused");
        pad
    }

    pub(super) fn remove_stream(&self, stream: usize) {
        let mut state = self.lock();
        let Some(sink_stream) = state.streams.remove(&stream) else {
            return;
        };
        state.with_sender(|sender, now| sender.close_stream(now, stream));
        let has_ended = state.has_ended();
        if has_ended {
            state.with_sender(Sender::end_session);
        }
        drop(state);
        self.state_changed.notify_all();
        // It cannot fail. Deactivating the pad would block on a streaming thread that is in preroll.
        let _ = self.obj().remove_pad(&sink_stream.pad);
        if has_ended {
            self.srcpad.push_event(gst::event::Eos::new());
        }
    }

    pub(super) fn set_priority(&self, stream: usize, priority: u32) {
        let mut state = self.lock();
        state
            .streams
            .entry(stream)
            .and_modify(|sink_stream| sink_stream.priority = priority);
        state.open_stream(stream);
    }

    pub(super) fn request_key_frame(&self, stream: usize) {
        let pad = self
            .lock()
            .streams
            .get(&stream)
            .map(|sink_stream| sink_stream.pad.clone());
        if let Some(pad) = pad {
            pad.push_event(create_key_frame_request());
        }
    }

    /// Lowers the `mtu` of upstream payloaders that have their default value, to fit the link's.
    pub(super) fn limit_payloader_mtu(&self) {
        if let Some(transmitter) = self.transmitter() {
            let max_size = transmitter.packet_sizes().max_rtp_packet_size();
            for pad in self.obj().sink_pads() {
                lower_default_payloader_mtu(&pad, max_size);
            }
        }
    }

    fn insert_parameter_sets(&self) {
        let sinkpads = self.obj().sink_pads();
        let payloaders = sinkpads.iter().flat_map(find_upstream_payloaders);
        (self.payloaders).attach(
            payloaders
                .flat_map(|payloader| payloader.sink_pads())
                .collect(),
        );
    }

    pub(super) fn warn_of_overflow(&self) {
        let text = format_args!(
            "The queue has passed max-queue-time={} ms: a stream exceeds its allocated bitrate, or the link has stalled. Let the encoder follow the link with adaptiveq.",
            self.settings().max_queue_time
        );
        (self.messages).post_warning(&self.bin(), "overflow", gst::StreamError::Failed, text);
    }

    fn bin(&self) -> gst::Element {
        (self.obj().parent().and_downcast()).unwrap_or_else(|| self.obj().clone().upcast())
    }

    fn lock(&self) -> StateGuard<'_> {
        self.state.lock().unwrap()
    }
}

impl State {
    fn with_sender<T>(&self, action: impl FnOnce(&mut Sender, Duration) -> T) -> Option<T> {
        let mut link = self.transmitter.as_ref()?.driver.lock();
        let now = link.now();
        Some(action(&mut link.tunnel.endpoint, now))
    }

    /// Passes the format and the priority of `stream` to the session, once it has caps.
    fn open_stream(&self, stream: usize) {
        if let Some(sink_stream) = self.streams.get(&stream)
            && let Some(format) = sink_stream.format.clone()
        {
            self.with_sender(|sender, now| {
                sender.open_stream(now, stream, format, sink_stream.priority)
            });
        }
    }

    fn has_ended(&self) -> bool {
        let flow_states = || self.streams.values().map(|sink_stream| sink_stream.flow);
        flow_states().any(|flow_state| flow_state == FlowState::Ended)
            && flow_states()
                .all(|flow_state| matches!(flow_state, FlowState::Ended | FlowState::Unused))
    }
}

#[glib::object_subclass]
impl ObjectSubclass for Pacer {
    const NAME: &'static str = "GstRtpLinkPacer";
    type Type = RtpLinkPacer;
    type ParentType = gst::Element;

    fn new() -> Self {
        let srcpad = gst::Pad::builder(gst::PadDirection::Src)
            .name("src")
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |this| this.src_event(event))
            });
        Self {
            settings: Mutex::new(PacerSettings::SINK_DEFAULT),
            srcpad: srcpad.build(),
            state: Mutex::default(),
            state_changed: Condvar::new(),
            payloaders: Payloaders::default(),
            messages: BusReporter::default(),
        }
    }
}

impl ObjectImpl for Pacer {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let pacer_properties = PacerSettings::PROPERTY_NAMES
                .map(|name| PacerSettings::SINK_DEFAULT.create_param_spec(name));
            [
                &pacer_properties[..],
                &[build_stats_property("The statistics of the bin")],
            ]
            .concat()
        });
        &PROPERTIES
    }

    fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
        match (spec.name(), self.transmitter()) {
            ("stats", Some(transmitter)) => transmitter.stats().into(),
            ("stats", None) => {
                stats::build_structure(&SenderStats::default(), 0, |_| String::new()).into()
            }
            (name, _) => self.settings().property(name),
        }
    }

    fn set_property(&self, _: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        self.settings
            .lock()
            .unwrap()
            .set_property(spec.name(), value);
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj()
            .add_pad(&self.srcpad)
            .expect("the element has no pad named src");
    }
}

impl GstObjectImpl for Pacer {}

impl ElementImpl for Pacer {
    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let mut state = self.lock();
        // Read the clock first, to account for the time spent in the previous state.
        state.time.read(self.obj().upcast_ref());
        match transition {
            gst::StateChange::ReadyToPaused => {
                for sink_stream in state.streams.values_mut() {
                    *sink_stream = SinkStream::new(sink_stream.pad.clone(), sink_stream.priority);
                }
                (state.time, state.has_started, state.is_stopping) = Default::default();
            }
            gst::StateChange::PausedToPlaying => state.time.playing = true,
            gst::StateChange::PlayingToPaused => state.time.playing = false,
            gst::StateChange::PausedToReady => state.is_stopping = true,
            _ => {}
        }
        drop(state);
        self.state_changed.notify_all();
        let result = self.parent_change_state(transition);
        if transition == gst::StateChange::PausedToReady {
            self.payloaders.release();
        }
        result
    }
}
