//! Turning a request's changes into one record of the log.
//!
//! The write path only notes what changed. The entries are made when the request ends, while its shards are still held,
//! from the items as they then are: so a value is never copied for the log's sake, and a key that was written twice is
//! logged once.

use super::db::Db;
use super::read::Place;
use super::tier::{NO_ROOM, Tier};
use super::{Attributes, Database};
use crate::config::Durability;
use crate::disk::{Action, Head, Need, Record};
use crate::error::Result;
use crate::memory::{Address, Chain, KeyHash, Logged, Store, Victim};
use crate::values::{Journal, Large};

/// A large collection is written in entries of about this size.
const CHUNK: usize = 32 << 10;

/// A head without its key, and a checksum.
const ENTRY_OVERHEAD: usize = 64;

/// A change that cannot be read off an item afterwards.
enum Note {
    Remove { database: Database, key: Box<[u8]>, last: Logged },
    Databases(Action, Vec<u8>),
}

struct Amendment {
    database: Database,
    key: Box<[u8]>,
    steps: Vec<u8>,
}

/// What the running request has changed.
#[derive(Default)]
pub(super) struct Pending {
    notes: Vec<Note>,
    amendments: Vec<Amendment>,
    rewritten: Vec<(Database, KeyHash)>,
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

    /// Items are logged after the notes, and so under the database that they are in by then.
    pub fn swap_databases(&mut self, first: Database, second: Database) {
        let amended = self.amendments.iter_mut().map(|amendment| &mut amendment.database);
        for database in amended.chain(self.rewritten.iter_mut().map(|(database, _)| database)) {
            if [first, second].contains(database) {
                *database = if *database == first { second } else { first };
            }
        }
    }
}

impl<'k> Db<'k> {
    /// Whether a change to the item can be logged as steps rather than by writing it whole.
    #[inline]
    pub(super) fn can_amend(&self, place: Place) -> bool {
        self.keyspace.tier().is_some_and(|tier| tier.durability != Durability::Lazy)
            && place.address.is_some_and(|address| has_sound_chain(self.store(place.shard), address))
    }

    /// Notes a change to an item. `steps` say how it changed, if `can_amend` held before.
    pub(super) fn log_change(&mut self, tier: &Tier, subject: Victim, steps: Option<Vec<u8>>) {
        let (id, database) = (self.keyspace.shard_of(subject.hash), subject.database);
        let (item, is_lazy) = (self.store(id).item(subject.address), tier.durability == Durability::Lazy);
        let (logged, size) = (item.logged(), item.size());
        // A string that moved has left its chain behind.
        if let Some(steps) = steps.filter(|_| has_sound_chain(self.store(id), subject.address)) {
            let key: Box<[u8]> = item.key().into();
            self.pending.bytes += ENTRY_OVERHEAD + key.len() + steps.len();
            self.pending.amendments.push(Amendment { database, key, steps });
            return self.store_mut(id).set_logged(subject.address, logged.amended());
        }
        self.store_mut(id).set_logged(subject.address, logged.dirty());
        if !is_lazy && (!logged.is_dirty() || self.pending.rewritten.last() != Some(&(database, subject.hash))) {
            self.pending.bytes += ENTRY_OVERHEAD + size;
            self.pending.rewritten.push((database, subject.hash));
        }
    }

    /// Notes that an item is about to go. Expiry and eviction are logged at once, since they are no part of a request.
    pub(super) fn log_removal(&mut self, tier: &'k Tier, victim: Victim, is_requested: bool) {
        let item = self.store(self.keyspace.shard_of(victim.hash)).item(victim.address);
        let (database, last, bytes) = (victim.database, item.logged(), ENTRY_OVERHEAD + item.key().len());
        // An entry that has expired needs no removal unless the clock is set back, so on a full disk it gets none.
        let is_dispensable = item.has_expired(self.now) && !last.is_dirty();
        if last.size() == 0 || is_dispensable && tier.log.admit(bytes, Need::Upkeep).is_err() {
            return;
        }
        let note = Note::Remove { database, key: item.key().into(), last };
        self.note(tier, note, bytes, is_requested);
    }

    /// Notes a flush or a swap of `databases`.
    pub(super) fn log_databases(&mut self, action: Action, databases: impl Iterator<Item = Database>) {
        if let Some(tier) = self.keyspace.tier() {
            let numbers = databases.map(|database| database.number() as u8).collect();
            self.note(tier, Note::Databases(action, numbers), ENTRY_OVERHEAD, true);
        }
    }

    fn note(&mut self, tier: &'k Tier, note: Note, bytes: usize, is_requested: bool) {
        // A lazy item may be written at any moment, and must come after what was done before.
        if tier.durability == Durability::Lazy || !is_requested && self.pending.is_empty() {
            append_note(&mut tier.log.record(true), &note);
            self.pending.requests += u64::from(is_requested);
        } else {
            self.pending.bytes += bytes;
            self.pending.notes.push(note);
        }
    }

    /// Appends the request's record. Call it before any of its shards is released.
    pub(super) fn commit(&mut self) {
        let tier = self.keyspace.tier().expect("only a data directory makes changes pending");
        let mut pending = std::mem::take(&mut self.pending);
        let is_plain = |db: &Db, (database, hash)| {
            db.dirty_item(database, hash).is_some_and(|(store, at)| store.object(at).is_none())
        };
        let entries = pending.notes.len() + pending.amendments.len() + pending.rewritten.len();
        let mut record = tier.log.record(entries == 1 && pending.rewritten.iter().all(|&key| is_plain(self, key)));
        pending.notes.drain(..).for_each(|note| append_note(&mut record, &note));
        let mut overgrown = Vec::new();
        for Amendment { database, key, steps } in pending.amendments.drain(..) {
            let key = self.keyspace.key(&key);
            let store = self.store_mut(self.keyspace.shard_of(key.hash));
            // If the key was removed or replaced since, the steps no longer matter.
            let Some((address, _)) = store.find(database, key).filter(|(_, item)| !item.logged().is_dirty()) else {
                continue;
            };
            if amend(&mut record, store, database, address, &steps).is_mostly_garbage() {
                overgrown.push(Victim { address, hash: key.hash, database });
            }
        }
        for (database, hash) in pending.rewritten.drain(..) {
            if let Some((_, address)) = self.dirty_item(database, hash) {
                write_whole(
                    &mut record,
                    self.store_mut(self.keyspace.shard_of(hash)),
                    database,
                    address,
                    Necessity::Required,
                );
            }
        }
        record.commit();
        pending.notes.shrink_to(64);
        pending.amendments.shrink_to(64);
        pending.rewritten.shrink_to(1024);
        self.pending = Pending { bytes: 0, requests: pending.requests + 1, ..pending };
        for subject in overgrown {
            let chain = self.store(self.keyspace.shard_of(subject.hash)).chain(subject.address);
            if chain.is_some_and(Chain::is_mostly_garbage) {
                // If there is no room the chain just grows on.
                self.rewrite(tier, subject, Need::Upkeep).ok();
            }
        }
    }

    #[inline]
    fn dirty_item(&self, database: Database, hash: KeyHash) -> Option<(&Store, Address)> {
        let store = self.store(self.keyspace.shard_of(hash));
        Some((store, store.find_by_hash(database, hash, |item| item.logged().is_dirty())?))
    }

    /// Writes an item whole, as a record of its own.
    pub(super) fn rewrite(&mut self, tier: &Tier, subject: Victim, need: Need) -> Result<()> {
        let store = self.store_mut(self.keyspace.shard_of(subject.hash));
        let (item, object) = (store.item(subject.address), store.object(subject.address));
        let known_size =
            store.chain(subject.address).filter(|_| !item.logged().is_dirty()).map(|chain| chain.weight() as usize);
        let bytes =
            ENTRY_OVERHEAD + item.size() + object.map_or(0, |object| known_size.unwrap_or(2 * object.footprint()));
        tier.log.admit(bytes, need).map_err(|_| NO_ROOM)?;
        let mut record = tier.log.record(object.is_none());
        if !write_whole(&mut record, store, subject.database, subject.address, Necessity::Optional) {
            return Err(NO_ROOM);
        }
        record.commit();
        self.unsettled = true;
        Ok(())
    }

    /// Moves an item out of memory, and tells whether it could.
    pub(super) fn spill(&mut self, tier: &Tier, victim: Victim) -> bool {
        let id = self.keyspace.shard_of(victim.hash);
        let logged = self.store(id).item(victim.address).logged();
        let lacks_token = !logged.has_token() && self.store(id).known_token(victim.address).is_some();
        if (logged.is_dirty() || logged.is_amended() || lacks_token) && !self.pending.is_empty() {
            return false;
        }
        // A token that cannot be written merely goes stale.
        if (logged.is_dirty() || lacks_token) && self.rewrite(tier, victim, Need::Upkeep).is_err() && logged.is_dirty()
        {
            return false;
        }
        self.store_mut(id).freeze(victim.hash, victim.address);
        self.unsettled = true;
        true
    }

    /// Writes every item that has changed since it was last written, which only `lazy` leaves any of.
    pub fn write_dirty(&mut self) -> Result<()> {
        let Some(tier) = self.keyspace.tier().filter(|tier| tier.durability == Durability::Lazy) else { return Ok(()) };
        for id in self.keyspace.shard_ids() {
            let mut segment = 0;
            let mut write_segment = |db: &mut Db| {
                let dirty = db.store(id).dirty_in(segment)?;
                segment += 1;
                Some(dirty.into_iter().try_for_each(|subject| db.rewrite(tier, subject, Need::Relief)))
            };
            while let Some(result) = self.visit(id, &mut write_segment).flatten() {
                result?;
            }
        }
        Ok(())
    }
}

fn has_sound_chain(store: &Store, address: Address) -> bool {
    store.chain(address).is_some() && !store.item(address).logged().is_dirty()
}

fn append_note(record: &mut Record, note: &Note) {
    match note {
        Note::Remove { database, key, last } => {
            let supersedes = last.position(record.end());
            record.append(&Head { database: *database, key, supersedes, ..Head::of(Action::Remove) }, &[])
        }
        Note::Databases(action, numbers) => record.append(&Head::of(*action), numbers),
    };
}

#[inline]
fn head_of<'a>(record: &Record, store: &'a Store, database: Database, address: Address, action: Action) -> Head<'a> {
    let item = store.item(address);
    let attributes = Attributes { token: store.known_token(address), ..item.attributes() };
    let supersedes = item.logged().position(record.end());
    Head { action, database, key: item.key(), kind: item.kind(), attributes, supersedes, chain: Chain::default() }
}

fn footprint(store: &Store, address: Address) -> u64 {
    (store.item(address).value().len() + store.object(address).map_or(0, Large::footprint)) as u64
}

fn amend(record: &mut Record, store: &mut Store, database: Database, address: Address, steps: &[u8]) -> Chain {
    let before =
        Chain { footprint: footprint(store, address), ..store.chain(address).expect("the item could be amended") };
    let head = Head { chain: before, ..head_of(record, store, database, address, Action::Amend) };
    let (extent, has_token) = (record.append(&head, steps), head.attributes.token.is_some());
    let chain = before.after(extent.len());
    store.set_logged(address, Logged::new(extent.position, chain.weight(), true, has_token));
    store.set_chain(address, || chain);
    chain
}

#[derive(Clone, Copy, PartialEq)]
enum Necessity {
    Required,
    /// If the disk fails halfway it is given up, rather than kept in memory until the disk is back.
    Optional,
}

/// Tells whether it was written.
#[inline]
fn write_whole(
    record: &mut Record,
    store: &mut Store,
    database: Database,
    address: Address,
    necessity: Necessity,
) -> bool {
    let (object, footprint) = (store.object(address), footprint(store, address));
    let head = head_of(record, store, database, address, if object.is_some() { Action::Begin } else { Action::Put });
    let first = record.append(&head, store.item(address).value());
    let mut chain = Chain { base: first.position, bytes: first.len() as u64, footprint, expansion: 0 };
    let mut last = first.position;
    if let Some(object) = object {
        let mut is_given_up = false;
        in_chunks(object, |len, write| {
            is_given_up |= necessity == Necessity::Optional && record.is_failing();
            if !is_given_up {
                let extent = record.append_pieces(
                    &Head { action: Action::Amend, supersedes: Some(last), chain, ..head },
                    len,
                    write,
                );
                (last, chain.bytes) = (extent.position, chain.bytes + extent.len() as u64);
            }
        });
        if is_given_up {
            return false;
        }
    }
    let logged = Logged::new(last, chain.bytes, object.is_some(), head.attributes.token.is_some());
    store.set_logged(address, logged);
    store.set_chain(address, || chain.after(0));
    true
}

type Pieces<'a> = &'a dyn Fn(&mut dyn FnMut(&[u8]));

/// Gives `emit` the steps that rebuild `object`, a chunk at a time. A long step is not copied, but is a chunk by itself.
fn in_chunks(object: &dyn Large, mut emit: impl FnMut(usize, Pieces)) {
    let mut chunk = Vec::new();
    object.describe(&mut |operation, fields| {
        let mut len = 0;
        Journal::encode(operation, fields, |piece| len += piece.len());
        if chunk.len() + len > CHUNK && !chunk.is_empty() {
            emit(chunk.len(), &|write| write(&chunk));
            chunk.clear();
        }
        if len > CHUNK {
            emit(len, &|write| Journal::encode(operation, fields, write));
        } else {
            Journal::encode(operation, fields, |piece| chunk.extend_from_slice(piece));
        }
    });
    if !chunk.is_empty() {
        emit(chunk.len(), &|write| write(&chunk));
    }
}
