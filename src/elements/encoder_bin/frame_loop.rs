//! The per-frame loop: timestamp, query the link, plan, encode, and process the result.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gst::prelude::*;

use super::action::Action;
use super::driver::Driver;
use super::encoder::EncoderElement;
use super::frame_repeater::Ticker;
use super::input_conversion::InputConverter;
use super::level;
use super::parameter_sets::Payloaders;
use super::policy::{FrameDecision, InputFrame, Policy};
use super::shared_memory::copy_shallow;
use super::slot::EncoderSlot;
use crate::elements::base::frame_times::{FrameTime, FrameTimes, nominal_interval};
use crate::elements::base::link_follower::{FrameLimits, LinkFollower};
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::codec::encoder::avi_padding::AviPadding;
use crate::signal::acknowledgements::ModemReport;
use ratecontrol_core::units::BitRate;

pub(crate) struct EncoderBin<P: Policy> {
    pub slot: EncoderSlot,
    category: gst::DebugCategory,
    follower: LinkFollower,
    avi_padding: AviPadding,
    /// MaxBR of the level in the downstream caps, in kbit/s.
    max_br: Mutex<Option<u64>>,
    /// Present while the input caps need a conversion or a crop.
    converter: Mutex<Option<Arc<InputConverter>>>,
    payloaders: Payloaders,
    warnings: WarnOnce,
    running: Mutex<Option<(P, Driver)>>,
    /// Started at the first frame of a live source.
    ticker: Mutex<Option<Ticker>>,
    /// The statistics at the last stop.
    final_stats: Mutex<P::Stats>,
}

impl<P: Policy> EncoderBin<P> {
    /// `templates` starts with those of `sink` and `src`. `name` and `description` define the debug
    /// category.
    pub fn new(templates: &[gst::PadTemplate], name: &str, description: &str) -> Self {
        Self {
            slot: EncoderSlot::new(&templates[0], &templates[1]),
            category: gst::DebugCategory::new(
                name,
                gst::DebugColorFlags::empty(),
                Some(description),
            ),
            follower: LinkFollower::default(),
            avi_padding: AviPadding::default(),
            max_br: Mutex::default(),
            converter: Mutex::default(),
            payloaders: Payloaders::default(),
            warnings: WarnOnce::default(),
            running: Mutex::default(),
            ticker: Mutex::default(),
            final_stats: Mutex::default(),
        }
    }

    pub(super) fn start(&self, policy: P, driver: Driver) {
        self.follower.reset();
        self.warnings.reset();
        *self.running.lock().unwrap() = Some((policy, driver));
    }

    pub(super) fn stop(&self) {
        // Dropping the driver restores the encoder's properties, so the lock must be released
        // first.
        let stopped_state = self.running.lock().unwrap().take();
        if let Some((policy, mut driver)) = stopped_state {
            driver.discard_in_flight();
            *self.final_stats.lock().unwrap() = policy.stats(&driver);
        }
        *self.ticker.lock().unwrap() = None;
        *self.converter.lock().unwrap() = None;
        self.payloaders.release();
        self.avi_padding.detach();
        self.slot.remove_auxiliary_elements();
    }

    pub(super) fn stats(&self) -> gst::Structure {
        let running =
            (self.running.lock().unwrap().as_ref()).map(|(policy, driver)| policy.stats(driver));
        running.unwrap_or(*self.final_stats.lock().unwrap()).into()
    }

    /// Calls `update` under the lock, then applies the queued actions without it. Returns `None`
    /// while the bin is stopped.
    pub fn with_state<T>(&self, update: impl FnOnce(&mut P, &mut Driver) -> T) -> Option<T> {
        let mut running = self.running.lock().unwrap();
        let (policy, driver) = running.as_mut()?;
        let result = update(policy, driver);
        let (encoder, actions) = (driver.encoder.clone(), driver.take_actions());
        drop(running);
        let bin = self.slot.sinkpad.parent_element()?;
        for action in actions {
            gst::log!(self.category, obj = bin, "{action:?}");
            self.apply_action(&bin, &encoder, action);
        }
        Some(result)
    }

    /// Handles data on the bin's sink pad. Returns whether to forward it.
    pub(super) fn handle_input(
        &self,
        info: &mut gst::PadProbeInfo,
        settings: impl Fn() -> P::Settings,
        start_ticker: impl Fn() -> std::io::Result<Ticker>,
    ) -> bool {
        let is_downstream = info.mask.contains(gst::PadProbeType::EVENT_DOWNSTREAM);
        match &mut info.data {
            Some(gst::PadProbeData::Buffer(buffer)) => {
                if !self.convert_frame(buffer) {
                    return false;
                }
                self.query_liveness(start_ticker);
                self.discover_sizes();
                self.handle_raw_frame(buffer, &settings()) != Some(FrameDecision::Skip)
            }
            Some(gst::PadProbeData::Event(event)) if is_downstream => {
                self.configure_converter(event);
                if let gst::EventView::Caps(caps) = event.view() {
                    self.handle_caps(caps.caps(), &settings());
                }
                self.handle_encoder_input_event(event)
            }
            _ => true,
        }
    }

    /// Handles data on the pad after the encoder. Returns whether to forward it.
    pub(super) fn handle_output(&self, info: &gst::PadProbeInfo) -> bool {
        let is_upstream = info.mask.contains(gst::PadProbeType::EVENT_UPSTREAM);
        match &info.data {
            Some(gst::PadProbeData::Buffer(buffer)) => self.handle_coded_buffer(buffer),
            Some(gst::PadProbeData::BufferList(list)) => {
                (list.iter_owned()).for_each(|buffer| self.handle_coded_buffer(&buffer))
            }
            Some(gst::PadProbeData::Event(event)) if is_upstream => {
                return self.handle_encoder_input_event(event);
            }
            Some(gst::PadProbeData::Event(event)) => self.handle_encoder_output_event(event),
            _ => {}
        }
        true
    }

    /// Replaces a caps `event` with the converter's output caps, if its frames need a conversion.
    fn configure_converter(&self, event: &mut gst::Event) {
        let gst::EventView::Caps(caps) = event.view() else {
            return;
        };
        let encoder = self.with_state(|_, driver| driver.encoder.clone());
        let converter =
            encoder.and_then(|encoder| InputConverter::for_caps(caps.caps(), &encoder, &self.slot));
        if let Some(converter) = &converter {
            *event = gst::event::Caps::builder(converter.output_caps())
                .seqnum(event.seqnum())
                .build();
        }
        *self.converter.lock().unwrap() = converter.map(Arc::new);
    }

    /// Returns false, after posting an error, if `buffer` needs a conversion that fails.
    fn convert_frame(&self, buffer: &mut gst::Buffer) -> bool {
        let Some(converter) = self.converter.lock().unwrap().clone() else {
            return true;
        };
        let result = converter
            .convert(buffer)
            .map(|converted| *buffer = converted);
        if let (Err(error), Some(bin)) = (&result, self.slot.sinkpad.parent_element()) {
            self.with_state(|_, driver| driver.count_rejected_frame());
            gst::element_error!(
                bin,
                gst::StreamError::Format,
                (
                    "Cannot convert a frame of {} bytes: it is unreadable, or smaller than its caps say.",
                    buffer.size()
                ),
                ["{error}"]
            );
        }
        result.is_ok()
    }

    /// Returns whether to forward `query`. The encoder's buffer pools do not match frames that are
    /// converted first.
    pub(super) fn handle_input_query(&self, query: &gst::QueryRef) -> bool {
        // A pool that is drained or replaced waits for all its buffers.
        if let gst::QueryView::Drain(_) | gst::QueryView::Allocation(_) = query.view() {
            self.with_state(|_, driver| driver.repeater.release_frame());
        }
        !matches!(query.view(), gst::QueryView::Allocation(_))
            || self.converter.lock().unwrap().is_none()
    }

    /// Encodes the last frame again if the source is idle and a repeat is due.
    pub(super) fn repeat_frame_if_idle(&self, settings: &P::Settings) {
        let _stream_guard = self.slot.sinkpad.stream_lock();
        // A flow error stops the repeats. The source's next push returns the same error.
        if let Some((buffer, time, limits)) = self.prepare_repeat(settings)
            && self.plan_frame(&buffer, time, limits, settings) == Some(FrameDecision::Send)
            && let Some(internal_pad) = self.slot.sinkpad.internal()
            && internal_pad.push(buffer).is_err()
        {
            self.with_state(|_, driver| driver.repeater.release_frame());
        }
    }

    /// Returns the repeated frame with its time and limits, if a repeat is due.
    fn prepare_repeat(
        &self,
        settings: &P::Settings,
    ) -> Option<(gst::Buffer, FrameTime, FrameLimits)> {
        let now = self.clock_time()?;
        self.with_state(|policy, driver| {
            driver.apply_repeat_mode(P::repeat_last_frame(settings));
            let (mut buffer, time) = driver.repeater.poll_repeat(now)?;
            driver.clock_time = Some(now);
            driver.on_input_frame(time);
            driver.counters.repeated += 1;
            time.apply_pts(&driver.input_segment, &mut buffer);
            policy.on_input_frame(&buffer, time, driver);
            Some((buffer, time, policy.compute_limits(time, settings, driver)?))
        })?
    }

    /// The running time, while the bin plays a live source.
    fn clock_time(&self) -> Option<Duration> {
        self.ticker.lock().unwrap().as_ref()?;
        let bin = self.slot.sinkpad.parent_element()?;
        (bin.current_state() == gst::State::Playing)
            .then(|| bin.current_running_time().map(Duration::from))?
    }

    /// Queries once whether the source is live, and if so starts the timer for repeats.
    fn query_liveness(&self, start_ticker: impl Fn() -> std::io::Result<Ticker>) {
        let is_unknown = self.with_state(|_, driver| driver.is_live.is_none()) == Some(true);
        if !is_unknown {
            return;
        }
        let mut latency = gst::query::Latency::new();
        if !self.slot.sinkpad.peer_query(&mut latency) {
            return;
        }
        let (is_live, ..) = latency.result();
        let ticker = is_live.then(start_ticker).transpose();
        self.with_state(|_, driver| {
            driver.is_live = Some(is_live);
            match ticker {
                Ok(ticker) => *self.ticker.lock().unwrap() = ticker,
                Err(error) => driver.queue_warning(
                    "thread",
                    format!(
                        "Cannot start the timer thread, so the last frame is not repeated: {error}"
                    ),
                ),
            }
        });
    }

    /// Determines the available picture sizes after a new source size has been negotiated.
    fn discover_sizes(&self) {
        let Some(Some((scaler, source_size))) = self.with_state(|_, driver| {
            (driver.needs_size_discovery()).then(|| (driver.scaler.clone(), driver.size()))
        }) else {
            return;
        };
        let full_size = (scaler.as_ref().and_then(|scaler| scaler.size())).unwrap_or(source_size);
        let smaller_sizes = scaler
            .map(|scaler| scaler.find_smaller_sizes(full_size, self.slot.srcpad.upcast_ref()));
        self.with_state(|_, driver| {
            let smaller_sizes = smaller_sizes.transpose().unwrap_or_else(|error| {
                driver.queue_warning(
                    "size",
                    format!("adapt cannot change the size, since {error}."),
                );
                None
            });
            driver.set_available_sizes(full_size, smaller_sizes.unwrap_or_default());
        });
    }

    /// Returns `None` if the encoder controls the frame itself.
    fn handle_raw_frame(
        &self,
        buffer: &mut gst::Buffer,
        settings: &P::Settings,
    ) -> Option<FrameDecision> {
        let now = self.clock_time();
        let (time, limits, is_new) = self.with_state(|policy, driver| {
            driver.clock_time = now;
            let (pts, duration) = (buffer.pts(), buffer.duration());
            let time = (self.follower).timestamp_frame(
                &driver.input_segment,
                pts,
                duration,
                driver.frame_rate(),
            );
            driver.on_input_frame(time);
            policy.on_input_frame(buffer, time, driver);
            let limits = policy.compute_limits(time, settings, driver);
            driver.follows_link = limits.is_some();
            let limits = limits?;
            if time.needs_warning {
                driver.queue_warning("timestamps", FrameTimes::WARNING.into());
            }
            if time.needs_pts_update(&driver.input_segment, buffer) && !buffer.is_writable() {
                *buffer = copy_shallow(buffer);
            }
            time.apply_pts(&driver.input_segment, buffer);
            let nominal_interval = nominal_interval(driver.frame_rate());
            let is_new = now.is_none_or(|now| {
                (driver.repeater).store_frame(buffer, (time.time, now), nominal_interval)
            });
            driver.apply_repeat_mode(P::repeat_last_frame(settings));
            driver.counters.skipped += u64::from(!is_new);
            Some((time, limits, is_new))
        })??;
        match is_new {
            true => self.plan_frame(buffer, time, limits, settings),
            false => Some(FrameDecision::Skip),
        }
    }

    fn plan_frame(
        &self,
        buffer: &gst::BufferRef,
        time: FrameTime,
        limits: FrameLimits,
        settings: &P::Settings,
    ) -> Option<FrameDecision> {
        let srcpad = self.slot.srcpad.upcast_ref();
        let reports = self.follower.query_link(srcpad, time);
        let modem = P::QUERIES_MODEM
            .then(|| ModemReport::query_peer(srcpad))
            .flatten();

        self.with_state(|policy, driver| {
            let rate_ratio = policy.rate_ratio(settings, driver);
            let receiver_max_rate = self.receiver_max_rate(&driver.encoder);
            let context = (self.follower).build_context(
                &reports,
                time,
                &FrameLimits {
                    rate_ratio,
                    receiver_max_rate,
                    ..limits
                },
            );
            gst::log!(self.category, obj = srcpad, "{context:?}");
            let frame = InputFrame {
                buffer,
                context,
                is_unlimited: limits.is_fallback_rate(&context),
                receiver_requests_key_frames: !reports.is_empty()
                    && (reports.iter()).all(|(_, report)| report.receiver_requests_key_frames),
                modem,
            };
            let decision = policy.plan_frame(frame, settings, driver);
            if decision == FrameDecision::Skip {
                driver.on_skipped_frame(time);
            }
            decision
        })
    }

    /// The maximum bitrate that the receiver accepts.
    fn receiver_max_rate(&self, encoder: &EncoderElement) -> Option<BitRate> {
        if let Some(native) = encoder.as_native() {
            return native.receiver_max_rate();
        }
        let max_br = (*self.max_br.lock().unwrap())?;
        Some(level::compute_max_rate(
            max_br,
            self.slot.srcpad.current_caps(),
        ))
    }

    fn apply_action(&self, bin: &gst::Element, encoder: &EncoderElement, action: Action) {
        match action {
            Action::SetRate(values) => encoder.set_rate(values),
            Action::SetLevel(level) => encoder.set_level(level),
            Action::SetSpeed(size) => encoder.set_speed(size.pixels() as u64),
            Action::Resize(scaler, size) => scaler.resize(size),
            Action::OverrideProperty(name, value) => encoder.override_property(name, value.into()),
            Action::SendEvent(event) => self.slot.send_to_encoder(event),
            Action::TriggerKeyFrame => encoder.trigger_key_frame(),
            Action::PushEvent(event) => self.slot.push_after_encoder(event),
            Action::HandleLinkEvent(event) => self.follower.handle_link_event(event),
            Action::Warn(topic, text) => {
                (self.warnings).post(bin, topic, gst::StreamError::Encode, text)
            }
            Action::PostMessage(fields) => {
                // Posting fails only if the bin has no bus.
                let _ = bin.post_message(gst::message::Element::builder(fields).src(bin).build());
            }
        }
    }

    fn handle_coded_buffer(&self, buffer: &gst::Buffer) {
        if !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT)
            && let Some(srcpad) = self.slot.encoder_srcpad()
        {
            self.payloaders.attach_downstream_of(&srcpad);
        }
        let now = self.clock_time();
        let accounted_result = self.with_state(|policy, driver| {
            driver.clock_time = now;
            let result = driver.on_coded_buffer(buffer);
            policy.on_coded_buffer(buffer, &result, driver);
            driver.follows_link.then_some(result)
        });
        if let Some(result) = accounted_result.flatten() {
            gst::log!(self.category, obj = self.slot.srcpad, "{result:?}");
            self.follower.on_frame_sent(result.time, result.bits);
        }
    }

    fn handle_caps(&self, caps: &gst::CapsRef, settings: &P::Settings) {
        let downstream_caps = self.slot.srcpad.peer_query_caps(None);
        *self.max_br.lock().unwrap() = level::find_max_br(&downstream_caps);
        let initial_limits = self.with_state(|policy, driver| {
            if driver.set_format(caps) {
                policy.on_resize();
            }
            if !(P::OPENS_AT_LINK_RATE && driver.needs_initial_rate()) {
                return None;
            }
            let time = FrameTime::nominal(Duration::ZERO, driver.frame_rate());
            let limits = FrameLimits {
                receiver_max_rate: self.receiver_max_rate(&driver.encoder),
                ..policy.compute_limits(time, settings, driver)?
            };
            Some((time, limits))
        });
        if let Some((time, limits)) = initial_limits.flatten() {
            let reports = (self.follower).query_link(self.slot.srcpad.upcast_ref(), time);
            let context = self.follower.build_context(&reports, time, &limits);
            self.with_state(|_, driver| driver.set_initial_rate(context));
        }
    }

    /// Returns whether to forward `event`.
    fn handle_encoder_input_event(&self, event: &gst::Event) -> bool {
        self.follower.handle_upstream_event(event);
        self.with_state(|policy, driver| {
            policy.intercept_event(event, driver) || driver.intercept_event(event)
        }) != Some(true)
    }

    fn handle_encoder_output_event(&self, event: &gst::Event) {
        if let gst::EventView::Caps(event) = event.view()
            && let Some(format) = event.caps().structure(0)
        {
            let media_type = gst::Caps::new_empty_simple(format.name());
            (self.avi_padding).attach(self.slot.srcpad.upcast_ref(), &media_type);
        }
        self.with_state(|policy, driver| match event.view() {
            gst::EventView::Segment(event) => driver.output_segment = event.segment().clone(),
            gst::EventView::Eos(_) => driver.discard_in_flight(),
            gst::EventView::FlushStop(_) => {
                self.follower.reset();
                driver.flush();
                policy.on_flush();
            }
            _ => {}
        });
    }
}
