//! Loss, jitter, reordering and outages on one path.

use super::{build_lossy_path, ms, options_with_seed, path_with, run_outage, start_call};
use ratecontrol_netsim::simulation::{Call, CallOptions, PathConfig};
use ratecontrol_proto::session::Endpoint;
use ratecontrol_proto::session::receiver::ReceiverOutput;
use ratecontrol_proto::session::sender::SenderEvent;
use ratecontrol_proto::session::{DisconnectReason, PeerEvent};

/// Returns the delivered bitrate, the on-time ratio and the frozen ratio, averaged over `SEED_COUNT` seeds.
fn measure_mean_scores(path_config: &PathConfig) -> [f64; 3] {
    const SEED_COUNT: u64 = 4;
    (0..SEED_COUNT).fold([0.0; 3], |sum, seed| {
        let mut call = Call::new([path_config.clone()], options_with_seed(seed));
        call.run_until(21.0);
        let source = &call.sources[0];
        assert_eq!(source.corrupt_frame_count, 0);
        let scores = [
            source.score(3.0..20.0).delivered_bitrate(),
            source.score(0.0..20.0).on_time_ratio(),
            source.score(0.0..20.0).frozen_ratio(),
        ];
        [0, 1, 2].map(|index| sum[index] + scores[index] / SEED_COUNT as f64)
    })
}

#[test]
fn lossless_path_has_no_repair_overhead() {
    let mut call = start_call(PathConfig::with_rate(2_000_000));
    call.run_until(20.0);
    let counters = call.transport.sender.endpoint.stats(call.now).counters;
    assert_eq!(
        (
            counters.retransmissions,
            counters.parity_packets,
            counters.refresh_requests
        ),
        (0, 0, 0)
    );
    assert!(call.sources[0].score(3.0..19.0).delivered_bitrate() > 1_700_000.0);
    assert_eq!(call.sources[0].score(0.0..19.0).on_time_ratio(), 1.0);
}

#[test]
fn loss_is_repaired_in_time() {
    let cases = [
        (
            "2%",
            build_lossy_path(2_000_000, 0.02),
            [1_450_000.0, 0.99, 0.005],
        ),
        (
            "5% in bursts",
            path_with(2_000_000, |path| {
                (path.link.loss, path.link.burst_length) = (0.05, 4.0)
            }),
            [1_100_000.0, 0.96, 0.04],
        ),
        (
            "5% at 240 ms RTT",
            path_with(2_000_000, |path| {
                (path.link.loss, path.link.delay) = (0.05, ms(120))
            }),
            [1_150_000.0, 0.95, 0.04],
        ),
        (
            "20%",
            build_lossy_path(2_000_000, 0.2),
            [800_000.0, 0.95, 0.08],
        ),
    ];
    for (name, path_config, bounds) in cases {
        let [rate, on_time, frozen] = measure_mean_scores(&path_config);
        println!("{name}: {rate:.0} bit/s, {on_time:.3} on time, {frozen:.3} frozen");
        assert!(
            rate > bounds[0] && on_time > bounds[1] && frozen < bounds[2],
            "{name}"
        );
    }
}

#[test]
fn low_rtt_uses_rtx_and_high_rtt_uses_fec() {
    let counters = |delay| {
        let mut call = start_call(path_with(2_000_000, |path| {
            (path.link.loss, path.link.delay) = (0.03, ms(delay))
        }));
        call.run_until(15.0);
        call.transport.sender.endpoint.stats(call.now).counters
    };
    let (low_rtt, high_rtt) = (counters(15), counters(120));
    assert!(
        low_rtt.parity_packets == 0 && low_rtt.retransmissions > 40,
        "{low_rtt:?}"
    );
    assert!(
        high_rtt.parity_packets > 10 * high_rtt.retransmissions,
        "{high_rtt:?}"
    );
}

#[test]
fn disabling_rtx_or_fec_delivers_no_corrupt_frame() {
    for (is_rtx_enabled, is_fec_enabled) in [(true, false), (false, true), (false, false)] {
        let mut options = CallOptions::default();
        (options.sender.is_rtx_enabled, options.sender.is_fec_enabled) =
            (is_rtx_enabled, is_fec_enabled);
        let mut call = Call::new([build_lossy_path(1_000_000, 0.02)], options);
        call.run_until(15.0);
        let counters = call.transport.sender.endpoint.stats(call.now).counters;
        assert_eq!(
            (counters.retransmissions > 0, counters.parity_packets > 0),
            (is_rtx_enabled, is_fec_enabled)
        );
        assert_eq!(call.sources[0].corrupt_frame_count, 0);
        assert!(
            call.sources[0]
                .score(0.0..14.0)
                .delivery_gaps()
                .all(|gap| gap < ms(1500))
        );
        assert!(is_rtx_enabled || is_fec_enabled || counters.refresh_requests > 10);
    }
}

#[test]
fn jitter_reordering_and_duplicates_preserve_the_bitrate() {
    let [baseline_rate, ..] = measure_mean_scores(&PathConfig::with_rate(2_000_000));
    let cases = [
        (
            path_with(2_000_000, |path| path.impairment.duplicate = 0.02),
            0.99,
        ),
        (
            path_with(2_000_000, |path| path.impairment.reorder = 0.03),
            0.96,
        ),
        (
            path_with(2_000_000, |path| path.impairment.jitter = ms(40)),
            0.9,
        ),
    ];
    for (path_config, min_rate_ratio) in cases {
        let [rate, on_time, frozen] = measure_mean_scores(&path_config);
        println!(
            "{:?}: {:.3} of the rate",
            path_config.impairment,
            rate / baseline_rate
        );
        assert!(rate > min_rate_ratio * baseline_rate && on_time > 0.99 && frozen == 0.0);
    }
}

#[test]
fn jitter_with_loss_is_not_classified_as_queueing_delay() {
    let [without_jitter, with_jitter] = [0, 40].map(|jitter| {
        measure_mean_scores(&path_with(3_000_000, |path| {
            (path.link.loss, path.link.delay) = (0.02, ms(20));
            path.impairment.jitter = ms(jitter);
        }))
    });
    assert!(
        with_jitter[0] > 0.85 * without_jitter[0] && with_jitter[1] > 0.99,
        "{with_jitter:?} against {without_jitter:?}"
    );
}

#[test]
fn bitrate_recovers_within_two_seconds_of_any_outage() {
    for (duration, is_buffering) in [
        (0.3, false),
        (0.7, false),
        (1.0, true),
        (4.0, false),
        (4.0, true),
        (15.0, false),
    ] {
        let (mut call, end) = (start_call(PathConfig::with_rate(2_000_000)), 8.0 + duration);
        run_outage(&mut call, 0, 8.0..end, is_buffering);
        call.run_until(end + 4.5);
        let source = &call.sources[0];
        let recovered_ratio = source.score(end + 2.0..end + 4.0).delivered_bitrate()
            / source.score(4.0..7.5).delivered_bitrate();
        println!("an outage of {duration} s: {recovered_ratio:.2} of the rate");
        assert!(recovered_ratio > 0.9 && source.corrupt_frame_count == 0);
    }
}

#[test]
fn long_buffering_outage_drops_stale_frames_and_reports_reconnection() {
    let mut call = start_call(PathConfig::with_rate(2_000_000));
    run_outage(&mut call, 0, 5.0..9.0, true);
    call.run_until(12.0);
    let frame = (call.sources[0].frames.iter())
        .find(|frame| frame.delivery_time > Some(ms(5200)))
        .unwrap();
    let (delivery_time, playout_time) = (frame.delivery_time.unwrap(), frame.playout_time.unwrap());
    assert!(
        frame.capture_time > ms(9000) && delivery_time < ms(9500) && playout_time <= delivery_time,
        "{frame:?}"
    );
    let sender_events = call
        .transport
        .sender_events
        .iter()
        .filter_map(|event| match event {
            SenderEvent::Peer(event) => Some(*event),
            _ => None,
        });
    let receiver_events =
        call.transport
            .receiver_outputs
            .iter()
            .filter_map(|output| match output {
                ReceiverOutput::Peer(event) => Some(*event),
                _ => None,
            });
    for events in [sender_events.collect::<Vec<_>>(), receiver_events.collect()] {
        use PeerEvent::{Connected, Disconnected};
        assert!(
            matches!(
                events[..],
                [
                    Connected(_),
                    Disconnected(_, DisconnectReason::Timeout),
                    Connected(_)
                ]
            ),
            "{events:?}"
        );
    }
}

#[test]
fn nat_rebinding_causes_no_gap() {
    let mut call = start_call(PathConfig::with_rate(2_000_000));
    for (time, port) in [(5.0, 7000), (8.0, 6000)] {
        call.run_until(time);
        call.transport.sender_ports[0] = port;
    }
    call.run_until(12.0);
    assert!(
        call.sources[0]
            .score(1.0..11.0)
            .delivery_gaps()
            .all(|gap| gap < ms(250))
    );
    assert!(call.sources[0].score(9.0..11.0).delivered_bitrate() > 1_500_000.0);
}

#[test]
fn ssrc_change_at_each_key_frame_loses_no_frame() {
    let mut call = start_call(PathConfig::with_rate(2_000_000));
    for step in 1..20 {
        call.run_until(0.3 * f64::from(step));
        call.sources[0].change_ssrc();
    }
    call.run_until(7.0);
    let source = &call.sources[0];
    assert!(
        source
            .score(0.0..6.0)
            .frames()
            .iter()
            .all(|frame| frame.is_delivered() == frame.is_coded())
    );
}

#[test]
fn replayed_feedback_is_counted_and_does_not_increase_the_send_rate() {
    let mut call = start_call(build_lossy_path(1_000_000, 0.05));
    call.transport.captures = Some(Default::default());
    call.run_until(5.0);
    let [_, feedback] = call.transport.captures.take().unwrap();
    let (ignored, sent) = (
        call.transport.sender.endpoint.stats(call.now).ignored_count,
        call.transport.sent_bits,
    );
    for step in 1..=50 {
        feedback.iter().for_each(|datagram| {
            call.transport
                .sender
                .receive(call.now, datagram.route, &datagram.bytes)
        });
        call.run_until(5.0 + 0.1 * f64::from(step));
    }
    assert!(
        call.transport.sender.endpoint.stats(call.now).ignored_count - ignored
            > 40 * feedback.len() as u64
    );
    assert!(call.transport.sent_bits.0 - sent.0 < 5_000_000);
    assert!(call.sources[0].score(5.0..9.5).delivered_bitrate() > 600_000.0);
}
