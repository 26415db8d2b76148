//! The properties' values.

use std::time::Duration;

use gst::glib;

use ratecontrol_core::control::refresh::RefreshSchedule;
use ratecontrol_core::units::{Quantizer, QuantizerRange};
use ratecontrol_h26x::controlled::RateControlMethod;
use ratecontrol_h26x::encoder::Preset;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRateControlMethod")]
pub(crate) enum RateControl {
    #[enum_value(name = "Every frame at the fixed quantizer", nick = "quantizer")]
    Quantizer,
    #[enum_value(name = "TMN8: a constant rate, without a delay bound", nick = "tmn8")]
    Tmn8,
    #[enum_value(
        name = "Lee's choice of skips and quantizer within max-delay",
        nick = "spatiotemporal"
    )]
    SpatioTemporal,
    #[default]
    #[enum_value(name = "The best picture within max-delay", nick = "deadline")]
    Deadline,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRateControlSpeedPreset")]
pub(crate) enum SpeedPreset {
    #[enum_value(name = "Lowest CPU time", nick = "fast")]
    Fast,
    #[default]
    #[enum_value(
        name = "Most of the compression in a fraction of the time",
        nick = "balanced"
    )]
    Balanced,
    #[enum_value(name = "Highest compression", nick = "best")]
    Best,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub rate_control: RateControl,
    pub bitrate: u32,
    pub max_delay: u32,
    pub cut_delay: u32,
    pub quantizer: u32,
    pub min_quantizer: u32,
    pub max_quantizer: u32,
    pub speed_preset: SpeedPreset,
    pub packet_size: u32,
    pub intra_refresh: u32,
    pub keyframe_interval: u32,
    pub threads: u32,
    pub region_weight: f32,
}

pub(super) const DEFAULT: Settings = Settings {
    rate_control: RateControl::Deadline,
    bitrate: 0,
    max_delay: 150,
    cut_delay: 0,
    quantizer: 8,
    min_quantizer: 1,
    max_quantizer: 31,
    speed_preset: SpeedPreset::Balanced,
    packet_size: 1200,
    intra_refresh: 0,
    keyframe_interval: 0,
    threads: 0,
    region_weight: 1.8,
};

impl Default for Settings {
    fn default() -> Self {
        DEFAULT
    }
}

impl Settings {
    pub fn method(&self) -> RateControlMethod {
        match self.rate_control {
            RateControl::Quantizer => RateControlMethod::Fixed,
            RateControl::Tmn8 => RateControlMethod::Tmn8,
            RateControl::SpatioTemporal => RateControlMethod::SpatioTemporal,
            RateControl::Deadline => RateControlMethod::Deadline,
        }
    }

    pub fn preset(&self) -> Preset {
        match self.speed_preset {
            SpeedPreset::Fast => Preset::Fast,
            SpeedPreset::Balanced => Preset::Balanced,
            SpeedPreset::Best => Preset::Best,
        }
    }

    pub fn quantizers(&self) -> Result<QuantizerRange, String> {
        let (min, max) = match self.rate_control {
            RateControl::Quantizer => (self.quantizer, self.quantizer),
            _ => (self.min_quantizer, self.max_quantizer),
        };
        QuantizerRange::new(Quantizer::clamped(min as i32), Quantizer::clamped(max as i32))
            .ok_or_else(|| format!("min-quantizer ({min}) is above max-quantizer ({max}). Lower min-quantizer or raise max-quantizer."))
    }

    pub fn max_delay(&self) -> Duration {
        Duration::from_millis(self.max_delay.into())
    }

    pub fn cut_delay(&self) -> Option<Duration> {
        to_optional_duration(self.cut_delay)
    }

    pub fn schedule(&self) -> RefreshSchedule {
        RefreshSchedule {
            key_frame_interval: to_optional_duration(self.keyframe_interval),
            sweep_period: to_optional_duration(self.intra_refresh),
        }
    }
}

/// Converts a property value in milliseconds, where 0 means disabled.
fn to_optional_duration(millis: u32) -> Option<Duration> {
    (millis > 0).then(|| Duration::from_millis(millis.into()))
}
