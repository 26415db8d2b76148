//! The estimator on a TCP socket. It carries stream 0 on the first path.
//!
//! The model has no congestion window and no retransmission, so the path must not lose packets.

use std::ops::Range;
use std::time::Duration;

use ratecontrol_core::buffer_model::LinkReport;
use ratecontrol_core::units::{BitRate, Bits};
use ratecontrol_proto::congestion::{Estimate, Estimator, RateLimits};

use super::byte_stream::ByteStream;
use super::{EncodedFrame, FrameTransport, StepContext, Transport, TransportEvent};

/// Seven MPEG-TS packets.
const PACKET_SIZE: Bits = Bits::from_bytes(1316);
const ACK_SIZE: Bits = Bits::from_bytes(40);
/// How often the estimator reads the socket's unacknowledged byte count.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub struct TcpTransport {
    pub estimator: Estimator,
    stream: ByteStream,
    /// When each packet's ACK reached the sender.
    ack_times: Vec<Duration>,
    next_poll_time: Duration,
}

impl Default for TcpTransport {
    fn default() -> Self {
        let mut estimator = Estimator::default();
        estimator.set_limits(RateLimits {
            start_rate: Some(BitRate(500_000)),
            ..RateLimits::default()
        });
        Self {
            estimator,
            stream: ByteStream::new(PACKET_SIZE),
            ack_times: Vec::new(),
            next_poll_time: Duration::ZERO,
        }
    }
}

impl TcpTransport {
    /// The bitrate of the packets written within `seconds`.
    pub fn sent_bitrate(&self, seconds: Range<u64>) -> f64 {
        self.stream.sent_bitrate(seconds)
    }

    /// The maximum RTT so far. An unacknowledged packet counts with its age at `now`.
    pub fn max_rtt(&self, now: Duration) -> Duration {
        let ack_times = self.ack_times.iter().chain(std::iter::repeat(&now));
        let rtts = (self.stream.write_times.iter().zip(ack_times))
            .map(|(&write_time, &ack_time)| ack_time - write_time);
        rtts.max().unwrap_or_default()
    }

    fn estimate(&self, now: Duration) -> Estimate {
        (self.estimator.estimate(now)).expect("the limits include a start bitrate")
    }
}

impl Transport for TcpTransport {
    /// The index of a data packet, or of the packet that an ACK acknowledges.
    type Packet = usize;

    fn transmit(&mut self, context: &mut StepContext<usize>) {
        let (now, path) = (context.now, &mut context.network.paths[0]);
        while let Some(index) = self.stream.pop_packet(now) {
            self.estimator
                .on_buffer_written(now, PACKET_SIZE, PACKET_SIZE);
            path.forward.send(now, PACKET_SIZE, index);
        }
        while let Some(index) = path.forward.poll(now) {
            path.reverse.send(now, ACK_SIZE, index);
            while let Some(muxed) = self.stream.pop_received_frame(index + 1) {
                let index = muxed.frame.index;
                (context.events).push((0, TransportEvent::FrameArrived { index, time: now }));
            }
        }
        while path.reverse.poll(now).is_some() {
            self.ack_times.push(now);
        }
        if now >= self.next_poll_time {
            self.next_poll_time += POLL_INTERVAL;
            let unacked_count = self.stream.write_times.len() - self.ack_times.len();
            (self.estimator).on_tcp_unacknowledged(now, Bits(PACKET_SIZE.0 * unacked_count as u64));
        }
    }
}

impl FrameTransport for TcpTransport {
    fn query_link(&mut self, now: Duration, _stream: usize) -> LinkReport {
        self.stream.link_report(now, self.estimate(now))
    }

    fn send_frame(&mut self, now: Duration, _stream: usize, frame: EncodedFrame) {
        self.stream.push_frame(now, frame);
    }
}
