//! Parsing the arguments of the geospatial commands. `GEOSEARCH` and the older `GEORADIUS` forms all become a `Query`.

use super::area::{Area, GeoShape};
use super::point::Point;
use super::polygon::Polygon;
use crate::commands::prelude::*;
use crate::number::double;
use crate::values::{Direction, SortedSet, View};

/// Which search command was called.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Radius { may_store: bool },
    RadiusByMember { may_store: bool },
    Search,
    SearchStore,
}

/// The keys of `GEORADIUS` are the source, and the key after the last `STORE` or `STOREDIST`.
pub(super) fn radius_keys(args: &[&[u8]]) -> KeyPositions {
    let (mut at, mut run) = (5, 0..0);
    while at + 1 < args.len() {
        if is(args[at], "store") || is(args[at], "storedist") {
            at += 1;
            run = at..at + 1;
        }
        at += 1;
    }
    KeyPositions { single: Some(1), run, step: 1 }
}

#[derive(Clone, Copy, PartialEq)]
enum CentreKind {
    Member,
    Coordinates,
    Polygon,
}

#[derive(Default)]
pub(super) struct Query<'a> {
    centre_kind: Option<CentreKind>,
    centre: Point,
    shape: Option<GeoShape>,
    /// The length in metres of the client's unit of distance.
    pub unit: f64,
    pub order: Option<Direction>,
    pub count: Option<usize>,
    /// `ANY`: the search stops at the first `count` matches, instead of finding the nearest.
    pub accepts_any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    pub target: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl<'a> Query<'a> {
    /// `source` is the sorted set to search, or `None` if its key does not exist.
    pub fn parse(args: &[&'a [u8]], form: Form, source: Option<View<SortedSet>>) -> Result<Self> {
        let mut query = Query::default();
        let mut options = match form {
            Form::Radius { .. } => {
                query.centre = parse_point(args[2], args[3])?;
                query.set_circle(args[4], args[5])?;
                &args[6..]
            }
            Form::RadiusByMember { .. } => {
                if source.is_some() {
                    query.centre_on(args[2], source)?;
                    query.set_circle(args[3], args[4])?;
                }
                &args[5..]
            }
            Form::Search => &args[2..],
            Form::SearchStore => {
                query.target = Some(args[1]);
                &args[3..]
            }
        };
        while !options.is_empty() {
            query.take_option(&mut options, form, source)?;
        }
        query.check(args[0], form)?;
        if query.count.is_some() && !query.accepts_any {
            query.order.get_or_insert(Direction::Ascending);
        }
        Ok(query)
    }

    pub fn area(&self) -> Option<Area<'_>> {
        self.shape.as_ref().map(|shape| Area { centre: self.centre, shape })
    }

    /// How many fields the reply has for each member, besides its name.
    pub fn detail_count(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point].into_iter().map(usize::from).sum()
    }

    /// Takes one option and its values off the front of `args`.
    fn take_option(&mut self, args: &mut &[&'a [u8]], form: Form, source: Option<View<SortedSet>>) -> Outcome {
        let may_store = matches!(form, Form::Radius { may_store: true } | Form::RadiusByMember { may_store: true });
        let option = next_arg(args)?;
        match option {
            _ if is(option, "withdist") => self.with_distance = true,
            _ if is(option, "withhash") => self.with_hash = true,
            _ if is(option, "withcoord") => self.with_point = true,
            _ if is(option, "any") => self.accepts_any = true,
            _ if is(option, "asc") => self.order = Some(Direction::Ascending),
            _ if is(option, "desc") => self.order = Some(Direction::Descending),
            _ if is(option, "storedist") && form == Form::SearchStore => self.stores_distance = true,
            _ if is(option, "count") => {
                let count = next_arg(args)?;
                integer(count)?;
                self.count = Some(at_least(1, count, "ERR COUNT must be > 0")?);
            }
            _ if may_store && (is(option, "store") || is(option, "storedist")) => {
                (self.target, self.stores_distance) = (Some(next_arg(args)?), is(option, "storedist"));
            }
            // Only `GEOSEARCH` and `GEOSEARCHSTORE` take their area as options.
            _ if !matches!(form, Form::Search | Form::SearchStore) => return Err(SYNTAX),
            _ if is(option, "frommember") && self.may_centre_on(CentreKind::Member) => {
                self.centre_on(next_arg(args)?, source)?;
            }
            _ if is(option, "fromlonlat") && self.may_centre_on(CentreKind::Coordinates) => {
                self.centre = parse_point(next_arg(args)?, next_arg(args)?)?;
                self.centre_kind = Some(CentreKind::Coordinates);
            }
            _ if is(option, "byradius") && matches!(self.shape, None | Some(GeoShape::Circle { .. })) => {
                self.set_circle(next_arg(args)?, next_arg(args)?)?;
            }
            _ if is(option, "bybox") && matches!(self.shape, None | Some(GeoShape::Box { .. })) => {
                self.set_box(next_arg(args)?, next_arg(args)?, next_arg(args)?)?;
            }
            _ if is(option, "bypolygon") && self.may_centre_on(CentreKind::Polygon) && args.len() > 1 => {
                self.set_polygon(args)?;
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn may_centre_on(&self, kind: CentreKind) -> bool {
        self.centre_kind.is_none_or(|chosen| chosen == kind)
    }

    fn set_polygon(&mut self, args: &mut &[&[u8]]) -> Outcome {
        const TOO_FEW: Error = Error::fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices");
        if !matches!(self.shape, None | Some(GeoShape::Polygon(_))) {
            return Err(SYNTAX);
        }
        let count = integer(next_arg(args)?).ok().and_then(|count| i32::try_from(count).ok());
        let count @ 3.. = count.ok_or(Error::fixed("ERR invalid number of vertices"))? else { return Err(TOO_FEW) };
        let pairs = args.split_off(..2 * count as usize).ok_or(TOO_FEW)?.as_chunks().0;
        let polygon = Polygon(pairs.iter().map(|[east, north]| parse_point(east, north)).collect::<Result<_>>()?);
        (self.centre, self.centre_kind, self.unit) = (polygon.centre(), Some(CentreKind::Polygon), 1.0);
        self.shape = Some(GeoShape::Polygon(polygon));
        Ok(())
    }

    fn centre_on(&mut self, member: &[u8], source: Option<View<SortedSet>>) -> Outcome {
        self.centre_kind = Some(CentreKind::Member);
        if let Some(source) = source {
            let score = source.score(member).ok_or(Error::fixed("ERR could not decode requested zset member"))?;
            self.centre = Point::from_score(score);
        }
        Ok(())
    }

    fn set_circle(&mut self, radius: &[u8], unit: &[u8]) -> Outcome {
        let radius = parse_length(radius, "radius")?;
        if radius < 0.0 {
            return Err(Error::fixed("ERR radius cannot be negative"));
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(GeoShape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn set_box(&mut self, width: &[u8], height: &[u8], unit: &[u8]) -> Outcome {
        let (width, height) = (parse_length(width, "width")?, parse_length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::fixed("ERR height or width cannot be negative"));
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(GeoShape::Box { half_width: width * self.unit / 2.0, half_height: height * self.unit / 2.0 });
        Ok(())
    }

    fn check(&self, name: &[u8], form: Form) -> Outcome {
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let missing = |choice| format!("ERR exactly one of {choice} can be specified for {}", quoted(name, 128));
        let message = if self.target.is_some() && self.detail_count() > 0 {
            let subject = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            format!("ERR {subject} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if is_search && self.centre_kind.is_none() {
            missing("FROMMEMBER or FROMLONLAT")
        } else if is_search && self.shape.is_none() {
            missing("BYRADIUS and BYBOX")
        } else if self.accepts_any && self.count.is_none() {
            "ERR the ANY argument requires COUNT argument".into()
        } else {
            return Ok(());
        };
        Err(message.into())
    }
}

fn parse_length(arg: &[u8], name: &str) -> Result<f64> {
    double::parse(arg).ok_or_else(|| format!("ERR need numeric {name}").into())
}

pub(super) fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let (longitude, latitude) = (float(longitude)?, float(latitude)?);
    let point = Some(Point { longitude, latitude }).filter(|point| point.is_valid());
    point.ok_or_else(|| format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into())
}

/// Returns the length of the unit in metres.
pub(super) fn parse_unit(unit: &[u8]) -> Result<f64> {
    one_of(unit, [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)])
        .ok_or(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}
