//! `asrcencbin`: an encoder under adaptive source rate control, for links with hybrid ARQ.

use gst::glib;
use gst::prelude::*;

mod imp;
mod modem;
mod policy;
mod settings;

glib::wrapper! {
    pub(crate) struct AsrcEncBin(ObjectSubclass<imp::AsrcEncBin>) @extends gst::Bin, gst::Element, gst::Object,
        @implements gst::ChildProxy;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "asrcencbin",
        gst::Rank::NONE,
        AsrcEncBin::static_type(),
    )
}
