//! Merges the RTCP report blocks of several streams into one report on a common sequence.

use std::collections::{BTreeMap, VecDeque};

use super::receiver_reports::StreamReport;

/// Equal to the capacity of `SentPacketHistory`.
const MAX_PACKETS: usize = 1 << 15;
/// Twice the 31 report blocks that one RTCP receiver report can hold.
const MAX_STREAMS: usize = 62;

#[derive(Debug, Default)]
pub struct CombinedReports {
    /// SSRC and RTP sequence number of each packet that no report covers yet, oldest first.
    packets: VecDeque<(u32, u16)>,
    /// Common sequence number of the newest packet.
    newest_sequence: u16,
    /// Latest cumulative loss count of each SSRC.
    cumulative_lost: BTreeMap<u32, i32>,
}

impl CombinedReports {
    /// Records a packet, and returns its number in the sequence common to all streams.
    pub fn on_packet_sent(&mut self, ssrc: u32, sequence: u16) -> u16 {
        if self.packets.len() == MAX_PACKETS {
            self.packets.pop_front();
        }
        self.packets.push_back((ssrc, sequence));
        self.newest_sequence = self.newest_sequence.wrapping_add(1);
        self.newest_sequence
    }

    /// Merges the `blocks` of one report, keyed by SSRC. Returns `None` if no block's
    /// `highest_sequence` matches a packet in flight.
    pub fn combine_blocks(&mut self, blocks: &[(u32, StreamReport)]) -> Option<StreamReport> {
        let mut last_acked_index = None;
        for &(ssrc, block) in blocks {
            let index =
                (self.packets.iter()).position(|&sent| sent == (ssrc, block.highest_sequence));
            if index.is_some()
                && (self.cumulative_lost.len() < MAX_STREAMS
                    || self.cumulative_lost.contains_key(&ssrc))
            {
                self.cumulative_lost.insert(ssrc, block.cumulative_lost);
            }
            last_acked_index = last_acked_index.max(index);
        }
        self.packets.drain(..=last_acked_index?);
        Some(StreamReport {
            highest_sequence: self.newest_sequence.wrapping_sub(self.packets.len() as u16),
            cumulative_lost: self.cumulative_lost.values().sum(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn combines_blocks_in_any_order_and_ignores_unknown_ssrc() {
        let mut reports = CombinedReports::default();
        let sequences = [(1, 700), (2, 65_535), (1, 701), (2, 0), (1, 702)]
            .map(|(ssrc, sequence)| reports.on_packet_sent(ssrc, sequence));
        let block = |ssrc, highest_sequence, cumulative_lost| {
            (
                ssrc,
                StreamReport {
                    highest_sequence,
                    cumulative_lost,
                },
            )
        };
        let combined =
            reports.combine_blocks(&[block(2, 0, 3), block(1, 701, 1), block(9, 702, 50)]);
        assert_eq!(combined, Some(block(0, sequences[3], 4).1));
        assert_eq!(reports.combine_blocks(&[block(2, 0, 3)]), None);
        assert_eq!(
            reports.combine_blocks(&[block(1, 702, 2)]),
            Some(block(0, sequences[4], 5).1)
        );
    }
}
