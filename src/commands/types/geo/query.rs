//! The arguments of `GEOSEARCH` and of the older `GEORADIUS` commands, which all ask the same question.

use super::globe::{Area, Point, Shape};
use super::{metres_in, point};
use crate::commands::engine::arguments::quoted;
use crate::commands::engine::table::KeyPositions;
use crate::commands::prelude::*;
use crate::number::double;
use crate::values::{Direction, SortedSet, View};

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Radius { may_store: bool },
    RadiusByMember { may_store: bool },
    Search,
    SearchStore,
}

/// The source, and the key after the last `STORE` or `STOREDIST`.
pub fn radius_keys(args: &[&[u8]]) -> KeyPositions {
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
enum Origin {
    Member,
    Coordinates,
}

#[derive(Default)]
pub struct Query<'a> {
    origin: Option<Origin>,
    centre: Point,
    shape: Option<Shape>,
    /// The metres in the unit that distances are given in.
    pub unit: f64,
    pub order: Option<Direction>,
    pub count: Option<usize>,
    /// The first `count` that are found will do.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    pub target: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl<'a> Query<'a> {
    /// `places` is the source, if it exists.
    pub fn parse(args: &[&'a [u8]], form: Form, places: Option<View<SortedSet>>) -> Result<Self> {
        let mut query = Query::default();
        let mut options = match form {
            Form::Radius { .. } => {
                query.centre = point(args[2], args[3])?;
                query.set_circle(args[4], args[5])?;
                &args[6..]
            }
            Form::RadiusByMember { .. } => {
                if places.is_some() {
                    query.centre_on(args[2], places)?;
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
        while let Some(option) = options.split_off_first() {
            options = &options[query.take_option(option, options, form, places)?..];
        }
        query.check(args[0], form)?;
        if query.count.is_some() && !query.takes_any {
            query.order.get_or_insert(Direction::Ascending);
        }
        Ok(query)
    }

    pub fn area(&self) -> Option<Area> {
        self.shape.map(|shape| Area { centre: self.centre, shape })
    }

    /// How many things besides its name are told of each place.
    pub fn details(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point].into_iter().map(usize::from).sum()
    }

    /// Returns how many of the arguments after `option` belong to it.
    fn take_option(
        &mut self,
        option: &[u8],
        rest: &[&'a [u8]],
        form: Form,
        places: Option<View<SortedSet>>,
    ) -> Result<usize> {
        let may_store = matches!(form, Form::Radius { may_store: true } | Form::RadiusByMember { may_store: true });
        match *rest {
            _ if is(option, "withdist") => self.with_distance = true,
            _ if is(option, "withhash") => self.with_hash = true,
            _ if is(option, "withcoord") => self.with_point = true,
            _ if is(option, "any") => self.takes_any = true,
            _ if is(option, "asc") => self.order = Some(Direction::Ascending),
            _ if is(option, "desc") => self.order = Some(Direction::Descending),
            _ if is(option, "storedist") && form == Form::SearchStore => self.stores_distance = true,
            [count, ..] if is(option, "count") => {
                integer(count)?;
                self.count = Some(at_least(1, count, "ERR COUNT must be > 0")?);
                return Ok(1);
            }
            [key, ..] if may_store && (is(option, "store") || is(option, "storedist")) => {
                (self.target, self.stores_distance) = (Some(key), is(option, "storedist"));
                return Ok(1);
            }
            _ if matches!(form, Form::Search | Form::SearchStore) => {
                return self.take_area_option(option, rest, places);
            }
            _ => return Err(SYNTAX),
        }
        Ok(0)
    }

    fn take_area_option(&mut self, option: &[u8], rest: &[&[u8]], places: Option<View<SortedSet>>) -> Result<usize> {
        match *rest {
            [member, ..] if is(option, "frommember") && self.origin != Some(Origin::Coordinates) => {
                self.centre_on(member, places).map(|()| 1)
            }
            [longitude, latitude, ..] if is(option, "fromlonlat") && self.origin != Some(Origin::Member) => {
                (self.origin, self.centre) = (Some(Origin::Coordinates), point(longitude, latitude)?);
                Ok(2)
            }
            [radius, unit, ..] if is(option, "byradius") && !matches!(self.shape, Some(Shape::Box { .. })) => {
                self.set_circle(radius, unit).map(|()| 2)
            }
            [width, height, unit, ..] if is(option, "bybox") && !matches!(self.shape, Some(Shape::Circle { .. })) => {
                self.set_box(width, height, unit).map(|()| 3)
            }
            _ => Err(SYNTAX),
        }
    }

    fn centre_on(&mut self, member: &[u8], places: Option<View<SortedSet>>) -> Outcome {
        self.origin = Some(Origin::Member);
        if let Some(places) = places {
            let score = places.score(member).ok_or(Error::fixed("ERR could not decode requested zset member"))?;
            self.centre = Point::from_score(score);
        }
        Ok(())
    }

    fn set_circle(&mut self, radius: &[u8], unit: &[u8]) -> Outcome {
        let radius = length(radius, "radius")?;
        if radius < 0.0 {
            return Err(Error::fixed("ERR radius cannot be negative"));
        }
        self.unit = metres_in(unit)?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn set_box(&mut self, width: &[u8], height: &[u8], unit: &[u8]) -> Outcome {
        let (width, height) = (length(width, "width")?, length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::fixed("ERR height or width cannot be negative"));
        }
        self.unit = metres_in(unit)?;
        self.shape = Some(Shape::Box { half_width: width * self.unit / 2.0, half_height: height * self.unit / 2.0 });
        Ok(())
    }

    fn check(&self, name: &[u8], form: Form) -> Outcome {
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let lacks = |choice| format!("ERR exactly one of {choice} can be specified for {}", quoted(name, 128));
        let complaint = if self.target.is_some() && self.details() > 0 {
            let culprit = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            format!("ERR {culprit} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if is_search && self.origin.is_none() {
            lacks("FROMMEMBER or FROMLONLAT")
        } else if is_search && self.shape.is_none() {
            lacks("BYRADIUS and BYBOX")
        } else if self.takes_any && self.count.is_none() {
            "ERR the ANY argument requires COUNT argument".into()
        } else {
            return Ok(());
        };
        Err(complaint.into())
    }
}

fn length(arg: &[u8], name: &str) -> Result<f64> {
    double::parse(arg).ok_or_else(|| format!("ERR need numeric {name}").into())
}
