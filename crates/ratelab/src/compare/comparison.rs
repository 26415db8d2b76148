//! The results of a comparison, and their summary.

use ratecontrol_netsim::scoring::{Deadline, Scorer};
use serde::Serialize;

use super::qoe::QoeMetrics;
use super::sender_config::SenderConfig;
use crate::call::{CallRecord, Network};
use crate::clip::Clip;
use crate::link::Link;
use crate::report::table::Table;
use crate::transmission::{Frame, Transmission};
use crate::{measure, viewer};

pub struct Comparison {
    pub video: String,
    pub links: Vec<Link>,
    pub link_names: Vec<String>,
    /// `Some` with `--call`.
    pub network: Option<Network>,
    pub max_delay: u32,
    pub clip: Clip,
    pub results: Vec<SenderResult>,
}

pub struct SenderResult {
    pub config: SenderConfig,
    pub transmission: Transmission,
    /// Luma PSNR of each source frame against the picture displayed at its deadline.
    pub psnr: Vec<f64>,
    pub call: Option<CallRecord>,
}

/// The field names are those of the JSON output.
#[derive(Serialize)]
pub struct Summary {
    psnr_shown: f64,
    late: usize,
    lost: usize,
    skipped: usize,
    bitrate: f64,
    link_use: f64,
    delay_p95_ms: Option<f64>,
    worst_delay_ms: Option<f64>,
    first_picture_ms: Option<f64>,
    #[serde(flatten)]
    qoe: Option<QoeMetrics>,
}

pub fn delay_ms(frame: &Frame) -> Option<f64> {
    frame.delay.map(|delay| delay.useconds() as f64 / 1e3)
}

fn format_integer(value: Option<f64>) -> String {
    value.map_or("–".into(), |value| format!("{value:.0}"))
}

/// Utilization is undefined if the link's rate is zero throughout.
fn format_utilization(summary: &Summary) -> String {
    match summary.link_use.is_finite() {
        true => format!("{:.2}", summary.link_use),
        false => "–".into(),
    }
}

impl Comparison {
    /// Scores the frames after the start-up period.
    pub fn scorer<'a>(&self, result: &'a SenderResult) -> Scorer<'a> {
        let deadline = Deadline::from_millis(self.max_delay);
        Scorer::new(&result.transmission.records, self.clip.fps(), deadline)
            .with_first_frame(viewer::find_first_scored_index(&self.clip))
    }

    pub fn summarize(
        &self,
        result @ SenderResult {
            transmission, psnr, ..
        }: &SenderResult,
    ) -> Summary {
        let bitrate = transmission
            .frames
            .values()
            .map(|frame| frame.bits)
            .sum::<u64>() as f64
            / self.clip.seconds();
        let delays = transmission.frames_after_first().filter_map(delay_ms);
        Summary {
            psnr_shown: viewer::compute_mean_after_startup(&self.clip, psnr),
            late: transmission.late_count(self.max_delay),
            lost: transmission
                .frames
                .values()
                .filter(|frame| frame.delay.is_none())
                .count(),
            skipped: transmission.skipped_count(),
            bitrate,
            link_use: bitrate / measure::mean(transmission.link_rates.iter().copied()),
            delay_p95_ms: measure::percentile(delays.clone(), 0.95),
            worst_delay_ms: measure::percentile(delays, 1.0),
            first_picture_ms: transmission.frames.values().next().and_then(delay_ms),
            qoe: QoeMetrics::from_result(self, result),
        }
    }

    /// The height of the last frame coded at or before `frame_index`.
    pub fn coded_height(&self, result: &SenderResult, frame_index: usize) -> u32 {
        let last = result.transmission.frames.range(..=frame_index).next_back();
        let height = last.and_then(|(_, frame)| frame.stat("height"));
        height.map_or(self.clip.size().1, |height| height as u32)
    }

    pub fn describe_conditions(&self) -> String {
        let ((width, height), clip) = (self.clip.size(), &self.clip);
        format!(
            "{} frames of {width}×{height} at {} a second, over {}, each due within {} ms",
            clip.frames.len(),
            (100.0 * clip.fps()).round() / 100.0,
            self.link_names.join(" and "),
            self.max_delay
        )
    }

    pub fn summary_table(&self) -> Table {
        match self.network {
            Some(_) => self.call_table(),
            None => self.controller_table(),
        }
    }

    fn call_table(&self) -> Table {
        let mut table = Table::new([
            "Sender",
            "PSNR dB",
            "Worst 5% dB",
            "On time",
            "Freezes",
            "Frozen",
            "Repair",
            "kbit/s",
            "Link use",
            "p95 ms",
        ]);
        for result in &self.results {
            let summary = self.summarize(result);
            let Some(qoe) = &summary.qoe else {
                continue;
            };
            table.add_row([
                result.config.name.clone(),
                format!("{:.2}", summary.psnr_shown),
                format!("{:.2}", qoe.psnr_shown_p5),
                format!("{:.3}", qoe.on_time),
                qoe.freezes.to_string(),
                format!("{:.1}%", 100.0 * qoe.frozen),
                format!("{:.1}%", 100.0 * qoe.repair_overhead),
                format!("{:.1}", summary.bitrate / 1e3),
                format_utilization(&summary),
                format_integer(summary.delay_p95_ms),
            ]);
        }
        table
    }

    fn controller_table(&self) -> Table {
        let mut table = Table::new([
            "Sender", "PSNR dB", "Late", "Skipped", "kbit/s", "Link use", "p95 ms", "Worst ms",
            "First ms",
        ]);
        for result in &self.results {
            let summary = self.summarize(result);
            table.add_row([
                result.config.name.clone(),
                format!("{:.2}", summary.psnr_shown),
                summary.late.to_string(),
                summary.skipped.to_string(),
                format!("{:.1}", summary.bitrate / 1e3),
                format_utilization(&summary),
                format_integer(summary.delay_p95_ms),
                format_integer(summary.worst_delay_ms),
                format_integer(summary.first_picture_ms),
            ]);
        }
        table
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.results.iter().flat_map(
            |SenderResult {
                 config,
                 transmission,
                 ..
             }| {
                (transmission.warnings.iter())
                    .map(|warning| format!("Warning from {}: {warning}", config.name))
            },
        )
    }
}
