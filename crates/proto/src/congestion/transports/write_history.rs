//! Cumulative bits written to a transport, by time.

use std::collections::VecDeque;

use crate::seconds::Seconds;
use ratecontrol_core::units::Bits;

/// Memory bound: several seconds of packets at 100 Mbit/s.
const MAX_RECORDS: usize = 1 << 15;

/// Cumulative sizes up to and including one buffer.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::congestion) struct WriteRecord {
    pub time: Seconds,
    pub payload_bits: Bits,
    pub wire_bits: Bits,
}

#[derive(Debug, Default)]
pub(in crate::congestion) struct WriteHistory {
    /// Record of the newest acknowledged buffer; `pending` holds the later ones.
    pub last_acked: WriteRecord,
    pending: VecDeque<WriteRecord>,
}

impl WriteHistory {
    pub fn add_buffer(&mut self, time: Seconds, payload_bits: Bits, wire_bits: Bits) {
        if self.pending.len() == MAX_RECORDS {
            self.pending.pop_front();
        }
        let last = self.newest();
        self.pending.push_back(WriteRecord {
            time,
            payload_bits: last.payload_bits + payload_bits,
            wire_bits: last.wire_bits + wire_bits,
        });
    }

    pub fn newest(&self) -> WriteRecord {
        *self.pending.back().unwrap_or(&self.last_acked)
    }

    pub fn oldest_pending(&self) -> Option<WriteRecord> {
        self.pending.front().copied()
    }

    pub fn bits_in_flight(&self) -> Bits {
        self.newest()
            .wire_bits
            .saturating_sub(self.last_acked.wire_bits)
    }

    /// Adds `count` retransmissions of the mean size in flight, and returns their total size.
    pub fn add_retransmissions(&mut self, time: Seconds, count: u64) -> Bits {
        let mean_size = Bits(self.bits_in_flight().0 / self.pending.len().max(1) as u64);
        let count = count.min(MAX_RECORDS as u64);
        (0..count).for_each(|_| self.add_buffer(time, Bits::ZERO, mean_size));
        Bits(count * mean_size.0)
    }

    /// Acknowledges the leading records for which `is_acked` holds, and returns their count.
    pub fn acknowledge_while(&mut self, is_acked: impl Fn(&WriteRecord) -> bool) -> usize {
        let count = self.pending.partition_point(is_acked);
        self.last_acked = self
            .pending
            .drain(..count)
            .next_back()
            .unwrap_or(self.last_acked);
        count
    }
}
