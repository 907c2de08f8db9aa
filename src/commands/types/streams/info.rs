//! `XINFO`: the state of a stream, its groups and their consumers.

use super::access::no_such_group;
use super::entries::{write_entry, write_id, write_millis};
use super::idempotence;
use crate::commands::prelude::*;
use crate::values::stream::{Consumer, Delivery, Group, Id, Idempotence};
use crate::values::{Stream, View};

/// How many entries and pending entries `XINFO STREAM FULL` lists when the client gives no `COUNT`.
const DEFAULT_COUNT: usize = 10;

/// A stream with the fields that tell of its records of messages.
#[derive(Clone, Copy)]
struct Described<'a> {
    stream: View<'a, Stream>,
    record_fields: [(&'static str, u64); 6],
}

pub(super) fn stream(call: &mut Call) -> Outcome {
    let (now, defaults) = (call.db.now().millis(), idempotence::default_limits(call));
    let (stream, reply) = (call.db.read::<Stream>(call.args[2])?.ok_or(NO_SUCH_KEY)?, &mut call.reply);
    let Idempotence { limits, added, duplicates } = stream.idempotence().unwrap_or(Idempotence::new(defaults));
    let (producers, records) = stream.producers().map_or((0, 0), |producers| producers.live_counts(now));
    let record_fields = [
        ("idmp-duration", limits.seconds),
        ("idmp-maxsize", limits.per_producer),
        ("pids-tracked", producers as u64),
        ("iids-tracked", records as u64),
        ("iids-added", added),
        ("iids-duplicates", duplicates),
    ];
    let described = Described { stream, record_fields };
    match call.args[3..] {
        [] => write_brief(reply, described),
        [full] if is(full, "full") => write_full(reply, described, DEFAULT_COUNT),
        [full, name, count] if is(full, "full") && is(name, "count") => {
            write_full(reply, described, integer(count)?.try_into().map_or(DEFAULT_COUNT, zero_as_unlimited))
        }
        _ => Err(subcommand_misused(call.args)),
    }
}

/// Starts the map that describes a stream. The caller must add `extra` more fields.
fn write_counters(reply: &mut Reply, Described { stream, record_fields }: Described, extra: usize) -> Outcome {
    let metadata = stream.metadata();
    reply.map(7 + record_fields.len() + extra)?;
    reply.field("length")?.integer(stream.len())?;
    // Larder has no radix tree, but clients expect these fields. Its blocks are the nearest equivalent.
    reply.field("radix-tree-keys")?.integer(stream.block_count())?;
    reply.field("radix-tree-nodes")?.integer(stream.block_count() + 1)?;
    write_id(reply.field("last-generated-id")?, metadata.last_id)?;
    write_id(reply.field("max-deleted-entry-id")?, metadata.max_deleted_id)?;
    reply.field("entries-added")?.integer(metadata.entries_added)?;
    write_id(reply.field("recorded-first-entry-id")?, stream.oldest_id().unwrap_or_default())?;
    record_fields.into_iter().try_for_each(|(name, number)| reply.field(name)?.integer(number))
}

fn write_brief(reply: &mut Reply, described @ Described { stream, .. }: Described) -> Outcome {
    write_counters(reply, described, 3)?;
    reply.field("groups")?.integer(stream.groups().len())?;
    for (name, id) in [("first-entry", stream.oldest_id()), ("last-entry", stream.newest_id())] {
        match id.and_then(|id| stream.get(id)) {
            Some(entry) => write_entry(reply.field(name)?, entry)?,
            None => reply.field(name)?.null()?,
        }
    }
    Ok(())
}

fn write_full(reply: &mut Reply, described @ Described { stream, .. }: Described, count: usize) -> Outcome {
    write_counters(reply, described, 2)?;
    reply.field("entries")?.array_of(stream.range(Id::ALL).take(count), write_entry)?;
    reply.field("groups")?.array(stream.groups().len())?;
    for (name, group) in stream.groups() {
        reply.map(8)?;
        reply.field("name")?.bulk(name)?;
        write_progress(reply, stream, group)?;
        reply.field("pel-count")?.integer(group.pending_count())?;
        reply.field("nacked-count")?.integer(group.released_count())?;
        reply.field("pending")?.array_of(group.pending_in(Id::ALL).take(count), |reply, (id, pending)| {
            write_delivery(reply, id, Some(pending.owner().unwrap_or_default()), pending.delivery())
        })?;
        reply.field("consumers")?.array(group.consumers().len())?;
        group.consumers().try_for_each(|consumer| write_full_consumer(reply, group, consumer, count))?;
    }
    Ok(())
}

fn write_full_consumer(reply: &mut Reply, group: Group, consumer: &Consumer, count: usize) -> Outcome {
    reply.map(5)?;
    reply.field("name")?.bulk(&consumer.name)?;
    reply.field("seen-time")?.integer(consumer.activity.seen_at)?;
    write_millis(reply.field("active-time")?, consumer.activity.active_at)?;
    reply.field("pel-count")?.integer(consumer.pending_count())?;
    let listed = group.pending_of(&consumer.name, Id::ALL).take(count);
    reply.bulk("pending")?;
    reply.array_of(listed, |reply, (id, pending)| write_delivery(reply, id, None, pending.delivery())).map(drop)
}

fn write_delivery(reply: &mut Reply, id: Id, consumer: Option<&[u8]>, delivery: Delivery) -> Outcome {
    reply.array(3 + usize::from(consumer.is_some()))?;
    write_id(reply, id)?;
    consumer.map_or(Ok(()), |consumer| reply.bulk(consumer))?;
    reply.integer(delivery.at)?;
    reply.integer(delivery.count)
}

/// Writes three fields of a group's map.
fn write_progress(reply: &mut Reply, stream: View<Stream>, group: Group) -> Outcome {
    let position = group.position();
    write_id(reply.field("last-delivered-id")?, position.last_delivered)?;
    reply.field("entries-read")?.integer_or_null(position.entries_read)?;
    reply.field("lag")?.integer_or_null(stream.lag(position))
}

pub(super) fn groups(call: &mut Call) -> Outcome {
    let (stream, reply) = (call.db.read::<Stream>(call.args[2])?.ok_or(NO_SUCH_KEY)?, &mut call.reply);
    reply.array(stream.groups().len())?;
    stream.groups().try_for_each(|(name, group)| {
        reply.map(6)?;
        reply.field("name")?.bulk(name)?;
        reply.field("consumers")?.integer(group.consumers().len())?;
        reply.field("pending")?.integer(group.pending_count())?;
        write_progress(reply, stream, group)
    })
}

pub(super) fn consumers(call: &mut Call) -> Outcome {
    let (key, name, now, reply) = (call.args[2], call.args[3], call.db.now().millis(), &mut call.reply);
    let group = call.db.read::<Stream>(key)?.ok_or(NO_SUCH_KEY)?.group(name).ok_or_else(|| no_such_group(key, name))?;
    reply.array(group.consumers().len())?;
    group.consumers().try_for_each(|consumer| {
        reply.map(4)?;
        reply.field("name")?.bulk(&consumer.name)?;
        reply.field("pending")?.integer(consumer.pending_count())?;
        reply.field("idle")?.integer(now.saturating_sub(consumer.activity.seen_at))?;
        write_millis(reply.field("inactive")?, consumer.activity.active_at.map(|at| now.saturating_sub(at)))
    })
}

pub(super) const HELP: Help = &[
    ("STREAM <key> [FULL [COUNT <count>]]", "A stream's length and ids. FULL adds its entries, groups and consumers."),
    ("GROUPS <key>", "Each group's position and lag."),
    ("CONSUMERS <key> <group>", "Each consumer's pending entries and idle times."),
];
