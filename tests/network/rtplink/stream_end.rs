//! Streams that end, pause, are absent or restart.

use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use gst::prelude::*;

use super::endpoint::{Endpoint, run_concurrently};
use super::local::{CAMERA, FIXED_H264, HIGH_RATE, LocalEndpoint, MICROPHONE, PASSPHRASE, SINK};
use ratelab::testing::common::find_free_port_pair;
use ratelab::testing::relay::Relay;

/// A sender whose `frame_count` is the number of frames sent. `suffix` follows `rtplinksink`.
fn start_sender(port: u16, suffix: &str) -> LocalEndpoint {
    LocalEndpoint::new(&format!(
        "{CAMERA} ! identity name=screen ! {FIXED_H264} ! rtplinksink name=out port={port} {HIGH_RATE} {suffix}"
    ))
}

/// Records video and audio. Its `frame_count` is the number of video frames that the muxer accepted.
fn start_recorder(port: u16, muxer: &str, path: &Path) -> LocalEndpoint {
    LocalEndpoint::new(&format!(
        "rtplinksrc name=in address=127.0.0.1 port={port} latency=1000 \
         in.src ! rtph264depay ! h264parse ! identity name=screen ! {muxer} name=muxer ! \
         filesink location={} async=false \
         in.src_1 ! rtpopusdepay name=audio ! opusparse ! muxer.",
        path.display()
    ))
}

fn count_file_frames(path: &Path, demuxer: &str) -> usize {
    let player = LocalEndpoint::new(&format!(
        "filesrc location={} ! {demuxer} ! h264parse ! avdec_h264 ! {SINK} name=screen",
        path.display()
    ));
    player.wait_for_eos();
    player.frame_count()
}

fn count_events(events: &Mutex<Vec<gst::Event>>, event_type: gst::EventType) -> usize {
    let events = events.lock().unwrap();
    events
        .iter()
        .filter(|event| event.type_() == event_type)
        .count()
}

#[test]
fn sender_eos_finishes_an_mp4_file() {
    run_concurrently(["", PASSPHRASE], |security| {
        let (port, file) = (
            find_free_port_pair(),
            tempfile::NamedTempFile::new().unwrap(),
        );
        let receiver = LocalEndpoint::new(&format!(
            "rtplinksrc address=127.0.0.1 port={port} latency=2000 {security} ! rtph264depay ! \
             h264parse ! mp4mux ! filesink location={}",
            file.path().display()
        ));
        let sender = start_sender(port, security);
        sender.wait_for_frames(30);
        sender.send_eos();
        sender.wait_for_eos();
        let sent_count = sender.frame_count();
        assert_eq!(sender.find_warnings(&[]), [""; 0]);
        drop(sender);
        receiver.wait_for_eos();
        assert_eq!(count_file_frames(file.path(), "qtdemux"), sent_count);
        assert_eq!(receiver.find_warnings(&[]), [""; 0]);
    });
}

#[test]
fn keep_listening_accepts_another_sender_after_eos() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::start_receiver(port, "keep-listening=true latency=2000");
    let events = receiver.record_events("screen", "sink");
    let mut sent_count = 0;
    for _ in 0..2 {
        let sender = start_sender(port, "");
        sender.wait_for_frames(20);
        sender.send_eos();
        sender.wait_for_eos();
        sent_count += sender.frame_count();
        receiver.wait_until(|| receiver.frame_count() == sent_count);
    }
    assert_eq!(count_events(&events, gst::EventType::Eos), 0);
}

#[test]
fn audio_that_ends_does_not_block_a_muxer() {
    let (port, file) = (
        find_free_port_pair(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let receiver = start_recorder(port, "matroskamux", file.path());
    let events = receiver.record_events("audio", "sink");
    let sender = start_sender(
        port,
        "audiotestsrc is-live=true num-buffers=25 ! opusenc ! rtpopuspay ! out.sink_1",
    );
    receiver.wait_for_frames(75);
    assert_eq!(count_events(&events, gst::EventType::Eos), 1);
    sender.pipeline.send_event(gst::event::Eos::new());
    receiver.wait_for_eos();
    assert_eq!(
        count_file_frames(file.path(), "matroskademux"),
        sender.frame_count()
    );
}

#[test]
fn audio_pause_drops_no_frame_from_a_recording() {
    let formats = [("matroskamux", "matroskademux"), ("mp4mux", "qtdemux")];
    run_concurrently(formats, |(muxer, demuxer)| {
        let (port, file) = (
            find_free_port_pair(),
            tempfile::NamedTempFile::new().unwrap(),
        );
        let receiver = start_recorder(port, muxer, file.path());
        let (events, packets) = (
            receiver.record_events("audio", "sink"),
            receiver.record_packets("audio"),
        );
        let sender = start_sender(
            port,
            &format!("{MICROPHONE} ! valve name=mute ! out.sink_1"),
        );
        receiver.wait_for_video();
        sender.element("mute").set_property("drop", true);
        // The pause lasts 5 s, which exceeds the receiver's queue limit for a slow decoder.
        sender.wait_for_frames(150);
        assert!(count_events(&events, gst::EventType::Gap) > 0);

        let packet_count = packets.lock().unwrap().len();
        sender.element("mute").set_property("drop", false);
        receiver.wait_until(|| packets.lock().unwrap().len() > packet_count + 10);
        sender.send_eos();
        receiver.wait_for_eos();
        assert_eq!(
            count_file_frames(file.path(), demuxer),
            sender.frame_count()
        );
    });
}

#[test]
fn eos_during_an_outage_loses_no_frame() {
    run_concurrently(["", PASSPHRASE], |security| {
        let port = find_free_port_pair();
        let relay = Relay::new(port);
        let receiver = LocalEndpoint::start_receiver(port, &format!("latency=3000 {security}"));
        let sender = start_sender(relay.port, security);
        receiver.wait_for_video();
        relay.start_outage(Duration::from_millis(800));
        sender.wait_for_frames(4);
        sender.send_eos();
        sender.wait_for_eos();
        let sent_count = sender.frame_count();
        // An application stops its pipeline at EOS.
        drop(sender);
        receiver.wait_for_eos();
        assert_eq!(receiver.frame_count(), sent_count);
    });
}

#[test]
fn slow_handshake_loses_no_frame() {
    let port = find_free_port_pair();
    let relay = Relay::with_rtt(port, Duration::from_millis(600));
    let receiver = LocalEndpoint::start_receiver(port, PASSPHRASE);
    let sender = start_sender(relay.port, PASSPHRASE);
    sender.wait_for_frames(90);
    sender.send_eos();
    receiver.wait_for_eos();
    assert_eq!(receiver.frame_count(), sender.frame_count());
}

#[test]
fn video_is_rendered_when_expected_audio_stream_is_absent() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::new(&format!(
        "rtplinksrc name=r address=127.0.0.1 port={port} {PASSPHRASE} \
         r.src ! decodebin ! videoconvert ! fakesink name=screen sync=true \
         r.src_1 ! decodebin ! audioconvert ! fakesink sync=true"
    ));
    let _sender = LocalEndpoint::start_sender(port, PASSPHRASE);
    receiver.wait_until(|| receiver.read_stat("screen", "rendered") > 30);
}

#[test]
fn sender_may_restart_with_another_codec() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::new(&format!(
        "rtplinksrc address=127.0.0.1 port={port} ! decodebin ! videoconvert ! {SINK} name=screen"
    ));
    let screen = receiver.element("screen").static_pad("sink").unwrap();
    let vp8 = "vp8enc deadline=1 ! rtpvp8pay";
    for (encoder, width) in [(FIXED_H264, 176), (vp8, 160), (FIXED_H264, 128)] {
        let _sender = LocalEndpoint::new(&format!(
            "videotestsrc is-live=true pattern=ball ! video/x-raw,width={width},height=96 ! \
             {encoder} ! rtplinksink port={port}"
        ));
        receiver.wait_until(|| {
            let caps = screen.current_caps();
            caps.is_some_and(|caps| caps.structure(0).unwrap().get("width") == Ok(width))
        });
        receiver.wait_for_video();
    }
}
