//! The sender's state for one stream: frame boundaries, key frames, and repair overhead.

use std::time::Duration;

use rtp_types::RtpPacket;

use super::frame_counter::FrameCounter;
use crate::pacer::{DropState, TrafficClass};
use crate::recovery::BlockId;
use crate::seconds::{RateEstimator, Seconds};
use crate::session::wire::format::StreamFormat;
use crate::session::wire::payload::{Codec, PayloadKind};

/// EWMA weight of each sample of the frame interval.
const INTERVAL_GAIN: f64 = 0.2;
/// The frame interval before the second frame (30 fps), and the limit of each sample.
const DEFAULT_FRAME_INTERVAL: Seconds = Seconds::from_millis(33);
const MAX_FRAME_INTERVAL: Seconds = Seconds::from_millis(200);
/// Time constant of the overhead ratio, which is limited to `MAX_OVERHEAD_RATIO`.
const OVERHEAD_TIME_CONSTANT: Seconds = Seconds(1.5);
const MAX_OVERHEAD_RATIO: f64 = 2.0;

/// The progress of a stream, or of the whole session, towards its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StreamState {
    Active,
    /// The input has ended, and packets are queued or unacknowledged.
    Draining,
    /// Each status sent at or after `since` signals the end.
    Ended {
        since: Duration,
    },
}

/// A packet's position in its frame, and whether the drop state accepts it.
#[derive(Clone, Copy, Debug)]
pub(super) struct PacketClassification {
    pub starts_frame: bool,
    pub ends_frame: bool,
    pub is_accepted: bool,
}

#[derive(Debug)]
pub(super) struct SendStream {
    pub format: StreamFormat,
    pub codec: Option<Codec>,
    pub priority: u32,
    pub is_live: bool,
    pub state: StreamState,
    /// Whether to remove it once its end has been delivered.
    pub is_closed: bool,
    pub frames: FrameCounter,
    /// Whether to request a key frame once a receiver responds.
    pub is_key_frame_deferred: bool,
    /// The FEC block to which the next packet is added.
    pub open_block: Option<BlockId>,
    pub frame_interval: Seconds,
    pub last_key_frame: Option<Duration>,
    pub last_key_frame_request: Option<Duration>,
    /// The RTP timestamp of the newest frame, and the input time of its first packet.
    current_frame: Option<(u32, Duration)>,
    drop_state: DropState,
    pub media_rate: RateEstimator,
    pub repair_rate: RateEstimator,
}

impl Default for SendStream {
    fn default() -> Self {
        Self {
            format: StreamFormat::default(),
            codec: None,
            priority: 1,
            is_live: true,
            state: StreamState::Active,
            is_closed: false,
            frames: FrameCounter::default(),
            is_key_frame_deferred: false,
            open_block: None,
            frame_interval: DEFAULT_FRAME_INTERVAL,
            last_key_frame: None,
            last_key_frame_request: None,
            current_frame: None,
            drop_state: DropState::Open,
            media_rate: RateEstimator::new(OVERHEAD_TIME_CONSTANT),
            repair_rate: RateEstimator::new(OVERHEAD_TIME_CONSTANT),
        }
    }
}

impl SendStream {
    pub fn class(&self) -> TrafficClass {
        if self.format.is_audio() {
            TrafficClass::Audio
        } else {
            TrafficClass::Video
        }
    }

    pub fn has_frames(&self) -> bool {
        self.format.is_video() && !self.format.is_muxed()
    }

    /// The ratio of parity and retransmission bits to media bits.
    pub fn overhead_ratio(&self, now: Duration) -> f64 {
        (self.repair_rate.get(now) / self.media_rate.get(now).max(1.0)).min(MAX_OVERHEAD_RATIO)
    }

    pub fn await_key_frame(&mut self) {
        if self.has_frames() {
            self.drop_state.await_key_frame();
        }
    }

    pub fn is_frame_start(&self, packet: &RtpPacket) -> bool {
        (self.current_frame).is_none_or(|(timestamp, _)| timestamp != packet.timestamp())
    }

    /// `is_delta` identifies key frames if the payload is not parsed.
    pub fn classify_packet(
        &mut self,
        now: Duration,
        packet: &RtpPacket,
        is_delta: bool,
    ) -> PacketClassification {
        let starts_frame = self.is_frame_start(packet);
        if starts_frame {
            self.frames.on_frame_start();
        }
        if starts_frame
            && let Some((_, previous_start)) = self.current_frame.replace((packet.timestamp(), now))
        {
            let interval = Seconds::from(now - previous_start).min(MAX_FRAME_INTERVAL);
            self.frame_interval += INTERVAL_GAIN * (interval - self.frame_interval);
        }
        let kind = self
            .codec
            .map(|codec| codec.classify_payload(packet.payload()));
        let is_key = kind.map_or(starts_frame && !is_delta, |kind| {
            kind == PayloadKind::KeyFrameStart
        });
        self.drop_state.on_packet(now, starts_frame, is_key);
        if is_key && self.codec.is_some() {
            self.last_key_frame = Some(now);
        }
        PacketClassification {
            starts_frame,
            ends_frame: packet.marker_bit() || !self.has_frames(),
            // Headers and parameter sets precede the packet that shows whether their frame is a key
            // frame.
            is_accepted: self.drop_state.is_open()
                || matches!(kind, Some(PayloadKind::Header | PayloadKind::ParameterSets)),
        }
    }
}
