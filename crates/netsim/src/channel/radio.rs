//! A slotted radio link: hybrid ARQ over a fading channel.

use std::time::Duration;

use rand_chacha::ChaCha8Rng;

use super::arq::Arq;
use super::delivery_result::DeliveryResult;
use super::fading::{self, Fading};
use super::packet::{PACKET_BITS, PAYLOAD_BITS};
use super::rng::RngStream;
use ratecontrol_core::control::frame::asrc::Modem;
use ratecontrol_core::units::{BitRate, Bits};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RadioConfig {
    /// Channel rate allocated to this user, including CRCs.
    pub rate: BitRate,
    /// One-way delay. A failed packet is retransmitted in the first slot after twice this delay.
    pub delay: Duration,
    /// Maximum age of a buffer at arrival; `None` means unlimited.
    pub lifetime: Option<Duration>,
    pub max_retransmissions: u32,
    pub snr_db: f64,
    pub km_per_hour: f64,
}

impl RadioConfig {
    fn slot_duration(&self) -> Duration {
        self.rate.time_for(Bits(PACKET_BITS as u64))
    }
}

pub struct Radio {
    config: RadioConfig,
    fading: Fading,
    noise_rng: ChaCha8Rng,
    arq: Arq,
    next_slot: Duration,
}

impl Radio {
    pub fn new(config: RadioConfig, seed: u64) -> Self {
        Self {
            config,
            fading: Fading::new(seed, config.km_per_hour),
            noise_rng: RngStream::Noise.create_rng(seed),
            arq: Arq::default(),
            next_slot: Duration::ZERO,
        }
    }

    pub fn configure(&mut self, now: Duration, config: RadioConfig) {
        self.advance(now);
        if config.km_per_hour != self.config.km_per_hour {
            self.fading.set_speed(now, config.km_per_hour);
        }
        self.next_slot = self.next_slot.min(now + config.slot_duration());
        self.config = config;
    }

    /// Enqueues `bytes`. If `is_exempt` is set, `lifetime` does not apply.
    pub fn send(&mut self, now: Duration, bytes: &[u8], is_exempt: bool) {
        self.advance(now);
        let lifetime = self.config.lifetime.filter(|_| !is_exempt);
        let deadline = lifetime.map_or(Duration::MAX, |lifetime| now + lifetime);
        self.arq.enqueue(now, bytes, deadline);
    }

    /// Simulates the slots that start before `now`.
    pub fn advance(&mut self, now: Duration) {
        let config = self.config;
        while self.next_slot < now {
            let time = self.next_slot;
            self.arq.process_acks(time, config.max_retransmissions);
            self.arq.expire_sdus(time + config.delay);
            let is_slot_used = self.arq.transmit(time, config.delay, |packet| {
                // A slot is far shorter than a fade, so one gain applies to the whole packet.
                let error_rate =
                    fading::compute_bit_error_rate(config.snr_db, self.fading.power_gain(time));
                fading::sample_bit_errors(&mut self.noise_rng, PACKET_BITS, error_rate)
                    .for_each(|bit| packet.flip_bit(bit));
            });
            let idle_until = match self.arq.next_ack_time() {
                _ if is_slot_used => time,
                Some(ack_time) => ack_time.min(now),
                None => now,
            };
            let slot_nanos = config.slot_duration().as_nanos();
            let slot_count = (idle_until - time).as_nanos().div_ceil(slot_nanos).max(1);
            self.next_slot += Duration::from_nanos((slot_count * slot_nanos) as u64);
        }
        self.arq.process_acks(now, config.max_retransmissions);
        self.arq.expire_sdus(self.next_slot + config.delay);
    }

    /// Returns the result of the oldest buffer, if it is final at `now`.
    pub fn poll(&mut self, now: Duration) -> Option<DeliveryResult> {
        self.advance(now);
        self.arq.pop_result(now)
    }

    /// Time of the next `poll`; `None` while the link is empty.
    pub fn next_poll(&self) -> Option<Duration> {
        let after_slot = self.next_slot + Duration::from_nanos(1);
        (!self.arq.is_empty()).then(|| self.arq.next_release().unwrap_or(after_slot))
    }

    pub fn backlog(&self) -> Bits {
        self.arq.backlog()
    }

    pub fn modem(&self) -> Modem {
        Modem {
            packet_bits: Bits(PAYLOAD_BITS as u64),
            slot: self.config.slot_duration(),
            history: self.arq.history().clone(),
        }
    }

    /// Effective data rate, averaged over a buffer's lifetime. The minimum is one packet per
    /// window, because a sender that stops transmitting cannot detect the end of a fade.
    pub fn effective_rate(&self) -> BitRate {
        const DEFAULT_WINDOW: Duration = Duration::from_millis(200);
        let lifetime = self.config.lifetime.unwrap_or(DEFAULT_WINDOW);
        let modem = self.modem();
        let window = modem.packets_in(lifetime.saturating_sub(self.config.delay));
        modem
            .effective_rate(window)
            .max(BitRate(modem.rate().0 / u64::from(window)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAPER_CONFIG: RadioConfig = RadioConfig {
        rate: BitRate(32_000),
        delay: Duration::from_micros(6500),
        lifetime: Some(Duration::from_millis(200)),
        max_retransmissions: 64,
        snr_db: 20.0,
        km_per_hour: 2.0,
    };
    const FRAME_INTERVAL: Duration = Duration::from_millis(67);

    fn drain_results(radio: &mut Radio) -> Vec<DeliveryResult> {
        let mut results = Vec::new();
        while let Some(time) = radio.next_poll() {
            results.extend(radio.poll(time));
        }
        results
    }

    fn send_frames(
        config: RadioConfig,
        seed: u64,
        frame_count: u32,
    ) -> (Radio, Vec<DeliveryResult>) {
        let mut radio = Radio::new(config, seed);
        for frame in 0..frame_count {
            radio.send(FRAME_INTERVAL * frame, &[frame as u8; 240], false);
        }
        let results = drain_results(&mut radio);
        (radio, results)
    }

    #[test]
    fn error_free_channel_sends_50_bytes_per_slot() {
        let error_free_config = RadioConfig {
            snr_db: 100.0,
            ..PAPER_CONFIG
        };
        let (radio, results) = send_frames(error_free_config, 0, 1);
        let time = Duration::from_micros(4 * 13_125 + 6500);
        assert_eq!(
            results,
            [DeliveryResult::Arrived {
                time,
                corrupted_bytes: None
            }]
        );
        assert_eq!(radio.effective_rate(), BitRate(30_476));
    }

    #[test]
    fn transmission_failure_ratio_is_5_percent_at_20_db() {
        let (sent_count, acked_count) = send_frames(PAPER_CONFIG, 1, 10_000)
            .0
            .modem()
            .history
            .totals();
        let failure_ratio = 1.0 - acked_count as f64 / sent_count as f64;
        assert!((0.04..0.06).contains(&failure_ratio), "{failure_ratio}");
    }

    #[test]
    fn delivered_buffers_are_intact_and_within_lifetime() {
        let (_, results) = send_frames(
            RadioConfig {
                snr_db: 14.0,
                ..PAPER_CONFIG
            },
            2,
            1000,
        );
        assert_eq!(results.len(), 1000);
        assert!(
            (50..900).contains(
                &results
                    .iter()
                    .filter(|result| **result == DeliveryResult::Dropped)
                    .count()
            )
        );
        for (frame, result) in (0..).zip(results) {
            if let DeliveryResult::Arrived {
                time,
                corrupted_bytes,
            } = result
            {
                assert!(time - FRAME_INTERVAL * frame <= Duration::from_millis(200));
                assert_eq!(corrupted_bytes, None);
            }
        }
    }

    #[test]
    fn exempt_buffer_is_lost_at_retransmission_limit() {
        let mut radio = Radio::new(
            RadioConfig {
                snr_db: -30.0,
                ..PAPER_CONFIG
            },
            0,
        );
        radio.send(Duration::from_secs(3_600_000), &[1; 2000], true);
        assert_eq!(drain_results(&mut radio), [DeliveryResult::Lost]);
        assert_eq!(radio.effective_rate(), BitRate(30_476 / 14));
    }

    #[test]
    fn results_are_independent_of_poll_interval() {
        let config = RadioConfig {
            snr_db: 14.0,
            delay: Duration::from_millis(26),
            ..PAPER_CONFIG
        };
        let (mut radio, mut results) = (Radio::new(config, 3), Vec::new());
        for ms in 0..200 * 67 {
            let now = Duration::from_millis(ms);
            results.extend(radio.poll(now));
            if ms % 67 == 0 {
                radio.send(now, &[(ms / 67) as u8; 240], false);
            }
        }
        results.extend(drain_results(&mut radio));
        assert_eq!(results, send_frames(config, 3, 200).1);
    }
}
