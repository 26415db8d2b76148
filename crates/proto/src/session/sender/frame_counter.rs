//! Counts the frames of one stream by outcome. A frame is a run of packets with one RTP timestamp.
//!
//! The sender counts a frame as dropped if none of its packets has left. From its first packet on,
//! the receiver accounts for it, so that no frame is counted twice.

use std::collections::VecDeque;

#[derive(Debug)]
struct QueuedFrame {
    /// Counts from 1.
    index: u64,
    packet_count: usize,
}

/// The packets of a stream must be dequeued in the order in which they were enqueued.
#[derive(Debug, Default)]
pub(super) struct FrameCounter {
    input_count: u64,
    sent_count: u64,
    last_sent_index: u64,
    queued: VecDeque<QueuedFrame>,
}

impl FrameCounter {
    pub fn on_frame_start(&mut self) {
        self.input_count += 1;
    }

    /// The packet belongs to the newest frame.
    pub fn on_packet_enqueued(&mut self) {
        match self.queued.back_mut() {
            Some(frame) if frame.index == self.input_count => frame.packet_count += 1,
            _ => self.queued.push_back(QueuedFrame {
                index: self.input_count,
                packet_count: 1,
            }),
        }
    }

    /// Returns whether the packet is the first of its frame to be sent.
    pub fn on_packet_dequeued(&mut self, is_sent: bool) -> bool {
        let Some(frame) = self.queued.front_mut() else {
            return false;
        };
        let starts_frame = is_sent && frame.index != self.last_sent_index;
        if starts_frame {
            self.last_sent_index = frame.index;
            self.sent_count += 1;
        }
        frame.packet_count -= 1;
        if frame.packet_count == 0 {
            self.queued.pop_front();
        }
        starts_frame
    }

    pub fn on_queue_cleared(&mut self) {
        self.queued.clear();
    }

    pub fn has_queued_packets(&self) -> bool {
        !self.queued.is_empty()
    }

    pub fn dropped_count(&self) -> u64 {
        let waiting = (self.queued.iter()).filter(|frame| frame.index != self.last_sent_index);
        self.input_count - self.sent_count - waiting.count() as u64
    }
}
