//! Input motion vectors, composed across dropped frames and scaled into a tile.

use super::rect::{MACROBLOCK_SIZE, Rect};
use crate::control::macroblock::Grid;

/// Horizontal and vertical displacement, in half samples.
pub type Displacement = [i16; 2];

/// One motion vector per macroblock, relative to an earlier frame. `None` if unknown.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MotionField {
    pub grid: Grid,
    pub vectors: Vec<Option<Displacement>>,
}

impl MotionField {
    pub fn zero(grid: Grid) -> Self {
        Self {
            grid,
            vectors: vec![Some([0, 0]); grid.count()],
        }
    }

    pub fn unknown(grid: Grid) -> Self {
        Self {
            grid,
            vectors: vec![None; grid.count()],
        }
    }

    /// Returns the combined motion of `earlier` and `self`. Each vector is added to the `earlier`
    /// vector of the macroblock that contains most of its prediction.
    pub fn compose_with(&self, earlier: &Self) -> Self {
        if earlier.grid != self.grid {
            return Self::unknown(self.grid);
        }
        let Grid { columns, rows } = self.grid;
        let referenced_macroblock = |position: usize, component: i16, count: usize| {
            let macroblocks = (isize::from(component) + 16).div_euclid(32);
            position.saturating_add_signed(macroblocks).min(count - 1)
        };
        let compose = |(index, vector): (usize, &Option<Displacement>)| match (*vector)? {
            [0, 0] => earlier.vectors[index],
            [x, y] => {
                let column = referenced_macroblock(index % columns, x, columns);
                let row = referenced_macroblock(index / columns, y, rows);
                let [earlier_x, earlier_y] = earlier.vectors[row * columns + column]?;
                Some([x.checked_add(earlier_x)?, y.checked_add(earlier_y)?])
            }
        };
        Self {
            grid: self.grid,
            vectors: self.vectors.iter().enumerate().map(compose).collect(),
        }
    }

    /// Returns the vector at pixel (`x`, `y`) of a picture of `size` that is scaled to `target`.
    pub fn scaled_vector_at(
        &self,
        (x, y): (usize, usize),
        size: (usize, usize),
        target: &Rect,
    ) -> Option<Displacement> {
        let is_scaled = size != target.size();
        let (x, y) = match is_scaled {
            true => (x * size.0 / target.width, y * size.1 / target.height),
            false => (x, y),
        };
        let column = (x / MACROBLOCK_SIZE).min(self.grid.columns - 1);
        let row = (y / MACROBLOCK_SIZE).min(self.grid.rows - 1);
        let [dx, dy] = self.vectors[row * self.grid.columns + column]?;
        let scale = |component: i16, to: usize, from: usize| match is_scaled {
            true => (f32::from(component) * to as f32 / from as f32).round() as i16,
            false => component,
        };
        Some([
            scale(dx, target.width, size.0),
            scale(dy, target.height, size.1),
        ])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn single_row_field(vectors: [Option<Displacement>; 3]) -> MotionField {
        MotionField {
            grid: Grid {
                columns: 3,
                rows: 1,
            },
            vectors: vectors.into(),
        }
    }

    #[test]
    fn composition_adds_the_referenced_macroblocks_vector() {
        let earlier = single_row_field([Some([1, 0]), Some([5, 2]), None]);
        let later = single_row_field([Some([20, 0]), Some([-4, 60]), Some([0, 0])]);
        assert_eq!(
            later.compose_with(&earlier),
            single_row_field([Some([25, 2]), Some([1, 62]), None])
        );
    }

    #[test]
    fn vectors_scale_with_the_picture() {
        let field = single_row_field([None, None, Some([12, -6])]);
        let half = Rect::from_size((24, 8));
        assert_eq!(
            field.scaled_vector_at((20, 4), (48, 16), &half),
            Some([6, -3])
        );
    }
}
