//! Backward compatibility: the plugin must still satisfy each entry of `released_interface.txt`.
//!
//! After a release, record its plugin:
//!
//!     RECORD_RELEASE=target/release/libgstratecontrol.so cargo test --test manual released

use std::collections::BTreeSet;

use gst::glib;
use gst::prelude::*;
use ratelab::testing::common;

const LISTING_PATH: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/manual/released_interface.txt"
);
/// Separates a pad name from one of its caps structures. Later releases may use a superset of those caps.
const CAPS_SEPARATOR: &str = " carries ";

fn format_value(value: &glib::Value) -> String {
    match value.get::<Option<gst::Element>>() {
        Ok(element) => format!("{:?}", element.map(|element| element.type_())),
        Err(_) => value.serialize().map_or("none".into(), String::from),
    }
}

fn format_range(property: &glib::ParamSpec) -> String {
    macro_rules! try_spec_types {
        ($($kind:ident),*) => {$(
            if let Some(spec) = property.downcast_ref::<glib::$kind>() {
                return format!(" from {:?} to {:?}", spec.minimum(), spec.maximum());
            }
        )*};
    }
    try_spec_types!(
        ParamSpecInt,
        ParamSpecUInt,
        ParamSpecInt64,
        ParamSpecUInt64,
        ParamSpecDouble
    );
    String::new()
}

fn format_flags(property: &glib::ParamSpec) -> String {
    let flag_names = [
        (glib::ParamFlags::READABLE, "readable"),
        (glib::ParamFlags::WRITABLE, "writable"),
        (glib::ParamFlags::CONSTRUCT_ONLY, "construct-only"),
        (gst::PARAM_FLAG_CONTROLLABLE, "controllable"),
        (gst::PARAM_FLAG_MUTABLE_READY, "mutable-ready"),
        (gst::PARAM_FLAG_MUTABLE_PAUSED, "mutable-paused"),
        (gst::PARAM_FLAG_MUTABLE_PLAYING, "mutable-playing"),
    ];
    let set_flags = flag_names
        .iter()
        .filter(|(flag, _)| property.flags().contains(*flag));
    Vec::from_iter(set_flags.map(|(_, name)| *name)).join(" ")
}

/// Also records each property's initial value in `object`, which can differ from the declared default.
fn describe_properties(owner: &str, object: &glib::Object, entries: &mut BTreeSet<String>) {
    for property in common::list_own_properties(object.type_()) {
        let (name, kind) = (
            format!("{owner} {}", property.name()),
            property.value_type(),
        );
        let mut entry = format!(
            "{name}: {kind}{}, {}",
            format_range(&property),
            format_flags(&property)
        );
        let value = object.property_value(property.name());
        if let Ok(stats) = value.get::<gst::Structure>() {
            entries.insert(format!("{name} is named {}", stats.name()));
            entries.extend(
                stats
                    .iter()
                    .map(|(field, value)| format!("{name} has {field}: {}", value.type_())),
            );
        } else {
            entry += &format!(
                ", default {}, starts as {}",
                format_value(property.default_value()),
                format_value(&value)
            );
        }
        entries.insert(entry);
        if let Some(class) = glib::EnumClass::with_type(kind) {
            let enum_values = class.values().iter();
            entries.extend(enum_values.map(|enum_value| {
                format!(
                    "{name} takes {} = {}",
                    enum_value.nick(),
                    enum_value.value()
                )
            }));
        }
        if let Some(class) = glib::FlagsClass::with_type(kind) {
            let enum_values = class.values().iter();
            entries.extend(enum_values.map(|enum_value| {
                format!(
                    "{name} takes {} = {}",
                    enum_value.nick(),
                    enum_value.value()
                )
            }));
        }
    }
}

/// The plugin's interface, one entry per line of the listing.
fn describe_interface() -> BTreeSet<String> {
    let mut entries = BTreeSet::new();
    for feature in gst::Registry::get().features_by_plugin("ratecontrol") {
        let name = feature.name();
        let element = gst::ElementFactory::make(&name).build().unwrap();
        entries.insert(format!(
            "{name}: {}, rank {}",
            element.type_(),
            i32::from(feature.rank())
        ));
        describe_properties(&name, element.upcast_ref(), &mut entries);
        for template in element.pad_template_list() {
            let pad = format!("{name}.{}", template.name_template());
            entries.insert(format!(
                "{pad}: {:?}, {:?}",
                template.direction(),
                template.presence()
            ));
            let caps = template.caps();
            entries.extend(caps.is_any().then(|| format!("{pad}{CAPS_SEPARATOR}ANY")));
            for (format, features) in caps.iter_with_features() {
                let single_caps = gst::Caps::from((format.to_owned(), features.to_owned()));
                entries.insert(format!("{pad}{CAPS_SEPARATOR}{single_caps}"));
            }
            if template.presence() == gst::PadPresence::Request {
                let requested = element.request_pad(&template, None, None).unwrap();
                describe_properties(&pad, requested.upcast_ref(), &mut entries);
                element.release_request_pad(&requested);
            }
        }
    }
    entries
}

fn is_satisfied(entry: &str, entries: &BTreeSet<String>) -> bool {
    let Some((pad, released)) = entry.split_once(CAPS_SEPARATOR) else {
        return entries.contains(entry);
    };
    let parse = |caps: &str| caps.parse::<gst::Caps>().unwrap();
    let formats = entries
        .iter()
        .filter_map(|entry| entry.strip_prefix(pad)?.strip_prefix(CAPS_SEPARATOR));
    formats
        .map(parse)
        .any(|format| parse(released).is_subset(&format))
}

#[test]
fn interface_is_compatible_with_last_release() {
    if let Some(plugin) = std::env::var_os("RECORD_RELEASE") {
        gst::init().unwrap();
        gst::Plugin::load_file(plugin).unwrap();
        std::fs::write(
            LISTING_PATH,
            Vec::from_iter(describe_interface()).join("\n") + "\n",
        )
        .unwrap();
    } else {
        common::init();
    }
    let (released, entries) = (
        std::fs::read_to_string(LISTING_PATH).unwrap(),
        describe_interface(),
    );
    assert!(!released.trim().is_empty());
    let violations = Vec::from_iter(
        released
            .lines()
            .filter(|entry| !is_satisfied(entry, &entries)),
    );
    assert!(
        violations.is_empty(),
        "entries that the plugin no longer satisfies: {violations:#?}"
    );
}
