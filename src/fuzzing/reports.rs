//! Fuzz target for the quality report parser and the sender's report handling.

use std::sync::LazyLock;
use std::time::Duration;

use crate::standalone::{BitRate, Bits, Codec, Controller, Encoder, Link, Timing};
use ratecontrol_core::control::frame::Luma;
use ratecontrol_h26x::Standard;
use ratecontrol_h26x::decoder::ShadowDecoder;
use ratecontrol_netsim::fuzzing::input::split_chunks;
use ratecontrol_quality::display::{DisplayTracker, PictureDigest};
use ratecontrol_quality::report;
use ratecontrol_quality::scorer::Scorer;

const SIZE: (usize, usize) = (48, 32);
const PICTURE_COUNT: u32 = 6;
/// RTP timestamp increment, chosen so that each report window contains one picture.
const TICKS_PER_PICTURE: u32 = 18_000;

fn make_source_frame(picture_index: u32) -> Vec<u8> {
    let sample = |index: usize| ((index % SIZE.0 + picture_index as usize) / 4 % 2 * 200) as u8;
    (0..SIZE.0 * SIZE.1 * 3 / 2).map(sample).collect()
}

static CODED_PICTURES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let second = Duration::from_secs(1);
    let timing = Timing::new(second, second).unwrap();
    let mut encoder = Encoder::new(Codec::H263, SIZE, Controller::Tmn8, timing).unwrap();
    let link = Link::new(BitRate(20_000), Bits::ZERO);
    let encode = |picture_index| {
        encoder
            .encode(
                &make_source_frame(picture_index),
                picture_index * second,
                link,
            )
            .unwrap()
            .unwrap()
            .bytes
    };
    (0..PICTURE_COUNT).map(encode).collect()
});

/// Returns the sender's state for a stream with SSRC 0 and initial timestamp 0.
fn make_sender_state() -> (Scorer, ShadowDecoder) {
    let (mut screen, mut scorer, mut shadow_decoder) = (
        DisplayTracker::new(0, 0),
        Scorer::default(),
        ShadowDecoder::new(Standard::H263),
    );
    for (picture_index, coded) in (0..).zip(&*CODED_PICTURES) {
        let (timestamp, samples, (width, height)) = (
            picture_index * TICKS_PER_PICTURE,
            &make_source_frame(picture_index),
            SIZE,
        );
        let luma = Luma {
            samples,
            stride: width,
            width,
            height,
        };
        screen.on_packet(picture_index as u16, timestamp);
        let digest = PictureDigest {
            timestamp,
            checksum: 0,
        };
        scorer.on_display_update(
            screen.on_picture(digest, luma, std::iter::empty()),
            Duration::ZERO,
        );
        shadow_decoder.on_picture_sent(timestamp, coded.clone());
    }
    (scorer, shadow_decoder)
}

/// Wraps `body` in a valid report header and CRC, which a fuzzer cannot guess.
fn add_header_and_crc(body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u16 + 10).to_be_bytes();
    let checksummed = [b"VQM\x01", &length[..], body].concat();
    [
        &checksummed[..],
        &crc32fast::hash(&checksummed).to_be_bytes(),
    ]
    .concat()
}

/// Checks that the parser buffers less than 64 KiB, that accepted reports serialise to the same
/// bytes, and that scores are finite and non-negative.
pub fn reports(bytes: &[u8]) {
    let (_, consumed) = report::parse(bytes);
    assert!(bytes.len() - consumed < 1 << 16);

    let (mut scorer, mut shadow_decoder) = make_sender_state();
    for bytes in split_chunks(bytes).map(add_header_and_crc) {
        let (parsed, _) = report::parse(&bytes);
        let [Ok(report)] = &parsed[..] else { continue };
        assert_eq!(report.to_bytes(), bytes);
        let score = scorer
            .evaluate_report(report)
            .and_then(|result| result.score);
        assert!(score.is_none_or(|score| score.join.is_finite() && score.join >= 0.0));
        if let Some(picture) = report.picture {
            shadow_decoder.handle_report(picture.timestamp, &report.losses);
            assert!(
                [0, SIZE.0 * SIZE.1 / 256]
                    .contains(&shadow_decoder.find_damaged_macroblocks().len())
            );
        }
    }
}
