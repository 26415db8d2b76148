//! Drives the estimator from arbitrary bytes, for property tests and fuzzers.

use std::time::Duration;

use ratecontrol_core::units::{BitRate, Bits};
use ratecontrol_proto::congestion::{Estimator, PacketFeedback, RateLimits, StreamReport};

/// Interprets `script` as sent packets, TWCC feedback, receiver reports, time steps and new limits.
///
/// # Panics
///
/// If the estimate is outside the configured limits.
pub fn feedback(script: &[u8]) {
    let mut script = Script(script.iter());
    let (mut estimator, mut now, mut last_sequence) =
        (Estimator::default(), Duration::ZERO, 65_000_u16);
    let mut limits = RateLimits::default();
    while script.0.len() > 0 {
        match script.read_byte() {
            0..=99 => {
                last_sequence = last_sequence.wrapping_add(1);
                let bits = Bits::from_bytes(script.read_integer(11) as usize);
                estimator.on_packet_sent(now, bits, Some(last_sequence), Some(last_sequence));
            }
            100..=159 => now += Duration::from_millis(script.read_integer(13)),
            160..=229 => {
                let count = script.read_byte() % 8;
                let feedback: Vec<_> = (0..count)
                    .map(|_| script.read_arrival(now, last_sequence))
                    .collect();
                estimator.on_transport_feedback(now, &feedback);
            }
            230..=245 => {
                let report = StreamReport {
                    highest_sequence: last_sequence.wrapping_sub(script.read_integer(16) as u16),
                    cumulative_lost: script.read_integer(32) as i32,
                };
                estimator.on_receiver_report(now, report);
            }
            246..=249 => last_sequence = last_sequence.wrapping_add(script.read_integer(16) as u16),
            250..=254 => {
                let mut read_rate =
                    || Some(BitRate(script.read_integer(32))).filter(|read_rate| read_rate.0 > 0);
                limits = RateLimits {
                    min_rate: read_rate().unwrap_or_default(),
                    max_rate: read_rate(),
                    start_rate: read_rate(),
                };
                estimator.set_limits(limits);
            }
            255 => estimator.restart(),
        }
        if let Some(estimate) = estimator.estimate(now) {
            let max_rate = limits.max_rate.unwrap_or(BitRate(u32::MAX.into()));
            let range = limits.min_rate.clamp(BitRate(1), max_rate)..=max_rate;
            assert!(range.contains(&estimate.rate) && range.contains(&estimate.pacing_rate));
        }
    }
}

/// A byte reader that returns zeros after the end of its input.
struct Script<'a>(std::slice::Iter<'a, u8>);

impl Script<'_> {
    fn read_byte(&mut self) -> u8 {
        self.0.next().copied().unwrap_or_default()
    }

    /// Reads an integer of up to `bits` bits, with a uniformly distributed bit length.
    fn read_integer(&mut self, bits: u8) -> u64 {
        let raw_value = u64::from(u16::from_le_bytes([self.read_byte(), self.read_byte()]));
        (raw_value << 48 | raw_value) >> (63 - self.read_byte() % bits)
    }

    fn read_arrival(&mut self, now: Duration, last_sequence: u16) -> PacketFeedback {
        PacketFeedback {
            sequence: last_sequence.wrapping_sub(self.read_integer(16) as u16),
            arrival_time: match self.read_byte() {
                0..=31 => None,
                32..=47 => Some(Duration::from_nanos(self.read_integer(64))),
                _ => Some(now.saturating_sub(Duration::from_millis(self.read_integer(10)))),
            },
        }
    }
}
