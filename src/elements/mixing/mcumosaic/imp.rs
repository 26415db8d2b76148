//! The element: its properties, pads, events and queries.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::prelude::*;
use gst_base::{Aggregator, AggregatorPad};

use super::mix::{Mixer, ParticipantStats};
use super::negotiation;
use super::pad::MosaicPad;
use super::pad_watchdog::{self, Watchdog};
use super::schedule::FrameScheduler;
use super::settings::{Arrangement, Policy, Settings};
use crate::elements::base::declarations::build_stats_property;
use crate::elements::mixing::unlinked_pads::UnlinkedPads;
use crate::signal::participant_meta;

const MAX_PARTICIPANTS: usize = 64;

#[derive(Default, glib::Properties)]
#[properties(wrapper_type = super::McuMosaic)]
pub(crate) struct McuMosaic {
    #[property(name = "policy", nick = "Policy", blurb = "Bit allocation policy of x263enc and h261enc",
        get, set, type = Policy, member = policy, mutable_playing, builder(Policy::default()))]
    #[property(name = "layout", nick = "Layout", blurb = "Arrangement of the tiles that have no explicit position",
        get, set, type = Arrangement, member = layout, mutable_playing, builder(Arrangement::default()))]
    #[property(name = "speaker", nick = "Speaker",
        blurb = "Sink pad index of the active speaker, which gets priority 4 and the large tile of layout=speaker (-1 = none)",
        get, set, type = i32, member = speaker, minimum = -1, default = Settings::default().speaker, mutable_playing)]
    #[property(name = "stall-timeout", nick = "Stall timeout",
        blurb = "Time without a picture after which a tile is shown as stalled, in milliseconds (0 = never)",
        get, set, type = u32, member = stall_timeout, default = Settings::default().stall_timeout, mutable_playing)]
    pub(super) settings: Mutex<Settings>,
    /// Whether output frames carry the [`ParticipantList`](super::participants::ParticipantList)
    /// for personal mixes.
    pub(super) attaches_participants: AtomicBool,
    stats: Mutex<Stats>,
    schedule: FrameScheduler,
    mix: Mutex<Mixer>,
    /// Number of `aggregate` calls, which the watchdog uses to detect progress.
    aggregate_count: AtomicU64,
    is_seeking: AtomicBool,
    unlinked_pads: UnlinkedPads,
    watchdog: Mutex<Option<Watchdog>>,
}

#[derive(Default)]
struct Stats {
    frames: u64,
    participants: Vec<ParticipantStats>,
}

impl McuMosaic {
    fn settings(&self) -> Settings {
        *self.settings.lock().unwrap()
    }

    fn aggregator(&self) -> Aggregator {
        self.obj().clone().upcast()
    }

    fn pads(&self) -> Vec<MosaicPad> {
        MosaicPad::list_sorted(&*self.obj())
    }

    fn stats(&self) -> gst::Structure {
        let stats = self.stats.lock().unwrap();
        let tiles = stats
            .participants
            .iter()
            .map(ParticipantStats::build_structure);
        gst::Structure::builder("application/x-mcumosaic-stats")
            .field("frames", stats.frames)
            .field("tiles", gst::Array::new(tiles))
            .build()
    }
}

#[glib::object_subclass]
impl ObjectSubclass for McuMosaic {
    const NAME: &'static str = "GstMcuMosaic";
    type Type = super::McuMosaic;
    type ParentType = Aggregator;
    type Interfaces = (gst::ChildProxy,);
}

impl ObjectImpl for McuMosaic {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let stats = build_stats_property(
                "Number of output frames, and each tile's state, position and activity",
            );
            [McuMosaic::derived_properties(), &[stats]].concat()
        });
        &PROPERTIES
    }

    fn set_property(&self, id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        self.derived_set_property(id, value, spec);
    }

    fn property(&self, id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats" => self.stats().to_value(),
            _ => self.derived_property(id, spec),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        (self.obj()).set_start_time_selection(gst_base::AggregatorStartTimeSelection::First);
    }
}

impl GstObjectImpl for McuMosaic {}

impl ElementImpl for McuMosaic {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "Conference mosaic",
                "Filter/Editor/Video/Compositor",
                "Composes the participants of a conference into one picture, and passes their activity to x263enc and h261enc",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        use gst::{PadDirection::*, PadPresence::*};
        static TEMPLATES: LazyLock<[gst::PadTemplate; 2]> = LazyLock::new(|| {
            let (sink, src) = (negotiation::sink_caps(), negotiation::src_caps());
            [
                gst::PadTemplate::with_gtype(
                    "sink_%u",
                    Sink,
                    Request,
                    &sink,
                    MosaicPad::static_type(),
                ),
                gst::PadTemplate::with_gtype(
                    "src",
                    Src,
                    Always,
                    &src,
                    AggregatorPad::static_type(),
                ),
            ]
            .map(Result::unwrap)
        });
        &*TEMPLATES
    }

    fn request_new_pad(
        &self,
        template: &gst::PadTemplate,
        name: Option<&str>,
        caps: Option<&gst::Caps>,
    ) -> Option<gst::Pad> {
        let element = self.obj();
        if usize::from(element.num_sink_pads()) >= MAX_PARTICIPANTS {
            gst::element_imp_warning!(
                self,
                gst::CoreError::Pad,
                ("Cannot add a sink pad: a mosaic accepts at most {MAX_PARTICIPANTS} participants.")
            );
            return None;
        }
        let pad = self.parent_request_new_pad(template, name, caps)?;
        self.unlinked_pads.restore_properties(&pad);
        element.child_added(&pad, &pad.name());
        Some(pad)
    }

    fn release_pad(&self, pad: &gst::Pad) {
        self.unlinked_pads.save_properties(pad);
        self.obj().child_removed(pad, &pad.name());
        self.parent_release_pad(pad);
    }
}

impl AggregatorImpl for McuMosaic {
    fn start(&self) -> Result<(), gst::ErrorMessage> {
        *self.stats.lock().unwrap() = Stats::default();
        let watchdog = Watchdog::start(
            self.obj().clone(),
            |mosaic| mosaic.imp().aggregate_count.load(Ordering::Relaxed),
            |mosaic| mosaic.imp().settings().stall_timeout(),
        );
        let watchdog = watchdog.map_err(|error| {
            gst::error_msg!(
                gst::ResourceError::Failed,
                ("Cannot start the watchdog thread: {error}")
            )
        })?;
        let previous_watchdog = self.watchdog.lock().unwrap().replace(watchdog);
        previous_watchdog.into_iter().for_each(Watchdog::stop);
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        let watchdog = self.watchdog.lock().unwrap().take();
        watchdog.into_iter().for_each(Watchdog::stop);
        self.schedule.reset();
        *self.mix.lock().unwrap() = Mixer::default();
        for pad in self.pads() {
            *pad.input_queue() = Default::default();
        }
        Ok(())
    }

    fn flush(&self) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.mix.lock().unwrap().reset_histories(false);
        self.schedule.flush();
        // Frames produced between a seek and its flush have advanced the position.
        if self.is_seeking.swap(false, Ordering::SeqCst)
            && let Ok(segment) = self.obj().src_pad().segment().downcast::<gst::ClockTime>()
        {
            self.obj().set_position(segment.start());
        }
        Ok(gst::FlowSuccess::Ok)
    }

    fn sink_event_pre_queue(
        &self,
        pad: &AggregatorPad,
        event: gst::Event,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        match event.view() {
            // Custom events, such as key frame notifications, describe one input and not the mix.
            gst::EventView::CustomDownstream(_) => Ok(gst::FlowSuccess::Ok),
            gst::EventView::Segment(segment) if segment.segment().format() != gst::Format::Time => {
                gst::element_imp_error!(
                    self,
                    gst::StreamError::Format,
                    (
                        "The segment on {} is not in time format. Put rawvideoparse after its source, or set format=time on it.",
                        pad.name()
                    )
                );
                Err(gst::FlowError::Error)
            }
            _ => self.parent_sink_event_pre_queue(pad, event),
        }
    }

    fn sink_event(&self, pad: &AggregatorPad, event: gst::Event) -> bool {
        let (gst::EventView::Caps(caps), Some(pad)) =
            (event.view(), pad.downcast_ref::<MosaicPad>())
        else {
            return self.parent_sink_event(pad, event);
        };
        let info = gst_video::VideoInfo::from_caps(caps.caps()).ok();
        let is_valid = info.is_some();
        pad.input_queue().info = info.map(Arc::new);
        is_valid
    }

    fn sink_query_pre_queue(&self, pad: &AggregatorPad, query: &mut gst::QueryRef) -> bool {
        match query.view_mut() {
            gst::QueryViewMut::Allocation(allocation) => {
                allocation.add_allocation_meta::<gst_video::VideoMeta>(None);
                true
            }
            // The downstream link carries the mix, so its state does not apply to a participant's
            // input.
            gst::QueryViewMut::Custom(_) => false,
            // A queued placeholder buffer would block the drain query.
            gst::QueryViewMut::Drain(_) if pad.downcast_ref().is_some_and(MosaicPad::is_absent) => {
                true
            }
            _ => self.parent_sink_query_pre_queue(pad, query),
        }
    }

    fn src_event(&self, event: gst::Event) -> bool {
        match event.view() {
            // Link events and receiver requests apply to the mix, not to the inputs.
            gst::EventView::CustomUpstream(_) => true,
            gst::EventView::Seek(seek) => {
                let ((rate, flags, _, start, ..), seqnum) = (seek.get(), event.seqnum());
                if rate != 1.0 || start.format() != gst::Format::Time {
                    return false;
                }
                (self.is_seeking).store(flags.contains(gst::SeekFlags::FLUSH), Ordering::SeqCst);
                let is_seek_handled = self.parent_src_event(event);
                self.is_seeking.fetch_and(is_seek_handled, Ordering::SeqCst);
                if is_seek_handled && flags.contains(gst::SeekFlags::FLUSH) {
                    (self.pads().iter()).for_each(|pad| pad_watchdog::flush_for_seek(pad, seqnum));
                }
                is_seek_handled
            }
            _ => self.parent_src_event(event),
        }
    }

    fn update_src_caps(&self, allowed: &gst::Caps) -> Result<gst::Caps, gst::FlowError> {
        if self.schedule.wait_for_participants(&self.aggregator()) {
            return Err(gst_base::AGGREGATOR_FLOW_NEED_DATA);
        }
        self.schedule
            .choose_caps(&self.aggregator(), allowed, self.settings().pixel_aspect)
            .ok_or(gst::FlowError::NotNegotiated)
    }

    fn negotiated_src_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        if self.schedule.set_format(&self.aggregator(), caps)? {
            self.mix.lock().unwrap().reset_histories(true);
        }
        Ok(())
    }

    fn next_time(&self) -> Option<gst::ClockTime> {
        self.schedule.wake_time(&self.aggregator())
    }

    fn aggregate(&self, timeout: bool) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.aggregate_count.fetch_add(1, Ordering::Relaxed);
        let (element, pads, settings) = (self.aggregator(), self.pads(), self.settings());
        let mut due = self.schedule.next_frame(&element, &pads, timeout)?;
        let canvas = (due.buffer.make_mut(), &due.info);
        let composed =
            (self.mix.lock().unwrap()).compose_frame(&pads, (due.tick, settings), canvas);
        let (participant_list, participants) = composed.map_err(|error| {
            gst::element_imp_error!(
                self,
                gst::StreamError::Format,
                ("Cannot compose the mosaic: {error}. Put rawvideoparse after the source if it comes from a file.")
            );
            gst::FlowError::Error
        })?;
        let mut stats = self.stats.lock().unwrap();
        (stats.frames, stats.participants) = (stats.frames + 1, participants);
        drop(stats);
        if self.attaches_participants.load(Ordering::Relaxed) {
            participant_meta::attach(due.buffer.make_mut(), participant_list)
                .map_err(|_| gst::FlowError::Error)?;
        }
        element.set_position(due.end);
        element.finish_buffer(due.buffer)
    }
}

impl ChildProxyImpl for McuMosaic {
    fn children_count(&self) -> u32 {
        self.obj().num_sink_pads().into()
    }

    fn child_by_index(&self, index: u32) -> Option<glib::Object> {
        self.pads()
            .into_iter()
            .nth(index as usize)
            .map(Cast::upcast)
    }
}
