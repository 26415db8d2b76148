use std::num::NonZeroUsize;

use super::*;
use crate::Mode;
use crate::bits::StartCodes;
use crate::decoder::{DecodeError, Decoder};

/// Encodes pictures with a header for every GOB. Returns each bitstream with its expected decoded
/// samples.
fn encode_clip(
    format: Format,
    mut request_for: impl FnMut(&Image, u32) -> EncodeRequest,
    frames: u32,
) -> Vec<(Vec<u8>, Vec<u8>)> {
    let (mut encoder, settings) = (
        Encoder::new(format),
        Settings {
            packet_size: NonZeroUsize::new(10),
            ..Settings::default()
        },
    );
    let picture = |frame| {
        let bytes = encode_picture(
            &mut encoder,
            request_for(&Image::with_motion(format.size(), frame, 0), frame),
            6,
            &settings,
        );
        (bytes, collect_samples(&encoder.reconstruction()))
    };
    (0..frames).map(picture).collect()
}

fn remove_packet(picture: &[u8], packet: usize) -> Vec<u8> {
    let starts: Vec<_> = StartCodes::new(picture, 16)
        .map(|position| (position - 17) / 8)
        .collect();
    [&picture[..starts[packet]], &picture[starts[packet + 1]..]].concat()
}

#[test]
fn gob_loss_affects_only_its_row_even_if_picture_header_is_lost() {
    let clip = encode_clip(Format::baseline(Standard::H263, QCIF), make_request, 3);
    for lost in [0, 5] {
        let mut decoder = Decoder::new(Standard::H263);
        clip[..2]
            .iter()
            .for_each(|(bytes, _)| drop(decoder.decode(bytes)));
        let decoded = decoder.decode(&remove_packet(&clip[2].0, lost)).unwrap();
        assert!(decoded.damaged);
        for (index, macroblock) in decoded.macroblocks.iter().enumerate() {
            assert_eq!(macroblock.mode == Mode::Concealed, index / 11 == lost);
        }
        let (output, row) = (
            collect_samples(&decoded.picture),
            176 * 16 * lost..176 * 16 * (lost + 1),
        );
        assert!(output[row.end..176 * 144] == clip[2].1[row.end..176 * 144]);
        if lost > 0 {
            let (expected, frozen) = (&clip[2].1[row.clone()], &clip[1].1[row.clone()]);
            assert!(
                psnr(&output[row], expected) > psnr(frozen, expected) + 3.0,
                "motion-compensated concealment must exceed frame copy by 3 dB"
            );
        }
    }
}

#[test]
fn intra_picture_is_detected_without_its_header() {
    let clip = encode_clip(
        Format::baseline(Standard::H263, QCIF),
        |image, frame| EncodeRequest {
            intra: frame == 2,
            ..make_request(image, frame)
        },
        3,
    );
    let mut decoder = Decoder::new(Standard::H263);
    clip[..2]
        .iter()
        .for_each(|(bytes, _)| drop(decoder.decode(bytes)));
    let output = collect_samples(
        &decoder
            .decode(&remove_packet(&clip[2].0, 0))
            .unwrap()
            .picture,
    );
    assert!(output[176 * 16..176 * 144] == clip[2].1[176 * 16..176 * 144]);
}

#[test]
fn one_intra_refresh_cycle_recovers_a_late_decoder() {
    for standard in [Standard::H261, Standard::H263] {
        let clip = encode_clip(
            Format::baseline(standard, QCIF),
            |image, frame| {
                let start = 7 * frame.saturating_sub(1) as usize;
                EncodeRequest {
                    sweep: start..99.min(start + 7),
                    ..make_request(image, frame)
                }
            },
            16,
        );
        let mut decoder = Decoder::new(standard);
        let recovered: Vec<_> = clip[1..]
            .iter()
            .map(|(bytes, expected)| {
                collect_samples(&decoder.decode(bytes).unwrap().picture) == *expected
            })
            .collect();
        assert_eq!(
            recovered.iter().position(|&recovered| recovered),
            Some(14),
            "{standard:?}"
        );
    }
}

#[test]
fn decoder_recovers_from_random_corruption_at_intra_picture() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for format in list_formats() {
        let clip = encode_clip(
            format,
            |image, frame| EncodeRequest {
                intra: frame == 3,
                ..make_request(image, frame)
            },
            5,
        );
        for _ in 0..40 {
            let mut decoder = Decoder::new(format.standard);
            for (bytes, _) in &clip[..3] {
                let mut bytes = bytes.clone();
                for _ in 0..rng.random_range(0..6) {
                    // The header is short, so half of the bit flips are restricted to it.
                    let max_offset = if rng.random() { 12 } else { bytes.len() };
                    bytes[rng.random_range(0..max_offset)] ^= 1 << rng.random_range(0..8);
                }
                let (removal_start, length) =
                    (rng.random_range(0..bytes.len()), rng.random_range(0..60));
                bytes.drain(removal_start..bytes.len().min(removal_start + length));
                drop(decoder.decode(&bytes));
            }
            for (bytes, expected) in &clip[3..] {
                assert!(
                    collect_samples(&decoder.decode(bytes).unwrap().picture) == *expected,
                    "{format:?}"
                );
            }
        }
    }
}

#[test]
fn size_bit_error_preserves_reference_picture() {
    let clip = encode_clip(Format::baseline(Standard::H263, QCIF), make_request, 2);
    let (mut decoder, mut corrupted) = (Decoder::new(Standard::H263), clip[1].0.clone());
    corrupted[4] ^= 0b100;
    decoder.decode(&clip[0].0).unwrap();
    let decoded = decoder.decode(&corrupted).unwrap();
    assert_eq!(decoded.format.size(), QCIF);
    assert!(
        collect_samples(&decoded.picture)[176 * 16..176 * 144] == clip[1].1[176 * 16..176 * 144]
    );
}

#[test]
fn unsupported_annex_error_names_the_annex() {
    let (baseline, plus) = (
        encode_clip(Format::baseline(Standard::H263, QCIF), make_request, 1),
        encode_clip(make_plus_format(QCIF, Annexes::empty()), make_request, 1),
    );
    for (clip, bit, annex) in [
        (&baseline, 40, "E"),
        (&baseline, 42, "G"),
        (&baseline, 48, "C"),
        (&plus, 51, "N"),
        (&plus, 52, "R"),
        (&plus, 60, "M"),
        (&plus, 62, "P"),
        (&plus, 63, "Q"),
    ] {
        let mut bytes = clip[0].0.clone();
        bytes[bit / 8] ^= 0x80 >> (bit % 8);
        let error = Decoder::new(Standard::H263).decode(&bytes).err();
        assert!(
            matches!(error, Some(DecodeError::Unsupported(name)) if name.starts_with(&format!("Annex {annex} "))),
            "{annex}: {error:?}"
        );
    }
}
