//! `rtplinksrc`: the receiving session, and a source element for each of its streams.

use gst::glib;
use gst::prelude::*;

mod downstream;
mod imp;
mod output_queue;
mod outputs;
mod settings;
mod state;
mod stats;
mod stream;
mod stream_source;

glib::wrapper! {
    pub(crate) struct RtpLinkSrc(ObjectSubclass<imp::RtpLinkSrc>) @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "rtplinksrc",
        gst::Rank::NONE,
        RtpLinkSrc::static_type(),
    )
}
