//! Network impairments after the bottleneck: jitter, reordering and duplication.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::rng::RngStream;

/// Extra delay of a reordered packet: about one frame interval, as after a route change or a
/// link-layer retransmission.
const REORDER_DELAY: Duration = Duration::from_millis(30);
/// Maximum delay of a duplicate after its original.
const MAX_DUPLICATE_DELAY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ImpairmentConfig {
    /// Upper bound of a uniformly distributed extra delay. Packet order is preserved.
    pub jitter: Duration,
    /// Probability that a packet is delayed by `REORDER_DELAY`, so that later packets overtake it.
    pub reorder: f64,
    /// Probability that a packet is duplicated.
    pub duplicate: f64,
}

impl ImpairmentConfig {
    /// Maximum delay added to a packet, excluding duplicates.
    pub fn max_delay(&self) -> Duration {
        self.jitter + REORDER_DELAY * u32::from(self.reorder > 0.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery<T> {
    pub time: Duration,
    pub packet: T,
    pub is_duplicate: bool,
}

/// Impairment stage after a link. Each packet enters at its delivery time on that link.
pub struct Impairment<T> {
    rng: ChaCha8Rng,
    /// Keyed by arrival time, then by insertion order.
    in_flight: BTreeMap<(Duration, u64), Delivery<T>>,
    insertion_index: u64,
    /// Lower bound of the arrival time of future packets.
    earliest_arrival: Duration,
    last_delivery: Duration,
}

impl<T: Clone> Impairment<T> {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: RngStream::Impairment.create_rng(seed),
            in_flight: BTreeMap::new(),
            insertion_index: 0,
            earliest_arrival: Duration::ZERO,
            last_delivery: Duration::ZERO,
        }
    }

    pub fn send(&mut self, now: Duration, packet: T, config: ImpairmentConfig) {
        // Always draw four samples, so that one setting does not change the random sequence of
        // another.
        let [jitter, reorder, duplicate, duplicate_delay]: [f64; 4] = self.rng.random();
        self.earliest_arrival = self
            .earliest_arrival
            .max(now + config.jitter.mul_f64(jitter));
        let time = self.earliest_arrival + REORDER_DELAY * u32::from(reorder < config.reorder);
        let copy = (duplicate < config.duplicate).then(|| packet.clone());
        self.schedule(time, packet, false);
        if let Some(copy) = copy {
            self.schedule(
                time + MAX_DUPLICATE_DELAY.mul_f64(duplicate_delay),
                copy,
                true,
            );
        }
    }

    fn schedule(&mut self, time: Duration, packet: T, is_duplicate: bool) {
        self.insertion_index += 1;
        let delivery = Delivery {
            time,
            packet,
            is_duplicate,
        };
        self.in_flight
            .insert((time, self.insertion_index), delivery);
    }

    /// Arrival time of the next packet; `None` if none is in flight.
    pub fn next_poll(&self) -> Option<Duration> {
        self.in_flight.keys().next().map(|&(time, _)| time)
    }

    pub fn poll(&mut self, now: Duration) -> Option<Delivery<T>> {
        self.last_delivery = self.next_poll().filter(|&time| time <= now)?;
        self.in_flight.pop_first().map(|(_, delivery)| delivery)
    }

    /// Prevents later packets from arriving before the last delivered one.
    pub fn insert_barrier(&mut self) {
        self.earliest_arrival = self.earliest_arrival.max(self.last_delivery);
    }

    pub fn packet_count(&self) -> usize {
        self.in_flight.len()
    }
}
