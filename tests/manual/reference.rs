//! Writes docs/elements.md from the elements, and checks that it is up to date.

use std::fmt::Write;

use gst::glib;
use gst::prelude::*;

use crate::resolve_project_path;
use ratelab::testing::common::{self, list_own_properties};

const INTRODUCTION: &str = "# Element reference

Generated from the elements by `UPDATE_REFERENCE=1 cargo test --test manual reference`, and the same as
`gst-inspect-1.0` shows. Rates are in bit/s and times in milliseconds. The last column says whether a
property can change while playing.
";

/// The blurb of a numeric property must contain one of these units or counted nouns.
const UNITS: [&str; 22] = [
    "bit/s",
    "millisecond",
    " ms ",
    "byte",
    "km/h",
    "db",
    "pixel",
    "packets",
    "buffers",
    "frames",
    "macroblocks",
    "windows",
    "threads",
    "times",
    "port",
    "quanti",
    "share",
    "fraction",
    "weight",
    "retransmissions",
    "pad index",
    "from 0",
];

/// Numeric properties that are identifiers and have no unit.
const UNITLESS_PROPERTIES: [&str; 5] = ["extension-id", "pt", "seed", "seqnum-offset", "ssrc"];

fn format_range(property: &glib::ParamSpec) -> Option<String> {
    fn format_bounds<T: std::fmt::Display + PartialEq>(
        min: T,
        max: T,
        type_max: T,
    ) -> Option<String> {
        Some(if max == type_max {
            format!("from {min}")
        } else {
            format!("{min} to {max}")
        })
    }
    if let Some(spec) = property.downcast_ref::<glib::ParamSpecUInt>() {
        format_bounds(spec.minimum(), spec.maximum(), u32::MAX)
    } else if let Some(spec) = property.downcast_ref::<glib::ParamSpecInt>() {
        format_bounds(spec.minimum(), spec.maximum(), i32::MAX)
    } else if let Some(spec) = property.downcast_ref::<glib::ParamSpecUInt64>() {
        format_bounds(spec.minimum(), spec.maximum(), u64::MAX)
    } else {
        let spec = property.downcast_ref::<glib::ParamSpecDouble>()?;
        format_bounds(spec.minimum(), spec.maximum(), f64::MAX)
    }
}

fn format_property_row(property: &glib::ParamSpec) -> String {
    let (flags, default) = (property.flags(), property.default_value());
    let is_writable = flags.contains(glib::ParamFlags::WRITABLE);
    let mut blurb = property.blurb().unwrap_or_default().to_owned();
    let default = if let Some((class, value)) = glib::EnumValue::from_value(default) {
        for enum_value in class.values() {
            write!(blurb, "<br>`{}`: {}", enum_value.nick(), enum_value.name()).unwrap();
        }
        format!("`{}`", value.nick())
    } else if let Ok(spec) = default.get::<f64>() {
        spec.to_string()
    } else if default.is::<gst::Structure>() || default.type_().is_a(glib::Type::OBJECT) {
        String::new()
    } else {
        let text = default
            .transform::<String>()
            .ok()
            .and_then(|text| text.get::<String>().ok());
        text.unwrap_or_default()
            .replace("TRUE", "true")
            .replace("FALSE", "false")
    };
    let type_name = property
        .value_type()
        .name()
        .trim_start_matches("Gst")
        .replace("gchararray", "text")
        .replace("gboolean", "boolean");
    let values = format_range(property).unwrap_or(if property.is::<glib::ParamSpecEnum>() {
        "a name".into()
    } else {
        type_name.to_lowercase()
    });
    let mutability = match is_writable {
        false => "read-only",
        true if flags.contains(gst::PARAM_FLAG_MUTABLE_PLAYING)
            || flags.contains(gst::PARAM_FLAG_CONTROLLABLE) =>
        {
            "yes"
        }
        true => "no",
    };
    format!(
        "| `{}` | {default} | {values} | {blurb} | {mutability} |\n",
        property.name()
    )
}

fn format_property_table(heading: &str, properties: &[glib::ParamSpec]) -> String {
    let rows: String = properties.iter().map(format_property_row).collect();
    match rows.is_empty() {
        true => rows,
        false => {
            format!(
                "\n| {heading} | Default | Values | Meaning | Live |\n|---|---|---|---|---|\n{rows}"
            )
        }
    }
}

fn create_elements() -> Vec<gst::Element> {
    common::init();
    let features = gst::Registry::get().features_by_plugin("ratecontrol");
    let mut names: Vec<_> = features.iter().map(|feature| feature.name()).collect();
    names.sort();
    names
        .iter()
        .map(|name| {
            gst::ElementFactory::make(name)
                .name(name.as_str())
                .build()
                .unwrap()
        })
        .collect()
}

fn format_section(element: &gst::Element) -> String {
    let mut text = format!(
        "\n## {}\n\n{}.\n\n",
        element.name(),
        element
            .factory()
            .unwrap()
            .description()
            .trim_end_matches('.')
    );
    let mut templates: Vec<_> = element.pad_template_list().into_iter().collect();
    templates.sort_by_key(|template| template.name_template().to_owned());
    for template in &templates {
        let mut formats: Vec<_> = template
            .caps()
            .iter()
            .map(|format| format!("`{}`", format.name()))
            .collect();
        formats.dedup();
        let formats = if formats.is_empty() {
            "any format".into()
        } else {
            formats.join(", ")
        };
        let presence = match template.presence() {
            gst::PadPresence::Always => "",
            gst::PadPresence::Request => ", on request",
            gst::PadPresence::Sometimes => ", once there is a stream",
        };
        writeln!(
            text,
            "- Pad `{}`{presence}: {formats}",
            template.name_template()
        )
        .unwrap();
    }
    text += &format_property_table("Property", &list_own_properties(element.type_()));
    for template in &templates {
        text += &format_property_table(
            &format!("On `{}`", template.name_template()),
            &list_own_properties(template.gtype()),
        );
    }
    text
}

#[test]
fn reference_matches_elements() {
    let elements = create_elements();
    let index: Vec<_> = elements
        .iter()
        .map(|element| format!("[{0}](#{0})", element.name()))
        .collect();
    let sections: String = elements.iter().map(format_section).collect();
    let (text, path) = (
        format!("{INTRODUCTION}\n{}\n{sections}", index.join(" ·\n")),
        resolve_project_path("docs/elements.md"),
    );
    if std::env::var_os("UPDATE_REFERENCE").is_some() {
        std::fs::write(&path, &text).unwrap();
    }
    let stored = std::fs::read_to_string(path).unwrap();
    let difference = text
        .lines()
        .zip(stored.lines())
        .find(|(generated, stored)| generated != stored);
    assert!(
        text == stored,
        "run `UPDATE_REFERENCE=1 cargo test --test manual reference`: {difference:#?}"
    );
}

#[test]
fn every_property_has_a_blurb_and_numeric_ones_a_unit() {
    let mut violations = Vec::new();
    for element in create_elements() {
        let pads = element
            .pad_template_list()
            .into_iter()
            .map(|template| template.gtype());
        for property in pads.chain([element.type_()]).flat_map(list_own_properties) {
            let blurb = property.blurb().unwrap_or_default().to_lowercase();
            let has_unit = UNITS.iter().any(|unit| blurb.contains(unit));
            if blurb.split(' ').count() < 3
                || format_range(&property).is_some()
                    && !has_unit
                    && !UNITLESS_PROPERTIES.contains(&property.name())
            {
                violations.push(format!("{} {}: {blurb}", element.name(), property.name()));
            }
        }
    }
    assert!(violations.is_empty(), "{violations:#?}");
}
