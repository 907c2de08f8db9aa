//! Draws a line chart as SVG. Lines differ in marker as well as colour, so they stay apart in grey too.

use std::io;
use std::ops::Range;

use plotters::coord::Shift;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use crate::bench::units;

/// Okabe and Ito's palette for colour-blind readers, without the yellow that is faint on white.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
];
const MARKERS: [&[Pixel]; 5] = [
    &[(-2, -4), (2, -4), (4, -2), (4, 2), (2, 4), (-2, 4), (-4, 2), (-4, -2)],
    &[(0, -6), (5, 4), (-5, 4)],
    &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    &[(0, -6), (5, 0), (0, 6), (-5, 0)],
    &[(0, 6), (5, -4), (-5, -4)],
];
const FONT: &str = "sans-serif";
const WIDTH: i32 = 720;
const PLOT_HEIGHT: i32 = 400;
const LEGEND_LEFT: i32 = 40;
const LEGEND_ROW: i32 = 20;

type Pixel = (i32, i32);
type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

pub struct Chart {
    /// The file's name without its extension.
    pub name: String,
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

pub struct Series {
    pub name: String,
    pub colour: usize,
    pub stroke: Stroke,
    pub marker_every: usize,
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy)]
pub enum Stroke {
    Solid,
    Dashed,
    Dotted,
}

impl Series {
    pub fn new(name: String, colour: usize, points: impl Iterator<Item = (f64, f64)>) -> Self {
        let mut points: Vec<_> = points.collect();
        points.sort_by(|one, other| one.0.total_cmp(&other.0));
        Self { name, colour, stroke: Stroke::Solid, marker_every: 1, points }
    }

    fn draw(&self, canvas: &Canvas, line: Vec<Pixel>, marked: impl Iterator<Item = Pixel>) -> Drawn {
        let colour = COLOURS[self.colour % COLOURS.len()];
        let pen = colour.stroke_width(2);
        match self.stroke {
            Stroke::Solid => canvas.draw(&PathElement::new(line, pen))?,
            Stroke::Dashed => canvas.draw(&DashedPathElement::new(line, 9, 5, pen))?,
            Stroke::Dotted => canvas.draw(&DashedPathElement::new(line, 2, 4, pen))?,
        }
        for (x, y) in marked {
            let corners: Vec<_> = MARKERS[self.colour % MARKERS.len()].iter().map(|at| (x + at.0, y + at.1)).collect();
            canvas.draw(&Polygon::new(corners, colour))?;
        }
        Ok(())
    }
}

impl Chart {
    pub fn has_points(&self) -> bool {
        self.series.iter().any(|series| !series.points.is_empty())
    }

    pub fn svg(&self) -> io::Result<String> {
        let longest_name = self.series.iter().map(|series| series.name.chars().count()).max().unwrap_or(0);
        let columns = ((WIDTH - LEGEND_LEFT) as usize / (60 + 6 * longest_name)).max(1);
        let rows = self.series.len().div_ceil(columns);
        let size = (WIDTH as u32, (PLOT_HEIGHT + LEGEND_ROW * rows as i32 + 10) as u32);
        let mut svg = String::new();
        self.draw(&SVGBackend::with_string(&mut svg, size).into_drawing_area(), rows, columns)
            .map_err(io::Error::other)?;
        Ok(svg)
    }

    fn draw(&self, canvas: &Canvas, legend_rows: usize, legend_columns: usize) -> Drawn {
        canvas.fill(&WHITE)?;
        let mut plot = ChartBuilder::on(&canvas.split_vertically(PLOT_HEIGHT).0)
            .caption(&self.title, (FONT, 22))
            .margin(12)
            .margin_right(36)
            .x_label_area_size(46)
            .y_label_area_size(88)
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        let mut mesh = plot.configure_mesh();
        mesh.x_desc(self.x.label).y_desc(self.y.label).label_style((FONT, 16));
        mesh.light_line_style(TRANSPARENT).bold_line_style(BLACK.mix(0.12)).draw()?;
        for (index, series) in self.series.iter().enumerate() {
            let line: Vec<_> = series.points.iter().map(|point| plot.backend_coord(point)).collect();
            series.draw(canvas, line.clone(), line.into_iter().step_by(series.marker_every))?;

            let x = LEGEND_LEFT + (index / legend_rows) as i32 * (WIDTH - LEGEND_LEFT) / legend_columns as i32;
            let y = PLOT_HEIGHT + LEGEND_ROW * (index % legend_rows) as i32 + 8;
            series.draw(canvas, vec![(x, y), (x + 40, y)], [(x + 20, y)].into_iter())?;
            canvas.draw(&Text::new(series.name.as_str(), (x + 48, y - 6), (FONT, 16)))?;
        }
        canvas.present()
    }
}

#[derive(Clone)]
pub struct Axis {
    label: &'static str,
    scale: fn(f64) -> f64,
    range: Range<f64>,
    ticks: Vec<f64>,
    tick_label: fn(f64) -> String,
}

impl Axis {
    pub fn from_zero(label: &'static str, values: Vec<f64>) -> Self {
        let top = bounds(&values).end;
        let step = round_numbers().find(|step| step * 6.0 >= top).unwrap_or(top);
        let steps = (top / step).floor() + 1.0;
        let ticks = (0..=steps as u32).map(|tick| f64::from(tick) * step).collect();
        Self { label, scale: |value| value, range: 0.0..steps * step, ticks, tick_label: plain_number }
    }

    pub fn logarithmic(label: &'static str, values: Vec<f64>) -> Self {
        let Range { start, end } = bounds(&values);
        let start = round_numbers().take_while(|&number| number < start).last().unwrap_or(start);
        let end = round_numbers().find(|&number| number > end).unwrap_or(end);
        let every = if end / start > 5000.0 { 3 } else { 1 };
        let ticks = round_numbers().step_by(every).filter(|tick| (start..=end).contains(tick)).collect();
        Self { label, scale: f64::ln, range: start..end, ticks, tick_label: plain_number }
    }

    /// Logarithmic, with a tick at each value that has room for one.
    pub fn at_values(label: &'static str, mut values: Vec<f64>) -> Self {
        let Range { start, end } = bounds(&values);
        let room = (end / start).powf(1.0 / 16.0);
        values.sort_by(f64::total_cmp);
        values.dedup_by(|next, kept| *next <= *kept * room);
        Self { label, scale: f64::ln, range: start / 1.1..end * 1.1, ticks: values, tick_label: plain_number }
    }

    /// For values that say "one request in so many is slower", which gives each further nine the same width.
    pub fn percentiles(values: Vec<f64>) -> Self {
        let end = bounds(&values).end.max(10.0);
        let tens = (0..).map(|power| 10f64.powi(power)).take_while(|&tick| tick <= end * 1.001);
        let tick_label = |one_in: f64| {
            let decimals = (one_in.log10().round() as usize).saturating_sub(2);
            format!("{:.decimals$}", 100.0 - 100.0 / one_in)
        };
        Self { label: "percentile", scale: f64::ln, range: 1.0..end, ticks: tens.chain([2.0]).collect(), tick_label }
    }
}

/// The least and the greatest, both above zero.
fn bounds(values: &[f64]) -> Range<f64> {
    let positive = || values.iter().copied().filter(|&value| value > 0.0);
    positive().reduce(f64::min).unwrap_or(1.0)..positive().reduce(f64::max).unwrap_or(1.0)
}

/// 0.001, 0.002, 0.005, 0.01 and so on.
fn round_numbers() -> impl Iterator<Item = f64> {
    (-3..15).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)))
}

fn plain_number(value: f64) -> String {
    let value = (value * 1000.0).round() / 1000.0;
    if value >= 1000.0 { units::count(value as u64) } else { value.to_string() }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): Pixel) -> i32 {
        let [start, end, value] = [self.range.start, self.range.end, value.max(self.range.start)].map(self.scale);
        first + (f64::from(last - first) * (value - start) / (end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() { Vec::new() } else { self.ticks.clone() }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        (self.tick_label)(*value)
    }
}
