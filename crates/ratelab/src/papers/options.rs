//! The command line of `papers`, and the sequences that it names.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::clip::{Clip, ClipFormat, FrameRate, Size};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Paper {
    /// The example of a test pattern at 32 kbit/s
    Openh323,
    /// Table 1; needs akiyo
    Lee,
    /// The curves of errors, throughput, PSNR and grade point; needs mother-daughter
    Liu,
    /// Tables 1 and 2; needs carphone
    Lu,
    /// Table 1; needs akiyo, carphone, claire and salesman
    Lin,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ratelab papers --clips ~/sequences --page papers.html
  ratelab papers --clips ~/sequences --only liu --runs 400")]
pub struct Options {
    /// Directory of the standard sequences in any format, named like akiyo.mp4 or akiyo_cif.y4m
    #[arg(long, value_name = "DIR")]
    pub clips: PathBuf,
    /// The papers to reproduce [default: all]
    #[arg(long, value_name = "NAME,…", value_delimiter = ',', ignore_case = true)]
    pub only: Vec<Paper>,
    /// Number of seeds per point of an experiment on a random link [default: set by each experiment]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub runs: Option<u32>,
    /// Also writes the results as an HTML report with charts
    #[arg(long, value_name = "FILE")]
    pub page: Option<PathBuf>,
}

impl Options {
    /// Loads up to `seconds` of the standard sequence `name`, keeping every `step`-th frame of 30 fps.
    pub fn load_sequence(&self, name: &str, size: Size, step: usize, seconds: f64) -> Result<Clip> {
        let directory = self.clips.display();
        let entries = self
            .clips
            .read_dir()
            .with_context(|| format!("cannot read {directory}"))?;
        let paths = entries
            .filter_map(|entry| Some(entry.ok()?.path()))
            .filter(|path| path.is_file());
        let matching_paths = paths.filter(|path| {
            normalize_name(&path.file_stem().unwrap_or_default().to_string_lossy())
                .starts_with(&normalize_name(name))
        });
        let path = matching_paths.min_by_key(|path| (path.as_os_str().len(), path.clone()));
        let path = path.with_context(|| format!("{directory} has no video named {name}"))?;
        Clip::load(
            &path,
            ClipFormat {
                size: Some(size),
                frame_rate: FrameRate::Decimated(step),
                seconds,
            },
        )
    }
}

/// Maps `mother-daughter`, `mother_daughter` and `Mother and Daughter` to the same string.
fn normalize_name(name: &str) -> String {
    let lowercase = name.to_lowercase();
    lowercase
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| *word != "and")
        .collect()
}
