//! The queueing delay that the pacer reports to a decoder in its own pipeline.

use std::time::Duration;

use gst::prelude::*;

use super::pad_walk::walk_pads;

/// If a video decoder is downstream of `srcpad`, returns the largest `max-delay` of the encoders
/// upstream of `sinkpad`: a frame can depart that long after its PTS, on which the decoder's sink
/// synchronises. A network sink synchronises on the DTS instead, and needs no such latency.
pub(super) fn get_playout_delay(sinkpad: &gst::Pad, srcpad: &gst::Pad) -> Option<Duration> {
    let find_elements = |pad| walk_pads(pad).filter_map(|pad| pad.parent_element());
    find_elements(srcpad).find(|element| element.is::<gst_video::VideoDecoder>())?;
    let milliseconds = find_elements(sinkpad)
        .filter(|element| element.has_property_with_type("max-delay", u32::static_type()))
        .map(|element| element.property::<u32>("max-delay"))
        .max()?;
    Some(Duration::from_millis(milliseconds.into()))
}
