//! Selects the amount of redundancy from the time left until a deadline.
//!
//! Both costs are in dB of PSNR integrated over time: redundancy takes bits from the encoder, and a
//! late block delays every frame behind it. As in Hairpin (Meng et al., NSDI 2024), the result is
//! little redundancy while a retransmission can arrive in time, and much on the last attempt.

use super::loss_model::LossParams;
use crate::seconds::Seconds;

/// PSNR gain in dB per unit of ln(bitrate), which is 2.7 dB per doubling.
const PSNR_PER_LOG_RATE: f64 = 3.9;
/// Cost of a frozen picture, in dB. PSNR alone gives about 10; the value is higher because viewers
/// mind freezes more.
const LATENESS_COST: f64 = 30.0;
/// Scale of the softplus that models the uncertainty of a retransmission's arrival time. Empirical.
const ARRIVAL_TIME_SPREAD: Seconds = Seconds::from_millis(12);
/// Retransmission rounds in the expectation. Later ones have negligible probability.
const MAX_RTX_ROUNDS: i32 = 4;
/// Without retransmission a loss needs a key frame, which is costed as a freeze of this duration.
const KEY_FRAME_COST: Seconds = Seconds::from_millis(200);
/// Approximate number of other packets between two copies of a retransmission.
const COPY_SPACING: i32 = 4;
const MAX_COPIES: usize = 4;
/// Lower bound of the loss ratio assumed for a path that has just lost a packet. Empirical.
const MIN_LOSS_RATIO: f64 = 0.015;
/// A block gets at most this many parity packets per media packet, plus one.
const MAX_PARITY_RATIO: usize = 2;

/// The inputs of the redundancy decision for packets that are sent now.
#[derive(Clone, Copy, Debug)]
pub struct RecoveryParams {
    pub loss: LossParams,
    /// The time from their expected arrival to their deadline.
    pub slack: Seconds,
    /// The additional delay of each retransmission.
    pub retransmission_delay: Seconds,
    pub is_rtx_enabled: bool,
    /// The transmission time of one packet at the link's rate.
    pub packet_time: Seconds,
    /// Multiplier of `LATENESS_COST`; 1.0 for video.
    pub importance: f64,
}

impl RecoveryParams {
    /// Returns the number of parity packets for a block of `media_count` packets that covers
    /// `duration`.
    pub fn select_parity_count(&self, media_count: usize, duration: Seconds) -> usize {
        let lateness_cost =
            self.importance * LATENESS_COST * (self.expected_lateness_after_loss() / duration);
        let cost = |parity_count: usize| {
            let overhead =
                PSNR_PER_LOG_RATE * (parity_count as f64 * (self.packet_time / duration)).ln_1p();
            let expected_cost = lateness_cost
                * self
                    .loss
                    .probability_of_more_than(parity_count, media_count + parity_count);
            (overhead, overhead + expected_cost)
        };
        let mut best = (0, cost(0).1);
        for parity_count in 1..=MAX_PARITY_RATIO * media_count + 1 {
            match cost(parity_count) {
                (overhead, _) if overhead >= best.1 => break,
                (_, total) if total < best.1 => best = (parity_count, total),
                _ => {}
            }
        }
        best.0
    }

    /// Returns the number of copies in which a lost packet is retransmitted.
    pub fn select_copy_count(&self) -> usize {
        let delay = self.expected_lateness(1) - self.expected_lateness(0);
        let lateness_cost =
            self.importance * LATENESS_COST * self.loss.loss_ratio.max(MIN_LOSS_RATIO) * delay;
        let is_worthwhile = |copy_count: &i32| {
            self.copy_loss_probability().powi(copy_count - 1) * lateness_cost
                > PSNR_PER_LOG_RATE * self.packet_time
        };
        1 + (1..MAX_COPIES as i32).take_while(is_worthwhile).count()
    }

    /// The probability that a copy is lost, given that the previous copy was.
    fn copy_loss_probability(&self) -> f64 {
        (self.loss.loss_ratio + self.loss.burst_probability.powi(COPY_SPACING)).min(1.0)
    }

    /// The expected time past the deadline for a packet that needs `rounds` retransmissions.
    fn expected_lateness(&self, rounds: i32) -> Seconds {
        let excess = f64::from(rounds) * self.retransmission_delay - self.slack;
        excess.non_negative()
            + (-(excess / ARRIVAL_TIME_SPREAD).abs()).exp().ln_1p() * ARRIVAL_TIME_SPREAD
    }

    /// The expected additional lateness of a block whose parity is insufficient.
    fn expected_lateness_after_loss(&self) -> Seconds {
        if !self.is_rtx_enabled {
            return self.retransmission_delay + KEY_FRAME_COST;
        }
        let failure_probability = self.loss.loss_ratio * self.copy_loss_probability();
        (1..=MAX_RTX_ROUNDS).fold(Seconds::ZERO, |sum, round| {
            sum + failure_probability.powi(round - 1)
                * (self.expected_lateness(round) - self.expected_lateness(round - 1))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn make_params(loss_ratio: f64, retransmission_delay: u32, slack: u32) -> RecoveryParams {
        RecoveryParams {
            loss: LossParams {
                loss_ratio,
                burst_probability: loss_ratio,
            },
            slack: Seconds::from_millis(slack),
            retransmission_delay: Seconds::from_millis(retransmission_delay),
            is_rtx_enabled: true,
            packet_time: Seconds::from_millis(5),
            importance: 1.0,
        }
    }

    #[test]
    fn parity_is_sent_only_where_a_retransmission_would_be_late() {
        let parity_count =
            |params: RecoveryParams| params.select_parity_count(12, Seconds::from_millis(66));
        assert_eq!(parity_count(make_params(0.0, 260, 150)), 0);
        assert_eq!(parity_count(make_params(0.05, 40, 150)), 0);
        assert!((3..=5).contains(&parity_count(make_params(0.05, 260, 150))));
    }

    #[test]
    fn last_retransmission_is_sent_in_several_copies() {
        assert_eq!(make_params(0.05, 40, 110).select_copy_count(), 1);
        assert_eq!(make_params(0.05, 120, 30).select_copy_count(), 2);
        assert!(make_params(0.25, 120, 30).select_copy_count() > 2);
    }
}
