//! `RateControlPeer` messages, `connected`, second peers and path failures.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use gst::prelude::*;
use rand::{RngCore, SeedableRng};

use super::endpoint::{Endpoint, PeerEvent, run_concurrently};
use super::local::{LocalEndpoint, PASSPHRASE};
use super::roles::{Listener, describe_receiver, describe_sender};
use ratelab::testing::common::find_free_port_pair;
use ratelab::testing::relay::Relay;

const LONG_OUTAGE: Duration = Duration::from_secs(3600);

fn build_event(port: u16, reason: Option<&str>) -> PeerEvent {
    PeerEvent {
        address: SocketAddr::from(([127, 0, 0, 1], port)),
        reason: reason.map(str::to_owned),
    }
}

#[test]
fn both_peers_post_connected_and_disconnected() {
    let cases = [
        (true, ""),
        (true, PASSPHRASE),
        (false, ""),
        (false, PASSPHRASE),
    ];
    run_concurrently(cases, |(sender_closes, security)| {
        let (port, bind_port) = (find_free_port_pair(), find_free_port_pair());
        let receiver = LocalEndpoint::new_stopped(&describe_receiver(&format!(
            "address=127.0.0.1 port={port} {security}"
        )));
        let sender = LocalEndpoint::new_stopped(&describe_sender(&format!(
            "port={port} bind-port={bind_port} {security}"
        )));
        let (closing, remaining, element, peer_port) = match sender_closes {
            true => (&sender, &receiver, receiver.element("in"), bind_port),
            false => (&receiver, &sender, sender.element("out"), port),
        };
        assert!(!element.property::<bool>("connected"));
        let notified = Arc::<Mutex<Vec<bool>>>::default();
        let values = notified.clone();
        element.connect_notify(Some("connected"), move |element, _| {
            values.lock().unwrap().push(element.property("connected"));
        });

        receiver.start();
        sender.start();
        assert_eq!(
            receiver.wait_for_peer_event("connected"),
            build_event(bind_port, None)
        );
        assert_eq!(
            sender.wait_for_peer_event("connected"),
            build_event(port, None)
        );
        remaining.wait_until(|| *notified.lock().unwrap() == [true]);

        closing.pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!(
            remaining.wait_for_peer_event("disconnected"),
            build_event(peer_port, Some("closed"))
        );
        remaining.wait_until(|| *notified.lock().unwrap() == [true, false]);
    });
}

#[test]
fn both_peers_post_timeout_and_reconnection() {
    run_concurrently(
        Listener::combine_with(["", PASSPHRASE]),
        |(role, security)| {
            let port = find_free_port_pair();
            let relay = Relay::new(port);
            let listener = LocalEndpoint::new(
                &role.describe_loopback_listener(&format!("port={port} {security}")),
            );
            let caller = LocalEndpoint::new(
                &role.describe_caller("127.0.0.1", &format!("port={} {security}", relay.port)),
            );
            let endpoints = [&listener, &caller];
            let peers = endpoints.map(|endpoint| endpoint.wait_for_peer_event("connected"));

            relay.start_outage(LONG_OUTAGE);
            for (endpoint, peer) in endpoints.iter().zip(peers) {
                assert_eq!(
                    endpoint.wait_for_peer_event("disconnected"),
                    build_event(peer.address.port(), Some("timeout"))
                );
            }
            relay.start_outage(Duration::ZERO);
            for endpoint in endpoints {
                endpoint.wait_until(|| endpoint.find_peer_events("connected").len() >= 2);
            }
            role.select_receiver(&listener, &caller).wait_for_video();
        },
    );
}

#[test]
fn second_peer_is_refused_until_first_disconnects() {
    run_concurrently(
        Listener::combine_with(["", PASSPHRASE]),
        |(role, security)| {
            let port = find_free_port_pair();
            let relay = Relay::new(port);
            let start_caller = |port| {
                LocalEndpoint::new(
                    &role.describe_caller("127.0.0.1", &format!("port={port} {security}")),
                )
            };
            let listener = LocalEndpoint::new(
                &role.describe_loopback_listener(&format!("port={port} {security}")),
            );
            let first = start_caller(relay.port);
            role.select_receiver(&listener, &first).wait_for_video();

            let second = start_caller(port);
            listener.wait_for_warning(&["is in use"]);
            second.wait_for_warning(&["is in use"]);
            let refused = listener.wait_for_peer_event("refused");
            assert_eq!(refused.reason.as_deref(), Some("busy"));
            role.select_receiver(&listener, &first).wait_for_video();
            assert_eq!(second.frame_count(), 0);
            assert_eq!(second.find_peer_events("connected"), []);
            assert_eq!(first.find_warnings(&["is in use"]), [""; 0]);
            let has_connected = || {
                let peers = listener.find_peer_events("connected");
                peers.iter().any(|peer| peer.address == refused.address)
            };
            assert!(!has_connected());

            relay.start_outage(LONG_OUTAGE);
            listener.wait_until(has_connected);
            let disconnected = listener.wait_for_peer_event("disconnected");
            assert_eq!(
                disconnected.address,
                listener.wait_for_peer_event("connected").address
            );
            assert!(
                matches!(disconnected.reason.as_deref(), Some("timeout" | "replaced")),
                "{disconnected:?}"
            );
            role.select_receiver(&listener, &second).wait_for_video();
        },
    );
}

#[test]
fn peer_with_another_passphrase_is_posted_as_refused() {
    run_concurrently(Listener::ALL, |role| {
        let port = find_free_port_pair();
        let listener = LocalEndpoint::new(
            &role.describe_loopback_listener(&format!("port={port} {PASSPHRASE}")),
        );
        let caller = LocalEndpoint::new(&role.describe_caller(
            "127.0.0.1",
            &format!("port={port} passphrase=battery-staple"),
        ));
        assert_eq!(
            listener.wait_for_peer_event("refused").reason.as_deref(),
            Some("passphrase")
        );
        for endpoint in [listener, caller] {
            assert_eq!(endpoint.find_peer_events("connected"), []);
            assert_eq!(endpoint.frame_count(), 0);
        }
    });
}

#[test]
fn media_continues_without_a_return_path() {
    run_concurrently(["", PASSPHRASE], |security| {
        let port = find_free_port_pair();
        let relay = Relay::new(port);
        let receiver = LocalEndpoint::start_receiver(port, security);
        let sender =
            LocalEndpoint::new(&describe_sender(&format!("port={} {security}", relay.port)));
        sender.wait_for_feedback("transport-wide");
        relay.block_return_path();
        sender.wait_for_feedback("stopped");
        // 12 s, which exceeds the sender's peer timeout.
        receiver.wait_for_frames(360);
    });
}

#[test]
fn random_datagrams_during_a_call_cause_no_warning() {
    run_concurrently(["", PASSPHRASE], |security| {
        let (port, bind_port) = (find_free_port_pair(), find_free_port_pair());
        let receiver = LocalEndpoint::start_receiver(port, security);
        let sender = LocalEndpoint::new(&describe_sender(&format!(
            "port={port} bind-port={bind_port} {security}"
        )));
        receiver.wait_for_video();
        let collect_reports = || {
            [&sender, &receiver].map(|endpoint| {
                let mut warnings = endpoint.find_warnings(&[]);
                // CPU load can cause this warning.
                warnings.retain(|text| !text.contains("The link is lost"));
                (warnings, endpoint.find_peer_events("refused"))
            })
        };
        let expected = collect_reports();

        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for length in [1, 2, 12, 33, 49, 64, 200, 1200] {
            for first_byte in 0..=u8::MAX {
                let mut datagram = vec![first_byte; length];
                rng.fill_bytes(&mut datagram[1..]);
                for port in [port, bind_port] {
                    socket.send_to(&datagram, ("127.0.0.1", port)).unwrap();
                }
                if first_byte % 64 == 0 {
                    // Keeps the sockets' receive buffers from overflowing.
                    receiver.wait_for_frames(1);
                }
            }
        }
        receiver.wait_for_video();
        assert_eq!(collect_reports(), expected);
    });
}
