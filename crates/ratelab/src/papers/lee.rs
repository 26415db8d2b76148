//! Table 1 of Lee and Lee's delay constrained spatio-temporal rate control.

use anyhow::Result;
use rayon::prelude::*;

use super::{ExperimentResults, Options};
use crate::clip::{Clip, QCIF};
use crate::link::Link;
use crate::report::table::Table;
use crate::transmission::Transmission;
use crate::viewer;

/// The paper gives its variable link only as a plot. This schedule covers the same range of rates.
const VARIABLE_LINK: &str = "64k@0,40k@2,56k@4,32k@6,64k@8";

/// The link, T_e, and the published result of the proposed method and of TMN8.
const TABLE_1: [(&str, u32, Score, Score); 9] = [
    ("32k", 2, score(65, 35.4, 0), score(7, 35.5, 7)),
    ("32k", 3, score(63, 36.3, 0), score(7, 35.5, 6)),
    ("32k", 4, score(67, 36.2, 0), score(7, 35.5, 5)),
    ("64k", 2, score(52, 38.6, 0), score(4, 39.0, 4)),
    ("64k", 3, score(40, 39.7, 0), score(4, 39.0, 2)),
    ("64k", 4, score(45, 39.8, 0), score(4, 39.0, 1)),
    (VARIABLE_LINK, 2, score(61, 37.9, 0), score(4, 38.3, 7)),
    (VARIABLE_LINK, 3, score(48, 39.0, 0), score(4, 38.3, 3)),
    (VARIABLE_LINK, 4, score(51, 39.1, 1), score(4, 38.3, 1)),
];

#[derive(Clone, Copy)]
struct Score {
    skipped_count: usize,
    psnr: f64,
    late_count: usize,
}

const fn score(skipped_count: usize, psnr: f64, late_count: usize) -> Score {
    Score {
        skipped_count,
        psnr,
        late_count,
    }
}

/// As in the paper, a skipped frame is scored against the last displayed picture, and delay does not
/// affect PSNR.
fn measure_score(clip: &Clip, method: &str, link: &str, t_e: u32) -> Result<Score> {
    let (link, max_delay) = (Link::parse(link.as_ref())?, (t_e + 1) * 1000 / 30);
    let (sender, element) = (
        format!("x263enc rate-control={method} max-delay={max_delay}"),
        link.create_element(max_delay)?,
    );
    let transmission = Transmission::run(clip, &sender, &element, |time| {
        link.apply_schedule(&element, time)
    })?;
    let psnr = viewer::compute_mean_after_startup(
        clip,
        &viewer::measure_displayed_psnr(clip, &transmission, None)?,
    );
    Ok(score(
        transmission.skipped_count(),
        psnr,
        transmission.late_count(max_delay),
    ))
}

pub fn run_experiment(options: &Options) -> Result<ExperimentResults> {
    let clip = options.load_sequence("akiyo", QCIF, 1, 10.0)?;
    let measure_both_methods = |&(link, t_e, ..): &(&str, u32, Score, Score)| {
        Ok((
            measure_score(&clip, "spatiotemporal", link, t_e)?,
            measure_score(&clip, "tmn8", link, t_e)?,
        ))
    };
    let measured: Vec<(Score, Score)> = TABLE_1
        .par_iter()
        .map(measure_both_methods)
        .collect::<Result<_>>()?;

    let mut results = ExperimentResults::new(
        "Lee: delay constrained spatio-temporal rate control",
        "Akiyo in QCIF at 30 frames a second, with x263enc's spatiotemporal (the paper's method) against its tmn8. \
         Copies of the sequence differ, so compare gains with the paper's, not PSNR.",
    );
    let mut table = Table::new([
        "Link",
        "T_e",
        "PSNR",
        "Skips",
        "Late",
        "TMN8's PSNR",
        "Skips",
        "Late",
        "Gain",
    ]);
    for ((link, t_e, paper, paper_tmn8), (lee, tmn8)) in TABLE_1.iter().zip(&measured) {
        let link = if *link == VARIABLE_LINK {
            "changing"
        } else {
            link
        };
        let (gain, published) = (lee.psnr - tmn8.psnr, paper.psnr - paper_tmn8.psnr);
        let format_cells = |measured: &Score, paper: &Score| {
            [
                format!("{:.2} ({:.1})", measured.psnr, paper.psnr),
                format!("{} ({})", measured.skipped_count, paper.skipped_count),
                format!("{} ({})", measured.late_count, paper.late_count),
            ]
        };
        let gains = format!("{gain:+.2} ({published:+.1})");
        let scores = format_cells(lee, paper)
            .into_iter()
            .chain(format_cells(tmn8, paper_tmn8));
        table.add_row(
            [link.into(), t_e.to_string()]
                .into_iter()
                .chain(scores)
                .chain([gains]),
        );
        if *t_e > 2 {
            results.add_claim(
                &format!("The gain over TMN8, to one decimal: {link}, T_e = {t_e}"),
                &format!("{published:+.1} dB"),
                &format!("{gain:+.2} dB"),
                (10.0 * gain).round() >= (10.0 * published).round(),
            );
        }
    }
    results.add_table("Table 1, with the published figures in brackets:", table);

    let published = TABLE_1.map(|(_, _, lee, tmn8)| (lee, tmn8));
    let sum_counts = |rows: &[(Score, Score)], count: fn(&Score) -> usize| {
        rows.iter().fold((0, 0), |(a, b), (lee, tmn8)| {
            (a + count(lee), b + count(tmn8))
        })
    };
    let format_pair = |(lee, tmn8): (usize, usize)| format!("{lee} against {tmn8}");
    let (late_count, skipped_count) = (
        sum_counts(&measured, |score| score.late_count),
        sum_counts(&measured, |score| score.skipped_count),
    );
    let (published_late_count, published_skipped_count) = (
        sum_counts(&published, |score| score.late_count),
        sum_counts(&published, |score| score.skipped_count),
    );
    results.add_claim(
        "Fewer late frames than TMN8, over all rows",
        &format_pair(published_late_count),
        &format_pair(late_count),
        late_count.0 < late_count.1,
    );
    results.add_claim(
        "More skips than TMN8, over all rows",
        &format_pair(published_skipped_count),
        &format_pair(skipped_count),
        skipped_count.0 > skipped_count.1,
    );
    Ok(results)
}
