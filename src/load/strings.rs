//! Stores strings in batches, so that the cache misses of their keys overlap and no key needs an allocation.

use super::error::LoadError;
use super::pieces::{BATCH_BYTES, RESTORE};
use super::task::Task;
use crate::keyspace::{Access, Attributes, Database, KeyHint};
use crate::rdb::{self, FileReader, KeyHeader};

/// As many as a window of requests has.
const BATCH_KEYS: usize = 32;

struct Pending {
    database: Database,
    attributes: Attributes,
    /// Where the key begins in the arena, where the value begins, and where it ends.
    bounds: [usize; 3],
}

pub struct StringBatch {
    arena: Vec<u8>,
    pending: Vec<Pending>,
    hints: Vec<KeyHint>,
}

impl StringBatch {
    pub fn new() -> StringBatch {
        StringBatch { arena: Vec::with_capacity(2 * BATCH_BYTES), pending: Vec::new(), hints: Vec::new() }
    }

    /// Adds a key whose value comes next in `file`.
    #[inline]
    pub fn read(&mut self, file: &mut FileReader, key: &[u8], header: KeyHeader) -> rdb::Result<()> {
        let start = self.arena.len();
        file.append_copy(key, &mut self.arena)?;
        file.append_string(&mut self.arena)?;
        let bounds = [start, start + key.len(), self.arena.len()];
        self.pending.push(Pending { database: header.database, attributes: header.attributes, bounds });
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.pending.len() == BATCH_KEYS || self.arena.len() >= BATCH_BYTES
    }

    pub fn store(&mut self, task: &mut Task) -> Result<(), LoadError> {
        if self.pending.is_empty() {
            return Ok(());
        }
        self.hints.clear();
        for Pending { database, bounds: [key, value, _], .. } in &mut self.pending {
            *database = task.database(*database);
            self.hints.push(task.executor().hint_for(*database, &self.arena[*key..*value]));
        }
        task.executor().begin_batch();
        task.executor().prefetch(&mut self.hints);
        let outcome = (0..self.pending.len()).try_for_each(|at| self.store_one(task, at));
        task.executor().end_batch();
        outcome?;
        self.pending.clear();
        self.arena.clear();
        self.arena.shrink_to(2 * BATCH_BYTES);
        Ok(task.report()?)
    }

    #[inline]
    fn store_one(&self, task: &mut Task, at: usize) -> Result<(), LoadError> {
        let Pending { database, attributes, bounds: [start, middle, end] } = self.pending[at];
        let (key, value) = (&self.arena[start..middle], &self.arena[middle..end]);
        task.write(
            (database, key),
            Access::Grow { bytes: end - start, elements: 1 },
            |txn| {
                txn.use_hint(&self.hints, at);
                Ok(())
            },
            |txn, ()| txn.set(key, value, attributes, RESTORE),
        )
        .map_err(|error| LoadError::at(key, error))?;
        task.count_key();
        Ok(())
    }
}
