//! Soak and scaling tests of encoder, pacer, link, decoder and quality feedback.
//!
//!     cargo bench -p ratelab --bench soak -- day [HOURS]         in virtual time
//!     cargo bench -p ratelab --bench soak -- live [MINUTES]      in real time
//!     cargo bench -p ratelab --bench soak -- network [MINUTES]   the link bins and WHIP, in real time
//!     cargo bench -p ratelab --bench soak -- scaling             ten times the length, rate and pipelines

mod network;
mod pipeline;

use std::process::Command;
use std::time::Duration;

use pipeline::{PeriodStats, SoakConfig, SoakPipeline};
use ratelab::testing::{common, process};

/// In bytes. Empirical: above the normal fluctuation of resident memory, and below the growth from a leak.
const MAX_MEMORY_GROWTH: u64 = 1 << 20;

const DAY_CONFIG: SoakConfig = SoakConfig {
    size: (176, 144),
    fps: 15,
    bitrate: 96_000,
    period: Duration::from_secs(3600),
    period_count: 24,
    is_live: false,
};
const TEN_MINUTE_CONFIG: SoakConfig = SoakConfig {
    size: (352, 288),
    fps: 30,
    bitrate: 400_000,
    period: Duration::from_secs(60),
    period_count: 10,
    is_live: false,
};

fn print_periods(periods: &[PeriodStats], unit: &str) {
    println!("{unit:>6}  memory (kB)  bit/s  mean delay (ms)  worst  pictures  mean score");
    for (number, period) in (1..).zip(periods) {
        println!(
            "{number:6}  {:11}  {:5.0}  {:15.1}  {:5.0}  {:8}  {:10.4}",
            period.peak_memory / 1000,
            period.bitrate(),
            period.mean_delay(),
            period.max_delay,
            period.frame_count,
            period.mean_score(),
        );
    }
}

/// Compares the last third of `periods` with the first third, excluding the first period.
fn assert_no_drift(periods: &[PeriodStats], baseline_memory: u64) {
    let steady_periods = &periods[1..];
    let third_length = (steady_periods.len() / 3).max(1);
    let compute_drift = |value: fn(&PeriodStats) -> f64| {
        let sum = |periods: &[PeriodStats]| periods.iter().map(value).sum::<f64>();
        sum(&steady_periods[steady_periods.len() - third_length..])
            / sum(&steady_periods[..third_length])
            - 1.0
    };
    let (rate, delay) = (
        compute_drift(PeriodStats::bitrate),
        compute_drift(PeriodStats::mean_delay),
    );
    let compute_memory_growth = |periods: &[PeriodStats]| {
        let peaks = periods
            .iter()
            .map(|period| period.peak_memory.saturating_sub(baseline_memory));
        (
            peaks.clone().max().unwrap(),
            peaks.sum::<u64>() / periods.len() as u64,
        )
    };
    let ((max_growth, _), (_, final_growth)) = (
        compute_memory_growth(periods),
        compute_memory_growth(&steady_periods[steady_periods.len() - third_length..]),
    );
    println!(
        "Memory above that at one minute: {} kB at most, and {} kB in the last third. Drift: rate {:+.2}%, delay {:+.2}%.",
        max_growth / 1000,
        final_growth / 1000,
        100.0 * rate,
        100.0 * delay
    );
    assert!(final_growth <= MAX_MEMORY_GROWTH && rate.abs() < 0.03 && delay.abs() < 0.05);
}

fn run_soak(config: SoakConfig, unit: &str) {
    let stats = SoakPipeline::start(config).wait_for_stats();
    print_periods(&stats.periods, unit);
    println!(
        "RTP timestamps wrapped {} times, and sequence numbers {} times.",
        stats.timestamp_wraps, stats.sequence_wraps
    );
    assert!(stats.timestamp_wraps > 0 && stats.sequence_wraps > 0);
    assert_no_drift(&stats.periods, stats.baseline_memory);
}

/// Runs each case in a separate process, so that peak memory is measured independently.
fn report_scaling() {
    println!("Case             processor time (s)  times  peak memory (MB)  above idle  times");
    let measure_case = |case: [u32; 3]| -> (f64, f64) {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let output = command
            .arg("case")
            .args(case.map(|factor| factor.to_string()))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        let text = String::from_utf8(output.stdout).unwrap();
        let (seconds, bytes) = text.trim().split_once(' ').unwrap();
        (
            seconds.parse().unwrap(),
            bytes.parse::<f64>().unwrap() / 1e6,
        )
    };
    let (idle, baseline) = (measure_case([1, 1, 0]), measure_case([1, 1, 1]));
    for (name, (seconds, memory)) in [
        ("baseline", baseline),
        ("10 × length", measure_case([10, 1, 1])),
        ("10 × rate", measure_case([1, 10, 1])),
        ("10 × pipelines", measure_case([1, 1, 10])),
    ] {
        let (time_factor, memory_factor) = (
            seconds / baseline.0,
            (memory - idle.1) / (baseline.1 - idle.1),
        );
        println!(
            "{name:15}  {seconds:18.2}  {time_factor:5.1}  {memory:16.1}  {:10.1}  {memory_factor:5.1}",
            memory - idle.1
        );
    }
}

fn run_scaling_case([length, rate, pipelines]: [u32; 3]) {
    let config = SoakConfig {
        bitrate: TEN_MINUTE_CONFIG.bitrate * rate,
        period_count: length,
        ..TEN_MINUTE_CONFIG
    };
    pipeline::generate_source_frames(config.size);
    let start = process::read_cpu_time();
    let running: Vec<_> = (0..pipelines)
        .map(|_| SoakPipeline::start(config))
        .collect();
    running
        .into_iter()
        .for_each(|soak| drop(soak.wait_for_stats()));
    println!(
        "{} {}",
        (process::read_cpu_time() - start).as_secs_f64(),
        process::read_peak_rss()
    );
}

fn main() {
    common::init();
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    let parse_argument = |index: usize, default: u32| {
        arguments.get(index).map_or(default, |argument| {
            argument
                .parse()
                .expect("the argument should be an unsigned integer")
        })
    };
    let with_period_count = |config: SoakConfig| SoakConfig {
        period_count: parse_argument(1, config.period_count).max(2),
        ..config
    };
    match arguments.first().map(String::as_str) {
        Some("day") => run_soak(with_period_count(DAY_CONFIG), "hour"),
        Some("live") => run_soak(
            SoakConfig {
                is_live: true,
                ..with_period_count(TEN_MINUTE_CONFIG)
            },
            "minute",
        ),
        Some("network") => network::run_soak(parse_argument(1, TEN_MINUTE_CONFIG.period_count)),
        Some("case") => run_scaling_case([1, 2, 3].map(|index| parse_argument(index, 1))),
        Some("scaling") | None => report_scaling(),
        Some(other) => panic!("unknown mode '{other}': expected day, live, network or scaling"),
    }
}
