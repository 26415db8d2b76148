//! Rectangles in a picture, and the macroblocks that they overlap.

use std::ops::Range;

use crate::control::macroblock::Grid;

/// Width and height of a macroblock, in pixels.
pub const MACROBLOCK_SIZE: usize = 16;

/// A rectangle, in pixels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rect {
    pub x: usize,
    pub y: usize,
    pub width: usize,
    pub height: usize,
}

impl Rect {
    pub const fn from_size((width, height): (usize, usize)) -> Self {
        Self {
            x: 0,
            y: 0,
            width,
            height,
        }
    }

    pub const fn size(&self) -> (usize, usize) {
        (self.width, self.height)
    }

    pub const fn area(&self) -> usize {
        self.width * self.height
    }

    /// Returns the macroblock grid of a picture of this size.
    pub const fn grid(&self) -> Grid {
        Grid {
            columns: self.width.div_ceil(MACROBLOCK_SIZE),
            rows: self.height.div_ceil(MACROBLOCK_SIZE),
        }
    }

    /// Returns the overlap with `other`, which has zero area if they are disjoint.
    pub fn intersection(&self, other: &Self) -> Self {
        let (x, y) = (self.x.max(other.x), self.y.max(other.y));
        let right = (self.x + self.width).min(other.x + other.width);
        let bottom = (self.y + self.height).min(other.y + other.height);
        Self {
            x,
            y,
            width: right.saturating_sub(x),
            height: bottom.saturating_sub(y),
        }
    }

    /// Maps this rectangle from a picture of `size` to that picture scaled into `target`.
    pub fn map_into(&self, size: (usize, usize), target: &Self) -> Self {
        let clipped = self.intersection(&Self::from_size(size));
        Self {
            x: target.x + clipped.x * target.width / size.0,
            y: target.y + clipped.y * target.height / size.1,
            width: clipped.width * target.width / size.0,
            height: clipped.height * target.height / size.1,
        }
    }

    /// Returns the index and rectangle of each macroblock of `grid` that this rectangle overlaps.
    pub fn macroblocks(&self, grid: Grid) -> impl Iterator<Item = (usize, Self)> + use<> {
        let span = |start: usize, length: usize, count: usize| -> Range<usize> {
            start / MACROBLOCK_SIZE
                ..(start + length).div_ceil(MACROBLOCK_SIZE).min(count) * length.min(1)
        };
        let columns = span(self.x, self.width, grid.columns);
        span(self.y, self.height, grid.rows).flat_map(move |row| {
            columns.clone().map(move |column| {
                let square = Self {
                    x: MACROBLOCK_SIZE * column,
                    y: MACROBLOCK_SIZE * row,
                    ..Self::from_size((MACROBLOCK_SIZE, MACROBLOCK_SIZE))
                };
                (row * grid.columns + column, square)
            })
        })
    }
}
