//! Converts the rows of a trace to samples in the link's units.

use std::time::Duration;

use super::columns::{Column, Columns};
use super::dates::{DateParser, has_two_fields};
use super::error::ErrorKind;
use super::numbers::{DecimalMark, Quantity, split_unit};
use super::table::Row;
use crate::channel::conditions::Condition;
use ratecontrol_core::units::BitRate;

/// About 116 days.
const MAX_MILLISECONDS: f64 = 1e10;
const MAX_RATE: f64 = 1e12;
const MAX_DELAY_MILLISECONDS: f64 = 60_000.0;
/// Unix times from 2001 to 2096, in milliseconds.
const UNIX_TIMES: std::ops::Range<f64> = 1e12..4e12;
/// Spreadsheet serial dates from 2000 to 2099, in days.
const SERIAL_DATES: std::ops::Range<f64> = 36_526.0..73_000.0;
/// In days: about 15 minutes. Read as milliseconds, such a step would be too short for any trace.
const MAX_SERIAL_STEP: f64 = 0.01;
const MILLISECONDS_PER_DAY: f64 = 86_400_000.0;

pub(super) struct Sample {
    pub time: Duration,
    /// `None` in a mahimahi trace, and in a row without a rate.
    pub rate: Option<BitRate>,
    pub condition: Condition,
}

/// Format of the time column, detected from the first row.
enum TimeFormat {
    Numbers,
    Dates(DateParser),
    /// Time since 1970 or 1900, in units of `scale` milliseconds.
    Epoch {
        first: f64,
        scale: f64,
    },
}

pub(super) struct SampleReader<'a> {
    columns: &'a Columns,
    column_count: usize,
    second_row: Option<&'a Row>,
    /// Returns the file's decimal mark, if any number determines it. A call may read the whole
    /// file.
    decimal_mark: &'a dyn Fn() -> Option<DecimalMark>,
    /// If commas are delimiters, a point is the decimal mark.
    has_commas: bool,
    time_format: Option<TimeFormat>,
    /// Time of the last row, or its end time in a trace of durations.
    pub end_time: Duration,
    /// Current delay and loss. An empty cell keeps the previous value.
    condition: Condition,
    /// Whether the unit is known from the header or from the values.
    pub has_time_unit: bool,
    pub has_rate_unit: bool,
    /// Whether two consecutive rows had the same date and time.
    pub has_duplicate_time: bool,
    /// The first time cell, if it could be minutes:seconds and was parsed as hours:minutes.
    pub ambiguous_time: Option<String>,
}

impl<'a> SampleReader<'a> {
    pub fn new(
        columns: &'a Columns,
        (header_rows, first_rows): (&[Row], &'a [Row]),
        decimal_mark: &'a dyn Fn() -> Option<DecimalMark>,
        has_commas: bool,
    ) -> Self {
        let column_count = header_rows
            .last()
            .into_iter()
            .chain(first_rows)
            .map(Row::width)
            .max();
        Self {
            columns,
            column_count: column_count.unwrap_or(0),
            second_row: first_rows.get(1),
            decimal_mark,
            has_commas,
            time_format: None,
            end_time: Duration::ZERO,
            condition: Condition::default(),
            has_time_unit: columns.time.unit_scale.is_some(),
            has_rate_unit: columns.rate.is_some_and(|rate| rate.unit_scale.is_some()),
            has_duplicate_time: false,
            ambiguous_time: None,
        }
    }

    pub fn parse_row(&mut self, row: &Row) -> Result<Sample, ErrorKind> {
        if row.cells.len() > self.column_count && row.width() > self.column_count {
            return Err(ErrorKind::ExtraValues);
        }
        let time = self.parse_time(row)?;
        let has_value = |column: &Column| !row.cell(column.index).is_empty();
        let rate = match self.columns.rate {
            None if !time.subsec_nanos().is_multiple_of(1_000_000) => {
                return Err(ErrorKind::Fractional);
            }
            Some(column) if has_value(&column) || !self.columns.has_other_rates => {
                let rate = self.parse_bounded(row, column, MAX_RATE, ErrorKind::RateTooLarge)?;
                Some(BitRate(rate.round() as u64))
            }
            _ => None,
        };
        if let Some(column) = self.columns.delay.filter(has_value) {
            let delay = self.parse_bounded(
                row,
                column,
                MAX_DELAY_MILLISECONDS,
                ErrorKind::DelayTooLarge,
            )?;
            self.condition.delay =
                duration_from_millis(delay) / (1 + u32::from(self.columns.is_round_trip));
        }
        if let Some(column) = self.columns.loss.filter(has_value) {
            self.condition.loss = self.parse_bounded(row, column, 1.0, ErrorKind::LossTooLarge)?;
        }
        Ok(Sample {
            time,
            rate,
            condition: self.condition,
        })
    }

    fn parse_time(&mut self, row: &Row) -> Result<Duration, ErrorKind> {
        let (column, start) = (self.columns.time, self.end_time);
        let (cell, is_first) = (row.cell(column.index), self.time_format.is_none());
        if is_first {
            self.time_format = Some(self.detect_time_format(row)?);
        }
        let milliseconds = match &mut self.time_format {
            Some(TimeFormat::Dates(_)) if cell.is_empty() => {
                return Err(ErrorKind::Missing("time"));
            }
            Some(TimeFormat::Dates(date_parser)) => {
                if !date_parser.update_zone(cell) {
                    return Err(ErrorKind::UnknownZoneOffset(truncate_cell(cell)));
                }
                let time = (date_parser.advance(cell))
                    .ok_or_else(|| ErrorKind::NotADate(truncate_cell(cell)))?;
                self.has_duplicate_time |= !is_first && duration_from_millis(time) == start;
                time
            }
            &mut Some(TimeFormat::Epoch { first, scale }) => {
                // Round, because epoch values have little floating-point precision left.
                ((self.parse_number(row, column)? - first) * scale).round()
            }
            _ if column.quantity == Quantity::Duration => {
                start.as_secs_f64() * 1e3 + self.parse_number(row, column)?
            }
            _ => self.parse_number(row, column)?,
        };
        if milliseconds > MAX_MILLISECONDS {
            return Err(ErrorKind::TimeTooLarge(truncate_cell(cell)));
        }
        self.end_time = duration_from_millis(milliseconds);
        match column.quantity {
            _ if milliseconds < 0.0 || self.end_time < start => Err(ErrorKind::Unsorted),
            Quantity::Duration => Ok(start),
            _ => Ok(self.end_time),
        }
    }

    fn detect_time_format(&mut self, row: &Row) -> Result<TimeFormat, ErrorKind> {
        let column = self.columns.time;
        if self.columns.rate.is_none() || column.quantity == Quantity::Duration {
            return Ok(TimeFormat::Numbers);
        }
        let cell = row.cell(column.index);
        if let Some(date_parser) = DateParser::starting_at(cell) {
            if has_two_fields(cell) {
                // An elapsed time starts with `0:`, whereas a time of day starts with `00:`.
                if cell.starts_with("0:") {
                    return Err(ErrorKind::AmbiguousTime(truncate_cell(cell)));
                }
                self.ambiguous_time = Some(truncate_cell(cell));
            }
            self.has_time_unit = true;
            return Ok(TimeFormat::Dates(date_parser));
        }
        let first = self.parse_number(row, column)?;
        let second = (self.second_row).and_then(|row| self.parse_number(row, column).ok());
        let is_close = |second| first < second && second < first + MAX_SERIAL_STEP;
        if !self.has_time_unit && SERIAL_DATES.contains(&first) && second.is_some_and(is_close) {
            self.has_time_unit = true;
            let scale = MILLISECONDS_PER_DAY;
            return Ok(TimeFormat::Epoch { first, scale });
        }
        // The magnitude of a Unix time determines its unit.
        let scales: &[f64] = match self.has_time_unit {
            true => &[1.0],
            false => &[1e3, 1.0, 1e-3, 1e-6],
        };
        let scale = (scales.iter()).find(|&scale| UNIX_TIMES.contains(&(first * scale)));
        self.has_time_unit |= scale.is_some();
        Ok(
            scale.map_or(TimeFormat::Numbers, |&scale| TimeFormat::Epoch {
                first,
                scale,
            }),
        )
    }

    fn parse_bounded(
        &mut self,
        row: &Row,
        column: Column,
        max_value: f64,
        make_error: fn(String) -> ErrorKind,
    ) -> Result<f64, ErrorKind> {
        let number = self.parse_number(row, column)?;
        match number > max_value {
            true => Err(make_error(truncate_cell(row.cell(column.index)))),
            false => Ok(number),
        }
    }

    /// Parses the cell of `column` to milliseconds, bit/s or a ratio.
    fn parse_number(&mut self, row: &Row, column: Column) -> Result<f64, ErrorKind> {
        let (cell, quantity_name) = (row.cell(column.index), column.quantity.name());
        if let Ok(integer) = cell.parse::<u64>() {
            return Ok(integer as f64 * column.unit_scale.unwrap_or(1.0));
        }
        if cell.is_empty() {
            return Err(ErrorKind::Missing(quantity_name));
        }
        let (digits, unit) = match split_unit(cell) {
            (digits, "") => (digits, column.unit_scale.unwrap_or(1.0)),
            (digits, word) => {
                self.has_time_unit |= column.index == self.columns.time.index;
                self.has_rate_unit |= column.quantity == Quantity::Rate;
                let unit = column.quantity.unit_scale(word);
                (
                    digits,
                    unit.ok_or_else(|| ErrorKind::NotANumber(quantity_name, truncate_cell(cell)))?,
                )
            }
        };
        let parse_with_point = || DecimalMark::Point.parse_number(digits);
        // A spreadsheet treats a cell with a unit as text, and does not localize its decimal mark.
        let cell_mark = (digits != cell).then(|| DecimalMark::infer_from(digits, false));
        let number = match cell_mark.flatten().or_else(self.decimal_mark) {
            Some(mark) => mark.parse_number(digits),
            None if self.has_commas && !digits.contains(',') => parse_with_point(),
            None if parse_with_point() == DecimalMark::Comma.parse_number(digits) => {
                parse_with_point()
            }
            None => return Err(ErrorKind::Ambiguous(truncate_cell(cell))),
        };
        match number {
            None => Err(ErrorKind::NotANumber(quantity_name, truncate_cell(cell))),
            Some(number) if number < 0.0 => {
                Err(ErrorKind::Negative(quantity_name, truncate_cell(cell)))
            }
            Some(number) => Ok(number * unit),
        }
    }
}

fn duration_from_millis(milliseconds: f64) -> Duration {
    Duration::from_nanos((milliseconds * 1e6).round() as u64)
}

/// Returns the first 40 characters of `cell`, for an error message.
fn truncate_cell(cell: &str) -> String {
    cell.chars().take(40).collect()
}
