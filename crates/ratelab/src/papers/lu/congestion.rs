//! Table 2: the sliding-window rule behind a congested bottleneck.

use anyhow::Result;
use rayon::prelude::*;

use super::ExperimentResults;
use super::runs::{Bottleneck, Run};
use crate::clip::Clip;
use crate::measure::{mean, standard_deviation};
use crate::progress;
use crate::report::table::Table;

const FIXED_QUANTIZER_PROPERTIES: &str = "repair=false max-quantizer=4";
const FEEDBACK_PROPERTIES: &str = "repair=false";
const SENDER_NAMES: [&str; 3] = ["Quantiser 4", "Feedback", "Constrained"];
/// Name and mean burst duration in ms. The paper does not describe its cross traffic.
pub const CROSS_TRAFFIC_MODELS: [(&str, u32); 2] = [("bursty", 2000), ("steady", 0)];
/// Upper bound of the capacity bisection, as a multiple of the video's bitrate.
const MAX_CAPACITY_RATIO: f64 = 8.0;
const BISECTION_STEPS: u32 = 10;

/// The loss ratio at quantizer 4, then per sender the score and the bitrate's standard deviation in kbit/s.
const PUBLISHED: [(f64, [f64; 3], [f64; 3]); 3] = [
    (0.0162, [0.0543, 0.0406, 0.0389], [787.0, 762.0, 585.0]),
    (0.0052, [0.0400, 0.0332, 0.0320], [783.0, 766.0, 590.0]),
    (0.0023, [0.0104, 0.0101, 0.0091], [781.0, 774.0, 565.0]),
];

/// Metrics averaged over the seeds.
struct Point {
    loss: f64,
    score: f64,
    psnr: f64,
    rate: f64,
    rate_deviation: f64,
    quantizer: f64,
}

fn measure_point(clip: &Clip, sender: &str, links: &[Bottleneck]) -> Result<Point> {
    let run = |&link: &Bottleneck| {
        let run = Run::new(clip, sender, Some(link))?;
        let (psnr, bitrate_deviation) = (
            mean(run.measure_psnr(clip)?),
            standard_deviation(&run.rates),
        );
        let rate = mean(run.rates);
        Ok([
            run.loss,
            run.score,
            psnr,
            rate,
            bitrate_deviation,
            run.quantizer,
        ])
    };
    let runs: Vec<[f64; 6]> = links.par_iter().map(run).collect::<Result<_>>()?;
    let [loss, score, psnr, rate, rate_deviation, quantizer] =
        std::array::from_fn(|metric_index| mean(runs.iter().map(|run| run[metric_index])));
    Ok(Point {
        loss,
        score,
        psnr,
        rate,
        rate_deviation,
        quantizer,
    })
}

/// Returns one bottleneck per seed, with cross traffic at the video's bitrate, and with the capacity
/// at which the packets of `fixed` have the loss ratio `loss`.
fn calibrate_bottlenecks(
    fixed: &Run,
    loss: f64,
    burst_ms: u32,
    seeds: u32,
) -> Result<Vec<Bottleneck>> {
    let rate = mean(fixed.rates.iter().copied());
    let with_capacity = |capacity| -> Vec<_> {
        let link = |seed| Bottleneck {
            capacity,
            cross_traffic: rate,
            burst_ms,
            seed,
        };
        (0..seeds).map(link).collect()
    };
    let (mut min_capacity, mut max_capacity) = (rate, MAX_CAPACITY_RATIO * rate);
    for _ in 0..BISECTION_STEPS {
        let middle = f64::midpoint(min_capacity, max_capacity);
        let losses: Vec<f64> = (with_capacity(middle).into_par_iter())
            .map(|link| link.measure_loss(fixed))
            .collect::<Result<_>>()?;
        match mean(losses) > loss {
            true => min_capacity = middle,
            false => max_capacity = middle,
        }
    }
    Ok(with_capacity(f64::midpoint(min_capacity, max_capacity)))
}

pub fn add_table_2(
    clip: &Clip,
    (traffic, burst_ms): (&str, u32),
    seeds: u32,
    results: &mut ExperimentResults,
) -> Result<()> {
    let progress_bar = progress::create_bar("Lu", PUBLISHED.len());
    let lossless_run = Run::new(clip, FIXED_QUANTIZER_PROPERTIES, None)?;
    let mut table = Table::new([
        "Capacity, kbit/s",
        "Sender",
        "Loss",
        "Score",
        "Received PSNR",
        "kbit/s",
        "Quantiser",
    ]);
    for (loss, scores, deviations) in PUBLISHED {
        let links = calibrate_bottlenecks(&lossless_run, loss, burst_ms, seeds)?;
        let (fixed, feedback) = (
            measure_point(clip, FIXED_QUANTIZER_PROPERTIES, &links)?,
            measure_point(clip, FEEDBACK_PROPERTIES, &links)?,
        );
        // As in the paper, the cap is one standard deviation above the mean bitrate with feedback.
        let cap = feedback.rate + feedback.rate_deviation;
        let constrained = measure_point(
            clip,
            &format!("{FEEDBACK_PROPERTIES} bitrate={cap:.0}"),
            &links,
        )?;
        let measured = [fixed, feedback, constrained];
        for ((sender, point), published) in SENDER_NAMES.iter().zip(&measured).zip(scores) {
            table.add_row([
                format_kilobits(links[0].capacity),
                sender.to_string(),
                format!("{:.2}%", 100.0 * point.loss),
                format!("{:.4} ({published:.4})", point.score),
                format!("{:.2}", point.psnr),
                [point.rate, point.rate_deviation]
                    .map(format_kilobits)
                    .join(" ± "),
                format!("{:.2}", point.quantizer),
            ]);
        }
        let case = format!("At {:.2}% loss to {traffic} traffic", 100.0 * loss);
        add_claims(results, &case, (scores, deviations), &measured);
        progress_bar.inc(1);
    }
    let caption =
        format!("Table 2 with {traffic} cross traffic, and the published scores in brackets:");
    results.add_table(&caption, table);
    Ok(())
}

fn format_kilobits(rate: f64) -> String {
    format!("{:.0}", rate / 1000.0)
}

fn add_claims(
    results: &mut ExperimentResults,
    case: &str,
    published: ([f64; 3], [f64; 3]),
    measured: &[Point; 3],
) {
    let percent_change = |values: [f64; 3], sender: usize| match values[sender - 1] {
        0.0 if values[sender] == 0.0 => 0.0,
        before => (100.0 * values[sender] / before).round() - 100.0,
    };
    let (scores, deviations) = (
        measured.each_ref().map(|point| point.score),
        measured.each_ref().map(|point| point.rate_deviation),
    );
    let mut add_claim =
        |claim: &str, (published, measured), sender, is_confirmed: fn(f64, f64) -> bool| {
            let (published, measured) = (
                percent_change(published, sender),
                percent_change(measured, sender),
            );
            results.add_claim(
                &format!("{case}, {claim}"),
                &format!("{published:+}%"),
                &format!("{measured:+}%"),
                is_confirmed(published, measured),
            );
        };
    let (scores, deviations) = ((published.0, scores), (published.1, deviations));
    add_claim(
        "feedback lowers the score as much",
        scores,
        1,
        |paper, measured| measured <= paper,
    );
    add_claim("the cap does not raise it", scores, 2, |_, measured| {
        measured <= 0.0
    });
    add_claim(
        "the cap lowers the rate's deviation",
        deviations,
        2,
        |_, measured| measured < 0.0,
    );
}
