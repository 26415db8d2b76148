//! `rtplinksink`: a pacer that sends, followed by a `fakesink` that handles preroll and EOS for all streams.

use gst::glib;
use gst::prelude::*;

mod events;
mod imp;
mod mtu;
mod pacer;
mod pad;
mod paths;
mod settings;
mod stats;
pub(crate) mod stream;
mod transmitter;

glib::wrapper! {
    pub(crate) struct RtpLinkSink(ObjectSubclass<imp::RtpLinkSink>) @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "rtplinksink",
        gst::Rank::NONE,
        RtpLinkSink::static_type(),
    )
}
