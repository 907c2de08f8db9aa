//! Commands on places: members of a sorted set whose scores are geohashes.

mod globe;
mod query;
mod search;

use super::members::read;
use crate::commands::engine::arguments::float;
use crate::commands::prelude::*;
use crate::values::SortedSet;
use globe::Point;
use query::Form::{Radius, RadiusByMember, Search, SearchStore};
use search::search;

const READING: &[Flags] = &[READ, LENGTHY];
const STORING: &[Flags] = &[GROW, LENGTHY];
const SOURCE_AND_TARGET: Keys = Keys::Found(query::radius_keys);

pub const COMMANDS: &[Command] = &[
    command("geoadd", -5, &[GROW], Keys::FIRST, geoadd),
    command("geodist", -4, &[READ], Keys::FIRST, geodist),
    command("geohash", -2, &[READ], Keys::FIRST, geohash),
    command("geopos", -2, &[READ], Keys::FIRST, geopos),
    command("georadius", -6, STORING, SOURCE_AND_TARGET, |call| search(call, Radius { may_store: true })),
    command("georadius_ro", -6, READING, Keys::FIRST, |call| search(call, Radius { may_store: false })),
    command("georadiusbymember", -5, STORING, SOURCE_AND_TARGET, |call| {
        search(call, RadiusByMember { may_store: true })
    }),
    command("georadiusbymember_ro", -5, READING, Keys::FIRST, |call| search(call, RadiusByMember { may_store: false })),
    command("geosearch", -7, READING, Keys::FIRST, |call| search(call, Search)),
    command("geosearchstore", -8, STORING, Keys::FIRST_TWO, |call| search(call, SearchStore)),
];

fn point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let (longitude, latitude) = (float(longitude)?, float(latitude)?);
    let point = Some(Point { longitude, latitude }).filter(|point| point.is_on_the_map());
    point.ok_or_else(|| format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into())
}

fn metres_in(unit: &[u8]) -> Result<f64> {
    one_of(unit, [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)])
        .ok_or(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

fn write_distance(reply: &mut Reply, distance: f64) -> Outcome {
    reply.bulk(format!("{distance:.4}"))
}

fn write_point(reply: &mut Reply, point: Point) -> Outcome {
    reply.array(2)?;
    [point.longitude, point.latitude].into_iter().try_for_each(|degrees| {
        reply.double_spelled(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes())
    })
}

fn geoadd(call: &mut Call) -> Outcome {
    let is_option = |arg: &[u8]| ["nx", "xx", "ch"].iter().any(|name| is(arg, name));
    let (options, places) = call.args[2..].split_at(call.args[2..].iter().take_while(|arg| is_option(arg)).count());
    let [only_new, only_old, counts_moves] = ["nx", "xx", "ch"].map(|name| options.iter().any(|arg| is(arg, name)));
    let ((places @ [_, ..], []), false) = (places.as_chunks(), only_new && only_old) else { return Err(SYNTAX) };
    places.iter().try_for_each(|[longitude, latitude, _]| point(longitude, latitude).map(drop))?;
    call.db.edit::<SortedSet, _>(call.args[1], Event("zadd"), |set| {
        let mut count = 0;
        for [longitude, latitude, member] in places {
            let score = point(longitude, latitude)?.score();
            if !(only_new || only_old) || set.view().contains(member) == only_old {
                count += usize::from(set.set(member, score).is_none_or(|old| counts_moves && old != score));
            }
        }
        call.reply.integer(count)
    })
}

fn geodist(call: &mut Call) -> Outcome {
    let unit = match call.args[4..] {
        [] => 1.0,
        [unit] => metres_in(unit)?,
        _ => return Err(SYNTAX),
    };
    let set = read::<SortedSet>(call.db, call.args[1])?;
    match [call.args[2], call.args[3]].map(|member| set.score(member).map(Point::from_score)) {
        [Some(from), Some(to)] => write_distance(&mut call.reply, from.distance(to) / unit),
        _ => call.reply.null(),
    }
}

fn geohash(call: &mut Call) -> Outcome {
    each_place(call, |reply, point| reply.bulk_or_null(point.map(Point::geohash)))
}

fn geopos(call: &mut Call) -> Outcome {
    each_place(call, |reply, point| match point {
        Some(point) => write_point(reply, point),
        None => reply.null_array(),
    })
}

fn each_place(call: &mut Call, write: fn(&mut Reply, Option<Point>) -> Outcome) -> Outcome {
    let (set, members) = (read::<SortedSet>(call.db, call.args[1])?, &call.args[2..]);
    call.reply.array(members.len())?;
    members.iter().try_for_each(|member| write(&mut call.reply, set.score(member).map(Point::from_score)))
}
