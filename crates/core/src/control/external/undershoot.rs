//! Detects an encoder that stays far below its target on content with motion.

use super::activity::LumaSamples;
use crate::units::Bits;

/// Frames per evaluation: several times the convergence time of an encoder's rate control.
const WINDOW_FRAMES: u32 = 90;
/// A ratio of coded to target bits below this is an undershoot. Empirical.
const MIN_UTILIZATION: f64 = 0.4;
/// In luma levels per pixel. A scene with less activity may not need its target. Empirical.
const MIN_TEMPORAL_ACTIVITY: f64 = 2.5;

#[derive(Debug, Default)]
pub struct UndershootDetector {
    previous_samples: LumaSamples,
    has_motion: bool,
    /// Frames with motion since the last evaluation.
    frame_count: u32,
    target_bits: Bits,
    coded_bits: Bits,
    undershoot_ratio: Option<f64>,
}

impl UndershootDetector {
    pub fn on_raw_frame(&mut self, samples: LumaSamples) {
        self.has_motion =
            samples.measure_activity(&self.previous_samples).temporal >= MIN_TEMPORAL_ACTIVITY;
        self.previous_samples = samples;
    }

    pub fn on_coded_frame(&mut self, target_bits: Bits, coded_bits: Bits) {
        if !self.has_motion {
            return;
        }
        self.frame_count += 1;
        self.target_bits += target_bits;
        self.coded_bits += coded_bits;
        if self.frame_count == WINDOW_FRAMES {
            let utilization = self.coded_bits.as_f64() / self.target_bits.as_f64();
            self.undershoot_ratio = (utilization < MIN_UTILIZATION).then_some(utilization);
            (self.frame_count, self.target_bits, self.coded_bits) = Default::default();
        }
    }

    /// Coded bits divided by target bits in the last window, if below `MIN_UTILIZATION`.
    pub fn undershoot_ratio(&self) -> Option<f64> {
        self.undershoot_ratio
    }
}
