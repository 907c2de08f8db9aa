//! Commands on sorted sets: their rows of the command table, and `ZRANK`.

mod combine;
mod pop;
mod range;
mod scores;

use super::algebra::Operation::{Difference, Intersection, Union};
use super::members::{Members, count_members, random_members, read_or_empty, remove_members};
use super::popping::{ALL_BUT_TIMEOUT, COUNTED_AFTER_TIMEOUT, blocking_multi_pop, multi_pop};
use super::scan::scan_members;
use crate::commands::prelude::*;
use crate::values::Direction::{self, Ascending, Descending};
use crate::values::SortedSet;
use range::By;

const COUNTED: Keys = Keys::Counted { at: 1, after_target: false };
const TARGET_AND_COUNTED: Keys = Keys::Counted { at: 2, after_target: true };

pub const COMMANDS: &[Command] = &[
    command("bzmpop", -5, &[WRITE, Flags::BLOCKING], COUNTED_AFTER_TIMEOUT, blocking_multi_pop::<Direction>)
        .uses([TAKE]),
    command("bzpopmax", -3, &[WRITE, Flags::BLOCKING, FAST], ALL_BUT_TIMEOUT, |call| pop::bzpop(call, Descending))
        .uses([TAKE]),
    command("bzpopmin", -3, &[WRITE, Flags::BLOCKING, FAST], ALL_BUT_TIMEOUT, |call| pop::bzpop(call, Ascending))
        .uses([TAKE]),
    command("zadd", -4, &[GROW, FAST], Keys::FIRST, scores::zadd).uses([UPDATE]),
    command("zcard", 2, &[READ, FAST], Keys::FIRST, count_members::<SortedSet>).uses([INSPECT]),
    command("zcount", 4, &[READ, FAST], Keys::FIRST, |call| range::count(call, By::Score)),
    command("zdiff", -3, &[READ, LENGTHY], COUNTED, |call| combine::reply(call, Difference)),
    command("zdiffstore", -4, &[GROW, LENGTHY], TARGET_AND_COUNTED, |call| combine::store(call, Difference))
        .uses([OVERWRITE, ACCESS]),
    command("zincrby", 4, &[GROW, FAST], Keys::FIRST, scores::zincrby),
    command("zinter", -3, &[READ, LENGTHY], COUNTED, |call| combine::reply(call, Intersection)),
    command("zintercard", -3, &[READ, LENGTHY], COUNTED, combine::zintercard),
    command("zinterstore", -4, &[GROW, LENGTHY], TARGET_AND_COUNTED, |call| combine::store(call, Intersection))
        .uses([OVERWRITE, ACCESS]),
    command("zlexcount", 4, &[READ, FAST], Keys::FIRST, |call| range::count(call, By::Lex)),
    command("zmpop", -4, &[WRITE], COUNTED, multi_pop::<Direction>).uses([TAKE]),
    command("zmscore", -3, &[READ, FAST], Keys::FIRST, scores::zmscore),
    command("zpopmax", -2, &[WRITE, FAST], Keys::FIRST, |call| pop::zpop(call, Descending)).uses([TAKE]),
    command("zpopmin", -2, &[WRITE, FAST], Keys::FIRST, |call| pop::zpop(call, Ascending)).uses([TAKE]),
    command("zrandmember", -2, &[READ], Keys::FIRST, random_members::<SortedSet>),
    command("zrange", -4, &[READ], Keys::FIRST, |call| range::reply(call, None)),
    command("zrangebylex", -4, &[READ], Keys::FIRST, |call| range::reply(call, Some((By::Lex, Ascending)))),
    command("zrangebyscore", -4, &[READ], Keys::FIRST, |call| range::reply(call, Some((By::Score, Ascending)))),
    command("zrangestore", -5, &[GROW, LENGTHY], Keys::FIRST_TWO, range::zrangestore).uses([OVERWRITE, ACCESS]),
    command("zrank", -3, &[READ, FAST], Keys::FIRST, |call| rank(call, Ascending)),
    command("zrem", -3, &[WRITE, FAST], Keys::FIRST, remove_members::<SortedSet>).uses([DELETE]),
    command("zremrangebylex", 4, &[WRITE, LENGTHY], Keys::FIRST, |call| range::remove(call, By::Lex)).uses([DELETE]),
    command("zremrangebyrank", 4, &[WRITE, LENGTHY], Keys::FIRST, |call| range::remove(call, By::Rank)).uses([DELETE]),
    command("zremrangebyscore", 4, &[WRITE, LENGTHY], Keys::FIRST, |call| range::remove(call, By::Score))
        .uses([DELETE]),
    command("zrevrange", -4, &[READ], Keys::FIRST, |call| range::reply(call, Some((By::Rank, Descending)))),
    command("zrevrangebylex", -4, &[READ], Keys::FIRST, |call| range::reply(call, Some((By::Lex, Descending)))),
    command("zrevrangebyscore", -4, &[READ], Keys::FIRST, |call| range::reply(call, Some((By::Score, Descending)))),
    command("zrevrank", -3, &[READ, FAST], Keys::FIRST, |call| rank(call, Descending)),
    command("zscan", -3, &[READ, LENGTHY], Keys::FIRST, scan_members::<SortedSet>),
    command("zscore", 3, &[READ, FAST], Keys::FIRST, scores::zscore),
    command("zunion", -3, &[READ, LENGTHY], COUNTED, |call| combine::reply(call, Union)),
    command("zunionstore", -4, &[GROW, LENGTHY], TARGET_AND_COUNTED, |call| combine::store(call, Union))
        .uses([OVERWRITE, ACCESS]),
];

impl Members for SortedSet {
    const VALUES_OPTION: Option<&str> = Some("withscores");
    const REMOVE_EVENT: Event = Event("zrem");

    fn name<'a>((member, _): &Self::Element<'a>) -> &'a [u8] {
        member
    }

    fn write_value(reply: &mut Reply, &(_, score): &Self::Element<'_>) -> Outcome {
        reply.double(score)
    }
}

fn rank(call: &mut Call, direction: Direction) -> Outcome {
    let (member, with_score) = match call.args[2..] {
        [member] => (member, false),
        [member, option] if is(option, "withscore") => (member, true),
        [_, _] => return Err(SYNTAX),
        _ => return Err(wrong_arity(call.name())),
    };
    let set = read_or_empty::<SortedSet>(call.db, call.args[1])?;
    let rank = set.rank(member).map(|rank| if direction == Ascending { rank } else { set.len() - 1 - rank });
    if !with_score {
        return call.reply.integer_or_null(rank);
    }
    let Some((rank, score)) = rank.zip(set.score(member)) else { return call.reply.null_array() };
    call.reply.array(2)?;
    call.reply.integer(rank)?;
    call.reply.double(score)
}
