//! Going through the keys of a database, hot and cold alike, in the order of their hashes.

use super::ShardId;
use super::db::Db;
use super::warm::{ColdKey, Depth, MAX_WANTS, Want};
use super::write::Event;
use crate::disk::ReadError;
use crate::error::{Obstacle, Result};
use crate::memory::ColdEntry;
use crate::values::Kind;

/// About how many cold keys one step of a scan takes.
const COLD_STEP: usize = 8;

/// A scan reads the clock after this many keys, to see whether others are due a turn.
const KEYS_PER_LOOK: usize = 16;

enum Step {
    To(u32),
    NextShard,
    Stop,
}

type Visitor<'a> = &'a mut dyn FnMut(&[u8], Kind) -> Result<()>;

impl Db<'_> {
    /// Visits about `count` keys from `cursor` on, and returns the cursor to go on from, or 0 at the end.
    ///
    /// A cursor is a shard and a position in the order of hashes, which depends neither on the size of the index nor on
    /// whether a key is in memory. So a key that exists throughout a scan is visited exactly once.
    pub fn scan(&mut self, cursor: u64, count: usize, mut visit: impl FnMut(&[u8], Kind) -> Result<()>) -> Result<u64> {
        let (mut seen, mut steps, mut next_look) = (0, count.saturating_mul(10), KEYS_PER_LOOK);
        let (mut shard, mut from) = ((cursor >> 32) as usize, cursor as u32);
        self.wants.clear();
        while shard < self.keyspace.shards.len() {
            let (id, is_done) = (ShardId(shard), seen >= count || steps == 0 || self.wants.len() >= MAX_WANTS);
            let has_begun = seen > 0;
            let step = |db: &mut Db| match db.check_nothing_uncommitted() {
                Err(_) if has_begun => Ok(Step::Stop),
                Err(conflict) => Err(conflict),
                Ok(()) if db.keys_in(id) == 0 => Ok(Step::NextShard),
                Ok(()) if is_done => Ok(Step::Stop),
                Ok(()) => {
                    steps -= 1;
                    Ok(db.scan_step(id, from, &mut seen, &mut visit)?.map_or(Step::NextShard, Step::To))
                }
            };
            match self.visit(id, step).unwrap_or(Ok(Step::Stop))? {
                Step::To(position) => from = position,
                Step::NextShard => (shard, from) = (shard + 1, 0),
                Step::Stop => break,
            }
            if seen >= next_look {
                next_look = seen + KEYS_PER_LOOK;
                self.yield_if_due()?;
            }
        }
        let next = if shard < self.keyspace.shards.len() { (shard as u64) << 32 | u64::from(from) } else { 0 };
        if self.wants.is_empty() { Ok(next) } else { Err(Obstacle::Disk.into()) }
    }

    fn keys_in(&self, id: ShardId) -> usize {
        self.store(id).len_of(self.database) + self.store(id).cold(self.database).len()
    }

    fn scan_step(&mut self, id: ShardId, from: u32, seen: &mut usize, visit: Visitor) -> Result<Option<u32>> {
        let (store, now) = (self.store(id), self.now);
        let cold = store.cold(self.database).starting_at(from);
        let bound = cold.clone().map(ColdEntry::position).skip(COLD_STEP).find(|&position| position > from);
        let next = store.visit_from(self.database, from, bound, |item| {
            *seen += 1;
            if item.has_expired(now) { Ok(()) } else { visit(item.key(), item.kind()) }
        })?;
        let cold: Vec<_> = cold.take_while(|cold| next.is_none_or(|next| cold.position() < next)).collect();
        *seen += cold.len();
        for cold in cold {
            self.with_cold_key(cold, |_, found, key| {
                if found.head.attributes.has_expired(now) { Ok(()) } else { visit(key, found.head.kind) }
            })?;
        }
        Ok(next)
    }

    /// Calls `visit` with the key of a cold entry, or adds it to what the request wants read.
    fn with_cold_key(
        &mut self,
        cold: ColdEntry,
        visit: impl FnOnce(&mut Self, ColdKey, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.with_reader(|db, reader| match db.read_head(reader, cold, Depth::Head) {
            Ok((found, key)) => visit(db, found, key),
            Err(ReadError::WouldBlock) => {
                db.wants.push(Want::Head(db.position_of(cold)));
                Ok(())
            }
            Err(error) => Err(db.read_failure(&error, db.position_of(cold))),
        })
    }

    /// Call it with all shards held. The pick follows from `seed`, which stays until there is one, so that a second run
    /// finds the key that was fetched for the first.
    pub fn random_key(&mut self, seed: &mut Option<u64>) -> Result<Option<Vec<u8>>> {
        self.wants.clear();
        loop {
            let own = seed.take().unwrap_or_else(|| self.random.u64(..));
            let mut random = fastrand::Rng::with_seed(own);
            let total: usize = self.keyspace.shard_ids().map(|id| self.keys_in(id)).sum();
            let Some(mut rank) = random.choice(0..total) else { return Ok(None) };
            let holds_rank = |&id: &ShardId| rank.checked_sub(self.keys_in(id)).map(|rest| rank = rest).is_none();
            let id = self.keyspace.shard_ids().find(holds_rank).expect("the rank is below the total");
            let key = if rank < self.store(id).len_of(self.database) {
                self.random_hot_key(id)
            } else {
                self.random_cold_key(id, &mut random)?
            };
            if !self.wants.is_empty() {
                *seed = Some(own);
                return Err(Obstacle::Disk.into());
            } else if key.is_some() {
                return Ok(key);
            }
        }
    }

    /// `None` if the key that it picked had expired.
    fn random_hot_key(&mut self, id: ShardId) -> Option<Vec<u8>> {
        let (position, pick) = (self.random.u32(..), self.random.usize(..));
        // Choosing among several evens out the groups that are fuller than others.
        let nearby = self.store(id).sample(self.database, position, 32);
        let address = nearby[pick % nearby.len()];
        let item = self.store(id).item(address);
        if !item.has_expired(self.now) {
            return Some(item.key().to_vec());
        }
        self.discard(self.store(id).item_ref(address, item), Event::EXPIRED);
        None
    }

    fn random_cold_key(&mut self, id: ShardId, random: &mut fastrand::Rng) -> Result<Option<Vec<u8>>> {
        let (position, pick, mut picked) = (random.u32(..), random.usize(..), None);
        let index = self.store(id).cold(self.database);
        let cold = index.starting_at(position).chain(index.starting_at(0)).nth(pick % index.len().min(32));
        self.with_cold_key(cold.expect("the index is not empty"), |db, found, key| {
            if found.head.attributes.has_expired(db.now) {
                db.drop_cold(id, db.database, db.keyspace.key(key), found, Event::EXPIRED);
            } else {
                picked = Some(key.to_vec());
            }
            Ok(())
        })?;
        Ok(picked)
    }
}
