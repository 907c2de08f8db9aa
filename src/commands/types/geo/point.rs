//! Points on the earth, and the geohashes that serve as their scores.
//!
//! At level `n` the grid cuts each axis into 2^`n` slices. The arithmetic is done in the same order as in Redis, so
//! that scores and distances agree to the last bit.

use std::ops::Range;

pub(super) const EARTH_RADIUS: f64 = 6_372_797.560_856;
pub(super) const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;

/// A score holds this many bits of each coordinate.
pub(super) const MAX_LEVEL: u32 = 26;

/// An axis whose coordinates run from `-self.0` to `self.0` degrees.
#[derive(Clone, Copy)]
pub(super) struct Axis(f64);

pub(super) const LONGITUDE: Axis = Axis(180.0);
pub(super) const LATITUDE: Axis = Axis(85.051_128_78);
/// The textual geohash covers latitudes up to the poles, unlike a score.
const FULL_LATITUDE: Axis = Axis(90.0);

impl Axis {
    /// Returns the index of the slice that contains `degrees`.
    pub fn slice(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    pub fn edges(self, slice: u32, level: u32) -> Range<f64> {
        let edge = |slice: f64| slice / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(slice.into())..edge(f64::from(slice) + 1.0)
    }

    fn middle(self, slice: u32) -> f64 {
        let edges = self.edges(slice, MAX_LEVEL);
        ((edges.start + edges.end) / 2.0).clamp(-self.0, self.0)
    }
}

/// Puts the bits of `column` in the odd positions, and those of `row` in the even ones.
pub(super) fn interleave(column: u32, row: u32) -> u64 {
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

    /// The nearest point that the grid covers.
    pub fn clamped(self) -> Point {
        Point { latitude: self.latitude.clamp(-LATITUDE.0, LATITUDE.0), ..self }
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
