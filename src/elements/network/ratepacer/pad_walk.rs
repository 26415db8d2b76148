//! Traverses the pipeline from a pad, through bins and the internal links of elements.

use gst::prelude::*;

/// Terminates the traversal of a cyclic graph; far more pads than a real pipeline has near a pacer.
const MAX_VISITED_PADS: usize = 1024;

/// Iterates, depth first, over the pads through which the paths from `pad` enter an element.
///
/// Listing an element's internal links takes its object lock, so that is deferred until the caller
/// continues past the element. FFmpeg's decoders hold that lock while they query the latency.
pub(super) fn walk_pads(pad: &gst::Pad) -> impl Iterator<Item = gst::Pad> + use<> {
    let mut pending_pads = vec![pad.clone()];
    let mut last_pad: Option<gst::Pad> = None;
    let visit_next = move || {
        if let Some(pad) = last_pad.take() {
            let links = pad.iterate_internal_links().into_iter();
            pending_pads.extend(links.map_while(Result::ok));
        }
        last_pad = (pending_pads.pop()?.peer()).filter(|peer| peer.parent().is_some());
        Some(last_pad.clone())
    };
    std::iter::from_fn(visit_next)
        .take(MAX_VISITED_PADS)
        .flatten()
}

pub(super) fn has_factory_name(element: &gst::Element, factory_name: &str) -> bool {
    element
        .factory()
        .is_some_and(|factory| factory.name() == factory_name)
}
