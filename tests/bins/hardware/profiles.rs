//! Each mock encoder, controlled through its profile and through `rate-property` only.

use gst::prelude::*;

use ratelab::clip::{CIF, Clip, ClipFormat, FrameRate};
use ratelab::testing::mock_encoders::{self, RateChange};
use ratelab::testing::score::Score;
use ratelab::testing::sender::SenderHarness;

fn build_sender(frame_count: u32, properties: &str) -> SenderHarness {
    mock_encoders::register_mock_encoders();
    SenderHarness::new(&format!(
        "videotestsrc horizontal-speed=3 num-buffers={frame_count} \
         ! video/x-raw,format=I420,width=176,height=144,framerate=30/1 \
         ! adaptiveq name=enc {properties} ! ratepacer name=pacer bitrate=300000 virtual-time=true"
    ))
}

#[test]
fn every_mock_meets_bitrate_serves_key_frame_request_and_reports_restart_cost() {
    for model in mock_encoders::register_mock_encoders() {
        for rate_properties in [String::new(), model.rate_properties()] {
            let description = format!("encoder={} {rate_properties}", model.factory);
            let sender = build_sender(300, &description);
            sender.request_key_frame_at(280);
            let output = sender.play();
            assert_eq!(output.warnings, [""; 0], "{description}");
            let restarts_on_rate_change = model.rate_change == RateChange::WithKeyFrame;
            assert_eq!(
                output.stats("enc").get("rate-costs-key-frame"),
                Ok(restarts_on_rate_change),
                "{description}"
            );
            let key_frames = output.key_frames();
            assert!(
                key_frames.last() >= Some(&280),
                "{description}: {key_frames:?}"
            );
            assert!(
                key_frames.len() <= if restarts_on_rate_change { 5 } else { 2 },
                "{description}: {key_frames:?}"
            );
            let utilization = output.offered_rate(1.0..10.0) / 300e3;
            assert!(
                (0.8..1.05).contains(&utilization),
                "{description}: {utilization}"
            );
        }
    }
}

#[test]
fn rate_property_matches_profile_quality_on_variable_link() {
    mock_encoders::register_mock_encoders();
    let shape = ClipFormat {
        size: Some(CIF),
        frame_rate: FrameRate::Native,
        seconds: 10.0,
    };
    let clip = Clip::test_pattern(shape).unwrap();
    for encoder in ["vah264enc", "x265enc speed-preset=ultrafast"] {
        let [by_profile, by_property] = ["", "rate-property=bitrate rate-unit=1000"]
            .map(|rate_properties| Score::measure(&clip, encoder, rate_properties).unwrap());
        let scores = format!(
            "{encoder}: {} and {}",
            by_profile.format_cell(),
            by_property.format_cell()
        );
        assert!((by_profile.psnr - by_property.psnr).abs() < 1.0, "{scores}");
        assert!(
            by_profile.is_acceptable(300) && by_property.is_acceptable(300),
            "{scores}"
        );
    }
}

#[test]
fn rate_lag_is_estimated() {
    let [short_lag, long_lag] = ["mpph264enc", "vtenc_h264"].map(|encoder| {
        let sender = build_sender(180, &format!("encoder={encoder}"));
        sender.set_property_at(60, "pacer", "bitrate", 100_000);
        sender.set_property_at(120, "pacer", "bitrate", 300_000);
        sender.play().stats("enc").get::<u32>("rate-lag").unwrap()
    });
    assert!(
        short_lag < long_lag && long_lag >= 8,
        "{short_lag} and {long_lag}"
    );
}

#[test]
fn user_extra_controls_are_merged_and_restored() {
    let sender = build_sender(30, "encoder=v4l2h264enc");
    let bin = sender.pipeline.by_name("enc").unwrap();
    let encoder = bin.property::<gst::Element>("encoder");
    let user_controls = "mine,h264_profile=4,h264_i_frame_period=10";
    let user_controls: gst::Structure = user_controls.parse().unwrap();
    encoder.set_property("extra-controls", &user_controls);
    let output = sender.play();
    assert_eq!(output.key_frames().len(), 3);
    let controls = encoder.property::<gst::Structure>("extra-controls");
    assert_eq!(controls.get("h264_profile"), Ok(4));
    assert_eq!(controls.get("repeat_sequence_header"), Ok(1));
    assert_eq!(controls.get::<i32>("video_bitrate").unwrap() % 25_000, 0);
    drop(output);
    assert_eq!(
        encoder.property::<gst::Structure>("extra-controls"),
        user_controls
    );
}

#[test]
fn uncontrollable_encoder_warns_once() {
    for (properties, expected_text) in [
        ("encoder=svtav1enc", "cannot change its rate while it plays"),
        ("encoder=unprofiledenc", "ratelab probe"),
    ] {
        let warnings = &build_sender(30, properties).play().warnings;
        assert!(
            matches!(&warnings[..], [text] if text.contains(expected_text)),
            "{warnings:?}"
        );
    }
}

#[test]
fn svtav1enc_gets_low_delay_and_cbr_in_its_parameters_string() {
    for (properties, expected) in [
        ("", "pred-struct=1"),
        (
            "target-bitrate=200 parameters-string=tune=0",
            "pred-struct=1:rc=2:tune=0",
        ),
    ] {
        let sender = build_sender(2, &format!("encoder=\"svtav1enc {properties}\""));
        let encoder = sender
            .pipeline
            .by_name("enc")
            .unwrap()
            .property::<gst::Element>("encoder");
        let _output = sender.play();
        assert_eq!(encoder.property::<String>("parameters-string"), expected);
    }
}
