//! Mode decision for one macroblock.

use super::candidate::{Candidate, ModeDecider};
use super::motion::Motion;
use super::preset::PresetParams;
use super::quantize::{Cost, ENERGY_SCALE, RdParams, weight_distortion};
use super::workspace::Workspace;
use crate::dsp::{Kernels, Samples};
use crate::format::Annexes;
use crate::macroblock::{Macroblock, Mode, Vector};
use crate::predict::Predictor;
use ratecontrol_core::control::macroblock::ModeOverride;

/// Quantiser-independent analysis of a macroblock, cached across the trial encodes of one picture.
#[derive(Clone, Copy, Default)]
pub(super) struct Analysis {
    /// Luma and chroma squared error if the macroblock is skipped.
    pub skip_error: Option<[u32; 2]>,
    /// Motion of the cached prediction.
    motion: Option<Motion>,
}

impl Analysis {
    #[inline(always)]
    pub fn compute_skip_error(
        &mut self,
        predictor: Predictor<impl Kernels>,
        source: &Samples,
    ) -> [u32; 2] {
        if let Some(skip_error) = self.skip_error {
            return skip_error;
        }
        let [luma, chroma] = predictor
            .kernels
            .compute_sse(source, predictor.colocated_windows());
        *self
            .skip_error
            .insert([luma * ENERGY_SCALE, chroma * ENERGY_SCALE])
    }
}

/// Distortion and λ at the macroblock's last full mode decision.
#[derive(Clone, Copy, Default)]
pub(super) struct SkipBaseline {
    pub error: u32,
    pub lambda: f32,
}

/// The baseline error no longer justifies an early skip once λ falls below this fraction of the
/// baseline λ. Empirical: trades encoding time against refinement of static areas.
const REEVALUATION_LAMBDA_RATIO: f32 = 0.7;

impl SkipBaseline {
    /// Whether `error` is close enough to the baseline to skip the macroblock without a mode
    /// decision. This holds for most macroblocks of a typical picture.
    #[inline(always)]
    pub fn allows_early_skip(&self, error: u32, lambda: f32, preset: &PresetParams) -> bool {
        let baseline_error = if lambda >= REEVALUATION_LAMBDA_RATIO * self.lambda {
            self.error
        } else {
            0
        };
        error.saturating_sub(baseline_error) as f32
            <= lambda * ENERGY_SCALE as f32 * preset.early_skip_bits
    }

    /// Whether `error` has grown too little over the baseline to justify a motion search.
    #[inline(always)]
    pub fn is_motionless(&self, error: u32, lambda: f32, preset: &PresetParams) -> bool {
        (error.saturating_sub(self.error) as f32)
            < lambda * ENERGY_SCALE as f32 * preset.motionless_bits
    }
}

/// A cached motion search is repeated when λ has changed by this factor. Empirical: trades encoding
/// time against vector quality.
const STALE_LAMBDA_RATIO: Cost = 4;
/// Divisor of the rate term in the RD cost of a forced intra update. Empirical: larger values
/// postpone fewer updates.
const REFRESH_RATE_DIVISOR: Cost = 8;

impl<K: Kernels> ModeDecider<'_, K> {
    /// Returns the best candidate. Stores its levels in `workspace.levels`, and any inter
    /// prediction in `cache`.
    #[inline(always)]
    pub fn decide_mode(
        &self,
        analysis: &mut Analysis,
        cache: &mut Samples,
        workspace: &mut Workspace,
    ) -> Candidate {
        if let Some(fixed) = self.context.fixed_motion {
            return self.quantize_overlapped(fixed, workspace);
        }
        if self.context.header.intra || self.macroblock.mode_override == ModeOverride::Intra {
            return self.try_intra(workspace, None);
        }
        let skip_error = analysis.skip_error.unwrap_or_default();
        let (error, cost) = (
            skip_error[0] + skip_error[1],
            weight_distortion(skip_error)
                + self.rd_params.bit_cost * Cost::from(self.macroblock.uncoded_bits),
        );
        let coded = self.select_coded_mode(analysis, cache, workspace);
        if coded.cost < cost && coded.mode != Mode::Uncoded {
            return coded;
        }
        Candidate {
            mode: Mode::Uncoded,
            vectors: [Vector::ZERO; 4],
            pattern: 0,
            cost,
            residual: error,
            distortion: error,
        }
    }

    /// Requantises the inter prediction of `candidate` with the previous macroblock's quantiser.
    /// Returns the result if its RD cost is lower than with a quantiser change.
    #[inline(always)]
    pub fn try_previous_quantizer(
        &self,
        candidate: &Candidate,
        workspace: &mut Workspace,
    ) -> Option<Candidate> {
        if !self.has_quantizer_change()
            || candidate.pattern == 0
            || candidate.mode == Mode::Intra
            || self.context.fixed_motion.is_some()
        {
            return None;
        }
        let rd_params = RdParams::new(
            &self.context.header.format,
            self.context.preset,
            self.macroblock.previous_quantizer,
            self.rd_params.lambda,
            false,
        );
        let alternative = ModeDecider {
            rd_params: &rd_params,
            ..*self
        }
        .quantize_inter(
            candidate.mode,
            candidate.vectors,
            &workspace.spectrum,
            true,
            &mut workspace.trellis,
            &mut workspace.candidate_levels,
        );
        (alternative.cost < candidate.cost).then(|| {
            std::mem::swap(&mut workspace.levels, &mut workspace.candidate_levels);
            alternative
        })
    }

    #[inline(always)]
    fn select_coded_mode(
        &self,
        analysis: &mut Analysis,
        cache: &mut Samples,
        workspace: &mut Workspace,
    ) -> Candidate {
        let bit_cost = self.rd_params.bit_cost;
        let (motion, mut inter) = match analysis.motion.filter(|motion| {
            motion.bit_cost < STALE_LAMBDA_RATIO * bit_cost
                && bit_cost < STALE_LAMBDA_RATIO * motion.bit_cost
        }) {
            Some(motion) => {
                self.transform_residual(cache, &mut workspace.spectrum);
                (
                    motion,
                    self.quantize_inter(
                        motion.mode,
                        motion.vectors,
                        &workspace.spectrum,
                        true,
                        &mut workspace.trellis,
                        &mut workspace.levels,
                    ),
                )
            }
            None => self.find_motion(cache, workspace),
        };
        analysis.motion = Some(motion);
        if self.macroblock.refresh_due && self.context.increments_age(inter.mode, inter.pattern) {
            inter = self.quantize_inter(
                motion.mode,
                motion.vectors,
                &workspace.spectrum,
                false,
                &mut workspace.trellis,
                &mut workspace.levels,
            );
            if self.context.increments_age(inter.mode, 0) {
                inter.mode = Mode::Uncoded;
                inter.cost = weight_distortion(analysis.skip_error.unwrap_or_default());
            }
            return self.decide_forced_refresh(inter, workspace);
        }
        if motion.should_try_intra {
            self.try_intra(workspace, Some(inter))
        } else {
            inter
        }
    }

    /// Chooses between intra and `postponed`. The intra update is eventually mandatory, so its rate
    /// is discounted and only a very high λ postpones it.
    fn decide_forced_refresh(&self, postponed: Candidate, workspace: &mut Workspace) -> Candidate {
        let mut intra = self.try_intra(workspace, None);
        let error = weight_distortion([intra.distortion, 0]);
        intra.cost = error + (intra.cost - error) / REFRESH_RATE_DIVISOR;
        if intra.cost < postponed.cost {
            intra
        } else {
            postponed
        }
    }

    /// Returns the intra candidate, unless `alternative` has a lower RD cost.
    fn try_intra(&self, workspace: &mut Workspace, alternative: Option<Candidate>) -> Candidate {
        self.transform_residual(&Samples::ZERO, &mut workspace.candidate_spectrum);
        if let Some(alternative) = alternative
            && self.context.preset.uses_estimates
            && self.can_prune_intra(&mut workspace.candidate_spectrum, alternative.cost)
        {
            return alternative;
        }
        let intra = self.quantize_intra(
            &workspace.candidate_spectrum,
            &mut workspace.trellis,
            &mut workspace.intra,
            &mut workspace.candidate_levels,
        );
        alternative
            .filter(|alternative| alternative.cost <= intra.cost)
            .unwrap_or_else(|| {
                std::mem::swap(&mut workspace.levels, &mut workspace.candidate_levels);
                intra
            })
    }

    /// Annex F predicts from the neighbours' vectors too, so it runs as a second pass that keeps
    /// the modes and vectors of the first.
    fn quantize_overlapped(&self, fixed: &[Macroblock], workspace: &mut Workspace) -> Candidate {
        debug_assert!(self.context.header.format.uses(Annexes::F));
        let first_pass = fixed[self.macroblock.row * self.context.header.format.grid().columns
            + self.macroblock.column];
        if first_pass.mode == Mode::Intra {
            return self.try_intra(workspace, None);
        }
        self.predictor()
            .predict_overlapped(fixed, &mut workspace.prediction);
        self.transform_residual(&workspace.prediction, &mut workspace.spectrum);
        let mode = if first_pass.mode == Mode::Uncoded {
            Mode::Inter
        } else {
            first_pass.mode
        };
        let with_blocks =
            !self.macroblock.refresh_due && self.macroblock.mode_override != ModeOverride::Uncoded;
        self.quantize_inter(
            mode,
            first_pass.vectors,
            &workspace.spectrum,
            with_blocks,
            &mut workspace.trellis,
            &mut workspace.levels,
        )
    }
}
