//! The macroblock controllers that [`BlockParams`] selects. They run trial encodes, so they belong
//! to the encoder, and only plain data crosses its boundary.

use ratecontrol_core::control::external::{
    BackgroundFill, BlockParams, BlockStats, FrameBudget, FrameKind, FrameParams,
};
use ratecontrol_core::control::frame::asrc::Assigner;
use ratecontrol_core::control::macroblock::MacroblockController;
use ratecontrol_core::control::macroblock::repair::RepairController;

#[derive(Default)]
pub(super) struct BlockControllers {
    background_fill: BackgroundFill,
    /// Created at the first frame with [`BlockParams::Asrc`].
    assigner: Option<Assigner>,
    repair: RepairController,
}

impl BlockControllers {
    /// Configures and returns the controller for `params`, or `None` for [`BlockParams::Auto`].
    pub fn select_controller(
        &mut self,
        params: &FrameParams,
    ) -> Option<&mut dyn MacroblockController> {
        match &params.blocks {
            BlockParams::Auto => None,
            &BlockParams::BackgroundFill {
                macroblocks_per_frame,
            } => {
                self.background_fill.macroblocks_per_frame = macroblocks_per_frame;
                Some(&mut self.background_fill)
            }
            &BlockParams::Asrc(config) => {
                let assigner = self.assigner.get_or_insert_with(|| Assigner::new(config));
                assigner.config = config;
                if params.kind == FrameKind::IntraRefresh {
                    assigner.request_refresh();
                }
                Some(assigner)
            }
            BlockParams::Repair { damage } => {
                self.repair.frame =
                    matches!(params.budget, FrameBudget::Link).then_some(params.context);
                self.repair.damage.clone_from(damage);
                Some(&mut self.repair)
            }
        }
    }

    /// Returns the statistics, and resets `repaired_count`.
    pub fn take_stats(&mut self) -> BlockStats {
        BlockStats {
            assignment: (self.assigner.as_ref()).and_then(|assigner| assigner.assignment),
            repaired_count: std::mem::take(&mut self.repair.repaired_count),
        }
    }

    /// Discards the assigner's per-macroblock history, which is invalid for another picture size.
    pub fn on_resize(&mut self) {
        self.assigner = None;
    }

    /// Prepares for a new stream. The background fill restarts by itself at an intra picture.
    pub fn reset(&mut self) {
        self.assigner = None;
        self.repair = RepairController::default();
    }
}
