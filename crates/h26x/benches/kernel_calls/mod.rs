//! One invocation of each kernel, shared by the timing and instruction-count benchmarks.

use std::hint::black_box;

use ratecontrol_core::cpu::{Cpu, with_kernels};
use ratecontrol_h26x::dsp::{
    Coefficient, Kernels, Phase, Samples, Spectrum, Strengths, WINDOW_SPAN, Window,
};
use ratecontrol_quality::dsp::{self as edges, Strip};

const STRIDE: usize = 416;

pub trait KernelBenchmark {
    fn measure<R>(&mut self, cpu: Cpu, kernel: &str, call: impl FnMut() -> R);
}

pub fn measure_all(benchmark: &mut impl KernelBenchmark) {
    for cpu in Cpu::available() {
        with_kernels!(cpu, |kernels| measure_kernels(benchmark, cpu, kernels));
    }
}

fn measure_kernels(benchmark: &mut impl KernelBenchmark, cpu: Cpu, kernels: impl Kernels) {
    let plane: Vec<u8> = (0..WINDOW_SPAN + 8).map(|i| (i * i / 7) as u8).collect();
    let window = Window::new(&plane, 0, STRIDE);
    let phase = Phase {
        right: true,
        down: true,
        round_down: false,
    };
    let (mut source, mut out, mut spectrum) = (Samples::ZERO, Samples::ZERO, Spectrum::default());
    kernels.predict_luma(Window::new(&plane, 5, STRIDE), phase, &mut source);
    let coefficients = [0, 1, 8, 9].map(|position| Coefficient {
        position,
        value: 23,
    });
    let order = std::array::from_fn(|position| position as u8);
    let strengths = Strengths {
        horizontal: [4; 4],
        vertical: [4; 4],
    };

    macro_rules! measure {
        ($($kernel:ident($($argument:expr),*);)*) => {$(
            benchmark.measure(cpu, stringify!($kernel), || kernels.$kernel($(black_box($argument)),*));
        )*};
    }
    measure! {
        compute_sad(&source, window);
        compute_cross_sads(&source, window);
        compute_half_sample_sads(&source, window);
        compute_pair_sads(&source.0[0], &source.0[1]);
        compute_deviation(&source);
        compute_sse(&source, [window; 3]);
        predict_luma(window, phase, &mut out);
        predict_pair(window, window, phase, &mut out.0[2]);
        apply_loop_filter(&mut out.0[0]);
        forward_dct(&source, &out, 0, &mut spectrum);
        forward_dct_luma(&source, &out, &mut spectrum);
        estimate_cost(&spectrum.blocks.as_chunks().0[0], 160);
        find_above_threshold(&spectrum.blocks[0], 40, &order);
        add_inverse_dct(&coefficients[..], &mut out.0[0], 0);
        deblock(&mut out.0[0], strengths);
    }

    let mut cells = [Default::default(); 8];
    benchmark.measure(cpu, "sum_edges", || {
        let (samples, stride) = black_box((&plane[..], STRIDE));
        edges::sum_edges(cpu, Strip { samples, stride }, black_box(&mut cells))
    });
}
