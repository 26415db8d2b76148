//! The control messages of a native session, carried in RTCP APP packets, which other peers ignore.
//!
//! The encoding is postcard's, so the order of variants and fields is part of the wire format.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::format::StreamFormat;
use crate::seconds::Seconds;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ControlMessage {
    SenderHello(SenderHello),
    SourceDescription(SourceDescription),
    ReceiverHello(ReceiverHello),
    /// A receiver requests media from a listening sender. Its size equals that of `Challenge`, so
    /// that a forged source address gains no amplification.
    Call {
        cookie: [u8; 8],
    },
    Challenge {
        cookie: [u8; 8],
    },
    /// The sender has stopped.
    SenderBye {
        sender: u32,
    },
    SenderStatus(SenderStatus),
    ReceiverStatus(ReceiverStatus),
    /// The receiver has stopped.
    ReceiverBye,
    /// The listener has another peer.
    Busy,
}

/// Follows each `SenderHello` and precedes each `SenderBye`, in the same datagram.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SenderStatus {
    pub sender: u32,
    /// The receiver for which the checkpoints count.
    pub receiver: u32,
    /// The sender's clock.
    pub time: Micros,
    /// Whether every stream has ended, and no other will start.
    pub has_ended: bool,
    pub streams: Vec<StreamStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamStatus {
    pub stream: u8,
    /// Whether the stream has ended, and each of its packets is acknowledged or abandoned.
    pub has_ended: bool,
    pub checkpoint: Option<Checkpoint>,
}

/// The sender has begun to send `frame_count` frames of `ssrc` before sequence number `sequence`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub ssrc: u32,
    pub sequence: u16,
    pub frame_count: u64,
}

/// Precedes each `ReceiverHello` and `ReceiverBye`, in the same datagram. A receiver that sends it
/// supports fragments and `SenderStatus`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReceiverStatus {
    /// The `time` of the `SenderHello` that this responds to, if any.
    pub hello_time: Option<Micros>,
    /// The frames of this session that it has delivered or counted as dropped.
    pub frame_count: u64,
}

/// The sender's periodic message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SenderHello {
    /// The session identifier, which is also the SSRC of parity and probe packets.
    pub sender: u32,
    /// Whether the sender has received a `ReceiverHello`.
    pub is_native: bool,
    pub is_rtx_enabled: bool,
    /// The sender's clock. `rtt` and `min_rtt` are those of the path that carries this message.
    pub time: Micros,
    pub rtt: Micros,
    pub min_rtt: Micros,
    pub sources: Vec<SourceClock>,
    /// Bitmask of the streams that have been removed.
    pub closed_streams: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceClock {
    pub ssrc: u32,
    pub anchor: ClockAnchor,
}

/// An RTP timestamp and its capture time on the sender's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClockAnchor {
    pub timestamp: u32,
    pub capture_time: Micros,
}

impl ClockAnchor {
    /// The capture time of `timestamp`, which must be within half the timestamp range of the
    /// anchor.
    pub fn to_capture_time(self, timestamp: u32, clock_rate: u32) -> Seconds {
        let ticks = timestamp.wrapping_sub(self.timestamp) as i32;
        Seconds::from(self.capture_time) + Seconds(f64::from(ticks) / f64::from(clock_rate))
    }

    /// An equivalent anchor near `timestamp`. It moves by whole seconds, which avoids rounding
    /// errors.
    pub fn rebased_near(self, timestamp: u32, clock_rate: u32) -> Self {
        let seconds =
            i64::from(timestamp.wrapping_sub(self.timestamp) as i32) / i64::from(clock_rate);
        Self {
            timestamp: (self.timestamp).wrapping_add((seconds * i64::from(clock_rate)) as u32),
            capture_time: Micros(self.capture_time.0.saturating_add(seconds * 1_000_000)),
        }
    }
}

/// The format of one SSRC. The sender repeats it until a `ReceiverHello` lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceDescription {
    pub sender: u32,
    pub ssrc: u32,
    /// Incremented at each change of the format.
    pub revision: u32,
    pub stream: u8,
    pub format: StreamFormat,
    /// The source's initial sequence number, if it has only just started.
    pub first_sequence: Option<u16>,
}

/// The receiver's response to `SenderHello`, which is also part of each plain report.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReceiverHello {
    pub latency: Micros,
    /// Bitmask of the streams for which the receiver requests key frames.
    pub key_frame_streams: u16,
    /// The SSRC and the revision of each description that the receiver has.
    pub known_descriptions: Vec<(u32, u32)>,
    pub qoe: QoeMetrics,
}

/// The receiver's quality-of-experience counters for a session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QoeMetrics {
    /// Media packets that were delivered. `unrepaired_packets` counts those that never arrived.
    pub delivered_packets: u64,
    pub unrepaired_packets: u64,
    /// EWMA of the time from capture to delivery.
    pub delay: Micros,
    pub freeze_count: u64,
    pub freeze_time: Micros,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Micros(pub i64);

impl From<Seconds> for Micros {
    fn from(time: Seconds) -> Self {
        Self((time.0 * 1e6).round() as i64)
    }
}

impl From<Duration> for Micros {
    fn from(time: Duration) -> Self {
        Seconds::from(time).into()
    }
}

impl From<Micros> for Seconds {
    fn from(time: Micros) -> Self {
        Self(time.0 as f64 / 1e6)
    }
}

impl From<Micros> for Duration {
    fn from(time: Micros) -> Self {
        Seconds::from(time).to_duration()
    }
}
