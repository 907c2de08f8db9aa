//! What the commands on hashes, sets and sorted sets share: counting, removing, replying and picking members.

use crate::commands::engine::reply::Version;
use crate::commands::prelude::*;
use crate::keyspace::Db;
use crate::values::{Keyed, View};

/// A collection of named members, which may each have a value.
pub trait Members: Keyed {
    /// The option that asks for the values beside the names, if there are values.
    const WITH_VALUES: Option<&str>;
    const REMOVAL: Event;

    fn name<'a>(element: &Self::Element<'a>) -> &'a [u8];

    /// Writes nothing if there are no values.
    fn write_value(reply: &mut Reply, element: &Self::Element<'_>) -> Outcome;
}

/// An absent collection reads as an empty one.
pub fn read<'a, C: Members>(db: &'a mut Db, key: &[u8]) -> Result<View<'a, C>> {
    Ok(db.read(key)?.unwrap_or(View::Packed(&[])))
}

/// The handler of `HLEN` and its kin.
pub fn count_members<C: Members>(call: &mut Call) -> Outcome {
    call.reply.integer(read::<C>(call.db, call.args[1])?.len())
}

/// The handler of `HDEL` and its kin.
pub fn remove_members<C: Members>(call: &mut Call) -> Outcome {
    call.db.edit::<C, _>(call.args[1], C::REMOVAL, |collection| {
        call.reply.integer(call.args[2..].iter().filter(|name| collection.remove(name)).count())
    })
}

/// Replies with an array of `len` members. Under RESP3 a name and its value are an array of their own.
pub fn write_members<'a, C: Members>(
    reply: &mut Reply,
    len: usize,
    mut elements: impl Iterator<Item = C::Element<'a>>,
    with_values: bool,
) -> Outcome {
    let is_nested = with_values && reply.version == Version::Resp3;
    reply.array(if with_values && !is_nested { 2 * len } else { len })?;
    elements.try_for_each(|element| {
        if is_nested {
            reply.array(2)?;
        }
        reply.bulk(C::name(&element))?;
        if with_values { C::write_value(reply, &element) } else { Ok(()) }
    })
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
    if count < 0 {
        write_members::<C>(&mut call.reply, picks, (0..picks).filter_map(|_| collection.random()), with_values)
    } else {
        write_members::<C>(&mut call.reply, picks, collection.sample(picks), with_values)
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
