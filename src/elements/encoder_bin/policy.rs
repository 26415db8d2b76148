//! The behaviour that differs between the encoder bins.

use ratecontrol_core::control::external::FrameResult;
use ratecontrol_core::control::frame::FrameContext;
pub(crate) use ratecontrol_core::control::macroblock::FrameDecision;
use ratecontrol_core::units::{Quantizer, QuantizerRange};

use super::driver::Driver;
use super::frame_repeater::RepeatLastFrame;
use crate::elements::base::frame_times::FrameTime;
use crate::elements::base::link_follower::FrameLimits;
use crate::signal::acknowledgements::ModemReport;

/// A raw frame, and the link's state at its arrival.
pub(crate) struct InputFrame<'a> {
    pub buffer: &'a gst::BufferRef,
    pub context: FrameContext,
    /// Whether `context` has the fallback rate, since neither `bitrate` nor a link provides one.
    pub is_unlimited: bool,
    /// Whether every link reports that its receiver requests the key frames that it needs.
    pub receiver_requests_key_frames: bool,
    pub modem: Option<ModemReport>,
}

/// Exists from a bin's start to its stop. Its methods run under the bin's lock, so all side effects
/// go through the [`Driver`].
pub(crate) trait Policy: Send + 'static {
    type Settings;
    type Stats: Copy + Default + Send + Into<gst::Structure>;

    /// Whether a downstream modem is queried together with the link.
    const QUERIES_MODEM: bool = false;
    /// Whether the encoder's bitrate is set to the link rate before it opens. Some encoders derive
    /// fixed parameters from their initial bitrate.
    const OPENS_AT_LINK_RATE: bool = true;

    /// When the last frame of an idle live source is encoded again.
    fn repeat_last_frame(_settings: &Self::Settings) -> RepeatLastFrame {
        RepeatLastFrame::Auto
    }

    /// Called for every raw frame, including those that are then skipped.
    fn on_input_frame(&mut self, _buffer: &gst::BufferRef, _time: FrameTime, _driver: &mut Driver) {
    }

    /// Returns the limits for the frame, or `None` to pass it to the encoder without a link query.
    fn compute_limits(
        &mut self,
        frame: FrameTime,
        settings: &Self::Settings,
        driver: &mut Driver,
    ) -> Option<FrameLimits>;

    /// The fraction of the link rate to use. It is read after the link query, so it includes the
    /// feedback that arrived during the query.
    fn rate_ratio(&self, _settings: &Self::Settings, _driver: &Driver) -> f64 {
        1.0
    }

    /// Skips the frame, or passes its parameters to [`Driver::encode_frame`].
    fn plan_frame(
        &mut self,
        frame: InputFrame,
        settings: &Self::Settings,
        driver: &mut Driver,
    ) -> FrameDecision;

    /// Called for each output buffer of the encoder, after the driver has processed it.
    fn on_coded_buffer(&mut self, buffer: &gst::Buffer, result: &FrameResult, driver: &mut Driver);

    /// Handles an event that is about to enter the encoder, on either pad. Returns whether it is
    /// consumed.
    fn intercept_event(&mut self, _event: &gst::Event, _driver: &mut Driver) -> bool {
        false
    }

    fn on_resize(&mut self) {}

    fn on_flush(&mut self) {}

    fn stats(&self, driver: &Driver) -> Self::Stats;
}

/// The error message names the conflicting properties and a fix.
pub(crate) fn validate_quantizer_range(min: u32, max: u32) -> Result<QuantizerRange, String> {
    let [min_quantizer, max_quantizer] = [min, max].map(|limit| Quantizer::clamped(limit as i32));
    QuantizerRange::new(min_quantizer, max_quantizer).ok_or_else(|| {
        format!(
            "min-quantizer={min} is above max-quantizer={max}. Lower min-quantizer or raise max-quantizer."
        )
    })
}

/// Converts a conflict between properties to the error that fails a bin's start.
pub(crate) fn to_settings_error(conflict: String) -> gst::ErrorMessage {
    gst::error_msg!(gst::LibraryError::Settings, ("{conflict}"))
}
