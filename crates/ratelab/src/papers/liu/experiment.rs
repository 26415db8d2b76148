//! Measures one point of the paper's curves.

use anyhow::Result;
use indicatif::ProgressBar;

use super::runs::{CHANNEL_RATE, Quality, Runs, Setup};
use crate::clip::Clip;

/// Throughputs of the CBR baseline: the paper's two, and four around the PSNR maximum.
pub const CONSTANT_THROUGHPUTS: [f64; 6] = [0.58, 0.78, 0.84, 0.87, 0.89, 0.91];

#[derive(Clone)]
pub struct Experiment {
    pub clip: Clip,
    pub run_count: u32,
    pub progress_bar: ProgressBar,
}

#[derive(Clone, Copy)]
pub struct Point {
    pub error_rate: f64,
    pub throughput: f64,
    pub mean_refreshed_macroblocks: f64,
    pub quality: Quality,
}

impl Experiment {
    pub fn run_setup(&self, setup: &Setup) -> Result<Runs<'_>> {
        self.progress_bar.inc(1);
        Runs::new(&self.clip, setup, self.run_count)
    }

    pub fn measure_point(&self, setup: &Setup) -> Result<Point> {
        let runs = self.run_setup(setup)?;
        Ok(Point {
            error_rate: runs.error_rate(),
            throughput: runs.throughput(),
            mean_refreshed_macroblocks: runs.mean_stat("refreshed"),
            quality: runs.measure_quality()?,
        })
    }

    /// The CBR baseline uses ASRC's mean number of forced updates, rounded to a multiple of 0.5.
    pub fn measure_constant_rate(
        &self,
        setup: &Setup,
        adaptive: &Point,
        throughput: f64,
    ) -> Result<Point> {
        let (rate, doubled_refresh) = (
            (throughput * CHANNEL_RATE).round(),
            (2.0 * adaptive.mean_refreshed_macroblocks).round() as u32,
        );
        let (min_refresh, max_refresh) = (doubled_refresh / 2, doubled_refresh.div_ceil(2));
        self.measure_point(&setup.with_properties(&format!(
            "mode=cbr bitrate={rate} min-refresh={min_refresh} max-refresh={max_refresh}"
        )))
    }

    pub fn sweep_constant_rates(&self, setup: &Setup, adaptive: &Point) -> Result<Vec<Point>> {
        CONSTANT_THROUGHPUTS
            .iter()
            .map(|&throughput| self.measure_constant_rate(setup, adaptive, throughput))
            .collect()
    }
}
