//! The headers of groups of blocks (clause 5.2) and slices (Annex K), where decoding can resume.

use super::START_CODE_BITS;
use crate::bits::{BitReader, BitWriter, SyntaxError};
use crate::format::{Annexes, Format};

/// Macroblock rows in a group of blocks.
pub(crate) fn group_rows(format: &Format) -> usize {
    match format.height {
        ..=400 => 1,
        401..=800 => 2,
        _ => 4,
    }
}

/// The width of a slice's address (Table K.2).
pub(super) fn address_bits(format: &Format) -> u32 {
    match format.grid().count() {
        ..=48 => 6,
        49..=99 => 7,
        100..=396 => 9,
        397..=1584 => 11,
        1585..=6336 => 13,
        _ => 14,
    }
}

const MACROBLOCKS_IN_4CIF: usize = 1584;

/// A long slice address is followed by a 1 bit to prevent start code emulation. Implementations
/// differ in the threshold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SliceDialect {
    /// FFmpeg, the most common peer for slices, also uses the bit at exactly 4CIF.
    #[default]
    FFmpeg,
    /// Clause K.2.6 requires the bit for addresses longer than 11 bits.
    Itu,
}

impl SliceDialect {
    /// Returns the other dialect, or `None` if both are identical for `format`.
    pub fn alternative(self, format: &Format) -> Option<Self> {
        let is_ambiguous = format.uses(Annexes::K) && format.grid().count() == MACROBLOCKS_IN_4CIF;
        is_ambiguous.then_some(match self {
            Self::FFmpeg => Self::Itu,
            Self::Itu => Self::FFmpeg,
        })
    }

    fn has_marker_after_address(self, format: &Format) -> bool {
        match self {
            Self::FFmpeg => format.grid().count() >= MACROBLOCKS_IN_4CIF,
            Self::Itu => format.grid().count() > MACROBLOCKS_IN_4CIF,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SegmentHeader {
    /// Raster index of the segment's first macroblock.
    pub first_macroblock: usize,
    pub quantizer: u8,
    /// GFID, which changes whenever the picture type does.
    pub frame_id: u8,
}

impl SegmentHeader {
    /// Reads from just after the start code.
    pub fn read(
        reader: &mut BitReader,
        format: &Format,
        dialect: SliceDialect,
    ) -> Result<Self, SyntaxError> {
        let header = if format.uses(Annexes::K) {
            reader.read_marker()?;
            let first = reader.read(address_bits(format)) as usize;
            if dialect.has_marker_after_address(format) {
                reader.read_marker()?;
            }
            let quantizer = reader.read_quantizer()?;
            reader.read_marker()?;
            Self {
                first_macroblock: first,
                quantizer,
                frame_id: reader.read(2) as u8,
            }
        } else {
            let first = reader.read(5) as usize * group_rows(format) * format.grid().columns;
            Self {
                first_macroblock: first,
                frame_id: reader.read(2) as u8,
                quantizer: reader.read_quantizer()?,
            }
        };
        if header.first_macroblock < format.grid().count() {
            Ok(header)
        } else {
            Err(SyntaxError)
        }
    }

    /// Aligns to a byte boundary first, so that a payloader can split there.
    pub fn write(&self, writer: &mut BitWriter, format: &Format) {
        writer.align();
        writer.put(1, START_CODE_BITS);
        if format.uses(Annexes::K) {
            writer.put_flag(true);
            writer.put(self.first_macroblock as u32, address_bits(format));
            if SliceDialect::FFmpeg.has_marker_after_address(format) {
                writer.put_flag(true);
            }
            writer.put(self.quantizer.into(), 5);
            writer.put_flag(true);
            writer.put(self.frame_id.into(), 2);
        } else {
            writer.put(
                (self.first_macroblock / (group_rows(format) * format.grid().columns)) as u32,
                5,
            );
            writer.put(self.frame_id.into(), 2);
            writer.put(self.quantizer.into(), 5);
        }
    }
}
