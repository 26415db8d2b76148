//! Conference elements: the mixer, its mosaic, and the face detector.

use gst::glib;

mod faceroi;
mod mcucompositor;
mod mcumosaic;
mod unlinked_pads;

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    faceroi::register(plugin)?;
    mcucompositor::register(plugin)?;
    mcumosaic::register(plugin)
}
