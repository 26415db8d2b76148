//! A text table that formats as aligned Markdown.

use std::fmt;

pub struct Table {
    pub header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<T: ToString>(header: impl IntoIterator<Item = T>) -> Self {
        Self {
            header: to_cells(header),
            rows: Vec::new(),
        }
    }

    pub fn add_row<T: ToString>(&mut self, row: impl IntoIterator<Item = T>) {
        self.rows.push(to_cells(row));
    }
}

fn to_cells<T: ToString>(row: impl IntoIterator<Item = T>) -> Vec<String> {
    row.into_iter()
        .map(|cell| replace_control_characters(&cell.to_string()))
        .collect()
}

/// The terminal would interpret control characters in a file or sender name.
pub fn replace_control_characters(text: &str) -> String {
    text.replace(char::is_control, " ")
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = |column: usize| {
            let cells = self
                .rows
                .iter()
                .chain([&self.header])
                .filter_map(|row| row.get(column));
            cells
                .map(|cell| cell.chars().count())
                .max()
                .unwrap_or(0)
                .max(1)
        };
        let widths: Vec<usize> = (0..self.header.len()).map(width).collect();
        let separator_row = widths.iter().map(|&width| "-".repeat(width)).collect();
        for row in [&self.header, &separator_row].into_iter().chain(&self.rows) {
            for (cell, width) in row.iter().zip(&widths) {
                write!(f, "| {cell:width$} ")?;
            }
            writeln!(f, "|")?;
        }
        Ok(())
    }
}
