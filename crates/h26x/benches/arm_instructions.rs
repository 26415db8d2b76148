//! Calls each kernel between two marker functions, which `arm_instructions.sh` locates in the qemu
//! trace.

mod kernel_calls;

use ratecontrol_core::cpu;

use std::hint::black_box;

// The two bodies differ so that the compiler does not merge the functions.
#[inline(never)]
fn start_counting() {
    black_box(true);
}

#[inline(never)]
fn stop_counting() {
    black_box(false);
}

struct TraceMarkers;

impl kernel_calls::KernelBenchmark for TraceMarkers {
    fn measure<R>(&mut self, cpu: cpu::Cpu, kernel: &str, mut call: impl FnMut() -> R) {
        println!("{} {kernel}", cpu.name());
        // Warm-up call: the first call may include dynamic symbol resolution.
        black_box(call());
        start_counting();
        black_box(call());
        stop_counting();
    }
}

fn main() {
    kernel_calls::measure_all(&mut TraceMarkers);
}
