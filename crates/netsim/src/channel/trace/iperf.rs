//! Reads rows from iperf3's interval reports, in text or JSON format.

use std::io::{BufRead, BufReader, Read};
use std::ops::ControlFlow;

use serde::Deserialize;

use super::error::ErrorKind;
use super::table::Row;

/// Selects the reports of a `--bidir` test. Any other test has only `Uplink`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Uplink,
    Downlink,
}

#[derive(Clone, Copy)]
enum Syntax {
    Json,
    /// With `--parallel`, the `[SUM]` lines are read instead of the per-stream lines.
    Text {
        has_sums: bool,
    },
}

#[derive(Clone, Copy)]
pub(super) struct IperfFormat {
    syntax: Syntax,
    direction: Direction,
}

#[derive(Deserialize)]
struct Measurement {
    seconds: f64,
    bits_per_second: f64,
    /// Set for the warm-up intervals of `--omit`.
    #[serde(default)]
    omitted: bool,
}

#[derive(Deserialize)]
struct JsonInterval {
    sum: Measurement,
    sum_bidir_reverse: Option<Measurement>,
}

#[derive(Deserialize)]
struct JsonReport {
    intervals: Vec<JsonInterval>,
    error: Option<String>,
}

struct TextInterval {
    measurement: Measurement,
    direction: Direction,
    is_sum: bool,
}

/// Parses a line such as `[  5]   0.00-1.00   sec   245 KBytes  2.01 Mbits/sec`. Returns `None` for
/// any other line, including the totals at the end of a test.
fn parse_interval(line: &str) -> Option<TextInterval> {
    let (label, rest) = line.split_once(" sec ")?;
    let (label, range) = label.rsplit_once(']')?;
    let (start, end) = range.trim().split_once('-')?;
    let fields = Vec::from_iter(rest.split_whitespace());
    let [_, _, rate, unit, ref remarks @ ..] = fields[..] else {
        return None;
    };
    if remarks.contains(&"sender") || remarks.contains(&"receiver") {
        return None;
    }
    // iperf3's prefixes are decimal for bits and binary for bytes.
    let (prefix, base, bits_per_unit) = match unit.strip_suffix("bits/sec") {
        Some(prefix) => (prefix, 1000f64, 1.0),
        None => (unit.strip_suffix("Bytes/sec")?, 1024.0, 8.0),
    };
    let exponent = ["", "K", "M", "G", "T"]
        .iter()
        .position(|candidate| *candidate == prefix)?;
    let measurement = Measurement {
        seconds: end.parse::<f64>().ok()? - start.parse::<f64>().ok()?,
        bits_per_second: rate.parse::<f64>().ok()? * bits_per_unit * base.powi(exponent as i32),
        omitted: remarks.contains(&"(omitted)"),
    };
    Some(TextInterval {
        measurement,
        direction: match label.ends_with("RX-C") || label.ends_with("TX-S") {
            true => Direction::Downlink,
            false => Direction::Uplink,
        },
        is_sum: label.contains("[SUM"),
    })
}

impl IperfFormat {
    /// Returns `None` unless `prefix` is the start of iperf3's output. `column` is `trace-column`.
    pub fn detect(prefix: &str, column: Option<&str>) -> Result<Option<Self>, ErrorKind> {
        let is_json = prefix.trim_start().starts_with('{')
            && prefix.contains("\"connected\"")
            && prefix.contains("\"intervals\"");
        let lines = prefix.lines().filter(|line| !line.starts_with('#'));
        let has_sums = (lines.filter_map(parse_interval))
            .map(|interval| interval.is_sum)
            .max();
        let syntax = match has_sums {
            _ if is_json => Syntax::Json,
            Some(has_sums) => Syntax::Text { has_sums },
            None => return Ok(None),
        };
        let direction = match column.map(str::to_lowercase).as_deref() {
            None | Some("uplink") => Direction::Uplink,
            Some("downlink") => Direction::Downlink,
            Some(name) => {
                let expected = "`uplink`, `downlink`".into();
                return Err(ErrorKind::NoSuchColumn(name.into(), expected));
            }
        };
        Ok(Some(Self { syntax, direction }))
    }

    pub fn is_json(self) -> bool {
        matches!(self.syntax, Syntax::Json)
    }

    /// Calls `visit_row` with a header row, then with the duration and rate of each interval.
    pub fn for_each_row(
        self,
        text: impl Read,
        visit_row: &mut dyn FnMut(&Row) -> ControlFlow<()>,
    ) -> Result<(), ErrorKind> {
        let mut measurements = self.read_measurements(BufReader::new(text))?;
        measurements.retain(|(_, measurement)| !measurement.omitted);
        if measurements.is_empty() {
            return Err(ErrorKind::NoIperfIntervals);
        }
        let header = Row {
            line: 0,
            cells: vec!["duration_us".into(), "bit/s".into()],
        };
        let rows = measurements.into_iter().map(|(line, measurement)| {
            let values = [measurement.seconds * 1e6, measurement.bits_per_second];
            let cells = values.map(|value| format!("{value:.0}")).into();
            Row { line, cells }
        });
        let _ = (std::iter::once(header).chain(rows)).try_for_each(|row| visit_row(&row));
        Ok(())
    }

    /// Returns each measurement with its line or record number.
    fn read_measurements(self, text: impl BufRead) -> Result<Vec<(u64, Measurement)>, ErrorKind> {
        let Syntax::Text { has_sums } = self.syntax else {
            let report: JsonReport = serde_json::from_reader(text)?;
            if let (true, Some(error)) = (report.intervals.is_empty(), report.error) {
                return Err(ErrorKind::IperfFailed(error));
            }
            let select = |interval: JsonInterval| match self.direction {
                Direction::Uplink => Some(interval.sum),
                Direction::Downlink => interval.sum_bidir_reverse,
            };
            let selected = report.intervals.into_iter().filter_map(select);
            return Ok((1..).zip(selected).collect());
        };
        let mut measurements = Vec::new();
        for (line_number, line) in (1..).zip(text.lines()) {
            let interval = parse_interval(&line?).filter(|interval| {
                interval.is_sum == has_sums && interval.direction == self.direction
            });
            measurements.extend(interval.map(|interval| (line_number, interval.measurement)));
        }
        Ok(measurements)
    }
}
