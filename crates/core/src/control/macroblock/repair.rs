//! Encodes a frame at the quantiser from Lu's rule, within the delay bound, and intra-codes the
//! macroblocks that are damaged at the receiver.

use std::ops::Range;
use std::time::Duration;

use super::{
    FrameDecision, Grid, MacroblockController, MacroblockCost, MacroblockParams, ModeOverride,
    PictureCost, SequentialController, TrialEncoder,
};
use crate::control::frame::deadline::Deadline;
use crate::control::frame::fixed::FixedQuantizer;
use crate::control::frame::{
    Budget, FrameContext, FrameController, Luma, PictureContext, PictureKind,
};
use crate::units::{Bits, Quantizer};

/// Approximate size of an intra macroblock at a typical quantiser, in bits. Empirical.
const TYPICAL_INTRA_BITS: f64 = 300.0;
/// Approximate size of an intra macroblock at the maximum quantiser, in bits. Empirical.
const MIN_INTRA_BITS: f64 = 80.0;
/// Target time to repair a fully damaged picture, at a high quantiser if necessary. Empirical.
const REPAIR_TIME: Duration = Duration::from_millis(200);
/// Maximum trials per picture. An intra macroblock changes its neighbours' vectors, so further
/// macroblocks may then reference the damaged area. Empirical.
const MAX_ITERATIONS: usize = 3;

/// A loss reported by a receiver. Pictures are identified by RTP timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// All pictures with timestamps strictly between `after` and `before`.
    Pictures { after: u32, before: u32 },
    /// `count` concealed macroblocks in raster order, starting at index `first`.
    Macroblocks {
        picture: u32,
        first: u16,
        count: u16,
    },
}

impl Loss {
    pub fn contains_picture(self, timestamp: u32) -> bool {
        matches!(self, Self::Pictures { after, before }
            if (1..before.wrapping_sub(after)).contains(&timestamp.wrapping_sub(after)))
    }

    pub fn lost_macroblocks(self, timestamp: u32) -> Option<Range<usize>> {
        match self {
            Self::Macroblocks {
                picture,
                first,
                count,
            } if picture == timestamp => {
                Some(first.into()..usize::from(first) + usize::from(count))
            }
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct RepairController {
    /// Context of the next frame, or `None` if there is no rate limit.
    pub frame: Option<FrameContext>,
    /// Whether each macroblock is damaged at the receiver. Empty if none is.
    pub damage: Vec<bool>,
    /// Cumulative number of macroblocks intra-coded for repair.
    pub repaired_count: u64,
    deadline: Deadline,
    has_started: bool,
}

impl RepairController {
    /// Returns the maximum number of macroblocks to repair in this frame.
    fn repair_quota(&self, grid: Grid, budget: &Budget) -> usize {
        let Some(frame) = self.frame else {
            return grid.count();
        };
        let available_bits = budget.ceiling.as_f64();
        let scheduled_count = grid.count() as f64 * frame.interval.div_duration_f64(REPAIR_TIME);
        scheduled_count
            .clamp(
                available_bits / TYPICAL_INTRA_BITS,
                available_bits / MIN_INTRA_BITS,
            )
            .ceil() as usize
    }

    fn plan_budget(&mut self, frame: &FrameContext, picture: &dyn TrialEncoder) -> Option<Budget> {
        let kind = match (self.has_started, picture.is_intra()) {
            (false, _) => PictureKind::First,
            (true, true) => PictureKind::Key,
            (true, false) => PictureKind::Predicted,
        };
        let grid = picture.grid();
        let picture = PictureContext {
            kind,
            grid,
            min_bits: Bits(56 + grid.count() as u64),
            max_bits: Bits::MAX,
            luma: Luma {
                samples: &[],
                stride: 0,
                width: 0,
                height: 0,
            },
        };
        self.deadline.plan_frame(frame, &picture)
    }
}

impl MacroblockController for RepairController {
    fn assign_bits(&mut self, budget: &Budget, picture: &mut dyn TrialEncoder) -> FrameDecision {
        let planned_budget = match self.frame {
            Some(frame) => self.plan_budget(&frame, picture),
            None => Some(*budget),
        };
        let Some(budget) = planned_budget else {
            return FrameDecision::Skip;
        };
        let quota = self.repair_quota(picture.grid(), &budget);
        let is_damage_applicable =
            !picture.is_intra() && self.damage.len() == picture.grid().count();
        let damage = if is_damage_applicable {
            &self.damage[..]
        } else {
            &[]
        };
        // Repair in raster order, which keeps the border between repaired and damaged areas short.
        let intra_indices = (0..damage.len()).filter(|&index| damage[index]).take(quota);
        let mut picture = RepairEncoder {
            picture,
            min_quantizer: budget.quantizers.min(),
            damage,
            intra_indices: intra_indices.collect(),
            quota,
        };
        let decision = match self.frame {
            Some(_) => self.deadline.assign_bits(&budget, &mut picture),
            None => FixedQuantizer::default().assign_bits(&budget, &mut picture),
        };
        if decision == FrameDecision::Send {
            self.has_started = true;
            self.repaired_count += picture.intra_indices.len() as u64;
        }
        decision
    }
}

/// A [`TrialEncoder`] adapter that forces `intra_indices` to intra mode, overriding the controller.
struct RepairEncoder<'a> {
    picture: &'a mut dyn TrialEncoder,
    min_quantizer: Quantizer,
    damage: &'a [bool],
    intra_indices: Vec<usize>,
    /// Maximum length of `intra_indices`.
    quota: usize,
}

impl RepairEncoder<'_> {
    /// Whether macroblock `index` references a damaged macroblock in the latest trial.
    fn inherits_damage(&self, index: usize) -> bool {
        let (cost, Grid { columns, rows }) = (self.macroblock_cost(index), self.grid());
        let referenced_range = |position: usize, half_samples: i16, count: usize| {
            let start = 32 * position as isize + isize::from(half_samples);
            let macroblock_at =
                |coordinate: isize| (coordinate / 32).clamp(0, count as isize - 1) as usize;
            macroblock_at(start)..=macroblock_at(start + 31)
        };
        let is_damaged = |(x, y)| {
            let columns_read = referenced_range(index % columns, x, columns);
            referenced_range(index / columns, y, rows)
                .any(|row| self.damage[row * columns..][columns_read.clone()].contains(&true))
        };
        !cost.intra && cost.vectors.into_iter().any(is_damaged)
    }
}

impl TrialEncoder for RepairEncoder<'_> {
    fn encode_trial(&mut self, params: &[MacroblockParams]) -> PictureCost {
        let mut params = params.to_vec();
        // Surplus budget must not raise quality above the rule's quantiser, so λ is not lowered
        // there.
        for macroblock in params
            .iter_mut()
            .filter(|macroblock| macroblock.quantizer == self.min_quantizer)
        {
            macroblock.lambda_scale = macroblock.lambda_scale.max(1.0);
        }
        for iteration in 1.. {
            for &index in &self.intra_indices {
                params[index].mode_override = ModeOverride::Intra;
            }
            let cost = self.picture.encode_trial(&params);
            let dependents = (0..self.damage.len()).filter(|&index| self.inherits_damage(index));
            let dependents: Vec<_> = dependents.collect();
            let is_within_quota = self.intra_indices.len() + dependents.len() <= self.quota;
            if dependents.is_empty() || !is_within_quota || iteration == MAX_ITERATIONS {
                return cost;
            }
            self.intra_indices.extend(dependents);
        }
        unreachable!("the loop returns at MAX_ITERATIONS")
    }

    fn encode_trial_sequentially(
        &mut self,
        controller: &mut dyn SequentialController,
    ) -> PictureCost {
        self.picture.encode_trial_sequentially(controller)
    }

    fn grid(&self) -> Grid {
        self.picture.grid()
    }

    fn is_intra(&self) -> bool {
        self.picture.is_intra()
    }

    fn macroblock_cost(&self, index: usize) -> MacroblockCost {
        self.picture.macroblock_cost(index)
    }

    fn compute_skip_distortion(&mut self, out: &mut Vec<f32>) {
        self.picture.compute_skip_distortion(out);
    }

    fn source_luma(&self, index: usize) -> [[u8; 16]; 16] {
        self.picture.source_luma(index)
    }
}
