//! Input layout, coefficients and output sums of the edge filters.

/// The side of a cell, in samples.
pub const CELL_SIDE: usize = 8;
/// Radius of the edge filters, in samples.
pub const FILTER_RADIUS: usize = 6;
/// An edge strength of 1, in the units of [`Cell`].
pub const STRENGTH_SCALE: f64 = 4.0;

pub(super) const TAPS: usize = 2 * FILTER_RADIUS + 1;
/// A strip is two cells wide.
pub(super) const LANES: usize = 2 * CELL_SIDE;
/// One row of a strip, including the filter margin on both sides.
pub(super) type Row = [u8; LANES + 2 * FILTER_RADIUS];

/// w(1…6) ∝ x·exp(−x²/8), times 2¹⁶. They sum to 4/13.
pub(super) const WEIGHTS: [i16; FILTER_RADIUS] = [4566, 6277, 5039, 2801, 1137, 345];
/// tan Δθ for Δθ = 0.225, times 2¹⁵.
pub(super) const TANGENT: i16 = 7500;
/// Edges up to this strength count as neither axial nor diagonal.
pub(super) const WEAK_EDGE_THRESHOLD: i16 = 20 * STRENGTH_SCALE as i16;

/// Sums of the edge strength r over a cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cell<T = u32> {
    pub strength: T,
    pub squares: T,
    /// Sums over the strong edges: `axial` for nearly horizontal or vertical ones, `diagonal` for
    /// the others.
    pub axial: T,
    pub diagonal: T,
}

impl<T> Cell<T> {
    pub fn map<U>(self, convert: impl Fn(T) -> U) -> Cell<U> {
        Cell {
            strength: convert(self.strength),
            squares: convert(self.squares),
            axial: convert(self.axial),
            diagonal: convert(self.diagonal),
        }
    }
}

impl Cell<u64> {
    pub fn add(&mut self, cell: Cell, weight: u32) {
        let weighted = cell.map(|sum| u64::from(sum) * u64::from(weight));
        self.strength += weighted.strength;
        self.squares += weighted.squares;
        self.axial += weighted.axial;
        self.diagonal += weighted.diagonal;
    }
}

/// Two columns of cells, with the margin that the filters read.
#[derive(Clone, Copy)]
pub struct Strip<'a> {
    /// Starts at the top-left corner of the margin.
    pub samples: &'a [u8],
    pub stride: usize,
}

impl<'a> Strip<'a> {
    #[inline(always)]
    pub(super) fn row(self, y: usize) -> &'a Row {
        (self.samples[y * self.stride..].first_chunk()).expect("the strip lies within its plane")
    }
}
