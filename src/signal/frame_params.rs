//! The event that carries a bin's [`FrameParams`] to `x263enc` or `h261enc`.
//!
//! It is serialized, and precedes the raw frame that it applies to. The encoder consumes it.

use gst::glib;
use ratecontrol_core::control::external::FrameParams;

const EVENT_NAME: &str = "RateControlFrameParams";
const PARAMS_FIELD: &str = "params";

#[derive(Clone, glib::Boxed)]
#[boxed_type(name = "GstRateControlFrameParams")]
struct BoxedFrameParams(FrameParams);

pub(crate) fn create_event(params: FrameParams) -> gst::Event {
    let fields = gst::Structure::builder(EVENT_NAME).field(PARAMS_FIELD, BoxedFrameParams(params));
    gst::event::CustomDownstream::new(fields.build())
}

/// Returns `None` for any other event.
pub(crate) fn parse_event(event: &gst::EventRef) -> Option<FrameParams> {
    let fields = (event.structure()).filter(|fields| fields.has_name(EVENT_NAME))?;
    let BoxedFrameParams(params) = fields.get(PARAMS_FIELD).ok()?;
    Some(params)
}
