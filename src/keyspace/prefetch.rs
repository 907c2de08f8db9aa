//! Loading keys into the processor's cache ahead of their requests: first all their index slots, then all their items.
//!
//! A prefetch holds the processor up until its address is translated, which in a virtual machine can take longer than
//! the load. Translations overlap only when they are close together, so the addresses are gathered first.
//! Some processors drop part of such a burst, so each line is asked for again a few keys before its use.

use std::num::NonZeroUsize;
use std::ops::Range;

use super::Database;
use super::db::Db;
use crate::memory::{CachedAddress, Key, KeyHash, Store};
use crate::sys::cpu::prefetch;

/// A key may be in the group after its own, and a typical item lies on up to three cache lines.
const SLOT_LINES: usize = 2;
const ITEM_LINES: usize = 3;

/// How many keys ahead a line is asked for again.
const AHEAD: usize = 4;

/// A key that is about to be used, and what has been worked out about it beforehand.
#[derive(Clone, Copy, Default)]
pub struct Hint {
    /// The address and length of its bytes.
    place: (usize, usize),
    database: Database,
    /// The address that is to be loaded next: its slot's, and then its item's.
    line: Option<NonZeroUsize>,
    pub(super) hash: KeyHash,
    pub(super) sighting: Option<CachedAddress>,
}

impl Hint {
    #[inline]
    pub fn of(database: Database, key: Key) -> Hint {
        Hint { place: (key.bytes.as_ptr().addr(), key.bytes.len()), database, hash: key.hash, ..Hint::default() }
    }

    #[inline(always)]
    pub(super) fn is_of(&self, key: &[u8]) -> bool {
        self.place == (key.as_ptr().addr(), key.len())
    }

    #[inline(always)]
    pub(super) fn forget(&mut self) {
        self.place.0 = 0;
    }

    #[inline(always)]
    fn load(&self, lines: Range<usize>) {
        if let Some(first) = self.line {
            lines.for_each(|line| prefetch(std::ptr::without_provenance::<u8>(first.get() + line * 64)));
        }
    }
}

impl Db<'_> {
    /// Saves hashing and finding `keys[at]` again. Its bytes must stay where they are until the request ends.
    #[inline(always)]
    pub fn hint(&mut self, keys: &[Hint], at: usize) {
        self.hint = keys[at];
        keys.get(at + AHEAD).inspect(|later| later.load(0..ITEM_LINES));
    }

    /// Call this between requests.
    pub fn prefetch(&mut self, keys: &mut [Hint]) {
        self.load_lines::<SLOT_LINES>(
            keys,
            #[inline(always)]
            |store, key| store.index_line(key.database, key.hash),
        );
        self.load_lines::<ITEM_LINES>(
            keys,
            #[inline(always)]
            |store, key| {
                key.sighting = store.cache_address(key.database, key.hash);
                key.sighting.map(|sighting| store.item_line(sighting))
            },
        );
    }

    #[inline(always)]
    fn load_lines<const LINES: usize>(
        &mut self,
        keys: &mut [Hint],
        find: impl Fn(&Store, &mut Hint) -> Option<*const u8>,
    ) {
        if !self.hand.is_parking() {
            keys.iter().for_each(|key| self.hand.prefetch(self.keyspace.shard_of(key.hash)));
        }
        for at in 0..keys.len() {
            keys.get(at + AHEAD).inspect(|later| later.load(0..1));
            let key = &mut keys[at];
            let line = self.hand.glance(
                self.keyspace.shard_of(key.hash),
                #[inline(always)]
                |store| find(store, key),
            );
            key.line = line.flatten().and_then(|line| NonZeroUsize::new(line.addr()));
        }
        for line in 0..LINES {
            keys.iter().for_each(|key| key.load(line..line + 1));
        }
    }
}
