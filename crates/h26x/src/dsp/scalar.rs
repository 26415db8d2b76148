//! The kernels in plain Rust, for any processor.

use std::array::from_fn;

use super::blocks::THRESHOLD_RATIOS;
use super::cosines::{COLUMN_SHIFT, COSINES, HALF_COSINES, ROW_SHIFT, basis};
use super::{Coefficient, Kernels, Pair, Phase, SCALE, Samples, Spectrum, Strengths, Window};
use ratecontrol_core::cpu::Scalar;

fn sum_over_luma(source: &Samples, reference: impl Fn(usize, usize) -> u8) -> u32 {
    let row = |(y, row): (usize, &[u8; 16])| -> u32 {
        (0..16)
            .map(|x| u32::from(row[x].abs_diff(reference(x, y))))
            .sum()
    };
    source.luma().iter().enumerate().map(row).sum()
}

fn average(a: u8, b: u8) -> u8 {
    (u16::from(a) + u16::from(b)).div_ceil(2) as u8
}

fn interpolate<const N: usize>(reference: Window, phase: Phase, y: usize) -> [u8; N] {
    let (right, below) = (usize::from(phase.right), y + usize::from(phase.down));
    let taps =
        [(0, y), (right, y), (0, below), (right, below)].map(|(x, y)| reference.row::<N>(x, y));
    from_fn(|x| {
        let sum: u16 = taps.iter().map(|row| u16::from(row[x])).sum();
        ((sum + 2 - u16::from(phase.round_down)) / 4) as u8
    })
}

/// Multiplies `value` by the Q15 `fraction`, with rounding.
fn multiply(value: i16, fraction: i16) -> i16 {
    ((i32::from(value) * i32::from(fraction) + (1 << 14)) >> 15) as i16
}

fn forward_dct_1d(x: [i16; 8]) -> [i16; 8] {
    let multiply_by_basis = |value, k, n| multiply(value, basis(&HALF_COSINES, k, n));
    let sums: [i16; 4] = from_fn(|n| x[n] + x[7 - n]);
    from_fn(|k| match k {
        0 => multiply_by_basis(sums[0] + sums[3] + (sums[1] + sums[2]), 0, 0),
        4 => multiply_by_basis(sums[0] + sums[3] - (sums[1] + sums[2]), 0, 0),
        2 | 6 => (0..2)
            .map(|n| multiply_by_basis(sums[n] - sums[3 - n], k, n))
            .sum(),
        _ => (0..4)
            .map(|n| multiply_by_basis(x[n] - x[7 - n], k, n))
            .sum(),
    })
}

fn inverse_dct_1d(x: [i16; 8], shift: i32) -> [i16; 8] {
    from_fn(|n| {
        let terms = (0..8).map(|k| i32::from(x[k]) * i32::from(basis(&COSINES, k, n)));
        (terms.fold(1 << (shift - 1), i32::wrapping_add) >> shift).clamp(-32768, 32767) as i16
    })
}

/// The inverse transform of a block, column by column.
pub(super) fn inverse_dct(block: &[Coefficient]) -> [[i16; 8]; 8] {
    let mut rows = [[0; 8]; 8];
    for coefficient in block {
        let (u, v) = coefficient.frequencies();
        rows[v][u] = coefficient.value;
    }
    let rows = rows.map(|row| inverse_dct_1d(row, ROW_SHIFT));
    from_fn(|x| inverse_dct_1d(rows.map(|row| row[x]), COLUMN_SHIFT))
}

fn filter_edge(samples: [u8; 4], strength: u8) -> [u8; 4] {
    let [a, b, c, d] = samples.map(i16::from);
    let step = (a - 4 * b + 4 * c - d) / 8;
    let ramp = step.abs().min(2 * i16::from(strength) - step.abs()).max(0);
    let (inner, outer) = (
        ramp * step.signum(),
        ((a - d) / 4).clamp(-(ramp / 2), ramp / 2),
    );
    [a - outer, b + inner, c - inner, d + outer].map(|sample| sample.clamp(0, 255) as u8)
}

impl Kernels for Scalar {
    fn run<R>(self, work: impl FnOnce() -> R) -> R {
        work()
    }

    fn compute_sad(self, source: &Samples, reference: Window) -> u32 {
        sum_over_luma(source, |x, y| reference.row::<16>(0, y)[x])
    }

    fn compute_cross_sads(self, source: &Samples, reference: Window) -> [u32; 4] {
        [(0, 1), (2, 1), (1, 0), (1, 2)]
            .map(|(dx, dy)| sum_over_luma(source, |x, y| reference.row::<16>(dx, y + dy)[x]))
    }

    fn compute_half_sample_sads(self, source: &Samples, reference: Window) -> [u32; 9] {
        from_fn(|position| {
            let (dx, dy) = (position % 3, position / 3);
            let horizontal =
                |x, y| average(reference.row::<16>(1, y)[x], reference.row::<16>(dx, y)[x]);
            sum_over_luma(source, |x, y| {
                average(horizontal(x, y + 1), horizontal(x, y + dy))
            })
        })
    }

    fn compute_pair_sads(self, a: &Pair<u8>, b: &Pair<u8>) -> [u32; 2] {
        [0, 8].map(|left| {
            (0..64)
                .map(|i| u32::from(a[i / 8][left + i % 8].abs_diff(b[i / 8][left + i % 8])))
                .sum()
        })
    }

    fn compute_deviation(self, source: &Samples) -> u32 {
        let mean = (sum_over_luma(source, |_, _| 0) / 256) as u8;
        sum_over_luma(source, |_, _| mean)
    }

    fn compute_sse(self, source: &Samples, [luma, cb, cr]: [Window; 3]) -> [u32; 2] {
        let squares = |a: &[u8], b: &[u8]| -> u32 {
            a.iter()
                .zip(b)
                .map(|(a, b)| u32::from(a.abs_diff(*b)).pow(2))
                .sum()
        };
        let chroma = |(y, row): (usize, &[u8; 16])| {
            squares(&row[..8], cb.row::<8>(0, y)) + squares(&row[8..], cr.row::<8>(0, y))
        };
        let luma = (0..16).map(|y| squares(&source.luma()[y], luma.row::<16>(0, y)));
        [luma.sum(), source.0[2].iter().enumerate().map(chroma).sum()]
    }

    fn predict_luma(self, reference: Window, phase: Phase, out: &mut Samples) {
        for (y, row) in out.luma_mut().iter_mut().enumerate() {
            *row = interpolate(reference, phase, y);
        }
    }

    fn predict_pair(self, left: Window, right: Window, phase: Phase, out: &mut Pair<u8>) {
        for (y, row) in out.iter_mut().enumerate() {
            row[..8].copy_from_slice(&interpolate::<8>(left, phase, y));
            row[8..].copy_from_slice(&interpolate::<8>(right, phase, y));
        }
    }

    fn apply_loop_filter(self, pair: &mut Pair<u8>) {
        let taps = |i: usize| {
            if matches!(i % 8, 0 | 7) {
                [i; 4]
            } else {
                [i - 1, i, i, i + 1]
            }
        };
        let down: Pair<u16> =
            from_fn(|y| from_fn(|x| taps(y).iter().map(|&y| u16::from(pair[y][x])).sum()));
        *pair = down.map(|row| {
            from_fn(|x| ((taps(x).iter().map(|&x| row[x]).sum::<u16>() + 8) / 16) as u8)
        });
    }

    fn forward_dct(self, source: &Samples, prediction: &Samples, pair: usize, out: &mut Spectrum) {
        for side in 0..2 {
            let sample =
                |samples: &Samples, x: usize, y: usize| i16::from(samples.0[pair][y][8 * side + x]);
            let residual = |x, y| (sample(source, x, y) - sample(prediction, x, y)) * SCALE as i16;
            let columns: [_; 8] = from_fn(|x| forward_dct_1d(from_fn(|y| residual(x, y))));
            let rows: [_; 8] = from_fn(|v| forward_dct_1d(columns.map(|column| column[v])));
            let (index, block) = (2 * pair + side, from_fn(|i| rows[i % 8][i / 8]));
            let magnitudes = block.map(i16::unsigned_abs);
            out.blocks[index] = block;
            out.energy[index] = magnitudes
                .iter()
                .map(|&magnitude| u32::from(magnitude).pow(2))
                .sum();
            out.peak[index] = magnitudes.into_iter().fold(0, u16::max);
        }
    }

    fn estimate_cost(self, blocks: &[[i16; 64]; 2], threshold: i16) -> [u32; 2] {
        let cost = |(value, ratio): (&i16, &i16)| {
            let magnitude = u32::from(value.unsigned_abs());
            let limited = magnitude.min(multiply(threshold, *ratio) as u32);
            limited * (limited + magnitude).div_ceil(2)
        };
        (blocks.each_ref()).map(|block| block.iter().zip(&THRESHOLD_RATIOS).map(cost).sum())
    }

    fn find_above_threshold(self, block: &[i16; 64], threshold: i16, order: &[u8; 64]) -> u64 {
        let is_above = |position: u8| block[usize::from(position)].wrapping_abs() > threshold;
        (0..64).map(|i| u64::from(is_above(order[i])) << i).sum()
    }

    fn add_inverse_dct(self, block: &[Coefficient], samples: &mut Pair<u8>, side: usize) {
        for (x, column) in inverse_dct(block).iter().enumerate() {
            for (row, residual) in samples.iter_mut().zip(column) {
                let sample = &mut row[8 * side + x];
                *sample = (i16::from(*sample) + residual).clamp(0, 255) as u8;
            }
        }
    }

    fn deblock(self, tiles: &mut Pair<u8>, strengths: Strengths) {
        for x in 0..16 {
            let filtered = filter_edge(from_fn(|i| tiles[2 + i][x]), strengths.horizontal[x / 4]);
            for (row, sample) in tiles[2..].iter_mut().zip(filtered) {
                row[x] = sample;
            }
        }
        for (y, row) in tiles.iter_mut().enumerate() {
            for (tile, samples) in row.as_chunks_mut::<8>().0.iter_mut().enumerate() {
                let filtered = filter_edge(
                    from_fn(|i| samples[2 + i]),
                    strengths.vertical[2 * tile + y / 4],
                );
                samples[2..6].copy_from_slice(&filtered);
            }
        }
    }
}
