use std::array::from_fn;
use std::f64::consts::PI;

use proptest::prelude::*;

use super::*;
use ratecontrol_core::cpu::{Cpu, Scalar, with_kernels};

const STRIDE: usize = 24;

/// Generates uniform noise, low-amplitude texture, or only 0 and 255 to provoke overflow.
fn generate_bytes(count: usize) -> impl Strategy<Value = Vec<u8>> {
    let noise = prop::collection::vec(any::<u8>(), count);
    (noise, 0..3).prop_map(|(noise, kind)| match kind {
        0 => noise,
        1 => noise.iter().map(|byte| 240 + byte % 16).collect(),
        _ => noise.iter().map(|byte| byte % 2 * 255).collect(),
    })
}

fn generate_samples() -> impl Strategy<Value = Samples> {
    generate_bytes(384).prop_map(|bytes| {
        Samples(from_fn(|pair| {
            from_fn(|y| from_fn(|x| bytes[128 * pair + 16 * y + x]))
        }))
    })
}

#[derive(Debug)]
struct Input {
    a: Samples,
    b: Samples,
    plane: Vec<u8>,
    phase: Phase,
    coefficients: Vec<Coefficient>,
    order: [u8; 64],
    strengths: Strengths,
    threshold: i16,
}

fn run_every_kernel(kernels: impl Kernels, input: &Input) -> String {
    let Input { a, b, phase, .. } = input;
    let plane = [&input.plane[..], &[0; WINDOW_SPAN]].concat();
    let (window, other) = (
        Window::new(&plane, 0, STRIDE),
        Window::new(&plane, 5, STRIDE),
    );
    let (mut predicted, mut filtered, mut spectrum) = (Samples::ZERO, *a, Spectrum::default());
    kernels.predict_luma(window, *phase, &mut predicted);
    kernels.predict_pair(window, other, *phase, &mut predicted.0[2]);
    kernels.apply_loop_filter(&mut filtered.0[0]);
    kernels.deblock(&mut filtered.0[1], input.strengths);
    kernels.add_inverse_dct(&input.coefficients, &mut filtered.0[2], phase.right.into());
    kernels.forward_dct_luma(a, b, &mut spectrum);
    kernels.forward_dct(a, b, 2, &mut spectrum);
    let sums = (
        kernels.compute_sad(a, window),
        kernels.compute_half_sample_sads(a, window),
        kernels.compute_pair_sads(&a.0[0], &b.0[0]),
        kernels.compute_deviation(a),
        kernels.compute_cross_sads(a, window),
        kernels.compute_sse(a, [window, other, window]),
        kernels.find_above_threshold(&spectrum.blocks[0], input.threshold, &input.order),
        kernels.estimate_cost(&spectrum.blocks.as_chunks().0[1], input.threshold),
    );
    format!("{sums:?}\n{predicted:?}\n{filtered:?}\n{spectrum:?}")
}

prop_compose! {
    fn generate_input()(
        a in generate_samples(), b in generate_samples(), plane in generate_bytes(18 * STRIDE), phase in any::<[bool; 3]>(),
        levels in prop::collection::vec(-2048..2048i16, 1..=64), shift in 0..8,
        order in Just(Vec::from_iter(0..64u8)).prop_shuffle(),
        horizontal in [0..13u8, 0..13, 0..13, 0..13], vertical in [0..13u8, 0..13, 0..13, 0..13],
        threshold in prop_oneof![0..600i16, 0..=i16::MAX],
    ) -> Input {
        let phase = Phase { right: phase[0], down: phase[1], round_down: phase[2] };
        let coefficients = order.iter().zip(levels).map(|(&position, level)| Coefficient { position, value: level >> shift }).collect();
        let order = from_fn(|i| order[i]);
        Input { a, b, plane, phase, coefficients, order, strengths: Strengths { horizontal, vertical }, threshold }
    }
}

proptest! {
    #![proptest_config(ratecontrol_core::testing::build_seeded_config(1000))]

    #[test]
    fn simd_kernels_match_scalar_reference(input in generate_input()) {
        for cpu in Cpu::available() {
            let results = with_kernels!(cpu, |kernels| run_every_kernel(kernels, &input));
            prop_assert_eq!(results, run_every_kernel(Scalar, &input), "{}", cpu.name());
        }
    }

    #[test]
    fn forward_dct_error_is_at_most_one(a in generate_samples(), b in generate_samples()) {
        let mut spectrum = Spectrum::default();
        Scalar.forward_dct(&a, &b, 0, &mut spectrum);
        let exact = compute_exact_transform(from_fn(|x| from_fn(|y| f64::from(a.0[0][y][x]) - f64::from(b.0[0][y][x]))), cosine);
        for (actual, exact) in spectrum.blocks[0].iter().zip(exact.as_flattened()) {
            prop_assert!((f64::from(*actual) / f64::from(SCALE) - exact).abs() <= 1.0);
        }
    }
}

fn cosine(k: usize, n: usize) -> f64 {
    let scale = if k == 0 { 0.125f64.sqrt() } else { 0.5 };
    scale * ((2 * n + 1) as f64 * k as f64 * PI / 16.0).cos()
}

fn compute_exact_transform(block: [[f64; 8]; 8], weight: fn(usize, usize) -> f64) -> [[f64; 8]; 8] {
    let weights: [[f64; 8]; 8] = from_fn(|i| from_fn(|j| weight(i, j)));
    let pass = |block: [[f64; 8]; 8]| {
        from_fn(|i| from_fn(|line| (0..8).map(|j| weights[i][j] * block[line][j]).sum()))
    };
    pass(pass(block))
}

#[test]
fn inverse_transform_passes_ieee_1180() {
    const BLOCKS: usize = 10_000;
    for (low, high) in [(256, 255), (5, 5), (300, 300)] {
        for sign in [1.0, -1.0] {
            let mut seed = 1u32;
            let mut random = || {
                seed = seed.wrapping_mul(1_103_515_245).wrapping_add(12345);
                let unit = f64::from(seed & 0x7fff_fffe) / f64::from(0x7fff_ffff);
                sign * ((unit * f64::from(low + high + 1)).floor() - f64::from(low))
            };
            let (mut sums, mut squares) = ([0.0; 64], [0.0; 64]);
            for _ in 0..BLOCKS {
                let spectrum = compute_exact_transform(from_fn(|_| from_fn(|_| random())), cosine);
                let spectrum = spectrum.map(|line| line.map(|c| c.round().clamp(-2048.0, 2047.0)));
                let exact = compute_exact_transform(spectrum, |n, k| cosine(k, n));
                let actual = scalar::inverse_dct(&from_fn::<_, 64, _>(|i| Coefficient {
                    position: i as u8,
                    value: spectrum[i / 8][i % 8] as i16,
                }));
                for (i, (actual, exact)) in actual
                    .as_flattened()
                    .iter()
                    .zip(exact.as_flattened())
                    .enumerate()
                {
                    let error = f64::from(*actual).clamp(-256.0, 255.0)
                        - exact.round().clamp(-256.0, 255.0);
                    assert!(error.abs() <= 1.0);
                    sums[i] += error / BLOCKS as f64;
                    squares[i] += error * error / BLOCKS as f64;
                }
            }
            assert!(squares.iter().all(|&square| square <= 0.06));
            assert!(squares.iter().sum::<f64>() / 64.0 <= 0.02);
            assert!(sums.iter().all(|mean| mean.abs() <= 0.015));
            assert!((sums.iter().sum::<f64>() / 64.0).abs() <= 0.0015);
        }
    }
    assert_eq!(scalar::inverse_dct(&[]), [[0; 8]; 8]);
}
