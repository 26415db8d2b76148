//! The H.263 payloader. `rtph263ppay` splits a picture at arbitrary offsets, or in `sync` mode
//! inside every other start code, so that one lost packet also makes the next undecodable.

use std::sync::LazyLock;

use gst::glib;
use gst::subclass::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::subclass::prelude::*;

use crate::elements::base::declarations::pad_templates;
use crate::elements::codec::packets;
use crate::elements::codec::standards::coded_caps;
use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;
use ratecontrol_h26x::{Standard, rtp};

const ENCODING_NAME: &str = "H263-1998";

glib::wrapper! {
    pub(crate) struct H263Pay(ObjectSubclass<Payloader>) @extends gst_rtp::RTPBasePayload, gst::Element, gst::Object;
}

#[derive(Default)]
pub(crate) struct Payloader;

#[glib::object_subclass]
impl ObjectSubclass for Payloader {
    const NAME: &'static str = "GstVqmH263Pay";
    type Type = H263Pay;
    type ParentType = gst_rtp::RTPBasePayload;
}

impl ObjectImpl for Payloader {}
impl GstObjectImpl for Payloader {}

impl ElementImpl for Payloader {
    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> = LazyLock::new(|| {
            let src = gst::Caps::builder("application/x-rtp")
                .field("media", "video")
                .field("payload", gst::IntRange::new(96, 127))
                .field("clock-rate", RTP_VIDEO_CLOCK_RATE as i32)
                .field("encoding-name", ENCODING_NAME);
            pad_templates(&coded_caps(Standard::H263), &src.build())
        });
        &TEMPLATES
    }
}

impl RTPBasePayloadImpl for Payloader {
    fn set_caps(&self, _caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        self.obj()
            .set_options("video", true, ENCODING_NAME, RTP_VIDEO_CLOCK_RATE);
        (self.obj().set_outcaps(None))
            .map_err(|error| gst::loggable_error!(gst::CAT_RUST, "{error}"))
    }

    fn handle_buffer(&self, picture: gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        let element = self.obj();
        let data = picture.map_readable().map_err(|_| gst::FlowError::Error)?;
        packets::push_payloads(
            &*element,
            &picture,
            &rtp::packetize(&data, packets::max_payload_size(&*element)),
        )
    }
}
