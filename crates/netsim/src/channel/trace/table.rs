//! Decodes delimited text and splits it into rows.

use std::io::{self, Read};
use std::ops::ControlFlow;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::numbers::is_value;

/// Decodes UTF-8, or UTF-16 with a byte-order mark, to UTF-8 with LF line endings and a final LF.
/// Invalid bytes are replaced, since other encodings can differ only in titles.
pub(super) fn decode_text(bytes: impl Read) -> impl Read {
    let text = DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding_rs::UTF_8))
        .bom_override(true)
        .build(bytes);
    let lines = NewlineNormalizer {
        text,
        after_carriage_return: false,
    };
    lines.chain(&b"\n"[..])
}

/// Converts CR and CRLF to LF, because the CSV reader counts lines by LF only.
struct NewlineNormalizer<R> {
    text: R,
    after_carriage_return: bool,
}

impl<R: Read> Read for NewlineNormalizer<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const DOS_END_OF_FILE: u8 = 0x1A;
        loop {
            let (length, mut output_length) = (self.text.read(buffer)?, 0);
            for index in 0..length {
                let byte = buffer[index];
                let is_dropped =
                    byte == DOS_END_OF_FILE || (byte == b'\n' && self.after_carriage_return);
                self.after_carriage_return = byte == b'\r';
                buffer[output_length] = if self.after_carriage_return {
                    b'\n'
                } else {
                    byte
                };
                output_length += usize::from(!is_dropped);
            }
            if output_length > 0 || length == 0 {
                return Ok(output_length);
            }
        }
    }
}

/// Detects the delimiter from the first data lines of `prefix`. Data lines start with a number,
/// unless the last line with a number starts with a label.
pub(super) fn detect_delimiter(prefix: &str) -> u8 {
    let starts_with_number = |line: &str| {
        let line = line.trim_start_matches(|c: char| c.is_whitespace() || "\"';,|".contains(c));
        line.starts_with(|c: char| c.is_ascii_digit())
    };
    let has_number =
        |line: &&str| !line.trim_start().starts_with('#') && line.contains(char::is_numeric);
    let has_labels =
        (prefix.lines().rfind(has_number)).is_some_and(|last| !starts_with_number(last));
    let is_data = |line: &&str| has_number(line) && (has_labels || starts_with_number(line));
    let lines: Vec<&str> = prefix.lines().filter(is_data).take(50).collect();
    let is_in_majority = |&delimiter: &u8| {
        let is_outside_quotes = |line: &&&str| {
            line.trim_matches(' ')
                .split('"')
                .step_by(2)
                .any(|part| part.contains(char::from(delimiter)))
        };
        2 * lines.iter().filter(is_outside_quotes).count() > lines.len()
    };
    (*b";\t|, ")
        .into_iter()
        .find(is_in_majority)
        .unwrap_or(b';')
}

#[derive(Clone, Default)]
pub(super) struct Row {
    pub line: u64,
    pub cells: Vec<String>,
}

impl Row {
    /// The non-empty cells, each with its column index.
    pub fn non_empty_cells(&self) -> impl Iterator<Item = (usize, &str)> {
        self.cells
            .iter()
            .map(String::as_str)
            .enumerate()
            .filter(|(_, cell)| !cell.is_empty())
    }

    pub fn cell(&self, index: usize) -> &str {
        self.cells.get(index).map_or("", String::as_str)
    }

    /// Number of columns up to the last non-empty cell.
    pub fn width(&self) -> usize {
        self.non_empty_cells()
            .last()
            .map_or(0, |(index, _)| index + 1)
    }
}

/// Calls `visit_row` for each row that is neither empty nor a comment.
pub(super) fn for_each_row(
    text: impl Read,
    delimiter: u8,
    visit_row: &mut dyn FnMut(&Row) -> ControlFlow<()>,
) -> io::Result<()> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text);
    let (mut record, mut row) = (csv::StringRecord::new(), Row::default());
    while reader.read_record(&mut record)? {
        let cells = (record.iter()).filter(|cell| delimiter != b' ' || !cell.is_empty());
        // Reuse the cell buffers, since a trace may have millions of rows.
        row.cells.resize(record.len(), String::new());
        row.cells.iter_mut().for_each(String::clear);
        for (buffer, cell) in row.cells.iter_mut().zip(cells) {
            buffer.push_str(cell.trim().trim_matches(['"', '\'', '\u{FEFF}']).trim());
        }
        row.line = reader.position().line() - 1;
        let first = row.non_empty_cells().next();
        let has_content = first.is_some_and(|(_, cell)| !cell.starts_with('#') || is_value(cell));
        if has_content && visit_row(&row).is_break() {
            break;
        }
    }
    Ok(())
}
