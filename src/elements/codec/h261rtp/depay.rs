use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::subclass::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::rtp_buffer::{RTPBuffer, Readable};
use gst_rtp::subclass::prelude::*;

use super::caps::rtp_caps;
use crate::elements::base::declarations::pad_templates;
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::codec::packets;
use crate::elements::codec::standards::coded_caps;
use ratecontrol_h26x::Standard;
use ratecontrol_h26x::rtp::h261::Depacketizer;

#[derive(Default)]
pub(crate) struct H261Depay {
    depacketizer: Mutex<Depacketizer<gst::Buffer>>,
    ssrc: Mutex<Option<u32>>,
    warnings: WarnOnce,
}

#[glib::object_subclass]
impl ObjectSubclass for H261Depay {
    const NAME: &'static str = "GstH261Depay";
    type Type = super::H261Depay;
    type ParentType = gst_rtp::RTPBaseDepayload;
}

impl ObjectImpl for H261Depay {}
impl GstObjectImpl for H261Depay {}

impl ElementImpl for H261Depay {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "RTP H.261 depayloader",
                "Codec/Depayloader/Network/RTP",
                "Extracts H.261 from RTP (RFC 4587), keeping all decodable data after packet loss",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> =
            LazyLock::new(|| pad_templates(&rtp_caps(), &coded_caps(Standard::H261)));
        &TEMPLATES
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let success = self.parent_change_state(transition)?;
        if transition == gst::StateChange::PausedToReady {
            self.warnings.reset();
            self.take_depacketizer();
        }
        Ok(success)
    }
}

impl RTPBaseDepayloadImpl for H261Depay {
    fn set_caps(&self, _caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        let mut caps = coded_caps(Standard::H261);
        caps.make_mut().set("alignment", "au");
        (self
            .obj()
            .src_pad()
            .push_event(gst::event::Caps::new(&caps)))
        .then_some(())
        .ok_or_else(|| gst::loggable_error!(gst::CAT_RUST, "Downstream refused {caps}"))
    }

    fn handle_event(&self, event: gst::Event) -> bool {
        match event.type_() {
            gst::EventType::Eos => self.drain(),
            gst::EventType::FlushStop => drop(self.take_depacketizer()),
            _ => {}
        }
        self.parent_handle_event(event)
    }

    fn process_rtp_packet(&self, rtp: &RTPBuffer<Readable>) -> Option<gst::Buffer> {
        // The bindings pass a copy of the base class's `RTPBuffer`, so a payload mapped through it
        // would leak.
        let rtp = RTPBuffer::from_buffer_readable(rtp.buffer()).ok()?;
        if self.ssrc.lock().unwrap().replace(rtp.ssrc()) != Some(rtp.ssrc()) {
            self.drain();
        }
        let pictures = (self.depacketizer.lock().unwrap())
            .push(packets::parse_packet(&rtp), rtp.buffer().to_owned());
        match pictures {
            Ok(pictures) => (pictures.into_iter())
                .for_each(|picture| packets::push_picture(&*self.obj(), picture)),
            Err(error) => packets::post_depayload_warning(&*self.obj(), &self.warnings, error),
        }
        None
    }
}

impl H261Depay {
    /// Replaces the depacketizer with a new one and returns the old one.
    fn take_depacketizer(&self) -> Depacketizer<gst::Buffer> {
        std::mem::take(&mut self.depacketizer.lock().unwrap())
    }

    fn drain(&self) {
        if let Some(picture) = self.take_depacketizer().finish_picture(true) {
            packets::push_picture(&*self.obj(), picture);
        }
    }
}
