//! `SAVE`, `BGSAVE` and their relatives. A save is a backup of the data directory, which the compactor thread makes.

use crate::commands::prelude::*;
use crate::error::Obstacle;
use crate::instance::Instance;
use crate::keyspace::Tier;

const SAVING: Flags = Flags::ADMIN.union(Flags::NOSCRIPT);

pub const COMMANDS: &[Command] = &[
    server_command("bgrewriteaof", 1, &[SAVING], Keys::None, bgrewriteaof),
    server_command("bgsave", -1, &[SAVING], Keys::None, bgsave),
    server_command("lastsave", 1, &[ANY_TIME, FAST], Keys::None, lastsave),
    server_command("save", 1, &[SAVING], Keys::None, save),
];

const IN_PROGRESS: Error = Error::fixed("ERR Background save already in progress");
const NO_DIRECTORY: Error = Error::fixed("ERR there is no data directory to save to. Start larder with --data-dir");

fn tier(instance: &Instance) -> Result<&Tier> {
    instance.keyspace.tier().ok_or(NO_DIRECTORY)
}

/// Compaction runs by itself whenever it is worthwhile, so there is nothing to start.
fn bgrewriteaof(call: &mut ServerCall) -> Outcome {
    tier(call.instance)?;
    call.reply.status("Background append only file rewriting started")
}

fn bgsave(call: &mut ServerCall) -> Outcome {
    if !matches!(call.args, [_]) && !matches!(call.args, [_, option] if is(option, "schedule")) {
        return Err(SYNTAX);
    }
    let tier = tier(call.instance)?;
    if tier.backups.lock().is_in_progress() {
        return Err(IN_PROGRESS);
    }
    tier.request_backup();
    call.reply.status("Background saving started")
}

/// Runs again and again until the backup has finished. Unlike in Redis, other clients are served meanwhile.
fn save(call: &mut ServerCall) -> Outcome {
    let tier = tier(call.instance)?;
    let number = *call.session.awaited_backup.get_or_insert_with(|| tier.request_backup());
    let backups = tier.backups.lock();
    if backups.finished < number {
        return Err(Obstacle::Disk.into());
    }
    call.session.awaited_backup = None;
    backups.failure.clone().map_or_else(|| call.reply.ok(), |why| Err(Error::Disk(why.into())))
}

/// As in Redis, the reply is the server's start time until there has been a save.
fn lastsave(call: &mut ServerCall) -> Outcome {
    let saved_at = call.instance.keyspace.tier().and_then(|tier| tier.backups.lock().last).map(|(time, _)| time);
    call.reply.integer(saved_at.unwrap_or(call.instance.started_at).seconds())
}
