//! What the commands on hashes, sets and sorted sets share: counting, removing, listing and sampling members.

use crate::commands::engine::reply::Version;
use crate::commands::prelude::*;
use crate::values::{Keyed, Live, View};

/// A collection of unique names. In a hash each name has a value, and in a sorted set its value is a score.
pub(super) trait Members: Keyed {
    /// The option that asks for values as well as names, such as `WITHSCORES`. `None` if the type has no values.
    const VALUES_OPTION: Option<&str>;
    const REMOVE_EVENT: Event;

    fn name<'a>(element: &Self::Element<'a>) -> &'a [u8];

    /// Writes the element's value, or nothing if the type has no values.
    fn write_value(reply: &mut Reply, element: &Self::Element<'_>) -> Outcome;
}

pub(super) fn read_or_empty<'a, C: Members>(db: &'a mut Db, key: &[u8]) -> Result<View<'a, C>> {
    Ok(db.read(key)?.unwrap_or(View::Packed(&[])))
}

/// As `read_or_empty`, without the fields of a hash that have expired.
pub(super) fn live_or_empty<'a, C: Members>(db: &'a mut Db, key: &[u8]) -> Result<Live<'a, C>> {
    Ok(db.read_live(key)?.unwrap_or_default())
}

/// Handles `HLEN`, `SCARD` and `ZCARD`.
pub(super) fn count_members<C: Members>(call: &mut Call) -> Outcome {
    call.reply.integer(live_or_empty::<C>(call.db, call.args[1])?.len())
}

/// Handles `HDEL`, `SREM` and `ZREM`.
pub(super) fn remove_members<C: Members>(call: &mut Call) -> Outcome {
    call.db.edit::<C, _>(call.args[1], C::REMOVE_EVENT, |collection| {
        collection.read_ahead(call.args[2..].iter().copied());
        call.reply.integer(call.args[2..].iter().filter(|name| collection.remove(name)).count())
    })
}

/// Replies with an array of `len` members. Under RESP3 each name and its value form a nested array.
pub(super) fn write_members<'a, C: Members>(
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

/// Handles `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER`. Members may repeat only if the count is negative.
pub(super) fn random_members<C: Members>(call: &mut Call) -> Outcome {
    let &[_, key, count, ref options @ ..] = call.args else {
        let element = live_or_empty::<C>(call.db, call.args[1])?.picks().next();
        return call.reply.bulk_or_null(element.as_ref().map(C::name));
    };
    let (count, with_values) = parse_count(count, options, C::VALUES_OPTION)?;
    let Some(collection) = call.db.read_live::<C>(key)? else { return call.reply.array(0) };
    let wanted = count.unsigned_abs() as usize;
    let picks = if count < 0 { wanted } else { wanted.min(collection.len()) };
    if count < 0 {
        write_members::<C>(&mut call.reply, picks, collection.picks().take(picks), with_values)
    } else {
        write_members::<C>(&mut call.reply, picks, collection.sample(picks), with_values)
    }
}

/// Returns the count, and whether the client asked for values.
fn parse_count(count: &[u8], options: &[&[u8]], values_option: Option<&str>) -> Result<(i64, bool)> {
    if values_option.is_none() && !options.is_empty() {
        return Err(SYNTAX);
    }
    let count = integer_within(count, -i64::MAX, i64::MAX)?;
    match options {
        [] => Ok((count, false)),
        [option] if values_option.is_some_and(|name| is(option, name)) => {
            (count.abs() <= i64::MAX / 2).then_some((count, true)).ok_or(Error::fixed("ERR value is out of range"))
        }
        _ => Err(SYNTAX),
    }
}
