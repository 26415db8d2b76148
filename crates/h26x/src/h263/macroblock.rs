//! The macroblock layer (clause 5.3).

use super::block::{BlockError, read_block, select_inter_table, write_block};
use super::tables::{
    CBPY, COEFFICIENTS, INTER_MCBPC, INTRA_COEFFICIENTS, INTRA_MCBPC, SMALL_STEPS,
};
use super::{IntraPredictor, VectorCoding, VectorPredictor, compute_chroma_quantizer};
use crate::bits::{BitReader, BitWriter, Code, SyntaxError, Vlc};
use crate::format::{Annexes, Format, PictureHeader};
use crate::levels::{BlockLevels, IntraMode, Levels, decode_dc, dequantize, encode_dc};
use crate::macroblock::{Coefficient, Macroblock, Mode, iter_blocks, pattern_bit};

static INTRA_MCBPC_TABLE: Vlc = Vlc::new(&INTRA_MCBPC);
static INTER_MCBPC_TABLE: Vlc = Vlc::new(&INTER_MCBPC);
static CBPY_TABLE: Vlc = Vlc::new(&CBPY);

/// Per group of four MCBPC codes: the mode, and whether DQUANT is present.
const INTRA_TYPES: [(Mode, bool); 2] = [(Mode::Intra, false), (Mode::Intra, true)];
const INTER_TYPES: [(Mode, bool); 6] = [
    (Mode::Inter, false),
    (Mode::Inter, true),
    (Mode::FourVectors, false),
    (Mode::Intra, false),
    (Mode::Intra, true),
    (Mode::FourVectors, true),
];
const DQUANT: [i8; 4] = [-1, -2, 1, 2];

/// XOR mask that converts between a luma pattern and an index of [`CBPY`].
#[inline(always)]
fn compute_cbpy_inversion_mask(format: &Format, mode: Mode, chroma_pattern: usize) -> usize {
    if mode == Mode::Intra || format.uses(Annexes::S) && chroma_pattern == 3 {
        0
    } else {
        15
    }
}

/// MCBPC and CBPY.
#[inline(always)]
fn select_type_codes(
    header: &PictureHeader,
    mode: Mode,
    pattern: u8,
    requantized: bool,
) -> [Code; 2] {
    let (luma, chroma, change) = (
        usize::from(pattern >> 2 & 15),
        usize::from(pattern & 3),
        usize::from(requantized),
    );
    let mcbpc = match mode {
        Mode::Intra if header.intra => INTRA_MCBPC[4 * change + chroma],
        Mode::Intra => INTER_MCBPC[4 * (3 + change) + chroma],
        Mode::FourVectors => INTER_MCBPC[4 * (2 + 3 * change) + chroma],
        _ => INTER_MCBPC[4 * change + chroma],
    };
    [
        mcbpc,
        CBPY[luma ^ compute_cbpy_inversion_mask(&header.format, mode, chroma)],
    ]
}

/// The bits of a coded macroblock, apart from vectors, intra mode and blocks.
pub(crate) fn header_bits(
    header: &PictureHeader,
    mode: Mode,
    pattern: u8,
    requantized: bool,
) -> u8 {
    let [mcbpc, cbpy] = select_type_codes(header, mode, pattern, requantized);
    u8::from(!header.intra) + mcbpc.length + cbpy.length + 2 * u8::from(requantized)
}

/// Writes a macroblock. Returns the number of bits in its block layer.
#[inline(always)]
pub(crate) fn write_macroblock(
    writer: &mut BitWriter,
    header: &PictureHeader,
    macroblock: &Macroblock,
    levels: &Levels,
    (predictor, previous_quantizer): (&VectorPredictor, u8),
) -> usize {
    let (format, mode) = (&header.format, macroblock.mode);
    if !header.intra {
        writer.put_flag(mode == Mode::Uncoded);
    }
    if mode == Mode::Uncoded {
        return 0;
    }
    let requantized = macroblock.quantizer != previous_quantizer;
    let advanced_intra = mode == Mode::Intra && format.uses(Annexes::I);
    let [mcbpc, cbpy] = select_type_codes(header, mode, levels.pattern, requantized);
    writer.put_code(mcbpc);
    if advanced_intra {
        match levels.intra_mode {
            IntraMode::Dc => writer.put(0, 1),
            IntraMode::Above => writer.put(0b10, 2),
            IntraMode::Left => writer.put(0b11, 2),
        }
    }
    writer.put_code(cbpy);
    if requantized {
        write_quantizer(writer, format, previous_quantizer, macroblock.quantizer);
    }
    let (coding, vectors) = (VectorCoding::from_format(format), &macroblock.vectors);
    if mode != Mode::Intra {
        coding.write(writer, vectors[0] - predictor.first);
    }
    if mode == Mode::FourVectors {
        for block in 1..4 {
            coding.write(writer, vectors[block] - predictor.predict(block, vectors));
        }
    }

    let start = writer.position();
    if mode == Mode::Intra && !advanced_intra {
        for (block, ac) in levels.blocks.iter().enumerate() {
            writer.put(encode_dc(levels.dc[block]), 8);
            if levels.pattern & pattern_bit(block) != 0 {
                write_block(writer, &COEFFICIENTS, 1, ac);
            }
        }
    } else {
        for block in iter_blocks(levels.pattern) {
            let codes = match (advanced_intra, format.uses(Annexes::S)) {
                (true, _) => &INTRA_COEFFICIENTS,
                (false, true) => select_inter_table(&levels.blocks[block]),
                (false, false) => &COEFFICIENTS,
            };
            write_block(writer, codes, 0, &levels.blocks[block]);
        }
    }
    writer.position() - start
}

fn write_quantizer(writer: &mut BitWriter, format: &Format, from: u8, to: u8) {
    if !format.uses(Annexes::T) {
        debug_assert!(from.abs_diff(to) <= 2);
        writer.put(
            u32::from(to > from) << 1 | u32::from(from.abs_diff(to) == 2),
            2,
        );
    } else if let Some(step) = SMALL_STEPS
        .iter()
        .position(|steps| steps[usize::from(from)] == to)
    {
        writer.put(0b10 | step as u32, 2);
    } else {
        writer.put(to.into(), 6);
    }
}

#[inline(always)]
fn read_quantizer(reader: &mut BitReader, format: &Format, from: u8) -> Result<u8, SyntaxError> {
    if !format.uses(Annexes::T) {
        Ok(from
            .saturating_add_signed(DQUANT[reader.read(2) as usize])
            .clamp(1, 31))
    } else if reader.read_flag() {
        Ok(SMALL_STEPS[reader.read(1) as usize][usize::from(from)])
    } else {
        reader.read_quantizer()
    }
}

/// Reads the macroblocks from index `first` up to the next start code. On error, returns the index
/// of the failing macroblock.
#[inline(always)]
pub(crate) fn read_macroblocks(
    mut reader: BitReader,
    header: &PictureHeader,
    (first, mut quantizer): (usize, u8),
    macroblocks: &mut [Macroblock],
    coefficients: &mut Vec<Coefficient>,
) -> Result<(), usize> {
    let (format, columns) = (&header.format, header.format.grid().columns);
    let (table, types) = if header.intra {
        (&INTRA_MCBPC_TABLE, &INTRA_TYPES[..])
    } else {
        (&INTER_MCBPC_TABLE, &INTER_TYPES[..])
    };
    let (mut index, mut column) = (first, first % columns);
    while index < macroblocks.len() && reader.has_more() {
        let uncoded = Macroblock {
            quantizer,
            segment: first as u16,
            ..Macroblock::default()
        };
        if header.intra || !reader.read_flag() {
            let mcbpc = table.read(&mut reader).map_err(|_| index)?;
            let Some(&(mode, requantized)) = types.get(mcbpc / 4) else {
                continue; // Stuffing.
            };
            // Parse in place: copying the struct after writing its fields causes a store-forwarding
            // stall.
            let (preceding, rest) = macroblocks.split_at_mut(index);
            rest[0] = Macroblock { mode, ..uncoded };
            read_coded_macroblock(
                &mut reader,
                format,
                (mcbpc % 4, requantized),
                (&preceding[first..], column),
                &mut rest[0],
                coefficients,
            )
            .map_err(|_| {
                rest[0] = Macroblock::LOST;
                index
            })?;
            quantizer = rest[0].quantizer;
        } else {
            macroblocks[index] = uncoded;
        }
        index += 1;
        column = if column + 1 == columns { 0 } else { column + 1 };
    }
    Ok(())
}

#[inline(always)]
fn read_coded_macroblock(
    reader: &mut BitReader,
    format: &Format,
    (chroma_pattern, requantized): (usize, bool),
    (preceding, column): (&[Macroblock], usize),
    macroblock: &mut Macroblock,
    coefficients: &mut Vec<Coefficient>,
) -> Result<(), SyntaxError> {
    let (mode, columns) = (macroblock.mode, format.grid().columns);
    let intra_mode =
        (mode == Mode::Intra && format.uses(Annexes::I)).then(|| match reader.read_flag() {
            false => IntraMode::Dc,
            true if reader.read_flag() => IntraMode::Left,
            true => IntraMode::Above,
        });
    let luma_pattern =
        CBPY_TABLE.read(reader)? ^ compute_cbpy_inversion_mask(format, mode, chroma_pattern);
    let pattern = (luma_pattern << 2 | chroma_pattern) as u8;
    if requantized {
        macroblock.quantizer = read_quantizer(reader, format, macroblock.quantizer)?;
    }
    let (coding, vectors) = (VectorCoding::from_format(format), &mut macroblock.vectors);
    if mode != Mode::Intra {
        let first = VectorPredictor::new(preceding, column, columns).first;
        *vectors = [coding.read(reader, first)?; 4];
    }
    if mode == Mode::FourVectors {
        let predictor = VectorPredictor::new(preceding, column, columns);
        for block in 1..4 {
            vectors[block] = coding.read(reader, predictor.predict(block, vectors))?;
        }
    }

    macroblock.first_coefficient = coefficients.len() as u32;
    let quantizers = [
        macroblock.quantizer,
        compute_chroma_quantizer(format, macroblock.quantizer),
    ];
    if let Some(intra_mode) = intra_mode {
        let predictor = IntraPredictor::new(
            IntraPredictor::find_neighbours(preceding, column, columns),
            coefficients,
        );
        let mut reader_copy = *reader;
        macroblock.coefficient_counts = read_advanced_intra(
            &mut reader_copy,
            predictor,
            (intra_mode, pattern),
            quantizers,
            coefficients,
        )?;
        *reader = reader_copy;
        return reader.check_overrun();
    }
    let intra = mode == Mode::Intra;
    for block in iter_blocks(if intra { 63 } else { pattern }) {
        let (start, quantizer) = (coefficients.len(), quantizers[block / 4]);
        if intra {
            coefficients.push(decode_dc(reader.read(8)));
        }
        if pattern & pattern_bit(block) != 0 {
            let block_start = reader.position();
            match read_block(reader, &COEFFICIENTS, intra.into(), |level| {
                coefficients.push(dequantize(level, quantizer))
            }) {
                Err(BlockError::TooLong) if !intra && format.uses(Annexes::S) => {
                    coefficients.truncate(start);
                    reader.seek(block_start);
                    read_block(reader, &INTRA_COEFFICIENTS, 0, |level| {
                        coefficients.push(dequantize(level, quantizer))
                    })?;
                }
                result => result?,
            }
        }
        macroblock.coefficient_counts[block] = (coefficients.len() - start) as u8;
    }
    reader.check_overrun()
}

/// Out of line, so that the common path keeps its reader in registers.
#[inline(never)]
fn read_advanced_intra(
    reader: &mut BitReader,
    mut predictor: IntraPredictor,
    (mode, pattern): (IntraMode, u8),
    quantizers: [u8; 2],
    coefficients: &mut Vec<Coefficient>,
) -> Result<[u8; 6], SyntaxError> {
    let mut counts = [0; 6];
    for (block, count) in counts.iter_mut().enumerate() {
        let (mut levels, start) = (BlockLevels::default(), coefficients.len());
        if pattern & pattern_bit(block) != 0 {
            // Each level carries its scan index, so the reversed order does not matter.
            read_block(reader, &INTRA_COEFFICIENTS, 0, |level| {
                levels.push_front(level)
            })?;
        }
        predictor.reconstruct(
            block,
            mode,
            levels.as_slice(),
            quantizers[block / 4],
            coefficients,
        );
        *count = (coefficients.len() - start) as u8;
    }
    Ok(counts)
}
