//! The quality-of-experience metrics of a call.

use ratecontrol_netsim::scoring::statistics;
use serde::Serialize;

use super::comparison::{Comparison, SenderResult};
use crate::viewer;

/// The field names are those of the JSON output.
#[derive(Serialize)]
pub struct QoeMetrics {
    /// The fraction of source frames for which that frame or a later one met its deadline.
    pub on_time: f64,
    pub freezes: usize,
    /// The fraction of the time in freezes.
    pub frozen: f64,
    pub psnr_shown_p5: f64,
    pub repair_overhead: f64,
}

impl QoeMetrics {
    /// Returns `None` without `--call`.
    pub fn from_result(comparison: &Comparison, result: &SenderResult) -> Option<Self> {
        let transport_stats = &result.call.as_ref()?.transport_stats;
        let scorer = comparison.scorer(result);
        let scored_psnr = &result.psnr[viewer::find_first_scored_index(&comparison.clip)..];
        Some(Self {
            on_time: scorer.on_time_ratio(),
            freezes: scorer.freezes().len(),
            frozen: scorer.frozen_ratio(),
            psnr_shown_p5: statistics::percentile(scored_psnr.iter().copied(), 0.05)?,
            repair_overhead: statistics::mean(
                transport_stats.iter().map(|stats| stats.repair_overhead),
            ),
        })
    }
}
