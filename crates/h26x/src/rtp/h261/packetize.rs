//! Splits a picture at GOB boundaries, or at macroblock boundaries within an oversized GOB.

use super::segments::{NUMBER_BITS, Segment, copy_bits, split_segments};
use crate::bits::BitWriter;
use crate::h261::{GROUP_SIZE, locate_macroblocks};

/// SBIT, EBIT, I, V, GOBN, MBAP, QUANT, HMVD and VMVD (section 4.1).
pub(super) const HEADER_BYTES: usize = 4;

/// V: the stream may have motion vectors.
const MOTION_VECTOR_FLAG: u32 = 1 << 24;

/// A bit position at which a packet may start.
#[derive(Clone, Copy)]
struct Boundary {
    bit: usize,
    /// GOBN to VMVD, which let a decoder start there. They are 0 at a start code.
    state: u32,
}

/// Returns `None` unless `data` contains exactly one picture. No payload exceeds `max_payload_size`
/// bytes. A larger macroblock is split, which RFC 4587 cannot signal, so the loss of either part
/// loses the macroblock.
pub fn packetize(data: &[u8], max_payload_size: usize) -> Option<Vec<Vec<u8>>> {
    // Receivers expect a byte-aligned picture start code. Restore any of its leading 0 bits that
    // were left in the previous picture.
    let (padded, mut writer) = ([&[0], data].concat(), BitWriter::default());
    let first = split_segments(&padded, 8 * padded.len())
        .first()?
        .bits
        .start;
    copy_bits(&padded, first..8 * padded.len(), &mut writer);
    writer.align();
    let (data, length) = (writer.bytes(), 8 * writer.bytes().len());
    let segments = split_segments(data, length);
    let (header, groups) = segments.split_first()?;
    if header.number != 0 || groups.iter().any(|group| group.number == 0) {
        return None;
    }

    let max_data_bits = 8 * max_payload_size.saturating_sub(HEADER_BYTES).max(1);
    let at_start_code = |bit| Boundary { bit, state: 0 };
    // The picture header stays with the first group.
    let between_groups = (groups.iter().skip(1).map(|group| group.bits.start))
        .chain([length])
        .map(at_start_code);
    let oversized_groups = groups
        .iter()
        .filter(|group| group.bits.len() + header.bits.len() + 8 > max_data_bits);
    let within_groups =
        Vec::from_iter(oversized_groups.flat_map(|group| find_macroblock_boundaries(data, group)));
    let (mut start, mut payloads) = (at_start_code(0), Vec::new());
    while start.bit < length {
        let limit = start.bit / 8 * 8 + max_data_bits;
        let fits = |boundary: &Boundary| (start.bit + 1..=limit).contains(&boundary.bit);
        let end = (between_groups.clone().rfind(fits))
            .or_else(|| within_groups.iter().copied().rfind(fits))
            .unwrap_or(Boundary {
                bit: limit,
                ..start
            });
        let (start_bits, end_bits) = (start.bit as u32 % 8, (end.bit as u32).wrapping_neg() % 8);
        let fields = start_bits << 29 | end_bits << 26 | MOTION_VECTOR_FLAG | start.state;
        payloads.push(
            [
                &fields.to_be_bytes(),
                &data[start.bit / 8..end.bit.div_ceil(8)],
            ]
            .concat(),
        );
        start = end;
    }
    Some(payloads)
}

/// Returns the boundary after each coded macroblock of `group` except the last.
fn find_macroblock_boundaries(data: &[u8], group: &Segment) -> Vec<Boundary> {
    let mut reader = group.reader(data);
    reader.skip(NUMBER_BITS);
    let quantizer = reader.read(5) as u8;
    if reader.read_spare_bytes().is_err() {
        return Vec::new();
    }
    let mut boundaries = Vec::from_iter(locate_macroblocks(reader, quantizer).map(|located| {
        let vector = located.macroblock.vectors[0];
        let [x, y] = [vector.x, vector.y].map(|half_samples| (half_samples / 2) as u32 & 31);
        let address = located.address.min(GROUP_SIZE - 2) as u32;
        Boundary {
            bit: located.end,
            state: group.number << 20
                | address << 15
                | u32::from(located.macroblock.quantizer) << 10
                | x << 5
                | y,
        }
    }));
    boundaries.pop();
    boundaries
}
