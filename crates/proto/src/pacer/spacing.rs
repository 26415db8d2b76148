//! Inter-packet spacing, after the OpenH323 notes.
//!
//! Each packet occupies a slot of its size divided by the rate, and idle time accumulates no
//! credit. OpenH323 starts the next slot when the thread wakes, so every late wake-up lowers the
//! rate. Here slots are contiguous, and a sliding window limits the burst after a late wake-up.

use std::collections::VecDeque;
use std::time::Duration;

use ratecontrol_core::units::{BitRate, Bits};

/// The part of `burst_time` that only compensates for late wake-ups; all of the default 5 ms.
pub const WAKE_UP_SLACK: Duration = Duration::from_millis(5);
/// Lag beyond this counts as an outage, and is not recovered. Empirical: it bounds the excess rate.
const MAX_LAG: Duration = Duration::from_millis(100);
/// Time constant for recovering a lag that exceeds the window's allowance of one extra packet.
/// Empirical: with `MAX_LAG` it limits the window to 1.25 times the rate.
const CATCH_UP_TIME_CONSTANT: Duration = Duration::from_millis(400);

#[derive(Debug, Default)]
pub struct Spacing {
    rate: BitRate,
    burst_time: Duration,
    /// End time of the last packet's slot.
    slot_end: Duration,
    /// Time from the start of the last packet's slot to its departure.
    lag: Duration,
    /// Departure time and size of each packet within the last `burst_time`.
    window: VecDeque<(Duration, Bits)>,
    window_bits: Bits,
}

impl Spacing {
    pub fn rate(&self) -> BitRate {
        self.rate
    }

    pub fn set_burst_time(&mut self, burst_time: Duration) {
        self.burst_time = burst_time;
    }

    /// Rescales the remainder of the current slot to the new `rate`.
    pub fn set_rate(&mut self, now: Duration, rate: BitRate) {
        if rate != self.rate && self.slot_end > now {
            self.slot_end = now + rate.time_for(self.unsent_bits(now));
        }
        self.rate = rate;
    }

    /// Returns the bits of already released packets whose slot time lies after `now`.
    pub fn unsent_bits(&self, now: Duration) -> Bits {
        self.rate.bits_in(self.slot_end.saturating_sub(now))
    }

    /// Returns the earliest departure time of a packet that is available from `ready_time` on.
    pub fn departure_time(&self, ready_time: Duration) -> Duration {
        let burst_allowance = self.burst_time.saturating_sub(WAKE_UP_SLACK);
        let mut departure = ready_time.max(self.slot_end.saturating_sub(burst_allowance));

        let catch_up_gain = 1.0 + self.lag.div_duration_f64(CATCH_UP_TIME_CONSTANT);
        let window_limit = self.rate.bits_in(self.burst_time.mul_f64(catch_up_gain));
        let mut excess_bits = self.window_bits.saturating_sub(window_limit);
        for &(time, bits) in &self.window {
            if excess_bits == Bits::ZERO {
                break;
            }
            excess_bits = excess_bits.saturating_sub(bits);
            departure = departure.max(time + self.burst_time);
        }
        departure
    }

    /// Allocates the slot of a packet that is sent at `now`, and returns the slot's end time.
    pub fn allocate_slot(&mut self, now: Duration, ready_time: Duration, bits: Bits) -> Duration {
        let slot_start = self
            .slot_end
            .max(ready_time)
            .max(now.saturating_sub(MAX_LAG));
        self.lag = now.saturating_sub(slot_start);
        self.slot_end = slot_start + self.rate.time_for(bits);

        while let Some(&(time, bits)) = self.window.front()
            && time + self.burst_time <= now
        {
            self.window_bits = self.window_bits.saturating_sub(bits);
            self.window.pop_front();
        }
        self.window.push_back((now, bits));
        self.window_bits += bits;
        self.slot_end
    }

    /// Moves the last packet's slot so that it starts no earlier than `time`.
    pub fn hold_until(&mut self, time: Duration) {
        self.slot_end = self.slot_end.max(time + self.last_slot_duration());
    }

    /// Handles a backward step of the clock: the last packet's slot restarts at `now`.
    pub fn rewind(&mut self, now: Duration) {
        self.slot_end = self.slot_end.min(now + self.last_slot_duration());
        for (time, _) in &mut self.window {
            *time = now.min(*time);
        }
    }

    fn last_slot_duration(&self) -> Duration {
        self.window
            .back()
            .map_or(Duration::ZERO, |&(_, bits)| self.rate.time_for(bits))
    }
}
