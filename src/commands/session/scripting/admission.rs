//! What `EVAL` and `FCALL` check and prepare before a script starts.

use crate::commands::engine::redirect::{redirect, slot_of};
use crate::commands::prelude::*;
use crate::keyspace::Conditions;
use crate::lua::{Lists, ScriptFlags};

/// Whether the command lets its script write. Those whose names end in `_RO` do not.
#[derive(Clone, Copy, PartialEq)]
pub enum Writes {
    Allowed,
    Forbidden,
}

/// Splits the arguments after the number of keys into the keys and the rest.
pub fn split_keys<'a>(args: &'a [&'a [u8]], key_count: i64) -> Result<Lists<'a>> {
    let key_count = usize::try_from(key_count).map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
    let lists = args[3..].split_at_checked(key_count).map(Lists::from);
    lists.ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))
}

/// Call this before any Lua runs, while the request still holds the shards of its keys.
pub fn prepare(call: &mut ServerCall, writes: Writes) -> Outcome {
    call.txn.refresh_time();
    call.txn.prepare_disk(writes == Writes::Allowed)?;
    call.txn.enable_undo();
    Ok(())
}

/// Refuses a script by the flags that it has `declared`. Each command that it calls is checked too.
pub fn check(call: &mut ServerCall, declared: Option<ScriptFlags>, writes: Writes, keys: &[&[u8]]) -> Outcome {
    let (instance, flags) = (call.instance, declared.unwrap_or_default());
    let declares_writes = declared.is_some() && !flags.contains(ScriptFlags::NO_WRITES);
    if declares_writes && instance.is_cluster() && !call.txn.is_from_primary() {
        redirect(keys.first().map(|key| slot_of(key)), instance, call.client)?;
    }
    // As for any nested command, the server's state no longer matters once the request has changed something.
    if !call.txn.has_nested_changes() && !call.txn.is_from_primary() {
        let mut conditions = instance.keyspace.conditions();
        if flags.contains(ScriptFlags::ALLOW_STALE) {
            conditions.remove(Conditions::PRIMARY_DOWN | Conditions::TOO_SMALL);
        }
        conditions.refusal(declares_writes).map_or(Ok(()), Err)?;
        if declares_writes && !flags.contains(ScriptFlags::ALLOW_OOM) {
            call.txn.check_room_for_data()?;
        }
    }
    if flags.contains(ScriptFlags::NO_CLUSTER) && instance.is_cluster() {
        Err(Error::fixed("ERR Can not run script on cluster, 'no-cluster' flag is set."))
    } else if declares_writes && writes == Writes::Forbidden {
        Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."))
    } else {
        Ok(())
    }
}
