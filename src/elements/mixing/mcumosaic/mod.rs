//! `mcumosaic`: composes the participants of a conference into one picture, and passes the layout
//! to the native encoders.
//!
//! It derives from `GstAggregator` because `GstVideoAggregator` renegotiates when a participant
//! joins or leaves, waits for idle pads, and discards the motion vectors of dropped frames.

use std::sync::LazyLock;
use std::sync::atomic::Ordering;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

mod canvas;
mod composer;
mod imp;
mod input_queue;
mod label;
mod mix;
mod negotiation;
mod output;
mod pad;
mod pad_watchdog;
mod participants;
mod personal;
mod scaler;
mod schedule;
mod settings;

pub(super) use pad::MosaicPad;
pub(super) use personal::PersonalMix;
pub(super) use settings::{Arrangement, PixelAspect, Policy};

static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new(
        "mcumosaic",
        gst::DebugColorFlags::empty(),
        Some("Conference mosaic"),
    )
});

glib::wrapper! {
    pub(crate) struct McuMosaic(ObjectSubclass<imp::McuMosaic>) @extends gst_base::Aggregator, gst::Element, gst::Object,
        @implements gst::ChildProxy;
}

impl McuMosaic {
    pub(super) fn set_pixel_aspect(&self, pixel_aspect: PixelAspect) {
        self.imp().settings.lock().unwrap().pixel_aspect = pixel_aspect;
    }

    /// Attaches the participant list, which a [`PersonalMix`] requires, to all subsequent frames.
    pub(super) fn enable_participant_meta(&self) {
        self.imp()
            .attaches_participants
            .store(true, Ordering::Relaxed);
    }
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "mcumosaic",
        gst::Rank::NONE,
        McuMosaic::static_type(),
    )
}
