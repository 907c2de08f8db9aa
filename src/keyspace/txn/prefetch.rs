//! Loading keys into the processor's cache ahead of their requests: first all their index slots, then all their items.
//!
//! A prefetch stalls the processor until its address is translated, which in a virtual machine can take longer than the
//! load. Translations overlap only when they are issued close together, so the addresses are gathered first. Some
//! processors drop part of such a burst, so each line is prefetched again a few keys before it is used.

use std::num::NonZeroUsize;
use std::ops::Range;

use crate::keyspace::locks::ShardGuards;
use crate::memory::{CachedAddress, Database, Key, KeyHash, Store};
use crate::sys::cpu;

/// A key's slot may be in the group after its own, and a typical item lies on up to three cache lines.
const SLOT_LINES: usize = 2;
const ITEM_LINES: usize = 3;

/// How many keys ahead a line is prefetched again.
const AHEAD: usize = 4;

/// A key that is about to be used, with its hash and, after `prefetch`, the address of its item.
#[derive(Clone, Copy, Default)]
pub struct KeyHint {
    /// The address and length of the key's bytes, by which a lookup recognizes the key.
    bytes: (usize, usize),
    database: Database,
    /// The address to prefetch next: the slot's, and then the item's.
    line: Option<NonZeroUsize>,
    hash: KeyHash,
    address: Option<CachedAddress>,
}

impl KeyHint {
    #[inline]
    pub fn of(database: Database, key: Key) -> KeyHint {
        KeyHint { bytes: (key.bytes.as_ptr().addr(), key.bytes.len()), database, hash: key.hash, ..KeyHint::default() }
    }

    /// Returns `keys[at]` for the request that starts now, and prefetches a later key again.
    #[inline(always)]
    pub fn next(keys: &[KeyHint], at: usize) -> KeyHint {
        keys.get(at + AHEAD).inspect(|later| later.load(0..ITEM_LINES));
        keys[at]
    }

    #[inline(always)]
    pub fn is_for(&self, key: &[u8]) -> bool {
        self.bytes == (key.as_ptr().addr(), key.len())
    }

    #[inline(always)]
    pub fn hash(&self) -> KeyHash {
        self.hash
    }

    /// The address of the hint's key, if that was looked for in `database`.
    #[inline(always)]
    pub fn address_in(&self, database: Database) -> Option<CachedAddress> {
        self.address.filter(|_| self.database == database)
    }

    #[inline(always)]
    pub fn forget(&mut self) {
        self.bytes.0 = 0;
    }

    #[inline(always)]
    fn load(&self, lines: Range<usize>) {
        if let Some(first) = self.line {
            lines.for_each(|line| cpu::prefetch(std::ptr::without_provenance::<u8>(first.get() + line * 64)));
        }
    }
}

/// Call this between requests.
pub fn prefetch(shards: &mut ShardGuards, keys: &mut [KeyHint]) {
    load_lines::<SLOT_LINES>(
        shards,
        keys,
        #[inline(always)]
        |store, key| store.index_line(key.database, key.hash),
    );
    load_lines::<ITEM_LINES>(
        shards,
        keys,
        #[inline(always)]
        |store, key| {
            key.address = store.cache_address(key.database, key.hash);
            key.address.map(|address| store.item_line(address))
        },
    );
}

#[inline(always)]
fn load_lines<const LINES: usize>(
    shards: &mut ShardGuards,
    keys: &mut [KeyHint],
    find: impl Fn(&Store, &mut KeyHint) -> Option<*const u8>,
) {
    shards.prefetch(keys.iter().map(KeyHint::hash));
    for at in 0..keys.len() {
        keys.get(at + AHEAD).inspect(|later| later.load(0..1));
        let key = &mut keys[at];
        let line = shards.try_read(
            key.hash,
            #[inline(always)]
            |store| find(store, key),
        );
        key.line = line.flatten().and_then(|line| NonZeroUsize::new(line.addr()));
    }
    for line in 0..LINES {
        keys.iter().for_each(|key| key.load(line..line + 1));
    }
}
