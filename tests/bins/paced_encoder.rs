//! `x263enc ! payloader ! ratepacer` on a low-bitrate link: every frame must meet `max-delay`.

use gst::prelude::*;
use ratelab::testing::common;
use ratelab::testing::sender::SenderHarness;
use ratelab::testing::video::{QCIF, RawVideo};

const PAYLOADERS: [&str; 2] = ["rtph263ppay", "rtph263pay"];
const RTPBIN: &str = "bin.send_rtp_sink_0 rtpbin name=bin bin.send_rtp_src_0";

fn describe_source(frame_count: u32, width: u32, height: u32) -> String {
    format!(
        "videotestsrc name=source horizontal-speed=1 num-buffers={frame_count} \
         ! video/x-raw,width={width},height={height},framerate=30/1"
    )
}

fn describe_pacer(bitrate: u32) -> String {
    format!("ratepacer name=pacer bitrate={bitrate} virtual-time=true")
}

#[test]
fn no_frame_is_late_with_queues_or_rtpbin_downstream() {
    let (source, pacer) = (describe_source(150, 176, 144), describe_pacer(64_000));
    for payloader in PAYLOADERS {
        for downstream in [
            format!("{payloader} ! {pacer}"),
            format!("queue name=between ! {payloader} ! {pacer}"),
            format!("{payloader} ! queue name=between ! {pacer} ! queue"),
            format!("{payloader} ! {RTPBIN} ! {pacer}"),
            format!("{payloader} ! {pacer} ! {RTPBIN}"),
        ] {
            let sender = SenderHarness::new(&format!("{source} ! x263enc name=enc ! {downstream}"));
            if downstream.contains("between") {
                sender.drain_before_each_frame("between");
            }
            let output = sender.play();
            assert_eq!(output.late_frames(150), [0u64; 0], "{downstream}");
            let utilization = output.offered_rate(1.0..5.0) / 64e3;
            assert!(
                (0.9..1.03).contains(&utilization),
                "{downstream}: {utilization}"
            );
            assert!(output.warnings.is_empty(), "{:?}", output.warnings);
        }
    }
}

#[test]
fn no_frame_is_late_with_small_mtu() {
    for payloader in PAYLOADERS {
        for rate in (56_000..72_000).step_by(2000) {
            let description = format!(
                "{} ! x263enc name=enc packet-size=360 ! {payloader} mtu=400",
                describe_source(45, 176, 144)
            );
            let output =
                SenderHarness::new(&format!("{description} ! {}", describe_pacer(rate))).play();
            assert_eq!(output.late_frames(150), [0u64; 0], "{payloader} at {rate}");
        }
    }
}

#[test]
fn no_frame_is_late_with_scene_cuts() {
    let recorded_clip = common::find_shared_data("clips/scene-cuts.264");
    let recorded_clip = recorded_clip.map(|clip| RawVideo::convert("", &clip, QCIF, 300));
    for video in [RawVideo::with_cuts(QCIF, 300)]
        .into_iter()
        .chain(recorded_clip)
    {
        let (source, pacer) = (video.source_description(), describe_pacer(96_000));
        let output = SenderHarness::new(&format!(
            "{source} ! x263enc name=enc ! rtph263ppay ! {pacer}"
        ))
        .play();
        assert!(output.frames.len() > 200, "{}", output.frames.len());
        assert_eq!(output.late_frames(150), [0u64; 0]);
    }
}

#[test]
fn output_bitrate_tracks_pacer_bitrate_within_one_second() {
    let sender = SenderHarness::new(&format!(
        "{} ! x263enc name=enc ! rtph263ppay ! {}",
        describe_source(180, 352, 288),
        describe_pacer(800_000)
    ));
    sender.set_property_at(60, "pacer", "bitrate", 200_000);
    sender.set_property_at(120, "pacer", "bitrate", 800_000);
    let output = sender.play();
    for (start, rate) in [(1.0, 800e3), (3.0, 200e3), (5.0, 800e3)] {
        let utilization = output.offered_rate(start..start + 1.0) / rate;
        assert!(
            (0.9..1.1).contains(&utilization),
            "from {start} s: {utilization}"
        );
    }
    // Only frames that were already queued when the bitrate dropped can be late.
    assert!(
        output
            .late_frames(150)
            .iter()
            .all(|frame| (55..60).contains(frame)),
        "{:?}",
        output.late_frames(150)
    );
}

#[test]
fn avdec_h263_decodes_every_sent_frame() {
    for (payloader, depayloader) in PAYLOADERS
        .into_iter()
        .zip(["rtph263pdepay", "rtph263depay"])
    {
        let description = format!(
            "{} ! x263enc name=enc ! {payloader} ! {}",
            describe_source(60, 176, 144),
            describe_pacer(64_000)
        );
        let sender = SenderHarness::new(&format!(
            "{description} ! {depayloader} ! avdec_h263 ! identity name=decoded"
        ));
        let decoded_counter = sender.pipeline.by_name("decoded").unwrap();
        let output = sender.play();
        let picture_count: u64 = decoded_counter
            .property::<gst::Structure>("stats")
            .get("num-buffers")
            .unwrap();
        assert_eq!(picture_count, output.frames.len() as u64, "{payloader}");
    }
}

#[test]
fn encoder_tracks_slower_link_downstream_of_pacer() {
    let output = SenderHarness::new(&format!(
        "{} ! x263enc name=enc ! rtph263ppay ! {} ! linksim bitrate=64000 packet-overhead=28 virtual-time=true",
        describe_source(150, 176, 144),
        describe_pacer(500_000)
    ))
    .play();
    let utilization = output.offered_rate(1.0..5.0) / 64e3;
    assert!((0.9..1.03).contains(&utilization), "{utilization}");
}

#[test]
fn non_live_source_is_paced_in_real_time_after_delayed_first_packet() {
    let description = format!(
        "{} ! x263enc ! queue name=queue ! rtph263ppay",
        describe_source(30, 176, 144)
    );
    let pipeline = common::launch(&format!(
        "{description} ! ratepacer bitrate=256000 ! fakesink"
    ));
    let queue_src = pipeline.by_name("queue").unwrap().static_pad("src");
    queue_src
        .unwrap()
        .add_probe(gst::PadProbeType::BUFFER, |_, _| {
            std::thread::sleep(std::time::Duration::from_millis(200));
            gst::PadProbeReturn::Remove
        });
    assert_eq!(common::play(&pipeline).error, None);
    let elapsed = pipeline.current_running_time().unwrap();
    assert!(elapsed >= gst::ClockTime::from_mseconds(900), "{elapsed}");
    pipeline.set_state(gst::State::Null).unwrap();
}
