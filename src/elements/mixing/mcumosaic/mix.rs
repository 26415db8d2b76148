//! Tracks the participants across frames, and composes the full mosaic.

use std::collections::HashMap;
use std::sync::Arc;

use gst::glib;
use gst::prelude::*;
use gst_base::prelude::*;
use gst_video::VideoInfo;

use super::composer::Composer;
use super::input_queue::{PendingFrame, Tick, compute_frame_rect};
use super::pad::MosaicPad;
use super::participants::{
    InputFrame, Participant, ParticipantList, ParticipantState, PictureChange, ScaledFrame,
};
use super::settings::Settings;
use ratecontrol_core::control::macroblock::mixing::{Activity, Rect};

#[derive(Clone, Copy)]
pub(super) struct ParticipantStats {
    participant: u32,
    state: ParticipantState,
    rect: Rect,
    activity_ratio: f32,
}

impl ParticipantStats {
    pub fn build_structure(&self) -> gst::Structure {
        let state = match self.state {
            ParticipantState::Waiting => "waiting",
            ParticipantState::Playing => "playing",
            ParticipantState::Stalled => "stalled",
            ParticipantState::Ended => "ended",
        };
        gst::Structure::builder("tile")
            .field("pad", format!("sink_{}", self.participant))
            .field("state", state)
            .field("x", self.rect.x as u32)
            .field("y", self.rect.y as u32)
            .field("width", self.rect.width as u32)
            .field("height", self.rect.height as u32)
            .field("activity", f64::from(self.activity_ratio))
            .build()
    }
}

#[derive(Default)]
pub(super) struct Mixer {
    composer: Composer,
    histories: HashMap<MosaicPad, ParticipantHistory>,
    frame_count: u64,
}

/// Per-participant state that persists across frames.
#[derive(Default)]
struct ParticipantHistory {
    /// A participant added later gets a cell only with its first picture, so the layout changes
    /// once.
    has_joined: bool,
    input: Option<Arc<InputFrame>>,
    /// The participant's tile in the previous mosaic frame.
    tile: Option<Arc<ScaledFrame>>,
    mean_activity: Activity,
}

/// Whether `pad` is at EOS and its last picture ends before `tick`.
pub(super) fn has_ended(pad: &MosaicPad, tick: Tick) -> bool {
    pad.is_eos() && !pad.input_queue().covers_tick(tick)
}

impl Mixer {
    /// Discards scaled tiles and activity, after a flush or an output format change.
    pub fn reset_histories(&mut self, keeps_frames: bool) {
        for history in self.histories.values_mut() {
            let retained = history.input.take().filter(|_| keeps_frames);
            *history = ParticipantHistory {
                has_joined: history.has_joined,
                input: retained.map(|input| Arc::new(InputFrame::new(input.frame.clone(), None))),
                ..ParticipantHistory::default()
            };
        }
    }

    /// Draws the mosaic into `buffer`. `pads` are in z-order, bottom first.
    pub fn compose_frame(
        &mut self,
        pads: &[MosaicPad],
        (tick, settings): (Tick, Settings),
        (buffer, info): (&mut gst::BufferRef, &VideoInfo),
    ) -> Result<(ParticipantList, Vec<ParticipantStats>), glib::BoolError> {
        self.histories.retain(|pad, _| pads.contains(pad));
        let mut participant_list = ParticipantList {
            frame_index: self.frame_count,
            size: compute_frame_rect(info).size(),
            settings,
            participants: pads
                .iter()
                .map(|pad| self.update_participant(pad, tick, &settings))
                .collect(),
        };
        self.frame_count += 1;
        self.composer.arrange_tiles(&participant_list, info);
        for (pad, participant) in pads.iter().zip(&mut participant_list.participants) {
            let rect = self
                .composer
                .tile_rect(participant.id)
                .map(|(rect, _)| rect);
            let history = self.histories.entry(pad.clone()).or_default();
            (history.measure_activity(participant, rect, info))
                .map_err(|error| glib::bool_error!("on {}, {error}", pad.name()))?;
            history
                .mean_activity
                .update_ewma(participant.activity, tick.interval);
            participant.mean_activity = history.mean_activity;
        }
        let tiles = self.composer.draw_frame(&participant_list, buffer, info)?;
        let stats = |&Participant { id, state, .. }: &Participant| ParticipantStats {
            participant: id,
            state,
            rect: (self.composer.tile_rect(id).map(|(rect, _)| rect))
                .or(self.composer.grid_cell(id, info))
                .unwrap_or_default(),
            activity_ratio: (tiles.iter().find(|tile| tile.participant == id))
                .map_or(0.0, |tile| tile.activity_ratio),
        };
        let stats = participant_list.participants.iter().map(stats).collect();
        Ok((participant_list, stats))
    }

    /// Returns the participant's state at `tick`, without its activity.
    fn update_participant(
        &mut self,
        pad: &MosaicPad,
        tick: Tick,
        settings: &Settings,
    ) -> Participant {
        let (pending_frame, idle_time) = {
            let mut input_queue = pad.input_queue();
            (
                input_queue.pending_frame.take(),
                input_queue.idle_time(tick),
            )
        };
        let history = self.histories.entry(pad.clone()).or_default();
        history.has_joined |= self.frame_count == 0 || pending_frame.is_some();
        let change = pending_frame.map_or(PictureChange::None, |PendingFrame { frame, motion }| {
            history.input = Some(Arc::new(InputFrame::new(frame, history.input.as_deref())));
            motion.map_or(PictureChange::Unknown, PictureChange::Moved)
        });
        let state = if has_ended(pad, tick) {
            history.input = None;
            ParticipantState::Ended
        } else if history.input.is_none() {
            ParticipantState::Waiting
        } else if settings
            .stall_timeout()
            .is_some_and(|timeout| idle_time >= timeout)
        {
            ParticipantState::Stalled
        } else {
            ParticipantState::Playing
        };
        let placement = pad.placement();
        Participant {
            id: pad.participant_id(),
            state,
            placement,
            has_grid_cell: history.has_joined && placement.is_automatic(),
            label: pad.rendered_label(),
            input: history.input.clone(),
            change,
            activity: Activity::default(),
            mean_activity: Activity::default(),
        }
    }
}

impl ParticipantHistory {
    /// Measures the activity of `participant` within its tile.
    fn measure_activity(
        &mut self,
        participant: &mut Participant,
        rect: Option<Rect>,
        info: &VideoInfo,
    ) -> Result<(), glib::BoolError> {
        let previous_tile = self.tile.take();
        let Some((input, rect)) = participant.input.as_ref().zip(rect) else {
            return Ok(());
        };
        let tile = self.tile.insert(input.scale_to(rect.size(), info)?);
        if let Some(previous_tile) =
            previous_tile.filter(|previous_tile| previous_tile.size() == tile.size())
            && !matches!(participant.change, PictureChange::None)
        {
            let known_vector = |pixel| participant.vector_at(pixel, &rect);
            participant.activity = Activity::measure(
                tile.picture()?.luma(),
                previous_tile.picture()?.luma(),
                known_vector,
            );
        }
        Ok(())
    }
}
