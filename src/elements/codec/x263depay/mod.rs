//! `x263depay`: an H.263 depayloader that outputs all decodable data after packet loss.

use std::sync::LazyLock;

use gst::glib;
use gst::prelude::*;

mod imp;

static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new(
        "x263depay",
        gst::DebugColorFlags::empty(),
        Some("H.263 depayloader"),
    )
});

glib::wrapper! {
    pub(crate) struct X263Depay(ObjectSubclass<imp::X263Depay>) @extends gst_rtp::RTPBaseDepayload, gst::Element, gst::Object;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "x263depay",
        gst::Rank::NONE,
        X263Depay::static_type(),
    )
}
