//! Encoder settings and the per-picture encoding context.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use super::bit_costs::BitCostTables;
use super::preset::{Preset, PresetParams};
use crate::format::{PictureHeader, Standard};
use crate::frame::{Frame, Picture};
use crate::macroblock::{Macroblock, Mode};
use crate::predict::Predictor;
use crate::threads::Threads;
use ratecontrol_core::control::macroblock::MacroblockParams;
use ratecontrol_core::control::macroblock::mixing::Displacement;

/// λ divided by the squared quantiser (Sullivan and Wiegand, 1998). Intra pictures use a lower,
/// empirical value, because their errors propagate to later pictures.
const LAMBDA: f32 = 0.85;
const INTRA_LAMBDA: f32 = 0.25;

/// Settings that may change between pictures.
#[derive(Clone, Default)]
pub struct Settings {
    pub preset: Preset,
    /// Maximum distance between H.263 GOB or slice headers, in bytes, as far as the syntax allows.
    pub packet_size: Option<NonZeroUsize>,
    /// Whether to raise the quantiser of a GOB that exceeds `packet_size` by itself.
    pub strict_packets: bool,
    pub threads: Option<Arc<dyn Threads>>,
}

/// State shared by all macroblocks of a trial encode.
pub(super) struct PictureEncodeContext<'a> {
    pub header: &'a PictureHeader,
    pub full_header: bool,
    pub source: Picture<'a>,
    pub reference: &'a Frame,
    pub settings: &'a Settings,
    pub preset: &'a PresetParams,
    pub bit_costs: &'a BitCostTables,
    pub sweep: &'a Range<usize>,
    pub hints: &'a [Option<Displacement>],
    /// In Annex F's second pass, the macroblocks of the first pass.
    pub fixed_motion: Option<&'a [Macroblock]>,
}

impl<'a> PictureEncodeContext<'a> {
    #[inline(always)]
    pub fn predictor<K>(&self, kernels: K, column: usize, row: usize) -> Predictor<'a, K> {
        Predictor {
            kernels,
            reference: self.reference,
            header: self.header,
            column,
            row,
        }
    }

    /// Whether a macroblock with `mode` and `pattern` counts towards the forced update limit.
    #[inline(always)]
    pub fn increments_age(&self, mode: Mode, pattern: u8) -> bool {
        pattern != 0 || self.header.format.standard == Standard::H261 && mode != Mode::Uncoded
    }

    /// Lagrangian λ for `params`, in squared sample error per bit.
    #[inline(always)]
    pub fn lambda(&self, params: &MacroblockParams) -> f32 {
        params.lambda_scale
            * f32::from(params.quantizer.get()).powi(2)
            * if self.header.intra {
                INTRA_LAMBDA
            } else {
                LAMBDA
            }
    }

    pub fn frame_id(&self) -> u8 {
        u8::from(self.header.intra) << 1 | u8::from(self.header.round_down)
    }
}
