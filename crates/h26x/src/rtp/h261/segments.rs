//! The segments of an H.261 stream between consecutive start codes.

use std::ops::Range;

use crate::bits::{BitReader, BitWriter, StartCodes};
use crate::format::Standard;

pub(super) const START_CODE_BITS: usize = 16;
pub(super) const NUMBER_BITS: u32 = 4;

#[derive(Clone)]
pub(super) struct Segment {
    /// Bit range, including the start code.
    pub bits: Range<usize>,
    /// GOB number, or 0 for a picture header.
    pub number: u32,
}

impl Segment {
    /// Returns a reader positioned after the start code.
    pub fn reader<'a>(&self, data: &'a [u8]) -> BitReader<'a> {
        BitReader::new(data, self.bits.start + START_CODE_BITS..self.bits.end)
    }
}

/// Returns the segments in the first `length` bits of `data` whose start code and group number are
/// complete.
pub(super) fn split_segments(data: &[u8], length: usize) -> Vec<Segment> {
    let ends = StartCodes::new(data, Standard::H261.start_code_zeros());
    let complete_ends = ends.filter(|end| end + NUMBER_BITS as usize <= length);
    let starts = Vec::from_iter(complete_ends.filter_map(|end| end.checked_sub(START_CODE_BITS)));
    let segment = |(index, &start): (usize, &usize)| Segment {
        bits: start..starts.get(index + 1).copied().unwrap_or(length),
        number: BitReader::new(data, start + START_CODE_BITS..start).read(NUMBER_BITS),
    };
    starts.iter().enumerate().map(segment).collect()
}

pub(super) fn copy_bits(data: &[u8], bits: Range<usize>, writer: &mut BitWriter) {
    let mut reader = BitReader::new(data, bits.start..bits.start);
    for start in bits.clone().step_by(24) {
        let length = (bits.end - start).min(24) as u32;
        writer.put(reader.read(length), length);
    }
}
