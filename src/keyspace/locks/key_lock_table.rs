//! The key locks of suspended requests, and the queue of requests that wait for them.
//!
//! A request that finds a key locked releases everything and joins the queue, so nobody waits while holding a lock.
//! Once it is woken it has priority over later requests, or a client that sends long requests in a row could starve it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::scope::{Resource, Scope};
use crate::clients::Client;
use crate::memory::KeyHash;

/// After this many failed tries, a waiter has priority over later requests even while it cannot run.
const TRIES_BEFORE_PRIORITY: u32 = 3;

/// A waiter has priority only on the resources that it has found locked. It remembers this many of them.
const MAX_WANTED: usize = 16;

/// Identifies a holder or a waiter. A lower ticket was issued earlier.
pub type Ticket = u64;

/// What a waiter waits for.
#[derive(Clone, Copy, PartialEq)]
pub enum Blocker {
    Holder(Ticket),
    Waiter(Ticket),
    /// Blocked clients that were woken for this key, and have not run yet.
    BlockedClients(KeyHash),
}

pub struct Holder {
    pub ticket: Ticket,
    pub scope: Scope,
    /// Whether its keys have writes that may still be rolled back.
    pub has_changes: bool,
}

#[derive(Default)]
struct Entry {
    /// `None` once it has been woken.
    blocker: Option<Blocker>,
    wanted: SmallVec<[Resource; 2]>,
    tries: u32,
    has_priority: bool,
    client: Option<Arc<Client>>,
}

#[derive(Default)]
pub struct Locks {
    pub holders: Vec<Holder>,
    waiters: BTreeMap<Ticket, Entry>,
    last_ticket: Ticket,
}

impl Locks {
    fn ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        self.last_ticket
    }

    pub fn hold(&mut self, scope: Scope) -> Ticket {
        let ticket = self.ticket();
        self.holders.push(Holder { ticket, scope, has_changes: false });
        ticket
    }

    /// Finds a holder, other than the caller's `own`, for which `conflicts` is true.
    pub fn other_holder(&self, own: Option<Ticket>, conflicts: impl Fn(&Holder) -> bool) -> Option<Blocker> {
        let mut others = self.holders.iter().filter(|holder| Some(holder.ticket) != own);
        others.find(|holder| conflicts(holder)).map(|holder| Blocker::Holder(holder.ticket))
    }

    pub fn holder_mut(&mut self, ticket: Option<Ticket>) -> Option<&mut Holder> {
        self.holders.iter_mut().find(|holder| Some(holder.ticket) == ticket)
    }

    /// The last waiter that has priority over `own` on `resource`. Waiting for the last wakes the queue one at a time.
    pub fn waiter_ahead(&self, own: Option<&LockWaiter>, resource: Resource) -> Option<Blocker> {
        let mut earlier = self.waiters.range(..own.map_or(Ticket::MAX, |own| own.ticket));
        let is_ahead = |entry: &Entry| entry.has_priority && entry.wanted.iter().any(|own| own.overlaps(resource));
        earlier.rfind(|(_, entry)| is_ahead(entry)).map(|(&ticket, _)| Blocker::Waiter(ticket))
    }

    pub fn release(&mut self, holder: Ticket) {
        self.holders.retain(|other| other.ticket != holder);
        self.wake(|blocker| blocker == Blocker::Holder(holder));
    }

    pub fn wake(&mut self, is_gone: impl Fn(Blocker) -> bool) {
        for entry in self.waiters.values_mut() {
            if let Some(blocker) = entry.blocker.take_if(|blocker| is_gone(*blocker)) {
                // Only those who waited for a holder get priority. Otherwise a busy key's queue would never empty.
                entry.has_priority |= matches!(blocker, Blocker::Holder(_));
                entry.client.iter().for_each(|client| client.wake());
            }
        }
    }
}

#[derive(Default)]
pub struct KeyLockTable {
    is_in_use: AtomicBool,
    locks: Mutex<Locks>,
}

impl KeyLockTable {
    /// Call this with a shard held. A holder enters the table before it releases its shards, so it cannot be missed.
    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
    }

    /// Whether a suspended request, other than the caller's `own`, has locked `resource`.
    #[inline]
    pub fn is_held(&self, resource: Resource, own: Option<Ticket>) -> bool {
        self.is_in_use() && self.with(|locks| locks.other_holder(own, |holder| holder.scope.covers(resource))).is_some()
    }

    pub fn with<T>(&self, act: impl FnOnce(&mut Locks) -> T) -> T {
        let mut locks = self.locks.lock();
        let result = act(&mut locks);
        let is_in_use = !locks.holders.is_empty() || !locks.waiters.is_empty();
        if is_in_use != self.is_in_use() {
            self.is_in_use.store(is_in_use, Relaxed);
        }
        result
    }

    /// Queues `waiter` for a resource behind its blocker, and creates the waiter if need be. Call this within `with`.
    pub fn enqueue(self: &Arc<Self>, locks: &mut Locks, waiter: &mut Option<LockWaiter>, want: (Resource, Blocker)) {
        let (resource, blocker) = want;
        let waiter = waiter.get_or_insert_with(|| LockWaiter { table: Arc::clone(self), ticket: locks.ticket() });
        let (ticket, entry) = (waiter.ticket, locks.waiters.entry(waiter.ticket).or_default());
        entry.blocker = Some(blocker);
        if !entry.wanted.contains(&resource) && entry.wanted.len() < MAX_WANTED {
            entry.wanted.push(resource);
        }
        if !matches!(blocker, Blocker::Waiter(_)) {
            entry.tries += 1;
            entry.has_priority = entry.tries > TRIES_BEFORE_PRIORITY;
            if !entry.has_priority {
                locks.wake(|other| other == Blocker::Waiter(ticket));
            }
        }
    }
}

/// A request's place in the queue, which it gives up when this is dropped.
pub struct LockWaiter {
    table: Arc<KeyLockTable>,
    ticket: Ticket,
}

impl LockWaiter {
    /// Arranges for `client` to be woken when the request should run again. Returns false if it should run already.
    pub fn will_wake(&self, client: &Arc<Client>) -> bool {
        self.table.with(|locks| {
            let entry = locks.waiters.get_mut(&self.ticket).expect("a waiter has its entry");
            entry.client = Some(Arc::clone(client));
            entry.blocker.is_some()
        })
    }
}

impl Drop for LockWaiter {
    fn drop(&mut self) {
        self.table.with(|locks| {
            locks.waiters.remove(&self.ticket);
            locks.wake(|blocker| blocker == Blocker::Waiter(self.ticket));
        });
    }
}
