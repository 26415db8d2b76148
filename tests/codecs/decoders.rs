//! `x263dec` and `h261dec` with fragmented, lossy and unsupported input.

use gst::glib;
use gst_check::Harness;
use ratelab::testing::video::*;

fn encode_pictures(encoder: &str, frame_count: usize) -> Vec<Vec<u8>> {
    let video = RawVideo::generate(QCIF, frame_count);
    PipelineRun::from_description(&format!(
        "{} ! {encoder} rate-control=quantizer packet-size=10",
        video.source_description()
    ))
    .expect_success()
    .buffer_contents()
}

fn create_harness(codec: &str) -> Harness {
    let mut harness = Harness::new(select_decoder(codec));
    harness.set_src_caps_str(if codec.contains("h261") {
        "video/x-h261"
    } else {
        "video/x-h263,variant=itu"
    });
    harness
}

fn push_bytes(harness: &mut Harness, bytes: &[u8], pts_ms: usize) {
    let mut buffer = gst::Buffer::from_slice(bytes.to_vec());
    buffer
        .make_mut()
        .set_pts(gst::ClockTime::from_mseconds(pts_ms as u64));
    harness.push(buffer).unwrap();
}

#[test]
fn output_is_independent_of_input_chunk_size() {
    for encoder in ["x263enc", "h261enc"] {
        let stream = encode_pictures(encoder, 8).concat();
        let (expected, file) = (
            decode_stream(encoder, &stream).expect_success(),
            write_temp_file(&stream),
        );
        assert_eq!(
            expected.timestamps_ms(),
            [0, 33, 67, 100, 133, 167, 200, 234]
        );
        for chunk_size in [1, 13, 1000] {
            let chunked_run = PipelineRun::from_description(&format!(
                "filesrc location={} blocksize={chunk_size} ! {}",
                file.path().display(),
                select_decoder(encoder)
            ));
            assert!(chunked_run.expect_success().bytes() == expected.bytes());

            let mut harness = create_harness(encoder);
            stream
                .chunks(chunk_size)
                .enumerate()
                .for_each(|(index, bytes)| push_bytes(&mut harness, bytes, index));
            harness.push_event(gst::event::Eos::new());
            let frames = std::iter::from_fn(|| harness.try_pull())
                .map(|buffer| buffer.map_readable().unwrap().to_vec());
            assert!(
                frames.collect::<Vec<_>>() == expected.buffer_contents(),
                "{encoder} in chunks of {chunk_size}"
            );
        }
    }
}

/// Motion vector, quantiser and flags.
type MacroblockRecord = ((i16, i16), u8, u8);

fn read_motion_meta(buffer: &gst::Buffer) -> (u64, Vec<MacroblockRecord>) {
    let meta = gst::meta::CustomMeta::from_buffer(buffer, "GstRateControlMotionMeta").unwrap();
    let records: glib::Bytes = meta.structure().get("macroblocks").unwrap();
    assert_eq!(
        (
            meta.structure().get("columns"),
            meta.structure().get("rows")
        ),
        (Ok(11u32), Ok(9u32))
    );
    let parse_record = |&[x0, x1, y0, y1, quantizer, flags]: &[u8; 6]| {
        (
            (i16::from_le_bytes([x0, x1]), i16::from_le_bytes([y0, y1])),
            quantizer,
            flags,
        )
    };
    (
        meta.structure().get("frame").unwrap(),
        records.as_chunks().0.iter().map(parse_record).collect(),
    )
}

#[test]
fn complete_pictures_are_output_immediately_with_motion_meta() {
    let pan_filter = "testsrc2=s=352x288:r=30,trim=end_frame=1,noise=alls=100,gblur=sigma=2,loop=9:1,crop=176:144:4*n:2*n";
    let video = RawVideo::convert("-f lavfi", pan_filter.as_ref(), QCIF, 6);
    for encoder in ["x263enc", "h261enc"] {
        let pictures = PipelineRun::from_description(&format!(
            "{} ! {encoder} rate-control=quantizer quantizer=5",
            video.source_description()
        ))
        .expect_success()
        .buffer_contents();
        let mut harness = create_harness(encoder);
        for (index, picture) in pictures.iter().enumerate() {
            push_bytes(&mut harness, picture, 40 * index);
            let buffer = harness.try_pull().unwrap();
            let (frame, macroblocks) = read_motion_meta(&buffer);
            assert_eq!(
                (frame, buffer.pts().unwrap().mseconds()),
                (index as u64, 40 * index as u64)
            );
            assert_eq!(
                macroblocks[4 * 11 + 4],
                if index == 0 {
                    ((0, 0), 5, 3)
                } else {
                    ((8, 4), 5, 1)
                }
            );
        }
    }
}

#[test]
fn loss_is_concealed_and_flagged_with_throttled_key_frame_requests() {
    let (pictures, mut harness) = (encode_pictures("x263enc", 60), create_harness("h263"));
    let mut requests = Vec::new();
    for (index, picture) in pictures.iter().enumerate() {
        let is_lossy = (5..25).contains(&index);
        // Odd pictures lose their first half, which contains the picture header.
        let received_bytes = if !is_lossy {
            &picture[..]
        } else if index % 2 == 0 {
            &picture[..picture.len() / 2]
        } else {
            &picture[picture.len() / 2..]
        };
        push_bytes(&mut harness, received_bytes, 40 * index);
        let buffer = harness.try_pull().unwrap();
        assert_eq!(
            buffer.flags().contains(gst::BufferFlags::CORRUPTED),
            is_lossy
        );
        assert_eq!(
            read_motion_meta(&buffer)
                .1
                .iter()
                .any(|macroblock| macroblock.2 == 4),
            is_lossy
        );
        let events = std::iter::from_fn(|| harness.try_pull_upstream_event());
        requests.extend(
            events
                .filter(|event| gst_video::ForceKeyUnitEvent::is(event))
                .map(|_| index),
        );
    }
    assert_eq!(requests, [5, 18, 31]);
}

#[test]
fn truncated_file_decodes_with_one_warning() {
    for encoder in ["x263enc", "h261enc"] {
        let stream = encode_pictures(encoder, 5).concat();
        let run = decode_stream(encoder, &stream[..stream.len() - 300]);
        assert_eq!(
            (
                run.samples.len(),
                run.outcome.error,
                run.outcome.warnings.len()
            ),
            (5, None, 1)
        );
    }
}

#[test]
fn unsupported_annex_is_an_error_unless_in_a_single_picture() {
    let decode_with_annex_e_bit = |pictures: &[Vec<u8>], range: std::ops::Range<usize>| {
        let mut pictures = pictures.to_vec();
        pictures[range]
            .iter_mut()
            .for_each(|picture| picture[5] |= 0x80);
        decode_stream("h263", &pictures.concat()).outcome
    };
    let pictures = encode_pictures("x263enc", 20);
    assert!(
        decode_with_annex_e_bit(&pictures, 8..20)
            .error
            .unwrap()
            .contains("Annex E")
    );
    assert!(
        decode_with_annex_e_bit(&pictures[..2], 0..2)
            .error
            .unwrap()
            .contains("Annex E")
    );
    let single_flip_outcome = decode_with_annex_e_bit(&pictures, 8..9);
    assert_eq!(
        (
            single_flip_outcome.error,
            single_flip_outcome.warnings.len()
        ),
        (None, 1)
    );
}

#[test]
fn non_video_input_is_an_error() {
    for codec in ["h263", "h261"] {
        assert!(
            decode_stream(codec, "not a video, ".repeat(1000).as_bytes())
                .outcome
                .error
                .is_some()
        );
    }
}
