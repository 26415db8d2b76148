//! The GStreamer elements, one directory each.

use gst::glib;

mod base;
mod codec;
mod encoder_bin;
mod mixing;
pub(crate) mod network;
mod quality;
mod sender;

pub(crate) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    crate::signal::register_metas();
    codec::register(plugin)?;
    mixing::register(plugin)?;
    network::register(plugin)?;
    quality::register(plugin)?;
    sender::register(plugin)
}
