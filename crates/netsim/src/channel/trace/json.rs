//! Reads rows from JSON: OpenNetLab traces, and arrays of records whose keys are column headings.

use std::fmt;
use std::io::{BufReader, Read};
use std::ops::ControlFlow;

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::columns::is_link_metric;
use super::table::Row;

/// OpenNetLab's fields as `(key, heading with unit, default value)`.
const OPENNETLAB_COLUMNS: [(&str, &str, &str); 4] = [
    ("duration", "duration_ms", ""),
    ("capacity", "kbit/s", ""),
    ("rtt", "rtt_ms", "0"),
    ("loss", "loss_rate", "0"),
];
const PATTERN_KEY: &str = "trace_pattern";

/// Whether `prefix` starts like JSON, as opposed to a title in brackets. Leading comments are
/// skipped here, so that the JSON parser reports them as a syntax error.
pub(super) fn is_json(prefix: &str) -> bool {
    let is_comment = |line: &&str| ["//", "/*", "#", "```"].iter().any(|c| line.starts_with(c));
    let lines = prefix.lines().skip_while(is_comment);
    let mut characters = lines.flat_map(str::chars).filter(|c| !c.is_whitespace());
    matches!(
        (characters.next(), characters.next()),
        (Some('{'), Some('"' | '}')) | (Some('['), Some('{'))
    )
}

/// Calls `visit_row` with a header row, then with one row per record, numbered from 1. `direction`
/// selects the uplink or downlink of an OpenNetLab trace.
pub(super) fn for_each_row(
    text: impl Read,
    direction: &str,
    visit_row: &mut dyn FnMut(&Row) -> ControlFlow<()>,
) -> serde_json::Result<()> {
    let mut parser = serde_json::Deserializer::from_reader(BufReader::new(text));
    let records = RecordVisitor {
        key_path: &[direction, PATTERN_KEY],
        visit_row,
    };
    records.deserialize(&mut parser)?;
    parser.end()
}

struct RecordVisitor<'a> {
    /// Remaining keys on the path to OpenNetLab's record array.
    key_path: &'a [&'a str],
    visit_row: &'a mut dyn FnMut(&Row) -> ControlFlow<()>,
}

impl<'de> DeserializeSeed<'de> for RecordVisitor<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for RecordVisitor<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list of records")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        let Some((expected_key, key_path)) = self.key_path.split_first() else {
            return Err(de::Error::invalid_type(de::Unexpected::Map, &self));
        };
        let mut match_count = 0;
        while let Some(key) = fields.next_key::<String>()? {
            if key.eq_ignore_ascii_case(expected_key) {
                match_count += 1;
                let visit_row = &mut *self.visit_row;
                fields.next_value_seed(RecordVisitor {
                    key_path,
                    visit_row,
                })?;
            } else {
                fields.next_value::<IgnoredAny>()?;
            }
        }
        match match_count {
            1 => Ok(()),
            _ => Err(de::Error::custom(format!(
                "one `{expected_key}` is needed, as in OpenNetLab's traces, or else one list of records"
            ))),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let mut record = list.next_element::<Map<String, Value>>()?;
        let keys = Vec::from_iter(record.iter().flat_map(Map::keys).cloned());
        let columns = match self.key_path {
            [] => OPENNETLAB_COLUMNS.to_vec(),
            _ => keys.iter().map(|key| (&**key, &**key, "")).collect(),
        };
        let mut row = Row {
            line: 0,
            cells: columns.iter().map(|column| column.1.into()).collect(),
        };
        while (self.visit_row)(&row).is_continue() {
            let Some(mut fields) = record else {
                return Ok(());
            };
            row.line += 1;
            for (cell, (key, _, default_value)) in row.cells.iter_mut().zip(&columns) {
                *cell = match fields.remove(*key) {
                    None | Some(Value::Null) => (*default_value).into(),
                    Some(Value::String(text)) => text.trim().into(),
                    Some(other) => other.to_string(),
                };
            }
            if !self.key_path.is_empty()
                && let Some(key) = fields.keys().find(|key| is_link_metric(key))
            {
                let text = format!("`{key:.40}` must be in the first record too");
                return Err(de::Error::custom(text));
            }
            record = list.next_element()?;
        }
        while list.next_element::<IgnoredAny>()?.is_some() {}
        Ok(())
    }
}
