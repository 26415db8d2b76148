//! Numbers the frames of one stream, and counts those that are dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub(super) struct FrameCounter {
    last_timestamp: Option<u32>,
    /// The index of the latest frame, from 1.
    frame_index: u64,
    last_dropped_index: u64,
    /// Shared by all streams of the element.
    dropped_count: Arc<AtomicU64>,
}

impl FrameCounter {
    pub fn new(dropped_count: Arc<AtomicU64>) -> Self {
        Self {
            last_timestamp: None,
            frame_index: 0,
            last_dropped_index: 0,
            dropped_count,
        }
    }

    /// Returns the index of the frame to which a packet with this RTP `timestamp` belongs.
    pub fn index_packet(&mut self, timestamp: u32) -> u64 {
        self.frame_index += u64::from(self.last_timestamp.replace(timestamp) != Some(timestamp));
        self.frame_index
    }

    /// Takes the frame index of each dropped packet, and counts a frame once.
    pub fn count_dropped(&mut self, frame_indices: impl IntoIterator<Item = u64>) {
        for index in frame_indices {
            if std::mem::replace(&mut self.last_dropped_index, index) != index {
                self.dropped_count.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}
