//! The macroblock and block layers (clauses 4.2.3 and 4.2.4).

use super::tables::{CBP, COEFFICIENTS, END_OF_BLOCK, ESCAPE, MBA, MTYPE};
use super::{GROUP_COLUMNS, GROUP_SIZE, Group};
use crate::bits::{BitReader, BitWriter, Code, CoefficientCodes, SyntaxError, Vlc};
use crate::h263::{VectorCoding, read_difference};
use crate::levels::{BlockLevels, Level, Levels, decode_dc, dequantize, encode_dc};
use crate::macroblock::{Coefficient, Macroblock, Mode, Vector, iter_blocks, pattern_bit};

static MBA_TABLE: Vlc = Vlc::new(&MBA);
static MTYPE_TABLE: Vlc = Vlc::new(&MTYPE);
static CBP_TABLE: Vlc = Vlc::new(&CBP);

/// Per group of three MTYPE codes: the mode, and whether a vector is present.
const MACROBLOCK_TYPES: [(Mode, bool); 4] = [
    (Mode::Intra, false),
    (Mode::Inter, false),
    (Mode::Inter, true),
    (Mode::Filtered, true),
];
/// Index within a group of three MTYPE codes.
const WITH_BLOCKS: usize = 0;
const WITH_QUANTIZER: usize = 1;
const WITHOUT_BLOCKS: usize = 2;

#[inline(always)]
fn select_type_code(mode: Mode, has_vector: bool, pattern: u8, requantized: bool) -> Code {
    let kind = match mode {
        Mode::Intra => 0,
        Mode::Filtered => 3,
        _ => 1 + usize::from(has_vector),
    };
    let variant = match requantized {
        _ if pattern == 0 && mode != Mode::Intra => WITHOUT_BLOCKS,
        true => WITH_QUANTIZER,
        false => WITH_BLOCKS,
    };
    MTYPE[3 * kind + variant]
}

/// The bits of a coded macroblock, apart from address, vector and levels.
pub(crate) fn header_bits(mode: Mode, has_vector: bool, pattern: u8, requantized: bool) -> u8 {
    // The cost of a block's last level already includes the EOB code.
    let empty_blocks = 6 - pattern.count_ones() as u8;
    let pattern_bits = if mode == Mode::Intra {
        empty_blocks * END_OF_BLOCK.length
    } else {
        CBP[usize::from(pattern)].length
    };
    select_type_code(mode, has_vector, pattern, requantized).length
        + 5 * u8::from(requantized)
        + pattern_bits
}

/// Length in bits of the MBA code after `skip_run` uncoded macroblocks.
#[inline(always)]
pub(crate) fn address_bits(skip_run: usize) -> u8 {
    MBA[skip_run + 1].length
}

/// Whole-sample differences wrap around −16…15, and then have the codes of H.263.
#[inline(always)]
fn encode_mvd(difference: i16) -> (u32, u32) {
    VectorCoding::Wrapped.encode_component(difference << 10 >> 11)
}

pub(crate) fn vector_bits(difference: i16) -> u32 {
    encode_mvd(difference).1
}

/// Writes a coded macroblock after `skip_run` uncoded ones. Returns the number of bits in its block
/// layer.
#[inline(always)]
pub(crate) fn write_macroblock(
    writer: &mut BitWriter,
    macroblock: &Macroblock,
    levels: &Levels,
    (prediction, previous_quantizer): (Vector, u8),
    skip_run: usize,
) -> usize {
    let (mode, vector, pattern) = (macroblock.mode, macroblock.vectors[0], levels.pattern);
    let requantized = macroblock.quantizer != previous_quantizer;
    writer.put_code(MBA[skip_run + 1]);
    writer.put_code(select_type_code(
        mode,
        vector != Vector::ZERO,
        pattern,
        requantized,
    ));
    if requantized {
        writer.put(macroblock.quantizer.into(), 5);
    }
    if vector != Vector::ZERO || mode == Mode::Filtered {
        for difference in [vector.x - prediction.x, vector.y - prediction.y] {
            let (bits, length) = encode_mvd(difference);
            writer.put(bits, length);
        }
    }
    let intra = mode == Mode::Intra;
    if !intra {
        writer.put_code(CBP[usize::from(pattern)]);
    }
    let start = writer.position();
    for block in iter_blocks(if intra { 63 } else { pattern }) {
        if intra {
            writer.put(encode_dc(levels.dc[block]), 8);
        }
        if pattern & pattern_bit(block) != 0 {
            write_levels(writer, intra.into(), &levels.blocks[block]);
        }
        writer.put_code(END_OF_BLOCK);
    }
    writer.position() - start
}

#[inline(always)]
fn write_levels(writer: &mut BitWriter, first: u8, levels: &BlockLevels) {
    for (level, (run, value, _)) in levels.as_slice().iter().zip(levels.runs(first)) {
        if level.index == 0 && value.abs() == 1 {
            // An inter block cannot start with EOB, so level ±1 at index 0 uses the short code.
            writer.put(0b10 | u32::from(value < 0), 2);
        } else if let Some(code) = COEFFICIENTS.find_code(run, value, false) {
            writer.put_code(code);
        } else {
            writer.put_code(ESCAPE);
            writer.put(u32::from(run) << 8 | u32::from(value as u8), 14);
        }
    }
}

/// Reads the macroblocks of a GOB. On error, returns the address of the failing macroblock.
#[inline(always)]
pub(crate) fn read_macroblocks(
    mut reader: BitReader,
    (group, mut quantizer): (Group, u8),
    columns: usize,
    macroblocks: &mut [Macroblock],
    coefficients: &mut Vec<Coefficient>,
) -> Result<(), usize> {
    let index = |address| {
        let (column, row) = group.macroblock_position(address);
        row * columns + column
    };
    let uncoded = |quantizer| Macroblock {
        quantizer,
        ..Macroblock::default()
    };
    let (mut next, mut prediction) = (0, Vector::ZERO);
    while next < GROUP_SIZE && reader.has_more() {
        let Some(gap) = MBA_TABLE
            .read(&mut reader)
            .map_err(|_| next)?
            .checked_sub(1)
        else {
            continue; // Stuffing.
        };
        let address = next + gap;
        if address >= GROUP_SIZE {
            return Err(next);
        }
        (next..address).for_each(|address| macroblocks[index(address)] = uncoded(quantizer));
        if gap > 0 || address % GROUP_COLUMNS == 0 {
            prediction = Vector::ZERO;
        }
        let macroblock = &mut macroblocks[index(address)];
        *macroblock = uncoded(quantizer);
        if read_coded_macroblock(&mut reader, prediction, macroblock, coefficients).is_err() {
            *macroblock = Macroblock::LOST;
            return Err(address);
        }
        (next, prediction, quantizer) = (address + 1, macroblock.vectors[0], macroblock.quantizer);
    }
    (next..GROUP_SIZE).for_each(|address| macroblocks[index(address)] = uncoded(quantizer));
    Ok(())
}

/// A coded macroblock with its position in the GOB and in the bitstream.
#[derive(Clone, Copy)]
pub(crate) struct LocatedMacroblock {
    /// Zero-based address within the GOB.
    pub address: usize,
    pub macroblock: Macroblock,
    /// Bit position after the macroblock.
    pub end: usize,
}

/// Yields the coded macroblocks of a GOB, up to the first syntax error.
pub(crate) fn locate_macroblocks(
    mut reader: BitReader,
    quantizer: u8,
) -> impl Iterator<Item = LocatedMacroblock> {
    let (mut previous, mut coefficients) = (None::<LocatedMacroblock>, Vec::new());
    std::iter::from_fn(move || {
        let mut step = 0;
        while step == 0 {
            // Stuffing reads as 0.
            step = reader
                .has_more()
                .then(|| MBA_TABLE.read(&mut reader))?
                .ok()?;
        }
        let address = previous.map_or(0, |previous| previous.address + 1) + step - 1;
        let neighbour = previous.filter(|_| step == 1 && address % GROUP_COLUMNS > 0);
        let mut macroblock = Macroblock {
            quantizer: previous.map_or(quantizer, |previous| previous.macroblock.quantizer),
            ..Macroblock::default()
        };
        coefficients.clear();
        let prediction = neighbour.map_or(Vector::ZERO, |left| left.macroblock.vectors[0]);
        read_coded_macroblock(&mut reader, prediction, &mut macroblock, &mut coefficients).ok()?;
        previous = Some(LocatedMacroblock {
            address,
            macroblock,
            end: reader.position(),
        });
        previous.filter(|_| address < GROUP_SIZE)
    })
}

#[inline(always)]
fn read_coded_macroblock(
    reader: &mut BitReader,
    prediction: Vector,
    macroblock: &mut Macroblock,
    coefficients: &mut Vec<Coefficient>,
) -> Result<(), SyntaxError> {
    let mtype = MTYPE_TABLE.read(reader)?;
    let ((mode, has_vector), variant) = (MACROBLOCK_TYPES[mtype / 3], mtype % 3);
    macroblock.mode = mode;
    if variant == WITH_QUANTIZER {
        macroblock.quantizer = reader.read_quantizer()?;
    }
    if has_vector {
        let (x, y) = (
            prediction.x + 2 * read_difference(reader)?,
            prediction.y + 2 * read_difference(reader)?,
        );
        macroblock.vectors = [Vector::new(x << 10 >> 10, y << 10 >> 10); 4];
    }
    let pattern = match mode {
        Mode::Intra => 63,
        _ if variant == WITHOUT_BLOCKS => 0,
        _ => CBP_TABLE.read(reader)? as u8,
    };
    macroblock.first_coefficient = coefficients.len() as u32;
    for block in iter_blocks(pattern) {
        let start = coefficients.len();
        if mode == Mode::Intra {
            coefficients.push(decode_dc(reader.read(8)));
        } else if reader.peek() >> 63 == 1 {
            let value = if reader.read(2) == 0b11 { -1 } else { 1 };
            coefficients.push(dequantize(Level { index: 0, value }, macroblock.quantizer));
        }
        read_levels(
            reader,
            (coefficients.len() - start) as u32,
            macroblock.quantizer,
            coefficients,
        )?;
        macroblock.coefficient_counts[block] = (coefficients.len() - start) as u8;
    }
    reader.check_overrun()
}

#[inline(always)]
fn read_levels(
    reader: &mut BitReader,
    mut index: u32,
    quantizer: u8,
    coefficients: &mut Vec<Coefficient>,
) -> Result<(), SyntaxError> {
    loop {
        let word = reader.peek();
        let (symbol, length) = COEFFICIENTS.vlc.look_up(word);
        let (run, value) = match symbol {
            CoefficientCodes::END => {
                reader.skip(length);
                return Ok(());
            }
            CoefficientCodes::ESCAPE => {
                reader.skip(length);
                match (reader.read(6), reader.read_signed(8) as i16) {
                    (run, value) if length > 0 && value != 0 => (run, value),
                    _ => return Err(SyntaxError),
                }
            }
            _ => {
                reader.skip(length + 1);
                let sign = ((word << length) as i64 >> 63) as i16;
                (
                    u32::from(symbol >> 8),
                    ((symbol & 0xff) as i16 ^ sign) - sign,
                )
            }
        };
        index += run;
        if index > 63 {
            return Err(SyntaxError);
        }
        coefficients.push(dequantize(
            Level {
                index: index as u8,
                value,
            },
            quantizer,
        ));
        index += 1;
    }
}
