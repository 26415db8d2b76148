//! Reduces the delay budget while the link's rate is volatile.

use std::time::Duration;

use crate::control::frame::FrameContext;
use crate::units::BitRate;

/// Time constant of the EWMA of rate drops. Empirical.
const RATE_DROP_TIME_CONSTANT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct RateVolatility {
    last_rate: BitRate,
    /// EWMA of the relative rate decrease per second. Increases count as zero.
    drop_ratio_per_second: f64,
}

impl RateVolatility {
    /// Updates the estimate and returns `frame.max_delay / (1 + drop_ratio_per_second)`: half of
    /// `max_delay` if the drops in one second sum to the whole rate.
    pub fn update_delay_budget(&mut self, frame: &FrameContext) -> Duration {
        let previous_rate = std::mem::replace(&mut self.last_rate, frame.link.rate);
        let drop_ratio = (1.0 - self.last_rate.as_f64() / previous_rate.as_f64().max(1.0)).max(0.0);
        let weight = frame
            .interval
            .div_duration_f64(RATE_DROP_TIME_CONSTANT)
            .min(1.0);
        self.drop_ratio_per_second +=
            weight * (drop_ratio / frame.interval.as_secs_f64() - self.drop_ratio_per_second);
        // A budget below 1.5 frame intervals would leave the link idle.
        let min_delay = frame.max_delay.min(frame.interval * 3 / 2);
        frame
            .max_delay
            .div_f64(1.0 + self.drop_ratio_per_second)
            .max(min_delay)
    }
}
