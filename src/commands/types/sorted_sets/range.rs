//! Reading, counting, storing and removing a range of a sorted set, by rank, by score or lexicographically.

use std::ops::{Bound, Range};

use crate::commands::prelude::*;
use crate::commands::types::algebra;
use crate::commands::types::members::{read_or_empty, write_members};
use crate::number::double;
use crate::values::{Direction, SortedSet, View};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum By {
    Rank,
    Score,
    Lex,
}

enum Interval<'a> {
    /// Both ranks are inclusive. A negative rank counts from the end.
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Lex(Bound<&'a [u8]>, Bound<&'a [u8]>),
    Empty,
}

impl<'a> Interval<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        Ok(match by {
            By::Rank => Interval::Ranks(integer(min)?, integer(max)?),
            By::Score => Interval::Scores(score_bound(min)?, score_bound(max)?),
            By::Lex => match (lex_bound(min)?, lex_bound(max)?) {
                _ if min == b"+" || max == b"-" => Interval::Empty,
                (min, max) => Interval::Lex(min, max),
            },
        })
    }

    fn ranks(&self, set: View<SortedSet>) -> Range<usize> {
        match *self {
            Interval::Ranks(first, last) => indexes_within(set.len(), first, last),
            Interval::Scores(min, max) => set.ranks_by_score(min, max),
            Interval::Lex(min, max) => set.ranks_by_member(min, max),
            Interval::Empty => 0..0,
        }
    }
}

fn score_bound(arg: &[u8]) -> Result<Bound<f64>> {
    match arg {
        [b'(', score @ ..] => double::parse_bound(score).map(Bound::Excluded),
        score => double::parse_bound(score).map(Bound::Included),
    }
    .ok_or(Error::fixed("ERR min or max is not a float"))
}

fn lex_bound(arg: &[u8]) -> Result<Bound<&[u8]>> {
    match arg {
        b"-" | b"+" => Ok(Bound::Unbounded),
        [b'[', member @ ..] => Ok(Bound::Included(member)),
        [b'(', member @ ..] => Ok(Bound::Excluded(member)),
        _ => Err(Error::fixed("ERR min or max not valid string range item")),
    }
}

/// The count in `LIMIT offset count` that means no limit.
const UNLIMITED: i64 = -1;

/// The arguments of `ZRANGE` and its variants.
struct RangeQuery<'a> {
    interval: Interval<'a>,
    direction: Direction,
    offset: i64,
    count: i64,
    with_scores: bool,
}

impl<'a> RangeQuery<'a> {
    /// `args` are the two bounds and the options. For older commands, `preset` replaces `BYSCORE`, `BYLEX` and `REV`.
    fn parse(args: &[&'a [u8]], preset: Option<(By, Direction)>, is_stored: bool) -> Result<Self> {
        let (mut by, mut direction) = preset.unzip();
        let (mut offset, mut count, mut with_scores) = (0, UNLIMITED, false);
        let mut options = &args[2..];
        while let Some(option) = options.split_off_first() {
            match options {
                _ if is(option, "withscores") && !is_stored => with_scores = true,
                [first, second, rest @ ..] if is(option, "limit") => {
                    (offset, count, options) = (integer(first)?, integer(second)?, rest);
                }
                _ if is(option, "rev") && direction.is_none() => direction = Some(Direction::Descending),
                _ if is(option, "byscore") && by.is_none() => by = Some(By::Score),
                _ if is(option, "bylex") && by.is_none() => by = Some(By::Lex),
                _ => return Err(SYNTAX),
            }
        }
        let (by, direction) = (by.unwrap_or(By::Rank), direction.unwrap_or(Direction::Ascending));
        let interval = match (by, direction) {
            (By::Rank, _) if count != UNLIMITED => Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            )),
            (By::Lex, _) if with_scores => {
                Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"))
            }
            (By::Rank, _) | (_, Direction::Ascending) => Interval::parse(by, args[0], args[1]),
            (_, Direction::Descending) => Interval::parse(by, args[1], args[0]),
        }?;
        Ok(RangeQuery { interval, direction, offset, count, with_scores })
    }

    fn ranks(&self, set: View<SortedSet>) -> Range<usize> {
        let ranks = self.interval.ranks(set);
        // In both cases `offsets` counts in the query's direction, from the end of `within` where the query starts.
        let (within, offsets) = if let Interval::Ranks(..) = self.interval {
            (0..set.len(), ranks)
        } else {
            let at_most = |wanted: i64, limit: usize| usize::try_from(wanted).map_or(limit, |wanted| wanted.min(limit));
            let skipped = at_most(self.offset, ranks.len());
            let taken = at_most(self.count, ranks.len() - skipped);
            (ranks, skipped..skipped + taken)
        };
        match self.direction {
            Direction::Ascending => within.start + offsets.start..within.start + offsets.end,
            Direction::Descending => within.end - offsets.end..within.end - offsets.start,
        }
    }
}

pub(super) fn reply(call: &mut Call, preset: Option<(By, Direction)>) -> Outcome {
    let query = RangeQuery::parse(&call.args[2..], preset, false)?;
    let set = read_or_empty::<SortedSet>(call.db, call.args[1])?;
    let ranks = query.ranks(set);
    write_members::<SortedSet>(&mut call.reply, ranks.len(), set.range(ranks, query.direction), query.with_scores)
}

pub(super) fn zrangestore(call: &mut Call) -> Outcome {
    let query = RangeQuery::parse(&call.args[3..], None, true)?;
    algebra::store::<SortedSet>(call, |call, result| {
        let set = read_or_empty::<SortedSet>(call.db, call.args[2])?;
        for (member, score) in set.range(query.ranks(set), Direction::Ascending) {
            result.with_room(member.len())?.set(member, score);
        }
        Ok(())
    })
}

pub(super) fn count(call: &mut Call, by: By) -> Outcome {
    let interval = Interval::parse(by, call.args[2], call.args[3])?;
    call.reply.integer(interval.ranks(read_or_empty(call.db, call.args[1])?).len())
}

pub(super) fn remove(call: &mut Call, by: By) -> Outcome {
    let interval = Interval::parse(by, call.args[2], call.args[3])?;
    let event = Event(call.name());
    call.db.edit::<SortedSet, _>(call.args[1], event, |set| {
        call.reply.integer(set.remove_ranks(interval.ranks(set.view())))
    })
}
