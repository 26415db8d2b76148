//! Tile placement for inputs of varying size, format and timing.

use gst::prelude::*;

use super::{BLACK, add_buffer_probe, describe_mixer_pipeline, run_mixer};
use ratelab::testing::common::{launch, play};
use ratelab::testing::conference::{Rect, get_tile_stats};
use ratelab::testing::video::{
    CIF, PipelineRun, QCIF, RawVideo, Size, decode_with_ffmpeg, psnr, write_temp_file,
};

const WHITE: u8 = 235;

fn describe_source(options: &str, frame_count: usize, (width, height): Size, fps: u32) -> String {
    format!(
        "videotestsrc {options} num-buffers={frame_count} ! video/x-raw,format=I420,width={width},height={height},framerate={fps}/1"
    )
}

fn describe_white_source(frame_count: usize, size: Size) -> String {
    describe_source("pattern=white", frame_count, size, 30)
}

fn get_output_size(run: &PipelineRun) -> Size {
    let get_dimension = |name| run.caps().get::<i32>(name).unwrap() as usize;
    (get_dimension("width"), get_dimension("height"))
}

/// Returns the bounding box of all samples above `BLACK`.
fn find_content_bounds(frame: &[u8], (width, height): Size) -> Rect {
    let content_indices = || (0..width * height).filter(|&index| frame[index] > BLACK);
    let (left, top) = (
        content_indices().map(|i| i % width).min().unwrap(),
        content_indices().min().unwrap() / width,
    );
    let (right, bottom) = (
        content_indices().map(|i| i % width).max().unwrap(),
        content_indices().max().unwrap() / width,
    );
    Rect(left, top, right + 1 - left, bottom + 1 - top)
}

#[test]
fn four_qcif_inputs_are_copied_exactly_into_cif() {
    let participants = ["smpte75", "ball", "pinwheel", "zone-plate kt=9 kx2=20"]
        .map(|name| describe_source(&format!("pattern={name}"), 5, QCIF, 30));
    let (run, _) = run_mixer(&participants, "mcumosaic name=mix");
    assert_eq!(
        (get_output_size(&run), run.timestamps_ms()),
        (CIF, vec![0, 33, 67, 100, 133])
    );
    for (tile_index, source) in participants.iter().enumerate() {
        for (mosaic, input_frame) in run
            .buffer_contents()
            .iter()
            .zip(PipelineRun::from_description(source).buffer_contents())
        {
            assert!(
                Rect::from_tile_index(tile_index).crop_luma(mosaic, CIF)
                    == input_frame[..QCIF.0 * QCIF.1]
            );
        }
    }
}

#[test]
fn mix_of_h261_h263_and_raw_inputs_decodes_with_ffmpeg() {
    let video = RawVideo::generate(QCIF, 8);
    let participants = [
        "x263enc rate-control=quantizer quantizer=2",
        "h261enc rate-control=quantizer quantizer=2",
        "avenc_h263 qmin=2 qmax=2",
        "videoconvert ! video/x-raw,format=YUY2",
    ]
    .map(|encoder| format!("{} ! {encoder}", video.source_description()));
    let (run, _) = run_mixer(&participants, "mcucompositor name=mix bitrate=8000000");
    let decoded = decode_with_ffmpeg(
        "-f h263",
        write_temp_file(&run.expect_success().bytes()).path(),
    );
    let (source, luma_size) = (video.bytes(), QCIF.0 * QCIF.1);
    assert_eq!(decoded.len(), 4 * source.len());
    let (last_decoded, last_source) = (
        &decoded[decoded.len() - 6 * luma_size..],
        &source[source.len() - luma_size * 3 / 2..],
    );
    for tile_index in 0..4 {
        let psnr = psnr(
            &Rect::from_tile_index(tile_index).crop_luma(last_decoded, CIF),
            &last_source[..luma_size],
        );
        assert!(psnr > 35.0, "{psnr} dB in tile {tile_index}");
    }
}

#[test]
fn all_tiles_are_visible_with_1_to_16_participants() {
    for participant_count in [1, 2, 5, 16] {
        let (run, mosaic) = run_mixer(
            &vec![describe_white_source(1, QCIF); participant_count],
            "mcumosaic name=mix",
        );
        let (width, height) = get_output_size(&run);
        let frame = &run.expect_success().buffer_contents()[0][..width * height];
        let white_sample_count = frame.iter().filter(|&&sample| sample == WHITE).count();
        assert_eq!(
            (white_sample_count, get_tile_stats(&mosaic).len()),
            (participant_count * QCIF.0 * QCIF.1, participant_count)
        );
    }
}

#[test]
fn tile_preserves_aspect_ratio() {
    let measure_bounds = |source: String| {
        let mixer_description =
            "mcumosaic name=mix ! video/x-raw,width=320,height=240,pixel-aspect-ratio=1/1";
        find_content_bounds(
            &run_mixer(&[source], mixer_description)
                .0
                .expect_success()
                .buffer_contents()[0],
            (320, 240),
        )
    };
    assert_eq!(
        measure_bounds(describe_white_source(1, (640, 360))),
        Rect(0, 30, 320, 180)
    );
    assert_eq!(
        measure_bounds(describe_white_source(1, (90, 120))),
        Rect(70, 0, 180, 240)
    );
    let wide_pixels = describe_white_source(1, (120, 120)) + ",pixel-aspect-ratio=2/1";
    assert_eq!(measure_bounds(wide_pixels), Rect(0, 40, 320, 160));
}

#[test]
fn pad_position_is_aligned_to_macroblocks() {
    let participants = [
        describe_source("pattern=black", 1, CIF, 30),
        describe_white_source(1, QCIF),
    ];
    let mixer_description = "mcucompositor name=mix encoder=identity policy=direct sink_1::xpos=100 sink_1::ypos=32 sink_1::width=88";
    let (run, _) = run_mixer(&participants, mixer_description);
    assert_eq!(
        find_content_bounds(&run.buffer_contents()[0], CIF),
        Rect(96, 32, 88, 72)
    );
}

#[test]
fn output_is_independent_of_stride_and_pixel_format() {
    for input_size in [QCIF, (175, 143)] {
        let source = describe_source("pattern=smpte75", 1, input_size, 30);
        let run_mosaic = |converter: &str, setup: fn(&gst::Pipeline)| {
            let mixer_description = "mcumosaic name=mix ! video/x-raw,width=176,height=144";
            let description =
                describe_mixer_pipeline(&[format!("{source} ! {converter}")], mixer_description);
            PipelineRun::with_setup(&description, setup)
                .expect_success()
                .bytes()
        };
        let expected = run_mosaic("identity", |_| {});
        let padded = run_mosaic("identity name=pad drop-allocation=true", |pipeline| {
            let pad = pipeline.by_name("pad").unwrap().static_pad("src").unwrap();
            add_buffer_probe(pipeline, "pad", move |buffer| {
                *buffer = copy_with_padding(buffer, &pad.current_caps().unwrap())
            });
        });
        assert!(padded == expected);
        for format in ["NV12", "YUY2"] {
            let converted = run_mosaic(
                &format!("videoconvert ! video/x-raw,format={format}"),
                |_| {},
            );
            // YUY2 has a different chroma subsampling, so only luma is compared.
            let compared_bytes = if format == "NV12" {
                expected.len()
            } else {
                QCIF.0 * QCIF.1
            };
            assert!(
                converted[..compared_bytes] == expected[..compared_bytes],
                "{format}"
            );
        }
    }
}

fn copy_with_padding(buffer: &gst::Buffer, caps: &gst::Caps) -> gst::Buffer {
    use gst_video::{VideoFrameFlags, VideoFrameRef, VideoInfo, VideoMeta};
    let info = VideoInfo::from_caps(caps).unwrap();
    let mut padded_buffer = gst::Buffer::from_mut_slice(vec![255; 90_000]);
    let target = padded_buffer.make_mut();
    target.set_pts(buffer.pts());
    let (format, width, height) = (info.format(), info.width(), info.height());
    let (offsets, strides) = ([64, 50_000, 70_000], [256, 200, 136]);
    VideoMeta::add_full(
        target,
        VideoFrameFlags::empty(),
        format,
        width,
        height,
        &offsets,
        &strides,
    )
    .unwrap();
    (VideoFrameRef::from_buffer_ref_readable(buffer, &info).unwrap())
        .copy(&mut VideoFrameRef::from_buffer_ref_writable(target, &info).unwrap())
        .unwrap();
    padded_buffer
}

#[test]
fn input_frames_are_repeated_or_dropped_to_match_output_rate() {
    let describe_ball = |fps| describe_source("pattern=ball", fps as usize, QCIF, fps);
    let mixer_description = "mcumosaic name=mix ! video/x-raw,width=352,height=288,framerate=10/1";
    let participants = [
        describe_ball(5),
        describe_ball(10),
        describe_ball(30),
        describe_ball(60),
    ];
    let frames = run_mixer(&participants, mixer_description)
        .0
        .expect_success()
        .buffer_contents();
    assert_eq!(frames.len(), 10);
    for (tile_index, fps) in [5, 10, 30, 60].into_iter().enumerate() {
        let input_frames =
            PipelineRun::from_description(&participants[tile_index]).buffer_contents();
        for (index, frame) in frames.iter().enumerate() {
            let expected = &input_frames[index * fps / 10][..QCIF.0 * QCIF.1];
            assert!(
                Rect::from_tile_index(tile_index).crop_luma(frame, CIF) == expected,
                "{fps} fps, frame {index}"
            );
        }
    }
}

#[test]
fn participant_can_change_resolution_and_codec() {
    let describe_encoded_segment = |size, encoder| {
        format!(
            "{} ! {encoder} rate-control=quantizer ! parts.",
            describe_white_source(3, size)
        )
    };
    let segments = [
        describe_encoded_segment(QCIF, "x263enc"),
        describe_encoded_segment(CIF, "x263enc"),
        describe_encoded_segment(QCIF, "h261enc"),
        describe_white_source(3, (64, 36)) + " ! parts.",
    ];
    let participant = segments.join(" ") + " concat name=parts";
    let mixer_description = "mcucompositor name=mix encoder=identity policy=direct";
    let (run, _) = run_mixer(&[participant], mixer_description);
    assert!(
        run.samples
            .iter()
            .all(|sample| sample.caps() == run.samples[0].caps())
    );
    let heights = Vec::from_iter(
        run.buffer_contents()
            .iter()
            .map(|frame| find_content_bounds(frame, QCIF).3),
    );
    assert_eq!(heights, [&[144; 9][..], &[100; 3]].concat());
}

#[test]
fn unlinked_pads_do_not_block_non_live_input() {
    for mixer in ["mcumosaic", "mcucompositor encoder=identity policy=direct"] {
        let description = describe_mixer_pipeline(
            &[describe_white_source(4, QCIF)],
            &format!("{mixer} name=mix"),
        );
        let run = PipelineRun::with_setup(&description, |pipeline| {
            for _ in 0..3 {
                pipeline
                    .by_name("mix")
                    .unwrap()
                    .request_pad_simple("sink_%u")
                    .unwrap();
            }
        });
        let bounds = Vec::from_iter(
            run.buffer_contents()
                .iter()
                .map(|frame| find_content_bounds(frame, CIF)),
        );
        assert_eq!(bounds, [Rect::from_tile_index(0); 4]);
    }
}

#[test]
fn tile_is_cleared_after_eos() {
    let (run, mosaic) = run_mixer(
        &[
            describe_white_source(4, QCIF),
            describe_white_source(2, QCIF),
        ],
        "mcumosaic name=mix",
    );
    let widths = Vec::from_iter(
        run.expect_success()
            .buffer_contents()
            .iter()
            .map(|frame| find_content_bounds(frame, CIF).2),
    );
    assert_eq!(widths, [352, 352, 176, 176]);
    assert_eq!(get_tile_stats(&mosaic)[1].get("state"), Ok("ended"));
}

#[test]
fn invalid_timestamps_are_replaced_with_one_warning() {
    let pts_generators: [fn(u64) -> Option<u64>; 3] =
        [|_| None, |_| Some(0), |frame| Some(frame % 3 * 33)];
    for generate_pts in pts_generators {
        let description = describe_mixer_pipeline(
            &[describe_white_source(9, QCIF) + " ! identity name=bad"],
            "mcumosaic name=mix",
        );
        let run = PipelineRun::with_setup(&description, |pipeline| {
            add_buffer_probe(pipeline, "bad", move |buffer| {
                let pts = generate_pts(buffer.offset()).map(gst::ClockTime::from_mseconds);
                buffer.make_mut().set_pts(pts);
            });
        });
        assert_eq!(
            (run.outcome.error.as_ref(), run.outcome.warnings.len()),
            (None, 1)
        );
        assert!(
            (8..=10).contains(&run.samples.len()),
            "{:?}",
            run.timestamps_ms()
        );
    }
}

#[test]
fn timestamps_override_variable_or_wrong_caps_framerate() {
    for caps_framerate in ["0/1", "60/1"] {
        let participant = describe_source("", 10, QCIF, 10)
            + &format!(" ! capssetter caps=video/x-raw,framerate={caps_framerate}");
        let (run, _) = run_mixer(
            &[participant],
            "mcumosaic name=mix ! video/x-raw,framerate=10/1",
        );
        assert_eq!(
            run.expect_success().timestamps_ms(),
            Vec::from_iter((0..10).map(|frame| 100 * frame))
        );
    }
}

#[test]
fn seek_and_restart_begin_with_key_frame_at_target() {
    let participant = describe_white_source(1000, QCIF).replace("num-buffers=1000", "");
    let mixer_description =
        "mcucompositor name=mix bitrate=1000000 ! appsink name=out sync=false max-buffers=1";
    let pipeline = launch(&describe_mixer_pipeline(
        &[&participant, &participant],
        mixer_description,
    ));
    let sink: gst_app::AppSink = pipeline.by_name("out").unwrap().downcast().unwrap();
    let timeout = gst::ClockTime::from_seconds(120);
    let pull_preroll = || {
        let buffer = sink
            .try_pull_preroll(timeout)
            .unwrap()
            .buffer_owned()
            .unwrap();
        (
            buffer.pts().unwrap().mseconds(),
            buffer.flags().contains(gst::BufferFlags::DELTA_UNIT),
        )
    };
    for _ in 0..2 {
        pipeline.set_state(gst::State::Paused).unwrap();
        assert_eq!(pull_preroll(), (0, false));
        for seconds in [5, 1] {
            pipeline.state(timeout).0.unwrap();
            (pipeline.seek_simple(gst::SeekFlags::FLUSH, gst::ClockTime::from_seconds(seconds)))
                .unwrap();
            assert_eq!(pull_preroll(), (1000 * seconds, false));
        }
        pipeline.set_state(gst::State::Null).unwrap();
    }
}

#[test]
fn undersized_buffer_posts_error_with_pad_name() {
    let participant = describe_white_source(1, QCIF)
        + " ! identity drop-allocation=true ! capssetter caps=video/x-raw,height=288";
    let pipeline = launch(&describe_mixer_pipeline(
        &[participant],
        "mcumosaic name=mix ! fakesink",
    ));
    let error = play(&pipeline).error.unwrap();
    pipeline.set_state(gst::State::Null).unwrap();
    assert!(
        error.contains("sink_0") && error.contains("smaller than its caps"),
        "{error}"
    );
}

#[test]
fn sink_pad_count_is_limited_to_64() {
    ratelab::testing::common::init();
    let mosaic = gst::ElementFactory::make("mcumosaic").build().unwrap();
    let pads = std::iter::from_fn(|| mosaic.request_pad_simple("sink_%u"));
    assert_eq!(pads.take(100).count(), 64);
}

#[test]
fn first_frame_includes_inputs_with_delayed_demuxers() {
    let file = PipelineRun::from_description(&format!(
        "{} ! x263enc ! matroskamux streamable=true",
        describe_white_source(2, QCIF)
    ));
    let file = write_temp_file(&file.bytes());
    let describe_participant = |delay| {
        format!(
            "filesrc location={} ! identity sleep-time={delay} ! queue ! matroskademux",
            file.path().display()
        )
    };
    let participants = [0, 0, 20_000, 0].map(describe_participant);
    let (run, _) = run_mixer(
        &participants,
        "mcucompositor name=mix encoder=identity policy=direct",
    );
    // H.263's 12:11 pixels are scaled to square pixels.
    assert_eq!(get_output_size(&run), (384, 288));
    assert!(
        run.buffer_contents()[0][..384 * 288]
            .iter()
            .all(|&sample| sample > 200)
    );
}
