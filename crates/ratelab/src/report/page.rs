//! A self-contained HTML file without scripts or external resources. This module escapes all text.

use anyhow::Result;
use gst::glib::{base64_encode, markup_escape_text as escaped};

use super::chart::{self, Chart};
use super::table::Table;

/// CSS class and width in pixels. Each chart is rendered at both, so that it is legible on a phone.
const CHART_WIDTHS: [(&str, u32); 2] = [("wide", 960), ("narrow", 380)];

pub struct Page {
    html: String,
}

impl Page {
    pub fn new(title: &str) -> Self {
        let (title, style) = (escaped(title), include_str!("page.css"));
        let html = format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n\
             <link rel=\"icon\" href=\"data:,\">\n<title>{title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n"
        );
        Self { html }
    }

    pub fn add_heading(&mut self, text: &str) {
        self.html += &format_element("h2", text);
    }

    pub fn add_paragraph(&mut self, text: &str) {
        self.html += &format_element("p", text);
    }

    pub fn add_code(&mut self, text: &str) {
        self.html += &format_element("pre", text);
    }

    pub fn add_table(&mut self, table: &Table) {
        let row = |tag, cells: &[String]| {
            let cells: String = cells.iter().map(|cell| format_element(tag, cell)).collect();
            format!("<tr>{cells}</tr>\n")
        };
        let rows: String = table.rows.iter().map(|cells| row("td", cells)).collect();
        let header = row("th", &table.header);
        self.html +=
            &format!("<div class=\"table\" tabindex=\"0\"><table>{header}{rows}</table></div>\n");
    }

    pub fn add_chart(&mut self, chart: &Chart) -> Result<()> {
        self.html += &format_element("h3", &chart.title);
        let label = escaped(&format!("{} against {}", chart.y_label, chart.x_label));
        for (class, width) in CHART_WIDTHS {
            let svg = chart::render_svg(&[chart], width)?;
            self.html += &format!(
                "<div class=\"{class}\" role=\"img\" aria-label=\"{label}\">{svg}</div>\n"
            );
        }
        Ok(())
    }

    /// Adds a row of PNG images, each with a caption.
    pub fn add_pictures(&mut self, title: &str, pictures: &[(String, Vec<u8>)]) {
        self.html += &format_element("h3", title);
        self.html += "<div class=\"pictures\">\n";
        for (caption, png) in pictures {
            let (caption, png) = (escaped(caption), base64_encode(png));
            self.html += &format!(
                "<figure><img alt=\"{caption}\" src=\"data:image/png;base64,{png}\"><figcaption>{caption}</figcaption></figure>\n"
            );
        }
        self.html += "</div>\n";
    }

    pub fn finish(self) -> String {
        self.html + "</html>\n"
    }
}

fn format_element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>\n", escaped(text))
}
