//! The kernels for 64-bit Arm processors.

mod compare;
mod filter;
mod lanes;
mod transform;

use archmage::NeonToken;

use super::simd::implement_kernels;

implement_kernels!(NeonToken);
