//! Multipath scheduling: which paths are active, their aggregate estimate, and the path for each
//! packet.
//!
//! The thresholds are empirical.

use std::time::Duration;

use super::path::SendPath;
use crate::recovery::LossParams;
use crate::seconds::Seconds;
use ratecontrol_core::units::Bits;

/// The primary path has the lowest delay among those with at least this ratio of the highest
/// goodput.
const MIN_PRIMARY_GOODPUT_RATIO: f64 = 0.3;
/// Another path is active if its delay for a full packet exceeds the primary path's by at most this
/// ratio of `latency`, its goodput is at least `MIN_GOODPUT_RATIO` of the primary's, and its loss
/// ratio is at most `MAX_EXTRA_LOSS_RATIO` higher.
const MAX_EXTRA_DELAY_RATIO: f64 = 0.45;
const FULL_PACKET_BITS: f64 = 10_000.0;
const MIN_GOODPUT_RATIO: f64 = 0.1;
const MAX_EXTRA_LOSS_RATIO: f64 = 0.06;
/// The goodput that each lost packet costs, in packets: retransmissions, parity and late frames.
const LOSS_COST: f64 = 3.0;
/// The total delay that each lost packet causes: `LOSS_COST` packets wait for about one RTT.
const LOSS_DELAY: Seconds = Seconds::from_millis(400);
/// The lowest-delay path takes packets until its backlog is about one frame. Delay beyond that is
/// weighted by `EXCESS_DELAY_WEIGHT`, since it would form a standing queue and lower the estimate.
const TARGET_QUEUING_DELAY: Seconds = Seconds::from_millis(35);
const EXCESS_DELAY_WEIGHT: f64 = 4.0;
/// The delay penalty for sending a repair on the path of the packets that it protects.
const SAME_PATH_PENALTY: Seconds = Seconds::from_millis(60);
/// An inactive path gets duplicates until it is measured, and then for `MEASUREMENT_DURATION` in
/// each period.
const MEASUREMENT_PERIOD: Duration = Duration::from_secs(4);
const MEASUREMENT_DURATION: Duration = Duration::from_secs(1);

/// A stall is detected one RTT late, when retransmitting its packets would miss their deadline. So
/// as the stall ratio rises from this value to `HIGH_STALL_RATIO`, the paths change from
/// aggregation to redundancy.
const LOW_STALL_RATIO: f64 = 0.018;
const HIGH_STALL_RATIO: f64 = 0.026;
/// With redundancy, the rate is this multiple of the sum without the fastest path, and at least
/// `MIN_REDUNDANT_RATE_RATIO` of the fastest. The remaining capacity carries duplicates.
const REDUNDANT_RATE_GAIN: f64 = 1.1;
const MIN_REDUNDANT_RATE_RATIO: f64 = 0.3;
/// A duplicate is sent only on a path whose queuing delay is below this.
const MAX_DUPLICATE_QUEUING_DELAY: Seconds = Seconds::from_millis(35);
/// At this loss ratio, `rtx_margin` reaches `MAX_RTX_MARGIN`.
const HEAVY_LOSS_RATIO: f64 = 0.04;
const MAX_RTX_MARGIN: Seconds = Seconds::from_millis(40);

/// The aggregate of the active paths.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LinkEstimate {
    /// In bit/s.
    pub rate: f64,
    /// The rate-weighted mean queuing delay.
    pub queuing_delay: Seconds,
    /// The rate-weighted mean one-way delay, relative to the lowest.
    pub extra_delay: Seconds,
    /// The time from a transmission to its retransmission. `own_queuing_delay` is the part that
    /// this sender's queue causes.
    pub retransmission_delay: Seconds,
    pub own_queuing_delay: Seconds,
    pub loss: LossParams,
    pub path_count: usize,
    /// Whether packets are duplicated on a second path that has spare capacity.
    pub duplicates_packets: bool,
    pub is_stalled: bool,
}

impl LinkEstimate {
    /// The additional time that the encoder should leave for a retransmission.
    pub fn rtx_margin(&self) -> Seconds {
        (self.loss.loss_ratio / HEAVY_LOSS_RATIO).min(1.0) * MAX_RTX_MARGIN
    }
}

/// The expected delay per packet that loss causes on `path`.
fn compute_expected_loss_delay(path: &SendPath) -> Seconds {
    path.loss_params().loss_ratio * LOSS_DELAY
}

/// Sets `is_in_use` on the paths that carry media, given the receiver's `latency`.
pub(super) fn select_active_paths(paths: &mut [SendPath], latency: Duration) {
    let is_healthy = |path: &SendPath| path.is_validated && !path.is_stalled();
    let delay = |path: &SendPath| {
        path.one_way_delay()
            + path.jitter()
            + Seconds::transmission_time(FULL_PACKET_BITS, path.rate())
    };
    let goodput = |path: &SendPath| {
        path.rate() * (1.0 - LOSS_COST * path.loss_params().loss_ratio).max(MIN_GOODPUT_RATIO)
    };
    let healthy = || {
        paths
            .iter()
            .enumerate()
            .filter(|(_, path)| is_healthy(path))
    };
    let max_goodput = healthy().map(|(_, path)| goodput(path)).fold(0.0, f64::max);
    let primary = (healthy()
        .filter(|(_, path)| goodput(path) >= MIN_PRIMARY_GOODPUT_RATIO * max_goodput))
    .min_by(|a, b| {
        (delay(a.1) + compute_expected_loss_delay(a.1))
            .0
            .total_cmp(&(delay(b.1) + compute_expected_loss_delay(b.1)).0)
    })
    // If all paths have stalled, the one with the least overdue feedback is the likeliest to
    // resume.
    .or_else(|| {
        (paths.iter().enumerate())
            .min_by_key(|(_, path)| (!path.is_validated, path.feedback_overdue))
    });
    let Some((primary, path)) = primary else {
        return;
    };
    let max_delay = delay(path) + MAX_EXTRA_DELAY_RATIO * Seconds::from(latency);
    let (min_goodput, max_loss_ratio) = (
        MIN_GOODPUT_RATIO * goodput(path),
        path.loss_params().loss_ratio + MAX_EXTRA_LOSS_RATIO,
    );
    for (index, path) in paths.iter_mut().enumerate() {
        let is_suitable = delay(path) <= max_delay
            && goodput(path) >= min_goodput
            && path.loss_params().loss_ratio <= max_loss_ratio;
        let is_in_use = index == primary || (is_healthy(path) && path.is_measured() && is_suitable);
        if is_in_use != std::mem::replace(&mut path.is_in_use, is_in_use) {
            log::info!(
                "path {}: in use: {is_in_use}, rate {:.0} bit/s, delay {:.0} ms, loss {:.3}",
                path.route.socket,
                path.rate(),
                delay(path).0 * 1e3,
                path.loss_params().loss_ratio
            );
        }
    }
}

pub(super) fn estimate_link(paths: &[SendPath], now: Duration) -> LinkEstimate {
    let active = || paths.iter().filter(|path| path.is_in_use);
    let rate: f64 = active().map(SendPath::rate).sum();
    let min_delay = active()
        .map(SendPath::one_way_delay)
        .fold(Seconds::INFINITY, Seconds::min);
    let max_rate = active().map(SendPath::rate).fold(0.0, f64::max);
    let stall_ratio = active()
        .map(|path| path.estimator.stats().stall_ratio * path.rate() / max_rate.max(1.0))
        .fold(0.0, f64::max);
    let redundancy = if rate > max_rate {
        ((stall_ratio - LOW_STALL_RATIO) / (HIGH_STALL_RATIO - LOW_STALL_RATIO)).clamp(0.0, 1.0)
    } else {
        0.0
    };
    let stable_rate: f64 = active()
        .filter(|path| path.estimator.stats().stall_ratio <= LOW_STALL_RATIO)
        .map(SendPath::rate)
        .sum();
    let redundant_rate = (REDUNDANT_RATE_GAIN * (rate - max_rate))
        .max(MIN_REDUNDANT_RATE_RATIO * max_rate)
        .max(stable_rate)
        .min(rate);
    let start = LinkEstimate {
        rate: rate + redundancy * (redundant_rate - rate),
        duplicates_packets: redundancy > 0.0,
        ..LinkEstimate::default()
    };
    active().fold(start, |mut sum, path| {
        let (weight, loss) = (path.rate() / rate.max(1.0), path.loss_params());
        sum.queuing_delay += weight * path.queuing_delay();
        sum.extra_delay += weight * (path.one_way_delay() - min_delay);
        sum.retransmission_delay += weight * path.retransmission_delay(now);
        sum.own_queuing_delay += weight * path.own_queuing_delay();
        sum.loss.loss_ratio += weight * loss.loss_ratio;
        sum.loss.burst_probability += weight * loss.burst_probability;
        sum.path_count += 1;
        sum.is_stalled |= path.is_stalled();
        sum
    })
}

/// What path selection needs to know about the next packet.
#[derive(Clone, Copy, Debug)]
pub(super) struct NextPacket {
    pub size: Bits,
    /// The size of this packet and of all that must arrive with it to complete a frame.
    pub batch_size: Bits,
    /// The socket index of a path to avoid.
    pub avoided_socket: Option<usize>,
}

/// Returns the departure time and the path index for `packet`: the path with the earliest arrival,
/// or one that is free sooner and delivers it before that path would deliver the whole batch.
pub(super) fn select_path(
    paths: &[SendPath],
    now: Duration,
    packet: NextPacket,
) -> Option<(Duration, usize)> {
    let active = || paths.iter().enumerate().filter(|(_, path)| path.is_in_use);
    let departure = |(index, path): (usize, &SendPath)| (path.spacing.departure_time(now), index);
    if active().nth(1).is_none() {
        return active().next().map(departure);
    }
    let arrival = |path: &SendPath, bits: Bits| {
        let queuing_delay =
            path.queuing_delay() + Seconds::transmission_time(bits.as_f64(), path.rate());
        let penalty =
            f64::from(packet.avoided_socket == Some(path.route.socket)) * SAME_PATH_PENALTY;

        path.one_way_delay()
            + queuing_delay
            + EXCESS_DELAY_WEIGHT * (queuing_delay - TARGET_QUEUING_DELAY).non_negative()
            + penalty
            + compute_expected_loss_delay(path)
    };
    let compare_arrival = |a: &SendPath, b: &SendPath| {
        arrival(a, packet.size)
            .0
            .total_cmp(&arrival(b, packet.size).0)
    };
    let (_, best) = active().min_by(|a, b| compare_arrival(a.1, b.1))?;
    let batch_arrival = arrival(best, packet.batch_size);
    (active().filter(|(_, path)| arrival(path, packet.size) <= batch_arrival))
        .min_by(|&a, &b| {
            departure(a)
                .0
                .cmp(&departure(b).0)
                .then(compare_arrival(a.1, b.1))
        })
        .map(departure)
}

/// Returns an inactive path that is due for measurement and has capacity for a duplicate.
pub(super) fn select_probe_path(paths: &[SendPath], now: Duration) -> Option<usize> {
    let is_measurement_time =
        now.as_millis() % MEASUREMENT_PERIOD.as_millis() < MEASUREMENT_DURATION.as_millis();
    paths.iter().position(|path| {
        (is_measurement_time || !path.is_measured())
            && !path.is_in_use
            && path.is_validated
            && !path.is_stalled()
            && path.queuing_delay() < TARGET_QUEUING_DELAY
    })
}

/// Returns an active path other than `excluded_index` that has capacity for a duplicate.
pub(super) fn select_redundant_path(paths: &[SendPath], excluded_index: usize) -> Option<usize> {
    let others = paths.iter().enumerate().filter(|&(index, path)| {
        index != excluded_index
            && path.is_in_use
            && path.queuing_delay() < MAX_DUPLICATE_QUEUING_DELAY
    });
    others
        .min_by(|a, b| a.1.queuing_delay().0.total_cmp(&b.1.queuing_delay().0))
        .map(|(index, _)| index)
}
