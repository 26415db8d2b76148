//! The chain of child elements in a bin: the encoder, and those that a policy adds around it.
//!
//! The frame loop probes the bin's sink pad and sends events directly to the encoder's pads, so a
//! prepended element receives only the frames that will be encoded.

use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;

use crate::elements::base::children;
use crate::elements::base::declarations::pad_templates;

const DEFAULT_ENCODER: &str = "x263enc";

#[derive(Debug)]
pub(crate) struct EncoderSlot {
    /// Splits buffer lists, so that a buffer probe sees every frame.
    pub sinkpad: gst::GhostPad,
    pub srcpad: gst::GhostPad,
    child: Mutex<Option<gst::Element>>,
    /// The factory that creates `child` if none is set.
    factory_name: Mutex<String>,
    /// Elements added before or after the encoder; removed when the bin stops.
    auxiliary_elements: Mutex<Vec<gst::Element>>,
}

impl EncoderSlot {
    pub fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> =
            LazyLock::new(|| pad_templates(&build_raw_video_caps(), &gst::Caps::new_any()));
        &TEMPLATES
    }

    /// `encoder` and `encoder-name`.
    pub fn properties() -> [glib::ParamSpec; 2] {
        [
            glib::ParamSpecObject::builder::<gst::Element>("encoder")
                .nick("Encoder")
                .blurb("The encoder to control, or a bin that contains it (default: x263enc)")
                .mutable_ready()
                .build(),
            glib::ParamSpecString::builder("encoder-name")
                .nick("Encoder name")
                .blurb("Factory name of the encoder to create if encoder is unset; a missing one posts a missing-plugin message")
                .default_value(DEFAULT_ENCODER)
                .mutable_ready()
                .build(),
        ]
    }

    pub(super) fn new(sink: &gst::PadTemplate, src: &gst::PadTemplate) -> Self {
        let sinkpad = gst::GhostPad::builder_from_template(sink)
            .chain_list_function(children::chain_list_per_buffer)
            .build();
        Self {
            sinkpad,
            srcpad: gst::GhostPad::from_template(src),
            child: Mutex::default(),
            factory_name: Mutex::new(DEFAULT_ENCODER.into()),
            auxiliary_elements: Mutex::default(),
        }
    }

    /// False if `src` has its own caps, and is linked by [`Self::append_element`].
    pub(super) fn ends_with_encoder(&self) -> bool {
        self.srcpad.pad_template_caps().is_any()
    }

    /// Puts `element` between the encoder and `src` until the bin stops, and returns its sink pad.
    pub fn append_element(
        &self,
        bin: &gst::Bin,
        element: &gst::Element,
    ) -> Result<gst::Pad, glib::BoolError> {
        bin.add(element)?;
        self.auxiliary_elements
            .lock()
            .unwrap()
            .push(element.clone());
        self.srcpad
            .set_target(Some(&require_pad(element, "src")?))?;
        let child = self
            .child()
            .ok_or(glib::bool_error!("there is no encoder"))?;
        child.link_pads_full(Some("src"), element, None, gst::PadLinkCheck::TEMPLATE_CAPS)?;
        require_pad(element, "sink")
    }

    /// Puts `element` between `sink` and the encoder until the bin stops.
    pub fn prepend_element(
        &self,
        bin: &gst::Bin,
        element: &gst::Element,
    ) -> Result<(), glib::BoolError> {
        let encoder_pad =
            (self.sinkpad.target()).ok_or(glib::bool_error!("there is no encoder"))?;
        bin.add(element)?;
        self.auxiliary_elements
            .lock()
            .unwrap()
            .push(element.clone());
        self.sinkpad
            .set_target(Some(&require_pad(element, "sink")?))?;
        (require_pad(element, "src")?.link_full(&encoder_pad, gst::PadLinkCheck::TEMPLATE_CAPS))
            .map(drop)
            .map_err(|error| glib::bool_error!("{error}"))
    }

    pub(super) fn remove_auxiliary_elements(&self) {
        let elements = std::mem::take(&mut *self.auxiliary_elements.lock().unwrap());
        for element in elements {
            // A failure during cleanup has no recovery.
            let _ = element
                .parent()
                .and_downcast()
                .map(|bin: gst::Bin| bin.remove(&element));
            let _ = element.set_state(gst::State::Null);
        }
        if let Some(encoder_pad) = self.child().and_then(|child| child.static_pad("sink"))
            && !encoder_pad.is_linked()
        {
            // Cannot fail, since these pads were linked before.
            let _ = self.sinkpad.set_target(Some(&encoder_pad));
        }
    }

    pub(super) fn send_to_encoder(&self, event: gst::Event) {
        let pad_name = if event.is_upstream() { "src" } else { "sink" };
        if let Some(pad) = self.child().and_then(|child| child.static_pad(pad_name)) {
            pad.send_event(event);
        }
    }

    pub(super) fn push_after_encoder(&self, event: gst::Event) {
        if let Some(pad) = self
            .child()
            .and_then(|child| child.static_pad("src")?.peer())
        {
            pad.send_event(event);
        }
    }

    /// The pad on which the encoded frames leave the encoder.
    pub(super) fn encoder_srcpad(&self) -> Option<gst::Pad> {
        self.child()?.static_pad("src")
    }

    fn child(&self) -> Option<gst::Element> {
        self.child.lock().unwrap().clone()
    }

    /// Sets one of [`Self::properties`].
    pub fn set_property(&self, bin: &gst::Bin, name: &str, value: &glib::Value) {
        if bin.current_state().max(bin.pending_state()) > gst::State::Ready {
            gst::element_warning!(
                bin,
                gst::LibraryError::Settings,
                ("The encoder cannot change while it runs. Set {name} in the NULL or READY state.")
            );
            return;
        }
        let encoder = value.get::<Option<gst::Element>>().ok().flatten();
        let factory = match &encoder {
            Some(encoder) => encoder.factory().map(|factory| factory.name().into()),
            None => value.get::<Option<String>>().ok().flatten(),
        };
        *self.factory_name.lock().unwrap() = factory.unwrap_or(DEFAULT_ENCODER.into());
        // Creating the encoder now lets the ghost pads answer caps queries during linking.
        let encoder = encoder.or_else(|| self.create_child());
        if let Err(error) = self.replace_child(bin, encoder) {
            bin.post_error_message(error);
        }
    }

    pub fn property(&self, bin: &gst::Bin, name: &str) -> glib::Value {
        if name == "encoder-name" {
            return self.factory_name.lock().unwrap().to_value();
        }
        // An error here recurs, and is posted, when the bin starts.
        self.child_or_default(bin).ok().flatten().to_value()
    }

    /// Returns the child, and creates it if necessary. Posts any error on the bus.
    pub(super) fn ensure_child(
        &self,
        bin: &gst::Bin,
    ) -> Result<gst::Element, gst::StateChangeError> {
        let error = match self.child_or_default(bin) {
            Ok(Some(child)) => return Ok(child),
            Ok(None) => {
                let factory = self.factory_name.lock().unwrap().clone();
                children::post_missing_element(bin, &factory);
                gst::error_msg!(
                    gst::CoreError::MissingPlugin,
                    ("There is no encoder {factory}. Install its plugin, or choose another.")
                )
            }
            Err(error) => error,
        };
        bin.post_error_message(error);
        Err(gst::StateChangeError)
    }

    fn child_or_default(&self, bin: &gst::Bin) -> Result<Option<gst::Element>, gst::ErrorMessage> {
        let child = self.child().or_else(|| self.create_child());
        self.replace_child(bin, child.clone())?;
        Ok(child)
    }

    fn create_child(&self) -> Option<gst::Element> {
        let factory = self.factory_name.lock().unwrap().clone();
        gst::ElementFactory::make(&factory).build().ok()
    }

    /// Stores `replacement` even if it cannot be linked, so that the bin fails to start instead of
    /// running a different encoder.
    fn replace_child(
        &self,
        bin: &gst::Bin,
        replacement: Option<gst::Element>,
    ) -> Result<(), gst::ErrorMessage> {
        let previous = std::mem::replace(&mut *self.child.lock().unwrap(), replacement.clone());
        if previous == replacement && self.sinkpad.target().is_some() {
            return Ok(());
        }
        let name = replacement
            .as_ref()
            .map(|replacement| replacement.name())
            .unwrap_or_default();
        self.relink_child(bin, previous, replacement).map_err(|error| {
            gst::error_msg!(
                gst::LibraryError::Settings,
                ("{name} cannot be used as the encoder: {error}. Give an element that belongs to no \
                  other bin, with a sink pad for raw video and a src pad.")
            )
        })
    }

    fn relink_child(
        &self,
        bin: &gst::Bin,
        previous: Option<gst::Element>,
        replacement: Option<gst::Element>,
    ) -> Result<(), glib::BoolError> {
        self.sinkpad.set_target(gst::Pad::NONE)?;
        self.srcpad.set_target(gst::Pad::NONE)?;
        if let Some(previous) = previous.filter(|previous| previous.has_as_parent(bin)) {
            bin.remove(&previous)?;
            // A failure during cleanup has no recovery.
            let _ = previous.set_state(gst::State::Null);
        }
        let Some(replacement) = replacement else {
            return Ok(());
        };
        let (sink, src) = (
            require_pad(&replacement, "sink")?,
            require_pad(&replacement, "src")?,
        );
        if !sink
            .pad_template_caps()
            .can_intersect(&build_raw_video_caps())
        {
            return Err(glib::bool_error!("it takes no raw video"));
        }
        bin.add(&replacement)?;
        if self.ends_with_encoder() {
            self.srcpad.set_target(Some(&src))?;
        }
        self.sinkpad.set_target(Some(&sink))?;
        replacement.sync_state_with_parent()
    }
}

fn build_raw_video_caps() -> gst::Caps {
    gst::Caps::builder("video/x-raw").any_features().build()
}

fn require_pad(element: &gst::Element, name: &str) -> Result<gst::Pad, glib::BoolError> {
    (element.static_pad(name)).ok_or_else(|| glib::bool_error!("it has no {name} pad"))
}
