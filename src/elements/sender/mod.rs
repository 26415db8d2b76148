//! The bins that adapt an encoder to the link.

use gst::glib;

pub(super) mod adaptiveq;
mod asrcencbin;

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    adaptiveq::register(plugin)?;
    asrcencbin::register(plugin)
}
