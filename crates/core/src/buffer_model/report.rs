//! Link reports and events, and the ingress counters that a link keeps for them.

use std::time::Duration;

use crate::units::{BitRate, Bits};

/// Bit and packet counts on the wire, including headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub bits: Bits,
    pub packets: u64,
}

impl Traffic {
    pub(super) fn since(self, earlier: Self) -> Self {
        Self {
            bits: self.bits.saturating_sub(earlier.bits),
            packets: self.packets.saturating_sub(earlier.packets),
        }
    }
}

/// Cumulative traffic that has entered a link since its last flush, including dropped packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IngressCounters {
    /// Running time of the first frame counted.
    pub first_frame: Option<Duration>,
    /// Running time of the newest frame counted, which may be incomplete.
    pub last_frame: Option<Duration>,
    /// Arrival time of the first packet of `last_frame`, if the link reports it.
    pub last_arrival: Option<Duration>,
    pub total: Traffic,
    /// The part of `total` that precedes `last_frame`.
    pub completed: Traffic,
    pub largest_packet: Bits,
}

impl IngressCounters {
    /// Whether all packets of completed frames have the same size, as from a muxer that fills
    /// packets.
    pub(super) fn has_only_full_packets(&self) -> bool {
        let Traffic { bits, packets } = self.completed;
        packets > 1 && bits.0 == packets.saturating_mul(self.largest_packet.0)
    }

    /// Counts an arriving packet of `wire_bits`. `frame_time` is the running time of its PTS.
    pub fn count_packet(&mut self, frame_time: Option<Duration>, wire_bits: Bits) {
        self.first_frame = self.first_frame.or(frame_time);
        if frame_time > self.last_frame {
            self.last_frame = frame_time;
            self.completed = self.total;
        }
        self.total.bits += wire_bits;
        self.total.packets += 1;
        self.largest_packet = self.largest_packet.max(wire_bits);
    }

    /// Like [`Self::count_packet`], and records `now` as the arrival time of a new frame.
    pub fn count_arrival(&mut self, now: Duration, frame_time: Option<Duration>, wire_bits: Bits) {
        if frame_time > self.last_frame {
            self.last_arrival = Some(now);
        }
        self.count_packet(frame_time, wire_bits);
    }
}

/// Whether a link's receiver responds. With several links, only those in the highest state control
/// the encoder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReceiverState {
    Absent,
    /// The receiver is connected, but its feedback is overdue.
    Stalled,
    Responsive,
}

/// A link's reply to the link query, in wire bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkReport {
    /// Running time at which `backlog` was measured. It may differ from the queried time; the
    /// client drains `backlog` at `rate` from `at` on. Uncounted frames cannot start transmission
    /// before `at`, so a link that runs on a clock never reports a past time.
    pub at: Duration,
    /// `None` if the link has no rate limit.
    pub rate: Option<BitRate>,
    pub backlog: Bits,
    pub counters: IngressCounters,
    /// Whether the receiver requests key frames when needed, which makes periodic ones unnecessary.
    pub receiver_requests_key_frames: bool,
}

impl LinkReport {
    /// Merges this link with the `next` one downstream: the sum of the backlogs at the lower rate.
    pub fn merge_serial(self, next: Self) -> Self {
        let at = self.at.max(next.at);
        Self {
            at,
            rate: self.rate.into_iter().chain(next.rate).min(),
            backlog: self.backlog_at(at) + next.backlog_at(at),
            counters: self.counters,
            receiver_requests_key_frames: self.receiver_requests_key_frames
                || next.receiver_requests_key_frames,
        }
    }

    /// Like [`Self::merge_serial`], for a pacer with `queued` bits in its queue. The remainder of
    /// the pacer's backlog is the packet in transmission, which `next` also counts.
    pub fn merge_after_pacer(self, queued: Bits, next: Self) -> Self {
        let merged = self.merge_serial(next);
        let pacer_backlog = self.backlog_at(merged.at);
        Self {
            backlog: pacer_backlog.max(pacer_backlog.min(queued) + next.backlog_at(merged.at)),
            ..merged
        }
    }

    /// Merges two links that each carry the whole stream: the lower rate and the longer queueing
    /// delay.
    pub fn merge_parallel(self, other: Self) -> Self {
        let at = self.at.max(other.at);
        let queueing_delay = |link: &Self| link.rate.map(|rate| rate.time_for(link.backlog_at(at)));
        let rate = self.rate.into_iter().chain(other.rate).min();
        let backlog = rate.zip(queueing_delay(&self).max(queueing_delay(&other)));
        Self {
            at,
            rate,
            backlog: backlog.map_or(Bits::ZERO, |(rate, queueing_delay)| {
                rate.bits_in(queueing_delay)
            }),
            counters: self.counters,
            receiver_requests_key_frames: self.receiver_requests_key_frames
                && other.receiver_requests_key_frames,
        }
    }

    /// Returns the backlog remaining at `time` if no data is added.
    pub fn backlog_at(&self, time: Duration) -> Bits {
        let elapsed = time.saturating_sub(self.at);
        let drained = self.rate.map_or(Bits::ZERO, |rate| rate.bits_in(elapsed));
        self.backlog.saturating_sub(drained)
    }
}

/// An unsolicited update from a link, or from an application that manages one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// The send queue holds `backlog` at running time `at`.
    Occupancy { at: Duration, backlog: Bits },
    /// The effective data rate (EDR) is `rate` from running time `at` on.
    DataRate { at: Duration, rate: BitRate },
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn serial_links_sum_their_backlogs_at_the_lower_rate() {
        let link = |at, rate: Option<u64>, backlog| LinkReport {
            at: Duration::from_millis(at),
            rate: rate.map(BitRate),
            backlog: Bits(backlog),
            ..LinkReport::default()
        };
        assert_eq!(
            link(0, Some(100_000), 5000).merge_serial(link(10, Some(50_000), 700)),
            link(10, Some(50_000), 4700)
        );
        assert_eq!(
            link(10, None, 300).merge_serial(link(10, Some(50_000), 700)),
            link(10, Some(50_000), 1000)
        );
    }
}
