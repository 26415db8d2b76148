//! The time-series charts of a comparison.

use super::comparison::{Comparison, SenderResult, delay_ms};
use crate::link::Link;
use crate::report::chart::{Chart, LineStyle, Series};
use crate::{measure, viewer};

pub const TIME_AXIS_LABEL: &str = "Time (s)";
/// Averaging window of plotted rates. Per-frame rates vary too much to be readable.
const WINDOW_SECONDS: f64 = 0.4;
/// Upper limit of the delay axis, as a multiple of `max_delay`, so that outliers do not flatten the plot.
const MAX_DELAY_RATIO: f64 = 5.0;

/// Builds a series from the frame indices for which `value` returns `Some`.
pub fn build_series(
    comparison: &Comparison,
    name: &str,
    style: LineStyle,
    value: impl Fn(usize) -> Option<f64>,
) -> Series {
    let clip = &comparison.clip;
    let points = (0..clip.frames.len())
        .filter_map(|frame_index| Some((frame_index as f64 / clip.fps(), value(frame_index)?)));
    Series {
        name: name.into(),
        style,
        points: points.collect(),
    }
}

pub fn build_sender_series(
    comparison: &Comparison,
    value: impl Fn(&SenderResult, usize) -> Option<f64>,
) -> Vec<Series> {
    let all_series = comparison
        .results
        .iter()
        .enumerate()
        .map(|(index, result)| {
            build_series(
                comparison,
                &result.config.name,
                LineStyle::Line(index),
                |frame_index| value(result, frame_index),
            )
        });
    all_series
        .filter(|series| !series.points.is_empty())
        .collect()
}

pub fn with_zero_baseline(mut chart: Chart, y_limit: f64) -> Chart {
    let values = chart
        .series
        .iter()
        .flat_map(|series| &series.points)
        .map(|point| point.1);
    chart.y_range = Some(0.0..(1.08 * values.fold(5.0, f64::max)).min(y_limit));
    chart
}

/// The frame indices of the averaging window centred on `frame_index`.
pub fn compute_averaging_window(
    comparison: &Comparison,
    frame_index: usize,
) -> std::ops::Range<usize> {
    let half_width = (WINDOW_SECONDS / 2.0 * comparison.clip.fps()) as usize;
    frame_index.saturating_sub(half_width)
        ..(frame_index + half_width + 1).min(comparison.clip.frames.len())
}

pub fn plot_rate(comparison: &Comparison) -> Chart {
    let link = build_series(comparison, "Link", LineStyle::Reference, |frame_index| {
        let frames = match comparison.links[..] {
            [Link::Schedule(_)] => frame_index..frame_index + 1,
            _ => compute_averaging_window(comparison, frame_index),
        };
        let rates = &comparison.results[0].transmission.link_rates[frames];
        Some(measure::mean(rates.iter().copied()) / 1e3)
    });
    let mut series = build_sender_series(comparison, |result, frame_index| {
        let frames = compute_averaging_window(comparison, frame_index);
        let bits: u64 = result
            .transmission
            .frames
            .range(frames.clone())
            .map(|(_, frame)| frame.bits)
            .sum();
        Some(bits as f64 * comparison.clip.fps() / frames.len() as f64 / 1e3)
    });
    series.insert(0, link);
    let title = format!("Link rate, and sent rate as a mean over {WINDOW_SECONDS} s");
    with_zero_baseline(
        Chart::new(&title, TIME_AXIS_LABEL, "Rate (kbit/s)", series),
        f64::MAX,
    )
}

pub fn plot_delay(comparison: &Comparison) -> Chart {
    let max_delay = f64::from(comparison.max_delay);
    let mut series = build_sender_series(comparison, |result, frame_index| {
        delay_ms(result.transmission.frames.get(&frame_index)?)
    });
    series.insert(
        0,
        build_series(comparison, "Bound", LineStyle::Reference, |_| {
            Some(max_delay)
        }),
    );
    let title = format!(
        "Delay of each frame and its bound; over {} ms is drawn at the top",
        MAX_DELAY_RATIO * max_delay
    );
    with_zero_baseline(
        Chart::new(&title, TIME_AXIS_LABEL, "Delay (ms)", series),
        MAX_DELAY_RATIO * max_delay,
    )
}

pub fn plot_psnr(comparison: &Comparison) -> Chart {
    let first_scored = viewer::find_first_scored_index(&comparison.clip);
    let series = build_sender_series(comparison, |result, frame_index| {
        (frame_index >= first_scored).then(|| result.psnr[frame_index])
    });
    Chart::new(
        "PSNR of what is on screen at each frame's deadline",
        TIME_AXIS_LABEL,
        "Luma PSNR (dB)",
        series,
    )
}

/// Returns `None` if no sender reports a quantizer.
pub fn plot_quantizer(comparison: &Comparison) -> Option<Chart> {
    let series = build_sender_series(comparison, |result, frame_index| {
        result
            .transmission
            .frames
            .get(&frame_index)?
            .stat("quantizer")
    });
    let title = "Quantiser, on each encoder's own scale, of the senders that report one";
    (!series.is_empty()).then(|| {
        with_zero_baseline(
            Chart::new(title, TIME_AXIS_LABEL, "Quantiser", series),
            f64::MAX,
        )
    })
}

pub fn plot_skipped_frames(comparison: &Comparison) -> Chart {
    let mut series = build_sender_series(comparison, |result, frame_index| {
        Some(f64::from(
            !result.transmission.frames.contains_key(&frame_index),
        ))
    });
    for line in &mut series {
        let mut total = 0.0;
        for (_, skipped) in &mut line.points {
            total += *skipped;
            *skipped = total;
        }
    }
    with_zero_baseline(
        Chart::new(
            "Frames skipped so far",
            TIME_AXIS_LABEL,
            "Skipped frames",
            series,
        ),
        f64::MAX,
    )
}
