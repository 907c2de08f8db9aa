//! Finding out whether a request has to let another go first: a long one that has its keys locked, one that has waited
//! for them, or a blocked client that was woken for them. Each check is made with the key's shard held.

use std::time::Duration;

use super::ShardId;
use super::db::Db;
use super::lock_scope::{Effect, Resource};
use super::lock_table::{Blocker, Locks, Waiter};
use crate::error::{Error, Obstacle, Result};
use crate::memory::{Key, KeyHash};

/// How often a background thread asks again for what is locked.
const POLL: Duration = Duration::from_millis(1);

impl Db<'_> {
    /// Gives the next request the place in the queue that it had when it was parked.
    #[inline]
    pub fn set_waiter(&mut self, waiter: Option<Waiter>) {
        self.waiter = waiter;
    }

    /// The place of a request that stopped with [`Obstacle::Lock`], unless all it waits for is a shard.
    #[inline]
    pub fn take_waiter(&mut self) -> Option<Waiter> {
        self.waiter.take()
    }

    /// For a blocked command that runs again. It goes ahead of all but a long request.
    pub fn claim_precedence(&mut self) {
        self.step.has_precedence = true;
    }

    #[inline(always)]
    pub(super) fn check_key(&mut self, id: ShardId, hash: KeyHash) -> Result<()> {
        let is_contested = self.keyspace.locks.is_in_use() | self.keyspace.observers.any_due(id);
        if is_contested { self.check_contested_key(id, hash) } else { Ok(()) }
    }

    #[cold]
    fn check_contested_key(&mut self, id: ShardId, hash: KeyHash) -> Result<()> {
        if !self.step.has_precedence {
            self.yield_to_blocked_clients(id, Some(hash))?;
        }
        if self.keyspace.locks.is_in_use() { self.acquire(Resource::Key(hash)) } else { Ok(()) }
    }

    /// Those woken for one key of a shard, or for any.
    pub(super) fn yield_to_blocked_clients(&mut self, id: ShardId, hash: Option<KeyHash>) -> Result<()> {
        let (keyspace, resource) = (self.keyspace, hash.map_or(Resource::AllKeys, Resource::Key));
        let wait = |hash| self.wait_if(resource, |_| Some(Blocker::BlockedClients(hash)));
        keyspace.observers.if_due(id, hash, wait).unwrap_or(Ok(()))
    }

    /// Notes that the request uses something besides its keys.
    #[inline]
    pub(super) fn use_resource(&mut self, resource: Resource) -> Result<()> {
        self.suspension.note(resource);
        if self.keyspace.locks.is_in_use() { self.acquire(resource) } else { Ok(()) }
    }

    #[cold]
    pub(super) fn acquire(&mut self, resource: Resource) -> Result<()> {
        let (keyspace, own) = (self.keyspace, self.suspension.ticket());
        // A holder that gave way would have to start again.
        let gives_way = own.is_none() && !self.step.has_precedence;
        let waiter = &mut self.waiter;
        let blocker = keyspace.locks.with(|locks| {
            let holder = locks.other_holder(own, |holder| holder.scope.covers(resource));
            let blocker = holder.or_else(|| locks.waiter_ahead(waiter.as_ref(), resource).filter(|_| gives_way));
            match (blocker, locks.holder_mut(own)) {
                (Some(blocker), _) => keyspace.locks.enqueue(locks, waiter, (resource, blocker)),
                (None, Some(holder)) => holder.scope.add(resource),
                (None, None) => {}
            }
            blocker
        });
        self.refusal_for(blocker)
    }

    /// Before a write, since a long request may be reading the key without having named it.
    #[inline(always)]
    pub(super) fn check_write(&mut self, key: Key, effect: Effect) -> Result<()> {
        if self.keyspace.locks.is_in_use() { self.check_contested_write(key.bytes, effect) } else { Ok(()) }
    }

    #[cold]
    #[inline(never)]
    fn check_contested_write(&mut self, key: &[u8], effect: Effect) -> Result<()> {
        let (key, own) = (self.key(key), self.suspension.ticket());
        self.wait_if(Resource::Key(key.hash), |locks| locks.other_holder(own, |it| it.scope.forbids(key, effect)))
    }

    /// For a request that lists keys, and must not see writes that may yet be taken back.
    pub(super) fn check_nothing_uncommitted(&mut self) -> Result<()> {
        if !self.keyspace.locks.is_in_use() {
            return Ok(());
        }
        let own = self.suspension.ticket();
        // No other request can have added or removed a key that its own pattern matches.
        let is_safe = |locks: &Locks| locks.holders.iter().any(|it| Some(it.ticket) == own && it.scope.has_patterns());
        self.wait_if(Resource::AllKeys, |locks| {
            locks.other_holder(own, |it| it.has_changes).filter(|_| !is_safe(locks))
        })
    }

    #[cold]
    fn wait_if(&mut self, wanted: Resource, find: impl FnOnce(&Locks) -> Option<Blocker>) -> Result<()> {
        let table = &self.keyspace.locks;
        let blocker = table
            .with(|locks| find(locks).inspect(|&blocker| table.enqueue(locks, &mut self.waiter, (wanted, blocker))));
        self.refusal_for(blocker)
    }

    fn refusal_for(&self, blocker: Option<Blocker>) -> Result<()> {
        match blocker {
            None => Ok(()),
            Some(_) if self.keyspace.is_busy() && self.worker.is_some() && !self.is_nested() => Err(Error::Busy),
            Some(_) => Err(Obstacle::Lock.into()),
        }
    }

    /// Whether another request has the key locked, so that it must not expire, be evicted or be written out.
    #[inline]
    pub(super) fn is_locked(&self, hash: KeyHash) -> bool {
        self.keyspace.is_locked(Resource::Key(hash), self.suspension.ticket())
    }

    /// For a background thread, which has no connection to park. Runs `act` until nothing is in its way.
    pub(super) fn when_unlocked<T>(
        &mut self,
        is_stopping: &dyn Fn() -> bool,
        mut act: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        loop {
            match act(self) {
                Err(Error::Retry(Obstacle::Lock)) if !is_stopping() => {
                    self.release();
                    std::thread::sleep(POLL);
                }
                result => {
                    self.waiter = None;
                    return result;
                }
            }
        }
    }
}
