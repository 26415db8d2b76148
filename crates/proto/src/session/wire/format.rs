//! A stream's format, as the fields of its RTP caps.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The clock rate of nearly all video payloads, in Hz. It is assumed if the caps have none.
const DEFAULT_CLOCK_RATE: u32 = 90_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FieldValue {
    Number(i32),
    Text(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamFormat(pub BTreeMap<String, FieldValue>);

impl StreamFormat {
    pub fn new(media: &str, encoding_name: &str, clock_rate: i32) -> Self {
        Self(BTreeMap::from([
            ("media".into(), FieldValue::Text(media.into())),
            (
                "encoding-name".into(),
                FieldValue::Text(encoding_name.into()),
            ),
            ("clock-rate".into(), FieldValue::Number(clock_rate)),
        ]))
    }

    /// Returns the union of both formats, in which the fields of `other` take precedence.
    pub fn merged_with(mut self, other: &Self) -> Self {
        self.0.extend(other.0.clone());
        self
    }

    pub fn encoding_name(&self) -> &str {
        self.text_field("encoding-name")
    }

    pub fn is_audio(&self) -> bool {
        self.text_field("media") == "audio"
    }

    pub fn is_video(&self) -> bool {
        self.text_field("media") == "video"
    }

    /// Whether the payload is a transport stream, whose packets do not mark frame boundaries.
    pub fn is_muxed(&self) -> bool {
        self.encoding_name().starts_with("MP2T")
    }

    pub fn clock_rate(&self) -> u32 {
        (self.number_field("clock-rate").filter(|&rate| rate > 0)).unwrap_or(DEFAULT_CLOCK_RATE)
    }

    pub fn payload_type(&self) -> Option<u8> {
        self.number_field("payload")?.try_into().ok()
    }

    fn text_field(&self, name: &str) -> &str {
        match self.0.get(name) {
            Some(FieldValue::Text(text)) => text,
            _ => "",
        }
    }

    fn number_field(&self, name: &str) -> Option<u32> {
        match self.0.get(name)? {
            &FieldValue::Number(number) => number.try_into().ok(),
            FieldValue::Text(_) => None,
        }
    }
}
