//! Builds the sender configurations from the selected controllers and encoders.

use anyhow::{Context, Result, ensure};

use super::controller::{Controller, NATIVE_ENCODERS};
use super::options::Options;
use crate::call::TransportKind;
use crate::harness::{quote_value, with_caps_filter};
use crate::link::Link;

/// More senders would not fit in the charts or the side-by-side video.
const MAX_SENDERS: usize = 15;
const DEFAULT_CALL_ENCODER: &str = "x264enc speed-preset=veryfast";

pub struct SenderConfig {
    pub name: String,
    /// A gst-launch fragment from raw to coded video.
    pub pipeline: String,
    /// Used only with `--call`.
    pub transport: TransportKind,
}

/// `max_delay` is the encoders' delay bound in ms. `fixed_rate` is `Some` with `--call`, and adds a
/// baseline sender without RTX or FEC for each encoder.
pub fn select_senders(
    options: &Options,
    link: &Link,
    max_delay: u32,
    fixed_rate: Option<u32>,
) -> Result<Vec<SenderConfig>> {
    use Controller::*;
    let is_call = fixed_rate.is_some();
    let controllers = match (&options.controllers[..], link) {
        ([], _) if is_call => &[Deadline][..],
        ([], Link::Fading) => &[Asrc, Cbr, Deadline],
        ([], _) => &[Deadline, Spatiotemporal, Tmn8],
        (selected, _) => selected,
    };
    let mut encoders: Vec<&str> = options.encoders.iter().map(|text| text.trim()).collect();
    if encoders.is_empty() && (options.senders.is_empty() || !options.controllers.is_empty()) {
        encoders.push(if is_call {
            DEFAULT_CALL_ENCODER
        } else {
            NATIVE_ENCODERS[0]
        });
    }

    let mut configs = Vec::new();
    for encoder_name in &encoders {
        let encoder = &with_caps_filter(encoder_name);
        // Parse the encoder separately: a wrapper bin would report only that setting `encoder` failed.
        gst::parse::launch_full(encoder, None, gst::ParseFlags::FATAL_ERRORS)
            .with_context(|| format!("--encoder {}", quote_value(encoder)))?;
        let previous_count = configs.len();
        configs.extend(controllers.iter().filter_map(|controller| {
            Some(SenderConfig {
                name: format!("{}, {encoder_name}", controller.name()),
                pipeline: match controller {
                    Deadline if is_call => format!(
                        "adaptiveq encoder={} adapt=all max-delay={max_delay}",
                        quote_value(encoder)
                    ),
                    _ => controller.build_pipeline(encoder, max_delay)?,
                },
                transport: TransportKind::Session,
            })
        }));
        ensure!(
            configs.len() > previous_count,
            "none of these controllers supports {encoder}; add deadline"
        );
        configs.extend(fixed_rate.map(|rate| SenderConfig {
            name: format!(
                "{} kbit/s, no repair, {encoder_name}",
                f64::from(rate) / 1e3
            ),
            pipeline: format!("adaptiveq encoder={} bitrate={rate}", quote_value(encoder)),
            transport: TransportKind::Plain,
        }));
    }
    for controller in &options.controllers {
        ensure!(
            encoders
                .iter()
                .any(|encoder| controller.build_pipeline(encoder, max_delay).is_some()),
            "{} supports only x263enc and h261enc; add one with --encoder",
            controller.name()
        );
    }
    configs.extend(options.senders.iter().map(|sender| SenderConfig {
        name: sender.clone(),
        pipeline: with_caps_filter(sender),
        transport: TransportKind::Session,
    }));
    ensure!(
        configs.len() <= MAX_SENDERS,
        "{} senders were selected; the limit is {MAX_SENDERS}",
        configs.len()
    );
    Ok(configs)
}
