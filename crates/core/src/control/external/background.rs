//! OpenH323's background fill: moving macroblocks use one quantizer, and static ones are refined
//! with a lower quantizer, a few per frame.

use crate::control::frame::Budget;
use crate::control::macroblock::{
    FrameDecision, Grid, MacroblockController, MacroblockParams, ModeOverride, TrialEncoder,
};
use crate::units::Quantizer;

/// Minimum absolute sum of luma differences over 8 samples that counts as motion, as in OpenH323.
const MOTION_THRESHOLD: i32 = 48;
/// After this many static frames a macroblock is sent once at half the quantizer, and becomes idle.
const IDLE_AGE_FRAMES: u8 = 31;

type LumaBlock = [[u8; 16]; 16];

#[derive(Debug, Default)]
pub struct BackgroundFill {
    /// Idle macroblocks to send at the minimum quantizer in each frame; 0 disables refinement.
    pub macroblocks_per_frame: usize,
    /// Each macroblock's luma at its last motion, and its age in frames.
    blocks: Vec<(LumaBlock, u8)>,
    /// The first of the two rows that are compared.
    sample_row: usize,
    /// The macroblock at which the next frame's fill starts.
    next_index: usize,
}

impl BackgroundFill {
    fn update_ages(&mut self, picture: &dyn TrialEncoder) {
        let grid = picture.grid();
        let should_restart = picture.is_intra() || self.blocks.len() != grid.count();
        self.blocks.resize(grid.count(), Default::default());
        self.sample_row = (self.sample_row + 3) % 8;
        let mut moving = vec![should_restart; grid.count()];
        for (index, (previous, _)) in self.blocks.iter().enumerate() {
            mark_motion(
                &picture.source_luma(index),
                previous,
                self.sample_row,
                index,
                grid,
                &mut moving,
            );
        }
        for (index, (block, moving)) in self.blocks.iter_mut().zip(moving).enumerate() {
            match moving {
                true => *block = (picture.source_luma(index), 0),
                false => block.1 = block.1.saturating_add(1),
            }
        }
    }
}

/// Motion at the edge of a macroblock also marks the neighbour on that side.
fn mark_motion(
    current: &LumaBlock,
    previous: &LumaBlock,
    row: usize,
    index: usize,
    grid: Grid,
    moving: &mut [bool],
) {
    let differs = |rows: &[usize], columns: std::ops::Range<usize>| {
        let pixels = rows
            .iter()
            .flat_map(|&y| columns.clone().map(move |x| (y, x)));
        pixels
            .map(|(y, x)| i32::from(current[y][x]) - i32::from(previous[y][x]))
            .sum::<i32>()
            .abs()
            >= MOTION_THRESHOLD
    };
    let (column, both_rows) = (index % grid.columns, [row, row + 8]);
    let sides = [
        (differs(&both_rows, 0..4), (column > 0).then(|| index - 1)),
        (
            differs(&both_rows, 12..16),
            (column + 1 < grid.columns).then_some(index + 1),
        ),
        (differs(&[row], 4..12), index.checked_sub(grid.columns)),
        (
            differs(&[row + 8], 4..12),
            Some(index + grid.columns).filter(|&below| below < grid.count()),
        ),
    ];
    for (_, neighbour) in sides.into_iter().filter(|&(differs, _)| differs) {
        moving[index] = true;
        moving[neighbour.unwrap_or(index)] = true;
    }
}

impl MacroblockController for BackgroundFill {
    /// Moving macroblocks use the maximum of `budget.quantizers`, and filled ones the minimum.
    fn assign_bits(&mut self, budget: &Budget, picture: &mut dyn TrialEncoder) -> FrameDecision {
        let (limits, macroblock_count) = (budget.quantizers, picture.grid().count());
        let mut params = vec![MacroblockParams::from_quantizer(limits.max()); macroblock_count];
        if self.macroblocks_per_frame > 0 {
            self.update_ages(picture);
            let half_quantizer =
                limits.clamp(Quantizer::clamped(i32::from(limits.max().get()) / 2));
            for (block_params, _) in params
                .iter_mut()
                .zip(&self.blocks)
                .filter(|(_, block)| block.1 == IDLE_AGE_FRAMES)
            {
                block_params.quantizer = half_quantizer;
            }
            let scan_order =
                (0..macroblock_count).map(|offset| (self.next_index + offset) % macroblock_count);
            let idle_indices: Vec<_> = scan_order
                .filter(|&index| self.blocks[index].1 > IDLE_AGE_FRAMES)
                .take(self.macroblocks_per_frame)
                .collect();
            // H.263 changes the quantizer by at most 2 between coded macroblocks. If all others are
            // skipped, the picture can start at the fill's quantizer.
            if self.blocks.iter().all(|block| block.1 > IDLE_AGE_FRAMES) {
                params.fill(MacroblockParams {
                    mode_override: ModeOverride::Uncoded,
                    ..MacroblockParams::from_quantizer(limits.min())
                });
            }
            for index in idle_indices {
                params[index] = MacroblockParams::from_quantizer(limits.min());
                self.next_index = index + 1;
            }
        }
        picture.encode_trial(&params);
        FrameDecision::Send
    }
}
