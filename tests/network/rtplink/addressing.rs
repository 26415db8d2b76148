//! Host names, address families and firewalls.

use std::time::{Duration, Instant};

use super::endpoint::{Endpoint, run_concurrently};
use super::local::{LocalEndpoint, PASSPHRASE};
use super::namespace::{
    CLIENT_IPV4, CLIENT_IPV6, SERVER_IPV4, SERVER_IPV6, check_namespace_support, create_hosts,
};
use super::roles::Listener;
use ratelab::testing::common::find_free_port_pair;

const SERVER_NAME: &str = "server.test";
const SECOND_IPV4: &str = "192.0.2.3";
const SECOND_IPV6: &str = "2001:db8::3";

/// The warning is expected within 3 s. The 10 s limit allows for CPU load.
#[track_caller]
fn assert_no_response_warning(caller: &impl Endpoint, host: &str) {
    let start = Instant::now();
    caller.wait_for_warning(&["No response from", host]);
    assert!(
        start.elapsed() < Duration::from_secs(10),
        "{:?}",
        start.elapsed()
    );
}

#[test]
fn caller_warns_of_a_closed_port() {
    run_concurrently(
        Listener::combine_with(["", PASSPHRASE]),
        |(role, security)| {
            let properties = format!("port={} {security}", find_free_port_pair());
            let caller = LocalEndpoint::new(&role.describe_caller("127.0.0.1", &properties));
            assert_no_response_warning(&caller, "127.0.0.1");
        },
    );
}

#[test]
fn caller_warns_of_an_unreachable_host() {
    if !check_namespace_support() {
        return;
    }
    let (client, _server) = create_hosts();
    run_concurrently(
        Listener::combine_with(["insecure=true", PASSPHRASE]),
        |(role, security)| {
            let caller = client.launch_pipeline(&role.describe_caller(SECOND_IPV4, security));
            assert_no_response_warning(&caller, SECOND_IPV4);
        },
    );
}

#[test]
fn listener_replies_from_the_destination_address_of_the_request() {
    if !check_namespace_support() {
        return;
    }
    let cases = [
        (SECOND_IPV4, "insecure=true"),
        (SECOND_IPV4, PASSPHRASE),
        (SECOND_IPV6, PASSPHRASE),
    ];
    run_concurrently(Listener::ALL, |role| {
        let (client, server) = create_hosts();
        // The kernel selects neither a secondary nor a deprecated address as the source.
        server.run_script(&format!(
            "ip address add {SECOND_IPV4}/24 dev eth0
             ip address add {SECOND_IPV6}/64 dev eth0 nodad preferred_lft 0"
        ));
        client.add_input_rules("ct state established accept; meta l4proto udp drop");
        for (address, security) in cases {
            let properties = format!("{security} stats-interval=100");
            let listener = server.launch_pipeline(&role.describe_listener(&properties));
            let caller = client.launch_pipeline(&role.describe_caller(address, &properties));
            role.select_receiver(&listener, &caller).wait_for_frames(3);
            role.select_sender(&listener, &caller)
                .wait_for_match(|stats| stats.get("feedback") == Ok("transport-wide"));
        }
    });
}

#[test]
fn default_listener_accepts_both_address_families() {
    if !check_namespace_support() {
        return;
    }
    let addresses = [(SERVER_IPV4, CLIENT_IPV4), (SERVER_IPV6, CLIENT_IPV6)];
    run_concurrently(
        Listener::combine_with(addresses),
        |(role, (server_address, client_address))| {
            let (client, server) = create_hosts();
            let listener = server.launch_pipeline(&role.describe_listener(PASSPHRASE));
            let caller = client.launch_pipeline(&role.describe_caller(server_address, PASSPHRASE));
            role.select_receiver(&listener, &caller).wait_for_frames(3);
            for (endpoint, expected) in [(&listener, client_address), (&caller, server_address)] {
                assert_eq!(
                    endpoint
                        .wait_for_peer_event("connected")
                        .address
                        .ip()
                        .to_string(),
                    expected
                );
            }
        },
    );
}

#[test]
fn caller_resolves_host_again_after_failure_and_address_change() {
    if !check_namespace_support() {
        return;
    }
    run_concurrently(Listener::ALL, |role| {
        let (client, server) = create_hosts();
        let listener = server.launch_pipeline(&role.describe_listener(PASSPHRASE));
        let caller = client.launch_pipeline(&role.describe_caller(SERVER_NAME, PASSPHRASE));
        let receiver = role.select_receiver(&listener, &caller);
        caller.wait_for_warning(&["Cannot resolve", SERVER_NAME]);
        client.set_host_addresses(SERVER_NAME, &[SERVER_IPV4]);
        receiver.wait_for_video();

        server.run_script(&format!(
            "ip address delete {SERVER_IPV4}/24 dev eth0
             ip address add {SECOND_IPV4}/24 dev eth0"
        ));
        client.set_host_addresses(SERVER_NAME, &[SECOND_IPV4]);
        caller.wait_until(|| {
            let peers = caller.find_peer_events("connected");
            peers
                .iter()
                .any(|peer| peer.address.ip().to_string() == SECOND_IPV4)
        });
        receiver.wait_for_video();
    });
}

#[test]
fn dual_stack_name_connects_from_an_ipv6_only_host() {
    if !check_namespace_support() {
        return;
    }
    run_concurrently(Listener::ALL, |role| {
        let (client, server) = create_hosts();
        client.run_script("ip -4 address flush dev eth0");
        client.set_host_addresses(SERVER_NAME, &[SERVER_IPV4, SERVER_IPV6]);
        let listener = server.launch_pipeline(&role.describe_listener(PASSPHRASE));
        let caller = client.launch_pipeline(&role.describe_caller(SERVER_NAME, PASSPHRASE));
        role.select_receiver(&listener, &caller).wait_for_frames(3);
    });
}

#[test]
fn each_address_of_a_name_is_tried() {
    if !check_namespace_support() {
        return;
    }
    // Whichever family the resolver sorts first, it is blocked in one of the cases.
    let cases = [
        (Listener::Source, "ipv4", PASSPHRASE),
        (Listener::Source, "ipv6", "insecure=true"),
        (Listener::Sink, "ipv4", "insecure=true"),
        (Listener::Sink, "ipv6", PASSPHRASE),
    ];
    run_concurrently(cases, |(role, blocked_family, security)| {
        let (client, server) = create_hosts();
        server.add_input_rules(&format!(
            "meta nfproto {blocked_family} meta l4proto udp drop"
        ));
        client.set_host_addresses(SERVER_NAME, &[SERVER_IPV4, SERVER_IPV6]);
        let listener = server.launch_pipeline(&role.describe_listener(security));
        let caller = client.launch_pipeline(&role.describe_caller(SERVER_NAME, security));
        role.select_receiver(&listener, &caller).wait_for_video();
    });
}
