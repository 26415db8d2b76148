//! Simulated paths that carry packets of any type `P`.

use std::collections::VecDeque;
use std::time::Duration;

use ratecontrol_core::units::Bits;

use super::PathConfig;
use crate::channel::{Bottleneck, DeliveryResult, Impairment, ImpairmentConfig};

/// In bytes.
pub const IPV4_UDP_HEADER_SIZE: usize = 28;

pub struct Network<P> {
    pub paths: Vec<NetworkPath<P>>,
}

impl<P: Clone> Network<P> {
    /// The paths' traces begin at `trace_start`. Each direction of each path has its own RNG stream.
    pub fn new(
        configs: impl IntoIterator<Item = PathConfig>,
        trace_start: Duration,
        seed: u64,
    ) -> Self {
        let create_path =
            |(index, config)| NetworkPath::new(config, trace_start, 100 * seed + 2 * index);
        Self {
            paths: (0_u64..).zip(configs).map(create_path).collect(),
        }
    }

    /// One path, whose trace begins at time zero, and whose forward direction uses `seed` unchanged.
    pub fn with_single_path(config: PathConfig, seed: u64) -> Self {
        Self {
            paths: vec![NetworkPath::new(config, Duration::ZERO, seed)],
        }
    }

    /// The bits sent so far in the forward direction of each path, including headers.
    pub fn sent_bits_per_path(&self) -> Vec<Bits> {
        (self.paths.iter().map(|path| path.forward.sent_bits)).collect()
    }
}

pub struct NetworkPath<P> {
    /// From the sender to the receiver.
    pub forward: Channel<P>,
    pub reverse: Channel<P>,
    config: PathConfig,
}

impl<P: Clone> NetworkPath<P> {
    fn new(config: PathConfig, trace_start: Duration, seed: u64) -> Self {
        Self {
            forward: Channel::new(&config, trace_start, seed),
            reverse: Channel::new(&config.to_reverse(), trace_start, seed + 1),
            config,
        }
    }

    pub fn config(&self) -> &PathConfig {
        &self.config
    }

    pub(super) fn modify(&mut self, now: Duration, modify: impl FnOnce(&mut PathConfig)) {
        modify(&mut self.config);
        self.forward.configure(now, &self.config);
        self.reverse.configure(now, &self.config.to_reverse());
    }
}

/// One direction of a path: a bottleneck, followed by jitter, reordering and duplication.
pub struct Channel<P> {
    sent_bits: Bits,
    trace_start: Duration,
    bottleneck: Bottleneck,
    /// The packets in `bottleneck`, oldest first.
    in_flight: VecDeque<P>,
    impairment: Impairment<P>,
    impairment_config: ImpairmentConfig,
}

impl<P: Clone> Channel<P> {
    fn new(config: &PathConfig, trace_start: Duration, seed: u64) -> Self {
        Self {
            sent_bits: Bits::ZERO,
            trace_start,
            bottleneck: Bottleneck::new(config.link, config.trace.clone(), seed)
                .with_conditions(config.trace_conditions.clone()),
            in_flight: VecDeque::new(),
            impairment: Impairment::new(seed),
            impairment_config: config.impairment,
        }
    }

    fn configure(&mut self, now: Duration, config: &PathConfig) {
        (self.bottleneck).configure(now - self.trace_start, config.link);
        self.impairment_config = config.impairment;
    }

    /// `wire_size` includes all headers.
    pub fn send(&mut self, now: Duration, wire_size: Bits, packet: P) {
        self.sent_bits += wire_size;
        self.bottleneck.send(now - self.trace_start, wire_size);
        self.in_flight.push_back(packet);
    }

    /// Returns the next packet that has arrived by `now`.
    pub fn poll(&mut self, now: Duration) -> Option<P> {
        while let Some((packet, arrival_time)) = self.poll_bottleneck(now) {
            if let Some(time) = arrival_time {
                self.impairment.send(time, packet, self.impairment_config);
            }
        }
        Some(self.impairment.poll(now)?.packet)
    }

    /// Returns the next packet in sending order with its arrival time, which is `None` if it was
    /// lost. An alternative to [`Self::poll`] that bypasses jitter, reordering and duplication.
    pub fn poll_bottleneck(&mut self, now: Duration) -> Option<(P, Option<Duration>)> {
        let arrival_time = match self.bottleneck.poll(now - self.trace_start)? {
            DeliveryResult::Arrived { time, .. } => Some(self.trace_start + time),
            _ => None,
        };
        Some((self.in_flight.pop_front()?, arrival_time))
    }
}
