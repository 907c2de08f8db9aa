//! Unions, intersections and differences of sorted sets.

use crate::commands::prelude::*;
use crate::commands::types::algebra::{self, Aggregate, Operand, OperandTypes, Operation};
use crate::commands::types::members::write_members;
use crate::error::Purpose;
use crate::keyspace::CollectionBuilder;
use crate::number::double;
use crate::values::{Direction, SortedSet};

type Args<'a> = &'a [&'a [u8]];
type Builder<'a> = CollectionBuilder<'a, SortedSet>;

#[derive(Default)]
struct Options {
    aggregate: Aggregate,
    with_scores: bool,
}

pub(super) fn reply(call: &mut Call, operation: Operation) -> Outcome {
    let mut result = call.db.builder(Purpose::Serving);
    let Options { with_scores, .. } = combine(call, operation, false, &mut result)?;
    let (set, len) = (result.view(), result.view().len());
    call.db.run_yielding(|may_continue| {
        let members = set.range(0..len, Direction::Ascending).take_while(|_| may_continue());
        write_members::<SortedSet>(&mut call.reply, len, members, with_scores)
    })
}

pub(super) fn store(call: &mut Call, operation: Operation) -> Outcome {
    algebra::store(call, |call, result| combine(call, operation, true, result).map(drop))
}

pub(super) fn zintercard(call: &mut Call) -> Outcome {
    let (keys, options) = split_keys(call, 1)?;
    algebra::with_operands(call.db, keys, OperandTypes::AnySets, |operands| {
        call.reply.integer(algebra::intersection(operands, Aggregate::Sum).take(algebra::parse_limit(options)?).count())
    })
}

fn combine(call: &mut Call, operation: Operation, is_stored: bool, result: &mut Builder) -> Result<Options> {
    let (keys, options) = split_keys(call, if is_stored { 2 } else { 1 })?;
    let scratch = call.db.builder(Purpose::Serving);
    algebra::with_operands(call.db, keys, OperandTypes::AnySets, |mut operands| {
        let options = parse_options(options, &mut operands, operation, is_stored)?;
        let add = |(member, score): (&[u8], f64)| {
            let so_far = if operation == Operation::Union { result.view().score(member) } else { None };
            let score = so_far.map_or(score, |old| options.aggregate.apply(old, score));
            result.with_room(member.len())?.set(member, score);
            Ok::<_, Error>(())
        };
        match operation {
            Operation::Union => {
                // Add the scores in Redis's order, smallest set first, so that the sums round the same way.
                operands.sort_by_key(|operand| operand.size());
                operands.iter().flat_map(|operand| operand.iter()).try_for_each(add)?;
            }
            Operation::Intersection => algebra::intersection(operands, options.aggregate).try_for_each(add)?,
            Operation::Difference => algebra::difference(operands, scratch)?.try_for_each(add)?,
        }
        Ok(options)
    })
}

/// Returns the keys and the options that follow them. The argument at index `at` is the number of keys.
fn split_keys<'a>(call: &Call<'a, '_>, at: usize) -> Result<(Args<'a>, Args<'a>)> {
    let Ok(count @ 1..) = usize::try_from(integer(call.args[at])?) else {
        return Err(format!("ERR at least 1 input key is needed for '{}' command", call.name()).into());
    };
    call.args[at + 1..].split_at_checked(count).ok_or(SYNTAX)
}

/// Parses the options, and stores any `WEIGHTS` in `operands`.
fn parse_options(mut args: Args, operands: &mut [Operand], operation: Operation, is_stored: bool) -> Result<Options> {
    let (mut options, is_weighted) = (Options::default(), operation != Operation::Difference);
    while let Some(option) = args.split_off_first() {
        if is(option, "weights") && is_weighted {
            for (text, operand) in args.split_off(..operands.len()).ok_or(SYNTAX)?.iter().zip(&mut *operands) {
                operand.weight = double::parse(text).ok_or(Error::fixed("ERR weight value is not a float"))?;
            }
        } else if is(option, "aggregate") && is_weighted {
            use Aggregate::*;
            let choices = [("sum", Sum), ("min", Min), ("max", Max), ("count", Count)];
            options.aggregate = one_of(next_arg(&mut args)?, choices).ok_or(SYNTAX)?;
        } else if is(option, "withscores") && !is_stored {
            options.with_scores = true;
        } else {
            return Err(SYNTAX);
        }
    }
    operands.iter_mut().for_each(|operand| operand.ignores_scores = matches!(options.aggregate, Aggregate::Count));
    Ok(options)
}
