//! A store's cold keys, and its running totals of what is in the log and what has yet to be written there.

use super::cold::ColdIndex;
use super::key::Database;
use super::log_ref::LogRef;

#[derive(Default)]
pub(super) struct TierState {
    pub cold: [ColdIndex; Database::COUNT],
    /// A cache, which is cleared whenever the cold keys change.
    pub cold_totals: Option<ColdTotals>,
    /// The total size of the hot keys' log entries, for each database and for all.
    hot_bytes: [u64; Database::COUNT],
    pub all_hot_bytes: u64,
    /// How many items have changed since they were logged, for each database and for all.
    dirty: [usize; Database::COUNT],
    pub all_dirty: usize,
    /// The bytes that `lazy` durability has yet to write for the dirty items. It may be too high until none is dirty.
    pub unwritten: usize,
    /// Databases from this number on have never had a key in the log, so searches skip them.
    pub databases: usize,
}

#[derive(Clone, Copy)]
pub(super) struct ColdTotals {
    pub keys: usize,
    pub bytes: u64,
    pub footprint: usize,
}

impl TierState {
    #[inline(always)]
    pub fn cold_totals(&mut self) -> ColdTotals {
        match self.cold_totals {
            Some(totals) => totals,
            None => self.add_up_cold(),
        }
    }

    #[inline(never)]
    fn add_up_cold(&mut self) -> ColdTotals {
        let mut totals = ColdTotals { keys: 0, bytes: 0, footprint: 0 };
        for index in &self.cold[..self.databases] {
            totals.keys += index.len();
            totals.bytes += index.bytes();
            totals.footprint += index.footprint();
        }
        *self.cold_totals.insert(totals)
    }

    /// Updates the totals for a hot key whose `LogRef` has changed from `old` to `new`.
    #[inline(always)]
    pub fn account(&mut self, database: Database, old: LogRef, new: LogRef) {
        if new.is_dirty() != old.is_dirty() {
            let change = if new.is_dirty() { 1 } else { -1 };
            self.dirty[database.number()] = self.dirty[database.number()].wrapping_add_signed(change);
            self.all_dirty = self.all_dirty.wrapping_add_signed(change);
        }
        if !new.has_size_of(old) {
            let number = self.use_database(database);
            self.hot_bytes[number] = self.hot_bytes[number] + new.size() - old.size();
            self.all_hot_bytes = self.all_hot_bytes + new.size() - old.size();
        }
    }

    pub fn clear(&mut self, database: usize) {
        self.all_hot_bytes -= std::mem::take(&mut self.hot_bytes[database]);
        self.all_dirty -= std::mem::take(&mut self.dirty[database]);
        (self.cold[database], self.cold_totals) = Default::default();
    }

    pub fn swap(&mut self, first: Database, second: Database) {
        let [first, second] = [first, second].map(|database| self.use_database(database));
        self.cold.swap(first, second);
        self.hot_bytes.swap(first, second);
        self.dirty.swap(first, second);
    }

    pub fn use_database(&mut self, database: Database) -> usize {
        self.databases = self.databases.max(database.number() + 1);
        database.number()
    }
}
