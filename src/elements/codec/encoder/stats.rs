//! The `stats` property.

use std::time::Duration;

use super::codec_state::BudgetSource;
use super::settings::Settings;
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::control::macroblock::mixing::TileStats;
use ratecontrol_core::units::BitRate;
use ratecontrol_h26x::controlled::CodedPicture;

#[derive(Default)]
pub(super) struct Stats {
    coded_frames: u64,
    skipped_frames: u64,
    key_frames: u64,
    cuts: u64,
    late_frames: u64,
    bytes: u64,
    quantizer: f64,
    rate: BitRate,
    delay: Duration,
    pub tiles: Vec<TileStats>,
}

impl Stats {
    /// Counts a coded or skipped frame. Returns its delay if that exceeds the bound.
    pub fn record_frame(
        &mut self,
        coded: Option<&CodedPicture>,
        budget_source: &BudgetSource,
        settings: &Settings,
    ) -> Option<Duration> {
        let Some(coded) = coded else {
            self.skipped_frames += 1;
            return None;
        };
        let mut late_delay = None;
        if let BudgetSource::Link(FrameContext {
            link, max_delay, ..
        }) = budget_source
        {
            (self.rate, self.delay) = (
                link.rate,
                link.rate
                    .time_for(link.backlog + link.frame_overhead + coded.cost.bits),
            );
            let cut_delay = settings.cut_delay().filter(|_| coded.is_cut);
            let delay_bound =
                (settings.max_delay().max(*max_delay)).max(cut_delay.unwrap_or_default());
            late_delay =
                Some(self.delay).filter(|&delay| self.coded_frames > 0 && delay > delay_bound);
        }
        self.late_frames += u64::from(late_delay.is_some());
        self.coded_frames += 1;
        self.key_frames += u64::from(coded.is_intra);
        self.cuts += u64::from(coded.is_cut);
        self.bytes += coded.bytes.len() as u64;
        self.quantizer = coded.cost.mean_quantizer;
        late_delay
    }

    pub fn to_structure(&self) -> gst::Structure {
        let tile = |tile: &TileStats| {
            gst::Structure::builder("tile")
                .field("pad", format!("sink_{}", tile.participant))
                .field("bits", tile.bits)
                .field("quantizer", tile.quantizer)
                .field("skips", tile.skips)
                .field("activity", f64::from(tile.activity))
                .build()
        };
        let tiles = (!self.tiles.is_empty()).then(|| gst::Array::new(self.tiles.iter().map(tile)));
        gst::Structure::builder("application/x-ratecontrol-encoder-stats")
            .field("frames-coded", self.coded_frames)
            .field("frames-skipped", self.skipped_frames)
            .field("frames-late", self.late_frames)
            .field("key-frames", self.key_frames)
            .field("cuts", self.cuts)
            .field("bytes", self.bytes)
            .field("quantizer", self.quantizer)
            .field("bitrate", u32::try_from(self.rate.0).unwrap_or(u32::MAX))
            .field("delay", self.delay.as_secs_f64() * 1000.0)
            .field_if_some("tiles", tiles)
            .build()
    }
}
