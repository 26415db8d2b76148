//! `adaptiveq` with third-party encoders, upstream of a pacer in virtual time.

use gst::prelude::*;
use ratelab::testing::common;
use ratelab::testing::sender::{SenderHarness, SenderOutput};

use crate::helpers::{VP8, X264};

const MOVING_SOURCE: &str = "videotestsrc name=source pattern=smpte horizontal-speed=3";
const QCIF_CAPS: &str = "video/x-raw,format=I420,width=176,height=144";

/// Builds a 30 fps QCIF source of moving colour bars with a noise patch, `adaptiveq` and a pacer.
fn build_sender(frame_count: u32, properties: &str, bitrate: u32) -> SenderHarness {
    SenderHarness::new(&format!(
        "{MOVING_SOURCE} num-buffers={frame_count} ! {QCIF_CAPS},framerate=30/1 ! adaptiveq name=enc {properties} \
         ! ratepacer name=pacer bitrate={bitrate} virtual-time=true"
    ))
}

fn is_installed(factory: &str) -> bool {
    common::init();
    let is_found = gst::ElementFactory::find(factory).is_some();
    if !is_found {
        eprintln!("skipped: {factory} is not installed");
    }
    is_found
}

fn expect_single_warning(output: &SenderOutput) -> &str {
    assert_eq!(output.warnings.len(), 1, "{:?}", output.warnings);
    &output.warnings[0]
}

#[test]
fn bitrate_tracks_link_capacity_without_key_frames() {
    for encoder in [X264, VP8] {
        let sender = SenderHarness::new(&format!(
            "{MOVING_SOURCE} num-buffers=270 ! video/x-raw,format=I420,width=256,height=192,framerate=30/1 \
             ! adaptiveq name=enc {encoder} ! ratepacer name=pacer bitrate=800000 virtual-time=true"
        ));
        sender.set_property_at(90, "pacer", "bitrate", 200_000);
        sender.set_property_at(180, "pacer", "bitrate", 800_000);
        let output = sender.play();
        for (start, rate) in [(1.0, 800e3), (4.0, 200e3), (7.0, 800e3)] {
            let utilization = output.offered_rate(start..start + 1.0) / rate;
            assert!(
                (0.9..1.1).contains(&utilization),
                "{encoder} from {start} s: {utilization}"
            );
        }
        assert_eq!(output.key_frames(), [0], "{encoder}");
        assert!(
            output
                .late_frames(150)
                .iter()
                .all(|frame| (86..=95).contains(frame)),
            "{:?}",
            output.late_frames(150)
        );
        assert!(output.warnings.is_empty(), "{:?}", output.warnings);
    }
}

#[test]
fn large_max_delay_skips_no_additional_frames() {
    for encoder in [X264, VP8] {
        let [default_delay, large_delay] = [150, 3000].map(|delay| {
            build_sender(150, &format!("{encoder} max-delay={delay}"), 300_000).play()
        });
        assert!(
            large_delay.frames.len() >= default_delay.frames.len(),
            "{encoder}"
        );
        assert!(
            large_delay.warnings.is_empty(),
            "{:?}",
            large_delay.warnings
        );
    }
}

#[test]
fn every_profile_meets_max_delay_and_utilization() {
    for (factory, min_utilization) in [
        ("vp9enc", 0.9),
        ("av1enc", 0.9),
        ("openh264enc", 0.75),
        ("x265enc", 0.75),
    ] {
        if is_installed(factory) {
            let output = build_sender(120, &format!("encoder={factory}"), 300_000).play();
            assert!(
                output.late_frames(150).len() <= 2,
                "{factory}: {:?}",
                output.late_frames(150)
            );
            let utilization = output.offered_rate(1.0..4.0) / 300e3;
            assert!(
                (min_utilization..1.05).contains(&utilization),
                "{factory}: {utilization}"
            );
            assert!(output.warnings.is_empty(), "{:?}", output.warnings);
        }
    }
}

#[test]
fn every_profile_encodes_all_frames_at_1_gbps() {
    for factory in [
        "x264enc",
        "vp8enc",
        "vp9enc",
        "av1enc",
        "openh264enc",
        "x265enc",
    ] {
        if is_installed(factory) {
            let output = build_sender(20, &format!("encoder={factory}"), 1_000_000_000).play();
            assert_eq!(output.frames.len(), 20, "{factory}");
        }
    }
}

#[test]
fn openh264_respects_user_max_bitrate() {
    if is_installed("openh264enc") {
        let output =
            build_sender(90, r#"encoder="openh264enc max-bitrate=200000""#, 800_000).play();
        let rate = output.offered_rate(1.0..3.0);
        assert!((100e3..250e3).contains(&rate), "{rate}");
    }
}

#[test]
fn scene_cuts_meet_max_delay() {
    for encoder in [X264, VP8] {
        let sender = SenderHarness::new(&format!(
            "videotestsrc name=source num-buffers=300 horizontal-speed=1 ! {QCIF_CAPS},framerate=30/1 \
             ! adaptiveq name=enc {encoder} ! ratepacer bitrate=400000 virtual-time=true name=pacer"
        ));
        for (frame, pattern) in [
            (60, "ball"),
            (120, "pinwheel"),
            (180, "smpte"),
            (240, "spokes"),
        ] {
            sender.set_property_at(frame, "source", "pattern", pattern);
        }
        assert_eq!(sender.play().late_frames(150), [0u64; 0], "{encoder}");
    }
}

#[test]
fn encoder_overshoot_is_corrected_from_measured_output() {
    // With `rate-unit` below 1000, the encoder overshoots its target by a factor of 1000 /
    // `rate-unit`.
    for (unit, frame_count) in [(526, 300), (962, 1800)] {
        let encoder = format!(
            r#"encoder="x264enc speed-preset=ultrafast threads=1 vbv-buf-capacity=70" rate-property=bitrate rate-unit={unit}"#
        );
        let output = build_sender(frame_count, &encoder, 300_000).play();
        assert!(
            output.late_frames(150).iter().all(|&frame| frame < 30),
            "{:?}",
            output.late_frames(150)
        );
        assert_eq!(
            output
                .frames
                .iter()
                .filter(|frame| frame.index >= 90)
                .count() as u32,
            frame_count - 90
        );
        let end_time = f64::from(frame_count / 30);
        let utilization = output.offered_rate(end_time - 5.0..end_time) / 300e3;
        assert!((0.95..1.03).contains(&utilization), "{unit}: {utilization}");
        assert!(output.warnings.is_empty(), "{:?}", output.warnings);
    }
}

#[test]
fn frequent_key_frame_requests_are_coalesced() {
    for encoder in [X264, VP8] {
        let sender = build_sender(300, encoder, 200_000);
        (30..=240)
            .step_by(5)
            .for_each(|frame| sender.request_key_frame_at(frame));
        let output = sender.play();
        let key_frames = output.key_frames();
        assert!(
            (30..=33).contains(&key_frames[1]) && *key_frames.last().unwrap() >= 240,
            "{encoder}: {key_frames:?}"
        );
        let frames_during_requests = || {
            output
                .frames
                .iter()
                .filter(|frame| (30..=240).contains(&frame.index))
        };
        let key_frame_bits: u64 = frames_during_requests()
            .filter(|frame| frame.is_key_frame)
            .map(|frame| frame.bits)
            .sum();
        assert!(
            key_frame_bits * 5
                <= frames_during_requests()
                    .map(|frame| frame.bits)
                    .sum::<u64>(),
            "{encoder}: {key_frames:?}"
        );
        let late_frames = output.late_frames(150);
        assert!(
            late_frames.iter().all(|&frame| frame < 30),
            "{encoder}: {late_frames:?}"
        );
    }
}

#[test]
fn key_frame_request_stays_pending_across_skipped_frames() {
    let sender = build_sender(90, X264, 800_000);
    sender.set_property_at(30, "pacer", "bitrate", 1000);
    sender.request_key_frame_at(35);
    sender.set_property_at(45, "pacer", "bitrate", 800_000);
    let output = sender.play();
    let first_resumed_frame = output
        .frames
        .iter()
        .find(|frame| frame.index >= 35)
        .unwrap();
    assert!(first_resumed_frame.is_key_frame && first_resumed_frame.index >= 45);
    assert_eq!(
        output.counter("enc", "frames-coded"),
        output.frames.len() as u64
    );
    assert_eq!(
        output.counter("enc", "frames-skipped"),
        90 - output.frames.len() as u64
    );
}

#[test]
fn periodic_key_frames_use_user_interval() {
    let output = build_sender(
        100,
        r#"encoder="vp8enc cpu-used=-8 keyframe-max-dist=40""#,
        800_000,
    )
    .play();
    assert_eq!(output.key_frames().len(), 3, "{:?}", output.key_frames());
    assert_eq!(output.late_frames(150), [0u64; 0]);
}

#[test]
fn periodic_key_frames_are_disabled_when_receiver_requests_them() {
    for (receiver_requests, expected_count) in [(false, 2), (true, 1)] {
        let sender = build_sender(320, X264, 200_000);
        sender.set_property_at(100, "source", "pattern", "pinwheel");
        let src_pad = sender.pipeline.by_name("enc").unwrap().static_pad("src");
        let probe_type = gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PULL;
        src_pad.unwrap().add_probe(probe_type, move |_, info| {
            if let gst::QueryViewMut::Custom(query) = info.query_mut().unwrap().view_mut() {
                query
                    .structure_mut()
                    .set("receiver-asks", receiver_requests);
            }
            gst::PadProbeReturn::Ok
        });
        let key_frames = sender.play().key_frames();
        assert_eq!(key_frames.len(), expected_count, "{key_frames:?}");
        assert!(
            key_frames[1..].iter().all(|&frame| frame >= 300),
            "{key_frames:?}"
        );
    }
}

#[test]
fn key_frame_after_resolution_change_meets_max_delay() {
    for encoder in [X264, VP8] {
        let sender = SenderHarness::new(&format!(
            "{MOVING_SOURCE} num-buffers=60 ! capsfilter name=size caps=video/x-raw,format=I420,width=320,height=180 \
             ! adaptiveq name=enc {encoder} ! ratepacer name=pacer bitrate=200000 virtual-time=true"
        ));
        sender.set_property_at(
            30,
            "size",
            "caps",
            "video/x-raw,format=I420,width=640,height=360",
        );
        let output = sender.play();
        let key_frames: Vec<_> = output
            .frames
            .iter()
            .filter(|frame| frame.is_key_frame)
            .collect();
        assert!(
            key_frames[1].delay <= key_frames[0].delay.max(0.15),
            "{encoder}: {key_frames:?}"
        );
    }
}

#[test]
fn av1enc_has_periodic_key_frames_and_warns_on_ignored_request() {
    if is_installed("av1enc") {
        let sender = build_sender(330, "encoder=av1enc", 300_000);
        sender.request_key_frame_at(30);
        let output = sender.play();
        let key_frames = output.key_frames();
        if key_frames.get(1).is_some_and(|&frame| frame < 40) {
            assert!(output.warnings.is_empty(), "{:?}", output.warnings);
        } else {
            assert!(expect_single_warning(&output).contains("av1enc ignored a request"));
            assert_eq!(key_frames.len(), 2);
        }
    }
}

#[test]
fn uncontrollable_encoder_warns_once() {
    for (properties, expected_text) in [
        ("encoder=avenc_h263p", ["avenc_h263p", "rate-property"]),
        (
            "encoder=avenc_h263p rate-property=bitrate",
            ["avenc_h263p ignores bitrate", "x264enc"],
        ),
        (
            r#"encoder="x264enc tune=fastdecode""#,
            ["x264enc holds", "tune=zerolatency"],
        ),
        (
            "encoder=x264enc mode=openh323",
            ["x264enc has no quantiser", "vp8enc"],
        ),
    ] {
        let output = build_sender(300, properties, 100_000).play();
        assert!(
            expected_text
                .iter()
                .all(|word| expect_single_warning(&output).contains(word)),
            "{:?}",
            output.warnings
        );
        assert!(output.frames.last().unwrap().index > 250, "{properties}");
        assert!(output.offered_rate(3.0..10.0) < 115e3, "{properties}");
    }
}

#[test]
fn invalid_properties_post_descriptive_error() {
    for (properties, expected_text) in [
        (
            "encoder=vp8enc min-quantizer=20 max-quantizer=10",
            "min-quantizer=20 is above",
        ),
        (
            "encoder=vp8enc rate-property=speed",
            "no writable numeric property speed",
        ),
        ("encoder=audioconvert", "takes no raw video"),
    ] {
        let pipeline = common::launch(&format!("videotestsrc ! adaptiveq {properties} ! fakesink"));
        let error = common::play(&pipeline).error.unwrap();
        assert!(error.contains(expected_text), "{error}");
        pipeline.set_state(gst::State::Null).unwrap();
    }
}

#[test]
fn conflicting_quantizer_limits_while_playing_only_warn() {
    for encoder in [VP8, "encoder=x263enc"] {
        let sender = build_sender(30, &format!("{encoder} max-quantizer=10"), 2_000_000);
        sender.set_property_at(10, "enc", "min-quantizer", 20);
        sender.set_property_at(15, "enc", "max-quantizer", 25);
        let output = sender.play();
        assert!(expect_single_warning(&output).contains("min-quantizer=20 is above"));
        assert_eq!(output.frames.last().unwrap().index, 29, "{encoder}");
    }
}

#[test]
fn stop_keeps_stats_and_restores_encoder_bitrate() {
    let pipeline = common::launch(&format!(
        "{MOVING_SOURCE} num-buffers=5 ! {QCIF_CAPS} ! adaptiveq name=enc bitrate=16000 ! fakesink"
    ));
    let bin = pipeline.by_name("enc").unwrap();
    let encoder = bin.property::<gst::Element>("encoder");
    assert_eq!(common::play(&pipeline).error, None);
    assert_eq!(encoder.property::<u32>("bitrate"), 16_000);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(encoder.property::<u32>("bitrate"), 0);
    let stats = bin.property::<gst::Structure>("stats");
    let counts = ["frames", "frames-coded", "frames-skipped"].map(|name| stats.get::<u64>(name));
    assert_eq!(counts, [5, 1, 4].map(Ok));
}

#[test]
fn missing_encoder_posts_missing_plugin_message() {
    let pipeline = common::launch("videotestsrc ! adaptiveq encoder-name=absentenc ! fakesink");
    assert!(pipeline.set_state(gst::State::Ready).is_err());
    let message = pipeline
        .bus()
        .unwrap()
        .pop_filtered(&[gst::MessageType::Element])
        .unwrap();
    let missing = gst_pbutils::MissingPluginMessage::parse(&message).unwrap();
    assert!(missing.installer_detail().contains("absentenc"));
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn user_properties_are_kept_and_profile_properties_are_restored() {
    let pipeline = common::launch(&format!(
        r#"{MOVING_SOURCE} num-buffers=5 ! adaptiveq name=enc encoder="vp8enc deadline=2 min-quantizer=20" bitrate=50000000 ! fakesink"#
    ));
    let bin = pipeline.by_name("enc").unwrap();
    let encoder = bin.property::<gst::Element>("encoder");
    let serialize_property = |name| encoder.property_value(name).serialize().unwrap();
    let read_settings = || ["deadline", "end-usage", "max-quantizer"].map(serialize_property);
    assert_eq!(common::play(&pipeline).error, None);
    assert_eq!(read_settings(), ["2", "cbr", "20"]);
    pipeline.set_state(gst::State::Ready).unwrap();
    assert_eq!(read_settings(), ["2", "vbr", "63"]);

    bin.set_property("encoder-name", "x264enc");
    assert_eq!(common::play(&pipeline).error, None);
    assert!(
        bin.property::<gst::Structure>("stats")
            .has_field("encoder-bitrate")
    );
    pipeline.set_state(gst::State::Null).unwrap();
    let encoder = bin.property::<gst::Element>("encoder");
    assert_eq!(encoder.property::<String>("option-string"), "");
}

#[test]
fn frame_budget_uses_timestamps_instead_of_caps_framerate() {
    for (encoder, framerate) in [(X264, "10/1"), (X264, "0/1"), (VP8, "60/1"), (VP8, "0/1")] {
        let output = SenderHarness::new(&format!(
            "{MOVING_SOURCE} num-buffers=150 ! {QCIF_CAPS},framerate=30/1 ! capssetter caps=video/x-raw,framerate={framerate} \
             ! adaptiveq name=enc {encoder} ! ratepacer name=pacer bitrate=300000 virtual-time=true"
        ))
        .play();
        let utilization = output.offered_rate(2.0..5.0) / 300e3;
        assert!(
            (0.9..1.05).contains(&utilization),
            "{encoder} at {framerate}: {utilization}"
        );
        assert!(
            output.frames.len() > 135,
            "{encoder} at {framerate}: {}",
            output.frames.len()
        );
    }
}

#[test]
fn frames_without_timestamps_are_encoded_with_one_warning() {
    for encoder in [X264, VP8] {
        let sender = build_sender(90, &format!("{encoder} bitrate=300000"), 0);
        let input = sender
            .pipeline
            .by_name("enc")
            .unwrap()
            .static_pad("sink")
            .unwrap();
        input
            .peer()
            .unwrap()
            .add_probe(gst::PadProbeType::BUFFER, |_, info| {
                info.buffer_mut().unwrap().make_mut().set_pts(None);
                gst::PadProbeReturn::Ok
            });
        let output = sender.play();
        assert!(expect_single_warning(&output).contains("timestamps"));
        assert!(
            (100_000..125_000).contains(&output.counter("enc", "bytes")),
            "{encoder}"
        );
    }
}

#[test]
fn transport_stream_with_audio_meets_max_delay() {
    let output = SenderHarness::new(&format!(
        "audiotestsrc wave=white-noise num-buffers=215 ! avenc_aac bitrate=128000 ! queue ! mux. \
         {MOVING_SOURCE} num-buffers=150 ! {QCIF_CAPS},framerate=30/1 ! adaptiveq name=enc {X264} \
         ! mpegtsmux name=mux alignment=7 ! ratepacer name=pacer bitrate=700000 virtual-time=true"
    ))
    .play();
    assert!(
        output.late_frames(150).iter().all(|&frame| frame < 15),
        "{:?}",
        output.late_frames(150)
    );
    assert!((0.85..1.03).contains(&(output.offered_rate(1.0..4.5) / 700e3)));
    assert!(output.counter("enc", "frames-skipped") < 10);
}

#[test]
fn malformed_rate_event_warns_once() {
    for encoder in ["x263enc", "adaptiveq encoder=x264enc"] {
        let pipeline = common::launch(&format!(
            "videotestsrc num-buffers=5 ! video/x-raw,width=176,height=144 ! {encoder} ! fakesink name=out"
        ));
        let pad = pipeline.by_name("out").unwrap().static_pad("sink").unwrap();
        pad.add_probe(gst::PadProbeType::BUFFER, |pad, _| {
            let fields = "RateControlDataRate, running-time=0, bitrate=fast".parse();
            pad.push_event(gst::event::CustomUpstream::new(fields.unwrap()));
            gst::PadProbeReturn::Ok
        });
        let warnings = common::play(&pipeline).warnings;
        pipeline.set_state(gst::State::Null).unwrap();
        assert!(
            matches!(&warnings[..], [text] if text.contains("`bitrate`")),
            "{warnings:?}"
        );
    }
}
