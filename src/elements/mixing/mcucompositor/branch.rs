//! The elements between a participant's sink pad and the mosaic.

use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;
use gst_base::prelude::*;

use super::decoding::{self, KeyFrameRequester};
use crate::elements::base::children::stop_and_remove;

/// Factories that convert each natively supported input format to I420.
const INPUT_CONVERTERS: [&str; 3] = ["x263dec", "h261dec", "videoconvert"];

/// The `converters` are created once and only relinked. Any other decoder is created when its caps
/// arrive, and is linked to the last converter.
pub(super) struct InputBranch {
    converters: Vec<gst::Element>,
    external_decoder_chain: Mutex<Vec<gst::Element>>,
    face_detector: gst_base::BaseTransform,
    pub mosaic_pad: gst::Pad,
}

fn expect_pad(element: &impl IsA<gst::Element>, name: &str) -> gst::Pad {
    (element.static_pad(name)).expect("a decoder or a filter has both pads")
}

impl InputBranch {
    pub fn new(bin: &gst::Bin, mosaic_pad: gst::Pad) -> Result<Self, glib::BoolError> {
        let make_element = |factory: &str| {
            let name = format!("{}-{factory}", mosaic_pad.name());
            (gst::ElementFactory::make(factory).name(name).build())
                .map_err(|_| glib::bool_error!("the element {factory} is not installed"))
        };
        let branch = Self {
            converters: INPUT_CONVERTERS
                .into_iter()
                .map(make_element)
                .collect::<Result<_, _>>()?,
            external_decoder_chain: Mutex::default(),
            face_detector: make_element("faceroi")?
                .downcast()
                .expect("faceroi is a filter"),
            mosaic_pad,
        };
        for element in branch.elements() {
            bin.add(element)?;
            element.sync_state_with_parent()?;
        }
        Ok(branch)
    }

    /// Returns the permanent elements, from downstream to upstream.
    fn elements(&self) -> impl Iterator<Item = &gst::Element> {
        std::iter::once(self.face_detector.upcast_ref()).chain(&self.converters)
    }

    pub fn set_face_detection(&self, is_enabled: bool) {
        self.face_detector.set_passthrough(!is_enabled);
    }

    /// Targets `ghost` at the converter or decoder chain that accepts `caps`.
    pub fn link_for_caps(
        &self,
        bin: &gst::Bin,
        ghost: &gst::GhostPad,
        caps: &gst::Caps,
    ) -> Result<(), glib::BoolError> {
        let accepts_caps = |sinkpad: &gst::Pad| sinkpad.pad_template_caps().can_intersect(caps);
        if (ghost.target())
            .is_some_and(|sinkpad| sinkpad != self.mosaic_pad && accepts_caps(&sinkpad))
        {
            return Ok(());
        }
        ghost.set_target(gst::Pad::NONE)?;
        let previous_chain = std::mem::take(&mut *self.external_decoder_chain.lock().unwrap());
        previous_chain
            .iter()
            .for_each(|element| stop_and_remove(bin, element));
        if let Some(converter) = self
            .converters
            .iter()
            .find(|converter| accepts_caps(&expect_pad(*converter, "sink")))
        {
            self.link_converter(converter)?;
            return ghost.set_target(Some(&expect_pad(converter, "sink")));
        }
        let chain = decoding::make_decoder_chain(caps)
            .ok_or(glib::bool_error!("no decoder for {caps} is installed"))?;
        self.external_decoder_chain
            .lock()
            .unwrap()
            .clone_from(&chain);
        bin.add_many(&chain)?;
        let mut next = &self.converters[INPUT_CONVERTERS.len() - 1];
        self.link_converter(next)?;
        for element in chain.iter().rev() {
            element.link_pads_full(None, next, None, gst::PadLinkCheck::empty())?;
            element.sync_state_with_parent()?;
            next = element;
        }
        let (sinkpad, requester) = (
            expect_pad(next, "sink"),
            Mutex::new(KeyFrameRequester::default()),
        );
        sinkpad.add_probe(gst::PadProbeType::BUFFER, move |sinkpad, info| {
            let request =
                (info.buffer()).and_then(|buffer| requester.lock().unwrap().poll_request(buffer));
            request.map(|request| sinkpad.push_event(request));
            gst::PadProbeReturn::Ok
        });
        ghost.set_target(Some(&sinkpad))
    }

    fn link_converter(&self, converter: &gst::Element) -> Result<(), glib::BoolError> {
        for (src, sink) in [
            (
                expect_pad(&self.face_detector, "src"),
                self.mosaic_pad.clone(),
            ),
            (
                expect_pad(converter, "src"),
                expect_pad(&self.face_detector, "sink"),
            ),
        ] {
            if let Some(peer) = sink.peer() {
                peer.unlink(&sink)?;
            }
            (src.link_full(&sink, gst::PadLinkCheck::empty()))
                .map_err(|error| glib::bool_error!("{error}"))?;
        }
        Ok(())
    }

    pub fn remove_from(&self, bin: &gst::Bin) {
        let external_chain = std::mem::take(&mut *self.external_decoder_chain.lock().unwrap());
        (self.elements().chain(&external_chain)).for_each(|element| stop_and_remove(bin, element));
    }
}
