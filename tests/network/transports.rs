//! `ratepacer` before stock SRT, RTMP and TCP sinks, and `whiplinksink`, on loopback.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use gst::prelude::*;
use ratelab::testing::common;
use ratelab::testing::common::find_free_port_pair;
use ratelab::testing::common::live::LivePipeline;
use ratelab::testing::common::mediamtx::{ChildGuard, MediaMtx};
use ratelab::testing::common::whip::WhipServer;

const VIDEO: &str = "videotestsrc is-live=true pattern=zone-plate kx2=8 ky2=8 kt=3 ! \
    video/x-raw,format=I420,width=256,height=144,framerate=30/1 ! \
    adaptiveq name=enc encoder=\"x264enc speed-preset=ultrafast threads=1 key-int-max=30\"";
const AUDIO: &str = "audiotestsrc is-live=true";
const PACER: &str = "ratepacer name=pacer start-bitrate=200000";
const VIDEO_SINK: &str = "h264parse ! avdec_h264 ! fakesink name=screen sync=false async=false";
const TOKEN: &str = "open-sesame";

fn read_bitrate(sender: &LivePipeline, element: &str) -> u32 {
    sender.stats(element).get("bitrate").unwrap()
}

/// The encoder's target exceeds `start-bitrate` only after feedback has raised the estimate.
fn wait_for_rate_increase(sender: &LivePipeline, element: &str, feedback: &str) {
    sender.wait_for_feedback(element, feedback);
    sender.wait_until(|| read_bitrate(sender, "enc") > 250_000);
}

#[test]
fn srt_feedback_raises_bitrate_as_caller_and_listener() {
    for (sender_mode, receiver_mode) in [("caller", "listener"), ("listener", "caller")] {
        let uri = format!("srt://127.0.0.1:{}?mode=", find_free_port_pair());
        let sender = LivePipeline::new(&format!(
            "{VIDEO} ! mpegtsmux alignment=7 ! {PACER} ! srtsink uri={uri}{sender_mode} wait-for-connection=false"
        ));
        let receiver = LivePipeline::new(&format!(
            "srtsrc uri={uri}{receiver_mode} ! tsdemux ! {VIDEO_SINK}"
        ));
        wait_for_rate_increase(&sender, "pacer", "srt");
        receiver.wait_for_buffers("screen", 5);
        drop(sender);
    }
}

#[test]
fn srt_listener_resets_for_each_viewer() {
    let uri = format!("srt://127.0.0.1:{}?mode=", find_free_port_pair());
    let sender = LivePipeline::new(&format!(
        "{} ! mpegtsmux alignment=7 ! {PACER} ! srtsink name=out uri={uri}listener wait-for-connection=false",
        VIDEO.replace(
            "key-int-max=30",
            "key-int-max=100000 option-string=scenecut=0"
        )
    ));
    let connect_viewer = || {
        let viewer = LivePipeline::new(&format!("srtsrc uri={uri}caller ! tsdemux ! {VIDEO_SINK}"));
        viewer.wait_for_buffers("screen", 5);
        viewer
    };
    sender.wait_for_buffers("out", 20);
    let viewers = [connect_viewer(), connect_viewer()];
    wait_for_rate_increase(&sender, "pacer", "srt");
    drop(viewers);
    sender.wait_for_feedback("pacer", "none");
    assert_eq!(read_bitrate(&sender, "pacer"), 200_000);
    connect_viewer();
}

fn start_tcp_sender(pacer: &str) -> (LivePipeline, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let sender = LivePipeline::new(&format!(
        "{VIDEO} ! mpegtsmux alignment=7 ! {pacer} ! tcpclientsink name=out host=127.0.0.1 port={port}"
    ));
    (sender, listener.accept().unwrap().0)
}

#[test]
#[cfg(target_os = "linux")]
fn tcp_feedback_raises_bitrate_and_blocked_receiver_drops_it_to_minimum() {
    let (sender, mut receiver) = start_tcp_sender(PACER);
    wait_for_rate_increase(&sender, "pacer", "tcp");
    sender.wait_for_feedback("pacer", "stopped");
    assert_eq!(read_bitrate(&sender, "pacer"), 16_000);
    std::thread::spawn(move || std::io::copy(&mut receiver, &mut std::io::sink()));
    wait_for_rate_increase(&sender, "pacer", "tcp");
}

#[test]
fn transport_feedback_is_unused_without_start_bitrate() {
    let (sender, _receiver) = start_tcp_sender("ratepacer name=pacer bitrate=300000");
    sender.wait_for_buffers("out", 20);
    assert_eq!(sender.stats("pacer").get("feedback"), Ok("none"));
    assert_eq!(read_bitrate(&sender, "pacer"), 300_000);
}

#[test]
fn encoder_without_a_bitrate_posts_one_warning() {
    let count_warnings = |elements: &str| {
        let pipeline = common::launch(&format!(
            "videotestsrc num-buffers=40 pattern=ball ! video/x-raw,width=176,height=144,framerate=5/1 ! {elements} ! fakesink"
        ));
        let outcome = common::play(&pipeline);
        pipeline.set_state(gst::State::Null).unwrap();
        outcome
            .warnings
            .iter()
            .filter(|text| text.contains("ratepacer start-bitrate"))
            .count()
    };
    for encoder in ["x263enc", "adaptiveq encoder=x264enc"] {
        assert_eq!(count_warnings(encoder), 1, "{encoder}");
        assert_eq!(count_warnings(&format!("{encoder} bitrate=100000")), 0);
        assert_eq!(
            count_warnings(&format!(
                "{encoder} ! ratepacer virtual-time=true bitrate=100000"
            )),
            0
        );
    }
}

fn describe_whip_sender(properties: &str) -> String {
    format!(
        "{VIDEO} ! rtph264pay config-interval=1 ! whiplinksink name=out start-bitrate=200000 {properties} \
         {AUDIO} ! opusenc ! rtpopuspay ! out."
    )
}

#[test]
fn whip_error_names_cause_and_omits_token() {
    let (unauthorized_server, rejecting_server) = (WhipServer::new(401), WhipServer::new(406));
    for (endpoint, expected) in [
        (unauthorized_server.endpoint.clone(), "Check auth-token"),
        (rejecting_server.endpoint.clone(), "refuses the offer (406"),
        (
            format!("http://127.0.0.1:{}/", find_free_port_pair()),
            "127.0.0.1 cannot be reached",
        ),
        ("127.0.0.1/whip".to_owned(), "Set endpoint"),
    ] {
        let pipeline = common::launch(&describe_whip_sender(&format!(
            "endpoint={endpoint} auth-token={TOKEN}"
        )));
        let error = common::play(&pipeline).error.unwrap();
        let token_property: String = pipeline.by_name("out").unwrap().property("auth-token");
        pipeline.set_state(gst::State::Null).unwrap();
        assert!(
            error.contains(expected) && !(error.clone() + &token_property).contains(TOKEN),
            "{error}"
        );
    }
}

#[test]
fn invalid_turn_server_is_rejected_without_leaking_credentials() {
    let server = WhipServer::new(201);
    let pipeline = common::launch(&describe_whip_sender(&format!(
        "endpoint={} turn-server=turn:me:{TOKEN}@127.0.0.1",
        server.endpoint
    )));
    let error = common::play(&pipeline).error.unwrap();
    pipeline.set_state(gst::State::Null).unwrap();
    assert!(
        error.contains("Write turn-server as") && !error.contains(TOKEN),
        "{error}"
    );
}

#[test]
fn whip_offer_includes_feedback_and_session_is_deleted_on_stop() {
    let server = WhipServer::new(201);
    let sender = LivePipeline::new(&describe_whip_sender(&format!(
        "endpoint={} auth-token={TOKEN}",
        server.endpoint
    )));
    let offer = server.wait_for_request();
    for expected in [
        TOKEN,
        "BUNDLE",
        "a=sendonly",
        "m=audio",
        "a=rtcp-fb:96 nack\r",
        "transport-wide-cc",
        " 127.0.0.1 ",
    ] {
        assert!(offer.contains(expected), "{expected}: {offer}");
    }
    assert!(!offer.contains("srflx"));
    drop(sender);
    let delete_request = server.wait_for_request();
    assert!(
        delete_request.starts_with("DELETE /session ") && delete_request.contains(TOKEN),
        "{delete_request}"
    );
}

/// Reads the stream from `server` over SRT until more than 5 frames have been decoded.
fn wait_for_playback(server: &MediaMtx, sender: &LivePipeline) {
    let uri = format!("srt://127.0.0.1:{}?streamid=read:live/it", server.port);
    sender.wait_until(|| {
        let viewer = LivePipeline::new(&format!("srtsrc uri={uri} ! tsdemux ! {VIDEO_SINK}"));
        let (counter, bus) = (
            viewer.attach_counter("screen"),
            viewer.pipeline.bus().unwrap(),
        );
        // MediaMTX rejects a reader until it has received the stream's tracks.
        let (poll_interval, final_types) = (
            gst::ClockTime::from_mseconds(50),
            [gst::MessageType::Error, gst::MessageType::Eos],
        );
        (0..200)
            .take_while(|_| {
                bus.timed_pop_filtered(poll_interval, &final_types)
                    .is_none()
            })
            .any(|_| counter.buffers() > 5)
    });
}

#[test]
#[cfg(target_os = "linux")]
fn mediamtx_accepts_rtmp_and_srt() {
    let Some(server) = MediaMtx::new() else {
        return;
    };
    let (_running, port) = (server.start(), server.port);
    for (muxer, sink, feedback) in [
        (
            "flvmux streamable=true",
            format!("rtmp2sink location=rtmp://127.0.0.1:{port}/live/it"),
            "tcp",
        ),
        (
            "mpegtsmux alignment=7",
            format!("srtsink uri=srt://127.0.0.1:{port}?streamid=publish:live/it"),
            "srt",
        ),
    ] {
        let sender = LivePipeline::new(&format!(
            "{VIDEO} ! h264parse ! {muxer} name=mux ! {PACER} ! {sink} {AUDIO} ! avenc_aac bitrate=32000 ! aacparse ! queue ! mux."
        ));
        wait_for_rate_increase(&sender, "pacer", feedback);
        wait_for_playback(&server, &sender);
    }
}

#[test]
fn whip_sink_reconnects_after_mediamtx_restart() {
    let Some(server) = MediaMtx::new() else {
        return;
    };
    let running = server.start();
    let sender = LivePipeline::new(&describe_whip_sender(&format!(
        "endpoint=http://127.0.0.1:{}/live/it/whip",
        server.port + 1
    )));
    wait_for_rate_increase(&sender, "out", "transport-wide");
    wait_for_playback(&server, &sender);
    drop(running);
    sender.wait_until(|| sender.stats("out").get("connected") == Ok(false));
    let _running = server.start();
    wait_for_playback(&server, &sender);
}

#[test]
#[cfg(unix)]
fn chromium_decodes_whip_video_and_audio() {
    use std::os::unix::fs::MetadataExt;

    let Some(server) = MediaMtx::new() else {
        return;
    };
    let (_running, path) = (
        server.start(),
        format!("http://127.0.0.1:{}/live/it", server.port + 1),
    );
    let sender = LivePipeline::new(&describe_whip_sender(&format!(
        "endpoint={path}/whip bitrate=500000"
    )));
    let is_root = server.directory.path().metadata().unwrap().uid() == 0;
    let browser = Command::new("chromium")
        .args(include_str!("chromium.flags").lines())
        .args(is_root.then_some("--no-sandbox"))
        .arg(format!(
            "--user-data-dir={}",
            server.directory.path().display()
        ))
        .arg(format!(
            "file://{}/tests/network/whep.html#{path}/whep",
            env!("CARGO_MANIFEST_DIR")
        ))
        .stderr(Stdio::piped())
        .spawn();
    let mut browser = ChildGuard(browser.expect("Chromium is installed"));
    let (log, (count_sender, count_receiver)) =
        (browser.0.stderr.take().unwrap(), std::sync::mpsc::channel());
    std::thread::spawn(move || {
        for line in BufReader::new(log).lines().map_while(Result::ok) {
            let counts = line
                .split("played ")
                .skip(1)
                .flat_map(|rest| rest.split(' ').take(2));
            let _ = count_sender.send(Vec::from_iter(
                counts.map(|count| count.parse::<u32>().unwrap()),
            ));
        }
    });
    sender.wait_until(|| {
        count_receiver
            .try_iter()
            .any(|counts| matches!(counts[..], [(30..), (48_000..)]))
    });
}
