//! A bin that depayloads and decodes RTP video, and passes each display update to a callback.
//!
//! `vqmreporter` and `vqmfeedback` each contain one, so both ends compute identical features.

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

mod codecs;
mod imp;

pub(crate) use codecs::{Codec, set_supported_properties};

use ratecontrol_quality::display::DisplayUpdate;

glib::wrapper! {
    pub(crate) struct Viewer(ObjectSubclass<imp::Viewer>) @extends gst::Bin, gst::Element, gst::Object;
}

pub(crate) fn rtp_caps() -> gst::Caps {
    gst::Caps::new_empty_simple("application/x-rtp")
}

impl Viewer {
    pub fn new() -> Self {
        glib::Object::new()
    }

    /// `callback` runs on the streaming thread, for each packet and each picture.
    pub fn set_callback(&self, callback: impl Fn(DisplayUpdate) + Send + Sync + 'static) {
        self.imp().callback.get_or_init(|| Box::new(callback));
    }

    pub fn sinkpad(&self) -> &gst::Pad {
        self.imp().sinkpad.upcast_ref()
    }

    /// This pad may be left unlinked.
    pub fn srcpad(&self) -> &gst::Pad {
        self.imp().srcpad.upcast_ref()
    }
}
