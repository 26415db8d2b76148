//! Tracks picture headers and synthesises a lost one, without which most decoders drop the entire
//! picture.

use super::payload::Payload;
use crate::bits::{BitReader, BitWriter, StartCodes};
use crate::decoder::{END_OF_SEQUENCE, ParsedPicture};
use crate::format::{Format, PictureHeader, Standard};
use crate::h263::{self, SegmentHeader};
use ratecontrol_core::cpu::Cpu;
use ratecontrol_core::units::RTP_VIDEO_CLOCK_RATE;

const NUMBER_BITS: u32 = Standard::H263.group_number_bits();

/// Picture header information from the RTP payload headers of one picture.
#[derive(Debug, Default)]
pub(super) struct HeaderHints {
    intra: Option<bool>,
    header_copy: Vec<u8>,
}

impl HeaderHints {
    pub fn update(&mut self, payload: &Payload) {
        self.intra = payload.intra.or(self.intra);
        if self.header_copy.is_empty() && !payload.picture_header.is_empty() {
            self.header_copy = [&[0, 0], payload.picture_header].concat();
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct HeaderRecord {
    header: PictureHeader,
    quantizer: u8,
    timestamp: u32,
}

#[derive(Default)]
pub(super) struct HeaderTracker {
    latest: Option<HeaderRecord>,
    /// The GFID associated with `latest`.
    frame_id: Option<u8>,
    parsed: ParsedPicture,
}

/// Yields a reader positioned after each start code.
fn split_segments(data: &[u8]) -> impl Iterator<Item = BitReader<'_>> {
    StartCodes::new(data, Standard::H263.start_code_zeros())
        .map(move |start| BitReader::new(data, start..8 * data.len()))
}

fn peek_group_number(reader: &BitReader) -> u64 {
    reader.peek() >> (64 - NUMBER_BITS)
}

impl HeaderTracker {
    fn read_frame_id(&self, data: &[u8], format: &Format) -> Option<u8> {
        let mut reader = split_segments(data)
            .find(|reader| (1..END_OF_SEQUENCE).contains(&peek_group_number(reader)))?;
        let header = SegmentHeader::read(&mut reader, format, self.parsed.dialect);
        Some(header.ok()?.frame_id)
    }

    /// Whether `picture` has a header but lacks its last macroblock.
    pub fn is_incomplete(&mut self, picture: &[u8]) -> bool {
        let format = self.latest.as_ref().map(|record| &record.header.format);
        self.parsed.is_truncated(Cpu::detect(), picture, format)
    }

    /// Records the header of `picture`, or prepends one if it is missing and the picture type is
    /// known. Returns whether the picture is known to be intra.
    pub fn restore_header(
        &mut self,
        picture: &mut Vec<u8>,
        timestamp: u32,
        hints: &HeaderHints,
    ) -> bool {
        let has_header = split_segments(picture)
            .next()
            .is_some_and(|reader| peek_group_number(&reader) == 0);
        let record = match has_header {
            true => self.read_header(picture, timestamp),
            false => (self.read_header(&hints.header_copy, timestamp))
                .or_else(|| self.infer_header(picture, timestamp, hints.intra)),
        };
        let Some(record) = record else {
            return false;
        };
        let frame_id = self.read_frame_id(picture, &record.header.format);
        let has_same_type = |previous: HeaderRecord| {
            let temporal_reference = record.header.temporal_reference;
            record.header
                == PictureHeader {
                    temporal_reference,
                    ..previous.header
                }
        };
        self.frame_id = frame_id.or(self
            .frame_id
            .filter(|_| self.latest.is_some_and(has_same_type)));
        self.latest = Some(record);
        if !has_header {
            let mut writer = BitWriter::default();
            h263::write_picture_header(&mut writer, &record.header, record.quantizer, true);
            writer.align();
            picture.splice(..0, writer.bytes().iter().copied());
        }
        record.header.intra
    }

    fn read_header(&self, data: &[u8], timestamp: u32) -> Option<HeaderRecord> {
        let mut reader = split_segments(data)
            .next()
            .filter(|reader| peek_group_number(reader) == 0)?;
        reader.skip(NUMBER_BITS);
        let format = self.latest.as_ref().map(|record| &record.header.format);
        let (header, quantizer) = h263::read_picture_header(&mut reader, format).ok()?;
        Some(HeaderRecord {
            header,
            quantizer,
            timestamp,
        })
    }

    /// The GFID stays the same for as long as the picture type does (H.263 clause 5.2.5).
    fn infer_header(
        &self,
        picture: &[u8],
        timestamp: u32,
        intra: Option<bool>,
    ) -> Option<HeaderRecord> {
        let mut record = self.latest?;
        let (header, format) = (&mut record.header, self.latest?.header.format);
        let frame_id = self.read_frame_id(picture, &format)?;
        header.intra = intra.or((Some(frame_id) == self.frame_id).then_some(header.intra))?;
        let elapsed =
            f64::from(timestamp.wrapping_sub(record.timestamp)) / f64::from(RTP_VIDEO_CLOCK_RATE);
        let ticks = (elapsed / format.clock.duration(1).as_secs_f64()).round() as u64;
        let tick_modulus = u64::from(format.ticks_per_cycle());
        header.temporal_reference =
            ((u64::from(header.temporal_reference) + ticks) % tick_modulus) as u16;
        Some(HeaderRecord {
            timestamp,
            ..record
        })
    }
}
