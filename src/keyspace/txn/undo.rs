//! What a transaction or a script has saved so that it can be rolled back, and the memory that this takes.
//!
//! `ops/undo.rs` adds a record before each change, and `rollback.rs` applies them.

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::Purpose;
use crate::memory::{Budget, ColdIndex, Database, DetachedItem, KeyHash, Reservation};
use crate::values::{UndoLog, UndoQuota};

pub struct Undo<'k> {
    budget: &'k Budget,
    /// `None` while the editor of a collection has it.
    log: Option<Box<UndoLog>>,
    /// What records refer to instead of copying it, in the order of the records.
    detached: Vec<DetachedItem>,
    cold_indexes: Vec<ColdIndex>,
    /// The keys whose collections a rollback cannot restore in memory, and so drops from it.
    pub unsound: Vec<KeyHash>,
    /// How many bytes of the log each key has taken. With this, a loop over a few keys does not fill the memory.
    spent: HashMap<u64, usize, ahash::RandomState>,
    /// The memory besides the log that is counted in the budget.
    accounted: usize,
    /// How much collections have shrunk. A rollback needs that memory again, so `kept_free` reserves it.
    shrinkage: usize,
    kept_free: Option<Reservation<'k>>,
    has_run_short: bool,
}

impl<'k> Undo<'k> {
    /// As the bytes spent on a key, this means that the log has all of its earlier state and needs no more of it.
    pub const SAVED_WHOLE: usize = usize::MAX;

    pub fn new(budget: &'k Arc<Budget>) -> Undo<'k> {
        Undo {
            budget,
            log: Some(Box::new(UndoLog::new(Arc::clone(budget) as _))),
            detached: Vec::new(),
            cold_indexes: Vec::new(),
            unsound: Vec::new(),
            spent: HashMap::default(),
            accounted: 0,
            shrinkage: 0,
            kept_free: None,
            has_run_short: false,
        }
    }

    #[inline]
    pub fn log(&mut self) -> &mut UndoLog {
        self.log.as_mut().expect("no edit is under way")
    }

    pub fn replace_log(&mut self, log: Option<Box<UndoLog>>) -> Option<Box<UndoLog>> {
        std::mem::replace(&mut self.log, log)
    }

    pub fn footprint(&mut self) -> usize {
        self.log().footprint() + self.accounted + self.shrinkage
    }

    pub fn push_detached(&mut self, detached: DetachedItem) {
        self.account(self.accounted + detached.weight());
        self.detached.push(detached);
    }

    pub fn pop_detached(&mut self) -> DetachedItem {
        let detached = self.detached.pop().expect("each record has its value");
        self.account(self.accounted - detached.weight());
        detached
    }

    pub fn push_cold_index(&mut self, index: ColdIndex) {
        self.account(self.accounted + index.footprint());
        self.cold_indexes.push(index);
    }

    pub fn pop_cold_index(&mut self) -> ColdIndex {
        let index = self.cold_indexes.pop().expect("each record has its index");
        self.account(self.accounted - index.footprint());
        index
    }

    /// Notes the memory that a collection took before and after it was edited in place.
    pub fn note_resize(&mut self, before: usize, after: usize) {
        self.shrinkage = (self.shrinkage + before).saturating_sub(after);
        if self.shrinkage > 0 {
            let needed = self.shrinkage.saturating_sub(self.log().footprint());
            self.kept_free = Some(self.budget.force_reserve(needed));
        }
    }

    /// Notes that the request was refused memory, or evicted keys.
    pub fn note_shortage(&mut self) {
        self.has_run_short = true;
    }

    /// Forgets all that was saved, and tells whether there was a shortage.
    #[inline]
    pub fn clear(&mut self) -> bool {
        self.log().clear();
        (self.shrinkage, self.kept_free) = (0, None);
        if self.accounted > 0 {
            (self.detached, self.cold_indexes, self.spent) = Default::default();
            self.account(0);
        }
        std::mem::take(&mut self.has_run_short)
    }

    fn account(&mut self, bytes: usize) {
        self.budget.account_data(std::mem::replace(&mut self.accounted, bytes), bytes);
    }

    fn digest(&self, database: Database, key: &[u8]) -> u64 {
        self.spent.hasher().hash_one((database, key))
    }

    #[inline]
    pub fn spent_on(&self, database: Database, key: &[u8]) -> usize {
        if self.spent.is_empty() { 0 } else { self.spent.get(&self.digest(database, key)).copied().unwrap_or(0) }
    }

    /// Keys are not tracked while the log is short, or if there is no memory for that. They are then just saved again.
    #[inline]
    pub fn spend(&mut self, database: Database, key: &[u8], bytes: usize) {
        if bytes > 0 && self.log().footprint() > 0 && self.has_room_for_a_key() {
            let spent = self.spent.entry(self.digest(database, key)).or_default();
            *spent = spent.saturating_add(bytes);
        }
    }

    /// Has further changes saved again, to one key or to all, because the name now stands for another value.
    pub fn forget_spent(&mut self, only: Option<(Database, &[u8])>) {
        match only {
            Some((database, key)) => drop(self.spent.remove(&self.digest(database, key))),
            None => self.spent.clear(),
        }
    }

    fn has_room_for_a_key(&mut self) -> bool {
        /// A slot, its control byte, and its share of the empty ones.
        const SLOT: usize = 20;
        let more = self.spent.len().max(256);
        if self.spent.len() == self.spent.capacity() {
            // The old table and the new one exist together for a moment.
            let Ok(_room) = self.budget.reserve(2 * more * SLOT, Purpose::Metadata) else { return false };
            self.spent.reserve(more);
            self.account(self.accounted + more * SLOT);
        }
        true
    }
}

impl UndoQuota for Budget {
    fn acquire(&self, bytes: usize) -> bool {
        self.fits_in_margin(bytes + self.reserved()).then(|| self.account_data(0, bytes)).is_some()
    }

    fn release(&self, bytes: usize) {
        self.account_data(bytes, 0);
    }
}
