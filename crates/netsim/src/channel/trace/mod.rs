//! Parses link traces: a rate schedule with optional delay and loss, or a mahimahi trace.

mod bitrate;
mod columns;
mod dates;
mod error;
mod iperf;
mod json;
mod numbers;
mod samples;
mod table;

use std::cell::LazyCell;
use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use super::capacity::Capacity;
use super::conditions::{Condition, Conditions};
pub use bitrate::parse_bitrate;
use columns::Columns;
pub use error::TraceError;
use error::{ErrorKind, LocatedResult, Location, MAX_BYTES};
use iperf::IperfFormat;
use numbers::{DecimalMark, Quantity};
use ratecontrol_core::units::BitRate;
use samples::SampleReader;
use table::Row;

/// The format is detected from the first `PREFIX_BYTES`, and the data must start within the first
/// `PREFIX_ROWS`.
const PREFIX_BYTES: u64 = 256 << 10;
const PREFIX_ROWS: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct Trace {
    pub capacity: Capacity,
    pub conditions: Conditions,
    /// Warnings about ambiguous input and how it was interpreted.
    pub warnings: Vec<String>,
}

/// Reads the trace at `path`. `column` selects the rate column by its heading, or the direction of
/// an OpenNetLab or iperf3 trace.
pub fn read(path: &Path, column: Option<&str>) -> Result<Trace, TraceError> {
    let trace = match fs::metadata(path) {
        Err(error) => Err((None, error.into())),
        Ok(metadata) if !metadata.is_file() => Err((None, ErrorKind::NotAFile)),
        Ok(metadata) if metadata.len() > MAX_BYTES => Err((None, ErrorKind::TooLarge)),
        Ok(_) => read_from(&|| File::open(path), column),
    };
    trace.map_err(|(location, kind)| TraceError {
        path: path.into(),
        location,
        kind,
    })
}

pub fn parse(bytes: &[u8]) -> LocatedResult<Trace> {
    read_from(&|| Ok(bytes), None)
}

#[derive(Clone, Copy)]
enum Format<'a> {
    Table {
        delimiter: u8,
    },
    /// Whitespace-separated values that a spreadsheet stored in its first column.
    SingleColumn {
        delimiter: u8,
    },
    Json {
        direction: &'a str,
    },
    Iperf(IperfFormat),
}

/// A file that is reopened for each pass, so that it is never held in memory.
struct TraceSource<'a, R> {
    open: &'a dyn Fn() -> io::Result<R>,
    format: Format<'a>,
}

impl<R: Read> TraceSource<'_, R> {
    fn for_each_row(
        &self,
        mut visit_row: impl FnMut(&Row) -> ControlFlow<()>,
    ) -> LocatedResult<()> {
        let mut read = || {
            let text = table::decode_text((self.open)()?);
            match self.format {
                Format::Table { delimiter } => {
                    Ok(table::for_each_row(text, delimiter, &mut visit_row)?)
                }
                Format::SingleColumn { delimiter } => {
                    Ok(table::for_each_row(text, delimiter, &mut |row| {
                        let cells = row.cell(0).split_whitespace().map(String::from).collect();
                        visit_row(&Row { cells, ..*row })
                    })?)
                }
                Format::Json { direction } => {
                    Ok(json::for_each_row(text, direction, &mut visit_row)?)
                }
                Format::Iperf(format) => format.for_each_row(text, &mut visit_row),
            }
        };
        read().map_err(|kind| (None, kind))
    }

    /// Calls `visit_row` for each row from line `start` on, and returns its first `Some` result.
    fn find_map_rows<T>(
        &self,
        start: u64,
        mut visit_row: impl FnMut(&Row) -> Option<T>,
    ) -> LocatedResult<Option<T>> {
        let mut found = None;
        self.for_each_row(|row| {
            found = (row.line >= start).then(|| visit_row(row)).flatten();
            found
                .as_ref()
                .map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    /// Returns the first `PREFIX_ROWS` rows and the index of the first data row, if there is one.
    fn read_prefix_rows(&self) -> LocatedResult<Option<(Vec<Row>, usize)>> {
        let mut rows = Vec::new();
        self.for_each_row(|row| {
            rows.push(row.clone());
            match rows.len() {
                PREFIX_ROWS => ControlFlow::Break(()),
                _ => ControlFlow::Continue(()),
            }
        })?;
        let start = match self.format {
            Format::Json { .. } | Format::Iperf(_) => (rows.len() > 1).then_some(1),
            _ => columns::find_data_start(&rows),
        };
        Ok(start.map(|start| (rows, start)))
    }

    fn locate_row(&self, row: &Row) -> Option<Location> {
        Some(match self.format {
            Format::Json { .. } => Location::Record(row.line),
            Format::Iperf(format) if format.is_json() => Location::Record(row.line),
            _ => Location::Line(row.line),
        })
    }
}

fn read_prefix_text(file: impl Read) -> Result<String, ErrorKind> {
    let mut text = Vec::new();
    (table::decode_text(file).take(PREFIX_BYTES)).read_to_end(&mut text)?;
    match text.contains(&0) {
        true => Err(ErrorKind::NotText),
        false => Ok(String::from_utf8_lossy(&text).into()),
    }
}

fn read_from<R: Read>(
    open: &dyn Fn() -> io::Result<R>,
    mut column_name: Option<&str>,
) -> LocatedResult<Trace> {
    let text = (open().map_err(ErrorKind::from).and_then(read_prefix_text))
        .map_err(|kind| (None, kind))?;
    let iperf = IperfFormat::detect(&text, column_name).map_err(|kind| (None, kind))?;
    let format = if let Some(format) = iperf {
        column_name = None;
        Format::Iperf(format)
    } else if json::is_json(&text) {
        let has_directions = text.trim_start().starts_with('{');
        let direction = column_name.take_if(|_| has_directions).unwrap_or("uplink");
        Format::Json { direction }
    } else {
        let delimiter = table::detect_delimiter(&text);
        Format::Table { delimiter }
    };
    let mut source = TraceSource { open, format };
    let mut prefix = source.read_prefix_rows()?;
    if let (None, Format::Table { delimiter }) = (&prefix, format) {
        source.format = Format::SingleColumn { delimiter };
        // Require measurements in every cell, because plain text can contain numbers too.
        let is_data = |row: &Row| {
            row.non_empty_cells()
                .all(|(_, cell)| columns::is_measurement(cell))
        };
        prefix = source
            .read_prefix_rows()?
            .filter(|(rows, start)| is_data(&rows[*start]));
    }
    let (prefix, start) = prefix.ok_or((None, ErrorKind::Empty))?;
    let (header_rows, data) = prefix.split_at(start);
    let (first_rows, start) = (&data[..data.len().min(2)], data[0].line);
    let is_generated = matches!(format, Format::Json { .. } | Format::Iperf(_));
    let columns = Columns::detect(header_rows, data, column_name, is_generated)
        .map_err(|kind| (source.locate_row(&data[0]), kind))?;

    let is_integer =
        columns.rate.is_none() && columns.time.unit_scale.is_none_or(|unit| unit == 1.0);
    let infer_mark = |row: &Row| {
        let mut cells = columns.used_columns().map(|column| row.cell(column.index));
        cells.find_map(|cell| DecimalMark::infer_from(cell, is_integer))
    };
    // A read error is ignored here, because the main pass below reports it.
    let decimal_mark = LazyCell::new(|| source.find_map_rows(start, infer_mark).ok().flatten());
    let decimal_mark = || *decimal_mark;
    let has_commas = !matches!(format, Format::Table { delimiter } if delimiter != b',');
    let mut reader = SampleReader::new(
        &columns,
        (header_rows, first_rows),
        &decimal_mark,
        has_commas,
    );

    let mut builder = TraceBuilder::default();
    // A footer row such as `Total` is an error only if data follows it.
    let mut footer = None;
    let is_label = |row: &Row| {
        let cell = row.cell(columns.time.index);
        row.line > start && !cell.is_empty() && !cell.contains(char::is_numeric)
    };
    let error = source.find_map_rows(start, |row| match reader.parse_row(row) {
        Err(kind) if is_label(row) => {
            footer.get_or_insert((row.line, (source.locate_row(row), kind)));
            None
        }
        _ if footer.is_some() => footer.take().map(|(_, error)| error),
        Err(kind) => Some((source.locate_row(row), kind)),
        Ok(sample) => {
            builder.add_sample(&columns, sample);
            None
        }
    })?;
    let mut trace = match (error, columns.rate) {
        (Some(error), _) => return Err(error),
        (None, Some(_)) => builder.into_schedule(&columns, &reader)?,
        (None, None) => builder.into_mahimahi(),
    };
    let format_footer_warning =
        |(line, _)| format!("the rows from line {line} on have no time, and are not played");
    trace.warnings.extend(footer.map(format_footer_warning));
    Ok(trace)
}

#[derive(Default)]
struct TraceBuilder {
    /// Delivery opportunities of a mahimahi trace, in milliseconds.
    opportunities: Vec<u64>,
    rates: Vec<(Duration, BitRate)>,
    conditions: Vec<(Duration, Condition)>,
    missing_rate_count: usize,
}

impl TraceBuilder {
    fn add_sample(&mut self, columns: &Columns, sample: samples::Sample) {
        match (sample.rate, columns.rate) {
            (Some(rate), _) => self.rates.push((sample.time, rate)),
            (None, Some(_)) => self.missing_rate_count += 1,
            (None, None) => return self.opportunities.push(sample.time.as_millis() as u64),
        }
        let last_condition = self.conditions.last().map(|&(_, condition)| condition);
        if last_condition != Some(sample.condition) && (columns.delay.or(columns.loss)).is_some() {
            self.conditions.push((sample.time, sample.condition));
        }
    }

    fn into_mahimahi(self) -> Trace {
        /// Interval between 1500-byte packets at 16 kbit/s.
        const SPARSE_MILLISECONDS: u64 = 750;
        let times = self.opportunities;
        let is_sparse = times.last() > Some(&(SPARSE_MILLISECONDS * times.len() as u64));
        let warning = "it was read as a mahimahi trace of under 16 kbit/s; a schedule needs a column of rates";
        Trace {
            capacity: Capacity::from_opportunities(times),
            conditions: Conditions::default(),
            warnings: Vec::from_iter(is_sparse.then(|| warning.into())),
        }
    }

    fn into_schedule(self, columns: &Columns, reader: &SampleReader) -> LocatedResult<Trace> {
        let &(_, first_rate) = self
            .rates
            .first()
            .ok_or((None, ErrorKind::Missing("rate")))?;
        let mut warnings = columns.warnings.clone();
        warnings.extend(self.check_units(reader).map(String::from));
        if self.missing_rate_count > 0 {
            let count = self.missing_rate_count;
            warnings.push(format!(
                "{count} rows have no rate, so the one before them holds"
            ));
        }
        if reader.has_duplicate_time {
            let warning = "some rows have the same time, and only the last of them counts; save the times with their seconds and fractions";
            warnings.push(warning.into());
        } else if let Some(time) = &reader.ambiguous_time {
            warnings.push(format!(
                "the time `{time}` may be hours:minutes or minutes:seconds, and was read as hours:minutes; write `{time}:00` or `0:{time}`"
            ));
        }
        // A trace of durations has a defined end and repeats, as in the tools that use this format.
        let period = (columns.time.quantity == Quantity::Duration).then_some(reader.end_time);
        let capacity = Capacity::from_schedule(first_rate, self.rates).with_period(period);
        if period == Some(Duration::ZERO) || capacity.completion_time(1).is_none() {
            return Err((None, ErrorKind::NoCapacity));
        }
        Ok(Trace {
            capacity,
            conditions: Conditions::new(self.conditions, period),
            warnings,
        })
    }

    fn check_units(&self, reader: &SampleReader) -> Option<&'static str> {
        const MIN_PLAUSIBLE_RATE: BitRate = BitRate(8000);
        const MIN_PLAUSIBLE_DURATION: Duration = Duration::from_millis(500);
        /// Traces rarely sample the rate more often; intervals of a second or more are common.
        const MIN_PLAUSIBLE_STEP: Duration = Duration::from_millis(10);
        let duration = reader.end_time - self.rates[0].0;
        let has_short_steps =
            reader.has_rate_unit && duration < MIN_PLAUSIBLE_STEP * (self.rates.len() as u32 - 1);
        let is_too_short =
            !duration.is_zero() && (duration < MIN_PLAUSIBLE_DURATION || has_short_steps);
        let is_too_slow = self
            .rates
            .iter()
            .all(|&(_, rate)| rate < MIN_PLAUSIBLE_RATE);
        match (reader.has_time_unit, !reader.has_rate_unit && is_too_slow) {
            (false, true) => Some(
                "its times were read as milliseconds and its rates as bit/s; if they are seconds, kbit/s or Mbit/s, name both units in a header, such as `time_s,Mbit/s`",
            ),
            (true, true) => Some(
                "its rates were read as bit/s; if they are not, name the column `kbit/s` or `Mbit/s`",
            ),
            (false, false) if is_too_short => Some(
                "its times were read as milliseconds; if they are seconds, name the column `time_s`",
            ),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests;
