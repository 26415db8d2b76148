//! A single bitrate, with the units that trace files accept.

use super::numbers::{Quantity, split_unit};

/// Parses a number with an optional prefix and unit, such as `64000`, `64k` or `1.5 Mbit/s`, into
/// bit/s. Units of bytes are rejected, because `64KB` is often meant as kbit/s.
pub fn parse_bitrate(text: &str) -> Option<f64> {
    let (number, unit) = split_unit(text.trim());
    if unit.contains('B') || unit.to_lowercase().contains("byte") {
        return None;
    }
    let scale = (Quantity::Rate.unit_scale(unit))
        .or_else(|| Quantity::Rate.unit_scale(&format!("{unit}bit")))?;
    Some(scale * number.parse::<f64>().ok()?)
}
