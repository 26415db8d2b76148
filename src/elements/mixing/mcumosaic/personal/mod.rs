//! An element that redraws a mosaic's frames for one participant: without that participant's tile,
//! and in a format negotiated with its own downstream.

use gst::glib;
use gst::subclass::prelude::*;

use super::settings::PixelAspect;

mod imp;

glib::wrapper! {
    pub(crate) struct PersonalMix(ObjectSubclass<imp::PersonalMix>) @extends gst::Element, gst::Object;
}

impl PersonalMix {
    pub fn new(participant: u32, pixel_aspect: PixelAspect) -> Self {
        let mix: Self = glib::Object::new();
        mix.imp().viewer.get_or_init(|| (participant, pixel_aspect));
        mix
    }
}
