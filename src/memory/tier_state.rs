//! Tier state.

use super::cold::ColdIndex;
use super::key::Database;
use super::log_ref::LogRef;

#[derive(Default)]
pub(super) struct TierState {
    pub cold: [ColdIndex; Database::COUNT],
    /// `None` from a change to the cold keys until they are next asked for.
    pub cold_totals: Option<ColdTotals>,
    /// The sizes of the entries of the items in memory, by database and in all.
    hot_bytes: [u64; Database::COUNT],
    pub all_hot_bytes: u64,
    /// How many items have changed since they were logged, by database and in all.
    dirty: [usize; Database::COUNT],
    pub all_dirty: usize,
    /// What `lazy` would write for them. It errs on the high side, until none is dirty.
    pub unwritten: usize,
    /// Databases that have never had a key come after this, and are not looked at.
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

    /// Notes that an item in memory has another entry now.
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
