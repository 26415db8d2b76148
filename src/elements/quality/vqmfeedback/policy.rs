//! The policy of `vqmfeedback`: the receiver's scores set the quantizer, and reported damage is
//! repaired.

use std::time::Duration;

use gst_video::{VideoFrameRef, VideoInfo};

use super::evaluator::{DamageStatus, ReportEvaluator};
use super::settings::Settings;
use super::stats::Stats;
use crate::elements::base::frame_times::FrameTime;
use crate::elements::base::link_follower::{FallbackRate, FrameLimits};
use crate::elements::base::raw_picture::picture_from_frame;
use crate::elements::encoder_bin::{
    Action, ControlInterface, Driver, FrameDecision, InputFrame, LossReport, Policy,
};
use crate::signal::quality::QualityEvent;
use ratecontrol_core::control::external::{
    BlockParams, FrameBudget, FrameKind, FrameParams, FrameResult,
};
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::control::frame::vqm_rule::{REPORT_TIMEOUT, RuleConfig, SlidingWindow};
use ratecontrol_core::units::{BitRate, Quantizer, QuantizerRange};
use ratecontrol_h26x::Standard;
use ratecontrol_quality::display::DisplayUpdate;
use ratecontrol_quality::monitor::QualitySample;
use ratecontrol_quality::report::{ParseError, Report};

/// Key frame interval without repair. The paper's encoder relies on it to end error propagation.
const KEY_FRAME_PERIOD: Duration = Duration::from_secs(1);
/// At this multiple of the fallback rate, only the quantizer limits an encoder.
const UNCONSTRAINED_RATE_FACTOR: u64 = 100;

pub(crate) struct QualityPolicy {
    pub evaluator: ReportEvaluator,
    /// The last valid settings.
    config: RuleConfig,
    rule: SlidingWindow,
    last_frame_time: Duration,
    stats: Stats,
}

impl QualityPolicy {
    /// `standard` is that of a native encoder, and `None` for any other.
    pub fn new(standard: Option<Standard>, config: RuleConfig) -> Self {
        Self {
            evaluator: ReportEvaluator::new(standard),
            config,
            rule: SlidingWindow::default(),
            last_frame_time: Duration::ZERO,
            stats: Stats::default(),
        }
    }

    /// Handles an update from the local decoder.
    pub fn on_display_update(&mut self, update: DisplayUpdate, driver: &mut Driver) {
        if !update.windows.is_empty()
            && self.rule.on_window_sent(self.last_frame_time, &self.config)
        {
            let message = format!(
                "No report on this stream has come for {} s, which counts as congestion. Check that report_src of the receiver's vqmreporter leads to report_sink.",
                REPORT_TIMEOUT.as_secs()
            );
            driver.queue_warning("report timeout", message);
        }
        self.evaluator
            .on_display_update(update, self.last_frame_time);
    }

    /// Handles `bytes` received on `report_sink`.
    pub fn handle_report_bytes(
        &mut self,
        bytes: &[u8],
        is_repair_enabled: bool,
        driver: &mut Driver,
    ) {
        for report in self.evaluator.parse_reports(bytes) {
            match report {
                Ok(report) => self.handle_report(&report, is_repair_enabled, driver),
                Err(ParseError::Malformed) => {}
                Err(ParseError::Version(version)) => {
                    let message = format!(
                        "Reports of version {version} are ignored. Run the same release at both ends."
                    );
                    driver.queue_warning("version", message);
                }
            }
        }
    }

    fn handle_report(&mut self, report: &Report, is_repair_enabled: bool, driver: &mut Driver) {
        let Some((report_score, damage)) = self.evaluator.evaluate_report(report) else {
            return;
        };
        let time = self.last_frame_time;
        self.rule.on_report_received();
        if is_repair_enabled && damage == DamageStatus::NeedsRefresh {
            (driver.frame_encoder).report_loss(LossReport::CorruptPicture { time });
        }
        if let Some(score) = report_score.score {
            self.apply_score(score.join);
            if let Some(reading) = self.evaluator.monitor.on_report_score(score, time) {
                self.publish_reading(reading, driver);
            }
        }
    }

    fn measure_source_frame(
        &mut self,
        buffer: &gst::BufferRef,
        frame: FrameTime,
        format: &VideoInfo,
    ) -> Option<Vec<QualitySample>> {
        let mapped = VideoFrameRef::from_buffer_ref_readable(buffer, format).ok()?;
        let luma = picture_from_frame(&mapped, format)?.luma();
        Some((self.evaluator.monitor).on_source_frame(luma, frame.time, frame.interval))
    }

    fn publish_reading(&mut self, reading: QualitySample, driver: &mut Driver) {
        self.stats.count_window(&reading);
        let event = QualityEvent {
            reading,
            quantizer: self.quantizer().get(),
        };
        driver.queue_action(Action::PostMessage(event.to_structure()));
        driver.queue_action(Action::SendEvent(gst::event::CustomUpstream::new(
            event.to_structure(),
        )));
    }

    fn apply_score(&mut self, score: f64) {
        self.rule
            .on_score(score, self.evaluator.rate(), &self.config);
    }

    fn quantizer(&self) -> Quantizer {
        self.rule.quantizer(&self.config)
    }
}

/// Without repair, a native encoder needs periodic key frames, unless the user has configured
/// another refresh.
fn is_periodic_key_frame_due(context: &FrameContext, driver: &Driver) -> bool {
    let is_disabled = |name| driver.encoder.numeric_property(name) == Some(0.0);
    // Half a frame allows for rounded timestamps.
    let period = KEY_FRAME_PERIOD.saturating_sub(context.interval / 2);
    driver.encoder.is_native()
        && is_disabled("keyframe-interval")
        && is_disabled("intra-refresh")
        && (driver.frame_encoder.key_frames()).has_elapsed(context.time, period)
}

impl Policy for QualityPolicy {
    type Settings = Settings;
    type Stats = Stats;

    fn on_input_frame(&mut self, buffer: &gst::BufferRef, frame: FrameTime, driver: &mut Driver) {
        self.last_frame_time = frame.time;
        let expired_readings = driver
            .source
            .info()
            .and_then(|format| self.measure_source_frame(buffer, frame, format));
        for reading in expired_readings.into_iter().flatten() {
            self.publish_reading(reading, driver);
        }
    }

    fn compute_limits(
        &mut self,
        frame: FrameTime,
        settings: &Settings,
        driver: &mut Driver,
    ) -> Option<FrameLimits> {
        driver.apply_settings(settings.rule_config(), &mut self.config, "limits");
        let default_rate = driver.fallback_rate(frame);
        let fallback = match driver.encoder.control() {
            ControlInterface::Native => FallbackRate::Explicit(FrameLimits::UNLIMITED),
            ControlInterface::Quantizer(_) if settings.control => {
                FallbackRate::Explicit(BitRate(UNCONSTRAINED_RATE_FACTOR * default_rate.0))
            }
            _ => FallbackRate::Heuristic(default_rate),
        };
        let limits = FrameLimits::new(settings.bitrate, settings.max_delay, fallback);
        driver.forward_limits(&limits);
        // A bitrate-only encoder targets the maximum, so reaching it does not indicate congestion.
        if matches!(driver.encoder.control(), ControlInterface::Rate(_)) {
            self.config.max_bitrate = None;
        }
        (settings.control || driver.frame_encoder.is_externally_controlled()).then_some(limits)
    }

    /// For a bitrate-only encoder, the rule's quantizer is converted to a fraction of the link
    /// rate.
    fn rate_ratio(&self, settings: &Settings, driver: &Driver) -> f64 {
        match driver.encoder.control() {
            ControlInterface::Rate(_) if settings.control => {
                self.config.quantizers.min().as_f64() / self.quantizer().as_f64()
            }
            _ => 1.0,
        }
    }

    fn plan_frame(
        &mut self,
        frame: InputFrame,
        settings: &Settings,
        driver: &mut Driver,
    ) -> FrameDecision {
        let (mut context, min_quantizer) = (frame.context, self.quantizer());
        if settings.control {
            // The deadline takes precedence over `max-quantizer`.
            let max_quantizer = if frame.is_unlimited {
                min_quantizer
            } else {
                Quantizer::MAX
            };
            context.quantizers =
                QuantizerRange::new(min_quantizer, max_quantizer).unwrap_or(context.quantizers);
        }
        let params = FrameParams {
            context,
            budget: match frame.is_unlimited {
                true => FrameBudget::Unlimited,
                false => FrameBudget::Link,
            },
            kind: match !settings.repair && is_periodic_key_frame_due(&context, driver) {
                true => FrameKind::Key,
                false => FrameKind::Auto,
            },
            blocks: BlockParams::Repair {
                damage: match settings.repair {
                    true => self.evaluator.damaged_macroblocks(),
                    false => Vec::new(),
                },
            },
        };
        driver.encode_frame(&frame, params)
    }

    fn on_coded_buffer(&mut self, buffer: &gst::Buffer, result: &FrameResult, driver: &mut Driver) {
        self.stats.coded_frames += 1;
        self.stats.key_frames += u64::from(result.is_key_frame);
        self.stats.repaired_macroblocks += result.blocks.repaired_count;
        self.evaluator.on_coded_buffer(buffer.clone(), result.time);
        driver.check_compliance();
    }

    /// Scores from the application are applied like the receiver's, and forwarded upstream.
    fn intercept_event(&mut self, event: &gst::Event, driver: &mut Driver) -> bool {
        match QualityEvent::parse_score(event) {
            Some(Ok(score)) => self.apply_score(score),
            Some(Err(error)) => driver.queue_warning("score", error),
            None => {}
        }
        false
    }

    fn on_flush(&mut self) {
        self.rule.on_report_received();
        self.evaluator.reset();
        self.last_frame_time = Duration::ZERO;
    }

    fn stats(&self, driver: &Driver) -> Stats {
        Stats {
            frames: driver.counters.input,
            skipped_frames: driver.counters.skipped,
            repeated_frames: driver.counters.repeated,
            bytes: driver.counters.bytes,
            quantizer: self.quantizer().get(),
            reports: self.evaluator.report_counters(),
            ..self.stats
        }
    }
}
