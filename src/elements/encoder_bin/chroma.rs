//! Negotiates 8-bit 4:2:0, the only format that every decoder supports.
//!
//! A converter selects the format nearest to its input regardless of order, so other formats must
//! be removed from the caps. That is done only if negotiation can still succeed.

use gst::prelude::*;
use gst_video::{VideoCapsBuilder, VideoFormat, VideoFormatInfo};

/// Restricts the result of `query` for the bin that owns `sinkpad` and `srcpad`.
pub(super) fn restrict_query_to_420(
    query: &mut gst::query::Caps,
    sinkpad: &gst::Pad,
    srcpad: &gst::Pad,
) {
    // Without a filter, the formats that upstream can produce are unknown.
    let Some(result) = query.filter().and(query.result()) else {
        return;
    };
    let mut allowed_caps = build_420_caps();
    let has_other_formats = !sinkpad.query_caps(None).is_subset(&allowed_caps);
    let any_size = restrict_caps(result, &allowed_caps);
    // Prefers even sizes, which need no cropping.
    for dimension in ["width", "height"] {
        let even = gst::IntRange::with_step(2, i32::MAX - 1, 2);
        allowed_caps.make_mut().set(dimension, even);
    }
    let restricted = Some(restrict_caps(result, &allowed_caps))
        .filter(|caps| !caps.is_empty())
        .unwrap_or(any_size);
    if !restricted.is_empty()
        && has_other_formats
        && !has_fixed_profile(&srcpad.peer_query_caps(None))
        && is_accepted_by_other_branches(sinkpad, &restricted)
    {
        query.set_result(&restricted);
    }
}

/// Device memory without a 4:2:0 format is kept, since removing it would force a copy of every
/// frame. This covers `DMA_DRM`, whose layout is in another field, and RGB textures.
fn restrict_caps(result: &gst::CapsRef, allowed_caps: &gst::Caps) -> gst::Caps {
    let intersect =
        |caps: &gst::CapsRef| caps.intersect_with_mode(allowed_caps, gst::CapsIntersectMode::First);
    let all_420 = intersect(result);
    let mut restricted = gst::Caps::new_empty();
    for (fields, memory) in result.iter_with_features() {
        let candidate = gst::Caps::from((fields.to_owned(), memory.to_owned()));
        let is_kept = !memory.contains(gst::CAPS_FEATURE_MEMORY_SYSTEM_MEMORY)
            && !memory.is_any()
            && !(all_420.iter_with_features()).any(|(_, other)| other.is_equal(memory));
        restricted.merge(if is_kept {
            candidate
        } else {
            intersect(&candidate)
        });
    }
    restricted
}

pub(super) fn build_420_caps() -> gst::Caps {
    let is_420 = |format: &VideoFormat| {
        let info = VideoFormatInfo::from_format(*format);
        info.is_yuv()
            && info.bits() == 8
            && info.w_sub().get(1) == Some(&1)
            && info.h_sub().get(1) == Some(&1)
    };
    (VideoCapsBuilder::new().any_features())
        .format_list(VideoFormat::iter_raw().filter(is_420))
        .build()
}

/// With a fixed profile, the encoder restricts its input formats itself.
pub(super) fn has_fixed_profile(caps: &gst::Caps) -> bool {
    let has_profile = |fields: &gst::StructureRef| fields.get::<&str>("profile").is_ok();
    caps.size() > 0 && caps.iter().all(has_profile)
}

/// Whether every other branch with the same source as `sinkpad`, as after a `tee`, accepts `caps`.
fn is_accepted_by_other_branches(sinkpad: &gst::Pad, caps: &gst::Caps) -> bool {
    let Some(upstream_pad) = sinkpad.peer() else {
        return true;
    };
    let factory = (upstream_pad.parent_element()).and_then(|element| element.factory());
    if factory.is_some_and(|factory| factory.klass().contains("Colorspace")) {
        return true;
    }
    let internal_links =
        |pad: &gst::Pad| Vec::from_iter(pad.iterate_internal_links().into_iter().flatten());
    let [input] = &internal_links(&upstream_pad)[..] else {
        return true;
    };
    let is_compatible = |branch: &gst::Pad| {
        let accepted_caps = branch.peer_query_caps(None);
        accepted_caps.can_intersect(caps)
            || !accepted_caps
                .iter()
                .any(|fields| fields.has_name("video/x-raw"))
    };
    (internal_links(input)
        .iter()
        .filter(|branch| **branch != upstream_pad))
    .all(is_compatible)
        && is_accepted_by_other_branches(input, caps)
}
