//! The receiver's settings, outputs and statistics.

use std::time::Duration;

use crate::session::PeerEvent;
use crate::session::endpoint::Route;
use crate::session::wire::control::QoeMetrics;
use crate::session::wire::format::StreamFormat;
use ratecontrol_core::units::BitRate;

#[derive(Clone, Debug)]
pub struct ReceiverSettings {
    /// The receiver's SSRC, chosen at random.
    pub id: u32,
    pub extension_id: u8,
    /// A frame's deadline, relative to its arrival with the minimum transit time.
    pub latency: Duration,
    /// The format for a sender without `SourceDescription`. `format_overrides` applies to stream 0
    /// of any sender.
    pub default_format: StreamFormat,
    pub format_overrides: StreamFormat,
    /// Bitmask of the streams in which a loss triggers a key-frame request.
    pub key_frame_streams: u16,
    /// The RTCP port of a plain sender, if it differs from the source port of its packets.
    pub feedback_port: Option<u16>,
    /// The route to a listening sender, for a receiver that calls.
    pub called_route: Option<Route>,
}

/// Each `time` is the session time at which the media would have arrived with the minimum transit
/// time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReceiverOutput {
    /// The format of the stream's subsequent packets.
    Format {
        stream: usize,
        format: StreamFormat,
    },
    Packets {
        stream: usize,
        time: Duration,
        packets: Vec<Vec<u8>>,
        follows_gap: bool,
        /// Whether these are the first packets of their frame.
        starts_frame: bool,
        /// Whether a decoder can start here: at a key frame, or anywhere if the payload is not parsed.
        is_entry_point: bool,
    },
    FramesDropped {
        stream: usize,
        count: u64,
        cause: DropCause,
    },
    /// The stream's last packet has been delivered.
    StreamEnded {
        stream: usize,
    },
    /// Every stream has ended, and no other will start.
    SessionEnded,
    /// The packets from `sequence` up to the next output are lost.
    Lost {
        stream: usize,
        time: Duration,
        sequence: u16,
    },
    /// The sender has removed the stream.
    Closed {
        stream: usize,
    },
    Peer(PeerEvent),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DropCause {
    /// The stream was joined between two key frames.
    #[default]
    NoKeyFrame,
    /// A packet of the frame, or of one that it is predicted from, was not repaired.
    PacketLoss,
    /// The frame was complete long after its deadline.
    Late,
    /// The packets behind a gap have exceeded the memory limit.
    BufferFull,
}

#[derive(Clone, Debug)]
pub struct PathStats {
    pub route: Route,
    pub rate: BitRate,
    pub rtt: Duration,
    pub packets_received: u64,
    pub packets_lost: u64,
}

#[derive(Clone, Debug, Default)]
pub struct ReceiverStats {
    pub is_connected: bool,
    /// The recent ratio of redundant bits to media bits.
    pub overhead: f64,
    /// Media packets that arrived out of order, were retransmitted, or were recovered from parity.
    pub repaired_packets: u64,
    /// Datagrams that were malformed, duplicated, obsolete, or from another sender.
    pub ignored_count: u64,
    pub key_frame_requests: u64,
    pub qoe: QoeMetrics,
    pub paths: Vec<PathStats>,
}
