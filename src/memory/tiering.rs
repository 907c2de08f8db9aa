//! The methods of `Store` that serve the disk tier: where each hot key is in the log, and which keys are cold.

use super::cold::{ColdEntry, ColdIndex};
use super::databases::Database;
use super::item::Item;
use super::key::KeyHash;
use super::log_ref::LogRef;
use super::segment::{Address, SegmentId};
use super::store::{ItemRef, Store};
use crate::time::{Deadline, Time};
use crate::values::Large;

/// The bytes that a log entry adds to its item: a head with the usual fields, and two checksums.
const ENTRY_FRAME: usize = 40;

/// Removing fields from a cold hash means reading all its entries. So one that has just left memory is not read for that until
/// a millisecond has passed for each time this many bytes that they have.
const COLD_BYTES_PER_MILLI: u64 = 256;

impl Store {
    #[inline]
    pub fn cold(&self, database: Database) -> &ColdIndex {
        self.tiering.cold(database)
    }

    pub fn cold_mut(&mut self, database: Database) -> &mut ColdIndex {
        self.tiering.cold_mut(database)
    }

    /// Returns the number of keys, hot and cold, and the bytes that they take in the log.
    #[inline(always)]
    pub fn logged_totals(&mut self) -> (usize, u64) {
        let cold = self.tiering.cold_totals();
        (self.len() + cold.keys, self.tiering.all_hot_bytes + cold.bytes)
    }

    /// How many databases above the usual ones have something in the log. Each has a cold index of its own.
    #[inline(always)]
    pub fn extra_logged_databases(&self) -> usize {
        self.tiering.extra_databases()
    }

    /// About how many bytes writing an item whole would add to the log. The clean blocks of a collection are there.
    #[inline]
    pub fn log_size(&self, address: Address) -> usize {
        let of_object = self.object(address).map(Large::sizes).map_or(0, |sizes| sizes.unwritten + sizes.root);
        ENTRY_FRAME + self.item(address).size() + of_object
    }

    /// The item's `log_size` if it is dirty, and otherwise zero.
    #[inline]
    pub fn unwritten_size(&self, address: Option<Address>) -> usize {
        address.filter(|&address| self.item(address).log_ref().is_dirty()).map_or(0, |address| self.log_size(address))
    }

    /// Updates the store's total when the `unwritten_size` of an item has changed.
    #[inline]
    pub fn adjust_unwritten(&mut self, before: usize, after: usize) {
        self.tiering.unwritten = (self.tiering.unwritten + after).saturating_sub(before);
    }

    #[inline]
    pub fn unwritten(&mut self) -> usize {
        /// No value takes this many times its memory in the log, unless it repeats long field names.
        const MOST: usize = 8;
        let most = if self.tiering.all_dirty == 0 { 0 } else { MOST * self.segments.total_weight() };
        self.tiering.unwritten = self.tiering.unwritten.min(most);
        self.tiering.unwritten
    }

    /// Whether a cold key with this hash has its newest entry at `position`.
    pub fn has_cold_at(&self, hash: KeyHash, position: u64) -> bool {
        let mut candidates = self.logged_databases().flat_map(|database| self.cold(database).candidates(hash));
        candidates.any(|cold| cold.log_ref().is_at(position))
    }

    /// The databases that have something in the log, or waiting to be written there.
    pub fn logged_databases(&self) -> impl Iterator<Item = Database> {
        self.tiering.databases_in_use()
    }

    /// Changes an item's `LogRef`. Returns the changed item and the previous `LogRef`.
    #[inline(always)]
    pub fn update_log_ref(&mut self, address: Address, change: impl FnOnce(LogRef) -> LogRef) -> (Item<'_>, LogRef) {
        let (mut item, _) = self.segments.item_mut(address);
        let (label, old) = (item.view().database(), item.view().log_ref());
        let new = change(old);
        item.set_log_ref(new);
        self.tiering.account(self.labels.current(label), old, new);
        (item.into_view(), old)
    }

    /// Does nothing in a store without a data directory.
    #[inline(never)]
    pub fn set_log_ref(&mut self, address: Address, log_ref: LogRef) {
        if self.has_log_refs {
            self.update_log_ref(address, |_| log_ref);
        }
    }

    /// Whether a key with this hash may still need the base entry at `position`. No key is read to find out.
    #[inline(always)]
    pub fn may_reference(&self, hash: KeyHash, position: u64) -> bool {
        let may_reach = |log_ref: LogRef| log_ref.is_at(position) || log_ref.is_chained();
        // Search every database, since they may have been swapped after the entry was written.
        self.logged_databases().any(|database| {
            self.find_by_hash(database, hash, |item| may_reach(item.log_ref())).is_some()
                || self.cold(database).candidates(hash).iter().any(|cold| may_reach(cold.log_ref()))
        })
    }

    /// The items of one segment that `accept` picks, or `None` if `segment` is past the last one.
    pub fn items_in(&self, segment: SegmentId, accept: impl Fn(Item) -> bool) -> Option<Vec<ItemRef>> {
        self.segments.all().get(segment)?;
        let picked = self.segments.items(segment).filter(|&(_, item)| accept(item));
        Some(picked.map(|(address, item)| self.item_ref(address, item)).collect())
    }

    /// Removes an item from memory and adds it to the cold index. Its log entry must be up to date.
    pub fn make_cold(&mut self, hash: KeyHash, address: Address, now: Time) {
        let item = self.item(address);
        let database = self.database_of(item.database());
        let read = self.segments.chain(address).map_or(item.log_ref().size(), |chain| chain.bytes);
        let soonest = Deadline(now.millis() + read / COLD_BYTES_PER_MILLI);
        let fields = self.field_deadlines(address, item);
        let fields_due = fields.map(|it| it.first.max(soonest).min(it.last.unwrap_or(Deadline::NEVER)));
        let cold = ColdEntry::new(hash, item.log_ref(), item.deadline(), fields_due);
        self.remove(hash, address);
        self.cold_mut(database).insert(cold);
    }
}
