//! The `mtu` of `rtplinksink`, on paths that drop large packets.

use super::endpoint::{Endpoint, run_concurrently};
use super::local::{H264_CAPS, HIGH_RATE, LocalEndpoint, PASSPHRASE, VIDEO_SINK};
use super::namespace::{SERVER_IPV4, SERVER_IPV6, check_namespace_support, create_hosts};
use super::roles::describe_receiver;
use ratelab::testing::common::find_free_port_pair;

const DEFAULT_MTU: usize = 1280;
/// 20 bytes of IPv4, 8 of UDP and 12 of RTP.
const HEADER_SIZE: usize = 40;

/// Frames of about 4 kB. A `frame_count` of -1 is unlimited.
fn describe_large_frames(frame_count: i32) -> String {
    format!(
        "videotestsrc is-live=true pattern=snow num-buffers={frame_count} ! \
         video/x-raw,format=I420,width=176,height=144,framerate=30/1 ! \
         x264enc tune=zerolatency speed-preset=ultrafast threads=1 bitrate=1000 key-int-max=15 ! \
         rtph264pay config-interval=1"
    )
}

#[test]
fn all_frames_cross_a_path_of_the_configured_mtu() {
    if !check_namespace_support() {
        return;
    }
    let udp_input =
        format!("! udpsink host=127.0.0.1 port=6000 async=false udpsrc port=6000 caps={H264_CAPS}");
    let cases = [
        ("", SERVER_IPV4, "insecure=true", None),
        ("", SERVER_IPV6, PASSPHRASE, None),
        ("", SERVER_IPV4, PASSPHRASE, Some(600)),
        ("mtu=9000", SERVER_IPV4, "insecure=true", None),
        ("mtu=9000", SERVER_IPV6, PASSPHRASE, None),
        (&udp_input, SERVER_IPV6, PASSPHRASE, None),
    ];
    run_concurrently(cases, |(upstream, host, security, mtu)| {
        let (client, server) = create_hosts();
        server.drop_packets_over(mtu.unwrap_or(DEFAULT_MTU));
        let mtu_property = mtu.map(|mtu| format!("mtu={mtu}")).unwrap_or_default();
        let receiver =
            server.launch_pipeline(&describe_receiver(&format!("latency=5000 {security}")));
        let _sender = client.launch_pipeline(&format!(
            "{} {upstream} ! rtplinksink host={host} {security} {HIGH_RATE} {mtu_property}",
            describe_large_frames(30)
        ));
        receiver
            .wait_until(|| receiver.frame_count() == 30 || server.count_oversized_packets() > 0);
        assert_eq!(server.count_oversized_packets(), 0);
    });
}

#[test]
fn fec_and_rtx_packets_fit_the_mtu() {
    if !check_namespace_support() {
        return;
    }
    let cases = [("fec", ""), ("fec", "mtu=9000"), ("resend", "mtu=9000")];
    run_concurrently(cases, |(recovery, payloader_properties)| {
        let (client, server) = create_hosts();
        server.drop_packets_over(DEFAULT_MTU);
        server.add_input_rules("meta l4proto udp numgen inc mod 20 == 19 drop");
        let receiver = server.launch_pipeline(&describe_receiver(&format!(
            "latency=1000 stats-interval=100 {PASSPHRASE}"
        )));
        let _sender = client.launch_pipeline(&format!(
            "{} {payloader_properties} ! rtplinksink host={SERVER_IPV6} recovery={recovery} {PASSPHRASE} {HIGH_RATE}",
            describe_large_frames(-1)
        ));
        receiver.wait_for_match(|stats| {
            stats
                .get::<u64>("packets-repaired")
                .is_ok_and(|count| count > 3)
        });
        receiver.wait_for_frames(3);
        assert_eq!(server.count_oversized_packets(), 0);
    });
}

#[test]
fn mtu_above_that_of_the_path_is_named_in_a_warning() {
    if !check_namespace_support() {
        return;
    }
    let cases = [
        (true, SERVER_IPV4, "insecure=true"),
        (true, SERVER_IPV6, PASSPHRASE),
        (false, SERVER_IPV4, PASSPHRASE),
        (false, SERVER_IPV6, "insecure=true"),
    ];
    run_concurrently(cases, |(drops_silently, host, security)| {
        let (client, server) = create_hosts();
        if drops_silently {
            server.drop_packets_over(DEFAULT_MTU);
        } else {
            for host in [&client, &server] {
                host.run_script(&format!("ip link set eth0 mtu {DEFAULT_MTU}"));
            }
        }
        let _receiver = server.launch_pipeline(&describe_receiver(security));
        let sender = client.launch_pipeline(&format!(
            "{} ! rtplinksink host={host} mtu=1500 {security} {HIGH_RATE}",
            describe_large_frames(-1)
        ));
        sender.wait_for_warning(&["mtu=1500"]);
    });
}

#[test]
fn stock_receiver_gets_unfragmented_packets() {
    run_concurrently(
        [("", false), ("mtu=9000", true)],
        |(payloader_properties, is_oversized)| {
            let port = find_free_port_pair();
            let receiver = LocalEndpoint::new(&format!(
                "udpsrc address=127.0.0.1 port={port} mtu=10000 caps={H264_CAPS} ! identity name=packets ! {VIDEO_SINK}"
            ));
            let packets = receiver.record_packets("packets");
            let sender = LocalEndpoint::new(&format!(
                "{} {payloader_properties} ! rtplinksink port={port} {HIGH_RATE}",
                describe_large_frames(-1)
            ));
            receiver.wait_for_frames(45);
            let max_payload_size = packets
                .lock()
                .unwrap()
                .iter()
                .map(|(_, payload)| payload.len())
                .max();
            assert_eq!(
                max_payload_size.unwrap() + HEADER_SIZE > DEFAULT_MTU,
                is_oversized
            );
            if is_oversized {
                sender.wait_for_warning(&["payloader", "mtu"]);
                receiver.wait_for_video();
            }
            assert_eq!(
                sender.find_warnings(&["payloader", "mtu"]).len(),
                usize::from(is_oversized)
            );
        },
    );
}
