//! `XREAD` and `XREADGROUP`: reading the entries after the last one that a client or a group has seen.

use std::collections::BTreeMap;

use super::access::{GroupConsumer, read_group};
use super::arguments::{self, after};
use super::entries::{write_entry, write_id};
use crate::commands::prelude::*;
use crate::keyspace::WaitKind;
use crate::values::stream::{Delivery, Group, Id, Step};
use crate::values::{Editor, Stream, View};

/// The keys are the first half of what follows `STREAMS`. Options are skipped whole, as a group may have that name too.
pub(super) fn keys(args: &[&[u8]]) -> KeyPositions {
    let mut at = 1;
    while let Some(name) = args.get(at).filter(|name| !is(name, "streams")) {
        at += if is(name, "group") { 3 } else { 2 - usize::from(is(name, "noack")) };
    }
    let first = args.len().min(at + 1);
    KeyPositions { single: None, run: first..first + (args.len() - first) / 2, step: 1 }
}

struct ReadArgs<'a> {
    keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
    /// The most entries to return from each stream.
    count: usize,
    timeout: Option<Timeout>,
    reader: Option<GroupConsumer<'a>>,
    needs_ack: bool,
}

impl<'a> ReadArgs<'a> {
    fn parse(call: &Call<'a, '_>) -> Result<Self> {
        let mut request =
            ReadArgs { keys: &[], ids: &[], count: usize::MAX, timeout: None, reader: None, needs_ack: true };
        let only_for_groups = |option: &str| match is(call.args[0], "xreadgroup") {
            true => Ok(()),
            false => Err(format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead.")),
        };
        let mut args = &call.args[1..];
        while request.keys.is_empty() {
            match next_arg(&mut args)? {
                name if is(name, "block") && !args.is_empty() && call.is_in_script() => {
                    let command = String::from_utf8_lossy(call.args[0]);
                    return Err(format!("ERR {command} command is not allowed with BLOCK option from scripts").into());
                }
                name if is(name, "block") => request.timeout = Some(Timeout::millis(next_arg(&mut args)?)?),
                name if is(name, "count") => request.count = zero_as_unlimited(count_or_zero(next_arg(&mut args)?)?),
                name if is(name, "group") => {
                    let (group, consumer) = (next_arg(&mut args)?, next_arg(&mut args)?);
                    only_for_groups("GROUP")?;
                    request.reader = Some(GroupConsumer { group, consumer });
                }
                name if is(name, "noack") => {
                    only_for_groups("NOACK")?;
                    request.needs_ack = false;
                }
                name if !is(name, "streams") || args.is_empty() => return Err(SYNTAX),
                _ if !args.len().is_multiple_of(2) => return Err(UNBALANCED),
                _ => (request.keys, request.ids) = args.split_at(args.len() / 2),
            }
        }
        Ok(request)
    }
}

const UNBALANCED: Error =
    Error::fixed("ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.");
const NEW_WITHOUT_GROUP: Error = Error::fixed(
    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
);
const LAST_WITH_GROUP: Error = Error::fixed(
    "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by \
     specifying a proper ID, or use the > ID to get new messages. The $ ID would just return an empty result set.",
);

const STREAM_GONE: Error = Error::fixed("UNBLOCKED the stream key no longer exists");
const GROUP_GONE: Error = Error::fixed("NOGROUP the consumer group this client was blocked on no longer exists");

pub(super) fn xread(call: &mut Call) -> Outcome {
    let request = ReadArgs::parse(call)?;
    // A blocked command saves the id that `$` stood for, since the stream's last id moves on meanwhile.
    let (mark, mut served, mut saved) = (call.reply.mark(), 0, Vec::new());
    for (index, (&key, &id)) in request.keys.iter().zip(request.ids).enumerate() {
        let noted = call.saved().map(|saved| Id::from_bytes(saved.as_chunks().0[index]));
        let stream = match call.db.read::<Stream>(key) {
            Err(Error::WrongType) if noted.is_some() => None,
            found => found?,
        };
        let seen = match id {
            b"$" => noted.or(stream.map(|stream| stream.metadata().last_id)).unwrap_or_default(),
            b">" => return Err(NEW_WITHOUT_GROUP),
            _ => arguments::id(id)?,
        };
        if let Some(stream) = stream.filter(|stream| stream.newest_id() > Some(seen)) {
            call.reply.paired_field(key)?.array_of(stream.range(after(seen)).take(request.count), write_entry)?;
            served += 1;
        } else if request.timeout.is_some() {
            saved.extend(seen.to_bytes());
        }
    }
    match request.timeout {
        _ if served > 0 => call.reply.insert(mark, |reply| reply.paired_map(served)),
        Some(timeout) => call.block(request.keys, WaitKind::Read, timeout, &saved),
        None => call.reply.null_array(),
    }
}

#[derive(Clone, Copy)]
enum ReadFrom {
    /// Entries that have not been delivered to any consumer of the group.
    New,
    /// The consumer's own pending entries after this id.
    History(Id),
}

impl ReadFrom {
    fn parse(arg: &[u8]) -> Result<ReadFrom> {
        match arg {
            b"$" => Err(LAST_WITH_GROUP),
            b">" => Ok(ReadFrom::New),
            // Redis treats the highest id as another spelling of `>`.
            _ => arguments::id(arg).map(|id| if id == Id::MAX { ReadFrom::New } else { ReadFrom::History(id) }),
        }
    }
}

/// The entries from one stream that are in the reply, but not yet recorded in the group as delivered.
struct Sent {
    source: ReadFrom,
    count: usize,
}

pub(super) fn xreadgroup(call: &mut Call) -> Outcome {
    let request = ReadArgs::parse(call)?;
    let reader = request.reader.ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    for (key, id) in request.keys.iter().zip(request.ids) {
        check_group(call, key, reader.group)?;
        ReadFrom::parse(id)?;
    }
    let kind = call.db.wait_kind_for_group(reader.group);
    // Write the reply first, since that can fail, and an entry must not count as delivered unless it is sent.
    let (mark, mut served, mut sent) = (call.reply.mark(), 0, BTreeMap::new());
    for (&key, id) in request.keys.iter().zip(request.ids) {
        let source = ReadFrom::parse(id)?;
        if matches!(source, ReadFrom::New) && request.timeout.is_some() && !call.has_turn(key, kind) {
            continue;
        }
        // If a key is named twice, the second read must see the changes made by the first, and may still fail.
        if sent.contains_key(key) {
            call.db.enable_undo();
            commit(call, &request, reader, std::mem::take(&mut sent))?;
        }
        if let Some(entries) = send(call, key, reader, source, request.count)? {
            sent.insert(key, entries);
            served += 1;
        }
    }
    if served == 0 {
        return match request.timeout {
            Some(timeout) => call.block(request.keys, kind, timeout, &[]),
            None => call.reply.null_array(),
        };
    }
    call.reply.insert(mark, |reply| reply.paired_map(served))?;
    commit(call, &request, reader, sent)
}

fn check_group(call: &mut Call, key: &[u8], group: &[u8]) -> Outcome {
    if call.saved().is_none() {
        return read_group(call.db, key, group, " in XREADGROUP with GROUP option").map(drop);
    }
    let stream = call.db.get(key)?.and_then(|entry| entry.view::<Stream>().ok()).ok_or(STREAM_GONE)?;
    stream.group(group).map(drop).ok_or(GROUP_GONE)
}

/// Writes one stream's part of the reply. Writes nothing and returns `None` if there are no new entries to read.
fn send(call: &mut Call, key: &[u8], reader: GroupConsumer, source: ReadFrom, limit: usize) -> Result<Option<Sent>> {
    let (stream, group) = read_group(call.db, key, reader.group, "")?;
    let last = group.position.last_delivered;
    let count = match source {
        ReadFrom::New if stream.newest_id() <= Some(last) => return Ok(None),
        ReadFrom::New => call.reply.paired_field(key)?.array_of(stream.range(after(last)).take(limit), write_entry)?,
        ReadFrom::History(seen) => {
            let ids = group.pending_of(reader.consumer, after(seen)).take(limit);
            call.reply.paired_field(key)?.array_of(ids, |reply, (id, _)| write_pending(reply, stream, id))?
        }
    };
    Ok(Some(Sent { source, count }))
}

fn commit(call: &mut Call, request: &ReadArgs, reader: GroupConsumer, mut sent: BTreeMap<&[u8], Sent>) -> Outcome {
    let new = sent.values().filter(|entries| matches!(entries.source, ReadFrom::New) && request.needs_ack);
    if let pending @ 1.. = new.map(|entries| entries.count).sum::<usize>() {
        call.db.reserve_metadata(pending * Group::PENDING_FOOTPRINT)?;
    }
    reader.reserve(call.db, sent.len(), sent.values().map(|entries| entries.count).sum())?;
    let now = call.db.now().millis();
    request.keys.iter().filter_map(|key| sent.remove_entry(*key)).try_for_each(|(key, Sent { source, count })| {
        reader.touch_and_edit(call.db, key, |stream| match source {
            ReadFrom::New => deliver(stream, reader, count, request.needs_ack.then_some(now)),
            ReadFrom::History(seen) => deliver_again(stream, reader, seen, count, now),
        })
    })
}

/// Writes a pending entry, with a null in place of its fields if it has been deleted from the stream.
fn write_pending(reply: &mut Reply, stream: View<Stream>, id: Id) -> Outcome {
    if let Some(entry) = stream.get(id) {
        return write_entry(reply, entry);
    }
    reply.array(2)?;
    write_id(reply, id)?;
    reply.null_array()
}

/// Moves the group past its next `count` entries. They become pending unless `pending_since` is `None` (`NOACK`).
fn deliver(stream: &mut Editor<Stream>, reader: GroupConsumer, count: usize, pending_since: Option<u64>) {
    let view = stream.view();
    let start = view.group(reader.group).map(|group| group.position).unwrap_or_default();
    let ids: Vec<Id> = view.range(after(start.last_delivered)).take(count).map(|entry| entry.id).collect();
    let position = ids.iter().fold(start, |position, &id| view.advance(position, id));
    stream.apply(Step::SetGroup { group: reader.group, position });
    if let Some(delivery) = pending_since.map(|at| Delivery { at, count: 1 }) {
        for id in ids {
            stream.apply(Step::SetPending { group: reader.group, consumer: reader.consumer, id, delivery });
        }
    }
}

fn deliver_again(stream: &mut Editor<Stream>, reader: GroupConsumer, mut seen: Id, count: usize, now: u64) {
    for _ in 0..count {
        let view = stream.view();
        let next = view.group(reader.group).and_then(|group| group.pending_of(reader.consumer, after(seen)).next());
        let Some((id, pending)) = next else { break };
        let delivery = Delivery { at: now, count: pending.delivery.count.saturating_add(1) };
        if view.get(id).is_some() {
            stream.apply(Step::SetPending { group: reader.group, consumer: reader.consumer, id, delivery });
        }
        seen = id;
    }
}
