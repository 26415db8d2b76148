//! The H.261 and H.263 decoder. It parses a complete picture, conceals missing macroblocks, and
//! then reconstructs the samples.

mod conceal;
mod parse;
mod shadow;
mod splitter;

use std::ops::Range;
use std::time::Duration;

pub(super) use parse::{END_OF_SEQUENCE, ParsedPicture};
pub use shadow::ShadowDecoder;
pub use splitter::Splitter;

use super::format::{Annexes, Format, PictureHeader, Standard};
use super::frame::Picture;
use super::h263::HeaderError;
use super::macroblock::{Macroblock, Mode, Vector};
use super::reconstruct::{FrameStore, PictureDescription, Residuals};
use ratecontrol_core::cpu::{Cpu, with_kernels};

/// The reason why no picture could be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("no picture header has arrived yet")]
    NoHeader,
    #[error("the stream uses {0}, which this decoder does not support")]
    Unsupported(&'static str),
}

pub struct DecodedPicture<'a> {
    pub format: Format,
    pub picture: Picture<'a>,
    /// In raster order.
    pub macroblocks: &'a [Macroblock],
    /// The time since the previous picture, by the temporal reference.
    pub elapsed: Duration,
    /// Whether all macroblocks are intra.
    pub intra: bool,
    /// Whether data was lost or corrupt, or the reference picture is missing.
    pub damaged: bool,
}

#[derive(Clone)]
struct StreamState {
    header: PictureHeader,
    frame_id: Option<u8>,
    frames: FrameStore,
}

#[derive(Clone)]
pub struct Decoder {
    cpu: Cpu,
    standard: Standard,
    stream: Option<StreamState>,
    parsed: ParsedPicture,
    /// A new picture size that only one damaged picture has signalled so far.
    unconfirmed_size: Option<(usize, usize)>,
}

impl Decoder {
    pub fn new(standard: Standard) -> Self {
        Self {
            cpu: Cpu::detect(),
            standard,
            stream: None,
            parsed: ParsedPicture::default(),
            unconfirmed_size: None,
        }
    }

    fn parse(&mut self, data: &[u8]) -> Result<PictureHeader, HeaderError> {
        let previous = self.stream.as_ref().map(|stream| &stream.header.format);
        self.parsed
            .read_picture(self.cpu, self.standard, data, previous)
    }

    /// Whether `data` contains a picture from its header to its last macroblock. H.261 does not
    /// transmit uncoded macroblocks, so this is also true for an H.261 picture truncated between
    /// two macroblocks of its last GOB.
    pub fn is_complete_picture(&mut self, data: &[u8]) -> bool {
        self.parse(data).is_ok() && !self.parsed.is_damaged()
    }

    /// Decodes one picture, concealing any missing macroblocks.
    pub fn decode(&mut self, data: &[u8]) -> Result<DecodedPicture<'_>, DecodeError> {
        self.decode_with_losses(data, &[])
    }

    /// Decodes a picture as if the macroblocks in `lost` had not arrived.
    fn decode_with_losses(
        &mut self,
        data: &[u8],
        lost: &[Range<usize>],
    ) -> Result<DecodedPicture<'_>, DecodeError> {
        let header = match self.parse(data) {
            Ok(header) if self.validate_size(&header.format) => header,
            Err(HeaderError::Unsupported(annex)) => return Err(DecodeError::Unsupported(annex)),
            _ => {
                let stream = self.stream.as_ref().ok_or(DecodeError::NoHeader)?;
                self.parsed
                    .read_without_header(self.cpu, data, &stream.header, stream.frame_id)
            }
        };
        let (format, grid) = (header.format, header.format.grid());
        for range in lost {
            self.parsed
                .discard_macroblocks(range.start..range.end.min(grid.count()));
        }
        let intra = self
            .parsed
            .macroblocks
            .iter()
            .all(|macroblock| macroblock.mode == Mode::Intra);
        self.stream
            .take_if(|stream| stream.header.format.size() != format.size());
        let is_inter =
            |macroblock: &Macroblock| macroblock.is_coded() && macroblock.mode != Mode::Intra;
        let lacks_reference = self.stream.is_none()
            && !intra
            && (self.standard == Standard::H263 || self.parsed.macroblocks.iter().any(is_inter));
        let stream = self.stream.get_or_insert_with(|| StreamState {
            header,
            frame_id: None,
            frames: FrameStore::new(grid),
        });

        let tick_modulus = format.ticks_per_cycle();
        let ticks = header
            .temporal_reference
            .wrapping_sub(stream.header.temporal_reference)
            % tick_modulus;
        (stream.header, stream.frame_id) = (header, self.parsed.frame_id);
        let damaged = self.parsed.is_damaged();
        let macroblocks = &mut self.parsed.macroblocks;
        if damaged {
            conceal::estimate_lost_vectors(macroblocks, grid);
        }
        if damaged
            || format.uses(Annexes::VECTORS_OUTSIDE)
            || has_vectors_outside(macroblocks, grid.columns)
        {
            stream.frames.extend_edges();
        }
        let bands = std::iter::once(Residuals {
            coefficients: &self.parsed.coefficients,
            predictions: &[],
        });
        let picture = PictureDescription {
            header: &header,
            macroblocks,
            rows_per_band: grid.rows,
            bands,
        };
        with_kernels!(self.cpu, |kernels| stream
            .frames
            .reconstruct_picture(kernels, picture, None));
        Ok(DecodedPicture {
            format,
            picture: stream.frames.latest().picture(format.size()),
            macroblocks,
            elapsed: format.clock.duration(ticks.max(1).into()),
            intra,
            damaged: damaged || lacks_reference,
        })
    }

    /// Whether to accept the size in `format`. A single bit error must not discard the reference
    /// picture, so a damaged picture changes the size only if the previous picture signalled the
    /// same size.
    fn validate_size(&mut self, format: &Format) -> bool {
        let unconfirmed = self.unconfirmed_size.take();
        let unchanged = self
            .stream
            .as_ref()
            .is_none_or(|stream| stream.header.format.size() == format.size());
        let is_accepted =
            unchanged || !self.parsed.is_damaged() || unconfirmed == Some(format.size());
        self.unconfirmed_size = (!is_accepted).then(|| format.size());
        is_accepted
    }
}

/// Baseline streams must not have vectors that point outside the picture, but some do. Baseline
/// vectors are short, so only macroblocks at the picture boundary are checked.
fn has_vectors_outside(macroblocks: &[Macroblock], columns: usize) -> bool {
    let any = |macroblock: &Macroblock, outward: fn(&Vector) -> bool| {
        macroblock.vectors.iter().any(outward)
    };
    macroblocks[..columns]
        .iter()
        .any(|top| any(top, |vector| vector.y < 0))
        || macroblocks[macroblocks.len() - columns..]
            .iter()
            .any(|bottom| any(bottom, |vector| vector.y > 0))
        || macroblocks.chunks_exact(columns).any(|row| {
            any(&row[0], |vector| vector.x < 0) || any(&row[columns - 1], |vector| vector.x > 0)
        })
}
