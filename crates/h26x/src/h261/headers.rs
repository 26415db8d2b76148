//! The picture and group-of-blocks layers (clauses 4.2.1 and 4.2.2).

use crate::bits::{BitReader, BitWriter, SyntaxError};
use crate::format::{Format, PictureHeader, Standard};

const START_CODE_BITS: u32 = 16;
pub(crate) const GROUP_COLUMNS: usize = 11;
const GROUP_ROWS: usize = 3;
pub(crate) const GROUP_SIZE: usize = GROUP_COLUMNS * GROUP_ROWS;

/// With this spare byte, Stanford's PVRG codec sends only the upper lines of a CIF picture.
const NTSC: u8 = 0x8c;
const NTSC_LINES: usize = 240;

/// Reads from just after the start code, and also returns the expected number of macroblock rows.
/// H.261 has no picture types, so `intra` is never set.
pub(crate) fn read_picture_header(
    reader: &mut BitReader,
) -> Result<(PictureHeader, usize), SyntaxError> {
    let temporal_reference = reader.read(5) as u16;
    reader.skip(3); // Split screen, document camera and freeze release.
    let format = Format::baseline(
        Standard::H261,
        Standard::H261.sizes()[reader.read(1) as usize],
    );
    reader.skip(2); // Old encoders leave the still-image flag and the spare bit at either value.
    let lines = if reader.read_spare_bytes()? == Some(NTSC) {
        NTSC_LINES.min(format.height)
    } else {
        format.height
    };
    Ok((
        PictureHeader {
            format,
            temporal_reference,
            intra: false,
            round_down: false,
        },
        lines / 16,
    ))
}

pub(crate) fn write_picture_header(writer: &mut BitWriter, header: &PictureHeader) {
    writer.put(1 << 4, START_CODE_BITS + 4);
    writer.put(header.temporal_reference.into(), 5);
    writer.put(header.intra.into(), 3); // An intra picture releases a frozen display.
    writer.put_flag(header.format.grid().columns > GROUP_COLUMNS);
    writer.put(0b110, 3); // No still image, the spare bit, and no PEI.
}

/// A group of 11×3 macroblocks. CIF has two side by side; QCIF has the odd numbers only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Group {
    number: usize,
}

impl Group {
    pub fn all(format: &Format) -> impl Iterator<Item = Self> + use<> {
        let grid = format.grid();
        let numbers = 1..=2 * grid.rows / GROUP_ROWS;
        numbers
            .step_by(2 * GROUP_COLUMNS / grid.columns)
            .map(|number| Self { number })
    }

    /// The column and row of the macroblock at `address`, counted from 0.
    #[inline(always)]
    pub fn macroblock_position(self, address: usize) -> (usize, usize) {
        let (group_column, group_row) = ((self.number - 1) % 2, (self.number - 1) / 2);
        (
            group_column * GROUP_COLUMNS + address % GROUP_COLUMNS,
            group_row * GROUP_ROWS + address / GROUP_COLUMNS,
        )
    }

    /// Reads from just after the start code, and also returns the group's quantiser.
    pub fn read_header(reader: &mut BitReader, format: &Format) -> Result<(Self, u8), SyntaxError> {
        let (group, quantizer) = (
            Self {
                number: reader.read(4) as usize,
            },
            reader.read_quantizer()?,
        );
        reader.read_spare_bytes()?;
        if Self::all(format).any(|valid_group| valid_group == group) {
            Ok((group, quantizer))
        } else {
            Err(SyntaxError)
        }
    }

    pub fn write_header(self, writer: &mut BitWriter, quantizer: u8) {
        writer.put(1, START_CODE_BITS);
        writer.put(self.number as u32, 4);
        writer.put(quantizer.into(), 5);
        writer.put_flag(false); // GEI
    }
}
