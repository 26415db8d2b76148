//! Interoperability with FFmpeg's H.261 and H.263 encoders and decoders.

use ratelab::testing::common::find_shared_data;
use ratelab::testing::third_party;
use ratelab::testing::video::*;

/// In dB. Two conforming decoders differ only in the rounding of their IDCTs.
const MIN_DECODER_PSNR: f64 = 45.0;

/// Returns the decoded video.
#[track_caller]
fn assert_decoders_agree(codec: &str, stream: &[u8], size: Size) -> Vec<u8> {
    let format = select_ffmpeg_format(codec);
    let actual = decode_stream(codec, stream).expect_success().bytes();
    let min_psnr = compute_min_psnr(
        &actual,
        &decode_with_ffmpeg(format, write_temp_file(stream).path()),
        size,
    );
    assert!(min_psnr >= MIN_DECODER_PSNR, "{codec}: {min_psnr} dB");
    println!("{min_psnr:.1} dB: {codec}");
    actual
}

#[test]
fn ffmpeg_decodes_every_resolution() {
    let sizes = [
        (128, 96),
        QCIF,
        CIF,
        (704, 576),
        (1408, 1152),
        (8, 4),
        (328, 244),
        (640, 480),
        (1280, 720),
        (2048, 1152),
    ];
    for (encoder, sizes) in [("h261enc", &sizes[1..3]), ("x263enc", &sizes[..])] {
        for &size in sizes {
            let video = RawVideo::generate(size, 4);
            let stream = PipelineRun::from_description(&format!(
                "{} ! {encoder} rate-control=quantizer quantizer=3",
                video.source_description()
            ))
            .expect_success()
            .bytes();
            let decoded = assert_decoders_agree(encoder, &stream, size);
            assert!(
                compute_min_psnr(&decoded, &video.bytes(), size) > 35.0,
                "{size:?}"
            );
        }
    }
}

#[test]
fn ffmpeg_decodes_every_annex_and_rate_control_mode() {
    let video = RawVideo::generate(CIF, 20);
    let annexes = ["", "d", "i", "j", "k", "s", "t", "dijkst"].map(|letters| {
        format!(
            "x263enc bitrate=900000 packet-size=300 ! {}",
            format_annex_caps(letters)
        )
    });
    let controllers = ["tmn8", "spatiotemporal", "deadline"]
        .into_iter()
        .flat_map(|rate_control| {
            ["x263enc", "h261enc"].map(|encoder| {
                format!("{encoder} bitrate=500000 rate-control={rate_control} intra-refresh=300")
            })
        });
    let quantizer_limits = ["1", "31"].map(|quantizer| {
        format!(
            "x263enc rate-control=quantizer quantizer={quantizer} speed-preset=best ! {}",
            format_annex_caps("dijkst")
        )
    });
    for encoder in annexes
        .into_iter()
        .chain(controllers)
        .chain(quantizer_limits)
    {
        assert_decoders_agree(
            &encoder,
            &PipelineRun::from_description(&format!("{} ! {encoder}", video.source_description()))
                .expect_success()
                .bytes(),
            CIF,
        );
    }
}

#[test]
fn decoders_match_ffmpeg_on_ffmpeg_streams() {
    let video = RawVideo::generate(CIF, 20);
    for options in [
        "h261",
        "h261 -flags +loop -mbd rd -lumi_mask 0.3",
        "h263",
        "h263 -ps 300 -lumi_mask 0.3 -flags +mv4",
        "h263p",
        "h263p -umv 1",
        "h263p -flags +aic",
        "h263p -flags +aic -qmin 1 -q:v 1",
        "h263p -flags +loop",
        "h263p -structured_slices 1 -ps 300",
        "h263p -aiv 1 -q:v 2",
        "h263p -umv 1 -aiv 1 -flags +aic+loop+mv4 -structured_slices 1 -ps 300",
    ] {
        assert_decoders_agree(
            options,
            &video.encode_with_ffmpeg(&format!("{options} -b:v 900k")).0,
            CIF,
        );
    }
}

#[test]
fn slice_addresses_of_every_bit_width_interoperate() {
    for size in [
        (128, 96),
        QCIF,
        (704, 560),
        (704, 576),
        (720, 576),
        (1408, 1152),
        (2048, 1152),
    ] {
        let video = RawVideo::generate(size, 2);
        let x263enc_run = PipelineRun::from_description(&format!(
            "{} ! x263enc rate-control=quantizer packet-size=300 ! {}",
            video.source_description(),
            format_annex_caps("k")
        ));
        assert_decoders_agree("x263enc", &x263enc_run.expect_success().bytes(), size);
        assert_decoders_agree(
            "h263p",
            &video
                .encode_with_ffmpeg("h263p -structured_slices 1 -ps 300 -q:v 8")
                .0,
            size,
        );
    }
}

/// Removes the marker bit that follows the macroblock address in each slice header. FFmpeg's slices
/// are byte-aligned.
fn remove_second_marker_bits(stream: &[u8]) -> Vec<u8> {
    const MARKER_BIT_OFFSET: usize = 17 + 1 + 11;
    let is_start = |&offset: &usize| matches!(stream[offset..], [0, 0, 0x80..=0xff, ..]);
    let starts: Vec<_> = (0..stream.len())
        .filter(is_start)
        .chain([stream.len()])
        .collect();
    let mut bits = Vec::new();
    for segment in starts
        .windows(2)
        .map(|bounds| &stream[bounds[0]..bounds[1]])
    {
        let start = bits.len();
        bits.extend(
            segment
                .iter()
                .flat_map(|byte| (0..8).map(move |n| byte << n >> 7)),
        );
        if segment[2] >= 0xc0 {
            assert_eq!(bits.remove(start + MARKER_BIT_OFFSET), 1);
            bits.push(0);
        }
    }
    let pack_byte = |bits: &[u8]| bits.iter().fold(0, |byte, bit| byte << 1 | bit);
    bits.chunks(8).map(pack_byte).collect()
}

#[test]
fn slices_at_4cif_decode_with_and_without_second_marker_bit() {
    let video = RawVideo::generate((704, 576), 3);
    // For quantisers of 16 and above, the first quantiser bit is 1, like the marker bit.
    for quantizer in [8, 17, 31] {
        let options = format!("h263p -structured_slices 1 -ps 300 -q:v {quantizer}");
        let ffmpeg_stream = video.encode_with_ffmpeg(&options).0;
        let itu_stream = remove_second_marker_bits(&ffmpeg_stream);
        assert!(itu_stream != ffmpeg_stream);
        let concatenated_output =
            decode_stream("h263p", &[&itu_stream[..], &ffmpeg_stream].concat())
                .expect_success()
                .bytes();
        assert!(
            concatenated_output
                == decode_stream("h263p", &ffmpeg_stream)
                    .expect_success()
                    .bytes()
                    .repeat(2),
            "{quantizer}"
        );
    }
}

/// With Annex F, FFmpeg's decoder is wrong in the four columns that depend on the next macroblock's
/// motion vector, and drifts from FFmpeg's encoder. `x263dec` must therefore match it in the other
/// columns of the first P picture, and match the overall PSNR that the encoder reports.
#[test]
fn annex_f_output_matches_psnr_reported_by_ffmpeg_encoder() {
    let video = RawVideo::generate(CIF, 20);
    for options in [
        "h263 -obmc 1 -flags +psnr",
        "h263 -obmc 1 -flags +psnr+mv4",
        "h263p -obmc 1 -umv 1 -aiv 1 -flags +psnr+aic+mv4",
    ] {
        let (stream, messages) = video.encode_with_ffmpeg(&format!("{options} -q:v 6 -v info"));
        let encoder_psnr: f64 = messages
            .rsplit_once("*:")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap();
        let decoded = [
            decode_stream(options, &stream).expect_success().bytes(),
            decode_with_ffmpeg("-f h263", write_temp_file(&stream).path()),
        ];
        let second_luma = (0..352 * 288).map(|i| (i % 16, 352 * 288 * 3 / 2 + i));
        assert!(
            second_luma
                .filter(|&(column, _)| column < 12)
                .all(|(_, i)| decoded[0][i].abs_diff(decoded[1][i]) <= 2)
        );
        let [x263dec_psnr, ffmpeg_psnr] = decoded.map(|frames| psnr(&frames, &video.bytes()));
        println!(
            "{options}: encoder {encoder_psnr:.2} dB, x263dec {x263dec_psnr:.2}, FFmpeg's decoder {ffmpeg_psnr:.2}"
        );
        assert!((x263dec_psnr - encoder_psnr).abs() < 0.2);
    }
    let stream = PipelineRun::from_description(&format!(
        "{} ! x263enc rate-control=quantizer quantizer=4 ! {}",
        video.source_description(),
        format_annex_caps("f")
    ))
    .expect_success()
    .bytes();
    assert!(
        psnr(
            &decode_with_ffmpeg("-f h263", write_temp_file(&stream).path()),
            &video.bytes()
        ) > 30.0
    );
}

#[test]
fn x263dec_matches_ffmpeg_on_third_party_files() {
    for (name, bytes, size) in third_party::load_h263_files() {
        let file = write_temp_file(&bytes);
        let path = file.path();
        let (demuxer, format) = if name.ends_with("3gp") {
            ("qtdemux ! video/x-h263 !", "")
        } else {
            ("", "-f h263")
        };
        let actual = PipelineRun::from_description(&format!(
            "filesrc location={} ! {demuxer} x263dec",
            path.display()
        ))
        .expect_success()
        .bytes();
        let min_psnr = compute_min_psnr(&actual, &decode_with_ffmpeg(format, path), size);
        println!("{min_psnr:.1} dB: {name}");
        assert!(min_psnr >= MIN_DECODER_PSNR);
    }
}

/// In lines that the stream does not code, FFmpeg outputs stale buffer contents, so they are
/// cropped.
#[test]
fn h261dec_conceals_picture_truncated_after_header() {
    for (name, stream, lines) in third_party::load_truncated_h261_streams() {
        let crop_to_coded_lines = |frames: Vec<u8>| {
            let crop = format!("-frames:v 7 -vf crop=352:{lines}:0:0 -f rawvideo");
            run_ffmpeg(
                "-f rawvideo -s 352x288",
                write_temp_file(&frames).path(),
                &crop,
            )
            .0
        };
        let actual = decode_stream("h261", &stream);
        assert_eq!(
            actual
                .buffers()
                .position(|buffer| buffer.flags().contains(gst::BufferFlags::CORRUPTED)),
            Some(7),
            "{name}"
        );
        assert_eq!(
            (
                actual.samples.len(),
                actual.buffer_contents()[7] == actual.buffer_contents()[6]
            ),
            (8, true)
        );
        let expected = decode_with_ffmpeg("-f h261", write_temp_file(&stream).path());
        let min_psnr = compute_min_psnr(
            &crop_to_coded_lines(actual.bytes()),
            &crop_to_coded_lines(expected),
            (352, lines),
        );
        println!("{min_psnr:.1} dB: {name}");
        assert!(min_psnr >= MIN_DECODER_PSNR);
    }
}

#[test]
fn x263dec_matches_ffmpeg_on_third_party_rtp_streams() {
    let add_length_prefix =
        |packet: &Vec<u8>| [&(packet.len() as u16).to_be_bytes()[..], packet].concat();
    let caps =
        "application/x-rtp-stream,media=video,clock-rate=90000,encoding-name=H263,payload=34";
    for (name, packets) in third_party::load_rtp_streams() {
        let file = write_temp_file(&Vec::from_iter(packets.iter().flat_map(add_length_prefix)));
        let stream = PipelineRun::from_description(&format!(
            "filesrc location={} ! {caps} ! rtpstreamdepay ! rtph263depay",
            file.path().display()
        ));
        assert_eq!(
            assert_decoders_agree("h263", &stream.bytes(), QCIF).len(),
            10 * 176 * 144 * 3 / 2,
            "{name}"
        );
    }
}

#[test]
fn decoders_do_not_drift_over_300_frames() {
    let generated = [
        RawVideo::generate(QCIF, 300),
        RawVideo::with_cuts(QCIF, 300),
    ];
    let clips = find_shared_data("clips")
        .into_iter()
        .flat_map(|directory| directory.read_dir().unwrap());
    let recorded = clips.map(|clip| RawVideo::convert("", &clip.unwrap().path(), QCIF, 300));
    for video in generated.into_iter().chain(recorded) {
        for quantizer in [1, 8, 31] {
            let encoder =
                format!("x263enc rate-control=quantizer quantizer={quantizer} speed-preset=fast");
            let run = PipelineRun::from_description(&format!(
                "{} ! {encoder}",
                video.source_description()
            ))
            .expect_success();
            assert_decoders_agree(&encoder, &run.bytes(), QCIF);
        }
    }
}
