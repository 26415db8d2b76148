//! The kernel for x86-64 processors with AVX2. A register holds one row of a strip.

use archmage::intrinsics::x86_64::*;
use archmage::{X64V3Token, arcane, rite};

use super::cells::{
    CELL_SIDE, Cell, FILTER_RADIUS, Row, Strip, TANGENT, TAPS, WEAK_EDGE_THRESHOLD, WEIGHTS,
};

#[rite(v3)]
fn load_widened(row: &Row, x: usize) -> __m256i {
    let samples: &[u8; 16] = row[x..].first_chunk().expect("x + 16 is within the row");
    _mm256_cvtepu8_epi16(_mm_loadu_si128(samples))
}

#[rite(v3)]
fn scale(value: __m256i, factor: i16) -> __m256i {
    _mm256_mulhrs_epi16(value, _mm256_set1_epi16(factor))
}

/// Returns the row's contribution to H in units of 1/32, and 8 times the sum of the samples under
/// the filter.
#[rite(v3)]
fn filter_row(row: &Row) -> (__m256i, __m256i) {
    let (mut slope, mut sum) = (_mm256_setzero_si256(), load_widened(row, FILTER_RADIUS));
    for (tap, weight) in (1..).zip(WEIGHTS) {
        let (left, right) = (
            load_widened(row, FILTER_RADIUS - tap),
            load_widened(row, FILTER_RADIUS + tap),
        );
        let difference = _mm256_slli_epi16::<7>(_mm256_sub_epi16(right, left));
        slope = _mm256_add_epi16(slope, scale(difference, weight));
        sum = _mm256_add_epi16(sum, _mm256_add_epi16(left, right));
    }
    (scale(slope, 1 << 12), _mm256_slli_epi16::<3>(sum))
}

/// Converts (H, V) pairs in units of 1/32 to the edge strength r in units of 1/4.
#[rite(v3)]
fn magnitude(pairs: __m256i) -> __m256i {
    let root = _mm256_sqrt_ps(_mm256_cvtepi32_ps(_mm256_madd_epi16(pairs, pairs)));
    let quarters = _mm256_mul_ps(root, _mm256_set1_ps(0.125));
    _mm256_cvttps_epi32(_mm256_add_ps(quarters, _mm256_set1_ps(0.5)))
}

/// Accumulates `squares` in 32-bit lanes, and the other sums in 16-bit lanes.
#[rite(v3)]
fn add_edges(columns: &mut Cell<__m256i>, gradient_x: __m256i, gradient_y: __m256i) {
    let strength = _mm256_packs_epi32(
        magnitude(_mm256_unpacklo_epi16(gradient_x, gradient_y)),
        magnitude(_mm256_unpackhi_epi16(gradient_x, gradient_y)),
    );
    let (gradient_x, gradient_y) = (_mm256_abs_epi16(gradient_x), _mm256_abs_epi16(gradient_y));
    let (min_gradient, max_gradient) = (
        _mm256_min_epi16(gradient_x, gradient_y),
        _mm256_max_epi16(gradient_x, gradient_y),
    );
    let is_strong = _mm256_cmpgt_epi16(strength, _mm256_set1_epi16(WEAK_EDGE_THRESHOLD));
    let is_axial = _mm256_cmpgt_epi16(scale(max_gradient, TANGENT), min_gradient);
    let strong = _mm256_and_si256(is_strong, strength);
    columns.strength = _mm256_add_epi16(columns.strength, strength);
    columns.squares = _mm256_add_epi32(columns.squares, _mm256_madd_epi16(strength, strength));
    columns.axial = _mm256_add_epi16(columns.axial, _mm256_and_si256(is_axial, strong));
    columns.diagonal = _mm256_add_epi16(columns.diagonal, _mm256_andnot_si256(is_axial, strong));
}

/// Adds adjacent unsigned 16-bit lanes into 32-bit lanes.
#[rite(v3)]
fn add_pairs(values: __m256i) -> __m256i {
    let low = _mm256_and_si256(values, _mm256_set1_epi32(0xffff));
    _mm256_add_epi32(low, _mm256_srli_epi32::<16>(values))
}

#[rite(v3)]
fn reduce_sums(columns: Cell<__m256i>) -> [Cell; 2] {
    let totals = _mm256_hadd_epi32(
        _mm256_hadd_epi32(add_pairs(columns.strength), columns.squares),
        _mm256_hadd_epi32(add_pairs(columns.axial), add_pairs(columns.diagonal)),
    );
    let mut sums = [0u32; 8];
    _mm256_storeu_si256(&mut sums, totals);
    [0, 4].map(|first| Cell {
        strength: sums[first],
        squares: sums[first + 1],
        axial: sums[first + 2],
        diagonal: sums[first + 3],
    })
}

#[arcane]
pub(super) fn sum_edges(_token: X64V3Token, strip: Strip, output: &mut [[Cell; 2]]) {
    let zero = _mm256_setzero_si256();
    let empty = Cell::<()>::default().map(|()| zero);
    let (mut slopes, mut sums, mut gradient_x, mut columns) = ([zero; 16], [zero; 16], zero, empty);
    for y in 0..CELL_SIDE * output.len() + 2 * FILTER_RADIUS {
        (slopes[y % 16], sums[y % 16]) = filter_row(strip.row(y));
        let (entering, leaving) = (slopes[y % 16], slopes[(y + 16 - TAPS) % 16]);
        gradient_x = _mm256_add_epi16(_mm256_sub_epi16(gradient_x, leaving), entering);
        let Some(top) = y.checked_sub(2 * FILTER_RADIUS) else {
            continue;
        };
        let mut gradient_y = zero;
        for (tap, weight) in (1..).zip(WEIGHTS) {
            let (above, below) = (
                sums[(y - FILTER_RADIUS - tap) % 16],
                sums[(y - FILTER_RADIUS + tap) % 16],
            );
            gradient_y = _mm256_add_epi16(
                gradient_y,
                scale(_mm256_sub_epi16(below, above), 2 * weight),
            );
        }
        add_edges(&mut columns, gradient_x, gradient_y);
        if top % CELL_SIDE == CELL_SIDE - 1 {
            output[top / CELL_SIDE] = reduce_sums(std::mem::replace(&mut columns, empty));
        }
    }
}
