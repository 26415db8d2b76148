//! Scores an encoder under `adaptiveq` on the variable-rate link that the manual uses.

use anyhow::Result;
use gst::prelude::*;

use crate::clip::Clip;
use crate::transmission::Transmission;
use crate::{measure, viewer};

const MAX_DELAY_MS: u32 = 133;
/// Pairs of start time in seconds and rate in bit/s.
const RATE_SCHEDULE: [(u64, u32); 4] = [(0, 600_000), (3, 150_000), (6, 400_000), (8, 100_000)];

pub struct Score {
    pub psnr: f64,
    min_psnr: f64,
    late_count: usize,
    skipped_count: usize,
    utilization: f64,
}

impl Score {
    pub fn measure(clip: &Clip, encoder: &str, properties: &str) -> Result<Self> {
        let link = gst::parse::launch("linksim virtual-time=true max-queue-time=0")?;
        link.set_property("bitrate", RATE_SCHEDULE[0].1);
        let sender =
            format!("adaptiveq max-delay={MAX_DELAY_MS} encoder=\"{encoder}\" {properties}");
        let transmission = Transmission::run(clip, &sender, &link, |time| {
            if let Some((_, rate)) = RATE_SCHEDULE
                .iter()
                .rfind(|(start, _)| time.seconds() >= *start)
            {
                link.set_property("bitrate", rate);
            }
        })?;
        (transmission.warnings.iter()).for_each(|warning| eprintln!("{warning}"));
        let psnr = viewer::measure_displayed_psnr(clip, &transmission, Some(MAX_DELAY_MS))?;
        let bits: u64 = transmission.frames.values().map(|frame| frame.bits).sum();
        let scored = psnr[viewer::find_first_scored_index(clip)..]
            .iter()
            .copied();
        Ok(Self {
            psnr: viewer::compute_mean_after_startup(clip, &psnr),
            min_psnr: scored.fold(f64::INFINITY, f64::min),
            late_count: transmission.late_count(MAX_DELAY_MS),
            skipped_count: transmission.skipped_count(),
            utilization: bits as f64
                / clip.seconds()
                / measure::mean(transmission.link_rates.iter().copied()),
        })
    }

    pub fn is_acceptable(&self, frame_count: usize) -> bool {
        self.utilization >= 0.8 && 100 * self.late_count <= 3 * frame_count
    }

    pub fn format_cell(&self) -> String {
        format!(
            "{:.2} dB (worst {:.1}), {:2} late, {:2} skipped, {:.2}",
            self.psnr, self.min_psnr, self.late_count, self.skipped_count, self.utilization
        )
    }
}
