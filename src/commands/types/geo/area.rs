//! Search areas, and the grid cells that cover one.

use std::ops::Range;

use super::point::{Axis, EARTH_RADIUS, LATITUDE, LONGITUDE, MAX_LEVEL, Point, RADIANS_PER_DEGREE, interleave};
use super::polygon::Polygon;
use crate::keyspace::YieldFn;

/// Half the width of the Web Mercator map, in metres.
const MERCATOR_MAX: f64 = 20_037_726.37;

/// The shape of a search area, with its sizes in metres.
pub(super) enum GeoShape {
    Circle { radius: f64 },
    Box { half_width: f64, half_height: f64 },
    Polygon(Polygon),
}

#[derive(Clone, Copy)]
pub(super) struct Area<'a> {
    pub centre: Point,
    pub shape: &'a GeoShape,
}

/// The (east, north) offsets of a cell and its neighbours. Searching in this order gives Redis's unsorted order.
const NEIGHBOURS: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

impl Area<'_> {
    /// Returns the distance of `point` from the centre, or `None` if it lies outside the area.
    pub fn distance_within(self, point: Point, may_continue: YieldFn) -> Option<f64> {
        match *self.shape {
            GeoShape::Circle { radius } => Some(self.centre.distance(point)).filter(|&distance| distance <= radius),
            GeoShape::Box { half_width, half_height } => {
                let corner = Point { longitude: self.centre.longitude, latitude: point.latitude };
                let is_inside = corner.distance(self.centre) <= half_height && point.distance(corner) <= half_width;
                is_inside.then(|| self.centre.distance(point))
            }
            GeoShape::Polygon(ref polygon) => {
                polygon.contains(point, may_continue).then(|| self.centre.distance(point))
            }
        }
    }

    /// Returns the score ranges of up to nine cells that cover the area.
    pub fn cells(self) -> Vec<Range<f64>> {
        let (longitudes, latitudes) = self.bounds();
        let centre = self.centre.clamped();
        let axes = [(LONGITUDE, centre.longitude, &longitudes), (LATITUDE, centre.latitude, &latitudes)];
        let covers = |level| axes.map(|(axis, centre, wanted)| AxisCover::new(axis, centre, wanted, level));
        let mut level = self.estimate_level();
        // A polygon that spans most of the map has its corners close together on the earth, so its estimate can be far off.
        let lowest = if matches!(self.shape, GeoShape::Polygon(_)) { 1 } else { 1.max(level - 1) };
        while level > lowest && covers(level).iter().any(AxisCover::falls_short) {
            level -= 1;
        }
        let ([columns, rows], unused_bits) = (covers(level), 2 * (MAX_LEVEL - level));
        let mut cells = Vec::new();
        for (east, north) in NEIGHBOURS.into_iter().filter(|&(east, north)| columns.needs(east) && rows.needs(north)) {
            let hash = interleave(columns.neighbour(east), rows.neighbour(north));
            let scores = (hash << unused_bits) as f64..((hash + 1) << unused_bits) as f64;
            if !cells.contains(&scores) {
                cells.push(scores);
            }
        }
        cells
    }

    /// Returns the longitudes and latitudes that the area spans.
    fn bounds(self) -> (Range<f64>, Range<f64>) {
        let (half_width, half_height) = match *self.shape {
            GeoShape::Circle { radius } => (radius, radius),
            GeoShape::Box { half_width, half_height } => (half_width, half_height),
            GeoShape::Polygon(ref polygon) => return polygon.bounds(),
        };
        let Point { longitude, latitude } = self.centre;
        let up = half_height / EARTH_RADIUS / RADIANS_PER_DEGREE;
        let across =
            half_width / EARTH_RADIUS / ((latitude.abs() + up) * RADIANS_PER_DEGREE).cos() / RADIANS_PER_DEGREE;
        (longitude - across..longitude + across, latitude - up..latitude + up)
    }

    /// Returns the level whose cells are about the area's size. It is lower near the poles, where cells are narrower.
    fn estimate_level(self) -> u32 {
        let radius = match *self.shape {
            GeoShape::Circle { radius } => radius,
            GeoShape::Box { half_width, half_height } => (half_width * half_width + half_height * half_height).sqrt(),
            GeoShape::Polygon(ref polygon) => {
                let (across, up) = polygon.bounds();
                let corners = [across.start, across.end]
                    .map(|longitude| [up.start, up.end].map(|latitude| Point { longitude, latitude }));
                corners.as_flattened().iter().map(|&corner| self.centre.distance(corner)).fold(0.0, f64::max)
            }
        };
        if radius == 0.0 {
            return MAX_LEVEL;
        }
        let doubled = std::iter::successors(Some(radius), |radius| Some(radius * 2.0));
        let doublings = doubled.take_while(|&radius| radius < MERCATOR_MAX).count();
        let narrowing = [66.0, 80.0].into_iter().filter(|&limit| self.centre.latitude.abs() > limit).count();
        (doublings.saturating_sub(1 + narrowing) as u32).clamp(1, MAX_LEVEL)
    }
}

/// One axis of a search: the slice that holds the centre, and the degrees that it and its neighbours must cover.
struct AxisCover {
    axis: Axis,
    level: u32,
    middle: u32,
    wanted: Range<f64>,
}

impl AxisCover {
    fn new(axis: Axis, centre: f64, wanted: &Range<f64>, level: u32) -> AxisCover {
        AxisCover { axis, level, middle: axis.slice(centre, level), wanted: wanted.clone() }
    }

    /// Returns the slice that is `step` away from the middle one. The grid wraps around.
    fn neighbour(&self, step: i32) -> u32 {
        if step == 0 { self.middle } else { self.middle.wrapping_add_signed(step) % (1 << self.level) }
    }

    fn edges(&self, step: i32) -> Range<f64> {
        self.axis.edges(self.neighbour(step), self.level)
    }

    fn falls_short(&self) -> bool {
        self.edges(1).end < self.wanted.end || self.edges(-1).start > self.wanted.start
    }

    fn needs(&self, step: i32) -> bool {
        let own = self.edges(0);
        let is_covered = step < 0 && own.start < self.wanted.start || step > 0 && own.end > self.wanted.end;
        self.level < 2 || !is_covered
    }
}
