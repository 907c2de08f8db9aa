//! `SAVE`, `BGSAVE` and their relatives. They only ask for a save, which a thread in `background/` makes.

use crate::commands::prelude::*;
use crate::error::Obstacle;

const SAVING: Flags = Flags::ADMIN.union(Flags::NOSCRIPT);

pub const COMMANDS: &[Command] = &[
    server_command("bgrewriteaof", 1, &[SAVING], Keys::None, bgrewriteaof),
    server_command("bgsave", -1, &[SAVING], Keys::None, bgsave),
    server_command("lastsave", 1, &[ANY_TIME, FAST], Keys::None, lastsave)
        .category(Categories::ADMIN)
        .category(DANGEROUS),
    server_command("save", 1, &[SAVING], Keys::None, save),
];

const IN_PROGRESS: Error = Error::fixed("ERR Background save already in progress");
const NO_DIRECTORY: Error = Error::fixed("ERR there is no data directory to save to. Start larder with --data-dir");
const NO_SAVER: Error = Error::fixed("ERR this server cannot save");

/// Compaction runs by itself whenever it is worthwhile, so there is nothing to start.
fn bgrewriteaof(call: &mut ServerCall) -> Outcome {
    call.instance.keyspace.tier().ok_or(NO_DIRECTORY)?;
    call.reply.status("Background append only file rewriting started")
}

fn bgsave(call: &mut ServerCall) -> Outcome {
    match call.args {
        [_] => {}
        [_, option] if is(option, "schedule") => {}
        [_, option] if is(option, "cancel") => return cancel(call),
        _ => return Err(SYNTAX),
    }
    if call.instance.saves.status().is_in_progress() {
        return Err(IN_PROGRESS);
    }
    call.instance.saves.request().ok_or(NO_SAVER)?;
    call.reply.status("Background saving started")
}

fn cancel(call: &mut ServerCall) -> Outcome {
    let mut status = call.instance.saves.status();
    if !status.is_in_progress() {
        return Err(Error::fixed("ERR Background saving is currently not in progress or scheduled"));
    } else if call.instance.keyspace.tier().is_some() {
        return Err(Error::fixed("ERR the backup of a data directory cannot be cancelled"));
    }
    status.cancelled = status.requested;
    call.reply.status("Background saving cancelled")
}

/// Runs again and again until the save has finished. Unlike in Redis, other clients are served meanwhile.
fn save(call: &mut ServerCall) -> Outcome {
    let saves = &call.instance.saves;
    let number = call.session.awaited_save.take().or_else(|| saves.request()).ok_or(NO_SAVER)?;
    let status = saves.status().clone();
    if status.cancelled >= number {
        return Err(Error::fixed("ERR the save was cancelled"));
    } else if status.finished < number {
        call.session.awaited_save = Some(number);
        return Err(Obstacle::Disk.into());
    }
    status.failure.map_or_else(|| call.reply.ok(), |why| Err(Error::Disk(why.into())))
}

/// As in Redis, the reply is the server's start time until there has been a save.
fn lastsave(call: &mut ServerCall) -> Outcome {
    let saved_at = call.instance.saves.status().last.map(|(time, _)| time);
    call.reply.integer(saved_at.unwrap_or(call.instance.started_at).seconds())
}
