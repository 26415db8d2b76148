//! Finds the stream's consumers and their limits. GStreamer's payloaders propagate few SDP
//! parameters, so these are read from the RTP caps downstream of them.

use std::time::Duration;

use gst::prelude::*;

use crate::elements::codec::standards::coded_caps;
use ratecontrol_core::units::BitRate;
use ratecontrol_h26x::Standard;
use ratecontrol_h26x::offer::Offer;

/// Tolerance for timestamp jitter; less than half a period of the 29.97 Hz picture clock.
const JITTER_TOLERANCE: Duration = Duration::from_millis(8);

/// The pads that are internally linked to `pad`.
pub(super) fn find_internal_links(pad: &gst::Pad) -> Vec<gst::Pad> {
    // A pad without a parent has no iterator, which the bindings do not expect.
    pad.parent().map_or(Vec::new(), |_| {
        pad.iterate_internal_links().into_iter().flatten().collect()
    })
}

/// Returns the sink pads at which the stream from `srcpad` stops having `coded_caps`: those of
/// payloaders, muxers, decoders and sinks.
pub(super) fn find_consumers(srcpad: &gst::Pad, coded_caps: &gst::Caps) -> Vec<gst::Pad> {
    let Some(peer) = srcpad.peer() else {
        return Vec::new();
    };
    let mut outputs = find_internal_links(&peer);
    outputs.retain(|pad| pad.pad_template_caps().can_intersect(coded_caps));
    if outputs.is_empty() {
        return vec![peer];
    }
    (outputs.iter())
        .flat_map(|output| find_consumers(output, coded_caps))
        .collect()
}

/// The payloaders that receive the stream from `srcpad`.
pub(super) fn find_payloaders(
    srcpad: &gst::Pad,
    standard: Standard,
) -> Vec<gst_rtp::RTPBasePayload> {
    (find_consumers(srcpad, &coded_caps(standard)).iter())
        .filter_map(|pad| pad.parent().and_downcast())
        .collect()
}

/// Whether a sink such as `filesink` gets the elementary stream and discards the timestamps, so
/// that only the temporal reference times the pictures.
pub(super) fn is_written_as_elementary_stream(srcpad: &gst::Pad, standard: Standard) -> bool {
    (find_consumers(srcpad, &coded_caps(standard)).iter())
        .filter_map(|pad| pad.parent().and_downcast::<gst_base::BaseSink>()?.factory())
        .any(|factory| !matches!(factory.name().as_str(), "appsink" | "fakesink"))
}

/// Whether the stream reaches `rtph263pay`, which corrupts a GOB that it has to split. Its caps
/// match any baseline consumer's, so it is identified by factory name.
pub(super) fn needs_whole_gobs(srcpad: &gst::Pad) -> bool {
    (find_payloaders(srcpad, Standard::H263)
        .iter()
        .flat_map(|payloader| payloader.factory()))
    .any(|factory| factory.name() == "rtph263pay")
}

/// The SDP offers downstream of the payloaders. The stream must satisfy all of them.
pub(super) fn query_offers(srcpad: &gst::Pad, standard: Standard) -> Result<Vec<Offer>, String> {
    let read_offer = |payloader: gst_rtp::RTPBasePayload| {
        let pad = payloader.static_pad("src")?;
        let caps = pad.peer_query_caps(None);
        let usable =
            caps.intersect_with_mode(&pad.pad_template_caps(), gst::CapsIntersectMode::First);
        usable.structure(0).map(parse_offer)
    };
    find_payloaders(srcpad, standard)
        .into_iter()
        .filter_map(read_offer)
        .collect()
}

/// SDP values are strings, which `gst-launch` converts to numbers. Lists and ranges set no limit.
pub(super) fn parse_offer(caps: &gst::StructureRef) -> Result<Offer, String> {
    let parameter = |name: &str| {
        let (_, value) = caps
            .iter()
            .find(|(field, _)| field.eq_ignore_ascii_case(name))?;
        let is_scalar = value.is::<String>() || value.is::<i32>() || value.is::<u32>();
        (value.transform::<String>().ok().filter(|_| is_scalar))?
            .get()
            .ok()
    };
    Offer::parse(parameter)
        .map_err(|error| format!("Invalid downstream caps: {error}. Correct or remove that field."))
}

/// The limits that the offers set for one format.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ReceiverLimits {
    pub max_rate: Option<BitRate>,
    pub max_frame_rate: Option<gst::Fraction>,
}

/// Drops the frames that would exceed the receiver's maximum frame rate.
#[derive(Default)]
pub(super) struct FrameRateLimiter {
    next_frame_time: Option<Duration>,
}

impl ReceiverLimits {
    pub fn min_interval(&self) -> Duration {
        (self.max_frame_rate).map_or(Duration::ZERO, |rate| {
            Duration::from_secs(rate.denom() as u64) / rate.numer() as u32
        })
    }
}

impl FrameRateLimiter {
    /// The number of source frames per coded picture, if pictures are at least `min_interval`
    /// apart.
    pub fn compute_stride(min_interval: Duration, interval: Duration) -> u32 {
        (min_interval
            .saturating_sub(JITTER_TOLERANCE)
            .div_duration_f64(interval)
            .ceil() as u32)
            .max(1)
    }

    pub fn is_frame_due(&self, time: Duration) -> bool {
        self.next_frame_time
            .is_none_or(|next_time| time + JITTER_TOLERANCE >= next_time)
    }

    /// An early picture does not advance the schedule, so the mean rate stays within the limit.
    pub fn on_frame_sent(&mut self, time: Duration, interval: Duration) {
        self.next_frame_time = (!interval.is_zero())
            .then(|| self.next_frame_time.unwrap_or(time).max(time) + interval);
    }
}
