//! One shard's items: finding and reading them. It knows nothing of locks, and drops nothing by itself.

use std::num::NonZeroU64;
use std::sync::Arc;

use super::budget::Budget;
use super::cleaning::ItemRef;
use super::deadlines::Deadlines;
use super::ghost::Ghost;
use super::index::Index;
use super::item::{Item, Token};
use super::key::{Database, Key, KeyHash, KeyHasher};
use super::segment::{Address, Queue, SegmentId};
use super::segments::Segments;
use super::tiering::Tiering;
use super::usage::{Tracking, Usage};
use crate::time::{Deadline, Time};
use crate::values::Large;

/// The address of an item, which is certain to be live for as long as its store's era lasts.
#[derive(Clone, Copy)]
pub struct CachedAddress {
    address: Address,
    era: NonZeroU64,
}

pub struct Store {
    pub(super) segments: Segments,
    pub(super) hasher: KeyHasher,
    pub(super) ghost: Ghost,
    pub(super) indexes: [Index; Database::COUNT],
    pub(super) deadlines: [Deadlines; Database::COUNT],
    /// Which database is meant by each number in an item's header, and the reverse. A swap changes these, not the items.
    pub(super) meanings: [Database; Database::COUNT],
    pub(super) labels: [Database; Database::COUNT],
    pub(super) len: usize,
    pub(super) index_footprint: usize,
    pub(super) tracking: Tracking,
    pub(super) keeps_log_places: bool,
    pub(super) tiering: Tiering,
    /// No segment needs sweeping before this.
    pub(super) sweep_at: Deadline,
    /// Where the searches for a segment to sweep and to compact left off.
    pub(super) sweep_cursor: SegmentId,
    pub(super) compaction_cursor: SegmentId,
    /// The footprint as the budget knows it.
    accounted: usize,
}

impl Store {
    pub fn new(budget: Arc<Budget>, hasher: KeyHasher) -> Store {
        Store {
            segments: Segments::new(budget),
            hasher,
            ghost: Ghost::default(),
            indexes: Default::default(),
            deadlines: Default::default(),
            meanings: std::array::from_fn(|number| Database::from_low_bits(number as u64)),
            labels: std::array::from_fn(|number| Database::from_low_bits(number as u64)),
            len: 0,
            index_footprint: 0,
            tracking: Tracking::Coarse,
            keeps_log_places: false,
            tiering: Tiering::default(),
            sweep_at: Deadline::NEVER,
            sweep_cursor: 0,
            compaction_cursor: 0,
            accounted: 0,
        }
    }

    pub fn set_tracking(&mut self, tracking: Tracking) {
        self.tracking = tracking;
    }

    /// The number of items in all databases.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn len_of(&self, database: Database) -> usize {
        self.indexes[database.number()].len()
    }

    pub fn volatile_in(&self, database: Database) -> usize {
        self.deadlines_in(database).count()
    }

    pub fn deadlines_in(&self, database: Database) -> Deadlines {
        self.deadlines[database.number()]
    }

    /// The database of an item that has `label` in its header.
    #[inline]
    pub(super) fn meaning(&self, label: Database) -> Database {
        self.meanings[label.number()]
    }

    pub fn swap_databases(&mut self, first: Database, second: Database) {
        self.tiering.swap(first, second);
        let (first, second) = (first.number(), second.number());
        self.indexes.swap(first, second);
        self.deadlines.swap(first, second);
        self.meanings.swap(self.labels[first].number(), self.labels[second].number());
        self.labels.swap(first, second);
    }

    pub(super) fn segment_weight(&self) -> usize {
        self.segments.weight(Queue::Small) + self.segments.weight(Queue::Main)
    }

    /// Tells the budget what the store holds now.
    #[inline(always)]
    pub fn account(&mut self) {
        let footprint = self.segment_weight()
            + self.index_footprint
            + self.ghost.footprint()
            + self.tiering.cold_totals().footprint;
        if footprint != self.accounted {
            self.segments.budget().account_data(std::mem::replace(&mut self.accounted, footprint), footprint);
        }
    }

    /// Where the search for a key will start.
    #[inline(always)]
    pub fn slot_line(&self, database: Database, hash: KeyHash) -> Option<*const u8> {
        self.indexes[database.number()].home_of(hash)
    }

    /// Where a key's item probably is. For a key that has none, this prefetches what will be looked at instead.
    #[inline(always)]
    pub fn sight(&self, database: Database, hash: KeyHash) -> Option<CachedAddress> {
        let address = self.indexes[database.number()].find(hash, Some);
        if address.is_none() {
            self.ghost.prefetch(hash);
            self.cold(database).prefetch(hash);
        }
        address.map(|address| CachedAddress { address, era: self.segments.era })
    }

    #[inline(always)]
    pub fn item_line(&self, sighting: CachedAddress) -> *const u8 {
        self.segments.pointer(sighting.address)
    }

    /// As `find`, but without the index if the key is still where it was sighted.
    #[inline(always)]
    pub fn find_again(
        &self,
        database: Database,
        key: Key,
        sighting: Option<CachedAddress>,
    ) -> Option<(Address, Item<'_>)> {
        if let Some(CachedAddress { address, .. }) = sighting.filter(|sighting| sighting.era == self.segments.era) {
            let item = self.item(address);
            if item.key() == key.bytes && self.meaning(item.database()) == database {
                return Some((address, item));
            }
        }
        self.find(database, key)
    }

    #[inline(always)]
    pub fn find(&self, database: Database, key: Key) -> Option<(Address, Item<'_>)> {
        self.indexes[database.number()].find(
            key.hash,
            #[inline(always)]
            |address| {
                let item = self.segments.item(address);
                (item.key() == key.bytes).then_some((address, item))
            },
        )
    }

    /// Whether there is a key with this hash, expired or not.
    pub fn holds(&self, database: Database, hash: KeyHash) -> bool {
        let is_match = |address| (self.hasher.key(self.item(address).key()).hash == hash).then_some(());
        self.indexes[database.number()].find(hash, is_match).is_some()
            || !self.cold(database).candidates(hash).is_empty()
    }

    #[inline(always)]
    pub fn item(&self, address: Address) -> Item<'_> {
        self.segments.item(address)
    }

    pub fn object(&self, address: Address) -> Option<&dyn Large> {
        self.segments.object(address)
    }

    /// The bytes that an item takes, with its large collection.
    pub fn weight_of(&self, address: Address) -> usize {
        self.item(address).size() + self.object(address).map_or(0, Large::footprint)
    }

    /// Takes a large collection out of its item to be changed, or puts it back.
    pub fn swap_object(&mut self, address: Address, object: Option<Box<dyn Large>>) -> Option<Box<dyn Large>> {
        self.segments.swap_object(address, object)
    }

    /// Records a read, and gives the item and its large collection, if it is one.
    #[inline(always)]
    pub fn touch(&mut self, address: Address, now: Time) -> (Item<'_>, Option<&dyn Large>) {
        let (mut item, object) = self.segments.item_mut(address);
        item.update_usage(|usage| Usage { fetched: true, ..usage.used(now) });
        (item.into_view(), object)
    }

    /// The item's CAS token. It is implied by the address, and so costs nothing, until the item has to move. In return,
    /// an item whose token was seen is never overwritten in place.
    pub fn observe_token(&mut self, address: Address) -> Token {
        self.item(address).stored_token().unwrap_or_else(|| {
            self.segments.item_mut(address).0.mark_observed();
            self.segments.token_at(address)
        })
    }

    /// The token, if a client may know it.
    pub fn known_token(&self, address: Address) -> Option<Token> {
        self.known_token_of(address, self.item(address))
    }

    #[inline(always)]
    pub fn known_token_of(&self, address: Address, item: Item) -> Option<Token> {
        item.stored_token().or_else(|| item.is_observed().then(|| self.segments.token_at(address)))
    }

    /// Empties one database, or all.
    pub fn clear(&mut self, only: Option<Database>) {
        for number in only.map_or(0..Database::COUNT, |database| database.number()..database.number() + 1) {
            self.tiering.clear(number);
        }
        let removed = only.map_or(self.len, |database| self.len_of(database));
        if removed == self.len {
            let Store { tracking, accounted, keeps_log_places, .. } = *self;
            let (tiering, era) = (std::mem::take(&mut self.tiering), self.segments.era);
            *self = Store {
                tracking,
                accounted,
                keeps_log_places,
                tiering,
                ..Store::new(Arc::clone(self.segments.budget()), self.hasher.clone())
            };
            self.segments.era = era.saturating_add(1);
        } else if let Some(database) = only {
            let index = std::mem::take(&mut self.indexes[database.number()]);
            for address in index.groups_from(0).flatten() {
                self.segments.release(address, self.item(address).size());
            }
            self.index_footprint -= index.footprint();
            self.deadlines[database.number()] = Deadlines::default();
            self.len -= removed;
        }
    }

    /// Visits the keys from `position` up to the position returned, which is no later than `bound`.
    /// For both, `None` is the end.
    pub fn visit_from<E>(
        &self,
        database: Database,
        position: u32,
        bound: Option<u32>,
        mut visit: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<Option<u32>, E> {
        let mut nearby = Vec::new();
        let next = self.indexes[database.number()].visit_from(position, |address| {
            self.segments.prefetch(address);
            nearby.push(address);
        });
        let next = next.into_iter().chain(bound).min();
        for item in nearby.into_iter().map(|address| self.item(address)) {
            let at = self.hasher.key(item.key()).hash.position();
            if at >= position && next.is_none_or(|next| at < next) {
                visit(item)?;
            }
        }
        Ok(next)
    }

    /// About `count` different items of a database, from a place that `position` picks.
    pub fn sample(&self, database: Database, position: u32, count: usize) -> Vec<Address> {
        let mut sample = Vec::with_capacity(count);
        // Whole groups, since a group's first slots hold its oldest keys.
        for group in self.indexes[database.number()].groups_from(position) {
            sample.extend(group.inspect(|&address| self.segments.prefetch(address)));
            if sample.len() >= count {
                break;
            }
        }
        sample
    }

    /// The victim's item, if it is still where it was.
    pub fn recheck(&self, victim: ItemRef) -> Option<Item<'_>> {
        let found = self.indexes[victim.database.number()]
            .find(victim.hash, |at| (at == victim.address).then(|| self.item(at)));
        found.filter(|item| self.hasher.key(item.key()).hash == victim.hash)
    }

    /// Whether there are so many segments that an address could not name another.
    #[inline]
    pub fn is_out_of_addresses(&self) -> bool {
        self.segments.is_nearly_out_of_ids()
    }

    /// Call this when the memory limit has changed.
    pub fn fit_to_limit(&mut self) {
        self.segments.trim_open();
    }

    pub fn room_in_open_segment(&self) -> usize {
        self.segments.room_in_open(Queue::Small)
    }
}
