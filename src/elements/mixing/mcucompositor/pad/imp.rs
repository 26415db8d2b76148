use std::sync::{LazyLock, OnceLock};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::super::branch::InputBranch;
use crate::elements::base::declarations::{forwarded_number, forwarded_string};
use crate::elements::mixing::mcumosaic::MosaicPad;

#[derive(Default)]
pub(crate) struct ParticipantSinkPad {
    pub(super) branch: OnceLock<InputBranch>,
}

#[glib::object_subclass]
impl ObjectSubclass for ParticipantSinkPad {
    const NAME: &'static str = "GstMcuCompositorPad";
    type Type = super::ParticipantSinkPad;
    type ParentType = gst::GhostPad;
}

impl ObjectImpl for ParticipantSinkPad {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let numbers =
                ["xpos", "ypos", "width", "height", "priority"].map(forwarded_number::<MosaicPad>);
            [&numbers[..], &[forwarded_string::<MosaicPad>("label")]].concat()
        });
        &PROPERTIES
    }

    fn set_property(&self, _id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        if let Some(branch) = self.branch.get() {
            branch
                .mosaic_pad
                .set_property_from_value(spec.name(), value);
        }
    }

    fn property(&self, _id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match self.branch.get() {
            Some(branch) => branch.mosaic_pad.property_value(spec.name()),
            None => spec.default_value().clone(),
        }
    }
}

impl GstObjectImpl for ParticipantSinkPad {}
impl PadImpl for ParticipantSinkPad {}
impl ProxyPadImpl for ParticipantSinkPad {}
impl GhostPadImpl for ParticipantSinkPad {}
