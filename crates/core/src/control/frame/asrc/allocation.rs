//! Bit allocation: a target for each frame, from the EDR, the occupancy and the delay bound.

use std::time::Duration;

use crate::units::{BitRate, Bits};

/// ρ: the target as a fraction of a buffer limit, which leaves a margin for encoder overshoot.
const HEADROOM: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Adaptive,
    /// The paper's baseline: a constant frame size, independent of the channel state.
    Constant,
}

#[derive(Clone, Copy, Debug)]
pub struct AllocationConfig {
    pub mode: Mode,
    /// The rate in `Mode::Constant`, or an upper bound in `Mode::Adaptive`.
    pub bitrate: Option<BitRate>,
    /// D_max − D_0: the maximum time that a frame may spend in the buffer.
    pub buffer_time: Duration,
    /// κ: the number of frames over which an occupancy error is corrected. `None` selects the
    /// number of frames in `buffer_time`.
    pub kappa: Option<u32>,
    /// Skips a frame that would exceed B_h. The paper sends F_min bits instead.
    pub skip_at_high_threshold: bool,
}

/// The channel state when a frame arrives.
#[derive(Clone, Copy, Debug)]
pub struct Channel {
    /// R. `effective_rate` is μ_n.
    pub rate: BitRate,
    pub effective_rate: BitRate,
    /// I_p: the slot duration, on a slotted link.
    pub slot: Option<Duration>,
    /// B: the buffer occupancy.
    pub occupancy: Bits,
    /// Bits that a frame occupies on the link in addition to its coded size.
    pub frame_overhead: Bits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    pub target: Bits,
    /// A larger frame would overflow the buffer.
    pub ceiling: Bits,
}

#[derive(Debug, Default)]
pub struct Allocator {
    /// Number of coded frames, saturating at 2: the first picture, and one coded after it has
    /// drained.
    frames_coded: u8,
    /// Cumulative bits above the constant rate.
    excess_bits: f64,
}

impl Allocator {
    /// Returns the frame's target and ceiling, or `None` to skip the frame.
    pub fn allocate_frame(
        &mut self,
        config: &AllocationConfig,
        channel: &Channel,
        interval: Duration,
    ) -> Option<Allocation> {
        let kappa = config.kappa.map_or_else(
            || {
                config
                    .buffer_time
                    .div_duration_f64(interval)
                    .floor()
                    .max(1.0)
            },
            f64::from,
        );
        let constant_rate = (config.mode == Mode::Constant || config.bitrate.is_some())
            .then(|| config.bitrate.unwrap_or(channel.rate));
        let limit = match constant_rate {
            Some(rate) => self.constant_target(rate, interval, config.buffer_time)?,
            None => {
                self.excess_bits = 0.0;
                Bits::MAX
            }
        };
        // Skip frames until the first picture has drained.
        if self.frames_coded == 1 && channel.occupancy > channel.rate.bits_in(interval) {
            return None;
        }
        let allocation = match config.mode {
            Mode::Adaptive => allocate_adaptive(config, channel, interval, kappa),
            Mode::Constant => Some(Allocation {
                target: limit,
                ceiling: Bits::MAX,
            }),
        };
        allocation.map(|allocation| Allocation {
            target: allocation.target.min(limit),
            ..allocation
        })
    }

    /// Returns `rate × interval` minus half of `excess_bits`. Returns `None` while `excess_bits`
    /// exceeds the buffer size, which happens only if frames are too large at every quantiser.
    fn constant_target(
        &mut self,
        rate: BitRate,
        interval: Duration,
        buffer_time: Duration,
    ) -> Option<Bits> {
        let bits_per_frame = rate.bits_in(interval).as_f64();
        // Skipped or static frames accumulate at most one frame's worth of credit.
        let excess_bits = if self.frames_coded > 1 {
            self.excess_bits.max(-bits_per_frame)
        } else {
            0.0
        };
        self.excess_bits = excess_bits - bits_per_frame;
        (excess_bits <= rate.bits_in(buffer_time).as_f64() && rate.0 > 0)
            .then(|| Bits::from_f64((bits_per_frame - excess_bits / 2.0).max(bits_per_frame / 4.0)))
    }

    /// Records the coded `size` of an allocated frame.
    pub fn on_frame_coded(&mut self, size: Bits) {
        self.frames_coded = 2.min(self.frames_coded + 1);
        self.excess_bits += size.as_f64();
    }
}

fn allocate_adaptive(
    config: &AllocationConfig,
    channel: &Channel,
    interval: Duration,
    kappa: f64,
) -> Option<Allocation> {
    let (rate, edr) = (channel.rate.as_f64(), channel.effective_rate.as_f64());
    let (frame_time, buffer_time) = (interval.as_secs_f64(), config.buffer_time.as_secs_f64());
    let (occupancy, overhead) = (channel.occupancy.as_f64(), channel.frame_overhead.as_f64());
    let drained_bits = edr * frame_time;

    let whole_slots = |time: Duration, round: fn(f64) -> f64| match channel.slot {
        Some(slot) => round(time.div_duration_f64(slot)) * slot.as_secs_f64(),
        None => time.as_secs_f64(),
    };

    // Eq. 2.
    let target_occupancy = rate * whole_slots(interval, f64::ceil);
    // Eq. 3.
    let feedback_target =
        drained_bits - ((drained_bits + occupancy - target_occupancy) / kappa).ceil();
    // Eqs. 4 and 5, and F_min.
    let below_high_threshold = HEADROOM * edr * buffer_time - occupancy;
    let minimum = rate * frame_time.min(buffer_time) / 4.0;
    // Never skip with an empty buffer: without transmissions the EDR would not be measured again.
    if config.skip_at_high_threshold && below_high_threshold < minimum && occupancy > 0.0 {
        return None;
    }
    let target = feedback_target
        .min(below_high_threshold)
        .max(minimum + overhead);
    // Eq. 6, with B_l = 0.
    let target = target.max(drained_bits - occupancy);
    // Limit to the physical buffer size B_p.
    let target = target.min(HEADROOM * rate * buffer_time - occupancy);
    let ceiling = rate * whole_slots(config.buffer_time, f64::floor) - occupancy;
    (target.min(ceiling) >= overhead + 1.0).then(|| Allocation {
        target: Bits::from_f64(target.min(ceiling) - overhead),
        ceiling: Bits::from_f64(ceiling - overhead),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_nanos(66_666_667);
    const PAPER_CONFIG: AllocationConfig = AllocationConfig {
        mode: Mode::Adaptive,
        bitrate: None,
        buffer_time: Duration::from_micros(193_500),
        kappa: None,
        skip_at_high_threshold: false,
    };

    fn channel(edr: u64, occupancy: u64) -> Channel {
        Channel {
            rate: BitRate(30_476),
            effective_rate: BitRate(edr),
            slot: Some(Duration::from_micros(13_125)),
            occupancy: Bits(occupancy),
            frame_overhead: Bits::ZERO,
        }
    }

    fn target(config: AllocationConfig, edr: u64, occupancy: u64) -> Option<u64> {
        let allocation =
            Allocator::default().allocate_frame(&config, &channel(edr, occupancy), INTERVAL);
        allocation.map(|allocation| allocation.target.0)
    }

    #[test]
    fn occupancy_converges_to_six_packets_over_kappa_frames() {
        // μT is 2000, B_tar 2400 and κ 2.
        assert_eq!(target(PAPER_CONFIG, 30_000, 1399), Some(1500));
        assert_eq!(
            target(
                AllocationConfig {
                    kappa: Some(10),
                    ..PAPER_CONFIG
                },
                30_000,
                1399
            ),
            Some(1900)
        );
    }

    #[test]
    fn a_fade_lowers_the_high_threshold() {
        // ρB_h is 1838, where Eq. 3 alone gives 1032.
        assert_eq!(target(PAPER_CONFIG, 10_000, 1000), Some(838));
    }

    #[test]
    fn past_the_high_threshold_a_frame_is_minimal_or_skipped() {
        let skipping = AllocationConfig {
            skip_at_high_threshold: true,
            ..PAPER_CONFIG
        };
        assert_eq!(target(PAPER_CONFIG, 10_000, 1500), Some(507));
        assert_eq!(target(skipping, 10_000, 1500), None);
        assert_eq!(target(skipping, 10_000, 1000), Some(838));
        assert_eq!(target(skipping, 0, 0), Some(507));
    }

    #[test]
    fn target_prevents_buffer_underflow() {
        // ρB_h is 1938 at this bound, and B_p 2072.
        let tight = AllocationConfig {
            buffer_time: Duration::from_millis(68),
            ..PAPER_CONFIG
        };
        assert_eq!(target(tight, 15_000, 0), Some(1000));
    }

    #[test]
    fn physical_buffer_size_limits_the_target() {
        let allocation =
            Allocator::default().allocate_frame(&PAPER_CONFIG, &channel(30_000, 5200), INTERVAL);
        assert_eq!(
            allocation,
            Some(Allocation {
                target: Bits(399),
                ceiling: Bits(399)
            })
        );
        assert_eq!(target(PAPER_CONFIG, 30_000, 5700), None);
    }

    #[test]
    fn constant_rate_waits_only_for_the_first_picture_and_compensates_overshoot() {
        let config = AllocationConfig {
            mode: Mode::Constant,
            bitrate: Some(BitRate(24_000)),
            ..PAPER_CONFIG
        };
        let mut allocator = Allocator::default();
        allocator.on_frame_coded(Bits(12_000));
        assert_eq!(
            allocator.allocate_frame(&config, &channel(30_476, 9000), INTERVAL),
            None
        );
        let mut total = 0;
        for frame in 0..150 {
            let allocation = allocator.allocate_frame(&config, &channel(0, frame * 100), INTERVAL);
            let size = allocation.unwrap().target.0 * 105 / 100;
            allocator.on_frame_coded(Bits(size));
            total += size;
        }
        assert!(total.abs_diff(240_000) < 400, "{total}");
    }

    #[test]
    fn oversized_frames_are_skipped_to_meet_the_bitrate() {
        let config = AllocationConfig {
            bitrate: Some(BitRate(15_000)),
            ..PAPER_CONFIG
        };
        let mut allocator = Allocator::default();
        let mut encode_frame = || {
            allocator
                .allocate_frame(&config, &channel(30_000, 0), INTERVAL)
                .map(|_| allocator.on_frame_coded(Bits(2000)))
        };
        assert!((75..=79).contains(&(0..150).filter_map(|_| encode_frame()).count()));
    }

    #[test]
    fn a_bitrate_limits_the_adaptive_target() {
        let limited = AllocationConfig {
            bitrate: Some(BitRate(15_000)),
            ..PAPER_CONFIG
        };
        assert_eq!(target(limited, 30_000, 0), Some(1000));
        assert_eq!(target(limited, 10_000, 1000), Some(838));
    }
}
