//! A two-state Gilbert loss model, fitted to a path's recent losses.

use std::time::Duration;

use crate::seconds::Seconds;

/// Time constant of the exponential decay. At low packet rates the window covers at least
/// `MIN_WINDOW_PACKETS`.
const TIME_CONSTANT: Seconds = Seconds(8.0);
const MIN_WINDOW_PACKETS: f64 = 400.0;
/// A loss burst of this duration is an outage. Parity cannot cover it, so it is excluded.
const MIN_OUTAGE_DURATION: Duration = Duration::from_millis(150);
/// Received packets assumed before the first, so that one early loss does not dominate the
/// estimate.
const PRIOR_PACKETS: f64 = 20.0;
/// Upper bound of both probabilities, which keeps the model's transitions finite.
const MAX_PROBABILITY: f64 = 0.9;

/// The loss ratio, and the probability that a lost packet is followed by another.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LossParams {
    pub loss_ratio: f64,
    pub burst_probability: f64,
}

impl LossParams {
    /// The probability that more than `max_losses` of `packet_count` consecutive packets are lost.
    pub fn probability_of_more_than(self, max_losses: usize, packet_count: usize) -> f64 {
        let onset =
            (self.loss_ratio * (1.0 - self.burst_probability) / (1.0 - self.loss_ratio)).min(1.0);
        // Indexed by the number of losses so far: its probability in the good state, and in the bad
        // state.
        let mut states = vec![(0.0, 0.0); max_losses + 1];
        states[0] = (1.0 - self.loss_ratio, self.loss_ratio);
        for _ in 0..packet_count {
            let mut carry = 0.0;
            for (good, bad) in &mut states {
                let lost = *good * onset + *bad * self.burst_probability;
                (*good, *bad) = (*good + *bad - lost, std::mem::replace(&mut carry, lost));
            }
        }
        (1.0 - states.iter().map(|(good, bad)| good + bad).sum::<f64>()).max(0.0)
    }
}

#[derive(Debug, Default)]
pub struct LossEstimator {
    /// Exponentially decayed counts of packets, losses and bursts.
    packet_count: f64,
    lost_count: f64,
    burst_count: f64,
    /// The number of consecutive losses since the last received packet.
    current_burst_length: u32,
    last_received_sent_at: Duration,
}

impl LossEstimator {
    /// Call it for each packet, in the order of `sent_at`.
    pub fn on_packet(&mut self, sent_at: Duration, is_lost: bool) {
        if is_lost {
            self.current_burst_length += 1;
            return;
        }
        let elapsed =
            sent_at.saturating_sub(std::mem::replace(&mut self.last_received_sent_at, sent_at));
        let burst_length = match std::mem::take(&mut self.current_burst_length) {
            burst_length if burst_length > 2 && elapsed > MIN_OUTAGE_DURATION => 0.0,
            burst_length => f64::from(burst_length),
        };
        let decay = 1.0
            - Seconds::from(elapsed)
                .ewma_weight(TIME_CONSTANT)
                .min(1.0 / MIN_WINDOW_PACKETS);
        self.packet_count = decay * self.packet_count + burst_length + 1.0;
        self.lost_count = decay * self.lost_count + burst_length;
        self.burst_count = decay * self.burst_count + burst_length.min(1.0);
    }

    pub fn params(&self) -> LossParams {
        let loss_ratio =
            (self.lost_count / (self.packet_count + PRIOR_PACKETS)).min(MAX_PROBABILITY);
        // A prior of one single-packet burst keeps one long burst from dominating the estimate.
        let burst_probability = 1.0 - (self.burst_count + 1.0) / (self.lost_count + 1.0);
        LossParams {
            loss_ratio,
            burst_probability: burst_probability.clamp(loss_ratio, MAX_PROBABILITY),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn independent_losses_follow_the_binomial() {
        let params = LossParams {
            loss_ratio: 0.1,
            burst_probability: 0.1,
        };
        let max_one_loss = 0.9_f64.powi(5) + 5.0 * 0.1 * 0.9_f64.powi(4);
        assert!((params.probability_of_more_than(1, 5) - (1.0 - max_one_loss)).abs() < 1e-12);
    }

    #[test]
    fn bursts_are_measured_and_outages_are_excluded() {
        let mut estimator = LossEstimator::default();
        for index in 0..4000 {
            let is_lost = index % 80 < 4 || (2000..2300).contains(&index);
            estimator.on_packet(Duration::from_millis(5 * index), is_lost);
        }
        let params = estimator.params();
        assert!((params.loss_ratio - 0.05).abs() < 0.005, "{params:?}");
        assert!((params.burst_probability - 0.75).abs() < 0.03, "{params:?}");
    }
}
