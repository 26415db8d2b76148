//! Detects a path that silently drops large packets, as in RFC 8899, 4.3.

use std::time::Duration;

/// Losses that are reported within this interval count once: an outage reports many at a time.
const LOSS_EVENT_INTERVAL: Duration = Duration::from_millis(100);
/// Consecutive loss events of large packets that indicate a black hole. At 30% random loss and one
/// packet per event, a run of this length starts at one packet in 4,500.
const MAX_LOSS_EVENTS: u32 = 7;

#[derive(Debug, Default)]
pub(super) struct BlackHoleDetector {
    loss_event_count: u32,
    last_loss_event: Duration,
}

impl BlackHoleDetector {
    pub fn on_large_packet_received(&mut self) {
        self.loss_event_count = 0;
    }

    /// Call it for a large packet that was lost although a later packet has arrived. Returns
    /// whether that completes the detection.
    pub fn on_large_packet_lost(&mut self, now: Duration) -> bool {
        if now < self.last_loss_event + LOSS_EVENT_INTERVAL {
            return false;
        }
        self.last_loss_event = now;
        self.loss_event_count = self.loss_event_count.saturating_add(1);
        self.loss_event_count == MAX_LOSS_EVENTS
    }
}
