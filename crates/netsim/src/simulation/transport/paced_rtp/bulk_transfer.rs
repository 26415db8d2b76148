//! A window-based TCP flow that competes for the bottleneck.

use std::collections::VecDeque;
use std::time::Duration;

use ratecontrol_core::units::Bits;

use super::Packet;
use crate::simulation::Channel;

const PACKET_SIZE: Bits = Bits::from_bytes(1500);
/// In packets.
const MIN_WINDOW: f64 = 4.0;

struct Ack {
    arrival_time: Duration,
    packet_send_time: Duration,
    is_received: bool,
}

/// The default uses Reno's AIMD.
#[derive(Default)]
pub struct BulkTransfer {
    mean_window: Option<f64>,
    /// Congestion window in packets.
    window: f64,
    packets_in_flight: u32,
    acks_in_flight: VecDeque<Ack>,
    last_decrease_time: Duration,
}

impl BulkTransfer {
    /// The window oscillates around `packets` regardless of loss, as that of BBR does at a low RTT.
    pub fn with_mean_window(packets: f64) -> Self {
        Self {
            mean_window: Some(packets),
            ..Self::default()
        }
    }

    pub(super) fn queue_ack(
        &mut self,
        arrival_time: Duration,
        packet_send_time: Duration,
        is_received: bool,
    ) {
        self.acks_in_flight.push_back(Ack {
            arrival_time,
            packet_send_time,
            is_received,
        });
    }

    pub(super) fn send_packets(&mut self, now: Duration, channel: &mut Channel<Packet>) {
        while let Some(ack) = self.acks_in_flight.front()
            && ack.arrival_time <= now
        {
            self.packets_in_flight = self.packets_in_flight.saturating_sub(1);
            if ack.is_received {
                self.window += 1.0 / self.window.max(1.0);
            } else if ack.packet_send_time > self.last_decrease_time {
                self.window /= 2.0;
                self.last_decrease_time = now;
            }
            self.acks_in_flight.pop_front();
        }
        if let Some(mean_window) = self.mean_window {
            self.window = mean_window + 1.5 * (7.0 * now.as_secs_f64()).sin();
        }
        while f64::from(self.packets_in_flight) < self.window.max(MIN_WINDOW) {
            self.packets_in_flight += 1;
            channel.send(now, PACKET_SIZE, Packet::Bulk { send_time: now });
        }
    }
}
