//! The state of a running bin, through which a policy controls the encoder.

use std::sync::Arc;
use std::time::Duration;

use ratecontrol_core::control::external::{FrameParams, FrameResult};
use ratecontrol_core::control::format::Size;
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::control::macroblock::FrameDecision;
use ratecontrol_core::units::BitRate;

use super::action::Action;
use super::encoder::EncoderElement;
use super::frame_encoder::{
    ControlMethod, FrameEncoder, LossReport, SourceFrame, create_frame_encoder,
    is_immediate_key_frame_request,
};
use super::frame_repeater::{FrameRepeater, RepeatLastFrame};
use super::policy::InputFrame;
use super::profiles::ControlInterface;
use super::scaler::Scaler;
use super::source_format::SourceFormat;
use crate::elements::base::frame_times::FrameTime;
use crate::elements::base::link_follower::FrameLimits;
use crate::signal::link;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FrameCounters {
    pub input: u64,
    pub coded: u64,
    pub skipped: u64,
    /// The part of `input` that repeats an idle source's last frame.
    pub repeated: u64,
    pub bytes: u64,
}

/// The size of the encoder's input, and the sizes that it can change to.
#[derive(Default)]
struct SizeState {
    current: Size,
    /// Largest first. Set after each change of the source's size, until the policy takes it.
    available: Option<Vec<Size>>,
    /// Whether the source's size has changed since `available` was determined.
    needs_discovery: bool,
}

pub(crate) struct Driver {
    pub encoder: Arc<EncoderElement>,
    pub frame_encoder: Box<dyn FrameEncoder>,
    pub counters: FrameCounters,
    pub source: SourceFormat,
    pub scaler: Option<Arc<Scaler>>,
    /// With a live source, the clock's running time at the last raw or coded frame.
    pub clock_time: Option<Duration>,
    pub(super) repeater: FrameRepeater,
    /// `None` until upstream has answered the latency query.
    pub(super) is_live: Option<bool>,
    pub(super) input_segment: gst::Segment,
    pub(super) output_segment: gst::Segment,
    /// Whether the bin queried the link for the last frame, and so must account for its output.
    pub(super) follows_link: bool,
    sizes: SizeState,
    actions: Vec<Action>,
}

impl Driver {
    pub fn new(encoder: EncoderElement, method: ControlMethod) -> Self {
        let encoder = Arc::new(encoder);
        Self {
            frame_encoder: create_frame_encoder(encoder.clone(), method),
            source: SourceFormat::new(&encoder),
            encoder,
            counters: FrameCounters::default(),
            scaler: None,
            clock_time: None,
            repeater: FrameRepeater::default(),
            is_live: None,
            input_segment: gst::Segment::new(),
            output_segment: gst::Segment::new(),
            follows_link: false,
            sizes: SizeState::default(),
            actions: Vec::new(),
        }
    }

    /// See [`FrameEncoder::encode_frame`].
    pub fn encode_frame(&mut self, frame: &InputFrame, params: FrameParams) -> FrameDecision {
        let frame = SourceFrame {
            buffer: frame.buffer,
            format: &self.source,
            timestamp: link::frame_time(&self.input_segment, frame.buffer),
            receiver_requests_key_frames: frame.receiver_requests_key_frames,
        };
        (self.frame_encoder).encode_frame(&frame, params, &mut self.actions)
    }

    /// See [`FrameEncoder::forward_limits`].
    pub fn forward_limits(&mut self, limits: &FrameLimits) {
        self.frame_encoder.forward_limits(limits, &mut self.actions);
    }

    /// See [`FrameEncoder::check_compliance`].
    pub fn check_compliance(&mut self) {
        self.frame_encoder.check_compliance(&mut self.actions);
    }

    /// Warns if the encoder's bitrate cannot be set. `hint` is the bin's advice for a missing
    /// profile.
    pub fn check_profile(&mut self, hint: &str) {
        let name = self.encoder.name();
        if self.encoder.has_fixed_rate() {
            let message = format!(
                "{name} cannot change its rate while it plays, so the link rate can be met only by \
                 skipping frames. Set its bitrate to the lowest link rate, or use av1enc."
            );
            self.queue_warning("profile", message);
        } else if self.encoder.rate_property().is_none() {
            let message = format!(
                "There is no profile for {name}, so its rate can be limited only by skipping frames. \
                 {hint}"
            );
            self.queue_warning("profile", message);
        }
    }

    pub fn queue_action(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub fn queue_warning(&mut self, topic: &'static str, message: String) {
        self.queue_action(Action::Warn(topic, message));
    }

    /// Stores `validated` in `current`, or warns and keeps `current`. Properties are set one at a
    /// time, so a temporary conflict must not stop a running stream. `label` names the settings.
    pub fn apply_settings<T>(
        &mut self,
        validated: Result<T, String>,
        current: &mut T,
        label: &str,
    ) {
        match validated {
            Ok(settings) => *current = settings,
            Err(conflict) => self.queue_warning(
                "conflict",
                format!("{conflict} The previous {label} remain in effect."),
            ),
        }
    }

    /// The bitrate to use if neither a property nor a link provides one.
    pub fn fallback_rate(&self, frame: FrameTime) -> BitRate {
        BitRate::fallback(self.source.size().pixels(), frame.interval)
    }

    /// The size of the encoder's input.
    pub fn size(&self) -> Size {
        self.sizes.current
    }

    /// Returns the available sizes, largest first, once after each change.
    pub fn take_sizes(&mut self) -> Option<Vec<Size>> {
        self.sizes.available.take()
    }

    /// Scales to one of the available sizes. The encoder restarts with a key frame.
    pub fn resize(&mut self, size: Size) {
        if let Some(scaler) = self.scaler.clone().filter(|_| size != self.size()) {
            self.set_size(size);
            self.queue_action(Action::Resize(scaler, size));
        }
    }

    pub(super) fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    pub(super) fn frame_rate(&self) -> gst::Fraction {
        self.source.frame_rate()
    }

    /// Returns whether the source's size has changed.
    pub(super) fn set_format(&mut self, caps: &gst::CapsRef) -> bool {
        let previous_size = self.source.size();
        self.source.set_caps(caps);
        self.repeater.release_frame();
        let is_resized = self.source.size() != previous_size;
        if is_resized {
            self.set_size(self.source.size());
            if let Some(scaler) = &self.scaler {
                scaler.clear_target_size();
            }
            self.sizes.needs_discovery = true;
        }
        is_resized
    }

    pub(super) fn needs_size_discovery(&self) -> bool {
        self.sizes.needs_discovery
    }

    /// `full_size` is the encoder's current input size.
    pub(super) fn set_available_sizes(&mut self, full_size: Size, smaller_sizes: Vec<Size>) {
        if full_size != self.size() {
            self.set_size(full_size);
        }
        self.sizes.available = Some([vec![full_size], smaller_sizes].concat());
        self.sizes.needs_discovery = false;
    }

    pub(super) fn needs_initial_rate(&self) -> bool {
        self.counters.input == 0 && matches!(self.encoder.control(), ControlInterface::Rate(_))
    }

    pub(super) fn set_initial_rate(&mut self, context: FrameContext) {
        (self.frame_encoder).set_initial_rate(context, &mut self.actions);
    }

    /// Handles an event that is about to enter the encoder. Returns whether it is consumed.
    pub(super) fn intercept_event(&mut self, event: &gst::Event) -> bool {
        match event.view() {
            gst::EventView::Segment(event) => {
                self.input_segment = event.segment().clone();
                self.repeater.release_frame();
            }
            gst::EventView::Eos(_) => self.repeater.release_frame(),
            _ if is_immediate_key_frame_request(event) => {
                self.repeater.restart_refinement();
                let report = LossReport::KeyFrameRequest(event.clone());
                return self.frame_encoder.report_loss(report);
            }
            _ => {}
        }
        false
    }

    pub(super) fn on_input_frame(&mut self, frame: FrameTime) {
        self.update_skipped_count();
        self.counters.input += 1;
        self.frame_encoder.on_input_frame(frame.time);
    }

    /// Pushes a gap event, so that a muxer does not wait for the frame, unless earlier frames are
    /// in flight. The encoder would delay that event until its next frame.
    pub(super) fn on_skipped_frame(&mut self, frame: FrameTime) {
        self.counters.skipped += 1;
        if self.frame_encoder.status().in_flight_count == 0 && self.counters.coded > 0 {
            let gap = frame.gap_event(&self.output_segment);
            self.actions.extend(gap.map(Action::PushEvent));
        }
    }

    pub(super) fn on_coded_buffer(&mut self, buffer: &gst::BufferRef) -> FrameResult {
        let timestamp = link::frame_time(&self.output_segment, buffer);
        let result = self.frame_encoder.finish_frame(buffer, timestamp);
        self.counters.bytes += buffer.size() as u64;
        self.counters.coded += u64::from(result.is_new_frame);
        result
    }

    /// The frames that are neither encoded nor in flight: skipped by the bin or by the encoder.
    pub fn count_skipped_frames(&self) -> u64 {
        let in_flight_count = self.frame_encoder.status().in_flight_count as u64;
        (self.counters.input).saturating_sub(self.counters.coded + in_flight_count)
    }

    /// Counts the frames in flight as skipped, at EOS, a flush or a stop.
    pub(super) fn discard_in_flight(&mut self) {
        self.frame_encoder.discard_in_flight();
        self.update_skipped_count();
    }

    /// Counts an input buffer that is not a valid frame.
    pub(super) fn count_rejected_frame(&mut self) {
        self.counters.input += 1;
        self.counters.skipped += 1;
    }

    /// Releases the last frame unless `mode` repeats it at the source's frame rate.
    pub(super) fn apply_repeat_mode(&mut self, mode: RepeatLastFrame) {
        if !mode.is_enabled(self.frame_rate()) {
            self.repeater.release_frame();
        }
    }

    pub(super) fn flush(&mut self) {
        self.output_segment = gst::Segment::new();
        self.repeater = FrameRepeater::default();
        self.frame_encoder.flush();
        self.update_skipped_count();
    }

    fn update_skipped_count(&mut self) {
        self.counters.skipped = self.count_skipped_frames();
    }

    fn set_size(&mut self, size: Size) {
        self.sizes.current = size;
        self.frame_encoder.set_size(size);
        self.queue_action(Action::SetSpeed(size));
    }
}
