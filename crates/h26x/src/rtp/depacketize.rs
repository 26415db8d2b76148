//! Reassembles H.263 pictures from RTP packets, tolerating loss.

use super::headers::{HeaderHints, HeaderTracker};
use super::payload::{Payload, PayloadFormat};
use crate::Standard;
use crate::bits::StartCodes;
use crate::format::MAX_PICTURE_BYTES;

/// Each marker bit triggers a search for the picture's last macroblock. Once the marker count times
/// the picture size exceeds this, only the next picture ends the current one.
const MAX_SEARCHED_BYTES: usize = MAX_PICTURE_BYTES;

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub sequence: u16,
    pub timestamp: u32,
    pub marker: bool,
    pub payload: &'a [u8],
}

/// A possibly incomplete picture. `data` begins with a start code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AssembledPicture<T> {
    pub data: Vec<u8>,
    /// The `tag` passed with the picture's first packet.
    pub tag: T,
    pub intra: bool,
    pub damaged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DepayloadError {
    #[error("the payload is shorter than its header specifies")]
    Truncated,
    #[error("the picture exceeds 16 MiB")]
    Oversized,
}

struct PartialPicture<T> {
    picture: AssembledPicture<T>,
    timestamp: u32,
    /// Offset in `picture.data` of the data received since the latest loss.
    run_start: usize,
    /// Bits of the last byte that the next packet fills.
    end_bits: u8,
    hints: HeaderHints,
    /// Number of packets with the marker bit. `is_marked` is the marker bit of the latest packet.
    marker_count: u32,
    is_marked: bool,
}

pub struct Depacketizer<T> {
    format: PayloadFormat,
    next_sequence: Option<u16>,
    pending: Option<PartialPicture<T>>,
    headers: HeaderTracker,
    /// Whether the latest follow-on packet began inside a start code.
    /// `rtph263ppay fragmentation-mode=sync` leaves the zero bytes of every other start code in the
    /// previous packet.
    splits_start_codes: bool,
    /// Whether the sender has continued a picture after a marker bit.
    has_early_markers: bool,
}

impl<T> Depacketizer<T> {
    pub fn new(format: PayloadFormat) -> Self {
        Self {
            format,
            next_sequence: None,
            pending: None,
            headers: HeaderTracker::default(),
            splits_start_codes: false,
            has_early_markers: false,
        }
    }

    pub fn format(&self) -> PayloadFormat {
        self.format
    }

    /// Packets must be pushed in sequence order. Returns the pictures that `packet` completes, at
    /// most two. A rejected packet counts as lost.
    pub fn push(
        &mut self,
        packet: Packet,
        tag: T,
    ) -> Result<Vec<AssembledPicture<T>>, DepayloadError> {
        let mut payload =
            Payload::parse(self.format, packet.payload).ok_or(DepayloadError::Truncated)?;
        if payload.data.is_empty() {
            return Ok(Vec::from_iter(self.handle_empty_packet(packet)));
        }
        let starts_new_picture = |pending: &PartialPicture<T>| {
            pending.timestamp != packet.timestamp || payload.starts_picture()
        };
        if let Some(pending) = self
            .pending
            .as_ref()
            .filter(|pending| !starts_new_picture(pending))
            && pending.picture.data.len() > MAX_PICTURE_BYTES
        {
            return Err(DepayloadError::Oversized);
        }
        let expected = self.next_sequence.replace(packet.sequence.wrapping_add(1));
        let is_consecutive = expected == Some(packet.sequence);
        let mut pictures = Vec::new();
        if self.pending.as_ref().is_some_and(starts_new_picture) {
            pictures.extend(self.finish_picture(!is_consecutive));
        }
        let continues = is_consecutive && self.pending.is_some();
        let pending = self.pending.get_or_insert_with(|| PartialPicture {
            picture: AssembledPicture {
                data: Vec::new(),
                tag,
                intra: false,
                damaged: false,
            },
            timestamp: packet.timestamp,
            run_start: 0,
            end_bits: 0,
            hints: HeaderHints::default(),
            marker_count: 0,
            is_marked: false,
        });
        if self.format == PayloadFormat::Rfc4629 && !payload.omits_zero_bytes {
            let may_end_start_code = payload.data[0] >= 0x80;
            if continues {
                self.splits_start_codes =
                    may_end_start_code && pending.picture.data.ends_with(&[0, 0]);
            } else {
                payload.omits_zero_bytes = may_end_start_code && self.splits_start_codes;
            }
        }
        if !continues {
            pending.picture.damaged |= !payload.starts_picture();
            pending.end_run();
        }
        pending.append(&payload);
        self.has_early_markers |= std::mem::take(&mut pending.is_marked);
        if packet.marker {
            pictures.extend(self.handle_marker());
        }
        Ok(pictures)
    }

    /// An empty packet consumes a sequence number and may carry the picture's marker bit.
    fn handle_empty_packet(&mut self, packet: Packet) -> Option<AssembledPicture<T>> {
        (self.next_sequence).take_if(|next| *next == packet.sequence)?;
        self.next_sequence = Some(packet.sequence.wrapping_add(1));
        let is_same_picture = self.pending.as_ref()?.timestamp == packet.timestamp;
        (is_same_picture && packet.marker).then(|| self.handle_marker())?
    }

    /// Some senders set the marker bit within a picture, so it ends the picture only if the last
    /// macroblock is present. After a loss that macroblock may never arrive, so the marker is
    /// trusted unless `has_early_markers` is set.
    fn handle_marker(&mut self) -> Option<AssembledPicture<T>> {
        let pending = self.pending.as_mut()?;
        (pending.marker_count, pending.is_marked) = (pending.marker_count + 1, true);
        let is_trusted = pending.picture.damaged && !self.has_early_markers;
        let is_incomplete = !is_trusted
            && (pending.marker_count as usize * pending.picture.data.len() > MAX_SEARCHED_BYTES
                || self.headers.is_incomplete(&pending.picture.data));
        (!is_incomplete).then(|| self.finish_picture(false))?
    }

    /// Returns the pending picture without waiting for more packets. `is_truncated` signals that
    /// packets are missing.
    pub fn finish_picture(&mut self, is_truncated: bool) -> Option<AssembledPicture<T>> {
        let mut pending = self.pending.take()?;
        pending.end_run();
        let mut picture = pending.picture;
        picture.damaged |= is_truncated && !pending.is_marked;
        picture.intra =
            (self.headers).restore_header(&mut picture.data, pending.timestamp, &pending.hints);
        (!picture.data.is_empty()).then_some(picture)
    }
}

impl<T> PartialPicture<T> {
    fn append(&mut self, payload: &Payload) {
        self.hints.update(payload);
        let data = &mut self.picture.data;
        if payload.omits_zero_bytes {
            data.extend([0, 0]);
        }
        let shares_byte = self.end_bits > 0 && self.end_bits + payload.start_bits == 8;
        let shared = data.pop_if(|_| shares_byte).unwrap_or(0);
        data.push(shared | payload.data[0] & 0xff >> payload.start_bits);
        data.extend(&payload.data[1..]);
        if let Some(last) = data.last_mut() {
            *last &= 0xff << payload.end_bits;
        }
        self.end_bits = payload.end_bits;
    }

    /// Discards the undecodable data between `run_start` and the next start code.
    fn end_run(&mut self) {
        let (data, zeros) = (&mut self.picture.data, Standard::H263.start_code_zeros());
        let first_bit = StartCodes::new(&data[self.run_start..], zeros)
            .find_map(|end| end.checked_sub(zeros as usize + 1));
        match first_bit {
            Some(bit) => {
                data.drain(self.run_start..self.run_start + bit / 8);
                data[self.run_start] = 0;
            }
            None => data.truncate(self.run_start),
        }
        (self.run_start, self.end_bits) = (data.len(), 0);
    }
}
