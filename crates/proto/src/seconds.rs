//! A signed time type for estimates, a windowed minimum, and an exponential rate estimator.

use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::time::Duration;

/// A time or a difference of times. Unlike a `Duration` it may be negative or infinite.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Seconds(pub f64);

impl Seconds {
    pub const ZERO: Self = Self(0.0);
    pub const INFINITY: Self = Self(f64::INFINITY);
    pub const NEG_INFINITY: Self = Self(f64::NEG_INFINITY);

    pub const fn from_millis(milliseconds: u32) -> Self {
        Self(milliseconds as f64 / 1000.0)
    }

    /// The time to transmit `bits` at `rate` bit/s.
    pub fn transmission_time(bits: f64, rate: f64) -> Self {
        Self(bits / rate.max(1.0))
    }

    /// Negative times saturate to zero.
    pub fn to_duration(self) -> Duration {
        Duration::from_nanos((self.0 * 1e9) as u64)
    }

    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }

    pub fn clamp(self, min: Self, max: Self) -> Self {
        self.max(min).min(max)
    }

    pub fn abs(self) -> Self {
        Self(self.0.abs())
    }

    /// Clamps negative times to zero.
    pub fn non_negative(self) -> Self {
        self.max(Self::ZERO)
    }

    /// The weight of a new sample in an EWMA with `time_constant`, after this much time.
    pub fn ewma_weight(self, time_constant: Self) -> f64 {
        1.0 - (-(self / time_constant)).exp()
    }
}

impl From<Duration> for Seconds {
    fn from(time: Duration) -> Self {
        Self(time.as_secs_f64())
    }
}

impl Add for Seconds {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for Seconds {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl Sub for Seconds {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Mul<Seconds> for f64 {
    type Output = Seconds;

    fn mul(self, time: Seconds) -> Seconds {
        Seconds(self * time.0)
    }
}

impl Div for Seconds {
    type Output = f64;

    fn div(self, other: Self) -> f64 {
        self.0 / other.0
    }
}

/// The minimum of the samples in the last one to two windows.
#[derive(Clone, Copy, Debug)]
pub struct WindowedMin {
    window: Seconds,
    window_start: Seconds,
    previous_min: Seconds,
    current_min: Seconds,
}

impl WindowedMin {
    pub const fn new(window: Seconds) -> Self {
        Self {
            window,
            window_start: Seconds::NEG_INFINITY,
            previous_min: Seconds::INFINITY,
            current_min: Seconds::INFINITY,
        }
    }

    /// Infinite before the first value.
    pub fn get(&self) -> Seconds {
        self.previous_min.min(self.current_min)
    }

    pub fn add(&mut self, time: Seconds, value: Seconds) {
        if time - self.window_start >= self.window {
            (self.window_start, self.previous_min, self.current_min) =
                (time, self.current_min, value);
        }
        self.current_min = self.current_min.min(value);
    }

    pub fn reset(&mut self, time: Seconds, value: Seconds) {
        (self.window_start, self.previous_min, self.current_min) = (time, value, value);
    }
}

/// An exponentially weighted rate of discrete amounts.
#[derive(Clone, Copy, Debug)]
pub struct RateEstimator {
    time_constant: Seconds,
    updated_at: Seconds,
    rate: f64,
}

impl RateEstimator {
    pub const fn new(time_constant: Seconds) -> Self {
        Self {
            time_constant,
            updated_at: Seconds::ZERO,
            rate: 0.0,
        }
    }

    pub fn add(&mut self, now: Duration, amount: f64) {
        (self.rate, self.updated_at) = (self.get(now) + amount / self.time_constant.0, now.into());
    }

    /// The rate per second at `now`.
    pub fn get(&self, now: Duration) -> f64 {
        let elapsed = (Seconds::from(now) - self.updated_at).non_negative();
        self.rate * (1.0 - elapsed.ewma_weight(self.time_constant))
    }
}
