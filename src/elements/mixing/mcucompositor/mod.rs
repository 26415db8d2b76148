//! `mcucompositor`: decoders, `faceroi`, `mcumosaic` and encoders, as one multipoint transcoder.

use gst::glib;
use gst::prelude::*;

mod branch;
mod decoding;
mod encoders;
mod fan_out;
mod imp;
mod pad;
mod src_pad;

glib::wrapper! {
    pub(crate) struct McuCompositor(ObjectSubclass<imp::McuCompositor>) @extends gst::Bin, gst::Element, gst::Object,
        @implements gst::ChildProxy;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "mcucompositor",
        gst::Rank::NONE,
        McuCompositor::static_type(),
    )
}
