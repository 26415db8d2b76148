//! Simulates a receiver that sends transport-wide feedback, and the return path.

use std::collections::VecDeque;
use std::time::Duration;

use ratecontrol_proto::congestion::PacketFeedback;

/// Half of the 16-bit sequence number space, so that the packets in a message are unambiguous.
const MAX_MISSING_PACKETS: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Acknowledgement {
    pub feedback: PacketFeedback,
    pub send_time: Duration,
    pub bytes: usize,
}

/// Assigns sequence numbers from 0, as `rtpsession` does.
#[derive(Debug, Default)]
pub struct FeedbackGenerator {
    next_sequence: u16,
    /// Packets not yet received. The receiver detects a loss only when a later packet arrives.
    missing: VecDeque<Acknowledgement>,
    /// Feedback messages, each with its arrival time at the sender.
    messages: VecDeque<(Duration, Vec<Acknowledgement>)>,
}

impl FeedbackGenerator {
    /// Assigns the next sequence number. The packet is missing until [`Self::on_packet_arrived`].
    pub fn on_packet_sent(&mut self, send_time: Duration, bytes: usize) -> Acknowledgement {
        let feedback = PacketFeedback {
            sequence: self.next_sequence,
            arrival_time: None,
        };
        self.next_sequence = self.next_sequence.wrapping_add(1);
        if self.missing.len() == MAX_MISSING_PACKETS {
            self.missing.pop_front();
        }
        let packet = Acknowledgement {
            feedback,
            send_time,
            bytes,
        };
        self.missing.push_back(packet);
        packet
    }

    /// Records the arrival of `packet` at `time`. `timing` is `[interval, delay]`: feedback is sent
    /// at multiples of `interval` and reaches the sender after `delay`. A late packet that was
    /// reported lost is reported again.
    pub fn on_packet_arrived(
        &mut self,
        mut packet: Acknowledgement,
        time: Duration,
        timing: [Duration; 2],
    ) {
        let [interval, delay] = timing;
        let interval_nanos = interval.as_nanos().max(1);
        let due_time =
            Duration::from_nanos(time.as_nanos().next_multiple_of(interval_nanos) as u64) + delay;
        if self
            .messages
            .back()
            .is_none_or(|&(last_due_time, _)| last_due_time < due_time)
        {
            self.messages.push_back((due_time, Vec::new()));
        }
        let (_, message) = self
            .messages
            .back_mut()
            .expect("messages is not empty after the push above");
        if let Some(index) = self.missing.iter().position(|other| *other == packet) {
            message.extend(self.missing.drain(..=index));
        }
        let existing_index = message.iter().rposition(|other| *other == packet);
        packet.feedback.arrival_time = Some(time);
        match existing_index {
            Some(index) => message[index] = packet,
            None => message.push(packet),
        }
    }

    /// Arrival time of the next message at the sender.
    pub fn next_due(&self) -> Option<Duration> {
        self.messages.front().map(|&(due_time, _)| due_time)
    }

    pub fn take_due(&mut self, now: Duration) -> Option<(Duration, Vec<Acknowledgement>)> {
        self.next_due().filter(|&due_time| due_time <= now)?;
        self.messages.pop_front()
    }
}
