//! Measures the response of an encoder without `adaptiveq` to bitrate steps.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::encoder::{Encoder, RateProperty};
use super::session::{CodedFrame, EncodeSession, LoopingClip};
use crate::measure::mean;

/// Bitrate of each step over the full rate. `FRAMES_PER_STEP` is prime, so that periodic key frames
/// do not coincide with the steps.
const RATE_RATIOS: [f64; 4] = [1.0, 0.25, 1.0, 0.25];
const FRAMES_PER_STEP: usize = 67;
/// Number of frames at the end of a step that are averaged as its steady state.
const STEADY_STATE_FRAMES: usize = 20;
/// A key frame within this many frames after a bitrate change is attributed to the change.
const MAX_KEY_FRAME_OFFSET: usize = 8;
/// Minimum output bitrate of the high steps over the low steps for rate compliance. Empirical; the
/// ratio of the targets is 4.
const MIN_HIGH_TO_LOW_RATIO: f64 = 1.6;
/// Length in frames of the moving average of frame sizes in `measure_lag`.
const SMOOTHING_WINDOW: usize = 3;

pub struct StepResponse {
    /// In bit/s, for the low steps and the high steps.
    target_rates: [f64; 2],
    actual_rates: [f64; 2],
    changes_with_key_frame: usize,
    /// Maximum number of frames until the output completed 50% of a step.
    lag_frames: usize,
    latency_frames: usize,
    frame_time: Duration,
}

impl StepResponse {
    pub fn measure(
        source: &LoopingClip,
        encoder: &Encoder,
        property: &RateProperty,
        full_rate: f64,
    ) -> Result<Self> {
        let (chain, element) = encoder.instantiate()?;
        property.set_rate(&element, full_rate);
        let (mut session, start_time) = (EncodeSession::start(source, chain)?, Instant::now());
        for ratio in RATE_RATIOS {
            property.set_rate(&element, ratio * full_rate);
            (0..FRAMES_PER_STEP).try_for_each(|_| session.push_frame(|| false))?;
        }
        let frame_time = start_time.elapsed() / (RATE_RATIOS.len() * FRAMES_PER_STEP) as u32;
        let (coded_frames, _) = session.finish()?;

        let steps: Vec<Vec<&CodedFrame>> = (0..RATE_RATIOS.len())
            .map(|step| {
                Vec::from_iter(
                    coded_frames
                        .iter()
                        .filter(|frame| frame.index / FRAMES_PER_STEP == step),
                )
            })
            .collect();
        let sizes: Vec<f64> = steps
            .iter()
            .map(|frames| compute_steady_state_frame_bits(frames))
            .collect();
        let changes = || 1..RATE_RATIOS.len();
        let has_key_frame = |&step: &usize| {
            (steps[step].iter())
                .any(|frame| frame.is_key && frame.index % FRAMES_PER_STEP <= MAX_KEY_FRAME_OFFSET)
        };
        let lags = changes().map(|step| measure_lag(&steps[step], sizes[step - 1], sizes[step]));
        Ok(Self {
            target_rates: [1, 0].map(|step| RATE_RATIOS[step] * full_rate),
            actual_rates: [1, 0]
                .map(|step| mean([sizes[step], sizes[step + 2]]) * source.clip.fps()),
            changes_with_key_frame: changes().filter(has_key_frame).count(),
            lag_frames: lags.max().unwrap_or_default(),
            latency_frames: coded_frames.last().map_or(0, |frame| frame.latency_frames),
            frame_time,
        })
    }

    pub fn is_rate_compliant(&self) -> bool {
        self.actual_rates[1] > MIN_HIGH_TO_LOW_RATIO * self.actual_rates[0]
    }
}

fn compute_steady_state_frame_bits(step: &[&CodedFrame]) -> f64 {
    let steady_frames = step
        .iter()
        .filter(|frame| frame.index % FRAMES_PER_STEP >= FRAMES_PER_STEP - STEADY_STATE_FRAMES);
    steady_frames.map(|frame| frame.bits).sum::<f64>() / STEADY_STATE_FRAMES as f64
}

/// Returns the number of frames until the size of predicted frames is halfway from `before` to `after`.
fn measure_lag(step: &[&CodedFrame], before: f64, after: f64) -> usize {
    let predicted: Vec<_> = step.iter().filter(|frame| !frame.is_key).collect();
    let is_past_half = |frames: &&[&&CodedFrame]| {
        let size = mean(frames.iter().map(|frame| frame.bits));
        (size - before) / (after - before) >= 0.5
    };
    (predicted.windows(SMOOTHING_WINDOW).find(is_past_half))
        .map_or(0, |frames| frames[0].index % FRAMES_PER_STEP)
}

impl fmt::Display for StepResponse {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ([low, high], [actual_low, actual_high]) = (self.target_rates, self.actual_rates);
        let [low, high, actual_low, actual_high] =
            [low, high, actual_low, actual_high].map(|rate| (rate / 1e3).round());
        let answer = if self.is_rate_compliant() {
            "yes"
        } else {
            "no"
        };
        writeln!(
            f,
            "  Obeys a new rate:     {answer}, {actual_low} and {actual_high} kbit/s for {low} and {high}"
        )?;
        let (key_frame_count, changes) = (self.changes_with_key_frame, RATE_RATIOS.len() - 1);
        let answer = if key_frame_count == changes {
            "yes"
        } else {
            "no"
        };
        writeln!(
            f,
            "  It costs a key frame: {answer}, at {key_frame_count} of {changes} changes"
        )?;
        if self.is_rate_compliant() {
            writeln!(
                f,
                "  It takes effect:      within {} frames",
                self.lag_frames + 1
            )?;
        }
        writeln!(f, "  Frames held back:     {}", self.latency_frames)?;
        writeln!(
            f,
            "  Time for a frame:     {:.1} ms",
            1e3 * self.frame_time.as_secs_f64()
        )
    }
}
