//! Register loads, stores and shuffles.

use archmage::intrinsics::aarch64::*;
use archmage::rite;

use super::super::Window;
pub(super) use super::super::each;

/// One block of 16-bit values.
pub(super) type Rows = [int16x8_t; 8];

#[rite(neon)]
pub(super) fn load_window(window: Window, x: usize, y: usize) -> uint8x16_t {
    vld1q_u8(window.row::<16>(x, y))
}

/// Loads eight samples from each of `left` and `right`.
#[rite(neon)]
pub(super) fn load_sides(left: Window, right: Window, x: usize, y: usize) -> uint8x16_t {
    vcombine_u8(vld1_u8(left.row::<8>(x, y)), vld1_u8(right.row::<8>(x, y)))
}

/// Loads the left (`side` 0) or right (`side` 1) eight samples of `row`.
#[rite(neon)]
pub(super) fn load_side(row: &[u8; 16], side: usize) -> uint8x8_t {
    vld1_u8(&row.as_chunks::<8>().0[side])
}

#[rite(neon)]
pub(super) fn widen(row: &[u8; 16], side: usize) -> int16x8_t {
    vreinterpretq_s16_u16(vmovl_u8(load_side(row, side)))
}

/// Stores with clipping to 0…255.
#[rite(neon)]
pub(super) fn narrow(value: int16x8_t, row: &mut [u8; 16], side: usize) {
    vst1_u8(&mut row.as_chunks_mut::<8>().0[side], vqmovun_s16(value));
}

/// Transposes by interleaving rows `i` and `i + 4` three times.
#[rite(neon)]
pub(super) fn transpose(mut rows: Rows) -> Rows {
    for _ in 0..3 {
        rows = each!(i in rows => match i % 2 {
            0 => vzip1q_s16(rows[i / 2], rows[i / 2 + 4]),
            _ => vzip2q_s16(rows[i / 2], rows[i / 2 + 4]),
        });
    }
    rows
}
