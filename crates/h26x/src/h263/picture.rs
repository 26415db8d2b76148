//! The picture layer (clause 5.1).

use super::START_CODE_BITS;
use super::segment::address_bits;
use crate::bits::{BitReader, BitWriter, SyntaxError};
use crate::format::{Annexes, Clock, Format, PictureHeader, Standard};

const CUSTOM_SIZE: u32 = 6;
const EXTENDED_TYPE: u32 = 7;
/// Pixel aspect ratio codes 1 to 5 of a custom size. Other ratios use `EXTENDED_ASPECT`.
const ASPECTS: [(u8, u8); 5] = [(1, 1), (12, 11), (10, 11), (16, 11), (40, 33)];
const EXTENDED_ASPECT: u32 = 15;

const ARITHMETIC_CODING: &str = "Annex E (arithmetic coding)";
const MULTIPOINT: &str = "Annex C (continuous presence multipoint)";

/// The mode flags of OPPTYPE, in order.
const OPTIONS: [Result<Annexes, &str>; 10] = [
    Ok(Annexes::D),
    Err(ARITHMETIC_CODING),
    Ok(Annexes::F),
    Ok(Annexes::I),
    Ok(Annexes::J),
    Ok(Annexes::K),
    Err("Annex N (reference picture selection)"),
    Err("Annex R (independent segments)"),
    Ok(Annexes::S),
    Ok(Annexes::T),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HeaderError {
    Corrupt,
    /// The header enables the named unsupported annex.
    Unsupported(&'static str),
}

impl From<SyntaxError> for HeaderError {
    fn from(_: SyntaxError) -> Self {
        Self::Corrupt
    }
}

fn reject_if_set(reader: &mut BitReader, annex: &'static str) -> Result<(), HeaderError> {
    if reader.read_flag() {
        Err(HeaderError::Unsupported(annex))
    } else {
        Ok(())
    }
}

fn expect_bits(reader: &mut BitReader, value: u32, length: u32) -> Result<(), SyntaxError> {
    if reader.read(length) == value {
        Ok(())
    } else {
        Err(SyntaxError)
    }
}

fn look_up_size(code: u32) -> Result<(usize, usize), SyntaxError> {
    Standard::H263
        .sizes()
        .get((code as usize).wrapping_sub(1))
        .copied()
        .ok_or(SyntaxError)
}

/// Reads from just after the start code, and also returns the picture's quantiser. An H.263+ header
/// may leave out what has not changed since `previous`.
pub(crate) fn read_picture_header(
    reader: &mut BitReader,
    previous: Option<&Format>,
) -> Result<(PictureHeader, u8), HeaderError> {
    let temporal_reference = reader.read(8) as u16;
    expect_bits(reader, 0b10, 2)?;
    reader.skip(3); // Split screen, document camera and freeze release.
    let (header, quantizer) = match reader.read(3) {
        EXTENDED_TYPE => (
            read_extended_type(reader, temporal_reference, previous)?,
            reader.read_quantizer()?,
        ),
        size => {
            let mut format = Format::baseline(Standard::H263, look_up_size(size)?);
            let intra = !reader.read_flag();
            format.annexes.set(Annexes::D, reader.read_flag());
            reject_if_set(reader, ARITHMETIC_CODING)?;
            format.annexes.set(Annexes::F, reader.read_flag());
            reject_if_set(reader, "Annex G (PB-frames)")?;
            let quantizer = reader.read_quantizer()?;
            reject_if_set(reader, MULTIPOINT)?;
            (
                PictureHeader {
                    format,
                    temporal_reference,
                    intra,
                    round_down: false,
                },
                quantizer,
            )
        }
    };
    reader.read_spare_bytes()?;
    if header.format.uses(Annexes::K) {
        reader.read_marker()?;
        expect_bits(reader, 0, address_bits(&header.format))?;
        reader.read_marker()?;
    }
    reader.check_overrun()?;
    Ok((header, quantizer))
}

fn read_extended_type(
    reader: &mut BitReader,
    mut temporal_reference: u16,
    previous: Option<&Format>,
) -> Result<PictureHeader, HeaderError> {
    let options = match reader.read(3) {
        0 => None,
        1 => Some((reader.read(3), reader.read_flag(), read_options(reader)?)),
        _ => return Err(HeaderError::Corrupt),
    };
    let intra = match reader.read(3) {
        0 => true,
        1 => false,
        2 => return Err(HeaderError::Unsupported("Annex M (improved PB-frames)")),
        3..=5 => return Err(HeaderError::Unsupported("Annex O (B, EI and EP pictures)")),
        _ => return Err(HeaderError::Corrupt),
    };
    reject_if_set(reader, "Annex P (reference picture resampling)")?;
    reject_if_set(reader, "Annex Q (reduced-resolution update)")?;
    let round_down = reader.read_flag();
    expect_bits(reader, 0b001, 3)?;
    reject_if_set(reader, MULTIPOINT)?;

    let (format, custom_clock) = match options {
        Some((size, custom_clock, annexes)) => (
            Format {
                annexes,
                ..read_format(reader, size, custom_clock)?
            },
            custom_clock,
        ),
        None => previous
            .filter(|format| format.plus)
            .map(|format| (*format, format.clock != Clock::STANDARD))
            .ok_or(SyntaxError)?,
    };
    if custom_clock {
        temporal_reference |= (reader.read(2) as u16) << 8;
    }
    if options.is_some() {
        // UUI: limited and unlimited vectors are parsed identically.
        if format.uses(Annexes::D) && !reader.read_flag() {
            reader.read_marker()?;
        }
        if format.uses(Annexes::K) {
            reject_if_set(reader, "Annex K with rectangular slices")?;
            reject_if_set(reader, "Annex K with slices in any order")?;
        }
    }
    Ok(PictureHeader {
        format,
        temporal_reference,
        intra,
        round_down,
    })
}

fn read_options(reader: &mut BitReader) -> Result<Annexes, HeaderError> {
    let mut annexes = Annexes::empty();
    for option in OPTIONS {
        if reader.read_flag() {
            annexes |= option.map_err(HeaderError::Unsupported)?;
        }
    }
    reader.read_marker()?;
    reject_if_set(reader, "Annex U (enhanced reference picture selection)")?;
    reject_if_set(reader, "Annex V (data-partitioned slices)")?;
    expect_bits(reader, 0, 1)?;
    Ok(annexes)
}

fn read_format(
    reader: &mut BitReader,
    size: u32,
    custom_clock: bool,
) -> Result<Format, SyntaxError> {
    let mut format = Format {
        plus: true,
        ..Format::baseline(Standard::H263, (0, 0))
    };
    if size == CUSTOM_SIZE {
        let aspect = reader.read(4);
        format.width = (reader.read(9) as usize + 1) * Format::SIZE_STEP;
        reader.read_marker()?;
        format.height = reader.read(9) as usize * Format::SIZE_STEP;
        let aspect = match aspect {
            EXTENDED_ASPECT => Some((reader.read(8) as u8, reader.read(8) as u8)),
            code => ASPECTS.get((code as usize).wrapping_sub(1)).copied(),
        };
        format.pixel_aspect = aspect.filter(|&(x, y)| x > 0 && y > 0).unwrap_or((1, 1));
    } else {
        (format.width, format.height) = look_up_size(size)?;
    }
    if custom_clock {
        format.clock = Clock {
            base: 1000 + reader.read(1) as u16,
            divisor: reader.read(7) as u8,
        };
    }
    if format.has_legal_size() && format.clock.divisor > 0 {
        Ok(format)
    } else {
        Err(SyntaxError)
    }
}

/// If `include_format` is false, an H.263+ header omits the format (UFEP = 0).
pub(crate) fn write_picture_header(
    writer: &mut BitWriter,
    header: &PictureHeader,
    quantizer: u8,
    include_format: bool,
) {
    let format = &header.format;
    let size = Standard::H263
        .sizes()
        .iter()
        .position(|&size| size == format.size());
    let size = size
        .filter(|_| format.pixel_aspect == Format::STANDARD_ASPECT)
        .map_or(CUSTOM_SIZE, |index| index as u32 + 1);
    writer.put(1 << 5, START_CODE_BITS + 5);
    writer.put(u32::from(header.temporal_reference) & 0xff, 8);
    writer.put(0b10_000, 5);
    if format.plus {
        writer.put(EXTENDED_TYPE, 3);
        write_extended_type(writer, header, include_format.then_some(size));
        writer.put(quantizer.into(), 5);
    } else {
        writer.put(size, 3);
        for flag in [
            !header.intra,
            format.uses(Annexes::D),
            false,
            format.uses(Annexes::F),
            false,
        ] {
            writer.put_flag(flag);
        }
        writer.put(quantizer.into(), 5);
        writer.put_flag(false); // CPM
    }
    writer.put_flag(false); // PEI
    if format.uses(Annexes::K) {
        writer.put_flag(true);
        writer.put(1, address_bits(format) + 1);
    }
}

fn write_extended_type(writer: &mut BitWriter, header: &PictureHeader, size: Option<u32>) {
    let format = &header.format;
    let custom_clock = format.clock != Clock::STANDARD;
    writer.put(size.is_some().into(), 3);
    if let Some(size) = size {
        writer.put(size, 3);
        writer.put_flag(custom_clock);
        for option in OPTIONS {
            writer.put_flag(option.is_ok_and(|annex| format.uses(annex)));
        }
        writer.put(0b1000, 4);
    }
    writer.put((!header.intra).into(), 3);
    writer.put(header.round_down.into(), 3);
    writer.put(0b001, 3);
    writer.put_flag(false); // CPM
    if size == Some(CUSTOM_SIZE) {
        let aspect = ASPECTS
            .iter()
            .position(|&aspect| aspect == format.pixel_aspect);
        writer.put(aspect.map_or(EXTENDED_ASPECT, |index| index as u32 + 1), 4);
        writer.put((format.width / Format::SIZE_STEP - 1) as u32, 9);
        writer.put_flag(true);
        writer.put((format.height / Format::SIZE_STEP) as u32, 9);
        if aspect.is_none() {
            writer.put(u16::from_be_bytes(format.pixel_aspect.into()).into(), 16);
        }
    }
    if custom_clock {
        if size.is_some() {
            writer.put_flag(format.clock.base == 1001);
            writer.put(format.clock.divisor.into(), 7);
        }
        writer.put((header.temporal_reference >> 8).into(), 2);
    }
    if size.is_some() {
        if format.uses(Annexes::D) {
            writer.put_flag(true); // UUI: vectors are limited by Tables D.1 and D.2.
        }
        if format.uses(Annexes::K) {
            writer.put(0, 2); // SSS: plain slices.
        }
    }
}
