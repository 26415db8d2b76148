//! Estimates the delay until a new bitrate takes effect, so that it is not mistaken for a bias.
//!
//! Each hypothesis low-pass filters the requested sizes with its own lag. The one that predicts the
//! coded sizes with the lowest error is selected. The constants are empirical.

use crate::units::Bits;

/// The mean lag of each hypothesis, in frames.
const CANDIDATE_LAGS: [u32; 5] = [0, 2, 4, 8, 16];
/// Weight per frame in `log_offset`, which must track scene changes.
const OFFSET_EWMA_WEIGHT: f64 = 0.05;
/// Weight per frame in `mean_squared_error`, which must retain rare large rate changes.
const ERROR_EWMA_WEIGHT: f64 = 0.005;
/// Clamps the natural logarithm of the size ratio, which limits the effect of a scene cut.
const MAX_LOG_ERROR: f64 = 1.5;
/// Added to the error per index in `CANDIDATE_LAGS`, so that a constant rate selects no lag.
const LAG_PENALTY: f64 = 0.002;

#[derive(Clone, Copy, Debug, Default)]
struct LagHypothesis {
    /// The frame size that the encoder currently targets under this hypothesis.
    effective_bits: f64,
    /// EWMA of `ln(coded_bits / effective_bits)`.
    log_offset: f64,
    mean_squared_error: f64,
}

#[derive(Debug, Default)]
pub(super) struct RateLagEstimator {
    hypotheses: Option<[LagHypothesis; CANDIDATE_LAGS.len()]>,
    best_index: usize,
}

impl RateLagEstimator {
    pub fn lag_frames(&self) -> u32 {
        CANDIDATE_LAGS[self.best_index]
    }

    /// Returns `effective_bits` of the best hypothesis.
    pub fn update_model(&mut self, target_bits: Bits, coded_bits: Bits, is_key_frame: bool) -> f64 {
        let target_bits = target_bits.as_f64().max(1.0);
        let initial = LagHypothesis {
            effective_bits: target_bits,
            ..LagHypothesis::default()
        };
        let hypotheses = self
            .hypotheses
            .get_or_insert([initial; CANDIDATE_LAGS.len()]);
        for (hypothesis, lag) in hypotheses.iter_mut().zip(CANDIDATE_LAGS) {
            hypothesis.effective_bits +=
                (target_bits - hypothesis.effective_bits) / f64::from(lag + 1);
            if !is_key_frame {
                let error = ((coded_bits.as_f64().max(1.0) / hypothesis.effective_bits).ln()
                    - hypothesis.log_offset)
                    .clamp(-MAX_LOG_ERROR, MAX_LOG_ERROR);
                hypothesis.log_offset += OFFSET_EWMA_WEIGHT * error;
                hypothesis.mean_squared_error +=
                    ERROR_EWMA_WEIGHT * (error * error - hypothesis.mean_squared_error);
            }
        }
        let cost = |index: usize| hypotheses[index].mean_squared_error + LAG_PENALTY * index as f64;
        let best_index = (0..CANDIDATE_LAGS.len()).min_by(|&a, &b| cost(a).total_cmp(&cost(b)));
        self.best_index = best_index.unwrap_or_default();
        hypotheses[self.best_index].effective_bits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lag_is_estimated_despite_bias() {
        for (delay, expected) in [(0, 0..=0), (3, 2..=4), (10, 8..=16)] {
            let target_bits = |frame: u64| 4000 + 12_000 * (frame / 45 % 2);
            let mut lag = RateLagEstimator::default();
            for frame in 0..200_u64 {
                let coded_bits = 2 * target_bits(frame.saturating_sub(delay));
                lag.update_model(Bits(target_bits(frame)), Bits(coded_bits), frame == 0);
            }
            assert!(expected.contains(&lag.lag_frames()), "{delay}: {lag:?}");
        }
    }
}
