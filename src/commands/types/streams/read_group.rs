//! `XREADGROUP`: giving a consumer new entries, its own pending ones again, or those that others have left idle.

use std::collections::BTreeMap;
use std::time::Duration;

use super::access::{GroupConsumer, edit, read_group};
use super::arguments::{self, after};
use super::entries::{write_entry, write_id, write_id_and_pairs};
use super::read::ReadArgs;
use crate::commands::prelude::*;
use crate::keyspace::WaitKind;
use crate::values::stream::{Delivery, Entry, Group, Id, Step};
use crate::values::{Editor, Stream, View};

#[derive(Clone, Copy, PartialEq)]
enum ReadFrom {
    /// Entries that have not been delivered to any consumer of the group, and under `CLAIM` idle ones before them.
    New,
    /// The consumer's own pending entries after this id.
    History(Id),
}

impl ReadFrom {
    fn parse(arg: &[u8]) -> Result<ReadFrom> {
        match arg {
            b"$" | b"+" => Err(format!(
                "ERR The {id} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                 consumer by specifying a proper ID, or use the > ID to get new messages. The {id} ID would just \
                 return an empty result set.",
                id = char::from(arg[0])
            )
            .into()),
            b">" => Ok(ReadFrom::New),
            // Redis treats the highest id as another spelling of `>`.
            _ => arguments::id(arg).map(|id| if id == Id::MAX { ReadFrom::New } else { ReadFrom::History(id) }),
        }
    }
}

/// The entries from one stream that are in the reply, but not yet recorded in the group as delivered.
struct Sent {
    source: ReadFrom,
    claimed: usize,
    /// The entries besides the claimed ones.
    count: usize,
}

impl Sent {
    /// Whether the stream is in the reply. A history is there even if it is empty.
    fn is_listed(&self) -> bool {
        self.source != ReadFrom::New || !self.is_empty()
    }

    fn is_empty(&self) -> bool {
        self.claimed + self.count == 0
    }

    fn newly_pending(&self, request: &ReadArgs) -> usize {
        if self.source == ReadFrom::New && request.needs_ack { self.count } else { 0 }
    }
}

pub(super) fn xreadgroup(call: &mut Call) -> Outcome {
    let request = ReadArgs::parse(call)?;
    let reader = request.reader.ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    for (key, id) in request.keys.iter().zip(request.ids) {
        read_group(call.db, key, reader.group, " in XREADGROUP with GROUP option")?;
        ReadFrom::parse(id)?;
    }
    if request.min_idle.is_some() {
        index_by_time(call.db, request.keys, reader.group)?;
    }
    // Write the reply first, since that can fail, and an entry must not count as delivered unless it is sent.
    let (mark, mut served, mut sent) = (call.reply.mark(), 0, BTreeMap::new());
    for (&key, id) in request.keys.iter().zip(request.ids) {
        // If a key is named twice, the second read must see the changes made by the first, and may still fail.
        if sent.get(key).is_some_and(Sent::is_listed) {
            call.db.enable_undo();
            commit(call, &request, reader, std::mem::take(&mut sent))?;
        }
        let entries = match ReadFrom::parse(id)? {
            ReadFrom::New => send_new(call, &request, reader, key)?,
            ReadFrom::History(seen) => send_history(call, reader, key, seen, request.count)?,
        };
        served += usize::from(entries.is_listed());
        sent.insert(key, entries);
    }
    match request.timeout {
        _ if served > 0 => call.reply.insert(mark, |reply| reply.paired_map(served))?,
        None => call.reply.null_array()?,
        Some(timeout) => {
            // The consumer is seen when it blocks, and not each time that it is woken in vain. Blocking may yet fail.
            if call.saved().is_none() {
                call.db.enable_undo();
                commit(call, &request, reader, sent)?;
            }
            return block(call, &request, reader, timeout);
        }
    }
    commit(call, &request, reader, sent)
}

/// Gives the group an index by time in each stream that lacks one.
fn index_by_time(db: &mut Db, keys: &[&[u8]], name: &[u8]) -> Outcome {
    let mut lacking = Vec::new();
    for &key in keys {
        let (_, group) = read_group(db, key, name, "")?;
        match group.pending_count() {
            _ if group.has_index_by_time() => {}
            // An idle consumer's poll writes nothing to the log.
            0 => db.annotate(key, |stream: &mut Stream| stream.index_empty_group(name))?,
            count => {
                db.reserve_for_blocks(key, count * Group::INDEX_FOOTPRINT)?;
                lacking.push(key);
            }
        }
    }
    lacking.into_iter().try_for_each(|key| {
        // The read that follows may still fail.
        db.enable_undo();
        edit(db, key, Event::UNNAMED, |stream| _ = stream.apply(Step::SetIndexByTime { group: name, is_wanted: true }))
    })
}

fn block(call: &mut Call, request: &ReadArgs, reader: GroupConsumer, timeout: Timeout) -> Outcome {
    let in_group = call.db.wait_kind_for_group(reader.group);
    let Some(min_idle) = request.min_idle else { return call.block(request.keys, in_group, timeout, &[]) };
    // Nothing wakes a client when an entry has become idle for long enough, so it works out when that will be.
    let (now, mut longest_idle) = (call.db.now().millis(), None);
    for key in request.keys {
        let (stream, group) = read_group(call.db, key, reader.group, "")?;
        longest_idle =
            longest_idle.max(claimable(stream, group, 0, now).next().map(|(_, delivery)| delivery.idle(now)));
    }
    let recheck = longest_idle.map(|idle| Duration::from_millis(min_idle.saturating_sub(idle)));
    // A change wakes only the first client of each kind, and the group's first may not be one that claims.
    let kinds: [WaitKind; _] = [in_group, call.db.wait_kind_for_claims(reader.group, min_idle)];
    call.block_and_recheck(request.keys, &kinds, timeout, &[], recheck)
}

/// The pending entries that `CLAIM` takes, in order. Those that have left the stream stay pending, as in Redis.
fn claimable<'a>(
    stream: View<'a, Stream>,
    group: Group<'a>,
    min_idle: u64,
    now: u64,
) -> impl Iterator<Item = (Entry<'a>, Delivery)> {
    let idle = group.in_claim_order().take_while(move |(_, delivery)| delivery.idle(now) >= min_idle);
    idle.filter_map(move |(id, delivery)| Some((stream.get(id)?, delivery)))
}

/// Writes one stream's part of the reply, unless there is nothing to read.
fn send_new(call: &mut Call, request: &ReadArgs, reader: GroupConsumer, key: &[u8]) -> Result<Sent> {
    let has_turn = request.timeout.is_none() || call.has_turn(key, call.db.wait_kind_for_group(reader.group));
    let (now, mut sent) = (call.db.now().millis(), Sent { source: ReadFrom::New, claimed: 0, count: 0 });
    let (stream, group) = read_group(call.db, key, reader.group, "")?;
    let last = group.position().last_delivered;
    let new = (has_turn && stream.newest_id() > Some(last)).then(|| stream.range(after(last)));
    let idle = request.min_idle.map(|min_idle| claimable(stream, group, min_idle, now));
    let idle = idle.into_iter().flatten().map(|(entry, delivery)| (entry, Some(delivery)));
    let mut entries = idle.chain(new.into_iter().flatten().map(|entry| (entry, None))).take(request.count).peekable();
    if entries.peek().is_none() {
        return Ok(sent);
    }
    call.reply.paired_field(key)?.array_of(entries, |reply, (entry, delivery)| {
        // New entries follow each other in every list, so the first one's blocks are all that they need.
        if delivery.map_or(request.needs_ack && sent.count == 0, |_| sent.claimed < Group::MAX_READ_AHEAD) {
            group.read_ahead(std::iter::once(entry.id), Some((reader.consumer, now)));
        }
        *if delivery.is_some() { &mut sent.claimed } else { &mut sent.count } += 1;
        if request.min_idle.is_none() {
            return write_entry(reply, entry);
        }
        reply.array(4)?;
        write_id_and_pairs(reply, entry)?;
        reply.integer(delivery.map_or(0, |delivery| delivery.idle(now)))?;
        reply.integer(delivery.map_or(0, |delivery| delivery.count))
    })?;
    Ok(sent)
}

fn send_history(call: &mut Call, reader: GroupConsumer, key: &[u8], seen: Id, limit: usize) -> Result<Sent> {
    let now = call.db.now().millis();
    let (stream, group) = read_group(call.db, key, reader.group, "")?;
    let ids = || group.pending_of(reader.consumer, after(seen)).take(limit).map(|(id, _)| id);
    group.read_ahead(ids(), Some((reader.consumer, now)));
    let count = call.reply.paired_field(key)?.array_of(ids(), |reply, id| write_pending(reply, stream, id))?;
    Ok(Sent { source: ReadFrom::History(seen), claimed: 0, count })
}

fn commit(call: &mut Call, request: &ReadArgs, reader: GroupConsumer, mut sent: BTreeMap<&[u8], Sent>) -> Outcome {
    for key in request.keys {
        if sent.get(key).is_some_and(Sent::is_empty) && reader.touch_without_edit(call.db, key, sent.len())? {
            sent.remove(*key);
        }
    }
    if sent.is_empty() {
        return Ok(());
    }
    if let pending @ 1.. = sent.values().map(|entries| entries.newly_pending(request)).sum::<usize>() {
        call.db.reserve_metadata(pending * Group::MAX_PENDING_FOOTPRINT)?;
    }
    reader.reserve(call.db, sent.len(), sent.values().map(|entries| entries.claimed + entries.count).sum())?;
    let now = call.db.now().millis();
    request.keys.iter().filter_map(|key| sent.remove_entry(*key)).try_for_each(|(key, entries)| {
        let is_active = entries.claimed + entries.newly_pending(request) > 0;
        reader.touch_and_edit(call.db, key, is_active, |stream| match entries.source {
            ReadFrom::New => {
                claim(stream, reader, entries.claimed, now);
                deliver(stream, reader, entries.count, request.needs_ack.then_some(now));
            }
            ReadFrom::History(seen) => deliver_again(stream, reader, seen, entries.count, now),
        })
    })
}

/// Gives the consumer the first `count` of the claimable entries. They stay pending even under `NOACK`.
fn claim(stream: &mut Editor<Stream>, reader: GroupConsumer, count: usize, now: u64) {
    let Some(group) = stream.view().group(reader.group).filter(|_| count > 0) else { return };
    let idle = claimable(stream.view(), group, 0, now).take(count);
    for (id, delivery) in Vec::from_iter(idle.map(|(entry, delivery)| (entry.id, delivery.repeated(now)))) {
        stream.apply(Step::SetPending { group: reader.group, consumer: reader.consumer, id, delivery });
    }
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
    let start = view.group(reader.group).map(|group| group.position()).unwrap_or_default();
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
        let delivery = pending.delivery().repeated(now);
        if view.get(id).is_some() {
            stream.apply(Step::SetPending { group: reader.group, consumer: reader.consumer, id, delivery });
        }
        seen = id;
    }
}
