//! Table 1: picture quality with a fixed quantizer, a constant bitrate and a capped bitrate.

use anyhow::Result;
use rayon::prelude::*;

use super::ExperimentResults;
use super::runs::Run;
use crate::clip::Clip;
use crate::measure::{mean, standard_deviation};
use crate::report::table::Table;

const QUANTIZERS: [u32; 3] = [4, 8, 12];
const MODES: [&str; 3] = ["VBR", "CBR", "Constrained VBR"];
/// Indexed by quantizer, then by mode.
const PUBLISHED: [[Row; 3]; 3] = [
    [
        row((0.2020, 0.0027), (35.91, 0.44), (10_053.0, 1545.0)),
        row((0.2049, 0.0037), (35.72, 0.99), (10_054.0, 483.0)),
        row((0.2070, 0.0032), (35.79, 0.84), (10_066.0, 947.0)),
    ],
    [
        row((0.3176, 0.0045), (32.96, 0.53), (3813.0, 1127.0)),
        row((0.3290, 0.0246), (32.80, 1.15), (3815.0, 408.0)),
        row((0.3209, 0.0100), (32.87, 0.88), (3829.0, 736.0)),
    ],
    [
        row((0.4099, 0.0047), (31.42, 0.67), (2302.0, 889.0)),
        row((0.4588, 0.0585), (31.37, 1.57), (2307.0, 374.0)),
        row((0.4124, 0.0168), (31.39, 0.92), (2326.0, 647.0)),
    ],
];

type MeanAndDeviation = (f64, f64);

#[derive(Clone, Copy)]
struct Row {
    join: MeanAndDeviation,
    psnr: MeanAndDeviation,
    kilobits: MeanAndDeviation,
}

const fn row(join: MeanAndDeviation, psnr: MeanAndDeviation, kilobits: MeanAndDeviation) -> Row {
    Row {
        join,
        psnr,
        kilobits,
    }
}

fn measure_row(clip: &Clip, sender: &str) -> Result<Row> {
    let run = Run::new(clip, sender, None)?;
    let summarize = |values: Vec<f64>| (mean(values.iter().copied()), standard_deviation(&values));
    Ok(Row {
        join: summarize(run.measure_join(clip)?),
        psnr: summarize(run.measure_psnr(clip)?),
        kilobits: summarize(run.rates.iter().map(|rate| rate / 1000.0).collect()),
    })
}

/// As in the paper, CBR uses the mean bitrate of VBR, and the cap is one standard deviation above it.
fn measure_modes(clip: &Clip, quantizer: u32) -> Result<[Row; 3]> {
    let limits = |max: u32| format!("min-quantizer={quantizer} max-quantizer={max}");
    let variable = measure_row(clip, &limits(quantizer))?;
    let (kilobits, deviation) = variable.kilobits;
    let (rate, cap) = (1000.0 * kilobits, 1000.0 * (kilobits + deviation));
    let constant = format!("control=false bitrate={rate:.0} encoder=\"x263enc rate-control=tmn8\"");
    let constrained = format!("{} bitrate={cap:.0}", limits(2 * quantizer));
    Ok([
        variable,
        measure_row(clip, &constant)?,
        measure_row(clip, &constrained)?,
    ])
}

pub fn add_table_1(clip: &Clip, results: &mut ExperimentResults) -> Result<()> {
    let measured: Vec<[Row; 3]> = (QUANTIZERS.par_iter())
        .map(|&quantizer| measure_modes(clip, quantizer))
        .collect::<Result<_>>()?;
    let mut table = Table::new(["Mode", "Quantiser", "Join", "PSNR", "kbit/s"]);
    for (index, mode) in MODES.into_iter().enumerate() {
        for ((quantizer, measured), paper) in QUANTIZERS.iter().zip(&measured).zip(PUBLISHED) {
            let cell = |metric: fn(Row) -> MeanAndDeviation, digits: usize| {
                let ((a, b), (c, d)) = (metric(measured[index]), metric(paper[index]));
                format!("{a:.digits$} ± {b:.digits$} ({c:.digits$} ± {d:.digits$})")
            };
            table.add_row([
                mode.into(),
                quantizer.to_string(),
                cell(|row| row.join, 3),
                cell(|row| row.psnr, 2),
                cell(|row| row.kilobits, 0),
            ]);
        }
    }
    results.add_table(
        "Table 1, against the source on a clean link, with the published figures in brackets:",
        table,
    );

    let mut add_increase_claim = |claim: &str, metrics: fn(&[[Row; 3]]) -> [f64; 3]| {
        let format_values = |rows| metrics(rows).map(|value| format!("{value:.3}")).join(", ");
        let is_confirmed = metrics(&measured).is_sorted_by(|a, b| a < b);
        results.add_claim(
            claim,
            &format_values(&PUBLISHED),
            &format_values(&measured),
            is_confirmed,
        );
    };
    add_increase_claim("Join rises with the quantiser", |rows| {
        [0, 1, 2].map(|quantizer| rows[quantizer][0].join.0)
    });
    add_increase_claim(
        "The rate's deviation over its mean rises from CBR to constrained VBR to VBR",
        |rows| {
            [1, 2, 0].map(|mode| {
                compute_mean_over_quantizers(rows, mode, |row| row.kilobits.1 / row.kilobits.0)
            })
        },
    );
    add_increase_claim(
        "Join's deviation rises from VBR to constrained VBR to CBR",
        |rows| [0, 2, 1].map(|mode| compute_mean_over_quantizers(rows, mode, |row| row.join.1)),
    );
    add_increase_claim(
        "PSNR's deviation rises from VBR to constrained VBR to CBR",
        |rows| [0, 2, 1].map(|mode| compute_mean_over_quantizers(rows, mode, |row| row.psnr.1)),
    );
    Ok(())
}

fn compute_mean_over_quantizers(rows: &[[Row; 3]], mode: usize, metric: fn(Row) -> f64) -> f64 {
    mean(rows.iter().map(|modes| metric(modes[mode])))
}
