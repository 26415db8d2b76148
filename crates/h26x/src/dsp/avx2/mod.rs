//! The kernels for x86-64 processors with AVX2.

mod compare;
mod filter;
mod lanes;
mod transform;

use archmage::X64V3Token;

use super::simd::implement_kernels;

implement_kernels!(X64V3Token);
