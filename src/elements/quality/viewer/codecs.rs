//! The codecs that quality feedback works with, and the elements that each needs.

use gst::prelude::*;

use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Codec {
    pub media_type: &'static str,
    /// Values of `encoding-name` in RTP caps.
    encoding_names: &'static [&'static str],
    /// `None` for H.263, which uses `H263Pay`.
    pub payloader: Option<&'static str>,
    pub(super) depayloader: &'static str,
    /// The first that is installed is used.
    pub(super) decoders: &'static [&'static str],
}

static CODECS: [Codec; 6] = [
    Codec {
        media_type: "video/x-h263",
        encoding_names: &["H263-1998", "H263-2000", "H263"],
        payloader: None,
        depayloader: "x263depay",
        decoders: &["x263dec"],
    },
    Codec {
        media_type: "video/x-h261",
        encoding_names: &["H261"],
        // Not `h261pay` and `h261depay`: with them a truncated GOB decodes as complete, so the loss
        // is not reported and needs a key frame to repair.
        payloader: Some("rtph261pay"),
        depayloader: "rtph261depay",
        decoders: &["h261dec"],
    },
    Codec {
        media_type: "video/x-h264",
        encoding_names: &["H264"],
        payloader: Some("rtph264pay"),
        depayloader: "rtph264depay",
        decoders: &["avdec_h264", "openh264dec"],
    },
    Codec {
        media_type: "video/x-h265",
        encoding_names: &["H265"],
        payloader: Some("rtph265pay"),
        depayloader: "rtph265depay",
        decoders: &["avdec_h265"],
    },
    Codec {
        media_type: "video/x-vp8",
        encoding_names: &["VP8"],
        payloader: Some("rtpvp8pay"),
        depayloader: "rtpvp8depay",
        decoders: &["vp8dec"],
    },
    Codec {
        media_type: "video/x-vp9",
        encoding_names: &["VP9"],
        payloader: Some("rtpvp9pay"),
        depayloader: "rtpvp9depay",
        decoders: &["vp9dec"],
    },
];

impl Codec {
    pub const SUPPORTED_NAMES: &str = "H.263, H.261, H.264, H.265, VP8 and VP9";

    pub fn from_caps(caps: &gst::CapsRef) -> Option<&'static Self> {
        let has_media_type = |codec: &&Self| {
            caps.iter()
                .any(|structure| structure.has_name(codec.media_type))
        };
        CODECS.iter().find(has_media_type)
    }

    pub(super) fn from_encoding_name(encoding_name: &str) -> Option<&'static Self> {
        (CODECS.iter()).find(|codec| codec.encoding_names.contains(&encoding_name))
    }
}

/// Adds missing fields to RTP caps, and returns them with the encoding name. Without a name or a
/// static payload type, the default codec of `vqmfeedback` is assumed.
pub(super) fn complete_rtp_caps(mut fields: gst::Structure) -> (gst::Caps, String) {
    let name = match (fields.get::<&str>("encoding-name"), fields.get("payload")) {
        (Ok(name), _) => name.to_uppercase(),
        (_, Ok(31)) => "H261".into(),
        (_, Ok(34)) => "H263".into(),
        _ => CODECS[0].encoding_names[0].into(),
    };
    fields.set("encoding-name", &name);
    fields.set("media", "video");
    fields.set("clock-rate", RTP_VIDEO_CLOCK_RATE as i32);
    (fields.into(), name)
}

/// Sets those of `settings` that `element` has.
pub(crate) fn set_supported_properties(element: &gst::Element, settings: &[(&str, &str)]) {
    for (name, value) in settings
        .iter()
        .filter(|(name, _)| element.has_property(name))
    {
        element.set_property_from_str(name, value);
    }
}
