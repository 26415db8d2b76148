//! The description of how one encoder is controlled.

use std::time::Duration;

use ratecontrol_core::control::external::{RateResponse, StepScale};
use ratecontrol_core::units::BitRate;

/// Default interval of the key frames that a bin forces. It bounds a late receiver's wait.
const KEY_FRAME_PERIOD: Duration = Duration::from_secs(10);

pub(super) const KILOBITS: u32 = 1000;
pub(super) const KIBIBITS: u32 = 1024;

/// The parameter that controls the size of the next frame.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ControlInterface {
    /// `x263enc` or `h261enc`: it queries the link itself, and accepts `FrameParams`.
    Native,
    Rate(RateResponse),
    /// Its `min-quantizer` and `max-quantizer` apply from the next frame.
    Quantizer(StepScale),
}

/// The versions of an encoder that a profile is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Versions {
    All,
    /// Versions that have this property.
    WithProperty(&'static str),
    /// This plugin version and later ones.
    Since([u32; 3]),
}

/// The property, or the field of one, that sets the rate while the encoder plays.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    pub name: &'static str,
    /// The property's unit in bit/s.
    pub unit: u32,
    /// The encoder's rate resolution, as a multiple of `unit`.
    pub step: u32,
    /// The encoder fails above this rate, or above the value of `max_rate_property`.
    pub max_rate: Option<BitRate>,
    pub max_rate_property: Option<&'static str>,
}

impl Rate {
    pub(super) const fn new(name: &'static str, unit: u32) -> Self {
        Self {
            name,
            unit,
            step: 1,
            max_rate: None,
            max_rate_property: None,
        }
    }
}

/// The property that limits a frame's size, and can be set while playing.
#[derive(Clone, Copy, Debug)]
pub(crate) enum FrameSizeCap {
    /// A duration at the encoder's bitrate.
    Milliseconds(&'static str),
    /// A size in multiples of `unit` bits, of at least `min_duration` at the encoder's bitrate.
    Size {
        name: &'static str,
        unit: u32,
        min_duration: Duration,
    },
}

impl FrameSizeCap {
    pub(super) const fn from_size(name: &'static str, unit: u32) -> Self {
        Self::Size {
            name,
            unit,
            min_duration: Duration::ZERO,
        }
    }

    pub fn name(self) -> &'static str {
        let (Self::Milliseconds(name) | Self::Size { name, .. }) = self;
        name
    }

    /// Returns the property value for a `buffer` at `rate` bit/s.
    pub fn compute_value(self, rate: f64, buffer: Duration) -> f64 {
        match self {
            // x264 rounds its VBV buffer to kilobits, and a size of 0 disables reconfiguration
            // permanently.
            Self::Milliseconds(_) => (buffer.as_secs_f64() * 1000.0).max(2e6 / rate).round(),
            Self::Size {
                unit, min_duration, ..
            } => (rate * buffer.max(min_duration).as_secs_f64() / f64::from(unit)).ceil(),
        }
    }
}

/// How to force a key frame in an encoder that may ignore the force-key-unit event.
#[derive(Clone, Copy, Debug)]
pub(crate) enum KeyFrameTrigger {
    /// An action signal without arguments.
    Signal(&'static str),
    /// A V4L2 button control: a structure field that triggers whenever it is set.
    Button(&'static str),
}

/// How to disable an encoder's periodic key frames, which rate control has not budgeted for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyFrameSwitch {
    /// The property for the key frame interval, in frames.
    pub interval_property: &'static str,
    pub disable_setting: (&'static str, &'static str),
    /// A property with which the user selects another refresh method.
    pub alternative_property: Option<&'static str>,
}

impl KeyFrameSwitch {
    /// For an encoder whose key frames are disabled by setting `interval_property` to
    /// `disabled_value`.
    pub(super) const fn from_interval(
        interval_property: &'static str,
        disabled_value: &'static str,
    ) -> Option<Self> {
        Some(Self {
            interval_property,
            disable_setting: (interval_property, disabled_value),
            alternative_property: None,
        })
    }
}

/// A string property that passes `key=value:key=value` on to the encoder's library.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OptionString {
    pub property: &'static str,
    /// Merged with the user's options, which take precedence.
    pub defaults: &'static str,
    /// An element property, and further defaults that apply if the user has set it.
    pub conditional: Option<(&'static str, &'static str)>,
    /// Element properties, each with the option key that sets the same parameter.
    pub aliases: &'static [(&'static str, &'static str)],
}

impl OptionString {
    /// Whether the list `options` sets the parameter behind the element's `property`.
    pub fn sets_property(&self, options: &str, property: &str) -> bool {
        let mut keys = options
            .split(':')
            .filter_map(|option| option.split('=').next());
        keys.any(|key| self.aliases.contains(&(property, &key.replace('_', "-"))))
    }
}

/// The speed property, and pairs of (minimum pixel count, value) in ascending order.
pub(crate) type SpeedTable = (&'static str, &'static [(u64, i32)]);

/// Which component schedules the periodic key frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyFrameSpacing {
    ByEncoder,
    /// The bin, with the interval in frames if the user set one.
    ByBin(Option<u32>),
}

impl KeyFrameSpacing {
    /// The interval at which the bin must force key frames, if any. The default interval does not
    /// apply if the receiver requests key frames itself.
    pub fn period(
        self,
        interval: Duration,
        receiver_requests_key_frames: bool,
    ) -> Option<Duration> {
        match self {
            Self::ByEncoder => None,
            Self::ByBin(None) => (!receiver_requests_key_frames).then_some(KEY_FRAME_PERIOD),
            // Half a frame allows for rounded timestamps.
            Self::ByBin(Some(frames)) => Some(interval.mul_f64((f64::from(frames) - 0.5).max(0.0))),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Profile {
    pub factories: &'static [&'static str],
    pub versions: Versions,
    pub is_hardware: bool,
    /// `None` if the bitrate cannot change while playing.
    pub rate: Option<Rate>,
    pub cap: Option<FrameSizeCap>,
    pub control: ControlInterface,
    /// For [`ControlInterface::Quantizer`].
    pub min_level: u8,
    /// Applied unless the user set them. B-frames and lookahead are omitted if off by default.
    pub low_delay_settings: &'static [(&'static str, &'static str)],
    /// Applied by picture size unless the user set the property.
    pub speeds: Option<SpeedTable>,
    pub options: Option<OptionString>,
    /// Whether the encoder reads its settings in the NULL to READY transition, before the bin
    /// starts.
    pub reads_settings_on_open: bool,
    pub key_frame_switch: Option<KeyFrameSwitch>,
    pub key_frame_trigger: Option<KeyFrameTrigger>,
}

impl Profile {
    /// The base value of all profiles.
    pub(super) const DEFAULT: Self = Self {
        factories: &[],
        versions: Versions::All,
        is_hardware: false,
        rate: Some(Rate::new("bitrate", KILOBITS)),
        cap: None,
        control: ControlInterface::Rate(RateResponse::Gradual),
        // Level 0 is lossless in VP9 and AV1, and many times the size of level 1.
        min_level: 1,
        low_delay_settings: &[],
        speeds: None,
        options: None,
        reads_settings_on_open: false,
        key_frame_switch: None,
        key_frame_trigger: None,
    };
}
