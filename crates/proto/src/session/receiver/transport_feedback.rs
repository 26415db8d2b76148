//! Records the arrival times on one path, and schedules transport-wide feedback.

use std::collections::VecDeque;
use std::time::Duration;

use crate::session::wire::rtcp::RtcpWriter;

/// Delay from the first unreported packet to its feedback. After a gap, a frame's end or
/// `MAX_UNREPORTED_PACKETS`, only `MIN_FEEDBACK_INTERVAL` applies.
const FEEDBACK_DELAY: Duration = Duration::from_millis(10);
const MAX_UNREPORTED_PACKETS: usize = 100;
const MIN_FEEDBACK_INTERVAL: Duration = Duration::from_millis(4);
/// Feedback can be lost too. For a native sender, each message repeats this many earlier messages,
/// up to `MAX_REPEATED_PACKETS` packets.
const REPEATED_MESSAGES: usize = 12;
const MAX_REPEATED_PACKETS: usize = 300;
/// Within `LOSSY_PERIOD` of a loss, the last message before a pause is repeated this many times.
const TAIL_REPEATS: u8 = 2;
const REPEAT_INTERVAL: Duration = Duration::from_millis(25);
const LOSSY_PERIOD: Duration = Duration::from_secs(10);
/// The history is cleared after a larger gap in sequence numbers, or after `MAX_ARRIVAL_GAP`
/// without a packet.
const MAX_SEQUENCE_GAP: usize = 2048;
const MAX_ARRIVAL_GAP: Duration = Duration::from_secs(4);

#[derive(Debug, Default)]
pub(super) struct FeedbackGenerator {
    /// Indexed from the transport-wide sequence number `first_sequence`.
    arrival_times: VecDeque<Option<Duration>>,
    first_sequence: u16,
    /// The number of packets that each of the recent messages reported for the first time.
    reported_counts: VecDeque<usize>,
    unreported_count: usize,
    due_time: Option<Duration>,
    last_arrival: Duration,
    last_message: Duration,
    last_gap: Option<Duration>,
    remaining_repeats: u8,
    message_count: u8,
    pub received_count: u64,
    pub lost_count: u64,
}

impl FeedbackGenerator {
    pub fn due_time(&self) -> Option<Duration> {
        self.due_time
    }

    pub fn on_packet(&mut self, now: Duration, sequence: u16, is_urgent: bool) {
        let (index, end) = (
            sequence.wrapping_sub(self.first_sequence) as i16,
            self.arrival_times.len(),
        );
        let is_out_of_range = usize::from(index.unsigned_abs()) > end + MAX_SEQUENCE_GAP;
        if self.received_count == 0 || is_out_of_range || now > self.last_arrival + MAX_ARRIVAL_GAP
        {
            // After a pause the gap must be reported, but the old arrival times exceed the range of
            // a delta.
            let gap = usize::try_from(index)
                .ok()
                .filter(|_| self.received_count > 0 && !is_out_of_range);
            let gap = gap.and_then(|index| index.checked_sub(end)).unwrap_or(0);
            (self.first_sequence, self.unreported_count) = (sequence.wrapping_sub(gap as u16), 0);
            self.arrival_times.clear();
            self.reported_counts.clear();
        }
        let Ok(index) = usize::try_from(sequence.wrapping_sub(self.first_sequence) as i16) else {
            return;
        };
        let added = (index + 1).saturating_sub(self.arrival_times.len());
        self.arrival_times
            .resize(self.arrival_times.len() + added, None);
        if self.arrival_times[index].is_some() {
            return;
        }
        self.arrival_times[index] = Some(now);
        self.lost_count = (self.lost_count + added as u64).saturating_sub(1);
        (
            self.unreported_count,
            self.received_count,
            self.last_arrival,
        ) = (self.unreported_count + added, self.received_count + 1, now);
        if added > 1 {
            self.last_gap = Some(now);
        }
        let due = match is_urgent || added != 1 || self.unreported_count >= MAX_UNREPORTED_PACKETS {
            true => self.last_message + MIN_FEEDBACK_INTERVAL,
            false => now + FEEDBACK_DELAY,
        };
        self.due_time = Some(self.due_time.map_or(due, |scheduled| scheduled.min(due)));
        self.remaining_repeats = TAIL_REPEATS;
    }

    /// Appends a feedback message to `writer`. Unless the sender `is_native`, each packet is
    /// reported once.
    pub fn write_feedback(
        &mut self,
        now: Duration,
        writer: RtcpWriter,
        media_ssrc: u32,
        is_native: bool,
    ) -> RtcpWriter {
        let (repeated_messages, max_repeated) = if is_native {
            (REPEATED_MESSAGES, MAX_REPEATED_PACKETS)
        } else {
            (0, 0)
        };
        while self.reported_counts.len() > repeated_messages
            || self.arrival_times.len() - self.unreported_count > max_repeated
        {
            let count = self
                .reported_counts
                .pop_front()
                .unwrap_or(self.arrival_times.len() - self.unreported_count);
            self.arrival_times.drain(..count);
            self.first_sequence = self.first_sequence.wrapping_add(count as u16);
        }
        if self.unreported_count > 0 {
            self.reported_counts
                .push_back(std::mem::take(&mut self.unreported_count));
        }
        let is_lossy = self.last_gap.is_some_and(|gap| now < gap + LOSSY_PERIOD);
        self.due_time =
            (is_native && is_lossy && self.remaining_repeats > 0).then_some(now + REPEAT_INTERVAL);
        (self.remaining_repeats, self.last_message) =
            (self.remaining_repeats.saturating_sub(1), now);
        if self.arrival_times.is_empty() {
            return writer;
        }
        self.message_count = self.message_count.wrapping_add(1);
        writer.add_transport_feedback(
            media_ssrc,
            (self.first_sequence, self.message_count),
            self.arrival_times.make_contiguous(),
        )
    }
}
