//! The protocols that [`Simulation`](super::Simulation) can run.

mod byte_stream;
pub mod paced_rtp;
pub(super) mod rtp;
pub mod session;
pub mod srt;
pub mod tcp;
pub mod udp;

use std::time::Duration;

use ratecontrol_core::buffer_model::LinkReport;
use ratecontrol_core::units::Bits;

use super::Network;

/// The sender and the receiver of one protocol.
pub trait Transport {
    /// What the network carries for this transport.
    type Packet: Clone;

    /// The value of the simulation clock at the first frame; the time before it is for the handshake.
    const SETUP_TIME: Duration = Duration::ZERO;

    /// Runs in each step before the sources, for feedback that the step's frames must take into account.
    fn process_feedback(&mut self, _context: &mut StepContext<Self::Packet>) {}

    /// Runs in each step after the sources: sends the packets that are due, and receives those that
    /// have arrived.
    fn transmit(&mut self, context: &mut StepContext<Self::Packet>);
}

/// A transport that accepts the synthetic frames of a [`MediaSource`](super::MediaSource).
pub trait FrameTransport: Transport {
    /// Called before each frame of `stream`.
    fn configure_stream(&mut self, _now: Duration, _stream: usize, _info: StreamInfo) {}

    /// Answers the link query of the encoder of `stream`.
    fn query_link(&mut self, now: Duration, stream: usize) -> LinkReport;

    fn send_frame(&mut self, now: Duration, stream: usize, frame: EncodedFrame);
}

pub struct StepContext<'a, P> {
    pub now: Duration,
    pub network: &'a mut Network<P>,
    /// Events for the sources, each with its stream index.
    pub events: Vec<(usize, TransportEvent)>,
}

/// All times are relative to the start of the media.
pub enum TransportEvent {
    KeyFrameRequested,
    /// The receiver output RTP packets: one frame if it has a jitter buffer, else one packet.
    RtpDelivered {
        playout_time: Option<Duration>,
        packets: Vec<Vec<u8>>,
    },
    /// Data of frame `index` arrived at `time`, on a transport that simulates only packet sizes.
    FrameArrived {
        index: usize,
        time: Duration,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaKind {
    Video,
    Audio,
}

#[derive(Clone, Copy, Debug)]
pub struct StreamInfo {
    pub kind: MediaKind,
    pub priority: u32,
    pub ssrc_offset: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct EncodedFrame {
    pub index: usize,
    /// Relative to the start of the media.
    pub capture_time: Duration,
    pub bits: Bits,
    pub is_key: bool,
}
