//! WHIP media transport: delivery, drop counters and packet size.

use std::process::Command;

use gst::prelude::*;

use super::{
    LIVE_AUDIO, assert_error_contains, format_pipeline, is_child_process, rerun_in_child,
    run_to_end,
};
use ratelab::testing::common::live::LivePipeline;
use ratelab::testing::common::mediamtx::{ChildGuard, MediaMtx};
use ratelab::testing::common::whip::{WhipServer, format_redirect};

const RAW_VIDEO: &str = "video/x-raw,format=I420,width=176,height=144,framerate=30/1";
const X264: &str = "x264enc speed-preset=ultrafast tune=zerolatency threads=1";

fn format_endpoint(server: &MediaMtx) -> String {
    format!("http://127.0.0.1:{}/live/it/whip", server.port + 1)
}

fn wait_for_connection(sender: &LivePipeline, expected: bool) {
    sender.wait_until(|| sender.stats("out").get("connected") == Ok(expected));
}

fn read_dropped_count(stats: &gst::Structure) -> u64 {
    stats.get("frames-dropped").unwrap()
}

/// Sends 45 frames through `encoder`, and decodes MediaMTX's recording of them.
fn assert_file_is_recorded(encoder: &str, properties: &str) {
    let Some(server) = MediaMtx::new() else {
        return;
    };
    server.enable_recording();
    let running = server.start();
    let pipeline = ratelab::testing::common::launch(&format!(
        "videotestsrc num-buffers=45 pattern=zone-plate kx2=8 ky2=8 kt=3 ! {RAW_VIDEO} ! {encoder} ! \
         rtph264pay name=pay ! queue ! whiplinksink name=out endpoint={} {properties}",
        format_endpoint(&server)
    ));
    let sender = LivePipeline { pipeline };
    // An adaptive encoder may skip frames.
    let encoded_frames = sender.attach_counter("pay");
    let (outcome, stats) = (
        ratelab::testing::common::play(&sender.pipeline),
        sender.stats("out"),
    );
    drop(sender);
    assert_eq!(outcome.error, None);
    assert!(!outcome.warnings.concat().contains("mtu"), "{outcome:?}");
    assert_eq!(read_dropped_count(&stats), 0);
    let recording = server.wait_for_recording();
    drop(running);
    let player = LivePipeline::new(&format!(
        "filesrc location={recording:?} ! tsdemux ! h264parse ! avdec_h264 ! appsink name=frames sync=false"
    ));
    let frames: gst_app::AppSink = player.element("frames").downcast().unwrap();
    let timeout = gst::ClockTime::from_seconds(60);
    assert_eq!(
        std::iter::from_fn(|| frames.try_pull_sample(timeout)).count(),
        encoded_frames.buffers()
    );
}

#[test]
fn every_frame_of_a_file_arrives() {
    assert_file_is_recorded(&format!("adaptiveq encoder=\"{X264}\""), "");
}

#[test]
fn non_live_source_above_link_rate_gets_backpressure() {
    assert_file_is_recorded(&format!("{X264} bitrate=600"), "bitrate=200000");
}

#[test]
fn non_live_source_can_pause_seek_and_stop_before_connection() {
    let server = WhipServer::new(201);
    let sender = LivePipeline::new(&format!(
        "audiotestsrc ! opusenc ! rtpopuspay ! whiplinksink name=out endpoint={}",
        server.endpoint
    ));
    let wait_for_state = |state| {
        sender.pipeline.set_state(state).unwrap();
        let (result, current, _) = sender.pipeline.state(gst::ClockTime::from_seconds(60));
        assert_eq!(
            (result, current),
            (Ok(gst::StateChangeSuccess::Success), state)
        );
    };
    server.wait_for_request();
    wait_for_state(gst::State::Paused);
    wait_for_state(gst::State::Playing);
    (sender
        .pipeline
        .seek_simple(gst::SeekFlags::FLUSH, gst::ClockTime::SECOND))
    .unwrap();
    wait_for_state(gst::State::Playing);
    assert_eq!(read_dropped_count(&sender.stats("out")), 0);
}

#[test]
fn live_frames_without_a_connection_are_counted() {
    let server = WhipServer::new(201);
    let (outcome, stats) = run_to_end(&format!(
        "videotestsrc is-live=true num-buffers=10 pattern=snow ! {RAW_VIDEO} ! {X264} ! rtph264pay ! \
         whiplinksink name=out endpoint={}",
        server.endpoint
    ));
    assert_eq!(read_dropped_count(&stats), 10);
    assert!(
        matches!(&outcome.warnings[..], [text] if text.contains("All frames were dropped")),
        "{outcome:?}"
    );
}

#[test]
fn dropped_frames_are_counted_while_disconnected() {
    let Some(server) = MediaMtx::new() else {
        return;
    };
    let running = server.start();
    let sender = LivePipeline::new(&format!(
        "videotestsrc ! {RAW_VIDEO} ! {X264} bitrate=100 ! rtph264pay ! whiplinksink name=out endpoint={}",
        format_endpoint(&server)
    ));
    sender.wait_for_feedback("out", "transport-wide");
    assert_eq!(read_dropped_count(&sender.stats("out")), 0);
    drop(running);
    wait_for_connection(&sender, false);
    let count = read_dropped_count(&sender.stats("out"));
    sender.wait_until(|| read_dropped_count(&sender.stats("out")) > count + 10);
}

#[test]
fn refused_second_video_names_the_limit() {
    let Some(server) = MediaMtx::new() else {
        return;
    };
    let _running = server.start();
    let video = format!("videotestsrc is-live=true ! {RAW_VIDEO} ! {X264} ! rtph264pay");
    assert_error_contains(
        &format!(
            "{video} ! whiplinksink name=out endpoint={} {video} ! out.",
            format_endpoint(&server)
        ),
        "WHIP servers take one stream of each kind",
    );
}

#[test]
fn only_a_default_payloader_mtu_is_lowered() {
    let server = WhipServer::new(201);
    let video = format!("videotestsrc is-live=true ! {RAW_VIDEO}");
    for (chain, expected) in [
        (format!("{LIVE_AUDIO} ! tee ! queue"), 1200),
        (
            format!("{LIVE_AUDIO} ! r.send_rtp_sink_0 rtpbin name=r r.send_rtp_src_0"),
            1200,
        ),
        (format!("{video} ! vqmfeedback ! queue"), 1200),
        (format!("{video} ! vqmfeedback mtu=1300"), 1300),
        (format!("{LIVE_AUDIO} mtu=1300"), 1300),
        (format!("{LIVE_AUDIO} mtu=500"), 500),
    ] {
        let sender = LivePipeline::new(&format!(
            "{chain} ! whiplinksink name=out endpoint={}",
            server.endpoint
        ));
        sender.wait_until(|| read_dropped_count(&sender.stats("out")) > 0);
        let elements = sender.pipeline.iterate_recurse().into_iter().flatten();
        let payloaders = elements.filter(|element| element.has_property("max-ptime"));
        let mtus = Vec::from_iter(payloaders.map(|payloader| payloader.property::<u32>("mtu")));
        assert_eq!(mtus, [expected], "{chain}");
    }
}

#[test]
fn oversized_packets_are_sent_with_one_warning() {
    let Some(server) = MediaMtx::new() else {
        return;
    };
    let _running = server.start();
    let (outcome, stats) = run_to_end(&format!(
        "videotestsrc num-buffers=5 pattern=snow ! {RAW_VIDEO} ! {X264} bitrate=600 ! rtph264pay mtu=1350 ! \
         whiplinksink name=out endpoint={}",
        format_endpoint(&server)
    ));
    assert_eq!(read_dropped_count(&stats), 0);
    let warnings = outcome
        .warnings
        .iter()
        .filter(|text| text.contains("payloader's mtu"));
    assert_eq!(warnings.count(), 1, "{outcome:?}");
}

/// The sender and MediaMTX each have a network namespace, joined by a veth pair with an MTU of 1280.
#[test]
#[cfg(target_os = "linux")]
fn localhost_endpoint_connects_to_non_loopback_candidates() {
    let Some(server) = MediaMtx::new() else {
        return;
    };
    let run_shell = |script: &str| {
        Command::new("sh")
            .args(["-ec", script])
            .status()
            .unwrap()
            .success()
    };
    if !is_child_process() {
        return match run_shell("unshare -rn ip link add type veth") {
            true => rerun_in_child(Command::new("unshare").arg("-rn")),
            false => eprintln!("skipped: cannot create a network namespace"),
        };
    }
    let settings =
        ratelab::testing::common::mediamtx::LOOPBACK_CONFIG.replace("127.0.0.1", "10.77.0.2");
    std::fs::write(server.directory.path().join("mediamtx.yml"), settings).unwrap();
    let script = format!(
        "ip link add far mtu 1280 type veth peer name near mtu 1280 netns {}; \
         ip address add 10.77.0.2/24 dev far; ip link set far up; exec \"$MEDIAMTX\" mediamtx.yml",
        std::process::id()
    );
    let mut command = Command::new("unshare");
    command
        .args(["-n", "sh", "-ec", &script])
        .current_dir(&server.directory);
    let mut running = ChildGuard(command.spawn().unwrap());
    let setup = "ip link set lo up; ip address replace 10.77.0.1/24 dev near; ip link set near up";
    while !run_shell(setup) || std::net::TcpStream::connect("10.77.0.2:8889").is_err() {
        assert_eq!(running.0.try_wait().unwrap(), None);
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    let proxy =
        WhipServer::with_handler(|_, _| format_redirect("http://10.77.0.2:8889/live/it/whip"));
    let endpoint = proxy.endpoint.replace("127.0.0.1", "localhost");
    let sender = LivePipeline::new(&format_pipeline(&format!(
        "endpoint={endpoint} videotestsrc is-live=true pattern=snow ! {RAW_VIDEO} ! {X264} bitrate=400 ! rtph264pay ! out."
    )));
    sender.wait_for_feedback("out", "transport-wide");
    sender.wait_until(|| sender.stats("out").get::<u64>("packets-sent").unwrap() > 100);
    // No IP packet exceeded the MTU, or the kernel would have fragmented it.
    let counters = std::fs::read_to_string("/proc/net/snmp").unwrap();
    let mut rows = counters.lines().map(str::split_whitespace);
    let mut columns = rows.next().unwrap().zip(rows.next().unwrap());
    assert_eq!(
        columns.find(|(name, _)| *name == "FragOKs"),
        Some(("FragOKs", "0"))
    );
}
