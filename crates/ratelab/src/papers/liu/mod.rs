//! Section 4 of Liu and El Zarki's adaptive source rate control for wireless video.

mod experiment;
mod parameters;
mod runs;

use anyhow::Result;

use super::results::format_list;
use super::{ExperimentResults, Options};
use crate::clip::QCIF;
use crate::progress;
use crate::report::chart::{Chart, LineStyle, Series};
use crate::report::table::Table;
use experiment::{CONSTANT_THROUGHPUTS, Experiment, Point};
use runs::Setup;

const BOUNDS_MS: [u32; 4] = [150, 200, 250, 300];
/// RTT in ms and speed in km/h. The first entry is the paper's main link.
const LINKS: [(f64, f64); 4] = [(13.0, 2.0), (26.0, 2.0), (52.0, 2.0), (13.0, 100.0)];
const BOUND_AXIS_LABEL: &str = "Delay bound (ms)";

fn create_setup((round_trip_ms, km_per_hour): (f64, f64), bound_ms: u32) -> Setup {
    Setup {
        bound_ms,
        round_trip_ms,
        km_per_hour,
        ..Setup::PAPER
    }
}

fn link_name((round_trip_ms, km_per_hour): (f64, f64)) -> String {
    format!("{km_per_hour} km/h, round trip {round_trip_ms} ms")
}

fn tabulate_points<'a>(rows: impl IntoIterator<Item = (String, &'a Point)>) -> Table {
    let mut table = Table::new([
        "",
        "Frame errors",
        "Throughput",
        "PSNR",
        "Its deviation",
        "Grade point",
    ]);
    for (
        name,
        Point {
            error_rate,
            throughput,
            quality,
            ..
        },
    ) in rows
    {
        let quality = [quality.psnr, quality.psnr_deviation, quality.grade_point]
            .map(|value| format!("{value:.2}"));
        table.add_row(
            [name, format!("{error_rate:.4}"), format!("{throughput:.3}")]
                .into_iter()
                .chain(quality),
        );
    }
    table
}

fn build_curve(index: usize, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Series {
    Series {
        name: name.into(),
        style: LineStyle::Dotted(index),
        points: points.into_iter().collect(),
    }
}

fn plot_against_bound(
    index: usize,
    name: &str,
    points: &[Point],
    metric: fn(&Point) -> f64,
) -> Series {
    build_curve(
        index,
        name,
        BOUNDS_MS
            .map(f64::from)
            .into_iter()
            .zip(points.iter().map(metric)),
    )
}

fn find_best_point(points: &[Point], metric: fn(&Point) -> f64) -> Point {
    let best = points.iter().max_by(|a, b| metric(a).total_cmp(&metric(b)));
    *best.expect("a sweep has points")
}

pub fn run_experiment(options: &Options) -> Result<ExperimentResults> {
    let setup_count =
        LINKS.len() * BOUNDS_MS.len() + (BOUNDS_MS.len() + 1) * CONSTANT_THROUGHPUTS.len() + 1;
    let experiment = Experiment {
        clip: options.load_sequence("mother-daughter", QCIF, 2, 20.0)?,
        run_count: options.runs.unwrap_or(40),
        progress_bar: progress::create_bar("Liu", setup_count + parameters::SETUP_COUNT),
    };
    let mut results = ExperimentResults::new(
        "Liu: adaptive source rate control for wireless video",
        &format!(
            "Mother and Daughter in QCIF at 15 frames a second, over the fading link at 32 kbit/s and 20 dB, {} times \
             for each point. Unless stated: 2 km/h, a round trip of 13 ms and a bound of 200 ms.",
            experiment.run_count
        ),
    );
    let measure_all_bounds = |link| {
        BOUNDS_MS
            .iter()
            .map(|&bound| experiment.measure_point(&create_setup(link, bound)))
            .collect()
    };
    let adaptive: Vec<Vec<Point>> = LINKS
        .into_iter()
        .map(measure_all_bounds)
        .collect::<Result<_>>()?;
    add_links(&mut results, &adaptive);
    add_constant_rate(&mut results, &experiment, &adaptive)?;
    add_other_video(&mut results, &experiment, options)?;
    parameters::add_window_and_kappa(&mut results, &experiment)?;
    parameters::add_assignment(&mut results, &experiment)?;
    Ok(results)
}

/// Figures 8, 9, 12 and 13.
fn add_links(results: &mut ExperimentResults, adaptive: &[Vec<Point>]) {
    let rows = LINKS.into_iter().zip(adaptive).flat_map(|(link, points)| {
        (BOUNDS_MS.iter().zip(points))
            .map(move |(bound, point)| (format!("{}, bound {bound} ms", link_name(link)), point))
    });
    results.add_table("ASRC (Figures 8, 9, 12 and 13):", tabulate_points(rows));
    let curves = |metric| {
        (0..LINKS.len())
            .map(|link| plot_against_bound(link, &link_name(LINKS[link]), &adaptive[link], metric))
            .collect()
    };
    results.charts.extend([
        Chart::new(
            "ASRC's frame errors",
            BOUND_AXIS_LABEL,
            "Frame errors (%)",
            curves(|point| 100.0 * point.error_rate),
        ),
        Chart::new(
            "ASRC's throughput",
            BOUND_AXIS_LABEL,
            "Throughput",
            curves(|point| point.throughput),
        ),
    ]);

    let (main_point, fast_fading) = (adaptive[0][1], adaptive[3][1]);
    results.add_claim(
        "ASRC errs no more, at no less throughput",
        "0.0063 at 0.784",
        &format!(
            "{:.4} at {:.3}",
            main_point.error_rate, main_point.throughput
        ),
        main_point.error_rate <= 0.0063 && main_point.throughput >= 0.784,
    );
    let by_bound: Vec<f64> = adaptive[0].iter().map(|point| point.error_rate).collect();
    let by_round_trip: Vec<f64> = adaptive[..3]
        .iter()
        .map(|points| points[1].error_rate)
        .collect();
    let (is_decreasing, is_increasing) = (
        by_bound.is_sorted_by(|a, b| a > b),
        by_round_trip.is_sorted_by(|a, b| a < b),
    );
    results.add_claim(
        "Errors fall as the bound grows",
        "Figure 8",
        &format_list(by_bound, 4),
        is_decreasing,
    );
    results.add_claim(
        "Errors rise with the round trip",
        "Figure 8",
        &format_list(by_round_trip, 4),
        is_increasing,
    );
    results.add_claim(
        "Fast fading gives fewer errors and less throughput",
        "Figures 12 and 13",
        &format!(
            "{:.4} at {:.4}, against {:.4} at {:.4}",
            fast_fading.error_rate,
            fast_fading.throughput,
            main_point.error_rate,
            main_point.throughput
        ),
        fast_fading.error_rate < main_point.error_rate
            && fast_fading.throughput < main_point.throughput,
    );
}

/// Figures 10, 11 and 15.
fn add_constant_rate(
    results: &mut ExperimentResults,
    experiment: &Experiment,
    adaptive: &[Vec<Point>],
) -> Result<()> {
    let (slow_fading, main_point, fast_fading) = (&adaptive[0], &adaptive[0][1], &adaptive[3][1]);
    let sweeps = BOUNDS_MS.iter().zip(slow_fading).map(|(&bound, point)| {
        experiment.sweep_constant_rates(&create_setup(LINKS[0], bound), point)
    });
    let sweeps: Vec<Vec<Point>> = sweeps.collect::<Result<_>>()?;
    let equal_throughput =
        experiment.measure_constant_rate(&Setup::PAPER, main_point, main_point.throughput)?;
    let fast_sweep = experiment
        .sweep_constant_rates(&create_setup(LINKS[3], Setup::PAPER.bound_ms), fast_fading)?;

    let rows = BOUNDS_MS.iter().zip(&sweeps).flat_map(|(bound, sweep)| {
        sweep
            .iter()
            .map(move |point| (format!("Bound {bound} ms"), point))
    });
    let fast_fading_rows = fast_sweep.iter().map(|point| ("100 km/h".into(), point));
    let rows = rows
        .chain(fast_fading_rows)
        .chain([("At ASRC's throughput".into(), &equal_throughput)]);
    results.add_table(
        "A constant rate (Figures 10 and 14):",
        tabulate_points(rows),
    );
    let errors = BOUNDS_MS
        .iter()
        .zip(&sweeps)
        .enumerate()
        .map(|(index, (bound, sweep))| {
            build_curve(
                index,
                &format!("Bound {bound} ms"),
                sweep
                    .iter()
                    .map(|point| (point.throughput, 100.0 * point.error_rate)),
            )
        });
    results.charts.push(Chart::new(
        "A constant rate's frame errors",
        "Throughput",
        "Frame errors (%)",
        errors.collect(),
    ));

    let error_rate_at_078 = sweeps[1][1].error_rate;
    results.add_claim(
        "A constant rate errs at least half as often as published",
        "0.36 at 0.78",
        &format!("{error_rate_at_078:.4} at 0.78"),
        error_rate_at_078 >= 0.18,
    );
    results.add_claim(
        "A constant rate errs more than ASRC at equal throughput",
        "57 times as often",
        &format!(
            "{:.4} against {:.4}",
            equal_throughput.error_rate, main_point.error_rate
        ),
        equal_throughput.error_rate > main_point.error_rate,
    );
    type Metric = fn(&Point) -> f64;
    let (psnr, grade_point): (Metric, Metric) = (
        |point| point.quality.psnr,
        |point| point.quality.grade_point,
    );
    for (name, label, metric) in [
        ("PSNR", "Luma PSNR (dB)", psnr),
        ("grade point", "Grade point", grade_point),
    ] {
        let constant: Vec<Point> = sweeps
            .iter()
            .map(|sweep| find_best_point(sweep, metric))
            .collect();
        let gains: Vec<f64> = slow_fading
            .iter()
            .zip(&constant)
            .map(|(asrc, cbr)| metric(asrc) - metric(cbr))
            .collect();
        let curves = vec![
            plot_against_bound(0, "ASRC", slow_fading, metric),
            plot_against_bound(1, "The best constant rate", &constant, metric),
        ];
        results.charts.push(Chart::new(
            &format!("The viewer's {name}"),
            BOUND_AXIS_LABEL,
            label,
            curves,
        ));
        results.add_claim(
            &format!("ASRC's {name} is above the best constant rate's at each bound"),
            "Figure 11",
            &format!("by {}", format_list(gains.iter().copied(), 2)),
            gains.iter().all(|&gain| gain > 0.0),
        );
    }
    let psnr_difference =
        fast_fading.quality.psnr - find_best_point(&fast_sweep, psnr).quality.psnr;
    results.add_claim(
        "In fast fading the two are within 0.25 dB",
        "Figure 15",
        &format!("{psnr_difference:+.2} dB"),
        psnr_difference.abs() <= 0.25,
    );
    Ok(())
}

/// Not in the paper: its main comparison with H.261, and with other sequences if they are available.
fn add_other_video(
    results: &mut ExperimentResults,
    experiment: &Experiment,
    options: &Options,
) -> Result<()> {
    let mut cases = vec![(
        "H.261",
        experiment.clone(),
        Setup::PAPER.with_properties("encoder=h261enc"),
    )];
    for name in ["salesman", "foreman"] {
        if let Ok(clip) = options.load_sequence(name, QCIF, 2, 20.0) {
            cases.push((
                name,
                Experiment {
                    clip,
                    ..experiment.clone()
                },
                Setup::PAPER,
            ));
        }
    }
    experiment.progress_bar.inc_length(2 * cases.len() as u64);
    let mut rows = Vec::new();
    for (name, experiment, setup) in cases {
        let adaptive = experiment.measure_point(&setup)?;
        rows.push((format!("{name}, ASRC"), adaptive));
        rows.push((
            format!("{name}, a constant rate"),
            experiment.measure_constant_rate(&setup, &adaptive, adaptive.throughput)?,
        ));
    }
    results.add_table(
        "Beyond the paper:",
        tabulate_points(rows.iter().map(|(name, point)| (name.clone(), point))),
    );
    Ok(())
}
