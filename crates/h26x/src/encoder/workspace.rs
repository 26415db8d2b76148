//! The working memory of a band.

use super::intra::IntraScratch;
use super::quantize::Trellis;
use crate::dsp::{Samples, Spectrum};
use crate::levels::Levels;

/// Scratch buffers reused for every macroblock.
#[derive(Default)]
pub(super) struct Workspace {
    pub prediction: Samples,
    pub trellis: Trellis,
    /// Transforms of the best inter prediction so far and of the candidate under evaluation.
    pub spectrum: Box<Spectrum>,
    pub candidate_spectrum: Box<Spectrum>,
    /// Levels of the best candidate so far and of the candidate under evaluation.
    pub levels: Box<Levels>,
    pub candidate_levels: Box<Levels>,
    pub intra: IntraScratch,
}
