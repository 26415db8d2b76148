//! Creates and configures the RTP payloader for the encoder's codec.

use gst::glib;
use gst::prelude::*;

use super::h263pay::H263Pay;
use super::settings::{DEFAULT, RANDOM, Settings};
use crate::elements::base::children;
use crate::elements::encoder_bin::EncoderElement;
use crate::elements::quality::viewer::{self, Codec};
use ratecontrol_quality::windows::WINDOW_TICKS;

const PAYLOADER_SETTINGS: [(&str, &str); 1] = [("picture-id-mode", "15-bit")];
const SEGMENT_SIZE_PROPERTY: &str = "packet-size";
/// The RFC 4629 payload header replaces two bytes of the start code, so it adds no overhead.
const RTP_HEADER_BYTES: u32 = 12;

pub(super) fn create_payloader(
    bin: &gst::Bin,
    encoder: &gst::Element,
    settings: &Settings,
) -> Result<gst::Element, gst::ErrorMessage> {
    let codec =
        (encoder.static_pad("src")).and_then(|pad| Codec::from_caps(&pad.pad_template_caps()));
    let codec = codec.ok_or_else(|| {
        gst::error_msg!(
            gst::StreamError::CodecNotFound,
            (
                "{} makes none of {}, which quality feedback works with.",
                encoder.name(),
                Codec::SUPPORTED_NAMES
            )
        )
    })?;
    let payloader = match codec.payloader {
        Some(factory) => children::make_element(bin, &[factory])?,
        None => glib::Object::new::<H263Pay>().upcast(),
    };
    viewer::set_supported_properties(&payloader, &PAYLOADER_SETTINGS);
    // Aligned to a window and far from the wraparound, so that windows contain the same frames in
    // every run.
    let offset = match settings.timestamp_offset {
        RANDOM => glib::random_int() / 2 / WINDOW_TICKS * WINDOW_TICKS,
        offset => offset,
    };
    payloader.set_property("timestamp-offset", offset);
    payloader.set_property("seqnum-offset", settings.seqnum_offset);
    payloader.set_property("mtu", settings.mtu);
    // Setting these, even to their defaults, overrides the downstream caps.
    for (name, value, default) in [
        ("pt", settings.pt, DEFAULT.pt),
        ("ssrc", settings.ssrc, RANDOM),
    ] {
        if value != default {
            payloader.set_property(name, value);
        }
    }
    Ok(payloader)
}

/// Limits H.263 segments to one packet, since a split segment is lost if either packet is.
pub(super) fn limit_segment_size(encoder: &EncoderElement, mtu: u32) {
    let max_size = f64::from(mtu - RTP_HEADER_BYTES);
    if encoder
        .numeric_property(SEGMENT_SIZE_PROPERTY)
        .is_some_and(|size| size > max_size)
    {
        encoder.override_property(SEGMENT_SIZE_PROPERTY, max_size);
    }
}
