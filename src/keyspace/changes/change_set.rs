//! The change set: all that one command, transaction or script has changed, in order.
//!
//! A change is recorded only if some consumer needs it, and a value is never copied: a consumer reads it from the item,
//! whose shard is still locked. So a script that writes one key a million times leaves a change set of one entry.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::event::Event;
use crate::memory::{Database, ItemRef, KeyHash, LogRef};
use crate::values::Kind;

/// The key that a change is about. It is packed so that a whole `Entry` takes 16 bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(Rust, packed(4))]
pub struct KeyChange {
    pub database: Database,
    pub hash: KeyHash,
    /// The type of the key's value, or of the value that was removed.
    pub kind: Kind,
    /// Whether only a stream's groups or counters changed, and none of its entries.
    pub is_metadata_only: bool,
    /// Whether a client that is blocked on the key may now find something to take.
    pub may_unblock: bool,
}

impl KeyChange {
    #[inline]
    pub fn new(ItemRef { database, hash, .. }: ItemRef, kind: Kind, event: Event) -> KeyChange {
        let is_metadata_only =
            kind == Kind::Stream && (event == Event::UNNAMED || event.0 == "xsetid" || event.0.starts_with("xgroup-"));
        let may_unblock = !matches!(event, Event::UNNAMED | Event::EXPIRED | Event::EVICTED);
        KeyChange { database, hash, kind, is_metadata_only, may_unblock }
    }
}

/// What a change does to the stored data.
pub enum Effect {
    /// Nothing that has to be logged: there is no log, or an earlier change in the set covers this one.
    Unlogged,
    /// The item has to be logged whole.
    Write,
    Amend(Box<Amendment>),
    /// The key is gone. Its `last` entry is in the log, which knows its database as `logged_in`.
    Remove {
        last: LogRef,
        logged_in: Database,
        key_len: u32,
    },
    /// One database was emptied, or all of them.
    Flush(Option<Database>),
    Swap(Database, Database),
}

/// The journal steps by which a large value was changed in place.
pub struct Amendment {
    pub key: SmallVec<[u8; 48]>,
    pub steps: Vec<u8>,
}

/// One change, as a consumer sees it.
pub struct Change<'a> {
    /// `None` for a flush or a swap.
    pub key: Option<KeyChange>,
    /// Where the key is now. That differs from `key.database` if a later change swapped that database.
    pub current_database: Database,
    pub effect: &'a Effect,
    /// The key's bytes if the effect is `Remove`, and otherwise empty.
    pub removed_key: &'a [u8],
}

/// A script may write millions of keys, so the entries are small, and the effects that have fields are kept apart.
#[derive(Clone, Copy)]
struct Entry {
    key: Option<KeyChange>,
    /// The number that the key's database had when the set was empty.
    original_database: Database,
    effect: StoredEffect,
}

#[derive(Clone, Copy)]
enum StoredEffect {
    Unlogged,
    Write,
    /// The next one in `ChangeSet::effects`.
    Apart,
}

#[derive(Default)]
pub struct ChangeSet {
    entries: Vec<Entry>,
    effects: Vec<Effect>,
    /// End to end, because the allocator may round a long key of its own up to twice its size.
    removed_keys: Vec<u8>,
    /// For each database, the number that it had when the set was empty. The list is empty until there is a swap.
    original_databases: Vec<Database>,
    /// The keyspace events that have not been published yet, each with the length of its key in `event_keys`.
    events: Vec<(Database, Event, usize)>,
    event_keys: Vec<u8>,
    /// The changes that were recorded for waiting clients once the set had grown long.
    distinct: BTreeSet<KeyChange>,
    /// The keys with waiting clients that a swap brought into their database.
    swapped_in: BTreeSet<(Database, KeyHash)>,
    log_bytes: usize,
}

impl ChangeSet {
    /// How many entries, and how many bytes of keys, are kept allocated between requests.
    const KEPT_ENTRIES: usize = 64;
    const KEPT_BYTES: usize = 4096;

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.entries.len() | self.events.len() == 0
    }

    /// Whether the set is short enough that an entry which nobody needs does no harm.
    pub fn is_short(&self) -> bool {
        self.entries.len() < Self::KEPT_ENTRIES
    }

    /// Returns false if this has been called with the same change before.
    pub fn is_first(&mut self, key: KeyChange) -> bool {
        self.distinct.insert(key)
    }

    /// `removed_key` is the key's bytes if the effect is `Remove`, and otherwise empty.
    #[inline(always)]
    pub fn push(&mut self, key: Option<KeyChange>, effect: Effect, removed_key: &[u8]) {
        let original_database = self.original_database(key.map(|key| key.database).unwrap_or_default());
        let effect = match effect {
            Effect::Unlogged => StoredEffect::Unlogged,
            Effect::Write => StoredEffect::Write,
            effect => self.keep_apart(effect, removed_key),
        };
        self.entries.push(Entry { key, original_database, effect });
    }

    #[inline(never)]
    fn keep_apart(&mut self, effect: Effect, removed_key: &[u8]) -> StoredEffect {
        if let Effect::Swap(first, second) = effect {
            self.original_databases.extend(Database::all().skip(self.original_databases.len()));
            self.original_databases.swap(first.number(), second.number());
        }
        if self.removed_keys.capacity() - self.removed_keys.len() < removed_key.len() {
            self.removed_keys.reserve_exact(removed_key.len() + self.removed_keys.len() / 8);
        }
        self.removed_keys.extend_from_slice(removed_key);
        self.effects.push(effect);
        StoredEffect::Apart
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        let (mut effects, mut removed_keys) = (self.effects.iter(), &self.removed_keys[..]);
        self.entries.iter().map(move |entry| {
            let effect = match entry.effect {
                StoredEffect::Unlogged => &Effect::Unlogged,
                StoredEffect::Write => &Effect::Write,
                StoredEffect::Apart => effects.next().expect("each such entry has its effect"),
            };
            let removed_key = match *effect {
                Effect::Remove { key_len, .. } => {
                    removed_keys.split_off(..key_len as usize).expect("each removal has its key")
                }
                _ => &[],
            };
            let current = self.original_databases.iter().position(|&original| original == entry.original_database);
            let current_database = current.and_then(Database::new).unwrap_or(entry.original_database);
            Change { key: entry.key, current_database, effect, removed_key }
        })
    }

    /// The number that `database` had before the set's swaps. The log goes by that until it has consumed the set.
    #[inline]
    pub fn original_database(&self, database: Database) -> Database {
        self.original_databases.get(database.number()).copied().unwrap_or(database)
    }

    /// Drops the journal steps of a key whose value has been replaced, so that they are not applied to the new one.
    pub fn cancel_amendments(&mut self, database: Database, replaced: &[u8]) {
        let original = self.original_database(database);
        let entries = self.entries.iter().filter(|entry| matches!(entry.effect, StoredEffect::Apart));
        for (entry, effect) in entries.zip(&mut self.effects) {
            if entry.original_database == original && matches!(effect, Effect::Amend(it) if *it.key == *replaced) {
                *effect = Effect::Unlogged;
            }
        }
    }

    pub fn note_swapped_in(&mut self, database: Database, hash: KeyHash) {
        self.swapped_in.insert((database, hash));
    }

    pub fn was_swapped_in(&self, database: Database, hash: KeyHash) -> bool {
        self.swapped_in.contains(&(database, hash))
    }

    /// About how much of the log the changes will take.
    #[inline]
    pub fn log_bytes(&self) -> usize {
        self.log_bytes
    }

    #[inline]
    pub fn count_log_bytes(&mut self, more: usize, fewer: usize) {
        self.log_bytes = self.log_bytes.saturating_sub(fewer) + more;
    }

    /// Adds a keyspace event, and tells whether the events now take so much memory that they should be drained.
    pub fn push_event(&mut self, database: Database, key: &[u8], event: Event) -> bool {
        self.events.push((database, event, key.len()));
        self.event_keys.extend_from_slice(key);
        self.events.len() >= Self::KEPT_ENTRIES || self.event_keys.len() >= Self::KEPT_BYTES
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
        self.event_keys.shrink_to(2 * Self::KEPT_BYTES);
    }

    /// Empties the set for the next request.
    #[inline]
    pub fn clear(&mut self) {
        if !self.is_short() || self.removed_keys.len() > Self::KEPT_BYTES || !self.original_databases.is_empty() {
            *self = ChangeSet::default();
        }
        self.entries.clear();
        self.effects.clear();
        self.removed_keys.clear();
        self.events.clear();
        self.event_keys.clear();
        self.log_bytes = 0;
    }
}
