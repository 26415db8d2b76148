//! One stream at the receiving bin: its caps, its timeline of packets and gaps, and its end.

use std::time::Duration;

use super::output_queue::{Item, Packets};
use super::stream_source::StreamSource;
use crate::signal::link::clock_time;
use ratecontrol_proto::pacer::RequestThrottle;

/// A stream gets gap events once it has been idle for this long beyond `latency`. A mixer shows its
/// background during a gap, so video gets none between the frames of a still scene (1 fps).
const VIDEO_GAP_THRESHOLD: Duration = Duration::from_secs(2);
const GAP_INTERVAL: Duration = Duration::from_millis(100);
/// The duration of a packet is estimated from the last two timestamps, up to this.
const MAX_PACKET_DURATION: Duration = Duration::from_millis(120);
/// Time that a muxer gets after a pause to consume the backlog of the other streams. Empirical.
const PAUSE_RECOVERY_TIME: Duration = Duration::from_secs(10);
const KEY_FRAME_REQUEST_INTERVAL: Duration = Duration::from_millis(400);

/// All times are running times.
#[derive(Clone, Copy, Debug)]
struct Timeline {
    last_pts: Duration,
    packet_duration: Duration,
    /// End of the interval that packets and gap events cover.
    position: Duration,
}

pub(super) struct SrcStream {
    pub source: StreamSource,
    pub caps: Option<gst::Caps>,
    pub is_video: bool,
    /// Whether downstream does not accept the sender's format.
    pub is_caps_rejected: bool,
    pub has_ended: bool,
    timeline: Option<Timeline>,
    last_gap_end: Option<Duration>,
    key_frame_throttle: RequestThrottle,
}

impl SrcStream {
    pub fn new(source: StreamSource) -> Self {
        Self {
            source,
            caps: None,
            is_video: false,
            is_caps_rejected: false,
            has_ended: false,
            timeline: None,
            last_gap_end: None,
            key_frame_throttle: RequestThrottle::default(),
        }
    }

    fn push_item(&self, item: Item) {
        if !self.has_ended {
            self.source.with_queue(|queue, _| queue.push_item(item));
        }
    }

    pub fn set_caps(&mut self, caps: gst::Caps) {
        self.push_item(Item::Caps(caps.clone()));
        self.caps = Some(caps);
    }

    pub fn push_packets(&mut self, packets: Packets) {
        let packet_duration = self.timeline.map_or(Duration::ZERO, |last| {
            match packets.pts > last.last_pts && !packets.follows_gap {
                true => (packets.pts - last.last_pts).min(MAX_PACKET_DURATION),
                false => last.packet_duration,
            }
        });
        self.timeline = Some(Timeline {
            last_pts: packets.pts,
            packet_duration,
            position: packets.pts + packet_duration,
        });
        self.source
            .with_queue(|queue, now| queue.push_packets(now, packets));
    }

    /// Signals the loss of packets from `sequence` on, as `rtpjitterbuffer` does.
    pub fn push_loss(&self, next_pts: Duration, sequence: u16) {
        if let Some(timeline) = self.timeline {
            let start = timeline.position.min(next_pts);
            let loss_fields = gst::Structure::builder("GstRTPPacketLost")
                .field("seqnum", u32::from(sequence))
                .field("timestamp", clock_time(start))
                .field("duration", clock_time(next_pts - start));
            self.push_item(Item::Event(gst::event::CustomDownstream::new(
                loss_fields.build(),
            )));
        }
    }

    /// Covers a pause up to `deadline` with gap events, so that a muxer does not wait for this stream.
    /// A packet with an earlier timestamp than `deadline` would be late.
    pub fn fill_gap(&mut self, deadline: Duration) {
        let threshold = if self.is_video {
            VIDEO_GAP_THRESHOLD
        } else {
            GAP_INTERVAL
        };
        if let Some(timeline) = &mut self.timeline
            && !self.has_ended
            && deadline >= (timeline.last_pts + threshold).max(timeline.position + GAP_INTERVAL)
        {
            let start = std::mem::replace(&mut timeline.position, deadline);
            let gap = gst::event::Gap::new(clock_time(start), clock_time(deadline - start));
            self.push_item(Item::Event(gap));
            self.last_gap_end = Some(deadline);
        }
    }

    /// Whether it has had gap events within `PAUSE_RECOVERY_TIME` of `deadline`.
    pub fn is_paused(&self, deadline: Duration) -> bool {
        (self.last_gap_end).is_some_and(|end| deadline < end + PAUSE_RECOVERY_TIME)
    }

    /// Queues EOS. If no caps are set yet, `default_caps` precede it, since downstream needs caps.
    pub fn end(&mut self, default_caps: impl FnOnce() -> gst::Caps) {
        if self.caps.is_none() {
            self.set_caps(default_caps());
        }
        self.push_item(Item::Eos);
        self.has_ended = true;
    }

    /// Returns whether a key frame may be requested at the session time `now`, and records that.
    pub fn try_key_frame_request(&mut self, now: Duration) -> bool {
        self.is_video
            && self
                .key_frame_throttle
                .try_accept(now, KEY_FRAME_REQUEST_INTERVAL)
    }
}
