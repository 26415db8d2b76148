//! A snapshot of the participants at one mosaic frame, sufficient to draw any subset at any size.

use std::sync::{Arc, Mutex};

use gst::glib;
use gst_video::prelude::*;
use gst_video::video_frame::Readable;
use gst_video::{VideoFrame, VideoInfo};

use super::input_queue::Frame;
use super::label::Label;
use super::scaler::Scaler;
use super::settings::{Placement, Settings};
use crate::elements::base::raw_picture;
use ratecontrol_core::control::macroblock::mixing::{Activity, Displacement, MotionField, Rect};
use ratecontrol_h26x::Picture;

/// Maximum number of cached scalers per participant, one per tile size.
const MAX_SCALERS: usize = 8;

pub(super) struct ParticipantList {
    /// Index of this frame in the mosaic's output.
    pub frame_index: u64,
    /// The mosaic's size, to which the placements refer.
    pub size: (usize, usize),
    pub settings: Settings,
    /// In z-order, bottom first.
    pub participants: Vec<Participant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ParticipantState {
    Waiting,
    Playing,
    Stalled,
    Ended,
}

pub(super) struct Participant {
    pub id: u32,
    pub state: ParticipantState,
    pub placement: Placement,
    /// Whether the automatic layout reserves a cell for this participant.
    pub has_grid_cell: bool,
    pub label: Option<Arc<Label>>,
    pub input: Option<Arc<InputFrame>>,
    pub change: PictureChange,
    /// Activity in this frame. `mean_activity` is its EWMA.
    pub activity: Activity,
    pub mean_activity: Activity,
}

/// How a participant's picture differs from the one in the previous mosaic frame.
pub(super) enum PictureChange {
    None,
    Moved(MotionField),
    Unknown,
}

impl Participant {
    /// Returns the motion vector at `pixel`, which is relative to the origin of `rect`.
    pub fn vector_at(&self, pixel: (usize, usize), rect: &Rect) -> Option<Displacement> {
        match &self.change {
            PictureChange::None => Some([0, 0]),
            PictureChange::Moved(field) => {
                field.scaled_vector_at(pixel, self.input.as_ref()?.frame.area().size(), rect)
            }
            PictureChange::Unknown => None,
        }
    }
}

/// One input frame with its scaled copies. It is scaled once per size, regardless of the number of
/// mixes.
pub(super) struct InputFrame {
    pub frame: Frame,
    tiles: Mutex<Vec<Arc<ScaledFrame>>>,
    /// Shared with the participant's other frames, most recently used first.
    scalers: Arc<Mutex<Vec<Scaler>>>,
}

/// An I420 frame of a tile's size.
pub(super) struct ScaledFrame(VideoFrame<Readable>);

impl InputFrame {
    pub fn new(frame: Frame, previous: Option<&Self>) -> Self {
        Self {
            frame,
            tiles: Mutex::default(),
            scalers: previous
                .map(|previous| previous.scalers.clone())
                .unwrap_or_default(),
        }
    }

    /// Returns the frame scaled to `size`. The cache requires all mixes to have the colorimetry of
    /// `mosaic`.
    pub fn scale_to(
        &self,
        size: (usize, usize),
        mosaic: &VideoInfo,
    ) -> Result<Arc<ScaledFrame>, glib::BoolError> {
        let mut tiles = self.tiles.lock().unwrap();
        if let Some(tile) = tiles.iter().find(|tile| tile.size() == size) {
            return Ok(tile.clone());
        }
        let mut scalers = self.scalers.lock().unwrap();
        let scaler = match scalers
            .iter()
            .position(|scaler| scaler.matches(&self.frame.info, size))
        {
            Some(index) => scalers.remove(index),
            None => Scaler::new(&self.frame.info, size, mosaic)?,
        };
        let tile = Arc::new(ScaledFrame(scaler.scale(&self.frame.buffer)?));
        scalers.insert(0, scaler);
        scalers.truncate(MAX_SCALERS);
        tiles.push(tile.clone());
        Ok(tile)
    }
}

impl ScaledFrame {
    pub fn size(&self) -> (usize, usize) {
        (self.0.width() as usize, self.0.height() as usize)
    }

    pub fn picture(&self) -> Result<Picture<'_>, glib::BoolError> {
        raw_picture::picture_from_planes(self.size(), self.0.planes_data(), self.0.plane_stride())
            .ok_or(glib::bool_error!(
                "a frame's strides or plane sizes are too small for its dimensions"
            ))
    }
}
