//! Set operations that sets and sorted sets share. Every member of a plain set counts as having the score 1.

use either::Either;

use crate::commands::prelude::*;
use crate::error::Purpose;
use crate::keyspace::{CollectionBuilder, Entry, YieldFn};
use crate::values::{Collection, Keyed, Set, SortedSet, View};

/// A member and its score.
type Scored<'a> = (&'a [u8], f64);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

/// Whether a command accepts only plain sets as operands, or sorted sets as well.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OperandTypes {
    Sets,
    AnySets,
}

/// How the weighted scores of one member are combined.
#[derive(Clone, Copy, Default)]
pub(super) enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
    /// The sum of the weights alone.
    Count,
}

impl Aggregate {
    pub fn apply(self, so_far: f64, score: f64) -> f64 {
        match self {
            Aggregate::Sum | Aggregate::Count => nan_to_zero(so_far + score),
            Aggregate::Min => so_far.min(score),
            Aggregate::Max => so_far.max(score),
        }
    }
}

/// NaN comes from infinity times zero, or from adding opposite infinities. Redis counts both as zero.
fn nan_to_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
pub(super) struct Operand<'a> {
    members: Either<View<'a, Set>, View<'a, SortedSet>>,
    pub weight: f64,
    /// Whether every member counts as having the score 1.
    pub ignores_scores: bool,
    may_continue: YieldFn<'a>,
}

impl<'a> Operand<'a> {
    fn of(entry: Option<Entry<'a>>, types: OperandTypes, may_continue: YieldFn<'a>) -> Result<Operand<'a>> {
        let members = match entry {
            None => Either::Left(View::Packed(&[])),
            Some(entry) if types == OperandTypes::Sets || entry.kind() == Set::KIND => Either::Left(entry.view()?),
            Some(entry) => Either::Right(entry.view()?),
        };
        Ok(Operand { members, weight: 1.0, ignores_scores: false, may_continue })
    }

    pub fn size(self) -> usize {
        either::for_both!(self.members, members => members.len())
    }

    pub fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        let members = self.members.map_either(|set| set.iter().map(|member| (member, 1.0)), View::iter);
        let members = members.take_while(move |_| (self.may_continue)());
        members.map(move |(member, score)| (member, nan_to_zero(self.weighted(score))))
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        // This only counts the lookup as work. The `iter` that drives the lookups is what stops when told to.
        (self.may_continue)();
        let score = self.members.either(|set| set.contains(member).then_some(1.0), |sorted| sorted.score(member));
        score.map(|score| self.weighted(score))
    }

    fn weighted(self, score: f64) -> f64 {
        if self.ignores_scores { self.weight } else { score * self.weight }
    }
}

/// Calls `compute` with an operand for each of `keys`. A missing key is an empty set.
pub(super) fn with_operands<T>(
    db: &mut Db,
    keys: &[&[u8]],
    types: OperandTypes,
    compute: impl FnOnce(Vec<Operand>) -> Result<T>,
) -> Result<T> {
    db.reserve(keys.len() * size_of::<Operand>())?;
    db.with_entries(keys, |entries, may_continue| {
        compute(entries.iter().map(|&entry| Operand::of(entry, types, may_continue)).collect::<Result<_>>()?)
    })
}

pub(super) fn intersection(mut operands: Vec<Operand<'_>>, aggregate: Aggregate) -> impl Iterator<Item = Scored<'_>> {
    operands.sort_by_key(|operand| operand.size());
    operands[0].iter().filter_map(move |(member, score)| {
        let combine = |so_far, other: &Operand| Some(aggregate.apply(so_far, other.score(member)?));
        Some((member, operands[1..].iter().try_fold(score, combine)?))
    })
}

/// Returns the members that only the first operand has. `scratch` must be empty.
pub(super) fn difference<'a>(
    mut operands: Vec<Operand<'a>>,
    mut scratch: CollectionBuilder<Set>,
) -> Result<impl Iterator<Item = Scored<'a>>> {
    let first = operands.swap_remove(0);
    // Merging the small operands once is cheaper than looking every member up in each of them.
    let is_small = |other: &Operand| other.size() < first.size() / 4;
    if operands.iter().filter(|other| is_small(other)).count() > 1 {
        for other in operands.extract_if(.., |other| is_small(other)) {
            add_all(&mut scratch, other.iter())?;
        }
    }
    Ok(first.iter().filter(move |(member, _)| {
        !scratch.view().contains(member) && operands.iter().all(|other| other.score(member).is_none())
    }))
}

pub(super) fn add_all<'a>(set: &mut CollectionBuilder<Set>, elements: impl Iterator<Item = Scored<'a>>) -> Outcome {
    for (member, _) in elements {
        set.with_room(member.len())?.add(member);
    }
    Ok(())
}

/// Stores the result of `build` at the first key and replies with its size. The event is named after the command.
pub(super) fn store<C: Keyed>(
    call: &mut Call,
    build: impl FnOnce(&mut Call, &mut CollectionBuilder<C>) -> Outcome,
) -> Outcome {
    let mut result = call.db.builder(Purpose::Data);
    build(call, &mut result)?;
    let len = result.view().len();
    call.db.replace(call.args[1], result.finish(), Attributes::default(), Event(call.name()))?;
    call.reply.integer(len)
}

/// Parses the `LIMIT` option of `SINTERCARD` and `ZINTERCARD`.
pub(super) fn parse_limit(options: &[&[u8]]) -> Result<usize> {
    options.chunks(2).try_fold(usize::MAX, |_, option| match *option {
        [name, limit] if is(name, "limit") => at_least(0, limit, "ERR LIMIT can't be negative").map(zero_as_unlimited),
        _ => Err(SYNTAX),
    })
}
