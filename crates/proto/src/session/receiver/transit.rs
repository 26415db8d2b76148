//! Estimates the minimum transit time of a source's packets, from capture to arrival.
//!
//! The two clocks have different origins, so only differences between transit times are meaningful.

use crate::seconds::{Seconds, WindowedMin};

/// Long enough to include an empty queue, and short enough for negligible clock drift.
const MIN_TRANSIT_WINDOW: Seconds = Seconds(10.0);
/// If every packet is late for this long, the route or the timestamps have changed, and the
/// estimate is reset. The backlog after an outage arrives in a shorter burst.
const RESET_DELAY: Seconds = Seconds::from_millis(500);

#[derive(Debug)]
pub(super) struct TransitEstimator {
    min_transit: WindowedMin,
    /// The start of the current run of late packets, and their minimum transit time.
    late_period: Option<(Seconds, Seconds)>,
}

impl Default for TransitEstimator {
    fn default() -> Self {
        Self {
            min_transit: WindowedMin::new(MIN_TRANSIT_WINDOW),
            late_period: None,
        }
    }
}

impl TransitEstimator {
    pub fn get(&self) -> Seconds {
        self.min_transit.get()
    }

    /// A packet is late if its transit time exceeds the minimum by more than `tolerance`.
    pub fn on_packet(&mut self, now: Seconds, capture_time: Seconds, tolerance: Seconds) {
        let transit = now - capture_time;
        if transit - self.get() <= tolerance {
            self.late_period = None;
            return self.min_transit.add(now, transit);
        }
        let (since, min_transit) = self.late_period.get_or_insert((now, transit));
        *min_transit = min_transit.min(transit);
        if now - *since >= RESET_DELAY {
            log::info!(
                "minimum transit time raised by {:.0} ms",
                (*min_transit - self.min_transit.get()).0 * 1e3
            );
            self.min_transit.reset(now, *min_transit);
            self.late_period = None;
        }
    }
}
