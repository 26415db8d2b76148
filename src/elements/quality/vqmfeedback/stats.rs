//! The `stats` property.

use ratecontrol_quality::monitor::QualitySample;
use ratecontrol_quality::scorer::ReportCounts;

#[derive(Clone, Copy, Default)]
pub(crate) struct Stats {
    pub frames: u64,
    pub coded_frames: u64,
    pub skipped_frames: u64,
    pub repeated_frames: u64,
    pub key_frames: u64,
    pub bytes: u64,
    pub windows: u64,
    pub damaged_windows: u64,
    pub score: f64,
    pub total_score: f64,
    pub unreported_windows: u64,
    pub view_score: f64,
    pub total_view_score: f64,
    pub viewed_windows: u64,
    pub quantizer: u8,
    pub repaired_macroblocks: u64,
    pub reports: ReportCounts,
}

impl Stats {
    pub fn count_window(&mut self, reading: &QualitySample) {
        self.windows += 1;
        self.damaged_windows += u64::from(reading.link_score > 0.0);
        self.unreported_windows += u64::from(!reading.is_reported);
        self.score = reading.link_score;
        self.total_score += reading.link_score;
        if let Some(view) = reading.end_to_end_score {
            self.viewed_windows += 1;
            self.view_score = view;
            self.total_view_score += view;
        }
    }
}

impl From<Stats> for gst::Structure {
    fn from(stats: Stats) -> Self {
        Self::builder("application/x-vqmfeedback-stats")
            .field("frames", stats.frames)
            .field("frames-coded", stats.coded_frames)
            .field("frames-skipped", stats.skipped_frames)
            .field("frames-repeated", stats.repeated_frames)
            .field("key-frames", stats.key_frames)
            .field("bytes", stats.bytes)
            .field("quantizer", u32::from(stats.quantizer))
            .field("windows", stats.windows)
            .field("windows-damaged", stats.damaged_windows)
            .field("windows-unreported", stats.unreported_windows)
            .field("score", stats.score)
            .field(
                "mean-score",
                stats.total_score / stats.windows.max(1) as f64,
            )
            .field("view-score", stats.view_score)
            .field(
                "mean-view-score",
                stats.total_view_score / stats.viewed_windows.max(1) as f64,
            )
            .field("macroblocks-repaired", stats.repaired_macroblocks)
            .field("reports", stats.reports.accepted)
            .field("reports-lost", stats.reports.lost)
            .field("reports-late", stats.reports.late)
            .field("reports-repeated", stats.reports.repeated)
            .field("reports-malformed", stats.reports.malformed)
            .field("reports-other-version", stats.reports.other_version)
            .field("reports-other-stream", stats.reports.other_stream)
            .build()
    }
}
