//! The sender's replica of the receiver's decoder.
//!
//! It applies the reported losses with the same concealment as the receiver, then decodes the
//! pictures sent since. This identifies every corrupt sample, including errors propagated by
//! prediction and loop filters.

use std::collections::VecDeque;

use super::Decoder;
use crate::{Picture, Standard};
use ratecontrol_core::control::macroblock::repair::Loss;

/// Length of the history: 10 s at 30 fps. Older pictures are assumed to have been received.
const MAX_UNREPORTED_PICTURES: usize = 300;

pub struct ShadowDecoder {
    /// Decoder state without any loss.
    sender: Decoder,
    /// The receiver's state at its latest report. `unreported` holds the later pictures with their
    /// RTP timestamps.
    reported: Decoder,
    unreported: VecDeque<(u32, Vec<u8>)>,
    /// The receiver's state after decoding `unreported`; `None` once it equals `sender`.
    expected: Option<Decoder>,
}

impl ShadowDecoder {
    pub fn new(standard: Standard) -> Self {
        Self {
            sender: Decoder::new(standard),
            reported: Decoder::new(standard),
            unreported: VecDeque::new(),
            expected: None,
        }
    }

    // A decode error leaves the decoder unchanged, as it does at the receiver.
    pub fn on_picture_sent(&mut self, timestamp: u32, data: Vec<u8>) {
        for decoder in [&mut self.sender].into_iter().chain(&mut self.expected) {
            let _ = decoder.decode(&data);
        }
        self.unreported.push_back((timestamp, data));
        if self.unreported.len() > MAX_UNREPORTED_PICTURES {
            self.handle_report(self.unreported[0].0, &[]);
        }
    }

    /// Advances `reported` to the picture at `timestamp`, applying `losses`, and returns the
    /// receiver's expected output. Returns `None` if `timestamp` is not in `unreported`.
    pub fn handle_report(&mut self, timestamp: u32, losses: &[Loss]) -> Option<Picture<'_>> {
        let last = (self.unreported.iter())
            .position(|&(sent_timestamp, _)| sent_timestamp == timestamp)?;
        let mut has_loss = false;
        for (sent_timestamp, data) in self.unreported.drain(..=last) {
            if losses
                .iter()
                .any(|loss| loss.contains_picture(sent_timestamp))
            {
                has_loss = true;
                continue;
            }
            let lost_ranges = losses
                .iter()
                .filter_map(|loss| loss.lost_macroblocks(sent_timestamp));
            let lost_ranges: Vec<_> = lost_ranges.collect();
            has_loss |= !lost_ranges.is_empty();
            let _ = self.reported.decode_with_losses(&data, &lost_ranges);
        }
        if has_loss {
            let expected = self.expected.insert(self.reported.clone());
            for (_, data) in &self.unreported {
                let _ = expected.decode(data);
            }
        }
        let stream = self.reported.stream.as_ref()?;
        Some(stream.frames.latest().picture(stream.header.format.size()))
    }

    /// Returns, per macroblock, whether the receiver's next reference picture differs from the
    /// sender's. Empty if they are identical.
    pub fn find_damaged_macroblocks(&mut self) -> Vec<bool> {
        let pictures = self.expected.as_ref().and_then(get_reference_picture);
        let damage = (get_reference_picture(&self.sender).zip(pictures))
            .map(|(sender_samples, receiver_samples)| {
                compare_macroblocks(sender_samples, receiver_samples)
            })
            .filter(|damage| damage.contains(&true));
        self.expected.take_if(|_| damage.is_none());
        damage.unwrap_or_default()
    }
}

/// Includes the padding to whole macroblocks, which vectors can also reference.
fn get_reference_picture(decoder: &Decoder) -> Option<Picture<'_>> {
    let stream = decoder.stream.as_ref()?;
    let grid = stream.header.format.grid();
    Some((stream.frames.latest()).picture((16 * grid.columns, 16 * grid.rows)))
}

fn compare_macroblocks(sender_samples: Picture, receiver_samples: Picture) -> Vec<bool> {
    let (columns, rows) = (sender_samples.width / 16, sender_samples.height / 16);
    if (sender_samples.width, sender_samples.height)
        != (receiver_samples.width, receiver_samples.height)
    {
        return vec![true; columns * rows];
    }
    let mut differences = vec![false; columns * rows];
    for (plane, block_size) in [16, 8, 8].into_iter().enumerate() {
        let lines = sender_samples
            .rows(plane)
            .zip(receiver_samples.rows(plane))
            .enumerate();
        for (line, (sender_samples, receiver_samples)) in lines
            .filter(|(_, (sender_samples, receiver_samples))| sender_samples != receiver_samples)
        {
            let blocks = sender_samples
                .chunks_exact(block_size)
                .zip(receiver_samples.chunks_exact(block_size));
            let row = &mut differences[line / block_size * columns..];
            for (differs, (sender_samples, receiver_samples)) in row.iter_mut().zip(blocks) {
                *differs |= sender_samples != receiver_samples;
            }
        }
    }
    differences
}
