//! `linksim`: a deterministic link simulator that runs on the pipeline clock or in virtual time.

use gst::glib;
use gst::prelude::*;

mod imp;
mod path;
mod settings;
mod trace_cache;

glib::wrapper! {
    pub(crate) struct LinkSim(ObjectSubclass<imp::LinkSim>) @extends gst::Element, gst::Object;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "linksim",
        gst::Rank::NONE,
        LinkSim::static_type(),
    )
}
