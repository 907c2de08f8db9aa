//! Commands on strings. Writing a value clears its memcached flags, and keeps its deadline wherever Redis does.

use super::comparisons::{self, Comparison};
use super::deadlines::{self, TimeFormat};
use super::set_options::{SetOptions, TtlOption};
use super::{arithmetic, lcs};
use crate::commands::prelude::*;
use crate::time::Deadline;

const PAIRS: Keys = Keys::Range { first: 1, last: -1, step: 2 };

pub const COMMANDS: &[Command] = &[
    command("append", 3, &[GROW, FAST], Keys::FIRST, append).uses([INSERT]),
    command("decr", 2, &[GROW, FAST], Keys::FIRST, |call| add(call, -1)),
    command("decrby", 3, &[GROW, FAST], Keys::FIRST, decrby),
    command("delex", -2, &[WRITE, FAST], Keys::FIRST, comparisons::delex)
        .uses_at_most(DELETE, comparisons::delex_key_flags),
    command("delifeq", 3, &[WRITE, FAST], Keys::FIRST, comparisons::delifeq).uses([REMOVE]),
    command("digest", 2, &[READ, FAST], Keys::FIRST, comparisons::digest),
    command("get", 2, &[READ, FAST], Keys::FIRST, get),
    command("getdel", 2, &[WRITE, FAST], Keys::FIRST, getdel).uses([TAKE]),
    command("getex", -2, &[WRITE, FAST], Keys::FIRST, getex),
    command("getrange", 4, &[READ], Keys::FIRST, getrange),
    command("getset", 3, &[GROW, FAST], Keys::FIRST, getset),
    command("incr", 2, &[GROW, FAST], Keys::FIRST, |call| add(call, 1)),
    command("incrby", 3, &[GROW, FAST], Keys::FIRST, |call| add(call, integer(call.args[2])?)),
    command("incrbyfloat", 3, &[GROW, FAST], Keys::FIRST, incrbyfloat),
    command("lcs", -3, &[READ, LENGTHY], Keys::FIRST_TWO, lcs::lcs),
    command("mget", -2, &[READ, FAST], Keys::ALL, mget),
    command("mset", -3, &[GROW], PAIRS, mset).uses([OVERWRITE]),
    command("msetex", -4, &[GROW], Keys::Found(msetex_keys), msetex).uses([OVERWRITE]),
    command("msetnx", -3, &[GROW], PAIRS, msetnx).uses([CREATE]),
    command("psetex", 4, &[GROW, Flags::BRIEF], Keys::FIRST, |call| setex(call, TimeFormat::Millis)).uses([OVERWRITE]),
    command("set", -3, &[GROW, Flags::BRIEF], Keys::FIRST, set).uses_at_most(MODIFY, set_key_flags),
    command("setex", 4, &[GROW, Flags::BRIEF], Keys::FIRST, |call| setex(call, TimeFormat::Seconds)).uses([OVERWRITE]),
    command("setnx", 3, &[GROW, FAST], Keys::FIRST, msetnx).uses([CREATE]),
    command("setrange", 4, &[GROW], Keys::FIRST, setrange).uses([UPDATE]),
    command("strlen", 2, &[READ, FAST], Keys::FIRST, strlen).uses([INSPECT]),
    command("substr", 4, &[READ], Keys::FIRST, getrange),
];

/// As in Redis, a word counts even where it is another option's argument, which can only ask for more rights.
fn set_key_flags(args: &[&[u8]]) -> KeyFlags {
    let has = |test: fn(&[u8]) -> bool| args[3..].iter().any(|arg| test(arg));
    match (has(|arg| is(arg, "get")), has(|arg| Comparison::from_option(arg).is_some())) {
        (true, _) => MODIFY,
        (false, true) => UPDATE,
        (false, false) => OVERWRITE,
    }
}

fn get(call: &mut Call) -> Outcome {
    if call.db.has_unloadable_values() && get_without_loading(call)? {
        return Ok(());
    }
    call.reply.bulk_or_null(call.db.string(call.args[1])?)
}

/// Copies a long string from disk straight into the reply. Returns false, with no reply, for any other key.
#[cold]
fn get_without_loading(call: &mut Call) -> Result<bool> {
    let (start, mut is_copied) = (call.reply.mark(), false);
    call.reply.bulk_in_place(|out| call.db.copy_long_string(call.args[1], out).map(|outcome| is_copied = outcome))?;
    if !is_copied {
        call.reply.truncate(start);
    }
    Ok(is_copied)
}

fn mget(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len() - 1)?;
    for key in &call.args[1..] {
        call.reply.bulk_or_null(call.db.get(key)?.and_then(|entry| entry.string().ok()))?;
    }
    Ok(())
}

fn getdel(call: &mut Call) -> Outcome {
    get(call)?;
    call.db.remove(call.args[1], Event::DEL).map(drop)
}

fn getset(call: &mut Call) -> Outcome {
    get(call)?;
    call.db.set(call.args[1], call.args[2], Attributes::default(), Event::SET)
}

fn strlen(call: &mut Call) -> Outcome {
    call.reply.integer(call.db.string(call.args[1])?.map_or(0, <[u8]>::len))
}

fn getrange(call: &mut Call) -> Outcome {
    let (first, last) = (integer(call.args[2])?, integer(call.args[3])?);
    let value = call.db.string(call.args[1])?.unwrap_or_default();
    if last < first && first < 0 {
        return call.reply.bulk("");
    }
    let len = value.len() as i64;
    let [first, last] = [first, last].map(|index| (if index < 0 { len + index } else { index }).clamp(0, len) as usize);
    call.reply.bulk(value.get(first..value.len().min(last + 1)).unwrap_or_default())
}

fn getex(call: &mut Call) -> Outcome {
    let (key, mut options, mut ttl) = (call.args[1], &call.args[2..], None);
    while let Some(option) = options.split_off_first() {
        ttl = Some(TtlOption::parse(option, &mut options, "persist", ttl)?);
    }
    call.db.refresh_time();
    let Some(value) = call.db.string(key)? else { return call.reply.null() };
    call.reply.bulk(value)?;
    match ttl {
        None => Ok(()),
        Some(TtlOption::KeepOrPersist) => deadlines::clear_deadline(call.db, key).map(drop),
        Some(TtlOption::Expire(format, time)) => {
            let deadline = format.positive_deadline(time, call)?;
            deadlines::set_deadline(call.db, key, deadline)
        }
    }
}

fn set(call: &mut Call) -> Outcome {
    let &[_, key, value] = call.args else { return set_with_options(call) };
    call.db.set(key, value, Attributes::default(), Event::SET)?;
    call.reply.ok()
}

/// This is never inlined, so that a plain `SET` pays nothing for it.
#[inline(never)]
fn set_with_options(call: &mut Call) -> Outcome {
    let (key, options) = (call.args[1], SetOptions::parse(&call.args[3..])?);
    call.db.refresh_time();
    let new_deadline = options.new_deadline(call)?;
    if options.get {
        get(call)?;
    }
    if !options.allow(call.db, key)? {
        return if options.get { Ok(()) } else { call.reply.null() };
    }
    let deadline = new_deadline.or(options.kept_deadline(call.db, key)?);
    call.db.set(key, call.args[2], Attributes::with_deadline(deadline), Event::SET)?;
    if new_deadline.is_some() {
        call.db.add_event(key, Event::EXPIRE)?;
    }
    if options.get { Ok(()) } else { call.reply.ok() }
}

fn setex(call: &mut Call, format: TimeFormat) -> Outcome {
    call.db.refresh_time();
    let deadline = format.positive_deadline(call.args[2], call)?;
    call.db.set(call.args[1], call.args[3], Attributes::with_deadline(Some(deadline)), Event::SET)?;
    call.db.add_event(call.args[1], Event::EXPIRE)?;
    call.reply.ok()
}

fn mset(call: &mut Call) -> Outcome {
    set_all(call.db, call.pairs_from(1)?)?;
    call.reply.ok()
}

fn msetnx(call: &mut Call) -> Outcome {
    let pairs = call.pairs_from(1)?;
    for [key, _] in pairs {
        if call.db.metadata(key)?.is_some() {
            return call.reply.integer(0);
        }
    }
    set_all(call.db, pairs)?;
    call.reply.integer(1)
}

/// Returns the pairs of `MSETEX` and the options that follow them.
fn split_pairs<T: AsRef<[u8]>>(args: &[T]) -> Result<(&[[T; 2]], &[T])> {
    let count =
        integer_within(args[1].as_ref(), 1, i32::MAX.into()).or(Err(Error::fixed("ERR invalid numkeys value")))?;
    let parts = args[2..].split_at_checked(2 * count as usize);
    let (pairs, options) = parts.ok_or(Error::fixed("ERR wrong number of key-value pairs"))?;
    Ok((pairs.as_chunks().0, options))
}

fn msetex_keys(args: &[&[u8]]) -> KeyPositions {
    KeyPositions { single: None, run: 2..2 + split_pairs(args).map_or(0, |(pairs, _)| 2 * pairs.len()), step: 2 }
}

fn msetex(call: &mut Call) -> Outcome {
    let (pairs, options) = split_pairs(call.args)?;
    let options = SetOptions::parse_for_many(options)?;
    call.db.refresh_time();
    let new_deadline = options.new_deadline(call)?;
    for [key, _] in pairs {
        if !options.allow(call.db, key)? {
            return call.reply.integer(0);
        }
    }
    // Unlike for `SET`, Redis reports the deadline before the value.
    let [first, second] =
        if new_deadline.is_some() { [Event::EXPIRE, Event::SET] } else { [Event::SET, Event::UNNAMED] };
    for [key, value] in pairs {
        let deadline = new_deadline.or(options.kept_deadline(call.db, key)?);
        call.db.set(key, value, Attributes::with_deadline(deadline), first)?;
        call.db.add_event(key, second)?;
    }
    call.reply.integer(1)
}

fn set_all(db: &mut Db, pairs: &[[&[u8]; 2]]) -> Outcome {
    pairs.iter().try_for_each(|[key, value]| db.set(key, value, Attributes::default(), Event::SET))
}

/// Returns the string at `key`, and the deadline that the caller must keep when it writes the new value.
pub(super) fn read_for_update<'a>(db: &'a mut Db, key: &[u8]) -> Result<(Option<&'a [u8]>, Option<Deadline>)> {
    let Some(entry) = db.get(key)? else { return Ok((None, None)) };
    Ok((Some(entry.string()?), entry.attributes().deadline))
}

/// Writes each of `patches` at its offset, and sends `event` once. The offsets must be in ascending order.
pub(super) fn patch_all(
    db: &mut Db,
    key: &[u8],
    patches: &[(usize, impl AsRef<[u8]>)],
    deadline: Option<Deadline>,
    mut event: Event,
) -> Outcome {
    // Only the last patch can lengthen the string and so fail. Write it first, while nothing has changed yet.
    for (offset, bytes) in patches.iter().rev() {
        db.patch(key, *offset, bytes.as_ref(), Attributes::with_deadline(deadline), event)?;
        event = Event::UNNAMED;
    }
    Ok(())
}

fn append(call: &mut Call) -> Outcome {
    let (value, deadline) = read_for_update(call.db, call.args[1])?;
    let (end, attributes) = (value.map_or(0, <[u8]>::len), Attributes::with_deadline(deadline));
    call.reply.integer(call.db.patch(call.args[1], end, call.args[2], attributes, Event("append"))?)
}

fn setrange(call: &mut Call) -> Outcome {
    let (key, bytes) = (call.args[1], call.args[3]);
    let offset = usize::try_from(integer(call.args[2])?).or(Err(Error::fixed("ERR offset is out of range")))?;
    if bytes.is_empty() {
        return strlen(call);
    }
    let (_, deadline) = read_for_update(call.db, key)?;
    call.reply.integer(call.db.patch(key, offset, bytes, Attributes::with_deadline(deadline), Event("setrange"))?)
}

fn decrby(call: &mut Call) -> Outcome {
    add(call, integer(call.args[2])?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?)
}

fn add(call: &mut Call, increment: i64) -> Outcome {
    let (value, deadline) = read_for_update(call.db, call.args[1])?;
    let sum = arithmetic::add_integers(value.map_or(Ok(0), integer)?, increment)?;
    let mut digits = itoa::Buffer::new();
    call.db.set(call.args[1], digits.format(sum).as_bytes(), Attributes::with_deadline(deadline), Event("incrby"))?;
    call.reply.integer(sum)
}

fn incrbyfloat(call: &mut Call) -> Outcome {
    let (value, deadline) = read_for_update(call.db, call.args[1])?;
    let sum = arithmetic::add_floats(
        value.map(arithmetic::long_double).transpose()?,
        arithmetic::long_double(call.args[2])?,
    )?;
    call.reply.bulk(&sum)?;
    call.db.set(call.args[1], sum.as_bytes(), Attributes::with_deadline(deadline), Event("incrbyfloat"))
}
