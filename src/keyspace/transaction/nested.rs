//! Nested commands, of which `MULTI` and scripts consist. Keys stay locked from one to the next, so the request is
//! still atomic. A nested command that meets an obstacle before its own first change runs again by itself.

use super::guard::{Transaction, WorkingMemory, is_absent, remove_obstacle};
use crate::clients::Client;
use crate::disk::WriteClass;
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::cold::{self, Depth};
use crate::keyspace::ops::Entry;
use crate::keyspace::ops::admit;
use crate::keyspace::reclaim::make_room;
use crate::keyspace::tier::ColdRead;
use crate::keyspace::txn::{CommandState, ITEM_OVERHEAD, TxnContext, UndoMode, commit, yielding};
use crate::memory::Database;

/// After this many attempts, a nested command waits for pages itself.
const MAX_PAGE_FETCHES: u32 = 8;

/// What is put aside of the enclosing command while a nested one runs.
#[must_use]
pub struct Enclosing {
    command: CommandState,
    database: Database,
    reservations: usize,
}

impl Transaction<'_> {
    /// Lets other clients be served if the request has used up its time slice. Call this between nested commands.
    pub fn yield_if_due(&mut self) -> Result<()> {
        yielding::yield_if_due(&mut self.db.txn)
    }

    /// Ends the connection's turn after this request, which has done something that takes long.
    pub fn note_overrun(&mut self) {
        self.db.txn.state.has_overrun = true;
    }

    /// Stops the request now if its keys have to be read from disk, or if it `may_grow` and compaction is behind.
    /// Stopping later would cost a rollback.
    pub fn prepare_disk(&mut self, may_grow: bool) -> Result<()> {
        let txn = &mut self.db.txn;
        if txn.tier().is_none() || txn.state.is_nested() {
            return Ok(());
        }
        txn.cold.replace_deferred(Vec::new());
        if txn.cold.can_defer(&txn.state) {
            cold::defer_pinned(txn, Depth::Value);
        }
        let is_behind = || may_grow && admit::to_log(txn, 0, WriteClass::Growth, true) == Err(Obstacle::Disk.into());
        if txn.cold.deferred_count() == 0 && !is_behind() { Ok(()) } else { Err(Obstacle::Disk.into()) }
    }

    /// Reserves room for nested commands that will store `bytes` in so many `elements` under `keys`, which are locked.
    pub fn reserve_for_writes<'a>(
        &mut self,
        keys: impl Iterator<Item = (Database, &'a [u8])>,
        bytes: usize,
        elements: usize,
    ) -> Result<()> {
        let (txn, bytes) = (&mut self.db.txn, bytes + elements * ITEM_OVERHEAD);
        admit::to_log(txn, bytes, WriteClass::Growth, true)?;
        txn.memory.reserve_shared(bytes, &mut txn.state)?;
        if txn.keyspace.refuses_excess_items() {
            let absent = keys.filter(|&(database, key)| is_absent(txn, database, key));
            let mut absent: Vec<_> = absent.map(|(database, key)| (database, txn.key(key).hash)).collect();
            absent.sort_unstable();
            absent.dedup();
            txn.locks.report_usage();
            txn.memory.reserve_shared_items(absent.len())?;
        }
        Ok(())
    }

    /// Stops the request unless the smallest write would find memory.
    pub fn check_room_for_data(&mut self) -> Result<()> {
        self.db.txn.memory.reserve(0, Purpose::Data, &mut self.db.txn.state)
    }

    /// Lets the nested commands that follow go a little over the limit for data, although nothing could be reserved.
    pub fn allow_overrun(&mut self) {
        self.db.txn.memory.share_nothing();
    }

    /// Says that the reserved memory has been allocated, so that it does not count twice for the rest of the request.
    pub fn release_reservations(&mut self) {
        self.db.txn.memory.release_since(0);
    }

    /// Frees memory on the spot, for a script that would lose its work if it started again.
    pub fn make_room(&mut self, bytes: usize, purpose: Purpose) -> Result<()> {
        make_room(&mut self.db.txn, bytes, purpose)
    }

    /// Runs `read` on a key that exists, until it has had room for every block that it needs. Reads must be blocking.
    pub fn read_with_room<T>(&mut self, key: &[u8], mut read: impl FnMut(Entry) -> T) -> Result<T> {
        for attempt in 0.. {
            self.db.txn.state.command.loaded_bytes = 0;
            let result = read(self.peek(key)?.expect("the request's own key stays"));
            let outcome = self.check_faults();
            let Err(Error::Retry(obstacle)) = outcome else { return outcome.map(|()| result) };
            let working = WorkingMemory::since(&self.db.txn, self.db.txn.memory.mark());
            remove_obstacle(&mut self.db.txn, obstacle, working, attempt)?;
        }
        unreachable!("the attempts are limited")
    }

    /// Has all of the request's changes rolled back when it ends. It should end at once, with an error.
    pub fn abort(&mut self) {
        self.db.txn.state.abort();
    }

    pub fn is_aborted(&self) -> bool {
        self.db.txn.state.undo == UndoMode::Aborted
    }

    /// Whether a nested command that has ended changed anything.
    pub fn has_nested_changes(&self) -> bool {
        self.db.txn.state.has_nested_changes
    }

    #[inline]
    pub fn begin_nested(&mut self) -> Enclosing {
        let txn = &mut self.db.txn;
        txn.locks.begin_nested();
        txn.cold.forget_preloaded();
        txn.state.depth += 1;
        let command = std::mem::take(&mut txn.state.command);
        Enclosing { command, database: txn.state.database, reservations: txn.memory.mark() }
    }

    /// Deals with the error of a nested command, with the shards held. `Ok` means that it should run again now.
    #[cold]
    pub fn retry_nested(&mut self, enclosing: &Enclosing, client: &Client, error: Error, attempt: u32) -> Result<()> {
        if error == Obstacle::Disk.into()
            && let Some(reads) = pages_to_await(&mut self.db.txn)
        {
            release_nested(&mut self.db.txn, enclosing);
            self.db.txn.state.command =
                CommandState { waits_for_pages: attempt >= MAX_PAGE_FETCHES, ..CommandState::default() };
            return fetch_pages(&mut self.db.txn, client, &reads);
        }
        let (txn, obstacle) = match error {
            Error::Retry(obstacle) if !error.needs_restart() => (&mut self.db.txn, obstacle),
            _ => return Err(error),
        };
        if txn.state.command.has_changed {
            // The request can be rolled back and run again, unless its own replies may be filling the clients' share.
            return Err(if txn.state.can_undo() && obstacle != Obstacle::ClientsShare {
                error
            } else {
                Error::ReplyTooLarge
            });
        }
        let working = WorkingMemory::since(txn, enclosing.reservations);
        release_nested(txn, enclosing);
        txn.state.command = CommandState::default();
        txn.locks.release_shards_if_suspended(&txn.state);
        match txn.with_multi_shard_lock_if_free(|txn| remove_obstacle(txn, obstacle, working, attempt)) {
            // The request's own replies may be filling the clients' share, and then waiting would not help.
            Err(Error::Retry(Obstacle::ClientsShare)) => Err(Error::OutOfMemory),
            outcome => outcome,
        }
    }

    #[inline]
    pub fn end_nested(&mut self, enclosing: Enclosing) {
        let txn = &mut self.db.txn;
        release_nested(txn, &enclosing);
        // The next command may change the subscriptions or the settings that apply to this one's events.
        commit::queue_events(txn);
        let (nested, state) = (std::mem::replace(&mut txn.state.command, enclosing.command), &mut txn.state);
        state.command.has_changed |= nested.has_changed;
        state.has_nested_changes |= nested.has_changed;
        state.command.hits += nested.hits;
        state.command.misses += nested.misses;
        (state.database, state.depth) = (enclosing.database, state.depth - 1);
        if cfg!(test) {
            // Unit tests run without the counting allocator, so only the stores can tell what a command took.
            txn.locks.report_usage();
        }
        // An eviction reaches replicas ahead of the request's own commands, so it must not take a key that those use.
        txn.locks.end_nested(&txn.state, !txn.changes.commands.bytes().is_empty());
    }
}

/// A request that has changed nothing yet loses little by starting again, so it leaves its reads to a reader thread.
fn pages_to_await(txn: &mut TxnContext) -> Option<Vec<ColdRead>> {
    let would_lose_work = txn.state.has_nested_changes || !txn.state.can_undo();
    (would_lose_work && !txn.state.command.has_changed).then(|| txn.cold.take_deferred_pages())?
}

/// The worker serves its other clients meanwhile, if the request can be suspended without starting again.
fn fetch_pages(txn: &mut TxnContext, client: &Client, reads: &[ColdRead]) -> Result<()> {
    let tier = txn.tier().expect("only a data directory has pages");
    let pages = reads.iter().filter_map(|read| if let ColdRead::Page(page) = read { Some(*page) } else { None });
    let fetch = || pages.for_each(|page| tier.pages.fetch(page));
    if txn.locks.keys().can_suspend() {
        return yielding::run_on_thread(txn, client, fetch);
    }
    fetch();
    Ok(())
}

#[inline]
fn release_nested(txn: &mut TxnContext, enclosing: &Enclosing) {
    txn.cold.forget_preloaded();
    if txn.memory.has_items() {
        // The new keys must be counted before the places that were reserved for them are released.
        txn.locks.report_usage();
    }
    txn.memory.release_since(enclosing.reservations);
}
