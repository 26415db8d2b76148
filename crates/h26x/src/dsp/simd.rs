//! Macros shared by the SIMD kernels of all instruction sets.

/// One-dimensional forward DCT across eight registers, given the add, subtract and multiply
/// operations. It is a macro because the compiler does not inline a function of this size twice.
macro_rules! forward_dct_lines {
    ($x:expr, $add:ident, $sub:ident, $multiply_by_basis:ident) => {{
        let x = $x;
        let sums = each!(n in [0, 1, 2, 3] => $add(x[n], x[7 - n]));
        let odd = each!(n in [0, 1, 2, 3] => $sub(x[n], x[7 - n]));
        let [outer, inner] = each!(n in [0, 1] => $add(sums[n], sums[3 - n]));
        let even = each!(n in [0, 1] => $sub(sums[n], sums[3 - n]));
        each!(k in rows => match k {
            0 => $multiply_by_basis($add(outer, inner), 0, 0),
            4 => $multiply_by_basis($sub(outer, inner), 0, 0),
            2 | 6 => $add($multiply_by_basis(even[0], k, 0), $multiply_by_basis(even[1], k, 1)),
            _ => $add(
                $add($multiply_by_basis(odd[0], k, 0), $multiply_by_basis(odd[1], k, 1)),
                $add($multiply_by_basis(odd[2], k, 2), $multiply_by_basis(odd[3], k, 3)),
            ),
        })
    }};
}
pub(super) use forward_dct_lines;

/// Implements `Kernels` for `$token`. Each method calls the function of the same name in the
/// caller's `compare`, `filter` or `transform` module. Overrides of default methods are listed
/// after the token.
macro_rules! implement_kernels {
    ($token:ident $({ $($optional:tt)* })?) => {
        use super::{Coefficient, Kernels, Pair, Phase, Samples, Spectrum, Strengths, Window};

        #[archmage::arcane]
        fn run<R, F: FnOnce() -> R>(_token: $token, work: F) -> R {
            work()
        }

        impl Kernels for $token {
            #[inline(always)]
            fn run<R>(self, work: impl FnOnce() -> R) -> R {
                run(self, work)
            }

            implement_kernels! {
                $($($optional)*)?
                compare::compute_sad(source: &Samples, reference: Window) -> u32;
                compare::compute_cross_sads(source: &Samples, reference: Window) -> [u32; 4];
                compare::compute_half_sample_sads(source: &Samples, reference: Window) -> [u32; 9];
                compare::compute_pair_sads(a: &Pair<u8>, b: &Pair<u8>) -> [u32; 2];
                compare::compute_deviation(source: &Samples) -> u32;
                compare::compute_sse(source: &Samples, reference: [Window; 3]) -> [u32; 2];
                compare::find_above_threshold(block: &[i16; 64], threshold: i16, order: &[u8; 64]) -> u64;
                filter::predict_luma(reference: Window, phase: Phase, out: &mut Samples);
                filter::predict_pair(left: Window, right: Window, phase: Phase, out: &mut Pair<u8>);
                filter::apply_loop_filter(pair: &mut Pair<u8>);
                filter::deblock(tiles: &mut Pair<u8>, strengths: Strengths);
                compare::estimate_cost(blocks: &[[i16; 64]; 2], threshold: i16) -> [u32; 2];
                transform::forward_dct(source: &Samples, prediction: &Samples, pair: usize, out: &mut Spectrum);
                transform::add_inverse_dct(block: &[Coefficient], samples: &mut Pair<u8>, side: usize);
            }
        }
    };
    ($($module:ident::$name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: $type),*) $(-> $result)? {
            $module::$name(self, $($argument),*)
        }
    )*};
}
pub(super) use implement_kernels;
