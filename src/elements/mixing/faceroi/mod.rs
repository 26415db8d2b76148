//! `faceroi`: detects and tracks faces, and attaches them as regions of interest.

use std::sync::LazyLock;

use gst::glib;
use gst::prelude::*;

mod imp;

static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new(
        "faceroi",
        gst::DebugColorFlags::empty(),
        Some("Face finder"),
    )
});

glib::wrapper! {
    pub(crate) struct FaceRoi(ObjectSubclass<imp::FaceRoi>) @extends gst_base::BaseTransform, gst::Element, gst::Object;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "faceroi",
        gst::Rank::NONE,
        FaceRoi::static_type(),
    )
}
