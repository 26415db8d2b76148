use rand::{Rng, SeedableRng};

use super::*;

const PACKET_SIZE: Bits = Bits::from_bytes(1228);

fn ms(time: u64) -> Duration {
    Duration::from_millis(time)
}

fn create_config(rate: u64) -> Config {
    Config {
        rate: Some(BitRate(rate)),
        burst_time: ms(5),
        max_queue_time: ms(2000),
        drops_on_overflow: false,
    }
}

fn create_pacer(config: Config) -> Pacer<Duration> {
    let mut pacer = Pacer::default();
    pacer.configure(Duration::ZERO, config);
    pacer
}

/// Enqueues a frame of `packet_count` packets, each with `time` as its item.
fn push_frame(pacer: &mut Pacer<Duration>, time: Duration, packet_count: usize, is_delta: bool) {
    let packet = Packet {
        stream: PacedStream::SINGLE,
        wire_size: PACKET_SIZE,
        frame_time: Some(time),
        due_time: time,
        is_delta,
    };
    (0..packet_count).for_each(|_| pacer.push(time, packet, time));
}

/// Pops all packets, waking `lateness()` late each time, and returns their departure times.
fn drain_queue(
    pacer: &mut Pacer<Duration>,
    mut lateness: impl FnMut() -> Duration,
) -> Vec<Duration> {
    let (mut now, mut times) = (Duration::ZERO, Vec::new());
    while let Some(departure) = pacer.next_departure() {
        if departure > now {
            now = departure + lateness();
        }
        times.extend(pacer.pop(now).map(|_| now));
    }
    times
}

fn count_max_in_window(times: &[Duration], window: Duration) -> usize {
    let count_from = |first_index: usize| {
        times[first_index..].partition_point(|&time| time < times[first_index] + window)
    };
    (0..times.len()).map(count_from).max().unwrap()
}

#[test]
fn late_wake_ups_cause_no_rate_drift() {
    for rate in [32_000, 1_000_000, 17_680_000, 100_000_000] {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let mut pacer = create_pacer(create_config(rate));
        let packet_count = (BitRate(rate).bits_in(ms(10_000)).0 / PACKET_SIZE.0) as usize;
        push_frame(&mut pacer, ms(0), packet_count + 1, false);
        let times = drain_queue(&mut pacer, || match rng.random_ratio(1, 2000) {
            true => ms(20),
            false => Duration::from_micros(rng.random_range(50..400)),
        });
        let expected_time = BitRate(rate).time_for(Bits(PACKET_SIZE.0 * packet_count as u64));
        let relative_error = times[packet_count].div_duration_f64(expected_time) - 1.0;
        assert!(
            (0.0..0.004).contains(&relative_error),
            "{rate} bit/s: {relative_error}"
        );
    }
}

#[test]
fn catch_up_exceeds_window_limit_by_at_most_one_packet() {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let mut pacer = create_pacer(create_config(15_000_000));
    push_frame(&mut pacer, ms(0), 42, false);
    let times = drain_queue(&mut pacer, || {
        Duration::from_micros(rng.random_range(0..3000))
    });
    assert_eq!(count_max_in_window(&times, ms(5)), 8);
}

#[test]
fn idle_time_accumulates_no_credit() {
    let mut pacer = create_pacer(create_config(PACKET_SIZE.0 * 100));
    push_frame(&mut pacer, ms(0), 1, false);
    push_frame(&mut pacer, ms(500), 3, true);
    assert_eq!(
        drain_queue(&mut pacer, Duration::default),
        [0, 500, 510, 520].map(ms)
    );
}

#[test]
fn long_burst_time_releases_allowance_immediately() {
    let mut pacer = create_pacer(Config {
        burst_time: ms(100),
        ..create_config(PACKET_SIZE.0 * 100)
    });
    push_frame(&mut pacer, ms(0), 100, false);
    let times = drain_queue(&mut pacer, Duration::default);
    assert_eq!((count_max_in_window(&times, ms(1)), times[9]), (10, ms(0)));
    assert!(count_max_in_window(&times, ms(100)) <= 11);
}

#[test]
fn rate_change_applies_to_current_slot() {
    let mut pacer = create_pacer(create_config(PACKET_SIZE.0));
    push_frame(&mut pacer, ms(0), 2, false);
    pacer.pop(ms(0));
    pacer.configure(ms(500), create_config(PACKET_SIZE.0 * 10));
    assert_eq!(pacer.next_departure(), Some(ms(550)));
    assert_eq!(pacer.report(ms(500)).backlog, Bits(PACKET_SIZE.0 * 3 / 2));
}

#[test]
fn partly_sent_frame_is_completed_and_stale_frames_are_dropped() {
    let mut pacer = create_pacer(Config {
        drops_on_overflow: true,
        ..create_config(1_000_000)
    });
    push_frame(&mut pacer, ms(0), 2, false);
    pacer.pop(ms(0));
    push_frame(&mut pacer, ms(40), 2, true);
    assert_eq!(pacer.pop(ms(4000)), Some(ms(0)));
    assert!(pacer.is_empty());
    assert!(pacer.take_refresh_request(ms(4000)));
    assert!(!pacer.take_refresh_request(ms(4000)));

    push_frame(&mut pacer, ms(4000), 2, true);
    push_frame(&mut pacer, ms(4040), 1, false);
    assert_eq!(pacer.pop(ms(4040)), Some(ms(4040)));
    let stats = pacer.stats();
    assert_eq!((stats.dropped_frames, stats.dropped_packets), (2, 4));
}

#[test]
fn stream_resumes_after_key_frame_timeout() {
    let mut pacer = create_pacer(Config {
        drops_on_overflow: true,
        ..create_config(1_000_000)
    });
    push_frame(&mut pacer, ms(0), 1, true);
    assert_eq!(pacer.pop(ms(3000)), None);
    assert!(pacer.take_refresh_request(ms(3000)));
    push_frame(&mut pacer, ms(5000), 1, true);
    assert_eq!(pacer.pop(ms(5000)), Some(ms(5000)));
}
