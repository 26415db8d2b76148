//! The properties' values.

use std::time::Duration;

use gst::glib;

use crate::elements::encoder_bin::{RateProperty, RepeatLastFrame, validate_quantizer_range};
use ratecontrol_core::units::{Quantizer, QuantizerRange};

const OPENH323_MAX_QUANTIZER: u32 = 24;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAdaptiveQMode")]
pub(crate) enum Mode {
    #[default]
    #[enum_value(name = "Fit each frame to max-delay, or skip it", nick = "deadline")]
    Deadline,
    #[enum_value(
        name = "Step the quantiser towards target-frame-time",
        nick = "openh323"
    )]
    OpenH323,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAdaptiveQAdapt")]
pub(crate) enum Adapt {
    #[default]
    #[enum_value(name = "Keep the source's size and frame rate", nick = "none")]
    None,
    #[enum_value(
        name = "Lower the frame rate when picture quality is low",
        nick = "frame-rate"
    )]
    FrameRate,
    #[enum_value(name = "Choose the size that gives the best picture", nick = "size")]
    Size,
    #[enum_value(name = "Choose the size, and then the frame rate", nick = "all")]
    All,
}

impl Adapt {
    pub fn includes_size(self) -> bool {
        matches!(self, Self::Size | Self::All)
    }

    pub fn includes_frame_rate(self) -> bool {
        matches!(self, Self::FrameRate | Self::All)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub adapt: Adapt,
    pub min_height: u32,
    pub min_frame_rate: u32,
    pub mode: Mode,
    pub bitrate: u32,
    pub max_delay: u32,
    pub target_frame_time: u32,
    pub min_quantizer: u32,
    pub max_quantizer: u32,
    pub background_fill: u32,
    pub rate_property: Option<String>,
    pub rate_unit: u32,
    pub repeat_last_frame: RepeatLastFrame,
}

pub(super) const DEFAULT: Settings = Settings {
    adapt: Adapt::None,
    min_height: 180,
    min_frame_rate: 5,
    mode: Mode::Deadline,
    bitrate: 0,
    max_delay: 150,
    target_frame_time: 167,
    min_quantizer: 1,
    max_quantizer: 0,
    background_fill: 2,
    rate_property: None,
    rate_unit: 1,
    repeat_last_frame: RepeatLastFrame::Auto,
};

impl Settings {
    pub fn max_delay(&self) -> Duration {
        Duration::from_millis(self.max_delay.into())
    }

    /// The hint that ends a warning which a smaller picture would resolve.
    pub fn downscale_hint(&self) -> &'static str {
        match self.adapt.includes_size() {
            true => "let adapt choose a smaller picture (min-height)",
            false => "set adapt=all for a smaller picture",
        }
    }

    pub fn user_rate_property(&self) -> Option<RateProperty> {
        Some(RateProperty {
            name: self.rate_property.clone().filter(|name| !name.is_empty())?,
            unit: self.rate_unit,
        })
    }

    pub fn quantizers(&self, mode: Mode) -> Result<QuantizerRange, String> {
        let min = self.min_quantizer;
        let max = match (self.max_quantizer, mode) {
            (0, Mode::Deadline) => Quantizer::MAX.get().into(),
            (0, Mode::OpenH323) => OPENH323_MAX_QUANTIZER.max(min),
            (max, _) => max,
        };
        validate_quantizer_range(min, max)
    }
}
