//! The pacing rate when none is configured: high enough never to throttle the stream.

use std::time::Duration;

use ratecontrol_core::units::{BitRate, Bits};

/// Pacing rate divided by the mean input rate. Empirical: it trades burst size against delay.
const PACING_GAIN: f64 = 2.5;
/// EWMA time constant of the mean input rate. Empirical: it spans many frames.
const RATE_TIME_CONSTANT: Duration = Duration::from_secs(1);
/// Assumed duration of the first frame: one frame at 25 fps.
const FIRST_FRAME_DURATION: Duration = Duration::from_millis(40);

#[derive(Debug, Default)]
pub struct Smoothing {
    last_arrival: Option<Duration>,
    /// Exponentially decayed sums of the input size and of the elapsed time.
    bits: f64,
    seconds: f64,
}

impl Smoothing {
    pub fn record_arrival(&mut self, now: Duration, bits: Bits) {
        let elapsed = (self.last_arrival.replace(now))
            .map_or(FIRST_FRAME_DURATION, |last| now.saturating_sub(last));
        let decay = (-elapsed.div_duration_f64(RATE_TIME_CONSTANT)).exp();
        self.bits = self.bits * decay + bits.as_f64();
        self.seconds = self.seconds * decay + (1.0 - decay) * RATE_TIME_CONSTANT.as_secs_f64();
    }

    pub fn pacing_rate(&self) -> BitRate {
        BitRate((PACING_GAIN * self.bits / self.seconds) as u64)
    }
}
