//! Intersections and differences, for sets and sorted sets alike. A plain set's members all score 1.

use either::Either;

use crate::commands::prelude::*;
use crate::error::Purpose;
use crate::keyspace::{Db, Draft, Entry, Pace};
use crate::values::{Collection, Keyed, Set, SortedSet, View};

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

/// Which types a command takes as operands.
#[derive(Clone, Copy, PartialEq)]
pub enum Accepts {
    Sets,
    SortedSetsToo,
}

/// How the weighted scores of one member are combined.
#[derive(Clone, Copy, Default)]
pub enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
}

impl Aggregate {
    pub fn apply(self, so_far: f64, score: f64) -> f64 {
        match self {
            Aggregate::Sum => or_zero(so_far + score),
            Aggregate::Min => so_far.min(score),
            Aggregate::Max => so_far.max(score),
        }
    }
}

/// Infinity times zero, and the sum of both infinities, count as zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
pub struct Operand<'a> {
    members: Either<View<'a, Set>, View<'a, SortedSet>>,
    pub weight: f64,
    pace: Pace<'a>,
}

impl<'a> Operand<'a> {
    fn of(entry: Option<Entry<'a>>, accepts: Accepts, pace: Pace<'a>) -> Result<Operand<'a>> {
        let members = match entry {
            None => Either::Left(View::Packed(&[])),
            Some(entry) if accepts == Accepts::Sets || entry.kind() == Set::KIND => Either::Left(entry.view()?),
            Some(entry) => Either::Right(entry.view()?),
        };
        Ok(Operand { members, weight: 1.0, pace })
    }

    pub fn size(self) -> usize {
        either::for_both!(self.members, members => members.len())
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], f64)> {
        let members = self.members.map_either(|set| set.iter().map(|member| (member, 1.0)), View::iter);
        members.take_while(move |_| (self.pace)()).map(move |(member, score)| (member, or_zero(score * self.weight)))
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        // It only counts as work here. The walk that this is part of ends if it should.
        (self.pace)();
        let score = self.members.either(|set| set.contains(member).then_some(1.0), |sorted| sorted.score(member));
        score.map(|score| score * self.weight)
    }
}

/// An absent key is an empty set.
pub fn with_operands<T>(
    db: &mut Db,
    keys: &[&[u8]],
    accepts: Accepts,
    act: impl FnOnce(Vec<Operand>) -> Result<T>,
) -> Result<T> {
    db.reserve(keys.len() * size_of::<Operand>())?;
    db.with_entries(keys, |entries, pace| {
        act(entries.iter().map(|&entry| Operand::of(entry, accepts, pace)).collect::<Result<_>>()?)
    })
}

/// The members that all operands have.
pub fn intersection<'a>(mut operands: Vec<Operand<'a>>, how: Aggregate) -> impl Iterator<Item = (&'a [u8], f64)> {
    operands.sort_by_key(|operand| operand.size());
    operands[0].iter().filter_map(move |(member, score)| {
        let combine = |so_far, other: &Operand| Some(how.apply(so_far, other.score(member)?));
        Some((member, operands[1..].iter().try_fold(score, combine)?))
    })
}

/// The members that only the first operand has. `merged` is working space.
pub fn difference<'a>(
    mut operands: Vec<Operand<'a>>,
    mut merged: Draft<Set>,
) -> Result<impl Iterator<Item = (&'a [u8], f64)>> {
    let first = operands.swap_remove(0);
    // Asking many small operands about every member would cost more than merging them once.
    let is_small = |other: &Operand| other.size() < first.size() / 4;
    if operands.iter().filter(|other| is_small(other)).count() > 1 {
        for other in operands.extract_if(.., |other| is_small(other)) {
            add_all(&mut merged, other.iter())?;
        }
    }
    Ok(first.iter().filter(move |(member, _)| {
        !merged.view().contains(member) && operands.iter().all(|other| other.score(member).is_none())
    }))
}

pub fn add_all<'a>(set: &mut Draft<Set>, elements: impl Iterator<Item = (&'a [u8], f64)>) -> Outcome {
    for (member, _) in elements {
        set.with_room(member.len())?.add(member);
    }
    Ok(())
}

/// Stores what `build` makes at the command's first key, and replies with its size. The event is the command's name.
pub fn store<C: Keyed>(call: &mut Call, build: impl FnOnce(&mut Call, &mut Draft<C>) -> Outcome) -> Outcome {
    let mut result = call.db.draft(Purpose::Data);
    build(call, &mut result)?;
    let len = result.view().len();
    call.db.replace(call.args[1], result.finish(), Attributes::default(), Event(call.name()))?;
    call.reply.integer(len)
}

/// Reads the options of `SINTERCARD` and `ZINTERCARD`: how far to count.
pub fn limit(options: &[&[u8]]) -> Result<usize> {
    options.chunks(2).try_fold(usize::MAX, |_, option| match *option {
        [name, limit] if is(name, "limit") => {
            let limit = at_least(0, limit, "ERR LIMIT can't be negative")?;
            Ok(if limit == 0 { usize::MAX } else { limit })
        }
        _ => Err(SYNTAX),
    })
}
