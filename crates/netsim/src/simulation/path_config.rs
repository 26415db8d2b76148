//! The parameters of a simulated path.

use std::path::Path;
use std::time::Duration;

use ratecontrol_core::units::BitRate;

use crate::channel::trace::{self, TraceError};
use crate::channel::{self, BottleneckConfig, Capacity, ImpairmentConfig};

/// Queue length in packets on a traced path. It models a modem, which limits its queue by packet
/// count and not by time, and so retains packets during an outage.
const MODEM_QUEUE_PACKETS: usize = 256;

/// Delay, loss and `impairment` apply to both directions, the bottleneck only to the forward one.
#[derive(Clone, Debug, Default)]
pub struct PathConfig {
    pub link: BottleneckConfig,
    /// Overrides `link.rate`.
    pub trace: Option<Capacity>,
    /// Delay and loss from a trace, in addition to those of `link`.
    pub trace_conditions: channel::Conditions,
    pub impairment: ImpairmentConfig,
}

/// The settings of `ratelab compare --call` that apply to both directions of a path.
#[derive(Clone, Copy, Debug)]
pub struct PathImpairments {
    /// One-way delay.
    pub delay: Duration,
    pub jitter: Duration,
    pub loss: f64,
    /// Mean length of a loss burst, in packets.
    pub burst_length: f64,
}

impl PathConfig {
    /// A path of `rate` bit/s, with a one-way delay of 50 ms and a queue of 300 ms.
    pub fn with_rate(rate: u64) -> Self {
        let link = BottleneckConfig {
            rate: Some(BitRate(rate)),
            delay: Duration::from_millis(50),
            max_queue_time: Some(Duration::from_millis(300)),
            ..BottleneckConfig::default()
        };
        Self {
            link,
            ..Self::default()
        }
    }

    /// Like [`Self::with_rate`], with rate `changes` in ascending order of time.
    pub fn from_schedule(
        initial_rate: BitRate,
        changes: impl IntoIterator<Item = (Duration, BitRate)>,
    ) -> Self {
        Self {
            trace: Some(Capacity::from_schedule(initial_rate, changes)),
            ..Self::with_rate(initial_rate.0)
        }
    }

    /// Also returns the trace parser's warnings.
    pub fn from_trace_file(
        file: &Path,
        column: Option<&str>,
    ) -> Result<(Self, Vec<String>), TraceError> {
        let trace = trace::read(file, column)?;
        let config = Self {
            link: BottleneckConfig {
                max_packets: Some(MODEM_QUEUE_PACKETS),
                ..BottleneckConfig::default()
            },
            trace: Some(trace.capacity),
            trace_conditions: trace.conditions,
            ..Self::default()
        };
        Ok((config, trace.warnings))
    }

    /// `impairments` are in addition to the delay and loss of a trace.
    pub fn with_impairments(mut self, impairments: PathImpairments) -> Self {
        self.link.delay = impairments.delay;
        self.link.loss = impairments.loss;
        self.link.burst_length = impairments.burst_length;
        self.impairment.jitter = impairments.jitter;
        self
    }

    /// The rate of `trace` at `time`; zero without a trace.
    pub fn rate(&self, time: Duration) -> BitRate {
        (self.trace.as_ref()).map_or(BitRate(0), |capacity| capacity.rate(time))
    }

    /// The one-way delay at `time`, excluding jitter and queueing.
    pub fn delay(&self, time: Duration) -> Duration {
        self.link.delay + self.trace_conditions.at(time).delay
    }

    /// The reverse direction has no bottleneck. It loses all packets while `link.rate` is at most
    /// 1 bit/s, which represents an outage.
    pub(super) fn to_reverse(&self) -> Self {
        let is_down = self.link.rate.is_some_and(|rate| rate <= BitRate(1));
        Self {
            link: BottleneckConfig {
                rate: None,
                loss: if is_down { 1.0 } else { self.link.loss },
                cross_rate: BitRate(0),
                ..self.link
            },
            trace: None,
            trace_conditions: self.trace_conditions.clone(),
            impairment: self.impairment,
        }
    }

    /// The same path without its trace, with the trace's initial delay.
    pub(super) fn without_trace(mut self) -> Self {
        self.link.delay = self.delay(Duration::ZERO);
        Self {
            trace: None,
            trace_conditions: channel::Conditions::default(),
            ..self
        }
    }
}
