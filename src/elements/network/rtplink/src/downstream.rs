//! Keeps the elements downstream of `rtplinksrc` running when the sender's streams do not match the
//! pipeline: the codec changes, or there are fewer streams than branches.

use std::collections::HashSet;

use gst::prelude::*;

fn is_decodebin(element: &gst::Element) -> bool {
    element
        .factory()
        .is_some_and(|factory| factory.name() == "decodebin")
}

fn find_next_elements(element: &gst::Element) -> Vec<gst::Element> {
    let pads = element.src_pads();
    pads.iter()
        .filter_map(|pad| pad.peer()?.parent_element())
        .collect()
}

/// The `decodebin`s that get the RTP packets of `srcpad`, directly or through queues and tees.
pub(super) fn find_decodebins(srcpad: &gst::Pad) -> Vec<gst::Element> {
    let Some(sinkpad) = srcpad.peer() else {
        return Vec::new();
    };
    match sinkpad.parent_element() {
        Some(element) if is_decodebin(&element) => vec![element],
        _ if sinkpad.pad_template_caps().is_any() => {
            let srcpads = sinkpad.iterate_internal_links().into_iter().flatten();
            srcpads.flat_map(|pad| find_decodebins(&pad)).collect()
        }
        _ => Vec::new(),
    }
}

/// `decodebin` selects its depayloader once, and then refuses another encoding. This restarts it
/// when `caps` reach it, and links its new source pads where the old ones were linked.
pub(super) fn restart_decodebin_on_caps(decodebin: &gst::Element, caps: gst::Caps) {
    let Some(upstream_pad) = decodebin.static_pad("sink").and_then(|pad| pad.peer()) else {
        return;
    };
    upstream_pad.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |pad, info| {
        let view = info.event().map(|event| event.view());
        if !matches!(view, Some(gst::EventView::Caps(event)) if event.caps() == &*caps) {
            return gst::PadProbeReturn::Ok;
        }
        if let Some((sinkpad, decodebin)) =
            (pad.peer()).and_then(|peer| Some((peer.clone(), peer.parent_element()?)))
        {
            let targets: Vec<_> = decodebin
                .src_pads()
                .iter()
                .filter_map(PadExt::peer)
                .collect();
            restart_without_preroll(&decodebin);
            // `gst-launch-1.0` links only the first pad that appears.
            let targets = targets.iter().map(ObjectExt::downgrade).collect::<Vec<_>>();
            decodebin.connect_pad_added(move |_, pad| {
                let mut targets = targets.iter().filter_map(|target| target.upgrade());
                // Linking fails if the application has linked either pad already.
                let _ = targets.any(|target| pad.link(&target).is_ok());
            });
            pad.sticky_events_foreach(|event| {
                sinkpad.send_event(event.clone());
                std::ops::ControlFlow::Continue(gst::EventForeachAction::Keep)
            });
        }
        gst::PadProbeReturn::Remove
    });
}

/// Takes `element` through READY, after which the pipeline does not wait for its preroll.
fn restart_without_preroll(element: &gst::Element) {
    // An element that fails to change its state posts the error itself.
    let _ = element.set_state(gst::State::Ready);
    if element.is::<gst::Bin>() {
        // A bin that is stopped during its preroll does not post ASYNC_DONE to its parent.
        let _ = element.post_message(gst::message::AsyncDone::builder().src(element).build());
        element.set_property("async-handling", true);
    } else if element.is::<gst_base::BaseSink>() {
        element.set_property("async", false);
    }
    let _ = element.sync_state_with_parent();
}

/// The siblings of `rtplinksrc`, classified by whether data can reach them.
pub(super) struct Branches {
    /// The elements downstream of the `rtplinksrc`.
    downstream: HashSet<gst::Element>,
    /// The elements with no source upstream, such as a branch that waits for the pad `src_1`.
    sourceless: Vec<gst::Element>,
}

impl Branches {
    pub fn find(linksrc: &gst::Element) -> Self {
        let siblings =
            (linksrc.parent().and_downcast::<gst::Bin>()).map_or(Vec::new(), |bin| bin.children());
        let is_source = |element: &&gst::Element| {
            element.sink_pads().is_empty()
                || element.element_flags().contains(gst::ElementFlags::SOURCE)
        };
        let with_source = find_reachable(siblings.iter().filter(is_source).cloned().collect());
        // A pad that is linked to a ghost pad has a peer without an element.
        let has_external_source = |element: &&gst::Element| {
            let pads = element.sink_pads();
            pads.iter()
                .filter_map(PadExt::peer)
                .any(|peer| peer.parent_element().is_none())
        };
        let external = find_reachable(
            siblings
                .iter()
                .filter(has_external_source)
                .cloned()
                .collect(),
        );
        Self {
            downstream: find_reachable(vec![linksrc.clone()]),
            sourceless: (siblings.into_iter())
                .filter(|element| !with_source.contains(element) && !external.contains(element))
                .collect(),
        }
    }

    /// Whether a `decodebin` has not linked its downstream elements yet, which appear sourceless.
    pub fn is_autoplugging(&self) -> bool {
        (self.downstream.iter())
            .any(|element| is_decodebin(element) && element.src_pads().is_empty())
    }

    /// Lets the pipeline play without the preroll of the sourceless elements. They still work if
    /// their stream appears later. Returns the sinks among them.
    pub fn release_preroll(&self) -> Vec<gst::Element> {
        let is_prerolling = |element: &&gst::Element| {
            let is_released =
                element.is::<gst::Bin>() && element.property::<bool>("async-handling");
            !is_released
                && element.state(gst::ClockTime::ZERO).0 == Ok(gst::StateChangeSuccess::Async)
        };
        let prerolling: Vec<_> = self
            .sourceless
            .iter()
            .filter(is_prerolling)
            .cloned()
            .collect();
        prerolling.iter().for_each(restart_without_preroll);
        let is_sink =
            |element: &gst::Element| element.element_flags().contains(gst::ElementFlags::SINK);
        prerolling.into_iter().filter(is_sink).collect()
    }

    /// Sends EOS to each pad on which a downstream muxer waits for a sourceless branch. Returns
    /// whether there was one.
    pub fn end_sourceless_muxer_pads(&self) -> bool {
        let is_muxer = |element: &&gst::Element| {
            (element.metadata(gst::ELEMENT_METADATA_KLASS))
                .is_some_and(|klass| klass.contains("Muxer"))
        };
        let is_sourceless = |pad: &gst::Pad| {
            let upstream = pad.peer().and_then(|peer| peer.parent_element());
            upstream.is_some_and(|element| self.sourceless.contains(&element))
        };
        let pads = self
            .downstream
            .iter()
            .filter(is_muxer)
            .flat_map(|muxer| muxer.sink_pads());
        pads.filter(is_sourceless).filter(send_eos).count() > 0
    }

    /// Sends EOS to each of `sinks` that is still sourceless, so that the pipeline can post EOS.
    pub fn end_sourceless_sinks(&self, sinks: &[gst::Element]) {
        let sourceless = sinks.iter().filter(|sink| self.sourceless.contains(sink));
        for pad in sourceless.flat_map(|sink| sink.sink_pads()) {
            send_eos(&pad);
        }
    }
}

fn send_eos(sinkpad: &gst::Pad) -> bool {
    sinkpad.send_event(gst::event::StreamStart::new("unused"))
        && sinkpad.send_event(gst::event::Eos::new())
}

fn find_reachable(mut pending: Vec<gst::Element>) -> HashSet<gst::Element> {
    let mut reachable = HashSet::new();
    while let Some(element) = pending.pop() {
        if reachable.insert(element.clone()) {
            pending.extend(find_next_elements(&element));
        }
    }
    reachable
}
