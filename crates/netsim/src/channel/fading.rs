//! Rayleigh fading by Jakes's sum of oscillators, and the bit errors of DPSK under it.

use std::f64::consts::{FRAC_PI_4, PI, SQRT_2, TAU};
use std::time::Duration;

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::rng::RngStream;

const OSCILLATOR_COUNT: usize = 30;
/// Number of scatterers that the oscillators represent, by symmetry.
const SCATTERER_COUNT: f64 = (4 * OSCILLATOR_COUNT + 2) as f64;
const CARRIER_HZ: f64 = 1.9e9;
const LIGHT_KM_PER_HOUR: f64 = 299_792.458 * 3600.0;

fn compute_doppler_hz(km_per_hour: f64) -> f64 {
    km_per_hour * CARRIER_HZ / LIGHT_KM_PER_HOUR
}

#[derive(Clone, Copy)]
struct Oscillator {
    /// As a fraction of the maximum Doppler frequency.
    frequency: f64,
    phase: f64,
    in_phase: f64,
    quadrature: f64,
}

/// Channel gain as a function of time. The seed determines the initial phases.
pub(super) struct Fading {
    oscillators: [Oscillator; OSCILLATOR_COUNT + 1],
    doppler_hz: f64,
    /// Time of the last speed change; `cycles` counts the Doppler cycles up to that time.
    speed_change_time: Duration,
    cycles: f64,
}

impl Fading {
    pub fn new(seed: u64, km_per_hour: f64) -> Self {
        let mut phase_rng = RngStream::Phases.create_rng(seed);
        let oscillators = std::array::from_fn(|index| {
            let (amplitude, angle) = match index {
                0 => (SQRT_2, FRAC_PI_4),
                _ => (2.0, PI * index as f64 / OSCILLATOR_COUNT as f64),
            };
            let amplitude = amplitude / (SCATTERER_COUNT / 2.0).sqrt();
            Oscillator {
                frequency: (TAU * index as f64 / SCATTERER_COUNT).cos(),
                phase: TAU * phase_rng.random::<f64>(),
                in_phase: amplitude * angle.cos(),
                quadrature: amplitude * angle.sin(),
            }
        });
        Self {
            oscillators,
            doppler_hz: compute_doppler_hz(km_per_hour),
            speed_change_time: Duration::ZERO,
            cycles: 0.0,
        }
    }

    /// Changes the speed at `now`, keeping the gain continuous.
    pub fn set_speed(&mut self, now: Duration, km_per_hour: f64) {
        self.cycles = self.cycles_at(now);
        self.speed_change_time = now;
        self.doppler_hz = compute_doppler_hz(km_per_hour);
    }

    fn cycles_at(&self, time: Duration) -> f64 {
        self.cycles + self.doppler_hz * time.saturating_sub(self.speed_change_time).as_secs_f64()
    }

    /// The power gain, whose mean is 1.
    pub fn power_gain(&self, time: Duration) -> f64 {
        let angle = TAU * self.cycles_at(time);
        let (i, q) = self
            .oscillators
            .iter()
            .fold((0.0, 0.0), |(i, q), oscillator| {
                let wave = (angle * oscillator.frequency + oscillator.phase).cos();
                (
                    i + oscillator.in_phase * wave,
                    q + oscillator.quadrature * wave,
                )
            });
        i * i + q * q
    }
}

/// Bit error probability of DPSK at mean SNR `snr_db` and instantaneous `power_gain`.
pub(super) fn compute_bit_error_rate(snr_db: f64, power_gain: f64) -> f64 {
    0.5 * (-10f64.powf(snr_db / 10.0) * power_gain).exp()
}

/// Yields the positions of independent bit errors among `bit_count` bits.
pub(super) fn sample_bit_errors(
    noise_rng: &mut ChaCha8Rng,
    bit_count: usize,
    error_rate: f64,
) -> impl Iterator<Item = usize> {
    // Gaps between errors are geometrically distributed, so an error-free packet needs one sample.
    let log_success_probability = (-error_rate).ln_1p();
    let mut next_position = 0.0;
    std::iter::from_fn(move || {
        let position = next_position
            + ((1.0 - noise_rng.random::<f64>()).ln() / log_success_probability).floor();
        next_position = position + 1.0;
        (position < bit_count as f64).then_some(position as usize)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_near(label: &str, measured: f64, expected: f64, tolerance: f64) {
        println!("{label}: {measured:.5}, expected {expected:.5}");
        assert!((measured / expected - 1.0).abs() < tolerance, "{label}");
    }

    #[test]
    fn doppler_at_2_km_per_hour_is_3_5_hz() {
        assert_near("Doppler", compute_doppler_hz(2.0), 3.52, 0.001);
    }

    #[test]
    fn mean_bit_error_rate_agrees_with_the_closed_form() {
        const PACKET_COUNT: u32 = 5000;
        for snr_db in [10.0, 20.0] {
            let mut error_count = 0;
            for seed in 0..40 {
                let fading = Fading::new(seed, 100.0);
                let mut noise_rng = RngStream::Noise.create_rng(seed);
                for slot in 0..PACKET_COUNT {
                    let power_gain = fading.power_gain(Duration::from_micros(13_125) * slot);
                    error_count += sample_bit_errors(
                        &mut noise_rng,
                        420,
                        compute_bit_error_rate(snr_db, power_gain),
                    )
                    .count();
                }
            }
            assert_near(
                &format!("bit error rate at {snr_db} dB"),
                error_count as f64 / (40.0 * 420.0 * f64::from(PACKET_COUNT)),
                0.5 / (1.0 + 10f64.powf(snr_db / 10.0)),
                0.05,
            );
        }
    }

    #[test]
    fn level_crossing_rate_agrees_with_theory() {
        const CYCLES: u32 = 150;
        const SAMPLES_PER_CYCLE: u32 = 200;
        for speed in [2.0, 100.0] {
            let step = Duration::from_secs_f64(1.0 / compute_doppler_hz(speed)) / SAMPLES_PER_CYCLE;
            let runs: Vec<Vec<f64>> = (0..40)
                .map(|seed| {
                    let fading = Fading::new(seed, speed);
                    let samples = 0..CYCLES * SAMPLES_PER_CYCLE;
                    samples
                        .map(|index| fading.power_gain(step * index))
                        .collect()
                })
                .collect();
            for level_db in [-20.0, -10.0, 0.0, 3.0] {
                let level = 10f64.powf(level_db / 10.0);
                let pairs = runs.iter().flat_map(|run| run.windows(2));
                let crossings = pairs
                    .filter(|pair| pair[0] < level && pair[1] >= level)
                    .count();
                assert_near(
                    &format!("crossings per second of {level_db} dB at {speed} km/h"),
                    crossings as f64 / (step * 40 * CYCLES * SAMPLES_PER_CYCLE).as_secs_f64(),
                    (TAU * level).sqrt() * compute_doppler_hz(speed) * (-level).exp(),
                    0.07,
                );
            }
        }
    }

    #[test]
    fn gain_is_continuous_at_speed_change() {
        let now = Duration::from_secs(3);
        let mut fading = Fading::new(1, 2.0);
        let initial_gain = fading.power_gain(now);
        fading.set_speed(now, 0.0);
        assert_eq!(fading.power_gain(now * 2), initial_gain);
    }

    #[test]
    fn zero_error_rate_yields_no_errors() {
        assert_eq!(
            sample_bit_errors(&mut RngStream::Noise.create_rng(0), 420, 0.0).count(),
            0
        );
    }
}
