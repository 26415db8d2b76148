//! The payload headers.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PayloadFormat {
    Rfc2190,
    Rfc4629,
}

/// RFC 4629's P bit: the packet begins with a start code whose two zero bytes are omitted.
pub(super) const AT_START_CODE: u8 = 0x04;

/// The bitstream data of a packet and the fields of its payload header.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Payload<'a> {
    pub data: &'a [u8],
    /// Whether two zero bytes must be prepended to `data` (the P bit).
    pub omits_zero_bytes: bool,
    /// Bits of the first and the last byte that belong to other packets.
    pub start_bits: u8,
    pub end_bits: u8,
    pub intra: Option<bool>,
    /// A copy of the picture header without its two zero bytes; empty if absent.
    pub picture_header: &'a [u8],
}

impl<'a> Payload<'a> {
    /// Returns `None` if the header is longer than `bytes`, or if the P bit is set without data. An
    /// empty or padding-only packet is valid.
    pub fn parse(format: PayloadFormat, bytes: &'a [u8]) -> Option<Self> {
        let payload = match format {
            _ if bytes.is_empty() => Self::default(),
            PayloadFormat::Rfc2190 => {
                let first = *bytes.first()?;
                // Modes A, B and C (sections 5.1 to 5.3), and where each has its I bit.
                let (length, byte, bit) = match first >> 6 {
                    0 | 1 => (4, 1, 0x10),
                    2 => (8, 4, 0x80),
                    _ => (12, 4, 0x80),
                };
                let (header, data) = bytes.split_at_checked(length)?;
                Self {
                    data,
                    start_bits: first >> 3 & 7,
                    end_bits: first & 7,
                    intra: Some(header[byte] & bit == 0),
                    ..Self::default()
                }
            }
            PayloadFormat::Rfc4629 => {
                let (&[first, second], rest) = bytes.split_first_chunk()?;
                let after_redundancy_byte = rest.get(usize::from(first >> 1 & 1)..)?;
                let header_length = usize::from((first & 1) << 5 | second >> 3);
                let (picture_header, data) =
                    after_redundancy_byte.split_at_checked(header_length)?;
                Self {
                    data,
                    omits_zero_bytes: first & AT_START_CODE != 0,
                    picture_header,
                    ..Self::default()
                }
            }
        };
        (!payload.data.is_empty() || !payload.omits_zero_bytes).then_some(payload)
    }

    /// Whether the payload begins with a picture start code, which is byte-aligned.
    pub fn starts_picture(&self) -> bool {
        match self.data {
            [code, ..] if self.omits_zero_bytes => code >> 2 == 0x20,
            [0, 0, code, ..] => code >> 2 == 0x20,
            _ => false,
        }
    }
}
