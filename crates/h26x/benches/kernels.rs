//! Criterion benchmarks of the scalar and SIMD kernels.

mod kernel_calls;

use criterion::{Criterion, criterion_group, criterion_main};
use ratecontrol_core::cpu;

impl kernel_calls::KernelBenchmark for Criterion {
    fn measure<R>(&mut self, cpu: cpu::Cpu, kernel: &str, mut call: impl FnMut() -> R) {
        (self.benchmark_group(cpu.name()))
            .bench_function(kernel, |bencher| bencher.iter(&mut call));
    }
}

criterion_group!(benches, kernel_calls::measure_all);
criterion_main!(benches);
