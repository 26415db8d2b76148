//! The discrete cosine transforms, two blocks at a time.

use archmage::intrinsics::x86_64::*;
use archmage::{X64V3Token, arcane, rite};

use super::super::cosines::{COLUMN_SHIFT, COSINES, HALF_COSINES, INVERSE_BASIS, ROW_SHIFT, basis};
use super::super::simd::forward_dct_lines;
use super::super::{Coefficient, Pair, SCALE, Samples, Spectrum};
use super::lanes::*;

#[rite(v3)]
fn multiply_by_basis(value: __m256i, k: usize, n: usize) -> __m256i {
    _mm256_mulhrs_epi16(value, _mm256_set1_epi16(basis(&HALF_COSINES, k, n)))
}

#[arcane]
pub(super) fn forward_dct(
    _token: X64V3Token,
    source: &Samples,
    prediction: &Samples,
    pair: usize,
    out: &mut Spectrum,
) {
    let plus_minus = _mm256_set1_epi16(i16::from_le_bytes([SCALE as u8, -SCALE as u8]));
    let two_rows = each!(index in [0, 1, 2, 3] => {
        let [a, b] = each!(i in [0, 1] => permute_to_blocks(load_rows(&[source, prediction][i].0[pair], index)));
        [_mm256_unpacklo_epi8(a, b), _mm256_unpackhi_epi8(a, b)]
    });
    let residual = each!(y in rows => _mm256_maddubs_epi16(two_rows[y / 2][y % 2], plus_minus));
    let columns = transpose(forward_dct_lines!(
        residual,
        _mm256_add_epi16,
        _mm256_sub_epi16,
        multiply_by_basis
    ));
    let rows = forward_dct_lines!(
        columns,
        _mm256_add_epi16,
        _mm256_sub_epi16,
        multiply_by_basis
    );
    let [left, right] = &mut out.blocks.as_chunks_mut().0[pair];
    let [mut energy, mut peak] = [_mm256_setzero_si256(); 2];
    for row in rows {
        energy = _mm256_add_epi32(energy, _mm256_madd_epi16(row, row));
        peak = _mm256_max_epi16(peak, _mm256_abs_epi16(row));
    }
    for index in 0..4 {
        let (upper, lower) = (rows[2 * index], rows[2 * index + 1]);
        _mm256_storeu_si256(
            &mut left.as_chunks_mut::<16>().0[index],
            _mm256_permute2x128_si256::<0x20>(upper, lower),
        );
        _mm256_storeu_si256(
            &mut right.as_chunks_mut::<16>().0[index],
            _mm256_permute2x128_si256::<0x31>(upper, lower),
        );
    }
    out.energy.as_chunks_mut().0[pair] = sum_halves(energy);
    // `minpos` finds the minimum of eight values and has no maximum counterpart, so complement the
    // values.
    let complement = split_halves(_mm256_xor_si256(peak, _mm256_set1_epi8(-1)));
    out.peak.as_chunks_mut().0[pair] =
        each!(side in [0, 1] => !_mm_cvtsi128_si32(_mm_minpos_epu16(complement[side])) as u16);
}

/// Contribution of frequencies `k` and `k + 4`, interleaved in `interleaved`, to sample `n`.
#[rite(v3)]
fn compute_contribution(interleaved: __m256i, k: usize, n: usize) -> __m256i {
    let weights =
        i32::from(basis(&COSINES, k + 4, n)) << 16 | i32::from(basis(&COSINES, k, n) as u16);
    _mm256_madd_epi16(interleaved, _mm256_set1_epi32(weights))
}

/// The first pass iterates over the non-zero coefficients, because blocks are sparse. It leaves one
/// row per register, so the second pass needs no transposition.
#[arcane]
pub(super) fn add_inverse_dct(
    _token: X64V3Token,
    block: &[Coefficient],
    samples: &mut Pair<u8>,
    side: usize,
) {
    let mut rows = [_mm256_set1_epi32(1 << (ROW_SHIFT - 1)); 8];
    for coefficient in block {
        let (u, v) = coefficient.frequencies();
        let basis_row = _mm256_cvtepu16_epi32(_mm_loadu_si128(&INVERSE_BASIS[u]));
        let weighted = _mm256_madd_epi16(basis_row, _mm256_set1_epi16(coefficient.value));
        rows[v] = _mm256_add_epi32(rows[v], weighted);
    }
    let interleave = _mm256_broadcastsi128_si256(_mm_setr_epi8(
        0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15,
    ));
    let interleaved = each!(k in [0, 1, 2, 3] => {
        let [low, high] = each!(i in [0, 4] => _mm256_srai_epi32::<ROW_SHIFT>(rows[k + i]));
        _mm256_shuffle_epi8(_mm256_packs_epi32(low, high), interleave)
    });

    let rounding = _mm256_set1_epi32(1 << (COLUMN_SHIFT - 1));
    let even_0_4 = each!(n in [0, 1] => _mm256_add_epi32(compute_contribution(interleaved[0], 0, n), rounding));
    let even_2_6 = each!(n in [0, 1] => compute_contribution(interleaved[2], 2, n));
    let even = each!(n in [0, 1, 2, 3] => match n {
        0 | 1 => _mm256_add_epi32(even_0_4[n % 2], even_2_6[n % 2]),
        _ => _mm256_sub_epi32(even_0_4[1 - n % 2], even_2_6[1 - n % 2]),
    });
    let odd = each!(n in [0, 1, 2, 3] => {
        _mm256_add_epi32(compute_contribution(interleaved[1], 1, n), compute_contribution(interleaved[3], 3, n))
    });
    let residual = each!(n in rows => _mm256_srai_epi32::<COLUMN_SHIFT>(match n {
        0..4 => _mm256_add_epi32(even[n % 4], odd[n % 4]),
        _ => _mm256_sub_epi32(even[3 - n % 4], odd[3 - n % 4]),
    }));

    // Store full rows, because a wide load after narrow stores causes a store-forwarding stall.
    let first = 8 * (side % 2) as i16;
    let widening = _mm256_add_epi16(
        _mm256_broadcastsi128_si256(_mm_setr_epi16(0, 1, 2, 3, 4, 5, 6, 7)),
        _mm256_set1_epi16(i16::MIN + first),
    );
    let side_mask = _mm256_cmpeq_epi64(
        _mm256_setr_epi64x(0, 8, 0, 8),
        _mm256_set1_epi64x(first.into()),
    );
    for index in 0..4 {
        let before = load_rows(samples, index);
        let change = permute_to_blocks(_mm256_packs_epi32(
            residual[2 * index],
            residual[2 * index + 1],
        ));
        let sum = _mm256_add_epi16(_mm256_shuffle_epi8(before, widening), change);
        let after = _mm256_blendv_epi8(before, _mm256_packus_epi16(sum, sum), side_mask);
        store_rows(samples, index, after);
    }
}
