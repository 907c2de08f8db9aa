//! Setting and reading scores: `ZADD`, `ZINCRBY`, `ZSCORE` and `ZMSCORE`.

use crate::commands::prelude::*;
use crate::commands::types::members::read_or_empty;
use crate::values::{Editor, SortedSet};

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct Options: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

pub(super) fn zadd(call: &mut Call) -> Outcome {
    add(call, Options::empty())
}

pub(super) fn zincrby(call: &mut Call) -> Outcome {
    add(call, Options::INCR)
}

fn add(call: &mut Call, mut options: Options) -> Outcome {
    let mut rest = &call.args[2..];
    while let Some(option) = rest.first().and_then(|arg| Options::parse(arg)) {
        (options, rest) = (options | option, &rest[1..]);
    }
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(SYNTAX) };
    options.check(pairs.len())?;
    pairs.iter().try_for_each(|[text, _]| float(text).map(drop))?;
    if options.contains(Options::INCR) {
        let [increment, member] = pairs[0];
        return call.db.edit(call.args[1], Event("zincr"), |set| {
            write_score(&mut call.reply, increase(set, member, float(increment)?, options)?)
        });
    }
    call.db.edit::<SortedSet, _>(call.args[1], Event("zadd"), |set| {
        set.read_ahead_scored(pairs.iter().map(|&[score, member]| (member, float(score).ok())));
        let mut count = 0;
        for [text, member] in pairs {
            let score = float(text)?;
            if !options.intersects(Options::CONDITIONS) || options.allow(set.view().score(member), score) {
                let previous = set.set(member, score);
                count += usize::from(previous.is_none_or(|old| old != score && options.contains(Options::CH)));
            }
        }
        call.reply.integer(count)
    })
}

/// Returns the new score, or `None` if the options forbid the change.
fn increase(set: &mut Editor<SortedSet>, member: &[u8], increment: f64, options: Options) -> Result<Option<f64>> {
    let old = set.view().score(member);
    let sum = old.map_or(increment, |old| old + increment);
    if !options.allow(old, sum) {
        return Ok(None);
    }
    if sum.is_nan() {
        return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
    }
    set.set(member, sum);
    Ok(Some(sum))
}

impl Options {
    const CONDITIONS: Options = Options::CH.union(Options::INCR).complement();

    fn parse(arg: &[u8]) -> Option<Options> {
        <Options as bitflags::Flags>::FLAGS.iter().find(|flag| is(arg, flag.name())).map(|flag| *flag.value())
    }

    fn check(self, pairs: usize) -> Outcome {
        let conflict = if self.contains(Options::NX | Options::XX) {
            "ERR XX and NX options at the same time are not compatible"
        } else if (self & (Options::NX | Options::GT | Options::LT)).bits().count_ones() > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.contains(Options::INCR) && pairs > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        };
        Err(Error::fixed(conflict))
    }

    /// Whether a member whose score is `old` may be given `new`.
    fn allow(self, old: Option<f64>, new: f64) -> bool {
        let Some(old) = old else { return !self.contains(Options::XX) };
        !(self.contains(Options::NX)
            || self.contains(Options::GT) && new <= old
            || self.contains(Options::LT) && new >= old)
    }
}

pub(super) fn zscore(call: &mut Call) -> Outcome {
    write_score(&mut call.reply, read_or_empty::<SortedSet>(call.db, call.args[1])?.score(call.args[2]))
}

pub(super) fn zmscore(call: &mut Call) -> Outcome {
    let (set, members) = (read_or_empty::<SortedSet>(call.db, call.args[1])?, &call.args[2..]);
    call.reply.array(members.len())?;
    members.iter().try_for_each(|member| write_score(&mut call.reply, set.score(member)))
}

fn write_score(reply: &mut Reply, score: Option<f64>) -> Outcome {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}
