//! Chooses the picture size and frame rate from the link rate and the CPU load.

mod content;
mod load;
mod size;
#[cfg(test)]
mod tests;

use std::time::Duration;

use super::frame::FrameContext;
pub use content::ContentModel;
use content::QualityEstimate;
pub use load::EncoderLoad;
pub use size::Size;

/// Time constant of the smoothed rate while the rate decreases. Shorter than for an increase,
/// because too large a picture has severe artefacts, while too small a one is only soft. Empirical.
const RATE_FALL_TIME_CONSTANT: Duration = Duration::from_millis(250);
/// Time constant of the smoothed rate while the rate increases. Empirical.
const RATE_RISE_TIME_CONSTANT: Duration = Duration::from_millis(500);
/// A rate that differs from the smoothed rate by this factor indicates a trend reversal. Empirical.
const TREND_REVERSAL_RATIO: f64 = 1.2;
/// Interval between quality estimates; trades reaction time against CPU time. Empirical.
const EVALUATION_INTERVAL: Duration = Duration::from_millis(90);
/// PSNR gain, in dB, below which a difference is within the estimation error. Empirical.
const DEAD_BAND: f64 = 0.1;
/// Minimum accumulated gain for a downscale, in dB·s. Empirical.
const DOWNSCALE_COST: f64 = 0.25;
/// Minimum accumulated gain for an upscale, in dB·s. It exceeds `DOWNSCALE_COST`, so an oscillating
/// rate does not cause a key frame in each direction. Empirical.
const UPSCALE_COST: f64 = 0.8;
/// PSNR loss, in dB, charged for the transmission time of a full-quality key frame. It is only part
/// of the actual loss, because the gain lasts longer than the accumulation period. Empirical.
const KEY_FRAME_LOSS: f64 = 0.5;
/// PSNR, in dB, below which fewer frames of higher quality look better. Empirical.
const MIN_CODING_PSNR: f64 = 29.0;
/// Margin above `MIN_CODING_PSNR`, in dB, required to raise the frame rate again. Empirical.
const PSNR_HYSTERESIS: f64 = 1.0;
/// Effective bits per picture scale with this power of the stride. It is below 1 because distant
/// pictures predict less well. Empirical.
const STRIDE_EXPONENT: f64 = 0.6;
/// Fraction of `max_delay` that one picture's transmission may take. Empirical.
const PICTURE_DELAY_RATIO: f64 = 0.75;

/// Limits on format adaptation, from the user's settings and the CPU load.
#[derive(Clone, Copy, Debug)]
pub struct AdaptationLimits {
    pub min_height: u32,
    pub max_pixels: f64,
    /// Maximum interval between coded frames. Zero disables frame rate reduction.
    pub max_interval: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub size: Size,
    /// One of every `stride` frames is encoded.
    pub stride: u32,
}

#[derive(Debug, Default)]
pub struct FormatChooser {
    pub content: ContentModel,
    /// Available sizes, largest first.
    sizes: Vec<Size>,
    current_format: Option<Format>,
    last_evaluation_time: Duration,
    /// Natural logarithm of the smoothed rate in bit/s.
    log_rate: f64,
    /// PSNR gain that a resize would have accumulated so far, in dB·s.
    accumulated_gain: f64,
}

impl FormatChooser {
    /// Sets the available `sizes`, largest first, and resets the current format.
    pub fn set_sizes(&mut self, sizes: Vec<Size>) {
        (self.sizes, self.current_format, self.accumulated_gain) = (sizes, None, 0.0);
    }

    /// Returns the format for `frame`, or `None` if no sizes are set.
    pub fn choose_format(
        &mut self,
        frame: &FrameContext,
        limits: AdaptationLimits,
    ) -> Option<Format> {
        let elapsed = frame.time.saturating_sub(self.last_evaluation_time);
        if self.current_format.is_some()
            && frame.time >= self.last_evaluation_time
            && elapsed < EVALUATION_INTERVAL
        {
            return self.current_format;
        }
        self.last_evaluation_time = frame.time;
        // Limit `elapsed`, so that a pause in the source does not accumulate gain.
        let elapsed =
            elapsed.min(EVALUATION_INTERVAL + frame.interval.min(RATE_RISE_TIME_CONSTANT));
        self.update_rate(frame, elapsed);

        let allowed = self.allowed_sizes(limits)?;
        let with_estimate = |&size: &Size| (size, self.estimate_quality(size, frame, 1));
        let (best, estimate) =
            (allowed.iter().map(with_estimate)).min_by(|a, b| b.1.psnr.total_cmp(&a.1.psnr))?;
        let size = match self
            .current_format
            .filter(|current| allowed.contains(&current.size))
        {
            Some(Format { size: current, .. }) => {
                let gain = estimate.psnr - self.estimate_quality(current, frame, 1).psnr;
                let is_upscale = best.pixels() > current.pixels();
                let cost = self.resize_cost(is_upscale, estimate);
                let gain_increment = (gain - DEAD_BAND) * elapsed.as_secs_f64();
                self.accumulated_gain = (self.accumulated_gain + gain_increment).clamp(0.0, cost);
                if self.accumulated_gain >= cost && self.is_rate_stable(frame, is_upscale) {
                    best
                } else {
                    current
                }
            }
            None => best,
        };
        if self
            .current_format
            .is_some_and(|current| current.size != size)
        {
            self.accumulated_gain = 0.0;
        }
        let stride = self.choose_stride(size, frame, limits);
        Some(*self.current_format.insert(Format { size, stride }))
    }

    pub fn can_shrink(&self, min_height: u32) -> bool {
        let is_smaller =
            |current: Format, size: &Size| (min_height..current.size.height).contains(&size.height);
        (self.current_format)
            .is_some_and(|current| self.sizes.iter().any(|size| is_smaller(current, size)))
    }

    fn update_rate(&mut self, frame: &FrameContext, elapsed: Duration) {
        let current_log_rate = frame.link.rate.as_f64().max(1.0).ln();
        let weight = match self.current_format {
            None => 1.0,
            Some(_) if current_log_rate < self.log_rate => {
                elapsed.div_duration_f64(RATE_FALL_TIME_CONSTANT)
            }
            Some(_) => elapsed.div_duration_f64(RATE_RISE_TIME_CONSTANT),
        };
        self.log_rate += weight.min(1.0) * (current_log_rate - self.log_rate);
    }

    /// Returns the sizes within `limits`. `min_height` takes precedence over `max_pixels`.
    fn allowed_sizes(&self, limits: AdaptationLimits) -> Option<Vec<Size>> {
        let (full_size, smaller) = self.sizes.split_first()?;
        let tall_enough = (smaller.iter()).take_while(|size| size.height >= limits.min_height);
        let mut sizes: Vec<_> = [full_size]
            .into_iter()
            .chain(tall_enough)
            .copied()
            .collect();
        let smallest = *sizes.last()?;
        sizes.retain(|&size| size.pixels() <= limits.max_pixels || size == smallest);
        Some(sizes)
    }

    fn estimate_quality(&self, size: Size, frame: &FrameContext, stride: u32) -> QualityEstimate {
        let time = (frame.interval).min(frame.max_delay.mul_f64(PICTURE_DELAY_RATIO));
        let bits = self.log_rate.exp() * time.as_secs_f64() - frame.link.frame_overhead.as_f64();
        let bits = bits * f64::from(stride).powf(STRIDE_EXPONENT);
        self.content.estimate_quality(self.sizes[0], size, bits)
    }

    /// Returns false if the link is blocked, since it may resume at any rate, or if the rate trend
    /// opposes the resize.
    fn is_rate_stable(&self, frame: &FrameContext, is_upscale: bool) -> bool {
        let trend = frame.link.rate.as_f64() / self.log_rate.exp();
        let has_reversed = if is_upscale {
            trend < 1.0 / TREND_REVERSAL_RATIO
        } else {
            trend > TREND_REVERSAL_RATIO
        };
        frame.link.available_bits(frame.max_delay).0 > 0 && !has_reversed
    }

    fn resize_cost(&self, is_upscale: bool, estimate: QualityEstimate) -> f64 {
        let base_cost = if is_upscale {
            UPSCALE_COST
        } else {
            DOWNSCALE_COST
        };
        base_cost + KEY_FRAME_LOSS * estimate.key_frame_bits / self.log_rate.exp()
    }

    /// Returns the smallest stride that reaches `MIN_CODING_PSNR`. The stride is limited by
    /// `max_delay`, since a picture cannot use a longer interval.
    fn choose_stride(&self, size: Size, frame: &FrameContext, limits: AdaptationLimits) -> u32 {
        let max_interval = (limits.max_interval).min(frame.max_delay.mul_f64(PICTURE_DELAY_RATIO));
        // Adding 0.1 tolerates rounded frame rates.
        let max_stride = ((max_interval.div_duration_f64(frame.interval) + 0.1) as u32).max(1);
        let current = self.current_format.map_or(1, |format| format.stride);
        let is_enough = |&stride: &u32| {
            let margin = if stride < current {
                PSNR_HYSTERESIS
            } else {
                0.0
            };
            self.estimate_quality(size, frame, stride).coding_psnr >= MIN_CODING_PSNR + margin
        };
        (1..max_stride).find(is_enough).unwrap_or(max_stride)
    }
}
