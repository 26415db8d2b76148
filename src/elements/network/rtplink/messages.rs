//! The bus messages of `rtplinksink` and `rtplinksrc`. Each names its bin, as a pipeline may have several.

use std::collections::HashSet;
use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::Duration;

use gst::prelude::*;

use super::destination::DestinationError;
use crate::elements::base::stats_messages::StatsMessages;
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::network::pacing::to_milliseconds;
use ratecontrol_proto::session::wire::control::QoeMetrics;
use ratecontrol_proto::session::{DisconnectReason, PeerEvent, RefusalReason};

const PEER_MESSAGE: &str = "RateControlPeer";

#[derive(Debug, Default)]
struct State {
    peer: Option<SocketAddr>,
    has_timed_out: bool,
    /// Suppresses `PeerEvent::NoResponse`: the tunnel, not the session, receives a refusal.
    has_been_refused: bool,
    posted_topics: HashSet<&'static str>,
}

/// The connection state, warnings and statistics of one bin. Hold no lock while calling it.
#[derive(Debug, Default)]
pub(super) struct BusReporter {
    state: Mutex<State>,
    warnings: WarnOnce,
    stats: StatsMessages,
}

impl BusReporter {
    pub fn reset(&self) {
        *self.state.lock().unwrap() = State::default();
        self.warnings.reset();
        self.stats.reset();
    }

    pub fn is_connected(&self) -> bool {
        self.state.lock().unwrap().peer.is_some()
    }

    /// Posts a warning, once for each `topic`.
    #[track_caller]
    pub fn post_warning(
        &self,
        bin: &gst::Element,
        topic: &'static str,
        code: impl gst::MessageErrorDomain,
        text: impl Display,
    ) {
        (self.warnings).post(bin, topic, code, format_args!("{}: {text}", bin.name()));
    }

    /// Posts an info message, once for each `topic`.
    pub fn post_info(&self, bin: &gst::Element, topic: &'static str, text: impl Display) {
        if self.is_first_post(topic) {
            gst::element_info!(bin, gst::StreamError::Failed, ("{}: {text}", bin.name()));
        }
    }

    fn is_first_post(&self, topic: &'static str) -> bool {
        self.state.lock().unwrap().posted_topics.insert(topic)
    }

    pub fn post_destination_error(&self, bin: &gst::Element, error: DestinationError) {
        if !error.is_fatal() {
            self.post_warning(bin, "resolve", gst::ResourceError::NotFound, error);
        } else if self.is_first_post("destination") {
            bin.post_error_message(error.into());
        }
    }

    /// `timeout_hint` is appended to the warning about a peer timeout.
    pub fn post_peer_event(&self, bin: &gst::Element, event: PeerEvent, timeout_hint: &str) {
        match event {
            PeerEvent::Connected(peer) => self.on_connected(bin, peer),
            PeerEvent::Disconnected(peer, reason) => {
                self.on_disconnected(bin, peer, reason);
                if reason == DisconnectReason::Timeout {
                    self.state.lock().unwrap().has_timed_out = true;
                    let text = format_args!("The link is lost. {timeout_hint}");
                    self.post_warning(bin, "timeout", gst::ResourceError::Read, text);
                }
            }
            PeerEvent::Refused(peer, reason) => {
                let (name, cause) = describe_refusal(reason, true);
                post_peer_message(bin, "refused", peer, Some(name));
                let text = format_args!("Refused the peer at {peer}. {cause}");
                self.post_warning(bin, cause, gst::ResourceError::NotAuthorized, text);
            }
            PeerEvent::RefusedBy(peer, reason) => {
                self.state.lock().unwrap().has_been_refused = true;
                let (name, cause) = describe_refusal(reason, false);
                post_peer_message(bin, "refused", peer, Some(name));
                let text = format_args!("The listener at {peer} refuses this peer. {cause}");
                self.post_warning(bin, cause, gst::ResourceError::NotAuthorized, text);
            }
            PeerEvent::NoResponse(_) if self.state.lock().unwrap().has_been_refused => {}
            PeerEvent::NoResponse(peer) => {
                let text = format_args!(
                    "No response from {peer}. Check host and port, the firewall, and that the other end \
                     is running. A stock receiver must send RTCP back, or the rate stays at start-bitrate."
                );
                self.post_warning(bin, "response", gst::ResourceError::Read, text);
            }
        }
    }

    /// Call it when the bin stops its session.
    pub fn post_close(&self, bin: &gst::Element) {
        let peer = self.state.lock().unwrap().peer;
        if let Some(peer) = peer {
            self.on_disconnected(bin, peer, DisconnectReason::Closed);
        }
    }

    fn on_connected(&self, bin: &gst::Element, peer: SocketAddr) {
        let mut state = self.state.lock().unwrap();
        state.peer = Some(peer);
        let had_timed_out = std::mem::take(&mut state.has_timed_out);
        drop(state);
        self.warnings.reset_topic("timeout");
        bin.notify("connected");
        post_peer_message(bin, "connected", peer, None);
        let (name, state_text) = (bin.name(), if had_timed_out { "back" } else { "up" });
        gst::element_info!(
            bin,
            gst::ResourceError::Read,
            ("{name}: The link is {state_text}, with {peer}.")
        );
    }

    fn on_disconnected(&self, bin: &gst::Element, peer: SocketAddr, reason: DisconnectReason) {
        self.state.lock().unwrap().peer = None;
        let reason = match reason {
            DisconnectReason::Timeout => "timeout",
            DisconnectReason::Closed => "closed",
            DisconnectReason::Replaced => "replaced",
        };
        bin.notify("connected");
        post_peer_message(bin, "disconnected", peer, Some(reason));
        let name = bin.name();
        gst::element_info!(
            bin,
            gst::ResourceError::Read,
            ("{name}: Disconnected from {peer} ({reason}).")
        );
    }

    /// Posts the bin's `stats` if `interval` milliseconds have passed; 0 is never.
    pub fn post_stats(&self, bin: &gst::Element, now: Duration, interval: u32) {
        self.stats.post(bin, now, interval);
    }
}

fn post_peer_message(bin: &gst::Element, event: &str, peer: SocketAddr, reason: Option<&str>) {
    let fields = gst::Structure::builder(PEER_MESSAGE)
        .field("event", event)
        .field("address", peer.to_string())
        .field_if_some("reason", reason);
    // It fails only outside a pipeline.
    let _ = bin.post_message(
        gst::message::Element::builder(fields.build())
            .src(bin)
            .build(),
    );
}

/// Returns the message's `reason` field, and the explanation for the listener or for the caller.
fn describe_refusal(reason: RefusalReason, is_listener: bool) -> (&'static str, &'static str) {
    match (reason, is_listener) {
        (RefusalReason::WrongPassphrase, _) => (
            "passphrase",
            "The other end has another passphrase. Set the same one at both ends.",
        ),
        (RefusalReason::NoListenerPassphrase, true)
        | (RefusalReason::NoCallerPassphrase, false) => (
            "passphrase",
            "The other end has a passphrase, and this one has none. Set the same one here.",
        ),
        (RefusalReason::NoListenerPassphrase | RefusalReason::NoCallerPassphrase, _) => (
            "passphrase",
            "The other end has no passphrase, and this one has. Set the same one there.",
        ),
        (RefusalReason::Insecure, _) => (
            "insecure",
            "Off loopback, a listener accepts no unencrypted peer. Set the same passphrase or \
             passphrase-file at both ends, or set insecure=true at both.",
        ),
        (RefusalReason::Busy, _) => (
            "busy",
            "The link is in use by another peer. Stop that one, or use another port.",
        ),
    }
}

/// Returns `count / (count + other_count)`, or 0 if both are 0.
pub(super) fn compute_ratio(count: u64, other_count: u64) -> f64 {
    count as f64 / count.saturating_add(other_count).max(1) as f64
}

/// Adds the receiver's quality-of-experience fields to `stats`.
pub(super) fn add_qoe_fields(fields: &mut gst::Structure, qoe: &QoeMetrics) {
    fields.set("packets-unrepaired", qoe.unrepaired_packets);
    fields.set(
        "residual-loss",
        compute_ratio(qoe.unrepaired_packets, qoe.delivered_packets),
    );
    fields.set("delay", to_milliseconds(qoe.delay));
    fields.set("freezes", qoe.freeze_count);
    fields.set("freeze-time", to_milliseconds(qoe.freeze_time));
}
