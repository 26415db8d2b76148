//! The encoder element, and the properties that its profile and the user's settings let the bin
//! control.

use std::ops::RangeInclusive;
use std::time::Duration;

use gst::glib;
use gst::prelude::*;

use super::profiles::{
    self, ControlInterface, FrameSizeCap, KeyFrameSpacing, KeyFrameTrigger, Profile, SpeedTable,
};
use super::properties::PropertyOverrides;
use crate::elements::codec::encoder as native;
use ratecontrol_core::control::external::{RateResponse, StepScale};
use ratecontrol_core::units::BitRate;

const LEVEL_PROPERTIES: [&str; 2] = ["min-quantizer", "max-quantizer"];
/// For an encoder without a profile.
const DEFAULT_INTERFACE: ControlInterface = ControlInterface::Rate(RateResponse::Gradual);

/// A property, or a structure field, that sets an encoder's bitrate while playing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RateProperty {
    pub name: String,
    /// The property's unit in bit/s.
    pub unit: u32,
}

/// A rate and a cap, each in its property's units.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RateValues {
    pub rate: f64,
    cap: Option<f64>,
}

#[derive(Debug)]
pub(crate) struct EncoderElement {
    properties: PropertyOverrides,
    profile: Option<&'static Profile>,
    control: ControlInterface,
    rate: Option<RateProperty>,
    /// Whether `rate` comes from `rate-property`, so that the encoder's response is unknown.
    has_user_rate_property: bool,
    /// In the units of `rate`.
    rate_step: f64,
    max_rate: Option<BitRate>,
    cap: Option<FrameSizeCap>,
    levels: RangeInclusive<u8>,
    speeds: Option<SpeedTable>,
    key_frame_spacing: KeyFrameSpacing,
}

impl EncoderElement {
    /// Applies the low-delay settings to `child`, or to the encoder inside it, which must not be
    /// running. `user_property` overrides the profile's control interface.
    pub fn new(
        child: &gst::Element,
        user_property: Option<RateProperty>,
    ) -> Result<Self, gst::ErrorMessage> {
        let element = find_inner_encoder(child);
        let mut encoder = Self {
            profile: profiles::find_profile(&element),
            properties: PropertyOverrides::new(element),
            control: DEFAULT_INTERFACE,
            rate: None,
            has_user_rate_property: user_property.is_some(),
            rate_step: 1.0,
            max_rate: None,
            cap: None,
            levels: 0..=StepScale::MAX_LEVEL,
            speeds: None,
            key_frame_spacing: KeyFrameSpacing::ByEncoder,
        };
        if let Some(profile) = encoder.profile {
            encoder.apply_low_delay_settings(profile)?;
        }
        match (user_property, encoder.profile) {
            (Some(user_property), _) => encoder.configure_from_rate_property(user_property)?,
            (None, Some(profile)) => encoder.configure_from_profile(profile),
            (None, None) => {}
        }
        Ok(encoder)
    }

    /// The factory name, or the element name if there is no factory.
    pub fn name(&self) -> glib::GString {
        let element = self.element();
        (element.factory()).map_or_else(|| element.name(), |factory| factory.name())
    }

    pub fn element(&self) -> &gst::Element {
        self.properties.element()
    }

    pub fn is_native(&self) -> bool {
        matches!(self.control, ControlInterface::Native)
    }

    /// The element, if it is `x263enc` or `h261enc`.
    pub fn as_native(&self) -> Option<&native::Encoder> {
        self.element().downcast_ref()
    }

    pub fn control(&self) -> ControlInterface {
        self.control
    }

    /// `None` if no property is known to set the bitrate while playing.
    pub fn rate_property(&self) -> Option<&RateProperty> {
        self.rate.as_ref()
    }

    /// Whether the profile states that the bitrate cannot change while playing.
    pub fn has_fixed_rate(&self) -> bool {
        self.rate.is_none() && self.profile.is_some_and(|profile| profile.rate.is_none())
    }

    /// Whether only frame skipping can limit the bitrate. False for non-encoders such as
    /// `identity`.
    pub fn is_uncontrollable_encoder(&self) -> bool {
        self.rate.is_none() && is_encoder(self.element())
    }

    /// Whether the profile states that the encoder reads frames on the CPU.
    pub fn is_software(&self) -> bool {
        self.profile.is_some_and(|profile| !profile.is_hardware)
    }

    /// Whether its rate compliance is unmeasured, or depends on a device driver.
    pub fn is_unverified(&self) -> bool {
        self.has_user_rate_property || self.profile.is_some_and(|profile| profile.is_hardware)
    }

    pub fn has_user_rate_property(&self) -> bool {
        self.has_user_rate_property
    }

    /// The quantizer levels that the user's settings on the encoder allow.
    pub fn levels(&self) -> RangeInclusive<u8> {
        self.levels.clone()
    }

    pub fn key_frame_spacing(&self) -> KeyFrameSpacing {
        self.key_frame_spacing
    }

    pub fn numeric_property(&self, name: &str) -> Option<f64> {
        self.properties.number(name)
    }

    /// Returns the nearest supported values. `buffer` is the maximum frame size, as a duration at
    /// `rate`.
    pub fn compute_rate_values(&self, rate: BitRate, buffer: Duration) -> Option<RateValues> {
        let property = self.rate.as_ref()?;
        let (unit, range) = (
            f64::from(property.unit),
            self.properties.range(&property.name)?,
        );
        let rate = self.max_rate.map_or(rate, |max_rate| rate.min(max_rate));
        // Some encoders interpret a bitrate of 0 as automatic.
        let steps = (rate.as_f64() / unit / self.rate_step).round().max(1.0);
        let rate = (steps * self.rate_step).clamp(*range.start(), *range.end());
        let cap = self.cap.map(|cap| cap.compute_value(rate * unit, buffer));
        Some(RateValues { rate, cap })
    }

    /// Sets the rate first, because `vah264enc` applies a cap only together with a new rate.
    pub fn set_rate(&self, values: RateValues) {
        if let Some(property) = &self.rate {
            self.properties.set_number(&property.name, values.rate);
        }
        if let Some((cap, value)) = self.cap.zip(values.cap) {
            self.properties.set_number(cap.name(), value);
        }
    }

    /// Sets both quantizer limits to `level`, for [`ControlInterface::Quantizer`].
    pub fn set_level(&self, level: u8) {
        // The minimum must not exceed the maximum, even between the two calls.
        let [min, max] = LEVEL_PROPERTIES;
        let is_increase = self
            .numeric_property(max)
            .is_some_and(|current| f64::from(level) > current);
        for name in if is_increase { [max, min] } else { [min, max] } {
            self.properties.set_number(name, level.into());
        }
    }

    /// Sets the speed property for `pixel_count`, unless the user set it.
    pub fn set_speed(&self, pixel_count: u64) {
        if let Some((name, speeds)) = self.speeds
            && let Some(&(_, speed)) = speeds
                .iter()
                .rfind(|(min_pixels, _)| pixel_count >= *min_pixels)
        {
            self.override_property(name, speed.into());
        }
    }

    /// Overrides a numeric property until the bin stops.
    pub fn override_property(&self, name: &str, number: f64) {
        self.properties.set_number(name, number);
    }

    /// Invokes the profile's [`KeyFrameTrigger`], if it has one.
    pub fn trigger_key_frame(&self) {
        let element = self.element();
        match self.profile.and_then(|profile| profile.key_frame_trigger) {
            Some(KeyFrameTrigger::Button(name)) => self.properties.trigger_button(name),
            Some(KeyFrameTrigger::Signal(name))
                if glib::subclass::SignalId::lookup(name, element.type_()).is_some() =>
            {
                element.emit_by_name(name, &[])
            }
            _ => {}
        }
    }

    fn apply_low_delay_settings(&mut self, profile: &Profile) -> Result<(), gst::ErrorMessage> {
        let properties = &self.properties;
        let is_in_options = |name: &str| {
            (profile.options).is_some_and(|options| {
                options.sets_property(&properties.string(options.property), name)
            })
        };
        for &(name, value) in profile.low_delay_settings {
            if !is_in_options(name) {
                properties.set_if_default(name, value);
            }
        }
        self.speeds = (profile.speeds).filter(|(name, _)| properties.is_default(name));
        if let Some(switch) = profile.key_frame_switch
            && !is_in_options(switch.interval_property)
            && switch
                .alternative_property
                .is_none_or(|name| properties.is_default(name) && !is_in_options(name))
        {
            let interval_frames = (properties.number(switch.interval_property))
                .filter(|_| !properties.is_default(switch.interval_property));
            if properties.set_if_default(switch.disable_setting.0, switch.disable_setting.1) {
                self.key_frame_spacing =
                    KeyFrameSpacing::ByBin(interval_frames.map(|frames| frames as u32));
            }
        }
        if let Some(options) = profile.options {
            if let Some((name, defaults)) = options.conditional
                && !properties.is_default(name)
            {
                properties.prepend_options(options.property, defaults);
            }
            properties.prepend_options(options.property, options.defaults);
        }
        if profile.reads_settings_on_open {
            for state in [gst::State::Null, gst::State::Ready] {
                self.element().set_state(state).map_err(|_| {
                    gst::error_msg!(
                        gst::ResourceError::Settings,
                        ("{} did not open with its low-delay settings.", self.name())
                    )
                })?;
            }
        }
        Ok(())
    }

    fn configure_from_rate_property(
        &mut self,
        user_property: RateProperty,
    ) -> Result<(), gst::ErrorMessage> {
        if self.properties.range(&user_property.name).is_none() {
            return Err(gst::error_msg!(
                gst::LibraryError::Settings,
                (
                    "{0} has no writable numeric property {1}. Set rate-property to one that \
                     gst-inspect-1.0 {0} lists, or to a field of a structure, as in \
                     extra-controls.video_bitrate.",
                    self.name(),
                    user_property.name
                )
            ));
        }
        self.properties.save_original(&user_property.name);
        self.rate = Some(user_property);
        Ok(())
    }

    fn configure_from_profile(&mut self, profile: &Profile) {
        let properties = &self.properties;
        let Some(rate) = (profile.rate).filter(|rate| properties.range(rate.name).is_some()) else {
            return;
        };
        self.rate = Some(RateProperty {
            name: rate.name.into(),
            unit: rate.unit,
        });
        (self.control, self.rate_step) = (profile.control, rate.step.into());
        let user_max_rate = (rate
            .max_rate_property
            .and_then(|name| properties.number(name)))
        .filter(|&max_rate| max_rate > 0.0)
        .map(|max_rate| BitRate((max_rate * f64::from(rate.unit)) as u64));
        self.max_rate = rate.max_rate.into_iter().chain(user_max_rate).min();
        if !self.is_native() {
            properties.save_original(rate.name);
        }
        self.cap = profile.cap.filter(|cap| properties.is_default(cap.name()));
        match (self.cap, self.control) {
            (Some(cap), _) => properties.save_original(cap.name()),
            (None, ControlInterface::Rate(RateResponse::Capped)) => {
                self.control = ControlInterface::Rate(RateResponse::Gradual)
            }
            (None, ControlInterface::Quantizer(_)) => {
                let [min, max] =
                    LEVEL_PROPERTIES.map(|name| properties.number(name).unwrap_or(0.0) as u8);
                self.levels = min.max(profile.min_level).min(max)..=max;
            }
            _ => {}
        }
    }
}

fn is_encoder(element: &gst::Element) -> bool {
    (element.factory()).is_some_and(|factory| factory.klass().contains("Encoder"))
}

/// `child` itself, unless it is a bin around an encoder.
fn find_inner_encoder(child: &gst::Element) -> gst::Element {
    (child.downcast_ref::<gst::Bin>())
        .filter(|_| !is_encoder(child))
        .and_then(|bin| bin.iterate_recurse().into_iter().flatten().find(is_encoder))
        .unwrap_or_else(|| child.clone())
}
