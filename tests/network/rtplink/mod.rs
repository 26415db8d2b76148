//! `rtplinksink` and `rtplinksrc` on loopback and between network namespaces. The sans-I/O logic is
//! tested in `ratecontrol_proto::session`.

mod access;
mod addressing;
mod delivery;
mod endpoint;
mod local;
mod mtu;
mod namespace;
mod native;
mod peers;
mod roles;
mod stock;
mod stream_end;

use std::net::UdpSocket;

use endpoint::Endpoint;
use gst::prelude::*;
use local::{CAMERA, H264, LocalEndpoint};
use ratelab::testing::common;
use ratelab::testing::common::find_free_port_pair;

#[test]
fn receiver_can_start_late_and_restart() {
    let port = find_free_port_pair();
    let sender = LocalEndpoint::start_sender(port, "min-bitrate=50000");
    sender.wait_until(|| sender.stats().get::<u64>("packets-sent").unwrap() > 20);
    let receiver = LocalEndpoint::start_receiver(port, "");
    receiver.wait_for_video();
    sender.wait_for_feedback("transport-wide");

    drop(receiver);
    sender.wait_for_feedback("stopped");
    assert_eq!(sender.stats().get("bitrate"), Ok(50_000u32));
    let receiver = LocalEndpoint::start_receiver(port, "");
    sender.wait_for_feedback("transport-wide");
    receiver.wait_for_video();
}

#[test]
fn sender_can_start_late_and_restart() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::start_receiver(port, "");
    let sender = LocalEndpoint::start_sender(port, "");
    for _ in 0..2 {
        sender.wait_for_feedback("transport-wide");
        receiver.wait_for_video();
        sender.restart();
    }
}

#[test]
fn bidirectional_call_starts_with_one_pipeline_per_peer() {
    let ports = [find_free_port_pair(), find_free_port_pair()];
    let endpoints = [(0, 1), (1, 0)].map(|(local_index, remote_index)| {
        LocalEndpoint::new(&format!(
            "{CAMERA} ! {H264} ! rtplinksink port={} \
             rtplinksrc address=127.0.0.1 port={} ! decodebin ! fakesink name=screen sync=true",
            ports[remote_index], ports[local_index]
        ))
    });
    endpoints.iter().for_each(LocalEndpoint::wait_for_video);
}

#[test]
fn invalid_datagrams_do_not_stop_the_receiver() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::start_receiver(port, "");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for datagram in [&b""[..], b"hello", &[0x80; 40], &[0x81, 0xc9, 0xff, 0xff]] {
        for port in [port, port + 1] {
            socket.send_to(datagram, ("127.0.0.1", port)).unwrap();
        }
    }
    let sender = LocalEndpoint::start_sender(port, "");
    sender.wait_for_feedback("transport-wide");
    receiver.wait_for_video();
}

#[test]
fn decodebin_decodes_x263enc_stream() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::new(&format!(
        "rtplinksrc address=127.0.0.1 port={port} encoding-name=H263-1998 ! decodebin ! \
         fakesink name=screen sync=false"
    ));
    let sender = LocalEndpoint::new(&format!(
        "{CAMERA} ! x263enc ! rtph263ppay ! rtplinksink name=out port={port}"
    ));
    sender.wait_for_feedback("transport-wide");
    receiver.wait_for_video();
}

#[test]
fn non_live_source_reaches_eos_without_a_receiver() {
    let pipeline = common::launch(&format!(
        "videotestsrc num-buffers=10 ! {H264} ! rtplinksink port={}",
        find_free_port_pair()
    ));
    assert_eq!(common::play(&pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn bind_error_names_the_port() {
    let port = find_free_port_pair();
    let _bound_socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
    for description in [
        format!("rtplinksrc address=127.0.0.1 port={port} ! fakesink"),
        format!("{CAMERA} ! {H264} ! rtplinksink bind-port={port}"),
    ] {
        let pipeline = common::launch(&description);
        assert!(pipeline.set_state(gst::State::Ready).is_err());
        let bus = pipeline.bus().unwrap();
        let expected = format!("Cannot listen on port {port}");
        assert!(bus.iter().any(|message| {
            matches!(message.view(), gst::MessageView::Error(error) if error.error().message().contains(&expected))
        }));
        pipeline.set_state(gst::State::Null).unwrap();
    }
}
