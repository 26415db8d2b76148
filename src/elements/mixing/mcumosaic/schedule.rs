//! Decides the timing and format of the mosaic's frames.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use gst::prelude::*;
use gst_base::Aggregator;
use gst_base::prelude::*;
use gst_video::VideoInfo;

use super::input_queue::Tick;
use super::mix::has_ended;
use super::output::Output;
use super::pad::MosaicPad;
use super::settings::PixelAspect;
use super::{CAT, negotiation, pad_watchdog};
use crate::elements::base::frame_times::FrameTimes;
use crate::signal::link::{clock_time, running_time};

/// Maximum time that a non-live mosaic waits for more participants to be linked. Empirical.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(2);
/// Duration of each sleep. It is short because `GstAggregator` cannot interrupt it.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// A frame that is due but not yet drawn.
pub(super) struct DueFrame {
    pub tick: Tick,
    pub buffer: gst::Buffer,
    pub info: VideoInfo,
    /// Segment position at the end of the frame.
    pub end: Option<gst::ClockTime>,
}

/// The mutex is never held during a query or a wait.
#[derive(Default)]
pub(super) struct FrameScheduler(Mutex<State>);

#[derive(Default)]
struct State {
    output: Option<Output>,
    /// Latency at the latest frame. `None` unless the mosaic is live.
    latency: Option<Duration>,
    /// Time of the first attempt to choose a format.
    first_negotiation_time: Option<Instant>,
}

impl FrameScheduler {
    pub fn reset(&self) {
        *self.0.lock().unwrap() = State::default();
    }

    pub fn flush(&self) {
        if let Some(output) = &mut self.0.lock().unwrap().output {
            output.start_at(None);
        }
    }

    /// Returns true if negotiation is deferred to the next iteration of `GstAggregator`.
    pub fn wait_for_participants(&self, element: &Aggregator) -> bool {
        let may_wait = {
            let mut state = self.0.lock().unwrap();
            state.output.is_none()
                && state
                    .first_negotiation_time
                    .get_or_insert_with(Instant::now)
                    .elapsed()
                    < STARTUP_TIMEOUT
        };
        let should_wait =
            may_wait && element.latency().is_none() && pad_watchdog::expects_participants(element);
        if should_wait {
            std::thread::sleep(POLL_INTERVAL);
            element.src_pad().mark_reconfigure();
        }
        should_wait
    }

    /// Keeps the current format while downstream accepts it, and otherwise chooses one from
    /// `allowed`.
    pub fn choose_caps(
        &self,
        element: &Aggregator,
        allowed: &gst::Caps,
        pixel_aspect: PixelAspect,
    ) -> Option<gst::Caps> {
        let has_started = self.0.lock().unwrap().output.is_some();
        let current = element.src_pad().current_caps().filter(|_| has_started);
        current
            .filter(|caps| caps.can_intersect(allowed))
            .or_else(|| {
                let participant_format =
                    |pad: &MosaicPad| (pad.placement(), pad.input_queue().info.clone());
                let participants: Vec<_> = MosaicPad::list_sorted(element)
                    .iter()
                    .map(participant_format)
                    .collect();
                negotiation::choose_caps(
                    allowed,
                    &participants,
                    element.latency().is_some(),
                    pixel_aspect,
                )
            })
    }

    /// Applies `caps`. Returns whether they differ from the previous format.
    pub fn set_format(
        &self,
        element: &Aggregator,
        caps: &gst::Caps,
    ) -> Result<bool, gst::LoggableError> {
        let mut state = self.0.lock().unwrap();
        let next = state.output.as_ref().and_then(Output::tick);
        let output = Output::new(caps, next.map(|tick| tick.time))?;
        if state
            .output
            .as_ref()
            .is_some_and(|current| current.info == output.info)
        {
            return Ok(false);
        }
        let rate = output.info.fps();
        state.output = Some(output);
        drop(state);
        gst::debug!(CAT, obj = element, "Output caps: {caps}");
        let frame_duration =
            gst::ClockTime::SECOND.mul_div_ceil(rate.denom() as u64, rate.numer() as u64);
        element.set_latency(frame_duration.unwrap_or_default(), None);
        Ok(true)
    }

    /// Returns the running time that `GstAggregator` waits for, after adding the latency. Once
    /// every awaited pad has data, the latency is subtracted, so idle pads do not delay the output.
    pub fn wake_time(&self, element: &Aggregator) -> Option<gst::ClockTime> {
        let (tick, latency) = {
            let state = self.0.lock().unwrap();
            (state.output.as_ref().and_then(Output::tick), state.latency)
        };
        let Some(tick) = tick else {
            return element.simple_get_next_time();
        };
        let Some(latency) = latency else {
            return Some(clock_time(tick.time));
        };
        let (mut is_any_ready, mut are_all_ready) = (false, true);
        for pad in MosaicPad::list_sorted(element) {
            let mut input_queue = pad.input_queue();
            let is_ready =
                input_queue.dequeue_due_frames(pad.upcast_ref(), || pad.is_absent(), tick);
            is_any_ready |= is_ready && input_queue.is_awaited && !pad.is_eos();
            are_all_ready &= is_ready || !input_queue.is_awaited;
        }
        let advance = if is_any_ready && are_all_ready {
            latency
        } else {
            Duration::ZERO
        };
        Some(clock_time(tick.time.saturating_sub(advance)))
    }

    pub fn next_frame(
        &self,
        element: &Aggregator,
        pads: &[MosaicPad],
        timeout: bool,
    ) -> Result<DueFrame, gst::FlowError> {
        let segment = element.src_pad().segment();
        let tick = self.next_tick(element, &segment)?;
        if self.wait_for_clock(element, tick) || !collect_frames(element, pads, tick, timeout) {
            return Err(gst_base::AGGREGATOR_FLOW_NEED_DATA);
        }
        let is_finished = |pad: &MosaicPad| {
            has_ended(pad, tick)
                || pad.is_absent()
                || !pad_watchdog::has_source(pad.upcast_ref()) && !pad.is_eos()
        };
        if pads.iter().all(is_finished) && pads.iter().any(|pad| pad.is_eos()) {
            return Err(gst::FlowError::Eos);
        }
        let time_segment = segment
            .downcast_ref::<gst::ClockTime>()
            .ok_or(gst::FlowError::Error)?;
        let position = |time| time_segment.position_from_running_time(clock_time(time));
        let pts = (position(tick.time).filter(|&pts| Some(pts) != time_segment.stop()))
            .ok_or(gst::FlowError::Eos)?;

        let mut state = self.0.lock().unwrap();
        let output = state.output.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
        Ok(DueFrame {
            tick,
            buffer: output.next_buffer(tick, pts)?,
            info: output.info.clone(),
            end: position(tick.time + tick.interval).or(time_segment.stop()),
        })
    }

    /// Sleeps briefly if `tick` is more than two intervals ahead of the clock, and returns whether
    /// it did. Applies only to a real-time clock.
    ///
    /// `GstAggregator` proceeds whenever every pad has a frame. Without this wait, one input with
    /// early timestamps would freeze the output until the clock caught up.
    fn wait_for_clock(&self, element: &Aggregator, tick: Tick) -> bool {
        let is_real_time = element
            .clock()
            .is_some_and(|clock| clock.is::<gst::SystemClock>());
        let is_live = self.0.lock().unwrap().latency.is_some();
        let now = get_current_running_time(element).filter(|_| is_real_time && is_live);
        let is_early = now.is_some_and(|now| tick.time > now + 2 * tick.interval);
        if is_early {
            std::thread::sleep(POLL_INTERVAL);
        }
        is_early
    }

    fn next_tick(
        &self,
        element: &Aggregator,
        segment: &gst::Segment,
    ) -> Result<Tick, gst::FlowError> {
        let latency = element.latency().map(Duration::from);
        let now = get_current_running_time(element);
        let mut state = self.0.lock().unwrap();
        state.latency = latency;
        let output = state
            .output
            .as_mut()
            .ok_or(gst_base::AGGREGATOR_FLOW_NEED_DATA)?;
        if output.tick().is_none() {
            let position = segment
                .downcast_ref::<gst::ClockTime>()
                .and_then(|time_segment| time_segment.position());
            let start = position.and_then(|position| running_time(segment, position));
            output.start_at(Some(start.unwrap_or_default()));
        }
        if let Some((now, latency)) = now.zip(latency) {
            output.skip_late_frames(now.saturating_sub(latency));
        }
        output.tick().ok_or(gst::FlowError::Error)
    }
}

/// Returns `None` unless the element is in PLAYING.
fn get_current_running_time(element: &Aggregator) -> Option<Duration> {
    let is_playing = element.current_state() == gst::State::Playing;
    element
        .current_running_time()
        .filter(|_| is_playing)
        .map(Duration::from)
}

/// Dequeues each pad's frames for `tick`. Returns whether the mosaic frame can be drawn.
fn collect_frames(element: &Aggregator, pads: &[MosaicPad], tick: Tick, timeout: bool) -> bool {
    let mut is_complete = true;
    for pad in pads {
        let mut input_queue = pad.input_queue();
        let is_ready = input_queue.dequeue_due_frames(pad.upcast_ref(), || pad.is_absent(), tick);
        input_queue.is_awaited &= is_ready || !timeout;
        is_complete &= is_ready;
        let has_invalid_timestamps = std::mem::take(&mut input_queue.has_invalid_timestamps);
        drop(input_queue);
        if has_invalid_timestamps {
            let text = format!("On {}: {}", pad.name(), FrameTimes::WARNING);
            gst::element_warning!(element, gst::StreamError::Format, ("{text}"));
        }
    }
    is_complete || timeout
}
