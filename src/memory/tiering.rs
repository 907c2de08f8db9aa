//! What a store keeps for the data directory: where each item is in the log, and the keys that are only there.

use super::cleaning::Victim;
use super::cold::{Cold, ColdIndex};
use super::item::{self, Item};
use super::key::{Database, KeyHash};
use super::logged::{Chain, Logged};
use super::segments::{Address, SegmentId};
use super::store::Store;

#[derive(Default)]
pub(super) struct Tiering {
    pub cold: [ColdIndex; Database::COUNT],
    /// The sizes of the entries of the items in memory.
    pub hot_bytes: [u64; Database::COUNT],
    /// Databases that have never had a key come after this, and are not looked at.
    pub databases: usize,
}

impl Tiering {
    pub fn cold_footprint(&self) -> usize {
        self.cold[..self.databases].iter().map(ColdIndex::footprint).sum()
    }

    pub fn swap(&mut self, first: Database, second: Database) {
        let [first, second] = [first, second].map(|database| self.use_database(database));
        self.cold.swap(first, second);
        self.hot_bytes.swap(first, second);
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
        &mut self.tiering.cold[self.tiering.use_database(database)]
    }

    pub fn cold_len(&self) -> usize {
        self.tiering.cold[..self.tiering.databases].iter().map(ColdIndex::len).sum()
    }

    /// What the store's keys count for in the log.
    #[inline]
    pub fn logged_bytes(&self) -> u64 {
        (0..self.tiering.databases)
            .map(|number| self.tiering.hot_bytes[number] + self.tiering.cold[number].bytes())
            .sum()
    }

    /// A superset of the databases that have something in the log.
    pub fn databases_in_use(&self) -> impl Iterator<Item = Database> + use<> {
        Database::all().take(self.tiering.databases)
    }

    #[inline]
    pub fn set_logged(&mut self, address: Address, logged: Logged) {
        let item = self.item(address);
        let (database, old) = (self.meaning(item.database()), item.logged());
        let number = self.tiering.use_database(database);
        self.tiering.hot_bytes[number] = self.tiering.hot_bytes[number] + logged.size() - old.size();
        item::write_logged(self.segments.bytes_mut(address), logged);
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

    #[inline]
    pub fn find_by_hash(&self, database: Database, hash: KeyHash, accept: impl Fn(Item) -> bool) -> Option<Address> {
        self.indexes[database.number()].find(hash, |address| accept(self.item(address)).then_some(address))
    }

    /// The items of one segment that have changed since they were logged. `None` past the last segment.
    pub fn dirty_in(&self, segment: SegmentId) -> Option<Vec<Victim>> {
        self.segments.all().get(segment)?;
        let dirty = self.segments.items(segment).filter(|(_, item)| item.logged().is_dirty());
        Some(dirty.map(|(address, item)| self.victim(address, item)).collect())
    }

    /// Turns an item whose entry is up to date into a cold key.
    pub fn freeze(&mut self, hash: KeyHash, address: Address) {
        let item = self.item(address);
        let (database, cold) = (self.meaning(item.database()), Cold::new(hash, item.logged(), item.deadline()));
        self.remove(hash, address);
        self.cold_mut(database).insert(cold);
    }
}
