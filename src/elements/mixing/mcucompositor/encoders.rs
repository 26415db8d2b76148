//! Selects and inspects the encoder of each mix.

use gst::glib;
use gst::prelude::*;

use crate::elements::codec::encoder::Encoder;
use crate::elements::mixing::mcumosaic::PixelAspect;
use crate::elements::sender::adaptiveq::AdaptiveQ;

/// Encoders tried in order if a participant does not accept the mixer's format. A mixer runs many
/// encoders, so each uses a fast preset.
const FALLBACK_ENCODERS: [&str; 7] = [
    "x263enc",
    "h261enc",
    "x264enc speed-preset=veryfast",
    "openh264enc",
    "vp8enc cpu-used=-6",
    "vp9enc cpu-used=-8",
    "x265enc speed-preset=ultrafast",
];

/// Returns the native H.261 or H.263 encoder in `control`, searching inside bins.
pub(super) fn find_native_encoder(control: &AdaptiveQ) -> Option<Encoder> {
    let encoder = control.property::<Option<gst::Element>>("encoder")?;
    match encoder.downcast_ref::<gst::Bin>() {
        Some(bin) => {
            (bin.iterate_recurse().into_iter().flatten()).find_map(|child| child.downcast().ok())
        }
        None => encoder.downcast().ok(),
    }
}

pub(super) fn get_preferred_pixel_aspect(control: &AdaptiveQ) -> PixelAspect {
    find_native_encoder(control).map_or(PixelAspect::Square, |_| PixelAspect::H26xStandard)
}

/// Returns the native encoder's statistics, which include the tiles, or else those of `control`.
pub(super) fn read_stats(control: &AdaptiveQ) -> gst::Structure {
    find_native_encoder(control).map_or_else(
        || control.property("stats"),
        |encoder| encoder.property("stats"),
    )
}

/// Returns a copy of `prototype` if its source caps intersect `accepted`, or else the first such
/// fallback encoder.
pub(super) fn choose_encoder(
    prototype: Option<gst::Element>,
    accepted: &gst::Caps,
) -> Option<gst::Element> {
    let fallbacks = (FALLBACK_ENCODERS.iter()).flat_map(|description| {
        gst::parse::launch_full(description, None, gst::ParseFlags::FATAL_ERRORS)
    });
    let is_compatible = |encoder: &gst::Element| {
        (encoder.static_pad("src"))
            .is_some_and(|pad| pad.pad_template_caps().can_intersect(accepted))
    };
    prototype
        .as_ref()
        .and_then(clone_element)
        .into_iter()
        .chain(fallbacks)
        .find(is_compatible)
}

/// Returns a new element with the factory and property values of `prototype`, or `None` for a bin.
fn clone_element(prototype: &gst::Element) -> Option<gst::Element> {
    let copy = (prototype
        .factory()
        .filter(|_| !prototype.is::<gst::Bin>())?
        .create()
        .build())
    .ok()?;
    for spec in prototype.list_properties().iter() {
        let is_setting = spec.flags().contains(glib::ParamFlags::READWRITE)
            && !spec.flags().contains(glib::ParamFlags::CONSTRUCT_ONLY)
            && spec.owner_type() != gst::Object::static_type();
        let serialize =
            |element: &gst::Element| element.property_value(spec.name()).serialize().ok();
        if is_setting && serialize(prototype) != serialize(&copy) {
            copy.set_property_from_value(spec.name(), &prototype.property_value(spec.name()));
        }
    }
    Some(copy)
}
