//! `XREAD` and `XREADGROUP`: reading on from where a client or a group left off.

use std::collections::BTreeMap;

use super::arguments::{self, after};
use super::{Reader, read_group, write_entry, write_id};
use crate::commands::engine::table::KeyPositions;
use crate::commands::prelude::*;
use crate::values::stream::{Delivery, Group, Id};
use crate::values::{Editor, Stream, View};

/// The keys are the first half of what follows `STREAMS`, which may also be the name of a group or a consumer.
pub fn keys(args: &[&[u8]]) -> KeyPositions {
    let mut at = 1;
    while let Some(name) = args.get(at).filter(|name| !is(name, "streams")) {
        at += if is(name, "group") { 3 } else { 2 - usize::from(is(name, "noack")) };
    }
    let first = args.len().min(at + 1);
    KeyPositions { single: None, run: first..first + (args.len() - first) / 2, step: 1 }
}

struct Request<'a> {
    keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
    /// The most entries from each stream.
    count: usize,
    timeout: Option<Timeout>,
    reader: Option<Reader<'a>>,
    awaits_acknowledgement: bool,
}

impl<'a> Request<'a> {
    fn parse(call: &Call<'a, '_>) -> Result<Self> {
        let mut request = Request {
            keys: &[],
            ids: &[],
            count: usize::MAX,
            timeout: None,
            reader: None,
            awaits_acknowledgement: true,
        };
        let only_for_groups = |option: &str| match is(call.args[0], "xreadgroup") {
            true => Ok(()),
            false => Err(format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead.")),
        };
        let mut args = &call.args[1..];
        while request.keys.is_empty() {
            args = match *args {
                [name, _, ..] if is(name, "block") && call.session.is_in_script => {
                    let command = String::from_utf8_lossy(call.args[0]);
                    return Err(format!("ERR {command} command is not allowed with BLOCK option from scripts").into());
                }
                [name, timeout, ref rest @ ..] if is(name, "block") => {
                    request.timeout = Some(Timeout::millis(timeout)?);
                    rest
                }
                [name, count, ref rest @ ..] if is(name, "count") => {
                    request.count = Some(arguments::count(count)?).filter(|&count| count > 0).unwrap_or(usize::MAX);
                    rest
                }
                [name, group, consumer, ref rest @ ..] if is(name, "group") => {
                    only_for_groups("GROUP")?;
                    request.reader = Some(Reader { group, consumer });
                    rest
                }
                [name, ref rest @ ..] if is(name, "noack") => {
                    only_for_groups("NOACK")?;
                    request.awaits_acknowledgement = false;
                    rest
                }
                [name, ref rest @ ..] if is(name, "streams") && !rest.is_empty() => {
                    if !rest.len().is_multiple_of(2) {
                        return Err(UNBALANCED);
                    }
                    (request.keys, request.ids) = rest.split_at(rest.len() / 2);
                    &[]
                }
                _ => return Err(SYNTAX),
            };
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

pub fn xread(call: &mut Call) -> Outcome {
    let request = Request::parse(call)?;
    // What `$` meant is kept while the command is blocked, since the stream's last id moves on.
    let (mark, mut served, mut note) = (call.reply.mark(), 0, Vec::new());
    for (index, (&key, &id)) in request.keys.iter().zip(request.ids).enumerate() {
        let noted = call.note().map(|note| Id::from_bytes(note.as_chunks().0[index]));
        let stream = match call.db.read::<Stream>(key) {
            Err(Error::WrongType) if noted.is_some() => None,
            found => found?,
        };
        let seen = match id {
            b"$" => noted.or(stream.map(|stream| stream.history().last_id)).unwrap_or_default(),
            b">" => return Err(NEW_WITHOUT_GROUP),
            _ => arguments::id(id)?,
        };
        if let Some(stream) = stream.filter(|stream| stream.newest_id() > Some(seen)) {
            call.reply.paired_field(key)?.array_of(stream.range(after(seen)).take(request.count), write_entry)?;
            served += 1;
        } else if request.timeout.is_some() {
            note.extend(seen.to_bytes());
        }
    }
    match request.timeout {
        _ if served > 0 => call.reply.insert(mark, |reply| reply.paired_map(served)),
        Some(timeout) => call.block(request.keys, timeout, &note),
        None => call.reply.null_array(),
    }
}

#[derive(Clone, Copy)]
enum Source {
    /// Entries that nobody in the group has been given.
    New,
    /// The consumer's own pending entries, above this id.
    History(Id),
}

impl Source {
    fn parse(arg: &[u8]) -> Result<Source> {
        match arg {
            b"$" => Err(LAST_WITH_GROUP),
            b">" => Ok(Source::New),
            // Redis takes the highest id for another spelling of `>`.
            _ => arguments::id(arg).map(|id| if id == Id::MAX { Source::New } else { Source::History(id) }),
        }
    }
}

/// What a consumer was sent from one stream, and the group does not know of yet.
struct Batch {
    source: Source,
    count: usize,
}

pub fn xreadgroup(call: &mut Call) -> Outcome {
    let request = Request::parse(call)?;
    let reader = request.reader.ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    for (key, id) in request.keys.iter().zip(request.ids) {
        check_group(call, key, reader.group)?;
        Source::parse(id)?;
    }
    let role = call.db.member_of(reader.group);
    // The reply comes before the changes, so that no entry counts as delivered unless it is.
    let (mark, mut served, mut batches) = (call.reply.mark(), 0, BTreeMap::new());
    for (&key, id) in request.keys.iter().zip(request.ids) {
        let source = Source::parse(id)?;
        if matches!(source, Source::New) && request.timeout.is_some() && !call.has_turn(key, role) {
            continue;
        }
        // A key that is named twice must see what its first reading did.
        if batches.contains_key(key) {
            commit(call, &request, reader, std::mem::take(&mut batches))?;
        }
        if let Some(batch) = write_batch(call, key, reader, source, request.count)? {
            batches.insert(key, batch);
            served += 1;
        }
    }
    if served == 0 {
        return match request.timeout {
            Some(timeout) => call.block_as(request.keys, role, timeout, &[]),
            None => call.reply.null_array(),
        };
    }
    call.reply.insert(mark, |reply| reply.paired_map(served))?;
    commit(call, &request, reader, batches)
}

fn check_group(call: &mut Call, key: &[u8], group: &[u8]) -> Outcome {
    if call.note().is_none() {
        return read_group(call.db, key, group, " in XREADGROUP with GROUP option").map(drop);
    }
    let stream = call.db.get(key)?.and_then(|entry| entry.view::<Stream>().ok()).ok_or(STREAM_GONE)?;
    stream.group(group).map(drop).ok_or(GROUP_GONE)
}

/// Writes nothing if new entries are wanted and there are none.
fn write_batch(call: &mut Call, key: &[u8], reader: Reader, source: Source, most: usize) -> Result<Option<Batch>> {
    let (stream, group) = read_group(call.db, key, reader.group, "")?;
    let last = group.position().last_delivered;
    let count = match source {
        Source::New if stream.newest_id() <= Some(last) => return Ok(None),
        Source::New => call.reply.paired_field(key)?.array_of(stream.range(after(last)).take(most), write_entry)?,
        Source::History(seen) => {
            let ids = group.pending_of(reader.consumer, after(seen)).take(most);
            call.reply.paired_field(key)?.array_of(ids, |reply, (id, _)| write_pending(reply, stream, id))?
        }
    };
    Ok(Some(Batch { source, count }))
}

fn commit<'a>(
    call: &mut Call,
    request: &Request<'a>,
    reader: Reader,
    mut batches: BTreeMap<&'a [u8], Batch>,
) -> Outcome {
    let new = batches.values().filter(|batch| matches!(batch.source, Source::New) && request.awaits_acknowledgement);
    if let pending @ 1.. = new.map(|batch| batch.count).sum::<usize>() {
        call.db.reserve_upkeep(pending * Group::PENDING_FOOTPRINT)?;
    }
    reader.reserve(call.db, batches.len(), batches.values().map(|batch| batch.count).sum())?;
    let now = call.db.now().millis();
    request.keys.iter().filter_map(|key| batches.remove_entry(key)).try_for_each(|(key, Batch { source, count })| {
        reader.visit(call.db, key, |stream| match source {
            Source::New => deliver(stream, reader, count, request.awaits_acknowledgement.then_some(now)),
            Source::History(seen) => deliver_again(stream, reader, seen, count, now),
        })
    })
}

/// A pending entry may have been deleted since.
fn write_pending(reply: &mut Reply, stream: View<Stream>, id: Id) -> Outcome {
    if let Some(entry) = stream.get(id) {
        return write_entry(reply, entry);
    }
    reply.array(2)?;
    write_id(reply, id)?;
    reply.null_array()
}

/// Moves the group past its next `count` entries, which become pending if there is a time for that.
fn deliver(stream: &mut Editor<Stream>, reader: Reader, count: usize, pending_since: Option<u64>) {
    let view = stream.view();
    let start = view.group(reader.group).map(Group::position).unwrap_or_default();
    let ids: Vec<Id> = view.range(after(start.last_delivered)).take(count).map(|entry| entry.id).collect();
    let position = ids.iter().fold(start, |position, &id| view.advance(position, id));
    stream.set_group(reader.group, position);
    if let Some(at) = pending_since {
        for id in ids {
            stream.set_pending(reader.group, reader.consumer, id, Delivery { at, count: 1 });
        }
    }
}

fn deliver_again(stream: &mut Editor<Stream>, reader: Reader, mut seen: Id, count: usize, now: u64) {
    for _ in 0..count {
        let view = stream.view();
        let next = view.group(reader.group).and_then(|group| group.pending_of(reader.consumer, after(seen)).next());
        let Some((id, pending)) = next else { break };
        let delivery = Delivery { at: now, count: pending.delivery.count.saturating_add(1) };
        if view.get(id).is_some() {
            stream.set_pending(reader.group, reader.consumer, id, delivery);
        }
        seen = id;
    }
}
