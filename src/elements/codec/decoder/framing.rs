//! Finds the end of each picture, without waiting for the next picture if each buffer is one
//! picture.
//!
//! Most caps do not distinguish picture-aligned buffers from a byte stream, so alignment is
//! detected from the data.

use ratecontrol_h26x::Standard;
use ratecontrol_h26x::decoder::{Decoder, Splitter};

/// After this many consecutive buffers of exactly one picture, later buffers are assumed complete
/// without parsing. Empirical: trades parsing time against false detection.
const MIN_ALIGNED_BUFFERS: u32 = 3;
/// Large buffers are scanned in chunks of this size, so that finding one picture does not copy the
/// entire buffer.
const CHUNK_BYTES: usize = 16 << 10;

pub(super) struct PictureFramer {
    splitter: Splitter,
    aligned_buffer_count: u32,
}

impl PictureFramer {
    pub fn new(standard: Standard) -> Self {
        Self {
            splitter: Splitter::new(standard),
            aligned_buffer_count: 0,
        }
    }

    pub fn reset(&mut self) {
        self.splitter.reset();
    }

    /// Returns the length of the first picture in `adapter`, or `None` if it is incomplete.
    pub fn find_picture_length(
        &mut self,
        adapter: &gst_base::Adapter,
        decoder: &mut Decoder,
        at_eos: bool,
    ) -> Option<usize> {
        let available = adapter.available();
        let is_one_buffer = self.splitter.length() == 0
            && [adapter.prev_pts(), adapter.prev_dts()]
                .iter()
                .any(|timestamp| matches!(timestamp, (Some(_), 0)));
        while self.splitter.length() < available {
            let start = self.splitter.length();
            let bytes = adapter
                .copy_bytes(start, CHUNK_BYTES.min(available - start))
                .ok()?;
            if let Some(length) = self.splitter.push(&bytes) {
                self.aligned_buffer_count = 0;
                return Some(length);
            }
        }
        let mut is_complete_picture = || {
            adapter
                .copy_bytes(0, available)
                .is_ok_and(|bytes| decoder.is_complete_picture(&bytes))
        };
        let complete = is_one_buffer
            && (self.aligned_buffer_count >= MIN_ALIGNED_BUFFERS || is_complete_picture());
        self.aligned_buffer_count = if complete {
            MIN_ALIGNED_BUFFERS.min(self.aligned_buffer_count + 1)
        } else {
            0
        };
        (available > 0 && (complete || at_eos)).then(|| {
            self.splitter.reset();
            available
        })
    }
}
