//! Executes one connection's requests, and retries or defers a request that meets an `Obstacle`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::handshake::Handshake;
use super::permissions::{allows, authorizer};
use super::request::{AfterReply, DataUse, Protocol, Request};
use super::window::{FillStop, ParseCursor, QueuedRequest, Window};
use crate::clients::Client;
use crate::commands::SHORT_REPLY;
use crate::error::{Error, Obstacle, Refusal, Result};
use crate::instance::{Context, Instance};
use crate::keyspace::{Conditions, DiskWaits, Executor, Fetch, KeyHint, Keyspace, LockWaiter};
use crate::memory::Buffer;
use crate::stats::Counter;
use crate::time::Instant;

/// The retry interval of a request that waits for compaction or a backup.
const DISK_RETRY: Duration = Duration::from_millis(2);

/// The retry interval of a request that waits for a shard.
const LOCK_RETRY: Duration = Duration::from_millis(1);

/// Why the runner stopped executing a connection's requests.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StopReason {
    /// The next request needs at least this many bytes in all.
    Input(usize),
    /// Other connections run first. This one may continue in the next batch.
    Yield,
    /// The next request has written a piece of its reply, and continues once the output has been sent.
    Output,
    /// The next request needs memory that other clients' buffers hold.
    Memory,
    /// The next request is blocked or paused until the client is woken, or until this time.
    Wait(Instant),
    /// Like `Wait`, but for the disk. The request still runs if the client has closed its side of the connection.
    Disk(Instant),
    /// Like `Disk`, but for a lock that another request holds or is queued for.
    Lock(Instant),
    Close,
    /// The connection's writes could not be logged, so their replies must never be sent.
    Abort,
}

/// What a connection's requests run with. For each request it becomes a `Context`, which has a transaction instead.
pub struct Environment<'a, 'k> {
    pub instance: &'k Instance,
    pub executor: &'a mut Executor<'k>,
    pub client: &'a Arc<Client>,
    pub out: &'a mut Buffer,
}

/// A connection's input, and how far it has been parsed.
type Source<'a, 'c> = (&'a [u8], &'c mut ParseCursor);

/// A `Protocol` with the loops over its requests compiled in, which saves two indirect calls per request.
pub trait DynProtocol: Protocol {
    fn fill_window<'a>(&self, window: &mut Window<'a>, source: Source<'a, '_>, keyspace: &Keyspace) -> FillStop;
    fn execute_pipeline(&mut self, pipeline: Pipeline, env: &mut Environment) -> Option<StopReason>;
}

impl<P: Protocol> DynProtocol for P {
    fn fill_window<'a>(&self, window: &mut Window<'a>, source: Source<'a, '_>, keyspace: &Keyspace) -> FillStop {
        let limits = keyspace.budget().limits();
        window.fill(
            source,
            (keyspace, self.database()),
            #[inline(always)]
            |input, words, progress| Some(self.parse(input, words, progress, limits)),
        )
    }

    fn execute_pipeline(&mut self, pipeline: Pipeline, env: &mut Environment) -> Option<StopReason> {
        pipeline.execute(
            env,
            #[inline(always)]
            |request, source, env| execute_any(self, request, source, env),
        )
    }
}

/// The consecutive requests of one connection in a window.
pub struct Pipeline<'s> {
    pub requests: &'s [QueuedRequest],
    pub words: &'s [&'s [u8]],
    pub keys: &'s [KeyHint],
    pub input: &'s [u8],
    pub consumed: &'s mut usize,
    pub handshake: &'s mut Handshake,
    /// The length of the worker's shared output at which to yield. `None` if replies go to the client's backlog.
    pub high_water: Option<usize>,
}

/// What a request takes from its pipeline, besides its words.
pub struct RequestSource<'s> {
    queued: &'s QueuedRequest,
    keys: &'s [KeyHint],
    handshake: &'s mut Handshake,
}

impl Pipeline<'_> {
    /// Calls `execute` for each request, until that or the state of the output says to stop.
    #[inline(always)]
    pub fn execute(
        self,
        env: &mut Environment,
        mut execute: impl FnMut(&Request, RequestSource, &mut Environment) -> Option<StopReason>,
    ) -> Option<StopReason> {
        for queued in self.requests {
            let end = self.consumed.saturating_add(queued.len);
            let (words, bytes) =
                (&self.words[queued.words.clone()], &self.input[*self.consumed..end.min(self.input.len())]);
            let request = Request { code: queued.code, detail: queued.detail, words, bytes };
            let stop_reason =
                execute(&request, RequestSource { queued, keys: self.keys, handshake: self.handshake }, env);
            env.executor.set_disk_waits(DiskWaits::default());
            if matches!(stop_reason, None | Some(StopReason::Close)) {
                *self.consumed = end;
                env.executor.replace_lock_waiter(None);
                env.executor.counters().add(Counter::Requests, 1);
                env.client.totals.requests.add(1);
            }
            if stop_reason.is_some() {
                return stop_reason;
            }
            let is_output_full = match self.high_water {
                Some(high_water) => env.out.len() > high_water,
                None => !env.executor.budget().has_spare_quota() && env.out.len() + end >= self.input.len(),
            };
            if is_output_full || env.client.has_pushes() || env.executor.has_overrun() {
                return Some(StopReason::Yield);
            }
        }
        None
    }
}

/// Runs one request of a client that may or may not have authenticated.
#[inline(always)]
pub fn execute_any(
    protocol: &mut (impl Protocol + ?Sized),
    request: &Request,
    RequestSource { queued, keys, handshake }: RequestSource,
    env: &mut Environment,
) -> Option<StopReason> {
    if env.client.login.is_unrestricted() {
        execute_request(protocol, request, (keys, queued.first_key), true, env)
    } else {
        execute_restricted(protocol, request, RequestSource { queued, keys, handshake }, env)
    }
}

/// Like `execute_request`, for a client that has not authenticated or whose user may not do everything.
#[inline(never)]
fn execute_restricted(
    protocol: &mut (impl Protocol + ?Sized),
    request: &Request,
    RequestSource { queued, keys, handshake }: RequestSource,
    env: &mut Environment,
) -> Option<StopReason> {
    let is_authenticated = env.client.is_authenticated();
    if is_authenticated && !is_permitted(protocol, request, env) {
        return refuse(protocol, request, Refusal::NoPermission, env);
    } else if !is_authenticated && let Some(error) = handshake.limit_error(env.client, request, queued.len) {
        env.out.force_push(error);
        return Some(StopReason::Close);
    }
    let stop_reason = execute_request(protocol, request, (keys, queued.first_key), is_authenticated, env);
    if !is_authenticated && stop_reason.is_none() {
        handshake.charge(env.client, queued.len);
    }
    stop_reason
}

/// Whether the client's user may do all that the request does.
fn is_permitted(protocol: &(impl Protocol + ?Sized), request: &Request, env: &Environment) -> bool {
    let (authorizer, mut is_permitted) = (authorizer(env.instance, env.client, env.executor.counters()), true);
    protocol.equivalents(request, &mut |call, key| is_permitted = is_permitted && allows(authorizer, call, key));
    is_permitted
}

/// Runs one request to completion, or returns why the connection must stop. `hint` names its first key among `keys`.
#[inline(always)]
fn execute_request(
    protocol: &mut (impl Protocol + ?Sized),
    request: &Request,
    (keys, hint): (&[KeyHint], Option<usize>),
    is_authenticated: bool,
    env: &mut Environment,
) -> Option<StopReason> {
    if env.executor.with_room(|| env.out.reserve(SHORT_REPLY)).is_err() {
        return Some(StopReason::Memory);
    }
    let (mark, mut attempt) = (env.out.len(), 0);
    loop {
        // Dropping this guard commits the request and releases its locks.
        let mut txn = env.executor.begin();
        hint.inspect(|&at| txn.use_hint(keys, at));
        let context = &mut Context { instance: env.instance, txn: &mut txn, client: env.client, out: env.out };
        let mut outcome = protocol.execute(request, context);
        // A full sync may have begun after the check ahead. It cannot begin or end now, while the request has its locks.
        if is_authenticated && env.instance.keyspace.conditions().contains(Conditions::PARTIAL_COPY) {
            outcome = refuse_partial_copy(protocol, request, outcome);
        }
        let error = match outcome {
            Ok(AfterReply::KeepOpen) => {
                txn.end_inline();
                return None;
            }
            Ok(AfterReply::Continue) => return Some(StopReason::Output),
            Ok(AfterReply::Close) => return Some(StopReason::Close),
            Err(error) => error,
        };
        env.out.truncate(mark);
        let lacking = if let Error::Retry(Obstacle::Memory { bytes, .. }) = error { Some(bytes) } else { None };
        match txn.end_with(error, attempt) {
            Ok(()) => attempt += 1,
            Err(Error::OutOfMemory) if lacking.is_some_and(|bytes| is_held_by_other_clients(env, bytes)) => {
                return Some(StopReason::Memory);
            }
            Err(error) => return defer_or_fail(protocol, request, error, env),
        }
    }
}

/// Replaces the `outcome` of a request that has used a partial copy of the data, in which a miss means nothing.
#[cold]
fn refuse_partial_copy(
    protocol: &(impl Protocol + ?Sized),
    request: &Request,
    outcome: Result<AfterReply>,
) -> Result<AfterReply> {
    let has_run = !outcome.as_ref().is_err_and(Error::is_rejection);
    if has_run && protocol.data_use(request) != DataUse::None { Err(Refusal::Loading.into()) } else { outcome }
}

/// Answers a request with the `refusal`, and does not run it.
#[cold]
pub fn refuse(
    protocol: &mut (impl Protocol + ?Sized),
    request: &Request,
    refusal: Refusal,
    env: &mut Environment,
) -> Option<StopReason> {
    if env.executor.with_room(|| env.out.reserve(SHORT_REPLY)).is_err() {
        return Some(StopReason::Memory);
    }
    defer_or_fail(protocol, request, refusal.into(), env)
}

/// Whether other clients' buffers hold the `bytes` that a request lacks. They will release them or be disconnected.
#[cold]
fn is_held_by_other_clients(env: &Environment, bytes: usize) -> bool {
    let (keyspace, clients) = (&env.instance.keyspace, &env.instance.clients);
    keyspace.can_evict_all() && clients.should_wait_for_others(env.client, bytes, keyspace.budget())
}

/// Defers a request that met an obstacle which cannot be removed now, or replies with a final error.
#[cold]
fn defer_or_fail(
    protocol: &mut (impl Protocol + ?Sized),
    request: &Request,
    error: Error,
    env: &mut Environment,
) -> Option<StopReason> {
    match error {
        Error::Retry(Obstacle::Wait(until)) => Some(StopReason::Wait(until)),
        Error::Retry(Obstacle::NeedsOwnBatch) => {
            env.client.needs_own_batch.store(true, Relaxed);
            Some(StopReason::Yield)
        }
        Error::Retry(Obstacle::Lock) => Some(StopReason::Lock(env.executor.instant() + LOCK_RETRY)),
        Error::Retry(Obstacle::Disk) => Some(StopReason::Disk(env.executor.instant() + DISK_RETRY)),
        Error::Retry(_) => Some(StopReason::Memory),
        error => {
            let txn = &mut env.executor.begin();
            let context = &mut Context { instance: env.instance, txn, client: env.client, out: env.out };
            protocol.count_failure(request, &error, context);
            let after_reply = protocol.reply_error(request, &error, context).unwrap_or(AfterReply::Close);
            (after_reply == AfterReply::Close).then_some(StopReason::Close)
        }
    }
}

/// Hands a reader thread the cold reads that a request stopped for, if any. The client then waits to be woken.
#[cold]
pub fn submit_fetch(env: &mut Environment, mut waits: DiskWaits, until: &mut Instant) -> DiskWaits {
    let reads = env.executor.take_deferred_reads(&mut waits);
    if let Some(tier) = env.instance.keyspace.tier().filter(|_| !reads.is_empty()) {
        tier.submit(Fetch { reads, client: Arc::clone(env.client) });
        *until = Instant::NEVER;
    }
    waits
}

/// Keeps a request's place in a lock's queue if it stopped for the lock or only yielded, and drops it otherwise.
#[inline]
pub fn retain_waiter(env: &mut Environment, stop_reason: &mut Option<StopReason>) -> Option<LockWaiter> {
    let waiter = env.executor.replace_lock_waiter(None)?;
    match stop_reason {
        Some(StopReason::Lock(until)) if waiter.will_wake(env.client) => *until = Instant::NEVER,
        Some(StopReason::Lock(_)) => {}
        // Later requests may be queued behind this one, so it must run again even if the client hangs up.
        Some(StopReason::Yield) => *stop_reason = Some(StopReason::Lock(Instant::default())),
        _ => return None,
    }
    Some(waiter)
}
