//! Uses trial encodes to find the quantiser scale at which a picture has its target size.

use std::ops::RangeInclusive;

use super::{MacroblockParams, ModeOverride, PictureCost, TrialEncoder};
use crate::units::{Bits, Quantizer, QuantizerRange};

/// A quantiser on a continuous scale. Fractional values, and values above the maximum quantiser,
/// are realised through `lambda_scale`.
pub type QScale = f64;

/// At this scale λ for one bit exceeds any macroblock's distortion, so the picture has its minimum
/// size.
pub const MAX_QSCALE: QScale = 8000.0;
/// Minimum quantiser scale relative to the minimum quantiser. Down to this ratio, a lower λ still
/// improves quality. Empirical.
pub const MIN_QSCALE_RATIO: f64 = 0.6;
/// A picture's size is roughly proportional to this power of its quantiser scale. Empirical.
pub const SIZE_EXPONENT: f64 = -1.4;
/// After this many trials, any size below the upper limit is accepted. Trades accuracy against CPU
/// time.
const MAX_TRIALS: usize = 5;

pub fn params_for_qscale(qscale: QScale, quantizers: QuantizerRange) -> MacroblockParams {
    let quantizer = quantizers.clamp(Quantizer::nearest(qscale));
    let lambda_scale = (qscale.max(MIN_QSCALE_RATIO * quantizers.min().as_f64())
        / quantizer.as_f64())
    .powi(2) as f32;
    MacroblockParams {
        quantizer,
        lambda_scale,
        may_keep_quantizer: true,
        mode_override: ModeOverride::Auto,
    }
}

/// Like [`params_for_qscale`], with a smaller step size and a higher λ. With H.263's wide dead
/// zone, that gives better rate-distortion performance than the default pair.
pub fn tuned_params_for_qscale(qscale: QScale, quantizers: QuantizerRange) -> MacroblockParams {
    /// Multiplier of the step size. Empirical.
    const STEP_RATIO: f64 = 0.9;
    let params = params_for_qscale(STEP_RATIO * qscale, quantizers);
    MacroblockParams {
        lambda_scale: params.lambda_scale / STEP_RATIO.powi(2) as f32,
        ..params
    }
}

pub struct SizeSearch {
    pub qscale_range: RangeInclusive<QScale>,
    /// Sizes that end the search. `target_bits` is the size that each step aims at.
    pub accepted_bits: RangeInclusive<Bits>,
    pub target_bits: Bits,
}

impl SizeSearch {
    /// Encodes `picture` with `make_params` at successive quantiser scales, and returns the scale
    /// and cost of the latest trial. That exceeds `accepted_bits` only at the maximum scale.
    ///
    /// `initial_cost` is the cost at `initial_qscale`, if that was the latest trial.
    pub fn encode_picture(
        &self,
        picture: &mut dyn TrialEncoder,
        initial_qscale: QScale,
        mut initial_cost: Option<PictureCost>,
        make_params: impl Fn(QScale) -> Vec<MacroblockParams>,
    ) -> (QScale, PictureCost) {
        let mut oversized_qscale = None;
        let (qscale, cost) = self.search_qscale(initial_qscale, |qscale| {
            let cost = initial_cost
                .take()
                .unwrap_or_else(|| picture.encode_trial(&make_params(qscale)));
            if cost.bits > *self.accepted_bits.end() {
                oversized_qscale = Some(qscale);
            }
            cost
        });
        match oversized_qscale {
            // Similar macroblocks all become coded at the same scale, so the size can jump over the
            // accepted range.
            Some(oversized_qscale)
                if cost.bits < *self.accepted_bits.start() && !picture.is_intra() =>
            {
                (
                    oversized_qscale,
                    self.skip_macroblocks_to_fit(picture, make_params(oversized_qscale)),
                )
            }
            _ => (qscale, cost),
        }
    }

    /// Skips the macroblocks with the lowest distortion reduction per bit until the picture fits.
    fn skip_macroblocks_to_fit(
        &self,
        picture: &mut dyn TrialEncoder,
        mut params: Vec<MacroblockParams>,
    ) -> PictureCost {
        let (mut cost, mut skip_distortions) = (picture.encode_trial(&params), Vec::new());
        picture.compute_skip_distortion(&mut skip_distortions);
        let mut candidates: Vec<_> = (skip_distortions.iter().enumerate())
            .map(|(index, skip_distortion)| {
                (index, skip_distortion, picture.macroblock_cost(index))
            })
            .map(|(index, skip_distortion, cost)| {
                (
                    (skip_distortion - cost.distortion) / cost.bits.max(1) as f32,
                    index,
                    cost.bits.saturating_sub(1),
                )
            })
            .collect();
        candidates.sort_by(|a, b| b.0.total_cmp(&a.0));
        while cost.bits > *self.accepted_bits.end() && !candidates.is_empty() {
            let mut excess_bits = cost.bits.saturating_sub(self.target_bits).0.max(1);
            while excess_bits > 0
                && let Some((_, index, bits)) = candidates.pop()
            {
                params[index].mode_override = ModeOverride::Uncoded;
                excess_bits = excess_bits.saturating_sub(bits.into());
            }
            cost = picture.encode_trial(&params);
        }
        cost
    }

    /// Like [`Self::encode_picture`], but with an arbitrary `trial` function and without skipping
    /// macroblocks.
    pub fn search_qscale(
        &self,
        initial_qscale: QScale,
        mut trial: impl FnMut(QScale) -> PictureCost,
    ) -> (QScale, PictureCost) {
        let (min_qscale, max_qscale) = (*self.qscale_range.start(), *self.qscale_range.end());
        // The latest oversized and undersized trials, as (ln qscale, ln size).
        let (mut oversized, mut undersized) = (None, None);
        let mut qscale = initial_qscale.clamp(min_qscale, max_qscale);
        for attempt in 1.. {
            let cost = trial(qscale);
            let point = (qscale.ln(), cost.bits.as_f64().ln());
            let is_oversized = cost.bits > *self.accepted_bits.end();
            let is_acceptable = cost.bits >= *self.accepted_bits.start()
                || qscale <= min_qscale
                || attempt >= MAX_TRIALS;
            let is_finished = match is_oversized {
                true => qscale >= max_qscale,
                false => is_acceptable,
            };
            if is_finished {
                return (qscale, cost);
            }
            let previous = if is_oversized {
                oversized.replace(point)
            } else {
                undersized.replace(point)
            };
            let slope = |(x, y): (f64, f64)| (y - point.1) / (x - point.0);
            let opposite = if is_oversized { undersized } else { oversized };
            let exponent = opposite
                .or(previous)
                .map(slope)
                .filter(|slope| slope.is_finite())
                .map_or(SIZE_EXPONENT, |slope| slope.min(-0.25));
            let mut step = (self.target_bits.as_f64().max(1.0).ln() - point.1) / exponent;
            if is_oversized && attempt >= MAX_TRIALS - 1 {
                step = step.max(0.02 * 2f64.powi((attempt + 1 - MAX_TRIALS) as i32));
            }
            qscale = (qscale * step.clamp(-1.5, 3.0).exp()).clamp(min_qscale, max_qscale);
        }
        unreachable!("the step grows until max_qscale is reached")
    }
}

/// If `cost` exceeds `ceiling`, encodes `picture` again with uniform parameters to fit it.
pub fn shrink_to_ceiling(
    picture: &mut dyn TrialEncoder,
    cost: PictureCost,
    ceiling: Bits,
    quantizers: QuantizerRange,
) -> PictureCost {
    if cost.bits <= ceiling {
        return cost;
    }
    let scale_bits = |ratio: f64| Bits::from_f64(ratio * ceiling.as_f64());
    let size_search = SizeSearch {
        qscale_range: quantizers.min().as_f64()..=MAX_QSCALE,
        accepted_bits: scale_bits(0.8)..=ceiling,
        target_bits: scale_bits(0.92),
    };
    let count = picture.grid().count();
    let initial_qscale = cost.mean_quantizer
        * (size_search.target_bits.as_f64() / cost.bits.as_f64()).powf(1.0 / SIZE_EXPONENT);
    size_search
        .encode_picture(picture, initial_qscale, None, |qscale| {
            vec![params_for_qscale(qscale, quantizers); count]
        })
        .1
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(size: impl Fn(f64) -> f64) -> (Bits, usize) {
        let size_search = SizeSearch {
            qscale_range: 1.0..=MAX_QSCALE,
            accepted_bits: Bits(900)..=Bits(1000),
            target_bits: Bits(950),
        };
        let mut trial_count = 0;
        let (_, cost) = size_search.search_qscale(8.0, |qscale| {
            trial_count += 1;
            PictureCost {
                bits: Bits::from_f64(size(qscale)),
                ..PictureCost::default()
            }
        });
        (cost.bits, trial_count)
    }

    #[test]
    fn smooth_size_curve_converges_in_three_trials() {
        let (bits, trial_count) = search(|qscale| 150.0 + 40_000.0 / qscale);
        assert!(
            (900..=1000).contains(&bits.0) && trial_count <= 3,
            "{bits:?} in {trial_count}"
        );
    }

    #[test]
    fn size_discontinuity_ends_below_the_accepted_range() {
        assert_eq!(
            search(|qscale| if qscale < 20.0 { 1001.0 } else { 300.0 }).0,
            Bits(300)
        );
    }

    #[test]
    fn a_picture_that_cannot_shrink_ends_the_search() {
        assert_eq!(search(|_| 1001.0).0, Bits(1001));
    }
}
