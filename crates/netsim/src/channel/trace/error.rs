//! Errors of the trace parser.

use std::io;
use std::path::PathBuf;

pub(super) const MAX_BYTES: u64 = 32 << 20;

#[derive(Debug, thiserror::Error)]
#[error("{}{}: {kind}", path.display(), location.map(|location| format!(", {location}")).unwrap_or_default())]
pub struct TraceError {
    pub(super) path: PathBuf,
    pub(super) location: Option<Location>,
    pub(super) kind: ErrorKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Location {
    #[error("line {0}")]
    Line(u64),
    #[error("record {0}")]
    Record(u64),
}

pub(super) type LocatedResult<T> = Result<T, (Option<Location>, ErrorKind)>;

#[derive(Debug, thiserror::Error)]
pub enum ErrorKind {
    #[error("cannot be read: {0}")]
    Unreadable(#[from] io::Error),
    #[error("not a regular file")]
    NotAFile,
    #[error("larger than {} MiB; shorten the trace", MAX_BYTES >> 20)]
    TooLarge,
    #[error(
        "contains NUL bytes, so it is binary or UTF-16 without a byte-order mark; save it as CSV in UTF-8"
    )]
    NotText,
    #[error("no rows of numbers; write `milliseconds,bit/s` on each line, or a mahimahi trace")]
    Empty,
    #[error(
        "cannot determine which columns hold the time and the rate; name them `time_ms` and `bit/s`"
    )]
    UnknownColumns,
    #[error("there are several rates; set trace-column to one of {0}")]
    SeveralRates(String),
    #[error("no column is named `{0}`; set trace-column to one of {1}")]
    NoSuchColumn(String, String),
    #[error("trace-column is set, and the file has no headings; unset it")]
    NoHeadings,
    #[error("cannot be read as a trace in JSON: {0}")]
    Json(#[from] serde_json::Error),
    #[error("iperf3 reported an error and no intervals: {0:.200}")]
    IperfFailed(String),
    #[error("iperf3's output has no intervals to play; trace-column=downlink needs a --bidir test")]
    NoIperfIntervals,
    #[error(
        "the time `{0}` may be hours:minutes or minutes:seconds; write `0:01:00` for one minute and `0:00:01` for one second"
    )]
    AmbiguousTime(String),
    #[error(
        "the time zone of `{0}` differs from the previous row's by an unknown offset; write the offsets, as in 2024-01-31 23:59:59-05:00"
    )]
    UnknownZoneOffset(String),
    #[error("the {0} is missing")]
    Missing(&'static str),
    #[error("more values than in the first row; write numbers without separators")]
    ExtraValues,
    #[error(
        "the {0} `{1}` is not a number in the file's notation; write it as 1500 or 1.5, with a unit such as ms or kbit/s after it or in the header"
    )]
    NotANumber(&'static str, String),
    #[error(
        "the separator in `{0}` may mark decimals or thousands; save the numbers without grouping, or with another number of decimals"
    )]
    Ambiguous(String),
    #[error("the {0} `{1}` is negative")]
    Negative(&'static str, String),
    #[error("the time `{0}` is too large; count from the start of the stream")]
    TimeTooLarge(String),
    #[error("the rate `{0}` is above 1 Tbit/s; check the unit")]
    RateTooLarge(String),
    #[error(
        "the time `{0}` is not a date in the first row's format; write it as 2024-01-31 23:59:59"
    )]
    NotADate(String),
    #[error("the delay `{0}` is above a minute; check the unit")]
    DelayTooLarge(String),
    #[error("the loss `{0}` exceeds 100%; write a ratio from 0 to 1, or name the column `loss %`")]
    LossTooLarge(String),
    #[error("the time is before that of the row above; sort the rows by time")]
    Unsorted,
    #[error("a mahimahi trace has whole milliseconds; a schedule needs a second column, of rates")]
    Fractional,
    #[error(
        "every rate is below 1 bit/s or holds for no time; name both units in a header, such as `time_s,Mbit/s`"
    )]
    NoCapacity,
}
