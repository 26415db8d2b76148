//! History of the packets that are sent and not yet acknowledged.

use std::collections::VecDeque;
use std::time::Duration;

use crate::seconds::Seconds;
use ratecontrol_core::units::Bits;

/// Half of the 16-bit sequence number space: about three seconds at 100 Mbit/s.
const MAX_PACKETS: usize = 1 << 15;

/// Number of recent losses that a later report can still mark as received (reordered).
const MAX_RECENT_LOSSES: usize = 64;

/// Status of one packet in a transport-wide (TWCC) feedback message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketFeedback {
    pub sequence: u16,
    /// Arrival time on the receiver's clock; `None` if the packet is reported missing.
    pub arrival_time: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct SentPacket {
    pub send_time: Seconds,
    pub bits: Bits,
    /// Whether the send rate was far below the estimate when the packet was sent.
    pub is_app_limited: bool,
}

/// A packet that feedback reports as received.
#[derive(Clone, Copy, Debug)]
pub(super) struct AckedPacket {
    /// `packet.bits` includes the preceding packets whose feedback was lost.
    pub packet: SentPacket,
    /// Arrival time on the receiver's clock. It is capped at the arrival time of any packet sent
    /// later, because a FIFO queue cannot cause reordering.
    pub arrival_time: Seconds,
    /// Number of packets lost directly before this one.
    pub lost_count: u32,
    pub lost_bits: Bits,
}

/// Packets in flight, indexed by a 16-bit sequence number that may have gaps and wrap around.
#[derive(Debug, Default)]
pub(super) struct SentPacketHistory {
    packets: VecDeque<(u64, SentPacket)>,
    /// Extended (unwrapped) sequence number of the newest packet.
    newest_sequence: u64,
    bits_in_flight: Bits,
    recent_losses: VecDeque<u16>,
}

impl SentPacketHistory {
    pub fn bits_in_flight(&self) -> Bits {
        self.bits_in_flight
    }

    pub fn packets(&self) -> impl Iterator<Item = &SentPacket> {
        self.packets.iter().map(|(_, packet)| packet)
    }

    pub fn add_packet(&mut self, sequence: u16, packet: SentPacket) {
        let step = sequence.wrapping_sub(self.newest_sequence as u16);
        // A repeated or decreasing sequence number starts a new sequence.
        if step == 0 || usize::from(step) > MAX_PACKETS {
            *self = Self::default();
        }
        self.newest_sequence += u64::from(sequence.wrapping_sub(self.newest_sequence as u16));
        if self.packets.len() == MAX_PACKETS {
            self.pop_oldest();
        }
        self.packets.push_back((self.newest_sequence, packet));
        self.bits_in_flight += packet.bits;
    }

    /// Removes every packet up to the newest one that `feedback` reports as received, and returns
    /// the received ones. Entries for packets not in flight, as in duplicated or reordered
    /// feedback, are ignored.
    pub fn apply_feedback(&mut self, feedback: &[PacketFeedback]) -> Vec<AckedPacket> {
        let mut statuses: Vec<_> = (feedback.iter())
            .filter_map(|status| Some((self.find_index(status.sequence)?, status.arrival_time)))
            .collect();
        statuses.sort_by_key(|&(index, arrival_time)| (index, arrival_time.is_none()));
        statuses.dedup_by_key(|&mut (index, _)| index);
        let Some(&(last_index, _)) = statuses
            .iter()
            .rfind(|(_, arrival_time)| arrival_time.is_some())
        else {
            return Vec::new();
        };

        let mut statuses = statuses.into_iter().peekable();
        let (mut acked_packets, mut unreported_bits) = (Vec::new(), Bits::ZERO);
        let (mut lost_count, mut lost_bits) = (0, Bits::ZERO);
        for index in 0..=last_index {
            let Some((sequence, mut packet)) = self.pop_oldest() else {
                break;
            };
            match statuses.next_if(|&(next, _)| next == index) {
                None => unreported_bits += packet.bits,
                Some((_, None)) => {
                    lost_count += 1;
                    lost_bits += packet.bits;
                    self.recent_losses.push_back(sequence);
                }
                Some((_, Some(arrival_time))) => {
                    packet.bits += std::mem::take(&mut unreported_bits);

                    acked_packets.push(AckedPacket {
                        packet,
                        arrival_time: arrival_time.into(),
                        lost_count: std::mem::take(&mut lost_count),
                        lost_bits: std::mem::take(&mut lost_bits),
                    });
                }
            }
        }
        (self.recent_losses).drain(..self.recent_losses.len().saturating_sub(MAX_RECENT_LOSSES));
        let mut max_arrival_time = Seconds::INFINITY;
        for acked in acked_packets.iter_mut().rev() {
            max_arrival_time = max_arrival_time.min(acked.arrival_time);
            acked.arrival_time = max_arrival_time;
        }
        acked_packets
    }

    /// Removes the entries of `recent_losses` that `feedback` reports as received, and returns
    /// their count.
    pub fn take_spurious_losses(&mut self, feedback: &[PacketFeedback]) -> u32 {
        let previous_count = self.recent_losses.len();
        let first_sequence = feedback.first().map_or(0, |status| status.sequence);
        self.recent_losses.retain(|&sequence| {
            (feedback.get(usize::from(sequence.wrapping_sub(first_sequence))))
                .is_none_or(|status| status.sequence != sequence || status.arrival_time.is_none())
        });
        (previous_count - self.recent_losses.len()) as u32
    }

    /// Removes and returns every packet up to and including `sequence`, if that is in flight.
    pub fn remove_through(&mut self, sequence: u16) -> Vec<SentPacket> {
        let count = self.find_index(sequence).map_or(0, |index| index + 1);
        (0..count)
            .filter_map(|_| Some(self.pop_oldest()?.1))
            .collect()
    }

    fn find_index(&self, sequence: u16) -> Option<usize> {
        let age = (self.newest_sequence as u16).wrapping_sub(sequence);
        let sequence = self.newest_sequence.checked_sub(age.into())?;
        (self.packets)
            .binary_search_by_key(&sequence, |&(sequence, _)| sequence)
            .ok()
    }

    fn pop_oldest(&mut self) -> Option<(u16, SentPacket)> {
        let (sequence, packet) = self.packets.pop_front()?;
        self.bits_in_flight = self.bits_in_flight.saturating_sub(packet.bits);
        Some((sequence as u16, packet))
    }
}
