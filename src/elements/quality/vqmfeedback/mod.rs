//! `vqmfeedback`: encodes video for RTP, with rate control and repair driven by `vqmreporter`'s
//! reports.

use gst::glib;
use gst::prelude::*;

mod evaluator;
mod h263pay;
mod imp;
mod payloader;
mod policy;
mod report_pad;
mod settings;
mod stats;

glib::wrapper! {
    pub(crate) struct VqmFeedback(ObjectSubclass<imp::VqmFeedback>) @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "vqmfeedback",
        gst::Rank::NONE,
        VqmFeedback::static_type(),
    )
}
