//! Searches for the quantisers that make one picture meet its target size.

use std::ops::RangeInclusive;

use super::quantizer_mix::{MixStep, QuantizerMix};
use crate::control::frame::Budget;
use crate::control::macroblock::{MacroblockCost, MacroblockParams, ModeOverride, TrialEncoder};
use crate::units::Bits;

/// Maximum trial encodes in the search; trades accuracy against CPU time. Empirical.
const MAX_TRIALS: u32 = 10;
/// Bounds on a measured exponent of the size model. Empirical.
const EXPONENT_LIMITS: (f64, f64) = (0.7, 12.0);
/// EWMA weight of the latest measured exponent. Empirical.
const EXPONENT_EWMA_WEIGHT: f64 = 0.2;
/// Multiplier of λ that is large enough to leave every macroblock uncoded.
const MAX_LAMBDA_SCALE: f32 = 4096.0;

pub(super) struct QuantizerSearch<'a> {
    picture: &'a mut dyn TrialEncoder,
    mix: QuantizerMix,
    allowed_steps: RangeInclusive<MixStep>,
    target: f64,
    accepted_sizes: RangeInclusive<f64>,
    /// Indices of the macroblocks forced to intra mode.
    pub forced_intra: Vec<usize>,
    lambda_scale: f32,
    pub trial_count: u32,
    /// `step`, `size` and `costs` describe the latest trial.
    step: MixStep,
    pub size: f64,
    pub costs: Vec<MacroblockCost>,
    /// Set if forced updates were removed after the latest trial, so `size` and `costs` are
    /// estimates.
    is_estimate: bool,
}

impl<'a> QuantizerSearch<'a> {
    pub fn new(budget: &Budget, tolerance: f64, picture: &'a mut dyn TrialEncoder) -> Self {
        let mix = QuantizerMix::new(picture.grid());
        let target = budget.target.as_f64();
        let max_bits = budget
            .ceiling
            .min(Bits::from_f64(target * (1.0 + tolerance)));
        Self {
            allowed_steps: mix.step_range(budget.quantizers),
            mix,
            picture,
            target,
            accepted_sizes: target * (1.0 - tolerance)..=max_bits.as_f64(),
            forced_intra: Vec::new(),
            lambda_scale: 1.0,
            trial_count: 0,
            step: 0,
            size: 0.0,
            costs: Vec::new(),
            is_estimate: false,
        }
    }

    pub fn mean_quantizer(&self) -> f64 {
        self.mix.mean_quantizer(self.step)
    }

    /// Runs a trial with the quantiser mix whose mean is nearest to `mean_quantizer`.
    pub fn try_mean_quantizer(&mut self, mean_quantizer: f64) {
        self.try_step(
            self.mix
                .nearest_step(mean_quantizer)
                .clamp(*self.allowed_steps.start(), *self.allowed_steps.end()),
        );
    }

    fn try_step(&mut self, step: MixStep) {
        let indices = 0..self.picture.grid().count();
        let params_at = |index| MacroblockParams {
            lambda_scale: self.lambda_scale,
            ..MacroblockParams::from_quantizer(self.mix.quantizer(step, index))
        };
        let mut params: Vec<_> = indices.clone().map(params_at).collect();
        for &index in &self.forced_intra {
            params[index].mode_override = ModeOverride::Intra;
        }
        self.size = self.picture.encode_trial(&params).bits.as_f64();
        self.costs = indices
            .map(|index| self.picture.macroblock_cost(index))
            .collect();
        (self.step, self.is_estimate) = (step, false);
        self.trial_count += 1;
    }

    /// Removes the last forced update, and estimates its macroblock's cost as `unforced`.
    pub fn remove_forced_update(&mut self, unforced: MacroblockCost) {
        if let Some(index) = self.forced_intra.pop() {
            self.size += f64::from(unforced.bits) - f64::from(self.costs[index].bits);
            self.costs[index] = unforced;
            self.is_estimate = true;
        }
    }

    /// Shrinks a picture that exceeds `size` at the maximum quantiser by increasing `lambda_scale`.
    pub fn shrink_to(&mut self, size: f64) {
        self.forced_intra.clear();
        while self.size > size && self.lambda_scale < MAX_LAMBDA_SCALE {
            self.lambda_scale *= 1.5;
            self.try_step(*self.allowed_steps.end());
        }
    }

    fn is_on_target(&self) -> bool {
        self.accepted_sizes.contains(&self.size)
    }

    fn is_reachable(&self) -> bool {
        let limit = if self.size > self.target {
            self.allowed_steps.end()
        } else {
            self.allowed_steps.start()
        };
        self.is_on_target() || self.step != *limit
    }

    /// Applies Eq. 7 iteratively, instead of the fixed steps of Eq. 8.
    ///
    /// Eq. 7 models non-header bits as proportional to 1/Q. At low rates they decrease much faster,
    /// so the `exponent` of Q is measured between trials and kept for the next frame.
    pub fn converge_to_target(&mut self, exponent: &mut f64) {
        let (mut min_step, mut max_step) = (*self.allowed_steps.start(), *self.allowed_steps.end());
        let mut trials: Vec<(MixStep, f64)> = Vec::new();
        let mut local_exponent = *exponent;
        while self.is_estimate || !self.is_on_target() {
            if !self.is_estimate {
                trials.push((self.step, self.size));
                match self.size > self.target {
                    true => min_step = self.step + 1,
                    false => max_step = self.step - 1,
                }
                if min_step > max_step || self.trial_count + 1 >= MAX_TRIALS {
                    return self.restore_best_trial(&trials);
                }
            }
            let previous = (self.step, self.size);
            match self.is_on_target() {
                true => self.try_step(self.step),
                false => self.try_step(self.predict_step(min_step..=max_step, local_exponent)),
            }
            if let Some(measured) = self.measure_exponent(previous) {
                *exponent += EXPONENT_EWMA_WEIGHT * (measured - *exponent);
            }
            let opposite_trial = trials
                .iter()
                .rev()
                .find(|(_, size)| (*size > self.target) != (self.size > self.target));
            local_exponent = self
                .measure_exponent(*opposite_trial.unwrap_or(&previous))
                .unwrap_or(local_exponent);
        }
    }

    /// Returns the logarithm of (F − H)/(F₀ − H) in Eq. 7, where F is `size` and F₀ the latest
    /// trial's size. H is independent of the quantiser: the picture and GOB headers, and one bit
    /// per macroblock.
    fn log_size_ratio(&self, size: f64) -> f64 {
        let variable_bits: f64 = self
            .costs
            .iter()
            .map(|cost| f64::from(cost.bits.saturating_sub(1)))
            .sum();
        (1.0 + (size - self.size) / variable_bits.max(1.0))
            .clamp(0.05, 20.0)
            .ln()
    }

    fn measure_exponent(&self, (step, size): (MixStep, f64)) -> Option<f64> {
        let exponent =
            self.log_size_ratio(size) / self.mix.log_quantizer_ratio(&self.costs, self.step, step);
        exponent
            .is_finite()
            .then(|| exponent.clamp(EXPONENT_LIMITS.0, EXPONENT_LIMITS.1))
    }

    /// Returns the step in `steps` that is predicted to meet the target.
    fn predict_step(&self, steps: RangeInclusive<MixStep>, exponent: f64) -> MixStep {
        let target_log_ratio = self.log_size_ratio(self.target) / exponent;
        let (mut low, mut high) = steps.into_inner();
        while low < high {
            let middle = low.midpoint(high);
            match self.mix.log_quantizer_ratio(&self.costs, self.step, middle) > target_log_ratio {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        low
    }

    /// If no trial met the target, repeats the closest one that is not too large, or else the
    /// smallest.
    fn restore_best_trial(&mut self, trials: &[(MixStep, f64)]) {
        let size_error = |size: f64| {
            (
                size > *self.accepted_sizes.end(),
                (size - self.target).abs() as u64,
            )
        };
        let best = trials
            .iter()
            .rev()
            .min_by_key(|(_, size)| size_error(*size));
        if let Some(&(step, _)) = best.filter(|(step, _)| *step != self.step && self.is_reachable())
        {
            self.try_step(step);
        }
    }
}
