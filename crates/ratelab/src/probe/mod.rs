//! `ratelab probe`: measures an encoder's response to bitrate changes, and prints an `adaptiveq` line.

mod encoder;
mod session;
mod step_response;
mod trial;

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::clip::{Clip, ClipFormat, FrameRate, Size, parse_size};
use encoder::{Encoder, RateProperty};
use session::LoopingClip;
use step_response::StepResponse;
use trial::Trial;

/// One minute, minus 5 s for stopping the last pipeline.
const TIME_LIMIT: Duration = Duration::from_secs(55);
/// Sets the highest bitrate tested. Empirical: encoders can reach both this rate and a quarter of it.
const BITS_PER_PIXEL: f64 = 0.15;

#[derive(clap::Args)]
pub struct Options {
    /// The encoder with its settings, or a chain that ends with it: 'nvvidconv ! nvv4l2h264enc'
    pub encoder: String,
    /// The property (or property.field) that sets its bitrate [default: detected by name]
    #[arg(long)]
    pub rate_property: Option<String>,
    /// One unit of --rate-property, in bit/s [default: measured]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    pub rate_unit: Option<u32>,
    /// The picture size: WIDTHxHEIGHT, or a name such as 720p
    #[arg(long, value_parser = parse_size, default_value = "640x360")]
    pub size: Size,
}

pub fn run(options: &Options, output: &mut impl Write) -> Result<()> {
    let deadline = Instant::now() + TIME_LIMIT;
    let encoder = Encoder::inspect(&options.encoder)?;
    let candidates =
        encoder.rate_properties(options.rate_property.as_deref(), options.rate_unit)?;
    let clip = Clip::test_pattern(ClipFormat {
        size: Some(options.size),
        frame_rate: FrameRate::Native,
        seconds: 3.0,
    })?;
    let rate = BITS_PER_PIXEL * f64::from(options.size.0 * options.size.1) * clip.fps();
    let source = LoopingClip { clip, deadline };

    let (property, response) = measure_steps(&source, &encoder, candidates, rate)?;
    let (name, (width, height)) = (&encoder.factory, options.size);
    writeln!(
        output,
        "{name} at {width}×{height}, by {property}\n{response}"
    )?;

    let mut lines = vec![encoder.format_launch_line(None)];
    lines.extend(
        response
            .is_rate_compliant()
            .then(|| encoder.format_launch_line(Some(&property))),
    );
    let mut trials = Vec::new();
    for line in lines {
        trials.push((Trial::run(&source, &line, rate)?, line));
        if trials.iter().any(|(trial, _)| trial.is_acceptable()) {
            break;
        }
    }
    let compare_scores = |a: &(Trial, _), b: &(Trial, _)| a.0.score().total_cmp(&b.0.score());
    let (trial, line) = trials
        .into_iter()
        .max_by(compare_scores)
        .expect("lines is not empty");
    writeln!(
        output,
        "In adaptiveq, on a link that falls to a quarter and rises again\n{trial}"
    )?;
    if !trial.is_acceptable() && !response.is_rate_compliant() {
        bail!(
            "{name} does not follow {} while it plays. Put it in its constant-bit-rate mode, name \
             another --rate-property, or use another encoder",
            property.name
        );
    }
    let recommendation = match trial.is_acceptable() {
        true => "Use",
        false => "It follows the link poorly. The best line found is",
    };
    Ok(writeln!(output, "{recommendation}\n  {line}")?)
}

/// Returns the step response of the first rate-compliant candidate, or else of the first candidate.
fn measure_steps(
    source: &LoopingClip,
    encoder: &Encoder,
    candidates: Vec<RateProperty>,
    rate: f64,
) -> Result<(RateProperty, StepResponse)> {
    let mut first_result = None;
    for property in candidates {
        match StepResponse::measure(source, encoder, &property, rate) {
            Ok(response) if response.is_rate_compliant() => return Ok((property, response)),
            // The encoder may reject a bitrate in the wrong unit, so an error does not end the search.
            result => _ = first_result.get_or_insert(result.map(|response| (property, response))),
        }
    }
    (first_result.expect("candidates is not empty"))
        .with_context(|| format!("{} failed", encoder.factory))
}
