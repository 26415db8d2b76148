//! The portable scalar kernel.

use std::array::from_fn;

use super::cells::{
    CELL_SIDE, Cell, FILTER_RADIUS, LANES, Row, Strip, TANGENT, TAPS, WEAK_EDGE_THRESHOLD, WEIGHTS,
};

type Lanes = [i16; LANES];

/// `value * factor / 2¹⁵`, rounded.
#[inline(always)]
fn scale(value: i16, factor: i16) -> i16 {
    ((i32::from(value) * i32::from(factor) + (1 << 14)) >> 15) as i16
}

/// Returns the row's contribution to H in units of 1/32, and 8 times the sum of the samples under
/// the filter.
#[inline(always)]
fn filter_row(row: &Row) -> (Lanes, Lanes) {
    let load_lanes = |x: usize| -> Lanes { from_fn(|lane| row[x + lane].into()) };
    let (mut slope, mut sum) = ([0; LANES], load_lanes(FILTER_RADIUS));
    for (tap, weight) in (1..).zip(WEIGHTS) {
        let (left, right) = (
            load_lanes(FILTER_RADIUS - tap),
            load_lanes(FILTER_RADIUS + tap),
        );
        slope = from_fn(|lane| slope[lane] + scale((right[lane] - left[lane]) << 7, weight));
        sum = from_fn(|lane| sum[lane] + left[lane] + right[lane]);
    }
    (slope.map(|x| scale(x, 1 << 12)), sum.map(|x| x << 3))
}

pub(super) fn sum_edges(strip: Strip, output: &mut [[Cell; 2]]) {
    let (mut slopes, mut sums, mut gradient_x) = ([[0; LANES]; 16], [[0; LANES]; 16], [0; LANES]);
    output.fill(Default::default());
    for y in 0..CELL_SIDE * output.len() + 2 * FILTER_RADIUS {
        (slopes[y % 16], sums[y % 16]) = filter_row(strip.row(y));
        let (entering, leaving) = (slopes[y % 16], slopes[(y + 16 - TAPS) % 16]);
        gradient_x = from_fn(|lane| gradient_x[lane] - leaving[lane] + entering[lane]);
        let Some(top) = y.checked_sub(2 * FILTER_RADIUS) else {
            continue;
        };
        let mut gradient_y: Lanes = [0; LANES];
        for (tap, weight) in (1..).zip(WEIGHTS) {
            let (above, below) = (
                sums[(y - FILTER_RADIUS - tap) % 16],
                sums[(y - FILTER_RADIUS + tap) % 16],
            );
            gradient_y =
                from_fn(|lane| gradient_y[lane] + scale(below[lane] - above[lane], 2 * weight));
        }
        for lane in 0..LANES {
            add_edge(
                &mut output[top / CELL_SIDE][lane / CELL_SIDE],
                gradient_x[lane],
                gradient_y[lane],
            );
        }
    }
}

#[inline(always)]
fn add_edge(cell: &mut Cell, gradient_x: i16, gradient_y: i16) {
    let square = i32::from(gradient_x).pow(2) + i32::from(gradient_y).pow(2);
    let strength = ((square as f32).sqrt() * 0.125 + 0.5) as u32;
    let (min_gradient, max_gradient) = (
        gradient_x.abs().min(gradient_y.abs()),
        gradient_x.abs().max(gradient_y.abs()),
    );
    let strong = if strength > WEAK_EDGE_THRESHOLD as u32 {
        strength
    } else {
        0
    };
    let axial = if min_gradient < scale(max_gradient, TANGENT) {
        strong
    } else {
        0
    };
    cell.strength += strength;
    cell.squares += strength * strength;
    cell.axial += axial;
    cell.diagonal += strong - axial;
}
