//! A sink pad of the bin.

use std::sync::atomic::AtomicU32;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

glib::wrapper! {
    pub(crate) struct RtpLinkSinkPad(ObjectSubclass<Pad>) @extends gst::GhostPad, gst::ProxyPad, gst::Pad, gst::Object;
}

#[derive(Default, glib::Properties)]
#[properties(wrapper_type = RtpLinkSinkPad)]
pub(crate) struct Pad {
    #[property(
        nick = "Priority",
        blurb = "Weight of this stream in the bitrate allocation among video streams",
        get,
        set,
        construct,
        minimum = 1,
        maximum = 1000,
        default = 1,
        mutable_playing
    )]
    priority: AtomicU32,
}

#[glib::object_subclass]
impl ObjectSubclass for Pad {
    const NAME: &'static str = "GstRtpLinkSinkPad";
    type Type = RtpLinkSinkPad;
    type ParentType = gst::GhostPad;
}

#[glib::derived_properties]
impl ObjectImpl for Pad {}

impl GstObjectImpl for Pad {}

impl PadImpl for Pad {}

impl ProxyPadImpl for Pad {}

impl GhostPadImpl for Pad {}
