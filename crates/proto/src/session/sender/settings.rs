//! The sender's settings, events and statistics.

use std::time::Duration;

use crate::congestion::{FeedbackSource, RateLimits};
use crate::pacer::Config;
use crate::session::PeerEvent;
use crate::session::wire::control::QoeMetrics;
use ratecontrol_core::units::BitRate;

/// The parameters that are fixed for a session's lifetime.
#[derive(Clone, Copy, Debug)]
pub struct SessionConfig {
    /// The session identifier, chosen at random.
    pub id: u32,
    /// The RTP header extension ID of the transport-wide sequence number.
    pub extension_id: u8,
    /// The Unix time at session time zero.
    pub epoch: Duration,
    pub peer_mode: PeerMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerMode {
    /// Calls one receiver, which may be native or plain RTP.
    NativeOrPlain,
    /// Calls one native receiver, as with encryption.
    NativeOnly,
    /// Waits for one native receiver to call.
    Listening,
    /// Sends plain RTP to a multicast group.
    Multicast,
}

/// The parameters that may change at any time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SenderSettings {
    pub limits: RateLimits,
    pub pacing: Config,
    /// The bytes that the layers below add to each datagram.
    pub overhead: usize,
    /// `None` for no limit.
    pub size_limit: Option<DatagramSizeLimit>,
    pub is_rtx_enabled: bool,
    pub is_fec_enabled: bool,
    /// If set, a plain receiver's NACK is answered as in RFC 4588; otherwise with the original
    /// packet.
    pub rtx_payload_type: Option<u8>,
}

/// Sizes of a datagram in bytes, without the headers of the layers below.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DatagramSizeLimit {
    /// Larger datagrams are fragmented.
    pub max_size: usize,
    /// Every path is assumed to carry this size. Larger datagrams are monitored for a black hole.
    pub safe_size: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SenderEvent {
    KeyFrameRequested {
        stream: usize,
    },
    FramesDropped {
        stream: usize,
        cause: DropCause,
    },
    /// The sequence numbers at the stream's input have a gap.
    InputLoss {
        stream: usize,
    },
    /// A packet exceeds `max_size`, and the receiver cannot reassemble fragments.
    OversizedPacket,
    /// The path drops the datagrams that exceed `safe_size`.
    BlackHole,
    Peer(PeerEvent),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropCause {
    /// No receiver is connected, or it does not respond.
    NoReceiver,
    /// The receiver takes one stream, and this is another.
    SingleStreamReceiver,
    /// The queue has exceeded `max_queue_time`.
    QueueOverflow,
    /// A packet is still unacknowledged long after its deadline.
    Outage,
    /// The pending retransmissions would cost more than a key frame.
    HeavyLoss,
    /// Audio has waited in the queue beyond its deadline.
    LateAudio,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SenderCounters {
    pub media_packets: u64,
    pub retransmissions: u64,
    pub parity_packets: u64,
    pub dropped_packets: u64,
    pub dropped_frames: u64,
    pub refresh_requests: u64,
    /// The time that the last packet spent in the send queue.
    pub last_wait: Duration,
    pub max_wait: Duration,
}

#[derive(Clone, Debug)]
pub struct PathStats {
    pub socket: usize,
    pub is_in_use: bool,
    pub feedback_source: FeedbackSource,
    pub estimate: BitRate,
    pub send_rate: BitRate,
    pub rtt: Duration,
    pub loss_ratio: f64,
    pub packets_lost: u64,
    pub packets_sent: u64,
    pub bytes_sent: u64,
    pub is_competing: bool,
}

#[derive(Clone, Debug, Default)]
pub struct SenderStats {
    /// The total bitrate that is available to the encoders.
    pub rate: BitRate,
    pub queue_time: Duration,
    /// The recent ratio of parity and retransmission bits to media bits.
    pub overhead: f64,
    pub counters: SenderCounters,
    /// Malformed datagrams, and feedback messages without new information.
    pub ignored_count: u64,
    pub qoe: QoeMetrics,
    pub paths: Vec<PathStats>,
}
