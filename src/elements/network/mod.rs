//! The network elements: the pacer, the link sinks and source, and the link simulator.

use gst::glib;

mod link_events;
mod linksim;
mod log_bridge;
mod pacing;
mod ratepacer;
pub(crate) mod rtplink;
mod whiplinksink;

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    log_bridge::install(plugin);
    linksim::register(plugin)?;
    ratepacer::register(plugin)?;
    rtplink::register(plugin)?;
    whiplinksink::register(plugin)
}
