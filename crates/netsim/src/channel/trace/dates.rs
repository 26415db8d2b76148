//! Parses dates and times of day, relative to the first row of a trace.

use chrono::{DateTime, NaiveDateTime, NaiveTime, TimeDelta};

/// Two-digit years come first, because `%Y` would parse them as years of the first century.
const DATE_FORMATS: [&str; 12] = [
    "%d.%m.%y",
    "%d/%m/%y",
    "%m/%d/%y",
    "%d-%b-%y",
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%b-%Y",
    "%d %B %Y",
    "%B %d, %Y",
];
const TIME_FORMATS: [&str; 4] = ["%H:%M:%S%.f", "%I:%M:%S%.f %p", "%H:%M", "%I:%M %p"];

/// Hours east of UTC, for the zones that change with daylight saving time during a trace. Only
/// differences between rows are used, so a trace in a single zone may have any abbreviation.
#[rustfmt::skip]
const ZONE_OFFSETS: [(&str, i64); 21] = [
    ("UTC", 0), ("GMT", 0), ("BST", 1), ("WET", 0), ("WEST", 1), ("CET", 1), ("CEST", 2),
    ("EET", 2), ("EEST", 3), ("EST", -5), ("EDT", -4), ("CST", -6), ("CDT", -5), ("MST", -7),
    ("MDT", -6), ("PST", -8), ("PDT", -7), ("AEST", 10), ("AEDT", 11), ("NZST", 12), ("NZDT", 13),
];

/// Splits a trailing time zone abbreviation from `cell`; the zone is empty if there is none.
fn split_zone(cell: &str) -> (&str, &str) {
    let is_zone = |word: &str| {
        (2..=5).contains(&word.len())
            && word.bytes().all(|byte| byte.is_ascii_uppercase())
            && !matches!(word, "AM" | "PM")
    };
    (cell.rsplit_once(' ').filter(|(_, word)| is_zone(word)))
        .map_or((cell, ""), |(time, zone)| (time.trim_end(), zone))
}

fn get_zone_offset(zone: &str) -> Option<TimeDelta> {
    let (_, hours) = ZONE_OFFSETS.iter().find(|(name, _)| *name == zone)?;
    Some(TimeDelta::hours(*hours))
}

/// Whether `cell` is like `1:30`, which can be hours:minutes or minutes:seconds.
pub(super) fn has_two_fields(cell: &str) -> bool {
    NaiveTime::parse_from_str(cell, "%H:%M").is_ok()
}

#[derive(Clone, Debug)]
enum DateFormat {
    /// With an offset from UTC.
    Zoned,
    Local(String),
    TimeOfDay(&'static str),
}

impl DateFormat {
    fn parse_cell(&self, cell: &str) -> Option<NaiveDateTime> {
        let (local, zone) = split_zone(cell);
        let offset = get_zone_offset(zone).unwrap_or_default();
        match self {
            Self::Zoned => (cell.parse::<DateTime<chrono::FixedOffset>>().ok())
                .map(|date_time| date_time.naive_utc()),
            Self::Local(format) => NaiveDateTime::parse_from_str(local, format)
                .ok()?
                .checked_sub_signed(offset),
            Self::TimeOfDay(format) => {
                let time = NaiveTime::parse_from_str(local, format).ok()?;
                Some(NaiveDateTime::default().date().and_time(time) - offset)
            }
        }
    }
}

/// Parses a column of dates into elapsed times.
#[derive(Clone, Debug)]
pub(super) struct DateParser {
    /// The formats that have matched every cell so far, each with its value for the last cell.
    formats: Vec<(DateFormat, NaiveDateTime)>,
    elapsed: TimeDelta,
    /// The time zone abbreviation of the latest cell that had one.
    zone: String,
}

impl DateParser {
    /// `None` unless `first` is a date with a time, or a time of day.
    pub fn starting_at(first: &str) -> Option<Self> {
        if !first.contains(':') {
            return None;
        }
        let local = DATE_FORMATS.iter().flat_map(|day| {
            let with_separator = move |separator| {
                TIME_FORMATS.map(|time| DateFormat::Local(format!("{day}{separator}{time}")))
            };
            [" ", "T", ", "].into_iter().flat_map(with_separator)
        });
        let candidates = local
            .chain(TIME_FORMATS.map(DateFormat::TimeOfDay))
            .chain([DateFormat::Zoned]);
        let formats: Vec<_> = candidates
            .filter_map(|format| format.parse_cell(first).map(|start| (format, start)))
            .collect();
        (!formats.is_empty()).then_some(Self {
            formats,
            elapsed: TimeDelta::zero(),
            zone: split_zone(first).1.into(),
        })
    }

    /// Returns `false` if `cell` changes the time zone and the offset of either zone is unknown.
    pub fn update_zone(&mut self, cell: &str) -> bool {
        let (_, zone) = split_zone(cell);
        if zone.is_empty() || zone == self.zone {
            return true;
        }
        let previous = std::mem::replace(&mut self.zone, zone.into());
        let is_known = |zone: &str| get_zone_offset(zone).is_some();
        (is_known(&previous) && is_known(zone)) || (previous.is_empty() && zone == "UTC")
    }

    /// Parses the next `cell`, and returns the milliseconds since the first. If the order of day
    /// and month is ambiguous, the format with the smaller step is used.
    pub fn advance(&mut self, cell: &str) -> Option<f64> {
        let mut min_step: Option<TimeDelta> = None;
        self.formats.retain_mut(|(format, previous)| {
            let Some(date_time) = format.parse_cell(cell) else {
                return false;
            };
            let mut step = date_time - std::mem::replace(previous, date_time);
            if matches!(format, DateFormat::TimeOfDay(_)) && step < -TimeDelta::hours(12) {
                step += TimeDelta::days(1);
            }
            min_step = min_step
                .into_iter()
                .chain([step])
                .min_by_key(|step| step.abs());
            true
        });
        self.elapsed = self.elapsed.checked_add(&min_step?)?;
        Some(self.elapsed.as_seconds_f64() * 1e3)
    }
}
