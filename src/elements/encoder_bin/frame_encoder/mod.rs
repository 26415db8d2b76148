//! The encoder boundary: a policy passes [`FrameParams`] down, and receives a [`FrameResult`].
//!
//! [`NativeEncoder`] is `x263enc` or `h261enc` with its internal rate control. [`ExternalEncoder`]
//! runs a rate controller in the bin, and sets the properties of any other element.

mod compliance;
mod external;
mod key_frames;
mod native;

use std::sync::Arc;
use std::time::Duration;

use ratecontrol_core::control::external::{EncoderSetting, FrameParams, FrameResult};
use ratecontrol_core::control::format::Size;
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::control::macroblock::FrameDecision;
use ratecontrol_core::units::BitRate;

use super::action::Action;
use super::encoder::EncoderElement;
use super::source_format::SourceFormat;
use crate::elements::base::link_follower::FrameLimits;
use external::ExternalEncoder;
pub(crate) use key_frames::{KeyFrameScheduler, is_immediate_key_frame_request};
use native::NativeEncoder;

/// The rate control algorithm of a bin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ControlMethod {
    /// Fits each frame to the deadline. A native encoder does that itself, with trial encodes.
    Deadline,
    /// Requires an encoder whose quantizer can be set.
    OpenH323,
}

/// A raw frame that is about to enter the encoder element.
pub(crate) struct SourceFrame<'a> {
    pub buffer: &'a gst::BufferRef,
    pub format: &'a SourceFormat,
    /// The running time of the buffer's timestamp, which identifies the frame at the output.
    pub timestamp: Option<Duration>,
    /// Whether the receivers request the key frames that they need.
    pub receiver_requests_key_frames: bool,
}

/// Evidence that the receiver's picture is corrupt.
pub(crate) enum LossReport {
    /// A force-key-unit event without a running time.
    KeyFrameRequest(gst::Event),
    /// A quality report showed damage that no [`FrameParams::blocks`] can repair. `time` is the
    /// running time of the last raw frame.
    CorruptPicture { time: Duration },
}

/// The state of external rate control; all defaults for an encoder with internal rate control.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct EncoderStatus {
    /// Frames submitted and not yet output.
    pub in_flight_count: usize,
    /// The link rate at the last frame, and the setting for the last submitted one.
    pub link_rate: Option<BitRate>,
    pub setting: Option<EncoderSetting>,
    /// These two are `Some` only for an encoder whose response is estimated.
    pub rate_change_costs_key_frame: Option<bool>,
    pub rate_lag_frames: Option<u32>,
    /// Whether the encoder persistently exceeds its bitrate by a large factor.
    pub is_overshooting: bool,
    /// Whether the encoder follows its settings, and its frames still exceed the link's capacity.
    pub is_link_overloaded: bool,
}

/// An encoder as seen by a bin. Methods run under the bin's lock, so they queue their side effects
/// in `actions`.
pub(crate) trait FrameEncoder: Send {
    /// Configures the element for `frame`. The caller pushes the frame unless the result is `Skip`.
    fn encode_frame(
        &mut self,
        frame: &SourceFrame,
        params: FrameParams,
        actions: &mut Vec<Action>,
    ) -> FrameDecision;

    /// Processes an output buffer, whose timestamp has the running time `timestamp`.
    fn finish_frame(&mut self, buffer: &gst::BufferRef, timestamp: Option<Duration>)
    -> FrameResult;

    /// Schedules a refresh. Returns false if the report must be forwarded to the element instead.
    fn report_loss(&mut self, report: LossReport) -> bool;

    /// Resets the state that depends on the running time.
    fn flush(&mut self);

    fn key_frames(&self) -> &KeyFrameScheduler;

    /// Whether rate control runs in the bin, so that every frame must go through `encode_frame`.
    fn is_externally_controlled(&self) -> bool;

    fn status(&self) -> EncoderStatus {
        EncoderStatus::default()
    }

    /// Called for every raw frame, including those that do not reach `encode_frame`.
    fn on_input_frame(&mut self, _time: Duration) {}

    /// Called when the size of the encoder's input changes.
    fn set_size(&mut self, _size: Size) {}

    /// Sets the bitrate of an element that is about to open.
    fn set_initial_rate(&mut self, _context: FrameContext, _actions: &mut Vec<Action>) {}

    /// Passes the bin's limits to the element's internal rate control, if that is in use.
    fn forward_limits(&mut self, _limits: &FrameLimits, _actions: &mut Vec<Action>) {}

    /// Forgets the frames that have not been output.
    fn discard_in_flight(&mut self) {}

    /// Queues warnings if the output shows that the element cannot meet the deadline.
    fn check_compliance(&self, _actions: &mut Vec<Action>) {}
}

pub(super) fn create_frame_encoder(
    element: Arc<EncoderElement>,
    method: ControlMethod,
) -> Box<dyn FrameEncoder> {
    if element.is_native() && method == ControlMethod::Deadline {
        Box::new(NativeEncoder::new(element))
    } else {
        Box::new(ExternalEncoder::new(element, method))
    }
}
