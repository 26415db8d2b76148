//! Sums of differences.

use archmage::intrinsics::x86_64::*;
use archmage::{X64V4xToken, arcane};

use super::super::{Kernels, Pair, Samples, Window, each};

// These use AVX2, because wider loads of search windows cross more cache lines and are slower.
super::delegate_to_avx2! {
    compute_half_sample_sads(source: &Samples, reference: Window) -> [u32; 9];
    compute_cross_sads(source: &Samples, reference: Window) -> [u32; 4];
    compute_sad(source: &Samples, reference: Window) -> u32;
    compute_pair_sads(a: &Pair<u8>, b: &Pair<u8>) -> [u32; 2];
    compute_deviation(source: &Samples) -> u32;
    compute_sse(source: &Samples, reference: [Window; 3]) -> [u32; 2];
    estimate_cost(blocks: &[[i16; 64]; 2], threshold: i16) -> [u32; 2];
}

#[arcane]
pub(super) fn find_above_threshold(
    _token: X64V4xToken,
    block: &[i16; 64],
    threshold: i16,
    order: &[u8; 64],
) -> u64 {
    let [low, high] = each!(half in [0, 1] => {
        let magnitudes = _mm512_abs_epi16(_mm512_loadu_si512(&block.as_chunks::<32>().0[half]));
        _mm512_subs_epi16(_mm512_set1_epi16(threshold), magnitudes)
    });
    // For each scan position, select the high byte of its difference, which holds the sign.
    let positions = _mm512_loadu_si512(order);
    let bytes = _mm512_or_si512(_mm512_add_epi8(positions, positions), _mm512_set1_epi8(1));
    _mm512_movepi8_mask(_mm512_permutex2var_epi8(low, bytes, high))
}
