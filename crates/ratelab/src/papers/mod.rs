//! `ratelab papers`: reproduces each paper's experiment with the plugin's elements.

mod lee;
mod lin;
mod liu;
mod lu;
mod openh323;
mod options;
mod results;

use std::io::Write;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;

use crate::report::{self, page::Page};
pub use options::Options;
use options::Paper;
use results::ExperimentResults;

impl Paper {
    fn run_experiment(self, options: &Options) -> Result<ExperimentResults> {
        match self {
            Self::Openh323 => openh323::run_experiment(),
            Self::Lee => lee::run_experiment(options),
            Self::Liu => liu::run_experiment(options),
            Self::Lu => lu::run_experiment(options),
            Self::Lin => lin::run_experiment(options),
        }
    }
}

/// Fails only if an experiment cannot run. An unconfirmed claim is a result, not an error.
pub fn run(options: &Options) -> Result<()> {
    (options.clips.read_dir())
        .with_context(|| format!("cannot read {}", options.clips.display()))?;
    if let Some(path) = &options.page {
        report::check_output(path, &[])?;
    }
    let mut page = Page::new("The published experiments, repeated");
    let mut failures = Vec::new();
    for paper in Paper::value_variants() {
        if !options.only.is_empty() && !options.only.contains(paper) {
            continue;
        }
        match paper.run_experiment(options) {
            Ok(results) => {
                writeln!(std::io::stdout(), "{results}")?;
                results.add_to_page(&mut page)?;
            }
            Err(error) => {
                let name = paper.to_possible_value().expect("no variant is skipped");
                failures.push(format!("{} did not run: {error:#}", name.get_name()));
            }
        }
    }
    failures
        .iter()
        .for_each(|failure| page.add_paragraph(failure));
    if let Some(path) = &options.page {
        report::write_file(path, page.finish())?;
    }
    if !failures.is_empty() {
        bail!("{}", failures.join("\nratelab: "));
    }
    Ok(())
}
