//! Taking the lowest or highest members out of a sorted set.

use crate::commands::members::write_members;
use crate::commands::popping::{MultiPop, optional_count};
use crate::commands::prelude::*;
use crate::commands::reply::Reply;
use crate::values::{Direction, SortedSet};

type Popped<'a, 'b> = &'a mut dyn Iterator<Item = (&'b [u8], f64)>;

pub fn zpop(call: &mut Call, direction: Direction) -> Outcome {
    let count = optional_count(&call.args[2..])?;
    let found = pop(call, call.args[1], direction, count.unwrap_or(1), |reply, len, popped| match count {
        Some(_) => write_members::<SortedSet>(reply, len, popped, true),
        None => write_pairs(reply, popped),
    })?;
    if found { Ok(()) } else { call.reply.array(0) }
}

pub fn zmpop(call: &mut Call) -> Outcome {
    if pop_first(call, &MultiPop::parse(&call.args[1..], direction)?)? { Ok(()) } else { call.reply.null_array() }
}

/// Pops from the first of the sets that exists, if any does.
fn pop_first(call: &mut Call, request: &MultiPop<Direction>) -> Result<bool> {
    for key in request.keys {
        let write = |reply: &mut Reply, len, popped: Popped| {
            reply.array(2)?;
            reply.bulk(key)?;
            reply.array(len)?;
            write_pairs(reply, popped)
        };
        if pop(call, key, request.end, request.count, write)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// If the set exists, lets `write` reply with the first `count` members in `direction`, and removes them.
fn pop(
    call: &mut Call,
    key: &[u8],
    direction: Direction,
    count: usize,
    write: impl FnOnce(&mut Reply, usize, Popped) -> Outcome,
) -> Result<bool> {
    let event = Event(if direction == Direction::Ascending { "zpopmin" } else { "zpopmax" });
    call.db.edit::<SortedSet, _>(key, event, |set| {
        let len @ 1.. = set.view().len() else { return Ok(false) };
        let ranks = if direction == Direction::Ascending { 0..count.min(len) } else { len.saturating_sub(count)..len };
        write(&mut call.reply, ranks.len(), &mut set.view().range(ranks.clone(), direction))?;
        set.remove_ranks(ranks);
        Ok(true)
    })
}

/// An array for each member and its score.
fn write_pairs(reply: &mut Reply, popped: Popped) -> Outcome {
    for (member, score) in popped {
        reply.array(2)?;
        reply.bulk(member)?;
        reply.double(score)?;
    }
    Ok(())
}

fn direction(arg: &[u8]) -> Result<Direction> {
    let ends = [("min", Direction::Ascending), ("max", Direction::Descending)];
    ends.into_iter().find_map(|(name, direction)| is(arg, name).then_some(direction)).ok_or(SYNTAX)
}
