//! The estimator and a pacer in front of an SRT socket. It carries stream 0 on the first path.

mod connection;

use std::ops::Range;
use std::time::Duration;

use ratecontrol_core::buffer_model::LinkReport;
use ratecontrol_core::units::BitRate;
use ratecontrol_proto::congestion::{Estimate, Estimator, PacingOptions, RateLimits};

use super::byte_stream::{ByteStream, MuxedFrame};
use super::{EncodedFrame, FrameTransport, StepContext, Transport, TransportEvent};
use crate::simulation::TIME_STEP;
pub use connection::Packet;
use connection::{Connection, DATA_PACKET_SIZE};

/// How often the estimator reads the socket's statistics.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub struct SrtTransport {
    pub estimator: Estimator,
    connection: Connection,
    stream: ByteStream,
    next_send_time: Duration,
    next_poll_time: Duration,
    /// Whether the last received frame was incomplete, or predicted from a corrupt frame.
    is_corrupt: bool,
}

impl Default for SrtTransport {
    fn default() -> Self {
        let mut estimator = Estimator::default();
        estimator.set_limits(RateLimits {
            min_rate: BitRate(30_000),
            max_rate: None,
            start_rate: Some(BitRate(500_000)),
        });
        estimator.set_pacing_options(PacingOptions {
            low_pacing_gain: true,
            ..PacingOptions::default()
        });
        Self {
            estimator,
            connection: Connection::new(),
            stream: ByteStream::new(DATA_PACKET_SIZE),
            next_send_time: Duration::ZERO,
            next_poll_time: Duration::ZERO,
            is_corrupt: false,
        }
    }
}

impl SrtTransport {
    /// The bitrate of the packets written within `seconds`, excluding retransmissions.
    pub fn sent_bitrate(&self, seconds: Range<u64>) -> f64 {
        self.stream.sent_bitrate(seconds)
    }

    /// The receiver's first RTT sample, which libsrt uses as the baseline for clock drift.
    pub fn first_rtt(&self) -> Option<Duration> {
        self.connection.first_rtt
    }

    /// The capture time of the last frame that was corrupt, or after which the next packet was
    /// written more than `max_send_delay` after the capture of the previous frame.
    pub fn last_impaired_frame_time(&self, max_send_delay: Duration) -> Option<Duration> {
        let (mut is_corrupt, mut previous_time, mut last_impaired) = (false, None, None);
        for muxed in &self.stream.frames {
            let time = muxed.frame.capture_time;
            is_corrupt = is_frame_corrupt(muxed, is_corrupt, &self.connection);
            let write_time = self.stream.write_times.get(muxed.packets.end() + 1);
            let is_late = previous_time
                .is_some_and(|previous| *write_time.unwrap_or(&time) > previous + max_send_delay);
            if is_corrupt || is_late {
                last_impaired = Some(time);
            }
            previous_time = Some(time);
        }
        last_impaired
    }

    fn estimate(&self, now: Duration) -> Estimate {
        (self.estimator.estimate(now)).expect("the limits include a start bitrate")
    }
}

fn is_frame_corrupt(
    muxed: &MuxedFrame,
    is_reference_corrupt: bool,
    connection: &Connection,
) -> bool {
    (connection.dropped_packets.iter()).any(|index| muxed.packets.contains(index))
        || is_reference_corrupt && !muxed.frame.is_key
}

impl Transport for SrtTransport {
    type Packet = Packet;

    fn process_feedback(&mut self, context: &mut StepContext<Packet>) {
        let now = context.now;
        self.connection.advance(now, &mut context.network.paths[0]);
        while let Some(muxed) = self.stream.pop_received_frame(self.connection.ack_index()) {
            self.is_corrupt = is_frame_corrupt(muxed, self.is_corrupt, &self.connection);
            if !self.is_corrupt {
                let index = muxed.frame.index;
                (context.events).push((0, TransportEvent::FrameArrived { index, time: now }));
            }
        }
        if now >= self.next_poll_time {
            self.next_poll_time += POLL_INTERVAL;
            self.estimator
                .on_srt_counters(now, self.connection.counters);
            if self.estimator.take_refresh_request() {
                context.events.push((0, TransportEvent::KeyFrameRequested));
            }
        }
    }

    fn transmit(&mut self, context: &mut StepContext<Packet>) {
        let now = context.now;
        let packet_interval = self.estimate(now).pacing_rate.time_for(DATA_PACKET_SIZE);
        while self.next_send_time <= now && self.stream.pop_packet(now).is_some() {
            self.connection.write(now, &mut context.network.paths[0]);
            self.estimator
                .on_buffer_written(now, DATA_PACKET_SIZE, DATA_PACKET_SIZE);
            self.next_send_time =
                self.next_send_time.max(now.saturating_sub(TIME_STEP)) + packet_interval;
        }
    }
}

impl FrameTransport for SrtTransport {
    fn query_link(&mut self, now: Duration, _stream: usize) -> LinkReport {
        self.stream.link_report(now, self.estimate(now))
    }

    fn send_frame(&mut self, now: Duration, _stream: usize, frame: EncodedFrame) {
        self.stream.push_frame(now, frame);
    }
}
