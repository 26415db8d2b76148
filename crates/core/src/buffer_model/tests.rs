use super::*;

const FALLBACK_RATE: BitRate = BitRate(76_000);
const RATE: BitRate = BitRate(100_000);

fn ms(time: u64) -> Duration {
    Duration::from_millis(time)
}

fn link_report(at: Duration, backlog: u64, counters: IngressCounters) -> LinkReport {
    LinkReport {
        at,
        rate: Some(RATE),
        backlog: Bits(backlog),
        counters,
        receiver_requests_key_frames: false,
    }
}

/// Adds a frame of `bytes` to `counters`, as packets with at most 1000 payload bytes and
/// `header_bytes` of headers each.
fn packetize(
    counters: &mut IngressCounters,
    time: Option<Duration>,
    bytes: usize,
    header_bytes: usize,
) {
    for start in (0..bytes).step_by(1000) {
        counters.count_packet(
            time,
            Bits::from_bytes((bytes - start).min(1000) + header_bytes),
        );
    }
}

/// Returns a model that has sent frames of varying size for 4 s, and the link's counters for those
/// frames. `map_timestamp` converts a frame time to the link's timestamp.
fn trained_model(
    header_bytes: usize,
    map_timestamp: impl Fn(Duration) -> Option<Duration>,
) -> (SendBufferModel, IngressCounters) {
    let (mut model, mut counters) = (SendBufferModel::default(), IngressCounters::default());
    for frame in 10..50 {
        let (time, bytes) = (ms(frame * 100), 200 + frame as usize * 370 % 2000);
        model.update_link_state(
            time,
            Some(&link_report(time, 0, counters)),
            None,
            FALLBACK_RATE,
        );
        model.on_frame_sent(time, Bits::from_bytes(bytes));
        packetize(&mut counters, map_timestamp(time), bytes, header_bytes);
    }
    (model, counters)
}

#[test]
fn elapsed_time_drains_at_the_previous_rate() {
    let mut model = SendBufferModel::default();
    assert_eq!(
        model
            .update_link_state(ms(0), None, None, FALLBACK_RATE)
            .rate,
        FALLBACK_RATE
    );
    model.update_link_state(ms(0), None, Some(RATE), FALLBACK_RATE);
    model.on_frame_sent(ms(0), Bits(30_000));
    let state = model.update_link_state(ms(100), None, Some(BitRate(10_000)), FALLBACK_RATE);
    assert_eq!((state.rate, state.backlog), (BitRate(10_000), Bits(20_000)));
    assert_eq!(state.frame_overhead, Bits::ZERO);
}

#[test]
fn frames_in_transit_are_counted_once() {
    let (mut model, mut counters) = trained_model(0, Some);
    model.on_frame_sent(ms(5000), Bits(16_000));
    model.on_frame_sent(ms(5100), Bits(16_000));
    let mut backlog = |report| {
        model
            .update_link_state(ms(5200), Some(&report), None, FALLBACK_RATE)
            .backlog
    };
    assert_eq!(backlog(link_report(ms(5000), 0, counters)), Bits(12_000));
    // If the report's time is later than the frame times, the frames have not started to drain.
    assert_eq!(backlog(link_report(ms(5200), 0, counters)), Bits(32_000));
    packetize(&mut counters, Some(ms(5000)), 1000, 0);
    assert_eq!(backlog(link_report(ms(5000), 8000, counters)), Bits(12_000));
    packetize(&mut counters, Some(ms(5000)), 1000, 0);
    packetize(&mut counters, Some(ms(5100)), 2000, 0);
    assert_eq!(
        backlog(link_report(ms(5100), 22_000, counters)),
        Bits(12_000)
    );
}

#[test]
fn frame_of_available_bits_meets_the_deadline_with_headers() {
    for (mut model, counters) in [trained_model(40, Some), Default::default()] {
        for delay in (20..400).map(ms) {
            let state = model.update_link_state(
                ms(5000),
                Some(&link_report(ms(5000), 0, counters)),
                None,
                FALLBACK_RATE,
            );
            let mut wire_counters = IngressCounters::default();
            packetize(
                &mut wire_counters,
                None,
                state.available_bits(delay).0 as usize / 8,
                40,
            );
            let slack = delay.checked_sub(RATE.time_for(wire_counters.total.bits));
            assert!(
                slack.is_some_and(|slack| slack < ms(5)),
                "{delay:?}: {slack:?}"
            );
        }
    }
}

#[test]
fn shifted_or_missing_timestamps_leave_no_backlog() {
    for (mut model, counters) in [
        trained_model(40, |time| Some(time - ms(1000))),
        trained_model(40, |_| None),
    ] {
        let state = model.update_link_state(
            ms(5000),
            Some(&link_report(ms(5000), 0, counters)),
            None,
            FALLBACK_RATE,
        );
        assert_eq!(state.backlog, Bits::ZERO);
    }
}

#[test]
fn ceiling_below_the_link_rate_takes_precedence() {
    let (mut model, mut counters) = trained_model(0, Some);
    let ceiling = Some(BitRate(20_000));
    model.update_link_state(
        ms(5000),
        Some(&link_report(ms(5000), 0, counters)),
        ceiling,
        FALLBACK_RATE,
    );
    model.on_frame_sent(ms(5000), Bits(8000));
    packetize(&mut counters, Some(ms(5000)), 1000, 0);
    let state = model.update_link_state(
        ms(5100),
        Some(&link_report(ms(5100), 0, counters)),
        ceiling,
        FALLBACK_RATE,
    );
    assert_eq!((state.rate, state.backlog), (BitRate(20_000), Bits(6000)));
}

#[test]
fn link_events_substitute_for_a_report() {
    let mut model = SendBufferModel::default();
    model.handle_event(LinkEvent::DataRate {
        at: ms(0),
        rate: RATE,
    });
    model.on_frame_sent(ms(0), Bits(1000));
    model.on_frame_sent(ms(100), Bits(5000));
    model.handle_event(LinkEvent::Occupancy {
        at: ms(50),
        backlog: Bits(20_000),
    });
    let state = model.update_link_state(ms(200), None, None, FALLBACK_RATE);
    assert_eq!((state.rate, state.backlog), (RATE, Bits(10_000)));
}

#[test]
fn link_without_rate_does_not_reset_the_local_bucket() {
    let mut model = SendBufferModel::default();
    model.update_link_state(ms(0), None, None, RATE);
    model.on_frame_sent(ms(0), Bits(30_000));
    model.handle_event(LinkEvent::Occupancy {
        at: ms(50),
        backlog: Bits::ZERO,
    });
    for report in [None, Some(&LinkReport::default())] {
        assert_eq!(
            model.update_link_state(ms(100), report, None, RATE).backlog,
            Bits(20_000)
        );
    }
}

#[test]
fn encoding_time_beyond_the_backlog_reduces_the_remaining_delay() {
    let (mut model, mut counters) = trained_model(0, Some);
    // The 60 ms of capture latency are excluded; the 30 ms of encoding time are subtracted.
    model.update_link_state(
        ms(5000),
        Some(&link_report(ms(5060), 0, counters)),
        None,
        FALLBACK_RATE,
    );
    model.on_frame_sent(ms(5000), Bits(800));
    packetize(&mut counters, Some(ms(5000)), 100, 0);
    counters.last_arrival = Some(ms(5090));
    for (backlog, expected_ms) in [(0, 120), (1000, 130), (5000, 150)] {
        let state = model.update_link_state(
            ms(5100),
            Some(&link_report(ms(5160), backlog, counters)),
            None,
            FALLBACK_RATE,
        );
        assert_eq!(model.remaining_delay(&state, ms(150)), ms(expected_ms));
    }
}
