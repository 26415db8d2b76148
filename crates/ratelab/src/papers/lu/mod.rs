//! Tables 1 and 2 of Lu, Morando and El Zarki's video quality feedback.

mod congestion;
mod modes;
mod runs;

use anyhow::{Result, ensure};

use super::{ExperimentResults, Options};
use crate::clip::QCIF;

const DEFAULT_SEED_COUNT: u32 = 20;

pub fn run_experiment(options: &Options) -> Result<ExperimentResults> {
    let clip = options.load_sequence("carphone", QCIF, 1, 40.0)?;
    ensure!(clip.seconds() >= 1.0, "the clip is shorter than a second");
    let seed_count = options.runs.unwrap_or(DEFAULT_SEED_COUNT);
    let mut results = ExperimentResults::new(
        "Lu: video quality in feedback control",
        &format!(
            "Carphone in QCIF at 30 frames a second, through vqmfeedback and vqmreporter. The paper codes a film in \
             MPEG-2, so only trends compare. Table 2 has {seed_count} seeds, repair=false and a key frame each second."
        ),
    );
    modes::add_table_1(&clip, &mut results)?;
    for traffic in congestion::CROSS_TRAFFIC_MODELS {
        congestion::add_table_2(&clip, traffic, seed_count, &mut results)?;
    }
    Ok(results)
}
