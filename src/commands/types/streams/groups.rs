//! `XGROUP`: creating and removing consumer groups and their consumers.

use super::access::{CONSUMER_CREATED, edit, no_such_group};
use super::arguments;
use crate::commands::prelude::*;
use crate::values::Stream;
use crate::values::stream::{Activity, Group, GroupPosition, Id, Step};

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. \
     Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

#[derive(Default)]
struct Options {
    may_create_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(call: &Call) -> Result<Options> {
        let (mut options, mut rest) = (Options::default(), &call.args[5..]);
        while let Some(name) = rest.split_off_first() {
            if is(name, "mkstream") && is(call.args[1], "create") {
                options.may_create_stream = true;
            } else if let Some(count) = rest.split_off_first().filter(|_| is(name, "entriesread")) {
                options.entries_read = match integer(count)? {
                    ..-1 => return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1")),
                    count => count.try_into().ok(),
                };
            } else {
                return Err(subcommand_misused(call.args));
            }
        }
        Ok(options)
    }
}

pub(super) fn create(call: &mut Call) -> Outcome {
    let (key, name, options) = (call.args[2], call.args[3], Options::parse(call)?);
    let stream = call.db.read::<Stream>(key)?;
    if stream.is_none() && !options.may_create_stream {
        return Err(NO_STREAM);
    }
    let last_delivered = match call.args[4..] {
        [_, _, _, _, _, ..] => return Err(subcommand_misused(call.args)),
        [b"$", ..] => stream.map_or(Id::MIN, |stream| stream.metadata().last_id),
        _ => arguments::id(call.args[4])?,
    };
    if stream.is_some_and(|stream| stream.group(name).is_some()) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    let added = stream.map_or(0, |stream| stream.metadata().entries_added);
    let position = GroupPosition { last_delivered, entries_read: options.entries_read.map(|read| read.min(added)) };
    edit(call.db, key, Event("xgroup-create"), |stream| stream.apply(Step::SetGroup { group: name, position }))?;
    call.reply.ok()
}

pub(super) fn setid(call: &mut Call) -> Outcome {
    let (key, name, options) = (call.args[2], call.args[3], Options::parse(call)?);
    let is_from_primary = call.db.is_from_primary();
    let stream = call.db.read::<Stream>(key)?.ok_or(NO_STREAM)?;
    stream.group(name).ok_or_else(|| no_such_group(key, name))?;
    let last_delivered = match call.args[4..] {
        [_, _, _, _, ..] => return Err(subcommand_misused(call.args)),
        [b"$", ..] => stream.metadata().last_id,
        _ => arguments::id_or_extreme(call.args[4])?,
    };
    // A primary sends this command for each read, and reading can take a count that was set too high past the limit.
    let most = if is_from_primary { u64::MAX } else { stream.metadata().entries_added };
    let position = GroupPosition { last_delivered, entries_read: options.entries_read.map(|read| read.min(most)) };
    edit(call.db, key, Event("xgroup-setid"), |stream| {
        stream.apply(Step::SetGroup { group: name, position });
        stream.count_as_changed();
    })?;
    call.reply.ok()
}

pub(super) fn destroy(call: &mut Call) -> Outcome {
    let (key, name) = (call.args[2], call.args[3]);
    call.db.read::<Stream>(key)?.ok_or(NO_STREAM)?;
    let existed =
        edit(call.db, key, Event("xgroup-destroy"), |stream| stream.apply(Step::DestroyGroup { group: name }))?;
    call.reply.integer(existed)
}

pub(super) fn createconsumer(call: &mut Call) -> Outcome {
    let (args, now) = (call.args, call.db.now().millis());
    let is_new = named_group(call)?.consumer(args[4]).is_none();
    if is_new {
        let activity = Activity { seen_at: now, active_at: None };
        let step = Step::SetConsumer { group: args[3], consumer: args[4], activity };
        edit(call.db, args[2], CONSUMER_CREATED, |stream| stream.apply(step))?;
    }
    call.reply.integer(is_new)
}

pub(super) fn delconsumer(call: &mut Call) -> Outcome {
    let args = call.args;
    let pending = named_group(call)?.consumer(args[4]).map_or(0, |consumer| consumer.pending_count());
    let step = Step::DeleteConsumer { group: args[3], consumer: args[4] };
    edit(call.db, args[2], Event("xgroup-delconsumer"), |stream| stream.apply(step))?;
    call.reply.integer(pending)
}

fn named_group<'a>(call: &'a mut Call) -> Result<Group<'a>> {
    let (key, name) = (call.args[2], call.args[3]);
    call.db.read::<Stream>(key)?.ok_or(NO_STREAM)?.group(name).ok_or_else(|| no_such_group(key, name))
}

pub(super) const HELP: Help = &[
    ("CREATE <key> <group> <id|$> [MKSTREAM] [ENTRIESREAD <count>]", "Adds a group that reads on after the id."),
    ("SETID <key> <group> <id|$> [ENTRIESREAD <count>]", "Makes a group read on after the id."),
    ("DESTROY <key> <group>", "Removes a group, with its consumers and pending entries."),
    ("CREATECONSUMER <key> <group> <consumer>", "Adds a consumer."),
    ("DELCONSUMER <key> <group> <consumer>", "Removes a consumer, with its pending entries."),
];
