//! A leaky bucket: a queue that drains at a constant rate.

use std::time::Duration;

use crate::units::{BitRate, Bits};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LeakyBucket {
    pub updated_at: Duration,
    pub rate: BitRate,
    pub level: Bits,
}

impl LeakyBucket {
    /// Drains the bucket up to `time`. Has no effect if `time` precedes `updated_at`.
    pub fn drain_until(&mut self, time: Duration) {
        let drained = self.rate.bits_in(time.saturating_sub(self.updated_at));
        self.level = self.level.saturating_sub(drained);
        self.updated_at = self.updated_at.max(time);
    }

    pub fn add(&mut self, time: Duration, bits: Bits) {
        self.drain_until(time);
        self.level += bits;
    }

    /// Drains up to `time` at the previous rate, then switches to `rate`.
    pub fn set_rate(&mut self, time: Duration, rate: BitRate) {
        self.drain_until(time);
        self.rate = rate;
    }
}
