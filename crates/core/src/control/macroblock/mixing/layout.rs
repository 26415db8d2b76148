//! Per-frame layout information from a mosaic to its encoders.

use super::activity::Activity;
use super::field::MotionField;
use super::rect::Rect;

/// The layers of the paper. Each variant includes the preceding ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Policy {
    Direct,
    Skip,
    Activity,
    Faces,
}

/// A region of interest, such as a face.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Region {
    pub area: Rect,
    /// K_α: the divisor of the quantiser scale in this region.
    pub weight: f32,
}

/// One participant's sub-window.
#[derive(Clone, Debug, PartialEq)]
pub struct Tile {
    /// The index in the participant's pad name.
    pub participant: u32,
    /// Index of the frame at which the tile took its current position.
    pub placed_at_frame: u64,
    pub priority: f32,
    /// The tile's fraction of the mosaic's activity (Eq. 10).
    pub activity_ratio: f32,
    /// Activity in this frame, without smoothing.
    pub activity: Activity,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    pub policy: Policy,
    /// Index of this frame in the mosaic's output.
    pub frame_index: u64,
    pub tiles: Vec<Tile>,
    /// For each macroblock, the index of the visible tile.
    pub tile_indices: Vec<Option<u8>>,
    /// The participants' motion vectors, from the previous mosaic frame to this one.
    pub motion: MotionField,
}
