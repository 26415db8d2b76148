//! The two features of the ITS reduced-reference metric, and the Join score that compares them.

use std::ops::Range;

use super::dsp::{CELL_SIDE, Cell, FILTER_RADIUS, STRENGTH_SCALE, Strip, sum_edges};
use ratecontrol_core::control::frame::Luma;
use ratecontrol_core::cpu::Cpu;

/// Offset of the cell grid in samples. It exceeds `FILTER_RADIUS` and aligns cells with codec
/// blocks.
const BORDER: usize = 8;
/// Lower bound of f1, in units of edge strength.
const DETAIL_FLOOR: f64 = 12.0;
/// Lower bound of the numerator and the denominator of f2, in units of edge strength.
const EDGE_FLOOR: f64 = 3.0;
/// Fraction of the regions, worst first, that spatial pooling averages.
const WORST_REGION_RATIO: f64 = 0.05;
/// Weights of f1 loss, f2 loss and f2 gain. They have not been checked against the 1999 paper.
const JOIN_WEIGHTS: [f64; 3] = [0.38, 0.39, 0.23];
/// Exponent of `dilution_factor`, fitted to packet-loss impairments. Impairments that are
/// independent between cells would give 0.5.
const DILUTION_EXPONENT: f64 = 0.4;

/// f1 is quantized from 12 in steps of 2^(1/48), and f2 from 2^(−128/20) in steps of 2^(1/20).
const DETAIL_SCALE: LogScale = LogScale::new(DETAIL_FLOOR, 1.014_545_334_937_523_7);
const HV_RATIO_SCALE: LogScale = LogScale::new(0.011_841_535_675_862_483, 1.035_264_923_841_377_6);

/// A logarithmic quantizer with 256 codes. It avoids `ln`, whose last bit differs between
/// platforms.
struct LogScale {
    step: f64,
    /// Decision thresholds between consecutive codes.
    thresholds: [f64; 255],
}

impl LogScale {
    const fn new(min_value: f64, step: f64) -> Self {
        let (mut thresholds, mut code) = ([min_value * (1.0 + step) / 2.0; 255], 1);
        while code < thresholds.len() {
            thresholds[code] = thresholds[code - 1] * step;
            code += 1;
        }
        Self { step, thresholds }
    }

    fn quantize(&self, value: f64) -> u8 {
        self.thresholds
            .partition_point(|&threshold| threshold <= value) as u8
    }

    /// Returns the value of code `processed` divided by the value of code `original`.
    fn ratio(&self, original: u8, processed: u8) -> f64 {
        self.step.powi(i32::from(processed) - i32::from(original))
    }
}

/// Picture size in samples; zero before the first picture is displayed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub width: u16,
    pub height: u16,
}

impl Size {
    /// Clamps `width` and `height` to 65535 samples.
    pub(super) fn clamped(width: usize, height: usize) -> Self {
        let [width, height] = [width, height].map(|length| length.try_into().unwrap_or(u16::MAX));
        Self { width, height }
    }

    /// Returns the numbers of cell columns and rows; zero for a picture under 30×22.
    fn cell_grid(self) -> (usize, usize) {
        let count =
            |length: u16| usize::from(length).saturating_sub(BORDER + FILTER_RADIUS) / CELL_SIDE;
        match (count(self.width), count(self.height)) {
            (columns @ 2.., rows @ 1..) => (columns, rows),
            _ => (0, 0),
        }
    }

    /// The number of regions of about `side` × `side` cells.
    pub fn region_count(self, side: u8) -> usize {
        let (columns, rows) = self.cell_grid();
        split_spans(columns, side).len() * split_spans(rows, side).len()
    }
}

/// Splits `cell_count` cells into spans of `side` cells, lengthening some to cover the remainder.
fn split_spans(cell_count: usize, side: u8) -> impl ExactSizeIterator<Item = Range<usize>> {
    let span_count = (cell_count / usize::from(side.max(1))).max(cell_count.min(1));
    (0..span_count)
        .map(move |index| index * cell_count / span_count..(index + 1) * cell_count / span_count)
}

/// Edge sums of each 8×8 cell of a picture, or their mean over a window.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Edges {
    pub(super) size: Size,
    /// In raster order.
    pub(super) cells: Vec<Cell>,
}

impl Edges {
    /// Computes the mean from weighted `sums` whose weights total `weight`.
    pub(super) fn from_sums(size: Size, sums: &[Cell<u64>], weight: u64) -> Self {
        let mean = |sums: &Cell<u64>| sums.map(|sum| (sum / weight) as u32);
        let cells = sums.iter().map(mean).collect();
        Self { size, cells }
    }

    pub(super) fn from_luma(cpu: Cpu, luma: Luma) -> Self {
        let size = Size::clamped(luma.width, luma.height);
        let (columns, rows) = size.cell_grid();
        let mut cells = vec![Cell::default(); columns * rows];
        let mut pairs = vec![Default::default(); rows];
        // With an odd number of columns, the last strip overlaps the previous one.
        for column in (0..columns).step_by(2).map(|c| c.min(columns - 2)) {
            let origin_offset = (BORDER - FILTER_RADIUS) * (luma.stride + 1) + CELL_SIDE * column;
            let strip = Strip {
                samples: &luma.samples[origin_offset..],
                stride: luma.stride,
            };
            sum_edges(cpu, strip, &mut pairs);
            for (row, pair) in cells.chunks_exact_mut(columns).zip(&pairs) {
                row[column..column + 2].copy_from_slice(pair);
            }
        }
        Self { size, cells }
    }

    /// Returns the Join score of `processed` with one-cell regions; `None` if the sizes differ.
    pub(super) fn join_score(&self, processed: &Self) -> Option<f64> {
        (self.size == processed.size).then(|| {
            self.compute_features(1)
                .join_score(&processed.compute_features(1))
        })
    }

    /// Computes the features of regions of about `side` × `side` cells.
    pub fn compute_features(&self, side: u8) -> Features {
        let (columns, rows) = self.size.cell_grid();
        let region = |rows: Range<usize>, span: Range<usize>| {
            let (mut sums, cells) = (Cell::default(), rows.len() * span.len());
            for row in rows {
                let cells = &self.cells[row * columns..][span.clone()];
                cells.iter().for_each(|&cell| sums.add(cell, 1));
            }
            let (f1, f2) = compute_feature_values(sums, cells);
            [DETAIL_SCALE.quantize(f1), HV_RATIO_SCALE.quantize(f2)]
        };
        let codes = split_spans(rows, side).flat_map(|rows| {
            split_spans(columns, side).map(move |span| region(rows.clone(), span))
        });
        Features {
            size: self.size,
            region_side: side,
            codes: codes.collect(),
        }
    }
}

/// Returns f1, the standard deviation of edge strength, and f2, the ratio of axial to diagonal
/// edges.
fn compute_feature_values(sums: Cell<u64>, cell_count: usize) -> (f64, f64) {
    let mean =
        sums.map(|sum| sum as f64 / STRENGTH_SCALE / (cell_count * CELL_SIDE * CELL_SIDE) as f64);
    let variance = mean.squares / STRENGTH_SCALE - mean.strength * mean.strength;
    (
        variance.max(DETAIL_FLOOR * DETAIL_FLOOR).sqrt(),
        mean.axial.max(EDGE_FLOOR) / mean.diagonal.max(EDGE_FLOOR),
    )
}

/// The quantized features of one window, as sent in a report.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Features {
    pub size: Size,
    /// The side of a region, in cells.
    pub region_side: u8,
    /// f1 and f2 of each region, in raster order.
    pub codes: Vec<[u8; 2]>,
}

impl Features {
    /// Returns the Join score of `processed`, from 0 (equal features) to 1.
    pub fn join_score(&self, processed: &Self) -> f64 {
        if (self.size, self.region_side) != (processed.size, processed.region_side) {
            return 1.0;
        }
        let ratios = |feature: usize, scale: &'static LogScale| {
            (self.codes.iter().zip(&processed.codes)).map(move |(original, processed)| {
                scale.ratio(original[feature], processed[feature])
            })
        };
        let impairments = [
            pool_worst(ratios(0, &DETAIL_SCALE).map(|ratio| 1.0 - ratio)),
            pool_worst(ratios(1, &HV_RATIO_SCALE).map(|ratio| 1.0 - ratio)),
            pool_worst(ratios(1, &HV_RATIO_SCALE).map(f64::log10)),
        ];
        let terms = JOIN_WEIGHTS.iter().zip(impairments);
        let sum: f64 = terms.map(|(weight, term)| weight * term).sum();
        (sum * self.dilution_factor()).min(1.0)
    }

    /// Factor by which these regions attenuate an impairment, relative to one-cell regions.
    fn dilution_factor(&self) -> f64 {
        let cells_per_region =
            self.size.region_count(1).max(1) as f64 / self.codes.len().max(1) as f64;
        cells_per_region.powf(DILUTION_EXPONENT)
    }
}

/// Returns the mean of the highest `WORST_REGION_RATIO` of `impairments`. Negative values are
/// changes in the opposite direction, and count as zero.
fn pool_worst(impairments: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<_> = impairments.map(|value| value.max(0.0)).collect();
    sorted.sort_by(|a, b| b.total_cmp(a));
    let count = 1 + (sorted.len().saturating_sub(1) as f64 * WORST_REGION_RATIO).round() as usize;
    sorted
        .iter()
        .take(count)
        .fold(0.0, |sum, value| sum + value)
        / count as f64
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub const WIDTH: usize = 176;
    pub const HEIGHT: usize = 144;

    pub fn make_picture(sample: impl Fn(usize, usize) -> f64) -> Vec<u8> {
        (0..WIDTH * HEIGHT)
            .map(|index| sample(index % WIDTH, index / WIDTH) as u8)
            .collect()
    }

    /// Curved stripes in patches, which move with `frame`.
    pub fn make_scene(frame: usize) -> Vec<u8> {
        make_picture(|x, y| {
            let (x, y) = ((x + 3 * frame) as f64, (y + frame) as f64);
            let stripes = (0.3 * x + 0.2 * y + 4.0 * (0.07 * y).sin()).sin().signum();
            128.0 + 70.0 * stripes * (0.05 * x).sin() * (0.06 * y).cos()
        })
    }

    pub fn as_luma(samples: &[u8]) -> Luma<'_> {
        Luma {
            samples,
            stride: WIDTH,
            width: WIDTH,
            height: HEIGHT,
        }
    }

    fn features(samples: &[u8], side: u8) -> Features {
        Edges::from_luma(Cpu::detect(), as_luma(samples)).compute_features(side)
    }

    /// Returns the mean of the samples in a rectangle, clipped to the picture.
    fn mean_in_rect(samples: &[u8], xs: Range<usize>, ys: Range<usize>) -> f64 {
        let (xs, ys) = (xs.start..xs.end.min(WIDTH), ys.start..ys.end.min(HEIGHT));
        let count = xs.len() * ys.len();
        let inside = ys.flat_map(|y| &samples[y * WIDTH..][xs.clone()]);
        inside.map(|&sample| f64::from(sample)).sum::<f64>() / count as f64
    }

    #[track_caller]
    fn assert_score_increases(degrade: impl Fn(usize) -> Vec<u8>) {
        for side in [1, 4] {
            let original = features(&make_scene(0), side);
            let scores =
                [0, 1, 2, 3, 4].map(|level| original.join_score(&features(&degrade(level), side)));
            assert_eq!(scores[0], 0.0);
            assert!(scores.is_sorted_by(|a, b| a < b), "{side}: {scores:?}");
        }
    }

    #[test]
    fn flat_picture_has_minimum_features() {
        let edges = Edges::from_luma(Cpu::detect(), as_luma(&make_picture(|_, _| 90.0)));
        let sums = edges.cells[17].map(u64::from);
        assert_eq!(compute_feature_values(sums, 1), (12.0, 1.0));
        assert_eq!(edges.compute_features(1).codes, [[0, 128]; 320]);
    }

    #[test]
    fn cif_has_the_standard_number_of_regions() {
        let (width, height) = (352, 288);
        assert_eq!(Size { width, height }.region_count(1), 1428);
        assert_eq!(Size { width: 29, height }.region_count(1), 0);
    }

    #[test]
    fn score_is_weighted_mean_of_worst_5_percent() {
        let original = features(&make_picture(|_, _| 0.0), 1);
        let mut detailed = original.clone();
        // 17 of the 320 regions are pooled. In one, f1 is halved and f2 doubled; in another, f2 is
        // halved.
        detailed.codes[3] = [48, 108];
        detailed.codes[200] = [0, 148];
        let expected = (0.38 * 0.5 + 0.39 * 0.5 + 0.23 * 2f64.log10()) / 17.0;
        assert!((detailed.join_score(&original) - expected).abs() < 1e-9);
    }

    #[test]
    fn score_increases_with_blur() {
        let sharp = make_scene(0);
        let neighborhood =
            |centre: usize, radius| centre.saturating_sub(radius)..centre + radius + 1;
        assert_score_increases(|radius| {
            make_picture(|x, y| {
                mean_in_rect(&sharp, neighborhood(x, radius), neighborhood(y, radius))
            })
        });
    }

    #[test]
    fn score_increases_with_blocking() {
        let sharp = make_scene(0);
        let block = |position: usize| position / 8 * 8..position / 8 * 8 + 8;
        assert_score_increases(|level| {
            make_picture(|x, y| {
                let sample = f64::from(sharp[y * WIDTH + x]);
                sample + (mean_in_rect(&sharp, block(x), block(y)) - sample) * level as f64 / 4.0
            })
        });
    }

    /// Returns the mean score with `count` stale groups of blocks, averaged over all start
    /// positions.
    fn score_loss(count: usize, side: u8) -> f64 {
        let (current, stale) = (make_scene(3), make_scene(0));
        let score = |first: usize| {
            let mut corrupt = current.clone();
            for group in first..first + count {
                let lost_range = group % 9 * 16 * WIDTH..(group % 9 + 1) * 16 * WIDTH;
                corrupt[lost_range.clone()].copy_from_slice(&stale[lost_range]);
            }
            features(&current, side).join_score(&features(&corrupt, side))
        };
        (0..9).map(score).sum::<f64>() / 9.0
    }

    #[test]
    fn score_increases_with_loss() {
        for side in [1, 4] {
            let scores = [0, 1, 2, 3, 4].map(|count| score_loss(count, side));
            assert!(scores.is_sorted_by(|a, b| a < b), "{side}: {scores:?}");
        }
    }

    #[test]
    fn large_regions_approximate_standard_score() {
        for side in [2, 4] {
            let ratio = score_loss(1, side) / score_loss(1, 1);
            assert!((0.5..2.0).contains(&ratio), "{side}: {ratio}");
        }
    }

    #[test]
    fn edges_are_independent_of_stride_and_column_parity() {
        let samples = make_scene(0);
        let full_width = Edges::from_luma(Cpu::detect(), as_luma(&samples));
        let narrow = Luma {
            width: 39,
            ..as_luma(&samples)
        };
        let cropped = Edges::from_luma(Cpu::detect(), narrow);
        let expected: Vec<_> = full_width
            .cells
            .chunks(20)
            .flat_map(|row| &row[..3])
            .copied()
            .collect();
        assert_eq!(cropped.cells, expected);
    }
}
