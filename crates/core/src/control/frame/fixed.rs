//! Constant quantiser: encodes every frame, regardless of its size.

use super::{Budget, FrameContext, FrameController, PictureContext};
use crate::control::macroblock::{
    FrameDecision, MacroblockController, MacroblockParams, TrialEncoder,
};
use crate::units::Bits;

/// Encodes every macroblock at `FrameContext::quantizers.min()`.
#[derive(Default)]
pub struct FixedQuantizer {
    params: Vec<MacroblockParams>,
}

impl FrameController for FixedQuantizer {
    fn plan_frame(&mut self, frame: &FrameContext, _: &PictureContext) -> Option<Budget> {
        Some(Budget {
            target: Bits::MAX,
            ceiling: Bits::MAX,
            quantizers: frame.quantizers,
        })
    }
}

impl MacroblockController for FixedQuantizer {
    fn assign_bits(&mut self, budget: &Budget, picture: &mut dyn TrialEncoder) -> FrameDecision {
        self.params.clear();
        self.params.resize(
            picture.grid().count(),
            MacroblockParams::from_quantizer(budget.quantizers.min()),
        );
        picture.encode_trial(&self.params);
        FrameDecision::Send
    }
}
