//! The locks of the requests that run long, and the requests that wait for them.
//!
//! A request that finds something locked takes nothing, is parked, and runs again when it is woken. So nobody waits
//! while holding a lock. A waiter that was woken goes ahead of later requests, so that a client that sends one long
//! request after another cannot keep it out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::lock_scope::{Resource, Scope};
use crate::clients::Client;
use crate::memory::KeyHash;

/// After so many tries in vain, a waiter goes ahead of later requests even while it cannot run.
const TRIES_BEFORE_PRIORITY: u32 = 3;

/// A waiter goes ahead only on what it has found locked, and remembers no more of that than this.
const MAX_WANTED: usize = 16;

/// Orders holders and waiters alike. Lower is earlier.
pub(super) type Ticket = u64;

/// What a waiter waits for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Blocker {
    Holder(Ticket),
    Waiter(Ticket),
    /// Blocked clients that were woken for this key, and have yet to be served.
    BlockedClients(KeyHash),
}

pub(super) struct Holder {
    pub ticket: Ticket,
    pub scope: Scope,
    /// Whether its keys hold writes that may yet be taken back.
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
pub(super) struct Locks {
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

    /// A holder other than `own` that `is_in_the_way`.
    pub fn other_holder(&self, own: Option<Ticket>, is_in_the_way: impl Fn(&Holder) -> bool) -> Option<Blocker> {
        let mut others = self.holders.iter().filter(|holder| Some(holder.ticket) != own);
        others.find(|holder| is_in_the_way(holder)).map(|holder| Blocker::Holder(holder.ticket))
    }

    pub fn holder_mut(&mut self, ticket: Option<Ticket>) -> Option<&mut Holder> {
        self.holders.iter_mut().find(|holder| Some(holder.ticket) == ticket)
    }

    /// The last of those that go ahead of `own` on `resource`. So they wake each other in turn, rather than all at once.
    pub fn waiter_ahead(&self, own: Option<&Waiter>, resource: Resource) -> Option<Blocker> {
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
                // If all had priority, a queue on a busy key would never dissolve.
                entry.has_priority |= matches!(blocker, Blocker::Holder(_));
                entry.client.iter().for_each(|client| client.wake());
            }
        }
    }
}

#[derive(Default)]
pub(super) struct LockTable {
    is_in_use: AtomicBool,
    locks: Mutex<Locks>,
}

impl LockTable {
    /// Ask with a shard held. A holder enters the table before it lets go of its shards, so it cannot be missed.
    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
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

    /// Has `waiter`, which may be new, wait for `blocker`. Call it within `with`.
    pub fn enqueue(self: &Arc<Self>, locks: &mut Locks, waiter: &mut Option<Waiter>, want: (Resource, Blocker)) {
        let (resource, blocker) = want;
        let waiter = waiter.get_or_insert_with(|| Waiter { table: Arc::clone(self), ticket: locks.ticket() });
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
pub struct Waiter {
    table: Arc<LockTable>,
    ticket: Ticket,
}

impl Waiter {
    /// Has `client` woken when the request should run again. False if that is not what it waits for, or is so already.
    pub fn will_wake(&self, client: &Arc<Client>) -> bool {
        self.table.with(|locks| {
            let entry = locks.waiters.get_mut(&self.ticket).expect("a waiter has its entry");
            entry.client = Some(Arc::clone(client));
            entry.blocker.is_some()
        })
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.table.with(|locks| {
            locks.waiters.remove(&self.ticket);
            locks.wake(|blocker| blocker == Blocker::Waiter(self.ticket));
        });
    }
}
