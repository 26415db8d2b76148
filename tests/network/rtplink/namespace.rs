//! Two hosts in network namespaces, joined by a veth pair and connected to nothing else.
//!
//! The namespaces are anonymous. Every process in them exits when its standard input closes, so
//! they disappear even if the test process is killed.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::endpoint::{Endpoint, POLL_INTERVAL};
use super::local::LocalEndpoint;
use ratelab::testing::common;

pub const CLIENT_IPV4: &str = "192.0.2.1";
pub const SERVER_IPV4: &str = "192.0.2.2";
pub const CLIENT_IPV6: &str = "2001:db8::1";
pub const SERVER_IPV6: &str = "2001:db8::2";

const PIPELINE_VARIABLE: &str = "RTPLINK_TEST_PIPELINE";
const READY_PREFIX: &str = "reached READY: ";
const MESSAGE_PREFIX: &str = "message: ";
const FRAME_COUNT_PREFIX: &str = "frame count: ";

/// Resolves names from the private `hosts` file only: no DNS and no cache daemon.
const HOST_SCRIPT: &str = "set -e
    echo 'hosts: files' >nsswitch.conf
    echo '127.0.0.1 localhost' >hosts
    mount --bind nsswitch.conf /etc/nsswitch.conf
    mount --bind hosts /etc/hosts
    if [ -d /var/run/nscd ]; then mount -t tmpfs none /var/run/nscd; fi
    ip link set lo up
    echo ready
    exec cat";

/// Whether this process may create namespaces. If not, prints that the test is skipped.
pub fn check_namespace_support() -> bool {
    let script = "ip link add type veth && nft add table inet probe";
    let output = Command::new("unshare")
        .args(["--net", "--mount", "sh", "-c", script])
        .output();
    let is_supported = output.is_ok_and(|output| output.status.success());
    if !is_supported {
        eprintln!("skipped: network namespaces need root, iproute2 and nftables");
    }
    is_supported
}

/// Returns the client and the server. Each has `eth0` with an IPv4 and an IPv6 address.
pub fn create_hosts() -> (Host, Host) {
    let (client, server) = (Host::new(), Host::new());
    client.run_script(&format!(
        "ip link add name eth0 type veth peer name eth0 netns {}",
        server.process.id()
    ));
    for (host, ipv4, ipv6) in [
        (&client, CLIENT_IPV4, CLIENT_IPV6),
        (&server, SERVER_IPV4, SERVER_IPV6),
    ] {
        host.run_script(&format!(
            "echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad
             ip address add {ipv4}/24 dev eth0
             ip address add {ipv6}/64 dev eth0 nodad
             ip link set eth0 up
             ip route add 224.0.0.0/4 dev eth0"
        ));
    }
    (client, server)
}

/// A network namespace and a mount namespace.
pub struct Host {
    /// Keeps the namespaces alive.
    process: Child,
    directory: tempfile::TempDir,
}

impl Host {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut process = Command::new("unshare")
            .args(["--net", "--mount", "sh", "-c", HOST_SCRIPT])
            .current_dir(&directory)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut line = String::new();
        BufReader::new(process.stdout.take().unwrap())
            .read_line(&mut line)
            .unwrap();
        assert_eq!(line, "ready\n");
        Self { process, directory }
    }

    fn build_command(&self) -> Command {
        let mut command = Command::new("nsenter");
        command.args([
            "--net",
            "--mount",
            "--target",
            &self.process.id().to_string(),
            "--",
        ]);
        command
    }

    /// Returns the standard output of the shell script.
    #[track_caller]
    pub fn run_script(&self, script: &str) -> String {
        let output = self
            .build_command()
            .args(["sh", "-ec", script])
            .output()
            .unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Adds nftables rules for incoming packets, after connection tracking and IP reassembly.
    pub fn add_input_rules(&self, rules: &str) {
        self.run_script(&format!(
            "nft 'table inet firewall {{ chain input {{ type filter hook input priority 0; {rules}; }}; }}'"
        ));
    }

    /// Silently drops incoming IP packets and fragments larger than `mtu` bytes.
    pub fn drop_packets_over(&self, mtu: usize) {
        self.run_script(&format!(
            "nft 'table inet path {{ counter oversized {{ }}; chain prerouting {{ \
             type filter hook prerouting priority -500; \
             iifname eth0 meta length > {mtu} counter name oversized drop; }}; }}'"
        ));
    }

    /// The number of packets that the rule of `drop_packets_over` has dropped.
    pub fn count_oversized_packets(&self) -> u64 {
        let output = self.run_script("nft --json list counter inet path oversized");
        let json: serde_json::Value = serde_json::from_str(&output).unwrap();
        json["nftables"][1]["counter"]["packets"].as_u64().unwrap()
    }

    /// Makes `name` resolve to `addresses`, and removes all other names.
    pub fn set_host_addresses(&self, name: &str, addresses: &[&str]) {
        let lines: Vec<_> = addresses
            .iter()
            .map(|address| format!("{address} {name}\n"))
            .collect();
        std::fs::write(self.directory.path().join("hosts"), lines.concat()).unwrap();
    }

    /// Returns once the pipeline has started, and so has bound its sockets.
    pub fn launch_pipeline(&self, description: &str) -> RemoteEndpoint {
        common::init();
        let mut process = self
            .build_command()
            .arg(std::env::current_exe().unwrap())
            .args([
                "--exact",
                "rtplink::namespace::run_child_pipeline",
                "--ignored",
                "--nocapture",
            ])
            .env(PIPELINE_VARIABLE, description)
            .env("GST_REGISTRY_UPDATE", "no")
            // Otherwise glibc returns only the first address of a name in `hosts`.
            .env("RESOLV_MULTI", "on")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap())
            .lines()
            .map_while(Result::ok);
        let is_ready = lines.find_map(|line| line.split_once(READY_PREFIX)?.1.parse().ok());
        let endpoint = RemoteEndpoint {
            process,
            messages: Arc::default(),
            frame_count: Arc::default(),
            reached_ready: is_ready.expect("the child process should parse the pipeline"),
        };
        let (messages, frame_count) = (endpoint.messages.clone(), endpoint.frame_count.clone());
        std::thread::spawn(move || {
            for line in lines {
                if let Some(message) = line.strip_prefix(MESSAGE_PREFIX) {
                    messages.lock().unwrap().push(message.parse().unwrap());
                } else if let Some(count) = line.strip_prefix(FRAME_COUNT_PREFIX) {
                    frame_count.store(count.parse().unwrap(), Ordering::Relaxed);
                }
            }
            let error = gst::Structure::builder("error").field("text", "the child process exited");
            messages.lock().unwrap().push(error.build());
        });
        endpoint
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // `wait` closes the standard input.
        self.process.wait().unwrap();
    }
}

/// A pipeline in a child process, which plays until this is dropped.
pub struct RemoteEndpoint {
    process: Child,
    messages: Arc<Mutex<Vec<gst::Structure>>>,
    frame_count: Arc<AtomicUsize>,
    /// Whether the change from NULL to READY succeeded.
    pub reached_ready: bool,
}

impl Endpoint for RemoteEndpoint {
    fn read_messages(&self) -> Vec<gst::Structure> {
        self.messages.lock().unwrap().clone()
    }

    fn frame_count(&self) -> usize {
        self.frame_count.load(Ordering::Relaxed)
    }
}

impl Drop for RemoteEndpoint {
    fn drop(&mut self) {
        let status = self.process.wait().unwrap();
        assert!(status.success() || std::thread::panicking(), "{status}");
    }
}

/// Running the test binary again makes the child use the statically linked plugin.
#[test]
#[ignore = "the entry point of the child process of Host::launch_pipeline"]
fn run_child_pipeline() {
    let Ok(description) = std::env::var(PIPELINE_VARIABLE) else {
        return;
    };
    let endpoint = LocalEndpoint::new_stopped(&description);
    let reached_ready = endpoint.pipeline.set_state(gst::State::Ready).is_ok();
    if reached_ready {
        endpoint.start();
    }
    println!("{READY_PREFIX}{reached_ready}");
    let input = std::thread::spawn(|| std::io::stdin().read_to_end(&mut Vec::new()));
    let mut printed_count = 0;
    while !input.is_finished() {
        let messages = endpoint.read_messages();
        // The count comes first, so it is final when the parent reads `eos`.
        println!("{FRAME_COUNT_PREFIX}{}", endpoint.frame_count());
        for message in &messages[printed_count..] {
            println!("{MESSAGE_PREFIX}{message}");
        }
        printed_count = messages.len();
        std::thread::sleep(2 * POLL_INTERVAL);
    }
}
