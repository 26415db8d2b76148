//! CPU load of an encoder: its encoding time per frame of a live source.

use std::time::Duration;

/// Number of frames over which `coding_time` is averaged. Empirical.
const AVERAGING_FRAMES: u32 = 12;
/// Minimum observation time before `coding_time` is used. Empirical.
const MIN_OBSERVATION_TIME: Duration = Duration::from_millis(400);
/// Maximum ratio of one sample to `coding_time`, because other processes can delay a frame. Also
/// the minimum sample count. Empirical.
const MAX_OUTLIER_FACTOR: u32 = 3;
/// Encoding time, as a fraction of the frame interval, above which the picture is downscaled.
/// Empirical.
const MAX_UTILIZATION: f64 = 0.9;
/// Encoding time, as a fraction of the frame interval, that the new size aims at. Empirical.
const TARGET_UTILIZATION: f64 = 0.7;
/// Fraction of the frame interval below which late frames are not attributed to the encoder.
/// Empirical.
const MIN_DELAY_UTILIZATION: f64 = 0.5;

#[derive(Debug, Default)]
pub struct EncoderLoad {
    coding_time: Duration,
    frame_count: u32,
    /// Minimum time from capture to arrival, which is the source's own latency.
    min_age: Option<Duration>,
    /// Age of the previous frame, if it was dropped as late.
    dropped_age: Option<Duration>,
    max_pixels: Option<f64>,
}

impl EncoderLoad {
    /// Records one frame's `encoding_time`. Do not call for key frames, whose time includes encoder
    /// initialisation.
    pub fn on_frame_coded(&mut self, encoding_time: Duration) {
        let encoding_time = match self.frame_count {
            0 => encoding_time,
            _ => encoding_time
                .min(MAX_OUTLIER_FACTOR * self.coding_time.max(Duration::from_millis(1))),
        };
        self.frame_count = self.frame_count.saturating_add(1);
        let weight = self.frame_count.min(AVERAGING_FRAMES);
        self.coding_time = (self.coding_time * (weight - 1) + encoding_time) / weight;
    }

    /// Resets the average, because encoding time depends on the picture size.
    pub fn on_resize(&mut self) {
        (self.coding_time, self.frame_count) = (Duration::ZERO, 0);
    }

    pub fn coding_time(&self) -> Duration {
        self.coding_time
    }

    /// Returns N such that the encoder can encode one of every N frames in real time.
    pub fn stride(&self, interval: Duration) -> u32 {
        (self.utilization(interval).unwrap_or(0.0).ceil() as u32).max(1)
    }

    /// Returns the largest pixel count that can be encoded in real time, given the current count
    /// `pixels`.
    pub fn max_pixels(&mut self, pixels: f64, interval: Duration) -> f64 {
        match self.utilization(interval) {
            Some(utilization) if utilization > MAX_UTILIZATION => {
                self.max_pixels = Some(pixels * TARGET_UTILIZATION / utilization)
            }
            Some(utilization) if self.max_pixels.is_some() => {
                self.max_pixels = Some(pixels * (TARGET_UTILIZATION / utilization).max(1.0))
            }
            _ => {}
        }
        self.max_pixels.unwrap_or(f64::INFINITY)
    }

    /// Returns the delay that a slow encoder adds to a frame of `age`, or `None` to drop the frame
    /// because it has waited longer than `interval`.
    pub fn update_delay(&mut self, age: Duration, interval: Duration) -> Option<Duration> {
        // If dropping a frame did not reduce the age, the source's own latency has increased.
        let was_drop_ineffective =
            (self.dropped_age.take()).is_some_and(|dropped_age| age >= dropped_age);
        let min_age = (self.min_age.filter(|_| !was_drop_ineffective))
            .map_or(age, |min_age| min_age.min(age));
        self.min_age = Some(min_age);
        if self.coding_time < interval.mul_f64(MIN_DELAY_UTILIZATION) {
            return Some(Duration::ZERO);
        }
        let wait_time = age - min_age;
        self.dropped_age = (wait_time > interval).then_some(age);
        (self.dropped_age.is_none()).then_some(wait_time + self.coding_time)
    }

    /// Returns the encoding time divided by `interval`, or `None` until there are enough samples.
    fn utilization(&self, interval: Duration) -> Option<f64> {
        let is_observed_long_enough = self
            .coding_time
            .max(interval)
            .saturating_mul(self.frame_count)
            >= MIN_OBSERVATION_TIME;
        (is_observed_long_enough && self.frame_count >= MAX_OUTLIER_FACTOR)
            .then(|| self.coding_time.div_duration_f64(interval))
    }
}
