//! The kernel for 64-bit Arm processors. A register holds one row of a cell.

use archmage::intrinsics::aarch64::*;
use archmage::{NeonToken, arcane, rite};

use super::cells::{
    CELL_SIDE, Cell, FILTER_RADIUS, Row, Strip, TANGENT, TAPS, WEAK_EDGE_THRESHOLD, WEIGHTS,
};

#[rite(neon)]
fn load_widened(row: &Row, x: usize) -> int16x8_t {
    let samples: &[u8; CELL_SIDE] = row[x..]
        .first_chunk()
        .expect("x + CELL_SIDE is within the row");
    vreinterpretq_s16_u16(vmovl_u8(vld1_u8(samples)))
}

/// Returns the row's contribution to H in units of 1/32, and 8 times the sum of the samples under
/// the filter.
#[rite(neon)]
fn filter_row(row: &Row, centre: usize) -> (int16x8_t, int16x8_t) {
    let (mut slope, mut sum) = (vdupq_n_s16(0), load_widened(row, centre));
    for (tap, weight) in (1..).zip(WEIGHTS) {
        let (left, right) = (
            load_widened(row, centre - tap),
            load_widened(row, centre + tap),
        );
        let difference = vshlq_n_s16::<7>(vsubq_s16(right, left));
        slope = vaddq_s16(slope, vqrdmulhq_n_s16(difference, weight));
        sum = vaddq_s16(sum, vaddq_s16(left, right));
    }
    (vrshrq_n_s16::<3>(slope), vshlq_n_s16::<3>(sum))
}

/// Converts H and V in units of 1/32 to the edge strength r in units of 1/4.
#[rite(neon)]
fn magnitude(gradient_x: int16x4_t, gradient_y: int16x4_t) -> uint16x4_t {
    let square = vmlal_s16(vmull_s16(gradient_x, gradient_x), gradient_y, gradient_y);
    let quarters = vmulq_n_f32(vsqrtq_f32(vcvtq_f32_s32(square)), 0.125);
    vmovn_u32(vcvtq_u32_f32(vaddq_f32(quarters, vdupq_n_f32(0.5))))
}

#[rite(neon)]
fn add_edges(columns: &mut Cell<uint32x4_t>, gradient_x: int16x8_t, gradient_y: int16x8_t) {
    let low = magnitude(vget_low_s16(gradient_x), vget_low_s16(gradient_y));
    let high = magnitude(vget_high_s16(gradient_x), vget_high_s16(gradient_y));
    let strength = vcombine_u16(low, high);
    let (gradient_x, gradient_y) = (vabsq_s16(gradient_x), vabsq_s16(gradient_y));
    let (min_gradient, max_gradient) = (
        vminq_s16(gradient_x, gradient_y),
        vmaxq_s16(gradient_x, gradient_y),
    );
    let is_strong = vcgtq_u16(strength, vdupq_n_u16(WEAK_EDGE_THRESHOLD as u16));
    let is_axial = vcgtq_s16(vqrdmulhq_n_s16(max_gradient, TANGENT), min_gradient);
    let strong = vandq_u16(is_strong, strength);
    columns.strength = vpadalq_u16(columns.strength, strength);
    columns.squares = vmlal_u16(vmlal_u16(columns.squares, low, low), high, high);
    columns.axial = vpadalq_u16(columns.axial, vandq_u16(strong, is_axial));
    columns.diagonal = vpadalq_u16(columns.diagonal, vbicq_u16(strong, is_axial));
}

/// Computes the left (`SIDE` = 0) or right (`SIDE` = 1) cell of each pair.
#[rite(neon)]
fn sum_side<const SIDE: usize>(strip: Strip, output: &mut [[Cell; 2]]) {
    let zero = vdupq_n_s16(0);
    let empty = Cell::<()>::default().map(|()| vdupq_n_u32(0));
    let (mut slopes, mut sums, mut gradient_x, mut columns) = ([zero; 16], [zero; 16], zero, empty);
    for y in 0..CELL_SIDE * output.len() + 2 * FILTER_RADIUS {
        (slopes[y % 16], sums[y % 16]) = filter_row(strip.row(y), FILTER_RADIUS + CELL_SIDE * SIDE);
        let (entering, leaving) = (slopes[y % 16], slopes[(y + 16 - TAPS) % 16]);
        gradient_x = vaddq_s16(vsubq_s16(gradient_x, leaving), entering);
        let Some(top) = y.checked_sub(2 * FILTER_RADIUS) else {
            continue;
        };
        let mut gradient_y = zero;
        for (tap, weight) in (1..).zip(WEIGHTS) {
            let (above, below) = (
                sums[(y - FILTER_RADIUS - tap) % 16],
                sums[(y - FILTER_RADIUS + tap) % 16],
            );
            gradient_y = vaddq_s16(
                gradient_y,
                vqrdmulhq_n_s16(vsubq_s16(below, above), 2 * weight),
            );
        }
        add_edges(&mut columns, gradient_x, gradient_y);
        if top % CELL_SIDE == CELL_SIDE - 1 {
            output[top / CELL_SIDE][SIDE] =
                std::mem::replace(&mut columns, empty).map(|x| vaddvq_u32(x));
        }
    }
}

#[arcane]
pub(super) fn sum_edges(_token: NeonToken, strip: Strip, output: &mut [[Cell; 2]]) {
    sum_side::<0>(strip, output);
    sum_side::<1>(strip, output);
}
