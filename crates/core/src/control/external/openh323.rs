//! The quality control of OpenH323's H.261 codec, which adjusts the quantizer to reach a target
//! frame rate. The constants are those of that implementation.

use std::time::Duration;

use super::controller::{EncoderSetting, ExternalRateController, FramePlan, RawFrame};
use crate::units::{Bits, Quantizer};

const INITIAL_QUANTIZER: Quantizer = Quantizer::clamped(9);
/// The quantizer is constant until more than this many frames have been sent.
const WARM_UP_FRAMES: u64 = 8;

/// An exponential average of weight 1/8, in integers as in the original.
#[derive(Debug, Default)]
struct IntegerEwma(u64);

impl IntegerEwma {
    fn add_sample(&mut self, value: u64) -> u64 {
        self.0 += value;
        let average = self.0 / 8;
        self.0 -= average;
        average
    }
}

/// The frame that the link is sending.
#[derive(Clone, Copy, Debug)]
struct Transmission {
    /// The time at which the link finished the previous frame.
    start_time: Duration,
    bits: Bits,
}

#[derive(Debug)]
pub struct OpenH323Controller {
    quantizer: Quantizer,
    frame_count: u64,
    mean_bytes: IntegerEwma,
    mean_duration_ms: IntegerEwma,
    transmission: Option<Transmission>,
}

impl Default for OpenH323Controller {
    fn default() -> Self {
        Self {
            quantizer: INITIAL_QUANTIZER,
            frame_count: 0,
            mean_bytes: IntegerEwma::default(),
            mean_duration_ms: IntegerEwma::default(),
            transmission: None,
        }
    }
}

impl OpenH323Controller {
    /// Adjusts the quantizer after a frame of `bits` that occupied the link for `time`.
    fn update_quantizer(&mut self, bits: Bits, time: Duration, target_frame_time: Duration) {
        self.frame_count += 1;
        let bytes = self.mean_bytes.add_sample(bits.0 / 8);
        let milliseconds = self
            .mean_duration_ms
            .add_sample((time.as_secs_f64() * 1000.0).round() as u64);
        if self.frame_count > WARM_UP_FRAMES && !target_frame_time.is_zero() {
            let rate = 8000 * bytes / milliseconds.max(1);
            let target = rate.saturating_mul(target_frame_time.as_millis() as u64) / 1000;
            self.quantizer = self
                .quantizer
                .offset(compute_quantizer_step(bits.0, target));
        }
    }
}

fn compute_quantizer_step(bits: u64, target: u64) -> i32 {
    let error = bits.abs_diff(target);
    let (increment, decrement) = match error {
        _ if error <= target / 8 => (0, 0),
        _ if error <= target / 4 => (1, -1),
        _ if error <= target / 2 => (1, -2),
        _ => (2, -4),
    };
    if bits > target { increment } else { decrement }
}

impl ExternalRateController for OpenH323Controller {
    fn plan_frame(&mut self, frame: RawFrame) -> Option<FramePlan> {
        let (context, link) = (&frame.context, &frame.context.link);
        // OpenH323 captures a frame when the last packet leaves. The equivalent input frame is the
        // last one before the link becomes idle.
        let queue_delay = link.rate.time_for(link.backlog);
        if queue_delay > context.interval {
            return None;
        }
        let idle_time = context.time + queue_delay;
        if let Some(sent) = self.transmission.filter(|sent| sent.bits > Bits::ZERO) {
            // Time that the link spent idle is excluded.
            let mut busy_duration = idle_time.saturating_sub(sent.start_time);
            if queue_delay.is_zero() {
                busy_duration =
                    busy_duration.min(link.rate.time_for(sent.bits + link.frame_overhead));
            }
            self.update_quantizer(sent.bits, busy_duration, frame.target_frame_time);
        }
        self.quantizer = context.quantizers.clamp(self.quantizer);
        let expected_bits = self.transmission.map_or(Bits::ZERO, |sent| sent.bits);
        self.transmission = Some(Transmission {
            start_time: idle_time,
            bits: Bits::ZERO,
        });
        Some(FramePlan {
            setting: EncoderSetting::Quantizer(self.quantizer),
            target_bits: expected_bits,
            expected_bits,
        })
    }

    fn update_model(&mut self, _plan: &FramePlan, coded_bits: Bits, _is_key_frame: bool) {
        if let Some(sending) = &mut self.transmission {
            sending.bits += coded_bits;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantizer_step_grows_with_error_and_is_larger_downwards() {
        let steps = [499, 500, 749, 750, 874, 875, 1125, 1126, 1500, 1501]
            .map(|bits| compute_quantizer_step(bits, 1000));
        assert_eq!(steps, [-4, -2, -2, -1, -1, 0, 0, 1, 1, 2]);
    }

    #[test]
    fn quantizer_is_constant_during_warm_up() {
        let mut controller = OpenH323Controller::default();
        let quantizers: Vec<_> = (0..10)
            .map(|_| {
                controller.update_quantizer(
                    Bits(32_000),
                    Duration::from_secs(1),
                    Duration::from_millis(167),
                );
                controller.quantizer.get()
            })
            .collect();
        assert_eq!(quantizers, [9, 9, 9, 9, 9, 9, 9, 9, 11, 13]);
    }
}
