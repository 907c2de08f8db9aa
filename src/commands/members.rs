//! What the commands on hashes, sets and sorted sets share: how a member is replied, and picking some at random.

use super::prelude::*;
use super::reply::{Reply, Version};
use crate::values::Keyed;

/// A collection of named members, which may each have a value.
pub trait Members: Keyed {
    /// The option that asks for the values beside the names, if there are values.
    const WITH_VALUES: Option<&str>;

    fn name<'a>(element: &Self::Element<'a>) -> &'a [u8];

    /// Writes nothing if there are no values.
    fn write_value(reply: &mut Reply, element: &Self::Element<'_>) -> Outcome;
}

/// The handler of `HRANDFIELD` and its kin. A positive count gives distinct members; a negative one may repeat them.
pub fn random_members<C: Members>(call: &mut Call) -> Outcome {
    let &[_, key, count, ref options @ ..] = call.args else {
        let element = call.db.read::<C>(call.args[1])?.and_then(|collection| collection.random());
        return call.reply.bulk_or_null(element.as_ref().map(C::name));
    };
    let (count, with_values) = parse_count(count, options, C::WITH_VALUES)?;
    let Some(collection) = call.db.read::<C>(key)? else { return call.reply.array(0) };
    let wanted = count.unsigned_abs() as usize;
    let picks = if count < 0 { wanted } else { wanted.min(collection.len()) };
    let is_nested = with_values && call.reply.version == Version::Resp3;
    call.reply.array(if with_values && !is_nested { 2 * picks } else { picks })?;
    let write = |element| {
        if is_nested {
            call.reply.array(2)?;
        }
        call.reply.bulk(C::name(&element))?;
        if with_values { C::write_value(&mut call.reply, &element) } else { Ok(()) }
    };
    if count < 0 {
        (0..picks).filter_map(|_| collection.random()).try_for_each(write)
    } else {
        collection.sample(picks).try_for_each(write)
    }
}

/// The count, and whether values are wanted.
fn parse_count(count: &[u8], options: &[&[u8]], with_values: Option<&str>) -> Result<(i64, bool)> {
    if with_values.is_none() && !options.is_empty() {
        return Err(SYNTAX);
    }
    let count = integer_within(count, -i64::MAX, i64::MAX)?;
    match options {
        [] => Ok((count, false)),
        [option] if with_values.is_some_and(|name| is(option, name)) => {
            if count.abs() <= i64::MAX / 2 {
                Ok((count, true))
            } else {
                Err(Error::fixed("ERR value is out of range"))
            }
        }
        _ => Err(SYNTAX),
    }
}
