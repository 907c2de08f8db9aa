//! Going through the keys of a database, hot and cold alike, in the order of their hashes.

use super::db::Db;
use crate::disk::ReadError;
use crate::error::{Obstacle, Result};
use crate::keyspace::changes::Event;
use crate::keyspace::cold::{self, ColdHeader, Depth, MAX_DEFERRED};
use crate::keyspace::locks::ShardId;
use crate::keyspace::tier::ColdRead;
use crate::keyspace::txn::{TxnContext, commit, yielding};
use crate::memory::{AccessInfo, CasToken, ColdEntry};
use crate::time::Deadline;
use crate::values::Kind;

/// About how many cold keys one step of a scan takes.
const COLD_STEP: usize = 8;

/// After this many keys, a scan checks whether it should yield.
const KEYS_PER_CHECK: usize = 16;

const MAX_HIDDEN_PICKS: usize = 1000;

const IDLE_SAMPLE: usize = 512;

/// Where a scan goes after one step.
enum Next {
    Position(u32),
    Shard,
    Stop,
}

/// What a scan learns of a key without using it, or reading its value from the disk.
pub struct ScannedKey<'a> {
    pub key: &'a [u8],
    pub kind: Kind,
    pub deadline: Option<Deadline>,
    /// The CAS token, if some client may have been given it.
    pub token: Option<CasToken>,
    /// The disk does not record this for a cold key.
    pub usage: Option<AccessInfo>,
    /// For a string, its length, and the bytes that it takes with its key and header.
    pub value_len: usize,
    pub size: usize,
}

type Visitor<'a> = &'a mut dyn FnMut(&ScannedKey) -> Result<()>;

impl Db<'_> {
    /// Visits about `count` keys from `cursor` on, and returns the cursor to go on from, or 0 at the end.
    ///
    /// A cursor is a shard and a position in the order of hashes. That order depends neither on the size of the index
    /// nor on whether a key is in memory, so a key that exists throughout a scan is visited exactly once.
    pub fn scan(&mut self, cursor: u64, count: usize, mut visit: impl FnMut(&[u8], Kind) -> Result<()>) -> Result<u64> {
        self.scan_in_detail(cursor, count, |found| visit(found.key, found.kind))
    }

    /// As `scan`, for a caller that needs more than each key's type.
    pub fn scan_in_detail(
        &mut self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&ScannedKey) -> Result<()>,
    ) -> Result<u64> {
        let (mut seen, mut steps, mut next_check) = (0, count.saturating_mul(10), KEYS_PER_CHECK);
        let (txn, mut shard, mut from) = (&mut self.txn, (cursor >> 32) as usize, cursor as u32);
        txn.cold.replace_deferred(Vec::new());
        while shard < txn.keyspace.shards.len() {
            let (id, is_done) =
                (ShardId(shard), seen >= count || steps == 0 || txn.cold.deferred_count() >= MAX_DEFERRED);
            let step = |txn: &mut TxnContext| match txn.locks.keys_mut().check_nothing_uncommitted(&txn.state) {
                Err(_) if seen > 0 => Ok(Next::Stop),
                Err(conflict) => Err(conflict),
                Ok(()) if keys_in(txn, id) == 0 => Ok(Next::Shard),
                Ok(()) if is_done => Ok(Next::Stop),
                Ok(()) => {
                    steps -= 1;
                    Ok(scan_step(txn, id, from, &mut seen, &mut visit)?.map_or(Next::Shard, Next::Position))
                }
            };
            match txn.with_shard(id, step).unwrap_or(Ok(Next::Stop))? {
                Next::Position(position) => from = position,
                Next::Shard => (shard, from) = (shard + 1, 0),
                Next::Stop => break,
            }
            if seen >= next_check {
                next_check = seen + KEYS_PER_CHECK;
                yielding::yield_if_due(txn)?;
            }
        }
        let next = if shard < txn.keyspace.shards.len() { (shard as u64) << 32 | u64::from(from) } else { 0 };
        if txn.cold.deferred_count() == 0 { Ok(next) } else { Err(Obstacle::Disk.into()) }
    }

    /// The longest idle time in a sample of the keys in memory, in seconds.
    pub fn estimate_longest_idle(&mut self) -> u64 {
        let (txn, mut longest) = (&mut self.txn, 0);
        let per_shard = IDLE_SAMPLE.div_ceil(txn.keyspace.shards.len());
        for id in txn.keyspace.shard_ids() {
            txn.with_shard(id, |txn| {
                for address in txn.store(id).sample(txn.state.database, 0, per_shard) {
                    longest = longest.max(txn.store(id).item(address).access().idle_seconds(txn.state.now));
                }
            });
        }
        longest
    }

    /// Picks a key, with all shards held. If the key has to be read from disk first, `seed` is left set, so that the
    /// command picks the same key when it runs again.
    pub fn random_key(&mut self, seed: &mut Option<u64>) -> Result<Option<Vec<u8>>> {
        let txn = &mut self.txn;
        txn.cold.replace_deferred(Vec::new());
        // Expired keys that cannot be removed may be all that there is.
        for _ in 0..if txn.may_reclaim() { usize::MAX } else { MAX_HIDDEN_PICKS } {
            let used_seed = seed.take().unwrap_or_else(|| txn.scratch.random.u64(..));
            let mut random = fastrand::Rng::with_seed(used_seed);
            let total: usize = txn.keyspace.shard_ids().map(|id| keys_in(txn, id)).sum();
            let Some(mut rank) = random.choice(0..total) else { return Ok(None) };
            let holds_rank = |&id: &ShardId| rank.checked_sub(keys_in(txn, id)).map(|rest| rank = rest).is_none();
            let id = txn.keyspace.shard_ids().find(holds_rank).expect("the rank is below the total");
            let is_hot = rank < txn.store(id).len_of(txn.state.database);
            let key = if is_hot { random_hot_key(txn, id) } else { random_cold_key(txn, id, &mut random)? };
            if txn.cold.deferred_count() > 0 {
                *seed = Some(used_seed);
                return Err(Obstacle::Disk.into());
            } else if key.is_some() {
                return Ok(key);
            }
        }
        Ok(None)
    }
}

fn keys_in(txn: &TxnContext, id: ShardId) -> usize {
    txn.store(id).len_of(txn.state.database) + txn.store(id).cold(txn.state.database).len()
}

/// Returns the position to go on from, or `None` at the end of the shard.
fn scan_step(txn: &mut TxnContext, id: ShardId, from: u32, seen: &mut usize, visit: Visitor) -> Result<Option<u32>> {
    let (store, database, now) = (txn.store(id), txn.state.database, txn.state.now);
    let cold = store.cold(database).starting_at(from);
    let bound = cold.clone().map(ColdEntry::position).skip(COLD_STEP).find(|&position| position > from);
    let next = store.visit_from(database, from, bound, |address, item| {
        *seen += 1;
        if store.has_expired(address, item, now) {
            return Ok(());
        }
        visit(&ScannedKey {
            key: item.key(),
            kind: item.kind(),
            deadline: item.deadline(),
            token: store.segments.known_token(address, item),
            usage: Some(item.access()),
            value_len: item.value().len(),
            size: item.size(),
        })
    })?;
    let cold: Vec<_> = cold.take_while(|cold| next.is_none_or(|next| cold.position() < next)).collect();
    *seen += cold.len();
    for cold in cold {
        with_cold_key(txn, cold, |_, found, key| {
            let (kind, attributes, value_len) = (found.head.kind, found.head.attributes, found.footprint());
            if found.head.has_expired(now) {
                return Ok(());
            }
            let (deadline, token, size) = (attributes.deadline, attributes.token, found.extent.head_len + value_len);
            visit(&ScannedKey { key, kind, deadline, token, usage: None, value_len, size })
        })?;
    }
    Ok(next)
}

/// Calls `visit` with the key of a cold entry, or defers the read if it would block.
fn with_cold_key(
    txn: &mut TxnContext,
    cold: ColdEntry,
    visit: impl FnOnce(&mut TxnContext, ColdHeader, &[u8]) -> Result<()>,
) -> Result<()> {
    let position = cold::position_of(txn.keyspace, cold);
    cold::with_reader(txn, |txn, reader| match cold::read_header(txn.keyspace, reader, cold, Depth::Header) {
        Ok((found, key)) => visit(txn, found, key),
        Err(ReadError::WouldBlock) => {
            txn.cold.defer(ColdRead::Header(position));
            Ok(())
        }
        Err(error) => Err(cold::read_failure(txn.keyspace, &error, position)),
    })
}

/// Returns `None` if the key that it picked had expired.
fn random_hot_key(txn: &mut TxnContext, id: ShardId) -> Option<Vec<u8>> {
    let (position, pick) = (txn.scratch.random.u32(..), txn.scratch.random.usize(..));
    // Choosing among several neighbours evens out the groups of the index that are fuller than others.
    let nearby = txn.store(id).sample(txn.state.database, position, 32);
    let address = nearby[pick % nearby.len()];
    let item = txn.store(id).item(address);
    if !txn.store(id).has_expired(address, item, txn.state.now) {
        return Some(item.key().to_vec());
    }
    let item = txn.store(id).item_ref(address, item);
    if txn.may_reclaim() && !txn.is_in_use(item.hash) {
        commit::reclaim(txn, item, Event::EXPIRED);
    }
    None
}

fn random_cold_key(txn: &mut TxnContext, id: ShardId, random: &mut fastrand::Rng) -> Result<Option<Vec<u8>>> {
    let (position, pick, mut picked) = (random.u32(..), random.usize(..), None);
    let index = txn.store(id).cold(txn.state.database);
    let cold = index.starting_at(position).chain(index.starting_at(0)).nth(pick % index.len().min(32));
    with_cold_key(txn, cold.expect("the index is not empty"), |txn, found, key| {
        if !found.head.has_expired(txn.state.now) {
            picked = Some(key.to_vec());
        } else if txn.may_reclaim() {
            cold::reclaim(txn, (txn.state.database, txn.keyspace.key(key)), found, Event::EXPIRED);
        }
        Ok(())
    })?;
    Ok(picked)
}
