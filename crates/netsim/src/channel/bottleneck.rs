//! A drop-tail FIFO queue in front of a rate-limited link, followed by delay and loss.

use std::collections::VecDeque;
use std::time::Duration;

use super::capacity::{self, Capacity, Work};
use super::conditions::Conditions;
use super::delivery_result::DeliveryResult;
use super::traffic::{CrossTraffic, GilbertLoss};
use ratecontrol_core::units::{BitRate, Bits};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BottleneckConfig {
    /// Link rate; `None` means unlimited. A trace overrides it.
    pub rate: Option<BitRate>,
    pub delay: Duration,
    /// A packet is dropped if its queuing delay would exceed `max_queue_time`, or if the queue
    /// already holds `max_packets`.
    pub max_queue_time: Option<Duration>,
    pub max_packets: Option<usize>,
    /// Probability of loss after the queue, and the mean length of a loss burst in packets.
    pub loss: f64,
    pub burst_length: f64,
    pub cross_rate: BitRate,
    pub cross_burst_time: Duration,
}

struct QueuedPacket {
    /// Cumulative work of the link when this packet's last bit departs.
    end_work: Work,
    /// Index of a packet passed to `send`; `None` for cross traffic.
    packet_index: Option<u64>,
}

pub struct Bottleneck {
    default_config: BottleneckConfig,
    capacity: Capacity,
    has_trace: bool,
    conditions: Conditions,
    loss: GilbertLoss,
    cross_traffic: CrossTraffic,
    /// Current simulation time; `None` before the first call.
    now: Option<Duration>,
    queue: VecDeque<QueuedPacket>,
    /// Results not yet polled, starting at packet `first_index`; `None` while the packet is queued.
    results: VecDeque<Option<DeliveryResult>>,
    first_index: u64,
    last_arrival: Duration,
}

impl Bottleneck {
    pub fn new(config: BottleneckConfig, trace: Option<Capacity>, seed: u64) -> Self {
        let rate = config.rate.unwrap_or(Capacity::UNLIMITED);
        Self {
            default_config: config,
            has_trace: trace.is_some(),
            capacity: trace.unwrap_or_else(|| Capacity::constant(rate)),
            conditions: Conditions::default(),
            loss: GilbertLoss::new(seed),
            cross_traffic: CrossTraffic::new(seed),
            now: None,
            queue: VecDeque::new(),
            results: VecDeque::new(),
            first_index: 0,
            last_arrival: Duration::ZERO,
        }
    }

    /// Adds the delay and loss of `conditions` to the configured values.
    pub fn with_conditions(self, conditions: Conditions) -> Self {
        Self { conditions, ..self }
    }

    pub fn configure(&mut self, now: Duration, config: BottleneckConfig) {
        self.advance(now);
        let previous_config = std::mem::replace(&mut self.default_config, config);
        if config.rate != previous_config.rate && !self.has_trace {
            self.capacity
                .set_constant_rate(now, config.rate.unwrap_or(Capacity::UNLIMITED));
        }
        if (config.cross_rate, config.cross_burst_time)
            != (previous_config.cross_rate, previous_config.cross_burst_time)
        {
            self.restart_cross_traffic(now);
        }
    }

    fn restart_cross_traffic(&mut self, now: Duration) {
        self.cross_traffic.restart(
            now,
            self.default_config.cross_rate,
            self.default_config.cross_burst_time,
        );
    }

    pub fn send(&mut self, now: Duration, size: Bits) {
        self.advance(now);
        let is_admitted = self.try_enqueue(
            now,
            size,
            Some(self.first_index + self.results.len() as u64),
        );
        self.results
            .push_back((!is_admitted).then_some(DeliveryResult::Dropped));
    }

    fn try_enqueue(&mut self, now: Duration, size: Bits, packet_index: Option<u64>) -> bool {
        let queue_end_work = self.queue.back().map_or(0, |last| last.end_work);
        let start_work = queue_end_work.max(self.capacity.work_until(now));
        let end_work = start_work + capacity::bits_to_work(size).max(1);
        // The first bit's departure time also includes an outage that starts with an empty queue.
        let first_bit_time = self
            .capacity
            .completion_time(start_work + 1)
            .unwrap_or(Duration::MAX);
        let is_admitted = self.capacity.completion_time(end_work).is_some()
            && self
                .default_config
                .max_queue_time
                .is_none_or(|max_time| first_bit_time <= now + max_time)
            && self
                .default_config
                .max_packets
                .is_none_or(|limit| self.queue.len() < limit);
        if is_admitted {
            self.queue.push_back(QueuedPacket {
                end_work,
                packet_index,
            });
        }
        is_admitted
    }

    pub fn advance(&mut self, now: Duration) {
        // Timestamps can jump by hours. Cross traffic older than this no longer affects the queue.
        const MAX_CATCH_UP_TIME: Duration = Duration::from_secs(60);
        if self
            .now
            .is_none_or(|previous| previous + MAX_CATCH_UP_TIME < now)
        {
            self.restart_cross_traffic(now);
        }
        self.now = self.now.max(Some(now));
        while let Some(time) = self.cross_traffic.pop_arrival(now) {
            self.dequeue_until(time);
            self.try_enqueue(time, CrossTraffic::PACKET_SIZE, None);
        }
        self.dequeue_until(now);
    }

    fn next_departure(&self) -> Option<Duration> {
        self.capacity.completion_time(self.queue.front()?.end_work)
    }

    fn dequeue_until(&mut self, now: Duration) {
        while let Some(departure) = self.next_departure().filter(|&time| time <= now) {
            let Some(packet_index) = self
                .queue
                .pop_front()
                .and_then(|packet| packet.packet_index)
            else {
                continue;
            };
            let condition = self.conditions.at(departure);
            // A decrease in delay must not reorder packets.
            let arrival = departure + self.default_config.delay + condition.delay;
            self.last_arrival = self.last_arrival.max(arrival);
            let loss_probability =
                self.default_config.loss + condition.loss * (1.0 - self.default_config.loss);
            let is_lost = self
                .loss
                .sample_loss(loss_probability, self.default_config.burst_length);
            self.results[(packet_index - self.first_index) as usize] = Some(match is_lost {
                true => DeliveryResult::Lost,
                false => DeliveryResult::Arrived {
                    time: self.last_arrival,
                    corrupted_bytes: None,
                },
            });
        }
    }

    /// Returns the result of the oldest packet, if it is final at `now`.
    pub fn poll(&mut self, now: Duration) -> Option<DeliveryResult> {
        self.advance(now);
        self.next_poll().filter(|&time| time <= now)?;
        self.first_index += 1;
        self.results.pop_front()?
    }

    /// Time of the next `poll`; `None` while the link is empty.
    pub fn next_poll(&self) -> Option<Duration> {
        match self.results.front()? {
            Some(DeliveryResult::Arrived { time, .. }) => Some(*time),
            Some(_) => self.now,
            None => self.next_departure(),
        }
    }

    /// Bits in the queue, including cross traffic.
    pub fn backlog(&self) -> Bits {
        let completed_work = self.capacity.work_until(self.now.unwrap_or_default());
        capacity::work_to_bits(
            self.queue
                .back()
                .map_or(0, |last| last.end_work.saturating_sub(completed_work)),
        )
    }

    /// Capacity minus the mean cross-traffic rate; `None` if the rate is unlimited.
    pub fn effective_rate(&self) -> Option<BitRate> {
        let rate = self.capacity.rate(self.now.unwrap_or_default());
        (rate != Capacity::UNLIMITED)
            .then(|| BitRate(rate.0.saturating_sub(self.default_config.cross_rate.0)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(ms: u64) -> Duration {
        Duration::from_millis(ms)
    }

    /// At this rate, 1000 bits take 10 ms.
    fn default_config() -> BottleneckConfig {
        BottleneckConfig {
            rate: Some(BitRate(100_000)),
            delay: ms(50),
            burst_length: 1.0,
            ..Default::default()
        }
    }

    /// Arrival times in milliseconds.
    fn drain_arrivals(link: &mut Bottleneck) -> Vec<Option<u128>> {
        let mut arrivals = Vec::new();
        while let Some(time) = link.next_poll() {
            arrivals.extend(link.poll(time).map(|result| match result {
                DeliveryResult::Arrived { time, .. } => Some(time.as_millis()),
                _ => None,
            }));
        }
        arrivals
    }

    fn send_burst(config: BottleneckConfig, trace: Option<Capacity>) -> Bottleneck {
        let mut link = Bottleneck::new(config, trace, 0);
        (0..4).for_each(|_| link.send(ms(0), Bits(1000)));
        link
    }

    #[test]
    fn full_queue_drops_tail() {
        let time_limited = BottleneckConfig {
            max_queue_time: Some(ms(25)),
            ..default_config()
        };
        let count_limited = BottleneckConfig {
            max_packets: Some(3),
            ..default_config()
        };
        for config in [time_limited, count_limited] {
            assert_eq!(
                drain_arrivals(&mut send_burst(config, None)),
                [Some(60), Some(70), Some(80), None]
            );
        }
    }

    #[test]
    fn rate_change_applies_to_queued_packets() {
        let mut link = send_burst(default_config(), None);
        link.configure(
            ms(15),
            BottleneckConfig {
                rate: Some(BitRate(50_000)),
                ..default_config()
            },
        );
        assert_eq!(link.backlog(), Bits(2500));
        assert_eq!(drain_arrivals(&mut link), [60, 75, 95, 115].map(Some));
    }

    #[test]
    fn unlimited_rate_adds_only_delay() {
        let mut link = send_burst(
            BottleneckConfig {
                rate: None,
                ..default_config()
            },
            None,
        );
        assert_eq!(link.effective_rate(), None);
        assert_eq!(drain_arrivals(&mut link), [Some(50); 4]);
    }

    #[test]
    fn packets_beyond_total_capacity_are_dropped() {
        let trace = Capacity::from_schedule(BitRate(100_000), [(ms(25), BitRate(0))]);
        assert_eq!(
            drain_arrivals(&mut send_burst(default_config(), Some(trace))),
            [Some(60), Some(70), None, None]
        );
    }

    #[test]
    fn cross_traffic_causes_loss_below_link_rate() {
        let count_losses = |cross_rate| {
            let config = BottleneckConfig {
                cross_rate,
                max_queue_time: Some(ms(200)),
                ..default_config()
            };
            let mut link = Bottleneck::new(config, None, 0);
            (0..5000).for_each(|index| link.send(ms(20 * index), Bits(1000)));
            drain_arrivals(&mut link)
                .iter()
                .filter(|time| time.is_none())
                .count()
        };
        assert_eq!(count_losses(BitRate(0)), 0);
        assert!(count_losses(BitRate(30_000)) > 0);
        assert!(count_losses(BitRate(60_000)) > 5 * count_losses(BitRate(30_000)));
    }
}
