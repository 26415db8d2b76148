//! Advanced intra coding (Annex I): a block predicts its DC, and its first row or column of
//! coefficients, from the blocks above it and to its left.

use crate::levels::{
    ALTERNATE_HORIZONTAL, ALTERNATE_VERTICAL, IntraMode, Level, Scan, ZIGZAG, clip_coefficient,
};
use crate::macroblock::{Coefficient, Macroblock, Mode};

/// The DC of a mid-grey block, used when a neighbour is unavailable.
const DEFAULT_PREDICTION: Line = [1024, 0, 0, 0, 0, 0, 0, 0];

/// A first row or column of coefficients, DC first.
type Line = [i16; 8];

impl IntraMode {
    pub(crate) fn scan(self) -> &'static Scan {
        match self {
            Self::Dc => &ZIGZAG,
            Self::Above => &ALTERNATE_HORIZONTAL,
            Self::Left => &ALTERNATE_VERTICAL,
        }
    }

    /// Position stride between the coefficients that this mode predicts.
    pub(crate) fn spacing(self) -> usize {
        if self == Self::Above { 8 } else { 1 }
    }
}

/// For each block of one macroblock, the row above it and the column to its left, where those
/// belong to intra blocks of the same segment.
#[derive(Clone)]
pub(crate) struct IntraPredictor {
    above: [Option<Line>; 6],
    left: [Option<Line>; 6],
}

fn extract_line(coefficients: &[Coefficient], mode: IntraMode) -> Line {
    let mut line = [0; 8];
    for coefficient in coefficients {
        let (u, v) = (
            usize::from(coefficient.position / 8),
            usize::from(coefficient.position % 8),
        );
        let (index, cross_index) = if mode == IntraMode::Above {
            (u, v)
        } else {
            (v, u)
        };
        if cross_index == 0 {
            line[index] = coefficient.value;
        }
    }
    line
}

impl IntraPredictor {
    /// The intra macroblocks above and to the left, among those of the segment so far.
    pub fn find_neighbours(
        preceding: &[Macroblock],
        column: usize,
        columns: usize,
    ) -> [Option<&Macroblock>; 2] {
        let above = preceding
            .len()
            .checked_sub(columns)
            .map(|index| &preceding[index]);
        [above, preceding.last().filter(|_| column > 0)]
            .map(|neighbour| neighbour.filter(|neighbour| neighbour.mode == Mode::Intra))
    }

    pub fn new([above, left]: [Option<&Macroblock>; 2], coefficients: &[Coefficient]) -> Self {
        let lines = |neighbour: Option<&Macroblock>, mode, adjacent_blocks: [Option<usize>; 6]| {
            adjacent_blocks.map(|block| {
                Some(extract_line(
                    neighbour?.block_coefficients(block?, coefficients),
                    mode,
                ))
            })
        };
        Self {
            above: lines(
                above,
                IntraMode::Above,
                [Some(2), Some(3), None, None, Some(4), Some(5)],
            ),
            left: lines(
                left,
                IntraMode::Left,
                [Some(1), None, Some(3), None, Some(4), Some(5)],
            ),
        }
    }

    pub fn predict(&self, block: usize, mode: IntraMode) -> Line {
        match (mode, self.above[block], self.left[block]) {
            (IntraMode::Above, Some(line), _) | (IntraMode::Left, _, Some(line)) => line,
            (IntraMode::Dc, above, left) => {
                let [a, b] = [above.or(left), left.or(above)]
                    .map(|line| line.unwrap_or(DEFAULT_PREDICTION)[0]);
                [(a + b) / 2, 0, 0, 0, 0, 0, 0, 0]
            }
            _ => DEFAULT_PREDICTION,
        }
    }

    /// Appends the block's coefficients to `out`, and stores its first row and column for
    /// predicting later blocks.
    pub fn reconstruct(
        &mut self,
        block: usize,
        mode: IntraMode,
        levels: &[Level],
        quantizer: u8,
        out: &mut Vec<Coefficient>,
    ) {
        let (start, spacing) = (out.len(), mode.spacing());
        let mut predicted = self.predict(block, mode).map(i32::from);
        for level in levels {
            let position = mode.scan().position(level.index.into());
            let value = 2 * i32::from(quantizer) * i32::from(level.value);
            match predicted
                .get_mut(usize::from(position) / spacing)
                .filter(|_| usize::from(position) % spacing == 0)
            {
                Some(sum) => *sum += value,
                None => out.push(Coefficient {
                    position,
                    value: clip_coefficient(value),
                }),
            }
        }
        predicted[0] = (predicted[0] | 1).max(0);
        for (i, value) in predicted
            .into_iter()
            .enumerate()
            .filter(|&(_, value)| value != 0)
        {
            out.push(Coefficient {
                position: (i * spacing) as u8,
                value: clip_coefficient(value),
            });
        }
        if block < 2 {
            self.above[block + 2] = Some(extract_line(&out[start..], IntraMode::Above));
        }
        if block == 0 || block == 2 {
            self.left[block + 1] = Some(extract_line(&out[start..], IntraMode::Left));
        }
    }
}
