//! Draws the participants into one frame, and attaches its layout and regions of interest.

use std::collections::HashMap;

use gst::glib;
use gst_video::VideoInfo;

use super::canvas::Canvas;
use super::input_queue::compute_frame_rect;
use super::participants::{Participant, ParticipantList, ParticipantState};
use crate::signal::{layout, regions};
use ratecontrol_core::control::macroblock::mixing::{
    Activity, Layout, MACROBLOCK_SIZE, MotionField, Rect, Tile, TileAssignment, fit_to_cell,
};

/// Minimum priority of the participant selected by the `speaker` property.
const SPEAKER_PRIORITY: f64 = 4.0;

#[derive(Default)]
pub(super) struct Composer {
    /// The participant excluded from this mix.
    viewer: Option<u32>,
    tile_assignment: TileAssignment,
    /// For each visible participant: the tile's rectangle, and the frame index at which it was
    /// placed.
    tile_rects: HashMap<u32, (Rect, u64)>,
}

/// Returns the pixel aspect ratio of `participant` divided by that of `mosaic`.
pub(super) fn compute_relative_pixel_aspect(participant: &VideoInfo, mosaic: &VideoInfo) -> f64 {
    let ratio = |par: gst::Fraction| f64::from(par.numer().max(1)) / f64::from(par.denom().max(1));
    ratio(participant.par()) / ratio(mosaic.par())
}

impl Composer {
    pub fn for_viewer(participant_id: u32) -> Self {
        Self {
            viewer: Some(participant_id),
            ..Self::default()
        }
    }

    /// Computes each participant's rectangle in a frame of format `info`.
    pub fn arrange_tiles(&mut self, participant_list: &ParticipantList, info: &VideoInfo) {
        let others = || {
            (participant_list.participants.iter())
                .filter(|participant| Some(participant.id) != self.viewer)
        };
        let grid_ids = Vec::from_iter(
            others()
                .filter(|participant| participant.has_grid_cell)
                .map(|participant| participant.id),
        );
        let settings = participant_list.settings;
        (self.tile_assignment).update(&grid_ids, settings.layout.into(), settings.speaker());
        let area = compute_frame_rect(info);
        let tile_rect = |participant: &Participant| {
            let frame = &participant.input.as_ref()?.frame;
            let (size, pixel_aspect) = (
                frame.area().size(),
                compute_relative_pixel_aspect(&frame.info, info),
            );
            let explicit_cell = || {
                rescale_cell(
                    participant.placement.cell(size, pixel_aspect),
                    participant_list.size,
                    area.size(),
                )
            };
            // A small mosaic may have fewer macroblocks than the grid has cells.
            let cell = Some(
                self.grid_cell(participant.id, info)
                    .unwrap_or_else(explicit_cell),
            )
            .filter(|cell| cell.area() > 0)?;
            let tile_rect = fit_to_cell(size, pixel_aspect, &cell);
            let unchanged =
                (self.tile_rects.get(&participant.id)).filter(|previous| previous.0 == tile_rect);
            Some((
                participant.id,
                unchanged
                    .copied()
                    .unwrap_or((tile_rect, participant_list.frame_index)),
            ))
        };
        self.tile_rects = others().filter_map(tile_rect).collect();
    }

    pub fn grid_cell(&self, participant_id: u32, info: &VideoInfo) -> Option<Rect> {
        self.tile_assignment
            .cell(participant_id, compute_frame_rect(info).size())
    }

    /// Returns the participant's rectangle, and the frame index at which it was placed.
    pub fn tile_rect(&self, participant_id: u32) -> Option<(Rect, u64)> {
        self.tile_rects.get(&participant_id).copied()
    }

    /// Draws the tiles computed by [`Self::arrange_tiles`] into `buffer`, and returns them.
    pub fn draw_frame(
        &self,
        participant_list: &ParticipantList,
        buffer: &mut gst::BufferRef,
        info: &VideoInfo,
    ) -> Result<Vec<Tile>, glib::BoolError> {
        let area = compute_frame_rect(info);
        let visible = Vec::from_iter(participant_list.participants.iter().filter_map(
            |participant| {
                let (rect, placed_at_frame) = self.tile_rect(participant.id)?;
                (rect.intersection(&area).area() > 0).then_some((
                    participant,
                    participant.input.as_ref()?,
                    rect,
                    placed_at_frame,
                ))
            },
        ));
        let activities = Vec::from_iter(
            visible
                .iter()
                .map(|(participant, ..)| participant.mean_activity),
        );
        let mut layout = Layout {
            policy: participant_list.settings.policy.into(),
            frame_index: participant_list.frame_index,
            tiles: Vec::new(),
            tile_indices: vec![None; area.grid().count()],
            motion: MotionField::zero(area.grid()),
        };
        let mut canvas = Canvas::new_black(buffer, info)?;
        for (&(participant, input, rect, placed_at_frame), activity_ratio) in
            visible.iter().zip(Activity::compute_ratios(&activities))
        {
            canvas.draw_picture(&input.scale_to(rect.size(), info)?.picture()?, &rect);
            if participant.state == ParticipantState::Stalled {
                canvas.mark_stalled(&rect);
            }
            if let Some(label) = &participant.label {
                canvas.draw_label(label, &rect);
            }
            assign_macroblocks(&mut layout, participant, &rect, placed_at_frame);
            layout.tiles.push(Tile {
                participant: participant.id,
                placed_at_frame,
                priority: compute_effective_priority(
                    participant,
                    participant_list.settings.speaker(),
                ) as f32,
                activity_ratio,
                activity: participant.activity,
            });
        }
        drop(canvas);
        for (participant, input, rect, _) in visible {
            if participant.state == ParticipantState::Playing {
                let size = input.frame.area().size();
                regions::copy_transformed(&input.frame.buffer, buffer, |region| {
                    region.map_into(size, &rect).intersection(&area)
                });
            }
        }
        let tiles = layout.tiles.clone();
        layout::attach(buffer, layout)?;
        Ok(tiles)
    }
}

fn compute_effective_priority(participant: &Participant, speaker: Option<u32>) -> f64 {
    let pad_priority = participant.placement.priority;
    match participant.state {
        ParticipantState::Playing if speaker == Some(participant.id) => {
            pad_priority.max(SPEAKER_PRIORITY)
        }
        ParticipantState::Playing => pad_priority,
        // A stalled or ended speaker must not keep raising the other tiles' quantisers.
        _ => pad_priority.min(1.0),
    }
}

/// Scales `cell` from a picture of size `from` to one of size `to`.
fn rescale_cell(cell: Rect, from: (usize, usize), to: (usize, usize)) -> Rect {
    Rect {
        x: cell.x * to.0 / from.0 / MACROBLOCK_SIZE * MACROBLOCK_SIZE,
        y: cell.y * to.1 / from.1 / MACROBLOCK_SIZE * MACROBLOCK_SIZE,
        width: (cell.width * to.0 / from.0).next_multiple_of(2),
        height: (cell.height * to.1 / from.1).next_multiple_of(2),
    }
}

/// Assigns the macroblocks of `rect`, and their motion vectors, to the next tile of `layout`.
fn assign_macroblocks(
    layout: &mut Layout,
    participant: &Participant,
    rect: &Rect,
    placed_at_frame: u64,
) {
    let (tile, is_unmoved) = (
        layout.tiles.len() as u8,
        placed_at_frame < layout.frame_index,
    );
    for (index, square) in rect.macroblocks(layout.motion.grid) {
        let centre =
            |square: usize, start: usize| (square + MACROBLOCK_SIZE / 2).saturating_sub(start);
        let pixel = (centre(square.x, rect.x), centre(square.y, rect.y));
        layout.tile_indices[index] = Some(tile);
        layout.motion.vectors[index] = participant.vector_at(pixel, rect).filter(|_| is_unmoved);
    }
}
