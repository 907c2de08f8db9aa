//! Commands on keys of any type.

use super::scan;
use crate::commands::engine::arguments::database;
use crate::commands::prelude::*;
use crate::keyspace::{Database, Db};

pub const COMMANDS: &[Command] = &[
    command("copy", -3, &[GROW, LENGTHY], Keys::FIRST_TWO, copy),
    command("del", -2, &[WRITE], Keys::ALL, del),
    command("exists", -2, &[READ, FAST], Keys::ALL, |call| count_keys(call, exists)),
    command("keys", 2, &[READ, Flags::WHOLE_KEYSPACE, LENGTHY], Keys::None, scan::keys),
    command("move", 3, &[WRITE, FAST], Keys::FIRST, move_key),
    command("randomkey", 1, &[READ, Flags::WHOLE_KEYSPACE], Keys::None, randomkey),
    command("rename", 3, &[WRITE], Keys::FIRST_TWO, rename),
    command("renamenx", 3, &[WRITE, FAST], Keys::FIRST_TWO, renamenx),
    command("scan", -2, &[READ, LENGTHY], Keys::None, scan::scan),
    command("touch", -2, &[READ, FAST], Keys::ALL, |call| count_keys(call, |db, key| Ok(db.get(key)?.is_some()))),
    command("type", 2, &[READ, FAST], Keys::FIRST, type_of),
    command("unlink", -2, &[WRITE, FAST], Keys::ALL, del),
];

const SAME_KEY: Error = Error::fixed("ERR source and destination objects are the same");

fn exists(db: &mut Db, key: &[u8]) -> Result<bool> {
    Ok(db.summary(key)?.is_some())
}

/// Replies with the number of keys for which `act` is true.
fn count_keys(call: &mut Call, act: impl Fn(&mut Db, &[u8]) -> Result<bool>) -> Outcome {
    let count: Result<usize> = call.args[1..].iter().map(|key| act(call.db, key).map(usize::from)).sum();
    call.reply.integer(count?)
}

fn del(call: &mut Call) -> Outcome {
    count_keys(call, |db, key| db.remove(key, Event::DEL))
}

fn type_of(call: &mut Call) -> Outcome {
    call.reply.status(call.db.summary(call.args[1])?.map_or("none", |summary| summary.kind.name()))
}

fn randomkey(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(call.db.random_key(&mut call.session.random_pick)?)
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

fn rename_if(call: &mut Call, is_wanted: bool) -> Outcome {
    let (from, to) = (call.args[1], (call.session.database, call.args[2]));
    let is_found = if is_wanted {
        call.db.transfer(from, to, Some(Event("rename_from")), Event("rename_to"))?
    } else {
        exists(call.db, from)?
    };
    if is_found { Ok(()) } else { Err(NO_SUCH_KEY) }
}

fn move_key(call: &mut Call) -> Outcome {
    let (key, target) = (call.args[1], database(call.args[2])?);
    if target == call.session.database {
        return Err(SAME_KEY);
    }
    let is_moved = !exists_in(call, target, key)?
        && call.db.transfer(key, (target, key), Some(Event("move_from")), Event("move_to"))?;
    call.reply.integer(is_moved)
}

fn copy(call: &mut Call) -> Outcome {
    let (from, to, mut options) = (call.args[1], call.args[2], &call.args[3..]);
    let (mut target, mut may_replace) = (call.session.database, false);
    while let Some(option) = options.split_off_first() {
        if is(option, "replace") {
            may_replace = true;
        } else if is(option, "db") {
            target = database(options.split_off_first().ok_or(SYNTAX)?)?;
        } else {
            return Err(SYNTAX);
        }
    }
    if (target, to) == (call.session.database, from) {
        return Err(SAME_KEY);
    }
    let is_copied = (may_replace || !exists_in(call, target, to)?)
        && call.db.transfer(from, (target, to), None, Event("copy_to"))?;
    call.reply.integer(is_copied)
}

fn exists_in(call: &mut Call, database: Database, key: &[u8]) -> Result<bool> {
    call.db.select(database);
    let found = exists(call.db, key);
    call.db.select(call.session.database);
    found
}
