//! The debug categories of `rtplinksink` and `rtplinksrc`.

use std::sync::LazyLock;

use gst::glib::GString;
use gst::prelude::*;

pub(super) static SINK_CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new(
        "rtplinksink",
        gst::DebugColorFlags::empty(),
        Some("RTP link sender"),
    )
});
pub(super) static SRC_CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new(
        "rtplinksrc",
        gst::DebugColorFlags::empty(),
        Some("RTP link receiver"),
    )
});

/// The category and the element name under which the code common to both elements logs. It holds
/// no reference to the element, so it cannot finalize that while a lock is held.
#[derive(Clone)]
pub(super) struct LogContext {
    pub category: gst::DebugCategory,
    pub name: GString,
}

impl LogContext {
    pub fn new(category: gst::DebugCategory, element: &impl IsA<gst::Object>) -> Self {
        let name = element.name();
        Self { category, name }
    }
}

/// Skips transitions to the same state, which a bin may get many times while its pipeline prerolls.
pub(super) fn log_state_change(
    category: gst::DebugCategory,
    element: &gst::Element,
    transition: gst::StateChange,
) {
    if transition.current() != transition.next() {
        gst::info!(category, obj = element, "changing state: {transition:?}");
    }
}
