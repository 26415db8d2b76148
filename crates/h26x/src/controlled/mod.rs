//! An encoder with rate control: plans each frame's budget, assigns it by trial encodes, and
//! commits the result.

mod block_controllers;

use std::time::Duration;

use super::encoder::{EncodeRequest, Encoder, Settings};
use super::{Format, Picture};
use block_controllers::BlockControllers;
use ratecontrol_core::control::external::{BlockStats, FrameParams};
use ratecontrol_core::control::frame::deadline::Deadline;
use ratecontrol_core::control::frame::fixed::FixedQuantizer;
use ratecontrol_core::control::frame::spatiotemporal::SpatioTemporal;
use ratecontrol_core::control::frame::tmn8::Tmn8;
use ratecontrol_core::control::frame::{
    FrameContext, FrameController, PictureContext, PictureKind,
};
use ratecontrol_core::control::macroblock::cut::CutController;
use ratecontrol_core::control::macroblock::mixing::{AllocationHints, Allocator, TileStats};
use ratecontrol_core::control::macroblock::{FrameDecision, PictureCost, TrialEncoder};
use ratecontrol_core::control::refresh::{
    RefreshAction, RefreshBudget, RefreshPlanner, RefreshSchedule,
};
use ratecontrol_core::units::Bits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RateControlMethod {
    /// Uses the minimum of the allowed quantizers.
    Fixed,
    Tmn8,
    SpatioTemporal,
    Deadline,
}

impl RateControlMethod {
    fn create_controller(self) -> Box<dyn FrameController> {
        match self {
            Self::Fixed => Box::<FixedQuantizer>::default(),
            Self::Tmn8 => Box::<Tmn8>::default(),
            Self::SpatioTemporal => Box::<SpatioTemporal>::default(),
            Self::Deadline => Box::<Deadline>::default(),
        }
    }
}

/// Selects the rate control for one frame.
pub enum Control<'a> {
    Internal(RateControlMethod),
    /// The caller's parameters replace the encoder's rate control.
    External(&'a FrameParams),
}

pub struct CodedPicture {
    pub bytes: Vec<u8>,
    pub is_intra: bool,
    /// Whether the picture was budgeted with `cut_delay`.
    pub is_cut: bool,
    pub cost: PictureCost,
}

pub struct ControlledEncoder {
    encoder: Encoder,
    method: RateControlMethod,
    controller: Box<dyn FrameController>,
    refresh: RefreshPlanner,
    allocator: Allocator,
    cuts: CutController,
    block_controllers: BlockControllers,
    /// Delay bound of the picture after a scene cut. `None` disables cut detection.
    pub cut_delay: Option<Duration>,
    /// The kind of the next picture, until the first one has been sent.
    required_kind: Option<PictureKind>,
    can_fit_key_frame: bool,
}

impl ControlledEncoder {
    pub fn new(format: Format) -> Self {
        Self {
            encoder: Encoder::new(format),
            method: RateControlMethod::Deadline,
            controller: RateControlMethod::Deadline.create_controller(),
            refresh: RefreshPlanner::new(format.grid().count()),
            allocator: Allocator::default(),
            cuts: CutController::default(),
            block_controllers: BlockControllers::default(),
            cut_delay: None,
            required_kind: Some(PictureKind::First),
            can_fit_key_frame: true,
        }
    }

    /// Creates an encoder that continues the stream in another `format`.
    pub fn create_successor(mut self, format: Format) -> Self {
        if format.size() != self.encoder.format().size() {
            self.block_controllers.on_resize();
        }
        Self {
            required_kind: self.required_kind.or(Some(PictureKind::Key)),
            block_controllers: self.block_controllers,
            ..Self::new(format)
        }
    }

    /// Starts a new stream in the same format.
    pub fn reset(&mut self) {
        self.block_controllers.reset();
        *self = Self {
            block_controllers: std::mem::take(&mut self.block_controllers),
            ..Self::new(*self.encoder.format())
        };
    }

    /// The result of [`FrameParams::blocks`] for the pictures since the last call.
    pub fn take_block_stats(&mut self) -> BlockStats {
        self.block_controllers.take_stats()
    }

    pub fn encoder(&self) -> &Encoder {
        &self.encoder
    }

    pub fn request_refresh(&mut self) {
        self.refresh.request_refresh();
    }

    /// Whether a key frame can meet the deadline. If not, a requested refresh is gradual.
    pub fn can_fit_key_frame(&self) -> bool {
        self.can_fit_key_frame
    }

    /// The tiles of the latest frame's layout.
    pub fn tiles(&self) -> impl Iterator<Item = TileStats> {
        self.allocator.tiles()
    }

    /// Returns `None` if the frame is skipped. With external parameters or a fixed quantizer, only
    /// the motion vectors of `allocation_hints` are used.
    pub fn encode(
        &mut self,
        (source, allocation_hints): (Picture, AllocationHints),
        frame: &FrameContext,
        control: Control,
        schedule: RefreshSchedule,
        settings: &Settings,
    ) -> Option<CodedPicture> {
        let format = *self.encoder.format();
        let has_budget =
            matches!(control, Control::Internal(method) if method != RateControlMethod::Fixed);
        let cut_delay = self.cut_delay.filter(|_| has_budget);
        if cut_delay.is_some() {
            (self.cuts).observe_frame(
                source.luma(),
                allocation_hints.layout.as_deref(),
                format.grid().count(),
            );
        }
        let cut_delay =
            cut_delay.filter(|_| self.required_kind.is_none() && self.cuts.is_pending());
        self.allocator.observe_frame(allocation_hints, frame);
        let max_picture_bits = match control {
            Control::Internal(RateControlMethod::Fixed) => None,
            Control::Internal(_) => Some(
                frame
                    .link
                    .rate
                    .bits_in(frame.max_delay)
                    .saturating_sub(frame.link.frame_overhead),
            ),
            Control::External(params) => {
                Some(params.size_limits().ceiling).filter(|&ceiling| ceiling < Bits::MAX)
            }
        };
        let refresh_budget = max_picture_bits.map(|max_picture_bits| RefreshBudget {
            rate: frame.link.rate,
            max_picture_bits,
            min_key_frame_bits: self.encoder.min_bits(true),
        });
        self.can_fit_key_frame =
            refresh_budget.is_none_or(|refresh_budget| refresh_budget.can_fit_key_frame());
        let refresh_action = if self.required_kind.is_some() {
            RefreshAction::KeyFrame
        } else {
            self.refresh
                .plan_refresh(frame.time, schedule, refresh_budget)
        };
        let (is_intra, sweep) = match &refresh_action {
            RefreshAction::KeyFrame => (true, 0..0),
            RefreshAction::Sweep(sweep) => (false, sweep.clone()),
        };

        let budget = match (&control, cut_delay) {
            (Control::External(params), _) => params.size_limits(),
            (Control::Internal(_), Some(cut_delay)) => {
                let size_limits = (self.encoder.min_bits(true), format.max_picture_bits());
                self.cuts.plan_cut(frame, cut_delay, size_limits)?
            }
            (Control::Internal(_), None) if self.cuts.should_hold_picture(frame) => return None,
            (&Control::Internal(method), None) => {
                if std::mem::replace(&mut self.method, method) != method {
                    self.controller = method.create_controller();
                }
                let picture = PictureContext {
                    kind: self.required_kind.unwrap_or(if is_intra {
                        PictureKind::Key
                    } else {
                        PictureKind::Predicted
                    }),
                    grid: format.grid(),
                    min_bits: self.encoder.min_bits(is_intra),
                    max_bits: format.max_picture_bits(),
                    luma: source.luma(),
                };
                self.controller.plan_frame(frame, &picture)?
            }
        };
        let hints = self.allocator.motion_hints();
        let mut pending_picture = self.encoder.begin_picture(
            EncodeRequest {
                source,
                time: frame.time,
                intra: is_intra,
                sweep: sweep.clone(),
                hints: &hints,
            },
            settings,
        );
        let decision = match control {
            Control::External(params) => (self.block_controllers.select_controller(params))
                .unwrap_or(&mut *self.controller)
                .assign_bits(&budget, &mut pending_picture),
            Control::Internal(_) if cut_delay.is_some() => {
                self.cuts.encode_cut(&budget, &mut pending_picture);
                FrameDecision::Send
            }
            Control::Internal(RateControlMethod::Fixed) => {
                self.controller.assign_bits(&budget, &mut pending_picture)
            }
            Control::Internal(_) => {
                (self.allocator).assign_bits(&mut *self.controller, &budget, &mut pending_picture)
            }
        };
        if decision == FrameDecision::Skip {
            return None;
        }
        let cost = pending_picture.latest_trial()?;
        let refresh_bits = if is_intra {
            cost.bits
        } else {
            sweep
                .map(|index| Bits(pending_picture.macroblock_cost(index).bits.into()))
                .sum()
        };
        self.refresh
            .on_picture_sent(frame.time, &refresh_action, refresh_bits);
        self.allocator.on_picture_sent(&pending_picture);
        self.cuts.on_picture_sent(cut_delay.is_some());
        self.required_kind = None;
        Some(CodedPicture {
            bytes: pending_picture.commit(),
            is_intra,
            is_cut: cut_delay.is_some(),
            cost,
        })
    }
}
