//! CSV and JSON output. docs/ratelab.md specifies the formats; fields may only be added.

use anyhow::Result;
use serde::Serialize;

use super::comparison::{Comparison, SenderResult, Summary, delay_ms};

const FORMAT_VERSION: u32 = 1;

#[derive(Serialize)]
struct FrameRow {
    frame: usize,
    time_ms: f64,
    link_bitrate: f64,
    status: &'static str,
    bits: u64,
    delay_ms: Option<f64>,
    quantizer: Option<f64>,
    psnr_shown: f64,
    /// `coded_height` and `repair_overhead` are present only with `--call`.
    #[serde(skip_serializing_if = "Option::is_none")]
    coded_height: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    repair_overhead: Option<f64>,
}

#[derive(Serialize)]
struct SenderColumn {
    sender: String,
}

#[derive(Serialize)]
struct SenderEntry<'a> {
    name: &'a str,
    pipeline: &'a str,
    #[serde(flatten)]
    summary: Summary,
    warnings: &'a [String],
    frames: Vec<FrameRow>,
}

#[derive(Serialize)]
struct JsonReport<'a> {
    version: u32,
    video: &'a str,
    width: u32,
    height: u32,
    fps: f64,
    link: String,
    max_delay_ms: u32,
    senders: Vec<SenderEntry<'a>>,
}

fn build_rows(comparison: &Comparison, result: &SenderResult) -> Vec<FrameRow> {
    let SenderResult {
        transmission,
        psnr,
        call,
        ..
    } = result;
    let round_value = |value: f64| (value * 1e3).round() / 1e3;
    let row = |index: usize| {
        let frame = transmission.frames.get(&index);
        FrameRow {
            frame: index,
            time_ms: round_value(1e3 * index as f64 / comparison.clip.fps()),
            link_bitrate: transmission.link_rates[index],
            status: match frame {
                None => "skipped",
                Some(frame) if frame.delay.is_none() => "lost",
                Some(_) if transmission.frames.keys().next() == Some(&index) => "first",
                Some(frame) if frame.is_on_time(comparison.max_delay) => "on-time",
                Some(_) => "late",
            },
            bits: frame.map_or(0, |frame| frame.bits),
            delay_ms: frame.and_then(delay_ms),
            quantizer: frame
                .and_then(|frame| frame.stat("quantizer"))
                .map(round_value),
            psnr_shown: round_value(psnr[index]),
            coded_height: call
                .as_ref()
                .map(|_| comparison.coded_height(result, index)),
            repair_overhead: call
                .as_ref()
                .map(|call| round_value(call.transport_stats[index].repair_overhead)),
        }
    };
    (0..psnr.len()).map(row).collect()
}

pub fn to_csv(comparison: &Comparison) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for result in &comparison.results {
        let sender_column = SenderColumn {
            sender: escape_formulas(&result.config.name),
        };
        for row in build_rows(comparison, result) {
            writer.serialize((&sender_column, row))?;
        }
    }
    Ok(writer.into_inner()?)
}

/// Prefixes `'` to text that a spreadsheet would evaluate as a formula, for any cell separator.
fn escape_formulas(text: &str) -> String {
    let mut escaped = String::new();
    let mut is_cell_start = true;
    for character in text.chars() {
        if is_cell_start && matches!(character, '=' | '+' | '-' | '@') {
            escaped.push('\'');
        }
        escaped.push(character);
        is_cell_start = matches!(character, ';' | '\t' | '\r' | '\n')
            || is_cell_start && matches!(character, ' ' | '"');
    }
    escaped
}

pub fn to_json(comparison: &Comparison) -> Result<Vec<u8>> {
    let (width, height) = comparison.clip.size();
    let senders = comparison.results.iter().map(|result| SenderEntry {
        name: &result.config.name,
        pipeline: &result.config.pipeline,
        summary: comparison.summarize(result),
        warnings: &result.transmission.warnings,
        frames: build_rows(comparison, result),
    });
    Ok(serde_json::to_vec_pretty(&JsonReport {
        version: FORMAT_VERSION,
        video: &comparison.video,
        width,
        height,
        fps: comparison.clip.fps(),
        link: comparison.link_names.join(" and "),
        max_delay_ms: comparison.max_delay,
        senders: senders.collect(),
    })?)
}

#[cfg(test)]
mod tests {
    use super::escape_formulas;

    #[test]
    fn formula_prefixes_are_escaped_in_every_cell() {
        assert_eq!(
            escape_formulas("x264enc speed-preset=fast"),
            "x264enc speed-preset=fast"
        );
        assert_eq!(escape_formulas("=1+1"), "'=1+1");
        assert_eq!(escape_formulas(" @a;-b\t+c"), " '@a;'-b\t'+c");
    }
}
