//! Draws a line chart as SVG. Lines differ in marker as well as colour, so they can be told apart in greyscale.

use std::io;

use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;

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
const WIDTH: i32 = 720;
const MARGIN: i32 = 12;
const FONT: &str = "sans-serif";
/// plotters takes a text size as the height of a line, which is this many times the font's size.
const LINE_HEIGHT: f64 = 1.24;
const TITLE_SIZE: i32 = 22;
const TEXT_SIZE: i32 = 16;
const PLOT_HEIGHT: i32 = 370;
const LEGEND_LEFT: i32 = 24;
/// The length of the sample line in front of each name in the legend.
const LEGEND_LINE: i32 = 40;
const LEGEND_GAP: i32 = 8;
const LEGEND_ROW: i32 = 20;

type Pixel = (i32, i32);
type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type DrawResult = Result<(), DrawingAreaErrorKind<io::Error>>;

/// Makes an axis that has room for the given values.
pub type FitAxis = fn(Vec<f64>) -> Axis;

pub struct Chart {
    /// The file's name without its extension.
    pub name: String,
    pub title: String,
    x: Axis,
    y: Axis,
    pub series: Vec<Series>,
}

pub struct Series {
    pub name: String,
    pub colour: usize,
    pub stroke: Stroke,
    pub marker: usize,
    pub is_hollow: bool,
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
        Self { name, colour, stroke: Stroke::Solid, marker: colour, is_hollow: false, marker_every: 1, points }
    }

    fn draw(&self, canvas: &Canvas, line: Vec<Pixel>, marked: impl Iterator<Item = Pixel>) -> DrawResult {
        let colour = COLOURS[self.colour % COLOURS.len()];
        let pen = colour.stroke_width(2);
        match self.stroke {
            Stroke::Solid => canvas.draw(&PathElement::new(line, pen))?,
            Stroke::Dashed => canvas.draw(&DashedPathElement::new(line, 9, 5, pen))?,
            Stroke::Dotted => canvas.draw(&DashedPathElement::new(line, 2, 4, pen))?,
        }
        for (x, y) in marked {
            let corners: Vec<_> = MARKERS[self.marker % MARKERS.len()].iter().map(|at| (x + at.0, y + at.1)).collect();
            canvas.draw(&Polygon::new(&corners[..], if self.is_hollow { WHITE } else { colour }))?;
            if self.is_hollow {
                // Draw past the first corner again, so that it is joined like the others.
                canvas.draw(&PathElement::new([&corners[..], &corners[..2]].concat(), pen))?;
            }
        }
        Ok(())
    }
}

impl Chart {
    pub fn new(name: &str, title: &str, x: FitAxis, y: FitAxis, series: Vec<Series>) -> Self {
        let (xs, ys) = series.iter().flat_map(|line| &line.points).copied().unzip();
        Self { name: name.to_owned(), title: title.to_owned(), x: x(xs), y: y(ys), series }
    }

    pub fn has_points(&self) -> bool {
        self.series.iter().any(|series| !series.points.is_empty())
    }

    pub fn svg(&self) -> io::Result<String> {
        let title = wrap(&self.title, TITLE_SIZE, WIDTH - 2 * MARGIN);
        let plot_top = MARGIN + TITLE_SIZE * title.len() as i32;
        let legend = Legend::new(&self.series, plot_top + PLOT_HEIGHT);
        let mut svg = String::new();
        let canvas = SVGBackend::with_string(&mut svg, (WIDTH as u32, legend.bottom as u32)).into_drawing_area();
        self.draw(canvas, &title, plot_top, &legend).map_err(io::Error::other)?;
        Ok(svg)
    }

    fn draw(&self, canvas: Canvas, title: &[String], plot_top: i32, legend: &Legend) -> DrawResult {
        canvas.fill(&WHITE)?;
        let centred = TextStyle::from((FONT, TITLE_SIZE)).pos(Pos::new(HPos::Center, VPos::Top));
        for (row, line) in (0..).zip(title) {
            canvas.draw_text(line, &centred, (WIDTH / 2, MARGIN + TITLE_SIZE * row))?;
        }
        let mut plot = ChartBuilder::on(&canvas.clone().shrink((0, plot_top), (WIDTH, PLOT_HEIGHT)))
            .margin(MARGIN)
            .margin_right(36)
            .x_label_area_size(46)
            .y_label_area_size(88)
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        let mut mesh = plot.configure_mesh();
        mesh.x_desc(self.x.label).y_desc(self.y.label).label_style((FONT, TEXT_SIZE));
        mesh.light_line_style(TRANSPARENT).bold_line_style(BLACK.mix(0.12)).draw()?;
        for (series, &((x, y), ref name)) in self.series.iter().zip(&legend.entries) {
            let line: Vec<_> = series.points.iter().map(|point| plot.backend_coord(point)).collect();
            series.draw(&canvas, line.clone(), line.into_iter().step_by(series.marker_every))?;

            series.draw(&canvas, vec![(x, y), (x + LEGEND_LINE, y)], [(x + LEGEND_LINE / 2, y)].into_iter())?;
            for (row, text) in (0..).zip(name) {
                let corner = (x + LEGEND_LINE + LEGEND_GAP, y - 6 + LEGEND_ROW * row);
                canvas.draw(&Text::new(text.as_str(), corner, (FONT, TEXT_SIZE)))?;
            }
        }
        canvas.present()
    }
}

/// A legend has as many columns as its longest name allows. A name too long for one column wraps.
struct Legend {
    /// For each series, where its sample line starts, and the lines of its wrapped name.
    entries: Vec<(Pixel, Vec<String>)>,
    bottom: i32,
}

impl Legend {
    fn new(series: &[Series], top: i32) -> Self {
        let (room, beside_name) = (WIDTH - LEGEND_LEFT, LEGEND_LINE + 2 * LEGEND_GAP);
        let longest = series.iter().map(|series| text_width(&series.name, TEXT_SIZE)).max().unwrap_or(0);
        let columns = (room / (beside_name + longest)).max(1);
        // Lines of one colour belong to one target, so they stay in one column.
        let groups: Vec<_> = series.chunk_by(|one, other| one.colour == other.colour).collect();
        let mut legend = Self { entries: Vec::new(), bottom: top };
        for (column, groups) in (0..).zip(groups.chunks(groups.len().div_ceil(columns as usize).max(1))) {
            let (x, mut y) = (LEGEND_LEFT + column * (room / columns), top + LEGEND_GAP);
            for series in groups.iter().copied().flatten() {
                let name = wrap(&series.name, TEXT_SIZE, room / columns - beside_name);
                let height = LEGEND_ROW * name.len() as i32;
                legend.entries.push(((x, y), name));
                y += height;
            }
            legend.bottom = legend.bottom.max(y);
        }
        legend
    }
}

/// Estimates a width in pixels. An SVG file is shown in the viewer's own font, so this allows enough for DejaVu Sans
/// and Verdana, the widest common `sans-serif` fonts.
fn text_width(text: &str, size: i32) -> i32 {
    let ems = |character| match character {
        'f' | 'i' | 'j' | 'l' | 'r' | 't' | ' ' | '.' | ',' | ':' | '/' | '-' => 0.46,
        'm' | 'w' => 1.0,
        'a'..='z' | '0'..='9' => 0.64,
        _ => 1.0,
    };
    (text.chars().map(ems).sum::<f64>() * f64::from(size) / LINE_HEIGHT).ceil() as i32
}

/// Breaks text into lines of at most `max_width` pixels, at spaces where it can.
fn wrap(text: &str, size: i32, max_width: i32) -> Vec<String> {
    let (mut lines, mut line) = (Vec::new(), String::new());
    for character in text.chars() {
        line.push(character);
        if text_width(&line, size) > max_width {
            let space = line.rfind(' ').filter(|&space| space > line.len() / 2);
            let rest = line.split_off(space.unwrap_or(line.len() - character.len_utf8()));
            lines.push(std::mem::replace(&mut line, rest.trim_start().to_owned()));
        }
    }
    lines.push(line);
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_legend_has_room_for_every_name_in_full() {
        for (count, length) in [(1, 5), (6, 30), (6, 45), (15, 20), (3, 300)] {
            let name = "0".repeat(length);
            let series: Vec<_> = (0..count).map(|line| Series::new(name.clone(), line / 3, [].into_iter())).collect();
            let legend = Legend::new(&series, 0);
            assert_eq!(legend.entries.len(), count);
            for ((x, y), rows) in &legend.entries {
                let next_column = legend.entries.iter().map(|((x, _), _)| *x).find(|other| other > x);
                let right = x + LEGEND_LINE + LEGEND_GAP + text_width(&rows[0], TEXT_SIZE);
                assert!(right < next_column.unwrap_or(WIDTH) && y + LEGEND_ROW * rows.len() as i32 <= legend.bottom);
                assert_eq!(rows.concat(), name);
            }
        }
    }

    #[test]
    fn text_is_broken_at_a_space_or_else_anywhere() {
        let max_width = text_width("0123456789", 16);
        assert_eq!(wrap("0123456789", 16, max_width), ["0123456789"]);
        assert_eq!(wrap("0123456 89012", 16, max_width), ["0123456", "89012"]);
        assert_eq!(wrap("012345678901234567890", 16, max_width), ["0123456789", "0123456789", "0"]);
    }
}
