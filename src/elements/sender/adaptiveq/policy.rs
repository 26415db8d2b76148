//! The policy of `adaptiveq`: fits each frame to the deadline, or uses OpenH323's quantizer
//! control.

use std::time::Duration;

use super::adaptation::{Adaptation, AdaptationStats};
use super::settings::{Adapt, DEFAULT, Mode, Settings};
use crate::elements::base::frame_times::FrameTime;
use crate::elements::base::link_follower::{FallbackRate, FrameLimits};
use crate::elements::encoder_bin::{
    ControlInterface, ControlMethod, Driver, EncoderElement, EncoderStatus, FrameCounters,
    FrameDecision, InputFrame, Policy, RepeatLastFrame, to_settings_error,
};
use crate::signal::link::rate_value;
use ratecontrol_core::control::external::{
    BlockParams, EncoderSetting, FrameBudget, FrameParams, FrameResult,
};
use ratecontrol_core::control::format::Size;
use ratecontrol_core::units::QuantizerRange;

pub(crate) struct LinkPolicy {
    /// The effective mode: `Deadline` if the encoder does not support the configured one.
    mode: Mode,
    /// The last valid quantizer limits.
    quantizers: QuantizerRange,
    adaptation: Adaptation,
}

impl LinkPolicy {
    pub fn start(
        child: &gst::Element,
        settings: &Settings,
    ) -> Result<(Self, Driver), gst::ErrorMessage> {
        let quantizers = settings
            .quantizers(settings.mode)
            .map_err(to_settings_error)?;
        let encoder = EncoderElement::new(child, settings.user_rate_property())?;
        let (mode, method) = match (encoder.control(), settings.mode) {
            (ControlInterface::Rate(_), _) | (_, Mode::Deadline) => {
                (Mode::Deadline, ControlMethod::Deadline)
            }
            (_, Mode::OpenH323) => (Mode::OpenH323, ControlMethod::OpenH323),
        };
        let mut driver = Driver::new(encoder, method);
        driver.check_profile("Set rate-property and rate-unit to its bitrate property and unit; `ratelab probe` finds them.");
        if mode != settings.mode && driver.encoder.rate_property().is_some() {
            let message = format!(
                "{} has no quantiser that can change while it plays, so it runs in \
                 mode=deadline. For mode=openh323 use x263enc, h261enc, vp8enc, vp9enc or av1enc.",
                driver.encoder.name()
            );
            driver.queue_warning("mode", message);
        }
        Ok((
            Self {
                mode,
                quantizers,
                adaptation: Adaptation::default(),
            },
            driver,
        ))
    }

    /// Warns about settings that have no effect with this encoder.
    fn check_settings(&self, settings: &Settings, driver: &mut Driver) {
        if self.quantizers != QuantizerRange::FULL
            && matches!(driver.encoder.control(), ControlInterface::Rate(_))
        {
            let message = format!(
                "{} has no quantiser that can change while it plays, so min-quantizer and \
                 max-quantizer do nothing. Set the limits on the encoder itself.",
                driver.encoder.name()
            );
            driver.queue_warning("quantizers", message);
        }
        let supports_fill = driver.encoder.is_native() && self.mode == Mode::OpenH323;
        if !supports_fill && ![0, DEFAULT.background_fill].contains(&settings.background_fill) {
            let message = format!(
                "background-fill does nothing with {} in this mode. Use mode=openh323 with \
                 x263enc or h261enc.",
                driver.encoder.name()
            );
            driver.queue_warning("fill", message);
        }
    }
}

impl Policy for LinkPolicy {
    type Settings = Settings;
    type Stats = Stats;

    fn repeat_last_frame(settings: &Settings) -> RepeatLastFrame {
        settings.repeat_last_frame
    }

    fn compute_limits(
        &mut self,
        frame: FrameTime,
        settings: &Settings,
        driver: &mut Driver,
    ) -> Option<FrameLimits> {
        driver.apply_settings(
            settings.quantizers(self.mode),
            &mut self.quantizers,
            "limits",
        );
        self.check_settings(settings, driver);
        let limits = FrameLimits {
            quantizers: self.quantizers,
            ..FrameLimits::new(
                settings.bitrate,
                settings.max_delay,
                FallbackRate::Heuristic(driver.fallback_rate(frame)),
            )
        };
        driver.forward_limits(&limits);
        // With internal rate control, the bin only selects the frames and their size.
        let selects_frames = settings.adapt != Adapt::None || driver.clock_time.is_some();
        (driver.frame_encoder.is_externally_controlled() || selects_frames).then_some(limits)
    }

    fn plan_frame(
        &mut self,
        frame: InputFrame,
        settings: &Settings,
        driver: &mut Driver,
    ) -> FrameDecision {
        self.adaptation.check_link(settings, driver);
        let Some(context) = self.adaptation.admit_frame(&frame, settings, driver) else {
            return FrameDecision::Skip;
        };
        let mut params = FrameParams::new(context);
        if self.mode == Mode::OpenH323 {
            let frame_time = Duration::from_millis(settings.target_frame_time.into());
            params.budget = FrameBudget::FrameTime(frame_time);
            params.blocks = BlockParams::BackgroundFill {
                macroblocks_per_frame: settings.background_fill as usize,
            };
        }
        let decision = driver.encode_frame(&frame, params);
        if decision == FrameDecision::Send {
            self.adaptation.on_frame_submitted(context.time, driver);
        }
        decision
    }

    fn on_coded_buffer(
        &mut self,
        _buffer: &gst::Buffer,
        result: &FrameResult,
        driver: &mut Driver,
    ) {
        self.adaptation.on_coded_buffer(result, driver);
        driver.check_compliance();
    }

    fn on_flush(&mut self) {
        self.adaptation.reset();
    }

    fn stats(&self, driver: &Driver) -> Stats {
        Stats {
            counters: driver.counters,
            encoder: driver.frame_encoder.status(),
            size: driver.size(),
            adaptation: self.adaptation.stats,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Stats {
    counters: FrameCounters,
    encoder: EncoderStatus,
    size: Size,
    adaptation: AdaptationStats,
}

impl From<Stats> for gst::Structure {
    fn from(stats: Stats) -> Self {
        let mut fields = Self::builder("application/x-adaptiveq-stats")
            .field("frames", stats.counters.input)
            .field("frames-coded", stats.counters.coded)
            .field("frames-skipped", stats.counters.skipped)
            .field("frames-repeated", stats.counters.repeated)
            .field("bytes", stats.counters.bytes)
            .field("width", stats.size.width)
            .field("height", stats.size.height)
            .field("size-changes", stats.adaptation.size_changes)
            .field_if_some("frame-rate", stats.adaptation.frame_rate)
            .field_if_some(
                "coding-time",
                stats
                    .adaptation
                    .coding_time
                    .map(|time| time.as_secs_f64() * 1000.0),
            )
            .field_if_some("bitrate", stats.encoder.link_rate.map(rate_value))
            .field_if_some(
                "rate-costs-key-frame",
                stats.encoder.rate_change_costs_key_frame,
            )
            .field_if_some("rate-lag", stats.encoder.rate_lag_frames)
            .build();
        match stats.encoder.setting {
            Some(EncoderSetting::Rate { rate, .. }) => {
                fields.set("encoder-bitrate", rate_value(rate))
            }
            Some(EncoderSetting::Level(level)) => fields.set("quantizer", u32::from(level)),
            Some(EncoderSetting::Quantizer(level)) => {
                fields.set("quantizer", u32::from(level.get()))
            }
            None => {}
        }
        fields
    }
}
