//! Commands that find, delete, rename and copy keys of any type.

use crate::commands::prelude::*;
use crate::commands::types::scan::{ScanOptions, finish_page, parse_cursor, parse_pattern};
use crate::glob::Matcher;
use crate::keyspace::{Database, KeyPattern};

pub const COMMANDS: &[Command] = &[
    command("copy", -3, &[GROW, LENGTHY], Keys::FIRST_TWO, copy).uses([ACCESS, OVERWRITE]),
    command("del", -2, &[WRITE], Keys::ALL, del).uses([REMOVE]),
    command("exists", -2, &[READ, FAST], Keys::ALL, |call| count_keys(call, exists)).uses([INSPECT]),
    command("keys", 2, &[READ, Flags::WHOLE_KEYSPACE, LENGTHY], Keys::None, keys).category(DANGEROUS),
    command("move", 3, &[WRITE, FAST], Keys::FIRST, move_key),
    command("randomkey", 1, &[READ, Flags::WHOLE_KEYSPACE], Keys::None, randomkey),
    command("rename", 3, &[WRITE], Keys::FIRST_TWO, rename).uses([TAKE, OVERWRITE]),
    command("renamenx", 3, &[WRITE, FAST], Keys::FIRST_TWO, renamenx).uses([TAKE, CREATE]),
    command("scan", -2, &[READ, LENGTHY], Keys::None, scan),
    command("touch", -2, &[READ, FAST], Keys::ALL, touch).uses([INSPECT]),
    command("type", 2, &[READ, FAST], Keys::FIRST, type_of).uses([INSPECT]),
    command("unlink", -2, &[WRITE, FAST], Keys::ALL, del).uses([REMOVE]),
];

const SAME_KEY: Error = Error::fixed("ERR source and destination objects are the same");

fn exists(db: &mut Db, key: &[u8]) -> Result<bool> {
    Ok(db.metadata(key)?.is_some())
}

/// Runs `action` on each key, and replies with how many times it returned true.
fn count_keys(call: &mut Call, action: impl Fn(&mut Db, &[u8]) -> Result<bool>) -> Outcome {
    let count: Result<usize> = call.args[1..].iter().map(|key| action(call.db, key).map(usize::from)).sum();
    call.reply.integer(count?)
}

/// This counts as a use even under `CLIENT NO-TOUCH`.
fn touch(call: &mut Call) -> Outcome {
    let no_touch = call.db.set_no_touch(false);
    let outcome = count_keys(call, |db, key| Ok(db.get(key)?.is_some()));
    call.db.set_no_touch(no_touch);
    outcome
}

fn del(call: &mut Call) -> Outcome {
    count_keys(call, |db, key| db.remove(key, Event::DEL))
}

fn type_of(call: &mut Call) -> Outcome {
    call.reply.status(call.db.metadata(call.args[1])?.map_or("none", |meta| meta.kind.name()))
}

fn randomkey(call: &mut Call) -> Outcome {
    let key = call.random_key()?;
    call.reply.bulk_or_null(key)
}

fn rename(call: &mut Call) -> Outcome {
    rename_if(call, call.args[1] != call.args[2])?;
    call.reply.ok()
}

fn renamenx(call: &mut Call) -> Outcome {
    let is_free = !exists(call.db, call.args[2])?;
    rename_if(call, is_free)?;
    call.reply.integer(is_free)
}

fn rename_if(call: &mut Call, should_rename: bool) -> Outcome {
    let (from, to) = (call.args[1], (call.db.database(), call.args[2]));
    let is_found = if should_rename {
        call.db.transfer(from, to, Some(Event("rename_from")), Event("rename_to"))?
    } else {
        exists(call.db, from)?
    };
    if is_found { Ok(()) } else { Err(NO_SUCH_KEY) }
}

fn move_key(call: &mut Call) -> Outcome {
    let (key, target) = (call.args[1], database(call.db, call.args[2])?);
    if target == call.db.database() {
        return Err(SAME_KEY);
    }
    let is_moved = !exists_in(call, target, key)?
        && call.db.transfer(key, (target, key), Some(Event("move_from")), Event("move_to"))?;
    call.reply.integer(is_moved)
}

fn copy(call: &mut Call) -> Outcome {
    let (from, to, mut options) = (call.args[1], call.args[2], &call.args[3..]);
    let (mut target, mut may_replace) = (call.db.database(), false);
    while let Some(option) = options.split_off_first() {
        if is(option, "replace") {
            may_replace = true;
        } else if is(option, "db") {
            target = database(call.db, next_arg(&mut options)?)?;
        } else {
            return Err(SYNTAX);
        }
    }
    if (target, to) == (call.db.database(), from) {
        return Err(SAME_KEY);
    }
    let is_copied = (may_replace || !exists_in(call, target, to)?)
        && call.db.transfer(from, (target, to), None, Event("copy_to"))?;
    call.reply.integer(is_copied)
}

fn exists_in(call: &mut Call, database: Database, key: &[u8]) -> Result<bool> {
    let selected = call.db.database();
    call.db.select(database);
    let found = exists(call.db, key);
    call.db.select(selected);
    found
}

fn keys(call: &mut Call) -> Outcome {
    let start = call.reply.mark();
    let options =
        ScanOptions { count: usize::MAX, pattern: parse_pattern(call.args[1])?, kind: None, omits_values: false };
    call.db.narrow_locks([KeyPattern::Names(options.pattern.map(Box::from))].into_iter());
    let (_, written) = write_keys(call, 0, &options)?;
    call.reply.insert(start, |reply| reply.array(written))
}

fn scan(call: &mut Call) -> Outcome {
    let (start, cursor) = (call.reply.mark(), parse_cursor(call.args[1])?);
    let (next, written) = write_keys(call, cursor, &ScanOptions::parse(&call.args[2..], None)?)?;
    finish_page(&mut call.reply, start, next, written)
}

/// Writes the matching keys of one page. Returns the next cursor and the number of keys written.
fn write_keys(call: &mut Call, cursor: u64, options: &ScanOptions) -> Result<(u64, usize)> {
    let (mut written, mut matcher) = (0, Matcher::exact());
    let next = call.db.scan(cursor, options.count, |key, kind| {
        if options.kind.is_none_or(|wanted| is(wanted, kind.name())) && options.matches_name(&mut matcher, key)? {
            call.reply.bulk(key)?;
            written += 1;
        }
        Ok(())
    })?;
    Ok((next, written))
}
