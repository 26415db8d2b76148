//! The block layer (clause 5.4, Annexes S and T).

use super::tables::{COEFFICIENTS, ESCAPE, INTRA_COEFFICIENTS};
use crate::bits::{BitReader, BitWriter, CoefficientCodes, SyntaxError};
use crate::levels::{BlockLevels, Level};

/// Escaped LEVEL value that signals Annex T's EXTENDED-LEVEL field.
const EXTENDED_LEVEL: i32 = -128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BlockError {
    Corrupt,
    /// More than 64 coefficients, which Annex S uses to signal the other table.
    TooLong,
}

impl From<BlockError> for SyntaxError {
    fn from(_: BlockError) -> Self {
        SyntaxError
    }
}

/// Reads a block whose scan starts at `index`.
#[inline(always)]
pub(super) fn read_block(
    reader: &mut BitReader,
    codes: &CoefficientCodes,
    mut index: u32,
    mut on_level: impl FnMut(Level),
) -> Result<(), BlockError> {
    loop {
        let word = reader.peek();
        let (symbol, length) = codes.vlc.look_up(word);
        let (last, run, value) = if symbol == CoefficientCodes::ESCAPE {
            reader.skip(length);
            read_escaped(reader)
                .filter(|_| length > 0)
                .ok_or(BlockError::Corrupt)?
        } else {
            reader.skip(length + 1);
            let sign = ((word << length) as i64 >> 63) as i16;
            (
                symbol >= CoefficientCodes::LAST,
                u32::from(symbol >> 8 & 63),
                ((symbol & 0xff) as i16 ^ sign) - sign,
            )
        };
        index += run;
        if index > 63 {
            return Err(BlockError::TooLong);
        }
        on_level(Level {
            index: index as u8,
            value,
        });
        if last {
            return Ok(());
        }
        index += 1;
    }
}

#[inline(always)]
fn read_escaped(reader: &mut BitReader) -> Option<(bool, u32, i16)> {
    let (last, run) = (reader.read_flag(), reader.read(6));
    let value = match reader.read_signed(8) {
        EXTENDED_LEVEL => reader.read(5) as i32 | reader.read_signed(6) << 5,
        value => value,
    };
    (value != 0).then_some((last, run, value as i16))
}

#[inline(always)]
pub(super) fn write_block(
    writer: &mut BitWriter,
    codes: &CoefficientCodes,
    first: u8,
    levels: &BlockLevels,
) {
    for (run, value, last) in levels.runs(first) {
        if let Some(code) = codes.find_code(run, value, last) {
            writer.put_code(code);
            continue;
        }
        writer.put_code(ESCAPE);
        writer.put(u32::from(last) << 6 | u32::from(run), 7);
        if value.abs() > 127 {
            writer.put(u32::from(EXTENDED_LEVEL as u8), 8);
            writer.put(value as u32 & 31, 5);
            writer.put((value >> 5) as u32 & 63, 6);
        } else {
            writer.put(u32::from(value as u8), 8);
        }
    }
}

/// Annex S: returns the intra table if it saves bits and the decoder can detect it, which requires
/// that decoding with the inter table overruns 64 coefficients.
pub(super) fn select_inter_table(levels: &BlockLevels) -> &'static CoefficientCodes {
    let (mut saved_bits, mut misread_length) = (0, 0);
    for (run, value, last) in levels.runs(0) {
        let count_bits = |codes: &CoefficientCodes| {
            i32::from(
                codes.bit_costs(value.unsigned_abs().into())[usize::from(run)][usize::from(last)],
            )
        };
        saved_bits += count_bits(&COEFFICIENTS) - count_bits(&INTRA_COEFFICIENTS);
        let misread_run =
            INTRA_COEFFICIENTS
                .find_code(run, value, last)
                .map_or(run.into(), |code| {
                    COEFFICIENTS
                        .vlc
                        .look_up(u64::from(code.bits) << (64 - code.length))
                        .0
                        >> 8
                        & 63
                });
        misread_length += misread_run + 1;
    }
    if saved_bits > 0 && misread_length > 64 {
        &INTRA_COEFFICIENTS
    } else {
        &COEFFICIENTS
    }
}
