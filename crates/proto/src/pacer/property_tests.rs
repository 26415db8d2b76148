//! Invariants of the pacer under random input.

use proptest::prelude::*;

use super::*;

/// Interval since the previous burst in µs, packet sizes in bytes, and wake-up lateness in µs.
type Burst = (u64, Vec<usize>, u64);

fn generate_bursts() -> impl Strategy<Value = Vec<Burst>> {
    let sizes = prop::collection::vec(40..1500usize, 1..20);
    let lateness = prop_oneof![Just(0), 0..3000u64];
    prop::collection::vec((0..80_000u64, sizes, lateness), 1..25)
}

#[derive(Clone, Copy, Debug)]
struct SentPacket {
    index: usize,
    arrival: Duration,
    departure: Duration,
    wire_size: Bits,
}

fn run_pacer(config: Config, bursts: &[Burst]) -> (Vec<SentPacket>, Stats) {
    let mut pacer = Pacer::default();
    pacer.configure(Duration::ZERO, config);
    let (mut now, mut arrival, mut sent, mut indices) =
        (Duration::ZERO, Duration::ZERO, Vec::new(), 0..);
    let intervals = bursts
        .iter()
        .skip(1)
        .map(|burst| Some(burst.0))
        .chain([None]);
    for ((_, sizes, lateness), interval) in bursts.iter().zip(intervals) {
        now = now.max(arrival);
        for (&bytes, packet_index) in sizes.iter().zip(&mut indices) {
            let wire_size = Bits::from_bytes(bytes);
            let packet = Packet {
                stream: PacedStream::SINGLE,
                wire_size,
                frame_time: Some(arrival),
                due_time: arrival,
                is_delta: false,
            };
            pacer.push(
                now,
                packet,
                SentPacket {
                    index: packet_index,
                    arrival,
                    departure: now,
                    wire_size,
                },
            );
        }
        arrival = interval.map_or(Duration::MAX, |interval| {
            arrival + Duration::from_micros(interval)
        });
        while let Some(departure) = pacer
            .next_departure()
            .filter(|&departure| departure < arrival)
        {
            if departure > now {
                now = departure + Duration::from_micros(*lateness);
            }
            sent.extend(pacer.pop(now).map(|packet| SentPacket {
                departure: now,
                ..packet
            }));
        }
    }
    (sent, pacer.stats())
}

proptest! {
    #![proptest_config(ratecontrol_core::testing::build_seeded_config(200))]

    #[test]
    fn pacer_respects_rate_and_preserves_count_and_order(
        rate in (14.0..26.5f64).prop_map(|exponent| BitRate(exponent.exp2() as u64)),
        burst_ms in prop_oneof![Just(5), 5..100u64],
        drops_on_overflow: bool,
        bursts in generate_bursts(),
    ) {
        let burst_time = Duration::from_millis(burst_ms);
        let max_queue_time = Duration::from_millis(300);
        let (sent, stats) = run_pacer(Config { rate: Some(rate), burst_time, max_queue_time, drops_on_overflow }, &bursts);

        let pushed_count: usize = bursts.iter().map(|(_, sizes, _)| sizes.len()).sum();
        prop_assert_eq!(sent.len() as u64 + stats.dropped_packets, pushed_count as u64);
        prop_assert!(drops_on_overflow || stats.dropped_packets == 0);
        prop_assert!(sent.is_sorted_by(|a, b| a.index < b.index));

        // From any packet's arrival on, the bits sent stay within the rate plus the burst allowance.
        for (index, first) in sent.iter().enumerate() {
            let mut sent_bits = Bits::ZERO;
            for packet in &sent[index..] {
                prop_assert!(packet.departure >= packet.arrival);
                let elapsed = packet.departure - first.arrival + (burst_time - WAKE_UP_SLACK);
                prop_assert!(sent_bits <= rate.bits_in(elapsed) + Bits(1), "{first:?} to {packet:?}");
                sent_bits += packet.wire_size;
            }
        }
    }
}
