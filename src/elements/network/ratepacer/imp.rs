use std::sync::LazyLock;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::queue::PacedQueue;
use crate::elements::base::clocked_pad::{ClockedPad, Schedule};
use crate::elements::base::declarations::{build_stats_property, pad_templates};
use crate::elements::base::stats_messages::StatsMessages;
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::network::pacing::PacerSettings;

pub(crate) struct RatePacer {
    pub(super) sinkpad: gst::Pad,
    pub(super) output: ClockedPad<PacedQueue>,
    pub(super) stats_messages: StatsMessages,
    pub(super) warnings: WarnOnce,
}

#[glib::object_subclass]
impl ObjectSubclass for RatePacer {
    const NAME: &'static str = "GstRatePacer";
    type Type = super::RatePacer;
    type ParentType = gst::Element;

    fn new() -> Self {
        let (output, sinkpad) =
            ClockedPad::with_sinkpad::<Self>(PacedQueue::new(PacerSettings::DEFAULT));
        Self {
            stats_messages: StatsMessages::default(),
            sinkpad,
            output,
            warnings: WarnOnce::default(),
        }
    }
}

impl ObjectImpl for RatePacer {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let blurb = "Pacing rate, queue time, feedback source, and sent and dropped counts";
            let pacer_properties = PacerSettings::PROPERTY_NAMES
                .map(|name| PacerSettings::DEFAULT.create_param_spec(name));
            [&pacer_properties[..], &[build_stats_property(blurb)]].concat()
        });
        &PROPERTIES
    }

    fn property(&self, _id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats" => self.obj().stats().to_structure().to_value(),
            name => self.output.lock().settings.property(name),
        }
    }

    fn set_property(&self, _id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        let mut queue = self.output.lock();
        queue.settings.set_property(spec.name(), value);
        queue.path.needs_discovery |= spec.name() == "start-bitrate";
        if !queue.is_virtual() {
            let now = queue.now(&*self.obj());
            queue.apply_settings(now);
            queue.wake_all();
        }
        drop(queue);
        if matches!(spec.name(), "burst-time" | "max-queue-time") {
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

impl GstObjectImpl for RatePacer {}

impl ElementImpl for RatePacer {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "Rate pacer",
                "Filter/Network",
                "Paces packets to a bit rate, and reports the backlog to the encoder",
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
        match transition {
            gst::StateChange::ReadyToPaused => {
                let mut queue = self.output.lock();
                *queue = PacedQueue::new(queue.settings);
                self.warnings.reset();
                self.stats_messages.reset();
            }
            gst::StateChange::PausedToPlaying => self.set_playing(true),
            gst::StateChange::PlayingToPaused => self.set_playing(false),
            _ => {}
        }
        let success = self.parent_change_state(transition)?;
        if transition == gst::StateChange::PausedToReady {
            self.output.lock().flush();
            self.replace_session_observer(None);
            self.output.lock().audio_watchdog = None;
            self.output.lock().path.set_transport(None);
        }
        Ok(success)
    }
}

impl RatePacer {
    fn set_playing(&self, is_playing: bool) {
        let mut queue = self.output.lock();
        // Read the clock first, so that the fallback clock continues from that reading.
        queue.now(&*self.obj());
        queue.time.playing = is_playing;
        if !is_playing && !queue.is_virtual() {
            queue.path.restart();
        }
        queue.wake_all();
    }
}
