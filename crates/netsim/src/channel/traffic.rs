//! Random loss and cross traffic on a wired path.

use std::time::Duration;

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::rng::RngStream;
use ratecontrol_core::units::{BitRate, Bits};

/// Two-state Gilbert model: all packets are lost in the bad state, and none in the good state.
pub(super) struct GilbertLoss {
    rng: ChaCha8Rng,
    is_bad_state: bool,
}

impl GilbertLoss {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: RngStream::Loss.create_rng(seed),
            is_bad_state: false,
        }
    }

    /// Returns whether the next packet is lost, for a mean `loss_ratio` and a mean `burst_length`
    /// in packets. Bursts are never shorter than with independent losses.
    pub fn sample_loss(&mut self, loss_ratio: f64, burst_length: f64) -> bool {
        let stay_probability = (1.0 - 1.0 / burst_length).max(loss_ratio);
        let probability = if loss_ratio <= 0.0 || loss_ratio >= 1.0 {
            loss_ratio
        } else if self.is_bad_state {
            stay_probability
        } else {
            loss_ratio * (1.0 - stay_probability) / (1.0 - loss_ratio)
        };
        self.is_bad_state = self.rng.random::<f64>() < probability;
        self.is_bad_state
    }
}

/// Poisson arrivals: continuous, or on/off at twice the rate with equal mean on and off times.
pub(super) struct CrossTraffic {
    rng: ChaCha8Rng,
    rate: BitRate,
    burst_time: Duration,
    next_arrival: Option<Duration>,
    burst_end: Duration,
}

impl CrossTraffic {
    pub const PACKET_SIZE: Bits = Bits::from_bytes(500);

    pub fn new(seed: u64) -> Self {
        Self {
            rng: RngStream::CrossTraffic.create_rng(seed),
            rate: BitRate(0),
            burst_time: Duration::ZERO,
            next_arrival: None,
            burst_end: Duration::ZERO,
        }
    }

    /// `burst_time` is the mean duration of a burst; zero selects continuous traffic.
    pub fn restart(&mut self, now: Duration, rate: BitRate, burst_time: Duration) {
        (self.rate, self.burst_time) = (rate, burst_time);
        self.burst_end = now + self.sample_exponential(burst_time);
        self.next_arrival = (rate.0 > 0).then(|| self.sample_next_arrival(now));
    }

    /// Returns the arrival time of the next packet, if it is at or before `now`.
    pub fn pop_arrival(&mut self, now: Duration) -> Option<Duration> {
        let time = self.next_arrival.filter(|&time| time <= now)?;
        self.next_arrival = Some(self.sample_next_arrival(time));
        Some(time)
    }

    fn sample_next_arrival(&mut self, time: Duration) -> Duration {
        let gap = self.sample_exponential(self.rate.time_for(Self::PACKET_SIZE));
        if self.burst_time.is_zero() {
            return time + gap;
        }
        let mut arrival = time + gap / 2;
        while arrival > self.burst_end {
            let off_time = self.sample_exponential(self.burst_time);
            let on_time = self.sample_exponential(self.burst_time);
            arrival += off_time;
            self.burst_end += off_time + on_time;
        }
        arrival
    }

    fn sample_exponential(&mut self, mean: Duration) -> Duration {
        mean.mul_f64((1.0 - self.rng.random::<f64>()).ln().abs())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_matches_ratio_and_burst_length() {
        for (burst_length, expected_burst_length) in [(1.0, 1.0 / 0.95), (4.0, 4.0)] {
            let mut loss = GilbertLoss::new(1);
            let lost: Vec<bool> = (0..400_000)
                .map(|_| loss.sample_loss(0.05, burst_length))
                .collect();
            let packet_count = lost.iter().filter(|&&lost| lost).count() as f64;
            let burst_count = lost
                .windows(2)
                .filter(|pair| pair == &[false, true])
                .count() as f64;
            assert!(
                (packet_count / 20_000.0 - 1.0).abs() < 0.05,
                "{packet_count}"
            );
            assert!(
                (packet_count / burst_count / expected_burst_length - 1.0).abs() < 0.04,
                "{burst_count}"
            );
        }
    }

    #[test]
    fn bursts_keep_mean_rate_and_increase_variance() {
        let measure_variance = |burst_time| {
            let mut traffic = CrossTraffic::new(1);
            traffic.restart(Duration::ZERO, BitRate(400_000), burst_time);
            let counts: Vec<f64> = (1..=2000)
                .map(|second| {
                    std::iter::from_fn(|| traffic.pop_arrival(Duration::from_secs(second))).count()
                        as f64
                })
                .collect();
            assert!((counts.iter().sum::<f64>() / 2000.0 - 100.0).abs() < 3.0);
            counts
                .iter()
                .map(|packet_count| (packet_count - 100.0).powi(2))
                .sum::<f64>()
        };
        assert!(
            measure_variance(Duration::from_millis(200)) > 10.0 * measure_variance(Duration::ZERO)
        );
    }
}
