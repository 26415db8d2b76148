//! `ratelab compare`: runs several senders with the same clip and network.

mod call_charts;
mod call_options;
mod charts;
mod comparison;
mod controller;
mod export;
mod options;
mod page;
mod qoe;
mod sender_config;
mod side_by_side;
mod video_format;

use std::io::Write;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use rayon::prelude::*;

use crate::call::CallRecord;
use crate::clip::Clip;
use crate::link::Link;
use crate::report::table::replace_control_characters;
use crate::report::{self, chart};
use crate::transmission::Transmission;
use crate::{progress, viewer};
use comparison::{Comparison, SenderResult};
pub use options::Options;
use sender_config::SenderConfig;

const PLOT_WIDTH: u32 = 820;
/// The encoder's `max-delay` over the network's delay budget; the ratio of the elements' defaults.
const ENCODER_DELAY_RATIO: f64 = 0.75;

pub fn run(options: &Options) -> Result<()> {
    let links = options.parse_links()?;
    options.check_outputs(&links)?;
    let comparison = match options.call.call {
        true => compare_calls(options, links)?,
        false => compare_controllers(options, links)?,
    };
    write_files(&comparison, options)?;
    print_summary(&comparison, options)
}

fn compare_controllers(options: &Options, links: Vec<Link>) -> Result<Comparison> {
    let link = &links[0];
    let max_delay = options.max_delay(link);
    let configs = sender_config::select_senders(options, link, max_delay, None)?;
    let _checked_link = options.check_link(link)?;
    let clip = options.load_clip(link)?;
    let results = run_senders(configs, &clip, max_delay, |config, progress_bar| {
        let element = options.create_link_element(link)?;
        let transmission = Transmission::run(&clip, &config.pipeline, &element, |time| {
            link.apply_schedule(&element, time);
            progress_bar.inc(1);
        })?;
        Ok((transmission, None))
    })?;
    Ok(Comparison {
        video: options.video_name(),
        link_names: vec![link.to_string()],
        links,
        network: None,
        max_delay,
        clip,
        results,
    })
}

fn compare_calls(options: &Options, links: Vec<Link>) -> Result<Comparison> {
    let (network, max_delay) = (options.build_network(&links)?, options.max_delay(&links[0]));
    let clip = options.load_clip(&links[0])?;
    let encoder_delay =
        (ENCODER_DELAY_RATIO * network.delay_budget.as_secs_f64() * 1e3).round() as u32;
    let fixed_rate = options.call.fixed_rate(&network, &clip);
    let configs =
        sender_config::select_senders(options, &links[0], encoder_delay, Some(fixed_rate))?;
    let results = run_senders(configs, &clip, max_delay, |config, progress_bar| {
        let (sender, transport) = (&config.pipeline, config.transport);
        let (transmission, record) =
            network.run_call(&clip, sender, transport, || progress_bar.inc(1))?;
        Ok((transmission, Some(record)))
    })?;
    Ok(Comparison {
        video: options.video_name(),
        link_names: options.call.describe_links(&links)?,
        links,
        network: Some(network),
        max_delay,
        clip,
        results,
    })
}

fn run_senders(
    configs: Vec<SenderConfig>,
    clip: &Clip,
    max_delay: u32,
    send: impl Fn(&SenderConfig, &ProgressBar) -> Result<(Transmission, Option<CallRecord>)> + Sync,
) -> Result<Vec<SenderResult>> {
    let progress_bar = progress::create_bar("Sending", configs.len() * clip.frames.len());
    let run_sender = |config: SenderConfig| -> Result<SenderResult> {
        let (transmission, call) = send(&config, &progress_bar)?;
        Ok(SenderResult {
            psnr: viewer::measure_displayed_psnr(clip, &transmission, Some(max_delay))?,
            config,
            transmission,
            call,
        })
    };
    let run_with_context = |config: SenderConfig| {
        let name = replace_control_characters(&config.name);
        run_sender(config).context(name)
    };
    configs.into_par_iter().map(run_with_context).collect()
}

fn write_files(comparison: &Comparison, options: &Options) -> Result<()> {
    report::write_file(&options.page, page::render_html(comparison)?)?;
    if let Some(path) = &options.csv {
        report::write_file(path, export::to_csv(comparison)?)?;
    }
    if let Some(path) = &options.json {
        report::write_file(path, export::to_json(comparison)?)?;
    }
    if let Some(path) = &options.plot {
        let charts = [
            charts::plot_rate(comparison),
            charts::plot_delay(comparison),
        ];
        report::write_file(path, chart::render_svg(&charts.each_ref(), PLOT_WIDTH)?)?;
    }
    if let Some(path) = &options.side_by_side {
        side_by_side::write_video(comparison, path)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn print_summary(comparison: &Comparison, options: &Options) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    writeln!(
        stdout,
        "{}\n",
        replace_control_characters(&format!(
            "{}: {}",
            comparison.video,
            comparison.describe_conditions()
        ))
    )?;
    writeln!(stdout, "{}", comparison.summary_table())?;
    for warning in comparison.warnings() {
        writeln!(stdout, "{}", replace_control_characters(&warning))?;
    }
    let page = std::path::absolute(&options.page)?;
    writeln!(
        stdout,
        "Plots and pictures: {}",
        replace_control_characters(&page.to_string_lossy())
    )?;
    Ok(())
}
