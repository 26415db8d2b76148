//! One stream within one session.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;

use super::frame_counter::FrameCounter;
use super::retransmission::{NackResponse, RetransmissionBuffer};
use super::send_backlog::SendBacklog;
use crate::elements::network::pacing::create_key_frame_request;
use crate::signal::{feedback, link};

/// ID of the transport-wide extension. It is high because payloaders number theirs from 1.
const EXTENSION_ID: u8 = 13;
const FIRST_DYNAMIC_PAYLOAD_TYPE: u8 = 96;

/// The source, caps and send state of one stream within one session.
pub(super) struct Track {
    pub source: gst_app::AppSrc,
    pub caps: gst::Caps,
    pub ssrc: u32,
    payload_type: u8,
    /// Whether the payloader does not add the transport-wide sequence number extension.
    lacks_extension: bool,
    retransmission_buffer: Mutex<RetransmissionBuffer<gst::Buffer>>,
    backlog: Mutex<SendBacklog>,
    frames: Arc<Mutex<FrameCounter>>,
}

impl Track {
    /// Returns `None` if `caps` lack `payload` or `ssrc`. Each `index` gets a distinct payload type, as
    /// BUNDLE requires.
    pub fn new(
        source: gst_app::AppSrc,
        caps: &gst::CapsRef,
        index: usize,
        frames: Arc<Mutex<FrameCounter>>,
    ) -> Option<Self> {
        let mut structure = caps.structure(0)?.to_owned();
        let payload_type = match u8::try_from(structure.get::<i32>("payload").ok()?).ok()? {
            FIRST_DYNAMIC_PAYLOAD_TYPE.. => FIRST_DYNAMIC_PAYLOAD_TYPE + index as u8,
            static_type => static_type,
        };
        structure.set("payload", i32::from(payload_type));
        let lacks_extension = feedback::extension_id(caps).is_none();
        if lacks_extension {
            let (name, uri) = feedback::extension_field(EXTENSION_ID);
            structure.set(name, uri);
        }
        structure.set("rtcp-fb-transport-cc", true);
        let is_video = structure.get("media") == Ok("video");
        structure.set_if("rtcp-fb-nack", true, is_video);
        Some(Self {
            source,
            ssrc: structure.get("ssrc").ok()?,
            caps: structure.into(),
            payload_type,
            lacks_extension,
            retransmission_buffer: Mutex::new(RetransmissionBuffer::new()),
            backlog: Mutex::default(),
            frames,
        })
    }

    /// `time` is the packet's running time in the session. Returns its size with the extension.
    pub fn send_packet(
        &self,
        mut packet: gst::Buffer,
        time: Option<Duration>,
        frame_index: u64,
    ) -> Result<usize, glib::BoolError> {
        let writable = packet.make_mut();
        writable.set_pts(time.map(link::clock_time));
        writable.set_dts(None);
        let mut rtp = gst_rtp::RTPBuffer::from_buffer_writable(writable)?;
        rtp.set_payload_type(self.payload_type);
        rtp.set_ssrc(self.ssrc);
        if self.lacks_extension {
            // `rtpsession` writes the sequence number.
            rtp.add_extension_onebyte_header(EXTENSION_ID, &[0; 2])?;
        }
        let sequence = rtp.seq();
        drop(rtp);

        self.retransmission_buffer
            .lock()
            .unwrap()
            .store_packet(sequence, packet.clone());
        let evicted = self
            .backlog
            .lock()
            .unwrap()
            .push_packet(sequence, frame_index);
        self.frames.lock().unwrap().count_dropped(evicted);
        let size = packet.size();
        // It fails only while the session ends, and then the backlog is counted as dropped.
        let _ = self.source.push_buffer(packet);
        Ok(size)
    }

    /// Records that the packet numbered `sequence` has left the pacer.
    pub fn record_departure(&self, sequence: u16) {
        let dropped = self.backlog.lock().unwrap().remove_sent(sequence);
        self.frames.lock().unwrap().count_dropped(dropped);
    }

    /// The age of the oldest packet that is still expected to leave the pacer.
    pub fn backlog_age(&self) -> Option<Duration> {
        self.backlog.lock().unwrap().oldest_age()
    }

    /// Counts the packets that have not left the pacer as dropped, and returns whether there were any.
    pub fn discard_backlog(&self) -> bool {
        let dropped = self.backlog.lock().unwrap().remove_all();
        let has_dropped = !dropped.is_empty();
        self.frames.lock().unwrap().count_dropped(dropped);
        has_dropped
    }

    pub fn read_caps_field(&self, name: &str) -> Option<&str> {
        self.caps.structure(0)?.get(name).ok()
    }

    /// Retransmits the packet unchanged, which every server accepts. Not all servers support RTX.
    pub fn handle_nack(&self, sequence: u16, rtt: Duration) {
        let now = self.source.current_running_time().unwrap_or_default();
        let response =
            (self.retransmission_buffer.lock().unwrap()).handle_nack(sequence, now.into(), rtt);
        match response {
            Some(NackResponse::Retransmit(mut packet)) => {
                packet.make_mut().set_pts(None);
                let _ = self.source.push_buffer(packet);
            }
            Some(NackResponse::RequestKeyFrame) => {
                self.source.src_pads()[0].send_event(create_key_frame_request());
            }
            None => {}
        }
    }
}

impl Drop for Track {
    fn drop(&mut self) {
        // A packet may have been pushed while the session was closing.
        self.discard_backlog();
    }
}
