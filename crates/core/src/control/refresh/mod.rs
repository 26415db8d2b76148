//! Schedules key frames and gradual intra refresh.

mod limiter;
mod sweep;

use std::ops::Range;
use std::time::Duration;

use crate::units::{BitRate, Bits};
pub use limiter::{KeyFrameSpacing, MAX_REFRESH_RATE_RATIO, RequestLimiter};
pub use sweep::Sweep;

/// Minimum ratio of a key frame's budget to its smallest possible size for acceptable quality.
/// Empirical.
const KEY_FRAME_HEADROOM: f64 = 1.25;
/// Initial estimate of an intra macroblock's size, in bits, until one has been encoded. Empirical.
const DEFAULT_INTRA_MACROBLOCK_BITS: f64 = 200.0;

/// A request within this time of the previous refresh continues a request burst. Empirical.
const REQUEST_BURST_TIMEOUT: Duration = Duration::from_millis(400);
/// A key frame that fits the link has a much higher quantiser than the picture it replaces. So
/// after each this many refreshes in one burst, the backoff factor increases by 1. Empirical.
const REFRESHES_PER_BACKOFF_STEP: u32 = 2;
/// Maximum divisor of the refresh bitrate during a request burst. Empirical.
const MAX_BACKOFF_FACTOR: u32 = 3;

/// Periodic refreshes, independent of requests.
#[derive(Clone, Copy, Debug, Default)]
pub struct RefreshSchedule {
    pub key_frame_interval: Option<Duration>,
    /// Duration of one intra refresh cycle over the whole picture.
    pub sweep_period: Option<Duration>,
}

/// The limits on refresh size for a rate-controlled stream.
#[derive(Clone, Copy, Debug)]
pub struct RefreshBudget {
    pub rate: BitRate,
    /// Size of the largest picture that meets the delay bound with an empty backlog.
    pub max_picture_bits: Bits,
    pub min_key_frame_bits: Bits,
}

impl RefreshBudget {
    pub fn can_fit_key_frame(&self) -> bool {
        self.max_picture_bits.as_f64() >= KEY_FRAME_HEADROOM * self.min_key_frame_bits.as_f64()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RefreshAction {
    KeyFrame,
    /// Range of macroblocks to encode intra, possibly empty. Lower indices are already refreshed.
    Sweep(Range<usize>),
}

/// Chooses between a key frame and gradual intra refresh for the native encoders.
pub struct RefreshPlanner {
    macroblock_count: usize,
    limiter: RequestLimiter,
    /// Refreshes since the start of the current request burst.
    burst_refresh_count: u32,
    sweep: Sweep,
    last_picture_time: Duration,
    /// Token bucket of macroblocks that may be refreshed, filled by elapsed time.
    macroblock_credit: f64,
    macroblock_bits: f64,
}

impl RefreshPlanner {
    pub fn new(macroblock_count: usize) -> Self {
        Self {
            macroblock_count,
            limiter: RequestLimiter::new(KeyFrameSpacing::EXACT_SIZE),
            burst_refresh_count: 0,
            sweep: Sweep::default(),
            last_picture_time: Duration::ZERO,
            macroblock_credit: 0.0,
            macroblock_bits: DEFAULT_INTRA_MACROBLOCK_BITS,
        }
    }

    pub fn request_refresh(&mut self) {
        self.limiter.request_refresh();
    }

    /// Returns the refresh action for the frame at `time`. If `budget` is `None`, there is no rate
    /// limit and every request produces a key frame.
    pub fn plan_refresh(
        &mut self,
        time: Duration,
        schedule: RefreshSchedule,
        budget: Option<RefreshBudget>,
    ) -> RefreshAction {
        if self.limiter.has_elapsed(time, schedule.key_frame_interval) {
            self.limiter.request_refresh();
        }
        if self.limiter.is_idle(time, REQUEST_BURST_TIMEOUT) {
            self.burst_refresh_count = 0;
        }
        let backoff_factor = u64::from(
            (1 + self.burst_refresh_count / REFRESHES_PER_BACKOFF_STEP).min(MAX_BACKOFF_FACTOR),
        );
        let is_due = (self.limiter).is_due(
            time,
            budget.map(|budget| BitRate(budget.rate.0 / backoff_factor)),
        );
        if is_due && budget.is_none_or(|budget| budget.can_fit_key_frame()) {
            return RefreshAction::KeyFrame;
        }
        if is_due && !self.has_pending_sweep() {
            self.sweep.request_cycle_from_start(self.macroblock_count);
            // A sweep is limited by `macroblock_credit`, so it is recorded with zero size.
            self.on_request_served(time, Bits::ZERO);
        }
        let periodic_rate = schedule.sweep_period.map_or(0.0, |period| {
            self.macroblock_count as f64 / period.as_secs_f64()
        });
        let requested_rate = budget
            .filter(|_| self.has_pending_sweep())
            .map_or(0.0, |budget| {
                MAX_REFRESH_RATE_RATIO * (budget.rate.0 / backoff_factor) as f64
                    / self.macroblock_bits
            });
        let macroblocks_per_second = periodic_rate.max(requested_rate);
        if macroblocks_per_second == 0.0 {
            self.sweep.rewind();
            self.macroblock_credit = 0.0;
        }
        self.macroblock_credit += macroblocks_per_second
            * time
                .saturating_sub(std::mem::replace(&mut self.last_picture_time, time))
                .as_secs_f64();
        // Reserve half of the picture's budget for the other macroblocks.
        let max_credit = budget.map_or(f64::MAX, |budget| {
            (budget.max_picture_bits.as_f64() / budget.min_key_frame_bits.as_f64()
                * self.macroblock_count as f64
                / 2.0)
                .max(1.0)
        });
        self.macroblock_credit = self
            .macroblock_credit
            .min(max_credit)
            .min(self.macroblock_count as f64);
        let start = self.sweep.position();
        RefreshAction::Sweep(
            start
                ..self
                    .macroblock_count
                    .min(start + self.macroblock_credit as usize),
        )
    }

    /// Records a sent picture. `bits` is the size of the key frame or of the refreshed macroblocks.
    pub fn on_picture_sent(&mut self, time: Duration, action: &RefreshAction, bits: Bits) {
        match action {
            RefreshAction::KeyFrame => {
                self.on_request_served(time, bits);
                (self.sweep, self.last_picture_time) = (Sweep::default(), time);
                (self.macroblock_credit, self.macroblock_bits) =
                    (0.0, DEFAULT_INTRA_MACROBLOCK_BITS);
            }
            RefreshAction::Sweep(refreshed) if refreshed.is_empty() => {}
            RefreshAction::Sweep(refreshed) => {
                let count = refreshed.len() as f64;
                // Macroblocks larger than the estimate consume proportionally more credit.
                self.macroblock_credit -= if self.has_pending_sweep() {
                    bits.as_f64() / self.macroblock_bits
                } else {
                    count
                };
                self.macroblock_bits += (bits.as_f64() / count - self.macroblock_bits) / 8.0;
                self.sweep.advance(refreshed.len(), self.macroblock_count);
            }
        }
    }

    fn has_pending_sweep(&self) -> bool {
        self.sweep.pending_count(self.macroblock_count) > 0
    }

    fn on_request_served(&mut self, time: Duration, bits: Bits) {
        self.burst_refresh_count = self.burst_refresh_count.saturating_add(1);
        self.limiter.on_key_frame_forced(time);
        self.limiter.on_key_frame_coded(time, bits);
    }
}
