//! The plain data that crosses the encoder boundary for each frame.

use std::time::Duration;

use crate::control::frame::asrc::{Allocation, Assignment, AssignmentConfig};
use crate::control::frame::{Budget, FrameContext};
use crate::units::Bits;

/// How one frame is to be encoded. An encoder ignores the parts that it cannot apply.
#[derive(Clone, Debug)]
pub struct FrameParams {
    pub context: FrameContext,
    pub budget: FrameBudget,
    pub kind: FrameKind,
    pub blocks: BlockParams,
}

/// What determines the size of a frame.
#[derive(Clone, Copy, Debug)]
pub enum FrameBudget {
    /// The encoder's rate controller fits the frame to `context.link` and `context.max_delay`.
    Link,
    /// No link constrains the frame, so only `context.quantizers` limits its size.
    Unlimited,
    /// The caller has chosen the target and the ceiling.
    Allocated(Allocation),
    /// OpenH323's quantizer control targets this transmission time per frame.
    FrameTime(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    /// An inter frame, unless a key frame is due for another reason.
    Auto,
    Key,
    /// An inter frame that starts a full cycle of the forced updates of [`BlockParams::Asrc`].
    IntraRefresh,
}

/// How the bits of a frame are distributed over its macroblocks.
#[derive(Clone, Debug)]
pub enum BlockParams {
    /// The encoder decides, using the mosaic layout and regions of interest attached to the frame.
    Auto,
    /// OpenH323's refinement of static macroblocks.
    BackgroundFill { macroblocks_per_frame: usize },
    /// ASRC's bit assignment, with forced updates.
    Asrc(AssignmentConfig),
    /// Intra-codes the macroblocks that are corrupt at the receiver. `damage` is in raster order,
    /// and is empty if none is.
    Repair { damage: Vec<bool> },
}

/// The result of applying [`BlockParams`].
#[derive(Clone, Copy, Debug, Default)]
pub struct BlockStats {
    /// The last assignment under [`BlockParams::Asrc`].
    pub assignment: Option<Assignment>,
    /// The macroblocks intra-coded under [`BlockParams::Repair`].
    pub repaired_count: u64,
}

/// The result of encoding a frame, for one output buffer.
#[derive(Clone, Copy, Debug)]
pub struct FrameResult {
    /// The running time of the raw frame.
    pub time: Duration,
    pub bits: Bits,
    pub is_key_frame: bool,
    /// False for a further buffer of a frame that has already been counted.
    pub is_new_frame: bool,
    pub blocks: BlockStats,
}

impl FrameParams {
    /// Parameters that leave every decision to the encoder's rate controller.
    pub fn new(context: FrameContext) -> Self {
        Self {
            context,
            budget: FrameBudget::Link,
            kind: FrameKind::Auto,
            blocks: BlockParams::Auto,
        }
    }

    /// The size limits that `budget` implies regardless of the backlog. An encoder uses them to
    /// decide whether a key frame can meet the deadline.
    pub fn size_limits(&self) -> Budget {
        let rate = self.context.link.rate;
        let (target, ceiling) = match self.budget {
            FrameBudget::Link => (
                rate.bits_in(self.context.interval),
                rate.bits_in(self.context.max_delay),
            ),
            FrameBudget::Allocated(allocation) => (allocation.target, allocation.ceiling),
            FrameBudget::Unlimited | FrameBudget::FrameTime(_) => (Bits::MAX, Bits::MAX),
        };
        Budget {
            target,
            ceiling,
            quantizers: self.context.quantizers,
        }
    }
}
