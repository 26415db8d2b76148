//! `x263dec` and `h261dec`: one decoder base class, whose sink pad template selects the standard.

use std::sync::LazyLock;

use gst::glib;
use gst::prelude::*;
use gst_video::subclass::prelude::*;

use super::standards::{coded_caps, raw_caps, subclass};
use crate::elements::base::declarations::pad_templates;
use ratecontrol_h26x::Standard;

mod error_tracker;
mod framing;
mod imp;

glib::wrapper! {
    pub(crate) struct Decoder(ObjectSubclass<imp::Decoder>) @extends gst_video::VideoDecoder, gst::Element, gst::Object;
}

// SAFETY: GObject subclassing needs this. The class adds nothing to its parent's C structure.
#[allow(unsafe_code)]
unsafe impl<T: VideoDecoderImpl> IsSubclassable<T> for Decoder {}

subclass!(
    X263Dec,
    x263dec,
    "GstX263Dec",
    Decoder,
    gst_video::VideoDecoder,
    VideoDecoderImpl,
    (
        "H.263 decoder",
        "Codec/Decoder/Video",
        "Decodes H.263 and H.263+, conceals loss and exports motion vectors"
    ),
    pad_templates(&coded_caps(Standard::H263), &raw_caps())
);

subclass!(
    H261Dec,
    h261dec,
    "GstH261Dec",
    Decoder,
    gst_video::VideoDecoder,
    VideoDecoderImpl,
    (
        "H.261 decoder",
        "Codec/Decoder/Video",
        "Decodes H.261, conceals loss and exports motion vectors"
    ),
    pad_templates(&coded_caps(Standard::H261), &raw_caps())
);

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "x263dec",
        gst::Rank::NONE,
        X263Dec::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "h261dec",
        gst::Rank::NONE,
        H261Dec::static_type(),
    )
}
