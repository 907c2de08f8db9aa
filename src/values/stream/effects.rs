//! The commands that repeat a stream's steps on a replica.

use super::{Id, Idempotence, Metadata, Step, Stream};
use crate::command_buffer::KeyWriter;
use crate::number::decimal;
use crate::values::{View, pages};

/// What the choice of commands needs to know of the stream as it was before a step.
#[derive(Clone, Copy)]
pub(super) struct Before {
    has_key: bool,
    metadata: Metadata,
    /// Whether the group, the consumer or the limits that the step sets were there.
    has_target: bool,
}

impl Before {
    #[inline(never)]
    pub fn new(stream: View<Stream>, step: Step) -> Before {
        let has_target = match step {
            Step::SetGroup { group, .. } => stream.group(group).is_some(),
            Step::SetConsumer { group, consumer, .. } => {
                stream.group(group).is_some_and(|group| group.consumer(consumer).is_some())
            }
            Step::SetIdempotence(new) => stream.idempotence().map(|old| old.limits) == new.map(|new| new.limits),
            _ => false,
        };
        Before { has_key: matches!(stream, View::Large(_)), metadata: stream.metadata(), has_target }
    }
}

/// Writes the commands for a `step` that has changed the stream to what it is `after`.
pub(super) fn write(out: &mut KeyWriter, step: Step, before: Before, after: View<Stream>) {
    match step {
        Step::Add { id, pairs } => out.push_parts(&[b"XADD"], &[&[&id.text()], pairs]),
        Step::Delete { id } => out.merge(b"XDEL", &[], &[&id.text()], &[]),
        Step::DropOldest { .. } => out.push(&[b"XTRIM"], &[b"MAXLEN", &decimal::text(after.len())]),
        // Redis ends a trim by length at the edge of a node of its own, but follows an id exactly.
        Step::DropUnreferenced { last } => match last.next() {
            Some(kept) => out.push(&[b"XTRIM"], &[b"MINID", &kept.text(), b"ACKED"]),
            None => out.push(&[b"XTRIM"], &[b"MAXLEN", b"0", b"ACKED"]),
        },
        Step::SetMetadata(metadata) => {
            if !before.has_key {
                // Only a new group makes a stream without using up an id.
                out.push(&[b"XGROUP", b"CREATE"], &[b"", b"0", b"MKSTREAM"]);
                out.push(&[b"XGROUP", b"DESTROY"], &[b""]);
            }
            set_metadata(out, before.metadata, metadata, after.len());
        }
        Step::SetGroup { group, position } => {
            let read = position.entries_read.map(counter);
            let arguments = [group, &position.last_delivered.text(), b"ENTRIESREAD", read.as_deref().unwrap_or(b"-1")];
            if before.has_target {
                out.push(&[b"XGROUP", b"SETID"], &arguments);
            } else {
                out.push_parts(&[b"XGROUP", b"CREATE"], &[&arguments, &[b"MKSTREAM"]]);
            }
        }
        Step::DestroyGroup { group } => out.push(&[b"XGROUP", b"DESTROY"], &[group]),
        // No command sets a consumer's times.
        Step::SetConsumer { .. } if before.has_target => {}
        Step::SetConsumer { group, consumer, .. } => out.push(&[b"XGROUP", b"CREATECONSUMER"], &[group, consumer]),
        Step::DeleteConsumer { group, consumer } => out.push(&[b"XGROUP", b"DELCONSUMER"], &[group, consumer]),
        Step::SetPending { group, consumer, id, delivery } => {
            debug_assert!(
                after.get(id).is_some() || pages::has_faulted(),
                "XCLAIM drops a pending entry that is not in the stream"
            );
            let (at, count) = (counter(delivery.at), counter(delivery.count));
            let options: [&[u8]; _] = [b"TIME", &at, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"];
            out.merge(b"XCLAIM", &[group, consumer, b"0"], &[&id.text()], &options);
        }
        Step::Acknowledge { group, id } => out.merge(b"XACK", &[group], &[&id.text()], &[]),
        Step::Release { group, id, count, .. } => {
            out.push(&[b"XNACK"], &[group, b"FAIL", b"IDS", b"1", &id.text(), b"RETRYCOUNT", &counter(count), b"FORCE"])
        }
        // A replica builds the index when it needs it.
        Step::SetIndexByTime { .. } => {}
        Step::SetIdempotence(Some(Idempotence { limits, .. })) if !before.has_target => {
            let (seconds, size) = (decimal::text(limits.seconds), decimal::text(limits.per_producer));
            out.push(&[b"XCFGSET"], &[b"IDMP-DURATION", &seconds, b"IDMP-MAXSIZE", &size]);
        }
        // Only a dump can bring a record whose entry is gone, and Redis would refuse the command.
        Step::Record { id, .. } if after.get(id).is_none() => out.overflow(),
        Step::Record { producer, message, id } => out.push(&[b"XIDMPRECORD"], &[producer, message, &id.text()]),
        // No command does these. A replica counts its records itself, and keeps them within the same limits.
        Step::SetIdempotence(_) | Step::Forget { .. } | Step::ForgetOldest { .. } => {}
    }
}

fn set_metadata(out: &mut KeyWriter, old: Metadata, new: Metadata, len: u64) {
    // A count that stays is left out, since it may have grown past what XSETID accepts.
    let added = (new.entries_added != old.entries_added).then_some(new.entries_added);
    let is_refused = new.last_id < new.max_deleted_id
        || added.is_some_and(|added| !(len..=i64::MAX as u64).contains(&added))
        || new.max_deleted_id == Id::MIN && old.max_deleted_id != Id::MIN;
    if is_refused {
        // Only a dump can carry such a stream.
        return out.overflow();
    }
    // Newer servers refuse a last id below the highest deleted id that they hold, so that one is lowered first.
    let interim = new.last_id.max(old.max_deleted_id);
    let (added, deleted) = (added.map(decimal::text), new.max_deleted_id.text());
    let added: &[&[u8]] = if let Some(added) = &added { &[b"ENTRIESADDED", added] } else { &[] };
    out.push_parts(&[b"XSETID"], &[&[&interim.text()], added, &[b"MAXDELETEDID", &deleted]]);
    if interim != new.last_id {
        out.push(&[b"XSETID"], &[&new.last_id.text()]);
    }
}

/// Commands take signed numbers, and refuse a higher one.
fn counter(number: u64) -> decimal::Text {
    decimal::text(number.min(i64::MAX as u64))
}
