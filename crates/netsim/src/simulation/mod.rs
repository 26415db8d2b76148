//! The closed loop in virtual time: sources, a transport and simulated paths.
//!
//! [`Simulation`] owns the clock. A [`Source`] produces frames, and a [`Transport`] contains both
//! endpoints of a protocol and exchanges their packets over the [`Network`].

mod encoder;
mod network;
mod path_config;
mod soak;
mod source;
pub mod transport;

use std::time::Duration;

pub use encoder::{EncoderModel, FRAME_INTERVAL};
pub use network::{Channel, IPV4_UDP_HEADER_SIZE, Network, NetworkPath};
pub use path_config::{PathConfig, PathImpairments};
pub use soak::run_soak_test;
pub use source::MediaSource;
pub use transport::session::{Call, CallOptions};
use transport::{StepContext, Transport, TransportEvent};

pub const TIME_STEP: Duration = Duration::from_millis(1);

/// The application at both ends of one stream.
pub trait Source<T> {
    /// Passes the frame that is due at `now`, if any, to `transport`. `media_start` is the value of
    /// `now` at which the media begins.
    fn capture(&mut self, now: Duration, media_start: Duration, stream: usize, transport: &mut T);

    /// `media_time` is relative to the start of the media.
    fn handle_event(&mut self, media_time: Duration, event: TransportEvent);
}

pub struct Simulation<T: Transport, S = MediaSource> {
    /// The clock of the transport and the network.
    pub now: Duration,
    /// Indexed by stream.
    pub sources: Vec<S>,
    pub transport: T,
    pub network: Network<T::Packet>,
}

impl<T: Transport, S: Source<T>> Simulation<T, S> {
    /// Starts at the time of the first frame, with `source` as stream 0.
    pub fn from_parts(source: S, transport: T, network: Network<T::Packet>) -> Self {
        Self {
            now: T::SETUP_TIME,
            sources: vec![source],
            transport,
            network,
        }
    }

    /// The time since the first frame; zero during connection setup.
    pub fn media_time(&self) -> Duration {
        self.now.saturating_sub(T::SETUP_TIME)
    }

    /// Changes the configuration of the path at `index`, effective immediately.
    pub fn modify_path(&mut self, index: usize, modify: impl FnOnce(&mut PathConfig)) {
        self.network.paths[index].modify(self.now, modify);
    }

    /// Runs whole steps until the media time is at least `seconds`.
    pub fn run_until(&mut self, seconds: f64) {
        self.run_until_with(seconds, |_| {});
    }

    /// Like [`Self::run_until`], and calls `before_step` before each step.
    pub fn run_until_with(&mut self, seconds: f64, mut before_step: impl FnMut(&mut Self)) {
        let end = T::SETUP_TIME + Duration::from_secs_f64(seconds);
        while self.now < end {
            before_step(self);
            self.run_step(TIME_STEP);
        }
    }

    /// Runs whole steps for at least `duration`.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.run_step(TIME_STEP);
        }
    }

    /// Runs to exactly `media_time` by shortening the last step, for a source with its own frame clock.
    pub fn advance_to(&mut self, media_time: Duration) {
        let end = T::SETUP_TIME + media_time;
        while self.now < end {
            self.run_step(TIME_STEP.min(end - self.now));
        }
    }

    fn run_step(&mut self, duration: Duration) {
        self.run_transport(T::process_feedback);
        for (stream, source) in self.sources.iter_mut().enumerate() {
            source.capture(self.now, T::SETUP_TIME, stream, &mut self.transport);
        }
        self.run_transport(T::transmit);
        self.now += duration;
    }

    /// Calls `phase` on the transport, and dispatches the resulting events to the sources.
    fn run_transport(&mut self, phase: impl FnOnce(&mut T, &mut StepContext<T::Packet>)) {
        let media_time = self.media_time();
        let mut context = StepContext {
            now: self.now,
            network: &mut self.network,
            events: Vec::new(),
        };
        phase(&mut self.transport, &mut context);
        for (stream, event) in context.events {
            if let Some(source) = self.sources.get_mut(stream) {
                source.handle_event(media_time, event);
            }
        }
    }
}
