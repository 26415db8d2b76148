//! The thread that establishes, monitors and re-establishes the WHIP session while the bin plays.

use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gst::prelude::*;

use super::ice_servers::IceServers;
use super::local_addresses::LocalAddresses;
use super::peer::Peer;
use super::signalling::{Answer, Server, SessionResource, WhipError};
use super::stream::{LinkState, SinkStream};
use crate::elements::base::stats_messages::StatsMessages;
use crate::elements::network::ratepacer::RatePacer;
use ratecontrol_proto::congestion::FeedbackSource;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const MIN_RETRY_DELAY: Duration = Duration::from_secs(1);
/// The retry delay doubles up to this while the server replies that it is unavailable.
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// How long a state change waits for the DELETE request, which then continues in the background.
const DELETE_WAIT_ON_STOP: Duration = Duration::from_millis(500);
/// Timeout for gathering candidates, and separately for ICE and DTLS. Empirical.
const SETUP_TIMEOUT: Duration = Duration::from_secs(20);
/// The session fails once feedback has been timed out for this long. ICE would take about 30 s to
/// detect a dead server.
const FEEDBACK_TIMEOUT: Duration = Duration::from_secs(4);

/// State shared between the thread and the bin.
#[derive(Default)]
pub(super) struct SharedState {
    pub streams: Mutex<Vec<Arc<SinkStream>>>,
    /// The session's pacer, while the session is connected.
    pub pacer: Mutex<Option<RatePacer>>,
    pub link: Arc<LinkState>,
}

impl SharedState {
    fn list_nonempty_streams(&self) -> Vec<Arc<SinkStream>> {
        let mut sink_streams = self.streams.lock().unwrap().clone();
        sink_streams.retain(|stream| !stream.is_empty());
        sink_streams
    }
}

/// Why a session has ended.
enum SessionEnd {
    Stopped,
    /// The set of streams or the base time has changed.
    Outdated,
    /// The server has candidates that loopback cannot reach.
    NeedsAllAddresses,
    Signalling(WhipError),
    Failed(String),
}

pub(super) struct SessionSupervisor {
    pub bin: gst::Element,
    pub shared: Arc<SharedState>,
    pub server: Server,
    pub ice_servers: IceServers,
    /// Dropping the channel's sender stops the thread.
    pub stop_receiver: Receiver<()>,
}

impl SessionSupervisor {
    /// A failed first attempt is fatal, since the settings may be wrong, unless the server is
    /// temporarily unavailable. After one successful connection, only a rejected token is fatal.
    pub fn run(&self) {
        let (mut has_connected, mut backoff) = (false, MIN_RETRY_DELAY);
        let mut posted_causes = HashSet::new();
        let has_ice_server = self.ice_servers.stun.is_some() || self.ice_servers.turn.is_some();
        let mut addresses = match self.server.endpoint.loopback_address() {
            None => LocalAddresses::Automatic,
            Some(_) if has_ice_server => LocalAddresses::All,
            Some(address) => LocalAddresses::Loopback(address),
        };
        let (name, is_lost) = (self.bin.name(), &self.shared.link.is_lost);
        loop {
            let Err(session_end) = self.run_session(addresses, || {
                if is_lost.swap(false, Ordering::Relaxed) {
                    gst::element_info!(
                        self.bin,
                        gst::ResourceError::Write,
                        ("{name}: The link is back.")
                    );
                }
                posted_causes.clear();
                (has_connected, backoff) = (true, MIN_RETRY_DELAY);
            });
            let unavailable_delay = match &session_end {
                SessionEnd::Signalling(WhipError::Unavailable(_, retry_after)) => {
                    let delay = backoff.max(retry_after.unwrap_or_default());
                    backoff = (2 * backoff).min(MAX_BACKOFF);
                    Some(delay)
                }
                _ => None,
            };
            let (code, text) = match session_end {
                SessionEnd::Stopped => return,
                SessionEnd::Outdated => continue,
                SessionEnd::NeedsAllAddresses => {
                    addresses = LocalAddresses::All;
                    continue;
                }
                SessionEnd::Signalling(
                    error @ (WhipError::Denied(_) | WhipError::TokenWithheld(..)),
                ) => (gst::ResourceError::NotAuthorized, error.to_string()),
                SessionEnd::Signalling(error) => (gst::ResourceError::OpenWrite, error.to_string()),
                SessionEnd::Failed(cause) => (
                    gst::ResourceError::Write,
                    format!("The WebRTC session has failed: {cause}."),
                ),
            };
            let may_retry = has_connected || unavailable_delay.is_some();
            if !may_retry || code == gst::ResourceError::NotAuthorized {
                gst::element_error!(self.bin, code, ("{name}: {text}"));
                is_lost.store(true, Ordering::Relaxed);
                return;
            }
            is_lost.store(has_connected, Ordering::Relaxed);
            let warning = match unavailable_delay {
                Some(delay) => format!("{text} The next attempt is in {} s.", delay.as_secs()),
                None => format!(
                    "The link is lost; reconnecting. {text} Frames are dropped until it is restored."
                ),
            };
            if posted_causes.insert(unavailable_delay.is_some()) {
                gst::element_warning!(self.bin, code, ("{name}: {warning}"));
            }
            if self
                .sleep(unavailable_delay.unwrap_or(MIN_RETRY_DELAY))
                .is_err()
            {
                return;
            }
        }
    }

    fn run_session(
        &self,
        addresses: LocalAddresses,
        on_connected: impl FnOnce(),
    ) -> Result<Infallible, SessionEnd> {
        let streams = loop {
            self.sleep(POLL_INTERVAL)?;
            if let Some(streams) = self.list_negotiated_streams() {
                break streams;
            }
        };
        let base_time = self.bin.base_time();
        let peer = Peer::new(&self.bin, &streams, &self.ice_servers, addresses)
            .map_err(|error| SessionEnd::Failed(error.to_string()))?;
        peer.begin_offer().map_err(SessionEnd::Failed)?;
        let offer = self.wait_for(&peer, "no local address was found", || peer.offer())?;
        let answer = self.post_offer(&peer, offer)?;

        let is_current = || {
            let sink_streams = self.shared.list_nonempty_streams();
            let session_streams = streams.iter().map(|(stream, _)| Arc::as_ptr(stream));
            sink_streams.iter().map(Arc::as_ptr).eq(session_streams)
                && self.bin.base_time() == base_time
        };
        let Err(session_end) = self.connect(&peer, &answer.sdp, addresses).and_then(|()| {
            on_connected();
            self.monitor_session(&peer, is_current)
        });
        let was_connected = self.shared.pacer.lock().unwrap().take().is_some();
        let has_failed = matches!(session_end, SessionEnd::Failed(_));
        if was_connected && has_failed {
            self.shared.link.is_lost.store(true, Ordering::Relaxed);
        }
        if peer.close() && !has_failed {
            gst::element_info!(
                self.bin,
                gst::ResourceError::Write,
                ("Queued frames were dropped: a state change, seek or pad change closed the WHIP session.")
            );
        }
        self.delete_session(answer.resource);
        Err(session_end)
    }

    fn post_offer(&self, peer: &Peer, offer: String) -> Result<Answer, SessionEnd> {
        let request = self
            .server
            .start_offer(offer)
            .map_err(SessionEnd::Signalling)?;
        loop {
            match (request.take_result(), peer.describe_duplicate_kind()) {
                (None, _) => self.sleep(POLL_INTERVAL)?,
                (Some(Err(WhipError::Refused(status, body))), Some(hint)) => {
                    let explanation = format!("{body} {hint}.").trim_start().to_owned();
                    return Err(SessionEnd::Signalling(WhipError::Refused(
                        status,
                        explanation,
                    )));
                }
                (Some(result), _) => return result.map_err(SessionEnd::Signalling),
            }
        }
    }

    /// Waits for the response, since a server may refuse a new session while the old one exists.
    fn delete_session(&self, mut resource: SessionResource) {
        let completion = resource.start_delete();
        while completion.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            if self.sleep(Duration::ZERO).is_err() {
                let _ = completion.recv_timeout(DELETE_WAIT_ON_STOP);
                return;
            }
        }
    }

    /// Returns `None` until every stream has caps.
    fn list_negotiated_streams(&self) -> Option<Vec<(Arc<SinkStream>, gst::Caps)>> {
        let sink_streams = self.shared.list_nonempty_streams();
        let with_caps =
            |stream: Arc<SinkStream>| stream.pad().current_caps().map(|caps| (stream, caps));
        (!sink_streams.is_empty()).then(|| sink_streams.into_iter().map(with_caps).collect())?
    }

    fn connect(
        &self,
        peer: &Peer,
        answer: &str,
        addresses: LocalAddresses,
    ) -> Result<(), SessionEnd> {
        let answer = peer.parse_answer(answer).map_err(SessionEnd::Failed)?;
        let fallback_timeout = addresses.compute_fallback_timeout(&answer);
        if fallback_timeout == Some(Duration::ZERO) {
            return Err(SessionEnd::NeedsAllAddresses);
        }
        peer.set_remote_answer(&answer)
            .map_err(SessionEnd::Failed)?;
        let start = Instant::now();
        let poll_connection = || match peer.connection_state().as_str() {
            "connected" => Some(Ok(())),
            _ => fallback_timeout
                .filter(|&timeout| start.elapsed() > timeout)
                .map(|_| Err(SessionEnd::NeedsAllAddresses)),
        };
        self.wait_for(
            peer,
            "no UDP path to the server was found; it may require stun-server or turn-server",
            poll_connection,
        )??;
        *self.shared.pacer.lock().unwrap() = Some(peer.pacer.clone());
        peer.connect_streams();
        Ok(())
    }

    fn monitor_session(
        &self,
        peer: &Peer,
        is_current: impl Fn() -> bool,
    ) -> Result<Infallible, SessionEnd> {
        let (start, messages) = (Instant::now(), StatsMessages::default());
        let mut last_feedback_time = start;
        while is_current() {
            self.poll_session(peer)?;
            if peer.pacer.stats().transport.feedback_source != FeedbackSource::TimedOut {
                last_feedback_time = Instant::now();
            } else if last_feedback_time.elapsed() > FEEDBACK_TIMEOUT {
                return Err(SessionEnd::Failed(
                    "the server's feedback has stopped".into(),
                ));
            }
            messages.post(
                &self.bin,
                start.elapsed(),
                self.bin.property("stats-interval"),
            );
        }
        Err(SessionEnd::Outdated)
    }

    fn wait_for<T>(
        &self,
        peer: &Peer,
        timeout_message: &str,
        poll: impl Fn() -> Option<T>,
    ) -> Result<T, SessionEnd> {
        let start = Instant::now();
        while start.elapsed() < SETUP_TIMEOUT {
            if let Some(result) = poll() {
                return Ok(result);
            }
            self.poll_session(peer)?;
        }
        Err(SessionEnd::Failed(timeout_message.into()))
    }

    /// Sleeps for `POLL_INTERVAL`, forwards the session's warnings, and fails on its errors.
    fn poll_session(&self, peer: &Peer) -> Result<(), SessionEnd> {
        self.sleep(POLL_INTERVAL)?;
        while let Some(message) = peer.pop_error_or_warning() {
            match message.view() {
                gst::MessageView::Error(error) => {
                    return Err(SessionEnd::Failed(error.error().to_string()));
                }
                gst::MessageView::Warning(warning) => {
                    gst::element_warning!(
                        self.bin,
                        gst::ResourceError::Write,
                        ("{}: {}", self.bin.name(), warning.error())
                    );
                }
                _ => {}
            }
        }
        match peer.connection_state().as_str() {
            "failed" | "closed" => Err(SessionEnd::Failed(
                "ICE or DTLS cannot connect to the server".into(),
            )),
            _ => Ok(()),
        }
    }

    fn sleep(&self, duration: Duration) -> Result<(), SessionEnd> {
        match self.stop_receiver.recv_timeout(duration) {
            Err(RecvTimeoutError::Timeout) => Ok(()),
            _ => Err(SessionEnd::Stopped),
        }
    }
}
