//! The counts of memcached's `stats detail`: requests by the part of their key that comes before a delimiter.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

const USUAL_DELIMITER: char = ':';

/// The bytes that a prefix takes in the table, besides its own.
const ENTRY_COST: usize = 128;

/// The table may take `maxmemory` divided by this.
const SIZE_DIVISOR: usize = 256;

#[derive(Default)]
pub struct PrefixCounts {
    pub gets: u64,
    pub hits: u64,
    pub sets: u64,
    pub deletes: u64,
}

#[derive(Default)]
struct Table {
    counts: BTreeMap<Box<[u8]>, PrefixCounts>,
    bytes: usize,
}

pub struct PrefixStats {
    is_on: AtomicBool,
    /// It is ASCII.
    delimiter: char,
    table: Mutex<Table>,
}

impl PrefixStats {
    /// As with memcached's `-D`, choosing a delimiter also starts the counting.
    pub fn new(delimiter: Option<char>) -> PrefixStats {
        let is_on = AtomicBool::new(delimiter.is_some());
        PrefixStats { is_on, delimiter: delimiter.unwrap_or(USUAL_DELIMITER), table: Mutex::default() }
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn set_on(&self, is_on: bool) {
        self.is_on.store(is_on, Relaxed);
    }

    pub fn delimiter(&self) -> char {
        self.delimiter
    }

    /// Updates the counts of the key's prefix. A key without one is not counted, nor a new prefix in a full table.
    pub fn count(&self, key: &[u8], maxmemory: usize, update: impl FnOnce(&mut PrefixCounts)) {
        let Some(len) = memchr::memchr(self.delimiter as u8, key).filter(|_| self.is_on()) else { return };
        let (prefix, mut table) = (&key[..len], self.table.lock());
        if let Some(counts) = table.counts.get_mut(prefix) {
            update(counts);
        } else if table.bytes < maxmemory / SIZE_DIVISOR {
            table.bytes += ENTRY_COST + len;
            update(table.counts.entry(prefix.into()).or_default());
        }
    }

    pub fn try_for_each<E>(&self, mut visit: impl FnMut(&[u8], &PrefixCounts) -> Result<(), E>) -> Result<(), E> {
        self.table.lock().counts.iter().try_for_each(|(prefix, counts)| visit(prefix, counts))
    }

    pub fn clear(&self) {
        *self.table.lock() = Table::default();
    }
}
