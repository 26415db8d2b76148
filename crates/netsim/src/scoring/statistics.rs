//! Summary statistics of a series.

use std::cmp::Ordering;

/// Returns NaN if `values` is empty.
pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        (values.into_iter()).fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

/// The population standard deviation.
pub fn standard_deviation(values: &[f64]) -> f64 {
    let centre = mean(values.iter().copied());
    mean(values.iter().map(|value| (value - centre).powi(2))).sqrt()
}

/// The nearest-rank percentile: the smallest value that at least `fraction` of `values` do not exceed.
pub fn percentile(values: impl IntoIterator<Item = f64>, fraction: f64) -> Option<f64> {
    percentile_by(values, fraction, f64::total_cmp)
}

pub(super) fn percentile_by<T: Copy>(
    values: impl IntoIterator<Item = T>,
    fraction: f64,
    compare: impl FnMut(&T, &T) -> Ordering,
) -> Option<T> {
    let mut values = Vec::from_iter(values);
    values.sort_by(compare);
    let rank = (fraction * values.len() as f64).ceil() as usize;
    values.get(rank.saturating_sub(1)).copied()
}
