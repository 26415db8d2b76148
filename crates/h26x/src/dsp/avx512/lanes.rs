//! Register loads, stores and shuffles.

use archmage::intrinsics::x86_64::*;
use archmage::rite;

pub(super) use super::super::each;
use super::super::{Samples, Window};

/// Sixteen rows of sixteen samples, four in each register.
pub(super) type Luma = [__m512i; 4];

/// Loads four rows starting at `4 * index`. The chroma rows follow the luma rows.
#[rite(v4x)]
pub(super) fn load_rows(samples: &Samples, index: usize) -> __m512i {
    let bytes = samples.0.as_flattened().as_flattened();
    _mm512_loadu_si512(&bytes.as_chunks::<64>().0[index])
}

#[rite(v4x)]
pub(super) fn store_luma(luma: Luma, out: &mut Samples) {
    let quarters = out.luma_mut().as_flattened_mut().as_chunks_mut::<64>().0;
    each!(index in [0, 1, 2, 3] => _mm512_storeu_si512(&mut quarters[index], luma[index]));
}

#[rite(v4x)]
pub(super) fn join_halves(low: __m256i, high: __m256i) -> __m512i {
    _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high)
}

/// Broadcasts 16 samples of row `y` to all four lanes.
#[rite(v4x)]
pub(super) fn broadcast_row(window: Window, x: usize, y: usize) -> __m512i {
    _mm512_broadcast_i32x4(_mm_loadu_si128(window.row::<16>(x, y)))
}

/// Sixteen rows of 32 samples, from which [`extract_block`] takes a block at any column.
pub(super) struct Strip([__m512i; 8]);

#[rite(v4x)]
pub(super) fn load_strip(window: Window, y: usize) -> Strip {
    Strip(each!(index in rows => {
        let [upper, lower] = each!(i in [0, 1] => _mm256_loadu_si256(window.row::<32>(0, y + 2 * index + i)));
        join_halves(upper, lower)
    }))
}

/// Extracts the 16×16 block that starts at column `x` of the strip.
#[rite(v4x)]
pub(super) fn extract_block(Strip(rows): &Strip, x: usize) -> Luma {
    const INDICES: [u8; 64] = {
        let (mut indices, mut index) = ([0; 64], 0);
        while index < 64 {
            indices[index] = (index / 16 * 32 + index % 16) as u8;
            index += 1;
        }
        indices
    };
    let indices = _mm512_add_epi8(_mm512_loadu_si512(&INDICES), _mm512_set1_epi8(x as i8));
    each!(i in [0, 2, 4, 6] => _mm512_permutex2var_epi8(rows[i], indices, rows[i + 1]))
}

/// Transposes four blocks of 16-bit values, of which each register holds a row.
#[rite(v4x)]
pub(super) fn transpose(r: [__m512i; 8]) -> [__m512i; 8] {
    let low = each!(i in [0, 2, 4, 6] => _mm512_unpacklo_epi16(r[i], r[i + 1]));
    let high = each!(i in [0, 2, 4, 6] => _mm512_unpackhi_epi16(r[i], r[i + 1]));
    let [upper, lower] = each!(i in [0, 2] => [
        _mm512_unpacklo_epi32(low[i], low[i + 1]),
        _mm512_unpackhi_epi32(low[i], low[i + 1]),
        _mm512_unpacklo_epi32(high[i], high[i + 1]),
        _mm512_unpackhi_epi32(high[i], high[i + 1]),
    ]);
    each!(i in rows => match i % 2 {
        0 => _mm512_unpacklo_epi64(upper[i / 2], lower[i / 2]),
        _ => _mm512_unpackhi_epi64(upper[i / 2], lower[i / 2]),
    })
}

/// Gathers the first 32-bit element of each 128-bit lane.
#[rite(v4x)]
pub(super) fn gather_first_elements(value: __m512i) -> __m128i {
    let indices = _mm512_zextsi128_si512(_mm_setr_epi32(0, 4, 8, 12));
    _mm512_castsi512_si128(_mm512_permutexvar_epi32(indices, value))
}
