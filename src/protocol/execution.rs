//! Executing one connection's requests, and starting each again when what stood in its way is gone.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::admission::Handshake;
use super::conversation::StopReason;
use super::window::Pending;
use super::{Flow, Protocol, Request};
use crate::clients::Dialect;
use crate::commands::SHORT_REPLY;
use crate::error::{Error, Obstacle};
use crate::instance::Context;
use crate::keyspace::{Fetch, Hint, Turns, Waiter};
use crate::stats::Counter;
use crate::time::Instant;

/// How often a request that waits for compaction or a backup asks again.
const DISK_RETRY: Duration = Duration::from_millis(2);

/// How often a request that waits for a shard asks again.
const LOCK_RETRY: Duration = Duration::from_millis(1);

/// One lane's part of a window.
pub(super) struct Stint<'s> {
    pub requests: &'s [Pending],
    pub words: &'s [&'s [u8]],
    pub keys: &'s [Hint],
    pub input: &'s [u8],
    pub consumed: &'s mut usize,
    pub admission: &'s mut Handshake,
    /// How long the worker's shared output may grow. `None` if the replies go to the client's own backlog.
    pub high_water: Option<usize>,
}

impl Stint<'_> {
    #[inline(always)]
    pub fn execute(self, protocol: &mut impl Protocol, context: &mut Context) -> Option<StopReason> {
        for pending in self.requests {
            let end = self.consumed.saturating_add(pending.len);
            let (words, bytes) =
                (&self.words[pending.words.clone()], &self.input[*self.consumed..end.min(self.input.len())]);
            let request = Request { code: pending.code, detail: pending.detail, words, bytes };
            if let Some(first) = pending.first_key {
                context.db.hint(self.keys, first);
            }
            let halt = if context.client.is_authenticated() {
                execute(protocol, &request, context)
            } else {
                execute_on_allowance(self.admission, pending.len, protocol, &request, context)
            };
            context.db.set_turns(Turns::default());
            if matches!(halt, None | Some(StopReason::Close)) {
                *self.consumed = end;
                context.db.set_waiter(None);
                context.db.counters().add(Counter::Requests, 1);
            }
            if halt.is_some() {
                return halt;
            }
            let has_enough = match self.high_water {
                Some(high_water) => context.out.len() > high_water,
                None => !context.db.budget().lends_freely() && context.out.len() + end >= self.input.len(),
            };
            if has_enough || context.client.has_pushes() || context.db.has_overrun {
                return Some(StopReason::Yield);
            }
        }
        None
    }
}

/// As `execute`, for a request of `len` bytes from a client that has yet to give the password.
#[cold]
fn execute_on_allowance(
    admission: &mut Handshake,
    len: usize,
    protocol: &mut dyn Protocol,
    request: &Request,
    context: &mut Context,
) -> Option<StopReason> {
    if let Some(objection) = admission.objection(context.client, request, len) {
        context.out.rescue(objection);
        context.db.finish();
        return Some(StopReason::Close);
    }
    let halt = execute(protocol, request, context);
    if halt.is_none() {
        admission.charge(context.client, len);
    }
    halt
}

/// Runs one request to its end, or to a reason to stop that leaves it for later.
#[inline(always)]
fn execute(protocol: &mut (impl Protocol + ?Sized), request: &Request, context: &mut Context) -> Option<StopReason> {
    // Only Redis's commands say beforehand whether they write, so any pause holds back all of the other protocols.
    let (pause, now) = (&context.instance.pause, context.db.instant());
    if pause.is_active(now) && context.client.connection.dialect != Dialect::Resp {
        context.db.finish();
        return Some(pause.paused_until(true, now).map_or(StopReason::Yield, StopReason::Wait));
    }
    let out = &mut *context.out;
    if context.db.retry(|_| out.reserve(SHORT_REPLY)).is_err() {
        context.db.finish();
        return Some(StopReason::Share);
    }
    let (mark, mut attempt) = (context.out.len(), 0);
    loop {
        let error = match protocol.execute(request, context) {
            Ok(flow) => {
                context.db.finish();
                return (flow == Flow::Close).then_some(StopReason::Close);
            }
            Err(error) => error,
        };
        context.out.truncate(mark);
        let lacking = if let Error::Retry(Obstacle::Room { bytes, .. }) = error { Some(bytes) } else { None };
        match context.db.recover(error, attempt) {
            Ok(()) => attempt += 1,
            Err(Error::OutOfMemory) if lacking.is_some_and(|bytes| is_crowded_out(context, bytes)) => {
                return Some(StopReason::Share);
            }
            Err(error) => return give_up(protocol, request, error, context),
        }
    }
}

/// Whether the memory that a request lacks is in other clients' buffers. They give it back, or are dropped for it.
#[cold]
fn is_crowded_out(context: &Context, bytes: usize) -> bool {
    let (keyspace, clients) = (&context.instance.keyspace, &context.instance.clients);
    keyspace.can_evict_all() && clients.should_wait_for_others(context.client, bytes, keyspace.budget())
}

/// Leaves a request for later, or refuses it.
#[cold]
fn give_up(
    protocol: &mut (impl Protocol + ?Sized),
    request: &Request,
    error: Error,
    context: &mut Context,
) -> Option<StopReason> {
    match error {
        Error::Retry(Obstacle::Wait(until)) => Some(StopReason::Wait(until)),
        Error::Retry(Obstacle::NeedsOwnBatch) => {
            context.client.needs_own_batch.store(true, Relaxed);
            Some(StopReason::Yield)
        }
        Error::Retry(Obstacle::Lock) => Some(StopReason::Lock(context.db.instant() + LOCK_RETRY)),
        Error::Retry(Obstacle::Disk) => Some(StopReason::Disk(context.db.instant() + DISK_RETRY)),
        Error::Retry(_) => Some(StopReason::Share),
        error => {
            protocol.count_failure(request, &error, context);
            let flow = protocol.refuse(request, &error, context).unwrap_or(Flow::Close);
            context.db.finish();
            (flow == Flow::Close).then_some(StopReason::Close)
        }
    }
}

/// Passes on what a request that stopped for the disk wants read, if anything. It then waits until it is woken.
#[cold]
pub(super) fn call_reader(context: &mut Context, turns: Turns, until: &mut Instant) -> Turns {
    let wants = context.db.take_wants();
    let Some(tier) = context.instance.keyspace.tier().filter(|_| !wants.is_empty()) else {
        return context.db.turns_after_wait_for_room(turns);
    };
    let turns = turns.and_one_for(&wants);
    tier.submit(Fetch { wants, client: Arc::clone(context.client) });
    *until = Instant::NEVER;
    turns
}

/// The place that a request keeps in the queue for a lock, if it has stopped for that or will run again at once.
#[inline]
pub(super) fn keep_place(context: &mut Context, halt: &mut Option<StopReason>) -> Option<Waiter> {
    let waiter = context.db.take_waiter()?;
    match halt {
        Some(StopReason::Lock(until)) if waiter.will_wake(context.client) => *until = Instant::NEVER,
        Some(StopReason::Lock(_)) => {}
        // Later requests may be waiting behind it, so it must run again whatever its connection does.
        Some(StopReason::Yield) => *halt = Some(StopReason::Lock(Instant::default())),
        _ => return None,
    }
    Some(waiter)
}
