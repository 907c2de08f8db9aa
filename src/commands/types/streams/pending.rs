//! Entries that were delivered and not acknowledged: listing, acknowledging and claiming them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{QUOTED, Reader, arguments, edit, read_group, write_entry, write_id};
use crate::commands::engine::arguments::quoted;
use crate::commands::prelude::*;
use crate::values::stream::{Delivery, Group, Id, Pending, Position};
use crate::values::{Editor, Stream, View};

const DEFAULT_CLAIM_COUNT: usize = 100;
/// Redis refuses more.
const MAX_CLAIM_COUNT: usize = i64::MAX as usize / 16;
/// `XAUTOCLAIM` looks at this many pending entries for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

pub fn xack(call: &mut Call) -> Outcome {
    let group = call.args[2];
    call.db.edit(call.args[1], Event::UNNAMED, |stream: &mut Editor<Stream>| {
        if stream.view().group(group).is_none() {
            return call.reply.integer(0);
        }
        call.reply.integer(arguments::ids(&call.args[3..])?.filter(|&id| stream.acknowledge(group, id)).count())
    })
}

/// The long form of `XPENDING`.
struct Listing<'a> {
    min_idle: u64,
    ids: RangeInclusive<Id>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Listing<'a> {
    fn parse(args: &[&'a [u8]]) -> Result<Option<Self>> {
        let (min_idle, rest) = match args {
            [] => return Ok(None),
            _ if !(3..=6).contains(&args.len()) => return Err(SYNTAX),
            [name, idle, rest @ ..] if is(name, "idle") => (arguments::count(idle)? as u64, rest),
            _ => (0, args),
        };
        let [start, end, count, consumer @ ..] = rest else { return Err(SYNTAX) };
        let count = arguments::count(count)?;
        Ok(Some(Listing {
            min_idle,
            ids: arguments::interval(start, end)?,
            count,
            consumer: consumer.first().copied(),
        }))
    }
}

pub fn xpending(call: &mut Call) -> Outcome {
    let (listing, now) = (Listing::parse(&call.args[3..])?, call.db.now().millis());
    let (_, group) = read_group(call.db, call.args[1], call.args[2], "")?;
    let Some(Listing { min_idle, ids, count, consumer }) = listing else {
        return write_summary(&mut call.reply, group);
    };
    let candidates: &mut dyn Iterator<Item = (Id, &Pending)> = match consumer {
        Some(consumer) => &mut group.pending_of(consumer, ids),
        None => &mut group.pending_in(ids),
    };
    let listed = candidates.filter(|(_, pending)| pending.delivery.idle(now) >= min_idle).take(count);
    let write = |reply: &mut Reply, (id, pending): (Id, &Pending)| {
        reply.array(4)?;
        write_id(reply, id)?;
        reply.bulk(&pending.consumer)?;
        reply.integer(pending.delivery.idle(now))?;
        reply.integer(pending.delivery.count)
    };
    call.reply.array_of(listed, write).map(drop)
}

fn write_summary(reply: &mut Reply, group: &Group) -> Outcome {
    reply.array(4)?;
    reply.integer(group.pending_count())?;
    let Some(((first, _), (last, _))) = group.pending_in(Id::ALL).next().zip(group.pending_in(Id::ALL).next_back())
    else {
        reply.null()?;
        reply.null()?;
        return reply.null_array();
    };
    write_id(reply, first)?;
    write_id(reply, last)?;
    let owners = group.consumers().filter(|consumer| consumer.pending_count() > 0);
    reply.array_of(owners, |reply, consumer| {
        reply.array(2)?;
        reply.bulk(consumer.name())?;
        reply.bulk(itoa::Buffer::new().format(consumer.pending_count()))
    })?;
    Ok(())
}

/// Which entries a claim takes, and what it does to them.
struct Terms {
    now: u64,
    min_idle: u64,
    delivered_at: u64,
    delivery_count: Option<u64>,
    /// The reply has only ids, so it does not count as a delivery.
    ids_only: bool,
    /// It takes even an entry that is not pending.
    force: bool,
    /// The group moves on to here, unless it is further.
    last_delivered: Id,
}

impl Terms {
    fn new(min_idle: &[u8], now: u64, command: &str) -> Result<Terms> {
        let min_idle =
            arguments::count(min_idle).map_err(|_| format!("ERR Invalid min-idle-time argument for {command}"))?;
        Ok(Terms {
            now,
            min_idle: min_idle as u64,
            delivered_at: now,
            delivery_count: None,
            ids_only: false,
            force: false,
            last_delivered: Id::MIN,
        })
    }

    fn parse_xclaim_options(&mut self, mut args: &[&[u8]]) -> Outcome {
        // What is negative counts as not given.
        let number = |arg, name: &str| match integer(arg) {
            Ok(number) => Ok(u64::try_from(number).ok()),
            Err(_) => Err(format!("ERR Invalid {name} option argument for XCLAIM")),
        };
        let now = self.now;
        while let Some(name) = args.split_off_first() {
            if is(name, "force") {
                self.force = true;
            } else if is(name, "justid") {
                self.ids_only = true;
            } else {
                match args.split_off_first() {
                    Some(idle) if is(name, "idle") => {
                        self.delivered_at = number(idle, "IDLE")?.and_then(|idle| now.checked_sub(idle)).unwrap_or(now);
                    }
                    Some(time) if is(name, "time") => self.delivered_at = number(time, "TIME")?.unwrap_or(now).min(now),
                    Some(count) if is(name, "retrycount") => self.delivery_count = number(count, "RETRYCOUNT")?,
                    Some(id) if is(name, "lastid") => self.last_delivered = arguments::id(id)?,
                    _ => return Err(format!("ERR Unrecognized XCLAIM option '{}'", quoted(name, QUOTED)).into()),
                }
            }
        }
        Ok(())
    }

    /// What becomes of an entry's last delivery, if the claim takes the entry.
    fn take(&self, last: Option<Delivery>) -> Option<Delivery> {
        let count = match last {
            Some(last) => (last.idle(self.now) >= self.min_idle).then_some(last.count)?,
            None => self.force.then_some(1)?,
        };
        let count = self.delivery_count.unwrap_or(count.saturating_add(u64::from(!self.ids_only)));
        Some(Delivery { at: self.delivered_at, count })
    }

    fn write(&self, reply: &mut Reply, stream: View<Stream>, id: Id) -> Outcome {
        match (!self.ids_only).then(|| stream.get(id)).flatten() {
            Some(entry) => write_entry(reply, entry),
            None => write_id(reply, id),
        }
    }
}

/// The changes that a claim will make, once its reply is written.
#[derive(Default)]
struct Claim {
    taken: BTreeMap<Id, Delivery>,
    /// Entries that the stream no longer has, and so stop being pending.
    vanished: Vec<Id>,
}

impl Claim {
    /// Decides about one entry, and says whether it is taken.
    fn consider(&mut self, terms: &Terms, stream: View<Stream>, id: Id, pending: Option<&Pending>) -> bool {
        if stream.get(id).is_none() {
            self.vanished.push(id);
            return false;
        }
        let last = self.taken.get(&id).or(pending.map(|pending| &pending.delivery)).copied();
        terms.take(last).map(|delivery| self.taken.insert(id, delivery)).is_some()
    }

    fn commit(self, call: &mut Call, position: Position) -> Outcome {
        let (key, reader) = (call.args[1], claimant(call));
        let change = |stream: &mut Editor<Stream>| {
            stream.set_group(reader.group, position);
            for &id in &self.vanished {
                stream.acknowledge(reader.group, id);
            }
            for (&id, &delivery) in &self.taken {
                stream.set_pending(reader.group, reader.consumer, id, delivery);
            }
        };
        if self.taken.is_empty() {
            edit(call.db, key, Event::UNNAMED, change)
        } else {
            reader.visit(call.db, key, change)
        }
    }
}

fn claimant<'a>(call: &Call<'a, '_>) -> Reader<'a> {
    Reader { group: call.args[2], consumer: call.args[3] }
}

pub fn xclaim(call: &mut Call) -> Outcome {
    let (args, now) = (call.args, call.db.now().millis());
    let (ids, options) = args[5..].split_at(args[5..].iter().take_while(|arg| arguments::id(arg).is_ok()).count());
    claimant(call).reserve(call.db, 1, 2 * ids.len())?;
    if options.iter().any(|option| is(option, "force")) {
        call.db.reserve_upkeep(ids.len() * Group::PENDING_FOOTPRINT)?;
    }
    let (stream, group) = read_group(call.db, args[1], args[2], "")?;
    let mut terms = Terms::new(args[4], now, "XCLAIM")?;
    terms.parse_xclaim_options(options)?;
    let mut claim = Claim::default();
    let taken = arguments::ids(ids)?.filter(|&id| claim.consider(&terms, stream, id, group.pending(id)));
    call.reply.array_of(taken, |reply, id| terms.write(reply, stream, id))?;
    let mut position = group.position();
    position.last_delivered = position.last_delivered.max(terms.last_delivered);
    claim.commit(call, position)
}

pub fn xautoclaim(call: &mut Call) -> Outcome {
    let args = call.args;
    let mut terms = Terms::new(args[4], call.db.now().millis(), "XAUTOCLAIM")?;
    let start = arguments::interval_start(args[5])?;
    let count = parse_xautoclaim_options(&args[6..], &mut terms)?;
    let most = count.min(read_group(call.db, args[1], args[2], "")?.1.pending_count());
    claimant(call).reserve(call.db, 1, most)?;
    let (stream, group) = read_group(call.db, args[1], args[2], "")?;
    let (mut claim, mut candidates) = (Claim::default(), group.pending_in(start..=Id::MAX));
    for (id, pending) in candidates.by_ref().take(count * ATTEMPTS_PER_CLAIM) {
        claim.consider(&terms, stream, id, Some(pending));
        if claim.taken.len() + claim.vanished.len() == count {
            break;
        }
    }
    call.reply.array(3)?;
    write_id(&mut call.reply, candidates.next().map_or(Id::MIN, |(id, _)| id))?;
    call.reply.array_of(claim.taken.keys(), |reply, &id| terms.write(reply, stream, id))?;
    call.reply.array_of(claim.vanished.iter().copied(), write_id)?;
    let position = group.position();
    drop(candidates);
    claim.commit(call, position)
}

/// Returns how many entries to claim.
fn parse_xautoclaim_options(mut args: &[&[u8]], terms: &mut Terms) -> Result<usize> {
    const BAD_COUNT: &str = "ERR COUNT must be > 0";
    let mut count = DEFAULT_CLAIM_COUNT;
    while let Some(name) = args.split_off_first() {
        if is(name, "justid") {
            terms.ids_only = true;
            continue;
        }
        count = at_least(1, args.split_off_first().filter(|_| is(name, "count")).ok_or(SYNTAX)?, BAD_COUNT)?;
        if count > MAX_CLAIM_COUNT {
            return Err(Error::fixed(BAD_COUNT));
        }
    }
    Ok(count)
}
