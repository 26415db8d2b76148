//! Coalesces and rate-limits refresh requests, so that refreshes leave bitrate for other frames.

use std::time::Duration;

use crate::units::{BitRate, Bits};

/// Maximum fraction of the bitrate spent on requested refreshes. Empirical: trades recovery time
/// against the quality of other frames.
pub const MAX_REFRESH_RATE_RATIO: f64 = 0.2;
/// Assumed transmission time of a key frame until its coded size is known. Empirical.
const DEFAULT_SEND_TIME: Duration = Duration::from_millis(100);
/// Time allowed for a forced refresh that produces no key frame, because the encoder may use
/// gradual intra refresh. Empirical.
const GRADUAL_REFRESH_TIME: Duration = Duration::from_secs(3);

/// Minimum interval between requested key frames, as a multiple of the previous one's transmission
/// time.
#[derive(Clone, Copy, Debug)]
pub struct KeyFrameSpacing(u32);

impl KeyFrameSpacing {
    /// No spacing, for an encoder that has its own limiter.
    pub const NONE: Self = Self(0);
    /// For key frames encoded to an exact size, which may use all of `MAX_REFRESH_RATE_RATIO`.
    pub const EXACT_SIZE: Self = Self((1.0 / MAX_REFRESH_RATE_RATIO) as u32);
    /// For external encoders, whose next key frame may be larger than the last. The extra spacing
    /// keeps them below `MAX_REFRESH_RATE_RATIO`.
    pub const EXTERNAL_ENCODER: Self = Self(Self::EXACT_SIZE.0 + 1);
}

#[derive(Debug)]
pub struct RequestLimiter {
    spacing: KeyFrameSpacing,
    is_requested: bool,
    /// Time of the last refresh, requested or not.
    last_refresh_time: Option<Duration>,
    /// Time of the last requested refresh, and its size once encoded.
    last_requested_refresh: Option<(Duration, Option<Bits>)>,
    pending_key_frame_time: Option<Duration>,
}

impl RequestLimiter {
    pub fn new(spacing: KeyFrameSpacing) -> Self {
        Self {
            spacing,
            is_requested: false,
            last_refresh_time: None,
            last_requested_refresh: None,
            pending_key_frame_time: None,
        }
    }

    pub fn request_refresh(&mut self) {
        self.is_requested = true;
    }

    /// Requests a refresh unless one is in progress, which will repair the same damage.
    pub fn request_unless_in_progress(&mut self, now: Duration) {
        self.is_requested |=
            (self.pending_key_frame_time).is_none_or(|time| now >= time + GRADUAL_REFRESH_TIME);
    }

    /// Whether the frame at `time` should serve a pending request. If `rate` is `None`, requests
    /// are served immediately.
    pub fn is_due(&self, time: Duration, rate: Option<BitRate>) -> bool {
        let has_spacing_elapsed =
            (self.last_requested_refresh.zip(rate)).is_none_or(|((last_time, size), rate)| {
                let send_time = size.map_or(DEFAULT_SEND_TIME, |size| rate.time_for(size));
                time.saturating_sub(last_time) >= send_time.saturating_mul(self.spacing.0)
            });
        self.is_requested && has_spacing_elapsed
    }

    /// Whether `period` has elapsed since the last refresh.
    pub fn has_elapsed(&self, time: Duration, period: Option<Duration>) -> bool {
        (self.last_refresh_time.zip(period))
            .is_some_and(|(last_time, period)| time >= last_time + period)
    }

    /// Whether `period` has elapsed since the last refresh and no request is pending.
    pub fn is_idle(&self, time: Duration, period: Duration) -> bool {
        !self.is_requested && self.has_elapsed(time, Some(period))
    }

    /// Time of the frame that was forced to be a key frame. `None` once a key frame has been
    /// encoded.
    pub fn pending_key_frame_time(&self) -> Option<Duration> {
        self.pending_key_frame_time
    }

    pub fn on_key_frame_forced(&mut self, time: Duration) {
        if std::mem::take(&mut self.is_requested) {
            self.last_requested_refresh = Some((time, None));
        }
        (self.last_refresh_time, self.pending_key_frame_time) = (Some(time), Some(time));
    }

    /// Call for every encoded key frame, forced or not.
    pub fn on_key_frame_coded(&mut self, time: Duration, bits: Bits) {
        (self.last_refresh_time, self.pending_key_frame_time) =
            (self.last_refresh_time.max(Some(time)), None);
        if let Some((_, size @ None)) = &mut self.last_requested_refresh {
            *size = Some(bits);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: Option<BitRate> = Some(BitRate(100_000));
    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn requests_coalesce_until_the_spacing_has_elapsed() {
        let mut limiter = RequestLimiter::new(KeyFrameSpacing::EXACT_SIZE);
        limiter.request_refresh();
        assert!(limiter.is_due(Duration::ZERO, RATE));
        limiter.on_key_frame_forced(Duration::ZERO);
        limiter.on_key_frame_coded(Duration::ZERO, Bits(20_000));
        assert!(!limiter.is_due(5000 * MS, RATE));
        limiter.request_refresh();
        assert!(!limiter.is_due(999 * MS, RATE) && limiter.is_due(1000 * MS, RATE));
        assert!(limiter.is_due(MS, None));
    }

    #[test]
    fn damage_requests_again_only_after_the_gradual_refresh_time() {
        let mut limiter = RequestLimiter::new(KeyFrameSpacing::NONE);
        limiter.on_key_frame_forced(Duration::ZERO);
        let is_due = [2999 * MS, 3000 * MS].map(|now| {
            limiter.request_unless_in_progress(now);
            limiter.is_due(now, RATE)
        });
        assert_eq!(is_due, [false, true]);
    }
}
