//! Distinguishes loss from reordering on one path.
//!
//! As in RACK (RFC 8985), the reordering window adapts to the reordering that has been observed.

use std::collections::VecDeque;
use std::time::Duration;

use super::loss_model::{LossEstimator, LossParams};
use crate::congestion::PacketFeedback;

/// Half the range of 16-bit sequence numbers, so that each is unambiguous.
const MAX_TRACKED_PACKETS: usize = 1 << 15;
/// Upper bound of the reordering window. A packet that is missing for longer is no longer tracked.
const MAX_REORDERING_WINDOW: Duration = Duration::from_millis(80);
const REORDERING_MARGIN: Duration = Duration::from_millis(5);
const REORDERING_WINDOW_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// `was_declared_lost` is set if an earlier `Lost` or `Unknown` for this transmission was
    /// spurious.
    Received {
        was_declared_lost: bool,
    },
    Lost,
    /// A later packet was acknowledged, or the path has stalled, and no feedback covers this one.
    Unknown,
}

#[derive(Debug)]
struct Transmission<T> {
    item: T,
    sent_at: Duration,
    is_received: bool,
    is_reported: bool,
    is_declared_lost: bool,
    /// When a later packet was first known to have arrived.
    overtaken_at: Option<Duration>,
}

/// The transmissions on one path, indexed by transport-wide sequence number.
#[derive(Debug)]
pub struct LossDetector<T> {
    transmissions: VecDeque<Transmission<T>>,
    /// The sequence number of `transmissions[0]`.
    first_sequence: u16,
    acked_end: usize,
    /// The longest recent reordering delay, and when reordering was last observed.
    reordering_sample: (Duration, Duration),
    loss_estimator: LossEstimator,
}

impl<T> Default for LossDetector<T> {
    fn default() -> Self {
        Self {
            transmissions: VecDeque::new(),
            first_sequence: 0,
            acked_end: 0,
            reordering_sample: Default::default(),
            loss_estimator: LossEstimator::default(),
        }
    }
}

impl<T: Copy> LossDetector<T> {
    pub fn loss_params(&self) -> LossParams {
        self.loss_estimator.params()
    }

    /// How long a missing packet is awaited before it is declared lost.
    pub fn reordering_window(&self, now: Duration) -> Duration {
        let (time, observed_at) = self.reordering_sample;
        if now < observed_at + REORDERING_WINDOW_TIMEOUT {
            time
        } else {
            Duration::ZERO
        }
    }

    pub fn is_empty(&self) -> bool {
        self.transmissions.is_empty()
    }

    /// Whether the newest packet has yet to be acknowledged.
    pub fn awaits_feedback(&self) -> bool {
        self.acked_end < self.transmissions.len()
    }

    /// Returns the packet's transport-wide sequence number.
    pub fn on_packet_sent(&mut self, now: Duration, item: T) -> u16 {
        if self.transmissions.len() == MAX_TRACKED_PACKETS {
            self.remove_oldest();
        }
        self.transmissions.push_back(Transmission {
            item,
            sent_at: now,
            is_received: false,
            is_reported: false,
            is_declared_lost: false,
            overtaken_at: None,
        });
        (self.first_sequence).wrapping_add(self.transmissions.len() as u16 - 1)
    }

    /// Returns whether `feedback` acknowledged any new packet.
    pub fn on_feedback(
        &mut self,
        now: Duration,
        feedback: &[PacketFeedback],
        mut on_outcome: impl FnMut(T, Outcome),
    ) -> bool {
        let (previous_end, mut has_new_ack) = (self.acked_end, false);
        for arrival in feedback {
            let (index, window) = (
                usize::from(arrival.sequence.wrapping_sub(self.first_sequence)),
                self.reordering_window(now),
            );
            let Some(packet) = self.transmissions.get_mut(index) else {
                continue;
            };
            let was_reported = std::mem::replace(&mut packet.is_reported, true);
            if arrival.arrival_time.is_none() || std::mem::replace(&mut packet.is_received, true) {
                continue;
            }
            if let Some(overtaken_at) = packet.overtaken_at.filter(|_| was_reported) {
                let reordering_delay = now.saturating_sub(overtaken_at) + REORDERING_MARGIN;
                self.reordering_sample =
                    (reordering_delay.clamp(window, MAX_REORDERING_WINDOW), now);
            }
            let was_declared_lost = packet.is_declared_lost;
            on_outcome(packet.item, Outcome::Received { was_declared_lost });
            (self.acked_end, has_new_ack) = (self.acked_end.max(index + 1), true);
        }
        for packet in self.transmissions.range_mut(previous_end..self.acked_end) {
            packet.overtaken_at = Some(now);
        }
        has_new_ack
    }

    /// Reports the packets that have been missing for longer than the reordering window. While the
    /// path `is_congested`, losses are queue overflows and are excluded from the random-loss
    /// estimate.
    pub fn detect_losses(
        &mut self,
        now: Duration,
        is_congested: bool,
        mut on_outcome: impl FnMut(T, Outcome),
    ) {
        let window = self.reordering_window(now);
        let is_missing_for = |packet: &Transmission<T>, time| {
            packet.overtaken_at.is_some_and(|since| now >= since + time)
        };
        for packet in self.transmissions.range_mut(..self.acked_end) {
            if !packet.is_received && !packet.is_declared_lost && is_missing_for(packet, window) {
                packet.is_declared_lost = true;
                on_outcome(
                    packet.item,
                    if packet.is_reported {
                        Outcome::Lost
                    } else {
                        Outcome::Unknown
                    },
                );
            }
        }
        while let Some(packet) = self.transmissions.front()
            && (packet.is_received || is_missing_for(packet, MAX_REORDERING_WINDOW))
        {
            if packet.is_reported && !is_congested {
                self.loss_estimator
                    .on_packet(packet.sent_at, !packet.is_received);
            }
            self.remove_oldest();
        }
    }

    /// Reports `Outcome::Unknown` for the in-flight packets that were sent within `span` of the
    /// oldest one.
    pub fn declare_in_flight_lost(
        &mut self,
        span: Duration,
        mut on_outcome: impl FnMut(T, Outcome),
    ) {
        let oldest = self
            .transmissions
            .get(self.acked_end)
            .map_or(Duration::ZERO, |packet| packet.sent_at);
        let is_within =
            |packet: &&mut Transmission<T>| packet.sent_at.saturating_sub(oldest) <= span;
        for packet in self
            .transmissions
            .range_mut(self.acked_end..)
            .take_while(is_within)
        {
            if !packet.is_received && !std::mem::replace(&mut packet.is_declared_lost, true) {
                on_outcome(packet.item, Outcome::Unknown);
            }
        }
    }

    fn remove_oldest(&mut self) {
        self.transmissions.pop_front();
        (self.first_sequence, self.acked_end) = (
            self.first_sequence.wrapping_add(1),
            self.acked_end.saturating_sub(1),
        );
    }
}
