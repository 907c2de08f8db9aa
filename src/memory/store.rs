//! The store of one shard's items. It knows nothing of locks, and never removes an item by itself.
//!
//! This file finds and reads items. `write`, `reclaim`, `detached`, `tiering`, `field_deadlines` and `record_timers`
//! have the other methods of `Store`. What concerns only the place of an item in memory is a method of its `segments`.

use std::collections::BTreeSet;
use std::num::NonZeroU64;
use std::ops::Range;
use std::sync::Arc;

use super::access::{AccessInfo, AccessTracking};
use super::budget::{Budget, Limits};
use super::databases::{Database, PerDatabase, Swaps};
use super::deadlines::DeadlineTotals;
use super::ghost::GhostQueue;
use super::index::Index;
use super::item::{CasToken, Item};
use super::key::{Key, KeyHash, KeyHasher};
use super::segment::{Address, SegmentId};
use super::segments::Segments;
use super::tier_state::TierState;
use super::timers::Timers;
use crate::sys::cpu::prefetch;
use crate::time::{Deadline, Time};
use crate::values::Large;

/// An item's address, which is valid for as long as the store's epoch equals this one.
#[derive(Clone, Copy)]
pub struct CachedAddress {
    address: Address,
    epoch: NonZeroU64,
}

/// Identifies an item without borrowing it. `Store::resolve` checks whether the item is still there.
#[derive(Clone, Copy)]
pub struct ItemRef {
    pub address: Address,
    pub hash: KeyHash,
    pub database: Database,
}

type Found<'a> = (Address, Item<'a>);

pub struct Store {
    pub segments: Segments,
    pub(super) ghost: GhostQueue,
    pub(super) indexes: PerDatabase<Index>,
    pub(super) deadlines: PerDatabase<DeadlineTotals>,
    /// An item's header holds a label, which is its database's number before all swaps. So `SWAPDB` changes no item.
    pub(super) labels: Swaps,
    pub(super) len: usize,
    pub(super) index_footprint: usize,
    pub(super) tracking: AccessTracking,
    /// Whether new items get room for a `LogRef`, as they need with a data directory.
    pub has_log_refs: bool,
    pub(super) tiering: TierState,
    /// No segment needs sweeping before this.
    pub(super) sweep_at: Deadline,
    /// Where the searches for a segment to sweep and to compact left off.
    pub(super) sweep_cursor: SegmentId,
    pub(super) compaction_cursor: SegmentId,
    pub(super) record_timers: Timers,
    /// The footprint that was last reported to the budget.
    accounted: usize,
}

impl Store {
    pub fn new(budget: Arc<Budget>, hasher: KeyHasher) -> Store {
        Store {
            segments: Segments::new(budget, hasher),
            ghost: GhostQueue::default(),
            indexes: Default::default(),
            deadlines: Default::default(),
            labels: Swaps::default(),
            len: 0,
            index_footprint: 0,
            tracking: AccessTracking::Coarse,
            has_log_refs: false,
            tiering: TierState::default(),
            sweep_at: Deadline::NEVER,
            sweep_cursor: 0,
            compaction_cursor: 0,
            record_timers: Timers::default(),
            accounted: 0,
        }
    }

    /// The number of items in all databases.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn len_of(&self, database: Database) -> usize {
        self.indexes[database].len()
    }

    /// The bytes that a database's indexes of hot and cold keys take.
    pub fn index_bytes(&self, database: Database) -> usize {
        self.indexes[database].footprint() + self.cold(database).footprint()
    }

    /// The databases that have items in memory.
    pub fn hot_databases(&self) -> impl Iterator<Item = Database> + Clone {
        self.indexes.iter().filter(|(_, index)| index.len() > 0).map(|(database, _)| database)
    }

    /// The databases that have keys, hot or cold, in order.
    pub fn databases(&self) -> BTreeSet<Database> {
        self.hot_databases().chain(self.logged_databases()).collect()
    }

    pub fn deadlines_in(&self, database: Database) -> DeadlineTotals {
        self.deadlines[database]
    }

    #[inline]
    pub(super) fn database_of(&self, label: Database) -> Database {
        self.labels.current(label)
    }

    pub fn swap_databases(&mut self, first: Database, second: Database) {
        self.tiering.swap(first, second);
        self.indexes.swap(first, second);
        self.deadlines.swap(first, second);
        self.labels.swap(first, second);
        // A cached address would now lead into the other database.
        self.segments.epoch = self.segments.epoch.saturating_add(1);
        [first, second].into_iter().for_each(|database| self.release_if_empty(database));
    }

    #[inline(always)]
    pub(super) fn release_if_empty(&mut self, database: Database) {
        self.indexes.release_if(database, |index| index.len() == 0 && index.footprint() == 0);
        self.deadlines.release_if(database, |deadlines| deadlines.is_empty());
    }

    /// Reports any change in the store's footprint to the budget.
    #[inline(always)]
    pub fn account(&mut self) {
        let footprint = self.segments.total_weight()
            + self.index_footprint
            + self.ghost.footprint()
            + self.tiering.cold_totals().footprint;
        if footprint != self.accounted {
            self.segments.budget.account_data(std::mem::replace(&mut self.accounted, footprint), footprint);
        }
    }

    /// The cache line of the index that a look-up reads first, for prefetching.
    #[inline(always)]
    pub fn index_line(&self, database: Database, hash: KeyHash) -> Option<*const u8> {
        self.indexes[database].home_of(hash)
    }

    /// Guesses a key's address from the index alone. On a miss, prefetches what the request will read instead.
    #[inline(always)]
    pub fn cache_address(&self, database: Database, hash: KeyHash) -> Option<CachedAddress> {
        let address = self.indexes[database].find(hash, Some);
        if address.is_none() {
            self.ghost.prefetch(hash);
            self.cold(database).prefetch(hash);
        }
        address.map(|address| CachedAddress { address, epoch: self.segments.epoch })
    }

    #[inline(always)]
    pub fn item_line(&self, cached: CachedAddress) -> *const u8 {
        self.segments.pointer(cached.address)
    }

    /// As `find`, but skips the index if `cached` is still valid and is the address of this key. It must have
    /// been made for the same database.
    #[inline(always)]
    pub fn find_cached(&self, database: Database, key: Key, cached: Option<CachedAddress>) -> Option<Found<'_>> {
        if let Some(CachedAddress { address, .. }) = cached.filter(|cached| cached.epoch == self.segments.epoch) {
            let item = self.item(address);
            if key.is(item.key()) {
                return Some((address, item));
            }
        }
        self.find(database, key)
    }

    #[inline(always)]
    pub fn find(&self, database: Database, key: Key) -> Option<Found<'_>> {
        self.indexes[database].find(
            key.hash,
            #[inline(always)]
            |address| {
                let item = self.segments.item(address);
                (item.key() == key.bytes).then_some((address, item))
            },
        )
    }

    #[inline(always)]
    pub fn find_by_hash(&self, database: Database, hash: KeyHash, accept: impl Fn(Item) -> bool) -> Option<Address> {
        self.indexes[database].find(
            hash,
            #[inline(always)]
            |address| accept(self.item(address)).then_some(address),
        )
    }

    /// The items in all databases whose keys have this hash.
    pub fn items_with_hash(&self, hash: KeyHash) -> Vec<ItemRef> {
        let mut found = Vec::new();
        for database in self.hot_databases() {
            self.items_at(database, hash.position().into()..u64::from(hash.position()) + 1, &mut found);
        }
        found.retain(|item| item.hash == hash);
        found
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        self.segments.budget.limits()
    }

    /// Whether a hot or cold key has this hash, expired or not.
    pub fn contains_hash(&self, database: Database, hash: KeyHash) -> bool {
        let is_match = |item: Item| self.segments.hash_of(item) == hash;
        self.find_by_hash(database, hash, is_match).is_some() || !self.cold(database).candidates(hash).is_empty()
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

    /// Records a read if `used_at` gives its time, and returns the item with its large collection, if it has one.
    #[inline(always)]
    pub fn touch(&mut self, address: Address, used_at: Option<Time>) -> (Item<'_>, Option<&dyn Large>) {
        let (mut item, object) = self.segments.item_mut(address);
        if let Some(now) = used_at {
            item.update_access(|access| AccessInfo { fetched: true, ..access.accessed(now) });
        }
        (item.into_view(), object)
    }

    pub fn known_token(&self, address: Address) -> Option<CasToken> {
        self.segments.known_token(address, self.item(address))
    }

    /// Empties one database, or all.
    pub fn clear(&mut self, only: Option<Database>) {
        self.tiering.clear(only);
        let removed = only.map_or(self.len, |database| self.len_of(database));
        if removed == self.len {
            let Store { tracking, accounted, has_log_refs, .. } = *self;
            let (tiering, epoch) = (std::mem::take(&mut self.tiering), self.segments.epoch);
            let empty = Store::new(Arc::clone(&self.segments.budget), self.segments.hasher.clone());
            *self = Store { tracking, accounted, has_log_refs, tiering, ..empty };
            self.segments.epoch = epoch.saturating_add(1);
        } else if let Some(database) = only {
            let index = self.indexes.take(database);
            for address in index.groups_from(0).flatten() {
                self.segments.release(address, self.item(address).size());
            }
            self.index_footprint -= index.footprint();
            self.deadlines.take(database);
            self.len -= removed;
        }
    }

    /// Visits the keys from `position` up to the position that it returns, which is no later than `bound`. For both of
    /// those, `None` stands for the end.
    pub fn visit_from<E>(
        &self,
        database: Database,
        position: u32,
        bound: Option<u32>,
        mut visit: impl FnMut(Address, Item) -> Result<(), E>,
    ) -> Result<Option<u32>, E> {
        let mut nearby = Vec::new();
        let next = self.indexes[database].visit_from(position, |address| {
            self.segments.prefetch(address);
            nearby.push(address);
        });
        let next = next.into_iter().chain(bound).min();
        for (address, item) in nearby.into_iter().map(|address| (address, self.item(address))) {
            let at = self.segments.hash_of(item).position();
            if at >= position && next.is_none_or(|next| at < next) {
                visit(address, item)?;
            }
        }
        Ok(next)
    }

    /// Adds the items of a database whose positions are in `positions` to `found`, in no order.
    pub fn items_at(&self, database: Database, positions: Range<u64>, found: &mut Vec<ItemRef>) {
        let first = found.len();
        self.indexes[database].visit_range(positions.clone(), |address| {
            self.segments.prefetch(address);
            found.push(ItemRef { address, hash: KeyHash::default(), database });
        });
        let mut kept = first;
        for at in first..found.len() {
            found[kept] = ItemRef { hash: self.segments.hash_of(self.item(found[at].address)), ..found[at] };
            kept += usize::from(positions.contains(&found[kept].hash.position().into()));
        }
        found.truncate(kept);
    }

    /// Returns about `count` different items of a database, starting near `position` in its index.
    pub fn sample(&self, database: Database, position: u32, count: usize) -> Vec<Address> {
        let mut sample = Vec::with_capacity(count);
        // Take whole groups, since a group's first slots hold its oldest keys and would bias the sample.
        for group in self.indexes[database].groups_from(position) {
            sample.extend(group.inspect(|&address| self.segments.prefetch(address)));
            if sample.len() >= count {
                break;
            }
        }
        sample
    }

    /// Also prefetches the index slot that removing or moving the item will need.
    pub fn item_ref(&self, address: Address, item: Item) -> ItemRef {
        let (hash, database) = (self.segments.hash_of(item), self.database_of(item.database()));
        self.index_line(database, hash).inspect(|&line| prefetch(line));
        ItemRef { address, hash, database }
    }

    /// Returns the item, unless it has moved or been removed since the reference was made.
    pub fn resolve(&self, item_ref: ItemRef) -> Option<Item<'_>> {
        let found =
            self.indexes[item_ref.database].find(item_ref.hash, |at| (at == item_ref.address).then(|| self.item(at)));
        found.filter(|&item| self.segments.hash_of(item) == item_ref.hash)
    }

    /// Call this when the memory limit or the eviction policy has changed.
    pub fn reconfigure(&mut self, tracking: AccessTracking) {
        self.tracking = tracking;
        self.segments.trim_open();
    }
}
