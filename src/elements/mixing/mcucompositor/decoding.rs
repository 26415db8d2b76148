//! External decoders, for formats other than H.261 and H.263.

use std::time::{Duration, Instant};

use gst::prelude::*;

use crate::elements::quality::viewer::set_supported_properties;

/// Media types accepted in addition to H.261 and H.263.
pub(super) const EXTERNAL_FORMATS: [&str; 12] = [
    "video/x-h264",
    "video/x-h265",
    "video/x-vp8",
    "video/x-vp9",
    "video/x-av1",
    "video/mpeg",
    "video/x-divx",
    "video/x-msmpeg",
    "video/x-wmv",
    "video/x-theora",
    "video/x-flash-video",
    "image/jpeg",
];

/// Minimum interval between key frame requests, the same as in the native decoders.
const REQUEST_INTERVAL: Duration = Duration::from_millis(500);

/// Makes `decoder` request a key frame after a decoding error, instead of failing the pipeline.
fn configure_error_resilience(decoder: &gst::Element) {
    let interval = REQUEST_INTERVAL.as_nanos().to_string();
    set_supported_properties(
        decoder,
        &[
            ("qos", "false"),
            ("max-errors", "-1"),
            ("automatic-request-sync-points", "true"),
            // Pictures are neither dropped nor marked corrupt while waiting for the key frame.
            ("automatic-request-sync-point-flags", "0"),
            ("min-force-key-unit-interval", &interval),
        ],
    );
}

/// Creates the highest-ranked installed element of `kind` that satisfies `predicate`.
fn make_highest_ranked(
    kind: gst::ElementFactoryType,
    predicate: impl Fn(&gst::ElementFactory) -> bool,
) -> Option<gst::Element> {
    let media = gst::ElementFactoryType::MEDIA_VIDEO | gst::ElementFactoryType::MEDIA_IMAGE;
    let mut factories = Vec::from_iter(gst::ElementFactory::factories_with_type(
        kind | media,
        gst::Rank::MARGINAL,
    ));
    factories.retain(predicate);
    factories.sort_by_key(|factory| (std::cmp::Reverse(factory.rank()), factory.name()));
    factories
        .iter()
        .find_map(|factory| factory.create().build().ok())
}

/// Creates a decoder for `caps`, preceded by a parser if necessary. `decodebin` is unsuitable: it
/// blocks the transition to PAUSED until the participant sends data.
pub(super) fn make_decoder_chain(caps: &gst::Caps) -> Option<Vec<gst::Element>> {
    let outputs_raw = |factory: &gst::ElementFactory| {
        factory.can_src_any_caps(&gst::Caps::new_empty_simple("video/x-raw"))
    };
    let make_decoder = |predicate: &dyn Fn(&gst::ElementFactory) -> bool| {
        make_highest_ranked(gst::ElementFactoryType::DECODER, |factory| {
            outputs_raw(factory) && predicate(factory)
        })
        .inspect(configure_error_resilience)
    };
    if let Some(decoder) = make_decoder(&|factory| factory.can_sink_all_caps(caps)) {
        return Some(vec![decoder]);
    }
    let mut unframed = caps.clone();
    (unframed.make_mut().structure_mut(0)?).remove_fields(["alignment", "stream-format", "parsed"]);
    let parser = make_highest_ranked(gst::ElementFactoryType::PARSER, |factory| {
        factory.can_sink_any_caps(caps)
    });
    let decoder = make_decoder(&|factory| factory.can_sink_any_caps(&unframed))?;
    Some(parser.into_iter().chain([decoder]).collect())
}

/// Requests a key frame from a participant that joins mid-stream, which standard decoders do not.
#[derive(Default)]
pub(super) struct KeyFrameRequester {
    has_key_frame: bool,
    last_request_time: Option<Instant>,
}

impl KeyFrameRequester {
    pub fn poll_request(&mut self, buffer: &gst::BufferRef) -> Option<gst::Event> {
        self.has_key_frame |= !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
        if self.has_key_frame
            || self
                .last_request_time
                .is_some_and(|request_time| request_time.elapsed() < REQUEST_INTERVAL)
        {
            return None;
        }
        self.last_request_time = Some(Instant::now());
        Some(
            gst_video::UpstreamForceKeyUnitEvent::builder()
                .all_headers(true)
                .build(),
        )
    }
}
