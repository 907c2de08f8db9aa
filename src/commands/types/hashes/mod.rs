//! Commands on hashes. Those that take a `FIELDS` list are in `deadlines`.

mod arguments;
mod deadlines;

use super::arithmetic;
use super::deadlines::TimeFormat::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::members::{Members, count_members, live_or_empty, random_members, remove_members};
use super::scan::scan_members;
use crate::commands::prelude::*;
use crate::values::Hash;
use deadlines::{HSET, get_fields, hexpire, hgetdel, hgetex, hpersist, hsetex, httl};

pub const COMMANDS: &[Command] = &[
    command("hdel", -3, &[WRITE, FAST], Keys::FIRST, remove_members::<Hash>).uses([DELETE]),
    command("hexists", 3, &[READ, FAST], Keys::FIRST, hexists).uses([INSPECT]),
    command("hexpire", -6, &[WRITE, FAST], Keys::FIRST, |call| hexpire(call, Seconds)).uses([UPDATE]),
    command("hexpireat", -6, &[WRITE, FAST], Keys::FIRST, |call| hexpire(call, UnixSeconds)).uses([UPDATE]),
    command("hexpiretime", -5, &[READ, FAST], Keys::FIRST, |call| httl(call, UnixSeconds)),
    command("hget", 3, &[READ, FAST], Keys::FIRST, hget),
    command("hgetall", 2, &[READ], Keys::FIRST, hgetall),
    command("hgetdel", -5, &[WRITE, FAST], Keys::FIRST, hgetdel).uses([TAKE]),
    command("hgetex", -5, &[WRITE, FAST], Keys::FIRST, hgetex),
    command("hincrby", 4, &[GROW, FAST], Keys::FIRST, hincrby),
    command("hincrbyfloat", 4, &[GROW, FAST], Keys::FIRST, hincrbyfloat),
    command("hkeys", 2, &[READ], Keys::FIRST, hkeys),
    command("hlen", 2, &[READ, FAST], Keys::FIRST, count_members::<Hash>).uses([INSPECT]),
    command("hmget", -3, &[READ, FAST], Keys::FIRST, hmget),
    command("hmset", -4, &[GROW, FAST], Keys::FIRST, hmset).uses([UPDATE]),
    command("hpersist", -5, &[WRITE, FAST], Keys::FIRST, hpersist).uses([UPDATE]),
    command("hpexpire", -6, &[WRITE, FAST], Keys::FIRST, |call| hexpire(call, Millis)).uses([UPDATE]),
    command("hpexpireat", -6, &[WRITE, FAST], Keys::FIRST, |call| hexpire(call, UnixMillis)).uses([UPDATE]),
    command("hpexpiretime", -5, &[READ, FAST], Keys::FIRST, |call| httl(call, UnixMillis)),
    command("hpttl", -5, &[READ, FAST], Keys::FIRST, |call| httl(call, Millis)),
    command("hrandfield", -2, &[READ], Keys::FIRST, random_members::<Hash>),
    command("hscan", -3, &[READ, LENGTHY], Keys::FIRST, scan_members::<Hash>),
    command("hset", -4, &[GROW, FAST], Keys::FIRST, hset).uses([UPDATE]),
    command("hsetex", -6, &[GROW, FAST], Keys::FIRST, hsetex).uses([UPDATE]),
    command("hsetnx", 4, &[GROW, FAST], Keys::FIRST, hsetnx).uses([INSERT]),
    command("hstrlen", 3, &[READ, FAST], Keys::FIRST, hstrlen).uses([INSPECT]),
    command("httl", -5, &[READ, FAST], Keys::FIRST, |call| httl(call, Seconds)),
    command("hvals", 2, &[READ], Keys::FIRST, hvals),
];

impl Members for Hash {
    const VALUES_OPTION: Option<&str> = Some("withvalues");
    const REMOVE_EVENT: Event = Event("hdel");

    fn name<'a>((field, _): &Self::Element<'a>) -> &'a [u8] {
        field
    }

    fn write_value(reply: &mut Reply, (_, value): &Self::Element<'_>) -> Outcome {
        reply.bulk(value)
    }
}

fn hget(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(live_or_empty::<Hash>(call.db, call.args[1])?.get(call.args[2]))
}

fn hexists(call: &mut Call) -> Outcome {
    call.reply.integer(live_or_empty::<Hash>(call.db, call.args[1])?.contains(call.args[2]))
}

fn hstrlen(call: &mut Call) -> Outcome {
    call.reply.integer(live_or_empty::<Hash>(call.db, call.args[1])?.get(call.args[2]).map_or(0, <[u8]>::len))
}

fn hmget(call: &mut Call) -> Outcome {
    get_fields(call, &call.args[2..])
}

fn hgetall(call: &mut Call) -> Outcome {
    let hash = live_or_empty::<Hash>(call.db, call.args[1])?;
    call.reply.map(hash.len())?;
    hash.iter().try_for_each(|(field, value)| call.reply.bulk(field).and_then(|()| call.reply.bulk(value)))
}

fn hkeys(call: &mut Call) -> Outcome {
    let hash = live_or_empty::<Hash>(call.db, call.args[1])?;
    call.reply.array(hash.len())?;
    hash.iter().try_for_each(|(field, _)| call.reply.bulk(field))
}

fn hvals(call: &mut Call) -> Outcome {
    let hash = live_or_empty::<Hash>(call.db, call.args[1])?;
    call.reply.array(hash.len())?;
    hash.iter().try_for_each(|(_, value)| call.reply.bulk(value))
}

fn hset(call: &mut Call) -> Outcome {
    let added = set_fields(call)?;
    call.reply.integer(added)
}

fn hmset(call: &mut Call) -> Outcome {
    set_fields(call)?;
    call.reply.ok()
}

/// Returns how many of the fields are new.
fn set_fields(call: &mut Call) -> Result<usize> {
    let pairs = call.pairs_from(2)?;
    call.db.edit::<Hash, _>(call.args[1], HSET, |hash| {
        hash.read_ahead(pairs.iter().map(|&[field, _]| field));
        Ok(pairs.iter().filter(|[field, value]| hash.set(field, value)).count())
    })
}

fn hsetnx(call: &mut Call) -> Outcome {
    let (field, value) = (call.args[2], call.args[3]);
    call.db.edit::<Hash, _>(call.args[1], HSET, |hash| {
        call.reply.integer(!hash.live().contains(field) && hash.set(field, value))
    })
}

fn hincrby(call: &mut Call) -> Outcome {
    let (field, increment) = (call.args[2], integer(call.args[3])?);
    call.db.edit::<Hash, _>(call.args[1], Event("hincrby"), |hash| {
        let number = hash.live().get(field).map_or(Ok(0), integer);
        let number = number.or(Err(Error::fixed("ERR hash value is not an integer")))?;
        let sum = arithmetic::add_integers(number, increment)?;
        hash.update(field, itoa::Buffer::new().format(sum).as_bytes());
        call.reply.integer(sum)
    })
}

fn hincrbyfloat(call: &mut Call) -> Outcome {
    let (field, increment) = (call.args[2], arithmetic::long_double(call.args[3])?);
    if !increment.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    call.db.edit::<Hash, _>(call.args[1], Event("hincrbyfloat"), |hash| {
        let number = hash.live().get(field).map(arithmetic::long_double).transpose();
        let sum = arithmetic::add_floats(number.or(Err(Error::fixed("ERR hash value is not a float")))?, increment)?;
        call.reply.bulk(&sum)?;
        hash.update(field, sum.as_bytes());
        Ok(())
    })
}
