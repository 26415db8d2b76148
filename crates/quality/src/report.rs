//! Wire format of the reports from `vqmreporter` to `vqmfeedback`, as specified in docs/quality.md.

use super::display::PictureDigest;
use super::features::{Features, Size};
use ratecontrol_core::control::macroblock::repair::Loss;

const MAGIC: &[u8; 3] = b"VQM";
const VERSION: u8 = 1;
/// In every version, a report starts with the magic, the version and the length, and ends with a
/// CRC.
const PREFIX_BYTES: usize = 6;
const CRC_BYTES: usize = 4;
/// Set in a loss entry that describes whole pictures.
const PICTURE_LOSS_FLAG: u32 = 1 << 31;
/// Parsing of one input stops after this many CRC failures, which bounds the time spent on invalid
/// data.
const MAX_CRC_FAILURES: usize = 64;

pub(super) const LOSS_BYTES: usize = 8;
pub(super) const MAX_LOSSES: usize = u8::MAX as usize;

/// Returns the size in bytes of a report without losses, with a window of `region_count` regions if
/// given.
pub(super) fn compute_encoded_length(region_count: Option<usize>) -> usize {
    PREFIX_BYTES + 11 + region_count.map_or(0, |region_count| 9 + 2 * region_count) + CRC_BYTES
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub ssrc: u32,
    /// The latest picture; `None` before the first is displayed.
    pub picture: Option<PictureDigest>,
    /// Recent losses, up to that picture.
    pub losses: Vec<Loss>,
    /// Start RTP timestamp and features of a window; `None` in a report sent early for a loss.
    pub window: Option<(u32, Features)>,
}

/// Reason why a byte range is not a valid report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParseError {
    /// Truncated, corrupt or not a report.
    Malformed,
    Version(u8),
}

impl Report {
    /// Serializes the report. It must have at most [`MAX_LOSSES`] losses and be under 64 KiB.
    pub fn to_bytes(&self) -> Vec<u8> {
        let picture = self.picture.unwrap_or_default();
        let mut bytes = [&MAGIC[..], &[VERSION, 0, 0]].concat();
        bytes.extend(self.ssrc.to_be_bytes());
        bytes.extend(picture.timestamp.to_be_bytes());
        bytes.extend(picture.checksum.to_be_bytes());
        bytes.push(self.losses.len() as u8);
        for loss in &self.losses {
            let words = match *loss {
                Loss::Pictures { after, before } => {
                    [before, PICTURE_LOSS_FLAG | before.wrapping_sub(after)]
                }
                Loss::Macroblocks {
                    picture,
                    first,
                    count,
                } => [picture, u32::from(first) << 16 | u32::from(count)],
            };
            bytes.extend(words.map(u32::to_be_bytes).as_flattened());
        }
        if let Some((start, features)) = &self.window {
            bytes.extend(start.to_be_bytes());
            bytes.extend(features.size.width.to_be_bytes());
            bytes.extend(features.size.height.to_be_bytes());
            bytes.push(features.region_side);
            bytes.extend(features.codes.as_flattened());
        }
        let length = (bytes.len() + CRC_BYTES) as u16;
        bytes[4..PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        bytes
    }

    /// Parses the bytes between the prefix and the CRC.
    fn from_body(mut body: &[u8]) -> Option<Self> {
        let body = &mut body;
        let ssrc = u32::from_be_bytes(read_array(body)?);
        let picture = PictureDigest {
            timestamp: u32::from_be_bytes(read_array(body)?),
            checksum: u16::from_be_bytes(read_array(body)?),
        };
        let [losses] = read_array(body)?;
        let losses = (0..losses)
            .map(|_| read_loss(body))
            .collect::<Option<_>>()?;
        let window = match body.is_empty() {
            true => None,
            false => Some((u32::from_be_bytes(read_array(body)?), read_features(body)?)),
        };
        let is_blank = (window.as_ref()).is_some_and(|(_, features)| features.size.width == 0);
        Some(Self {
            ssrc,
            picture: Some(picture)
                .filter(|&picture| !is_blank || picture != PictureDigest::default()),
            losses,
            window,
        })
    }
}

fn read_array<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn read_loss(body: &mut &[u8]) -> Option<Loss> {
    let timestamp = u32::from_be_bytes(read_array(body)?);
    Some(match u32::from_be_bytes(read_array(body)?) {
        span @ PICTURE_LOSS_FLAG.. => Loss::Pictures {
            after: timestamp.wrapping_sub(span - PICTURE_LOSS_FLAG),
            before: timestamp,
        },
        run => Loss::Macroblocks {
            picture: timestamp,
            first: (run >> 16) as u16,
            count: run as u16,
        },
    })
}

fn read_features(body: &mut &[u8]) -> Option<Features> {
    let size = Size {
        width: u16::from_be_bytes(read_array(body)?),
        height: u16::from_be_bytes(read_array(body)?),
    };
    let [side] = read_array(body)?;
    (side > 0 && body.len() == 2 * size.region_count(side)).then(|| Features {
        size,
        region_side: side,
        codes: body.as_chunks().0.to_vec(),
    })
}

/// Parses the reports in `bytes`, which need not be aligned to report boundaries. Also returns the
/// number of bytes consumed. The remainder, under 64 KiB, may be the start of a report and must be
/// passed again.
///
/// A complete report discards an incomplete one before it, so a truncated datagram adds no delay.
pub fn parse(bytes: &[u8]) -> (Vec<Result<Report, ParseError>>, usize) {
    let (mut results, mut consumed, mut incomplete_start, mut crc_failures) =
        (Vec::new(), 0, None, 0);
    for start in memchr::memchr_iter(MAGIC[0], bytes) {
        let rest = &bytes[start..];
        if start < consumed || !MAGIC.starts_with(&rest[..rest.len().min(MAGIC.len())]) {
            continue;
        }
        let length = rest.get(4..PREFIX_BYTES);
        let Some(report) =
            length.and_then(|field| rest.get(..usize::from(field[0]) << 8 | usize::from(field[1])))
        else {
            incomplete_start = incomplete_start.or(Some(start));
            continue;
        };
        let Some(body) = verify_crc(report) else {
            crc_failures += 1;
            if crc_failures == MAX_CRC_FAILURES {
                incomplete_start = None;
                break;
            }
            continue;
        };
        results.extend((start > consumed).then_some(Err(ParseError::Malformed)));
        results.push(match report[MAGIC.len()] {
            VERSION => Report::from_body(body).ok_or(ParseError::Malformed),
            other => Err(ParseError::Version(other)),
        });
        (consumed, incomplete_start) = (start + report.len(), None);
    }
    let end = incomplete_start.unwrap_or(bytes.len());
    results.extend((end > consumed).then_some(Err(ParseError::Malformed)));
    (results, end)
}

fn verify_crc(report: &[u8]) -> Option<&[u8]> {
    let (covered, crc) = report.split_last_chunk::<CRC_BYTES>()?;
    (covered.get(PREFIX_BYTES..)).filter(|_| crc32fast::hash(covered).to_be_bytes() == *crc)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The encoding of version 1 must never change.
    const GOLDEN: [u8; 50] = [
        0x56, 0x51, 0x4d, 0x01, 0x00, 0x32, 0x12, 0x34, 0x56, 0x78, 0x00, 0x00, 0x8c, 0xa0, 0xbe,
        0xef, 0x02, 0x00, 0x00, 0x69, 0x78, 0x80, 0x00, 0x17, 0x70, 0x00, 0x00, 0x75, 0x30, 0x00,
        0x0b, 0x00, 0x16, 0x00, 0x00, 0x46, 0x50, 0x00, 0xb0, 0x00, 0x90, 0x0a, 0x30, 0x80, 0x00,
        0x94, 0xbe, 0x9b, 0x72, 0xb6,
    ];

    fn example_report() -> Report {
        let features = Features {
            size: Size {
                width: 176,
                height: 144,
            },
            region_side: 10,
            codes: vec![[48, 128], [0, 148]],
        };
        Report {
            ssrc: 0x1234_5678,
            picture: Some(PictureDigest {
                timestamp: 36_000,
                checksum: 0xbeef,
            }),
            losses: vec![
                Loss::Pictures {
                    after: 21_000,
                    before: 27_000,
                },
                Loss::Macroblocks {
                    picture: 30_000,
                    first: 11,
                    count: 22,
                },
            ],
            window: Some((18_000, features)),
        }
    }

    fn with_new_crc(mut bytes: Vec<u8>) -> Vec<u8> {
        bytes.truncate(bytes.len() - CRC_BYTES);
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        bytes
    }

    fn parse_chunks<'a>(chunks: impl Iterator<Item = &'a [u8]>) -> Vec<Result<Report, ParseError>> {
        let (mut pending, mut all_results) = (Vec::new(), Vec::new());
        for chunk in chunks {
            pending.extend(chunk);
            let (results, consumed) = parse(&pending);
            pending.drain(..consumed);
            all_results.extend(results);
        }
        all_results
    }

    #[test]
    fn golden_report_round_trips() {
        assert_eq!(example_report().to_bytes(), GOLDEN);
        assert_eq!(parse(&GOLDEN), (vec![Ok(example_report())], GOLDEN.len()));
        assert_eq!(
            compute_encoded_length(Some(2)) + 2 * LOSS_BYTES,
            GOLDEN.len()
        );
    }

    #[test]
    fn unknown_version_is_skipped() {
        let mut newer = GOLDEN.to_vec();
        newer[3] = 2;
        let (results, _) = parse(&[&with_new_crc(newer)[..], &GOLDEN].concat());
        assert_eq!(results, [Err(ParseError::Version(2)), Ok(example_report())]);
    }

    #[test]
    fn corrupt_report_does_not_affect_next_report() {
        let truncated = (1..GOLDEN.len()).map(|length| GOLDEN[..length].to_vec());
        let flipped = (0..8 * GOLDEN.len()).map(|bit| {
            let mut bytes = GOLDEN.to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        });
        for corrupt in truncated.chain(flipped) {
            let results = parse_chunks([&corrupt[..], &GOLDEN].into_iter());
            assert_eq!(
                results,
                [Err(ParseError::Malformed), Ok(example_report())],
                "{corrupt:x?}"
            );
        }
    }

    #[test]
    fn repeated_invalid_prefixes_are_consumed() {
        let bytes = b"VQM\x01\xff\xff".repeat(20_000);
        assert_eq!(
            parse(&bytes),
            (vec![Err(ParseError::Malformed)], bytes.len())
        );
    }

    proptest! {
        #![proptest_config(ratecontrol_core::testing::build_seeded_config(256))]

        #[test]
        fn reports_parse_among_noise_at_any_chunk_size(
            noises in prop::collection::vec(prop::collection::vec(prop::sample::select(&b"VQM\x00\x01\x20"[..]), 0..40), 1..6),
            chunk_size in 1..120usize,
        ) {
            let stream: Vec<u8> = noises.iter().flat_map(|noise| [noise, &GOLDEN[..]].concat()).collect();
            let reports: Vec<_> = parse_chunks(stream.chunks(chunk_size)).into_iter().flatten().collect();
            prop_assert_eq!(reports, vec![example_report(); noises.len()]);
        }

        #[test]
        fn report_with_valid_crc_is_rejected_or_round_trips(
            changes in prop::collection::vec((PREFIX_BYTES..GOLDEN.len(), any::<u8>()), 0..4),
        ) {
            let mut bytes = GOLDEN.to_vec();
            changes.iter().for_each(|&(index, byte)| bytes[index] = byte);
            let bytes = with_new_crc(bytes);
            match &parse(&bytes).0[..] {
                [Ok(report)] => prop_assert_eq!(report.to_bytes(), bytes),
                other => prop_assert_eq!(other, [Err(ParseError::Malformed)]),
            }
        }
    }
}
