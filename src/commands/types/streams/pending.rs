//! Pending entries, which were delivered but not yet acknowledged: listing, acknowledging and claiming them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::access::{GroupConsumer, MAX_QUOTED, read_group};
use super::arguments;
use super::entries::{write_entry, write_id, write_millis};
use crate::commands::prelude::*;
use crate::values::stream::{Delivery, Group, GroupPosition, Id, PendingEntry, Step};
use crate::values::{Editor, Stream, View};

const DEFAULT_CLAIM_COUNT: usize = 100;
/// The largest `COUNT` that Redis accepts for `XAUTOCLAIM`.
const MAX_CLAIM_COUNT: usize = i64::MAX as usize / 16;
/// `XAUTOCLAIM` examines at most `COUNT` times this many pending entries.
const ATTEMPTS_PER_CLAIM: usize = 10;

pub(super) fn xack(call: &mut Call) -> Outcome {
    let group = call.args[2];
    call.db.edit(call.args[1], Event::UNNAMED, |stream: &mut Editor<Stream>| {
        let Some(state) = stream.view().group(group) else { return call.reply.integer(0) };
        let ids = arguments::ids(&call.args[3..])?;
        state.read_ahead(ids.clone(), None);
        call.reply.integer(ids.filter(|&id| stream.apply(Step::Acknowledge { group, id })).count())
    })
}

/// The arguments of the extended form of `XPENDING`.
struct PendingQuery<'a> {
    min_idle: u64,
    ids: RangeInclusive<Id>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> PendingQuery<'a> {
    fn parse(args: &[&'a [u8]]) -> Result<Option<Self>> {
        let (min_idle, rest) = match args {
            [] => return Ok(None),
            _ if !(3..=6).contains(&args.len()) => return Err(SYNTAX),
            [name, idle, rest @ ..] if is(name, "idle") => (count_or_zero(idle)? as u64, rest),
            _ => (0, args),
        };
        let [start, end, count, consumer @ ..] = rest else { return Err(SYNTAX) };
        let (count, ids) = (count_or_zero(count)?, arguments::interval(start, end)?);
        Ok(Some(PendingQuery { min_idle, ids, count, consumer: consumer.first().copied() }))
    }
}

pub(super) fn xpending(call: &mut Call) -> Outcome {
    let (query, now) = (PendingQuery::parse(&call.args[3..])?, call.db.now().millis());
    let (_, group) = read_group(call.db, call.args[1], call.args[2], "")?;
    let Some(PendingQuery { min_idle, ids, count, consumer }) = query else {
        return write_summary(&mut call.reply, group);
    };
    // `IDLE` may pass over any number of entries, so they must not all come into memory.
    let (reply, mut listed, mut outcome) = (&mut call.reply, 0, Ok(()));
    let start = reply.mark();
    group.scan_pending(consumer, ids, &mut |id, pending| {
        if listed < count && pending.is_idle_for(min_idle, now) {
            (listed, outcome) = (listed + 1, write_listed(reply, id, pending, now));
        }
        listed < count && outcome.is_ok()
    });
    outcome.and_then(|()| reply.insert(start, |reply| reply.array(listed)))
}

fn write_listed(reply: &mut Reply, id: Id, pending: PendingEntry, now: u64) -> Outcome {
    reply.array(4)?;
    write_id(reply, id)?;
    reply.bulk(pending.owner().unwrap_or_default())?;
    write_millis(reply, pending.idle(now))?;
    reply.integer(pending.delivery().count)
}

fn write_summary(reply: &mut Reply, group: Group) -> Outcome {
    reply.array(4)?;
    reply.integer(group.pending_count())?;
    let (Some((first, _)), Some(last)) = (group.pending_in(Id::ALL).next(), group.last_pending_id()) else {
        reply.null()?;
        reply.null()?;
        return reply.null_array();
    };
    write_id(reply, first)?;
    write_id(reply, last)?;
    let owners = group.consumers().filter(|consumer| consumer.pending_count() > 0);
    reply.array_of(owners, |reply, consumer| {
        reply.array(2)?;
        reply.bulk(&consumer.name)?;
        reply.bulk(itoa::Buffer::new().format(consumer.pending_count()))
    })?;
    Ok(())
}

/// The options of `XCLAIM` and `XAUTOCLAIM`.
#[derive(Default)]
struct ClaimOptions {
    now: u64,
    min_idle: u64,
    delivered_at: u64,
    delivery_count: Option<u64>,
    /// `JUSTID`: the reply has only ids, and the delivery counts do not increase.
    ids_only: bool,
    /// `FORCE`: entries that are not pending are claimed too.
    force: bool,
    /// `LASTID`: the group's last delivered id is raised to at least this.
    last_delivered: Id,
}

impl ClaimOptions {
    fn new(min_idle: &[u8], now: u64, command: &str) -> Result<ClaimOptions> {
        let min_idle =
            count_or_zero(min_idle).map_err(|_| format!("ERR Invalid min-idle-time argument for {command}"))?;
        Ok(ClaimOptions { now, min_idle: min_idle as u64, delivered_at: now, ..ClaimOptions::default() })
    }

    fn parse_xclaim_options(&mut self, mut args: &[&[u8]]) -> Outcome {
        // A negative number counts as if the option were not given.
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
                    _ => return Err(format!("ERR Unrecognized XCLAIM option '{}'", quoted(name, MAX_QUOTED)).into()),
                }
            }
        }
        Ok(())
    }

    /// Returns an entry's delivery record after the claim, given its `last` one.
    fn next_delivery(&self, last: Delivery) -> Delivery {
        let counted = if self.ids_only { last } else { last.repeated(self.now) };
        Delivery { at: self.delivered_at, count: self.delivery_count.unwrap_or(counted.count) }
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
    claimed: BTreeMap<Id, Delivery>,
    /// Entries that were deleted from the stream, and are therefore dropped from the pending list.
    deleted: Vec<Id>,
}

impl Claim {
    /// Records what happens to one entry, and returns whether it is claimed.
    fn try_claim(&mut self, options: &ClaimOptions, stream: View<Stream>, group: Group, id: Id) -> bool {
        if stream.get(id).is_none() {
            self.deleted.extend(group.pending(id).map(|_| id));
            return false;
        }
        let last = match (self.claimed.get(&id), group.pending(id)) {
            (Some(&last), _) => Some(last).filter(|last| last.idle(options.now) >= options.min_idle),
            (None, Some(pending)) => pending.is_idle_for(options.min_idle, options.now).then(|| pending.delivery()),
            (None, None) => options.force.then_some(Delivery { at: options.now, count: 1 }),
        };
        last.map(|last| self.claimed.insert(id, options.next_delivery(last))).is_some()
    }

    fn commit(self, call: &mut Call, position: GroupPosition) -> Outcome {
        let (key, reader) = (call.args[1], claimant(call));
        let (_, group) = read_group(call.db, key, reader.group, "")?;
        let has_moved = group.position() != position;
        group.read_ahead(self.deleted.iter().copied(), None);
        group.read_ahead(self.claimed.keys().copied(), self.claimed.values().next().map(|it| (reader.consumer, it.at)));
        if self.claimed.is_empty()
            && self.deleted.is_empty()
            && !has_moved
            && reader.touch_without_edit(call.db, key, 1)?
        {
            return Ok(());
        }
        let change = |stream: &mut Editor<Stream>| {
            stream.apply(Step::SetGroup { group: reader.group, position });
            for &id in &self.deleted {
                stream.apply(Step::Acknowledge { group: reader.group, id });
            }
            for (&id, &delivery) in &self.claimed {
                stream.apply(Step::SetPending { group: reader.group, consumer: reader.consumer, id, delivery });
            }
        };
        reader.touch_and_edit(call.db, key, !self.claimed.is_empty(), change)
    }
}

fn claimant<'a>(call: &Call<'a, '_>) -> GroupConsumer<'a> {
    GroupConsumer { group: call.args[2], consumer: call.args[3] }
}

pub(super) fn xclaim(call: &mut Call) -> Outcome {
    let (args, now) = (call.args, call.db.now().millis());
    let (ids, rest) = args[5..].split_at(args[5..].iter().take_while(|arg| arguments::id(arg).is_ok()).count());
    claimant(call).reserve(call.db, 1, 2 * ids.len())?;
    if rest.iter().any(|option| is(option, "force")) {
        call.db.reserve_metadata(ids.len() * Group::MAX_PENDING_FOOTPRINT)?;
    }
    let (stream, group) = read_group(call.db, args[1], args[2], "")?;
    let mut options = ClaimOptions::new(args[4], now, "XCLAIM")?;
    options.parse_xclaim_options(rest)?;
    let mut claim = Claim::default();
    let claimed = arguments::ids(ids)?.filter(|&id| claim.try_claim(&options, stream, group, id));
    call.reply.array_of(claimed, |reply, id| options.write(reply, stream, id))?;
    let mut position = group.position();
    position.last_delivered = position.last_delivered.max(options.last_delivered);
    claim.commit(call, position)
}

pub(super) fn xautoclaim(call: &mut Call) -> Outcome {
    let args = call.args;
    let mut options = ClaimOptions::new(args[4], call.db.now().millis(), "XAUTOCLAIM")?;
    let start = arguments::interval_start(args[5])?;
    let count = parse_xautoclaim_options(&args[6..], &mut options)?;
    let limit = count.min(read_group(call.db, args[1], args[2], "")?.1.pending_count());
    claimant(call).reserve(call.db, 1, limit)?;
    let (stream, group) = read_group(call.db, args[1], args[2], "")?;
    let (mut claim, mut candidates) = (Claim::default(), group.pending_in(start..=Id::MAX));
    for (id, _) in candidates.by_ref().take(count * ATTEMPTS_PER_CLAIM) {
        claim.try_claim(&options, stream, group, id);
        if claim.claimed.len() + claim.deleted.len() == count {
            break;
        }
    }
    call.reply.array(3)?;
    write_id(&mut call.reply, candidates.next().map_or(Id::MIN, |(id, _)| id))?;
    call.reply.array_of(claim.claimed.keys(), |reply, &id| options.write(reply, stream, id))?;
    call.reply.array_of(claim.deleted.iter().copied(), write_id)?;
    let position = group.position();
    drop(candidates);
    claim.commit(call, position)
}

/// Returns how many entries to claim.
fn parse_xautoclaim_options(mut args: &[&[u8]], options: &mut ClaimOptions) -> Result<usize> {
    const BAD_COUNT: &str = "ERR COUNT must be > 0";
    let mut count = DEFAULT_CLAIM_COUNT;
    while let Some(name) = args.split_off_first() {
        if is(name, "justid") {
            options.ids_only = true;
            continue;
        }
        count = at_least(1, args.split_off_first().filter(|_| is(name, "count")).ok_or(SYNTAX)?, BAD_COUNT)?;
        if count > MAX_CLAIM_COUNT {
            return Err(Error::fixed(BAD_COUNT));
        }
    }
    Ok(count)
}
