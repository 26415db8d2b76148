//! The estimator on the SRT and TCP models, which expose only socket statistics.

mod sources;

use std::time::Duration;

use ratecontrol_core::units::BitRate;
use ratecontrol_netsim::channel::{BottleneckConfig, Capacity};
use ratecontrol_netsim::simulation::transport::FrameTransport;
use ratecontrol_netsim::simulation::transport::srt::SrtTransport;
use ratecontrol_netsim::simulation::transport::tcp::TcpTransport;
use ratecontrol_netsim::simulation::{MediaSource, Network, PathConfig, Simulation};
use ratecontrol_proto::congestion::FeedbackSource;

use sources::{FluidSource, PeriodicVideoSource};

const RTT: Duration = Duration::from_millis(100);
/// A frame that is queued in the sender for longer counts as late.
const MAX_SEND_DELAY: Duration = Duration::from_millis(330);

/// A path with an unbounded queue and no loss.
fn build_lossless_path(capacity: Capacity) -> PathConfig {
    PathConfig {
        link: BottleneckConfig {
            delay: RTT / 2,
            ..BottleneckConfig::default()
        },
        trace: Some(capacity),
        ..PathConfig::default()
    }
}

/// A path with a queue of 300 ms and 1% loss.
fn build_lossy_path(capacity: Capacity) -> PathConfig {
    let mut path = build_lossless_path(capacity);
    path.link.max_queue_time = Some(Duration::from_millis(300));
    path.link.loss = 0.01;
    path
}

/// Each of `rates`, in bit/s, applies for 10 s; the last one indefinitely.
fn build_stepped_capacity(rates: &[u64]) -> Capacity {
    let changes = (0..).zip(rates).skip(1);
    let changes = changes.map(|(index, &rate)| (Duration::from_secs(10 * index), BitRate(rate)));
    Capacity::from_schedule(BitRate(rates[0]), changes)
}

fn run_srt(path: &PathConfig, seconds: f64, seed: u64) -> SrtTransport {
    let network = Network::with_single_path(path.clone(), 2 * seed);
    let source = PeriodicVideoSource::default();
    let mut simulation = Simulation::from_parts(source, SrtTransport::default(), network);
    simulation.run_until(seconds);
    simulation.transport
}

#[test]
fn tcp_tracks_a_capacity_drop_to_one_third_and_the_recovery() {
    let path = build_lossless_path(build_stepped_capacity(&[3_000_000, 1_000_000, 3_000_000]));
    let network = Network::with_single_path(path, 0);
    let mut simulation =
        Simulation::from_parts(FluidSource::default(), TcpTransport::default(), network);
    simulation.run_until(30.0);
    let tcp = &simulation.transport;
    assert_eq!(
        tcp.estimator.feedback_source(simulation.now),
        FeedbackSource::Tcp
    );
    for (seconds, capacity) in [(5..10, 3e6), (12..20, 1e6), (25..30, 3e6)] {
        let utilization = tcp.sent_bitrate(seconds.clone()) / capacity;
        assert!(utilization > 0.85, "{utilization} in {seconds:?} s");
    }
    assert!(tcp.sent_bitrate(24..25) > 0.8 * 3e6);
    // Includes the packets that were still in flight at 30 s.
    simulation.run_until(31.2);
    let max_queueing_delay = simulation.transport.max_rtt(simulation.now) - RTT;
    assert!(
        max_queueing_delay.as_millis() < 1000,
        "{max_queueing_delay:?}"
    );
}

#[test]
fn srt_fills_a_tripled_capacity_within_five_seconds_without_impairment() {
    let path = build_lossy_path(build_stepped_capacity(&[1_000_000, 3_000_000]));
    for seed in 0..10 {
        let srt = run_srt(&path, 20.0, seed);
        let rates = Vec::from_iter((10..15).map(|second| srt.sent_bitrate(second..second + 1)));
        assert!(rates.iter().any(|&rate| rate > 0.8 * 3e6), "{rates:.0?}");
        assert_eq!(srt.last_impaired_frame_time(MAX_SEND_DELAY), None);
    }
}

/// The queue overflows before feedback can arrive, so the sender can only limit the duration of the loss.
#[test]
fn srt_recovers_within_three_seconds_of_a_capacity_drop_to_one_third() {
    let path = build_lossy_path(build_stepped_capacity(&[3_000_000, 1_000_000]));
    let mut mean_utilization = 0.0;
    for seed in 0..20 {
        let srt = run_srt(&path, 20.0, seed);
        let last_impaired = srt.last_impaired_frame_time(MAX_SEND_DELAY);
        assert!(
            last_impaired < Some(Duration::from_secs(13)),
            "{last_impaired:?}"
        );
        mean_utilization += srt.sent_bitrate(14..20) / 1e6 / 20.0;
    }
    assert!(mean_utilization > 0.8, "{mean_utilization}");
}

#[test]
fn srt_keeps_its_rate_on_a_time_slotted_link() {
    let slots = (1..1500).map(|slot| {
        let rate = if slot % 4 == 0 { 4_000_000 } else { 0 };
        (Duration::from_millis(20 * slot), BitRate(rate))
    });
    let path = build_lossy_path(Capacity::from_schedule(BitRate(4_000_000), slots));
    for seed in 0..5 {
        let utilization = run_srt(&path, 30.0, seed).sent_bitrate(10..30) / 1e6;
        assert!(utilization > 0.75, "{utilization}");
    }
}

#[test]
fn srt_builds_no_queue_in_a_stall_before_its_first_rtt_sample() {
    let capacity =
        Capacity::from_schedule(BitRate(0), [(Duration::from_secs(1), BitRate(500_000))]);
    let srt = run_srt(&build_lossless_path(capacity), 6.0, 0);
    let (first_rtt, final_rate) = (srt.first_rtt().unwrap(), srt.sent_bitrate(5..6));
    assert!(
        first_rtt < 3 * RTT && final_rate > 350_000.0,
        "{first_rtt:?}, {final_rate} bit/s"
    );
}

#[test]
fn encoder_model_delivers_video_over_srt_and_tcp() {
    fn measure_bitrate(transport: impl FrameTransport) -> f64 {
        let network =
            Network::with_single_path(build_lossless_path(build_stepped_capacity(&[2_000_000])), 0);
        let mut simulation = Simulation::from_parts(MediaSource::camera(0), transport, network);
        simulation.run_until(21.0);
        simulation.sources[0].score(10.0..20.0).delivered_bitrate()
    }
    let rates = [
        measure_bitrate(SrtTransport::default()),
        measure_bitrate(TcpTransport::default()),
    ];
    assert!(
        rates.iter().all(|rate| (1.4e6..2.1e6).contains(rate)),
        "{rates:.0?}"
    );
}
