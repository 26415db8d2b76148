//! `whiplinksink`: sends RTP streams to a WHIP server through `webrtcbin`, with congestion control.
//!
//! A `webrtcbin` serves one session. Each session therefore has its own pipeline, whose errors do
//! not stop the application's pipeline, and the bin itself holds only an `appsink` for each stream.

use gst::glib;
use gst::prelude::*;

mod endpoint;
mod ffi;
mod frame_counter;
mod ice_servers;
mod imp;
mod local_addresses;
mod peer;
mod retransmission;
mod send_backlog;
mod signalling;
mod stream;
mod supervisor;
mod track;

glib::wrapper! {
    pub(crate) struct WhipLinkSink(ObjectSubclass<imp::WhipLinkSink>) @extends gst::Bin, gst::Element, gst::Object;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "whiplinksink",
        gst::Rank::NONE,
        WhipLinkSink::static_type(),
    )
}
