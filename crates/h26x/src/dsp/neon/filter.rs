//! Interpolation and the loop filters.

use archmage::intrinsics::aarch64::*;
use archmage::{NeonToken, arcane, rite};

use super::super::{Pair, Phase, Samples, Strengths, Window};
use super::lanes::*;

#[rite(neon)]
fn add_widening(a: uint8x16_t, b: uint8x16_t) -> [uint16x8_t; 2] {
    [
        vaddl_u8(vget_low_u8(a), vget_low_u8(b)),
        vaddl_high_u8(a, b),
    ]
}

/// Fills the rows of `$out` by interpolating the samples that `$load` returns for a column and row.
macro_rules! interpolate {
    ($out:expr, $phase:expr, |$x:ident, $y:ident| $load:expr) => {{
        let (load, phase) = (|$x: usize, $y: usize| $load, $phase);
        let (right, down) = (usize::from(phase.right), usize::from(phase.down));
        let rows = $out.iter_mut().enumerate();
        match (right + down, phase.round_down) {
            (0, _) => rows.for_each(|(y, row)| vst1q_u8(row, load(0, y))),
            (1, false) => rows
                .for_each(|(y, row)| vst1q_u8(row, vrhaddq_u8(load(0, y), load(right, y + down)))),
            (1, true) => rows
                .for_each(|(y, row)| vst1q_u8(row, vhaddq_u8(load(0, y), load(right, y + down)))),
            (_, round_down) => {
                let rounding = vdupq_n_u16(2 - u16::from(round_down));
                let mut upper = add_widening(load(0, 0), load(1, 0));
                for (y, row) in rows {
                    let lower = add_widening(load(0, y + 1), load(1, y + 1));
                    let [low, high] =
                        each!(i in [0, 1] => vaddq_u16(vaddq_u16(upper[i], lower[i]), rounding));
                    vst1q_u8(row, vshrn_high_n_u16::<2>(vshrn_n_u16::<2>(low), high));
                    upper = lower;
                }
            }
        }
    }};
}

#[arcane]
pub(super) fn predict_luma(_token: NeonToken, reference: Window, phase: Phase, out: &mut Samples) {
    interpolate!(out.luma_mut(), phase, |x, y| load_window(reference, x, y));
}

#[arcane]
pub(super) fn predict_pair(
    _token: NeonToken,
    left: Window,
    right: Window,
    phase: Phase,
    out: &mut Pair<u8>,
) {
    interpolate!(out, phase, |x, y| load_sides(left, right, x, y));
}

#[rite(neon)]
fn apply_121_filter(before: int16x8_t, middle: int16x8_t, after: int16x8_t) -> int16x8_t {
    vmlaq_n_s16(vaddq_s16(before, after), middle, 2)
}

#[rite(neon)]
fn shuffle(row: int16x8_t, bytes: &[u8; 16]) -> int16x8_t {
    vreinterpretq_s16_u8(vqtbl1q_u8(vreinterpretq_u8_s16(row), vld1q_u8(bytes)))
}

#[arcane]
pub(super) fn apply_loop_filter(_token: NeonToken, pair: &mut Pair<u8>) {
    // At a block boundary, the sample itself replaces both neighbour taps.
    const BEFORE: [u8; 16] = [0, 1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 14, 15];
    const AFTER: [u8; 16] = [0, 1, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 14, 15];
    for side in 0..2 {
        let rows = each!(y in rows => widen(&pair[y], side));
        each!(y in rows => {
            let tap_distance = usize::from(!matches!(y, 0 | 7));
            let down = apply_121_filter(rows[y - tap_distance], rows[y], rows[y + tap_distance]);
            let sum = apply_121_filter(shuffle(down, &BEFORE), down, shuffle(down, &AFTER));
            narrow(vrshrq_n_s16::<4>(sum), &mut pair[y], side)
        });
    }
}

#[rite(neon)]
fn copy_sign(magnitude: int16x8_t, sign: int16x8_t) -> int16x8_t {
    vbslq_s16(vcltzq_s16(sign), vnegq_s16(magnitude), magnitude)
}

/// Filters between rows 3 and 4, with a strength for each run of four columns.
#[rite(neon)]
fn filter_edge(mut rows: Rows, [left, right]: [u8; 2]) -> Rows {
    let limit = vcombine_s16(
        vdup_n_s16(2 * i16::from(left)),
        vdup_n_s16(2 * i16::from(right)),
    );
    let outer_step = vsubq_s16(rows[2], rows[5]);
    let step = vmlaq_n_s16(outer_step, vsubq_s16(rows[4], rows[3]), 4);
    let magnitude = vshrq_n_s16::<3>(vabsq_s16(step));
    let ramp = vminq_s16(
        magnitude,
        vmaxq_s16(vsubq_s16(limit, magnitude), vdupq_n_s16(0)),
    );
    let outer_magnitude = vshrq_n_s16::<2>(vabsq_s16(outer_step));
    let outer = copy_sign(
        vminq_s16(outer_magnitude, vshrq_n_s16::<1>(ramp)),
        outer_step,
    );
    let inner = copy_sign(ramp, step);
    let clip = |row| vreinterpretq_s16_u16(vmovl_u8(vqmovun_s16(row)));
    rows[2] = vsubq_s16(rows[2], outer);
    rows[3] = clip(vaddq_s16(rows[3], inner));
    rows[4] = clip(vsubq_s16(rows[4], inner));
    rows[5] = vaddq_s16(rows[5], outer);
    rows
}

#[arcane]
pub(super) fn deblock(_token: NeonToken, tiles: &mut Pair<u8>, strengths: Strengths) {
    for side in 0..2 {
        let rows = each!(y in rows => widen(&tiles[y], side));
        let rows = filter_edge(rows, strengths.horizontal.as_chunks().0[side]);
        let columns = filter_edge(transpose(rows), strengths.vertical.as_chunks().0[side]);
        for (value, row) in transpose(columns).into_iter().zip(&mut *tiles) {
            narrow(value, row, side);
        }
    }
}
