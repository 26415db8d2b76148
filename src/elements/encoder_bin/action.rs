//! Side effects that are queued under the bin's lock, and applied after it is released.

use std::sync::Arc;

use ratecontrol_core::buffer_model::LinkEvent;
use ratecontrol_core::control::format::Size;

use super::encoder::RateValues;
use super::scaler::Scaler;

#[derive(Debug)]
pub(crate) enum Action {
    SetRate(RateValues),
    SetLevel(u8),
    SetSpeed(Size),
    Resize(Arc<Scaler>, Size),
    OverrideProperty(&'static str, u32),
    /// Sends an event to the encoder's source pad if it is an upstream event, else to its sink pad.
    SendEvent(gst::Event),
    /// Invokes the encoder-specific key frame trigger, if there is one.
    TriggerKeyFrame,
    /// Sends an event to the pad downstream of the encoder.
    PushEvent(gst::Event),
    HandleLinkEvent(LinkEvent),
    /// Posts a warning message, once per topic (the first field).
    Warn(&'static str, String),
    /// Posts an element message.
    PostMessage(gst::Structure),
}
