//! Newtypes for data sizes, bitrates and quantisers.

use std::iter::Sum;
use std::ops::{Add, AddAssign};
use std::time::Duration;

/// RTP timestamp rate of every video format, in Hz (RFC 3551).
pub const RTP_VIDEO_CLOCK_RATE: u32 = 90_000;

/// A data size in bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bits(pub u64);

impl Bits {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);

    pub const fn from_bytes(bytes: usize) -> Self {
        Self(bytes as u64 * 8)
    }

    /// Rounds `bits` down. Negative values saturate to zero.
    pub fn from_f64(bits: f64) -> Self {
        Self(bits as u64)
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64
    }

    pub const fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Add for Bits {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Bits {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Bits {
    fn sum<I: Iterator<Item = Self>>(sizes: I) -> Self {
        sizes.fold(Self::ZERO, Add::add)
    }
}

/// A data rate in bit/s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BitRate(pub u64);

const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// Bits per pixel if neither a `bitrate` property nor a link provides a rate. Empirical.
const FALLBACK_BITS_PER_PIXEL: f64 = 0.1;

impl BitRate {
    /// Returns the default bitrate for frames of `pixels` luma samples, one per `interval`.
    pub fn fallback(pixels: f64, interval: Duration) -> Self {
        Self((FALLBACK_BITS_PER_PIXEL * pixels / interval.as_secs_f64()) as u64)
    }

    /// Returns the bits transmitted in `time`, rounded down.
    pub fn bits_in(self, time: Duration) -> Bits {
        let bits = u128::from(self.0).saturating_mul(time.as_nanos()) / NANOS_PER_SECOND;
        Bits(u64::try_from(bits).unwrap_or(u64::MAX))
    }

    /// Returns the transmission time of `bits`, rounded up. A rate of zero is treated as 1 bit/s.
    pub fn time_for(self, bits: Bits) -> Duration {
        let nanos = (u128::from(bits.0) * NANOS_PER_SECOND).div_ceil(u128::from(self.0.max(1)));
        Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64
    }
}

/// The H.261 and H.263 quantiser parameter: half the step size, from 1 to 31.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Quantizer(u8);

impl Quantizer {
    pub const MIN: Self = Self(1);
    pub const MAX: Self = Self(31);

    /// Clamps `value` to the valid range, 1 to 31.
    pub const fn clamped(value: i32) -> Self {
        Self(match value {
            ..=1 => 1,
            31.. => 31,
            _ => value as u8,
        })
    }

    pub fn nearest(value: f64) -> Self {
        Self::clamped((value + 0.5) as i32)
    }

    pub const fn get(self) -> u8 {
        self.0
    }

    pub fn as_f64(self) -> f64 {
        f64::from(self.0)
    }

    pub const fn offset(self, steps: i32) -> Self {
        Self::clamped(self.0 as i32 + steps)
    }
}

/// The inclusive range of quantisers that a controller may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuantizerRange {
    min: Quantizer,
    max: Quantizer,
}

impl QuantizerRange {
    pub const FULL: Self = Self {
        min: Quantizer::MIN,
        max: Quantizer::MAX,
    };

    /// Returns `None` if `min` exceeds `max`.
    pub fn new(min: Quantizer, max: Quantizer) -> Option<Self> {
        (min <= max).then_some(Self { min, max })
    }

    pub const fn min(self) -> Quantizer {
        self.min
    }

    pub const fn max(self) -> Quantizer {
        self.max
    }

    pub fn clamp(self, quantizer: Quantizer) -> Quantizer {
        quantizer.clamp(self.min, self.max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_for_round_trips_through_bits_in() {
        let (rate, bits) = (BitRate(33_333), Bits(1000));
        assert_eq!(rate.bits_in(rate.time_for(bits)), bits);
    }

    #[test]
    fn quantizers_are_clamped_to_the_valid_range() {
        assert_eq!(Quantizer::nearest(f64::NAN), Quantizer::MIN);
        assert_eq!(Quantizer::nearest(7.5).get(), 8);
        assert_eq!(Quantizer::MAX.offset(2), Quantizer::MAX);
        assert_eq!(QuantizerRange::new(Quantizer::MAX, Quantizer::MIN), None);
    }
}
