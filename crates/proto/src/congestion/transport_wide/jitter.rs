//! Distinguishes jitter from queuing delay.
//!
//! A queue releases packets at the link rate. Jitter delays one packet and then releases the
//! following ones faster than the link rate. When such compressed gaps occur, delay up to the size
//! of the excess delays is not a congestion signal.

use super::delay::DelaySample;
use crate::seconds::Seconds;

/// Time constant of the measured service rate.
const SERVICE_RATE_TIME_CONSTANT: Seconds = Seconds::from_millis(250);
/// Time constant of the jitter statistics.
const JITTER_TIME_CONSTANT: Seconds = Seconds(2.0);
/// A gap is compressed if it is below this fraction of the packet's serialization time. Cross
/// traffic at the bottleneck cannot compress a gap this much.
const COMPRESSED_GAP_RATIO: f64 = 0.06;
/// Packets with a shorter serialization time cannot be classified.
const TIMESTAMP_RESOLUTION: Seconds = Seconds::from_millis(1);
/// At this ratio of compressed gaps, all excess delay is attributed to jitter.
const FULL_CONFIDENCE_RATIO: f64 = 0.6;
/// Tolerance divided by the mean excess delay. In a dense stream each packet waits for the slowest
/// earlier one, which masks most of the jitter.
const TOLERANCE_GAIN: f64 = 4.0;
/// Upper bound of the tolerance, which leaves part of a frame's delay budget for real queuing. A
/// longer service time is a stall.
const MAX_JITTER: Seconds = Seconds::from_millis(90);

#[derive(Debug, Default)]
pub(super) struct JitterEstimator {
    last_departure: Option<Seconds>,
    /// Exponentially decaying sums of the bits delivered and of their apparent service time.
    delivered_bits: f64,
    busy_time: Seconds,
    /// Exponentially decaying counts of the classifiable packets, and of those with a compressed
    /// gap.
    sample_count: f64,
    compressed_count: f64,
    /// Exponentially decaying sums of the excess delays and of their squares. Their ratio is a mean
    /// weighted towards long delays.
    excess_delay_sum: Seconds,
    excess_delay_square_sum: f64,
}

impl JitterEstimator {
    /// Delay that is attributed to jitter instead of queuing.
    pub fn tolerance(&self) -> Seconds {
        let confidence =
            (self.compressed_count / self.sample_count.max(1.0) / FULL_CONFIDENCE_RATIO).min(1.0);
        let mean_excess_delay = Seconds(
            self.excess_delay_square_sum / self.excess_delay_sum.max(TIMESTAMP_RESOLUTION).0,
        );
        (confidence * TOLERANCE_GAIN * mean_excess_delay).min(MAX_JITTER)
    }

    pub fn add_sample(&mut self, sample: &DelaySample, follows_loss: bool) {
        let departure = sample.departure_time();
        let Some(previous_departure) = self.last_departure.replace(departure) else {
            return;
        };
        let gap = (departure - previous_departure).non_negative();
        let service_time = (departure - previous_departure.max(sample.send_time)).non_negative();
        if follows_loss || service_time > MAX_JITTER {
            return;
        }
        let expected_time = (sample.bits / self.delivered_bits.max(sample.bits)) * self.busy_time;
        let decay = 1.0 - gap.ewma_weight(SERVICE_RATE_TIME_CONSTANT);
        (self.delivered_bits, self.busy_time) = (
            decay * self.delivered_bits + sample.bits,
            decay * self.busy_time + service_time,
        );

        let (decay, excess_delay) = (
            1.0 - gap.ewma_weight(JITTER_TIME_CONSTANT),
            (service_time - expected_time).non_negative(),
        );
        let is_classifiable = expected_time > TIMESTAMP_RESOLUTION;
        self.sample_count = decay * self.sample_count + f64::from(is_classifiable);
        self.compressed_count = decay * self.compressed_count
            + f64::from(is_classifiable && gap < COMPRESSED_GAP_RATIO * expected_time);
        self.excess_delay_sum = decay * self.excess_delay_sum + excess_delay;
        self.excess_delay_square_sum =
            decay * self.excess_delay_square_sum + excess_delay.0 * excess_delay.0;
    }
}
