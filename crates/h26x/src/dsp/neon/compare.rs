//! Sums of differences.

use archmage::intrinsics::aarch64::*;
use archmage::{NeonToken, arcane, rite};

use super::super::blocks::THRESHOLD_RATIOS;
use super::super::{Pair, Samples, Window};
use super::lanes::*;

#[rite(neon)]
fn add_sad(sum: uint16x8_t, a: uint8x16_t, b: uint8x16_t) -> uint16x8_t {
    vpadalq_u8(sum, vabdq_u8(a, b))
}

/// A macroblock's 256 differences fit in 16 bits.
#[rite(neon)]
fn reduce_sum(sads: uint16x8_t) -> u32 {
    vaddvq_u16(sads).into()
}

#[arcane]
pub(super) fn compute_sad(_token: NeonToken, source: &Samples, reference: Window) -> u32 {
    let mut sum = vdupq_n_u16(0);
    for (y, row) in source.luma().iter().enumerate() {
        sum = add_sad(sum, vld1q_u8(row), load_window(reference, 0, y));
    }
    reduce_sum(sum)
}

#[arcane]
pub(super) fn compute_cross_sads(
    _token: NeonToken,
    source: &Samples,
    reference: Window,
) -> [u32; 4] {
    let mut sums = [vdupq_n_u16(0); 4];
    let [mut above, mut centre] = each!(y in [0, 1] => load_window(reference, 1, y));
    for (y, row) in source.luma().iter().enumerate() {
        let [left, right] = each!(x in [0, 2] => load_window(reference, x, y + 1));
        let (row, below) = (vld1q_u8(row), load_window(reference, 1, y + 2));
        sums = each!(i in [0, 1, 2, 3] => add_sad(sums[i], row, [left, right, above, below][i]));
        (above, centre) = (centre, below);
    }
    each!(i in [0, 1, 2, 3] => reduce_sum(sums[i]))
}

/// Returns row `y` at the left half-sample, full-sample and right half-sample positions.
#[rite(neon)]
fn load_half_sample_row(reference: Window, y: usize) -> [uint8x16_t; 3] {
    let [left, centre, right] = each!(x in [0, 1, 2] => load_window(reference, x, y));
    [vrhaddq_u8(left, centre), centre, vrhaddq_u8(right, centre)]
}

#[rite(neon)]
fn average_rows(upper: [uint8x16_t; 3], lower: [uint8x16_t; 3]) -> [uint8x16_t; 3] {
    each!(x in [0, 1, 2] => vrhaddq_u8(upper[x], lower[x]))
}

#[arcane]
pub(super) fn compute_half_sample_sads(
    _token: NeonToken,
    source: &Samples,
    reference: Window,
) -> [u32; 9] {
    let mut sums = [vdupq_n_u16(0); 9];
    let mut centre = load_half_sample_row(reference, 1);
    let mut up = average_rows(load_half_sample_row(reference, 0), centre);
    for (y, row) in source.luma().iter().enumerate() {
        let (row, below) = (vld1q_u8(row), load_half_sample_row(reference, y + 2));
        let down = average_rows(centre, below);
        sums = each!(i in [0, 1, 2, 3, 4, 5, 6, 7, 8] => {
            add_sad(sums[i], row, [up, centre, down][i / 3][i % 3])
        });
        (up, centre) = (down, below);
    }
    each!(i in [0, 1, 2, 3, 4, 5, 6, 7, 8] => reduce_sum(sums[i]))
}

#[arcane]
pub(super) fn compute_pair_sads(_token: NeonToken, a: &Pair<u8>, b: &Pair<u8>) -> [u32; 2] {
    let mut sum = vdupq_n_u16(0);
    for (a, b) in a.iter().zip(b) {
        sum = add_sad(sum, vld1q_u8(a), vld1q_u8(b));
    }
    [
        vaddlv_u16(vget_low_u16(sum)),
        vaddlv_u16(vget_high_u16(sum)),
    ]
}

#[rite(neon)]
fn sad_to_constant(source: &Samples, level: u8) -> u32 {
    let mut sum = vdupq_n_u16(0);
    for row in source.luma() {
        sum = add_sad(sum, vld1q_u8(row), vdupq_n_u8(level));
    }
    reduce_sum(sum)
}

#[arcane]
pub(super) fn compute_deviation(_token: NeonToken, source: &Samples) -> u32 {
    sad_to_constant(source, (sad_to_constant(source, 0) / 256) as u8)
}

#[rite(neon)]
fn add_squares(sum: uint32x4_t, a: &[u8; 16], b: uint8x16_t) -> uint32x4_t {
    let distance = vabdq_u8(vld1q_u8(a), b);
    let low = vget_low_u8(distance);
    vpadalq_u16(
        vpadalq_u16(sum, vmull_u8(low, low)),
        vmull_high_u8(distance, distance),
    )
}

#[arcane]
pub(super) fn compute_sse(
    _token: NeonToken,
    source: &Samples,
    [luma, cb, cr]: [Window; 3],
) -> [u32; 2] {
    let [mut luma_sum, mut chroma_sum] = [vdupq_n_u32(0); 2];
    for (y, row) in source.luma().iter().enumerate() {
        luma_sum = add_squares(luma_sum, row, load_window(luma, 0, y));
    }
    for (y, row) in source.0[2].iter().enumerate() {
        chroma_sum = add_squares(chroma_sum, row, load_sides(cb, cr, 0, y));
    }
    [vaddvq_u32(luma_sum), vaddvq_u32(chroma_sum)]
}

#[arcane]
pub(super) fn estimate_cost(
    _token: NeonToken,
    blocks: &[[i16; 64]; 2],
    threshold: i16,
) -> [u32; 2] {
    let mut sums = [vdupq_n_s32(0); 2];
    for (y, ratios) in THRESHOLD_RATIOS.as_chunks::<8>().0.iter().enumerate() {
        let limits = vqrdmulhq_n_s16(vld1q_s16(ratios), threshold);
        sums = each!(side in [0, 1] => {
            let magnitudes = vabsq_s16(vld1q_s16(&blocks[side].as_chunks::<8>().0[y]));
            let limited = vminq_s16(magnitudes, limits);
            let mean = vrhaddq_s16(limited, magnitudes);
            let sum = vmlal_s16(sums[side], vget_low_s16(limited), vget_low_s16(mean));
            vmlal_high_s16(sum, limited, mean)
        });
    }
    each!(side in [0, 1] => vaddvq_s32(sums[side]) as u32)
}

#[arcane]
pub(super) fn find_above_threshold(
    _token: NeonToken,
    block: &[i16; 64],
    threshold: i16,
    order: &[u8; 64],
) -> u64 {
    let (rows, threshold) = (block.as_chunks::<8>().0, vdupq_n_s16(threshold));
    let exceeds = each!(y in rows => {
        vreinterpretq_u8_u16(vcgtq_s16(vabsq_s16(vld1q_s16(&rows[y])), threshold))
    });
    let [a, b, c, d] = each!(y in [0, 2, 4, 6] => vuzp1q_u8(exceeds[y], exceeds[y + 1]));
    let (table, order) = (uint8x16x4_t(a, b, c, d), order.as_chunks::<16>().0);
    // NEON has no movemask instruction, so each lane is masked to its own bit and the lanes are
    // added pairwise.
    let bit_masks = vreinterpretq_u8_u64(vdupq_n_u64(0x8040_2010_0804_0201));
    let bits =
        each!(i in [0, 1, 2, 3] => vandq_u8(vqtbl4q_u8(table, vld1q_u8(&order[i])), bit_masks));
    let nibbles = vpaddq_u8(vpaddq_u8(bits[0], bits[1]), vpaddq_u8(bits[2], bits[3]));
    vgetq_lane_u64::<0>(vreinterpretq_u64_u8(vpaddq_u8(nibbles, nibbles)))
}
