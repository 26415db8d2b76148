//! Compares the receiver's reports with the sent stream.

use std::time::Duration;

use ratecontrol_core::units::{BitRate, Bits};
use ratecontrol_h26x::Standard;
use ratecontrol_h26x::decoder::ShadowDecoder;
use ratecontrol_quality::display::{self, DisplayUpdate};
use ratecontrol_quality::monitor::Monitor;
use ratecontrol_quality::report::{self, ParseError, Report};
use ratecontrol_quality::scorer::{PictureMatch, ReportCounts, ReportScore, Scorer};
use ratecontrol_quality::windows::ticks_between;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DamageStatus {
    /// There is no damage, the shadow decoder has located it, or a key frame has been sent since.
    Handled,
    NeedsRefresh,
}

pub(crate) struct ReportEvaluator {
    scorer: Scorer,
    pub monitor: Monitor,
    /// Bytes that may be the start of a report.
    unparsed: Vec<u8>,
    /// The standard of a native encoder; `None` for any other.
    standard: Option<Standard>,
    shadow_decoder: Option<ShadowDecoder>,
    send_state: SendState,
}

/// The state that is reset on a flush.
#[derive(Default)]
struct SendState {
    /// The last coded frame and its running time, until its first packet provides the RTP
    /// timestamp.
    pending_frame: Option<(gst::Buffer, Duration)>,
    /// The current window's start time and coded bits. `rate` is the bitrate of the previous
    /// window.
    window: Option<(Duration, Bits)>,
    rate: BitRate,
    /// The RTP timestamp of the latest key frame.
    key_frame_timestamp: Option<u32>,
}

impl ReportEvaluator {
    pub fn new(standard: Option<Standard>) -> Self {
        Self {
            scorer: Scorer::default(),
            monitor: Monitor::default(),
            unparsed: Vec::new(),
            standard,
            shadow_decoder: standard.map(ShadowDecoder::new),
            send_state: SendState::default(),
        }
    }

    pub fn reset(&mut self) {
        self.scorer.restart();
        self.monitor = Monitor::default();
        (self.shadow_decoder, self.send_state) =
            (self.standard.map(ShadowDecoder::new), SendState::default());
    }

    pub fn report_counters(&self) -> ReportCounts {
        self.scorer.counts
    }

    /// The bitrate of the last complete window.
    pub fn rate(&self) -> BitRate {
        self.send_state.rate
    }

    /// For each macroblock, whether it is corrupt at the receiver.
    pub fn damaged_macroblocks(&mut self) -> Vec<bool> {
        self.shadow_decoder
            .as_mut()
            .map(ShadowDecoder::find_damaged_macroblocks)
            .unwrap_or_default()
    }

    pub fn on_coded_buffer(&mut self, buffer: gst::Buffer, now: Duration) {
        self.send_state.pending_frame = Some((buffer, now));
    }

    pub fn on_rtp_packet(&mut self, timestamp: u32) {
        let Some((buffer, now)) = self.send_state.pending_frame.take() else {
            return;
        };
        self.monitor.on_frame_sent(timestamp, now);
        self.send_state.window.get_or_insert((now, Bits::ZERO)).1 +=
            Bits::from_bytes(buffer.size());
        if !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT) {
            self.send_state.key_frame_timestamp = Some(timestamp);
        }
        if let (Some(shadow_decoder), Ok(data)) = (&mut self.shadow_decoder, buffer.map_readable())
        {
            shadow_decoder.on_picture_sent(timestamp, data.to_vec());
        }
    }

    pub fn on_display_update(&mut self, update: DisplayUpdate, now: Duration) {
        if !update.windows.is_empty()
            && let Some((start, bits)) = self.send_state.window.replace((now, Bits::ZERO))
            && start < now
        {
            self.send_state.rate = BitRate((bits.as_f64() / (now - start).as_secs_f64()) as u64);
        }
        self.scorer.on_display_update(update, now);
    }

    /// Appends `bytes` to the input, and returns the reports that are now complete.
    pub fn parse_reports(&mut self, bytes: &[u8]) -> Vec<Result<Report, ParseError>> {
        self.unparsed.extend_from_slice(bytes);
        let (reports, consumed_bytes) = report::parse(&self.unparsed);
        self.unparsed.drain(..consumed_bytes);
        for report in &reports {
            match report {
                Err(ParseError::Malformed) => self.scorer.counts.malformed += 1,
                Err(ParseError::Version(_)) => self.scorer.counts.other_version += 1,
                Ok(_) => {}
            }
        }
        reports
    }

    /// Returns `None` for a report that is late or belongs to another stream.
    pub(super) fn evaluate_report(
        &mut self,
        report: &Report,
    ) -> Option<(ReportScore, DamageStatus)> {
        let score = self.scorer.evaluate_report(report)?;
        let damage = match self.is_as_expected(report, score.picture_match)
            || self.precedes_key_frame(report)
        {
            true => DamageStatus::Handled,
            false => DamageStatus::NeedsRefresh,
        };
        Some((score, damage))
    }

    /// Whether the receiver's picture is intact, or identical to the shadow decoder's.
    fn is_as_expected(&mut self, report: &Report, similarity: PictureMatch) -> bool {
        let (Some(shadow_decoder), Some(reported_picture)) =
            (&mut self.shadow_decoder, report.picture)
        else {
            return similarity == PictureMatch::Same;
        };
        // `None` means that an earlier report already covered this picture.
        (shadow_decoder.handle_report(reported_picture.timestamp, &report.losses)).is_none_or(
            |shadow_picture| {
                let rows = (0..3).flat_map(|plane| shadow_picture.rows(plane));
                similarity == PictureMatch::Same
                    || display::checksum(rows) == reported_picture.checksum
            },
        )
    }

    fn precedes_key_frame(&self, report: &Report) -> bool {
        let displayed = report.picture.map(|displayed| displayed.timestamp);
        let mut reported_time = displayed
            .into_iter()
            .chain(report.window.as_ref().map(|window| window.0));
        (self.send_state.key_frame_timestamp).is_some_and(|key_frame_time| {
            reported_time.all(|reported_time| ticks_between(reported_time, key_frame_time) > 0)
        })
    }
}
