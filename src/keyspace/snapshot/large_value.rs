//! Sending one large value of a snapshot in pieces. Its shard is held only for each piece, and its writers wait.

use super::buckets::{PIECE, Place, begin_key};
use crate::keyspace::cold;
use crate::keyspace::locks::ShardId;
use crate::keyspace::txn::TxnContext;
use crate::memory::{ColdEntry, Database};

use crate::rdb::{self, ValueCursor, file};
use crate::values::pages::{self, PageUse};

/// Other threads may take the room that was made for a cold value. After this many tries the snapshot fails.
const MAX_LOADS: usize = 16;

pub struct LargeValue {
    pub shard: ShardId,
    /// The database's number in the snapshot.
    database: Database,
    key: Vec<u8>,
    /// `None` until the key itself has been written.
    cursor: Option<ValueCursor>,
    loads: usize,
}

pub enum Step {
    Written,
    Finished,
    /// Another request has taken the value out of its item for the moment.
    InUse,
    /// The value may be one of these cold entries, in the database that has this number now.
    Cold(Database, Vec<ColdEntry>),
    /// The next piece needs blocks that are not in memory.
    Fault(PageUse),
}

impl LargeValue {
    /// From now on the key stays in memory, once it is there.
    pub fn begin(txn: &mut TxnContext, place: Place, database: Database, key: Vec<u8>) -> LargeValue {
        let hash = txn.keyspace.key(&key).hash;
        place.progress_mut(txn).set_streaming(Some(hash));
        LargeValue { shard: place.shard, database, key, cursor: None, loads: 0 }
    }

    /// Whether the value has been begun in the output, so that nothing else can be written before its end.
    pub fn is_under_way(&self) -> bool {
        self.cursor.is_some()
    }

    /// Writes the next piece. The shard must be held.
    pub fn write(&mut self, txn: &mut TxnContext, place: Place, out: &mut Vec<u8>) -> Result<Step, String> {
        let (store, progress, key) = (txn.store(place.shard), place.progress(txn), txn.keyspace.key(&self.key));
        let database = progress.current_database(self.database);
        if txn.locks.keys().is_locked_by_other(key.hash) {
            return Ok(Step::InUse);
        }
        // The bucket can have been saved meanwhile only after a flush, and then any key of this name is a new one.
        let is_gone = progress.is_saved(progress.bucket_at(key.hash.position()));
        let Some((address, item)) = store.find(database, key).filter(|_| !is_gone) else {
            let cold = store.cold(database).candidates(key.hash).to_vec();
            if self.is_under_way() {
                return Err("a large value was flushed while it was being sent".into());
            } else if !cold.is_empty() && !is_gone {
                return Ok(Step::Cold(database, cold));
            }
            place.progress_mut(txn).set_streaming(None);
            return Ok(Step::Finished);
        };
        let (value, target) = (store.value(address), progress.queue().target());
        let (start, mut cursor) = (out.len(), self.cursor.clone().unwrap_or_default());
        let (is_complete, used) = pages::watch(false, || {
            if !self.is_under_way() {
                file::write_select(out, self.database);
                begin_key(out, key.bytes, item.attributes(), value, progress.queue());
            }
            rdb::write_part(out, value, target, &mut cursor, PIECE)
        });
        txn.store_mut(place.shard).segments.measure_object(address);
        if used.fault.is_some() {
            out.truncate(start);
            return Ok(Step::Fault(used));
        }
        (self.cursor, self.loads) = (Some(cursor), 0);
        if !is_complete {
            return Ok(Step::Written);
        }
        place.progress_mut(txn).mark_streamed(key.hash, self.database, key.bytes);
        Ok(Step::Finished)
    }

    /// Brings the value into memory. No shard may be held.
    pub fn load(&mut self, txn: &mut TxnContext, database: Database, candidates: &[ColdEntry]) -> Result<(), String> {
        let outcome = candidates.iter().try_for_each(|&cold| cold::load_unlocked(txn, self.shard, database, cold));
        self.count_load(outcome)
    }

    /// Brings the blocks within reach that the last piece lacked. No shard may be held.
    pub fn remove_fault(&mut self, txn: &mut TxnContext, used: PageUse) -> Result<(), String> {
        let outcome = cold::remove_fault(txn, used);
        if outcome.is_ok() { Ok(()) } else { self.count_load(outcome) }
    }

    fn count_load(&mut self, outcome: crate::error::Result<()>) -> Result<(), String> {
        self.loads += 1;
        match outcome {
            Err(error) if self.loads >= MAX_LOADS => {
                let key = self.key[..self.key.len().min(100)].escape_ascii();
                Err(format!("the value of \"{key}\" cannot be loaded: {}", error.cause()))
            }
            _ => Ok(()),
        }
    }
}
