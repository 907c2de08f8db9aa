//! Which keys have pages, and from where on in the log. That is how compaction finds the pages that are still live.
//!
//! An entry may be too early, or outlive its key: removing a key has to do nothing here. Only compaction corrects it.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::disk::Position;
use crate::memory::KeyHash;

/// A search looks at so many entries before it lets other threads in.
const SLICE: usize = 4096;

#[derive(Default)]
pub struct PageOwners {
    /// No key with this hash, in any database, needs a page before this position.
    oldest: Mutex<BTreeMap<KeyHash, Position>>,
    len: AtomicUsize,
}

impl PageOwners {
    #[inline]
    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    /// Call this with the key locked, before it comes to need a page at `position` or later.
    pub fn note(&self, hash: KeyHash, position: Position) {
        let mut all = self.oldest.lock();
        all.entry(hash).and_modify(|oldest| *oldest = position.min(*oldest)).or_insert(position);
        self.len.store(all.len(), Relaxed);
    }

    /// For compaction, which has just looked at all keys with this hash and still holds their shard.
    pub fn correct(&self, hash: KeyHash, oldest: Option<Position>) {
        let mut all = self.oldest.lock();
        match oldest {
            Some(oldest) => all.insert(hash, oldest),
            None => all.remove(&hash),
        };
        self.len.store(all.len(), Relaxed);
    }

    /// The first hash above `after` that may need a page before `position`.
    pub fn next_before(&self, position: Position, mut after: Option<KeyHash>) -> Option<KeyHash> {
        loop {
            let all = self.oldest.lock();
            let later = all.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
            let (_, (&hash, &oldest)) = later.enumerate().find(|&(seen, (_, &it))| it < position || seen == SLICE)?;
            if oldest < position {
                return Some(hash);
            }
            after = Some(hash);
        }
    }
}
