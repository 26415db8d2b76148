//! Fuzz targets for the decoders.

use std::sync::LazyLock;
use std::time::Duration;

use crate::standalone::{BitRate, Bits, Codec, Controller, Encoder, Link, Timing};
use ratecontrol_h26x::decoder::{Decoder, Splitter};
use ratecontrol_h26x::{Picture, Standard};

/// Limit on decoded luma samples per input. A few bytes can declare the largest picture size, which
/// costs time without adding coverage.
const MAX_DECODED_SAMPLES: usize = 1 << 21;

pub fn h261(bytes: &[u8]) {
    static RECOVERY: LazyLock<RecoveryPicture> =
        LazyLock::new(|| RecoveryPicture::new(Codec::H261, Standard::H261));
    check_decoder_recovery(Standard::H261, bytes, &RECOVERY);
}

pub fn h263(bytes: &[u8]) {
    static RECOVERY: LazyLock<RecoveryPicture> =
        LazyLock::new(|| RecoveryPicture::new(Codec::H263, Standard::H263));
    check_decoder_recovery(Standard::H263, bytes, &RECOVERY);
}

/// An intra picture, and its samples as decoded by a new decoder.
struct RecoveryPicture {
    coded: Vec<u8>,
    samples: Vec<u8>,
}

impl RecoveryPicture {
    fn new(codec: Codec, standard: Standard) -> Self {
        let (size, second) = (standard.sizes()[0], Duration::from_secs(1));
        let source: Vec<u8> = (0..size.0 * size.1 * 3 / 2)
            .map(|index| (index / 200) as u8)
            .collect();
        let mut encoder = Encoder::new(
            codec,
            size,
            Controller::Tmn8,
            Timing::new(second, second).unwrap(),
        )
        .unwrap();
        let link = Link::new(BitRate(64_000), Bits::ZERO);
        let coded = encoder
            .encode(&source, second, link)
            .unwrap()
            .unwrap()
            .bytes;
        let samples = samples(&Decoder::new(standard).decode(&coded).unwrap().picture);
        Self { coded, samples }
    }
}

fn samples(picture: &Picture) -> Vec<u8> {
    (0..3)
        .flat_map(|plane| picture.rows(plane))
        .collect::<Vec<_>>()
        .concat()
}

/// Decodes `bytes`, then checks that `recovery` decodes exactly as in a new decoder.
fn check_decoder_recovery(standard: Standard, mut bytes: &[u8], recovery: &RecoveryPicture) {
    let (mut splitter, mut decoder, mut decoded_samples) =
        (Splitter::new(standard), Decoder::new(standard), 0);
    while !bytes.is_empty() && decoded_samples < MAX_DECODED_SAMPLES {
        let length = splitter.push(bytes).unwrap_or(bytes.len());
        assert!(length > 0, "the splitter consumed no bytes");
        let (picture, rest) = bytes.split_at(length);
        if let Ok(decoded) = decoder.decode(picture) {
            assert!(decoded.format.has_legal_size());
            decoded_samples += decoded.format.width * decoded.format.height;
        }
        bytes = rest;
    }
    let recovered = decoder.decode(&recovery.coded).unwrap();
    assert!(!recovered.damaged && samples(&recovered.picture) == recovery.samples);
}
