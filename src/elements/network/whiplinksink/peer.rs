//! The pipeline of one session: an `appsrc` for each stream, and a `webrtcbin` with a `ratepacer`.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;

use super::ffi;
use super::ice_servers::IceServers;
use super::local_addresses::LocalAddresses;
use super::retransmission::HISTORY_SIZE;
use super::stream::{Connection, SinkStream};
use super::track::Track;
use crate::elements::network::ratepacer::RatePacer;
use crate::signal::feedback::PacketIds;

/// `webrtcbin` and the elements that it creates at run time, each from a different plugin.
pub(super) const REQUIRED_FACTORIES: [&str; 5] =
    ["webrtcbin", "nicesink", "dtlssrtpenc", "srtpenc", "rtpbin"];
/// The properties that are bound from the bin to the session's pacer.
const RATE_PROPERTIES: [&str; 3] = ["bitrate", "start-bitrate", "min-bitrate"];
/// In bytes: the IPv4 and UDP headers (28) and the SRTP authentication tag (10).
const PACKET_OVERHEAD: u32 = 38;
/// Timeout of a `webrtcbin` action signal, which involves no network traffic.
const PROMISE_TIMEOUT: Duration = Duration::from_secs(20);
/// Memory limit of each `appsrc`. The pacer drops frames long before it is reached.
const MAX_QUEUED_BYTES: u64 = 16 << 20;

pub(super) struct Peer {
    pipeline: gst::Pipeline,
    webrtc: gst::Element,
    pub pacer: RatePacer,
    tracks: Vec<(Arc<SinkStream>, Arc<Track>)>,
}

impl Peer {
    /// The session's pipeline uses the clock and the base time of `bin`.
    pub fn new(
        bin: &gst::Element,
        streams: &[(Arc<SinkStream>, gst::Caps)],
        servers: &IceServers,
        addresses: LocalAddresses,
    ) -> Result<Self, glib::BoolError> {
        let webrtc = gst::ElementFactory::make("webrtcbin")
            .property_from_str("bundle-policy", "max-bundle")
            .property_if_some("stun-server", servers.stun.as_ref())
            .property_if_some("turn-server", servers.turn.as_ref())
            .build()?;
        let pacer: RatePacer = glib::Object::builder()
            .property("packet-overhead", PACKET_OVERHEAD)
            .build();
        // Non-live streams are throttled instead.
        if streams.iter().any(|(stream, _)| stream.is_live()) {
            pacer.set_property_from_str("overflow", "drop");
        }
        for name in RATE_PROPERTIES {
            bin.bind_property(name, &pacer, name).sync_create().build();
        }
        let mut this = Self {
            pipeline: gst::Pipeline::new(),
            webrtc,
            pacer,
            tracks: Vec::new(),
        };
        this.pipeline.add(&this.webrtc)?;
        this.restrict_ice_addresses(addresses)?;
        this.allow_srtp_retransmission();
        let pacer = this.pacer.clone();
        this.webrtc.connect("request-aux-sender", false, move |_| {
            Some(ffi::create_aux_sender_value(pacer.upcast_ref()))
        });
        for (stream, caps) in streams {
            this.add_track(stream, caps)?;
        }
        this.serve_retransmission_requests();
        this.record_departures();

        this.pipeline.use_clock(bin.clock().as_ref());
        this.pipeline.set_start_time(gst::ClockTime::NONE);
        this.pipeline
            .set_base_time(bin.base_time().unwrap_or_default());
        (this.pipeline.set_state(gst::State::Playing))
            .map_err(|_| glib::bool_error!("webrtcbin failed to start"))?;
        Ok(this)
    }

    fn restrict_ice_addresses(&self, addresses: LocalAddresses) -> Result<(), glib::BoolError> {
        let ice: gst::Object = self.webrtc.property("ice-agent");
        // libnice would otherwise search the local network for a router, and open ports in it.
        ice.property::<glib::Object>("agent")
            .set_property("upnp", false);
        let addresses = (addresses.list_addresses())
            .map_err(|cause| glib::bool_error!("cannot list the network interfaces: {cause}"))?;
        for address in addresses {
            ice.emit_by_name::<bool>("add-local-ip-address", &[&address.to_string()]);
        }
        Ok(())
    }

    /// A retransmission has the same payload, so reusing the counter-mode key stream leaks nothing.
    fn allow_srtp_retransmission(&self) {
        self.pipeline.connect_deep_element_added(|_, _, element| {
            if element
                .factory()
                .is_some_and(|factory| factory.name() == "srtpenc")
            {
                element.set_property("allow-repeat-tx", true);
                element.set_property("replay-window-size", HISTORY_SIZE as u32);
            }
        });
    }

    fn add_track(
        &mut self,
        stream: &Arc<SinkStream>,
        caps: &gst::Caps,
    ) -> Result<(), glib::BoolError> {
        let source = gst_app::AppSrc::builder()
            .is_live(true)
            .format(gst::Format::Time)
            .max_bytes(MAX_QUEUED_BYTES)
            .leaky_type(gst_app::AppLeakyType::Downstream)
            .build();
        let track = Track::new(
            source.clone(),
            caps,
            self.tracks.len(),
            stream.frames.clone(),
        )
        .ok_or_else(|| glib::bool_error!("the caps of a stream lack its payload type or SSRC"))?;
        source.set_caps(Some(&track.caps));
        self.pipeline.add(&source)?;
        source.link(&self.webrtc)?;

        let srcpad = source.src_pads().remove(0);
        let transceiver: gst::Object = srcpad
            .peer()
            .expect("the appsrc is linked to webrtcbin")
            .property("transceiver");
        transceiver.set_property_from_str("direction", "sendonly");
        transceiver.set_property("codec-preferences", &track.caps);
        let input_pad = stream.pad();
        srcpad.add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
            if let Some(event) = info
                .event()
                .filter(|event| gst_video::ForceKeyUnitEvent::is(event))
            {
                input_pad.push_event(event.clone());
            }
            gst::PadProbeReturn::Ok
        });
        self.tracks.push((stream.clone(), Arc::new(track)));
        Ok(())
    }

    /// Probes at the pacer, since the `rtprtxsend` upstream of it consumes the requests.
    fn serve_retransmission_requests(&self) {
        let tracks = Vec::from_iter(self.tracks.iter().map(|(_, track)| Arc::downgrade(track)));
        self.pacer.sink_pads()[0].add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |pad, info| {
            let mut tracks = tracks.iter().filter_map(|track| track.upgrade());
            if let Some(request) = info.event().and_then(|event| event.structure())
                && request.has_name("GstRTPRetransmissionRequest")
                && let (Ok(ssrc), Ok(sequence)) =
                    (request.get::<u32>("ssrc"), request.get::<u32>("seqnum"))
                && let Some(track) = tracks.find(|track| track.ssrc == ssrc)
                && let Some(pacer) = pad.parent().and_downcast::<RatePacer>()
            {
                track.handle_nack(sequence as u16, pacer.stats().transport.rtt);
            }
            gst::PadProbeReturn::Ok
        });
    }

    fn record_departures(&self) {
        let tracks = Vec::from_iter(self.tracks.iter().map(|(_, track)| Arc::downgrade(track)));
        self.pacer.src_pads()[0].add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            let mut tracks = tracks.iter().filter_map(|track| track.upgrade());
            if let Some(numbers) = info
                .buffer()
                .and_then(|packet| PacketIds::from_buffer(packet, None))
                && let Some(track) = tracks.find(|track| track.ssrc == numbers.ssrc)
            {
                track.record_departure(numbers.sequence);
            }
            gst::PadProbeReturn::Ok
        });
    }

    /// Creates the offer, and starts ICE candidate gathering.
    pub fn begin_offer(&self) -> Result<(), String> {
        let reply = self.call_action("create-offer", None::<gst::Structure>.to_value())?;
        let offer = reply.as_ref().and_then(|reply| reply.value("offer").ok());
        let offer: &glib::Value = offer.ok_or("webrtcbin returned no offer")?;
        self.call_action("set-local-description", offer.clone())
            .map(drop)
    }

    /// Returns `None` until candidate gathering is complete.
    pub fn offer(&self) -> Option<String> {
        (self.read_enum_nick("ice-gathering-state") == "complete")
            .then(|| ffi::extract_sdp_text(&self.webrtc.property_value("local-description")))?
    }

    /// A sentence to append to a refusal, if the offer has several streams of one kind.
    pub fn describe_duplicate_kind(&self) -> Option<String> {
        ["video", "audio"].into_iter().find_map(|kind| {
            let count = (self.tracks.iter())
                .filter(|(_, track)| track.read_caps_field("media") == Some(kind))
                .count();
            (count > 1).then(|| format!(
                "The offer has {count} {kind} streams, but WHIP servers take one stream of each \
                 kind. Use a whiplinksink for each"
            ))
        })
    }

    /// Fails unless `text` is an SDP answer that accepts every stream.
    pub fn parse_answer(&self, text: &str) -> Result<gst_sdp::SDPMessage, String> {
        // The SDP parser logs a critical for empty input.
        if text.trim().is_empty() {
            return Err("the server's reply has no body, where an SDP answer is expected".into());
        }
        let add_hint = |cause: String| match self.describe_duplicate_kind() {
            Some(hint) => format!("{cause}. {hint}"),
            None => cause,
        };
        let sdp = (gst_sdp::SDPMessage::parse_buffer(text.as_bytes()).ok())
            .filter(|sdp| sdp.medias_len() as usize == self.tracks.len())
            .ok_or_else(|| {
                add_hint("the server's reply is not an SDP answer to the offer".into())
            })?;
        for (media, (_, track)) in sdp.medias().zip(&self.tracks) {
            let has_attribute = |name| media.attributes().any(|attribute| attribute.key() == name);
            if has_attribute("inactive") || (media.port() == 0 && !has_attribute("bundle-only")) {
                let codec = track.read_caps_field("encoding-name").unwrap_or("a stream");
                return Err(add_hint(format!("the server does not accept {codec}")));
            }
        }
        Ok(sdp)
    }

    pub fn set_remote_answer(&self, sdp: &gst_sdp::SDPMessage) -> Result<(), String> {
        let answer = ffi::create_answer_value(sdp).ok_or("webrtcbin has no type for an answer")?;
        self.call_action("set-remote-description", answer).map(drop)
    }

    /// Returns the `RTCPeerConnectionState` string.
    pub fn connection_state(&self) -> String {
        self.read_enum_nick("connection-state")
    }

    /// Connects each input stream to its track.
    pub fn connect_streams(&self) {
        // One offset for all streams that have waited keeps them in sync.
        let offset = (self.tracks.iter())
            .filter_map(|(stream, _)| stream.measure_hold_time())
            .max();
        for (stream, track) in &self.tracks {
            if let Some(offset) = offset.filter(|_| !stream.is_live()) {
                stream.set_time_offset(offset);
            }
            stream.connect(Connection {
                track: track.clone(),
                pacer: self.pacer.clone(),
            });
        }
    }

    /// Stops the session. Returns whether that has dropped packets which were still queued.
    pub fn close(&self) -> bool {
        self.tracks
            .iter()
            .for_each(|(stream, _)| stream.disconnect());
        // A failure here cannot be handled.
        let _ = self.pipeline.set_state(gst::State::Null);
        (self.tracks.iter()).fold(false, |has_dropped, (_, track)| {
            track.discard_backlog() | has_dropped
        })
    }

    pub fn pop_error_or_warning(&self) -> Option<gst::Message> {
        (self.pipeline.bus()?).pop_filtered(&[gst::MessageType::Error, gst::MessageType::Warning])
    }

    fn read_enum_nick(&self, property: &str) -> String {
        let value = self.webrtc.property_value(property);
        glib::EnumValue::from_value(&value)
            .map_or_else(String::new, |(_, state)| state.nick().into())
    }

    fn call_action(
        &self,
        action: &str,
        argument: glib::Value,
    ) -> Result<Option<gst::Structure>, String> {
        let (sender, reply_receiver) = mpsc::channel();
        let promise = gst::Promise::with_change_func(move |reply| {
            _ = sender.send(reply.ok().flatten().map(ToOwned::to_owned));
        });
        self.webrtc
            .emit_by_name_with_values(action, &[argument, promise.to_value()]);
        let reply = (reply_receiver.recv_timeout(PROMISE_TIMEOUT))
            .map_err(|_| format!("{action} timed out"))?;
        match reply
            .as_ref()
            .and_then(|reply| reply.get::<glib::Error>("error").ok())
        {
            Some(error) => Err(error.to_string()),
            None => Ok(reply),
        }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.close();
    }
}
