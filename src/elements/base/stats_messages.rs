//! Posts `stats` as element messages on the bus, which `gst-launch-1.0 -m` prints.

use std::sync::Mutex;
use std::time::Duration;

use gst::prelude::*;

/// Running time of the element's last `stats` message.
#[derive(Debug, Default)]
pub(crate) struct StatsMessages(Mutex<Duration>);

impl StatsMessages {
    pub fn reset(&self) {
        *self.0.lock().unwrap() = Duration::ZERO;
    }

    /// Posts the element's `stats` if `interval_ms` has elapsed; 0 disables posting. The caller
    /// must hold none of the element's locks.
    pub fn post(&self, element: &gst::Element, now: Duration, interval_ms: u32) {
        let mut last_post_time = self.0.lock().unwrap();
        // The absolute difference handles running time restarting after a seek.
        if interval_ms > 0
            && now.abs_diff(*last_post_time) >= Duration::from_millis(interval_ms.into())
        {
            *last_post_time = now;
            drop(last_post_time);
            let stats = gst::message::Element::builder(element.property("stats"));
            // Fails only if the element has no bus.
            let _ = element.post_message(stats.src(element).build());
        }
    }
}
