//! Conversion between RTP caps and the session's stream `Format`.

use crate::signal::feedback;
use ratecontrol_proto::session::wire::format::{FieldValue, StreamFormat};

const RTP_MEDIA_TYPE: &str = "application/x-rtp";
/// Caps fields that are specific to one payloader instance, or to the session's own packets.
const EXCLUDED_FIELD_PREFIXES: [&str; 4] = ["ssrc", "seqnum-offset", "timestamp-offset", "extmap-"];

pub(super) fn create_rtp_caps() -> gst::Caps {
    gst::Caps::new_empty_simple(RTP_MEDIA_TYPE)
}

/// Returns the caps for a payloader's caps query. With `extension_id`, the payloader adds the
/// transport-wide extension within its MTU. H.264 High comes first, since `rtph264pay` would otherwise
/// negotiate Constrained Baseline, which costs about 1 dB.
pub fn create_sink_caps(extension_id: Option<u8>) -> gst::Caps {
    let mut any_encoding = gst::Structure::new_empty(RTP_MEDIA_TYPE);
    if let Some((name, uri)) = extension_id.map(feedback::extension_field) {
        any_encoding.set(name.as_str(), uri);
    }
    let mut h264_high = any_encoding.clone();
    h264_high.set("encoding-name", "H264");
    h264_high.set("profile", "high");
    [h264_high, any_encoding].into_iter().collect()
}

/// Converts the integer and string fields of `caps`, which are all that SDP can express.
pub fn caps_to_format(caps: &gst::CapsRef) -> StreamFormat {
    let fields = caps.structure(0).into_iter().flatten();
    let included = fields.filter(|(name, _)| {
        !EXCLUDED_FIELD_PREFIXES
            .iter()
            .any(|prefix| name.starts_with(prefix))
    });
    let convert_field = |(name, value): (&gst::glib::GStr, &gst::glib::SendValue)| {
        let value = value
            .get()
            .map(FieldValue::Number)
            .or(value.get().map(FieldValue::Text));
        Some((name.to_string(), value.ok()?))
    };
    StreamFormat(included.filter_map(convert_field).collect())
}

/// `format` is untrusted input, so fields that are invalid in caps are omitted.
pub(super) fn format_to_structure(format: &StreamFormat) -> gst::Structure {
    let is_valid_name = |name: &str| {
        name.bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    let mut fields = gst::Structure::new_empty(RTP_MEDIA_TYPE);
    for (name, value) in format
        .0
        .iter()
        .filter(|(name, _)| !name.is_empty() && is_valid_name(name))
    {
        match value {
            FieldValue::Number(number) => fields.set(name.as_str(), number),
            FieldValue::Text(text) if !text.contains('\0') => fields.set(name.as_str(), text),
            FieldValue::Text(_) => {}
        }
    }
    fields
}
