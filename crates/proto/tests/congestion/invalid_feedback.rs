//! Duplicated, reordered, stale, incorrect and random feedback.

use std::time::Duration;

use proptest::prelude::*;

use super::{p95_delay, start_simulation};
use crate::ms;
use ratecontrol_netsim::simulation::transport::paced_rtp::Feedback;
use ratecontrol_proto::congestion::PacketFeedback;

/// Runs a 1 Mbit/s path on which `mutate` replaces every tenth TWCC message by any number of messages.
#[track_caller]
fn assert_rate_is_stable(
    mut mutate: impl FnMut(Duration, Vec<PacketFeedback>) -> Vec<Vec<PacketFeedback>>,
) {
    let mut simulation = start_simulation(1_000_000);
    let (mut message_count, mut max_target) = (0, 0.0_f64);
    simulation.run_until_with(20.0, |simulation| {
        let (flow, now) = (&mut simulation.transport.flows[0], simulation.now);
        max_target = max_target.max(flow.target_bitrate(now));
        if let Some((arrival_time, Feedback::TransportWide(feedback))) =
            flow.feedback_in_flight.front().cloned()
            && arrival_time <= now
        {
            message_count += 1;
            if message_count % 10 == 0 {
                flow.feedback_in_flight.pop_front();
                for feedback in mutate(now, feedback) {
                    flow.estimator.on_transport_feedback(now, &feedback);
                }
            }
        }
    });
    let rate = simulation.transport.flows[0].sent_bitrate(5..20);
    assert!((700_000.0..1_020_000.0).contains(&rate), "{rate}");
    assert!(max_target < 1_600_000.0, "{max_target}");
}

#[test]
fn lost_feedback_is_tolerated() {
    assert_rate_is_stable(|_, _| Vec::new());
}

#[test]
fn duplicated_and_reordered_entries_count_once() {
    assert_rate_is_stable(|_, feedback| {
        let duplicated: Vec<_> = feedback.iter().rev().chain(&feedback).copied().collect();
        vec![duplicated, feedback]
    });
}

#[test]
fn stale_feedback_is_ignored() {
    let mut delayed = Vec::new();
    assert_rate_is_stable(|_, feedback| vec![std::mem::replace(&mut delayed, feedback)]);
}

#[test]
fn feedback_for_unsent_packets_is_ignored() {
    assert_rate_is_stable(|_, feedback| {
        let unsent = feedback.iter().map(|arrival| PacketFeedback {
            sequence: arrival.sequence.wrapping_add(5000),
            ..*arrival
        });
        vec![unsent.collect(), feedback]
    });
}

#[test]
fn invalid_arrival_times_are_tolerated() {
    for time in [Duration::ZERO, Duration::from_secs(1 << 30)] {
        assert_rate_is_stable(|_, mut feedback| {
            feedback[0].arrival_time = Some(time);
            vec![feedback]
        });
    }
}

#[test]
fn receiver_clock_drift_and_reset_are_tolerated() {
    for drift in [-1e-4, 1e-4] {
        let mut simulation = start_simulation(1_000_000);
        simulation.run_until_with(90.0, |simulation| {
            let now = simulation.now.as_secs_f64();
            let base_offset = if now < 20.0 { 1000.0 } else { 1.0 };
            simulation.transport.flows[0].receiver.clock_offset =
                Duration::from_secs_f64(base_offset + drift * now);
        });
        assert!(simulation.transport.flows[0].sent_bitrate(20..90) > 850_000.0);
        assert!(p95_delay(&simulation, 20..90) < ms(200));
    }
}

proptest! {
    #[test]
    fn estimate_stays_within_limits_for_arbitrary_feedback(script in prop::collection::vec(any::<u8>(), 0..3000)) {
        ratecontrol_netsim::fuzzing::feedback(&script);
    }
}
