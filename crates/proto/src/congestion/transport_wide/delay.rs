//! Splits each packet's delay into base delay, queuing delay and the receiver's ACK delay.

use crate::congestion::packet_history::AckedPacket;
use crate::seconds::{Seconds, WindowedMin};

/// Window of the minimum delays: long enough to include an empty queue, and short enough to keep
/// clock drift small.
const BASE_DELAY_WINDOW: Seconds = Seconds(15.0);
/// Allowed timing error between sender and receiver.
const CLOCK_TOLERANCE: Seconds = Seconds::from_millis(20);
/// Messages within this interval arrived in one RTCP packet; the first has the longest ACK delay.
const BATCH_INTERVAL: Seconds = Seconds::from_millis(3);
/// EWMA gain of the ACK delay's mean and deviation, per batch.
const ACK_DELAY_GAIN: f64 = 0.1;
/// Mean deviations added to the mean ACK delay. It is small because treating feedback as overdue
/// too early only makes a frame slightly smaller.
const ACK_DELAY_DEVIATION_FACTOR: f64 = 0.6;

/// Timing of one packet at the bottleneck, on the sender's clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct DelaySample {
    pub bits: f64,
    pub send_time: Seconds,
    /// One-way delay in excess of the base delay.
    pub queuing_delay: Seconds,
    pub is_app_limited: bool,
}

impl DelaySample {
    pub fn departure_time(&self) -> Seconds {
        self.send_time + self.queuing_delay
    }
}

#[derive(Debug)]
pub(super) struct DelayEstimator {
    /// Includes the offset between the sender's and the receiver's clocks.
    min_one_way_delay: WindowedMin,
    min_rtt: WindowedMin,
    /// Mean and mean deviation of the time for which the receiver delays feedback.
    ack_delay: Option<(Seconds, Seconds)>,
    last_feedback_time: Seconds,
}

impl Default for DelayEstimator {
    fn default() -> Self {
        Self {
            min_one_way_delay: WindowedMin::new(BASE_DELAY_WINDOW),
            min_rtt: WindowedMin::new(BASE_DELAY_WINDOW),
            ack_delay: None,
            last_feedback_time: Seconds::NEG_INFINITY,
        }
    }
}

impl DelayEstimator {
    /// RTT without queuing delay.
    pub fn min_rtt(&self) -> Seconds {
        self.min_rtt.get()
    }

    /// Expected maximum time from a packet's departure from the bottleneck to its feedback.
    pub fn feedback_delay(&self) -> Seconds {
        let (mean, deviation) = self.ack_delay.unwrap_or_default();
        self.min_rtt() + mean + ACK_DELAY_DEVIATION_FACTOR * deviation
    }

    /// Adds `increase` to the base one-way delay and to the minimum RTT.
    pub fn increase_base_delay(&mut self, now: Seconds, increase: Seconds) {
        self.min_one_way_delay
            .reset(now, self.min_one_way_delay.get() + increase);
        self.min_rtt.reset(now, self.min_rtt() + increase);
    }

    /// Returns one sample for each of `acked_packets`, which belong to a message received at `now`.
    pub fn measure_delays(
        &mut self,
        now: Seconds,
        acked_packets: &[AckedPacket],
    ) -> Vec<DelaySample> {
        let samples: Vec<_> = (acked_packets.iter())
            .map(|acked| self.measure_packet(now, acked))
            .collect();
        let starts_batch =
            now - std::mem::replace(&mut self.last_feedback_time, now) > BATCH_INTERVAL;
        if let (true, Some(first), Some(last)) = (starts_batch, samples.first(), samples.last()) {
            // Using the send time excludes any stall between the first and the last packet.
            let ack_delay =
                (now - first.send_time - last.queuing_delay - self.min_rtt()).non_negative();
            let (mean, deviation) = self.ack_delay.get_or_insert((ack_delay, 0.5 * ack_delay));
            *deviation += ACK_DELAY_GAIN * ((ack_delay - *mean).abs() - *deviation);
            *mean += ACK_DELAY_GAIN * (ack_delay - *mean);
        }
        samples
    }

    fn measure_packet(&mut self, now: Seconds, acked: &AckedPacket) -> DelaySample {
        let send_time = acked.packet.send_time;
        let (one_way_delay, rtt) = (acked.arrival_time - send_time, now - send_time);
        self.min_rtt.add(now, rtt.non_negative());
        // The queuing delay cannot exceed the packet's RTT, nor be below minus the minimum RTT.
        // Outside this range the receiver's clock has wrapped or restarted, or the feedback is
        // invalid.
        let valid_range = Seconds::ZERO - self.min_rtt() - CLOCK_TOLERANCE..=rtt + CLOCK_TOLERANCE;
        match valid_range.contains(&(one_way_delay - self.min_one_way_delay.get())) {
            true => self.min_one_way_delay.add(now, one_way_delay),
            false => self.min_one_way_delay.reset(now, one_way_delay),
        }
        DelaySample {
            bits: acked.packet.bits.as_f64(),
            send_time,
            queuing_delay: one_way_delay - self.min_one_way_delay.get(),
            is_app_limited: acked.packet.is_app_limited,
        }
    }
}
