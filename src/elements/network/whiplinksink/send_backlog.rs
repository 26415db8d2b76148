//! The packets of one stream that have entered a session and not yet left its pacer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Half of the sequence number space, within which a number identifies one packet.
const MAX_PACKETS: usize = 1 << 15;
/// If no packet leaves for this long, the pacer has dropped the whole backlog.
const DEPARTURE_TIMEOUT: Duration = Duration::from_secs(5);

struct QueuedPacket {
    sequence: u16,
    frame_index: u64,
    enqueued_at: Instant,
}

#[derive(Default)]
pub(super) struct SendBacklog {
    packets: VecDeque<QueuedPacket>,
    last_departure: Option<Instant>,
}

impl SendBacklog {
    /// Returns the frame index of a packet that is evicted to bound the memory.
    pub fn push_packet(&mut self, sequence: u16, frame_index: u64) -> Option<u64> {
        self.packets.push_back(QueuedPacket {
            sequence,
            frame_index,
            enqueued_at: Instant::now(),
        });
        let evicted = (self.packets.len() > MAX_PACKETS).then(|| self.packets.pop_front())??;
        Some(evicted.frame_index)
    }

    /// Removes the packet that has left the pacer. A stream keeps its order, so the packets before
    /// it were dropped; their frame indices are returned. A retransmission matches no packet.
    pub fn remove_sent(&mut self, sequence: u16) -> Vec<u64> {
        let Some(index) = self
            .packets
            .iter()
            .position(|packet| packet.sequence == sequence)
        else {
            return Vec::new();
        };
        self.last_departure = Some(Instant::now());
        let dropped = self.packets.drain(..=index).take(index);
        dropped.map(|packet| packet.frame_index).collect()
    }

    /// Removes all packets, and returns their frame indices.
    pub fn remove_all(&mut self) -> Vec<u64> {
        self.packets
            .drain(..)
            .map(|packet| packet.frame_index)
            .collect()
    }

    /// Returns `None` if no packet is still expected to leave.
    pub fn oldest_age(&self) -> Option<Duration> {
        let enqueued_at = self.packets.front()?.enqueued_at;
        let last_progress = (self.last_departure).map_or(enqueued_at, |time| time.max(enqueued_at));
        (last_progress.elapsed() < DEPARTURE_TIMEOUT).then(|| enqueued_at.elapsed())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skipped_packets_are_dropped_and_retransmissions_are_ignored() {
        let mut backlog = SendBacklog::default();
        for (sequence, frame_index) in [(65_535, 1), (0, 2), (1, 2), (2, 3), (3, 4)] {
            assert_eq!(backlog.push_packet(sequence, frame_index), None);
        }
        assert!(backlog.remove_sent(65_535).is_empty());
        assert!(backlog.remove_sent(65_535).is_empty());
        assert_eq!(backlog.remove_sent(2), [2, 2]);
        assert_eq!(backlog.remove_all(), [4]);
        assert_eq!(backlog.oldest_age(), None);
    }
}
