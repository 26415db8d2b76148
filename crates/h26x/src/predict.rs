//! Motion compensation.

use std::array::from_fn;

use super::dsp::{Kernels, Pair, Phase, Samples, Window};
use super::format::{Annexes, PictureHeader, Standard};
use super::frame::Frame;
use super::macroblock::{Macroblock, Mode, Vector};

/// Predicts the macroblock at (`column`, `row`) from the previous picture.
#[derive(Clone, Copy)]
pub(super) struct Predictor<'a, K> {
    pub kernels: K,
    pub reference: &'a Frame,
    pub header: &'a PictureHeader,
    pub column: usize,
    pub row: usize,
}

impl<'a, K: Kernels> Predictor<'a, K> {
    #[inline(always)]
    fn phase(&self, vector: Vector) -> Phase {
        Phase {
            right: vector.x & 1 != 0,
            down: vector.y & 1 != 0,
            round_down: self.header.round_down,
        }
    }

    /// Buffer offset of the reference block at the full-sample part of `vector`. Both chroma planes
    /// have the same layout.
    #[inline(always)]
    fn reference_offset(&self, plane: usize, vector: Vector) -> usize {
        let size = if plane == 0 { 16 } else { 8 };
        let (x, y) = (size * self.column as i32, size * self.row as i32);
        self.reference.0[plane]
            .clamped_offset(x + i32::from(vector.x >> 1), y + i32::from(vector.y >> 1))
    }

    /// The co-located macroblock of the reference picture.
    #[inline(always)]
    pub fn colocated_windows(&self) -> [Window<'a>; 3] {
        let [luma, cb, cr] = &self.reference.0;
        let chroma = cb.sample_offset(8 * self.column, 8 * self.row);
        [
            luma.window(luma.sample_offset(16 * self.column, 16 * self.row)),
            cb.window(chroma),
            cr.window(chroma),
        ]
    }

    #[inline(always)]
    pub fn interpolate_luma(&self, vector: Vector, out: &mut Samples) {
        self.kernels.predict_luma(
            self.reference.0[0].window(self.reference_offset(0, vector)),
            self.phase(vector),
            out,
        );
    }

    /// Predicts one luma block into both halves of the returned pair.
    #[inline(always)]
    pub fn interpolate_block(&self, block: usize, vector: Vector) -> Pair<u8> {
        let window = self.reference.0[0].window(self.reference_offset(
            0,
            vector + Vector::new(block as i16 % 2 * 16, block as i16 / 2 * 16),
        ));
        let mut pair = Pair::default();
        self.kernels
            .predict_pair(window, window, self.phase(vector), &mut pair);
        pair
    }

    #[inline(always)]
    fn interpolate_chroma(&self, [a, b, c, d]: [Vector; 4], out: &mut Samples) {
        let vector = match self.header.format.standard {
            Standard::H261 => Vector::new(a.x / 4 * 2, a.y / 4 * 2),
            Standard::H263 => {
                // The sum is in sixteenths of a chroma sample. Rounding is biased towards the
                // half-sample position.
                let round =
                    |sum: i16| (sum >> 4) * 2 + i16::from(sum & 15 > 2) + i16::from(sum & 15 > 13);
                let sum = a + b + c + d;
                Vector::new(round(sum.x), round(sum.y))
            }
        };
        let ([_, cb, cr], offset) = (&self.reference.0, self.reference_offset(1, vector));
        self.kernels.predict_pair(
            cb.window(offset),
            cr.window(offset),
            self.phase(vector),
            &mut out.0[2],
        );
    }

    #[inline(always)]
    pub fn copy_colocated(&self, out: &mut Samples) {
        let [luma, cb, cr] = self.colocated_windows();
        for (y, row) in out.luma_mut().iter_mut().enumerate() {
            *row = *luma.row(0, y);
        }
        for (y, row) in out.0[2].iter_mut().enumerate() {
            row[..8].copy_from_slice(cb.row::<8>(0, y));
            row[8..].copy_from_slice(cr.row::<8>(0, y));
        }
    }

    pub fn predict(&self, mode: Mode, vectors: [Vector; 4], out: &mut Samples) {
        self.kernels.run(
            #[inline(always)]
            || {
                self.predict_luma(mode, vectors, out);
                self.predict_chroma(mode, vectors, out);
            },
        );
    }

    #[inline(always)]
    pub fn predict_luma(&self, mode: Mode, vectors: [Vector; 4], out: &mut Samples) {
        if mode == Mode::FourVectors {
            for (block, vector) in vectors.into_iter().enumerate() {
                store_block(block, &self.interpolate_block(block, vector), out);
            }
        } else {
            self.interpolate_luma(vectors[0], out);
        }
        if mode == Mode::Filtered {
            for pair in &mut out.0[..2] {
                self.kernels.apply_loop_filter(pair);
            }
        }
    }

    #[inline(always)]
    pub fn predict_chroma(&self, mode: Mode, vectors: [Vector; 4], out: &mut Samples) {
        self.interpolate_chroma(vectors, out);
        if mode == Mode::Filtered {
            self.kernels.apply_loop_filter(&mut out.0[2]);
        }
    }

    /// H.263 Annex F: each luma block blends in the predictions by its four neighbours' vectors.
    /// `macroblocks` is the whole picture.
    pub fn predict_overlapped(&self, macroblocks: &[Macroblock], out: &mut Samples) {
        let columns = self.header.format.grid().columns;
        let current = &macroblocks[self.row * columns + self.column];
        let neighbour = |present: bool, offset: isize| {
            let neighbour = present.then(|| {
                &macroblocks[(self.row * columns + self.column).wrapping_add_signed(offset)]
            });
            let across_slices = |other: &Macroblock| {
                self.header.format.uses(Annexes::K) && other.segment != current.segment
            };
            neighbour.filter(|other| other.mode != Mode::Intra && !across_slices(other))
        };
        let above = neighbour(self.row > 0, -(columns as isize));
        let sides = [
            neighbour(self.column > 0, -1),
            neighbour(self.column + 1 < columns, 1),
        ];
        self.kernels.run(
            #[inline(always)]
            || {
                for (block, vector) in current.vectors.into_iter().enumerate() {
                    let select_vector = |other: Option<&Macroblock>, block: usize| {
                        other.map_or(vector, |other| other.vectors[block])
                    };
                    let (up, down) = if block < 2 {
                        (above, Some(current))
                    } else {
                        (Some(current), None)
                    };
                    let (left, right) = if block % 2 == 0 {
                        (sides[0], Some(current))
                    } else {
                        (Some(current), sides[1])
                    };
                    let remote = [
                        select_vector(up, block ^ 2),
                        select_vector(down, block ^ 2),
                        select_vector(left, block ^ 1),
                        select_vector(right, block ^ 1),
                    ];
                    let centre = self.interpolate_block(block, vector);
                    let mut remote_predictions = [centre; 4];
                    for (prediction, remote) in remote_predictions.iter_mut().zip(remote) {
                        if remote != vector {
                            *prediction = self.interpolate_block(block, remote);
                        }
                    }
                    store_block(block, &blend_predictions(&centre, &remote_predictions), out);
                }
                self.interpolate_chroma(current.vectors, out);
            },
        );
    }
}

#[inline(always)]
fn store_block(block: usize, samples: &Pair<u8>, out: &mut Samples) {
    for (row, samples) in out.0[block / 2].iter_mut().zip(samples) {
        row[block % 2 * 8..][..8].copy_from_slice(&samples[..8]);
    }
}

/// Annex F's weights in eighths, for the upper half of a block; the lower half mirrors it.
const VERTICAL_WEIGHTS: [[u16; 8]; 4] = [[2; 8], [1, 1, 2, 2, 2, 2, 1, 1], [1; 8], [1; 8]];
const HORIZONTAL_WEIGHTS: [[u16; 8]; 4] = [
    [2, 1, 1, 1, 1, 1, 1, 2],
    [2, 2, 1, 1, 1, 1, 2, 2],
    [2, 2, 1, 1, 1, 1, 2, 2],
    [2, 2, 1, 1, 1, 1, 2, 2],
];

#[inline(always)]
fn blend_predictions(centre: &Pair<u8>, [up, down, left, right]: &[Pair<u8>; 4]) -> Pair<u8> {
    let mut out = Pair::default();
    for (y, row) in out.iter_mut().enumerate() {
        let (vertical, from_edge) = if y < 4 {
            (&up[y], y)
        } else {
            (&down[y], 7 - y)
        };
        let horizontal: [u8; 8] = from_fn(|x| if x < 4 { left[y][x] } else { right[y][x] });
        for x in 0..8 {
            let (v, h) = (
                VERTICAL_WEIGHTS[from_edge][x],
                HORIZONTAL_WEIGHTS[from_edge][x],
            );
            let sum = (8 - v - h) * u16::from(centre[y][x])
                + v * u16::from(vertical[x])
                + h * u16::from(horizontal[x]);
            row[x] = ((sum + 4) / 8) as u8;
        }
    }
    out
}
