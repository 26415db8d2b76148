//! Assigns participants to cells of the mosaic.

use super::rect::{MACROBLOCK_SIZE, Rect};
use crate::control::macroblock::Grid;

/// Maximum relative aspect error at which a picture of its cell's size is left unscaled. It covers
/// the difference between H.263's 12:11 pixels and square pixels.
const ASPECT_TOLERANCE: f64 = 0.1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Arrangement {
    /// Cells of equal size.
    #[default]
    Grid,
    /// One large cell in the upper left corner, with the others to its right and below it.
    Speaker,
}

/// Assigns each participant a slot. Moving a tile costs as many bits as intra-coding it, so
/// participants keep their slots until the cell size changes.
#[derive(Debug, Default)]
pub struct TileAssignment {
    arrangement: Arrangement,
    /// Grid dimensions, in cells of the smallest size.
    shape: Option<Grid>,
    /// Participant ID in each slot. Slot 0 is the speaker's.
    slots: Vec<Option<u32>>,
}

/// Returns the side length of the speaker's cell, in small cells, in a `side` × `side` grid.
fn compute_speaker_span(side: usize) -> usize {
    (2 * side).div_ceil(3).min(side.max(2) - 1)
}

impl Arrangement {
    pub fn shape(self, participants: usize) -> Grid {
        let square = |side| Grid {
            columns: side,
            rows: side,
        };
        match self {
            Self::Speaker if participants > 1 => (3..)
                .map(square)
                .find(|&shape| self.slot_count(shape) >= participants)
                .expect("the slot count is unbounded"),
            _ => {
                let columns = participants.saturating_sub(1).isqrt() + 1;
                Grid {
                    columns,
                    rows: participants.div_ceil(columns).max(1),
                }
            }
        }
    }

    fn slot_count(self, shape: Grid) -> usize {
        match self {
            Self::Grid => shape.count(),
            Self::Speaker => shape.count() + 1 - compute_speaker_span(shape.columns).pow(2),
        }
    }

    /// Returns the column, row and side length of `slot`, in small cells.
    fn slot_position(self, shape: Grid, slot: usize) -> Option<(usize, usize, usize)> {
        let mut cells =
            (0..shape.count()).map(|cell| (cell % shape.columns, cell / shape.columns, 1));
        let span = compute_speaker_span(shape.columns);
        match (self, slot) {
            (Self::Grid, _) => cells.nth(slot),
            (Self::Speaker, 0) => Some((0, 0, span)),
            (Self::Speaker, _) => {
                (cells.filter(|&(column, row, _)| column.max(row) >= span)).nth(slot - 1)
            }
        }
    }
}

impl TileAssignment {
    /// Assigns new `participants` to the first free slots, in order. A new `speaker` swaps slots
    /// with the previous one, who keeps slot 0 while `speaker` is not among `participants`.
    pub fn update(&mut self, participants: &[u32], arrangement: Arrangement, speaker: Option<u32>) {
        for slot in &mut self.slots {
            slot.take_if(|participant| !participants.contains(participant));
        }
        let required_shape = arrangement.shape(participants.len());
        let is_sufficient = |shape: Grid| {
            shape.columns == required_shape.columns && shape.rows >= required_shape.rows
        };
        if arrangement != self.arrangement || !self.shape.is_some_and(is_sufficient) {
            (self.arrangement, self.shape) = (arrangement, Some(required_shape));
            self.slots.retain(Option::is_some);
            self.slots
                .resize(arrangement.slot_count(required_shape), None);
        }
        for &participant in participants {
            if !self.slots.contains(&Some(participant))
                && let Some(free) = self.slots.iter_mut().find(|slot| slot.is_none())
            {
                *free = Some(participant);
            }
        }
        if arrangement == Arrangement::Speaker {
            let first_occupied = || self.slots.iter().position(Option::is_some);
            let speaker_slot = speaker
                .and_then(|speaker| self.slot_index(speaker))
                .or_else(first_occupied);
            self.slots.swap(0, speaker_slot.unwrap_or(0));
        }
    }

    fn slot_index(&self, participant: u32) -> Option<usize> {
        self.slots
            .iter()
            .position(|&slot| slot == Some(participant))
    }

    /// Returns the cell of `participant`. Cells have the aspect ratio of `canvas`, and the grid is
    /// centred on it.
    pub fn cell(&self, participant: u32, canvas: (usize, usize)) -> Option<Rect> {
        let shape = self.shape?;
        let (column, row, side) = self
            .arrangement
            .slot_position(shape, self.slot_index(participant)?)?;
        let span = |length: usize, cells: usize, cell: usize| {
            let macroblocks = length.div_ceil(MACROBLOCK_SIZE);
            let size = (macroblocks / shape.columns).max(1);
            let margin = macroblocks.saturating_sub(size * cells) / 2;
            (
                MACROBLOCK_SIZE * (margin + size * cell),
                MACROBLOCK_SIZE * size * side,
            )
        };
        let (x, width) = span(canvas.0, shape.columns, column);
        let (y, height) = span(canvas.1, shape.rows, row);
        let cell = Rect {
            x,
            y,
            width,
            height,
        };
        Some(cell.intersection(&Rect::from_size(canvas)))
    }
}

/// Returns the largest centred rectangle in `cell` that preserves the aspect ratio of a picture of
/// `size`. `pixel_aspect` is the picture's pixel width relative to the canvas's. The origin is
/// aligned to chroma samples.
pub fn fit_to_cell(size: (usize, usize), pixel_aspect: f64, cell: &Rect) -> Rect {
    if size == cell.size() && (pixel_aspect - 1.0).abs() < ASPECT_TOLERANCE {
        return *cell;
    }
    let aspect = pixel_aspect * size.0 as f64 / size.1 as f64;
    let round_to_even = |length: f64, max_length: usize| {
        (2 * (length / 2.0).round() as usize).max(2).min(max_length)
    };
    let width = round_to_even(cell.height as f64 * aspect, cell.width);
    let height = round_to_even(cell.width as f64 / aspect, cell.height);
    Rect {
        x: cell.x + (cell.width - width) / 4 * 2,
        y: cell.y + (cell.height - height) / 4 * 2,
        width,
        height,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CIF: (usize, usize) = (352, 288);

    fn cell_origin(assignment: &TileAssignment, participant: u32) -> (usize, usize) {
        assignment
            .cell(participant, CIF)
            .map(|cell| (cell.x, cell.y))
            .unwrap()
    }

    /// Updates `assignment`, and returns the `participants` whose cells changed.
    fn update_and_list_moved(
        assignment: &mut TileAssignment,
        participants: &[u32],
        speaker: Option<u32>,
    ) -> Vec<u32> {
        let previous_cell = Vec::from_iter(
            participants
                .iter()
                .map(|&participant| assignment.cell(participant, CIF)),
        );
        assignment.update(participants, assignment.arrangement, speaker);
        let has_moved = |&(&participant, previous_cell): &(&u32, Option<Rect>)| {
            previous_cell.is_some() && previous_cell != assignment.cell(participant, CIF)
        };
        (participants
            .iter()
            .zip(previous_cell)
            .filter(has_moved)
            .map(|(&participant, _)| participant))
        .collect()
    }

    #[test]
    fn participants_keep_their_slots_until_the_cell_size_changes() {
        let mut assignment = TileAssignment::default();
        for participants in [
            &[0, 1, 2, 3][..],
            &[1, 2, 3],
            &[1, 2, 3, 4],
            &[2, 3],
            &[2, 3, 5],
        ] {
            assert_eq!(
                update_and_list_moved(&mut assignment, participants, Some(3)),
                [0; 0]
            );
        }
        assert_eq!(
            (cell_origin(&assignment, 5), cell_origin(&assignment, 3)),
            ((0, 0), (176, 144))
        );
        assert_eq!(update_and_list_moved(&mut assignment, &[3], None), [3]);
        assert_eq!(assignment.cell(3, CIF), Some(Rect::from_size(CIF)));
    }

    #[test]
    fn speaker_change_moves_two_tiles_and_speaker_removal_moves_one() {
        let mut assignment = TileAssignment::default();
        assignment.update(&[0, 1, 2, 3], Arrangement::Speaker, None);
        assert_eq!(assignment.cell(0, CIF), Some(Rect::from_size((224, 192))));
        assert_eq!(
            update_and_list_moved(&mut assignment, &[0, 1, 2, 3], Some(2)),
            [0, 2]
        );
        assert_eq!(
            update_and_list_moved(&mut assignment, &[0, 1, 2, 3, 4], Some(9)),
            [0; 0]
        );
        assert_eq!(
            update_and_list_moved(&mut assignment, &[0, 1, 3, 4], Some(2)),
            [1]
        );
    }

    #[test]
    fn cells_are_disjoint_and_macroblock_aligned_on_any_canvas() {
        let cases = (1..=16).flat_map(|n| [CIF, (128, 96), (642, 362)].map(|c| (n, c)));
        let arrangements = [Arrangement::Grid, Arrangement::Speaker];
        for ((count, canvas), arrangement) in
            cases.flat_map(|case| arrangements.map(|arrangement| (case, arrangement)))
        {
            let (mut assignment, participants) =
                (TileAssignment::default(), Vec::from_iter(0..count));
            assignment.update(&participants, arrangement, Some(1));
            let cells = Vec::from_iter(
                participants
                    .iter()
                    .flat_map(|&participant| assignment.cell(participant, canvas)),
            );
            assert_eq!(cells.len(), participants.len());
            for (index, cell) in cells.iter().enumerate() {
                assert!(cell.area() > 0 && (cell.x | cell.y) % MACROBLOCK_SIZE == 0);
                assert!(
                    cells[..index]
                        .iter()
                        .all(|other| other.intersection(cell).area() == 0)
                );
            }
        }
    }

    #[test]
    fn fit_to_cell_preserves_the_aspect_ratio() {
        let cell = Rect::from_size((176, 144));
        let wide = fit_to_cell((1280, 720), 11.0 / 12.0, &cell);
        assert_eq!((wide.y, wide.size()), (18, (176, 108)));
        let tall = fit_to_cell((480, 640), 1.0, &cell);
        assert_eq!((tall.x, tall.size()), (34, (108, 144)));
        assert_eq!(fit_to_cell((176, 144), 12.0 / 11.0, &cell), cell);
    }
}
