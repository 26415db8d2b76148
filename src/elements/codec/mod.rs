//! H.263 and H.261: the encoders, the decoders and their RTP payloads.

use gst::glib;

mod decoder;
pub(super) mod encoder;
mod h261rtp;
pub(super) mod packets;
pub(super) mod standards;
mod x263depay;

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    decoder::register(plugin)?;
    encoder::register(plugin)?;
    h261rtp::register(plugin)?;
    x263depay::register(plugin)
}
