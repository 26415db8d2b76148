//! Distinguishes congestion loss from random loss.
//!
//! A queue signals congestion by delay before it overflows, but a policer or a very short queue
//! causes only loss. The controller therefore backs off as a test: loss that persists at the lower
//! rate is the link's background loss.

use super::delay::DelaySample;
use crate::seconds::Seconds;

/// Minimum packet count and duration of a `LossWindow` before it is evaluated.
const MIN_WINDOW_PACKETS: u32 = 40;
const MIN_WINDOW_DURATION: Seconds = Seconds::from_millis(300);
/// A backoff requires a loss ratio at least this far above `background_loss`.
const LOSS_MARGIN: f64 = 0.03;
/// Upper bound of `background_loss`. A higher loss ratio is always treated as congestion.
const MAX_BACKGROUND_LOSS: f64 = 0.3;
/// Standard deviations of the loss ratio that are added to `LOSS_MARGIN`.
const SIGNIFICANCE_SIGMAS: f64 = 3.0;
/// Minimum loss ratio assumed for that standard deviation, and the threshold of `has_random_loss`.
const MIN_BACKGROUND_LOSS: f64 = 0.01;
/// EWMA gain of `background_loss`, per window.
const BACKGROUND_GAIN: f64 = 0.1;
/// Rate after a backoff divided by the throughput before it.
const BACKOFF_FACTOR: f64 = 0.9;
/// A backoff is reverted if this fraction of the triggering loss ratio persists.
const PERSISTENT_LOSS_RATIO: f64 = 0.25;
/// After a backoff, `max_rate` grows cubically and doubles in the recovery time. The first recovery
/// is short, because a single backoff may be spurious.
const INITIAL_RECOVERY_TIME: Seconds = Seconds(1.5);
/// Multiplier of the recovery time for each further backoff within it, up to `MAX_RECOVERY_TIME`.
const RECOVERY_GROWTH: f64 = 3.0;
const MAX_RECOVERY_TIME: Seconds = Seconds(12.0);
/// Fraction of the recovery time until `max_rate` regains the earlier throughput. Loss within it
/// counts as evidence of background loss.
const EVALUATION_RATIO: f64 = 0.45;
/// Minimum number of loss bursts in a window for a backoff.
const MIN_LOSS_BURSTS: u32 = 3;
/// Loss across a longer delivery gap is an outage, and is not a congestion signal.
const OUTAGE_THRESHOLD: Seconds = Seconds::from_millis(150);

/// Loss statistics of the packets sent after `start_time`.
#[derive(Clone, Copy, Debug, Default)]
struct LossWindow {
    start_time: Seconds,
    packet_count: u32,
    lost_count: u32,
    /// Number of bursts of consecutive losses. A burst is one event, regardless of its length.
    burst_count: u32,
    delivered_bits: f64,
}

impl LossWindow {
    fn starting_at(start_time: Seconds) -> Self {
        Self {
            start_time,
            ..Self::default()
        }
    }

    fn add_sample(&mut self, sample: &DelaySample, lost_count: u32) {
        if sample.send_time > self.start_time {
            self.packet_count = self.packet_count.saturating_add(lost_count + 1);
            self.lost_count = self.lost_count.saturating_add(lost_count);
            self.burst_count += u32::from(lost_count > 0);
            self.delivered_bits += sample.bits;
        }
    }

    fn loss_ratio(&self) -> f64 {
        f64::from(self.lost_count) / f64::from(self.packet_count.max(1))
    }
}

#[derive(Clone, Copy, Debug)]
struct Backoff {
    rate: f64,
    /// Loss ratio that triggered the backoff.
    trigger_loss_ratio: f64,
    recovery_time: Seconds,
    window: LossWindow,
}

#[derive(Debug, Default)]
pub(super) struct LossController {
    window: LossWindow,
    last_send_time: Seconds,
    background_loss: f64,
    backoff: Option<Backoff>,
}

impl LossController {
    pub fn max_rate(&self, now: Seconds) -> f64 {
        self.backoff.map_or(f64::INFINITY, |backoff| {
            backoff.rate
                * (1.0 + ((now - backoff.window.start_time) / backoff.recovery_time).powi(3))
        })
    }

    /// Whether the link loses packets independently of the rate.
    pub fn has_random_loss(&self) -> bool {
        self.background_loss > MIN_BACKGROUND_LOSS
    }

    /// Subtracts `packet_count` packets that were counted as lost but were only reordered.
    pub fn undo_losses(&mut self, packet_count: u32) {
        self.window.lost_count = self.window.lost_count.saturating_sub(packet_count);
    }

    /// Counts a received packet and the `lost_count` packets lost before it. `is_excluded` restarts
    /// the window instead, for loss that delay-based control handles or that occurs while
    /// application-limited.
    pub fn add_sample(
        &mut self,
        now: Seconds,
        sample: &DelaySample,
        lost_count: u32,
        is_excluded: bool,
    ) {
        let send_gap =
            sample.send_time - std::mem::replace(&mut self.last_send_time, sample.send_time);
        if is_excluded || (lost_count > 0 && send_gap > OUTAGE_THRESHOLD) {
            self.window = LossWindow::starting_at(sample.send_time.max(self.window.start_time));
            return;
        }
        if let Some(backoff) = &mut self.backoff
            && sample.send_time
                < backoff.window.start_time + EVALUATION_RATIO * backoff.recovery_time
        {
            backoff.window.add_sample(sample, lost_count);
            let loss_ratio = backoff.window.loss_ratio();
            if backoff.window.packet_count >= MIN_WINDOW_PACKETS
                && backoff.window.burst_count > 1
                && (PERSISTENT_LOSS_RATIO * backoff.trigger_loss_ratio..MAX_BACKGROUND_LOSS)
                    .contains(&loss_ratio)
            {
                self.background_loss = loss_ratio
                    .midpoint(backoff.trigger_loss_ratio)
                    .min(MAX_BACKGROUND_LOSS);
                self.backoff = None;
            }
        }
        self.window.add_sample(sample, lost_count);
        let duration = sample.send_time - self.window.start_time;
        if self.window.packet_count < MIN_WINDOW_PACKETS || duration < MIN_WINDOW_DURATION {
            return;
        }
        let window = std::mem::replace(&mut self.window, LossWindow::starting_at(sample.send_time));
        let mean_burst_length = f64::from(window.lost_count) / f64::from(window.burst_count.max(1));
        let variance = self.background_loss.max(MIN_BACKGROUND_LOSS)
            * (2.0 * mean_burst_length - 1.0).max(1.0)
            / f64::from(window.packet_count);
        if window.burst_count >= MIN_LOSS_BURSTS
            && window.loss_ratio()
                > self.background_loss + LOSS_MARGIN + SIGNIFICANCE_SIGMAS * variance.sqrt()
        {
            // Only packets sent after the backoff measure its effect.
            self.window = LossWindow::starting_at(now);
            let previous = self
                .backoff
                .filter(|previous| now < previous.window.start_time + previous.recovery_time);
            self.backoff = Some(Backoff {
                recovery_time: previous.map_or(INITIAL_RECOVERY_TIME, |previous| {
                    (RECOVERY_GROWTH * previous.recovery_time).min(MAX_RECOVERY_TIME)
                }),
                rate: BACKOFF_FACTOR * window.delivered_bits / duration.0,
                trigger_loss_ratio: window.loss_ratio(),
                window: self.window,
            });
        } else {
            self.background_loss += BACKGROUND_GAIN * (window.loss_ratio() - self.background_loss);
        }
    }
}
