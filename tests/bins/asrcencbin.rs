//! `asrcencbin` with simulated links, acknowledgement events and external encoders.

use std::sync::mpsc;

use gst::ClockTime;
use gst::prelude::*;
use ratelab::testing::common;

use crate::helpers::{compute_frame_pts, drain_warnings};

const FPS: u64 = 15;
const QCIF_CAPS: &str = "video/x-raw,format=I420,width=176,height=144,framerate=15/1";
const FADING_LINK: &str = "linksim model=fading virtual-time=true delay=6.5 max-queue-time=200";
const DELAY_PROPERTIES: &str = "max-delay=200 channel-delay=6.5";

/// Generates a textured background that depends on `scene`, with a moving, animated circular patch.
fn generate_frame(frame_index: u64, scene: u64) -> gst::Buffer {
    let (time, spatial_frequency) = (frame_index as f64, 0.11 + 0.09 * (scene % 4) as f64);
    let luma = (0..176 * 144).map(|index| {
        let (x, y) = (f64::from(index % 176), f64::from(index / 176));
        let is_in_patch = (x - 88.0 - 20.0 * (time / 9.0).sin()).hypot(y - 72.0) < 36.0;
        let wave = match is_in_patch {
            true => {
                (x / 5.0 + time / 3.0).sin() * (y / 7.0 - time / 5.0).cos()
                    + 0.4 * (x * y / 300.0 + time / 4.0).sin()
            }
            false => (x * spatial_frequency).sin() * (y * spatial_frequency + scene as f64).cos(),
        };
        (128.0 + 50.0 * wave) as u8
    });
    let mut buffer = gst::Buffer::from_mut_slice(luma.chain([128; 176 * 72]).collect::<Vec<u8>>());
    buffer
        .make_mut()
        .set_pts(compute_frame_pts(frame_index, FPS));
    buffer
}

struct EncodedFrame {
    index: u64,
    bits: f64,
    is_key_frame: bool,
    stats: gst::Structure,
}

impl EncodedFrame {
    fn target_bits(&self) -> f64 {
        self.stats.get::<u64>("target-bits").unwrap() as f64
    }

    fn refreshed_macroblocks(&self) -> u32 {
        self.stats.get("refreshed").unwrap()
    }
}

/// A pipeline that starts with `asrcencbin`, into which the test pushes individual frames.
struct AsrcHarness {
    pipeline: gst::Pipeline,
    source_pad: gst::Pad,
    bin: gst::Element,
    sink: gst_app::AppSink,
    encoded_frames: mpsc::Receiver<EncodedFrame>,
    next_frame_index: u64,
}

impl AsrcHarness {
    fn new(description_suffix: &str) -> Self {
        let pipeline = common::launch(&format!(
            " asrcencbin name=sender {description_suffix} ! appsink name=sink sync=false async=false wait-on-eos=false"
        ));
        let bin = pipeline.by_name("sender").unwrap();
        let (frame_sender, encoded_frames) = mpsc::channel();
        bin.static_pad("src")
            .unwrap()
            .add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
                let buffer = info.buffer().unwrap();
                let stats: gst::Structure = pad.parent().unwrap().property("stats");
                let _ = frame_sender.send(EncodedFrame {
                    index: stats.get::<u64>("frames").unwrap() - 1,
                    bits: 8.0 * buffer.size() as f64,
                    is_key_frame: !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT),
                    stats,
                });
                gst::PadProbeReturn::Ok
            });
        // Frames are pushed from the test thread, so each is fully processed before the next.
        let (camera, source_pad) = (gst::Bin::new(), gst::Pad::new(gst::PadDirection::Src));
        camera.add_pad(&source_pad).unwrap();
        pipeline.add(&camera).unwrap();
        source_pad.link(&bin.static_pad("sink").unwrap()).unwrap();
        pipeline.set_state(gst::State::Playing).unwrap();
        source_pad.push_event(gst::event::StreamStart::new("camera"));
        source_pad.push_event(gst::event::Caps::new(&QCIF_CAPS.parse().unwrap()));
        source_pad.push_event(gst::event::Segment::new(
            &gst::FormattedSegment::<ClockTime>::new(),
        ));
        let sink = pipeline.by_name("sink").and_downcast().unwrap();
        Self {
            pipeline,
            source_pad,
            bin,
            sink,
            encoded_frames,
            next_frame_index: 0,
        }
    }

    fn push_frames(&mut self, frame_count: u64, scene: u64) -> Vec<EncodedFrame> {
        for _ in 0..frame_count {
            self.source_pad
                .push(generate_frame(self.next_frame_index, scene))
                .unwrap();
            self.next_frame_index += 1;
        }
        self.encoded_frames.try_iter().collect()
    }

    fn drain_output(&mut self) -> Vec<gst::Buffer> {
        self.source_pad.push_event(gst::event::Eos::new());
        std::iter::from_fn(|| self.sink.try_pull_sample(ClockTime::ZERO)?.buffer_owned()).collect()
    }

    fn send_upstream_event(&mut self, fields: &str) {
        let mut fields: gst::Structure = fields.parse().unwrap();
        fields.set(
            "running-time",
            compute_frame_pts(self.next_frame_index, FPS),
        );
        self.sink
            .send_event(gst::event::CustomUpstream::new(fields));
    }
}

impl Drop for AsrcHarness {
    fn drop(&mut self) {
        self.pipeline.set_state(gst::State::Null).unwrap();
    }
}

fn compute_bitrate(frames: &[EncodedFrame], seconds: f64) -> f64 {
    frames.iter().map(|frame| frame.bits).sum::<f64>() / seconds
}

fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!(
        (value / expected - 1.0).abs() <= tolerance,
        "{value} differs from {expected} by more than a ratio of {tolerance}"
    );
}

#[test]
fn frames_meet_target_bits_and_decode() {
    for (encoder, decoder) in [("x263enc", "avdec_h263"), ("h261enc", "h261dec")] {
        let mut sender = AsrcHarness::new(&format!(
            "encoder={encoder} {DELAY_PROPERTIES} ! {FADING_LINK} snr=100 ! {decoder}"
        ));
        let encoded_frames = sender.push_frames(90, 0);
        assert_eq!(encoded_frames[0].stats.get("quantizer"), Ok(16.0));
        assert!(
            encoded_frames[1].index > 1,
            "expected skipped frames after the first picture"
        );
        let steady_state = &encoded_frames[5..];
        let frames_on_target = steady_state
            .iter()
            .filter(|frame| (frame.bits / frame.target_bits() - 1.0).abs() <= 0.05);
        assert!(
            100 * frames_on_target.count() >= 95 * steady_state.len(),
            "{encoder}"
        );
        assert!(
            steady_state.iter().all(
                |frame| (1..=6).contains(&frame.refreshed_macroblocks()) && !frame.is_key_frame
            )
        );
        assert_near(
            compute_bitrate(&encoded_frames[encoded_frames.len() - 60..], 4.0),
            30_476.0,
            0.02,
        );
        assert_eq!(sender.drain_output().len(), encoded_frames.len());
        assert_eq!(drain_warnings(&sender.pipeline), [""; 0]);
    }
}

#[test]
fn adaptive_rate_loses_fewer_frames_than_cbr_on_fading_link() {
    let measure = |properties: &str| {
        let mut sender = AsrcHarness::new(&format!(
            "{properties} {DELAY_PROPERTIES} ! {FADING_LINK} snr=17 seed=3"
        ));
        let encoded_frames = sender.push_frames(900, 0);
        (
            encoded_frames.len() - sender.drain_output().len(),
            compute_bitrate(&encoded_frames[1..], 60.0),
        )
    };
    let (lost_count, adaptive_rate) = measure("");
    let (cbr_lost_count, cbr_rate) = measure(&format!("mode=cbr bitrate={adaptive_rate:.0}"));
    assert_near(cbr_rate, adaptive_rate, 0.02);
    assert!(
        cbr_lost_count > 3 * lost_count.max(1),
        "{cbr_lost_count} against {lost_count}"
    );
}

#[test]
fn adaptive_intra_refresh_reduces_quantizer_variation() {
    let measure_quantizer_variation = |properties: &str| {
        let encoded_frames =
            AsrcHarness::new(&format!("{properties} {DELAY_PROPERTIES} ! {FADING_LINK}"))
                .push_frames(200, 0);
        let get_quantizer = |frame: &EncodedFrame| frame.stats.get::<f64>("quantizer").unwrap();
        encoded_frames
            .windows(2)
            .map(|pair| (get_quantizer(&pair[1]) - get_quantizer(&pair[0])).abs())
            .sum::<f64>()
    };
    let (adaptive_variation, fixed_variation) = (
        measure_quantizer_variation(""),
        measure_quantizer_variation("min-refresh=4 max-refresh=4"),
    );
    assert!(
        adaptive_variation < 0.8 * fixed_variation,
        "{adaptive_variation} against {fixed_variation}"
    );
}

#[test]
fn bitrate_is_met_after_resolution_change_without_timestamps() {
    let mut sender = AsrcHarness::new("bitrate=48000");
    sender.push_frames(15, 0);
    sender.source_pad.push_event(gst::event::Caps::new(
        &QCIF_CAPS
            .replace("176", "128")
            .replace("144", "96")
            .parse()
            .unwrap(),
    ));
    for index in 0..75 {
        let mut frame = generate_frame(index, 1);
        frame.make_mut().set_size(128 * 96 * 3 / 2);
        frame.make_mut().set_pts(None);
        sender.source_pad.push(frame).unwrap();
    }
    let encoded_frames = sender.push_frames(0, 0);
    assert!(encoded_frames[0].is_key_frame);
    let steady_state_start = encoded_frames.partition_point(|frame| frame.index < 30);
    assert_near(
        compute_bitrate(&encoded_frames[steady_state_start..], 4.0),
        48_000.0,
        0.05,
    );
    assert_eq!(drain_warnings(&sender.pipeline).len(), 1);
}

#[test]
fn output_is_deterministic_for_a_seed() {
    let collect_output = |seed| {
        let mut sender = AsrcHarness::new(&format!(
            "{DELAY_PROPERTIES} ! {FADING_LINK} snr=15 seed={seed}"
        ));
        sender.push_frames(60, 0);
        let extract_dts_and_bytes =
            |buffer: gst::Buffer| (buffer.dts(), buffer.map_readable().unwrap().to_vec());
        sender
            .drain_output()
            .into_iter()
            .map(extract_dts_and_bytes)
            .collect::<Vec<_>>()
    };
    assert!(collect_output(1) == collect_output(1));
    assert!(collect_output(1) != collect_output(2));
}

#[test]
fn acknowledgement_events_control_bitrate() {
    let mut sender = AsrcHarness::new("max-delay=200 window=20");
    let (mut transmissions, mut acknowledged) = (1000, 700);
    let mut run_one_second = |sender: &mut AsrcHarness, acks_per_ten_packets: u64| {
        let mut encoded_frames = Vec::new();
        for _ in 0..15 {
            (transmissions, acknowledged) =
                (transmissions + 10, acknowledged + acks_per_ten_packets);
            sender.send_upstream_event(&format!(
                "RateControlAcknowledgements,transmissions={transmissions},acknowledged={acknowledged},packet-bits=400,bitrate=60000"
            ));
            encoded_frames.extend(sender.push_frames(1, 0));
        }
        encoded_frames
    };
    for acks_per_ten_packets in [10, 5, 10] {
        run_one_second(&mut sender, acks_per_ten_packets);
        assert_near(
            compute_bitrate(&run_one_second(&mut sender, acks_per_ten_packets), 1.0),
            6000.0 * acks_per_ten_packets as f64,
            0.05,
        );
    }
    sender.send_upstream_event("RateControlOccupancy,bits=20000");
    assert_eq!(
        sender.push_frames(2, 0).len(),
        0,
        "expected skipped frames while the send buffer is full"
    );

    for _ in 0..2 {
        sender.send_upstream_event("RateControlAcknowledgements,transmissions=1,acknowledged=2");
    }
    let warnings = drain_warnings(&sender.pipeline);
    assert!(
        matches!(&warnings[..], [warning] if warning.contains("`acknowledged` must be")),
        "{warnings:?}"
    );
}

#[test]
fn scene_cuts_meet_deadline_without_stalling() {
    let mut sender = AsrcHarness::new(&format!("{DELAY_PROPERTIES} ! {FADING_LINK} snr=100"));
    let mut total_count = sender.push_frames(30, 0).len();
    for scene in 1..5 {
        let encoded_count = sender.push_frames(30, scene).len();
        assert!(
            encoded_count >= 15,
            "{encoded_count} frames of scene {scene}"
        );
        total_count += encoded_count;
    }
    assert_eq!(sender.drain_output().len(), total_count);
}

#[test]
fn bitrate_tracks_limit_and_capacity_without_key_frames() {
    let mut sender = AsrcHarness::new(
        "! rtph263ppay ! ratepacer virtual-time=true bitrate=1000000 ! linksim name=link virtual-time=true bitrate=128000",
    );
    let link = sender.pipeline.by_name("link").unwrap();
    sender.push_frames(15, 0);
    for (max_bitrate, capacity, expected) in [
        (32_000u32, 128_000u32, 32_000.0),
        (0, 64_000, 59_000.0),
        (90_000, 128_000, 90_000.0),
    ] {
        sender.bin.set_property("bitrate", max_bitrate);
        link.set_property("bitrate", capacity);
        let encoded_frames = [sender.push_frames(15, 0), sender.push_frames(30, 0)];
        assert_near(compute_bitrate(&encoded_frames[1], 2.0), expected, 0.06);
        assert!(
            !encoded_frames
                .iter()
                .flatten()
                .any(|frame| frame.is_key_frame)
        );
    }
}

#[test]
fn key_frame_requests_trigger_intra_refresh_within_bitrate() {
    let mut sender = AsrcHarness::new("bitrate=64000 max-refresh=0");
    assert!(
        sender
            .push_frames(15, 0)
            .iter()
            .all(|frame| frame.refreshed_macroblocks() == 0)
    );
    for _ in 0..3 {
        sender
            .sink
            .send_event(gst_video::UpstreamForceKeyUnitEvent::builder().build());
    }
    let encoded_frames = sender.push_frames(90, 0);
    assert!(
        encoded_frames[0].refreshed_macroblocks() > 0
            && !encoded_frames.iter().any(|frame| frame.is_key_frame)
    );
    assert_eq!(
        encoded_frames
            .iter()
            .map(EncodedFrame::refreshed_macroblocks)
            .sum::<u32>(),
        99
    );
    assert_near(compute_bitrate(&encoded_frames, 6.0), 64_000.0, 0.02);
}

#[test]
fn skip_at_high_threshold_reduces_lost_frames() {
    let measure = |is_skip_enabled: bool| {
        let mut sender = AsrcHarness::new(&format!(
            "skip-at-high-threshold={is_skip_enabled} {DELAY_PROPERTIES} ! {FADING_LINK} snr=12"
        ));
        let encoded_count = sender.push_frames(300, 0).len();
        (encoded_count, encoded_count - sender.drain_output().len())
    };
    let ((encoded_count, lost_count), (encoded_with_skip, lost_with_skip)) =
        (measure(false), measure(true));
    assert!(
        (150..encoded_count).contains(&encoded_with_skip),
        "{encoded_with_skip} against {encoded_count}"
    );
    assert!(
        lost_with_skip < lost_count,
        "{lost_with_skip} against {lost_count}"
    );
}

#[test]
fn external_encoder_meets_bitrate_with_one_warning() {
    // These settings make the output independent of the CPU's speed and core count.
    for (encoder, settings) in [("x264enc", "threads=1"), ("vp8enc", "cpu-used=-8")] {
        let mut sender = AsrcHarness::new(&format!(
            r#"encoder="{encoder} {settings}" max-delay=200 ! linksim virtual-time=true bitrate=48000 max-queue-time=0"#
        ));
        sender.push_frames(45, 0);
        assert_near(
            compute_bitrate(&sender.push_frames(90, 0), 6.0),
            48_000.0,
            0.12,
        );
        let warnings = drain_warnings(&sender.pipeline);
        assert!(
            matches!(&warnings[..], [warning] if warning.contains(encoder) && warning.contains("allocates")),
            "{warnings:?}"
        );
    }
}

#[test]
fn only_sustained_overshoot_warns_of_ignored_bitrate() {
    for (encoder, is_ignored) in [
        ("av1enc", false),
        ("vp8enc min-quantizer=0 max-quantizer=0", true),
    ] {
        let mut sender = AsrcHarness::new(&format!(
            r#"encoder="{encoder}" max-delay=200 ! linksim virtual-time=true bitrate=32000 max-queue-time=0"#
        ));
        sender.push_frames(if is_ignored { 450 } else { 75 }, 0);
        let warnings = drain_warnings(&sender.pipeline);
        let has_warning = warnings.iter().any(|text| text.contains("does not follow"));
        assert_eq!(has_warning, is_ignored, "{warnings:?}");
    }
}

#[test]
fn flush_resets_rate_control_state() {
    let mut sender = AsrcHarness::new(&format!("{DELAY_PROPERTIES} ! {FADING_LINK}"));
    let collect_sizes =
        |frames: Vec<EncodedFrame>| frames.iter().map(|frame| frame.bits).collect::<Vec<_>>();
    let initial_sizes = collect_sizes(sender.push_frames(30, 0));
    sender.source_pad.push_event(gst::event::FlushStart::new());
    sender
        .source_pad
        .push_event(gst::event::FlushStop::new(true));
    sender.source_pad.push_event(gst::event::Segment::new(
        &gst::FormattedSegment::<ClockTime>::new(),
    ));
    sender.next_frame_index = 0;
    assert_eq!(collect_sizes(sender.push_frames(30, 0)), initial_sizes);
}

#[test]
fn bitrate_below_minimum_picture_size_warns() {
    for description in [
        "max-delay=4 bitrate=32000",
        "encoder=x264enc ! ratepacer virtual-time=true bitrate=2000",
    ] {
        let mut sender = AsrcHarness::new(description);
        sender.push_frames(60, 0);
        let warnings = drain_warnings(&sender.pipeline);
        assert!(
            warnings.iter().any(|text| text.contains("no picture fits")),
            "{description}"
        );
    }
}

#[test]
fn conflicting_properties_fail_at_start_and_warn_while_playing() {
    for (properties, expected_text) in [
        ("channel-delay=150", "Raise max-delay"),
        ("min-refresh=7", "above max-refresh=6"),
        ("min-quantizer=9 max-quantizer=8", "above max-quantizer=8"),
    ] {
        let pipeline = common::launch(&format!(
            "videotestsrc num-buffers=1 ! {QCIF_CAPS} ! asrcencbin {properties} ! fakesink"
        ));
        assert!(
            common::play(&pipeline)
                .error
                .unwrap()
                .contains(expected_text)
        );
        pipeline.set_state(gst::State::Null).unwrap();
    }
    let mut sender = AsrcHarness::new("bitrate=64000");
    sender.push_frames(15, 0);
    sender.bin.set_property("channel-delay", 500.0);
    assert_eq!(sender.push_frames(15, 0).len(), 15);
    assert_eq!(drain_warnings(&sender.pipeline).len(), 1);
}
