//! The sender and receiver elements of perceptual quality feedback.

use gst::glib;

pub(super) mod viewer;
mod vqmfeedback;
mod vqmreporter;

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    vqmfeedback::register(plugin)?;
    vqmreporter::register(plugin)
}
