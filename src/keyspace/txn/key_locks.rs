//! One request's side of the key locks: checking whether another request must go first, and holding locks of its own.
//!
//! Three kinds of request can go first on a key: a suspended one that has it locked, one that has queued for it, and a
//! blocked client that was woken for it. Each check is made with the key's shard held.

use super::state::TxnState;
use crate::error::{Obstacle, Result};
use crate::keyspace::locks::{Blocker, KeyPattern, LockWaiter, Locks, MAX_SHARDS};
use crate::keyspace::locks::{Resource, Scope, ShardId, Ticket, WriteKind};
use crate::keyspace::shared::Keyspace;
use crate::memory::{Key, KeyHash};
use crate::time::Instant;

pub struct KeyLocks<'k> {
    keyspace: &'k Keyspace,
    /// `None` on a background thread, which waits for a lock where a worker would turn to other connections.
    worker: Option<usize>,
    /// Whether no other connection's replies are waiting for the request to end.
    has_own_batch: bool,
    /// The request's place in the queue, if it has found something locked.
    waiter: Option<LockWaiter>,
    /// Whether any of the fields below has to be reset when the request ends.
    is_used: bool,
    /// What the request will lock, besides its pinned keys, if it is suspended.
    scope: Scope,
    /// Its entry in the table, once it is suspended.
    ticket: Option<Ticket>,
    /// A bit for each shard that it has held while suspended.
    used_shards: [u64; MAX_SHARDS / 64],
    slice_end: Option<Instant>,
}

impl<'k> KeyLocks<'k> {
    pub fn new(keyspace: &'k Keyspace) -> KeyLocks<'k> {
        KeyLocks {
            keyspace,
            worker: None,
            has_own_batch: true,
            waiter: None,
            is_used: false,
            scope: Scope::default(),
            ticket: None,
            used_shards: Default::default(),
            slice_end: None,
        }
    }

    pub fn set_worker(&mut self, worker: usize, has_own_batch: bool) {
        (self.worker, self.has_own_batch) = (Some(worker), has_own_batch);
    }

    pub fn worker(&self) -> Option<usize> {
        self.worker
    }

    #[inline]
    pub fn replace_waiter(&mut self, waiter: Option<LockWaiter>) -> Option<LockWaiter> {
        std::mem::replace(&mut self.waiter, waiter)
    }

    #[inline(always)]
    pub fn is_suspended(&self) -> bool {
        self.ticket.is_some()
    }

    #[inline(always)]
    pub(super) fn is_used(&self) -> bool {
        self.is_used
    }

    /// When the request's time slice ends. It is `None` until the request first checks.
    pub(super) fn slice_end(&mut self) -> &mut Option<Instant> {
        self.is_used = true;
        &mut self.slice_end
    }

    /// Whether another request has the key locked, so that it must not expire, be evicted or be written out.
    #[inline]
    pub fn is_locked_by_other(&self, hash: KeyHash) -> bool {
        self.keyspace.key_locks.is_held(Resource::Key(hash), self.ticket)
    }

    #[inline(always)]
    pub(super) fn check_key(&mut self, id: ShardId, hash: KeyHash, state: &TxnState) -> Result<()> {
        let is_contested = self.keyspace.key_locks.is_in_use() | self.keyspace.wait_table.has_ready(id);
        if is_contested { self.check_contested_key(id, hash, state) } else { Ok(()) }
    }

    #[cold]
    fn check_contested_key(&mut self, id: ShardId, hash: KeyHash, state: &TxnState) -> Result<()> {
        if !state.command.has_priority {
            self.check_no_ready_clients(id, Some(hash), state)?;
        }
        if self.keyspace.key_locks.is_in_use() { self.acquire(Resource::Key(hash), state) } else { Ok(()) }
    }

    /// Stops the request if a blocked client was woken for this key of the shard, or for any, and has not run yet.
    pub fn check_no_ready_clients(&mut self, id: ShardId, hash: Option<KeyHash>, state: &TxnState) -> Result<()> {
        let (keyspace, resource) = (self.keyspace, hash.map_or(Resource::AllKeys, Resource::Key));
        let queue = |hash| self.queue_if(resource, state, |_| Some(Blocker::BlockedClients(hash)));
        keyspace.wait_table.if_ready(id, hash, queue).unwrap_or(Ok(()))
    }

    /// Stops a write if a suspended request is reading the key through a pattern.
    #[inline(always)]
    pub fn check_write(&mut self, key: Key, write: WriteKind, state: &TxnState) -> Result<()> {
        if self.keyspace.key_locks.is_in_use() { self.check_contested_write(key.bytes, write, state) } else { Ok(()) }
    }

    #[cold]
    #[inline(never)]
    fn check_contested_write(&mut self, key: &[u8], write: WriteKind, state: &TxnState) -> Result<()> {
        let (key, own) = (self.keyspace.key(key), self.ticket);
        self.queue_if(Resource::Key(key.hash), state, |locks| {
            locks.other_holder(own, |it| it.scope.forbids(key, write))
        })
    }

    /// Stops a request that lists keys if another has made writes that may still be rolled back.
    pub fn check_nothing_uncommitted(&mut self, state: &TxnState) -> Result<()> {
        if !self.keyspace.key_locks.is_in_use() {
            return Ok(());
        }
        let own = self.ticket;
        // While this request holds a pattern, no other can have added or removed a key that matches it.
        let is_safe = |locks: &Locks| locks.holders.iter().any(|it| Some(it.ticket) == own && it.scope.has_patterns());
        let uncommitted = |locks: &Locks| locks.other_holder(own, |it| it.has_changes).filter(|_| !is_safe(locks));
        self.queue_if(Resource::AllKeys, state, uncommitted)
    }

    /// Checks that a resource is free, and keeps it if the request is suspended now or later.
    #[inline]
    pub fn lock(&mut self, resource: Resource, state: &TxnState) -> Result<()> {
        self.note(resource);
        if self.keyspace.key_locks.is_in_use() { self.acquire(resource, state) } else { Ok(()) }
    }

    /// Adds a resource to those that the request will lock if it is suspended.
    #[inline]
    pub(super) fn note(&mut self, resource: Resource) {
        if self.ticket.is_none() {
            self.is_used = true;
            self.scope.add(resource);
        }
    }

    pub fn narrow(&mut self, patterns: impl Iterator<Item = KeyPattern>) {
        self.scope.narrow(patterns);
    }

    /// Queues the request if the resource is taken. Otherwise a suspended request adds it to its locks.
    #[cold]
    pub fn acquire(&mut self, resource: Resource, state: &TxnState) -> Result<()> {
        let (table, own, waiter) = (&self.keyspace.key_locks, self.ticket, &mut self.waiter);
        // A suspended request does not give way to the queue, because it would have to start again.
        let gives_way = own.is_none() && !state.command.has_priority;
        let blocker = table.with(|locks| {
            let holder = locks.other_holder(own, |holder| holder.scope.covers(resource));
            let blocker = holder.or_else(|| locks.waiter_ahead(waiter.as_ref(), resource).filter(|_| gives_way));
            match (blocker, locks.holder_mut(own)) {
                (Some(blocker), _) => table.enqueue(locks, waiter, (resource, blocker)),
                (None, Some(holder)) => holder.scope.add(resource),
                (None, None) => {}
            }
            blocker
        });
        self.stop_for(blocker, state)
    }

    #[cold]
    fn queue_if(
        &mut self,
        wanted: Resource,
        state: &TxnState,
        find: impl FnOnce(&Locks) -> Option<Blocker>,
    ) -> Result<()> {
        let (table, waiter) = (&self.keyspace.key_locks, &mut self.waiter);
        let blocker =
            table.with(|locks| find(locks).inspect(|&blocker| table.enqueue(locks, waiter, (wanted, blocker))));
        self.stop_for(blocker, state)
    }

    fn stop_for(&self, blocker: Option<Blocker>, state: &TxnState) -> Result<()> {
        match blocker {
            None => Ok(()),
            Some(_) if self.keyspace.is_busy() && self.worker.is_some() && !state.is_nested() => {
                Err(self.keyspace.busy_error())
            }
            Some(_) => Err(Obstacle::Lock.into()),
        }
    }

    /// Whether `suspend` is unlikely to make the request start again.
    pub fn can_suspend(&self) -> bool {
        let is_free = |worker| !self.keyspace.key_locks.is_held(Resource::Worker(worker), None);
        self.is_suspended() || self.has_own_batch && self.worker.is_some_and(is_free)
    }

    /// Locks the `pinned` keys and all that was noted. Returns false if that is done already, or off a worker.
    pub(super) fn suspend(&mut self, pinned: &[KeyHash], state: &TxnState) -> Result<bool> {
        let Some(worker) = self.worker.filter(|_| !self.is_suspended()) else { return Ok(false) };
        self.acquire(Resource::Worker(worker), state)?;
        if !self.has_own_batch {
            return Err(Obstacle::NeedsOwnBatch.into());
        }
        let mut scope = std::mem::take(&mut self.scope);
        scope.add(Resource::Worker(worker));
        pinned.iter().for_each(|&hash| scope.add(Resource::Key(hash)));
        self.ticket = Some(self.keyspace.key_locks.with(|locks| locks.hold(scope)));
        (self.is_used, self.waiter) = (true, None);
        Ok(true)
    }

    /// Records what a suspended request has done in the shards that it is about to release.
    pub(super) fn note_progress(&mut self, shards: &[ShardId], has_changes: bool) {
        shards.iter().for_each(|id| self.used_shards[id.0 / 64] |= 1 << (id.0 % 64));
        if has_changes {
            self.keyspace.key_locks.with(|locks| locks.holder_mut(self.ticket).map(|holder| holder.has_changes = true));
        }
    }

    pub(super) fn used_shards(&self) -> impl Iterator<Item = ShardId> + Clone + use<> {
        let bits = self.used_shards;
        self.keyspace.shard_ids().filter(move |id| bits[id.0 / 64] >> (id.0 % 64) & 1 != 0)
    }

    pub(super) fn release(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.keyspace.key_locks.with(|locks| locks.release(ticket));
            self.used_shards = Default::default();
        }
        if std::mem::take(&mut self.is_used) {
            self.scope.clear();
            self.slice_end = None;
        }
    }
}
