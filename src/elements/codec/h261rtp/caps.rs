//! The RTP caps of H.261.

use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;

pub(super) const ENCODING_NAME: &str = "H261";
/// RFC 3551's payload type, which needs no encoding name.
pub(super) const STATIC_PAYLOAD_TYPE: i32 = 31;

pub(super) fn rtp_caps() -> gst::Caps {
    let rtp = || {
        gst::Structure::builder("application/x-rtp")
            .field("media", "video")
            .field("clock-rate", RTP_VIDEO_CLOCK_RATE as i32)
    };
    gst::Caps::from([
        rtp().field("payload", STATIC_PAYLOAD_TYPE).build(),
        rtp().field("encoding-name", ENCODING_NAME).build(),
    ])
}
