//! Geospatial commands. They work on a sorted set whose scores are geohashes.

mod area;
mod point;
mod polygon;
mod query;
mod search;

use super::members::read_or_empty;
use crate::commands::prelude::*;
use crate::values::SortedSet;
use point::Point;
use query::Form::{Radius, RadiusByMember, Search, SearchStore};
use query::{parse_point, parse_unit};
use search::{search, write_distance, write_point};

const READING: &[Flags] = &[READ, LENGTHY];
const STORING: &[Flags] = &[GROW, LENGTHY];
const SOURCE_AND_TARGET: Keys = Keys::Found(query::radius_keys);

pub const COMMANDS: &[Command] = &[
    command("geoadd", -5, &[GROW], Keys::FIRST, geoadd).uses([UPDATE]),
    command("geodist", -4, &[READ], Keys::FIRST, geodist),
    command("geohash", -2, &[READ], Keys::FIRST, geohash),
    command("geopos", -2, &[READ], Keys::FIRST, geopos),
    command("georadius", -6, STORING, SOURCE_AND_TARGET, |call| search(call, Radius { may_store: true }))
        .uses([ACCESS, OVERWRITE]),
    command("georadius_ro", -6, READING, Keys::FIRST, |call| search(call, Radius { may_store: false })),
    command("georadiusbymember", -5, STORING, SOURCE_AND_TARGET, |call| {
        search(call, RadiusByMember { may_store: true })
    })
    .uses([ACCESS, OVERWRITE]),
    command("georadiusbymember_ro", -5, READING, Keys::FIRST, |call| search(call, RadiusByMember { may_store: false })),
    command("geosearch", -7, READING, Keys::FIRST, |call| search(call, Search)),
    command("geosearchstore", -8, STORING, Keys::FIRST_TWO, |call| search(call, SearchStore)).uses([OVERWRITE, ACCESS]),
];

fn geoadd(call: &mut Call) -> Outcome {
    let is_option = |arg: &[u8]| ["nx", "xx", "ch"].iter().any(|name| is(arg, name));
    let (options, triples) = call.args[2..].split_at(call.args[2..].iter().take_while(|arg| is_option(arg)).count());
    let [nx, xx, ch] = ["nx", "xx", "ch"].map(|name| options.iter().any(|arg| is(arg, name)));
    let ((triples @ [_, ..], []), false) = (triples.as_chunks(), nx && xx) else { return Err(SYNTAX) };
    triples.iter().try_for_each(|[longitude, latitude, _]| parse_point(longitude, latitude).map(drop))?;
    call.db.edit::<SortedSet, _>(call.args[1], Event("zadd"), |set| {
        let mut count = 0;
        for [longitude, latitude, member] in triples {
            let score = parse_point(longitude, latitude)?.score();
            if !(nx || xx) || set.view().contains(member) == xx {
                count += usize::from(set.set(member, score).is_none_or(|old| ch && old != score));
            }
        }
        call.reply.integer(count)
    })
}

fn geodist(call: &mut Call) -> Outcome {
    let unit = match call.args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(SYNTAX),
    };
    let set = read_or_empty::<SortedSet>(call.db, call.args[1])?;
    match [call.args[2], call.args[3]].map(|member| set.score(member).map(Point::from_score)) {
        [Some(from), Some(to)] => write_distance(&mut call.reply, from.distance(to) / unit),
        _ => call.reply.null(),
    }
}

fn geohash(call: &mut Call) -> Outcome {
    write_each_member(call, |reply, point| reply.bulk_or_null(point.map(Point::geohash)))
}

fn geopos(call: &mut Call) -> Outcome {
    write_each_member(call, |reply, point| match point {
        Some(point) => write_point(reply, point),
        None => reply.null_array(),
    })
}

fn write_each_member(call: &mut Call, write: fn(&mut Reply, Option<Point>) -> Outcome) -> Outcome {
    let (set, members) = (read_or_empty::<SortedSet>(call.db, call.args[1])?, &call.args[2..]);
    call.reply.array(members.len())?;
    members.iter().try_for_each(|member| write(&mut call.reply, set.score(member).map(Point::from_score)))
}
