//! The state of one sink pad of `rtplinksink`, whose buffers it passes to the session.

use std::time::Duration;

use gst::prelude::*;

use crate::elements::network::pacing::{BufferTiming, StreamInput};
use ratecontrol_core::buffer_model::{IngressCounters, LinkReport};
use ratecontrol_core::units::Bits;
use ratecontrol_proto::seconds::Seconds;
use ratecontrol_proto::session::sender::{InputPacket, Sender};
use ratecontrol_proto::session::wire::format::StreamFormat;

/// Simultaneous readings of the pipeline's clock and the session's clock.
#[derive(Clone, Copy, Debug)]
pub struct ClockSample {
    pub running_time: Duration,
    pub session_time: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FlowState {
    /// The always pad `sink` before its first STREAM_START, which may never arrive.
    #[default]
    Unused,
    Open,
    Flushing,
    Ended,
}

pub struct SinkStream {
    pub pad: gst::Pad,
    pub flow: FlowState,
    pub priority: u32,
    pub format: Option<StreamFormat>,
    /// Whether upstream is live; `None` until the first buffer.
    pub is_live: Option<bool>,
    pub segment: gst::Segment,
    pub(super) input: StreamInput,
    ingress: IngressCounters,
}

impl SinkStream {
    pub fn new(pad: gst::Pad, priority: u32) -> Self {
        Self {
            flow: if pad.name() == "sink" {
                FlowState::Unused
            } else {
                FlowState::Open
            },
            pad,
            priority,
            format: None,
            is_live: None,
            segment: gst::Segment::new(),
            input: StreamInput::default(),
            ingress: IngressCounters::default(),
        }
    }

    pub fn flush(&mut self) {
        self.input.flush();
        self.ingress = IngressCounters::default();
        self.flow = FlowState::Open;
    }

    /// Returns the timing of the next `buffer`. `now` is `None` in virtual time.
    pub(super) fn retime_buffer(
        &mut self,
        stream: usize,
        now: Option<Duration>,
        buffer: &gst::BufferRef,
    ) -> BufferTiming {
        let virtual_now = (self.input.has_timestamp()).then_some(self.input.last_query_time);
        (self.input).retime_buffer(stream, now.or(virtual_now), &self.segment, buffer)
    }

    /// Queues `buffer` in the session. Returns its wire size, or `None` if it is not a valid RTP packet.
    pub fn push(
        &mut self,
        sender: &mut Sender,
        stream: usize,
        now: ClockSample,
        buffer: &gst::BufferRef,
    ) -> Option<Bits> {
        let frame_time = self.input.frame_time(stream, &self.segment, buffer);
        let packet = InputPacket {
            bytes: &buffer.map_readable().ok()?,
            capture_time: frame_time.map(|frame_time| {
                Seconds::from(now.session_time + frame_time) - now.running_time.into()
            }),
            is_delta: buffer.flags().contains(gst::BufferFlags::DELTA_UNIT),
        };
        let wire_size = sender.push(now.session_time, stream, packet)?;
        if frame_time > self.ingress.last_frame {
            self.ingress.last_arrival = Some(now.running_time);
        }
        self.ingress.count_packet(frame_time, wire_size);
        Some(wire_size)
    }

    pub fn report(&self, sender: &mut Sender, stream: usize, now: ClockSample) -> LinkReport {
        let (rate, backlog) = sender.query_link(now.session_time, stream);
        LinkReport {
            at: now.running_time,
            rate,
            backlog,
            tally: self.ingress,
            receiver_requests_key_frames: sender.receiver_requests_key_frames(stream),
        }
    }
}
