use std::num::NonZeroUsize;
use std::sync::Arc;

use super::*;
use crate::bits::StartCodes;
use crate::decoder::{Decoder, Splitter};
use crate::encoder::Preset;
use crate::{Mode, Threads};
use ratecontrol_core::control::macroblock::ModeOverride;
use ratecontrol_core::cpu::Cpu;
use ratecontrol_core::units::Bits;

fn generate_random_params(rng: &mut ChaCha8Rng, count: usize) -> Vec<MacroblockParams> {
    let centre = rng.random_range(1..32);
    let mut params = || MacroblockParams {
        quantizer: Quantizer::clamped(centre + rng.random_range(-3..4)),
        lambda_scale: rng.random_range(0.3..3.0),
        may_keep_quantizer: rng.random(),
        mode_override: [ModeOverride::Intra, ModeOverride::Uncoded]
            .get(rng.random_range(0..12))
            .copied()
            .unwrap_or_default(),
    };
    (0..count).map(|_| params()).collect()
}

#[test]
fn decoder_matches_reconstruction_and_trial_size_is_exact_for_random_params() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for format in list_formats() {
        let (mut encoder, mut decoder) = (Encoder::new(format), Decoder::new(format.standard));
        for frame in 0..18 {
            let image = if frame == 9 {
                Image::from_noise(format.size(), 0)
            } else {
                Image::with_motion(format.size(), frame, frame / 7)
            };
            let preset = [Preset::Fast, Preset::Balanced, Preset::Best][frame as usize % 3];
            let settings = Settings {
                preset,
                packet_size: NonZeroUsize::new(150),
                ..Settings::default()
            };
            let mut picture = encoder.begin_picture(make_request(&image, frame), &settings);
            picture.encode_trial(&generate_random_params(&mut rng, format.grid().count()));
            let macroblock_params = generate_random_params(&mut rng, format.grid().count());
            let cost = picture.encode_trial(&macroblock_params);
            let bytes = picture.commit();
            assert_eq!(cost.bits, Bits::from_bytes(bytes.len()));

            let decoded = decoder.decode(&bytes).unwrap();
            assert_eq!((decoded.format, decoded.damaged), (format, false));
            assert!(
                collect_samples(&decoded.picture) == collect_samples(&encoder.reconstruction()),
                "frame {frame} of {format:?}"
            );
            for (params, macroblock) in macroblock_params
                .iter()
                .zip(decoded.macroblocks)
                .filter(|_| frame > 0)
            {
                match params.mode_override {
                    ModeOverride::Intra => assert_eq!(macroblock.mode, Mode::Intra),
                    ModeOverride::Uncoded => assert_eq!(macroblock.mode, Mode::Uncoded),
                    ModeOverride::Auto => {}
                }
            }
        }
    }
}

fn encode_stream(mut encoder: Encoder, settings: &Settings, frames: u32) -> Vec<Vec<u8>> {
    let size = encoder.format().size();
    (0..frames)
        .map(|frame| {
            encode_picture(
                &mut encoder,
                make_request(&Image::with_motion(size, frame, 0), frame),
                6,
                settings,
            )
        })
        .collect()
}

/// `tests/arm.sh` compares the checksums between processors.
#[test]
fn every_instruction_set_writes_the_same_stream() {
    for format in list_formats() {
        for preset in [Preset::Fast, Preset::Balanced] {
            let settings = Settings {
                preset,
                ..Settings::default()
            };
            let encode_with_cpu =
                |cpu| encode_stream(Encoder::new(format).with_cpu(cpu), &settings, 3).concat();
            let streams: Vec<_> = Cpu::available().map(encode_with_cpu).collect();
            assert!(
                streams.iter().all(|stream| *stream == streams[0]),
                "{format:?}"
            );
            println!(
                "checksum {:08x} {preset:?} {format:?}",
                crc32fast::hash(&streams[0])
            );
        }
    }
}

#[test]
fn threads_write_the_same_stream() {
    struct ThreeThreads;
    impl Threads for ThreeThreads {
        fn run_on_each(&self, work: &(dyn Fn() + Sync)) {
            std::thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(work))));
        }
    }
    let format = make_plus_format((640, 480), Annexes::all() - Annexes::F);
    let threaded = Settings {
        threads: Some(Arc::new(ThreeThreads)),
        ..Settings::default()
    };
    assert!(Encoder::new(format).bands() > 1);
    assert!(
        encode_stream(Encoder::new(format), &threaded, 3)
            == encode_stream(Encoder::new(format), &Settings::default(), 3)
    );
}

#[test]
fn uncommitted_picture_does_not_affect_the_stream() {
    let (format, settings) = (Format::baseline(Standard::H263, QCIF), Settings::default());
    let mut encoder = Encoder::new(format);
    for (frame, expected) in (0..).zip(encode_stream(Encoder::new(format), &settings, 4)) {
        encoder
            .begin_picture(make_request(&Image::from_noise(QCIF, 0), frame), &settings)
            .encode_trial(&[MacroblockParams::from_quantizer(Quantizer::MIN); 99]);
        assert!(
            encode_picture(
                &mut encoder,
                make_request(&Image::with_motion(QCIF, frame, 0), frame),
                6,
                &settings
            ) == expected
        );
    }
}

#[test]
fn quantizer_is_raised_where_levels_would_clip() {
    let image = Image::new(QCIF, |_, x, _| if x % 8.0 < 4.0 { 235.0 } else { 16.0 });
    for format in [
        Format::baseline(Standard::H261, QCIF),
        Format::baseline(Standard::H263, QCIF),
        make_plus_format(QCIF, Annexes::T),
    ] {
        let mut encoder = Encoder::new(format);
        encode_picture(
            &mut encoder,
            make_request(&image, 0),
            1,
            &Settings::default(),
        );
        assert!(
            psnr(
                &collect_samples(&encoder.reconstruction()),
                &collect_samples(&image.picture())
            ) > 42.0,
            "{format:?}"
        );
    }
}

#[test]
fn macroblock_is_intra_once_per_132_transmissions() {
    for standard in [Standard::H261, Standard::H263] {
        let (mut encoder, mut decoder) = (
            Encoder::new(Format::baseline(standard, QCIF)),
            Decoder::new(standard),
        );
        let (mut ages, mut max_age) = ([0; 99], 0);
        for frame in 0..150 {
            let brightness = 6.0 * (frame % 2) as f32;
            let image = Image::new(QCIF, |_, x, y| 60.0 + (x * y) % 128.0 + brightness);
            let bytes = encode_picture(
                &mut encoder,
                make_request(&image, frame),
                4,
                &Settings {
                    preset: Preset::Fast,
                    ..Settings::default()
                },
            );
            for (age, macroblock) in ages
                .iter_mut()
                .zip(decoder.decode(&bytes).unwrap().macroblocks)
            {
                let increments_age = macroblock.coefficient_counts != [0; 6]
                    || standard == Standard::H261 && macroblock.is_coded();
                *age = if macroblock.mode == Mode::Intra {
                    0
                } else {
                    *age + u32::from(increments_age)
                };
                max_age = max_age.max(*age);
            }
        }
        assert!((115..132).contains(&max_age), "{max_age}");
    }
}

fn find_max_packet_size(picture: &[u8]) -> usize {
    let mut starts: Vec<_> = StartCodes::new(picture, 16)
        .map(|position| (position - 17) / 8)
        .collect();
    starts.push(picture.len());
    starts
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .max()
        .unwrap()
}

#[test]
fn header_spacing_matches_packet_size() {
    let settings = |bytes, strict_packets| Settings {
        packet_size: NonZeroUsize::new(bytes),
        strict_packets,
        ..Settings::default()
    };
    let (baseline, noise) = (
        Format::baseline(Standard::H263, (352, 288)),
        Image::from_noise((352, 288), 0),
    );
    for picture in encode_stream(Encoder::new(baseline), &settings(1200, false), 3) {
        assert!(find_max_packet_size(&picture) <= 1200);
        assert!(StartCodes::new(&picture, 16).count() <= picture.len().div_ceil(500));
    }
    let max_packet_size = |format, strict| {
        find_max_packet_size(&encode_picture(
            &mut Encoder::new(format),
            make_request(&noise, 0),
            8,
            &settings(1200, strict),
        ))
    };
    assert!(max_packet_size(baseline, false) > 1200);
    assert!(max_packet_size(baseline, true) <= 1200);
    assert!(max_packet_size(make_plus_format(noise.size, Annexes::K), false) <= 1200);
}

#[test]
fn splitter_finds_pictures_at_any_chunk_size() {
    for format in [
        Format::baseline(Standard::H261, QCIF),
        Format::baseline(Standard::H263, QCIF),
        make_plus_format(QCIF, Annexes::K),
    ] {
        let pictures = encode_stream(
            Encoder::new(format),
            &Settings {
                packet_size: NonZeroUsize::new(100),
                ..Settings::default()
            },
            5,
        );
        let bytes = pictures.concat();
        for chunk_size in [1, 2, 3, 7, 100, 100_000] {
            let (mut splitter, mut rest, mut lengths) =
                (Splitter::new(format.standard), &bytes[..], Vec::new());
            while let Some(next) = rest[splitter.length()..].chunks(chunk_size).next() {
                if let Some(length) = splitter.push(next) {
                    lengths.push(length);
                    rest = &rest[length..];
                }
            }
            lengths.push(rest.len());
            assert_eq!(
                lengths,
                pictures.iter().map(Vec::len).collect::<Vec<_>>(),
                "chunk size {chunk_size}"
            );
        }
    }
}
