//! `rtplinksink` and `rtplinksrc`: the endpoints of a [session](ratecontrol_proto::session) over UDP.

use std::sync::LazyLock;

use gst::glib;

pub(crate) mod caps;
mod destination;
mod driver;
mod logging;
mod messages;
mod security;
mod settings;
pub(crate) mod sink;
mod socket;
mod src;

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    // Create the categories now, so that `--gst-debug-help` lists them.
    LazyLock::force(&logging::SINK_CAT);
    LazyLock::force(&logging::SRC_CAT);
    sink::register(plugin)?;
    src::register(plugin)
}
