//! Interpolation.

use archmage::intrinsics::x86_64::*;
use archmage::{X64V4xToken, arcane};

use super::super::{Kernels, Pair, Phase, Samples, Strengths, Window};
use super::lanes::*;

super::delegate_to_avx2! {
    predict_pair(left: Window, right: Window, phase: Phase, out: &mut Pair<u8>);
    apply_loop_filter(pair: &mut Pair<u8>);
    deblock(tiles: &mut Pair<u8>, strengths: Strengths);
}

/// Uses the AVX2 algorithm, which is fast enough here that full-sample positions need no separate
/// branch.
#[arcane]
pub(super) fn predict_luma(
    _token: X64V4xToken,
    reference: Window,
    phase: Phase,
    out: &mut Samples,
) {
    let (strip, right) = (load_strip(reference, 0), usize::from(phase.right));
    let flip = _mm512_set1_epi8(-i8::from(phase.round_down));
    let [a, b] = each!(i in [0, 1] => {
        let ([a, b, c, d], below) = (extract_block(&strip, i * right), broadcast_row(reference, i * right, 16));
        each!(y in [0, 1, 2, 3, 4] => _mm512_xor_si512([a, b, c, d, below][y], flip))
    });
    let horizontal = each!(y in [0, 1, 2, 3, 4] => _mm512_avg_epu8(a[y], b[y]));
    let odd = each!(y in [0, 1, 2, 3, 4] => _mm512_xor_si512(a[y], b[y]));
    let down = u8::from(phase.down).wrapping_neg();
    let rows = each!(y in [0, 1, 2, 3] => {
        let [lower, lower_odd] = each!(i in [0, 1] => {
            let rows = [horizontal, odd][i];
            _mm512_mask_alignr_epi64::<2>(rows[y], down, rows[y + 1], rows[y])
        });
        let rounded_before = _mm512_or_si512(odd[y], lower_odd);
        let rounded_twice = _mm512_and_si512(rounded_before, _mm512_xor_si512(horizontal[y], lower));
        let excess = _mm512_and_si512(rounded_twice, _mm512_set1_epi8(1));
        _mm512_xor_si512(_mm512_sub_epi8(_mm512_avg_epu8(horizontal[y], lower), excess), flip)
    });
    store_luma(rows, out);
}
