//! Stores the recent packets of one stream, and decides the response to each NACK.

use std::collections::VecDeque;
use std::time::Duration;

use ratecontrol_proto::pacer::RequestThrottle;

/// In packets: about one second at 10 Mbit/s.
pub(super) const HISTORY_SIZE: usize = 1024;
/// A packet that is lost more often indicates congestion, which more copies would worsen. Empirical.
const MAX_RETRANSMISSIONS: u8 = 3;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum NackResponse<Packet> {
    Retransmit(Packet),
    /// The packet is abandoned. A server may take seconds to request a key frame itself.
    RequestKeyFrame,
}

struct StoredPacket<Packet> {
    sequence: u16,
    packet: Packet,
    retransmission_count: u8,
    throttle: RequestThrottle,
}

pub(super) struct RetransmissionBuffer<Packet> {
    history: VecDeque<StoredPacket<Packet>>,
}

impl<Packet: Clone> RetransmissionBuffer<Packet> {
    pub fn new() -> Self {
        Self {
            history: VecDeque::new(),
        }
    }

    pub fn store_packet(&mut self, sequence: u16, packet: Packet) {
        if self.history.len() == HISTORY_SIZE {
            self.history.pop_front();
        }
        self.history.push_back(StoredPacket {
            sequence,
            packet,
            retransmission_count: 0,
            throttle: RequestThrottle::default(),
        });
    }

    /// Returns `None` for an unknown `sequence`, and within `rtt` of its last retransmission.
    pub fn handle_nack(
        &mut self,
        sequence: u16,
        now: Duration,
        rtt: Duration,
    ) -> Option<NackResponse<Packet>> {
        let stored = (self.history.iter_mut()).rfind(|stored| stored.sequence == sequence)?;
        if !stored.throttle.try_accept(now, rtt) {
            return None;
        }
        if stored.retransmission_count == MAX_RETRANSMISSIONS {
            // The key frame references none of these packets, and needs the bandwidth.
            self.history.clear();
            return Some(NackResponse::RequestKeyFrame);
        }
        stored.retransmission_count += 1;
        Some(NackResponse::Retransmit(stored.packet.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a NACK every 100 ms for 2 s, and returns the responses with their times in ms.
    fn collect_responses(
        buffer: &mut RetransmissionBuffer<u16>,
        sequence: u16,
        rtt: u64,
    ) -> Vec<(u64, NackResponse<u16>)> {
        let millis = Duration::from_millis;
        let send_nack = |now| Some((now, buffer.handle_nack(sequence, millis(now), millis(rtt))?));
        (0..2000).step_by(100).filter_map(send_nack).collect()
    }

    fn create_buffer(sequences: std::ops::Range<u16>) -> RetransmissionBuffer<u16> {
        let mut buffer = RetransmissionBuffer::new();
        sequences.for_each(|sequence| buffer.store_packet(sequence, sequence));
        buffer
    }

    #[test]
    fn retransmits_once_per_rtt_then_requests_key_frame() {
        for (rtt, interval_ms) in [(20, 100), (450, 500)] {
            let retransmissions =
                (0..3).map(|attempt| (attempt * interval_ms, NackResponse::Retransmit(7)));
            let expected = Vec::from_iter(
                retransmissions.chain([(3 * interval_ms, NackResponse::RequestKeyFrame)]),
            );
            assert_eq!(
                collect_responses(&mut create_buffer(0..10), 7, rtt),
                expected
            );
        }
    }

    #[test]
    fn one_key_frame_covers_all_earlier_losses() {
        let mut buffer = create_buffer(0..10);
        collect_responses(&mut buffer, 7, 20);
        buffer.store_packet(10, 10);
        assert_eq!(collect_responses(&mut buffer, 8, 20), []);
        assert_eq!(
            collect_responses(&mut buffer, 10, 20)[0],
            (0, NackResponse::Retransmit(10))
        );
    }
}
