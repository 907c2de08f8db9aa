//! Saving what a transaction or a script is about to change, so that all of it can be taken back.
//!
//! A request with steps learns of a shortage of memory or disk only when a step meets it. So each change is preceded
//! by a record that reverses it. The records take memory like anything else, and room is made for them on the spot.
//! `rollback.rs` applies them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::blind::ColdMeta;
use super::db::Db;
use super::observers::Change;
use super::read::Place;
use super::undo_record::{self as record, ItemState};
use super::{Database, ShardId};
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::{Address, Budget, ColdIndex, DetachedItem, Reservation, Store};
use crate::values::{Journal, UndoLog, UndoQuota};

/// Room that was made can be taken by another worker, but not this often.
const ATTEMPTS: usize = 8;

/// In `Undo::spent`: the log already has the key's whole earlier state, so further changes to it need no record.
const SAVED_WHOLE: usize = usize::MAX;

pub(super) struct Undo<'k> {
    budget: &'k Budget,
    is_on: bool,
    is_aborted: bool,
    /// Whether the request has been refused room, or has evicted keys.
    pub has_run_short: bool,
    /// `None` while an editor has it.
    log: Option<Box<UndoLog>>,
    /// What records refer to rather than copy, in the order of the records.
    detached: Vec<DetachedItem>,
    cold_indexes: Vec<ColdIndex>,
    /// The bytes that the log has spent on each key. With it, a loop over a few keys does not fill the memory.
    spent: HashMap<u64, usize, ahash::RandomState>,
    /// What the budget has been told of, besides the log.
    accounted: usize,
    /// How much collections have shrunk. Taking that back needs the memory again, so others must not have it yet.
    shrinkage: usize,
    kept_free: Option<Reservation<'k>>,
    /// For those who watch or wait for keys, once it is certain.
    pub changes: BTreeSet<Change>,
}

/// Where the log stood when an edit of a large collection began.
#[derive(Clone, Copy)]
pub(super) struct EditMark {
    steps: usize,
    log_footprint: usize,
    weight: usize,
}

impl<'k> Undo<'k> {
    pub fn new(budget: &'k Arc<Budget>) -> Undo<'k> {
        Undo {
            budget,
            is_on: false,
            is_aborted: false,
            has_run_short: false,
            log: Some(Box::new(UndoLog::new(Arc::clone(budget) as _))),
            detached: Vec::new(),
            cold_indexes: Vec::new(),
            spent: HashMap::default(),
            accounted: 0,
            shrinkage: 0,
            kept_free: None,
            changes: BTreeSet::new(),
        }
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    #[inline]
    pub fn log(&mut self) -> &mut UndoLog {
        self.log.as_mut().expect("no edit is under way")
    }

    pub fn footprint(&mut self) -> usize {
        self.log().footprint() + self.accounted + self.shrinkage
    }

    pub fn pop_detached(&mut self) -> DetachedItem {
        let detached = self.detached.pop().expect("each record has its value");
        self.account(self.accounted - detached.weight());
        detached
    }

    pub fn pop_cold_index(&mut self) -> ColdIndex {
        let index = self.cold_indexes.pop().expect("each record has its index");
        self.account(self.accounted - index.footprint());
        index
    }

    /// Forgets all that was saved, and saves no more.
    #[inline]
    pub fn clear(&mut self) {
        self.log().clear();
        (self.is_on, self.is_aborted, self.has_run_short) = (false, false, false);
        (self.shrinkage, self.kept_free) = (0, None);
        if self.accounted > 0 {
            (self.detached, self.cold_indexes, self.spent) = Default::default();
            self.account(0);
        }
    }

    fn account(&mut self, bytes: usize) {
        self.budget.account_data(std::mem::replace(&mut self.accounted, bytes), bytes);
    }

    fn keep(&mut self, detached: DetachedItem) {
        self.account(self.accounted + detached.weight());
        self.detached.push(detached);
    }

    fn name(&self, database: Database, key: &[u8]) -> u64 {
        self.spent.hasher().hash_one((database, key))
    }

    #[inline]
    fn spent_on(&self, database: Database, key: &[u8]) -> usize {
        if self.spent.is_empty() { 0 } else { self.spent.get(&self.name(database, key)).copied().unwrap_or(0) }
    }

    /// Keys are not tracked while the log is short, or when there is no memory for that. They are then saved again.
    #[inline]
    fn spend(&mut self, database: Database, key: &[u8], bytes: usize) {
        if bytes > 0 && self.log().footprint() > 0 && self.has_room_for_a_key() {
            let spent = self.spent.entry(self.name(database, key)).or_default();
            *spent = spent.saturating_add(bytes);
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

impl Db<'_> {
    pub(super) fn with_undo_log<T>(&mut self, act: impl FnOnce(&mut Self, &mut UndoLog) -> T) -> T {
        let mut log = self.undo.log.take().expect("no edit is under way");
        let result = act(self, &mut log);
        self.undo.log = Some(log);
        result
    }

    /// From now until the request ends, its changes can be taken back.
    #[inline]
    pub fn begin_undo(&mut self) {
        self.undo.is_on = true;
    }

    #[inline]
    pub fn can_undo(&self) -> bool {
        self.undo.is_on
    }

    /// Has all of the request's changes taken back when it ends. It should end at once, with an error.
    pub fn abort(&mut self) {
        self.undo.is_aborted = self.undo.is_on;
    }

    #[inline]
    pub fn is_aborted(&self) -> bool {
        self.undo.is_aborted
    }

    /// Call this just before a key is replaced or removed. Items may move, so it returns the key's place anew.
    #[inline(always)]
    pub(super) fn save_whole<'a>(&mut self, place: Place<'a>, cold: Option<ColdMeta>) -> Result<Place<'a>> {
        if self.undo.is_on { self.save_key(place, cold) } else { Ok(place) }
    }

    #[inline(never)]
    fn save_key<'a>(&mut self, place: Place<'a>, cold: Option<ColdMeta>) -> Result<Place<'a>> {
        let (database, key) = (self.database, place.key.bytes);
        if self.undo.spent_on(database, key) == SAVED_WHOLE {
            return Ok(place);
        }
        let place = self.push_record(place, |log, store, address| match (address, cold) {
            (Some(address), _) if store.has_own_segment(address) => record::push_detached(log, database),
            (Some(address), _) => {
                record::push_whole(log, key, ItemState::of(store, database, address), store.item(address).value())
            }
            (None, cold) => record::push_absent(log, database, key, cold.map(ColdMeta::cold)),
        })?;
        if let Some(address) = place.address.filter(|&address| self.store(place.shard).has_own_segment(address)) {
            let detached = self.store_mut(place.shard).detach(address);
            self.undo.keep(detached);
        }
        self.undo.spend(database, key, SAVED_WHOLE);
        Ok(place)
    }

    /// As `save_whole`, before a change to a key's attributes and perhaps to a `range` of its string.
    #[inline]
    pub(super) fn save_part<'a>(&mut self, place: Place<'a>, range: std::ops::Range<usize>) -> Result<Place<'a>> {
        if !self.undo.is_on || place.address.is_none() {
            return self.save_whole(place, None);
        }
        let Some(place) = self.unless_saved_whole(place)? else { return Ok(self.find_again(place)) };
        let (database, key, before) = (self.database, place.key.bytes, self.undo.log().footprint());
        let place = self.push_record(place, |log, store, address| {
            let address = address.expect("a pinned key stays");
            record::push_part(log, key, ItemState::of(store, database, address), store.item(address).value(), &range)
        })?;
        let growth = self.undo.log().footprint() - before;
        self.undo.spend(database, key, growth);
        Ok(place)
    }

    /// `None` if an existing key needs no records of its parts. A copy takes their place once it is the cheaper.
    fn unless_saved_whole<'a>(&mut self, place: Place<'a>) -> Result<Option<Place<'a>>> {
        let (database, key, address) = (self.database, place.key.bytes, place.address.expect("the key exists"));
        let (spent, weight) = (self.undo.spent_on(database, key), self.store(place.shard).weight_of(address));
        if spent == SAVED_WHOLE {
            return Ok(None);
        }
        if spent <= weight {
            return Ok(Some(place));
        }
        if !self.store(place.shard).has_own_segment(address) {
            return self.save_key(place, None).map(|_| None);
        }
        // The copy can wait, if it does not fit.
        if self.make_room_in_step(place, weight).is_err() || !record::push_detached(self.undo.log(), database) {
            self.undo.log().take_shortage();
            return Ok(Some(place));
        }
        let copy = self.store(place.shard).duplicate(address);
        self.undo.keep(copy);
        self.undo.spend(database, key, SAVED_WHOLE);
        Ok(None)
    }

    /// Before the large collection at `address` is edited in place. With a mark, call `save_edit` afterwards.
    #[inline(never)]
    pub(super) fn lend_undo_log(
        &mut self,
        place: Place,
        address: Address,
        journal: &mut Journal,
    ) -> Result<Option<EditMark>> {
        if self.unless_saved_whole(place)?.is_none() {
            return Ok(None);
        }
        if !self.keyspace.budget.has_room(Purpose::Serving) {
            // An edit cannot stop to make room. If none can be made now, it still has the margin.
            self.make_room_in_step(place, 0).ok();
        }
        let log = self.undo.log.take().expect("edits do not nest");
        let weight = self.store(place.shard).weight_of(address);
        let mark = EditMark { steps: log.len(), log_footprint: log.footprint(), weight };
        journal.attach_undo_log(log);
        Ok(Some(mark))
    }

    /// Call this with the collection back in its item. If the log had no room for all of the edit, that is taken back.
    #[inline(never)]
    pub(super) fn save_edit(
        &mut self,
        place: Place,
        address: Address,
        mark: EditMark,
        journal: &mut Journal,
    ) -> Result<()> {
        self.undo.log = journal.take_undo_log();
        let (store, log) = (&self.hand.shard(place.shard).store, self.undo.log());
        let (steps, state) = (log.len() - mark.steps, ItemState::of(store, self.database, address));
        if journal.changed() || steps > 0 {
            // A failure shows as the shortage.
            let _ = record::push_edit(log, place.key.bytes, state, steps);
        }
        let (growth, weight) = (log.footprint().saturating_sub(mark.log_footprint), store.weight_of(address));
        if let Some(shortage) = log.take_shortage() {
            self.revert_steps(Some((place.shard, address)), steps);
            return Err(Obstacle::Memory { bytes: 2 * (growth + shortage), purpose: Purpose::Serving }.into());
        }
        self.undo.spend(self.database, place.key.bytes, growth);
        self.undo.shrinkage = (self.undo.shrinkage + mark.weight).saturating_sub(weight);
        if self.undo.shrinkage > 0 {
            let owed = self.undo.shrinkage.saturating_sub(self.undo.log().footprint());
            self.undo.kept_free = Some(self.keyspace.budget.force_reserve(owed));
        }
        Ok(())
    }

    /// Before the large collection of `source` goes to `target`, which has been saved.
    pub(super) fn save_move(&mut self, source: Place, target: (Database, &[u8])) -> Result<()> {
        let (database, key) = (self.database, source.key.bytes);
        if !self.undo.is_on || self.undo.spent_on(database, key) == SAVED_WHOLE {
            return Ok(());
        }
        self.push_record(source, |log, store, address| {
            record::push_move(log, key, ItemState::of(store, database, address.expect("a pinned key stays")), target)
        })?;
        // The collection is needed as it is now, so changes to it under its new name have to be saved.
        self.undo.spent.remove(&self.undo.name(target.0, target.1));
        Ok(())
    }

    pub(super) fn save_swap(&mut self, first: Database, second: Database) -> Result<()> {
        if self.undo.is_on {
            self.push_with_room(|db| record::push_swap(db.undo.log(), first, second))?;
            self.undo.spent.clear();
        }
        Ok(())
    }

    /// Empties a database of one shard into the log. It goes segment by segment, so that memory is freed as it is taken.
    pub(super) fn save_and_clear(&mut self, shard: ShardId, database: Database) -> Result<()> {
        let (mut segment, mut key) = (0, Vec::new());
        while self.store(shard).len_of(database) > 0 {
            // Making room may move items into a segment that has had its turn.
            let victims = self.store(shard).items_in(segment, |_| true);
            segment = if victims.is_some() { segment + 1 } else { 0 };
            for victim in victims.into_iter().flatten().filter(|victim| victim.database == database) {
                let Some(item) = self.store(shard).resolve(victim) else { continue };
                item.key().clone_into(&mut key);
                let place = Place { key: self.keyspace.key(&key), shard, address: Some(victim.address) };
                if let Some(address) = self.in_database(database, |db| db.save_key(place, None))?.address {
                    self.store_mut(shard).remove(victim.hash, address);
                }
            }
        }
        if self.store(shard).cold(database).len() > 0 {
            self.push_with_room(|db| record::push_cold_index(db.undo.log(), database, shard))?;
            let index = std::mem::take(self.store_mut(shard).cold_mut(database));
            self.undo.account(self.undo.accounted + index.footprint());
            self.undo.cold_indexes.push(index);
        }
        Ok(())
    }

    #[inline]
    fn push_record<'a>(
        &mut self,
        mut place: Place<'a>,
        push: impl Fn(&mut UndoLog, &Store, Option<Address>) -> bool,
    ) -> Result<Place<'a>> {
        let mut is_first_try = true;
        self.push_with_room(|db| {
            if !std::mem::take(&mut is_first_try) {
                place = db.find_again(place);
            }
            let is_pushed = push(db.undo.log(), &db.hand.shard(place.shard).store, place.address);
            if !is_pushed {
                db.pinned.push(place.key.hash);
            }
            is_pushed
        })?;
        Ok(place)
    }

    /// A record counts as a change, since saving a large value takes it out of its item.
    #[inline]
    fn push_with_room(&mut self, mut push: impl FnMut(&mut Self) -> bool) -> Result<()> {
        for _ in 0..ATTEMPTS {
            if push(self) {
                (self.step.changed, self.unsettled) = (true, true);
                return Ok(());
            }
            let bytes = self.undo.log().take_shortage().unwrap_or(0);
            self.with_gate_if_free(|db| db.make_room(bytes, Purpose::Serving))?;
        }
        Err(Error::OutOfMemory)
    }

    #[cold]
    fn make_room_in_step(&mut self, spared: Place, bytes: usize) -> Result<()> {
        self.pinned.push(spared.key.hash);
        self.with_gate_if_free(|db| db.make_room(bytes, Purpose::Serving))
    }
}
