//! Charts as SVG.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

/// The Okabe-Ito palette, which is distinguishable with colour vision deficiency.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(150, 140, 30),
];
const FONT: (&str, u32) = ("sans-serif", 16);
const PLOT_HEIGHT: u32 = 230;
const LEGEND_ROW_HEIGHT: u32 = 20;
/// Upper estimate of the font's mean character width, in pixels.
const CHARACTER_WIDTH: u32 = 7;
const SWATCH_WIDTH: u32 = 26;

#[derive(Clone, Copy, PartialEq)]
pub enum LineStyle {
    /// A line in the colour at this index of `COLOURS`.
    Line(usize),
    /// A line with a marker at each point.
    Dotted(usize),
    /// A black reference line, such as the link rate or the delay bound.
    Reference,
}

pub struct Series {
    pub name: String,
    pub style: LineStyle,
    pub points: Vec<(f64, f64)>,
}

pub struct Chart {
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    /// Values outside this range are clamped. `None` fits the range to the data.
    pub y_range: Option<Range<f64>>,
    pub series: Vec<Series>,
}

impl LineStyle {
    fn to_shape_style(self) -> ShapeStyle {
        match self {
            Self::Line(index) | Self::Dotted(index) => {
                COLOURS[index % COLOURS.len()].mix(0.85).stroke_width(2)
            }
            Self::Reference => BLACK.stroke_width(2),
        }
    }
}

impl Chart {
    pub fn new(title: &str, x_label: &str, y_label: &str, series: Vec<Series>) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            y_range: None,
            series,
        }
    }

    fn value_range(&self, coordinate: impl Fn(&(f64, f64)) -> f64) -> Range<f64> {
        let values = self
            .series
            .iter()
            .flat_map(|series| &series.points)
            .map(coordinate);
        let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), value| {
            (low.min(value), high.max(value))
        });
        match low.total_cmp(&high) {
            std::cmp::Ordering::Less => low..high,
            std::cmp::Ordering::Equal => low..low + 1.0,
            std::cmp::Ordering::Greater => 0.0..1.0,
        }
    }

    /// Returns each series' truncated name and its position, in rows that wrap at `width`.
    fn layout_legend(&self, width: u32) -> Vec<(String, (u32, u32))> {
        let max_length = ((width - 2 * SWATCH_WIDTH) / CHARACTER_WIDTH) as usize;
        let (mut x, mut y) = (0, 0);
        let layout_entry = |series: &Series| {
            let name = truncate_middle(&series.name, max_length);
            let entry_width = SWATCH_WIDTH + CHARACTER_WIDTH * (name.chars().count() as u32 + 2);
            if x > 0 && x + entry_width > width {
                (x, y) = (0, y + LEGEND_ROW_HEIGHT);
            }
            x += entry_width;
            (name, (x - entry_width, y))
        };
        self.series.iter().map(layout_entry).collect()
    }

    fn height(&self, width: u32) -> u32 {
        PLOT_HEIGHT
            + LEGEND_ROW_HEIGHT
            + self.layout_legend(width).last().map_or(0, |(_, (_, y))| *y)
    }

    fn draw(&self, area: &DrawingArea<SVGBackend, Shift>, width: u32) -> Result<()> {
        let (legend, plot) = area.split_vertically(self.height(width) - PLOT_HEIGHT);
        for (series, (name, (x, y))) in self.series.iter().zip(self.layout_legend(width)) {
            let (x, y) = (x as i32 + 4, y as i32);
            legend.draw(&PathElement::new(
                [(x, y + 10), (x + 18, y + 10)],
                series.style.to_shape_style().stroke_width(4),
            ))?;
            legend.draw(&Text::new(name, (x + SWATCH_WIDTH as i32 - 3, y + 5), FONT))?;
        }

        let y_range = self.y_range.clone().unwrap_or_else(|| {
            let span = self.value_range(|point| point.1);
            let margin = 0.05 * (span.end - span.start);
            (span.start - margin).max(span.start.min(0.0))..span.end + margin
        });
        let mut axes = ChartBuilder::on(&plot)
            .margin(8)
            .margin_right(16)
            .x_label_area_size(40)
            .y_label_area_size(60)
            .build_cartesian_2d(self.value_range(|point| point.0), y_range.clone())?;
        let format_tick = |value: &f64| format!("{}", (value * 1e4).round() / 1e4);
        axes.configure_mesh()
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .x_labels((width / 70) as usize)
            .y_labels(6)
            .x_label_formatter(&format_tick)
            .y_label_formatter(&format_tick)
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(FONT)
            .draw()?;
        for series in self.series.iter().rev() {
            let points = decimate_points(&series.points, width as usize)
                .map(|(x, y)| (x, y.clamp(y_range.start, y_range.end)));
            let line = LineSeries::new(points, series.style.to_shape_style().filled());
            axes.draw_series(
                line.point_size(if matches!(series.style, LineStyle::Dotted(_)) {
                    3
                } else {
                    0
                }),
            )?;
        }
        Ok(())
    }
}

/// Removes the middle of `name`, because sender names differ at their start or end.
fn truncate_middle(name: &str, max_length: usize) -> String {
    let characters: Vec<char> = name.chars().collect();
    if characters.len() <= max_length {
        return name.into();
    }
    let (head, tail) = (
        &characters[..max_length / 2],
        &characters[characters.len() - max_length / 2..],
    );
    head.iter().chain(['…'].iter()).chain(tail).collect()
}

/// Reduces `points` to about `max_count`, keeping each group's extremes, to bound the page size.
fn decimate_points(points: &[(f64, f64)], max_count: usize) -> impl Iterator<Item = (f64, f64)> {
    let groups = points.chunks((2 * points.len()).div_ceil(max_count).max(2));
    let extremes = groups.flat_map(|group| {
        let low = group.iter().min_by(|a, b| a.1.total_cmp(&b.1));
        let high = group.iter().max_by(|a, b| a.1.total_cmp(&b.1));
        let mut pair = [low, high];
        pair.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        pair.into_iter().flatten().copied()
    });
    extremes.filter(|(_, y)| y.is_finite())
}

/// Renders `charts` stacked vertically.
pub fn render_svg(charts: &[&Chart], width: u32) -> Result<String> {
    let mut text = String::new();
    {
        let height = charts.iter().map(|chart| chart.height(width)).sum();
        let canvas = SVGBackend::with_string(&mut text, (width, height)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let mut remaining_area = canvas.clone();
        for chart in charts {
            let (area, below) = remaining_area.split_vertically(chart.height(width));
            chart.draw(&area, width)?;
            remaining_area = below;
        }
        canvas.present()?;
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimation_preserves_short_series_and_peaks() {
        let series = |count: u32| {
            (0..count)
                .map(|x| (f64::from(x), f64::from(x == 77)))
                .collect::<Vec<_>>()
        };
        assert_eq!(
            decimate_points(&series(100), 900).collect::<Vec<_>>(),
            series(100)
        );
        let long: Vec<_> = decimate_points(&series(100_000), 900).collect();
        assert!(long.len() <= 900 && long.contains(&(77.0, 1.0)));
    }
}
