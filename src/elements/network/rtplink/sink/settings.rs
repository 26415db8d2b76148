//! The values of the `rtplinksink` properties that are not pacer settings.

use gst::glib;

use super::mtu::DEFAULT_MTU;
use crate::elements::network::rtplink::security::SecuritySettings;
use crate::elements::network::rtplink::settings::{
    DEFAULT_EXTENSION_ID, DEFAULT_HOST, DEFAULT_PORT, Mode,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpLinkRecovery")]
pub(crate) enum Recovery {
    #[default]
    #[enum_value(
        name = "Retransmission and parity, as each frame's deadline allows",
        nick = "auto"
    )]
    Auto,
    #[enum_value(name = "Retransmission only", nick = "resend")]
    Resend,
    #[enum_value(name = "Parity only", nick = "fec")]
    Fec,
    #[enum_value(name = "Neither", nick = "none")]
    None,
}

#[derive(Clone)]
pub(super) struct Settings {
    pub host: String,
    pub port: u32,
    pub bind_port: u32,
    pub extension_id: u32,
    pub mode: Mode,
    pub security: SecuritySettings,
    pub mtu: u32,
    pub paths: Option<String>,
    pub recovery: Recovery,
    pub rtx_payload_type: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            host: DEFAULT_HOST.into(),
            port: DEFAULT_PORT,
            bind_port: 0,
            extension_id: DEFAULT_EXTENSION_ID,
            mode: Mode::Caller,
            security: SecuritySettings::default(),
            mtu: DEFAULT_MTU,
            paths: None,
            recovery: Recovery::Auto,
            rtx_payload_type: 0,
        }
    }
}
