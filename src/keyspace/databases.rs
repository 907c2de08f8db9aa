//! What concerns whole databases: counting, emptying and swapping.

use std::sync::atomic::Ordering::Relaxed;

use super::Database;
use super::db::Db;
use crate::disk::{Action, WriteClass};
use crate::error::Result;
use crate::memory::DeadlineTotals;
use crate::stats::Counter;
use crate::time::Time;

#[derive(Clone, Copy, Default)]
pub struct Population {
    pub keys: usize,
    pub deadlines: DeadlineTotals,
    /// Those of the keys that are only on disk.
    pub cold: usize,
}

impl Db<'_> {
    /// The keys of all databases, counted as by `populations`.
    pub fn total_keys(&mut self) -> usize {
        self.populations().iter().map(|population| population.keys).sum()
    }

    /// The size of each database. It is exact if all shards are held. Expired keys count until they are swept.
    pub fn populations(&mut self) -> [Population; Database::COUNT] {
        let mut populations = [Population::default(); Database::COUNT];
        for id in self.keyspace.shard_ids() {
            self.visit(id, |db| {
                for (database, population) in Database::all().zip(&mut populations) {
                    let (store, cold) = (db.store(id), db.store(id).cold(database));
                    population.keys += store.len_of(database) + cold.len();
                    population.deadlines += store.deadlines_in(database);
                    population.deadlines += cold.deadlines();
                    population.cold += cold.len();
                }
            });
        }
        populations
    }

    /// Empties one database, or all.
    pub fn flush(&mut self, only: Option<Database>) -> Result<()> {
        self.lock_all_to_write()?;
        self.admit_to_disk(0, WriteClass::Reclaim, false)?;
        let is_final = !self.can_undo();
        let emptied = || Database::all().filter(|&database| only.is_none_or(|only| only == database));
        for id in self.keyspace.shard_ids() {
            let len = |db: &mut Db| db.store_mut(id).logged_totals().0;
            let before = len(self);
            if self.can_undo() {
                emptied().try_for_each(|database| self.save_and_clear(id, database))?;
            } else {
                self.store_mut(id).clear(only);
            }
            self.keyspace.observers.tell_all(
                id,
                |database| only.is_none_or(|only| only == database),
                |_, _| false,
                is_final,
            );
            self.counters.add(Counter::Changes, (before - len(self)) as u64);
        }
        self.log_databases(Action::Flush, emptied());
        (self.step.changed, self.unsettled) = (true, true);
        Ok(())
    }

    /// Gives each of two databases the other's keys.
    pub fn swap_databases(&mut self, first: Database, second: Database) -> Result<()> {
        self.lock_all_to_write()?;
        self.admit_to_disk(0, WriteClass::Maintenance, false)?;
        self.save_swap(first, second)?;
        self.log_databases(Action::Swap, [first, second].into_iter());
        self.pending.swap_databases(first, second);
        for id in self.keyspace.shard_ids().filter(|_| first != second) {
            self.store_mut(id).swap_databases(first, second);
            let appeared = |database, hash| self.store(id).contains_hash(database, hash);
            self.keyspace.observers.tell_all(
                id,
                |database| database == first || database == second,
                appeared,
                !self.can_undo(),
            );
        }
        self.counters.add(Counter::Changes, 1);
        self.step.changed = true;
        Ok(())
    }

    /// Has database 0 emptied at `time`, in place of any such plan. `None` only cancels.
    pub fn flush_at(&mut self, time: Option<Time>) {
        self.keyspace.flush_at.store(time.unwrap_or(Time::NEVER).0, Relaxed);
    }

    #[inline]
    pub(super) fn flush_if_due(&mut self) {
        let is_due = |db: &Db| db.keyspace.flush_at.load(Relaxed) <= db.now.0;
        if is_due(self) {
            // Checked again under the locks, so that only one worker flushes and the others wait for it.
            if self.lock_all().is_ok() && is_due(self) && self.flush(Some(Database::default())).is_ok() {
                self.flush_at(None);
            }
            self.finish();
            self.waiter = None;
        }
    }
}
