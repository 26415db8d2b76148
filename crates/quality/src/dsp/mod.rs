//! The edge filters of the ITS metric. They use integer arithmetic, so that sender and receiver
//! compute identical sums on any processor. Each SIMD kernel is bit-exact with the scalar kernel.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod cells;
#[cfg(target_arch = "aarch64")]
mod neon;
mod scalar;

pub use cells::{CELL_SIDE, Cell, FILTER_RADIUS, STRENGTH_SCALE, Strip};

use ratecontrol_core::cpu::Cpu;

/// Fills `output` with the strip's pairs of cells, top to bottom.
pub fn sum_edges(cpu: Cpu, strip: Strip, output: &mut [[Cell; 2]]) {
    match cpu {
        Cpu::Scalar => scalar::sum_edges(strip, output),
        #[cfg(target_arch = "x86_64")]
        Cpu::Avx2(token) => avx2::sum_edges(token, strip, output),
        #[cfg(target_arch = "x86_64")]
        Cpu::Avx512(token) => avx2::sum_edges(token.v3(), strip, output),
        #[cfg(target_arch = "aarch64")]
        Cpu::Neon(token) => neon::sum_edges(token, strip, output),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::cells::{Row, TAPS};
    use super::*;

    const STRIDE: usize = size_of::<Row>();
    const HEIGHT: usize = 3 * CELL_SIDE + 2 * FILTER_RADIUS;

    fn compute_sums(cpu: Cpu, samples: &[u8]) -> [[Cell; 2]; 3] {
        let mut output = Default::default();
        let stride = STRIDE;
        sum_edges(
            cpu,
            Strip { samples, stride },
            <[_; 3]>::as_mut_slice(&mut output),
        );
        output
    }

    fn make_picture(sample: impl Fn(usize, usize) -> u8) -> Vec<u8> {
        (0..STRIDE * HEIGHT)
            .map(|index| sample(index % STRIDE, index / STRIDE))
            .collect()
    }

    /// Floating-point reference implementation of the edge strength at (`x`, `y`).
    fn reference_strength(samples: &[u8], x: usize, y: usize) -> f64 {
        let shape = |x: f64| x * (-x * x / 8.0).exp();
        let scale = 4.0 / 13.0 / (1..=6).map(|x| shape(x.into())).sum::<f64>();
        let (mut gradient_x, mut gradient_y) = (0.0, 0.0);
        for (i, j) in (0..TAPS).flat_map(|i| (0..TAPS).map(move |j| (i, j))) {
            let sample = scale * f64::from(samples[(y + j) * STRIDE + x + i]);
            gradient_x += shape(i as f64 - 6.0) * sample;
            gradient_y += shape(j as f64 - 6.0) * sample;
        }
        gradient_x.hypot(gradient_y)
    }

    #[test]
    fn step_peaks_at_four_times_its_height() {
        // Next to the step r is 4h, and it decreases by 13h·w(k) at each further sample k.
        let falloff = [1.0, 0.773_556, 0.462_291, 0.212_378];
        for height in [20, 100, 255] {
            let vertical_step = make_picture(|x, _| if x < FILTER_RADIUS + 4 { 0 } else { height });
            let horizontal_step =
                make_picture(|_, y| if y < FILTER_RADIUS + 4 { 0 } else { height });
            for samples in [vertical_step, horizontal_step] {
                let cell = compute_sums(Cpu::detect(), &samples)[0][0];
                let expected = 4.0 * f64::from(height) * falloff.iter().sum::<f64>() / 4.0;
                let mean = f64::from(cell.strength) / STRENGTH_SCALE / 64.0;
                assert!(
                    (mean - expected).abs() < 0.2,
                    "mean {mean}, expected {expected}"
                );
                assert_eq!(cell.diagonal, 0);
            }
        }
    }

    #[test]
    fn kernels_agree_on_the_strongest_edges() {
        for shift in 0..STRIDE {
            let diagonal = make_picture(|x, y| if x + y < 8 + shift { 0 } else { 255 });
            let bars = make_picture(|x, y| 255 * u8::from((x + shift) % 12 < 6 || y % 12 < 6));
            for samples in [diagonal, bars] {
                for cpu in Cpu::available() {
                    assert_eq!(
                        compute_sums(cpu, &samples),
                        compute_sums(Cpu::Scalar, &samples)
                    );
                }
            }
        }
    }

    proptest! {
        #![proptest_config(ratecontrol_core::testing::build_seeded_config(32))]

        #[test]
        fn kernels_match_scalar_and_reference(
            samples in prop::collection::vec(any::<u8>(), STRIDE * HEIGHT),
        ) {
            let cells = compute_sums(Cpu::Scalar, &samples);
            for cpu in Cpu::available() {
                prop_assert_eq!(compute_sums(cpu, &samples), cells);
            }
            let exact: Vec<_> = (0..64).map(|i| reference_strength(&samples, 8 + i % 8, 16 + i / 8)).collect();
            let cell = cells[2][1].map(f64::from);
            prop_assert!((cell.strength / STRENGTH_SCALE - exact.iter().sum::<f64>()).abs() < 64.0 * 0.1);
            let squares: f64 = exact.iter().map(|r| r * r).sum();
            prop_assert!((cell.squares / STRENGTH_SCALE / STRENGTH_SCALE / squares - 1.0).abs() < 0.005);
        }
    }
}
