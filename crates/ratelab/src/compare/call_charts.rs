//! The additional charts of `compare --call`.

use super::charts::{
    TIME_AXIS_LABEL, build_sender_series, build_series, compute_averaging_window,
    with_zero_baseline,
};
use super::comparison::Comparison;
use crate::call::Network;
use crate::measure;
use crate::report::chart::{Chart, LineStyle, Series};

pub fn build_all(comparison: &Comparison, network: &Network) -> Vec<Chart> {
    let paths = (0..network.paths.len()).map(|index| plot_path_rate(comparison, network, index));
    [plot_frozen_time, plot_repair_overhead, plot_coded_height]
        .into_iter()
        .map(|chart| chart(comparison))
        .chain(paths)
        .collect()
}

fn plot_frozen_time(comparison: &Comparison) -> Chart {
    let series = (comparison.results.iter().enumerate()).map(|(index, result)| {
        let (mut points, mut total) = (vec![(0.0, 0.0)], 0.0);
        for freeze in comparison.scorer(result).freezes() {
            let [start, end] = [freeze.start, freeze.end].map(|time| time.as_secs_f64());
            points.push((start, total));
            total += 1e3 * (end - start);
            points.push((end, total));
        }
        let end = points[points.len() - 1].0.max(comparison.clip.seconds());
        points.push((end, total));
        Series {
            name: result.config.name.clone(),
            style: LineStyle::Line(index),
            points,
        }
    });
    let chart = Chart::new(
        "Time frozen so far",
        TIME_AXIS_LABEL,
        "Frozen (ms)",
        series.collect(),
    );
    with_zero_baseline(chart, f64::MAX)
}

fn plot_repair_overhead(comparison: &Comparison) -> Chart {
    let series = build_sender_series(comparison, |result, frame_index| {
        Some(100.0 * result.call.as_ref()?.transport_stats[frame_index].repair_overhead)
    });
    let title = "Parity and retransmissions, over the media";
    with_zero_baseline(
        Chart::new(title, TIME_AXIS_LABEL, "Repair (%)", series),
        f64::MAX,
    )
}

fn plot_coded_height(comparison: &Comparison) -> Chart {
    let series = build_sender_series(comparison, |result, frame_index| {
        Some(comparison.coded_height(result, frame_index).into())
    });
    let chart = Chart::new(
        "Picture size",
        TIME_AXIS_LABEL,
        "Coded height (lines)",
        series,
    );
    with_zero_baseline(chart, f64::MAX)
}

fn plot_path_rate(comparison: &Comparison, network: &Network, index: usize) -> Chart {
    let clip = &comparison.clip;
    let capacity = build_series(comparison, "Link", LineStyle::Reference, |frame_index| {
        let times = compute_averaging_window(comparison, frame_index)
            .map(|frame_index| clip.frame_time(frame_index).into());
        let rates = times.map(|time| network.paths[index].rate(time).0 as f64);
        Some(measure::mean(rates) / 1e3)
    });
    let mut series = build_sender_series(comparison, |result, frame_index| {
        let (stats, frames) = (
            &result.call.as_ref()?.transport_stats,
            compute_averaging_window(comparison, frame_index),
        );
        let last = frames.end.min(stats.len() - 1);
        let bits =
            stats[last].sent_bits.get(index)?.0 - stats[frames.start].sent_bits.get(index)?.0;
        (last > frames.start).then(|| bits as f64 * clip.fps() / (last - frames.start) as f64 / 1e3)
    });
    series.insert(0, capacity);
    let name = &comparison.link_names[index];
    let title = format!(
        "Path {}, {name}: all that is sent, headers included",
        index + 1
    );
    with_zero_baseline(
        Chart::new(&title, TIME_AXIS_LABEL, "Rate (kbit/s)", series),
        f64::MAX,
    )
}
