use std::sync::LazyLock;

use gst::glib;
use gst::subclass::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::subclass::prelude::*;

use super::caps::{ENCODING_NAME, STATIC_PAYLOAD_TYPE, rtp_caps};
use crate::elements::base::declarations::pad_templates;
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::codec::packets;
use crate::elements::codec::standards::coded_caps;
use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;
use ratecontrol_h26x::Standard;
use ratecontrol_h26x::rtp::h261::packetize;

#[derive(Default)]
pub(crate) struct H261Pay {
    warnings: WarnOnce,
}

#[glib::object_subclass]
impl ObjectSubclass for H261Pay {
    const NAME: &'static str = "GstH261Pay";
    type Type = super::H261Pay;
    type ParentType = gst_rtp::RTPBasePayload;
}

impl ObjectImpl for H261Pay {
    fn constructed(&self) {
        self.parent_constructed();
        self.obj().set_pt(STATIC_PAYLOAD_TYPE as u32);
    }
}

impl GstObjectImpl for H261Pay {}

impl ElementImpl for H261Pay {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "RTP H.261 payloader",
                "Codec/Payloader/Network/RTP",
                "Packetizes H.261 into RTP (RFC 4587) within the MTU",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> =
            LazyLock::new(|| pad_templates(&coded_caps(Standard::H261), &build_named_rtp_caps()));
        &TEMPLATES
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let success = self.parent_change_state(transition)?;
        if transition == gst::StateChange::PausedToReady {
            self.warnings.reset();
        }
        Ok(success)
    }
}

/// Without `encoding-name`, the caps with the static payload type would also intersect a peer's
/// caps for other formats.
fn build_named_rtp_caps() -> gst::Caps {
    let mut caps = rtp_caps();
    caps.make_mut().set("encoding-name", ENCODING_NAME);
    caps
}

impl RTPBasePayloadImpl for H261Pay {
    fn set_caps(&self, _caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        let element = self.obj();
        // Once `pt` is set, the base class no longer takes the payload type from downstream.
        let peer_caps = element.src_pad().peer_query_caps(None);
        let peer_payload_type =
            (peer_caps.structure(0)).and_then(|caps| caps.get::<i32>("payload").ok());
        if let Some(peer_payload_type) =
            peer_payload_type.filter(|_| element.pt() == STATIC_PAYLOAD_TYPE as u32)
        {
            element.set_pt(peer_payload_type.clamp(0, 127) as u32);
        }
        element.set_options(
            "video",
            element.pt() != STATIC_PAYLOAD_TYPE as u32,
            ENCODING_NAME,
            RTP_VIDEO_CLOCK_RATE,
        );
        (element.set_outcaps(None)).map_err(|error| gst::loggable_error!(gst::CAT_RUST, "{error}"))
    }

    fn handle_buffer(&self, picture: gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        let element = self.obj();
        let data = picture.map_readable().map_err(|_| gst::FlowError::Error)?;
        let Some(payloads) = packetize(&data, packets::max_payload_size(&*element)) else {
            let text = "Dropped a buffer that is not one H.261 picture. Link h261pay to an encoder, a depayloader or a demuxer.";
            (self.warnings).post(&*element, "framing", gst::StreamError::Format, text);
            return Ok(gst::FlowSuccess::Ok);
        };
        packets::push_payloads(&*element, &picture, &payloads)
    }
}
