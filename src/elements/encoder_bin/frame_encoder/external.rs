//! An encoder whose rate controller runs in the bin, and sets a bitrate or a quantizer per frame.

use std::sync::Arc;
use std::time::Duration;

use ratecontrol_core::buffer_model::LinkState;
use ratecontrol_core::control::external::{
    BitrateController, BlockStats, EncoderSetting, ExternalRateController, FrameBudget, FrameKind,
    FrameParams, FrameResult, InFlightFrames, LumaSamples, OpenH323Controller, OvershootDetector,
    QuantizerController, RateResponse, RateResponseDetector, RawFrame, StepScale, SubmittedFrame,
    UndershootDetector,
};
use ratecontrol_core::control::format::Size;
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::control::macroblock::FrameDecision;
use ratecontrol_core::control::refresh::KeyFrameSpacing;
use ratecontrol_core::units::{BitRate, Bits, QuantizerRange};

use super::{
    ControlMethod, EncoderStatus, FrameEncoder, KeyFrameScheduler, LossReport, SourceFrame,
    compliance,
};
use crate::elements::base::frame_times::nominal_interval;
use crate::elements::encoder_bin::{Action, ControlInterface, EncoderElement};
use crate::signal::frame_params;

pub(super) struct ExternalEncoder {
    element: Arc<EncoderElement>,
    method: ControlMethod,
    size: Size,
    /// Created at the first frame of each size, and when the detected rate response changes.
    controller: Option<Box<dyn ExternalRateController>>,
    key_frames: KeyFrameScheduler,
    in_flight: InFlightFrames,
    overshoot_detector: OvershootDetector,
    undershoot_detector: UndershootDetector,
    /// Present if it is uncertain whether a rate change costs a key frame.
    response_detector: Option<RateResponseDetector>,
    input: InputState,
    output: OutputState,
}

#[derive(Default)]
struct InputState {
    /// The context of the last frame, whether it was submitted or skipped.
    context: Option<FrameContext>,
    setting: Option<EncoderSetting>,
    /// The last value of the rate property, in its own unit.
    rate_value: Option<f64>,
    /// Whether a frame has been submitted since the start or the last flush.
    has_submitted_frame: bool,
    /// Whether a frame has been submitted since then at the current size.
    has_reference_frame: bool,
}

#[derive(Default)]
struct OutputState {
    has_coded_frame: bool,
    was_key_frame: bool,
    /// The running time of the raw frame that was output last.
    frame_time: Duration,
    /// The running time of the last output buffer's timestamp.
    timestamp: Option<Duration>,
}

impl ExternalEncoder {
    pub fn new(element: Arc<EncoderElement>, method: ControlMethod) -> Self {
        let response_detector = match element.control() {
            _ if element.has_user_rate_property() => Some(RateResponseDetector::without_profile()),
            ControlInterface::Rate(response) if element.rate_property().is_some() => {
                RateResponseDetector::from_profile(response)
            }
            _ => None,
        };
        Self {
            element,
            method,
            size: Size::default(),
            controller: None,
            key_frames: KeyFrameScheduler::new(KeyFrameSpacing::EXTERNAL_ENCODER),
            in_flight: InFlightFrames::default(),
            overshoot_detector: OvershootDetector::default(),
            undershoot_detector: UndershootDetector::default(),
            response_detector,
            input: InputState::default(),
            output: OutputState::default(),
        }
    }

    fn create_controller(&self) -> Box<dyn ExternalRateController> {
        match (self.element.control(), self.method) {
            (ControlInterface::Rate(response), _) => {
                let detected =
                    (self.response_detector.as_ref()).map(RateResponseDetector::response);
                Box::new(BitrateController::new(detected.unwrap_or(response)))
            }
            (ControlInterface::Quantizer(scale), ControlMethod::Deadline) => Box::new(
                QuantizerController::new(scale, self.element.levels(), self.size.pixels() as u64),
            ),
            _ => Box::new(OpenH323Controller::default()),
        }
    }

    /// Samples `frame` at the encoder's input size. The result is empty for device memory.
    fn sample_luma(&self, frame: &SourceFrame) -> LumaSamples {
        (frame.format)
            .map_luma(frame.buffer, |luma| luma.sample_scaled(self.size))
            .unwrap_or_default()
    }

    fn is_key_frame_due(&self, frame: &SourceFrame, context: &FrameContext) -> bool {
        let period = (self.element.key_frame_spacing())
            .period(context.interval, frame.receiver_requests_key_frames);
        self.key_frames.is_request_due(context)
            || period.is_some_and(|period| self.key_frames.has_elapsed(context.time, period))
    }

    /// Queues the actions for `setting`. Returns whether the bitrate changes.
    fn apply_setting(
        &mut self,
        setting: EncoderSetting,
        params: FrameParams,
        actions: &mut Vec<Action>,
    ) -> bool {
        let level = match setting {
            EncoderSetting::Rate { rate, buffer } => return self.set_rate(rate, buffer, actions),
            EncoderSetting::Quantizer(quantizer) if self.element.is_native() => {
                // The background fill uses the lower quantizers of the range.
                let mut params = params;
                let limits = &mut params.context.quantizers;
                *limits = QuantizerRange::new(limits.min(), quantizer).unwrap_or(*limits);
                actions.push(Action::SendEvent(frame_params::create_event(params)));
                return false;
            }
            EncoderSetting::Quantizer(quantizer) => {
                let levels = self.element.levels();
                StepScale::quantizer_to_level(quantizer).clamp(*levels.start(), *levels.end())
            }
            EncoderSetting::Level(level) => level,
        };
        actions.push(Action::SetLevel(level));
        // At its maximum quantizer, libvpx drops more coefficients the lower its bitrate is.
        self.set_rate(params.context.link.rate, params.context.max_delay, actions)
    }

    /// Returns whether the bitrate changes. If a change may cost a key frame, the cap is updated
    /// only together with the bitrate.
    fn set_rate(&mut self, rate: BitRate, buffer: Duration, actions: &mut Vec<Action>) -> bool {
        let Some(values) = self.element.compute_rate_values(rate, buffer) else {
            return false;
        };
        let is_changed = self.input.rate_value.replace(values.rate) != Some(values.rate);
        if is_changed || self.response_detector.is_none() {
            actions.push(Action::SetRate(values));
        }
        is_changed
    }

    /// Updates the controller and the detectors with the coded size of `frame`.
    fn update_models(&mut self, frame: &SubmittedFrame, bits: Bits, is_key_frame: bool) {
        let follows_key_frame = std::mem::replace(&mut self.output.was_key_frame, is_key_frame);
        let is_intra_only = (self.response_detector.as_ref()).map_or(
            self.element.is_uncontrollable_encoder(),
            RateResponseDetector::is_intra_only,
        );
        // The key frames of an intra-only codec such as JPEG are modelled as regular frames.
        let is_regular_frame = !is_key_frame || (follows_key_frame && is_intra_only);
        if let Some(controller) = &mut self.controller {
            controller.update_model(&frame.plan, bits, !is_regular_frame);
        }
        if let Some(detector) = &mut self.response_detector
            && detector.on_coded_frame(frame, is_key_frame)
        {
            self.controller = None;
        }
        (self.undershoot_detector).on_coded_frame(frame.plan.expected_bits, bits);
        if is_key_frame {
            self.key_frames.on_key_frame_coded(frame.time, bits);
        } else if let Some(context) = &self.input.context {
            self.overshoot_detector.on_coded_frame(bits, context);
        }
    }
}

impl FrameEncoder for ExternalEncoder {
    fn encode_frame(
        &mut self,
        frame: &SourceFrame,
        mut params: FrameParams,
        actions: &mut Vec<Action>,
    ) -> FrameDecision {
        params.context = derive_controller_context(&params);
        let context = *self.input.context.insert(params.context);
        let mut raw_frame = RawFrame::new(self.in_flight.predict_context(context));
        let is_deadline = self.method == ControlMethod::Deadline;
        if is_deadline && self.overshoot_detector.should_skip(&raw_frame.context) {
            return FrameDecision::Skip;
        }

        let forces_key_frame =
            params.kind == FrameKind::Key || self.is_key_frame_due(frame, &context);
        let is_key_frame =
            forces_key_frame || !self.input.has_reference_frame || !self.output.has_coded_frame;
        raw_frame.is_key_frame = is_key_frame;
        raw_frame.is_first_frame = !self.input.has_submitted_frame;
        raw_frame.nominal_interval =
            nominal_interval(frame.format.frame_rate()).unwrap_or(context.interval);
        match params.budget {
            FrameBudget::Allocated(allocation) => {
                raw_frame.allocated_bits = Some(allocation.target)
            }
            FrameBudget::FrameTime(time) => raw_frame.target_frame_time = time,
            FrameBudget::Link | FrameBudget::Unlimited => {}
        }
        if is_deadline && matches!(self.element.control(), ControlInterface::Quantizer(_)) {
            raw_frame.samples = self.sample_luma(frame);
        }
        let controller = (self.controller.take()).unwrap_or_else(|| self.create_controller());
        let Some(plan) = self.controller.insert(controller).plan_frame(raw_frame) else {
            return FrameDecision::Skip;
        };

        if self.element.is_unverified() {
            let samples = self.sample_luma(frame);
            self.undershoot_detector.on_raw_frame(samples);
        }
        let submitted = SubmittedFrame {
            time: context.time,
            plan,
            has_new_rate: self.apply_setting(plan.setting, params, actions),
            is_key_frame_requested: is_key_frame,
        };
        self.in_flight.push_frame(frame.timestamp, submitted);
        self.input.setting = Some(plan.setting);
        self.input.has_submitted_frame = true;
        self.input.has_reference_frame = true;
        if forces_key_frame {
            let request = self.key_frames.force_key_frame(context.time);
            actions.push(Action::SendEvent(request));
            // A Jetson's encoder crashes if it is triggered before its first frame.
            if self.output.has_coded_frame {
                actions.push(Action::TriggerKeyFrame);
            }
        }
        FrameDecision::Send
    }

    fn finish_frame(
        &mut self,
        buffer: &gst::BufferRef,
        timestamp: Option<Duration>,
    ) -> FrameResult {
        let bits = Bits::from_bytes(buffer.size());
        let is_key_frame = !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
        let has_new_timestamp =
            timestamp.is_some_and(|time| self.output.timestamp.replace(time) != timestamp);
        // `None` for a reordered or unplanned frame, and for a further buffer of the same frame.
        let submitted = self.in_flight.pop_frame(timestamp);
        if let Some(frame) = &submitted {
            self.output.frame_time = frame.time;
            self.update_models(frame, bits, is_key_frame);
        }
        let is_new_frame = submitted.is_some() || has_new_timestamp;
        self.output.has_coded_frame |= is_new_frame;
        FrameResult {
            time: self.output.frame_time,
            bits,
            is_key_frame,
            is_new_frame,
            blocks: BlockStats::default(),
        }
    }

    fn report_loss(&mut self, report: LossReport) -> bool {
        self.key_frames.add_request(report);
        true
    }

    fn flush(&mut self) {
        self.discard_in_flight();
        self.controller = None;
        self.overshoot_detector = OvershootDetector::default();
        self.key_frames.flush();
        self.input.has_submitted_frame = false;
        self.input.has_reference_frame = false;
        self.output.frame_time = Duration::ZERO;
        self.output.timestamp = None;
    }

    fn key_frames(&self) -> &KeyFrameScheduler {
        &self.key_frames
    }

    fn is_externally_controlled(&self) -> bool {
        true
    }

    fn status(&self) -> EncoderStatus {
        let controller = self.controller.as_ref();
        let has_frame_size_control = self.method == ControlMethod::Deadline
            && matches!(
                self.element.control(),
                ControlInterface::Quantizer(_) | ControlInterface::Rate(RateResponse::Capped)
            );
        EncoderStatus {
            in_flight_count: self.in_flight.frame_count(),
            link_rate: self.input.context.map(|context| context.link.rate),
            setting: self.input.setting,
            rate_change_costs_key_frame: (self.response_detector.as_ref())
                .map(|detector| detector.response() == RateResponse::WithKeyFrame),
            rate_lag_frames: controller.and_then(|controller| controller.rate_lag_frames()),
            is_overshooting: self.element.rate_property().is_some()
                && controller.is_some_and(|controller| controller.is_overshooting()),
            is_link_overloaded: has_frame_size_control
                && self.overshoot_detector.is_link_overloaded(),
        }
    }

    fn set_size(&mut self, size: Size) {
        self.size = size;
        self.controller = None;
        self.overshoot_detector = OvershootDetector::default();
        self.input.has_reference_frame = false;
    }

    fn set_initial_rate(&mut self, context: FrameContext, actions: &mut Vec<Action>) {
        let first_frame = RawFrame {
            is_key_frame: true,
            is_first_frame: true,
            ..RawFrame::new(context)
        };
        if let Some(plan) = self.create_controller().plan_frame(first_frame) {
            self.apply_setting(plan.setting, FrameParams::new(context), actions);
        }
    }

    fn discard_in_flight(&mut self) {
        self.in_flight = InFlightFrames::default();
    }

    fn check_compliance(&self, actions: &mut Vec<Action>) {
        let Some(context) = &self.input.context else {
            return;
        };
        let element = &self.element;
        if (self.key_frames.pending_key_frame_time())
            .is_some_and(|forced_time| self.output.frame_time > forced_time)
        {
            actions.push(compliance::describe_ignored_key_frame_request(element));
        }
        let (lag_frames, link_rate) = (self.in_flight.lag(), context.link.rate);
        if lag_frames > 1 && context.interval * lag_frames >= context.max_delay / 2 {
            actions.push(compliance::describe_lag(element, lag_frames));
        } else if let Some(property) = element.rate_property() {
            if self.status().is_overshooting {
                actions.push(compliance::describe_overshoot(element, property, link_rate));
            } else if let Some(ratio) = self.undershoot_detector.undershoot_ratio() {
                actions.push(compliance::describe_undershoot(
                    element, property, link_rate, ratio,
                ));
            }
        }
    }
}

/// The context for the rate controller. An allocation is presented as an idle link that transmits
/// its target in one frame interval.
fn derive_controller_context(params: &FrameParams) -> FrameContext {
    let context = params.context;
    let FrameBudget::Allocated(allocation) = params.budget else {
        return context;
    };
    let rate = BitRate((allocation.target.as_f64() / context.interval.as_secs_f64()) as u64);
    let overflow_delay = rate.time_for(allocation.ceiling);
    FrameContext {
        link: LinkState::idle(rate),
        max_delay: overflow_delay.min(context.max_delay).max(context.interval),
        quantizers: QuantizerRange::FULL,
        ..context
    }
}
