//! The command line of `compare --call`.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::value_parser;
use gstratecontrol::standalone::BitRate;
use ratecontrol_netsim::simulation::{PathConfig, PathImpairments};

use crate::call::Network;
use crate::clip::Clip;
use crate::link::{self, Link};
use crate::measure;

const MAX_PATHS: usize = 8;
/// The default `latency` of `rtplinksrc`. A lower value costs more FEC than it saves in late frames.
const DEFAULT_LATENCY: Duration = Duration::from_millis(200);
const DEFAULT_DELAY_MS: u32 = 50;
/// Default bitrate of the fixed-rate sender over the link's mean rate. Empirical: a typical manual
/// setting, with headroom for packet headers and rate variation.
const FIXED_RATE_RATIO: f64 = 0.8;

/// Each list has one value for all links, or one value per link.
#[derive(clap::Args)]
#[command(next_help_heading = "Call")]
pub struct CallOptions {
    /// Runs rtplinksink and rtplinksrc over each --link; the sender must estimate the rate
    #[arg(long)]
    pub call: bool,
    /// Packet loss ratio in each direction, as 0.02 or 2%; one value for all links, or one per link [default: 0]
    #[arg(long, requires = "call", value_name = "SHARE,…", value_delimiter = ',', value_parser = parse_loss_ratio)]
    loss: Vec<f64>,
    /// Mean length of a loss burst, in packets [default: 1]
    #[arg(long, requires = "call", value_name = "PACKETS,…", value_delimiter = ',', value_parser = parse_burst_length)]
    burst: Vec<f64>,
    /// Maximum jitter added to a packet's delay in each direction, in milliseconds [default: 0]
    #[arg(long, requires = "call", value_name = "MS,…", value_delimiter = ',', value_parser = value_parser!(u32).range(..=10_000))]
    jitter: Vec<u32>,
    /// One-way delay in milliseconds [default: 50]
    #[arg(long, requires = "call", value_name = "MS,…", value_delimiter = ',', value_parser = value_parser!(u32).range(..=10_000))]
    delay: Vec<u32>,
    /// Bitrate of the baseline sender without RTX or FEC [default: 80% of the first link's mean]
    #[arg(long, requires = "call", value_name = "RATE", value_parser = link::parse_bitrate)]
    fixed_rate: Option<u32>,
}

impl CallOptions {
    /// `deadline` is the maximum delay from capture to display.
    pub(super) fn build_network(
        &self,
        links: &[Link],
        trace_columns: &[String],
        deadline: Duration,
        seed: u32,
    ) -> Result<Network> {
        ensure!(
            links.len() <= MAX_PATHS,
            "a call has at most {MAX_PATHS} links"
        );
        let (mut paths, mut warnings) = (Vec::new(), Vec::new());
        let impairments = self.impairments(links.len())?;
        for (index, (link, impairments)) in links.iter().zip(impairments).enumerate() {
            let path = match link {
                Link::Schedule(rates) => {
                    let steps = rates.iter();
                    let steps = steps.map(|&(start, rate)| (start.into(), BitRate(rate.into())));
                    PathConfig::from_schedule(BitRate(rates[0].1.into()), steps.skip(1))
                }
                Link::Trace(file) => {
                    let column = select_trace_column(trace_columns, index, links.len())?;
                    let (path, trace_warnings) = PathConfig::from_trace_file(file, column)?;
                    warnings.extend(trace_warnings);
                    path
                }
                Link::Fading => {
                    bail!("--call does not support the fading link; expected a rate or a trace")
                }
            };
            paths.push(path.with_impairments(impairments));
        }
        let min_delay = paths.iter().map(median_delay).min().unwrap_or_default();
        ensure!(
            min_delay < deadline,
            "the link's one-way delay is {} ms, so no frame can meet a --max-delay of {}",
            min_delay.as_millis(),
            deadline.as_millis()
        );
        Ok(Network {
            paths,
            delay_budget: deadline - min_delay,
            latency: (deadline - min_delay).max(DEFAULT_LATENCY.min(deadline)),
            seed: seed.into(),
            warnings,
        })
    }

    fn impairments(&self, link_count: usize) -> Result<Vec<PathImpairments>> {
        let milliseconds = |ms: u32| Duration::from_millis(ms.into());
        let link_impairments = |index| {
            Ok(PathImpairments {
                delay: milliseconds(
                    select_link_value("delay", &self.delay, index, link_count)?
                        .unwrap_or(DEFAULT_DELAY_MS),
                ),
                jitter: milliseconds(
                    select_link_value("jitter", &self.jitter, index, link_count)?.unwrap_or(0),
                ),
                loss: select_link_value("loss", &self.loss, index, link_count)?.unwrap_or(0.0),
                burst_length: select_link_value("burst", &self.burst, index, link_count)?
                    .unwrap_or(1.0),
            })
        };
        (0..link_count).map(link_impairments).collect()
    }

    /// Describes each link and its impairments for the report.
    pub(super) fn describe_links(&self, links: &[Link]) -> Result<Vec<String>> {
        let describe = |(link, impairment): (&Link, PathImpairments)| {
            let mut text = format!("{link} ({} ms each way", impairment.delay.as_millis());
            if !impairment.jitter.is_zero() {
                text += &format!(", {} ms of jitter", impairment.jitter.as_millis());
            }
            if impairment.loss > 0.0 {
                text += &format!(", {}% loss", (1e4 * impairment.loss).round() / 100.0);
            }
            if impairment.loss > 0.0 && impairment.burst_length > 1.0 {
                text += &format!(" in bursts of {}", impairment.burst_length);
            }
            text + ")"
        };
        let impairments = self.impairments(links.len())?;
        Ok(links.iter().zip(impairments).map(describe).collect())
    }

    pub(super) fn fixed_rate(&self, network: &Network, clip: &Clip) -> u32 {
        self.fixed_rate.unwrap_or_else(|| {
            let times = (0..clip.frames.len()).map(|index| clip.frame_time(index).into());
            let mean = measure::mean(times.map(|time| network.paths[0].rate(time).0 as f64));
            ((FIXED_RATE_RATIO * mean / 1e3).round().max(1.0) * 1e3) as u32
        })
    }
}

/// The median one-way delay of the first 10 s; a trace may start with an outlier.
fn median_delay(path: &PathConfig) -> Duration {
    let mut delays =
        Vec::from_iter((0..100).map(|tenths| path.delay(Duration::from_millis(100 * tenths))));
    delays.sort();
    delays[delays.len() / 2]
}

pub(super) fn select_trace_column(
    names: &[String],
    index: usize,
    link_count: usize,
) -> Result<Option<&str>> {
    let names = Vec::from_iter(names.iter().map(String::as_str));
    Ok(
        select_link_value("trace-column", &names, index, link_count)?
            .filter(|name| !name.is_empty()),
    )
}

/// Returns the value of `--{option}` for the link at `index`.
fn select_link_value<T: Copy>(
    option: &str,
    values: &[T],
    index: usize,
    link_count: usize,
) -> Result<Option<T>> {
    ensure!(
        values.len() <= 1 || values.len() == link_count,
        "--{option} has {} values for {link_count} --link; expected one, or one per link, with a point for decimals",
        values.len()
    );
    Ok(values.get(index).or(values.first()).copied())
}

fn parse_loss_ratio(text: &str) -> Result<f64> {
    let ratio = match text.trim().strip_suffix('%') {
        Some(percent) => percent.trim().parse::<f64>()? / 100.0,
        None => text.trim().parse()?,
    };
    ensure!(
        (0.0..1.0).contains(&ratio),
        "expected a ratio below 1, such as 0.02, or a percentage, such as 2%"
    );
    Ok(ratio)
}

fn parse_burst_length(text: &str) -> Result<f64> {
    let length = text.trim().parse()?;
    ensure!(
        (1.0..=1000.0).contains(&length),
        "expected 1 to 1000 packets"
    );
    Ok(length)
}
