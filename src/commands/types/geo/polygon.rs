//! A search area with straight edges on a flat map of longitudes and latitudes.

use std::ops::Range;

use super::point::{Point, RADIANS_PER_DEGREE};
use crate::keyspace::YieldFn;

/// Testing this many edges counts as one unit of work.
const EDGES_PER_UNIT: usize = 64;

/// At least three vertices. The last is joined to the first.
pub(super) struct Polygon(pub Vec<Point>);

impl Polygon {
    /// The point on the earth above the mean of the vertices. Distances are measured from it.
    pub fn centre(&self) -> Point {
        let [x, y, z] = self.0.iter().fold([0.0; 3], |[x, y, z], vertex| {
            let (longitude, latitude) = (vertex.longitude * RADIANS_PER_DEGREE, vertex.latitude * RADIANS_PER_DEGREE);
            [x + latitude.cos() * longitude.cos(), y + latitude.cos() * longitude.sin(), z + latitude.sin()]
        });
        let degrees = |radians: f64| radians / RADIANS_PER_DEGREE;
        Point { longitude: degrees(y.atan2(x)), latitude: degrees(z.atan2((x * x + y * y).sqrt())) }
    }

    /// Returns the longitudes and latitudes that the polygon spans.
    pub fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let span = |coordinate: fn(&Point) -> f64| {
            let coordinates = self.0.iter().map(coordinate);
            coordinates.clone().fold(f64::MAX, f64::min)..coordinates.fold(f64::MIN, f64::max)
        };
        (span(|vertex| vertex.longitude), span(|vertex| vertex.latitude))
    }

    /// A point is inside if an odd number of edges pass east of it.
    pub fn contains(&self, point: Point, may_continue: YieldFn) -> bool {
        let passes_east = |(to, from): &(&Point, &Point)| {
            let (width, height) = (from.longitude - to.longitude, from.latitude - to.latitude);
            (to.latitude > point.latitude) != (from.latitude > point.latitude)
                && point.longitude < width * (point.latitude - to.latitude) / height + to.longitude
        };
        let vertices = self.0.chunks(EDGES_PER_UNIT).take_while(|_| may_continue()).flatten();
        vertices.zip(self.0.last().into_iter().chain(&self.0)).filter(passes_east).count() % 2 == 1
    }
}
