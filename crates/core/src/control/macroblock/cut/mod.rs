//! Handles cuts: a new scene, or a new mosaic layout.
//!
//! At a low bitrate, a picture within the normal delay bound can replace only part of the previous
//! one, so the viewer sees a mix of both. Instead, the previous picture is held and the new one is
//! sent complete.

mod scene;

use std::time::Duration;

use super::fit::{MAX_QSCALE, MIN_QSCALE_RATIO, QScale, SizeSearch, tuned_params_for_qscale};
use super::mixing::Layout;
use super::{MacroblockParams, ModeOverride, TrialEncoder};
use crate::control::budget::Budget;
use crate::control::frame::{FrameContext, Luma};
use crate::units::Bits;
use scene::SceneDetector;

/// Bits per new macroblock that give good quality. The delay is not extended for more. Empirical.
const TARGET_MACROBLOCK_BITS: f64 = 200.0;
/// On a fast link, a completely new picture uses this fraction of the bits available within
/// `max_delay`. Empirical.
const AVAILABLE_BITS_RATIO: f64 = 0.85;
/// With a backlog, a cut is deferred until this fraction of its target size is available.
/// Empirical.
const MIN_BUDGET_RATIO: f64 = 0.6;
/// Initial quantiser scale of the size search. Empirical.
const INITIAL_QSCALE: QScale = 16.0;
/// Size that the search aims at, as a fraction of the budget's target. Empirical.
const TARGET_SIZE_RATIO: f64 = 0.95;
/// Minimum accepted size, as a fraction of the budget's target. Empirical.
const MIN_SIZE_RATIO: f64 = 0.85;

/// The tile visible in a macroblock: its participant ID and its `placed_at_frame`.
type TileId = Option<(u32, u64)>;

#[derive(Default)]
pub struct CutController {
    scene_detector: SceneDetector,
    tile_ids: Vec<TileId>,
    /// For each macroblock, whether its new content has not been sent yet.
    is_stale: Vec<bool>,
    /// Whether the latest sent picture was a cut.
    is_draining: bool,
}

impl CutController {
    /// Call for every frame, including skipped ones.
    pub fn observe_frame(&mut self, luma: Luma, layout: Option<&Layout>, macroblock_count: usize) {
        self.is_stale.resize(macroblock_count, false);
        let Some(layout) = layout else {
            if self.scene_detector.is_cut(luma) {
                self.is_stale.fill(true);
            }
            return;
        };
        self.tile_ids.resize(macroblock_count, None);
        let macroblock_states = self.tile_ids.iter_mut().zip(&mut self.is_stale);
        for ((tile_id, is_stale), tile_index) in macroblock_states.zip(&layout.tile_indices) {
            let tile = tile_index.map(|tile| &layout.tiles[usize::from(tile)]);
            let current_id = tile.map(|tile| (tile.participant, tile.placed_at_frame));
            *is_stale |= std::mem::replace(tile_id, current_id) != current_id;
        }
    }

    pub fn is_pending(&self) -> bool {
        self.is_stale.contains(&true)
    }

    /// Returns the budget for a pending cut, or `None` to hold the previous picture for another
    /// frame.
    ///
    /// `frame.max_delay` is the normal delay bound. `min_intra_bits` is the size of the smallest
    /// intra picture, and `max_bits` that of the largest valid picture.
    pub fn plan_cut(
        &self,
        frame: &FrameContext,
        cut_delay: Duration,
        (min_intra_bits, max_bits): (Bits, Bits),
    ) -> Option<Budget> {
        let stale_count = self.is_stale.iter().filter(|&&is_stale| is_stale).count() as f64;
        let stale_ratio = stale_count / self.is_stale.len() as f64;
        let (link, delay) = (frame.link, cut_delay.max(frame.max_delay));
        let normal_bits = AVAILABLE_BITS_RATIO * link.available_bits(frame.max_delay).as_f64();
        let stale_bits = (stale_count * TARGET_MACROBLOCK_BITS).max(stale_ratio * normal_bits);
        let target_bits = ((1.0 - stale_ratio) * frame.interval_bits() + stale_bits)
            .min(link.rate.bits_in(delay).min(max_bits).as_f64());
        let required_bits =
            (MIN_BUDGET_RATIO * target_bits).max(stale_ratio * min_intra_bits.as_f64());
        let ceiling = link.available_bits(delay).min(max_bits);
        (ceiling.as_f64() >= required_bits || link.backlog == Bits::ZERO).then_some(Budget {
            target: Bits::from_f64(target_bits).min(ceiling),
            ceiling,
            quantizers: frame.quantizers,
        })
    }

    /// Encodes all new content intra, because prediction would propagate the old content. A picture
    /// that exceeds `budget` at the maximum quantiser scale is sent late instead of incomplete.
    pub fn encode_cut(&self, budget: &Budget, picture: &mut dyn TrialEncoder) {
        let scale_bits = |ratio: f64| Bits::from_f64(ratio * budget.target.as_f64());
        let size_search = SizeSearch {
            qscale_range: MIN_QSCALE_RATIO * budget.quantizers.min().as_f64()..=MAX_QSCALE,
            accepted_bits: scale_bits(MIN_SIZE_RATIO)..=budget.target,
            target_bits: scale_bits(TARGET_SIZE_RATIO),
        };
        size_search.search_qscale(INITIAL_QSCALE, |qscale| {
            let default_params = tuned_params_for_qscale(qscale, budget.quantizers);
            let params_for = |&is_stale: &bool| match is_stale {
                true => MacroblockParams {
                    mode_override: ModeOverride::Intra,
                    ..default_params
                },
                false => default_params,
            };
            picture.encode_trial(&Vec::from_iter(self.is_stale.iter().map(params_for)))
        });
    }

    /// Whether to skip `frame` while a cut is still draining. The motion accumulated during its
    /// transmission needs more bits than are available at first.
    pub fn should_hold_picture(&self, frame: &FrameContext) -> bool {
        let available_bits = frame.link.available_bits(frame.max_delay).as_f64();
        self.is_draining
            && available_bits < frame.interval_bits()
            && frame.link.backlog > Bits::ZERO
    }

    /// Call for every sent picture.
    pub fn on_picture_sent(&mut self, was_cut: bool) {
        self.is_draining = was_cut;
        self.is_stale.fill(false);
    }
}
