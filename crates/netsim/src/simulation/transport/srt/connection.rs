//! A model of a libsrt connection in live mode, limited to what affects the sender's statistics.
//!
//! ACKs are cumulative, and the receiver measures the RTT from each ACK to its ACKACK. After a loss
//! the sender therefore gets no new ACK or RTT until the packet is retransmitted or dropped.

use std::collections::BTreeMap;
use std::time::Duration;

use ratecontrol_core::units::Bits;
use ratecontrol_proto::congestion::INITIAL_RTT;
use ratecontrol_proto::congestion::SrtCounters;

use crate::simulation::NetworkPath;

/// Seven MPEG-TS packets with the SRT, UDP and IPv4 headers.
pub(super) const DATA_PACKET_SIZE: Bits = Bits::from_bytes(1360);
const CONTROL_PACKET_SIZE: Bits = Bits::from_bytes(48);
/// The socket's `latency`.
const LATENCY: Duration = Duration::from_millis(500);
const ACK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, Default)]
pub struct Ack {
    send_time: Duration,
    /// Acknowledges all packets before this index.
    next_index: usize,
    rtt: Duration,
}

#[derive(Clone, Debug)]
pub enum Packet {
    Data { index: usize },
    Ack(Ack),
    AckAck(Ack),
    Nak { indices: Vec<usize> },
}

struct SentPacket {
    write_time: Duration,
    last_retransmission_time: Option<Duration>,
}

pub(super) struct Connection {
    pub counters: SrtCounters,
    /// The packets that the receiver dropped as too late.
    pub dropped_packets: Vec<usize>,
    pub first_rtt: Option<Duration>,
    sent_packets: Vec<SentPacket>,
    // The remaining fields are the receiver's state.
    next_expected_index: usize,
    /// The missing packets, each with the time of its last NAK.
    loss_list: BTreeMap<usize, Duration>,
    smoothed_rtt: Duration,
    last_ack: Ack,
    /// The highest `next_index` confirmed by an ACKACK.
    confirmed_index: usize,
}

impl Connection {
    pub fn new() -> Self {
        Self {
            counters: SrtCounters {
                latency: LATENCY,
                ..SrtCounters::default()
            },
            dropped_packets: Vec::new(),
            first_rtt: None,
            sent_packets: Vec::new(),
            next_expected_index: 0,
            loss_list: BTreeMap::new(),
            smoothed_rtt: INITIAL_RTT,
            last_ack: Ack::default(),
            confirmed_index: 0,
        }
    }

    /// Sends the next data packet.
    pub fn write(&mut self, now: Duration, path: &mut NetworkPath<Packet>) {
        self.send_data(now, self.sent_packets.len(), path);
        self.sent_packets.push(SentPacket {
            write_time: now,
            last_retransmission_time: None,
        });
    }

    /// Every packet before this index has been received or dropped.
    pub fn ack_index(&self) -> usize {
        *(self.loss_list.keys().next()).unwrap_or(&self.next_expected_index)
    }

    /// Runs the receiver, and then the sender's handling of control packets.
    pub fn advance(&mut self, now: Duration, path: &mut NetworkPath<Packet>) {
        self.run_receiver(now, path);
        while let Some(packet) = path.reverse.poll(now) {
            match packet {
                Packet::Ack(ack) => {
                    self.counters.ack_count += 1;
                    self.counters.rtt = ack.rtt;
                    (path.forward).send(now, CONTROL_PACKET_SIZE, Packet::AckAck(ack));
                }
                Packet::Nak { indices } => {
                    (indices.into_iter()).for_each(|index| self.retransmit(now, index, path));
                }
                Packet::Data { .. } | Packet::AckAck(_) => {}
            }
        }
    }

    fn send_data(&mut self, now: Duration, index: usize, path: &mut NetworkPath<Packet>) {
        self.counters.packets_sent += 1;
        (path.forward).send(now, DATA_PACKET_SIZE, Packet::Data { index });
    }

    /// Retransmits a packet at most once per RTT.
    fn retransmit(&mut self, now: Duration, index: usize, path: &mut NetworkPath<Packet>) {
        self.counters.packets_lost += 1;
        let last_time = &mut self.sent_packets[index].last_retransmission_time;
        if last_time.is_none_or(|time| now >= time + self.counters.rtt) {
            *last_time = Some(now);
            self.send_data(now, index, path);
        }
    }

    fn run_receiver(&mut self, now: Duration, path: &mut NetworkPath<Packet>) {
        let mut nak_indices = Vec::new();
        while let Some(packet) = path.forward.poll(now) {
            match packet {
                Packet::Data { index } => {
                    let gap = self.next_expected_index..index;
                    self.loss_list.remove(&index);
                    nak_indices.extend(gap.clone());
                    self.loss_list.extend(gap.map(|missing| (missing, now)));
                    self.next_expected_index = self.next_expected_index.max(index + 1);
                }
                Packet::AckAck(ack) => self.on_ackack(now, ack),
                Packet::Ack(_) | Packet::Nak { .. } => {}
            }
        }
        let playout_delay = path.config().delay(now) + LATENCY;
        self.loss_list.retain(|&index, last_nak_time| {
            let is_too_late = now > self.sent_packets[index].write_time + playout_delay;
            if is_too_late {
                self.dropped_packets.push(index);
            } else if now >= *last_nak_time + self.smoothed_rtt {
                *last_nak_time = now;
                nak_indices.push(index);
            }
            !is_too_late
        });
        if !nak_indices.is_empty() {
            let nak = Packet::Nak {
                indices: nak_indices,
            };
            path.reverse.send(now, CONTROL_PACKET_SIZE, nak);
        }
        if let Some(ack) = self.poll_ack(now) {
            (path.reverse).send(now, CONTROL_PACKET_SIZE, Packet::Ack(ack));
        }
    }

    fn on_ackack(&mut self, now: Duration, ack: Ack) {
        // Deterministic noise below 200 µs, so that samples are not multiples of the time step.
        let noise = Duration::from_micros(ack.next_index as u64 * 37 % 200);
        let sample = now - ack.send_time + noise;
        self.smoothed_rtt =
            (self.first_rtt).map_or(sample, |_| (7 * self.smoothed_rtt + sample) / 8);
        self.first_rtt.get_or_insert(sample);
        self.confirmed_index = self.confirmed_index.max(ack.next_index);
    }

    /// A new ACK is due after `ACK_INTERVAL`. An unconfirmed one is repeated after 1.2 RTT.
    fn poll_ack(&mut self, now: Duration) -> Option<Ack> {
        let next_index = self.ack_index();
        let interval = match next_index == self.last_ack.next_index {
            true => self.smoothed_rtt.mul_f64(1.2),
            false => ACK_INTERVAL,
        };
        if next_index <= self.confirmed_index || now < self.last_ack.send_time + interval {
            return None;
        }
        self.last_ack = Ack {
            send_time: now,
            next_index,
            rtt: self.smoothed_rtt,
        };
        Some(self.last_ack)
    }
}
