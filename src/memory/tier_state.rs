//! A store's cold keys, and its running totals of what is in the log and what has yet to be written there.

use super::cold::ColdIndex;
use super::databases::{Database, PerDatabase};
use super::log_ref::LogRef;

#[derive(Default)]
pub(super) struct TierState {
    databases: PerDatabase<Logged>,
    /// The usual databases from this number on have never had a key in the log, so searches skip them.
    usual_in_use: usize,
    /// The totals of every cold index but that of `changing`.
    cold_totals: ColdTotals,
    /// The database whose cold index was last handed out to be changed.
    changing: Option<Database>,
    /// The total size of the hot keys' log entries.
    pub all_hot_bytes: u64,
    /// How many items have changed since they were logged.
    pub all_dirty: usize,
    /// The bytes that `lazy` durability has yet to write for the dirty items. It may be too high until none is dirty.
    pub unwritten: usize,
}

/// One database's part of a `TierState`.
#[derive(Default)]
struct Logged {
    cold: ColdIndex,
    hot_bytes: u64,
    dirty: usize,
}

impl Logged {
    fn is_empty(&self) -> bool {
        self.cold.len() == 0 && self.hot_bytes == 0 && self.dirty == 0
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct ColdTotals {
    pub keys: usize,
    pub bytes: u64,
    pub footprint: usize,
}

impl TierState {
    #[inline(always)]
    pub fn cold(&self, database: Database) -> &ColdIndex {
        &self.databases[database].cold
    }

    pub fn cold_mut(&mut self, database: Database) -> &mut ColdIndex {
        if self.changing != Some(database) {
            self.cold_totals();
            self.note_use(database);
            self.changing = Some(database);
            let index = &self.databases[database].cold;
            self.cold_totals.keys -= index.len();
            self.cold_totals.bytes -= index.bytes();
            self.cold_totals.footprint -= index.footprint();
        }
        &mut self.databases[database].cold
    }

    #[inline(always)]
    pub fn cold_totals(&mut self) -> ColdTotals {
        if let Some(database) = self.changing {
            self.end_change(database);
        }
        self.cold_totals
    }

    #[inline(never)]
    fn end_change(&mut self, database: Database) {
        let index = &self.databases[database].cold;
        self.cold_totals.keys += index.len();
        self.cold_totals.bytes += index.bytes();
        self.cold_totals.footprint += index.footprint();
        self.changing = None;
        self.databases.release_if(database, Logged::is_empty);
    }

    #[inline(always)]
    fn note_use(&mut self, database: Database) {
        self.usual_in_use = self.usual_in_use.max(database.number() % Database::USUAL + 1);
    }

    /// The databases that have something in the log, or waiting to be written there.
    pub fn databases_in_use(&self) -> impl Iterator<Item = Database> {
        self.databases
            .iter_skipping(self.usual_in_use)
            .filter(|(_, logged)| !logged.is_empty())
            .map(|(database, _)| database)
    }

    #[inline(always)]
    pub fn extra_databases(&self) -> usize {
        self.databases.extra_rows()
    }

    /// Updates the totals for a hot key whose `LogRef` has changed from `old` to `new`.
    #[inline(always)]
    pub fn account(&mut self, database: Database, old: LogRef, new: LogRef) {
        if new.is_dirty() == old.is_dirty() && new.has_size_of(old) {
            return;
        }
        let (logged, more_dirty) = (&mut self.databases[database], new.is_dirty() as isize - old.is_dirty() as isize);
        logged.dirty = logged.dirty.wrapping_add_signed(more_dirty);
        self.all_dirty = self.all_dirty.wrapping_add_signed(more_dirty);
        if !new.has_size_of(old) {
            logged.hot_bytes = logged.hot_bytes + new.size() - old.size();
            self.all_hot_bytes = self.all_hot_bytes + new.size() - old.size();
            self.note_use(database);
        }
        self.databases.release_if(database, Logged::is_empty);
    }

    /// Forgets one database, or all.
    pub fn clear(&mut self, only: Option<Database>) {
        let Some(database) = only else { return *self = TierState::default() };
        *self.cold_mut(database) = ColdIndex::default();
        let logged = self.databases.take(database);
        self.all_hot_bytes -= logged.hot_bytes;
        self.all_dirty -= logged.dirty;
    }

    pub fn swap(&mut self, first: Database, second: Database) {
        self.cold_totals();
        self.databases.swap(first, second);
        self.usual_in_use = Database::USUAL;
        [first, second].into_iter().for_each(|database| self.databases.release_if(database, Logged::is_empty));
    }
}
