//! Counts the frames of one source by outcome. A frame is a run of packets with one RTP timestamp.
//!
//! A frame of which no packet has arrived shows only in the sender's checkpoints.

/// The sender has begun to send `frame_count` frames before extended sequence number `sequence`.
#[derive(Clone, Copy, Debug)]
struct PendingCheckpoint {
    sequence: u64,
    frame_count: u64,
}

#[derive(Debug, Default)]
pub(super) struct FrameCounter {
    /// The timestamp of the newest frame, and whether any of its packets was delivered.
    current: Option<(u32, bool)>,
    checkpoint: Option<PendingCheckpoint>,
    /// The sender's count at the last checkpoint, and the frames seen since then.
    confirmed_count: u64,
    seen_count: u64,
    /// Not yet taken by `take_dropped_count`.
    dropped_count: u64,
}

impl FrameCounter {
    /// Call it for each media packet that is delivered or discarded, in sequence order. Returns
    /// whether the packet is the first of its frame to be delivered.
    pub fn on_packet(&mut self, sequence: u64, timestamp: u32, is_delivered: bool) -> bool {
        self.advance_to(sequence);
        if self.current.is_none_or(|(last, _)| last != timestamp) {
            self.finish_frame();
            self.seen_count += 1;
        }
        let (_, was_delivered) = self.current.get_or_insert((timestamp, false));
        is_delivered && !std::mem::replace(was_delivered, true)
    }

    /// A pending checkpoint is kept until it is reached, unless the new one `is_final`.
    pub fn set_checkpoint(&mut self, sequence: u64, frame_count: u64, is_final: bool) {
        if is_final || self.checkpoint.is_none() {
            self.checkpoint = Some(PendingCheckpoint {
                sequence,
                frame_count,
            });
        }
    }

    /// No packet before `sequence` will be reported any more.
    pub fn advance_to(&mut self, sequence: u64) {
        if let Some(checkpoint) = self.checkpoint.take_if(|next| next.sequence <= sequence) {
            self.finish_frame();
            let sent_count = checkpoint.frame_count.saturating_sub(self.confirmed_count);
            let unseen_count = sent_count.saturating_sub(std::mem::take(&mut self.seen_count));
            self.dropped_count = self.dropped_count.saturating_add(unseen_count);
            self.confirmed_count = checkpoint.frame_count;
        }
    }

    pub fn finish_frame(&mut self) {
        if let Some((_, false)) = self.current.take() {
            self.dropped_count = self.dropped_count.saturating_add(1);
        }
    }

    pub fn take_dropped_count(&mut self) -> u64 {
        std::mem::take(&mut self.dropped_count)
    }
}
