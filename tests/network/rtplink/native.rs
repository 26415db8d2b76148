//! `rtplinksink` with `rtplinksrc`: loss recovery, multiple streams, encryption, caller mode and multipath.

use std::time::Duration;

use gst::prelude::*;

use super::endpoint::Endpoint;
use super::local::{CAMERA, H264, LocalEndpoint, MICROPHONE, PASSPHRASE, SINK};
use crate::support::run_pipeline;
use ratelab::testing::common::find_free_port_pair;
use ratelab::testing::relay::Relay;

fn run_until_error(description: &str) -> String {
    run_pipeline(description).error.unwrap()
}

#[test]
fn all_packets_of_each_codec_are_recovered_unmodified_under_loss() {
    let codecs = [
        ("x264enc speed-preset=ultrafast", "rtph264pay"),
        ("vp8enc", "rtpvp8pay picture-id-mode=15-bit"),
        ("vp9enc", "rtpvp9pay"),
        (
            "x265enc speed-preset=ultrafast log-level=none",
            "rtph265pay",
        ),
        ("x263enc", "rtph263ppay"),
    ];
    for (encoder, payloader) in codecs {
        let port = find_free_port_pair();
        let relay = Relay::with_loss_period(port, 7);
        let receiver = LocalEndpoint::new(&format!(
            "rtplinksrc name=in address=127.0.0.1 port={port} latency=5000 ! {SINK} name=packets"
        ));
        let received = receiver.record_packets("packets");
        let sender = LocalEndpoint::new(&format!(
            "{CAMERA} ! valve name=gate drop=true ! adaptiveq encoder=\"{encoder}\" ! {payloader} mtu=300 seqnum-offset=65500 ! \
             rtplinksink name=out port={}",
            relay.port
        ));
        let sent = sender.record_packets("out");
        sender.element("gate").set_property("drop", false);
        // The relay also drops parity and probes, so the share of media that it drops varies.
        receiver.wait_until(|| receiver.read_stat("in", "packets-repaired") > 5);
        receiver.wait_until(|| received.lock().unwrap().len() >= 100);
        let received = received.lock().unwrap().clone();
        assert!(sent.lock().unwrap().starts_with(&received), "{encoder}");
        assert_eq!(receiver.read_stat("in", "packets-unrepaired"), 0);
    }
}

#[test]
fn encrypted_session_signals_caps_and_posts_stats_in_either_mode() {
    for (sender_properties, receiver_properties) in [
        ("host=::1", "address=::1"),
        ("mode=listener", "mode=caller"),
    ] {
        let port = find_free_port_pair();
        let common_properties = format!("port={port} {PASSPHRASE} stats-interval=100");
        let receiver = LocalEndpoint::new(&format!(
            "rtplinksrc name=in {receiver_properties} {common_properties} in.src ! decodebin ! video/x-raw ! {SINK} name=screen \
             in.src_1 ! decodebin ! audio/x-raw ! {SINK} name=speaker"
        ));
        let sender = LocalEndpoint::new(&format!(
            "{CAMERA} ! adaptiveq encoder=vp8enc ! rtpvp8pay ! rtplinksink name=out {sender_properties} {common_properties} sink::priority=2 \
             {MICROPHONE} ! out.sink_1"
        ));
        receiver.wait_for_video();
        receiver.wait_until(|| receiver.read_stat("speaker", "rendered") > 10);
        for (endpoint, name) in [(&sender, "out"), (&receiver, "in")] {
            let stats = endpoint.wait_for_message("-stats");
            let fields = [
                "bitrate",
                "round-trip",
                "loss",
                "residual-loss",
                "overhead",
                "delay",
                "freezes",
                "paths",
            ];
            assert!(
                fields
                    .iter()
                    .all(|field| stats.contains(&format!(" {field}="))),
                "{stats}"
            );
            assert!(
                !endpoint
                    .element(name)
                    .property::<String>("passphrase")
                    .contains("horse")
            );
        }
    }
}

#[test]
fn both_peers_report_wrong_or_missing_passphrase() {
    let cases = [
        ("passphrase=\"battery staple\"", ["another passphrase"; 2]),
        ("", ["has no passphrase", "this one has none"]),
    ];
    for (receiver_properties, expected) in cases {
        let port = find_free_port_pair();
        let endpoints = [
            LocalEndpoint::start_sender(port, PASSPHRASE),
            LocalEndpoint::start_receiver(port, &format!("name=in {receiver_properties}")),
        ];
        for ((endpoint, expected), name) in endpoints.iter().zip(expected).zip(["out: ", "in: "]) {
            assert!(endpoint.wait_for_message(expected).starts_with(name));
        }
    }
    for description in [
        "fakesrc ! rtplinksink passphrase=short",
        "rtplinksrc passphrase=\"\" ! fakesink",
    ] {
        assert!(run_until_error(description).contains("at least 10 characters"));
    }
}

#[test]
fn both_peers_post_messages_on_outage_and_recovery() {
    let port = find_free_port_pair();
    let relay = Relay::new(port);
    let (sender, receiver) = (
        LocalEndpoint::start_sender(relay.port, ""),
        LocalEndpoint::start_receiver(port, "name=in"),
    );
    receiver.wait_for_video();
    sender.wait_for_feedback("transport-wide");
    for (outage, text) in [
        (Duration::from_secs(3600), "lost"),
        (Duration::ZERO, "back"),
    ] {
        relay.start_outage(outage);
        sender.wait_for_message(&format!("out: The link is {text}"));
        receiver.wait_for_message(&format!("in: The link is {text}"));
    }
}

#[test]
fn stream_can_be_added_and_removed_while_playing() {
    let port = find_free_port_pair();
    let (receiver, sender) = (
        LocalEndpoint::start_receiver(port, "name=in"),
        LocalEndpoint::start_sender(port, ""),
    );
    let (source, sink) = (receiver.element("in"), sender.element("out"));
    for _ in 0..2 {
        receiver.wait_for_video();
        let microphone = gst::parse::bin_from_description(MICROPHONE, true).unwrap();
        sender.pipeline.add(&microphone).unwrap();
        microphone.link_pads(None, &sink, Some("sink_3")).unwrap();
        microphone.sync_state_with_parent().unwrap();
        receiver.wait_until(|| source.static_pad("src_3").is_some());
        let caps = source.static_pad("src_3").unwrap().current_caps().unwrap();
        assert_eq!(caps.structure(0).unwrap().get("encoding-name"), Ok("OPUS"));

        microphone.set_state(gst::State::Null).unwrap();
        sender.pipeline.remove(&microphone).unwrap();
        sink.release_request_pad(&sink.static_pad("sink_3").unwrap());
        receiver.wait_until(|| source.static_pad("src_3").is_none());
    }
    receiver.wait_for_video();
    assert!(sink.request_pad_simple("sink_16").is_none());
}

#[test]
fn paths_tolerates_missing_interface_and_is_mutable_while_playing() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::start_receiver(port, "name=in");
    let sender = LocalEndpoint::start_sender(port, "paths=absent0,127.0.0.2");
    sender.wait_for_message("Cannot send on the path `absent0`");
    receiver.wait_for_video();

    sender
        .element("out")
        .set_property("paths", format!("127.0.0.3@127.0.0.1:{port}"));
    let paths = || {
        format!(
            "{:?}",
            receiver
                .element("in")
                .property::<gst::Structure>("stats")
                .value("paths")
        )
    };
    receiver.wait_until(|| paths().contains("127.0.0.2") && paths().contains("127.0.0.3"));
    receiver.wait_for_video();
    assert_eq!(sender.stats().get::<gst::Array>("paths").unwrap().len(), 1);
    assert!(run_until_error("fakesrc ! rtplinksink paths=\"lo,wwan0@\"").contains("`wwan0@`"));
}

#[test]
fn pacer_child_properties_set_the_bitrate() {
    let sender = LocalEndpoint::new(&format!(
        "{CAMERA} ! {H264} ! rtplinksink name=out port={} pacer::overflow=drop pacer::bitrate=90000",
        find_free_port_pair()
    ));
    assert_eq!(sender.element("out").property::<u32>("bitrate"), 90_000);
    sender.wait_until(|| sender.stats().get("bitrate") == Ok(90_000_u32));
}

#[test]
fn loss_repaired_downstream_requests_no_key_frame() {
    let count_refresh_requests = |monitor: &str| {
        let port = find_free_port_pair();
        let relay = Relay::with_loss_period(port, 15);
        let receiver = LocalEndpoint::new(&format!(
            "rtplinksrc name=in address=127.0.0.1 port={port} ! {monitor} {SINK}"
        ));
        let _sender = LocalEndpoint::new(&format!(
            "{CAMERA} ! vqmfeedback ! rtplinksink recovery=none port={}",
            relay.port
        ));
        receiver.wait_until(|| receiver.read_stat("in", "packets-unrepaired") > 3);
        receiver.read_stat("in", "refresh-requests")
    };
    assert!(count_refresh_requests("") > 0);
    assert_eq!(
        count_refresh_requests(&format!(
            "vqmreporter name=monitor monitor.report_src ! {SINK} monitor.src !"
        )),
        0
    );
}

/// On a request for a key frame, `rtph264pay` sends the parameter sets with whatever frame is next.
#[test]
fn late_receiver_starts_at_a_key_frame_and_not_at_parameter_sets() {
    let port = find_free_port_pair();
    let sender = LocalEndpoint::new(&format!(
        "{CAMERA} ! x264enc name=encoder tune=zerolatency speed-preset=ultrafast key-int-max=60 ! \
         rtph264pay config-interval=1 ! rtplinksink name=out port={port}"
    ));
    let encoder_pad = sender.element("encoder").static_pad("src").unwrap();
    encoder_pad.add_probe(gst::PadProbeType::EVENT_UPSTREAM, |_, info| {
        match gst_video::ForceKeyUnitEvent::is(info.event().unwrap()) {
            true => gst::PadProbeReturn::Handled,
            false => gst::PadProbeReturn::Ok,
        }
    });
    sender.wait_until(|| sender.read_stat("out", "packets-sent") > 20);
    let receiver = LocalEndpoint::new(&format!(
        "rtplinksrc address=127.0.0.1 port={port} ! rtph264depay ! video/x-h264,alignment=au,stream-format=byte-stream ! appsink name=frames sync=false async=false"
    ));
    let frames = receiver
        .element("frames")
        .downcast::<gst_app::AppSink>()
        .unwrap();
    let first = frames
        .try_pull_sample(gst::ClockTime::from_seconds(60))
        .unwrap();
    let bytes = first.buffer().unwrap().map_readable().unwrap();
    assert!(bytes.windows(4).any(|start| start == [0, 0, 1, 0x65]));
}

#[test]
fn new_parameter_sets_stay_in_band_and_do_not_change_caps() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::start_receiver(port, "name=in");
    let sender = LocalEndpoint::new(&format!(
        "videotestsrc is-live=true ! capsfilter name=size caps=video/x-raw,format=I420,width=176,height=144 ! {H264} ! rtplinksink port={port}"
    ));
    receiver.wait_for_video();
    let caps = |element| receiver.element(element).pads()[0].current_caps().unwrap();
    let initial_caps = caps("in");
    sender
        .element("size")
        .set_property_from_str("caps", "video/x-raw,format=I420,width=320,height=240");
    receiver.wait_until(|| caps("screen").structure(0).unwrap().get("width") == Ok(320));
    receiver.wait_for_video();
    assert_eq!(caps("in"), initial_caps);
}
