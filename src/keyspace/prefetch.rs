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
        self.load_lines::<SLOT_LINES>(keys, Store::slot_line);
        self.load_lines::<ITEM_LINES>(keys, Store::item_line);
    }

    #[inline(always)]
    fn load_lines<const LINES: usize>(
        &mut self,
        keys: &[(Database, KeyHash)],
        find: impl Fn(&Store, Database, KeyHash) -> Option<*const u8>,
    ) {
        let mut count = 0;
        for &(database, hash) in keys.iter().take(PREFETCHED_KEYS) {
            let line = self.hand.glance(
                self.keyspace.shard_of(hash),
                #[inline(always)]
                |store| find(store, database, hash),
            );
            if let Some(line) = line.flatten() {
                self.lines[count % PREFETCHED_KEYS] = line.addr();
                count += 1;
            }
        }
        for line in 0..LINES {
            self.lines[..count]
                .iter()
                .for_each(|first| prefetch(std::ptr::without_provenance::<u8>(first + line * 64)));
        }
    }
}
