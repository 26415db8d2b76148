//! The discrete cosine transform of all four luma blocks at once.

use archmage::intrinsics::x86_64::*;
use archmage::{X64V4xToken, arcane, rite};

use super::super::cosines::{HALF_COSINES, basis};
use super::super::simd::forward_dct_lines;
use super::super::{Coefficient, Kernels, Pair, SCALE, Samples, Spectrum};
use super::lanes::*;

super::delegate_to_avx2! {
    forward_dct(source: &Samples, prediction: &Samples, pair: usize, out: &mut Spectrum);
    add_inverse_dct(block: &[Coefficient], samples: &mut Pair<u8>, side: usize);
}

#[rite(v4x)]
fn multiply_by_basis(value: __m512i, k: usize, n: usize) -> __m512i {
    _mm512_mulhrs_epi16(value, _mm512_set1_epi16(basis(&HALF_COSINES, k, n)))
}

/// Loads rows `2 * index` and `2 * index + 1` of each luma block.
#[rite(v4x)]
fn permute_to_blocks(samples: &Samples, index: usize) -> __m512i {
    let first = _mm512_set1_epi64(4 * (index % 2) as i64);
    let indices = _mm512_add_epi64(_mm512_setr_epi64(0, 2, 1, 3, 8, 10, 9, 11), first);
    let [upper, lower] = each!(i in [0, 2] => load_rows(samples, index / 2 + i));
    _mm512_permutex2var_epi64(upper, indices, lower)
}

#[arcane]
pub(super) fn forward_dct_luma(
    _token: X64V4xToken,
    source: &Samples,
    prediction: &Samples,
    out: &mut Spectrum,
) {
    let plus_minus = _mm512_set1_epi16(i16::from_le_bytes([SCALE as u8, -SCALE as u8]));
    let two_rows = each!(index in [0, 1, 2, 3] => {
        let (a, b) = (permute_to_blocks(source, index), permute_to_blocks(prediction, index));
        [_mm512_unpacklo_epi8(a, b), _mm512_unpackhi_epi8(a, b)]
    });
    let residual = each!(y in rows => _mm512_maddubs_epi16(two_rows[y / 2][y % 2], plus_minus));
    let columns = transpose(forward_dct_lines!(
        residual,
        _mm512_add_epi16,
        _mm512_sub_epi16,
        multiply_by_basis
    ));
    let rows = forward_dct_lines!(
        columns,
        _mm512_add_epi16,
        _mm512_sub_epi16,
        multiply_by_basis
    );
    each!(half in [0, 1] => {
        let [upper, lower] = each!(i in [0, 2] => {
            let (a, b) = (rows[4 * half + i], rows[4 * half + i + 1]);
            [_mm512_shuffle_i64x2::<0x44>(a, b), _mm512_shuffle_i64x2::<0xee>(a, b)]
        });
        each!(block in [0, 1, 2, 3] => {
            let (a, b) = (upper[block / 2], lower[block / 2]);
            let sides = [_mm512_shuffle_i64x2::<0x88>(a, b), _mm512_shuffle_i64x2::<0xdd>(a, b)];
            _mm512_storeu_si512(&mut out.blocks[block].as_chunks_mut::<32>().0[half], sides[block % 2]);
        });
    });

    let [mut energy, mut peak] = [_mm512_setzero_si512(); 2];
    for row in rows {
        energy = _mm512_add_epi32(energy, _mm512_madd_epi16(row, row));
        peak = _mm512_max_epi16(peak, _mm512_abs_epi16(row));
    }
    energy = _mm512_add_epi32(energy, _mm512_bsrli_epi128::<8>(energy));
    energy = _mm512_add_epi32(energy, _mm512_bsrli_epi128::<4>(energy));
    _mm_storeu_si128(
        &mut out.energy.as_chunks_mut::<4>().0[0],
        gather_first_elements(energy),
    );
    peak = _mm512_max_epi16(peak, _mm512_bsrli_epi128::<8>(peak));
    peak = _mm512_max_epi16(peak, _mm512_bsrli_epi128::<4>(peak));
    peak = _mm512_max_epi16(peak, _mm512_bsrli_epi128::<2>(peak));
    let peaks = _mm_cvtepi32_epi16(gather_first_elements(peak));
    _mm_storeu_si64(&mut out.peak.as_chunks_mut::<4>().0[0], peaks);
}
