//! Finding the members within an area, and replying with them or storing them.

use std::ops::{Bound, Range};

use super::area::Area;
use super::point::Point;
use super::query::{Form, Query};
use crate::commands::prelude::*;
use crate::error::Purpose;
use crate::keyspace::YieldFn;
use crate::values::{Direction, SortedSet, View};

struct Hit<'a> {
    member: &'a [u8],
    score: f64,
    /// The distance from the centre, in metres.
    distance: f64,
}

pub(super) fn search(call: &mut Call, form: Form) -> Outcome {
    let source = call.args[if form == Form::SearchStore { 2 } else { 1 }];
    // A polygon has a vertex for every two arguments, in a vector that may double.
    call.db.reserve(call.args.len() * size_of::<Point>())?;
    let set = call.db.read::<SortedSet>(source)?;
    let query = Query::parse(call.args, form, set)?;
    let cells = set.zip(query.area()).map(|(set, area)| ranks_near(set, area)).unwrap_or_default();
    let candidates: usize = cells.iter().map(Range::len).sum();
    // With `COUNT`, the hits are cut back to that many whenever twice as many have been collected.
    let capacity = candidates.min(query.count.unwrap_or(usize::MAX).saturating_mul(2));
    call.db.reserve(2 * capacity * size_of::<Hit>())?;
    let mut result = call.db.builder::<SortedSet>(Purpose::Data);
    call.db.with_entry_again(source, |entries, may_continue| {
        let hits = match entries[0].zip(query.area()) {
            Some((entry, area)) => select_hits(hits_in(entry.view()?, cells, area, may_continue), &query, capacity),
            None => Vec::new(),
        };
        if query.target.is_none() {
            return write_hits(&mut call.reply, &hits, &query);
        }
        for hit in hits.iter().take_while(|_| may_continue()) {
            let score = if query.stores_distance { hit.distance / query.unit } else { hit.score };
            result.with_room(hit.member.len())?.set(hit.member, score);
        }
        Ok(())
    })?;
    let Some(target) = query.target else { return Ok(()) };
    let len = result.view().len();
    let event = Event(if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" });
    call.db.replace(target, result.finish(), Attributes::default(), event)?;
    call.reply.integer(len)
}

fn ranks_near(set: View<SortedSet>, area: Area) -> Vec<Range<usize>> {
    let ranks = |scores: Range<f64>| set.ranks_by_score(Bound::Included(scores.start), Bound::Excluded(scores.end));
    area.cells().into_iter().map(ranks).collect()
}

fn hits_in<'a>(
    set: View<'a, SortedSet>,
    cells: Vec<Range<usize>>,
    area: Area,
    may_continue: YieldFn,
) -> impl Iterator<Item = Hit<'a>> {
    let candidates = cells.into_iter().flat_map(move |ranks| set.range(ranks, Direction::Ascending));
    candidates.take_while(|_| may_continue()).filter_map(move |(member, score)| {
        area.distance_within(Point::from_score(score), may_continue).map(|distance| Hit { member, score, distance })
    })
}

/// Returns the hits that the query asks for, in its order, while holding at most `capacity` at a time.
fn select_hits<'a>(hits: impl Iterator<Item = Hit<'a>>, query: &Query, capacity: usize) -> Vec<Hit<'a>> {
    let count = query.count.unwrap_or(usize::MAX);
    let sort_and_truncate = |kept: &mut Vec<Hit>| {
        match query.order {
            Some(Direction::Ascending) => kept.sort_by(|one, other| one.distance.total_cmp(&other.distance)),
            Some(Direction::Descending) => kept.sort_by(|one, other| other.distance.total_cmp(&one.distance)),
            None => {}
        }
        kept.truncate(count);
    };
    let mut kept = Vec::with_capacity(capacity);
    for hit in hits.take(if query.accepts_any { count } else { usize::MAX }) {
        if kept.len() == capacity {
            sort_and_truncate(&mut kept);
        }
        kept.push(hit);
    }
    sort_and_truncate(&mut kept);
    kept
}

fn write_hits(reply: &mut Reply, hits: &[Hit], query: &Query) -> Outcome {
    reply.array(hits.len())?;
    for hit in hits {
        if query.detail_count() > 0 {
            reply.array(1 + query.detail_count())?;
        }
        reply.bulk(hit.member)?;
        if query.with_distance {
            write_distance(reply, hit.distance / query.unit)?;
        }
        if query.with_hash {
            reply.integer(hit.score as i64)?;
        }
        if query.with_point {
            write_point(reply, Point::from_score(hit.score))?;
        }
    }
    Ok(())
}

pub(super) fn write_distance(reply: &mut Reply, distance: f64) -> Outcome {
    reply.bulk(format!("{distance:.4}"))
}

pub(super) fn write_point(reply: &mut Reply, point: Point) -> Outcome {
    reply.array(2)?;
    reply.double(point.longitude)?;
    reply.double(point.latitude)
}
