//! Register loads, stores and shuffles.

use archmage::intrinsics::x86_64::*;
use archmage::rite;

pub(super) use super::super::each;
use super::super::{Pair, Window};

/// Eight registers of 16-bit values: a block in each half.
pub(super) type Rows = [__m256i; 8];

/// Loads rows `2 * index` and `2 * index + 1`.
#[rite(v3)]
pub(super) fn load_rows(rows: &[[u8; 16]], index: usize) -> __m256i {
    _mm256_loadu_si256(&rows.as_flattened().as_chunks::<32>().0[index])
}

#[rite(v3)]
pub(super) fn store_rows(rows: &mut [[u8; 16]], index: usize, value: __m256i) {
    _mm256_storeu_si256(
        &mut rows.as_flattened_mut().as_chunks_mut::<32>().0[index],
        value,
    );
}

/// Loads 16 samples from each of rows `y` and `y + 1`.
#[rite(v3)]
pub(super) fn load_window(window: Window, x: usize, y: usize) -> __m256i {
    _mm256_loadu2_m128i(window.row::<16>(x, y + 1), window.row::<16>(x, y))
}

/// Loads 16 samples from each of rows `y` and `y + 8`.
#[rite(v3)]
pub(super) fn load_rows_8_apart(window: Window, x: usize, y: usize) -> __m256i {
    _mm256_loadu2_m128i(window.row::<16>(x, y + 8), window.row::<16>(x, y))
}

#[rite(v3)]
pub(super) fn widen(row: &[u8; 16]) -> __m256i {
    _mm256_cvtepu8_epi16(_mm_loadu_si128(row))
}

/// Swaps the two middle 64-bit elements, which converts two rows of a `Pair` between row order and
/// block order.
#[rite(v3)]
pub(super) fn permute_to_blocks(value: __m256i) -> __m256i {
    _mm256_permute4x64_epi64::<0b11_01_10_00>(value)
}

/// Stores with clipping to 0…255.
#[rite(v3)]
pub(super) fn narrow(rows: Rows, out: &mut Pair<u8>) {
    for index in 0..4 {
        let packed = _mm256_packus_epi16(rows[2 * index], rows[2 * index + 1]);
        store_rows(out, index, permute_to_blocks(packed));
    }
}

/// Transposes both blocks.
#[rite(v3)]
pub(super) fn transpose(r: Rows) -> Rows {
    let low = each!(i in [0, 2, 4, 6] => _mm256_unpacklo_epi16(r[i], r[i + 1]));
    let high = each!(i in [0, 2, 4, 6] => _mm256_unpackhi_epi16(r[i], r[i + 1]));
    let [upper, lower] = each!(i in [0, 2] => [
        _mm256_unpacklo_epi32(low[i], low[i + 1]),
        _mm256_unpackhi_epi32(low[i], low[i + 1]),
        _mm256_unpacklo_epi32(high[i], high[i + 1]),
        _mm256_unpackhi_epi32(high[i], high[i + 1]),
    ]);
    each!(i in rows => match i % 2 {
        0 => _mm256_unpacklo_epi64(upper[i / 2], lower[i / 2]),
        _ => _mm256_unpackhi_epi64(upper[i / 2], lower[i / 2]),
    })
}

#[rite(v3)]
pub(super) fn split_halves(value: __m256i) -> [__m128i; 2] {
    [
        _mm256_castsi256_si128(value),
        _mm256_extracti128_si256::<1>(value),
    ]
}

/// The sum of the 32-bit values in each half.
#[rite(v3)]
pub(super) fn sum_halves(value: __m256i) -> [u32; 2] {
    let value = _mm256_add_epi32(value, _mm256_shuffle_epi32::<0b01_00_11_10>(value));
    let [low, high] = split_halves(_mm256_add_epi32(
        value,
        _mm256_shuffle_epi32::<0b10_11_00_01>(value),
    ));
    [
        _mm_cvtsi128_si32(low) as u32,
        _mm_cvtsi128_si32(high) as u32,
    ]
}

/// The sums of the even and of the odd 64-bit values.
#[rite(v3)]
pub(super) fn sum_sads(sads: __m256i) -> [u32; 2] {
    let [low, high] = split_halves(sads);
    let sum = _mm_add_epi32(low, high);
    [
        _mm_cvtsi128_si32(sum) as u32,
        _mm_extract_epi32::<2>(sum) as u32,
    ]
}
