//! Parses the bitstream into macroblocks, one segment at a time, so that decoding resynchronises at
//! the next start code.

use crate::bits::{BitReader, StartCodes, SyntaxError};
use crate::dsp::Kernels;
use crate::format::{Format, PictureHeader, Standard};
use crate::h263::{HeaderError, SegmentHeader, SliceDialect};
use crate::macroblock::{Coefficient, Macroblock, Mode};
use crate::{h261, h263};
use ratecontrol_core::cpu::{Cpu, with_kernels};

/// Macroblocks discarded before a syntax error, because errors are detected some bits after the
/// corruption. Empirical.
const ERROR_BACKTRACK_MACROBLOCKS: usize = 2;
/// H.263 group numbers at or above this value are end-of-sequence codes.
pub(crate) const END_OF_SEQUENCE: u64 = 30;

#[derive(Clone, Default)]
pub(crate) struct ParsedPicture {
    /// Missing macroblocks have [`Mode::Concealed`].
    pub macroblocks: Vec<Macroblock>,
    pub coefficients: Vec<Coefficient>,
    pub frame_id: Option<u8>,
    /// Slice header dialect of the latest picture with slices.
    pub dialect: SliceDialect,
    error_count: usize,
}

/// Yields the group number and a reader for the data after each start code.
fn split_segments(standard: Standard, data: &[u8]) -> impl Iterator<Item = (u64, BitReader<'_>)> {
    let zeros = standard.start_code_zeros();
    let mut starts = StartCodes::new(data, zeros).peekable();
    std::iter::from_fn(move || {
        let start = starts.next()?;
        let end = starts
            .peek()
            .map_or(8 * data.len(), |next| next - zeros as usize - 1);
        let reader = BitReader::new(data, start..end);
        Some((reader.peek() >> (64 - standard.group_number_bits()), reader))
    })
}

impl ParsedPicture {
    pub fn is_damaged(&self) -> bool {
        self.error_count > 0 || self.count_missing() > 0
    }

    fn count_missing(&self) -> usize {
        self.macroblocks
            .iter()
            .filter(|macroblock| macroblock.mode == Mode::Concealed)
            .count()
    }

    fn reset(&mut self, format: &Format) {
        self.macroblocks.clear();
        (self.macroblocks).resize(format.grid().count(), Macroblock::LOST);
        self.coefficients.clear();
        (self.frame_id, self.error_count) = (None, 0);
    }

    pub fn read_picture(
        &mut self,
        cpu: Cpu,
        standard: Standard,
        data: &[u8],
        previous: Option<&Format>,
    ) -> Result<PictureHeader, HeaderError> {
        self.read_in_either_dialect(cpu, standard, || split_segments(standard, data), previous)
    }

    /// Whether `data` starts with an H.263 picture header and lacks the last macroblock. Only the
    /// first and last segments are parsed.
    pub fn is_truncated(&mut self, cpu: Cpu, data: &[u8], previous: Option<&Format>) -> bool {
        let outer_segments = || {
            let mut picture_segments =
                split_segments(Standard::H263, data).filter(|s| s.0 < END_OF_SEQUENCE);
            picture_segments
                .next()
                .into_iter()
                .chain(picture_segments.last())
        };
        (self.read_in_either_dialect(cpu, Standard::H263, outer_segments, previous)).is_ok()
            && (self.macroblocks.last()).is_some_and(|last| last.mode == Mode::Concealed)
    }

    /// The slice header does not signal its dialect, so on syntax errors this retries with the
    /// other dialect and keeps the result with fewer errors.
    fn read_in_either_dialect<'a, S: Iterator<Item = (u64, BitReader<'a>)>>(
        &mut self,
        cpu: Cpu,
        standard: Standard,
        segments: impl Fn() -> S,
        previous: Option<&Format>,
    ) -> Result<PictureHeader, HeaderError> {
        let header = self.read_picture_segments(cpu, standard, segments(), previous)?;
        if self.error_count > 0
            && let Some(dialect) = self.dialect.alternative(&header.format)
        {
            let mut other = Self {
                dialect,
                ..Self::default()
            };
            other.read_picture_segments(cpu, standard, segments(), previous)?;
            if other.error_count < self.error_count {
                *self = other;
            }
        }
        Ok(header)
    }

    fn read_picture_segments<'a>(
        &mut self,
        cpu: Cpu,
        standard: Standard,
        mut segments: impl Iterator<Item = (u64, BitReader<'a>)>,
        previous: Option<&Format>,
    ) -> Result<PictureHeader, HeaderError> {
        let (_, mut reader) = segments
            .find(|&(number, _)| number == 0)
            .ok_or(SyntaxError)?;
        reader.skip(standard.group_number_bits());
        let header = match standard {
            Standard::H261 => {
                let (header, rows) = h261::read_picture_header(&mut reader)?;
                self.reset(&header.format);
                let omitted = &mut self.macroblocks[rows * header.format.grid().columns..];
                omitted.fill(Macroblock {
                    quantizer: 1,
                    ..Macroblock::default()
                });
                header
            }
            Standard::H263 => {
                let (header, quantizer) = h263::read_picture_header(&mut reader, previous)?;
                self.reset(&header.format);
                self.error_count += usize::from(
                    self.read_h263(cpu, reader, &header, (0, quantizer))
                        .is_err(),
                );
                header
            }
        };
        self.read_segments(cpu, segments, &header);
        Ok(header)
    }

    /// Parses the segments of a picture whose header is lost, and returns the inferred header.
    pub fn read_without_header(
        &mut self,
        cpu: Cpu,
        data: &[u8],
        previous: &PictureHeader,
        previous_frame_id: Option<u8>,
    ) -> PictureHeader {
        let temporal_reference = previous.temporal_reference.wrapping_add(1);
        let predicted = PictureHeader {
            intra: false,
            temporal_reference,
            ..*previous
        };
        let mut try_parse = |header: PictureHeader| {
            self.reset(&header.format);
            self.read_segments(cpu, split_segments(header.format.standard, data), &header);
            (self.error_count, self.count_missing(), self.frame_id)
        };
        let (errors, missing, frame_id) = try_parse(predicted);
        let mut header = predicted;
        if errors > 0 && previous.format.standard == Standard::H263 {
            let intra = PictureHeader {
                intra: true,
                ..predicted
            };
            let (intra_errors, intra_missing, _) = try_parse(intra);
            if (intra_errors, intra_missing) < (errors, missing) {
                header = intra;
            } else {
                try_parse(predicted);
            }
        }
        // Between two inter pictures, a changed GFID most likely means that the rounding type
        // toggled.
        header.round_down ^= header.format.plus && frame_id != previous_frame_id;
        self.error_count += 1;
        header
    }

    fn read_segments<'a>(
        &mut self,
        cpu: Cpu,
        segments: impl Iterator<Item = (u64, BitReader<'a>)>,
        header: &PictureHeader,
    ) {
        for (_, mut reader) in segments.filter(|(number, _)| (1..END_OF_SEQUENCE).contains(number))
        {
            let result = match header.format.standard {
                Standard::H261 => self.read_h261(cpu, reader, &header.format),
                Standard::H263 => SegmentHeader::read(&mut reader, &header.format, self.dialect)
                    .and_then(|segment| {
                        self.frame_id = Some(segment.frame_id);
                        self.read_h263(
                            cpu,
                            reader,
                            header,
                            (segment.first_macroblock, segment.quantizer),
                        )
                    }),
            };
            self.error_count += usize::from(result.is_err());
        }
    }

    fn read_h263(
        &mut self,
        cpu: Cpu,
        reader: BitReader,
        header: &PictureHeader,
        start: (usize, u8),
    ) -> Result<(), SyntaxError> {
        let result = with_kernels!(cpu, |kernels| kernels.run(
            #[inline(always)]
            || h263::read_macroblocks(
                reader,
                header,
                start,
                &mut self.macroblocks,
                &mut self.coefficients
            )
        ));
        result.map_err(|index| {
            self.discard_macroblocks(
                index
                    .saturating_sub(ERROR_BACKTRACK_MACROBLOCKS)
                    .max(start.0)..index,
            )
        })
    }

    fn read_h261(
        &mut self,
        cpu: Cpu,
        mut reader: BitReader,
        format: &Format,
    ) -> Result<(), SyntaxError> {
        let (start, columns) = (
            h261::Group::read_header(&mut reader, format)?,
            format.grid().columns,
        );
        let result = with_kernels!(cpu, |kernels| kernels.run(
            #[inline(always)]
            || h261::read_macroblocks(
                reader,
                start,
                columns,
                &mut self.macroblocks,
                &mut self.coefficients
            )
        ));
        result.map_err(|address| {
            let positions = (address.saturating_sub(ERROR_BACKTRACK_MACROBLOCKS)..address)
                .map(|address| start.0.macroblock_position(address));
            self.discard_macroblocks(positions.map(|(column, row)| row * columns + column))
        })
    }

    pub fn discard_macroblocks(&mut self, indices: impl Iterator<Item = usize>) -> SyntaxError {
        for index in indices {
            self.macroblocks[index] = Macroblock::LOST;
        }
        SyntaxError
    }
}
