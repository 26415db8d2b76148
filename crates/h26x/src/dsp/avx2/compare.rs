//! Sums of differences.

use std::mem::replace;

use archmage::intrinsics::x86_64::*;
use archmage::{X64V3Token, arcane, rite};

use super::super::blocks::THRESHOLD_RATIOS;
use super::super::{Pair, Samples, Window};
use super::lanes::*;

#[rite(v3)]
fn add_sad(sum: __m256i, a: __m256i, b: __m256i) -> __m256i {
    _mm256_add_epi32(sum, _mm256_sad_epu8(a, b))
}

#[rite(v3)]
fn reduce_sum(sads: __m256i) -> u32 {
    let [left, right] = sum_sads(sads);
    left + right
}

#[arcane]
pub(super) fn compute_sad(_token: X64V3Token, source: &Samples, reference: Window) -> u32 {
    let mut sum = _mm256_setzero_si256();
    for index in 0..8 {
        sum = add_sad(
            sum,
            load_rows(source.luma(), index),
            load_window(reference, 0, 2 * index),
        );
    }
    reduce_sum(sum)
}

#[arcane]
pub(super) fn compute_cross_sads(
    _token: X64V3Token,
    source: &Samples,
    reference: Window,
) -> [u32; 4] {
    let [mut left, mut right, mut up, mut down] = [_mm256_setzero_si256(); 4];
    let mut upper_rows = load_window(reference, 1, 0);
    for index in 0..8 {
        let (rows, lower_rows) = (
            load_rows(source.luma(), index),
            load_window(reference, 1, 2 * index + 2),
        );
        left = add_sad(left, rows, load_window(reference, 0, 2 * index + 1));
        right = add_sad(right, rows, load_window(reference, 2, 2 * index + 1));
        up = add_sad(up, rows, upper_rows);
        down = add_sad(down, rows, lower_rows);
        upper_rows = lower_rows;
    }
    let [low, high] = split_halves(_mm256_hadd_epi32(
        _mm256_packus_epi32(left, right),
        _mm256_packus_epi32(up, down),
    ));
    let mut sums = [0; 4];
    _mm_storeu_si128(&mut sums, _mm_add_epi32(low, high));
    sums
}

/// Returns row `y` at the left and right half-sample positions, and at the full-sample position in
/// both lanes.
#[rite(v3)]
fn load_half_sample_row(reference: Window, y: usize) -> (__m256i, __m256i) {
    let centre = _mm256_broadcastsi128_si256(_mm_loadu_si128(reference.row::<16>(1, y)));
    let sides = _mm256_loadu2_m128i(reference.row::<16>(2, y), reference.row::<16>(0, y));
    (_mm256_avg_epu8(sides, centre), centre)
}

#[arcane]
pub(super) fn compute_half_sample_sads(
    _token: X64V3Token,
    source: &Samples,
    reference: Window,
) -> [u32; 9] {
    let [
        mut upper,
        mut horizontal,
        mut lower,
        mut vertical,
        mut middle,
    ] = [_mm256_setzero_si256(); 5];
    let (first_sides, mut centre_above) = load_half_sample_row(reference, 0);
    let (mut sides, mut centre) = load_half_sample_row(reference, 1);
    let mut sides_up = _mm256_avg_epu8(first_sides, sides);
    // Unrolled, because a loop spills the accumulators.
    each!(y in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15] => {
        let row = _mm256_broadcastsi128_si256(_mm_loadu_si128(&source.luma()[y]));
        let (sides_below, centre_below) = load_half_sample_row(reference, y + 2);
        let (sides, centre) = (replace(&mut sides, sides_below), replace(&mut centre, centre_below));
        let sides_down = _mm256_avg_epu8(sides, sides_below);
        let above_and_below = _mm256_blend_epi32::<0xf0>(replace(&mut centre_above, centre), centre_below);
        upper = add_sad(upper, row, replace(&mut sides_up, sides_down));
        horizontal = add_sad(horizontal, row, sides);
        lower = add_sad(lower, row, sides_down);
        vertical = add_sad(vertical, row, _mm256_avg_epu8(above_and_below, centre));
        middle = add_sad(middle, row, centre);
    });
    let [upper, horizontal, lower] = [sum_halves(upper), sum_halves(horizontal), sum_halves(lower)];
    let ([up, down], [middle, _]) = (sum_halves(vertical), sum_halves(middle));
    [
        upper[0],
        up,
        upper[1],
        horizontal[0],
        middle,
        horizontal[1],
        lower[0],
        down,
        lower[1],
    ]
}

#[arcane]
pub(super) fn compute_pair_sads(_token: X64V3Token, a: &Pair<u8>, b: &Pair<u8>) -> [u32; 2] {
    let mut sum = _mm256_setzero_si256();
    for index in 0..4 {
        sum = add_sad(sum, load_rows(a, index), load_rows(b, index));
    }
    sum_sads(sum)
}

#[rite(v3)]
fn sad_to_constant(source: &Samples, level: u8) -> u32 {
    let mut sum = _mm256_setzero_si256();
    for index in 0..8 {
        sum = add_sad(
            sum,
            load_rows(source.luma(), index),
            _mm256_set1_epi8(level as i8),
        );
    }
    reduce_sum(sum)
}

#[arcane]
pub(super) fn compute_deviation(_token: X64V3Token, source: &Samples) -> u32 {
    sad_to_constant(source, (sad_to_constant(source, 0) / 256) as u8)
}

#[rite(v3)]
fn add_squares(sum: __m256i, a: __m256i, b: __m256i) -> __m256i {
    let plus_minus = _mm256_set1_epi16(i16::from_le_bytes([1, 0xff]));
    let low = _mm256_maddubs_epi16(_mm256_unpacklo_epi8(a, b), plus_minus);
    let high = _mm256_maddubs_epi16(_mm256_unpackhi_epi8(a, b), plus_minus);
    _mm256_add_epi32(
        sum,
        _mm256_add_epi32(_mm256_madd_epi16(low, low), _mm256_madd_epi16(high, high)),
    )
}

#[arcane]
pub(super) fn compute_sse(
    _token: X64V3Token,
    source: &Samples,
    [luma, cb, cr]: [Window; 3],
) -> [u32; 2] {
    let [mut luma_sum, mut chroma_sum] = [_mm256_setzero_si256(); 2];
    for index in 0..8 {
        luma_sum = add_squares(
            luma_sum,
            load_rows(source.luma(), index),
            load_window(luma, 0, 2 * index),
        );
    }
    for index in 0..4 {
        let both =
            _mm256_unpacklo_epi64(load_window(cb, 0, 2 * index), load_window(cr, 0, 2 * index));
        chroma_sum = add_squares(chroma_sum, load_rows(&source.0[2], index), both);
    }
    let (luma, chroma) = (sum_halves(luma_sum), sum_halves(chroma_sum));
    [luma[0] + luma[1], chroma[0] + chroma[1]]
}

#[arcane]
pub(super) fn estimate_cost(
    _token: X64V3Token,
    blocks: &[[i16; 64]; 2],
    threshold: i16,
) -> [u32; 2] {
    let mut sums = [_mm256_setzero_si256(); 2];
    for (index, ratios) in THRESHOLD_RATIOS.as_chunks::<16>().0.iter().enumerate() {
        let limits = _mm256_mulhrs_epi16(_mm256_loadu_si256(ratios), _mm256_set1_epi16(threshold));
        sums = each!(side in [0, 1] => {
            let magnitudes = _mm256_abs_epi16(_mm256_loadu_si256(&blocks[side].as_chunks::<16>().0[index]));
            let limited = _mm256_min_epi16(magnitudes, limits);
            _mm256_add_epi32(sums[side], _mm256_madd_epi16(limited, _mm256_avg_epu16(limited, magnitudes)))
        });
    }
    sum_halves(permute_to_blocks(_mm256_hadd_epi32(sums[0], sums[1])))
}

#[arcane]
pub(super) fn find_above_threshold(
    _token: X64V3Token,
    block: &[i16; 64],
    threshold: i16,
    order: &[u8; 64],
) -> u64 {
    let (quarters, threshold) = (block.as_chunks::<16>().0, _mm256_set1_epi16(threshold));
    let exceeds = each!(i in [0, 1, 2, 3] => {
        _mm256_cmpgt_epi16(_mm256_abs_epi16(_mm256_loadu_si256(&quarters[i])), threshold)
    });
    let [low, high] = each!(i in [0, 2] => {
        u64::from(_mm256_movemask_epi8(permute_to_blocks(_mm256_packs_epi16(exceeds[i], exceeds[i + 1]))) as u32)
    });
    // For each scan position, select its byte of the comparison mask and then its bit in that byte.
    let (bytes, seven) = (
        _mm256_set1_epi64x((high << 32 | low) as i64),
        _mm256_set1_epi8(7),
    );
    let bit_masks = _mm256_set1_epi64x(0x8040_2010_0804_0201_u64 as i64);
    let [low, high] = each!(half in [0, 1] => {
        let positions = _mm256_loadu_si256(&order.as_chunks::<32>().0[half]);
        let byte = _mm256_shuffle_epi8(bytes, _mm256_and_si256(_mm256_srli_epi16::<3>(positions), seven));
        let bit = _mm256_shuffle_epi8(bit_masks, _mm256_and_si256(positions, seven));
        u64::from(_mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_and_si256(byte, bit), bit)) as u32)
    });
    high << 32 | low
}
