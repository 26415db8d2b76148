//! Parses numbers and units in the notations of different locales and spreadsheets.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DecimalMark {
    Point,
    Comma,
}

impl DecimalMark {
    /// Parses `cell` with this decimal mark. Digits may be grouped in threes.
    pub fn parse_number(self, cell: &str) -> Option<f64> {
        let (mark, grouping) = match self {
            Self::Point => ('.', ','),
            Self::Comma => (',', '.'),
        };
        let (integer_part, fraction) = cell.split_once(mark).unwrap_or((cell, ""));
        let is_separator = |c: char| c == grouping || c.is_whitespace() || "'’_".contains(c);
        let mut groups = integer_part.split(is_separator);
        let first_group = groups.next()?.trim_start_matches(['+', '-']);
        let is_valid_first_group =
            (1..=3).contains(&first_group.len()) && !first_group.starts_with('0');
        if !groups.all(|group| is_valid_first_group && group.len() == 3) {
            return None;
        }
        let mut normalized = integer_part.replace(is_separator, "");
        if !fraction.is_empty() {
            normalized = normalized + "." + fraction;
        }
        normalized
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
    }

    /// Returns the only mark with which `cell` parses as a number, or as an integer if `is_integer`
    /// is set.
    pub fn infer_from(cell: &str, is_integer: bool) -> Option<Self> {
        match (
            Self::Point.parse_number(cell),
            Self::Comma.parse_number(cell),
        ) {
            (Some(_), None) => Some(Self::Point),
            (None, Some(_)) => Some(Self::Comma),
            (Some(_), Some(comma)) if is_integer && comma.fract() != 0.0 => Some(Self::Point),
            (Some(point), Some(_)) if is_integer && point.fract() != 0.0 => Some(Self::Comma),
            _ => None,
        }
    }
}

/// Whether `cell` is a number or a placeholder for one, such as `NaN` or `#DIV/0!`.
pub(super) fn is_value(cell: &str) -> bool {
    let is_spreadsheet_error =
        cell.starts_with('#') && cell.ends_with(['!', '?']) && !cell.contains(' ');
    is_spreadsheet_error
        || ["nan", "inf", "n/a", "#n/a", "null"].contains(&cell.to_lowercase().as_str())
        || cell.chars().all(char::is_numeric)
        || DecimalMark::Point
            .parse_number(cell)
            .or(DecimalMark::Comma.parse_number(cell))
            .is_some()
}

/// Whether `cell` is a number followed by a known unit.
pub(super) fn has_unit(cell: &str) -> bool {
    let (number, unit) = split_unit(cell);
    let is_known = |quantity: &Quantity| quantity.unit_scale(unit).is_some();
    let quantities = [Quantity::Time, Quantity::Rate, Quantity::Loss];
    !number.is_empty() && is_value(number) && quantities.iter().any(is_known)
}

/// Splits `cell` into number and unit: `15.6ms` yields `15.6` and `ms`.
pub(super) fn split_unit(cell: &str) -> (&str, &str) {
    let number = cell.trim_end_matches(|c: char| c.is_alphabetic() || "%/".contains(c));
    (number.trim_end(), &cell[number.len()..])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Quantity {
    Time,
    Duration,
    Rate,
    Delay,
    Loss,
}

impl Quantity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Time => "time",
            Self::Duration => "duration",
            Self::Rate => "rate",
            Self::Delay => "delay",
            Self::Loss => "loss",
        }
    }

    /// Returns the factor that converts the unit `word` to milliseconds, bit/s or a ratio.
    pub fn unit_scale(self, word: &str) -> Option<f64> {
        match self {
            Self::Time | Self::Duration | Self::Delay => parse_time_unit(word),
            Self::Rate => parse_rate_unit(word.strip_suffix("/s").unwrap_or(word)),
            Self::Loss => (["%", "percent", "pct"].iter())
                .any(|unit| word.eq_ignore_ascii_case(unit))
                .then_some(0.01),
        }
    }
}

fn parse_rate_unit(word: &str) -> Option<f64> {
    let (exponent, rest) = match word.split_at_checked(1)? {
        ("k" | "K", rest) => (1, rest),
        ("m" | "M", rest) => (2, rest),
        ("g" | "G", rest) => (3, rest),
        _ => (0, word),
    };
    let (scale, rest) = match rest.strip_prefix(['i', 'I']).filter(|_| exponent > 0) {
        Some(rest) => (1024f64.powi(exponent), rest),
        None => (1000f64.powi(exponent), rest),
    };
    match (rest, rest.to_lowercase().as_str()) {
        ("B" | "Bps", _) | (_, "byte" | "bytes") => Some(8.0 * scale),
        (_, "b" | "bps" | "bit" | "bits" | "bitps") => Some(scale),
        _ => None,
    }
}

fn parse_time_unit(word: &str) -> Option<f64> {
    match word.to_lowercase().as_str() {
        "ns" | "nanoseconds" => Some(1e-6),
        "us" | "µs" | "μs" | "usec" | "microseconds" => Some(1e-3),
        "ms" | "msec" | "millis" | "millisecond" | "milliseconds" => Some(1.0),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1e3),
        "min" | "minute" | "minutes" => Some(6e4),
        _ => None,
    }
}
