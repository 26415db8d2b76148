//! Selective-repeat ARQ: segments buffers (SDUs) into fixed-size payloads (PDUs), retransmits
//! failed PDUs and reassembles the SDUs.
//!
//! SDUs share PDUs, so a PDU is padded only when the queue is empty. Sequence numbers and
//! acknowledgements are assumed to be error-free.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::delivery_result::DeliveryResult;
use super::packet::{Combiner, PAYLOAD_BYTES, Packet, PacketKind, Payload};
use ratecontrol_core::control::frame::asrc::AckHistory;
use ratecontrol_core::units::Bits;

/// Service data unit: a buffer in transit.
struct Sdu {
    bytes: Arc<[u8]>,
    /// Latest useful arrival time.
    deadline: Duration,
    /// Number of bytes packed into PDUs, and number of bytes received.
    packed_bytes: usize,
    received_bytes: usize,
    corrupted_bytes: Option<Vec<u8>>,
    /// Time and result of the delivery or discard; `None` while pending.
    completion: Option<(Duration, DeliveryResult)>,
}

/// The byte range of one SDU that a PDU carries.
struct Segment {
    sdu_index: u64,
    byte_range: Range<usize>,
}

/// Protocol data unit: a payload that is not yet acknowledged.
struct Pdu {
    payload: Payload,
    segments: Vec<Segment>,
    transmission_count: u32,
    combiner: Combiner,
}

struct InFlight {
    /// Time of the acknowledgement or of the retransmission timeout.
    ack_time: Duration,
    failed_pdu: Option<Pdu>,
}

#[derive(Default)]
pub(super) struct Arq {
    sdus: VecDeque<Sdu>,
    /// Indices of the SDU at the front of `sdus`, and of the first SDU that may have unpacked
    /// bytes.
    first_index: u64,
    packing_index: u64,
    in_flight: VecDeque<InFlight>,
    retransmit_queue: VecDeque<Pdu>,
    /// Release time of the last SDU returned by `pop_result`.
    last_release_time: Duration,
    history: AckHistory,
}

impl Arq {
    pub fn enqueue(&mut self, now: Duration, bytes: &[u8], deadline: Duration) {
        let arrived = DeliveryResult::Arrived {
            time: now,
            corrupted_bytes: None,
        };
        self.sdus.push_back(Sdu {
            bytes: bytes.into(),
            deadline,
            packed_bytes: 0,
            received_bytes: 0,
            corrupted_bytes: None,
            completion: bytes.is_empty().then_some((now, arrived)),
        });
    }

    /// Returns the SDU at `sdu_index`, unless it is complete.
    fn pending_sdu(&self, sdu_index: u64) -> Option<&Sdu> {
        let sdu = self
            .sdus
            .get(sdu_index.checked_sub(self.first_index)? as usize)?;
        sdu.completion.is_none().then_some(sdu)
    }

    fn pending_sdu_mut(&mut self, sdu_index: u64) -> Option<&mut Sdu> {
        self.pending_sdu(sdu_index)?;
        self.sdus.get_mut((sdu_index - self.first_index) as usize)
    }

    fn has_pending_sdu(&self, pdu: &Pdu) -> bool {
        pdu.segments
            .iter()
            .any(|entry| self.pending_sdu(entry.sdu_index).is_some())
    }

    /// Drops the SDUs whose deadline is before `arrival`.
    pub fn expire_sdus(&mut self, arrival: Duration) {
        // Deadlines increase along the queue, except for SDUs without one (`Duration::MAX`).
        let may_expire = |sdu: &&mut Sdu| sdu.deadline < arrival || sdu.deadline == Duration::MAX;
        for sdu in self.sdus.iter_mut().take_while(may_expire) {
            if sdu.deadline < arrival {
                sdu.completion
                    .get_or_insert((sdu.deadline, DeliveryResult::Dropped));
            }
        }
    }

    /// Processes the acknowledgements and timeouts up to `now`.
    pub fn process_acks(&mut self, now: Duration, max_retransmissions: u32) {
        while let Some(ack_time) = self.next_ack_time().filter(|&time| time <= now) {
            let failed_pdu = self.in_flight.pop_front().and_then(|pdu| pdu.failed_pdu);
            self.history.record(1, failed_pdu.is_none().into());
            match failed_pdu {
                Some(pdu) if pdu.transmission_count > max_retransmissions => {
                    for segment in pdu.segments {
                        if let Some(sdu) = self.pending_sdu_mut(segment.sdu_index) {
                            sdu.completion =
                                Some((ack_time.min(sdu.deadline), DeliveryResult::Lost));
                        }
                    }
                }
                Some(pdu) => self.retransmit_queue.push_back(pdu),
                None => {}
            }
        }
    }

    /// Transmits one PDU in the slot at `now`, retransmissions first. Returns `false` if there is
    /// none.
    pub fn transmit(
        &mut self,
        now: Duration,
        delay: Duration,
        channel: impl FnOnce(&mut Packet),
    ) -> bool {
        let Some(mut pdu) = self.pop_retransmission().or_else(|| self.pack_pdu()) else {
            return false;
        };
        let kind = [PacketKind::Data, PacketKind::Parity][pdu.transmission_count as usize % 2];
        pdu.transmission_count += 1;
        let mut coded_packet = Packet::new(&pdu.payload, kind);
        channel(&mut coded_packet);
        let received = pdu.combiner.receive_packet(coded_packet);
        if let Some(payload) = &received {
            self.reassemble(&pdu.segments, payload, now + delay);
        }
        self.in_flight.push_back(InFlight {
            ack_time: now + 2 * delay,
            failed_pdu: received.is_none().then_some(pdu),
        });
        true
    }

    fn pop_retransmission(&mut self) -> Option<Pdu> {
        loop {
            let pdu = self.retransmit_queue.pop_front()?;
            if self.has_pending_sdu(&pdu) {
                return Some(pdu);
            }
        }
    }

    fn pack_pdu(&mut self) -> Option<Pdu> {
        let (mut payload, mut segments, mut filled_bytes) = ([0; PAYLOAD_BYTES], Vec::new(), 0);
        while filled_bytes < PAYLOAD_BYTES
            && self.packing_index < self.first_index + self.sdus.len() as u64
        {
            let sdu_index = self.packing_index;
            let Some(sdu) = self
                .pending_sdu_mut(sdu_index)
                .filter(|entry| entry.packed_bytes < entry.bytes.len())
            else {
                self.packing_index += 1;
                continue;
            };
            let length = (sdu.bytes.len() - sdu.packed_bytes).min(PAYLOAD_BYTES - filled_bytes);
            let bytes = sdu.packed_bytes..sdu.packed_bytes + length;
            payload[filled_bytes..][..length].copy_from_slice(&sdu.bytes[bytes.clone()]);
            sdu.packed_bytes += length;
            filled_bytes += length;
            segments.push(Segment {
                sdu_index,
                byte_range: bytes,
            });
        }
        (filled_bytes > 0).then(|| Pdu {
            payload,
            segments,
            transmission_count: 0,
            combiner: Combiner::default(),
        })
    }

    fn reassemble(&mut self, segments: &[Segment], mut payload: &[u8], time: Duration) {
        for segment in segments {
            let bytes;
            (bytes, payload) = payload.split_at(segment.byte_range.len());
            let Some(sdu) = self.pending_sdu_mut(segment.sdu_index) else {
                continue;
            };
            if *bytes != sdu.bytes[segment.byte_range.clone()] {
                let corrupted_bytes = sdu
                    .corrupted_bytes
                    .get_or_insert_with(|| sdu.bytes.to_vec());
                corrupted_bytes[segment.byte_range.clone()].copy_from_slice(bytes);
            }
            sdu.received_bytes += bytes.len();
            if sdu.received_bytes == sdu.bytes.len() {
                let corrupted_bytes = sdu.corrupted_bytes.take();
                sdu.completion = Some((
                    time,
                    DeliveryResult::Arrived {
                        time,
                        corrupted_bytes,
                    },
                ));
            }
        }
    }

    /// Time at which the receiver releases the oldest SDU; `None` while it is pending.
    pub fn next_release(&self) -> Option<Duration> {
        let (time, _) = self.sdus.front()?.completion.as_ref()?;
        Some(self.last_release_time.max(*time))
    }

    /// Returns the result of the oldest SDU, if it is released by `now`. SDUs are released in
    /// order.
    pub fn pop_result(&mut self, now: Duration) -> Option<DeliveryResult> {
        self.last_release_time = self.next_release().filter(|&time| time <= now)?;
        let sdu = self.sdus.pop_front()?;
        self.first_index += 1;
        Some(match sdu.completion?.1 {
            DeliveryResult::Arrived { .. } if self.last_release_time > sdu.deadline => {
                DeliveryResult::Dropped
            }
            DeliveryResult::Arrived {
                corrupted_bytes, ..
            } => DeliveryResult::Arrived {
                time: self.last_release_time,
                corrupted_bytes,
            },
            result => result,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.sdus.is_empty()
    }

    pub fn next_ack_time(&self) -> Option<Duration> {
        self.in_flight.front().map(|packet| packet.ack_time)
    }

    /// Bits queued for transmission or retransmission.
    pub fn backlog(&self) -> Bits {
        let pending = self.sdus.iter().filter(|sdu| sdu.completion.is_none());
        let unsent_bytes: usize = pending.map(|sdu| sdu.bytes.len() - sdu.packed_bytes).sum();
        let retransmission_count = self
            .retransmit_queue
            .iter()
            .filter(|entry| self.has_pending_sdu(entry))
            .count();
        Bits::from_bytes(unsent_bytes + retransmission_count * PAYLOAD_BYTES)
    }

    pub fn history(&self) -> &AckHistory {
        &self.history
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOT: Duration = Duration::from_millis(10);

    /// Runs 20 slots with an RTT of two slots, and corrupts the slots for which `is_corrupt` holds.
    fn run_slots(
        arq: &mut Arq,
        max_retransmissions: u32,
        is_corrupt: impl Fn(u32) -> bool,
    ) -> Vec<DeliveryResult> {
        for slot in 0..20 {
            arq.process_acks(SLOT * slot, max_retransmissions);
            arq.expire_sdus(SLOT * (slot + 1));
            arq.transmit(SLOT * slot, SLOT, |packet| {
                if is_corrupt(slot) {
                    (0..400).step_by(3).for_each(|bit| packet.flip_bit(bit));
                }
            });
        }
        std::iter::from_fn(|| arq.pop_result(Duration::MAX)).collect()
    }

    fn make_arq(sdus: &[(usize, u32)]) -> Arq {
        let mut arq = Arq::default();
        for &(size, deadline) in sdus {
            let bytes: Vec<u8> = (0..size).map(|index| index as u8).collect();
            arq.enqueue(Duration::ZERO, &bytes, SLOT * deadline);
        }
        arq
    }

    fn arrived_at_slot(slot_count: u32) -> DeliveryResult {
        DeliveryResult::Arrived {
            time: SLOT * slot_count,
            corrupted_bytes: None,
        }
    }

    #[test]
    fn pdu_carries_several_sdus() {
        let mut arq = make_arq(&[(70, 20), (0, 20), (30, 20), (1, 20)]);
        assert_eq!(
            run_slots(&mut arq, 9, |_| false),
            [2, 2, 2, 3].map(arrived_at_slot)
        );
    }

    #[test]
    fn only_failed_pdu_is_retransmitted_and_order_is_kept() {
        let mut arq = make_arq(&[(50, 20), (50, 20), (50, 20)]);
        assert_eq!(
            run_slots(&mut arq, 9, |slot| slot == 0),
            [3, 3, 4].map(arrived_at_slot)
        );
        assert_eq!(arq.history().totals(), (4, 3));
    }

    #[test]
    fn sdu_is_lost_at_retransmission_limit() {
        let mut arq = make_arq(&[(50, 20)]);
        assert_eq!(run_slots(&mut arq, 2, |_| true), [DeliveryResult::Lost]);
        assert_eq!(arq.history().totals(), (3, 0));
    }

    #[test]
    fn expired_sdu_uses_no_further_slots() {
        let mut arq = make_arq(&[(500, 3), (50, 20)]);
        assert_eq!(
            run_slots(&mut arq, 9, |_| false),
            [DeliveryResult::Dropped, arrived_at_slot(4)]
        );
    }

    #[test]
    fn shared_pdu_is_retransmitted_after_one_sdu_expires() {
        let mut arq = make_arq(&[(25, 2), (25, 20)]);
        assert_eq!(
            run_slots(&mut arq, 9, |slot| slot < 4),
            [DeliveryResult::Dropped, arrived_at_slot(5)]
        );
    }

    #[test]
    fn backlog_includes_failed_pdus() {
        let mut arq = make_arq(&[(120, 20)]);
        arq.transmit(Duration::ZERO, SLOT, |packet| packet.flip_bit(0));
        assert_eq!(arq.backlog(), Bits::from_bytes(70));
        arq.process_acks(2 * SLOT, 9);
        assert_eq!(arq.backlog(), Bits::from_bytes(120));
    }

    #[test]
    fn undetected_errors_are_delivered() {
        let mut arq = make_arq(&[(2, 20)]);
        arq.transmit(Duration::ZERO, SLOT, |packet| {
            *packet = Packet::new(&[7; PAYLOAD_BYTES], PacketKind::Data);
        });
        let corrupted_bytes = Some(vec![7, 7]);
        assert_eq!(
            arq.pop_result(SLOT),
            Some(DeliveryResult::Arrived {
                time: SLOT,
                corrupted_bytes
            })
        );
    }
}
