//! The kernels for x86-64 processors with AVX-512 VBMI: Ice Lake, Zen 4 and later. Kernels that do
//! not benefit delegate to AVX2.

mod compare;
mod filter;
mod lanes;
mod transform;

use archmage::X64V4xToken;

use super::simd::implement_kernels;

implement_kernels!(X64V4xToken {
    transform::forward_dct_luma(source: &Samples, prediction: &Samples, out: &mut Spectrum);
});

/// Defines functions that delegate to the AVX2 kernels of the same names.
macro_rules! delegate_to_avx2 {
    ($($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        #[inline(always)]
        pub(super) fn $name(token: X64V4xToken, $($argument: $type),*) $(-> $result)? {
            token.v3().$name($($argument),*)
        }
    )*};
}
use delegate_to_avx2;
