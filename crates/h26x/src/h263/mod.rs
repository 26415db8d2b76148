//! The syntax of ITU-T H.263, a file for each layer.

mod block;
mod intra;
mod macroblock;
mod picture;
mod segment;
mod tables;
mod vectors;

pub(super) use intra::IntraPredictor;
pub(super) use macroblock::{header_bits, read_macroblocks, write_macroblock};
pub(super) use picture::{HeaderError, read_picture_header, write_picture_header};
pub(super) use segment::{SegmentHeader, SliceDialect, group_rows};
pub(super) use tables::{COEFFICIENTS, FILTER_STRENGTHS, INTRA_COEFFICIENTS};
pub(super) use vectors::{VectorCoding, VectorPredictor, read_difference};

use super::format::{Annexes, Format};

const START_CODE_BITS: u32 = 17;

#[inline(always)]
pub(super) fn compute_chroma_quantizer(format: &Format, quantizer: u8) -> u8 {
    if format.uses(Annexes::T) {
        tables::CHROMA_QUANTIZERS[usize::from(quantizer) % 32]
    } else {
        quantizer
    }
}
