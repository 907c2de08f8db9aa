//! Turning a request's changes into one record of the log.
//!
//! The write path only notes what changed. The entries are made when the request ends, while its shards are still held,
//! from the items as they then are: so a value is never copied for the log's sake, and a key that was written twice is
//! logged once.

use super::Database;
use super::capacity::Footprint;
use super::db::Db;
use super::entries::{Necessity, adopt, amend, forget_chain, write_whole};
use super::read::Place;
use super::rewrite::STAGED_FROM;
use super::tier::{NO_ROOM, Tier};
use crate::config::Durability;
use crate::disk::{Action, Head, Record, StagedChain, WriteClass};
use crate::error::Result;
use crate::memory::{Address, Chain, Item, ItemRef, KeyHash, LogRef, Store};

/// A head without its key, and a checksum.
const ENTRY_OVERHEAD: usize = 64;

/// A change that cannot be read off an item afterwards. With it goes a text: a key, or the numbers of some databases.
#[derive(Clone, Copy)]
enum Note {
    Remove { database: Database, last: LogRef },
    Databases(Action),
}

struct Amendment {
    database: Database,
    key: Box<[u8]>,
    steps: Vec<u8>,
}

/// What the running request has changed.
#[derive(Default)]
pub(super) struct Pending {
    /// Each with the length of its text.
    notes: Vec<(Note, usize)>,
    /// One after another, since the allocator may round a long key up to twice its size.
    texts: Vec<u8>,
    amendments: Vec<Amendment>,
    rewritten: Vec<(Database, KeyHash)>,
    /// The swaps among the notes. What is logged ahead of them has to go by the databases as they were.
    swaps: Vec<[Database; 2]>,
    /// About what it will take in the log.
    pub bytes: usize,
    /// How many requests of this worker have logged something.
    pub requests: u64,
}

impl Pending {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// Forgets the changes, which have been taken back.
    pub fn discard(&mut self) {
        *self = Pending { requests: self.requests, ..Pending::default() };
    }

    /// The number by which the log knows a database until the request is committed.
    fn logged_as(&self, database: Database) -> Database {
        self.swaps.iter().rev().fold(database, |database, &pair| swapped(database, pair))
    }

    fn note(&mut self, note: Note, text: &[u8]) {
        if self.texts.capacity() - self.texts.len() < text.len() {
            self.texts.reserve_exact(text.len() + self.texts.len() / 8);
        }
        self.texts.extend_from_slice(text);
        self.notes.push((note, text.len()));
        self.bytes += ENTRY_OVERHEAD + text.len();
    }

    fn append_notes(&mut self, record: &mut Record) {
        let mut texts = &self.texts[..];
        for (note, len) in self.notes.drain(..) {
            append_note(record, note, texts.split_off(..len).expect("each note has its text"));
        }
        self.notes.shrink_to(64);
        self.texts.clear();
        self.texts.shrink_to(4096);
    }

    /// Items are logged after the notes, and so under the database that they are in by then.
    pub fn swap_databases(&mut self, first: Database, second: Database) {
        let amended = self.amendments.iter_mut().map(|amendment| &mut amendment.database);
        for database in amended.chain(self.rewritten.iter_mut().map(|(database, _)| database)) {
            *database = swapped(*database, [first, second]);
        }
        if !self.notes.is_empty() {
            self.swaps.push([first, second]);
        }
    }
}

fn swapped(database: Database, [first, second]: [Database; 2]) -> Database {
    match database {
        _ if database == first => second,
        _ if database == second => first,
        _ => database,
    }
}

impl<'k> Db<'k> {
    /// Whether a change to the item can be logged as steps rather than by writing it whole.
    #[inline]
    pub(super) fn can_amend(&self, place: Place) -> bool {
        self.keyspace.tier().is_some_and(|tier| tier.durability != Durability::Lazy)
            && place.address.is_some_and(|address| has_sound_chain(self.store(place.shard), address))
    }

    /// What the log is owed for an item that is about to change.
    #[inline(always)]
    pub(super) fn owed_for(&self, place: Place) -> usize {
        if self.keyspace.tier().is_some() { self.store(place.shard).unwritten_size(place.address) } else { 0 }
    }

    /// Notes that an item has to be written whole, for which so much was `owed` before.
    #[inline(never)]
    pub(super) fn log_whole(&mut self, tier: &Tier, subject: ItemRef, owed: usize) {
        let (is_pending, may_be_taken_back) = (self.defers_logging(tier), self.can_undo());
        let store = self.store_mut(self.keyspace.shard_of(subject.hash));
        let logged = store.update_log_ref(subject.address, |logged| logged.as_dirty().with_pending(is_pending)).1;
        let size = store.log_size(subject.address);
        if tier.durability == Durability::Lazy {
            store.adjust_unwritten(owed, if may_be_taken_back { size.max(owed) } else { size });
        }
        if store.has_own_segment(subject.address) {
            tier.note_size(Footprint::of(store, subject.address));
        }
        if is_pending {
            self.pending.bytes += 1 + size.saturating_sub(owed);
            if !(logged.is_dirty() && logged.is_pending()) {
                self.pending.rewritten.push((subject.database, subject.hash));
            }
        }
    }

    /// Has the item that was just stored at `place` logged by way of a chain that was staged for it.
    pub(super) fn log_staged(&mut self, place: Place, staged: Option<StagedChain>) {
        let (place, database) = (self.find_again(place), self.database);
        let (Some(tier), Some(address), Some(staged)) = (self.keyspace.tier(), place.address, staged) else { return };
        let (last, owed) = (self.store(place.shard).item(address).log_ref(), self.owed_for(place));
        self.pending.bytes = self.pending.bytes.saturating_sub(owed);
        self.pending.note(Note::Remove { database, last }, place.key.bytes);
        // They were to the value that this one replaces.
        self.pending.amendments.retain(|it| (it.database, &*it.key) != (database, place.key.bytes));
        adopt(&tier.log.files, self.store_mut(place.shard), address, staged);
        self.log_steps(tier, ItemRef { address, hash: place.key.hash, database }, Vec::new());
    }

    /// A lazy item may be written at any moment, and must come after what was done before. So under `lazy`, only a
    /// request that may be taken back waits with its notes.
    #[inline]
    fn defers_logging(&self, tier: &Tier) -> bool {
        tier.durability != Durability::Lazy || self.can_undo()
    }

    fn note(&mut self, tier: &Tier, note: Note, text: &[u8]) {
        if self.defers_logging(tier) {
            self.pending.note(note, text);
        } else {
            append_note(&mut tier.log.record(true), note, text);
            self.pending.requests += 1;
        }
    }

    /// Notes how an item changed, for which `can_amend` held before.
    #[inline(never)]
    pub(super) fn log_steps(&mut self, tier: &Tier, subject: ItemRef, steps: Vec<u8>) {
        let store = self.store_mut(self.keyspace.shard_of(subject.hash));
        // A string that moved has left its chain behind.
        if !has_sound_chain(store, subject.address) {
            return self.log_whole(tier, subject, 0);
        }
        tier.note_size(Footprint::of(store, subject.address));
        let key: Box<[u8]> = store.update_log_ref(subject.address, |logged| logged.with_pending(true)).0.key().into();
        self.pending.bytes += ENTRY_OVERHEAD + key.len() + steps.len();
        self.pending.amendments.push(Amendment { database: subject.database, key, steps });
    }

    /// Notes that an item is about to go. Expiry and eviction are logged at once, since they are no part of a request.
    pub(super) fn log_removal(&mut self, tier: &'k Tier, victim: ItemRef, is_requested: bool) {
        let is_final = !(is_requested && self.can_undo());
        let store = &mut self.hand.shard_mut(self.keyspace.shard_of(victim.hash)).store;
        if is_final {
            store.adjust_unwritten(store.unwritten_size(Some(victim.address)), 0);
            forget_chain(&tier.log.files, store, victim.address);
        }
        let item = self.hand.shard(self.keyspace.shard_of(victim.hash)).store.item(victim.address);
        let (database, last, bytes) = (victim.database, item.log_ref(), ENTRY_OVERHEAD + item.key().len());
        // An entry that has expired needs no removal unless the clock is set back, so on a full disk it gets none.
        let is_dispensable = item.has_expired(self.now) && !last.is_dirty();
        if last.size() == 0 || is_dispensable && tier.log.admit(bytes, WriteClass::Maintenance).is_err() {
            return;
        }
        if is_requested && self.defers_logging(tier) {
            return self.pending.note(Note::Remove { database, last }, item.key());
        }
        let note = Note::Remove { database: self.pending.logged_as(database), last };
        append_note(&mut tier.log.record(true), note, item.key());
        self.pending.requests += u64::from(is_requested);
    }

    /// Notes a flush or a swap of `databases`.
    pub(super) fn log_databases(&mut self, action: Action, databases: impl Iterator<Item = Database>) {
        if let Some(tier) = self.keyspace.tier() {
            let numbers: Vec<_> = databases.map(|database| database.number() as u8).collect();
            self.note(tier, Note::Databases(action), &numbers);
        }
    }

    /// Appends the request's record. Call it before any of its shards is released.
    #[inline(never)]
    pub(super) fn commit(&mut self) {
        let tier = self.keyspace.tier().expect("only a data directory makes changes pending");
        let others = self.pending.notes.len() + self.pending.amendments.len();
        let written = if tier.durability == Durability::Lazy { 0 } else { self.pending.rewritten.len() };
        let mut record = tier.log.record(others + written == 1);
        let overgrown = if others > 0 { self.append_notes_and_steps(&mut record) } else { Vec::new() };
        for at in 0..self.pending.rewritten.len() {
            let (database, hash) = self.pending.rewritten[at];
            let store = self.store_mut(self.keyspace.shard_of(hash));
            let is_due = |item: Item| item.log_ref().is_dirty() && item.log_ref().is_pending();
            let Some(address) = store.find_by_hash(database, hash, is_due) else { continue };
            if tier.durability == Durability::Lazy {
                store.update_log_ref(address, |logged| logged.with_pending(false));
            } else {
                write_whole(&mut record, store, database, address, Necessity::Required);
            }
        }
        record.commit();
        self.pending.rewritten.clear();
        self.pending.rewritten.shrink_to(1024);
        self.pending.swaps.clear();
        self.pending.bytes = 0;
        self.pending.requests += u64::from(others + written > 0);
        for subject in overgrown {
            let store = self.store(self.keyspace.shard_of(subject.hash));
            if store.object(subject.address).is_some_and(|object| object.footprint() >= STAGED_FROM) {
                tier.note_overgrown(subject.database, subject.hash);
            } else if store.chain(subject.address).is_some_and(Chain::is_mostly_garbage) {
                // If there is no room the chain just grows on.
                self.rewrite(tier, subject, WriteClass::Maintenance).ok();
            }
        }
    }

    /// Returns the items whose chains are now mostly garbage.
    #[inline(never)]
    fn append_notes_and_steps(&mut self, record: &mut Record) -> Vec<ItemRef> {
        self.pending.append_notes(record);
        let (mut amendments, mut overgrown) = (std::mem::take(&mut self.pending.amendments), Vec::new());
        for Amendment { database, key, steps } in amendments.drain(..) {
            let key = self.keyspace.key(&key);
            let store = self.store_mut(self.keyspace.shard_of(key.hash));
            // If the key was removed or replaced since, the steps no longer matter.
            let Some((address, _)) = store.find(database, key).filter(|(_, item)| !item.log_ref().is_dirty()) else {
                continue;
            };
            if amend(record, store, database, address, &steps).is_mostly_garbage() {
                overgrown.push(ItemRef { address, hash: key.hash, database });
            }
        }
        amendments.shrink_to(64);
        self.pending.amendments = amendments;
        overgrown
    }

    /// Writes an item whole, as a record of its own.
    pub(super) fn rewrite(&mut self, tier: &Tier, subject: ItemRef, need: WriteClass) -> Result<()> {
        let database = self.pending.logged_as(subject.database);
        let store = self.store_mut(self.keyspace.shard_of(subject.hash));
        let (bytes, owed) = (store.log_size(subject.address), store.unwritten_size(Some(subject.address)));
        tier.log.admit(bytes, if owed > 0 { WriteClass::Deferred } else { need }).map_err(|_| NO_ROOM)?;
        let mut record = tier.log.record(true);
        if !write_whole(&mut record, store, database, subject.address, Necessity::Optional) {
            return Err(NO_ROOM);
        }
        record.commit();
        store.adjust_unwritten(owed, 0);
        self.keyspace.settle(self.hand.shard_mut(self.keyspace.shard_of(subject.hash)));
        Ok(())
    }

    /// Moves an item out of memory, and tells whether it could.
    pub(super) fn spill(&mut self, tier: &Tier, victim: ItemRef) -> bool {
        let id = self.keyspace.shard_of(victim.hash);
        let logged = self.store(id).item(victim.address).log_ref();
        let lacks_token = !logged.has_token() && self.store(id).known_token(victim.address).is_some();
        if logged.is_pending() {
            return false;
        }
        // A token that cannot be written merely goes stale.
        if (logged.is_dirty() || lacks_token)
            && self.rewrite(tier, victim, WriteClass::Maintenance).is_err()
            && logged.is_dirty()
        {
            return false;
        }
        if let Some(last) = self.store(id).item(victim.address).log_ref().position(tier.log.end()) {
            tier.large_values.note_cold(last, victim.hash, Footprint::of(self.store(id), victim.address));
        }
        self.store_mut(id).make_cold(victim.hash, victim.address);
        self.unsettled = true;
        true
    }

    /// Writes every item that has changed since it was last written, which only `lazy` leaves any of.
    pub fn write_dirty(&mut self) -> Result<()> {
        let Some(tier) = self.keyspace.tier().filter(|tier| tier.durability == Durability::Lazy) else { return Ok(()) };
        for id in self.keyspace.shard_ids() {
            let mut segment = 0;
            let mut write_segment = |db: &mut Db| {
                let dirty = db.store(id).items_in(segment, |item| item.log_ref().is_dirty())?;
                segment += 1;
                let mut write = |subject: ItemRef| match db.is_locked(subject.hash) {
                    true => Ok(()),
                    false => db.rewrite(tier, subject, WriteClass::Reclaim),
                };
                Some(dirty.into_iter().try_for_each(&mut write))
            };
            while let Some(result) = self.visit(id, &mut write_segment).flatten() {
                result?;
            }
        }
        Ok(())
    }
}

fn has_sound_chain(store: &Store, address: Address) -> bool {
    store.chain(address).is_some() && !store.item(address).log_ref().is_dirty()
}

fn append_note(record: &mut Record, note: Note, text: &[u8]) {
    match note {
        Note::Remove { database, last } => {
            let supersedes = last.position(record.end());
            record.append(&Head { database, key: text, supersedes, ..Head::of(Action::Remove) }, &[])
        }
        Note::Databases(action) => record.append(&Head::of(action), text),
    };
}
