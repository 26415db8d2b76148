//! The property values, and their conversion to the controllers' configuration.

use std::time::Duration;

use gst::glib;

use crate::elements::encoder_bin::validate_quantizer_range;
use ratecontrol_core::control::frame::asrc::{self, AllocationConfig, AssignmentConfig};
use ratecontrol_core::units::{BitRate, QuantizerRange};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAsrcEncBinMode")]
pub enum Mode {
    #[default]
    #[enum_value(
        name = "Follow the effective data rate and the occupancy",
        nick = "asrc"
    )]
    Asrc,
    #[enum_value(name = "The same size for every frame", nick = "cbr")]
    Cbr,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub mode: Mode,
    pub bitrate: u32,
    pub max_delay: u32,
    pub channel_delay: f64,
    pub window: u32,
    pub kappa: u32,
    pub min_refresh: u32,
    pub max_refresh: u32,
    pub tolerance: f64,
    pub min_quantizer: u32,
    pub max_quantizer: u32,
    pub skip_at_high_threshold: bool,
}

pub(super) const DEFAULT: Settings = Settings {
    mode: Mode::Asrc,
    bitrate: 0,
    max_delay: 150,
    channel_delay: 0.0,
    window: 0,
    kappa: 0,
    min_refresh: 1,
    max_refresh: 6,
    tolerance: 0.05,
    min_quantizer: 1,
    max_quantizer: 31,
    skip_at_high_threshold: false,
};

/// Validated settings.
#[derive(Clone, Copy, Debug)]
pub(super) struct Config {
    pub allocation: AllocationConfig,
    pub assignment: AssignmentConfig,
    pub window: Option<u32>,
    pub quantizers: QuantizerRange,
}

impl Settings {
    /// The error message names the conflicting properties and a fix.
    pub(super) fn config(&self) -> Result<Config, String> {
        let Self {
            max_delay,
            channel_delay,
            min_refresh,
            max_refresh,
            ..
        } = *self;
        let buffer_time = Duration::try_from_secs_f64((f64::from(max_delay) - channel_delay) / 1000.0)
            .ok()
            .filter(|time| !time.is_zero())
            .ok_or_else(|| format!("max-delay={max_delay} includes channel-delay={channel_delay}, which leaves no time to send. Raise max-delay."))?;
        let quantizers = validate_quantizer_range(self.min_quantizer, self.max_quantizer)?;
        // `max-refresh=0` with the default `min-refresh` disables forced updates.
        if min_refresh > max_refresh.max(DEFAULT.min_refresh) {
            return Err(format!(
                "min-refresh={min_refresh} is above max-refresh={max_refresh}. Lower min-refresh or raise max-refresh."
            ));
        }
        let mode = match self.mode {
            Mode::Asrc => asrc::Mode::Adaptive,
            Mode::Cbr => asrc::Mode::Constant,
        };
        let to_nonzero = |value: u32| (value > 0).then_some(value);
        Ok(Config {
            allocation: AllocationConfig {
                mode,
                bitrate: to_nonzero(self.bitrate).map(|rate| BitRate(rate.into())),
                buffer_time,
                kappa: to_nonzero(self.kappa),
                skip_at_high_threshold: self.skip_at_high_threshold,
            },
            assignment: AssignmentConfig {
                mode,
                min_refresh: min_refresh as usize,
                max_refresh: max_refresh as usize,
                tolerance: self.tolerance,
                buffer_is_empty: false,
            },
            window: to_nonzero(self.window),
            quantizers,
        })
    }
}
