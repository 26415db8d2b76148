//! Infers an encoder's bitrate property and low-delay settings from its GObject properties.

use std::fmt;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, ensure};
use gst::glib;
use gst::prelude::*;

use crate::harness::{quote_value, with_caps_filter};

const RATE_PROPERTY_NAMES: [&str; 5] = [
    "bitrate",
    "target-bitrate",
    "bit-rate",
    "bps",
    "extra-controls.video_bitrate",
];
/// Common property names and values for CBR, zero frame delay and the key frame interval.
const LOW_DELAY_SETTINGS: [(&[&str], &str); 6] = [
    (&["rate-control", "rc-mode", "end-usage"], "cbr"),
    (&["control-rate"], "constant"),
    (&["tune"], "zerolatency"),
    (&["zerolatency", "low-latency", "realtime"], "true"),
    (
        &["b-frames", "bframes", "rc-lookahead", "lag-in-frames"],
        "0",
    ),
    (
        &["key-int-max", "gop-size", "gop", "keyframe-period"],
        "300",
    ),
];

pub struct RateProperty {
    /// A property name, or `property.field` for a field of a structure property.
    pub name: String,
    /// One unit of the property, in bit/s.
    unit: u32,
}

impl RateProperty {
    /// Skips an unchanged integer property, because some encoders restart whenever it is set.
    pub fn set_rate(&self, encoder: &gst::Element, rate: f64) {
        let units = (rate / f64::from(self.unit)).round().max(1.0) as i64;
        if let Some((property, field)) = self.name.split_once('.') {
            let fields = encoder.property::<Option<gst::Structure>>(property);
            let mut fields = fields.unwrap_or_else(|| gst::Structure::new_empty("controls"));
            fields.set(field, i32::try_from(units).unwrap_or(i32::MAX));
            encoder.set_property(property, fields);
        } else if let Some(range) = find_writable_property(encoder, &self.name)
            .as_ref()
            .and_then(integer_range)
        {
            let text = units.clamp(*range.start(), *range.end()).to_string();
            if serialize_property(encoder, &self.name).as_deref() != Some(&text) {
                encoder.set_property_from_str(&self.name, &text);
            }
        }
    }
}

impl fmt::Display for RateProperty {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "rate-property={} rate-unit={}", self.name, self.unit)
    }
}

pub struct Encoder {
    pub factory: glib::GString,
    /// The gst-launch fragment from the command line.
    chain: String,
    /// Properties that the `adaptiveq` profile sets. Without a profile, `guessed_settings` holds
    /// inferred properties, which the printed launch line must include.
    profile_settings: Vec<(&'static str, glib::Value)>,
    guessed_settings: String,
}

impl Encoder {
    pub fn inspect(chain: &str) -> Result<Self> {
        let chain = &with_caps_filter(chain);
        let (bin, element) =
            parse_chain(chain).with_context(|| format!("cannot create {}", quote_value(chain)))?;
        let profile_settings = detect_profile_settings(&bin, &element)?;
        Ok(Self {
            factory: element
                .factory()
                .expect("the encoder was selected by its factory class")
                .name(),
            chain: chain.trim().into(),
            guessed_settings: match profile_settings.is_empty() {
                true => guess_low_delay_settings(&element),
                false => String::new(),
            },
            profile_settings,
        })
    }

    /// Returns the chain's bin and the encoder in it, configured for low delay.
    pub fn instantiate(&self) -> Result<(gst::Element, gst::Element)> {
        let (bin, element) = parse_chain(&self.chain_with_guesses())?;
        for (name, value) in &self.profile_settings {
            element.set_property_from_value(name, value);
        }
        Ok((bin, element))
    }

    /// Returns at least one candidate, in descending order of likelihood.
    pub fn rate_properties(
        &self,
        name: Option<&str>,
        unit: Option<u32>,
    ) -> Result<Vec<RateProperty>> {
        let (_bin, element) = self.instantiate()?;
        let find_usable_property = |name: &str| match name.split_once('.') {
            Some((property, field)) => find_writable_property(&element, property).filter(|spec| {
                spec.value_type() == gst::Structure::static_type() && !field.is_empty()
            }),
            None => {
                find_writable_property(&element, name).filter(|spec| integer_range(spec).is_some())
            }
        };
        let names = name.map_or(RATE_PROPERTY_NAMES.to_vec(), |name| vec![name]);
        let (name, spec) = (names
            .iter()
            .find_map(|name| Some((name, find_usable_property(name)?))))
        .with_context(|| {
            format!(
                "{0} has no integer property named {1}. Give --rate-property one that \
                     gst-inspect-1.0 {0} lists",
                self.factory,
                names.join(" or ")
            )
        })?;
        let blurb = spec.blurb().unwrap_or_default().to_lowercase();
        let units = match unit {
            Some(unit) => vec![unit],
            None if blurb.contains("kb") || blurb.contains("kilo") => vec![1000, 1],
            None => vec![1, 1000],
        };
        let with_unit = |unit| RateProperty {
            name: name.to_string(),
            unit,
        };
        Ok(units.into_iter().map(with_unit).collect())
    }

    pub fn format_launch_line(&self, property: Option<&RateProperty>) -> String {
        match property {
            Some(property) => {
                format!(
                    "adaptiveq encoder={} {property}",
                    quote_value(&self.chain_with_guesses())
                )
            }
            None => format!("adaptiveq encoder={}", quote_value(&self.chain)),
        }
    }

    fn chain_with_guesses(&self) -> String {
        let insert_settings =
            |fragment: &str| match fragment.split_whitespace().next() == Some(&self.factory) {
                true => fragment.replacen(
                    &*self.factory,
                    &format!("{}{}", self.factory, self.guessed_settings),
                    1,
                ),
                false => fragment.into(),
            };
        Vec::from_iter(self.chain.split('!').map(insert_settings)).join("!")
    }
}

fn parse_chain(chain: &str) -> Result<(gst::Element, gst::Element)> {
    let bin =
        gst::parse::bin_from_description_full(chain, true, None, gst::ParseFlags::FATAL_ERRORS)?;
    let is_encoder = |element: &gst::Element| {
        let class = element.factory().map(|factory| factory.klass().to_owned());
        class.is_some_and(|class| class.contains("Encoder") && !class.contains("Audio"))
    };
    let children = bin.downcast_ref::<gst::Bin>().map(gst::Bin::children);
    let element = children.into_iter().flatten().find(is_encoder);
    Ok((bin, element.context("the chain holds no video encoder")?))
}

/// Starts `adaptiveq` with `chain`, and returns the properties that it changes on `encoder`.
fn detect_profile_settings(
    chain: &gst::Element,
    encoder: &gst::Element,
) -> Result<Vec<(&'static str, glib::Value)>> {
    let bin = gst::ElementFactory::make("adaptiveq")
        .property("encoder", chain)
        .build()?;
    let names = encoder.list_properties().to_vec().into_iter();
    let names = names
        .map(|spec| spec.name())
        .filter(|name| find_writable_property(encoder, name).is_some());
    let bus = gst::Bus::new();
    bin.set_bus(Some(&bus));
    // Opening a device may change properties too.
    let _ = bin.set_state(gst::State::Ready);
    let initial: Vec<_> = names
        .map(|name| (name, serialize_property(encoder, name)))
        .collect();
    let has_started = bin.set_state(gst::State::Paused).is_ok();
    let changed = (initial.into_iter())
        .filter(|(name, initial)| serialize_property(encoder, name) != *initial)
        .map(|(name, _)| (name, encoder.property_value(name)))
        .collect();
    bin.set_state(gst::State::Null)?;
    let error_message = bus.iter().find_map(|message| match message.view() {
        gst::MessageView::Error(error) => Some(error.error().to_string()),
        _ => None,
    });
    ensure!(
        has_started,
        "the encoder failed to start: {}",
        error_message.unwrap_or_default()
    );
    Ok(changed)
}

/// Returns the `LOW_DELAY_SETTINGS` that `encoder` supports and that are still at a different
/// default value, as ` name=value` pairs.
fn guess_low_delay_settings(encoder: &gst::Element) -> String {
    let setting = |name: &str, text: &str| {
        let spec = find_writable_property(encoder, name)?;
        let value = glib::Value::deserialize_with_pspec(text, &spec).ok()?;
        let is_in_range = integer_range(&spec).is_none_or(|range| {
            text.parse()
                .is_ok_and(|integer: i64| range.contains(&integer))
        });
        let default = spec.default_value().serialize().ok();
        (is_in_range
            && serialize_property(encoder, name) == default
            && value.serialize().ok() != default)
            .then(|| format!(" {name}={text}"))
    };
    (LOW_DELAY_SETTINGS.iter())
        .flat_map(|(names, text)| names.iter().filter_map(|name| setting(name, text)))
        .collect()
}

fn find_writable_property(element: &gst::Element, name: &str) -> Option<glib::ParamSpec> {
    element.find_property(name).filter(|spec| {
        spec.flags().contains(glib::ParamFlags::READWRITE)
            && !spec.flags().contains(glib::ParamFlags::CONSTRUCT_ONLY)
    })
}

fn serialize_property(element: &gst::Element, name: &str) -> Option<glib::GString> {
    let value = element.property_value(name);
    // GStreamer cannot serialize a NULL structure or an object.
    let is_empty = matches!(value.get::<Option<gst::Structure>>(), Ok(None));
    (!is_empty && !value.type_().is_a(glib::Type::OBJECT)).then(|| value.serialize().ok())?
}

fn integer_range(spec: &glib::ParamSpec) -> Option<RangeInclusive<i64>> {
    macro_rules! range_as {
        ($($kind:ident),*) => {
            None$(.or_else(|| {
                let spec = spec.downcast_ref::<glib::$kind>()?;
                let [min, max] = [spec.minimum(), spec.maximum()].map(i128::from);
                Some(min as i64..=max.min(i64::MAX.into()) as i64)
            }))*
        };
    }
    range_as!(ParamSpecUInt, ParamSpecInt, ParamSpecUInt64, ParamSpecInt64)
}
