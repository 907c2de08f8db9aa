//! Letting other clients be served while one request runs long.
//!
//! After a millisecond such a request is *suspended*: it trades its shards for locks on just its keys, and from then on
//! holds a shard only during a lookup. At intervals it *yields*, by calling its worker's event loop once.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use scoped_tls_hkt::scoped_thread_local;

use super::context::TxnContext;
use crate::clients::Client;
use crate::error::{Obstacle, Result};
use crate::memory::keeping_quota_owner;
use crate::values::pages;

/// A request that runs during another's yield cannot be suspended too. It gets this many slices, and then has to wait.
const SLICES_DURING_YIELD: u32 = 10;

/// After a yield, a request may run for as long as the yield took, up to this many slices.
const MAX_SLICES: u32 = 4;

/// The clock is read once in this many units of work, each of which takes up to about a microsecond.
const WORK_PER_CHECK: usize = 64;

const THREAD_STACK: usize = 256 << 10;

/// Long work calls this once for each unit of work, which lets other clients be served meanwhile. Once it returns false
/// the work should stop early, and its result is dropped.
pub type YieldFn<'a> = &'a dyn Fn() -> bool;

scoped_thread_local!(static mut SERVE_OTHERS: for<'a> &'a mut (dyn FnMut(bool) + 'a));
thread_local!(static IS_YIELDING: Cell<bool> = const { Cell::new(false) });
thread_local!(static AWAITS_THREAD: Cell<bool> = const { Cell::new(false) });

/// Runs `requests`. When one of them yields, `serve_others` must serve the connections that are ready. Its argument
/// says whether it may wait until there is one, or until the worker is woken.
pub fn with_yield_handler<R>(serve_others: &mut dyn FnMut(bool), requests: impl FnOnce() -> R) -> R {
    SERVE_OTHERS.set(serve_others, requests)
}

fn serve_others(may_block: bool) {
    if SERVE_OTHERS.is_set() {
        IS_YIELDING.set(true);
        SERVE_OTHERS.with(|serve_others| keeping_quota_owner(|| pages::apart(|| serve_others(may_block))));
        IS_YIELDING.set(false);
    }
}

/// Counts one unit of work, and now and then yields.
#[inline]
pub fn count_work(txn: &mut TxnContext) -> Result<()> {
    txn.locks.release_shards_if_suspended(&txn.state);
    txn.scratch.work += 1;
    if txn.scratch.work.is_multiple_of(WORK_PER_CHECK) { yield_if_due(txn) } else { Obstacle::inject() }
}

/// Yields if the request's time slice is over.
#[inline(never)]
pub fn yield_if_due(txn: &mut TxnContext) -> Result<()> {
    let (clock, slice) = (&txn.keyspace.clock, txn.keyspace.time_slice);
    let (now, slices) = (clock.instant(), if IS_YIELDING.get() { SLICES_DURING_YIELD } else { 1 });
    let slice_end = *txn.locks.keys_mut().slice_end().get_or_insert(now + slice * slices);
    if now < slice_end || txn.locks.keys().worker().is_none() {
        return Ok(());
    }
    txn.locks.suspend(&mut txn.state)?;
    serve_others(false);
    let after = clock.instant();
    *txn.locks.keys_mut().slice_end() = Some(after + after.since(now).clamp(slice, slice * MAX_SLICES));
    Ok(())
}

/// Runs long work that touches no key. If its [`YieldFn`] tells it to stop, the error says why.
pub fn run_yielding<T>(txn: &mut TxnContext, act: impl FnOnce(YieldFn) -> Result<T>) -> Result<T> {
    let (state, work) = (RefCell::new((txn, Obstacle::inject())), Cell::new(0_usize));
    let result = act(&|| {
        work.set(work.get() + 1);
        !work.get().is_multiple_of(WORK_PER_CHECK) || {
            let (txn, outcome) = &mut *state.borrow_mut();
            *outcome = outcome.clone().and_then(|()| yield_if_due(txn));
            // After an error the count steps back, so that every later call comes here and returns false too.
            work.set(work.get() - usize::from(outcome.is_err()));
            outcome.is_ok()
        }
    });
    state.into_inner().1.and(result)
}

/// Suspends the request, and yields until `work` has ended on another thread.
pub fn run_on_thread<T: Send>(txn: &mut TxnContext, client: &Client, work: impl FnOnce() -> T + Send) -> Result<T> {
    txn.locks.suspend(&mut txn.state)?;
    let (budget, has_ended) = (txn.budget(), AtomicBool::new(false));
    let work_and_wake = || {
        let result = budget.with_thread_counted(work);
        has_ended.store(true, SeqCst);
        client.wake_worker();
        result
    };
    thread::scope(|scope| {
        let builder = thread::Builder::new().name("request".into()).stack_size(THREAD_STACK);
        let thread = builder.spawn_scoped(scope, work_and_wake);
        let thread = thread.map_err(|error| format!("ERR cannot start a thread: {error}"))?;
        AWAITS_THREAD.set(true);
        while SERVE_OTHERS.is_set() && !has_ended.load(SeqCst) {
            serve_others(true);
        }
        AWAITS_THREAD.set(false);
        Ok(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

/// Whether another request of this worker is in [`run_on_thread`]. A request that tried to suspend would wait for that one.
pub fn is_worker_awaiting_thread() -> bool {
    AWAITS_THREAD.get()
}
