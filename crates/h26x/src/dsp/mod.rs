//! The DSP kernels. Each SIMD kernel has a bit-exact scalar reference implementation.
//!
//! The coding loops are generic over [`Kernels`], so the instruction set is selected once per
//! picture and no kernel is called through a function pointer.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod blocks;
mod cosines;
mod kernels;
#[cfg(target_arch = "aarch64")]
mod neon;
mod scalar;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod simd;
#[cfg(test)]
mod tests;

pub(crate) use blocks::each;
pub use blocks::{
    Coefficient, MAX_STRIDE, Pair, Phase, SCALE, Samples, Spectrum, Strengths, WINDOW_SPAN, Window,
};
pub use kernels::Kernels;
