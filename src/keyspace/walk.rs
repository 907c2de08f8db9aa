//! What concerns whole databases: counting, scanning, picking, emptying and swapping.

use std::sync::atomic::Ordering::Relaxed;

use super::db::Db;
use super::write::Event;
use super::{Database, ShardId};
use crate::error::{Error, Result};
use crate::stats::Counter;
use crate::time::Time;
use crate::values::Kind;

#[derive(Clone, Copy, Default)]
pub struct Population {
    pub keys: usize,
    /// Those of the keys that have a deadline.
    pub volatile: usize,
}

impl Db<'_> {
    /// The size of each database. It is exact if all shards are held. Expired keys count until they are swept.
    pub fn populations(&mut self) -> [Population; Database::COUNT] {
        let mut populations = [Population::default(); Database::COUNT];
        for id in self.keyspace.shard_ids() {
            self.visit(id, |db| {
                for (database, population) in Database::all().zip(&mut populations) {
                    population.keys += db.store(id).len_of(database);
                    population.volatile += db.store(id).volatile_in(database);
                }
            });
        }
        populations
    }

    /// Visits about `count` keys from `cursor` on, and returns the cursor to go on from, or 0 at the end.
    ///
    /// A cursor is a shard and a position in the order of hashes, which does not depend on the size of the index. So
    /// a key that exists throughout a scan is visited exactly once.
    pub fn scan(&mut self, cursor: u64, count: usize, mut visit: impl FnMut(&[u8], Kind) -> Result<()>) -> Result<u64> {
        let (mut seen, mut steps, mut start) = (0, count.saturating_mul(10), cursor as u32);
        for id in self.keyspace.shard_ids().skip((cursor >> 32) as usize) {
            let scan_shard = |db: &mut Db| {
                let mut position = Some(start).filter(|_| db.store(id).len_of(db.database) > 0);
                while let Some(from) = position.filter(|_| seen < count && steps > 0) {
                    steps -= 1;
                    position = db.store(id).visit_from(db.database, from, |item| {
                        seen += 1;
                        if item.has_expired(db.now) { Ok(()) } else { visit(item.key(), item.kind()) }
                    })?;
                }
                Ok::<_, Error>(position)
            };
            match self.visit(id, scan_shard).unwrap_or(Ok(Some(start)))? {
                Some(position) => return Ok((id.0 as u64) << 32 | u64::from(position)),
                None => start = 0,
            }
        }
        Ok(0)
    }

    /// Call it with all shards held.
    pub fn random_key(&mut self) -> Option<&[u8]> {
        loop {
            let sizes = self.keyspace.shard_ids().map(|id| self.store(id).len_of(self.database));
            let total = Some(sizes.clone().sum::<usize>()).filter(|&total| total > 0)?;
            let mut random = fastrand::Rng::with_seed(self.random.get_seed());
            let mut rank = random.usize(..total);
            let id =
                ShardId(sizes.take_while(|&size| rank.checked_sub(size).map(|rest| rank = rest).is_some()).count());
            // Choosing among several evens out the groups that are fuller than others.
            let nearby = self.store(id).sample(self.database, random.u32(..), 32);
            let address = nearby[random.usize(..nearby.len())];
            self.random = random;
            let item = self.store(id).item(address);
            if !item.has_expired(self.now) {
                return Some(self.store(id).item(address).key());
            }
            self.discard(self.store(id).victim(address, item), Event::EXPIRED);
        }
    }

    /// Empties one database, or all.
    pub fn flush(&mut self, only: Option<Database>) -> Result<()> {
        self.lock_all()?;
        for id in self.keyspace.shard_ids() {
            let before = self.store(id).len();
            self.store_mut(id).clear(only);
            self.keyspace.observers.tell_all(id, |database| only.is_none_or(|only| only == database), |_, _| false);
            self.counters.add(Counter::Changes, (before - self.store(id).len()) as u64);
        }
        (self.step.changed, self.unsettled) = (true, true);
        Ok(())
    }

    /// Gives each of two databases the other's keys.
    pub fn swap_databases(&mut self, first: Database, second: Database) -> Result<()> {
        self.lock_all()?;
        for id in self.keyspace.shard_ids().filter(|_| first != second) {
            self.store_mut(id).swap_databases(first, second);
            let appeared = |database, hash| self.store(id).holds(database, hash);
            self.keyspace.observers.tell_all(id, |database| database == first || database == second, appeared);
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
        }
    }
}
