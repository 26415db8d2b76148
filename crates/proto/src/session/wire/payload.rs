//! Finds random access points in the RTP payloads of codecs that cannot conceal loss.

use super::format::StreamFormat;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    H264,
    H265,
    Vp8,
    Vp9,
    Av1,
}

/// The content of a packet. For an aggregation packet, the highest variant among its units applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PayloadKind {
    /// A unit that precedes a picture, such as an SEI message or an access unit delimiter.
    Header,
    /// The first parameter set. Payloaders also insert these before predicted pictures.
    ParameterSets,
    Picture,
    /// The first slice or fragment of a random access picture.
    KeyFrameStart,
}

impl Codec {
    pub fn from_format(format: &StreamFormat) -> Option<Self> {
        match format.encoding_name() {
            "H264" => Some(Self::H264),
            "H265" => Some(Self::H265),
            "VP8" | "VP8-DRAFT-IETF-01" => Some(Self::Vp8),
            "VP9" | "VP9-DRAFT-IETF-01" => Some(Self::Vp9),
            "AV1" => Some(Self::Av1),
            _ => None,
        }
    }

    /// Whether a key frame may need packets that come before its picture.
    pub fn has_parameter_sets(self) -> bool {
        matches!(self, Self::H264 | Self::H265)
    }

    pub fn classify_payload(self, payload: &[u8]) -> PayloadKind {
        let key_if = |is_key: bool| is_key.then_some(PayloadKind::KeyFrameStart);
        let kind = payload.first().and_then(|first| match self {
            Self::H264 => classify_h264(payload),
            Self::H265 => classify_h265(payload),
            Self::Vp8 => key_if(starts_vp8_key_frame(payload)?),
            // RFC 9628, 4.2: B starts a frame, and P marks one that is predicted.
            Self::Vp9 => key_if(first & 0x48 == 0x08),
            // N starts a coded video sequence, and Z continues an OBU.
            Self::Av1 => key_if(first & 0x88 == 0x08),
        });
        kind.unwrap_or(PayloadKind::Picture)
    }
}

/// RFC 6184, 5.6 to 5.8.
fn classify_h264(payload: &[u8]) -> Option<PayloadKind> {
    const IDR: u8 = 5;
    const SEI: u8 = 6;
    const SPS: u8 = 7;
    const STAP_A: u8 = 24;
    const FU_A: u8 = 28;
    const RECOVERY_POINT: u8 = 6;
    let classify_unit = |kind: u8, start: Option<&u8>| match (kind & 0x1f, start) {
        // A leading 1 bit encodes a `first_mb_in_slice` of 0.
        (IDR, Some(0x80..)) | (SEI, Some(&RECOVERY_POINT)) => PayloadKind::KeyFrameStart,
        (SPS, Some(_)) => PayloadKind::ParameterSets,
        (SEI..=9, _) => PayloadKind::Header,
        _ => PayloadKind::Picture,
    };
    match *payload {
        [0x80..=0xff, ..] | [] => None,
        [kind, ref rest @ ..] if kind & 0x1f == STAP_A => split_aggregation_packet(rest)
            .filter_map(|nal| Some(classify_unit(*nal.first()?, nal.get(1))))
            .max(),
        [kind, fragment, ref body @ ..] if kind & 0x1f == FU_A => Some(classify_unit(
            fragment,
            body.first().filter(|_| fragment >= 0x80),
        )),
        [kind, ref body @ ..] => Some(classify_unit(kind, body.first())),
    }
}

/// RFC 7798, 4.4.
fn classify_h265(payload: &[u8]) -> Option<PayloadKind> {
    const VPS: u8 = 32;
    const AGGREGATION: u8 = 48;
    const FRAGMENT: u8 = 49;
    let classify_unit = |kind: u8, start: Option<&u8>| match (kind & 0x3f, start) {
        // The random access pictures, with first_slice_segment_in_pic_flag.
        (16..=21, Some(0x80..)) => PayloadKind::KeyFrameStart,
        (VPS, Some(_)) => PayloadKind::ParameterSets,
        (VPS..=40, _) => PayloadKind::Header,
        _ => PayloadKind::Picture,
    };
    match (*payload.first()? >> 1, payload.get(2..)?) {
        (AGGREGATION, units) => split_aggregation_packet(units)
            .filter_map(|nal| Some(classify_unit(nal.first()? >> 1, nal.get(2))))
            .max(),
        (FRAGMENT, &[fragment, ref body @ ..]) => Some(classify_unit(
            fragment,
            body.first().filter(|_| fragment >= 0x80),
        )),
        (kind, body) => Some(classify_unit(kind, body.first())),
    }
}

/// Iterates over NAL units that are each prefixed by a 16-bit size.
fn split_aggregation_packet(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (size, units) = rest.split_first_chunk()?;
        let classify_unit;
        (classify_unit, rest) = units.split_at_checked(u16::from_be_bytes(*size).into())?;
        Some(classify_unit)
    })
}

/// RFC 7741, 4.2 and 4.3.
fn starts_vp8_key_frame(payload: &[u8]) -> Option<bool> {
    let mut bytes = payload.iter().copied();
    let first = bytes.next()?;
    let present = if first & 0x80 != 0 { bytes.next()? } else { 0 };
    let has_long_picture_id = present & 0x80 != 0 && bytes.next()? & 0x80 != 0;
    let skipped = [
        has_long_picture_id,
        present & 0x40 != 0,
        present & 0x30 != 0,
    ];
    let header = bytes.nth(skipped.into_iter().map(usize::from).sum())?;
    let starts_first_partition = first & 0x17 == 0x10;
    Some(starts_first_partition && header & 1 == 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameter_sets_alone_start_no_key_frame() {
        let sets = [0x78, 0, 2, 0x67, 0x42, 0, 2, 0x68, 0xce];
        let classify_with =
            |slice: [u8; 2]| Codec::H264.classify_payload(&[&sets[..], &[0, 2], &slice].concat());
        assert_eq!(
            Codec::H264.classify_payload(&sets),
            PayloadKind::ParameterSets
        );
        assert_eq!(
            [[0x41, 0x9a], [0x65, 0x88], [0x65, 0x01]].map(classify_with),
            [
                PayloadKind::Picture,
                PayloadKind::KeyFrameStart,
                PayloadKind::Picture
            ]
        );
    }

    #[test]
    fn only_the_first_fragment_starts_a_key_frame() {
        assert_eq!(
            [0x85, 0x05].map(|fragment| Codec::H264.classify_payload(&[0x7c, fragment, 0x88])),
            [PayloadKind::KeyFrameStart, PayloadKind::Picture]
        );
        assert_eq!(
            [0x93, 0x13].map(|fragment| Codec::H265.classify_payload(&[0x62, 1, fragment, 0xaf])),
            [PayloadKind::KeyFrameStart, PayloadKind::Picture]
        );
    }
}
