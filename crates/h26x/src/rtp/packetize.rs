//! Splits a picture into independently decodable RFC 4629 payloads.

use super::payload::AT_START_CODE;

const HEADER_BYTES: usize = 2;

/// Each payload holds as many complete segments as fit in `max_payload_size` bytes. Only a segment
/// that exceeds this by itself is split, and the following segment then starts a new payload.
pub fn packetize(mut picture: &[u8], max_payload_size: usize) -> Vec<Vec<u8>> {
    let is_start_code = |bytes: &[u8]| matches!(bytes, [0, 0, 0x80..=0xff, ..]);
    let max_data_size = max_payload_size.saturating_sub(HEADER_BYTES).max(1);
    let mut payloads = Vec::new();
    while !picture.is_empty() {
        let at_start_code = is_start_code(picture);
        let rest = &picture[if at_start_code { 2 } else { 0 }..];
        let max_length = max_data_size.min(rest.len());
        let mut ends =
            (1..=max_length).filter(|&end| end == rest.len() || is_start_code(&rest[end..]));
        let end = match at_start_code {
            true => ends.next_back(),
            false => ends.next(),
        };
        let data;
        (data, picture) = rest.split_at(end.unwrap_or(max_length));
        payloads.push([&[AT_START_CODE * u8::from(at_start_code), 0], data].concat());
    }
    payloads
}
