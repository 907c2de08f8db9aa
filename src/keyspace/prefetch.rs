//! Loading keys into the processor's cache ahead of their requests: first all their index slots, then all their items.
//!
//! A prefetch holds the processor up until its address is translated, which in a virtual machine can take longer than
//! the load. Translations overlap only when they are close together, so the addresses are gathered first.

use super::Database;
use super::db::Db;
use crate::memory::{KeyHash, Store};
use crate::sys::cpu::prefetch;

/// More would push the first out of the cache again.
pub const PREFETCHED_KEYS: usize = 128;

/// A key may be in the group after its own, and a typical item lies on up to three cache lines.
const SLOT_LINES: usize = 2;
const ITEM_LINES: usize = 3;

impl Db<'_> {
    /// Call this between requests.
    pub fn prefetch(&mut self, keys: &[(Database, KeyHash)]) {
        self.load_lines(keys, SLOT_LINES, Store::slot_line);
        self.load_lines(keys, ITEM_LINES, Store::item_line);
        self.release_shards();
    }

    #[inline(always)]
    fn load_lines(
        &mut self,
        keys: &[(Database, KeyHash)],
        lines: usize,
        find: impl Fn(&Store, Database, KeyHash) -> Option<*const u8>,
    ) {
        self.lines.clear();
        for &(database, hash) in keys {
            let id = self.keyspace.shard_of(hash);
            if self.try_take(id)
                && let Some(line) = find(self.store(id), database, hash)
            {
                self.lines.push(line.addr());
            }
            // Holding several would hold up other workers.
            if !self.parks_shards {
                self.release_shards();
            }
        }
        for line in 0..lines {
            self.lines.iter().for_each(|first| prefetch(std::ptr::without_provenance::<u8>(first + line * 64)));
        }
    }
}
