//! Experiments on the parameters of ASRC.

use anyhow::Result;

use super::experiment::Experiment;
use super::runs::Setup;
use crate::papers::results::{ExperimentResults, format_list};
use crate::report::table::Table;
use crate::transmission::Frame;

/// Number of setups that this module runs, for the progress bar.
pub const SETUP_COUNT: usize = 9;
const TARGET_SIZE_TOLERANCE: f64 = 0.05;

/// Figures 2 and 7. The paper varies W at κ = 10, and κ at the W that follows from the bound.
pub fn add_window_and_kappa(
    results: &mut ExperimentResults,
    experiment: &Experiment,
) -> Result<()> {
    for (name, figure, property, values) in [
        ("W", "Figure 2", "kappa=10 window", [5, 20, 100]),
        ("κ", "Figure 7", "kappa", [2, 5, 20]),
    ] {
        let errors = values.iter().map(|value| {
            Ok(experiment
                .run_setup(&Setup::PAPER.with_properties(&format!("{property}={value}")))?
                .error_count() as f64)
        });
        let errors: Vec<f64> = errors.collect::<Result<_>>()?;
        results.add_claim(
            &format!(
                "Errors rise with {name} = {}",
                format_list(values.map(f64::from), 0)
            ),
            figure,
            &format!("{} frames", format_list(errors.iter().copied(), 0)),
            errors.is_sorted() && errors.first() < errors.last(),
        );
    }
    Ok(())
}

/// Section 3.2: forced updates absorb changes of the target size, which keeps the quantizer steady.
pub fn add_assignment(results: &mut ExperimentResults, experiment: &Experiment) -> Result<()> {
    let target = |frame: &Frame| frame.stat("target-bits").unwrap_or_default();
    let is_on_target = |frame: &&Frame| {
        (frame.bits as f64 - target(frame)).abs() <= TARGET_SIZE_TOLERANCE * target(frame)
    };
    let is_at_quantizer_limit = |frame: &&Frame| {
        frame.stat("quantizer")
            == Some(if frame.bits as f64 > target(frame) {
                31.0
            } else {
                1.0
            })
    };

    let mut table = Table::new([
        "Forced updates",
        "Reachable targets met within 5%",
        "Trials a frame",
        "Quantiser's deviation",
        "PSNR",
    ]);
    let mut add_row = |min_refresh: f64, max_refresh: f64| -> Result<(f64, f64)> {
        let runs = experiment.run_setup(&Setup::PAPER.with_properties(&format!(
            "min-refresh={min_refresh} max-refresh={max_refresh}"
        )))?;
        let reachable_count = runs
            .frames()
            .filter(|frame| is_on_target(frame) || !is_at_quantizer_limit(frame))
            .count();
        table.add_row([
            if min_refresh == max_refresh {
                format!("Always {min_refresh}")
            } else {
                format!("{min_refresh} to {max_refresh}")
            },
            format!(
                "{:.2}%",
                100.0 * runs.frames().filter(is_on_target).count() as f64 / reachable_count as f64
            ),
            format!("{:.2}", runs.mean_stat("trials")),
            format!("{:.2}", runs.quantizer_deviation()),
            format!("{:.2}", runs.measure_quality()?.psnr),
        ]);
        Ok((
            runs.mean_stat("refreshed").round(),
            runs.quantizer_deviation(),
        ))
    };
    let (mean_refresh, varying_deviation) = add_row(1.0, 6.0)?;
    let (_, fixed_deviation) = add_row(mean_refresh, mean_refresh)?;
    add_row(1.0, 1.0)?;
    results.add_table(
        "Assignment. A target is reachable unless the frame misses it at a limit of the quantiser:",
        table,
    );
    results.add_claim(
        "Varying the forced updates steadies the quantiser",
        "no figure",
        &format!("deviation {varying_deviation:.2} against {fixed_deviation:.2}"),
        varying_deviation < fixed_deviation,
    );
    Ok(())
}
