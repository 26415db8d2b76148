//! Error concealment: lost macroblocks are motion-compensated from the previous picture with the
//! median vector of their neighbours.

use crate::macroblock::{Macroblock, Mode, Vector};
use ratecontrol_core::control::macroblock::Grid;

/// Maximum distance to a neighbour, in macroblock rows. Empirical: more distant motion correlates
/// poorly.
const MAX_ROW_DISTANCE: usize = 2;

pub(super) fn estimate_lost_vectors(macroblocks: &mut [Macroblock], grid: Grid) {
    for index in 0..macroblocks.len() {
        if macroblocks[index].mode != Mode::Concealed {
            continue;
        }
        let (column, row) = (index % grid.columns, index / grid.columns);
        let received = |row: usize, column: usize| {
            let macroblock = macroblocks.get(row * grid.columns + column)?;
            (!matches!(macroblock.mode, Mode::Concealed | Mode::Intra)).then(|| macroblock.vector())
        };
        let (mut xs, mut ys) = (Vec::new(), Vec::new());
        for column in column.saturating_sub(1)..grid.columns.min(column + 2) {
            let above = (row.saturating_sub(MAX_ROW_DISTANCE)..=row)
                .rev()
                .find_map(|row| received(row, column));
            let below = (row + 1..=row + MAX_ROW_DISTANCE).find_map(|row| received(row, column));
            for vector in above.into_iter().chain(below) {
                xs.push(vector.x);
                ys.push(vector.y);
            }
        }
        macroblocks[index].vectors =
            [Vector::new(compute_median(&mut xs), compute_median(&mut ys)); 4];
    }
}

/// For an even count, returns the middle value with the smaller magnitude.
fn compute_median(values: &mut [i16]) -> i16 {
    values.sort_unstable();
    let middle = values
        .get(values.len().saturating_sub(1) / 2..=values.len() / 2)
        .unwrap_or_default();
    middle
        .iter()
        .copied()
        .min_by_key(|value| value.abs())
        .unwrap_or(0)
}
