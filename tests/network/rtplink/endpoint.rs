//! Waits and assertions for a pipeline, in this process or in a network namespace.

use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_secs(60);
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub trait Endpoint {
    /// All bus messages so far: element messages unchanged, `eos`, and `error`, `warning` and
    /// `info` with a field `text`.
    fn read_messages(&self) -> Vec<gst::Structure>;

    /// The number of buffers that have reached the element named `screen`.
    fn frame_count(&self) -> usize;

    /// Panics on an error message and after `TIMEOUT`.
    #[track_caller]
    fn wait_until(&self, condition: impl Fn() -> bool) {
        let start = Instant::now();
        while !condition() {
            let messages = self.read_messages();
            let has_error = messages.iter().any(|message| message.has_name("error"));
            assert!(
                !has_error && start.elapsed() < TIMEOUT,
                "condition not met after {:?} and {} frames; messages: {messages:?}",
                start.elapsed(),
                self.frame_count()
            );
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    #[track_caller]
    fn wait_for_match(&self, predicate: impl Fn(&gst::Structure) -> bool) -> gst::Structure {
        let find_match = || self.read_messages().into_iter().find(&predicate);
        self.wait_until(|| find_match().is_some());
        find_match().unwrap()
    }

    /// Returns the text of the first message of any type that contains `substring`.
    #[track_caller]
    fn wait_for_message(&self, substring: &str) -> String {
        format_message(&self.wait_for_match(|message| format_message(message).contains(substring)))
    }

    #[track_caller]
    fn wait_for_warning(&self, substrings: &[&str]) {
        self.wait_until(|| !self.find_warnings(substrings).is_empty());
    }

    /// The warnings so far that contain all of `substrings`.
    fn find_warnings(&self, substrings: &[&str]) -> Vec<String> {
        self.read_messages()
            .iter()
            .filter(|message| message.has_name("warning"))
            .map(format_message)
            .filter(|text| substrings.iter().all(|substring| text.contains(substring)))
            .collect()
    }

    /// The `RateControlPeer` messages so far whose `event` is `event`.
    fn find_peer_events(&self, event: &str) -> Vec<PeerEvent> {
        self.read_messages()
            .iter()
            .filter(|message| {
                message.has_name("RateControlPeer") && message.get("event") == Ok(event)
            })
            .map(|message| PeerEvent {
                address: message.get::<&str>("address").unwrap().parse().unwrap(),
                reason: message.get_optional("reason").unwrap(),
            })
            .collect()
    }

    /// Returns the first `RateControlPeer` message whose `event` is `event`.
    #[track_caller]
    fn wait_for_peer_event(&self, event: &str) -> PeerEvent {
        self.wait_until(|| !self.find_peer_events(event).is_empty());
        self.find_peer_events(event).remove(0)
    }

    #[track_caller]
    fn wait_for_eos(&self) {
        self.wait_for_match(|message| message.has_name("eos"));
    }

    /// Waits for `count` more frames.
    #[track_caller]
    fn wait_for_frames(&self, count: usize) {
        let expected = self.frame_count() + count;
        self.wait_until(|| self.frame_count() >= expected);
    }

    #[track_caller]
    fn wait_for_video(&self) {
        self.wait_for_frames(16);
    }
}

#[derive(Debug, PartialEq)]
pub struct PeerEvent {
    pub address: std::net::SocketAddr,
    pub reason: Option<String>,
}

fn format_message(message: &gst::Structure) -> String {
    message.get("text").unwrap_or_else(|_| message.to_string())
}

/// Runs `test` on each of `cases` concurrently, for tests that mostly wait.
pub fn run_concurrently<T: Send + std::fmt::Debug>(
    cases: impl IntoIterator<Item = T>,
    test: impl Fn(T) + Sync,
) {
    std::thread::scope(|scope| {
        for case in cases {
            let thread = std::thread::Builder::new().name(format!("{case:?}"));
            thread.spawn_scoped(scope, || test(case)).unwrap();
        }
    });
}
