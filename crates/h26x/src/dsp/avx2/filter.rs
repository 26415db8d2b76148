//! Interpolation and the loop filters.

use archmage::intrinsics::x86_64::*;
use archmage::{X64V3Token, arcane, rite};

use super::super::{Pair, Phase, Samples, Strengths, Window};
use super::lanes::*;

/// Computes `(a + b + c + d + 2) / 4` in 8-bit lanes. Duplicating taps handles all phases without
/// an unpredictable branch. Complementing the input and output rounds down.
macro_rules! interpolate {
    ($reference:ident, $phase:ident, $out:ident, $flip:expr) => {{
        let (right, flip) = (usize::from($phase.right), _mm256_set1_epi8($flip));
        let (down, one) = (_mm256_set1_epi8(-i8::from($phase.down)), _mm256_set1_epi8(1));
        // Each register holds rows `y` and `y + 8`, so the next register holds the rows below both.
        let horizontal = each!(y in [0, 1, 2, 3, 4, 5, 6, 7, 8] => {
            let [a, b] = each!(i in [0, 1] => _mm256_xor_si256(load_rows_8_apart($reference, i * right, y), flip));
            (_mm256_avg_epu8(a, b), _mm256_xor_si256(a, b))
        });
        let rows = each!(y in rows => {
            let ((upper, upper_odd), (below, lower_odd)) = (horizontal[y], horizontal[y + 1]);
            let lower = _mm256_blendv_epi8(upper, below, down);
            let rounded_before = _mm256_or_si256(upper_odd, lower_odd);
            let rounded_twice = _mm256_and_si256(rounded_before, _mm256_xor_si256(upper, lower));
            let excess = _mm256_and_si256(rounded_twice, one);
            _mm256_xor_si256(_mm256_sub_epi8(_mm256_avg_epu8(upper, lower), excess), flip)
        });
        each!(index in [0, 1, 2, 3] => {
            let (upper, lower) = (rows[2 * index], rows[2 * index + 1]);
            store_rows(&mut $out.0[0], index, _mm256_permute2x128_si256::<0x20>(upper, lower));
            store_rows(&mut $out.0[1], index, _mm256_permute2x128_si256::<0x31>(upper, lower));
        });
    }};
}

#[arcane]
pub(super) fn predict_luma(_token: X64V3Token, reference: Window, phase: Phase, out: &mut Samples) {
    if !(phase.right | phase.down) {
        for index in 0..8 {
            store_rows(out.luma_mut(), index, load_window(reference, 0, 2 * index));
        }
    } else if phase.round_down {
        interpolate!(reference, phase, out, -1);
    } else {
        interpolate!(reference, phase, out, 0);
    }
}

#[arcane]
pub(super) fn predict_pair(
    _token: X64V3Token,
    left: Window,
    right: Window,
    phase: Phase,
    out: &mut Pair<u8>,
) {
    // Pair each sample with its right neighbour. The weights of a row sum to 2 for every phase.
    let neighbours = _mm256_broadcastsi128_si256(_mm_setr_epi8(
        0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7, 8,
    ));
    let weights = _mm256_set1_epi16(if phase.right { 0x0101 } else { 0x0002 });
    let horizontal = each!(y in [0, 1, 2, 3, 4, 5, 6, 7, 8] => {
        let samples = _mm256_loadu2_m128i(right.row::<16>(0, y), left.row::<16>(0, y));
        _mm256_maddubs_epi16(_mm256_shuffle_epi8(samples, neighbours), weights)
    });
    let down = _mm256_set1_epi16(-i16::from(phase.down));
    // A multiplier one LSB below 1/4 rounds halves down.
    let quarter = _mm256_set1_epi16((1 << 13) - i16::from(phase.round_down));
    let rows = each!(y in rows => {
        let sum = _mm256_add_epi16(horizontal[y], _mm256_blendv_epi8(horizontal[y], horizontal[y + 1], down));
        _mm256_mulhrs_epi16(sum, quarter)
    });
    narrow(rows, out);
}

#[rite(v3)]
fn apply_121_filter(before: __m256i, middle: __m256i, after: __m256i) -> __m256i {
    _mm256_add_epi16(
        _mm256_add_epi16(before, after),
        _mm256_add_epi16(middle, middle),
    )
}

#[arcane]
pub(super) fn apply_loop_filter(_token: X64V3Token, pair: &mut Pair<u8>) {
    // At a block boundary, the sample itself replaces both neighbour taps.
    let before = _mm256_broadcastsi128_si256(_mm_setr_epi8(
        0, 1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 14, 15,
    ));
    let after = _mm256_broadcastsi128_si256(_mm_setr_epi8(
        0, 1, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 14, 15,
    ));
    let rows = each!(y in rows => widen(&pair[y]));
    let smoothed = each!(y in rows => {
        let tap_distance = usize::from(!matches!(y, 0 | 7));
        let down = apply_121_filter(rows[y - tap_distance], rows[y], rows[y + tap_distance]);
        let sum = apply_121_filter(_mm256_shuffle_epi8(down, before), down, _mm256_shuffle_epi8(down, after));
        _mm256_srli_epi16::<4>(_mm256_add_epi16(sum, _mm256_set1_epi16(8)))
    });
    narrow(smoothed, pair);
}

/// Filters between rows 3 and 4, with a strength for each run of four columns.
#[rite(v3)]
fn filter_edge(mut rows: Rows, strengths: [u8; 4]) -> Rows {
    let spread = _mm_setr_epi8(0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3);
    let strength = _mm256_cvtepu8_epi16(_mm_shuffle_epi8(_mm_loadu_si32(&strengths), spread));
    let outer_step = _mm256_sub_epi16(rows[2], rows[5]);
    let step = _mm256_add_epi16(
        outer_step,
        _mm256_slli_epi16::<2>(_mm256_sub_epi16(rows[4], rows[3])),
    );
    let magnitude = _mm256_srli_epi16::<3>(_mm256_abs_epi16(step));
    let ramp = _mm256_min_epi16(
        magnitude,
        _mm256_subs_epu16(_mm256_add_epi16(strength, strength), magnitude),
    );
    let outer_magnitude = _mm256_srli_epi16::<2>(_mm256_abs_epi16(outer_step));
    let outer = _mm256_sign_epi16(
        _mm256_min_epi16(outer_magnitude, _mm256_srli_epi16::<1>(ramp)),
        outer_step,
    );
    let inner = _mm256_sign_epi16(ramp, step);
    let clip = |row| {
        _mm256_min_epi16(
            _mm256_max_epi16(row, _mm256_setzero_si256()),
            _mm256_set1_epi16(255),
        )
    };
    rows[2] = _mm256_sub_epi16(rows[2], outer);
    rows[3] = clip(_mm256_add_epi16(rows[3], inner));
    rows[4] = clip(_mm256_sub_epi16(rows[4], inner));
    rows[5] = _mm256_add_epi16(rows[5], outer);
    rows
}

#[arcane]
pub(super) fn deblock(_token: X64V3Token, tiles: &mut Pair<u8>, strengths: Strengths) {
    let rows = filter_edge(each!(y in rows => widen(&tiles[y])), strengths.horizontal);
    narrow(
        transpose(filter_edge(transpose(rows), strengths.vertical)),
        tiles,
    );
}
