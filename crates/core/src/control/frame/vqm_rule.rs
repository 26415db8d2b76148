//! The sliding-window rule of Lu, Morando and El Zarki (section 4.1).

use std::collections::VecDeque;
use std::time::Duration;

use crate::units::{BitRate, Quantizer, QuantizerRange};

/// A report overdue by this long is treated as a sign of congestion.
pub const REPORT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub struct RuleConfig {
    /// W: number of recent scores in the sliding window.
    pub window_size: usize,
    /// q_s: scores at or above this value are poor.
    pub threshold: f64,
    /// N1 and N2: thresholds on the count of poor scores, for decreasing and increasing the
    /// quantiser.
    pub max_poor_to_decrease: usize,
    pub min_poor_to_increase: usize,
    pub quantizers: QuantizerRange,
    /// Bitrate_max, for constrained VBR.
    pub max_bitrate: Option<BitRate>,
}

#[derive(Debug, Default)]
pub struct SlidingWindow {
    scores: VecDeque<f64>,
    quantizer: Option<Quantizer>,
    /// End time of the first window sent since the latest report.
    waiting_since: Option<Duration>,
}

impl SlidingWindow {
    pub fn quantizer(&self, config: &RuleConfig) -> Quantizer {
        (config.quantizers).clamp(self.quantizer.unwrap_or(Quantizer::MIN))
    }

    /// Adjusts the quantiser by at most one step for a window's `score`. `rate` is the bitrate of
    /// the latest window sent.
    ///
    /// The paper evaluates its three conditions sequentially, so on a lossless link the decrease
    /// cancels the increase for `max_bitrate`. Here an increase takes precedence over a decrease.
    pub fn on_score(&mut self, score: f64, rate: BitRate, config: &RuleConfig) {
        self.on_report_received();
        self.scores.push_back(score);
        self.scores
            .drain(..self.scores.len().saturating_sub(config.window_size));
        let poor_count = self
            .scores
            .iter()
            .filter(|&&q| q >= config.threshold)
            .count();
        if poor_count >= config.min_poor_to_increase
            || config
                .max_bitrate
                .is_some_and(|max_bitrate| rate >= max_bitrate)
        {
            self.step_quantizer(1, config);
        } else if poor_count <= config.max_poor_to_decrease {
            self.step_quantizer(-1, config);
        }
    }

    /// Resets the report timeout. Call for every timely report about this stream.
    pub fn on_report_received(&mut self) {
        self.waiting_since = None;
    }

    /// Call when the sender ends a window at `now`. Returns whether receiver reports have timed
    /// out.
    pub fn on_window_sent(&mut self, now: Duration, config: &RuleConfig) -> bool {
        let is_timed_out = now >= *self.waiting_since.get_or_insert(now) + REPORT_TIMEOUT;
        if is_timed_out {
            self.step_quantizer(1, config);
        }
        is_timed_out
    }

    fn step_quantizer(&mut self, steps: i32, config: &RuleConfig) {
        let quantizer = config
            .quantizers
            .clamp(self.quantizer(config).offset(steps));
        // At the minimum, store `None` so the quantiser follows a lowered `quantizers.min()`, as
        // initially.
        self.quantizer = Some(quantizer).filter(|&q| q > config.quantizers.min());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn test_config(max_bitrate: Option<BitRate>) -> RuleConfig {
        RuleConfig {
            window_size: 5,
            threshold: 0.2,
            max_poor_to_decrease: 0,
            min_poor_to_increase: 1,
            quantizers: QuantizerRange::new(Quantizer::clamped(4), Quantizer::clamped(8)).unwrap(),
            max_bitrate,
        }
    }

    fn quantizers<const N: usize>(steps: [(f64, u64); N], max_bitrate: Option<BitRate>) -> [u8; N] {
        let (mut rule, config) = (SlidingWindow::default(), test_config(max_bitrate));
        steps.map(|(score, rate)| {
            rule.on_score(score, BitRate(rate), &config);
            rule.quantizer(&config).get()
        })
    }

    #[test]
    fn poor_score_raises_the_quantizer_while_in_the_window() {
        let scores = [0.0, 0.19, 0.2, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];
        assert_eq!(
            quantizers(scores.map(|score| (score, 0)), None),
            [4, 4, 5, 6, 7, 8, 8, 7, 6, 5, 4]
        );
        assert_eq!(quantizers([(1.0, 0); 7], None), [5, 6, 7, 8, 8, 8, 8]);
    }

    #[test]
    fn quantizer_is_unchanged_between_the_thresholds() {
        let config = RuleConfig {
            max_poor_to_decrease: 1,
            min_poor_to_increase: 3,
            ..test_config(None)
        };
        let mut rule = SlidingWindow::default();
        let steps = [1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0].map(|score| {
            rule.on_score(score, BitRate(0), &config);
            rule.quantizer(&config).get()
        });
        assert_eq!(steps, [4, 4, 5, 6, 7, 7, 6, 5]);
    }

    #[test]
    fn max_bitrate_raises_the_quantizer_on_a_lossless_link() {
        let rates = [99, 100, 120, 90, 90];
        let steps = rates.map(|rate| (0.0, rate));
        assert_eq!(quantizers(steps, Some(BitRate(100))), [4, 5, 6, 5, 4]);
    }

    #[test]
    fn report_timeout_raises_the_quantizer_but_a_slow_source_does_not() {
        let (mut rule, config) = (SlidingWindow::default(), test_config(None));
        for second in [0, 5, 10] {
            assert!(!rule.on_window_sent(Duration::from_secs(second), &config));
            rule.on_report_received();
        }
        let timed_out =
            [11, 12, 13, 14].map(|s| rule.on_window_sent(Duration::from_secs(s), &config));
        assert_eq!(timed_out, [false, false, true, true]);
        assert_eq!(rule.quantizer(&config).get(), 6);
    }
}
