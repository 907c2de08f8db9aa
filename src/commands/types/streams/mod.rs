//! Commands on streams, and the parts of replies that they share.

mod arguments;
mod entries;
mod groups;
mod info;
mod pending;
mod read;

use crate::commands::engine::arguments::quoted;
use crate::commands::prelude::*;
use crate::keyspace::Db;
use crate::number::decimal::{self, MAX_DIGITS};
use crate::values::stream::{Entry, Group, Id};
use crate::values::{BLOCK, Editor, Stream, View};

pub const COMMANDS: &[Command] = &[
    command("xadd", -5, &[GROW, FAST], Keys::FIRST, entries::xadd),
    command("xlen", 2, &[READ, FAST], Keys::FIRST, entries::xlen),
    command("xrange", -4, &[READ], Keys::FIRST, entries::xrange),
    command("xrevrange", -4, &[READ], Keys::FIRST, entries::xrevrange),
    command("xdel", -3, &[WRITE, FAST], Keys::FIRST, entries::xdel),
    command("xtrim", -4, &[WRITE, LENGTHY], Keys::FIRST, entries::xtrim),
    command("xsetid", -3, &[GROW, FAST], Keys::FIRST, entries::xsetid),
    command("xread", -4, &[READ, Flags::BLOCKING], Keys::Found(read::keys), read::xread),
    command("xreadgroup", -7, &[WRITE, Flags::BLOCKING], Keys::Found(read::keys), read::xreadgroup),
    command("xack", -4, &[WRITE, FAST], Keys::FIRST, pending::xack),
    command("xpending", -3, &[READ, LENGTHY], Keys::FIRST, pending::xpending),
    command("xclaim", -6, &[WRITE, FAST], Keys::FIRST, pending::xclaim),
    command("xautoclaim", -6, &[WRITE, FAST], Keys::FIRST, pending::xautoclaim),
    container("xgroup"),
    command("xgroup|create", -5, &[GROW], Keys::SECOND, groups::create),
    command("xgroup|setid", -5, &[WRITE], Keys::SECOND, groups::setid),
    command("xgroup|destroy", 4, &[WRITE], Keys::SECOND, groups::destroy),
    command("xgroup|createconsumer", 5, &[GROW], Keys::SECOND, groups::createconsumer),
    command("xgroup|delconsumer", 5, &[WRITE], Keys::SECOND, groups::delconsumer),
    command("xgroup|help", 2, &[ANY_TIME], Keys::None, groups::help),
    container("xinfo"),
    command("xinfo|stream", -3, &[READ], Keys::SECOND, info::stream),
    command("xinfo|groups", 3, &[READ], Keys::SECOND, info::groups),
    command("xinfo|consumers", 4, &[READ], Keys::SECOND, info::consumers),
    command("xinfo|help", 2, &[ANY_TIME], Keys::None, info::help),
];

/// How much of a key or a group's name an error repeats.
const QUOTED: usize = 512;

/// `Db::edit`, for a change that cannot fail.
fn edit<T>(db: &mut Db, key: &[u8], event: Event, change: impl FnOnce(&mut Editor<Stream>) -> T) -> Result<T> {
    db.edit(key, event, |stream| Ok(change(stream)))
}

/// A stream and one of its groups. `context` ends the error, if either is missing.
fn read_group<'a>(db: &'a mut Db, key: &[u8], name: &[u8], context: &str) -> Result<(View<'a, Stream>, &'a Group)> {
    db.read::<Stream>(key)?.and_then(|stream| Some((stream, stream.group(name)?))).ok_or_else(|| {
        let (key, name) = (quoted(key, QUOTED), quoted(name, QUOTED));
        format!("NOGROUP No such key '{key}' or consumer group '{name}'{context}").into()
    })
}

fn no_such_group(key: &[u8], name: &[u8]) -> Error {
    format!("NOGROUP No such consumer group '{}' for key name '{}'", quoted(name, QUOTED), quoted(key, QUOTED)).into()
}

/// Who reads or claims.
#[derive(Clone, Copy)]
struct Reader<'a> {
    group: &'a [u8],
    consumer: &'a [u8],
}

impl Reader<'_> {
    /// Makes room for it to join so many groups and be given so many entries. Reading is allowed when memory is full,
    /// since it is how a queue drains, so the command table makes no room for it.
    fn reserve(self, db: &mut Db, groups: usize, entries: usize) -> Outcome {
        db.check_length(self.consumer.len())?;
        db.reserve(groups * (self.consumer.len() + BLOCK / 4) + entries * (Group::PENDING_FOOTPRINT + size_of::<Id>()))
    }

    /// Notes that it was seen, creating it if it is new, and then makes `change`.
    fn visit(self, db: &mut Db, key: &[u8], change: impl FnOnce(&mut Editor<Stream>)) -> Outcome {
        let now = db.now().millis();
        let is_new = read_group(db, key, self.group, "")?.1.consumer(self.consumer).is_none();
        if is_new {
            db.reserve_upkeep(self.consumer.len())?;
        }
        edit(db, key, if is_new { groups::CONSUMER_CREATED } else { Event::UNNAMED }, |stream| {
            stream.set_consumer(self.group, self.consumer, now);
            change(stream);
        })
    }
}

fn write_id(reply: &mut Reply, id: Id) -> Outcome {
    let mut text = [b'-'; 2 * MAX_DIGITS + 1];
    let seq_start = decimal::write(id.ms, &mut text) + 1;
    let len = seq_start + decimal::write(id.seq, &mut text[seq_start..]);
    reply.bulk(&text[..len])
}

fn write_entry(reply: &mut Reply, entry: Entry) -> Outcome {
    reply.array(2)?;
    write_id(reply, entry.id)?;
    reply.array(2 * entry.pair_count())?;
    entry.pairs().try_for_each(|(name, value)| reply.bulk(name.text()).and_then(|()| reply.bulk(value.text())))
}
