//! Points on the earth, the geohashes that serve as their scores, and the grid cells that cover a search area.
//!
//! At level `n` the grid cuts each axis into 2^`n` slices. The arithmetic is done in the same order as in Redis, so
//! that scores and distances agree to the last bit.

use std::ops::Range;

const EARTH_RADIUS: f64 = 6_372_797.560_856;
/// Half the width of the Web Mercator map, in metres.
const MERCATOR_MAX: f64 = 20_037_726.37;
const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;

/// A score holds this many bits of each coordinate.
const MAX_LEVEL: u32 = 26;

/// An axis whose coordinates run from `-self.0` to `self.0` degrees.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
const LATITUDE: Axis = Axis(85.051_128_78);
/// The textual geohash covers latitudes up to the poles, unlike a score.
const FULL_LATITUDE: Axis = Axis(90.0);

impl Axis {
    /// Returns the index of the slice that contains `degrees`.
    fn slice(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn edges(self, slice: u32, level: u32) -> Range<f64> {
        let edge = |slice: f64| slice / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(slice.into())..edge(f64::from(slice) + 1.0)
    }

    fn middle(self, slice: u32) -> f64 {
        let edges = self.edges(slice, MAX_LEVEL);
        ((edges.start + edges.end) / 2.0).clamp(-self.0, self.0)
    }
}

/// Puts the bits of `column` in the odd positions, and those of `row` in the even ones.
fn interleave(column: u32, row: u32) -> u64 {
    let spread = |bits: u32| (0..32).fold(0, |wide, place| wide | u64::from(bits >> place & 1) << (2 * place));
    spread(column) << 1 | spread(row)
}

fn even_bits(wide: u64) -> u32 {
    let masks = [0x3333_3333_3333_3333, 0x0f0f_0f0f_0f0f_0f0f, 0x00ff_00ff_00ff_00ff, 0x0000_ffff_0000_ffff, u64::MAX];
    (0..).zip(masks).fold(wide & 0x5555_5555_5555_5555, |bits, (round, mask)| (bits | bits >> (1 << round)) & mask)
        as u32
}

/// A position in degrees.
#[derive(Clone, Copy, Default)]
pub(super) struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_valid(self) -> bool {
        self.longitude.abs() <= LONGITUDE.0 && self.latitude.abs() <= LATITUDE.0
    }

    pub fn from_score(score: f64) -> Point {
        let hash = score as u64;
        Point { longitude: LONGITUDE.middle(even_bits(hash >> 1)), latitude: LATITUDE.middle(even_bits(hash)) }
    }

    pub fn score(self) -> f64 {
        self.hash(LATITUDE) as f64
    }

    /// Returns the standard eleven-character geohash. A score has too few bits for the last one, which is always `0`.
    pub fn geohash(self) -> [u8; 11] {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let hash = self.hash(FULL_LATITUDE) >> 2 << 5;
        std::array::from_fn(|at| DIGITS[(hash >> (50 - 5 * at)) as usize % DIGITS.len()])
    }

    fn hash(self, latitude: Axis) -> u64 {
        interleave(LONGITUDE.slice(self.longitude, MAX_LEVEL), latitude.slice(self.latitude, MAX_LEVEL))
    }

    /// Returns the great-circle distance in metres.
    pub fn distance(self, other: Point) -> f64 {
        let across = ((other.longitude * RADIANS_PER_DEGREE - self.longitude * RADIANS_PER_DEGREE) / 2.0).sin();
        let (from, to) = (self.latitude * RADIANS_PER_DEGREE, other.latitude * RADIANS_PER_DEGREE);
        if across == 0.0 {
            return EARTH_RADIUS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS * (along * along + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }
}

/// The shape of a search area, with its sizes in metres.
#[derive(Clone, Copy)]
pub(super) enum GeoShape {
    Circle { radius: f64 },
    Box { half_width: f64, half_height: f64 },
}

#[derive(Clone, Copy)]
pub(super) struct Area {
    pub centre: Point,
    pub shape: GeoShape,
}

/// The (east, north) offsets of a cell and its neighbours. Searching in this order gives Redis's unsorted order.
const NEIGHBOURS: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

impl Area {
    /// Returns the distance of `point` from the centre, or `None` if it lies outside the area.
    pub fn distance_within(self, point: Point) -> Option<f64> {
        match self.shape {
            GeoShape::Circle { radius } => Some(self.centre.distance(point)).filter(|&distance| distance <= radius),
            GeoShape::Box { half_width, half_height } => {
                let corner = Point { longitude: self.centre.longitude, latitude: point.latitude };
                let is_inside = corner.distance(self.centre) <= half_height && point.distance(corner) <= half_width;
                is_inside.then(|| self.centre.distance(point))
            }
        }
    }

    /// Returns the score ranges of up to nine cells that cover the area.
    pub fn cells(self) -> Vec<Range<f64>> {
        let (longitudes, latitudes) = self.bounds();
        let axes = [(LONGITUDE, self.centre.longitude, &longitudes), (LATITUDE, self.centre.latitude, &latitudes)];
        let covers = |level| axes.map(|(axis, centre, wanted)| AxisCover::new(axis, centre, wanted, level));
        let level = self.estimate_level();
        let level = if level > 1 && covers(level).iter().any(AxisCover::falls_short) { level - 1 } else { level };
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
        let (half_width, half_height) = match self.shape {
            GeoShape::Circle { radius } => (radius, radius),
            GeoShape::Box { half_width, half_height } => (half_width, half_height),
        };
        let Point { longitude, latitude } = self.centre;
        let up = half_height / EARTH_RADIUS / RADIANS_PER_DEGREE;
        let across =
            half_width / EARTH_RADIUS / ((latitude.abs() + up) * RADIANS_PER_DEGREE).cos() / RADIANS_PER_DEGREE;
        (longitude - across..longitude + across, latitude - up..latitude + up)
    }

    /// Returns the level whose cells are about the area's size. It is lower near the poles, where cells are narrower.
    fn estimate_level(self) -> u32 {
        let radius = match self.shape {
            GeoShape::Circle { radius } => radius,
            GeoShape::Box { half_width, half_height } => (half_width * half_width + half_height * half_height).sqrt(),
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
