//! Points on the earth, the geohashes that serve as their scores, and the cells of the grid that cover an area.
//!
//! The arithmetic is in Redis's order, so that scores and distances agree to the last bit.

use std::ops::Range;

const EARTH_RADIUS: f64 = 6_372_797.560_856;
/// Half the width of the Web Mercator map, in metres.
const HALF_MAP: f64 = 20_037_726.37;
const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;

/// A score has this many bits of each coordinate.
const FINEST: u32 = 26;

/// A coordinate that runs from minus this many degrees to plus as many.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
const LATITUDE: Axis = Axis(85.051_128_78);
/// Geohashes in text reach the poles.
const FULL_LATITUDE: Axis = Axis(90.0);

impl Axis {
    /// Which of 2^`level` slices holds `degrees`.
    fn slice(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn edges(self, slice: u32, level: u32) -> Range<f64> {
        let edge = |slice: f64| slice / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(slice.into())..edge(f64::from(slice) + 1.0)
    }

    fn middle(self, slice: u32) -> f64 {
        let edges = self.edges(slice, FINEST);
        ((edges.start + edges.end) / 2.0).clamp(-self.0, self.0)
    }
}

/// Puts the bits of `column` in the odd places, and those of `row` in the even ones.
fn interleave(column: u32, row: u32) -> u64 {
    let spread = |bits: u32| (0..32).fold(0, |wide, place| wide | u64::from(bits >> place & 1) << (2 * place));
    spread(column) << 1 | spread(row)
}

fn even_bits(wide: u64) -> u32 {
    let masks = [0x3333_3333_3333_3333, 0x0f0f_0f0f_0f0f_0f0f, 0x00ff_00ff_00ff_00ff, 0x0000_ffff_0000_ffff, u64::MAX];
    (0..).zip(masks).fold(wide & 0x5555_5555_5555_5555, |bits, (round, mask)| (bits | bits >> (1 << round)) & mask)
        as u32
}

/// In degrees.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= LONGITUDE.0 && self.latitude.abs() <= LATITUDE.0
    }

    pub fn from_score(score: f64) -> Point {
        let hash = score as u64;
        Point { longitude: LONGITUDE.middle(even_bits(hash >> 1)), latitude: LATITUDE.middle(even_bits(hash)) }
    }

    pub fn score(self) -> f64 {
        self.hash(LATITUDE) as f64
    }

    /// The usual eleven characters. A score has too few bits for the last, which is always `0`.
    pub fn geohash(self) -> [u8; 11] {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let hash = self.hash(FULL_LATITUDE) >> 2 << 5;
        std::array::from_fn(|at| DIGITS[(hash >> (50 - 5 * at)) as usize % DIGITS.len()])
    }

    fn hash(self, latitude: Axis) -> u64 {
        interleave(LONGITUDE.slice(self.longitude, FINEST), latitude.slice(self.latitude, FINEST))
    }

    /// In metres, along a great circle.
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

/// In metres.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { half_width: f64, half_height: f64 },
}

#[derive(Clone, Copy)]
pub struct Area {
    pub centre: Point,
    pub shape: Shape,
}

/// Steps east and north to a cell's neighbours, in the order that decides Redis's order of unsorted results.
const NEIGHBOURS: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

impl Area {
    /// How far `point` is from the centre, if it lies inside.
    pub fn distance_within(self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius } => Some(self.centre.distance(point)).filter(|&distance| distance <= radius),
            Shape::Box { half_width, half_height } => {
                let corner = Point { longitude: self.centre.longitude, latitude: point.latitude };
                let is_inside = corner.distance(self.centre) <= half_height && point.distance(corner) <= half_width;
                is_inside.then(|| self.centre.distance(point))
            }
        }
    }

    /// The scores of up to nine cells that cover it.
    pub fn cells(self) -> Vec<Range<f64>> {
        let (longitudes, latitudes) = self.bounds();
        let strips = |level| {
            [
                Strip::new(LONGITUDE, self.centre.longitude, &longitudes, level),
                Strip::new(LATITUDE, self.centre.latitude, &latitudes, level),
            ]
        };
        let level = self.rough_level();
        let level = if level > 1 && strips(level).iter().any(Strip::falls_short) { level - 1 } else { level };
        let ([columns, rows], unused_bits) = (strips(level), 2 * (FINEST - level));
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

    /// The longitudes and latitudes that it spans.
    fn bounds(self) -> (Range<f64>, Range<f64>) {
        let (half_width, half_height) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { half_width, half_height } => (half_width, half_height),
        };
        let Point { longitude, latitude } = self.centre;
        let up = half_height / EARTH_RADIUS / RADIANS_PER_DEGREE;
        let across =
            half_width / EARTH_RADIUS / ((latitude.abs() + up) * RADIANS_PER_DEGREE).cos() / RADIANS_PER_DEGREE;
        (longitude - across..longitude + across, latitude - up..latitude + up)
    }

    /// The level of the grid whose cells are about its size. They are narrower towards the poles.
    fn rough_level(self) -> u32 {
        let reach = match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { half_width, half_height } => (half_width * half_width + half_height * half_height).sqrt(),
        };
        if reach == 0.0 {
            return FINEST;
        }
        let doubled = std::iter::successors(Some(reach), |reach| Some(reach * 2.0));
        let doublings = doubled.take_while(|&reach| reach < HALF_MAP).count();
        let narrowing = [66.0, 80.0].into_iter().filter(|&limit| self.centre.latitude.abs() > limit).count();
        (doublings.saturating_sub(1 + narrowing) as u32).clamp(1, FINEST)
    }
}

/// Along one axis, the slice that holds an area's centre, and the degrees that it and its two neighbours should cover.
struct Strip {
    axis: Axis,
    level: u32,
    middle: u32,
    wanted: Range<f64>,
}

impl Strip {
    fn new(axis: Axis, centre: f64, wanted: &Range<f64>, level: u32) -> Strip {
        Strip { axis, level, middle: axis.slice(centre, level), wanted: wanted.clone() }
    }

    /// The grid wraps around.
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
