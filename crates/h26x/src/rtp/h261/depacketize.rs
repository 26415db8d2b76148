//! Reassembles H.261 pictures from RTP packets, tolerating loss.
//!
//! Senders such as FFmpeg split at any position and leave the payload header's state fields at 0,
//! so only the bitstream is used.

use super::packetize::HEADER_BYTES;
use super::segments::{NUMBER_BITS, START_CODE_BITS, copy_bits, split_segments};
use crate::bits::{BitReader, BitWriter};
use crate::format::MAX_PICTURE_BYTES;
use crate::format::PictureHeader;
use crate::h261::{Group, locate_macroblocks, read_picture_header, write_picture_header};
use crate::macroblock::Mode;
use crate::rtp::depacketize::{AssembledPicture, DepayloadError, Packet};

/// 90 kHz RTP ticks per temporal reference tick (29.97 Hz).
const RTP_TICKS_PER_PICTURE: u32 = 3003;

struct PartialPicture<T> {
    tag: T,
    timestamp: u32,
    /// The decodable bits before the latest loss. `run` holds all bits received since.
    decodable: BitWriter,
    run: BitWriter,
    has_loss: bool,
}

pub struct Depacketizer<T> {
    next_sequence: Option<u16>,
    pending: Option<PartialPicture<T>>,
    /// The latest picture header, and its RTP timestamp.
    last_header: Option<(PictureHeader, u32)>,
}

impl<T> Default for Depacketizer<T> {
    fn default() -> Self {
        Self {
            next_sequence: None,
            pending: None,
            last_header: None,
        }
    }
}

impl<T> Depacketizer<T> {
    /// Packets must be pushed in sequence order. Returns the pictures that `packet` completes, at
    /// most two. A rejected packet counts as lost.
    pub fn push(
        &mut self,
        packet: Packet,
        tag: T,
    ) -> Result<Vec<AssembledPicture<T>>, DepayloadError> {
        // A packet may be empty, or only padding.
        let (fields, data) = match packet.payload {
            [] => (0, packet.payload),
            [fields, ..] => (
                *fields,
                packet
                    .payload
                    .get(HEADER_BYTES..)
                    .ok_or(DepayloadError::Truncated)?,
            ),
        };
        let end = (8 * data.len()).saturating_sub((fields >> 2 & 7).into());
        let bits = usize::from(fields >> 5).min(end)..end;
        let prefix =
            BitReader::new(data, bits.start..bits.start).read(START_CODE_BITS as u32 + NUMBER_BITS);
        let starts_picture =
            bits.len() >= START_CODE_BITS + NUMBER_BITS as usize && prefix == 1 << NUMBER_BITS;
        let starts_new_picture = |pending: &PartialPicture<T>| {
            !bits.is_empty() && (pending.timestamp != packet.timestamp || starts_picture)
        };
        if let Some(pending) = self
            .pending
            .as_ref()
            .filter(|pending| !starts_new_picture(pending))
            && pending.decodable.position() + pending.run.position() > 8 * MAX_PICTURE_BYTES
        {
            return Err(DepayloadError::Oversized);
        }
        let is_consecutive =
            self.next_sequence.replace(packet.sequence.wrapping_add(1)) == Some(packet.sequence);
        let mut pictures = Vec::new();
        if self.pending.as_ref().is_some_and(starts_new_picture) {
            pictures.extend(self.finish_picture(!is_consecutive));
        }
        if let Some(pending) = self.pending.as_mut().filter(|_| !is_consecutive) {
            pending.has_loss = true;
            pending.end_run();
        }
        if !bits.is_empty() {
            let pending = self.pending.get_or_insert_with(|| PartialPicture {
                tag,
                timestamp: packet.timestamp,
                decodable: BitWriter::default(),
                run: BitWriter::default(),
                has_loss: false,
            });
            copy_bits(data, bits, &mut pending.run);
        }
        if packet.marker
            && (self.pending.as_ref()).is_some_and(|pending| pending.timestamp == packet.timestamp)
        {
            pictures.extend(self.finish_picture(false));
        }
        Ok(pictures)
    }

    /// Returns the pending picture without waiting for more packets. `is_truncated` signals that
    /// packets are missing.
    pub fn finish_picture(&mut self, is_truncated: bool) -> Option<AssembledPicture<T>> {
        let mut pending = self.pending.take()?;
        pending.end_run();
        pending.decodable.align();
        let body = pending.decodable.bytes();
        let segments = split_segments(body, 8 * body.len());
        let first = segments.first()?;
        let mut reader = first.reader(body);
        reader.skip(NUMBER_BITS);
        let parsed_header = (first.number == 0)
            .then(|| read_picture_header(&mut reader).ok())
            .flatten();
        let mut data = BitWriter::default();
        let header = match parsed_header {
            Some((header, _)) => header,
            None => {
                let header = self.infer_header(pending.timestamp)?;
                write_picture_header(&mut data, &header);
                data.align();
                header
            }
        };
        self.last_header = Some((header, pending.timestamp));

        // H.261 has no picture types.
        let mut macroblocks = segments
            .iter()
            .filter(|segment| segment.number > 0)
            .flat_map(|segment| {
                let mut reader = segment.reader(body);
                let group = Group::read_header(&mut reader, &header.format);
                (group
                    .ok()
                    .map(|(_, quantizer)| locate_macroblocks(reader, quantizer)))
                .into_iter()
                .flatten()
            });
        let is_intra = |_| {
            macroblocks
                .next()
                .is_some_and(|located| located.macroblock.mode == Mode::Intra)
        };
        Some(AssembledPicture {
            intra: (0..header.format.grid().count()).all(is_intra),
            data: [data.bytes(), body].concat(),
            tag: pending.tag,
            damaged: is_truncated || pending.has_loss || parsed_header.is_none(),
        })
    }

    fn infer_header(&self, timestamp: u32) -> Option<PictureHeader> {
        let (latest, last_timestamp) = self.last_header?;
        let ticks = (timestamp
            .wrapping_sub(last_timestamp)
            .saturating_add(RTP_TICKS_PER_PICTURE / 2)
            / RTP_TICKS_PER_PICTURE)
            .max(1);
        let tick_modulus = u32::from(latest.format.ticks_per_cycle());
        Some(PictureHeader {
            temporal_reference: ((u32::from(latest.temporal_reference) + ticks) % tick_modulus)
                as u16,
            ..latest
        })
    }
}

impl<T> PartialPicture<T> {
    /// Appends `run` to `decodable`, without the undecodable bits before its first start code.
    fn end_run(&mut self) {
        let length = self.run.position();
        self.run.align();
        if let Some(first) = split_segments(self.run.bytes(), length).first() {
            copy_bits(
                self.run.bytes(),
                first.bits.start..length,
                &mut self.decodable,
            );
        }
        self.run.clear();
    }
}
