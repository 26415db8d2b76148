//! Interoperability of `rtplinksink` and `rtplinksrc` with a stock `rtpbin`.

use std::net::UdpSocket;
use std::time::Duration;

use gst::prelude::*;

use super::endpoint::Endpoint;
use super::local::{CAMERA, H264, LocalEndpoint, VIDEO_SINK};
use crate::support::TWCC_EXTENSION;
use ratelab::testing::common::find_free_port_pair;
use ratelab::testing::relay::Relay;

const RTX_PAYLOAD_TYPE_MAP: &str = "payload-type-map=\"application/x-rtp-pt-map,96=(uint)97\"";

#[test]
fn sink_uses_twcc_or_receiver_reports_from_stock_receiver() {
    for (extension, kind) in [(TWCC_EXTENSION, "transport-wide"), ("", "receiver-reports")] {
        let port = find_free_port_pair();
        let (rtcp_port, feedback_port) = (port + 1, find_free_port_pair());
        let receiver = LocalEndpoint::new(&format!(
            "rtpbin name=r rtp-profile=avpf udpsrc address=127.0.0.1 port={port} \
             caps=\"application/x-rtp,media=video,clock-rate=90000,encoding-name=H264,payload=96{extension}\" ! \
             r.recv_rtp_sink_0 udpsrc address=127.0.0.1 port={rtcp_port} ! r.recv_rtcp_sink_0 \
             r.send_rtcp_src_0 ! udpsink host=127.0.0.1 port={feedback_port} sync=false async=false r. ! {VIDEO_SINK}"
        ));
        let sender = LocalEndpoint::start_sender(port, &format!("bind-port={feedback_port}"));
        sender.wait_for_feedback(kind);
        receiver.wait_for_video();
    }
}

#[test]
fn stock_sender_gets_twcc_with_pacer_before_or_after_rtpbin() {
    for (upstream_pacer, downstream_pacer) in
        [("ratepacer name=out !", ""), ("", "ratepacer name=out !")]
    {
        let port = find_free_port_pair();
        let (rtcp_port, feedback_port) = (port + 1, find_free_port_pair());
        let receiver =
            LocalEndpoint::start_receiver(port, &format!("feedback-port={feedback_port}"));
        let sender = LocalEndpoint::new(&format!(
            "rtpbin name=r rtp-profile=avpf {CAMERA} ! {H264} ! {upstream_pacer} \
             capsfilter caps=\"application/x-rtp{TWCC_EXTENSION}\" ! r.send_rtp_sink_0 \
             r.send_rtp_src_0 ! {downstream_pacer} udpsink host=127.0.0.1 port={port} \
             r.send_rtcp_src_0 ! udpsink host=127.0.0.1 port={rtcp_port} sync=false async=false \
             udpsrc address=127.0.0.1 port={feedback_port} ! r.recv_rtcp_sink_0"
        ));
        sender.wait_for_feedback("transport-wide");
        receiver.wait_for_video();
    }
}

#[test]
fn sink_retransmits_on_nack_from_stock_receiver() {
    for rtx_payload_type in [0, 97] {
        let (port, feedback_port) = (find_free_port_pair(), find_free_port_pair());
        let (rtcp_port, relay) = (port + 1, Relay::with_loss_period(port, 10));
        let receiver = LocalEndpoint::new(&format!(
            "rtpsession name=r rtp-profile=avpf rtcp-min-interval=100000000 bandwidth=1000000 udpsrc address=127.0.0.1 port={port} \
             caps=\"application/x-rtp,media=video,clock-rate=90000,encoding-name=H264,payload=96,rtcp-fb-nack=true\" ! \
             r.recv_rtp_sink udpsrc address=127.0.0.1 port={rtcp_port} ! r.recv_rtcp_sink \
             r.send_rtcp_src ! udpsink host=127.0.0.1 port={feedback_port} sync=false async=false \
             r.recv_rtp_src ! rtprtxreceive name=rtx {RTX_PAYLOAD_TYPE_MAP} ! rtpssrcdemux ! application/x-rtp ! \
             rtpjitterbuffer name=buffer do-retransmission=true latency=1000 ! {VIDEO_SINK}"
        ));
        let _sender = LocalEndpoint::start_sender(
            relay.port,
            &format!("bind-port={feedback_port} rtx-payload-type={rtx_payload_type}"),
        );
        let packets = receiver.record_packets("buffer");
        let is_reordered =
            |pair: &&[(u16, Vec<u8>)]| (pair[1].0.wrapping_sub(pair[0].0) as i16) < 0;
        receiver.wait_until(|| {
            packets
                .lock()
                .unwrap()
                .windows(2)
                .filter(is_reordered)
                .count()
                > 3
        });
        receiver.wait_for_video();
        let rtx_count = receiver
            .element("rtx")
            .property::<u32>("num-rtx-assoc-packets");
        assert_eq!(rtx_count > 0, rtx_payload_type > 0);
    }
}

#[test]
fn source_sends_nack_to_stock_sender_and_accepts_rtx() {
    let (port, feedback_port) = (find_free_port_pair(), find_free_port_pair());
    let relay = Relay::with_loss_period(port, 10);
    let receiver = LocalEndpoint::start_receiver(
        port,
        &format!("name=in feedback-port={feedback_port} latency=1000"),
    );
    let _sender = LocalEndpoint::new(&format!(
        "rtpbin name=r rtp-profile=avpf {CAMERA} ! {H264} ! rtprtxsend {RTX_PAYLOAD_TYPE_MAP} ! r.send_rtp_sink_0 \
         r.send_rtp_src_0 ! udpsink host=127.0.0.1 port={} \
         udpsrc address=127.0.0.1 port={feedback_port} ! r.recv_rtcp_sink_0",
        relay.port
    ));
    receiver.wait_until(|| receiver.read_stat("in", "packets-repaired") > 8);
    receiver.wait_for_video();
}

#[test]
fn other_payload_type_or_ssrc_is_acknowledged_and_discarded() {
    let audio = "audiotestsrc is-live=true ! mulawenc ! rtppcmupay ! funnel.";
    for (muxer, audio_branch) in [
        ("rtpulpfecenc pt=122 percentage=50", ""),
        ("rtpfunnel name=funnel", audio),
    ] {
        let port = find_free_port_pair();
        let receiver = LocalEndpoint::start_receiver(port, "");
        let sender = LocalEndpoint::new(&format!(
            "{CAMERA} ! {H264} ! {muxer} ! rtplinksink name=out port={port} {audio_branch}"
        ));
        sender.wait_for_feedback("transport-wide");
        receiver.wait_for_video();
        receiver.wait_for_video();
        assert_eq!(sender.read_stat("out", "packets-lost"), 0);
    }
}

#[test]
fn source_accepts_new_ssrc_at_each_key_frame() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::new(&format!(
        "rtplinksrc address=127.0.0.1 port={port} encoding-name=VP8 latency=2000 ! fakesink name=packets sync=false async=false"
    ));
    let (packets, socket) = (
        receiver.record_packets("packets"),
        UdpSocket::bind("127.0.0.1:0").unwrap(),
    );
    for frame in 0..30_u8 {
        let (ssrc, descriptor) = (frame / 5, if frame % 5 == 0 { 0x10 } else { 0 });
        let packet = [
            0x80,
            0xe0,
            40 * ssrc,
            frame,
            0,
            0,
            frame,
            0,
            0,
            0,
            1,
            ssrc,
            descriptor,
            0,
        ];
        socket.send_to(&packet, ("127.0.0.1", port)).unwrap();
        receiver.wait_until(|| packets.lock().unwrap().len() > usize::from(frame));
    }
}

#[test]
fn source_supports_rtcp_mux() {
    let port = find_free_port_pair();
    let (_receiver, socket) = (
        LocalEndpoint::start_receiver(port, ""),
        UdpSocket::bind("127.0.0.1:0").unwrap(),
    );
    socket.connect(("127.0.0.1", port)).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(50)))
        .unwrap();
    let report = [&[0x80, 200, 0, 6, 0, 0, 0, 7][..], b"..NTP!..", &[0; 12]].concat();
    let is_echoed = |sequence: u16| {
        let [high, low] = sequence.to_be_bytes();
        socket
            .send(&[0x80, 0xe0, high, low, 0, 0, 0, 0, 0, 0, 0, 7, 0x67, 0])
            .unwrap();
        socket.send(&report).unwrap();
        let mut response = [0; 1500];
        // The LSR field of a report block is the middle 32 bits of the last sender report's NTP timestamp.
        socket.recv(&mut response).is_ok()
            && response[..2] == [0x81, 201]
            && response[24..28] == *b"NTP!"
    };
    assert!((0..1000).any(is_echoed));
}
