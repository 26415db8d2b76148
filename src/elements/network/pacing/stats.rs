//! The `stats` fields that every sender has.

use std::time::Duration;

use crate::signal::link::rate_value;
use ratecontrol_core::units::BitRate;
use ratecontrol_proto::congestion::FeedbackSource;

/// The statistics that exist both for a sender and for each of its network paths.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TransportStats {
    pub feedback_source: FeedbackSource,
    pub rtt: Duration,
    pub is_competing: bool,
    pub packets_lost: u64,
    pub packets_sent: u64,
    pub bytes_sent: u64,
}

impl TransportStats {
    pub fn write_fields(&self, fields: &mut gst::Structure) {
        fields.set("feedback", self.feedback_source.name());
        fields.set("round-trip", to_milliseconds(self.rtt));
        fields.set("packets-lost", self.packets_lost);
        fields.set("competing", self.is_competing);
        fields.set("packets-sent", self.packets_sent);
        fields.set("bytes-sent", self.bytes_sent);
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PacerStats {
    /// The rate that is reported to the encoders.
    pub bitrate: BitRate,
    pub transport: TransportStats,
    pub queue_time: Duration,
    /// Queueing delay of the last packet sent.
    pub last_wait: Duration,
    pub max_wait: Duration,
    pub dropped_packets: u64,
    pub dropped_frames: u64,
    pub refresh_requests: u64,
}

impl PacerStats {
    pub fn to_structure(self) -> gst::Structure {
        let mut fields = gst::Structure::new_empty("application/x-ratepacer-stats");
        fields.set("bitrate", rate_value(self.bitrate));
        self.transport.write_fields(&mut fields);
        fields.set("queue-time", to_milliseconds(self.queue_time));
        fields.set("last-wait", to_milliseconds(self.last_wait));
        fields.set("longest-wait", to_milliseconds(self.max_wait));
        fields.set("packets-dropped", self.dropped_packets);
        fields.set("frames-dropped", self.dropped_frames);
        fields.set("refresh-requests", self.refresh_requests);
        fields
    }
}

pub(crate) fn to_milliseconds(time: impl Into<Duration>) -> f64 {
    time.into().as_secs_f64() * 1000.0
}
