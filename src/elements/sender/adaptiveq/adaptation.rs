//! Adapts the frame rate and the picture size to the link rate and the encoder's CPU load.

use std::time::Duration;

use super::settings::Settings;
use crate::elements::encoder_bin::{Driver, InputFrame};
use ratecontrol_core::control::external::FrameResult;
use ratecontrol_core::control::format::{AdaptationLimits, EncoderLoad, FormatChooser, Size};
use ratecontrol_core::control::frame::FrameContext;

#[derive(Debug, Default)]
pub(super) struct Adaptation {
    chooser: FormatChooser,
    load: EncoderLoad,
    /// The running time of the last submitted frame; `submit_clock_time` is the clock's at that
    /// moment.
    last_submit_time: Option<Duration>,
    submit_clock_time: Option<Duration>,
    has_coded_frame: bool,
    pub stats: AdaptationStats,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct AdaptationStats {
    pub size_changes: u64,
    /// Frames submitted to the encoder per second.
    pub frame_rate: Option<f64>,
    pub coding_time: Option<Duration>,
}

impl Adaptation {
    /// Returns the frame's context at the reduced frame rate, or `None` to drop the frame.
    pub fn admit_frame(
        &mut self,
        frame: &InputFrame,
        settings: &Settings,
        driver: &mut Driver,
    ) -> Option<FrameContext> {
        let mut context = frame.context;
        let link_stride = self.adapt_format(frame, settings, driver);
        let stride = link_stride.max(self.load.stride(context.interval));
        let interval = context.interval * stride;
        self.stats.frame_rate = Some(1.0 / interval.as_secs_f64());

        if let Some(now) = driver.clock_time {
            let age = now.saturating_sub(context.time);
            let processing_delay = self.load.update_delay(age, context.interval)?;
            // A fifth of `max-delay` is always reserved for transmission, even if the frame is then
            // late.
            let remaining_delay = settings.max_delay().saturating_sub(processing_delay);
            context.max_delay = context
                .max_delay
                .min(remaining_delay.max(settings.max_delay() / 5));
        }
        let next_frame_time = |last| last + interval - context.interval / 2;
        if stride > 1
            && self
                .last_submit_time
                .is_some_and(|last| context.time < next_frame_time(last))
        {
            return None;
        }
        context.interval = interval;
        Some(context)
    }

    pub fn on_frame_submitted(&mut self, time: Duration, driver: &Driver) {
        (self.last_submit_time, self.submit_clock_time) = (Some(time), driver.clock_time);
    }

    pub fn on_coded_buffer(&mut self, result: &FrameResult, driver: &Driver) {
        self.has_coded_frame = true;
        if let Some((submit_time, now)) = self.submit_clock_time.take().zip(driver.clock_time)
            // Key frames are excluded, except for an encoder without a rate property, which may be
            // intra-only.
            && (!result.is_key_frame || driver.encoder.rate_property().is_none())
        {
            self.load.on_frame_coded(now.saturating_sub(submit_time));
            self.stats.coding_time = Some(self.load.coding_time());
        }
    }

    /// Called on a flush, which resets the running time.
    pub fn reset(&mut self) {
        (self.last_submit_time, self.submit_clock_time) = (None, None);
        self.load = EncoderLoad::default();
    }

    /// Selects the picture size, and returns the frame stride for the link rate.
    fn adapt_format(
        &mut self,
        frame: &InputFrame,
        settings: &Settings,
        driver: &mut Driver,
    ) -> u32 {
        let (context, previous_size) = (&frame.context, driver.size());
        if let Some(sizes) = driver.take_sizes() {
            self.chooser.set_sizes(sizes);
            self.load.on_resize();
        }
        let mut stride = 1;
        if settings.adapt.includes_size() || settings.adapt.includes_frame_rate() {
            let content = &mut self.chooser.content;
            driver.source.map_luma(frame.buffer, |luma| {
                content.observe_frame(luma.size, context.interval, |x, y| luma.pixel_at(x, y))
            });
            let limits = AdaptationLimits {
                min_height: settings.min_height,
                max_pixels: self
                    .load
                    .max_pixels(previous_size.pixels(), context.interval),
                max_interval: match settings.adapt.includes_frame_rate() {
                    true => Duration::from_secs(1) / settings.min_frame_rate,
                    false => Duration::ZERO,
                },
            };
            if let Some(format) = self.chooser.choose_format(context, limits) {
                stride = format.stride;
                driver.resize(format.size);
            }
        }
        if driver.size() != previous_size {
            self.stats.size_changes += u64::from(self.has_coded_frame);
            self.load.on_resize();
        }
        self.check_load(context, settings, driver);
        stride
    }

    /// Warns if the encoder is too slow and the picture size cannot be reduced.
    fn check_load(&self, context: &FrameContext, settings: &Settings, driver: &mut Driver) {
        if self.load.stride(context.interval) > 1 && !self.chooser.can_shrink(settings.min_height) {
            let message = format!(
                "{} takes {} ms for a frame, and one comes every {} ms, so frames are skipped. \
                 Choose a faster preset, or {}.",
                driver.encoder.name(),
                self.load.coding_time().as_millis(),
                context.interval.as_millis(),
                settings.downscale_hint()
            );
            driver.queue_warning("slow", message);
        }
    }

    /// Warns if the link rate is too low and the picture size cannot be reduced.
    pub fn check_link(&self, settings: &Settings, driver: &mut Driver) {
        let status = driver.frame_encoder.status();
        if let Some(link_rate) = status.link_rate.filter(|_| status.is_link_overloaded)
            && !self.chooser.can_shrink(settings.min_height)
        {
            let Size { width, height } = driver.size();
            let message = format!(
                "{} bit/s is too little for every {width}x{height} picture from {}, so frames are \
                 skipped to keep the others complete. Raise the rate, or {}.",
                link_rate.0,
                driver.encoder.name(),
                settings.downscale_hint()
            );
            driver.queue_warning("rate", message);
        }
    }
}
