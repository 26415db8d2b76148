use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::subclass::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::rtp_buffer::{RTPBuffer, Readable};
use gst_rtp::subclass::prelude::*;

use super::CAT;
use crate::elements::base::declarations::pad_templates;
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::codec::packets;
use crate::elements::codec::standards::coded_caps;
use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;
use ratecontrol_h26x::Standard;
use ratecontrol_h26x::rtp::{Depacketizer, PayloadFormat};

/// RFC 3551's payload type for RFC 2190, which needs no encoding name.
const STATIC_PAYLOAD_TYPE: i32 = 34;

#[derive(Default)]
pub(crate) struct X263Depay {
    stream: Mutex<Option<DepayloaderState>>,
    warnings: WarnOnce,
}

struct DepayloaderState {
    depacketizer: Depacketizer<gst::Buffer>,
    ssrc: Option<u32>,
}

impl DepayloaderState {
    fn reset(&mut self) {
        self.depacketizer = Depacketizer::new(self.depacketizer.format());
    }
}

#[glib::object_subclass]
impl ObjectSubclass for X263Depay {
    const NAME: &'static str = "GstX263Depay";
    type Type = super::X263Depay;
    type ParentType = gst_rtp::RTPBaseDepayload;
}

impl ObjectImpl for X263Depay {}
impl GstObjectImpl for X263Depay {}

impl ElementImpl for X263Depay {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "RTP H.263 depayloader",
                "Codec/Depayloader/Network/RTP",
                "Extracts H.263 from RTP (RFC 4629, RFC 2190), keeping all decodable data after packet loss",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> = LazyLock::new(|| {
            let rtp = || {
                gst::Structure::builder("application/x-rtp")
                    .field("media", "video")
                    .field("clock-rate", RTP_VIDEO_CLOCK_RATE as i32)
            };
            let names = gst::List::new(["H263-1998", "H263-2000", "H263"]);
            let sink = [
                rtp().field("encoding-name", names).build(),
                rtp().field("payload", STATIC_PAYLOAD_TYPE).build(),
            ];
            pad_templates(&sink.into(), &coded_caps(Standard::H263))
        });
        &TEMPLATES
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let success = self.parent_change_state(transition)?;
        if transition == gst::StateChange::PausedToReady {
            *self.stream.lock().unwrap() = None;
        }
        Ok(success)
    }
}

impl RTPBaseDepayloadImpl for X263Depay {
    fn set_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        // If the source caps have only the static payload type, negotiation fixates `encoding-name`
        // to its first value, so it is ignored.
        let dynamic_caps = caps
            .structure(0)
            .filter(|s| s.get("payload") != Ok(STATIC_PAYLOAD_TYPE));
        let name = dynamic_caps.map(|s| s.get::<&str>("encoding-name"));
        let (format, version) = match name {
            Some(Ok("H263-1998" | "H263-2000")) => (PayloadFormat::Rfc4629, "h263p"),
            _ => (PayloadFormat::Rfc2190, "h263"),
        };
        if self.with_stream(|stream| stream.depacketizer.format()) != Some(format) {
            self.drain();
            self.warnings.reset();
            *self.stream.lock().unwrap() = Some(DepayloaderState {
                depacketizer: Depacketizer::new(format),
                ssrc: None,
            });
        }
        let mut caps = coded_caps(Standard::H263);
        caps.make_mut().set("h263version", version);
        caps.make_mut().set("alignment", "au");
        (self
            .obj()
            .src_pad()
            .push_event(gst::event::Caps::new(&caps)))
        .then_some(())
        .ok_or_else(|| gst::loggable_error!(CAT, "Downstream refused {caps}"))
    }

    fn handle_event(&self, event: gst::Event) -> bool {
        match event.type_() {
            gst::EventType::Eos => self.drain(),
            gst::EventType::FlushStop => drop(self.with_stream(DepayloaderState::reset)),
            _ => {}
        }
        self.parent_handle_event(event)
    }

    fn process_rtp_packet(&self, rtp: &RTPBuffer<Readable>) -> Option<gst::Buffer> {
        // The bindings pass a copy of the base class's `RTPBuffer`, so a payload mapped through it
        // would leak.
        let rtp = RTPBuffer::from_buffer_readable(rtp.buffer()).ok()?;
        let ssrc = Some(rtp.ssrc());
        if self.with_stream(|stream| std::mem::replace(&mut stream.ssrc, ssrc))? != ssrc {
            self.drain();
            self.with_stream(DepayloaderState::reset);
        }
        let packet = packets::parse_packet(&rtp);
        match self
            .with_stream(|stream| stream.depacketizer.push(packet, rtp.buffer().to_owned()))?
        {
            Ok(pictures) => pictures
                .into_iter()
                .for_each(|picture| packets::push_picture(&*self.obj(), picture)),
            Err(error) => {
                gst::debug!(CAT, imp = self, "Packet {}: {error}", packet.sequence);
                packets::post_depayload_warning(&*self.obj(), &self.warnings, error);
            }
        }
        None
    }
}

impl X263Depay {
    /// Returns `None` before caps are set.
    fn with_stream<T>(&self, action: impl FnOnce(&mut DepayloaderState) -> T) -> Option<T> {
        self.stream.lock().unwrap().as_mut().map(action)
    }

    fn drain(&self) {
        if let Some(Some(picture)) =
            self.with_stream(|stream| stream.depacketizer.finish_picture(true))
        {
            packets::push_picture(&*self.obj(), picture);
        }
    }
}
