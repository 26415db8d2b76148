//! The estimator in a closed loop. With `--nocapture`, the tests print their measurements.

mod invalid_feedback;

use std::ops::Range;
use std::time::Duration;

use ratecontrol_core::units::{BitRate, Bits};
use ratecontrol_netsim::scoring::FrameRecord;
use ratecontrol_netsim::simulation::PathConfig;
use ratecontrol_netsim::simulation::transport::paced_rtp::{
    BulkTransfer, Feedback, PacedRtpSimulation,
};
use ratecontrol_proto::congestion::{FeedbackSource, StreamReport};

use crate::ms;

/// One flow on a path of `rate` bit/s.
fn start_simulation(rate: u64) -> PacedRtpSimulation {
    PacedRtpSimulation::new(PathConfig::with_rate(rate), 0)
}

/// The 95th percentile of the delay of the first flow's frames captured within `seconds`.
fn p95_delay(simulation: &PacedRtpSimulation, seconds: Range<u64>) -> Duration {
    let scorer = simulation.sources[0].score(seconds.start as f64..seconds.end as f64);
    scorer.p95_delay().unwrap()
}

/// The coded frames of the first flow that were captured within `seconds`.
fn coded_frames(
    simulation: &PacedRtpSimulation,
    seconds: Range<f64>,
) -> impl Iterator<Item = &FrameRecord> {
    let frames = simulation.sources[0].score(seconds).frames();
    frames.iter().filter(|frame| frame.is_coded())
}

#[test]
fn ramps_up_to_capacity_within_three_seconds() {
    let mut simulation = start_simulation(3_000_000);
    simulation.run_until(5.0);
    assert!(simulation.transport.flows[0].sent_bitrate(3..5) > 2_500_000.0);
    assert_eq!(simulation.transport.flows[0].receiver.lost_count, 0);
}

#[test]
fn tracks_halved_and_doubled_capacity_with_low_delay() {
    let mut simulation = start_simulation(2_000_000);
    for (rate, end) in [(2_000_000, 12), (1_000_000, 24), (2_000_000, 36)] {
        simulation.modify_path(0, |path| path.link.rate = Some(BitRate(rate)));
        simulation.run_until(end as f64);
        let (flow, steady_state) = (&simulation.transport.flows[0], end - 10..end);
        let utilization = flow.sent_bitrate(steady_state.clone()) / rate as f64;
        assert!(
            (0.85..1.0).contains(&utilization),
            "{utilization} of {rate}"
        );
        assert!(p95_delay(&simulation, steady_state) < ms(180));
    }
}

#[test]
fn two_flows_share_a_link_fairly() {
    for (rate, offset) in [(1_000_000, 3), (2_000_000, 11), (4_000_000, 25)] {
        let mut simulation = start_simulation(rate);
        simulation.add_flow(ms(10_000 + offset), 1);
        simulation.run_until(60.0);
        let [a, b] = [0, 1].map(|index| simulation.transport.flows[index].sent_bitrate(20..60));
        let (jain_index, utilization) = (
            (a + b).powi(2) / (2.0 * (a * a + b * b)),
            (a + b) / rate as f64,
        );
        println!(
            "two flows on {rate} bit/s: Jain index {jain_index:.3}, {utilization:.2} of the link"
        );
        assert!(jain_index > 0.9 && utilization > 0.85);
    }
}

#[test]
fn random_loss_is_not_classified_as_congestion() {
    let measure_bitrate = |loss| {
        let mut simulation = start_simulation(1_000_000);
        simulation.modify_path(0, |path| path.link.loss = loss);
        simulation.run_until(60.0);
        simulation.transport.flows[0].sent_bitrate(10..60)
    };
    let lossless_bitrate = measure_bitrate(0.0);
    for loss in [0.02, 0.1] {
        let relative_reduction = 1.0 - measure_bitrate(loss) / lossless_bitrate;
        println!("random loss of {loss} costs {relative_reduction:.3} of the rate");
        assert!(relative_reduction < 0.2);
    }
}

#[test]
fn jitter_is_not_classified_as_queueing_delay() {
    for jitter in [10, 20, 40] {
        let mut simulation = start_simulation(20_000_000);
        simulation.transport.flows[0].receiver.jitter = ms(jitter);
        simulation.run_until(30.0);
        let rate = simulation.transport.flows[0].sent_bitrate(15..30);
        println!("up to {jitter} ms of jitter: {rate:.0} bit/s under a ceiling of 4000000");
        assert!(rate > 3_200_000.0);
    }
}

#[test]
fn rate_is_stable_at_300_ms_rtt() {
    let mut simulation = start_simulation(1_000_000);
    simulation.modify_path(0, |path| path.link.delay = ms(150));
    simulation.run_until(60.0);
    let flow = &simulation.transport.flows[0];
    let mut rates: Vec<_> = (10..60)
        .map(|second| flow.sent_bitrate(second..second + 1))
        .collect();
    rates.sort_by(f64::total_cmp);
    let (min_rate, max_rate, delay) = (rates[0], rates[49], p95_delay(&simulation, 10..60));
    println!("300 ms: each second has {min_rate} to {max_rate} bits, p95 delay {delay:?}");
    assert!(min_rate > 750_000.0 && max_rate < 1_150_000.0 && delay < ms(290));
    assert_eq!(flow.receiver.lost_count, 0);
}

#[test]
fn competes_with_reno_and_recovers_after_it_ends() {
    for (delay, queue_ms) in [(10, 100), (50, 100), (50, 300)] {
        let mut simulation = start_simulation(2_000_000);
        simulation.modify_path(0, |path| {
            (path.link.delay, path.link.max_queue_time) = (ms(delay), Some(ms(queue_ms)))
        });
        simulation.run_until(5.0);
        simulation.transport.bulk_transfer = Some(BulkTransfer::default());
        simulation.run_until(55.0);
        simulation.transport.bulk_transfer = None;
        simulation.run_until(65.0);
        let flow = &simulation.transport.flows[0];
        let bandwidth_ratio = flow.sent_bitrate(15..55) / 2e6;
        println!(
            "beside Reno, {delay} ms each way, queue of {queue_ms} ms: {bandwidth_ratio:.2} of the link"
        );
        assert!((0.2..0.7).contains(&bandwidth_ratio));
        assert!(
            flow.sent_bitrate(60..65) > 1_600_000.0 && p95_delay(&simulation, 60..65) < ms(200)
        );
    }
}

#[test]
fn competes_with_a_lossless_bulk_transfer() {
    for window_packets in [6.0, 8.0, 12.0] {
        let mut simulation = start_simulation(2_000_000);
        simulation.modify_path(0, |path| {
            (path.link.delay, path.link.max_queue_time) = (ms(1), Some(ms(100)))
        });
        simulation.run_until(5.0);
        simulation.transport.bulk_transfer = Some(BulkTransfer::with_mean_window(window_packets));
        simulation.run_until(50.0);
        let bandwidth_ratio = simulation.transport.flows[0].sent_bitrate(10..50) / 2e6;
        assert!(
            (0.2..0.7).contains(&bandwidth_ratio),
            "{bandwidth_ratio} beside {window_packets}"
        );
    }
}

#[test]
fn capacity_drop_is_not_classified_as_a_competing_flow() {
    let mut simulation = start_simulation(3_000_000);
    simulation.run_until(10.0);
    simulation.modify_path(0, |path| path.link.rate = Some(BitRate(300_000)));
    simulation.run_until_with(30.0, |simulation| {
        assert!(!simulation.transport.flows[0].estimator.stats().is_competing)
    });
    assert!(p95_delay(&simulation, 13..30) < ms(220));
}

#[test]
fn base_delay_increase_is_not_classified_as_queueing_delay() {
    let mut simulation = start_simulation(1_000_000);
    simulation.run_until(10.0);
    simulation.modify_path(0, |path| path.link.delay = ms(150));
    simulation.run_until(25.0);
    assert!(simulation.transport.flows[0].sent_bitrate(17..25) > 800_000.0);
}

#[test]
fn returns_to_max_rate_after_a_stall_at_zero_rtt() {
    let mut simulation = start_simulation(100_000_000);
    simulation.modify_path(0, |path| {
        (path.link.delay, path.link.max_queue_time) = (Duration::ZERO, None)
    });
    simulation.run_until(5.0);
    simulation.modify_path(0, |path| path.link.rate = Some(BitRate(1)));
    simulation.run_until(5.3);
    simulation.modify_path(0, |path| path.link.rate = Some(BitRate(100_000_000)));
    simulation.run_until(8.0);
    assert!(simulation.transport.flows[0].target_bitrate(simulation.now) > 0.9 * 4e6);
}

#[test]
fn application_limited_period_keeps_the_estimate() {
    let mut simulation = start_simulation(2_000_000);
    simulation.run_until(10.0);
    simulation.sources[0].set_max_frame_bits(Bits(400));
    simulation.run_until(40.0);
    assert!(simulation.transport.flows[0].target_bitrate(simulation.now) > 1_500_000.0);
    simulation.sources[0].set_max_frame_bits(Bits::MAX);
    simulation.run_until(42.0);
    assert!(simulation.transport.flows[0].sent_bitrate(40..42) > 1_500_000.0);
    assert!(p95_delay(&simulation, 40..42) < ms(250));
}

#[test]
fn repeated_loss_report_decreases_the_rate_once() {
    let mut simulation = start_simulation(2_000_000);
    simulation.sources[0].set_max_frame_bits(Bits(400));
    simulation.transport.flows[0].receiver.report_interval = Some(ms(733));
    simulation.run_until(5.0);
    let flow = &mut simulation.transport.flows[0];
    let initial_rate = flow.target_bitrate(simulation.now);
    assert_eq!(initial_rate, 500_000.0);

    // The same report is delivered repeatedly, and no other feedback follows.
    let report = StreamReport {
        highest_sequence: flow.receiver.highest_sequence_number.wrapping_add(1),
        cumulative_lost: 5,
    };
    let mut rates = Vec::new();
    simulation.run_until_with(8.0, |simulation| {
        let flow = &mut simulation.transport.flows[0];
        flow.feedback_in_flight = [(ms(5200), Feedback::ReceiverReport(report))].into();
        rates.push(flow.target_bitrate(simulation.now));
    });
    rates.dedup();
    assert!(
        rates.len() == 2 && rates[1] > 0.85 * initial_rate,
        "{rates:?}"
    );
}

#[test]
fn skips_frames_during_an_outage_and_resumes_with_low_delay() {
    let mut simulation = start_simulation(1_000_000);
    simulation.modify_path(0, |path| path.link.max_queue_time = None);
    simulation.run_until(10.0);
    simulation.modify_path(0, |path| path.link.rate = Some(BitRate(1)));
    simulation.run_until(14.0);
    assert_eq!(
        simulation.transport.flows[0]
            .estimator
            .feedback_source(simulation.now),
        FeedbackSource::TimedOut
    );
    simulation.modify_path(0, |path| path.link.rate = Some(BitRate(1_000_000)));
    simulation.run_until(20.0);

    let flow = &simulation.transport.flows[0];
    assert!(flow.sent_bitrate(10..14) * 4.0 < 300_000.0);
    let has_low_delay = |frame: &&FrameRecord| frame.delay().unwrap() < ms(200);
    assert!(
        coded_frames(&simulation, 14.0..20.0)
            .find(has_low_delay)
            .unwrap()
            .capture_time
            < ms(14_500)
    );
    assert!(flow.sent_bitrate(17..20) > 800_000.0);
}

#[test]
fn probes_infrequently_after_a_buffering_outage() {
    let mut simulation = start_simulation(1_000_000);
    simulation.modify_path(0, |path| path.link.max_queue_time = None);
    for (rate, end) in [(1_000_000, 5), (1, 7), (1_000_000, 12), (1, 16)] {
        simulation.modify_path(0, |path| path.link.rate = Some(BitRate(rate)));
        simulation.run_until(end as f64);
    }
    let times =
        Vec::from_iter(coded_frames(&simulation, 12.3..16.0).map(|frame| frame.capture_time));
    assert_eq!(times.len(), 3);
    assert!(times.windows(2).all(|pair| pair[1] - pair[0] > ms(1100)));
}

#[test]
fn probes_detect_the_end_of_total_loss() {
    let mut simulation = start_simulation(1_000_000);
    simulation.run_until(10.0);
    simulation.modify_path(0, |path| path.link.loss = 1.0);
    simulation.run_until(14.0);
    simulation.modify_path(0, |path| path.link.loss = 0.0);
    simulation.run_until(22.0);
    assert!(coded_frames(&simulation, 15.0..16.0).count() > 10);
    assert!(simulation.transport.flows[0].sent_bitrate(19..22) > 800_000.0);
}

#[test]
fn feedback_timeout_falls_back_to_min_rate() {
    for report_interval in [None, Some(ms(1000))] {
        let mut simulation = start_simulation(1_000_000);
        simulation.transport.flows[0].receiver.report_interval = report_interval;
        simulation.run_until(15.0);
        simulation.run_until_with(35.0, |simulation| {
            simulation.transport.flows[0].feedback_in_flight.clear()
        });
        let flow = &simulation.transport.flows[0];
        assert_eq!(
            flow.estimator.feedback_source(simulation.now),
            FeedbackSource::TimedOut
        );
        assert!((80_000.0..110_000.0).contains(&flow.sent_bitrate(28..35)));
        simulation.run_until(50.0);
        assert!(simulation.transport.flows[0].sent_bitrate(45..50) > 700_000.0);
    }
}

#[test]
fn receiver_reports_alone_track_capacity() {
    for interval in [500, 5000] {
        let mut simulation = start_simulation(2_000_000);
        simulation.transport.flows[0].receiver.report_interval = Some(ms(interval));
        for (rate, end) in [(2_000_000, 60), (1_000_000, 120)] {
            simulation.modify_path(0, |path| path.link.rate = Some(BitRate(rate)));
            simulation.run_until(end as f64);
            let flow = &simulation.transport.flows[0];
            let utilization = flow.sent_bitrate(end - 30..end) / rate as f64;
            println!("a report every {interval} ms: {utilization:.2} of {rate} bit/s");
            assert!((0.75..1.03).contains(&utilization));
            assert_eq!(
                flow.estimator.feedback_source(simulation.now),
                FeedbackSource::ReceiverReports
            );
        }
    }
}
