//! Encoders, caps and topologies other than `x264enc` upstream of a single link, in virtual time.

use gst::prelude::*;
use ratelab::testing::sender::{SenderHarness, SenderOutput};
use ratelab::testing::video::{CIF, PipelineRun, RawVideo, psnr};
use ratelab::testing::{common, sender};

use crate::helpers::X264;

const MOVING_PATTERN: &str = "pattern=smpte horizontal-speed=3";
const PACER: &str = "ratepacer virtual-time=true";

fn describe_source(pattern: &str, frame_count: u32) -> String {
    format!(
        "videotestsrc {pattern} num-buffers={frame_count} \
         ! video/x-raw,format=I420,width=352,height=288,framerate=30/1"
    )
}

/// `bin_suffix` holds the properties of `adaptiveq` and any elements between it and the pacer.
fn build_sender(pattern: &str, frame_count: u32, bin_suffix: &str, bitrate: u32) -> SenderHarness {
    let source = describe_source(pattern, frame_count);
    SenderHarness::new(&format!(
        "{source} ! adaptiveq name=enc {bin_suffix} ! {PACER} name=pacer bitrate={bitrate}"
    ))
}

fn assert_rate(output: &SenderOutput, seconds: std::ops::Range<f64>, expected: f64) {
    let rate = output.offered_rate(seconds.clone());
    assert!(
        (0.85..1.08).contains(&(rate / expected)),
        "{rate} for {expected} in {seconds:?}"
    );
}

#[test]
fn input_is_encoded_as_420_unless_downstream_caps_require_otherwise() {
    let other_branch = "tee name=t ! queue ! video/x-raw,format=Y444 ! fakesink t. ! queue";
    let preview = "videoconvert ! tee name=t ! queue ! fakesink t. ! queue";
    for (input_format, upstream, downstream, profile) in [
        ("YUY2", "videoconvert", "", "high"),
        ("YUY2", "videoconvert", "adapt=all", "high"),
        ("BGRx", "videoconvert ! queue", "", "high"),
        ("YUY2", preview, "", "high"),
        (
            "YUY2",
            "videoconvert",
            "! video/x-h264,profile=high-4:2:2",
            "high-4:2:2",
        ),
        ("YUY2", "videoconvert ! video/x-raw,format=Y444", "", "high"),
        ("Y42B", "videoscale", "", "high"),
        (
            "YUY2",
            &format!("videoconvert ! {other_branch}"),
            "",
            "high",
        ),
    ] {
        let description = format!(
            "videotestsrc num-buffers=2 ! video/x-raw,format={input_format},width=320,height=240 \
             ! {upstream} ! adaptiveq {X264} bitrate=500000 {downstream}"
        );
        let run = PipelineRun::from_description(&description).expect_success();
        assert_eq!(run.caps().get("profile"), Ok(profile), "{description}");
    }
}

#[test]
fn intra_only_encoder_meets_bitrate() {
    let bin_suffix = r#"encoder="jpegenc quality=20" ! rtpjpegpay"#;
    let output = build_sender(MOVING_PATTERN, 180, bin_suffix, 500_000).play();
    assert_rate(&output, 1.0..6.0, 500e3);
    let compute_max_delay =
        |frames: &[sender::PacedFrame]| frames.iter().map(|frame| frame.delay).fold(0.0, f64::max);
    assert!(compute_max_delay(&output.frames) < 0.25);
}

#[test]
fn sustained_undershoot_warns_once() {
    let bin_suffix = "encoder=avenc_h263p rate-property=bitrate";
    let rising_capacity = build_sender(MOVING_PATTERN, 200, bin_suffix, 200_000);
    rising_capacity.set_property_at(10, "pacer", "bitrate", 2_000_000);
    let low_resolution = SenderHarness::new(&format!(
        "{} ! adaptiveq name=enc {bin_suffix} ! {PACER} name=pacer bitrate=800000",
        describe_source(MOVING_PATTERN, 120).replace("352,height=288", "176,height=144")
    ));
    for output in [rising_capacity.play(), low_resolution.play()] {
        assert_eq!(output.warnings.len(), 1, "{:?}", output.warnings);
        assert!(output.warnings[0].contains("ignores bitrate, or cannot go as high"));
    }
}

#[test]
fn static_scene_and_outage_cause_no_undershoot_warning() {
    let bin_suffix = "encoder=avenc_h263p rate-property=bitrate";
    let static_output = build_sender("pattern=smpte75", 200, bin_suffix, 800_000).play();
    assert_eq!(static_output.warnings, [""; 0]);
    let bin_suffix = format!("{X264} rate-property=bitrate rate-unit=1000");
    let outage = build_sender(MOVING_PATTERN, 240, &bin_suffix, 400_000);
    outage.set_property_at(30, "pacer", "bitrate", 1000);
    outage.set_property_at(120, "pacer", "bitrate", 400_000);
    assert_eq!(outage.play().warnings, [""; 0]);
}

#[test]
fn muxer_padding_does_not_reduce_video_bitrate() {
    for capacity in [4_000_000, 2_200_000, 2_000_000] {
        let bin_suffix = format!("{X264} bitrate=1500000 ! mpegtsmux bitrate=1900000 alignment=7");
        let output = build_sender(MOVING_PATTERN, 180, &bin_suffix, capacity).play();
        let video_bitrate = 8.0 * output.counter("enc", "bytes") as f64 / 6.0;
        let mux_bitrate = output.frames.iter().map(|frame| frame.bits).sum::<u64>() as f64 / 6.0;
        assert!(
            (1.42e6..1.55e6).contains(&video_bitrate),
            "{video_bitrate} on {capacity}"
        );
        assert!(
            (1.88e6..2.0e6).contains(&mux_bitrate),
            "{mux_bitrate} on {capacity}"
        );
    }
}

#[test]
fn bitrate_tracks_slowest_tee_branch() {
    let fast_branch = format!("rtph264pay mtu=400 ! {PACER} bitrate=800000 ! fakesink async=false");
    let slow_branch = format!("rtph264pay ! {PACER} name=pacer bitrate=200000");
    let unlimited_branch = format!("{PACER} ! fakesink async=false");
    for branches in [
        format!("t. ! {fast_branch} t. ! {slow_branch}"),
        format!("t. ! {slow_branch} ! fakesink async=false t. ! {fast_branch} t."),
        format!("t. ! fakesink async=false t. ! {unlimited_branch} t. ! {slow_branch}"),
        format!("t. ! {PACER} bitrate=900000 ! tee name=u ! {fast_branch} u. ! {slow_branch}"),
    ] {
        let source = describe_source(MOVING_PATTERN, 150);
        let description = format!("{source} ! adaptiveq name=enc {X264} ! tee name=t {branches}");
        let output = SenderHarness::new(&description).play();
        assert_rate(&output, 1.0..5.0, 200e3);
        let late_frames = output.late_frames(200);
        assert!(
            late_frames.iter().all(|&frame| frame < 15),
            "{branches}: {late_frames:?}"
        );
    }
}

#[test]
fn faster_upstream_pacer_does_not_affect_bitrate_or_delay() {
    let bin_suffix = format!("{X264} ! rtph264pay ! {PACER} bitrate=900000");
    let output = build_sender(MOVING_PATTERN, 150, &bin_suffix, 200_000).play();
    assert_rate(&output, 1.0..5.0, 200e3);
    let single_pacer_output = build_sender(
        MOVING_PATTERN,
        150,
        &format!("{X264} ! rtph264pay"),
        200_000,
    )
    .play();
    assert_eq!(
        output.late_frames(150),
        single_pacer_output.late_frames(150)
    );
}

#[test]
fn bitrate_adapts_when_tee_branches_are_added_and_removed() {
    for encoder in [&format!("adaptiveq {X264}"), "x263enc"] {
        let sender = SenderHarness::new(&format!(
            "{} ! {encoder} name=enc ! tee name=t ! {PACER} name=pacer bitrate=500000",
            describe_source("pattern=zone-plate kx2=20 ky2=20 kt=1", 270)
        ));
        let slow_branch = format!("{PACER} bitrate=200000 ! fakesink async=false");
        let slow_branch = gst::parse::bin_from_description(&slow_branch, true).unwrap();
        sender.pipeline.add(&slow_branch).unwrap();
        let tee = sender.pipeline.by_name("t").unwrap();
        let (to_link, to_unlink) = ((tee.clone(), slow_branch.clone()), (tee, slow_branch));
        sender.call_before_frame(90, move || to_link.0.link(&to_link.1).unwrap());
        sender.call_before_frame(180, move || {
            let pad = to_unlink.1.static_pad("sink").unwrap();
            to_unlink.0.release_request_pad(&pad.peer().unwrap());
            pad.send_event(gst::event::Eos::new());
        });
        let output = sender.play();
        assert_rate(&output, 1.0..3.0, 500e3);
        assert_rate(&output, 3.5..6.0, 200e3);
        assert_rate(&output, 7.0..9.0, 500e3);
    }
}

#[test]
fn level_in_caps_limits_bitrate() {
    let x265 = r#"encoder="x265enc speed-preset=ultrafast""#;
    for (bin_suffix, caps, level_limit) in [
        (X264, "h264,profile=main,level=(string)1.1", 192e3),
        (X264, "h264,profile=high,level=(string)1.1", 240e3),
        (
            X264,
            "h264,profile=main,level={(string)1.1,(string)1.2}",
            384e3,
        ),
        (x265, "h265,level=(string)1", 128e3),
        (X264, "h264", 980e3),
    ] {
        let source =
            describe_source("pattern=snow", 120).replace("352,height=288", "128,height=96");
        let output = SenderHarness::new(&format!(
            "{source} ! adaptiveq name=enc {bin_suffix} ! video/x-{caps} ! {PACER} name=pacer bitrate=1000000"
        ))
        .play();
        let rate = 8.0 * output.counter("enc", "bytes") as f64 / 4.0;
        assert!(
            (0.75..1.04).contains(&(rate / level_limit)),
            "{rate} for {caps}"
        );
    }
}

#[test]
fn frequent_key_frame_requests_reduce_psnr_by_under_1_5_db() {
    let foreman = common::find_shared_data("clips/foreman.mp4");
    let foreman = foreman.map(|path| RawVideo::convert("", &path, CIF, 300));
    for video in foreman.into_iter().chain([RawVideo::generate(CIF, 300)]) {
        let loss = measure_psnr_loss_from_requests(&video);
        assert!(loss < 1.5, "{loss:.2} dB");
    }
}

#[test]
fn capacity_drop_keeps_every_picture_above_27_db() {
    let Some(foreman) = common::find_shared_data("clips/foreman.mp4") else {
        return;
    };
    let video = RawVideo::convert("", &foreman, CIF, 110);
    let original = video.bytes();
    for drop_frame in 84..96 {
        let pictures = encode_and_decode(&video, 600_000, |sender| {
            sender.set_property_at(drop_frame, "pacer", "bitrate", 150_000)
        });
        let min_psnr = (pictures.iter())
            .map(|(index, picture)| compute_luma_psnr(&original, *index, picture))
            .fold(f64::INFINITY, f64::min);
        assert!(
            min_psnr > 27.0,
            "{min_psnr:.1} dB after a capacity drop at frame {drop_frame}"
        );
    }
}

fn measure_psnr_loss_from_requests(video: &RawVideo) -> f64 {
    let original = video.bytes();
    let measure_mean_psnr = |requests: Vec<u64>| {
        let pictures = encode_and_decode(video, 200_000, |sender| {
            (requests.into_iter()).for_each(|frame| sender.request_key_frame_at(frame))
        });
        let compute_displayed_psnr = |index: usize| {
            let (_, displayed) = pictures
                .iter()
                .rfind(|(picture_index, _)| *picture_index <= index)
                .unwrap();
            compute_luma_psnr(&original, index, displayed)
        };
        let scored_frames = 18..300;
        scored_frames
            .clone()
            .map(compute_displayed_psnr)
            .sum::<f64>()
            / scored_frames.len() as f64
    };
    measure_mean_psnr(vec![]) - measure_mean_psnr((7..300).step_by(7).collect())
}

/// Encodes `video` with `x263enc` and returns each decoded picture with its frame index.
fn encode_and_decode(
    video: &RawVideo,
    bitrate: u32,
    setup: impl FnOnce(&SenderHarness),
) -> Vec<(usize, gst::Buffer)> {
    let sender = SenderHarness::new(&format!(
        "{} ! x263enc name=enc ! {PACER} name=pacer bitrate={bitrate} ! x263dec ! tee name=t \
         ! appsink name=decoded sync=false wait-on-eos=false async=false t.",
        video.source_description()
    ));
    setup(&sender);
    let sink = sender
        .pipeline
        .by_name("decoded")
        .and_downcast::<gst_app::AppSink>();
    let (_output, sink) = (sender.play(), sink.unwrap());
    std::iter::from_fn(|| sink.try_pull_sample(gst::ClockTime::ZERO)?.buffer_owned())
        .map(|picture| {
            (
                (30.0 * picture.pts().unwrap().seconds_f64()).round() as usize,
                picture,
            )
        })
        .collect()
}

fn compute_luma_psnr(original: &[u8], index: usize, picture: &gst::Buffer) -> f64 {
    let luma_size = CIF.0 * CIF.1;
    psnr(
        &original[index * luma_size * 3 / 2..][..luma_size],
        &picture.map_readable().unwrap()[..luma_size],
    )
}
