//! Popping the members with the lowest or highest scores from a sorted set.

use crate::commands::prelude::*;
use crate::commands::types::members::write_members;
use crate::commands::types::popping::PopEnd;
use crate::values::{Direction, Kind, SortedSet};

type Popped<'a, 'b> = &'a mut dyn Iterator<Item = (&'b [u8], f64)>;

pub(super) fn zpop(call: &mut Call, direction: Direction) -> Outcome {
    let count = optional_count(&call.args[2..])?;
    let found = pop(call, call.args[1], direction, count.unwrap_or(1), |reply, len, popped| match count {
        Some(_) => write_members::<SortedSet>(reply, len, popped, true),
        None => write_pairs(reply, popped),
    })?;
    if found { Ok(()) } else { call.reply.array(0) }
}

pub(super) fn bzpop(call: &mut Call, direction: Direction) -> Outcome {
    let (args, last) = (call.args, call.args.len() - 1);
    call.take_or_block(&args[1..last], Kind::SortedSet, Timeout::seconds(args[last])?, |call, key| {
        let write = |reply: &mut Reply, _, popped: Popped| {
            reply.array(3)?;
            reply.bulk(key)?;
            popped.next().map_or(Ok(()), |element| write_element(reply, element))
        };
        pop(call, key, direction, 1, write).map(drop)
    })
}

impl PopEnd for Direction {
    const KIND: Kind = Kind::SortedSet;
    const NAMES: [(&str, Direction); 2] = [("min", Direction::Ascending), ("max", Direction::Descending)];

    fn pop_with_key(self, call: &mut Call, key: &[u8], count: usize) -> Result<bool> {
        pop(call, key, self, count, |reply, len, popped| {
            reply.array(2)?;
            reply.bulk(key)?;
            reply.array(len)?;
            write_pairs(reply, popped)
        })
    }
}

/// Passes the first `count` members in `direction` to `write`, then removes them. Returns false if there is no set.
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

/// Writes each member and its score as an array of two.
fn write_pairs(reply: &mut Reply, popped: Popped) -> Outcome {
    for element in popped {
        reply.array(2)?;
        write_element(reply, element)?;
    }
    Ok(())
}

fn write_element(reply: &mut Reply, (member, score): (&[u8], f64)) -> Outcome {
    reply.bulk(member)?;
    reply.double(score)
}
