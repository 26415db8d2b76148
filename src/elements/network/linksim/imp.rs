use std::sync::{Arc, LazyLock, Mutex};
use std::thread::{self, ThreadId};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::path::SimulatedPath;
use super::settings::{DEFAULT, Model, Settings};
use super::trace_cache;
use crate::elements::base::clocked_pad::{
    self, ClockedElement, ClockedPad, Item, RunningClock, Schedule,
};
use crate::elements::base::declarations::{build_stats_property, pad_templates};
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::network::ratepacer::muxed::query_is_live_muxed;
use crate::signal::acknowledgements::ModemReport;
use crate::signal::link;
use ratecontrol_core::buffer_model::{LinkEvent, LinkReport};
use ratecontrol_core::units::BitRate;
use ratecontrol_netsim::channel::trace::Trace;

/// Minimum interval between upstream link events; shorter than a frame interval at 30 frames/s.
const LINK_EVENT_INTERVAL: Duration = Duration::from_millis(20);
/// If a downstream push blocks for this long, upstream is blocked too, which bounds the queue.
const DOWNSTREAM_STALL_TIMEOUT: Duration = Duration::from_secs(1);

type Locked<'a> = clocked_pad::ScheduleGuard<'a, State>;
type Relocked<'a> = clocked_pad::RelockResult<'a, State>;

#[derive(glib::Properties)]
#[properties(wrapper_type = super::LinkSim)]
pub(crate) struct LinkSim {
    /// `State` holds a copy. Lock order: `output`, then `settings`.
    #[property(name = "model", nick = "Model", blurb = "Link model to simulate",
        get, set, type = Model, member = model, mutable_ready, builder(DEFAULT.model))]
    #[property(name = "bitrate", nick = "Bit rate",
        blurb = "Capacity in bit/s; with model=fading it includes the CRCs (0 = no limit, or 32000 with model=fading)",
        get, set, type = u32, member = bitrate, mutable_playing)]
    #[property(name = "trace", nick = "Trace",
        blurb = "File with the capacity and optionally delay and loss: CSV, JSON or a mahimahi trace (model=rate)",
        get, set, type = Option<String>, member = trace, mutable_ready)]
    #[property(name = "trace-column", nick = "Trace column",
        blurb = "Heading of the rate column to use if the trace has several",
        get, set, type = Option<String>, member = trace_column, mutable_ready)]
    #[property(name = "delay", nick = "Delay", blurb = "One-way delay in milliseconds",
        get, set, type = f64, member = delay, minimum = 0.0, maximum = 60_000.0, mutable_playing)]
    #[property(name = "max-queue-time", nick = "Maximum queue time",
        blurb = "Maximum queuing delay, or with model=fading the maximum age of a buffer at arrival, in milliseconds (0 = no limit)",
        get, set, type = u32, member = max_queue_time, default = DEFAULT.max_queue_time, mutable_playing)]
    #[property(name = "max-queue-buffers", nick = "Maximum queue buffers",
        blurb = "Maximum number of buffers in the queue, including cross traffic (0 = no limit; model=rate)",
        get, set, type = u32, member = max_queue_buffers, mutable_playing)]
    #[property(name = "packet-overhead", nick = "Packet overhead",
        blurb = "Header size added to each buffer, in bytes (28 = IPv4 and UDP; model=rate)",
        get, set, type = u32, member = packet_overhead, maximum = 65_535, mutable_playing)]
    #[property(name = "loss", nick = "Loss", blurb = "Probability that a buffer is lost after the queue, from 0 to 1 (model=rate)",
        get, set, type = f64, member = loss, minimum = 0.0, maximum = 1.0, mutable_playing)]
    #[property(name = "burst-length", nick = "Burst length",
        blurb = "Mean length of a loss burst, in buffers (1 = independent losses; model=rate)",
        get, set, type = f64, member = burst_length, minimum = 1.0, maximum = 10_000.0, default = DEFAULT.burst_length, mutable_playing)]
    #[property(name = "jitter", nick = "Jitter",
        blurb = "Maximum random delay added to a buffer, in milliseconds; buffer order is preserved",
        get, set, type = f64, member = jitter, minimum = 0.0, maximum = 60_000.0, mutable_playing)]
    #[property(name = "reorder", nick = "Reorder", blurb = "Probability that a buffer is delayed by 30 ms and reordered, from 0 to 1",
        get, set, type = f64, member = reorder, minimum = 0.0, maximum = 1.0, mutable_playing)]
    #[property(name = "duplicate", nick = "Duplicate", blurb = "Probability that a buffer is duplicated up to 50 ms later, from 0 to 1",
        get, set, type = f64, member = duplicate, minimum = 0.0, maximum = 1.0, mutable_playing)]
    #[property(name = "cross-traffic", nick = "Cross traffic",
        blurb = "Mean rate of cross traffic in the same queue, in bit/s (model=rate)",
        get, set, type = u32, member = cross_traffic, mutable_playing)]
    #[property(name = "cross-burst-time", nick = "Cross traffic burst time",
        blurb = "Mean duration of the cross traffic's on and off periods, in milliseconds (0 = continuous; model=rate)",
        get, set, type = u32, member = cross_burst_time, maximum = 60_000, mutable_playing)]
    #[property(name = "snr", nick = "Signal-to-noise ratio", blurb = "Mean signal-to-noise ratio in dB (model=fading)",
        get, set, type = f64, member = snr, minimum = -100.0, maximum = 200.0, default = DEFAULT.snr, mutable_playing)]
    #[property(name = "speed", nick = "Speed", blurb = "Speed of the terminal in km/h, on a 1.9 GHz carrier (model=fading)",
        get, set, type = f64, member = speed, minimum = 0.0, maximum = 10_000.0, default = DEFAULT.speed, mutable_playing)]
    #[property(name = "max-retransmissions", nick = "Maximum retransmissions",
        blurb = "Maximum number of retransmissions of a radio packet (model=fading)",
        get, set, type = u32, member = max_retransmissions, maximum = 1000, default = DEFAULT.max_retransmissions, mutable_playing)]
    #[property(name = "seed", nick = "Seed", blurb = "Random seed for fading, noise, loss and cross traffic",
        get, set, type = u32, member = seed, mutable_ready)]
    #[property(name = "report", nick = "Report", blurb = "Report the rate and the queue occupancy upstream, as a modem does; disable to model an internet path",
        get, set, type = bool, member = report, default = DEFAULT.report, mutable_ready)]
    #[property(name = "feedback-interval", nick = "Feedback interval",
        blurb = "Interval of transport-wide feedback, which replaces the rate and occupancy reports, in milliseconds (0 = none)",
        get, set, type = u32, member = feedback_interval, maximum = 60_000, mutable_ready)]
    #[property(name = "virtual-time", nick = "Virtual time", blurb = "Advance time by buffer timestamps only, without waiting for the clock",
        get, set, type = bool, member = virtual_time, mutable_ready)]
    settings: Mutex<Settings>,
    sinkpad: gst::Pad,
    output: ClockedPad<State>,
    warnings: WarnOnce,
}

pub(crate) struct State {
    settings: Settings,
    path: SimulatedPath,
    trace: Option<Arc<Trace>>,
    is_virtual: bool,
    is_playing: bool,
    /// Pipeline latency, which sinks add to a timestamp before they synchronize.
    latency: Duration,
    /// Whether a downstream link answers the link query, so that its report is merged into this
    /// one.
    has_downstream_link: bool,
    /// Time of the last push by the source pad task.
    last_push_time: Duration,
    streaming_thread: Option<ThreadId>,
    last_link_event: Option<(Duration, Option<BitRate>)>,
}

impl State {
    fn new(settings: Settings, trace: Option<Arc<Trace>>) -> Self {
        Self {
            path: SimulatedPath::new(&settings, trace.as_deref().cloned()),
            trace,
            is_virtual: settings.virtual_time,
            settings,
            is_playing: false,
            latency: Duration::ZERO,
            has_downstream_link: false,
            last_push_time: Duration::ZERO,
            streaming_thread: None,
            last_link_event: None,
        }
    }

    fn advance(&mut self, now: Duration) {
        self.path.advance(now, &self.settings);
    }
}

impl Schedule for State {
    fn is_virtual(&self) -> bool {
        self.is_virtual
    }

    fn next_due(&self) -> Option<Duration> {
        self.path.next_receive_time()
    }

    fn pop(&mut self, now: Duration) -> Option<Item> {
        if self.is_virtual {
            return self.path.receive_item(now, Duration::ZERO);
        }
        let mut item = self.path.receive_item(now, self.latency)?;
        if let Item::Event(event) = &mut item {
            link::clamp_gap_start(event, self.path.current_timestamp(self.latency));
        }
        self.last_push_time = self.path.now();
        Some(item)
    }

    fn flush(&mut self) -> Vec<Item> {
        (self.path).flush(SimulatedPath::new(
            &self.settings,
            self.trace.as_deref().cloned(),
        ))
    }
}

#[glib::object_subclass]
impl ObjectSubclass for LinkSim {
    const NAME: &'static str = "GstLinkSim";
    type Type = super::LinkSim;
    type ParentType = gst::Element;

    fn new() -> Self {
        let (output, sinkpad) = ClockedPad::with_sinkpad::<Self>(State::new(DEFAULT, None));
        Self {
            settings: Mutex::new(DEFAULT),
            sinkpad,
            output,
            warnings: WarnOnce::default(),
        }
    }
}

impl ObjectImpl for LinkSim {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let blurb =
                "Link rate, queue occupancy, and counts of delivered, dropped and lost buffers";
            [
                LinkSim::derived_properties(),
                &[build_stats_property(blurb)],
            ]
            .concat()
        });
        &PROPERTIES
    }

    fn property(&self, id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats" => self.output.lock().path.stats().to_value(),
            _ => self.derived_property(id, spec),
        }
    }

    fn set_property(&self, id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        self.derived_set_property(id, value, spec);
        let mut state = self.output.lock();
        let new_settings = self.settings.lock().unwrap().clone();
        let old_settings = std::mem::replace(&mut state.settings, new_settings.clone());
        state.wake_all();
        drop(state);
        if self.obj().current_state() < gst::State::Paused {
            return;
        }
        let find_warning = |settings: &Settings| {
            settings
                .find_conflict()
                .or_else(|| settings.find_ignored_properties())
        };
        if let (None, Some(warning)) = (find_warning(&old_settings), find_warning(&new_settings)) {
            gst::element_imp_warning!(self, gst::LibraryError::Settings, ("{warning}"));
        }
        if new_settings.latency() != old_settings.latency() {
            self.post_message(gst::message::Latency::builder().src(&*self.obj()).build());
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        for pad in [&self.sinkpad, &self.output.pad] {
            (self.obj().add_pad(pad)).expect("the pads have different names");
        }
    }
}

impl GstObjectImpl for LinkSim {}

impl ElementImpl for LinkSim {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "Link simulator",
                "Filter/Network",
                "Delays and loses buffers as a bottleneck or a fading radio link does",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> =
            LazyLock::new(|| pad_templates(&gst::Caps::new_any(), &gst::Caps::new_any()));
        &TEMPLATES
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let is_virtual = || self.output.lock().is_virtual;
        let ready = match transition {
            gst::StateChange::ReadyToPaused => self.prepare(),
            gst::StateChange::PausedToPlaying if !is_virtual() && self.obj().clock().is_none() => {
                Err(gst::error_msg!(
                    gst::CoreError::Clock,
                    ("The pipeline has no clock. Set a pipeline clock, or set virtual-time=true.")
                ))
            }
            _ => Ok(()),
        };
        if let Err(message) = ready {
            self.post_error_message(message);
            return Err(gst::StateChangeError);
        }
        let mut state = self.output.lock();
        state.is_playing = transition.next() == gst::State::Playing;
        state.wake_all();
        drop(state);
        let success = self.parent_change_state(transition)?;
        // No buffer is delivered while the clock is paused, so the element is live unless in
        // virtual time.
        Ok(match transition.next() {
            gst::State::Paused if !is_virtual() => gst::StateChangeSuccess::NoPreroll,
            _ => success,
        })
    }
}

impl ClockedElement for LinkSim {
    type Schedule = State;

    fn output(&self) -> &ClockedPad<State> {
        &self.output
    }

    fn handle_buffer(&self, buffer: gst::Buffer) -> Result<(), gst::FlowError> {
        let mut state = self.output.lock_unless_flushing()?;
        if state.path.is_live_muxed.is_none() {
            let mut is_live_muxed = None;
            state = state.unlocked(|| is_live_muxed = query_is_live_muxed(&self.sinkpad))?;
            state.path.is_live_muxed = is_live_muxed;
        }
        let clock = self.clock(&state).filter(|_| !state.is_virtual);
        let (entry_time, is_derived) = state
            .path
            .compute_entry_time(clock.map(|clock| clock.now()), &buffer);
        let mut state = self.run_until(state, entry_time)?;
        while state.is_pushing()
            && state.last_push_time + DOWNSTREAM_STALL_TIMEOUT < state.path.now()
        {
            state = state.wait()?;
        }
        state.take_flow_error()?;
        let previous_due_time = state.next_due();
        if let Err(error) = state.path.send_buffer(buffer) {
            drop(state);
            gst::element_imp_error!(self, gst::ResourceError::Read, ("{error}"));
            return Err(gst::FlowError::Error);
        }
        let now = state.path.now();
        match state.is_virtual {
            true => state = state.send_until(now)?,
            false if state.next_due() != previous_due_time => state.wake_all(),
            false => {}
        }
        self.notify_upstream(state);
        if is_derived {
            let text = "Buffers have discontinuous, missing or backward timestamps, so the times at which they \
                        enter the link are derived. Put a parser before linksim, or set \
                        do-timestamp=true.";
            (self.warnings).post(&*self.obj(), "timestamps", gst::StreamError::Format, text);
        }
        Ok(())
    }

    fn handle_serialized_event(&self, event: gst::Event) -> Result<(), gst::FlowError> {
        let mut state = self.output.lock_unless_flushing()?;
        state.streaming_thread = Some(thread::current().id());
        let until = match event.view() {
            gst::EventView::Gap(gap) => link::running_time(&state.path.input_segment, gap.get().0),
            gst::EventView::Eos(_) | gst::EventView::SegmentDone(_) => Some(Duration::MAX),
            _ => None,
        };
        if event.type_() == gst::EventType::Caps {
            state.path.is_live_muxed = None;
        }
        state.path.send_event(event);
        if !state.is_virtual {
            state.wake_all();
            return Ok(());
        }
        let until = until.unwrap_or(state.path.now());
        state.send_until(until).map(drop)
    }

    fn sink_query(&self, query: &mut gst::QueryRef) -> bool {
        let settings = self.settings.lock().unwrap();
        let (is_reporting, sends_feedback) = (
            settings.is_reporting(),
            settings.feedback_timing().is_some(),
        );
        drop(settings);
        let query_result = link::handle_query(query, &self.sinkpad, |time, _| {
            // Feedback must be delivered while the encoder skips frames, so the query advances the
            // link even if it is not answered.
            let report = (is_reporting || sends_feedback).then(|| self.build_report(time).ok());
            report.flatten().filter(|_| is_reporting)
        });
        if let Some(is_answered) = query_result {
            return is_answered;
        }
        if ModemReport::is_modem_query(query) {
            let local_modem = self.output.lock().path.modem();
            let modem = local_modem
                .or_else(|| ModemReport::query_peer(&self.output.pad))
                .filter(|_| is_reporting);
            return modem.map(|modem| modem.write_to_query(query)).is_some();
        }
        // Serialized queries are not forwarded: a sender shares no buffer pool with the receiver,
        // and cannot block on it.
        !query.is_serialized() && gst::Pad::query_default(&self.sinkpad, Some(&*self.obj()), query)
    }

    fn src_event(&self, event: gst::Event) -> bool {
        let mut state = self.output.lock();
        if let gst::EventView::Latency(latency) = event.view() {
            state.latency = latency.latency().into();
        }
        let drops_link_events = state.has_downstream_link || !state.settings.is_reporting();
        drop(state);
        (drops_link_events && link::parse_link_event(&event).is_some())
            || self.sinkpad.push_event(event)
    }

    fn add_latency(&self, query: &mut gst::query::Latency) {
        let state = self.output.lock();
        if !state.is_virtual {
            let link_latency =
                link::clock_time(state.settings.latency() + state.path.max_trace_delay());
            let (_, upstream_latency, _) = query.result();
            query.set(
                true,
                upstream_latency.saturating_add(link_latency),
                gst::ClockTime::NONE,
            );
        }
    }

    fn send_next(&self) -> Result<(), gst::FlowError> {
        let mut state = self.output.lock_unless_flushing()?;
        // While paused the link does not advance, and only events at the head of the queue are
        // pushed.
        let now = (self.clock(&state)).map_or(Duration::ZERO, |clock| clock.now());
        state.advance(now);
        if let Some(item) = state.pop(now) {
            return state.push(item).map(drop);
        }
        state = self.push_feedback(state)?;
        let next = [state.next_due(), state.path.next_feedback_time()];
        self.wait_for_change(state, next.into_iter().flatten().min())
            .map(drop)
    }
}

impl LinkSim {
    /// Loads the trace and validates the settings for a new stream.
    fn prepare(&self) -> Result<(), gst::ErrorMessage> {
        let settings = self.settings.lock().unwrap().clone();
        if let Some(conflict) = settings.find_conflict() {
            return Err(gst::error_msg!(gst::LibraryError::Settings, ("{conflict}")));
        }
        let mut warnings = Vec::from_iter(settings.find_ignored_properties());
        let mut loaded_trace = None;
        if let (Some(path), Model::Rate) = (&settings.trace, settings.model) {
            let trace = trace_cache::read_cached(path, settings.trace_column.as_deref())
                .map_err(|error| gst::error_msg!(gst::ResourceError::Read, ("Trace {error}.")))?;
            warnings
                .extend((trace.warnings.iter()).map(|warning| format!("Trace {path}: {warning}.")));
            loaded_trace = Some(trace);
        }
        for warning in warnings {
            gst::element_imp_warning!(self, gst::LibraryError::Settings, ("{warning}"));
        }
        *self.output.lock() = State::new(settings, loaded_trace);
        self.warnings.reset();
        Ok(())
    }

    /// Builds the response to the link query for the frame at `time`.
    fn build_report(&self, time: Duration) -> Result<LinkReport, gst::FlowError> {
        let mut state = self.output.lock_unless_flushing()?;
        // A query from another thread may have overtaken buffers that must still enter at their own
        // timestamps. The link is then not advanced, and the caller extrapolates from the report's
        // time.
        if !state.is_virtual || state.streaming_thread == Some(thread::current().id()) {
            state = self.run_until(state, time)?;
        }
        Ok(self.merge_downstream_report(state))
    }

    fn merge_downstream_report(&self, state: Locked) -> LinkReport {
        let local_report = state.path.report();
        drop(state);
        let downstream_report = link::query_link(&self.output.pad, local_report.at);
        self.output.lock().has_downstream_link = downstream_report.is_some();
        downstream_report.map_or(local_report, |downstream_report| {
            local_report.merge_serial(downstream_report)
        })
    }

    fn notify_upstream(&self, state: Locked) {
        let last_event = state.last_link_event;
        let is_due =
            last_event.is_none_or(|(at, _)| at.abs_diff(state.path.now()) >= LINK_EVENT_INTERVAL);
        if !is_due || !state.settings.is_reporting() {
            return;
        }
        let LinkReport {
            at, rate, backlog, ..
        } = self.merge_downstream_report(state);
        self.output.lock().last_link_event = Some((at, rate));
        let Some(rate) = rate else { return };
        if last_event.is_none_or(|(_, last_rate)| last_rate != Some(rate)) {
            self.sinkpad
                .push_event(link::make_link_event(LinkEvent::DataRate { at, rate }));
        }
        self.sinkpad
            .push_event(link::make_link_event(LinkEvent::Occupancy { at, backlog }));
    }

    /// Advances the link to `time`. On the clock, waits for `time` and advances to the current
    /// time.
    fn run_until<'a>(&self, mut state: Locked<'a>, time: Duration) -> Relocked<'a> {
        if state.is_virtual {
            state = state.send_until(time)?;
            state.advance(time);
            return self.push_feedback(state);
        }
        loop {
            match self.clock(&state).map(|clock| clock.now()) {
                Some(now) if now >= time => {
                    state.advance(now);
                    return Ok(state);
                }
                _ => state = self.wait_for_change(state, Some(time))?,
            }
        }
    }

    fn push_feedback<'a>(&self, mut state: Locked<'a>) -> Relocked<'a> {
        while let Some(event) = state.path.take_feedback() {
            state = state.unlocked(|| _ = self.sinkpad.push_event(event))?;
        }
        Ok(state)
    }

    fn clock(&self, state: &State) -> Option<RunningClock> {
        RunningClock::from_element(&*self.obj()).filter(|_| state.is_playing)
    }

    /// Waits until the state changes or the clock reaches `time`.
    fn wait_for_change<'a>(&self, state: Locked<'a>, time: Option<Duration>) -> Relocked<'a> {
        match self.clock(&state).zip(time) {
            Some((clock, time)) => state.wait_until(&clock, time),
            None => state.wait(),
        }
    }
}
