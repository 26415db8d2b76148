//! A participant's sink pad.

use std::sync::atomic::Ordering;
use std::sync::{Arc, MutexGuard};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::input_queue::InputQueue;
use super::label::Label;
use super::settings::Placement;

mod imp;

glib::wrapper! {
    pub(crate) struct MosaicPad(ObjectSubclass<imp::MosaicPad>) @extends gst_base::AggregatorPad, gst::Pad, gst::Object;
}

impl MosaicPad {
    /// Returns the sink pads of `mosaic`, sorted by participant ID.
    pub(super) fn list_sorted(mosaic: &impl IsA<gst::Element>) -> Vec<Self> {
        let pads = mosaic.sink_pads().into_iter();
        let mut pads: Vec<Self> = pads.flat_map(|pad| pad.downcast()).collect();
        pads.sort_by_cached_key(Self::participant_id);
        pads
    }

    /// Returns the index in the pad's name.
    pub(super) fn participant_id(&self) -> u32 {
        let name = self.name();
        let suffix = name.strip_prefix("sink_");
        (suffix.and_then(|suffix| suffix.parse().ok())).unwrap_or(u32::MAX)
    }

    pub(super) fn placement(&self) -> Placement {
        *self.imp().placement.lock().unwrap()
    }

    pub(super) fn rendered_label(&self) -> Option<Arc<Label>> {
        self.imp().label.lock().unwrap().clone()
    }

    pub(super) fn input_queue(&self) -> MutexGuard<'_, InputQueue> {
        self.imp().input_queue.lock().unwrap()
    }

    /// Whether a non-live mosaic has stopped waiting for this pad.
    pub(super) fn is_absent(&self) -> bool {
        self.imp().is_absent.load(Ordering::SeqCst)
    }

    pub(super) fn set_absent(&self, is_absent: bool) {
        self.imp().is_absent.store(is_absent, Ordering::SeqCst);
    }
}
