use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;
use gst_base::subclass::prelude::*;

use super::super::input_queue::InputQueue;
use super::super::label::Label;
use super::super::settings::{MAX_SIDE, Placement};
use crate::elements::base::children;

#[derive(Default, glib::Properties)]
#[properties(wrapper_type = super::MosaicPad)]
pub(crate) struct MosaicPad {
    #[property(name = "xpos", nick = "X position",
        blurb = "Left edge of the tile in pixels, rounded to a multiple of 16 (-1 = in the automatic grid, unless ypos is set)",
        get, set, type = i32, member = xpos, minimum = -1, maximum = MAX_SIDE, default = Placement::default().xpos, mutable_playing)]
    #[property(name = "ypos", nick = "Y position",
        blurb = "Top edge of the tile in pixels, rounded to a multiple of 16 (-1 = in the automatic grid, unless xpos is set)",
        get, set, type = i32, member = ypos, minimum = -1, maximum = MAX_SIDE, default = Placement::default().ypos, mutable_playing)]
    #[property(name = "width", nick = "Width", blurb = "Width in pixels of a tile with a position (0 = from the picture)",
        get, set, type = i32, member = width, minimum = 0, maximum = MAX_SIDE, mutable_playing)]
    #[property(name = "height", nick = "Height", blurb = "Height in pixels of a tile with a position (0 = from the picture)",
        get, set, type = i32, member = height, minimum = 0, maximum = MAX_SIDE, mutable_playing)]
    #[property(name = "priority", nick = "Priority",
        blurb = "Divisor of the tile's quantiser, relative to a tile with priority 1; 4 makes the participant the speaker regardless of activity",
        get, set, type = f64, member = priority, minimum = 0.0, maximum = 1000.0, default = Placement::default().priority, mutable_playing)]
    pub(super) placement: Mutex<Placement>,
    #[property(name = "label", nick = "Label", blurb = "Plain text for the lower left corner of the tile, such as the participant's name",
        get, set = Self::set_label, nullable, mutable_playing)]
    text: Mutex<Option<String>>,
    pub(super) label: Mutex<Option<Arc<Label>>>,
    pub(super) input_queue: Mutex<InputQueue>,
    pub(super) is_absent: AtomicBool,
}

impl MosaicPad {
    /// Renders the label immediately, so that font loading does not block the streaming thread.
    fn set_label(&self, text: Option<String>) {
        let label = text
            .as_deref()
            .filter(|text| !text.is_empty())
            .map(Label::new);
        if let (Some(Err(error)), Some(mosaic)) = (&label, self.obj().parent_element()) {
            children::post_missing_element(&mosaic, "textoverlay");
            gst::element_warning!(
                mosaic,
                gst::CoreError::MissingPlugin,
                (
                    "The label of {} cannot be drawn: {error}. Install GStreamer's pango plugin.",
                    self.obj().name()
                )
            );
        }
        *self.label.lock().unwrap() = label.and_then(Result::ok).map(Arc::new);
        *self.text.lock().unwrap() = text;
    }
}

#[glib::object_subclass]
impl ObjectSubclass for MosaicPad {
    const NAME: &'static str = "GstMcuMosaicPad";
    type Type = super::MosaicPad;
    type ParentType = gst_base::AggregatorPad;
}

#[glib::derived_properties]
impl ObjectImpl for MosaicPad {}

impl GstObjectImpl for MosaicPad {}
impl PadImpl for MosaicPad {}

impl AggregatorPadImpl for MosaicPad {
    fn flush(&self, _: &gst_base::Aggregator) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.obj().input_queue().flush();
        self.obj().set_absent(false);
        Ok(gst::FlowSuccess::Ok)
    }
}
