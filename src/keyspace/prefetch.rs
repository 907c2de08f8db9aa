//! Loading keys into the processor's cache ahead of their requests.
//!
//! A key takes two loads, its index slot and then its item. The second is started a few keys after the first, so both
//! overlap with each other and with whatever the caller does between keys, such as parsing.

use super::Database;
use super::db::Db;
use crate::memory::{KeyHash, Store};

/// How many keys later a slot has usually arrived.
const LAG: usize = 12;

/// More would push the first out of the cache again.
const MAX_KEYS: usize = 128;

impl Db<'_> {
    /// Call this between requests, and `end_prefetch` before the next one. Tells whether more keys are welcome.
    #[inline]
    pub fn prefetch(&mut self, database: Database, hash: KeyHash) -> bool {
        if self.prefetched.len() == MAX_KEYS {
            return false;
        }
        self.unless_busy((database, hash), Store::prefetch_slot);
        if let Some(earlier) = self.prefetched.len().checked_sub(LAG) {
            self.unless_busy(self.prefetched[earlier], Store::prefetch_item);
        }
        self.prefetched.push((database, hash));
        true
    }

    #[inline]
    pub fn end_prefetch(&mut self) {
        for at in self.prefetched.len().saturating_sub(LAG)..self.prefetched.len() {
            self.unless_busy(self.prefetched[at], Store::prefetch_item);
        }
        self.prefetched.clear();
        self.release_shards();
    }

    #[inline(always)]
    fn unless_busy(&mut self, (database, hash): (Database, KeyHash), act: impl Fn(&Store, Database, KeyHash)) {
        let id = self.keyspace.shard_of(hash);
        if self.try_take(id) {
            act(self.store(id), database, hash);
        }
        // Keeping a shard saves taking it again, but would hold up other workers.
        if !self.keyspace.has_one_worker {
            self.release_shards();
        }
    }
}
