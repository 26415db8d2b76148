//! The property values of `rtplinksrc`, and the session settings and sockets derived from them.

use std::time::Duration;

use gst::glib;

use crate::elements::network::rtplink::caps;
use crate::elements::network::rtplink::destination::{Destination, resolve_local_address};
use crate::elements::network::rtplink::logging::LogContext;
use crate::elements::network::rtplink::security::SecuritySettings;
use crate::elements::network::rtplink::settings::{
    DEFAULT_EXTENSION_ID, DEFAULT_HOST, DEFAULT_PORT, Mode,
};
use crate::elements::network::rtplink::socket::{self, Socket};
use crate::signal::feedback;
use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;
use ratecontrol_proto::session::receiver;
use ratecontrol_proto::session::tunnel::Security;
use ratecontrol_proto::session::wire::format::{FieldValue, StreamFormat};

pub(super) const DEFAULT_ADDRESS: &str = "0.0.0.0";
pub(super) const DEFAULT_ENCODING: &str = "H264";
pub(super) const DEFAULT_LATENCY: u32 = 200;

#[derive(Clone)]
pub(super) struct Settings {
    pub address: String,
    pub port: u32,
    /// With `None`, the format that the sender signals applies.
    pub encoding_name: Option<String>,
    pub caps: Option<gst::Caps>,
    pub latency: u32,
    pub feedback_port: u32,
    pub extension_id: u32,
    pub mode: Mode,
    pub host: String,
    pub security: SecuritySettings,
    pub keep_listening: bool,
    pub request_key_frames: bool,
    pub stats_interval: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            address: DEFAULT_ADDRESS.into(),
            port: DEFAULT_PORT,
            encoding_name: None,
            caps: None,
            latency: DEFAULT_LATENCY,
            feedback_port: 0,
            extension_id: DEFAULT_EXTENSION_ID,
            mode: Mode::Listener,
            host: DEFAULT_HOST.into(),
            security: SecuritySettings::default(),
            keep_listening: false,
            request_key_frames: true,
            stats_interval: 0,
        }
    }
}

impl Settings {
    /// Returns the sockets, and for a caller the sender's address.
    pub fn open_sockets(
        &self,
        security: &Security,
        log: &LogContext,
    ) -> Result<(Vec<Socket>, Option<Destination>), gst::ErrorMessage> {
        let port = self.port as u16;
        let local = resolve_local_address("address", &self.address, port)?;
        if self.mode == Mode::Caller {
            let bound_ip = Some(local.ip()).filter(|ip| !ip.is_unspecified());
            let destination =
                Destination::new((&self.host, port), bound_ip, security.clone(), log)?;
            let local = (destination.local_address(), 0).into();
            let socket = Socket::bind(local, None)
                .map_err(|error| socket::describe_bind_error(local, &error))?;
            return Ok((vec![socket], Some(destination)));
        }
        let mut sockets = vec![Socket::listen(local)?];
        if !security.is_encrypted() {
            let mut rtcp_address = local;
            rtcp_address.set_port(port + 1);
            sockets.push(Socket::listen(rtcp_address)?);
        }
        Ok((sockets, None))
    }

    /// The caps of stream 0 if no sender has signalled a format.
    pub fn default_caps(&self) -> gst::Caps {
        let session = self.receiver_settings();
        self.build_caps(
            0,
            &session
                .default_format
                .merged_with(&session.format_overrides),
        )
    }

    /// Each call gives a new SSRC, by which a sender recognises a new receiver.
    pub fn receiver_settings(&self) -> receiver::ReceiverSettings {
        let mut overrides = self
            .caps
            .as_deref()
            .map(caps::caps_to_format)
            .unwrap_or_default();
        // The payload type comes from the packets.
        overrides.0.remove("payload");
        let mut encoding_override = StreamFormat::default();
        (encoding_override.0).extend(self.encoding_name.iter().map(|name| {
            (
                "encoding-name".into(),
                FieldValue::Text(name.to_uppercase()),
            )
        }));
        receiver::ReceiverSettings {
            id: glib::random_int(),
            extension_id: self.extension_id as u8,
            latency: Duration::from_millis(self.latency.into()),
            default_format: StreamFormat::new(
                "video",
                DEFAULT_ENCODING,
                RTP_VIDEO_CLOCK_RATE as i32,
            ),
            format_overrides: encoding_override.merged_with(&overrides),
            key_frame_streams: u16::MAX,
            feedback_port: (self.feedback_port > 0).then_some(self.feedback_port as u16),
            called_route: None,
        }
    }

    pub fn build_caps(&self, stream: usize, format: &StreamFormat) -> gst::Caps {
        let mut fields = caps::format_to_structure(format);
        let (extension, uri) = feedback::extension_field(self.extension_id as u8);
        fields.set(extension.as_str(), uri);
        fields.set("rtcp-fb-nack-pli", true);
        // A `Format` holds only integers and strings, and the `caps` property may have other types.
        let user_fields = self
            .caps
            .as_ref()
            .and_then(|caps| caps.structure(0))
            .filter(|_| stream == 0);
        for (name, value) in user_fields
            .into_iter()
            .flatten()
            .filter(|(name, _)| !format.0.contains_key(name.as_str()))
        {
            fields.set_value(name, value.clone());
        }
        fields.into()
    }
}
