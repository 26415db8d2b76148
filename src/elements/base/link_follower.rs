//! The link-related steps for each frame in an encoder or an encoder bin: timestamp the frame,
//! query the link, and account for the coded bits.

use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use gst::prelude::*;

use super::frame_times::{FrameTime, FrameTimes};
use super::warn_once::WarnOnce;
use crate::signal::link::{self, MalformedLinkEvent};
use ratecontrol_core::buffer_model::{LinkEvent, LinkId, LinkReport, MultiLinkModel};
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::units::{BitRate, Bits, QuantizerRange};

/// Delay of `UNKNOWN_RATE_WARNING`. A link that estimates its rate from feedback may report none at
/// first.
const UNKNOWN_RATE_TIMEOUT: Duration = Duration::from_secs(5);
const UNKNOWN_RATE_WARNING: &str = "Nothing downstream names a rate and bitrate is not set, so the encoder \
    sends a fixed 0.1 bit a pixel, whatever the link carries. Set bitrate; or put `ratepacer \
    start-bitrate=500000` before an SRT, RTMP or TCP sink or an rtpbin; or use rtplinksink.";

/// The rate to use if neither `max_rate` nor a link provides one.
#[derive(Clone, Copy, Debug)]
pub(crate) enum FallbackRate {
    Explicit(BitRate),
    /// Causes `UNKNOWN_RATE_WARNING`.
    Heuristic(BitRate),
}

impl FallbackRate {
    fn rate(self) -> BitRate {
        let (Self::Explicit(rate) | Self::Heuristic(rate)) = self;
        rate
    }
}

/// The constraints on a frame that do not depend on the link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FrameLimits {
    pub max_rate: Option<BitRate>,
    pub fallback: FallbackRate,
    /// An upper bound only; unlike `max_rate`, it is never used as a target.
    pub receiver_max_rate: Option<BitRate>,
    /// Fraction of the resulting rate that the encoder may use.
    pub rate_ratio: f64,
    pub max_delay: Duration,
    pub quantizers: QuantizerRange,
}

impl FrameLimits {
    /// Sentinel for a rate without a limit.
    pub const UNLIMITED: BitRate = BitRate(u32::MAX as u64);

    /// From the properties `bitrate` and `max-delay`.
    pub fn new(bitrate: u32, max_delay: u32, fallback: FallbackRate) -> Self {
        Self {
            max_rate: (bitrate > 0).then_some(BitRate(bitrate.into())),
            fallback,
            receiver_max_rate: None,
            rate_ratio: 1.0,
            max_delay: Duration::from_millis(max_delay.into()),
            quantizers: QuantizerRange::FULL,
        }
    }

    /// Whether `context` uses the fallback rate, which means that no link constrains the frame.
    pub fn is_fallback_rate(&self, context: &FrameContext) -> bool {
        self.max_rate.is_none() && context.link.rate == self.fallback.rate()
    }
}

#[derive(Debug, Default)]
pub(crate) struct LinkFollower {
    frame_times: Mutex<FrameTimes>,
    buffer_models: Mutex<MultiLinkModel>,
    coded_bits: Mutex<Bits>,
    first_malformed_event: OnceLock<MalformedLinkEvent>,
    /// The time of the first of the consecutive frames without a known rate.
    rate_unknown_since: Mutex<Option<Duration>>,
    warnings: WarnOnce,
}

impl LinkFollower {
    /// Returns a valid running time and interval for the next frame.
    pub fn timestamp_frame(
        &self,
        segment: &gst::Segment,
        pts: Option<gst::ClockTime>,
        duration: Option<gst::ClockTime>,
        framerate: gst::Fraction,
    ) -> FrameTime {
        (self.frame_times.lock().unwrap()).next_frame_time(segment, pts, duration, framerate)
    }

    /// Call with no lock held: for an early frame, as from a file, a pacer blocks the query until
    /// the frame is due, and feedback may arrive meanwhile.
    pub fn query_link(&self, srcpad: &gst::Pad, frame: FrameTime) -> Vec<(LinkId, LinkReport)> {
        if let Some((error, element)) = self
            .first_malformed_event
            .get()
            .zip(srcpad.parent_element())
        {
            (self.warnings).post(&element, "notice", gst::CoreError::Event, error);
        }
        let since = *self.rate_unknown_since.lock().unwrap();
        if since.is_some_and(|since| frame.time > since + UNKNOWN_RATE_TIMEOUT)
            && let Some(element) = srcpad.parent_element()
        {
            (self.warnings).post(
                &element,
                "rate",
                gst::LibraryError::Settings,
                UNKNOWN_RATE_WARNING,
            );
        }
        let coded_bits = *self.coded_bits.lock().unwrap();
        link::query_all_links(srcpad, frame.time, coded_bits)
    }

    /// Computes the link state for `frame` from `reports`, and the delay that remains after
    /// encoding.
    pub fn build_context(
        &self,
        reports: &[(LinkId, LinkReport)],
        frame: FrameTime,
        limits: &FrameLimits,
    ) -> FrameContext {
        let mut buffer_models = self.buffer_models.lock().unwrap();
        let mut compute_state = |max_rate| {
            buffer_models.update_link_state(frame.time, reports, max_rate, limits.fallback.rate())
        };
        let mut max_rate = limits.max_rate;
        if limits.rate_ratio < 1.0 || limits.receiver_max_rate.is_some() {
            let full_rate = match compute_state(max_rate.or(Some(FrameLimits::UNLIMITED))).rate {
                FrameLimits::UNLIMITED => limits.fallback.rate(),
                reported_rate => reported_rate,
            };
            let scaled_rate = BitRate((limits.rate_ratio * full_rate.as_f64()).max(1.0) as u64);
            let allowed_rate = limits
                .receiver_max_rate
                .map_or(scaled_rate, |receiver_rate| receiver_rate.min(scaled_rate));
            if allowed_rate < full_rate {
                max_rate = Some(allowed_rate);
            }
        }
        let link = compute_state(max_rate);
        let context = FrameContext {
            time: frame.time,
            interval: frame.interval,
            link,
            max_delay: buffer_models.remaining_delay(&link, limits.max_delay),
            quantizers: limits.quantizers,
        };
        let has_reported_rate = reports.iter().any(|(_, report)| report.rate.is_some());
        let mut since = self.rate_unknown_since.lock().unwrap();
        let is_heuristic = matches!(limits.fallback, FallbackRate::Heuristic(_));
        *since = (!has_reported_rate && is_heuristic && limits.is_fallback_rate(&context))
            .then(|| since.unwrap_or(frame.time));
        context
    }

    pub fn on_frame_sent(&self, running_time: Duration, coded_bits: Bits) {
        *self.coded_bits.lock().unwrap() += coded_bits;
        self.buffer_models
            .lock()
            .unwrap()
            .on_frame_sent(running_time, coded_bits);
    }

    /// Handles an occupancy or data-rate event, and ignores any other.
    pub fn handle_upstream_event(&self, upstream_event: &gst::EventRef) {
        match link::parse_link_event(upstream_event) {
            Some(Ok(event)) => self.handle_link_event(event),
            Some(Err(error)) => _ = self.first_malformed_event.set(error),
            None => {}
        }
    }

    pub fn handle_link_event(&self, event: LinkEvent) {
        self.buffer_models.lock().unwrap().handle_event(event);
    }

    /// Called on a flush or a stop, which resets the running time.
    pub fn reset(&self) {
        *self.frame_times.lock().unwrap() = FrameTimes::default();
        self.buffer_models.lock().unwrap().restart();
    }
}
