use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::super::encoders;
use crate::elements::base::declarations::{build_stats_property, forwarded_number};
use crate::elements::sender::adaptiveq::AdaptiveQ;

pub(crate) struct ParticipantSrcPad {
    pub(super) control: AdaptiveQ,
    /// The encoder set through the `encoder` property.
    pub(super) user_encoder: Mutex<Option<gst::Element>>,
    /// While the mix runs: the tee's source pad and the elements downstream of it.
    pub(super) branch: Mutex<Option<(gst::Pad, [gst::Element; 3])>>,
}

#[glib::object_subclass]
impl ObjectSubclass for ParticipantSrcPad {
    const NAME: &'static str = "GstMcuCompositorSrcPad";
    type Type = super::ParticipantSrcPad;
    type ParentType = gst::GhostPad;

    fn new() -> Self {
        Self {
            control: glib::Object::new(),
            user_encoder: Mutex::default(),
            branch: Mutex::default(),
        }
    }
}

impl ObjectImpl for ParticipantSrcPad {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<[glib::ParamSpec; 3]> = LazyLock::new(|| {
            [
                forwarded_number::<AdaptiveQ>("bitrate"),
                glib::ParamSpecObject::builder::<gst::Element>("encoder")
                    .nick("Encoder")
                    .blurb("Encoder of this mix, set before it starts (default: a copy of the mixer's encoder, or another that downstream accepts)")
                    .mutable_ready()
                    .build(),
                build_stats_property("Statistics of this mix's encoder"),
            ]
        });
        &*PROPERTIES
    }

    fn set_property(&self, _id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        match spec.name() {
            "encoder" => {
                *self.user_encoder.lock().unwrap() = value.get().expect("GObject checks the type")
            }
            name => self.control.set_property_from_value(name, value),
        }
    }

    fn property(&self, _id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats" => encoders::read_stats(&self.control).to_value(),
            "encoder" if self.branch.lock().unwrap().is_none() => {
                self.user_encoder.lock().unwrap().to_value()
            }
            name => self.control.property_value(name),
        }
    }
}

impl GstObjectImpl for ParticipantSrcPad {}
impl PadImpl for ParticipantSrcPad {}
impl ProxyPadImpl for ParticipantSrcPad {}
impl GhostPadImpl for ParticipantSrcPad {}
