//! `h261pay` and `h261depay`: H.261 in RTP, by RFC 4587.

use gst::glib;
use gst::prelude::*;

mod caps;
mod depay;
mod pay;

glib::wrapper! {
    pub(crate) struct H261Pay(ObjectSubclass<pay::H261Pay>) @extends gst_rtp::RTPBasePayload, gst::Element, gst::Object;
}

glib::wrapper! {
    pub(crate) struct H261Depay(ObjectSubclass<depay::H261Depay>) @extends gst_rtp::RTPBaseDepayload, gst::Element, gst::Object;
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "h261pay",
        gst::Rank::NONE,
        H261Pay::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "h261depay",
        gst::Rank::NONE,
        H261Depay::static_type(),
    )
}
