//! Calls over multiple paths.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{build_lossy_path, ms, options_with_seed, path_with, run_outage};
use ratecontrol_core::units::BitRate;
use ratecontrol_netsim::simulation::{Call, CallOptions, MediaSource, PathConfig};

fn run_call(paths: impl IntoIterator<Item = PathConfig>) -> Call {
    let mut call = Call::new(paths, CallOptions::default());
    call.run_until(21.0);
    call
}

#[test]
fn capacity_of_paths_with_different_delays_is_aggregated() {
    let bonded =
        run_call([20, 80].map(|delay| path_with(1_000_000, |path| path.link.delay = ms(delay))));
    let single = run_call([PathConfig::with_rate(2_000_000)]);
    let rate_ratio = bonded.sources[0].score(3.0..20.0).delivered_bitrate()
        / single.sources[0].score(3.0..20.0).delivered_bitrate();
    println!("two paths carry {rate_ratio:.3} of one that is as fast as both");
    assert!(rate_ratio > 0.9 && bonded.sources[0].score(0.0..20.0).on_time_ratio() > 0.99);
}

#[test]
fn failed_path_causes_no_gap_and_is_reused_after_recovery() {
    for (failing_path, is_buffering) in [(0, false), (1, false), (0, true)] {
        let mut call = Call::new(
            [(); 2].map(|()| PathConfig::with_rate(1_000_000)),
            options_with_seed(failing_path as u64),
        );
        call.sources.push(MediaSource::microphone());
        run_outage(&mut call, failing_path, 8.0..18.0, is_buffering);
        call.run_until(24.0);
        let [video, audio] = [0, 1].map(|index| {
            call.sources[index]
                .score(1.0..23.0)
                .delivery_gaps()
                .max()
                .unwrap()
        });
        let recovered_ratio = call.sources[0].score(21.0..23.5).delivered_bitrate()
            / call.sources[0].score(4.0..7.5).delivered_bitrate();
        println!(
            "longest gaps: video {video:?}, audio {audio:?}; {recovered_ratio:.2} of the rate is back"
        );
        assert!(video <= ms(250) && recovered_ratio > 0.9);
        assert!(
            call.sources[1]
                .score(1.0..23.0)
                .frames()
                .iter()
                .all(|frame| frame.is_delivered())
        );
    }
}

#[test]
fn failed_path_is_probed_below_5_kbps() {
    let mut call = run_call([
        PathConfig::with_rate(1_000_000),
        build_lossy_path(1_000_000, 1.0),
    ]);
    assert!(
        call.transport.sender.endpoint.stats(call.now).paths[1]
            .send_rate
            .0
            < 5000
    );
    assert_eq!(call.sources[0].score(0.0..20.0).on_time_ratio(), 1.0);
    let mut call = run_call([
        build_lossy_path(1_000_000, 1.0),
        PathConfig::with_rate(1_000_000),
    ]);
    assert!(
        call.transport.sender.endpoint.stats(call.now).paths[0]
            .send_rate
            .0
            < 5000
    );
    assert_eq!(call.sources[0].score(0.0..20.0).on_time_ratio(), 1.0);
}

#[test]
fn paths_with_a_shared_bottleneck_match_a_single_path() {
    let mut call = Call::new(
        [(); 3].map(|()| PathConfig::with_rate(2_000_000)),
        CallOptions::default(),
    );
    call.transport.first_shared_path = 1;
    call.run_until(21.0);
    let (source, single) = (
        &call.sources[0],
        run_call([PathConfig::with_rate(2_000_000)]),
    );
    let rate_ratio = source.score(3.0..20.0).delivered_bitrate()
        / single.sources[0].score(3.0..20.0).delivered_bitrate();
    println!(
        "three paths through one bottleneck: {rate_ratio:.3} of one, {:.3} on time",
        source.score(3.0..20.0).on_time_ratio()
    );
    assert!(rate_ratio > 0.9 && source.score(3.0..20.0).on_time_ratio() > 0.98);
}

#[test]
fn degraded_second_path_does_not_reduce_psnr() {
    let measure_psnr_gain = |seed| {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let primary = path_with(rng.random_range(400_000..2_000_000), |path| {
            (path.link.delay, path.link.loss) = (
                ms(rng.random_range(10..60)),
                rng.random_range(-0.01..0.01_f64).max(0.0),
            );
        });
        let mut degraded = path_with(rng.random_range(200_000..1_500_000), |path| {
            path.link.delay = ms(rng.random_range(10..100))
        });
        match seed % 5 {
            0 => degraded.link.rate = Some(BitRate(rng.random_range(10_000..150_000))),
            1 => degraded.link.delay = ms(rng.random_range(120..500)),
            2 => {
                (degraded.link.loss, degraded.link.burst_length) =
                    (rng.random_range(0.05..0.5), rng.random_range(1.0..5.0))
            }
            3 => degraded.impairment.jitter = ms(rng.random_range(50..300)),
            _ => {}
        }
        let [single, bonded] =
            [vec![primary.clone()], vec![primary, degraded.clone()]].map(|paths| {
                let is_intermittent = paths.len() > 1 && seed % 5 == 4;
                let mut call = Call::new(paths, options_with_seed(seed));
                for start in (0..6)
                    .map(|outage_index| f64::from(1 + 3 * outage_index))
                    .filter(|_| is_intermittent)
                {
                    run_outage(
                        &mut call,
                        1,
                        start..start + rng.random_range(0.2..2.0),
                        seed % 2 == 0,
                    );
                }
                call.run_until(21.0);
                call.sources[0].score(0.6..20.0).modelled_psnr()
            });
        bonded - single
    };
    let mut gains: Vec<_> = (0..100).map(measure_psnr_gain).collect();
    gains.sort_by(f64::total_cmp);
    println!(
        "a bad second path changes the picture by {:+.2} to {:+.2} dB, {:+.2} in the median",
        gains[0], gains[99], gains[50]
    );
    assert!(gains[0] > -0.2);
}
