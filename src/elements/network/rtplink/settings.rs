//! Property types and defaults common to `rtplinksink` and `rtplinksrc`.

use gst::glib;

use ratecontrol_proto::session::tunnel::Role;

pub(super) const DEFAULT_HOST: &str = "127.0.0.1";
pub(super) const DEFAULT_PORT: u32 = 5004;
/// A plain RTP peer uses `port + 1` for RTCP.
pub(super) const MAX_PORT: u32 = 65_534;
pub(super) const DEFAULT_EXTENSION_ID: u32 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpLinkMode")]
pub(crate) enum Mode {
    #[default]
    #[enum_value(name = "Connect to the peer", nick = "caller")]
    Caller,
    #[enum_value(name = "Wait for the peer to connect", nick = "listener")]
    Listener,
}

impl From<Mode> for Role {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Caller => Self::Caller,
            Mode::Listener => Self::Listener,
        }
    }
}
