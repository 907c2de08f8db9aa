//! The replication stream as a consumer of change sets. Each set becomes one command, or one `MULTI` transaction.
//!
//! The log's record of the set ends with the stream's new offset, so the two are appended together.

use super::log;
use crate::keyspace::changes::ChangeSet;
use crate::keyspace::locks::ShardGuards;
use crate::keyspace::replication::{Backlog, Epoch, Origin};
use crate::keyspace::tier::Tier;
use crate::memory::Database;

/// Commands of this length become a part of the backlog as they are, instead of being copied.
const LONG: usize = 256 << 10;

/// Appends a change set to the stream and to the log, and tells whether it had anything to log.
#[inline(always)]
pub fn append(
    backlog: Backlog,
    tier: Option<&Tier>,
    changes: &mut ChangeSet,
    shards: &mut ShardGuards,
    origin: Origin,
) -> bool {
    let is_lost = changes.commands.has_overflowed();
    let appender = (!is_lost && !changes.commands.bytes().is_empty()).then(|| backlog.appender(origin)).flatten();
    let Some(mut appender) = appender else {
        // The role may also have changed since the commands were recorded, in the same transaction.
        if origin == Origin::Change && (is_lost || !changes.commands.bytes().is_empty()) {
            restart(backlog, is_lost);
        }
        return tier.is_some_and(|tier| log::append(tier, changes, shards, None));
    };
    let (before, after, database) = changes.commands.frame(appender.database());
    if tier.is_none() && changes.commands.bytes().len() >= LONG {
        appender.append(&appender.entry(&[&before], database));
        appender.append_owned(changes.commands.take_bytes());
        appender.append(&appender.entry(&[after], database));
        return false;
    }
    let framed = [&before, changes.commands.bytes(), after];
    let entry = appender.entry(if before.is_empty() { &framed[1..2] } else { &framed }, database);
    let has_logged = tier.is_some_and(|tier| log::append(tier, changes, shards, Some(&entry)));
    appender.append(&entry);
    has_logged
}

#[cold]
fn restart(backlog: Backlog, lacked_memory: bool) {
    if lacked_memory {
        tracing::warn!("replicas need a full sync: there was no memory to send them all that one request changed");
    }
    backlog.restart();
}

/// The commands from a primary that made a change set, and the database that they leave selected.
#[derive(Clone, Copy)]
pub struct Received<'a> {
    pub bytes: &'a [u8],
    pub database: Database,
}

/// As `append`, on a replica. It passes on its primary's bytes, so that offsets mean the same on both.
#[inline(always)]
pub fn pass_on(
    backlog: Backlog,
    tier: Option<&Tier>,
    changes: &ChangeSet,
    shards: &mut ShardGuards,
    (epoch, received): (Epoch, Received),
) -> bool {
    let (mut appender, parts) = (backlog.appender(Origin::Primary(epoch)), [received.bytes]);
    let entry = appender.as_ref().map(|appender| appender.entry(&parts, received.database));
    let has_logged = tier.is_some_and(|tier| log::append(tier, changes, shards, entry.as_ref()));
    appender.as_mut().zip(entry).into_iter().for_each(|(appender, entry)| appender.append(&entry));
    has_logged
}
