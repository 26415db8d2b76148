//! Macroblock-level rate control: distributes a frame's budget over its macroblocks.
//!
//! Macroblock indices are in raster order, regardless of the codec's transmission order.

pub mod cut;
pub mod fit;
pub mod mixing;
pub mod repair;

use super::budget::Budget;
use crate::units::{Bits, Quantizer};

/// Overrides the encoder's mode decision for a macroblock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ModeOverride {
    /// The encoder chooses the mode.
    #[default]
    Auto,
    Intra,
    /// Copied from the previous picture. Ignored in an intra picture.
    Uncoded,
}

/// A controller's parameters for one macroblock. The codec uses the nearest quantiser that its
/// syntax allows, and reports it in [`MacroblockCost`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MacroblockParams {
    pub quantizer: Quantizer,
    /// Multiplier of the Lagrangian λ; 1.0 is the default λ for `quantizer`. It interpolates
    /// between quantisers, and can shrink a picture beyond quantiser 31.
    pub lambda_scale: f32,
    /// Whether the encoder may keep the current quantiser if signalling a change costs more than it
    /// gains.
    pub may_keep_quantizer: bool,
    pub mode_override: ModeOverride,
}

impl MacroblockParams {
    pub const fn from_quantizer(quantizer: Quantizer) -> Self {
        Self {
            quantizer,
            lambda_scale: 1.0,
            may_keep_quantizer: false,
            mode_override: ModeOverride::Auto,
        }
    }
}

/// The result of a trial encode for one macroblock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MacroblockCost {
    pub bits: u32,
    /// The part of `bits` spent on coefficients.
    pub texture_bits: u32,
    pub quantizer: Quantizer,
    pub intra: bool,
    pub coded: bool,
    /// Motion vector of each luma block, as (x, y) in half samples.
    pub vectors: [(i16, i16); 4],
    /// Mean square of the prediction error over the 384 samples; for intra, their variance.
    pub residual: f32,
    /// Mean square error after coding.
    pub distortion: f32,
}

/// The result of a trial encode for the whole picture.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PictureCost {
    /// Exact size of the picture if this trial is committed, including padding.
    pub bits: Bits,
    /// The part of `bits` spent on coefficients.
    pub texture_bits: Bits,
    pub mean_quantizer: f64,
    /// The means of [`MacroblockCost::residual`] and [`MacroblockCost::distortion`].
    pub residual: f64,
    pub distortion: f64,
}

/// The size of a picture in macroblocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    pub columns: usize,
    pub rows: usize,
}

impl Grid {
    pub const fn count(self) -> usize {
        self.columns * self.rows
    }
}

/// Chooses each macroblock's parameters from the cost of the preceding macroblocks.
pub trait SequentialController {
    /// Returns the parameters of macroblock `index`. `spent_bits` is the picture's size so far,
    /// including headers.
    fn next_params(&mut self, index: usize, spent_bits: Bits) -> MacroblockParams;

    fn on_macroblock_coded(&mut self, index: usize, cost: &MacroblockCost);
}

/// A picture that can be encoded repeatedly before it is committed. The first trial runs motion
/// estimation, and later trials reuse its predictions.
pub trait TrialEncoder {
    fn grid(&self) -> Grid;

    /// Whether this is an intra picture.
    fn is_intra(&self) -> bool;

    /// Encodes the picture with one entry of `params` per macroblock.
    fn encode_trial(&mut self, params: &[MacroblockParams]) -> PictureCost;

    fn encode_trial_sequentially(
        &mut self,
        controller: &mut dyn SequentialController,
    ) -> PictureCost;

    /// Returns the cost of macroblock `index` in the latest trial.
    fn macroblock_cost(&self, index: usize) -> MacroblockCost;

    /// Writes to `out` each macroblock's mean square error if it is not coded. Requires no trial,
    /// and the first trial reuses the result.
    fn compute_skip_distortion(&mut self, out: &mut Vec<f32>);

    /// Returns the source luma samples of macroblock `index`, row by row.
    fn source_luma(&self, index: usize) -> [[u8; 16]; 16];

    /// Returns the factor applied to the requested quantiser scale of a macroblock.
    fn weight(&self, _index: usize) -> f32 {
        1.0
    }
}

/// Whether the latest trial is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameDecision {
    Send,
    /// The frame is skipped, and the encoder's state is unchanged.
    Skip,
}

pub trait MacroblockController {
    /// Runs trials until the latest one satisfies `budget`, or decides to skip the frame.
    fn assign_bits(&mut self, budget: &Budget, picture: &mut dyn TrialEncoder) -> FrameDecision;
}
