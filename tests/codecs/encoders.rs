//! `x263enc` and `h261enc` in pipelines with GStreamer's own elements.

use gst::prelude::*;
use ratelab::testing::common;
use ratelab::testing::video::*;

use crate::helpers::{INVALID_PTS_GENERATORS, create_padded_source, list_annexes};

fn describe_ball_source(frame_count: u32, caps: &str) -> String {
    format!("videotestsrc num-buffers={frame_count} pattern=ball ! video/x-raw,format=I420,{caps}")
}

const QCIF_30: &str = "width=176,height=144,framerate=30/1";
const RTPBIN: &str = "rtp.send_rtp_sink_0 rtpbin name=rtp rtp.send_rtp_src_0";

/// Calls `callback` with the element `enc`, the frame index and the buffer, for each input frame.
fn add_frame_probe(
    pipeline: &gst::Pipeline,
    callback: impl Fn(&gst::Element, u64, &mut gst::Buffer) + Send + Sync + 'static,
) {
    pipeline
        .by_name("enc")
        .unwrap()
        .static_pad("sink")
        .unwrap()
        .add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
            let buffer = info.buffer_mut().unwrap();
            callback(&pad.parent_element().unwrap(), buffer.offset(), buffer);
            gst::PadProbeReturn::Ok
        });
}

#[test]
fn downstream_caps_select_annexes() {
    let sdp = "tee name=t ! queue ! rtph263ppay ! application/x-rtp,encoding-name=H263-1998,i=(string)1,t=(string)1 ! fakesink async=false t.";
    for (size, downstream, version, expected) in [
        (CIF, "identity", "h263", ""),
        (CIF, "h263parse", "h263", ""),
        (CIF, "video/x-h263,h263version=h263p", "h263p", "dijst"),
        (
            CIF,
            "video/x-h263,h263version=h263p,annex-j=false,annex-s=true",
            "h263p",
            "ist",
        ),
        (
            CIF,
            "video/x-h263,h263version=h263,annex-f=true",
            "h263",
            "f",
        ),
        (CIF, "video/x-h263,profile=(string)0", "h263", ""),
        (CIF, "video/x-h263,profile=(string)3", "h263p", "ijt"),
        (CIF, sdp, "h263p", "it"),
        ((640, 480), "identity", "h263p", "dijkst"),
    ] {
        let source = describe_ball_source(2, &format!("width={},height={}", size.0, size.1));
        // h263parse reads the annexes from the stream itself.
        let run =
            PipelineRun::from_description(&format!("{source} ! x263enc ! {downstream} ! identity"))
                .expect_success();
        let stream = write_temp_file(&run.bytes());
        let parsed = PipelineRun::from_description(&format!(
            "filesrc location={} ! h263parse",
            stream.path().display()
        ));
        assert_eq!(
            run.caps().get::<&str>("h263version"),
            Ok(version),
            "{downstream}"
        );
        assert!(list_annexes(run.caps()) == expected, "{downstream}");
        assert_eq!(list_annexes(parsed.caps()), expected, "{downstream}");
    }
}

#[test]
fn videoscale_negotiates_nearest_supported_resolution() {
    for (source, encoder, width) in [
        (
            "width=640,height=480",
            "x263enc ! video/x-h263,h263version=h263",
            704,
        ),
        ("width=576,height=768", "queue ! h261enc", 352),
        ("width=176,height=144", "h261enc", 176),
        (
            "width=160,height=120",
            "queue ! x263enc ! video/x-h263,h263version=h263",
            176,
        ),
        ("width=641,height=481", "x263enc", 640),
    ] {
        let run = PipelineRun::from_description(&format!(
            "{} ! videoscale ! {encoder}",
            describe_ball_source(1, source)
        ))
        .expect_success();
        assert_eq!(run.caps().get::<i32>("width"), Ok(width), "{encoder}");
    }
}

#[test]
fn invalid_input_error_gives_cause_and_hint() {
    for (source, encoder, expected_phrases) in [
        (
            "width=640,height=480",
            "x263enc ! rtph263pay",
            ["cannot carry 640x480", "704x576", "videoscale"],
        ),
        (
            "width=641,height=480",
            "x263enc",
            ["cannot carry 641x480", "multiples of 4", "videoscale"],
        ),
        (
            "width=4096,height=2160",
            "x263enc",
            ["cannot carry 4096x2160", "2048x1152", "videoscale"],
        ),
        (
            "width=128,height=96",
            "h261enc",
            ["H.261 cannot carry", "176x144, 352x288", "videoscale"],
        ),
        (
            QCIF_30,
            "x263enc min-quantizer=20 max-quantizer=10",
            ["min-quantizer (20)", "max-quantizer (10)", "Lower"],
        ),
    ] {
        let error = PipelineRun::from_description(&format!(
            "{} ! {encoder}",
            describe_ball_source(1, source)
        ))
        .outcome
        .error
        .unwrap();
        assert!(
            expected_phrases.iter().all(|word| error.contains(word)),
            "{error}"
        );
    }
    let truncated_file = write_temp_file(&[0; 5000]);
    let error = PipelineRun::from_description(&format!(
        "filesrc location={} ! video/x-raw,format=I420,{QCIF_30} ! x263enc",
        truncated_file.path().display()
    ))
    .outcome
    .error;
    assert!(error.unwrap().contains("rawvideoparse"));
}

#[test]
fn bitrate_below_minimum_picture_size_warns_once_and_continues() {
    let run = PipelineRun::from_description(&format!(
        "{} ! x263enc bitrate=1000",
        describe_ball_source(300, QCIF_30)
    ));
    assert!(
        matches!(&run.outcome.warnings[..], [warning] if warning.contains("1000 bit/s") && warning.contains("Raise")),
        "{:?}",
        run.outcome
    );
    assert!(run.samples.len() > 5 && run.bytes().len() * 8 < 11_000);
}

#[test]
fn keyframe_interval_warns_when_key_frames_exceed_max_delay() {
    let run = PipelineRun::from_description(&format!(
        "{} ! x263enc bitrate=32000 keyframe-interval=300",
        describe_ball_source(30, QCIF_30)
    ));
    assert!(
        matches!(&run.outcome.warnings[..], [warning] if warning.contains("keyframe-interval")),
        "{:?}",
        run.outcome
    );
}

#[test]
fn default_bitrate_is_0_1_bit_per_pixel_at_low_frame_rate() {
    let run = PipelineRun::from_description(
        "videotestsrc num-buffers=40 pattern=snow ! video/x-raw,format=I420,width=176,height=144,framerate=1/1 ! x263enc",
    );
    assert_eq!(run.outcome.error, None);
    assert!(matches!(&run.outcome.warnings[..], [text] if text.contains("0.1 bit a pixel")));
    let bits_per_pixel = (run.bytes().len() * 8) as f64 / (40.0 * 176.0 * 144.0);
    assert!((0.09..0.12).contains(&bits_per_pixel), "{bits_per_pixel}");
}

#[test]
fn conflicting_quantizer_limits_while_playing_warn_once() {
    let run = PipelineRun::with_setup(
        &format!(
            "{} ! x263enc name=enc max-quantizer=10",
            describe_ball_source(10, QCIF_30)
        ),
        |pipeline| {
            add_frame_probe(pipeline, |encoder, frame, _| {
                encoder.set_property("min-quantizer", if frame < 3 { 1u32 } else { 20 })
            });
        },
    );
    assert_eq!((run.outcome.error, run.outcome.warnings.len()), (None, 1));
}

#[test]
fn pictures_round_trip_through_gstreamer_payloaders_within_mtu() {
    let noise =
        "videotestsrc num-buffers=3 pattern=snow ! video/x-raw,format=I420,width=352,height=288";
    let (vga, hd) = (
        RawVideo::generate((640, 480), 5),
        RawVideo::generate((1280, 720), 5),
    );
    for (source, encoder, payloader, receiver) in [
        (
            noise,
            "x263enc",
            "rtph263ppay",
            "rtph263pdepay ! avdec_h263",
        ),
        (
            noise,
            "x263enc",
            "queue ! rtph263pay",
            "rtph263depay ! avdec_h263",
        ),
        (noise, "h261enc", "rtph261pay", "rtph261depay ! avdec_h261"),
        (
            &vga.source_description(),
            "x263enc",
            &format!("rtph263ppay ! {RTPBIN}"),
            "rtph263pdepay ! avdec_h263",
        ),
        (
            &hd.source_description(),
            "x263enc",
            &format!("rtph263ppay ! {RTPBIN}"),
            "rtph263pdepay ! avdec_h263",
        ),
    ] {
        let (bitstream_file, sizes) = (
            write_temp_file(&[]),
            std::sync::Arc::new(std::sync::Mutex::new(Vec::new())),
        );
        let description = format!(
            "{source} ! {encoder} bitrate=20000000 ! tee name=t ! queue ! filesink async=false location={} t. ! {payloader} ! identity name=wire ! {receiver} ! videoconvert ! video/x-raw,format=I420",
            bitstream_file.path().display()
        );
        let received = PipelineRun::with_setup(&description, |pipeline| {
            let sizes = sizes.clone();
            pipeline
                .by_name("wire")
                .unwrap()
                .connect("handoff", false, move |values| {
                    sizes
                        .lock()
                        .unwrap()
                        .push(values[1].get::<gst::Buffer>().unwrap().size());
                    None
                });
        });
        let expected = decode_with_ffmpeg(select_ffmpeg_format(encoder), bitstream_file.path());
        assert!(received.expect_success().bytes() == expected, "{payloader}");
        // `rtph261pay` exceeds its MTU regardless of the encoder.
        let max_packet_size = *sizes.lock().unwrap().iter().max().unwrap();
        assert!(
            max_packet_size <= 1400 || encoder == "h261enc",
            "{payloader}: {max_packet_size}"
        );
    }
}

#[test]
fn timestamps_survive_frame_skips_in_container_and_elementary_stream() {
    let video = RawVideo::generate(QCIF, 60);
    let sender = format!(
        "{} ! x263enc bitrate=48000 rate-control=spatiotemporal",
        video.source_description()
    );
    let unmuxed_run = PipelineRun::from_description(&sender).expect_success();
    let times = unmuxed_run.timestamps_ms();
    assert!(
        times
            .windows(2)
            .filter(|pair| pair[1] - pair[0] > 50)
            .count()
            > 3
    );
    let assert_times = |actual: Vec<u64>, tolerance| {
        assert_eq!(actual.len(), times.len());
        assert!(
            actual
                .iter()
                .zip(&times)
                .all(|(a, b)| a.abs_diff(*b) <= tolerance),
            "{actual:?} {times:?}"
        );
    };
    assert_times(
        decode_stream("h263", &unmuxed_run.bytes())
            .expect_success()
            .timestamps_ms(),
        3,
    );
    for (muxer, demuxer) in [("3gppmux", "qtdemux"), ("matroskamux", "matroskademux")] {
        let file = write_temp_file(&[]);
        let writer = common::launch(&format!(
            "{sender} ! {muxer} ! filesink location={}",
            file.path().display()
        ));
        assert_eq!(common::play(&writer).error, None);
        writer.set_state(gst::State::Null).unwrap();
        assert_times(
            PipelineRun::from_description(&format!(
                "filesrc location={} ! {demuxer} ! x263dec",
                file.path().display()
            ))
            .expect_success()
            .timestamps_ms(),
            1,
        );
        let (listing, ffmpeg_log) = run_ffmpeg(
            "",
            file.path(),
            "-vsync passthrough -enc_time_base 1:1000 -f framecrc",
        );
        let frames = std::str::from_utf8(&listing)
            .unwrap()
            .lines()
            .filter(|line| !line.starts_with('#'));
        assert_times(
            frames
                .map(|line| line.split(',').nth(2).unwrap().trim().parse().unwrap())
                .collect(),
            1,
        );
        assert!(!ffmpeg_log.contains("h263"), "{ffmpeg_log}");
    }
}

#[test]
fn output_is_independent_of_stride_and_format_conversion() {
    let video = RawVideo::generate(QCIF, 5);
    let expected =
        PipelineRun::from_description(&format!("{} ! x263enc", video.source_description()))
            .expect_success()
            .bytes();
    let (_padded_file, padded_source) = create_padded_source(&video);
    assert!(
        PipelineRun::from_description(&format!("{padded_source} ! x263enc"))
            .expect_success()
            .bytes()
            == expected
    );
    assert!(
        PipelineRun::from_description(&format!(
            "{} ! videoconvert ! video/x-raw,format=NV12 ! videoconvert ! x263enc",
            video.source_description()
        ))
        .expect_success()
        .bytes()
            == expected
    );
}

#[test]
fn frame_budget_uses_timestamps_instead_of_caps_framerate() {
    let source = "videotestsrc num-buffers=100 pattern=snow ! video/x-raw,format=I420,width=176,height=144,framerate=10/1";
    for caps_framerate in ["0/1", "60/1"] {
        let run = PipelineRun::from_description(&format!(
            "{source} ! capssetter caps=video/x-raw,framerate={caps_framerate} ! x263enc bitrate=100000"
        ))
        .expect_success();
        let rate = run.bytes().len() * 8 / 10;
        assert!(
            (92_000..104_000).contains(&rate),
            "{rate} at {caps_framerate}"
        );
    }
}

#[test]
fn invalid_timestamps_are_replaced_with_one_warning() {
    for generate_pts in INVALID_PTS_GENERATORS {
        let run = PipelineRun::with_setup(
            &format!(
                "{} ! x263enc name=enc bitrate=500000",
                describe_ball_source(40, QCIF_30)
            ),
            |pipeline| {
                add_frame_probe(pipeline, move |_, frame, buffer| {
                    buffer
                        .make_mut()
                        .set_pts(generate_pts(frame).map(gst::ClockTime::from_mseconds))
                });
            },
        );
        assert_eq!(
            (run.outcome.error.as_ref(), run.outcome.warnings.len()),
            (None, 1)
        );
        assert!(
            run.samples.len() > 35 && run.timestamps_ms().is_sorted_by(|a, b| a < b),
            "{:?}",
            run.timestamps_ms()
        );
    }
}

#[test]
fn key_frame_follows_request_but_not_bitrate_change() {
    let run = PipelineRun::with_setup(
        &format!(
            "{} ! x263enc name=enc bitrate=300000",
            describe_ball_source(40, QCIF_30)
        ),
        |pipeline| {
            add_frame_probe(pipeline, |encoder, frame, _| match frame {
                20 => assert!(
                    encoder.send_event(gst_video::UpstreamForceKeyUnitEvent::builder().build())
                ),
                30 => encoder.set_property("bitrate", 100_000u32),
                _ => {}
            });
        },
    );
    let key_frames = run
        .buffers()
        .zip(run.timestamps_ms())
        .filter(|(buffer, _)| !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT));
    assert_eq!(
        key_frames.map(|(_, time)| time).collect::<Vec<_>>(),
        [0, 667]
    );
}

#[test]
fn resolution_can_change_while_playing() {
    let (small, large) = (
        describe_ball_source(5, QCIF_30),
        describe_ball_source(15, "width=352,height=288,framerate=30/1"),
    );
    for (encoder, decoder) in [("x263enc", "x263dec"), ("h261enc", "h261dec")] {
        let run = PipelineRun::from_description(&format!(
            "concat name=c {small} ! c. {large} ! c. c. ! {encoder} bitrate=1000000 ! {decoder}"
        ))
        .expect_success();
        let mut sizes: Vec<_> = run.buffers().map(|buffer| buffer.size()).collect();
        sizes.dedup();
        assert_eq!(sizes, [176 * 144 * 3 / 2, 352 * 288 * 3 / 2]);
    }
}

#[test]
fn encoder_works_with_parentless_peer_pads() {
    common::init();
    let mut harness = gst_check::Harness::new("x263enc");
    harness.set_src_caps_str(&format!("video/x-raw,format=I420,{QCIF_30}"));
    assert!(
        harness
            .push_and_pull(gst::Buffer::from_slice([0; 176 * 144 * 3 / 2]))
            .unwrap()
            .size()
            > 0
    );
}

#[test]
fn stats_match_output() {
    let (mut encoder, video) = (None, RawVideo::generate(QCIF, 40));
    let run = PipelineRun::with_setup(
        &format!(
            "{} ! x263enc name=enc bitrate=32000",
            video.source_description()
        ),
        |pipeline| encoder = pipeline.by_name("enc"),
    );
    let stats: gst::Structure = encoder.unwrap().property("stats");
    let get_counter = |name| stats.get::<u64>(name).unwrap() as usize;
    assert_eq!(
        (get_counter("frames-coded"), get_counter("frames-skipped")),
        (run.samples.len(), 40 - run.samples.len())
    );
    assert_eq!(
        (
            get_counter("bytes"),
            get_counter("key-frames"),
            get_counter("frames-late")
        ),
        (run.bytes().len(), 1, 0)
    );
}
