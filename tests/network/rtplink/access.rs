//! Access control: `passphrase`, `passphrase-file` and `insecure`.

use gst::prelude::*;

use super::endpoint::{Endpoint, run_concurrently};
use super::local::{CAMERA, FIXED_H264, H264_CAPS, LocalEndpoint, PASSPHRASE, VIDEO_SINK};
use super::namespace::{CLIENT_IPV4, SERVER_IPV4, check_namespace_support, create_hosts};
use super::roles::{Listener, describe_receiver, describe_sender};
use ratelab::testing::common::{self, find_free_port_pair};

const INSECURE_ERROR_SUBSTRINGS: &[&str] = &["passphrase", "insecure=true"];

/// The error with which both elements must fail the change from NULL to READY.
fn collect_start_errors(properties: &str) -> [String; 2] {
    ["rtplinksink", "rtplinksrc"].map(|factory| {
        let port = find_free_port_pair();
        let pipeline = common::launch(&format!("{factory} port={port} {properties} fakesink"));
        let result = pipeline.set_state(gst::State::Ready);
        let message = pipeline
            .bus()
            .unwrap()
            .pop_filtered(&[gst::MessageType::Error]);
        pipeline.set_state(gst::State::Null).unwrap();
        assert!(result.is_err(), "{factory} {properties}");
        match message.as_ref().map(|message| message.view()) {
            Some(gst::MessageView::Error(error)) => error.error().to_string(),
            _ => panic!("{factory} {properties} posted no error"),
        }
    })
}

#[test]
fn placeholder_passphrase_is_refused() {
    for error in collect_start_errors("passphrase=change-these-words") {
        assert!(error.contains("placeholder"), "{error}");
    }
}

#[test]
fn first_line_of_a_passphrase_file_is_the_passphrase() {
    let contents = [
        "correct horse",
        "correct horse\n",
        "\u{feff}correct horse\r\nsecond line\r\n",
    ];
    run_concurrently(contents, |content| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        let from_file = format!("passphrase-file={}", file.path().display());
        for (sender_properties, receiver_properties) in
            [(&*from_file, PASSPHRASE), (PASSPHRASE, &*from_file)]
        {
            let port = find_free_port_pair();
            let receiver = LocalEndpoint::start_receiver(port, receiver_properties);
            let _sender = LocalEndpoint::start_sender(port, sender_properties);
            receiver.wait_for_frames(3);
        }
    });
}

#[test]
fn unusable_passphrase_file_is_an_error() {
    let directory = tempfile::tempdir().unwrap();
    for (name, content, properties, expected) in [
        ("missing", None, "", "passphrase"),
        ("empty", Some(""), "", "passphrase"),
        ("short", Some("short\n"), "", "at least 10 characters"),
        ("template", Some("change-these-words\n"), "", "placeholder"),
        (
            "valid",
            Some("battery staple\n"),
            PASSPHRASE,
            "passphrase-file",
        ),
    ] {
        let path = directory.path().join(name);
        if let Some(content) = content {
            std::fs::write(&path, content).unwrap();
        }
        for error in
            collect_start_errors(&format!("passphrase-file={} {properties}", path.display()))
        {
            assert!(error.contains(expected), "{name}: {error}");
        }
    }
}

#[test]
fn caller_without_a_passphrase_does_not_start_off_loopback() {
    if !check_namespace_support() {
        return;
    }
    let (client, _server) = create_hosts();
    for role in Listener::ALL {
        let caller = client.launch_pipeline(&role.describe_caller(SERVER_IPV4, ""));
        assert!(!caller.reached_ready, "{role:?}");
        let error = caller.wait_for_match(|message| message.has_name("error"));
        let text = error.get::<&str>("text").unwrap();
        assert!(
            INSECURE_ERROR_SUBSTRINGS
                .iter()
                .all(|substring| text.contains(substring)),
            "{text}"
        );
    }
}

#[test]
fn listener_without_a_passphrase_accepts_only_loopback_peers() {
    if !check_namespace_support() {
        return;
    }
    run_concurrently(Listener::ALL, |role| {
        let (client, server) = create_hosts();
        let listener = server.launch_pipeline(&role.describe_listener(""));
        let remote = client.launch_pipeline(&role.describe_caller(SERVER_IPV4, "insecure=true"));
        listener.wait_for_warning(INSECURE_ERROR_SUBSTRINGS);
        remote.wait_for_warning(INSECURE_ERROR_SUBSTRINGS);
        let refused = listener.wait_for_peer_event("refused");
        assert_eq!(refused.address.ip().to_string(), CLIENT_IPV4);
        assert_eq!(refused.reason.as_deref(), Some("insecure"));
        assert_eq!(listener.frame_count(), 0);

        let local = server.launch_pipeline(&role.describe_caller("127.0.0.1", ""));
        role.select_receiver(&listener, &local).wait_for_video();
        assert_eq!(remote.frame_count(), 0);
        assert_eq!(remote.find_peer_events("connected"), []);
        let peers = listener.find_peer_events("connected");
        assert!(
            !peers.is_empty() && peers.iter().all(|peer| peer.address.ip().is_loopback()),
            "{peers:?}"
        );
    });
}

#[test]
fn stock_sender_off_loopback_needs_insecure() {
    if !check_namespace_support() {
        return;
    }
    let (client, server) = create_hosts();
    let _sender = client.launch_pipeline(&format!(
        "{CAMERA} ! {FIXED_H264} ! udpsink host={SERVER_IPV4} port=5004"
    ));
    let receiver = server.launch_pipeline(&describe_receiver(""));
    receiver.wait_for_warning(INSECURE_ERROR_SUBSTRINGS);
    assert_eq!(receiver.frame_count(), 0);
    drop(receiver);
    server
        .launch_pipeline(&describe_receiver("insecure=true"))
        .wait_for_video();
}

#[test]
fn insecure_allows_multicast_and_a_stock_receiver() {
    if !check_namespace_support() {
        return;
    }
    let group = "239.255.0.1";
    let cases = [
        (
            group,
            describe_receiver(&format!("address={group} insecure=true")),
        ),
        (
            SERVER_IPV4,
            format!("udpsrc port=5004 caps={H264_CAPS} ! {VIDEO_SINK}"),
        ),
    ];
    run_concurrently(cases, |(host, description)| {
        let (client, server) = create_hosts();
        let receiver = server.launch_pipeline(&description);
        let _sender =
            client.launch_pipeline(&describe_sender(&format!("host={host} insecure=true")));
        receiver.wait_for_video();
    });
}
