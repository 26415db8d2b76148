//! Bit assignment: meets a frame's target by adjusting first the number of forced updates, then the
//! quantiser, and finally the mix of two adjacent quantisers.

use std::ops::RangeInclusive;

use super::allocation::Mode;
use super::search::QuantizerSearch;
use crate::control::frame::Budget;
use crate::control::macroblock::{
    FrameDecision, MacroblockController, MacroblockCost, TrialEncoder,
};
use crate::control::refresh::{MAX_REFRESH_RATE_RATIO, Sweep};
use crate::units::Quantizer;

const FIRST_QUANTIZER: Quantizer = Quantizer::clamped(16);
/// Target size, as a fraction of the ceiling, of a picture that cannot reach its target. Empirical.
const SHRINK_TARGET_RATIO: f64 = 0.75;

#[derive(Clone, Copy, Debug)]
pub struct AssignmentConfig {
    /// In `Mode::Constant` the number of forced updates is the mean of `min_refresh` and
    /// `max_refresh`.
    pub mode: Mode,
    /// M_min and M_max.
    pub min_refresh: usize,
    pub max_refresh: usize,
    /// ε: the allowed relative deviation from the target size.
    pub tolerance: f64,
    /// If set, skipping cannot help: a frame that overflows the buffer now would also overflow it
    /// later.
    pub buffer_is_empty: bool,
}

/// Statistics of one encoded frame.
#[derive(Clone, Copy, Debug)]
pub struct Assignment {
    pub trial_count: u32,
    /// Mean of the requested quantisers over the picture.
    pub quantizer: f64,
    pub refreshed_count: usize,
}

pub struct Assigner {
    pub config: AssignmentConfig,
    /// Statistics of the latest sent frame, which the caller takes.
    pub assignment: Option<Assignment>,
    /// The mean quantiser of the previous frame.
    previous_quantizer: Option<f64>,
    sweep: Sweep,
    /// Alternates the rounding when the fixed number of forced updates is not an integer.
    is_odd_frame: bool,
    /// Cost of each macroblock in the previous picture, used to estimate its cost without a forced
    /// update.
    unforced_costs: Vec<MacroblockCost>,
    /// Mean size of a forced update in the previous frame, in bits.
    forced_bits: f64,
    /// Measured exponent of 1/Q in the size model. Eq. 7 assumes 1.
    exponent: f64,
}

impl Assigner {
    pub fn new(config: AssignmentConfig) -> Self {
        Self {
            config,
            assignment: None,
            previous_quantizer: None,
            sweep: Sweep::default(),
            is_odd_frame: false,
            unforced_costs: Vec::new(),
            forced_bits: f64::INFINITY,
            exponent: 1.0,
        }
    }

    /// Increases the number of forced updates until they have covered the whole picture.
    pub fn request_refresh(&mut self) {
        self.sweep.request_cycle();
    }

    /// Returns the minimum and maximum number of forced updates for the next frame.
    fn refresh_limits(&self, macroblock_count: usize) -> RangeInclusive<usize> {
        let max = self.config.max_refresh.min(macroblock_count);
        let min = self.config.min_refresh.min(max);
        let midpoint = (min + max + usize::from(self.is_odd_frame)) / 2;
        match self.config.mode {
            Mode::Adaptive => min..=max,
            Mode::Constant => midpoint..=midpoint,
        }
    }

    /// Step 1: chooses the number of forced updates that brings the frame closest to `target`.
    ///
    /// The paper encodes each candidate in both modes. To save a trial, the first trial here forces
    /// all candidates, and their unforced costs are taken from the previous frame.
    fn choose_forced_updates(
        &mut self,
        search: &mut QuantizerSearch,
        macroblock_count: usize,
        target: f64,
    ) {
        let (mut min_count, mut max_count) = self.refresh_limits(macroblock_count).into_inner();
        let pending_count = self.sweep.pending_count(macroblock_count);
        let budgeted_count = (MAX_REFRESH_RATE_RATIO * target / self.forced_bits) as usize;
        min_count = min_count.max(budgeted_count.max(1).min(pending_count));
        max_count = max_count.max(min_count);

        search.forced_intra = self.sweep.next_indices(max_count, macroblock_count);
        search.try_mean_quantizer(self.previous_quantizer.unwrap_or(FIRST_QUANTIZER.as_f64()));
        while let Some(&index) = search.forced_intra[min_count..].last() {
            let forced = search.costs[index];
            let uncoded = MacroblockCost {
                bits: 1,
                texture_bits: 0,
                ..forced
            };
            let unforced = self
                .unforced_costs
                .get(index)
                .filter(|cost| !cost.intra)
                .map_or(uncoded, |cost| *cost);
            let saved_bits = f64::from(forced.bits) - f64::from(unforced.bits);
            if search.size - saved_bits / 2.0 <= target {
                break;
            }
            search.remove_forced_update(unforced);
        }
    }

    fn record_picture(&mut self, search: QuantizerSearch, is_intra: bool) {
        let macroblock_count = search.costs.len();
        let refreshed = if is_intra {
            self.sweep.next_indices(macroblock_count, macroblock_count)
        } else {
            search.forced_intra.clone()
        };
        self.sweep.advance(refreshed.len(), macroblock_count);
        self.is_odd_frame = !self.is_odd_frame;
        if !refreshed.is_empty() {
            let bits: f64 = refreshed
                .iter()
                .map(|&index| f64::from(search.costs[index].bits))
                .sum();
            self.forced_bits = bits / refreshed.len() as f64;
        }
        self.previous_quantizer = Some(search.mean_quantizer());
        self.assignment = Some(Assignment {
            trial_count: search.trial_count,
            quantizer: search.mean_quantizer(),
            refreshed_count: search.forced_intra.len(),
        });
        self.unforced_costs = search.costs;
    }
}

impl MacroblockController for Assigner {
    fn assign_bits(&mut self, budget: &Budget, picture: &mut dyn TrialEncoder) -> FrameDecision {
        let (macroblock_count, is_intra) = (picture.grid().count(), picture.is_intra());
        let mut search = QuantizerSearch::new(budget, self.config.tolerance, picture);
        if !is_intra {
            self.choose_forced_updates(&mut search, macroblock_count, budget.target.as_f64());
        } else {
            search.try_mean_quantizer(FIRST_QUANTIZER.as_f64());
        }
        // A stream's first picture is exempt from the budget.
        if !is_intra || self.previous_quantizer.is_some() {
            search.converge_to_target(&mut self.exponent);
            let ceiling = budget.ceiling.as_f64();
            if search.size > ceiling && (self.config.buffer_is_empty || is_intra) {
                // The paper has no such step, and would skip indefinitely after a scene cut.
                search.shrink_to(SHRINK_TARGET_RATIO * ceiling);
            }
            if search.size > ceiling && !is_intra {
                return FrameDecision::Skip;
            }
        }
        self.record_picture(search, is_intra);
        FrameDecision::Send
    }
}
