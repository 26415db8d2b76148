//! The properties' values.

use crate::elements::encoder_bin::validate_quantizer_range;
use ratecontrol_core::control::frame::vqm_rule::RuleConfig;
use ratecontrol_core::units::BitRate;

/// Selects a random `ssrc` or `timestamp-offset`, as in GStreamer's payloaders.
pub(super) const RANDOM: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub control: bool,
    pub repair: bool,
    pub window: u32,
    pub threshold: f64,
    pub poor_to_fall: u32,
    pub poor_to_rise: u32,
    pub min_quantizer: u32,
    pub max_quantizer: u32,
    pub bitrate: u32,
    pub max_delay: u32,
    pub mtu: u32,
    pub pt: u32,
    pub ssrc: u32,
    pub timestamp_offset: u32,
    pub seqnum_offset: i32,
}

pub(super) const DEFAULT: Settings = Settings {
    control: true,
    repair: true,
    window: 5,
    threshold: 0.2,
    poor_to_fall: 0,
    // A congestion burst causes most of its damage before a second poor score arrives.
    poor_to_rise: 1,
    min_quantizer: 4,
    max_quantizer: 8,
    bitrate: 0,
    max_delay: 150,
    mtu: 1400,
    pt: 96,
    ssrc: RANDOM,
    timestamp_offset: RANDOM,
    seqnum_offset: -1,
};

impl Settings {
    pub fn is_repair_enabled(&self) -> bool {
        self.control && self.repair
    }

    /// The error message names the conflicting properties and a fix.
    pub fn rule_config(&self) -> Result<RuleConfig, String> {
        let Self {
            window,
            poor_to_fall: fall,
            poor_to_rise: rise,
            ..
        } = *self;
        if fall >= rise || rise > window {
            return Err(format!(
                "poor-to-rise={rise} must be above poor-to-fall={fall}, and at most window={window}. Change one of them."
            ));
        }
        Ok(RuleConfig {
            max_poor_to_decrease: fall as usize,
            min_poor_to_increase: rise as usize,
            window_size: self.window as usize,
            threshold: self.threshold,
            quantizers: validate_quantizer_range(self.min_quantizer, self.max_quantizer)?,
            max_bitrate: (self.bitrate > 0).then_some(BitRate(self.bitrate.into())),
        })
    }
}
