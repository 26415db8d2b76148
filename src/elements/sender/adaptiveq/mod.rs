//! `adaptiveq`: adapts any encoder to the link's rate and backlog.

use gst::glib;
use gst::prelude::*;

mod adaptation;
mod imp;
mod policy;
mod settings;

glib::wrapper! {
    pub(crate) struct AdaptiveQ(ObjectSubclass<imp::AdaptiveQ>)
        @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "adaptiveq",
        gst::Rank::NONE,
        AdaptiveQ::static_type(),
    )
}
