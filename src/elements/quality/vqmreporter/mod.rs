//! `vqmreporter`: decodes RTP video, and reports the displayed quality to the sender.

use std::sync::LazyLock;

use gst::glib;
use gst::prelude::*;

mod imp;
mod report_pad;

static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new(
        "vqmreporter",
        gst::DebugColorFlags::empty(),
        Some("Quality reports"),
    )
});

glib::wrapper! {
    pub(crate) struct VqmReporter(ObjectSubclass<imp::VqmReporter>) @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "vqmreporter",
        gst::Rank::NONE,
        VqmReporter::static_type(),
    )
}
