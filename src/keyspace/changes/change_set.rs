//! The change set: what one command, transaction or script has changed, in order.
//!
//! A change is recorded only if some consumer needs it. Only replicas get a copy of a value. The log reads it from the
//! item, whose shard is still locked, so a script that sets one string a million times leaves it one entry.

use std::collections::BTreeSet;
use std::sync::Arc;

use smallvec::SmallVec;

use super::changed_keys::ChangedKeys;
use super::event::Event;
use super::replica_commands::ReplicaCommands;
use crate::keyspace::catalog::{CatalogChange, CatalogSummary};
use crate::memory::Budget;
use crate::memory::{Database, ItemRef, KeyHash, LogRef, Swaps};
use crate::values::Kind;

/// How many entries, and how many bytes of keys, stay allocated between requests.
const KEPT_ENTRIES: usize = 64;
const KEPT_BYTES: usize = 4096;

/// What a change does to the stored data.
#[derive(PartialEq)]
pub enum Effect {
    /// Nothing that has to be logged: there is no log, or an earlier change in the set covers this one.
    Unlogged,
    /// The item has to be logged whole.
    Write,
    Amend(Box<Amendment>),
    /// The key is gone. Its `last` entry is in the log, where its database has the number `log_database`.
    Remove {
        last: LogRef,
        log_database: Database,
        key_len: u32,
    },
    /// One database was emptied, or all of them.
    Flush(Option<Database>),
    Swap(Database, Database),
    /// The change itself is in a list of its own, which keeps an `Effect` quick to drop.
    Catalog,
}

/// The journal steps by which a large value was changed in place.
#[derive(PartialEq)]
pub struct Amendment {
    pub key: SmallVec<[u8; 24]>,
    pub steps: Vec<u8>,
}

/// What a change means to the clients that watch its key or are blocked on it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Signal {
    /// The type of the key's value, or of the value that was removed.
    pub kind: Kind,
    /// Whether only a stream's groups or counters changed, and none of its entries.
    pub is_metadata_only: bool,
    /// Whether a blocked client may now find something to take.
    pub may_unblock: bool,
}

impl Signal {
    pub fn new(kind: Kind, event: Event) -> Signal {
        let is_metadata = event == Event::UNNAMED || event.0 == "xsetid" || event.0.starts_with("xgroup-");
        let may_unblock = !matches!(event, Event::UNNAMED | Event::EXPIRED | Event::EVICTED);
        Signal { kind, is_metadata_only: kind == Kind::Stream && is_metadata, may_unblock }
    }
}

/// One change. A script may make millions, so this takes only 16 bytes, and an effect with fields is stored elsewhere.
#[derive(Clone, Copy)]
struct Entry {
    hash: KeyHash,
    database: Database,
    /// The number that the database had before the set's swaps.
    original_database: Database,
    effect: EffectRef,
    signal: Option<Signal>,
}

#[derive(Clone, Copy, PartialEq)]
enum EffectRef {
    Unlogged,
    Write,
    /// The next one in `ChangeSet::effects`.
    InEffects,
}

pub struct ChangeSet {
    /// The same changes as replicas are sent them. They are recorded as they happen, while there is a backlog.
    pub commands: ReplicaCommands,
    /// The keys that clients may have cached. Like the events, they may be handed on before the request ends.
    pub tracked: ChangedKeys,
    entries: Vec<Entry>,
    effects: Vec<Effect>,
    /// The keys of the removals, end to end. Allocated one by one, long keys could take twice their size.
    removed_keys: Vec<u8>,
    /// The keyspace events that have not been published yet, each with the length of its key in `event_keys`.
    events: Vec<(Database, Event, usize)>,
    event_keys: Vec<u8>,
    /// The set's swaps, if it has any.
    swaps: Option<Box<Swaps>>,
    /// The keys with waiting clients that a swap brought into their database.
    swapped_in: BTreeSet<(Database, KeyHash)>,
    /// The signals that were recorded once the set had grown long.
    signalled: BTreeSet<(Database, KeyHash, Signal)>,
    /// What the catalog will be after the set's changes to it, if there are any.
    catalog: Option<CatalogSummary>,
    catalog_changes: Vec<CatalogChange>,
    log_bytes: usize,
}

/// Recording.
impl ChangeSet {
    pub fn new(budget: &Arc<Budget>) -> ChangeSet {
        ChangeSet {
            commands: ReplicaCommands::new(budget),
            tracked: ChangedKeys::default(),
            entries: Vec::new(),
            effects: Vec::new(),
            removed_keys: Vec::new(),
            events: Vec::new(),
            event_keys: Vec::new(),
            swaps: None,
            swapped_in: BTreeSet::new(),
            signalled: BTreeSet::new(),
            catalog: None,
            catalog_changes: Vec::new(),
            log_bytes: 0,
        }
    }

    /// Adds a change to a key, or to whole databases. `key` is empty unless the effect is `Remove`.
    #[inline(always)]
    pub fn push(&mut self, database: Database, hash: KeyHash, effect: Effect, signal: Option<Signal>, key: &[u8]) {
        let original_database = self.original_database(database);
        let effect = match effect {
            Effect::Unlogged => EffectRef::Unlogged,
            Effect::Write => EffectRef::Write,
            effect => self.store_effect(effect, key),
        };
        self.entries.push(Entry { hash, database, original_database, effect, signal });
    }

    #[inline(never)]
    fn store_effect(&mut self, effect: Effect, removed_key: &[u8]) -> EffectRef {
        if let Effect::Swap(first, second) = effect {
            self.swaps.get_or_insert_default().swap(first, second);
        }
        if self.removed_keys.capacity() - self.removed_keys.len() < removed_key.len() {
            self.removed_keys.reserve_exact(removed_key.len() + self.removed_keys.len() / 8);
        }
        self.removed_keys.extend_from_slice(removed_key);
        self.effects.push(effect);
        EffectRef::InEffects
    }

    /// Whether the set is so short that a needless entry costs less than the lookups to avoid it.
    pub fn is_short(&self) -> bool {
        self.entries.len() < KEPT_ENTRIES
    }

    /// Remembers a signal, and returns false if it was remembered before.
    pub fn remember_signal(&mut self, database: Database, hash: KeyHash, signal: Signal) -> bool {
        self.signalled.insert((database, hash, signal))
    }

    pub fn push_event(&mut self, database: Database, key: &[u8], event: Event) {
        self.events.push((database, event, key.len()));
        self.event_keys.extend_from_slice(key);
    }

    #[inline(always)]
    pub fn has_many_events(&self) -> bool {
        self.events.len() >= KEPT_ENTRIES || self.event_keys.len() >= KEPT_BYTES
    }

    pub fn note_swapped_in(&mut self, database: Database, hash: KeyHash) {
        self.swapped_in.insert((database, hash));
    }

    pub fn push_catalog_change(&mut self, change: CatalogChange, summary: CatalogSummary) {
        self.push(Database::default(), KeyHash::default(), Effect::Catalog, None, &[]);
        self.catalog_changes.push(change);
        self.catalog = Some(summary);
    }

    #[inline]
    pub fn add_log_bytes(&mut self, bytes: usize) {
        self.log_bytes += bytes;
    }

    /// Empties the set for the next request.
    #[inline]
    pub fn clear(&mut self) {
        if !self.is_short() || self.removed_keys.len() > KEPT_BYTES || self.swaps.is_some() || self.catalog.is_some() {
            (self.entries, self.effects, self.removed_keys, self.events, self.event_keys) = Default::default();
            (self.swaps, self.swapped_in, self.signalled, self.catalog, self.catalog_changes) = Default::default();
        }
        self.commands.clear();
        self.entries.clear();
        self.effects.clear();
        self.removed_keys.clear();
        self.events.clear();
        self.event_keys.clear();
        self.log_bytes = 0;
    }
}

/// Consuming. Writes and amendments come with the database that their key is in now, after all of the set's swaps.
impl ChangeSet {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        (self.entries.len() | self.events.len() == 0) & self.commands.is_empty() & self.tracked.is_empty()
    }

    /// The keys whose effect is `Write`.
    #[inline(always)]
    pub fn writes(&self) -> impl Iterator<Item = (Database, KeyHash)> {
        let writes = self.entries.iter().filter(|entry| entry.effect == EffectRef::Write);
        writes.map(|entry| (self.current_database(entry), entry.hash))
    }

    /// The effects other than `Write`, in order.
    #[inline(always)]
    pub fn effects(&self) -> &[Effect] {
        &self.effects
    }

    pub fn amendments(&self) -> impl Iterator<Item = (Database, KeyHash, &Amendment)> {
        let entries = self.entries.iter().filter(|entry| entry.effect == EffectRef::InEffects);
        entries.zip(&self.effects).filter_map(|(entry, effect)| match effect {
            Effect::Amend(amendment) => Some((self.current_database(entry), entry.hash, &**amendment)),
            _ => None,
        })
    }

    #[inline(always)]
    pub fn catalog_summary(&self) -> Option<CatalogSummary> {
        self.catalog
    }

    pub fn catalog_changes(&self) -> impl DoubleEndedIterator<Item = &CatalogChange> {
        self.catalog_changes.iter()
    }

    /// The keys of the `Remove` effects, end to end.
    pub fn removed_keys(&self) -> &[u8] {
        &self.removed_keys
    }

    #[inline(always)]
    pub fn signals(&self) -> impl Iterator<Item = (Database, KeyHash, Signal)> {
        self.entries.iter().filter_map(|entry| Some((entry.database, entry.hash, entry.signal?)))
    }

    /// Passes each keyspace event to `publish`, in order, and forgets it.
    #[inline]
    pub fn drain_events(&mut self, mut publish: impl FnMut(Database, &[u8], Event)) {
        if self.events.is_empty() {
            return;
        }
        let mut keys = &self.event_keys[..];
        for (database, event, len) in self.events.drain(..) {
            publish(database, keys.split_off(..len).expect("each event has its key"), event);
        }
        self.event_keys.clear();
        self.event_keys.shrink_to(2 * KEPT_BYTES);
    }

    pub fn was_swapped_in(&self, database: Database, hash: KeyHash) -> bool {
        self.swapped_in.contains(&(database, hash))
    }

    /// About how much of the log the changes will take.
    #[inline]
    pub fn log_bytes(&self) -> usize {
        self.log_bytes
    }

    /// The item under the number that its database had before the set's swaps, which the log has not seen yet.
    pub fn as_logged(&self, item: ItemRef) -> ItemRef {
        ItemRef { database: self.original_database(item.database), ..item }
    }

    #[inline]
    fn original_database(&self, database: Database) -> Database {
        self.swaps.as_ref().map_or(database, |swaps| swaps.original(database))
    }

    #[inline(always)]
    fn current_database(&self, entry: &Entry) -> Database {
        self.swaps.as_ref().map_or(entry.original_database, |swaps| swaps.current(entry.original_database))
    }
}
