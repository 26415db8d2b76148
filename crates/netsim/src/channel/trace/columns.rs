//! Detects the first data row of a trace, and the quantity and unit of each column.

use std::collections::BTreeSet;

use super::dates::DateParser;
use super::error::ErrorKind;
use super::numbers::{Quantity, has_unit, is_value, split_unit};
use super::table::Row;

const RATE_KEYWORDS: [&str; 5] = ["rate", "bitrate", "bandwidth", "capacity", "throughput"];

#[derive(Clone, Copy)]
pub(super) struct Column {
    pub index: usize,
    pub quantity: Quantity,
    /// [`Quantity::unit_scale`] of the unit in the header, if there is one.
    pub unit_scale: Option<f64>,
}

pub(super) struct Columns {
    /// Start time or duration of each row.
    pub time: Column,
    /// `None` for a mahimahi trace.
    pub rate: Option<Column>,
    pub delay: Option<Column>,
    pub is_round_trip: bool,
    pub loss: Option<Column>,
    /// Whether there are other rate columns, in which case a row may omit this rate.
    pub has_other_rates: bool,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ColumnKind {
    Start,
    Duration,
    /// The end time of a row, or another quantity with a time unit.
    OtherTime,
    Rate,
    Delay,
    Loss,
    Unnamed,
    Text,
}

impl ColumnKind {
    fn is_link_metric(self) -> bool {
        matches!(self, Self::Rate | Self::Delay | Self::Loss)
    }
}

struct Heading {
    index: usize,
    text: String,
}

/// Splits `heading` at non-letters and camel-case boundaries, preserving case: `timeMs` yields
/// `time` and `Ms`, and `kB/s` yields `kB` and `s`.
fn split_words(heading: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for mut word in heading.split(|selected: char| !selected.is_alphabetic()) {
        let is_case_boundary = |window: &[u8]| {
            window[..3].iter().all(u8::is_ascii_lowercase) && window[3].is_ascii_uppercase()
        };
        while let Some(start) = word.as_bytes().windows(4).position(is_case_boundary) {
            words.push(&word[..start + 3]);
            word = &word[start + 3..];
        }
        words.push(word);
    }
    words
}

impl Heading {
    fn has_keyword(&self, names: &[&str]) -> bool {
        let is_named = |word: &&str| names.iter().any(|name| word.eq_ignore_ascii_case(name));
        split_words(&self.text).iter().any(is_named)
    }

    fn unit_scale(&self, quantity: Quantity) -> Option<f64> {
        let mut words = split_words(&self.text);
        words.extend(self.text.matches('%'));
        // Try a single `b` last: in `b_kbps` it is a name, not a unit.
        words.sort_by_key(|word| word.eq_ignore_ascii_case("b"));
        words.into_iter().find_map(|word| quantity.unit_scale(word))
    }

    fn to_column(&self, quantity: Quantity) -> Column {
        Column {
            index: self.index,
            quantity,
            unit_scale: self.unit_scale(quantity),
        }
    }

    fn is_round_trip(&self) -> bool {
        self.has_keyword(&["rtt", "ping", "trip", "roundtrip"])
    }

    fn is_uplink(&self) -> bool {
        self.has_keyword(&["up", "upload", "uplink", "ul"])
    }

    fn is_opposite_direction(&self, other: &Self) -> bool {
        let is_downlink =
            |heading: &Self| heading.has_keyword(&["down", "download", "downlink", "dl"]);
        (self.is_uplink() && is_downlink(other)) || (is_downlink(self) && other.is_uplink())
    }

    /// Whether the heading denotes a size, such as `cwnd_kb`: it has no rate keyword or per-second
    /// unit.
    fn is_size(&self) -> bool {
        let is_rate_unit = |word: &&str| {
            word.to_lowercase().ends_with("ps") && Quantity::Rate.unit_scale(word).is_some()
        };
        !self.has_keyword(&RATE_KEYWORDS)
            && !self.has_keyword(&["s", "sec", "second"])
            && !split_words(&self.text).iter().any(is_rate_unit)
    }

    /// Whether the heading denotes a count of lost packets instead of a loss ratio.
    fn is_count(&self) -> bool {
        self.has_keyword(&["lost", "packets", "pkts", "count"])
            && !self.has_keyword(&["rate", "ratio", "fraction"])
            && self.unit_scale(Quantity::Loss).is_none()
    }

    fn classify(&self, first_rows: &[Row]) -> ColumnKind {
        let has_rate_unit = self.unit_scale(Quantity::Rate).is_some();
        if !has_rate_unit && self.has_keyword(&["loss", "lost"]) {
            ColumnKind::Loss
        } else if has_rate_unit || self.has_keyword(&RATE_KEYWORDS) {
            ColumnKind::Rate
        } else if self.is_round_trip() || self.has_keyword(&["delay", "latency", "owd"]) {
            ColumnKind::Delay
        } else if self.has_keyword(&["duration"]) {
            ColumnKind::Duration
        } else if self.has_keyword(&["t", "time", "timestamp", "start"]) {
            match self.has_keyword(&["end", "stop"]) {
                true => ColumnKind::OtherTime,
                false => ColumnKind::Start,
            }
        } else if self.unit_scale(Quantity::Time).is_some() {
            ColumnKind::OtherTime
        } else if (first_rows.iter()).any(|row| is_measurement(row.cell(self.index))) {
            ColumnKind::Unnamed
        } else {
            ColumnKind::Text
        }
    }
}

/// Whether a column with this heading would be a rate, a delay or a loss.
pub(super) fn is_link_metric(heading: &str) -> bool {
    let text = heading.to_owned();
    Heading { index: 0, text }.classify(&[]).is_link_metric()
}

pub(super) fn is_measurement(cell: &str) -> bool {
    !cell.is_empty() && (is_value(cell) || has_unit_or_date(cell))
}

/// Whether `cell` is a date, or has a unit.
fn has_unit_or_date(cell: &str) -> bool {
    has_unit(cell) || DateParser::starting_at(cell).is_some()
}

/// Returns the index of the first data row in `rows`, the prefix of a file.
///
/// Titles can contain numbers too. The data therefore starts after the last row without numbers
/// that precedes either an all-numeric row or two rows with several numbers.
pub(super) fn find_data_start(rows: &[Row]) -> Option<usize> {
    let count_cells = |row: &Row, predicate: fn(&str) -> bool| {
        row.non_empty_cells()
            .filter(|cell| predicate(cell.1))
            .count()
    };
    // A title can be a single date or amount; a data row has at least one more value.
    let count_values = |row: &Row| match count_cells(row, is_measurement) {
        ..2 => count_cells(row, is_value),
        value_count => value_count,
    };
    let mut start_index = None;
    for (index, row) in rows.iter().enumerate() {
        start_index = (count_values(row) > 0).then(|| start_index.unwrap_or(index));
        let next_has_values = rows
            .get(index + 1)
            .is_some_and(|next| count_values(next) > 1);
        let cell_count = row.non_empty_cells().count();
        let is_data = count_cells(row, is_value) == cell_count
            || (cell_count > 2 && count_values(row) == cell_count);
        if is_data || (start_index.is_some() && next_has_values) {
            break;
        }
    }
    start_index
}

/// Returns the heading of each column with data in `first_rows`, joined from the names and units in
/// `header_rows`.
fn collect_headings(header_rows: &[Row], first_rows: &[Row]) -> Vec<Heading> {
    let indices = |rows: &[Row]| -> BTreeSet<usize> {
        let cells = rows.iter().flat_map(Row::non_empty_cells);
        cells.map(|(index, _)| index).collect()
    };
    let data_indices = indices(first_rows);
    let is_header = |row: &&Row| row.non_empty_cells().count() >= data_indices.len().min(2);
    let header: Vec<&Row> = header_rows
        .iter()
        .rev()
        .take(2)
        .take_while(is_header)
        .collect();
    let heading = |&index: &usize| {
        let cells = Vec::from_iter(header.iter().map(|row| row.cell(index)));
        let text = cells.join(" ").trim().to_owned();
        Heading { index, text }
    };
    // Include a column whose first cells are empty, or a schedule would be parsed as a mahimahi
    // trace.
    let is_used = |heading: &Heading| {
        let is_measured = heading.classify(first_rows).is_link_metric();
        data_indices.contains(&heading.index) || (heading.index > 0 && is_measured)
    };
    let named_indices = indices(&header_rows[header_rows.len().saturating_sub(1)..]);
    data_indices
        .union(&named_indices)
        .map(heading)
        .filter(is_used)
        .collect()
}

/// Whether column `index` strictly increases, like an elapsed time, which some tools label as a
/// duration.
fn is_strictly_increasing(data: &[Row], index: usize) -> bool {
    let number = |row: &Row| {
        split_unit(row.cell(index))
            .0
            .replace(',', ".")
            .parse::<f64>()
            .ok()
    };
    let numbers = Vec::from_iter(data.iter().map(number));
    numbers.iter().all(Option::is_some) && numbers.is_sorted_by(|a, b| a < b)
}

fn format_headings<'a>(headings: impl IntoIterator<Item = &'a Heading>) -> String {
    const MAX_LISTED_HEADINGS: usize = 20;
    let quoted = |heading: &Heading| format!("`{:.40}`", heading.text);
    Vec::from_iter(headings.into_iter().take(MAX_LISTED_HEADINGS).map(quoted)).join(", ")
}

impl Columns {
    /// Detects the columns from `header_rows` (titles, names and units) and from the first rows of
    /// `data`. Without headings, the time column precedes the rate column.
    pub fn detect(
        header_rows: &[Row],
        data: &[Row],
        rate_name: Option<&str>,
        is_generated: bool,
    ) -> Result<Self, ErrorKind> {
        let first_rows = &data[..data.len().min(2)];
        let headings = collect_headings(header_rows, first_rows);
        let selected = rate_name
            .map(|name| find_heading(&headings, header_rows, name))
            .transpose()?;
        let find_by_kind = |kind| -> Vec<&Heading> {
            let is_unselected = |heading: &&Heading| {
                selected.is_none_or(|selected| selected.index != heading.index)
            };
            (headings
                .iter()
                .filter(is_unselected)
                .filter(|heading| heading.classify(first_rows) == kind))
            .collect()
        };
        let mut times = [
            ColumnKind::Start,
            ColumnKind::Duration,
            ColumnKind::OtherTime,
        ]
        .map(find_by_kind)
        .into_iter();
        let times = times
            .find(|matches| !matches.is_empty())
            .unwrap_or_default();
        let (mut rates, mut unnamed, mut warnings) = (
            find_by_kind(ColumnKind::Rate),
            find_by_kind(ColumnKind::Unnamed),
            vec![],
        );
        let has_other_rates = rates.len() > usize::from(selected.is_none());
        let uplink_count = rates.iter().filter(|heading| heading.is_uplink()).count();
        if uplink_count != 1 && !rates.iter().all(|heading| heading.is_size()) {
            rates.retain(|heading| !heading.is_size());
        }
        if let Some(selected) = selected {
            rates = vec![selected];
        } else if rates.len() > 1 {
            let (mut uplink_rates, names) = (rates.clone(), format_headings(rates));
            uplink_rates.retain(|heading| heading.is_uplink());
            let [uplink_rate] = uplink_rates[..] else {
                return Err(ErrorKind::SeveralRates(names));
            };
            warnings.push(format!(
                "there are several rates, and the uplink rate {} is used; set trace-column to one of {names}",
                format_headings([uplink_rate])
            ));
            rates = uplink_rates;
        }
        // Text in a numeric column is rejected later, with its line number.
        if times.len() + rates.len() + unnamed.len() < 2 {
            unnamed.extend(find_by_kind(ColumnKind::Text));
            unnamed.sort_by_key(|heading| heading.index);
        }
        if times.is_empty() && unnamed.len() > 1 && !rates.is_empty() {
            unnamed.retain(|heading| {
                DateParser::starting_at(first_rows[0].cell(heading.index)).is_some()
            });
        }
        let (time, rate) = match (&times[..], &rates[..], &unnamed[..]) {
            (&[time], &[rate], _)
            | (&[time], &[], &[rate])
            | (&[], &[rate], &[time])
            | (&[], &[], &[time, rate]) => (time, Some(rate)),
            (&[time], &[], &[]) | (&[], &[], &[time]) if headings.len() == 1 => (time, None),
            ([], [], [_, _, _, _]) => return Self::from_hairpin_log(&unnamed, first_rows),
            _ => return Err(ErrorKind::UnknownColumns),
        };
        let quantity = match time.classify(first_rows) {
            ColumnKind::Duration
                if rate.is_some()
                    && (is_generated || !is_strictly_increasing(data, time.index)) =>
            {
                Quantity::Duration
            }
            _ => Quantity::Time,
        };
        if time.classify(first_rows) == ColumnKind::Duration
            && quantity == Quantity::Time
            && data.len() > 1
        {
            warnings.push(format!(
                "{} is strictly increasing, so it was read as each row's start time; name it `time`",
                format_headings([time])
            ));
        }

        let is_byte_count = |heading: &&Heading| {
            heading.has_keyword(&["bytes"])
                && !heading.has_keyword(&RATE_KEYWORDS)
                && !heading.has_keyword(&["s", "sec", "second"])
        };
        warnings.extend(rate.filter(is_byte_count).map(|heading| {
            format!(
                "{} was read as bytes per second; name it `B/s`, and divide each row's byte count by its duration",
                format_headings([heading])
            )
        }));

        let [delays, losses] = [ColumnKind::Delay, ColumnKind::Loss].map(|kind| {
            let mut matches = find_by_kind(kind);
            matches.retain(|heading| rate.is_none_or(|rate| !heading.is_opposite_direction(rate)));
            matches
        });
        // In a plain schedule, a `delay` or `loss` column without a unit is treated as an
        // annotation.
        let is_recording = has_other_rates
            || quantity == Quantity::Duration
            || (rate.iter().chain([&time]))
                .any(|heading| has_unit_or_date(first_rows[0].cell(heading.index)))
            || delays
                .iter()
                .any(|heading| heading.unit_scale(Quantity::Delay).is_some())
            || losses.iter().any(|heading| heading.has_keyword(&["rate"]));
        let candidates = [
            (delays, "`delay_ms`"),
            (
                losses,
                "`loss_rate` for ratios or `loss_rate_%` for percentages",
            ),
        ];
        let [delay, loss] = candidates.map(|(matches, hint)| {
            match matches[..] {
                [] => {}
                [only] if is_recording && !only.is_count() => return Some(only),
                _ => warnings.push(format!(
                    "{} is not played; to play it, use exactly one such column, named {hint}",
                    format_headings(matches)
                )),
            }
            None
        });
        Ok(Self {
            time: time.to_column(quantity),
            rate: rate.map(|heading| heading.to_column(Quantity::Rate)),
            delay: delay.map(|heading| heading.to_column(Quantity::Delay)),
            is_round_trip: delay.is_some_and(Heading::is_round_trip),
            loss: loss.map(|heading| heading.to_column(Quantity::Loss)),
            has_other_rates,
            warnings,
        })
    }

    /// Hairpin's logs have no header: `0.015 3.12 18.0ms 0.00` is seconds, Mbit/s, RTT and loss
    /// ratio. Four integer columns without units are rejected as ambiguous.
    fn from_hairpin_log(headings: &[&Heading], first_rows: &[Row]) -> Result<Self, ErrorKind> {
        let cells = |position: usize| {
            first_rows
                .iter()
                .map(move |row| row.cell(headings[position].index))
        };
        let is_time = |cell| Quantity::Time.unit_scale(split_unit(cell).1).is_some();
        let has_fraction = |cell: &str| cell.contains(['.', ',']);
        if !cells(2).any(is_time) || !(cells(0).any(has_fraction) || cells(1).all(has_unit)) {
            return Err(ErrorKind::UnknownColumns);
        }
        let column = |position: usize, quantity: Quantity, unit| Column {
            index: headings[position].index,
            quantity,
            unit_scale: quantity.unit_scale(unit),
        };
        Ok(Self {
            time: column(0, Quantity::Time, "s"),
            rate: Some(column(1, Quantity::Rate, "Mbit/s")),
            delay: Some(column(2, Quantity::Delay, "ms")),
            is_round_trip: true,
            loss: Some(column(3, Quantity::Loss, "")),
            has_other_rates: false,
            warnings: Vec::new(),
        })
    }

    pub fn used_columns(&self) -> impl Iterator<Item = Column> {
        let columns = [Some(self.time), self.rate, self.delay, self.loss];
        columns.into_iter().flatten()
    }
}

/// Returns the heading that equals `name` in either header row, ignoring case.
fn find_heading<'a>(
    headings: &'a [Heading],
    header_rows: &[Row],
    name: &str,
) -> Result<&'a Heading, ErrorKind> {
    let is_named = |heading: &&Heading| {
        let cells = header_rows
            .iter()
            .rev()
            .take(2)
            .map(|row| row.cell(heading.index));
        (cells.chain([&*heading.text]))
            .any(|cell| cell.to_lowercase() == name.trim().to_lowercase())
    };
    match headings.iter().find(is_named) {
        Some(heading) => Ok(heading),
        None if headings.iter().all(|heading| heading.text.is_empty()) => {
            Err(ErrorKind::NoHeadings)
        }
        None => Err(ErrorKind::NoSuchColumn(
            name.into(),
            format_headings(headings),
        )),
    }
}
