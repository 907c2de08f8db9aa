//! What a store keeps for the data directory: where each item is in the log, and the keys that are only there.

use super::cleaning::ItemRef;
use super::cold::{Cold, ColdIndex};
use super::item::Item;
use super::key::{Database, KeyHash};
use super::logged::{Chain, Logged};
use super::segment::{Address, SegmentId};
use super::store::Store;

/// The head of an entry with the usual fields, and two checksums.
const ENTRY_FRAME: usize = 40;

#[derive(Default)]
pub(super) struct Tiering {
    cold: [ColdIndex; Database::COUNT],
    /// `None` from a change to the cold keys until they are next asked for.
    cold_totals: Option<Totals>,
    /// The sizes of the entries of the items in memory, by database and in all.
    hot_bytes: [u64; Database::COUNT],
    all_hot_bytes: u64,
    /// How many items have changed since they were logged, by database and in all.
    dirty: [usize; Database::COUNT],
    all_dirty: usize,
    /// What `lazy` would write for them. It errs on the high side, until none is dirty.
    unwritten: usize,
    /// Databases that have never had a key come after this, and are not looked at.
    databases: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Totals {
    keys: usize,
    bytes: u64,
    pub footprint: usize,
}

impl Tiering {
    #[inline(always)]
    pub fn cold_totals(&mut self) -> Totals {
        match self.cold_totals {
            Some(totals) => totals,
            None => self.add_up_cold(),
        }
    }

    #[inline(never)]
    fn add_up_cold(&mut self) -> Totals {
        let mut totals = Totals { keys: 0, bytes: 0, footprint: 0 };
        for index in &self.cold[..self.databases] {
            totals.keys += index.len();
            totals.bytes += index.bytes();
            totals.footprint += index.footprint();
        }
        *self.cold_totals.insert(totals)
    }

    /// Notes that an item in memory has another entry now.
    #[inline(always)]
    pub fn account(&mut self, database: Database, old: Logged, new: Logged) {
        if new.is_dirty() != old.is_dirty() {
            let change = if new.is_dirty() { 1 } else { -1 };
            self.dirty[database.number()] = self.dirty[database.number()].wrapping_add_signed(change);
            self.all_dirty = self.all_dirty.wrapping_add_signed(change);
        }
        if !new.has_size_of(old) {
            let number = self.use_database(database);
            self.hot_bytes[number] = self.hot_bytes[number] + new.size() - old.size();
            self.all_hot_bytes = self.all_hot_bytes + new.size() - old.size();
        }
    }

    pub fn clear(&mut self, database: usize) {
        self.all_hot_bytes -= std::mem::take(&mut self.hot_bytes[database]);
        self.all_dirty -= std::mem::take(&mut self.dirty[database]);
        (self.cold[database], self.cold_totals) = Default::default();
    }

    pub fn swap(&mut self, first: Database, second: Database) {
        let [first, second] = [first, second].map(|database| self.use_database(database));
        self.cold.swap(first, second);
        self.hot_bytes.swap(first, second);
        self.dirty.swap(first, second);
    }

    fn use_database(&mut self, database: Database) -> usize {
        self.databases = self.databases.max(database.number() + 1);
        database.number()
    }
}

impl Store {
    /// From now on, items have room for their place in the log.
    pub fn keep_log_places(&mut self) {
        self.keeps_log_places = true;
    }

    #[inline]
    pub fn cold(&self, database: Database) -> &ColdIndex {
        &self.tiering.cold[database.number()]
    }

    pub fn cold_mut(&mut self, database: Database) -> &mut ColdIndex {
        self.tiering.cold_totals = None;
        &mut self.tiering.cold[self.tiering.use_database(database)]
    }

    /// How many keys the store has, hot and cold, and what they count for in the log.
    #[inline(always)]
    pub fn logged_totals(&mut self) -> (usize, u64) {
        let cold = self.tiering.cold_totals();
        (self.len() + cold.keys, self.tiering.all_hot_bytes + cold.bytes)
    }

    /// About what writing an item whole would add to the log.
    #[inline]
    pub fn log_size(&self, address: Address) -> usize {
        // The sixty-fourth is for the heads of the entries that a large collection is written in.
        let of_object = self.object(address).map_or(0, |object| object.logged_bytes() / 64 * 65 + 2 * ENTRY_FRAME);
        ENTRY_FRAME + self.item(address).size() + of_object
    }

    /// As `log_size` if the item has to be written, and else zero.
    #[inline]
    pub fn owed_for(&self, address: Option<Address>) -> usize {
        address.filter(|&address| self.item(address).logged().is_dirty()).map_or(0, |address| self.log_size(address))
    }

    /// Notes that what `lazy` has to write for an item has changed.
    #[inline]
    pub fn owe(&mut self, before: usize, after: usize) {
        self.tiering.unwritten = (self.tiering.unwritten + after).saturating_sub(before);
    }

    #[inline]
    pub fn unwritten(&mut self) -> usize {
        /// No value takes this many times its memory in the log, unless it repeats long field names.
        const MOST: usize = 8;
        let most = if self.tiering.all_dirty == 0 { 0 } else { MOST * self.segment_weight() };
        self.tiering.unwritten = self.tiering.unwritten.min(most);
        self.tiering.unwritten
    }

    pub fn has_cold_at(&self, hash: KeyHash, position: u64) -> bool {
        let mut candidates = self.databases_in_use().flat_map(|database| self.cold(database).candidates(hash));
        candidates.any(|cold| cold.logged().is_at(position))
    }

    /// The items that take at least `weight`, which is more than a shared segment has.
    pub fn heavier_than(&self, weight: usize) -> impl Iterator<Item = Address> {
        let segments = self.segments.all().iter().enumerate();
        segments.filter(move |(_, it)| !it.is_shared() && it.weight() >= weight).map(|(id, _)| Address::new(id, 0))
    }

    /// A superset of the databases that have something in the log.
    pub fn databases_in_use(&self) -> impl Iterator<Item = Database> + use<> {
        Database::all().take(self.tiering.databases)
    }

    /// Changes an item's place in the log, and returns the item as it then is and the place that it had.
    #[inline(always)]
    pub fn update_logged(&mut self, address: Address, change: impl FnOnce(Logged) -> Logged) -> (Item<'_>, Logged) {
        let (mut item, _) = self.segments.item_mut(address);
        let (label, old) = (item.view().database(), item.view().logged());
        let new = change(old);
        item.set_logged(new);
        self.tiering.account(self.meanings[label.number()], old, new);
        (item.into_view(), old)
    }

    #[inline(never)]
    pub fn set_logged(&mut self, address: Address, logged: Logged) {
        self.update_logged(address, |_| logged);
    }

    /// As `set_logged`, for a store that may have no data directory.
    pub fn restore_logged(&mut self, address: Address, logged: Logged) {
        if self.keeps_log_places {
            self.set_logged(address, logged);
        }
    }

    /// Whether a key with this hash may still need the entry at `position`, which starts a value. It reads no key.
    #[inline(always)]
    pub fn may_need(&self, hash: KeyHash, position: u64) -> bool {
        let may_reach = |logged: Logged| logged.is_at(position) || logged.is_chained();
        // Databases may have been swapped since the entry was written.
        self.databases_in_use().any(|database| {
            self.find_by_hash(database, hash, |item| may_reach(item.logged())).is_some()
                || self.cold(database).candidates(hash).iter().any(|cold| may_reach(cold.logged()))
        })
    }

    /// Only an item with a segment of its own has a chain, once it has been logged.
    #[inline]
    pub fn chain(&self, address: Address) -> Option<Chain> {
        self.segments.all()[address.segment()].chain.as_deref().copied()
    }

    #[inline]
    pub fn set_chain(&mut self, address: Address, chain: impl FnOnce() -> Chain) {
        self.segments.set_chain(address.segment(), chain);
    }

    #[inline(always)]
    pub fn find_by_hash(&self, database: Database, hash: KeyHash, accept: impl Fn(Item) -> bool) -> Option<Address> {
        self.indexes[database.number()].find(
            hash,
            #[inline(always)]
            |address| accept(self.item(address)).then_some(address),
        )
    }

    /// Those items of one segment that `accept` picks. `None` past the last segment.
    pub fn items_in(&self, segment: SegmentId, accept: impl Fn(Item) -> bool) -> Option<Vec<ItemRef>> {
        self.segments.all().get(segment)?;
        let picked = self.segments.items(segment).filter(|&(_, item)| accept(item));
        Some(picked.map(|(address, item)| self.victim(address, item)).collect())
    }

    /// Turns an item whose entry is up to date into a cold key.
    pub fn freeze(&mut self, hash: KeyHash, address: Address) {
        let item = self.item(address);
        let (database, cold) = (self.meaning(item.database()), Cold::new(hash, item.logged(), item.deadline()));
        self.remove(hash, address);
        self.cold_mut(database).insert(cold);
    }
}
