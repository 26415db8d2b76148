//! An encoder's per-tile state, and the sub-window skipping rule.

use super::layout::Tile;
use crate::control::macroblock::MacroblockCost;

/// TH_MV1 in pixels per macroblock: the paper's 20 pixels for the 99 macroblocks of QCIF.
const STATIC_MOTION_THRESHOLD: f32 = 20.0 / 99.0;
/// TH_SAD1: maximum relative error increase of a skipped tile.
const MAX_ERROR_GROWTH: f32 = 0.05;
/// Lower bound on SAD^prev when computing that increase, in luma levels per pixel.
const MIN_REFERENCE_ERROR: f32 = 1.0;
/// Maximum number of consecutive skips of one tile.
const MAX_SKIPS: u32 = 2;
/// A tile is converging while each picture reduces its error below this fraction of the previous
/// error. Empirical.
const CONVERGENCE_RATIO: f32 = 0.99;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TileStats {
    pub participant: u32,
    /// Cumulative bits of the tile's macroblocks.
    pub bits: u64,
    /// Mean quantiser of the macroblocks with coefficients, in the latest picture that had any.
    pub quantizer: f64,
    /// Number of sent pictures in which the tile was skipped.
    pub skips: u64,
    /// The tile's latest fraction of the mosaic's activity.
    pub activity: f32,
}

#[derive(Clone, Debug, Default)]
pub(super) struct SubWindow {
    pub stats: TileStats,
    /// Whether the tile is skipped in the current picture.
    pub skipped: bool,
    /// S^MV, accumulated since the tile was last coded.
    motion: f32,
    /// SAD^prev: the error after the tile was last coded, in luma levels per pixel.
    error: Option<f32>,
    /// Whether `error` was still decreasing, as it does after a participant joins or stops moving.
    is_converging: bool,
    consecutive_skips: u32,
}

/// Sums over a tile's macroblocks in one picture.
#[derive(Clone, Copy, Default)]
pub(super) struct TileSums {
    pub count: u32,
    /// Sum of RMS errors. It replaces the SAD of Eq. 7, because the encoder already computes it.
    pub error: f32,
    bits: u32,
    textured_count: u32,
    quantizer_sum: u32,
}

impl TileSums {
    pub fn add_error(&mut self, mean_square: f32) {
        self.count += 1;
        self.error += mean_square.sqrt();
    }

    pub fn add(&mut self, cost: &MacroblockCost) {
        self.add_error(cost.distortion);
        self.bits += cost.bits;
        if cost.texture_bits > 0 {
            self.textured_count += 1;
            self.quantizer_sum += u32::from(cost.quantizer.get());
        }
    }

    fn mean_error(&self) -> f32 {
        self.error / self.count.max(1) as f32
    }
}

impl SubWindow {
    /// Call for every frame, including skipped ones.
    pub fn observe_tile(&mut self, tile: &Tile) {
        (self.stats.participant, self.stats.activity) = (tile.participant, tile.activity_ratio);
        self.motion += tile.activity.motion;
        self.skipped = false;
    }

    /// The dynamic sub-window skipping rule. `skip_sums` holds the errors that would remain after a
    /// skip.
    pub fn is_static(&self, skip_sums: &TileSums) -> bool {
        let is_error_stable = |previous_error: f32| {
            skip_sums.mean_error() - previous_error
                < MAX_ERROR_GROWTH * previous_error.max(MIN_REFERENCE_ERROR)
        };
        !self.is_converging
            && self.motion < STATIC_MOTION_THRESHOLD
            && self.error.is_some_and(is_error_stable)
            && self.consecutive_skips < MAX_SKIPS
    }

    pub fn on_picture_sent(&mut self, sums: &TileSums) {
        self.stats.bits += u64::from(sums.bits);
        if sums.textured_count > 0 {
            self.stats.quantizer = f64::from(sums.quantizer_sum) / f64::from(sums.textured_count);
        }
        if self.skipped {
            self.stats.skips += 1;
            self.consecutive_skips += 1;
        } else {
            let error = sums.mean_error();
            self.is_converging = (self.error)
                .is_none_or(|previous_error| error < CONVERGENCE_RATIO * previous_error);
            (self.motion, self.error, self.consecutive_skips) = (0.0, Some(error), 0);
        }
    }
}
