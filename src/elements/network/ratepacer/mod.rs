//! `ratepacer`: paces packets to a bitrate, and reports its backlog to the encoder.

use std::sync::LazyLock;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::pacing::PacerStats;

mod audio_watchdog;
mod feedback;
mod imp;
mod latency;
mod link_query;
pub(super) mod muxed;
mod pad_walk;
mod path;
mod queue;
mod session;
mod streaming;
mod streams;
mod tcp_table;
mod transport;
mod warnings;

static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new(
        "ratepacer",
        gst::DebugColorFlags::empty(),
        Some("Packet pacer"),
    )
});

glib::wrapper! {
    pub(crate) struct RatePacer(ObjectSubclass<imp::RatePacer>) @extends gst::Element, gst::Object;
}

impl RatePacer {
    pub(super) fn stats(&self) -> PacerStats {
        let mut queue = self.imp().output.lock();
        let now = queue.now(self);
        queue.stats(now)
    }
}

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "ratepacer",
        gst::Rank::NONE,
        RatePacer::static_type(),
    )
}
