//! Applies the paper's three layers in one encoder: tile skipping, bit allocation by activity, and
//! face weighting.

use std::sync::Arc;

use super::classes::{MacroblockClassifier, apply_face_weights};
use super::field::{Displacement, MotionField};
use super::layout::{Layout, Policy, Region, Tile};
use super::weighted::{MacroblockWeight, WeightedEncoder};
use super::window::{SubWindow, TileStats, TileSums};
use crate::control::frame::deadline::TemporalAq;
use crate::control::frame::tmn8::Tmn8;
use crate::control::frame::{Budget, FrameContext, FrameController};
use crate::control::macroblock::{FrameDecision, MacroblockController, TrialEncoder};

/// Maximum quantiser scale of a tile relative to the dominant tile, due to lower activity. Up to
/// this limit the scale is inversely proportional to activity. Empirical.
const MAX_ACTIVITY_WEIGHT: f32 = 3.0;
/// Maximum relative quantiser scale of a tile, including priorities. Empirical.
const MAX_PRIORITY_WEIGHT: f32 = 6.0;
/// Replaces `MAX_ACTIVITY_WEIGHT` with face weighting. Above it the listeners lose as much quality
/// as the speaker gains. Empirical.
const MAX_LISTENER_WEIGHT: f32 = 1.9;
/// Exponent of the temporal AQ weights under TMN8. Above 1 because TMN8 already assigns more bits
/// to large residuals. Empirical.
const TEMPORAL_AQ_EXPONENT: f32 = 1.15;

/// Layout and regions of interest that accompany a frame and control its bit allocation.
#[derive(Clone, Default)]
pub struct AllocationHints {
    /// Must match the picture's size.
    pub layout: Option<Arc<Layout>>,
    pub regions: Vec<Region>,
}

#[derive(Default)]
pub struct Allocator {
    hints: AllocationHints,
    /// One entry per tile of the layout.
    windows: Vec<SubWindow>,
    /// Input motion vectors, composed back to the picture in which each tile was last coded.
    motion: Option<MotionField>,
    weights: Vec<MacroblockWeight>,
    /// Empty unless the picture is a predicted picture of a mosaic.
    skip_distortions: Vec<f32>,
    classifier: MacroblockClassifier,
    temporal_aq: TemporalAq,
    /// TMN8 macroblock layer for `Policy::Direct`, used if the controller has a different one.
    direct_controller: Tmn8,
    /// Frames since the last sent picture, including the current one.
    frames_since_picture: u32,
}

impl Allocator {
    /// Call for every frame, including skipped ones.
    pub fn observe_frame(&mut self, hints: AllocationHints, frame: &FrameContext) {
        self.direct_controller.observe_frame(frame);
        let previous_layout = std::mem::replace(&mut self.hints, hints).layout;
        self.frames_since_picture = self.frames_since_picture.saturating_add(1);
        let Some(layout) = &self.hints.layout else {
            (self.windows, self.motion) = (Vec::new(), None);
            return;
        };
        // If an upstream queue dropped frames, their motion vectors are missing.
        let is_consecutive = previous_layout
            .is_some_and(|previous_layout| previous_layout.frame_index + 1 == layout.frame_index);
        self.motion = Some(match self.motion.as_ref().filter(|_| is_consecutive) {
            Some(earlier) => layout.motion.compose_with(earlier),
            None => MotionField::unknown(layout.motion.grid),
        });
        let previous_windows = std::mem::take(&mut self.windows);
        self.windows.extend(layout.tiles.iter().map(|tile| {
            let matching = previous_windows
                .iter()
                .find(|window| window.stats.participant == tile.participant);
            let mut window = matching.cloned().unwrap_or_default();
            window.observe_tile(tile);
            window
        }));
    }

    /// Returns an initial motion vector for each macroblock, or an empty list without a layout.
    pub fn motion_hints(&self) -> Vec<Option<Displacement>> {
        let Some((layout, motion)) = self.hints.layout.as_ref().zip(self.motion.as_ref()) else {
            return Vec::new();
        };
        let mut vectors = motion.vectors.clone();
        if layout.policy == Policy::Faces && layout.tiles.len() > 1 {
            // The dominant tile receives most of the bits, so it gets a full motion search.
            let dominant = (0..layout.tiles.len()).find(|&tile| is_dominant_tile(layout, tile));
            for (vector, tile_index) in vectors.iter_mut().zip(&layout.tile_indices) {
                vector.take_if(|_| tile_index.map(usize::from) == dominant);
            }
        }
        vectors
    }

    pub fn tiles(&self) -> impl Iterator<Item = TileStats> {
        self.windows.iter().map(|window| window.stats)
    }

    /// Runs `controller` with `budget` on `picture`, weighting macroblocks according to the hints.
    pub fn assign_bits(
        &mut self,
        controller: &mut dyn FrameController,
        budget: &Budget,
        picture: &mut dyn TrialEncoder,
    ) -> FrameDecision {
        let layout = self.hints.layout.clone();
        let policy = layout.as_ref().map(|layout| layout.policy);
        let uses_regions = policy.is_none_or(|policy| policy == Policy::Faces);
        if policy == Some(Policy::Direct) && controller.has_temporal_aq() && !picture.is_intra() {
            return self.direct_controller.assign_bits(budget, picture);
        }
        let tiled_layout = layout.filter(|layout| layout.policy > Policy::Direct);
        let is_in_picture = |region: &Region| {
            region.area.area() > 0 && region.area.macroblocks(picture.grid()).next().is_some()
        };
        if tiled_layout.is_none() && !(uses_regions && self.hints.regions.iter().any(is_in_picture))
        {
            return controller.assign_bits(budget, picture);
        }

        self.skip_distortions.clear();
        self.weights.clear();
        self.weights
            .resize(picture.grid().count(), MacroblockWeight::NONE);
        let uses_face_weights = policy == Some(Policy::Faces) && controller.has_temporal_aq();
        if let Some(layout) = &tiled_layout {
            let max_weight = if uses_face_weights {
                MAX_LISTENER_WEIGHT
            } else {
                MAX_ACTIVITY_WEIGHT
            };
            self.apply_tile_weights(layout, max_weight, picture);
        }
        if uses_face_weights {
            apply_face_weights(&self.hints.regions, picture.grid(), &mut self.weights);
        } else if uses_regions {
            self.classifier.apply_weights(
                &self.hints.regions,
                &self.skip_distortions,
                picture.grid(),
                &mut self.weights,
            );
        }
        // Eq. 3's α only equalises the quantisers. With it, the other tiles lose several times what
        // one tile gains, so the temporal AQ weights of `deadline` replace it.
        let adds_temporal_aq = policy >= Some(Policy::Activity) && !controller.has_temporal_aq();
        if adds_temporal_aq {
            self.temporal_aq
                .compute_weights(picture, self.frames_since_picture);
            for (macroblock, weight) in self.weights.iter_mut().zip(self.temporal_aq.weights()) {
                macroblock.weight *= weight.powf(TEMPORAL_AQ_EXPONENT);
            }
        }
        let mut weighted = WeightedEncoder::new(picture, &self.weights, budget.quantizers);
        let decision = controller.assign_bits(budget, &mut weighted);
        if adds_temporal_aq && decision == FrameDecision::Send {
            self.temporal_aq
                .update_history(picture, self.frames_since_picture);
        }
        decision
    }

    /// Records the latest trial of `picture` as sent, regardless of which controller assigned its
    /// bits.
    pub fn on_picture_sent(&mut self, picture: &dyn TrialEncoder) {
        self.frames_since_picture = 0;
        let (Some(layout), Some(motion)) = (&self.hints.layout, &mut self.motion) else {
            return;
        };
        self.classifier.on_picture_sent(picture);
        let mut sums = vec![TileSums::default(); self.windows.len()];
        for (index, (tile_index, vector)) in layout
            .tile_indices
            .iter()
            .zip(&mut motion.vectors)
            .enumerate()
        {
            let tile_index = tile_index.map(usize::from);
            if let Some(tile) = tile_index {
                sums[tile].add(&picture.macroblock_cost(index));
            }
            if tile_index.is_none_or(|tile| !self.windows[tile].skipped) {
                *vector = Some([0, 0]);
            }
        }
        for (window, sums) in self.windows.iter_mut().zip(&sums) {
            window.on_picture_sent(sums);
        }
    }

    fn apply_tile_weights(
        &mut self,
        layout: &Layout,
        max_weight: f32,
        picture: &mut dyn TrialEncoder,
    ) {
        let weights = compute_tile_weights(layout, max_weight);
        if !picture.is_intra() {
            picture.compute_skip_distortion(&mut self.skip_distortions);
            let mut skip_sums = vec![TileSums::default(); self.windows.len()];
            for (tile_index, &error) in layout.tile_indices.iter().zip(&self.skip_distortions) {
                if let Some(tile) = *tile_index {
                    skip_sums[usize::from(tile)].add_error(error);
                }
            }
            // The dominant tile is never skipped, so that it can use the bits that skips save.
            for (tile, (window, skip_sums)) in self.windows.iter_mut().zip(&skip_sums).enumerate() {
                window.skipped = window.is_static(skip_sums) && !is_dominant_tile(layout, tile);
            }
        }
        for (macroblock, tile_index) in self.weights.iter_mut().zip(&layout.tile_indices) {
            if let Some(tile) = tile_index.map(usize::from) {
                *macroblock = MacroblockWeight {
                    weight: weights[tile],
                    is_skipped: self.windows[tile].skipped,
                };
            }
        }
    }
}

fn is_dominant_tile(layout: &Layout, tile: usize) -> bool {
    let rank = |tile: &Tile| (tile.priority, tile.activity_ratio);
    (layout.tiles.iter()).all(|other| rank(other) <= rank(&layout.tiles[tile]))
}

/// Returns each tile's relative quantiser scale.
///
/// Eq. 9 allocates bits in proportion to activity alone, which can give the most active tile fewer
/// bits than plain TMN8 does. Here the activity ratio of Eq. 10 scales the tile's unweighted
/// allocation.
fn compute_tile_weights(layout: &Layout, max_weight: f32) -> Vec<f32> {
    let dominant = layout
        .tiles
        .iter()
        .map(|tile| tile.activity_ratio)
        .fold(0.0, f32::max);
    let importance: Vec<_> = (layout.tiles.iter())
        .map(|tile| match layout.policy >= Policy::Activity {
            true => tile.priority / (tile.activity_ratio / dominant).recip().min(max_weight),
            false => tile.priority,
        })
        .map(|importance| importance.max(f32::EPSILON))
        .collect();
    let max_importance = importance.iter().copied().fold(0.0, f32::max);
    let weight = |importance: &f32| (max_importance / importance).min(MAX_PRIORITY_WEIGHT);
    importance.iter().map(weight).collect()
}
