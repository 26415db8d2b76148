//! A model of the RTCP feedback of `rtpbin`.

use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use ratecontrol_core::units::Bits;
use ratecontrol_proto::congestion::{PacketFeedback, StreamReport};

use crate::simulation::TIME_STEP;

/// Time constant of the receive rate's EWMA, in seconds.
const RATE_TIME_CONSTANT: f64 = 4.0;
/// RTCP may use only a fraction of the receive rate, so a batch of TWCC messages is sent at most
/// once per this many received bits.
const BITS_PER_FEEDBACK_BATCH: f64 = 4500.0;
/// Lower bound on the receive rate in bit/s, which limits the batch interval to 300 ms.
const MIN_RECEIVE_RATE: f64 = 15_000.0;

#[derive(Clone, Debug)]
pub enum Feedback {
    TransportWide(Vec<PacketFeedback>),
    ReceiverReport(StreamReport),
}

pub struct RtpReceiver {
    /// If `Some`, the receiver sends receiver reports at this interval, and no TWCC feedback.
    pub report_interval: Option<Duration>,
    /// The receiver's clock minus the sender's.
    pub clock_offset: Duration,
    /// Maximum random delay added to each packet. Packets stay in order.
    pub jitter: Duration,
    pub lost_count: u32,
    pub highest_sequence_number: u16,
    rng: ChaCha8Rng,
    unreported: Vec<PacketFeedback>,
    /// In bit/s.
    receive_rate: f64,
    last_arrival_time: Duration,
    last_feedback_time: Duration,
}

impl RtpReceiver {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            report_interval: None,
            clock_offset: Duration::from_secs(1000),
            jitter: Duration::ZERO,
            lost_count: 0,
            highest_sequence_number: 0,
            rng: ChaCha8Rng::seed_from_u64(seed),
            unreported: Vec::new(),
            receive_rate: 64_000.0,
            last_arrival_time: Duration::ZERO,
            last_feedback_time: Duration::ZERO,
        }
    }

    /// Returns a receiver report if one is due. Call it once per step; it also decays `receive_rate`.
    pub(super) fn poll_report(&mut self, now: Duration) -> Option<Feedback> {
        self.receive_rate *= 1.0 - TIME_STEP.as_secs_f64() / RATE_TIME_CONSTANT;
        if now < self.last_feedback_time + self.report_interval? {
            return None;
        }
        self.last_feedback_time = now;
        Some(Feedback::ReceiverReport(StreamReport {
            highest_sequence: self.highest_sequence_number,
            cumulative_lost: self.lost_count as i32,
        }))
    }

    pub(super) fn on_packet_lost(&mut self, sequence_number: u16) {
        self.lost_count += 1;
        self.unreported.push(PacketFeedback {
            sequence: sequence_number,
            arrival_time: None,
        });
    }

    /// Returns the packet's arrival time including jitter.
    pub(super) fn on_packet(
        &mut self,
        time: Duration,
        sequence_number: u16,
        size: Bits,
    ) -> Duration {
        let jitter = self.jitter.mul_f64(self.rng.random());
        self.last_arrival_time = self.last_arrival_time.max(time + jitter);
        self.highest_sequence_number = sequence_number;
        self.receive_rate += size.as_f64() / RATE_TIME_CONSTANT;
        self.unreported.push(PacketFeedback {
            sequence: sequence_number,
            arrival_time: Some(self.last_arrival_time + self.clock_offset),
        });
        self.last_arrival_time
    }

    /// Returns the TWCC message for the frame that the last packet completed, with its send time.
    pub(super) fn on_frame_end(&mut self) -> Option<(Duration, Feedback)> {
        if self.report_interval.is_some() {
            return None;
        }
        if self.last_feedback_time < self.last_arrival_time {
            let batch_interval = Duration::from_secs_f64(
                BITS_PER_FEEDBACK_BATCH / self.receive_rate.max(MIN_RECEIVE_RATE),
            );
            self.last_feedback_time =
                (self.last_arrival_time).max(self.last_feedback_time + batch_interval);
        }
        let feedback = Feedback::TransportWide(std::mem::take(&mut self.unreported));
        Some((self.last_feedback_time, feedback))
    }
}
