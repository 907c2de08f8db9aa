//! The index of cold keys, which are only on disk. Each takes 16 bytes: a digest of the key, a `LogRef` and a deadline.
//!
//! Entries are sorted by digest in tables that are about nine tenths full. An entry is at or just after its home slot,
//! which its digest points to. A table grows by a page at a time and then splits, without reading any key.

use super::deadlines::DeadlineTotals;
use super::key::KeyHash;
use super::log_ref::LogRef;
use crate::sys::cpu::prefetch;
use crate::time::{Deadline, Time};

const DIGEST_BITS: u32 = 38;
/// These two bits lie between the digest and the `LogRef`. The entry's time is that of the earlier of the two.
const HAS_DEADLINE: u128 = 1 << (u32::BITS + LogRef::COLD_BITS);
const HAS_FIELD_DEADLINES: u128 = HAS_DEADLINE << 1;
const PAGE: usize = 4096 / size_of::<ColdEntry>();
const MAX_LEN: usize = 44 * PAGE;

/// One cold key. Zero marks an empty slot.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ColdEntry(u128);

const _: () = assert!(DIGEST_BITS + 2 + LogRef::COLD_BITS + u32::BITS == u128::BITS);

impl ColdEntry {
    /// For a hash whose fields have deadlines, `fields_due` is when to look at them.
    #[inline]
    pub fn new(hash: KeyHash, log_ref: LogRef, deadline: Option<Deadline>, fields_due: Option<Deadline>) -> ColdEntry {
        let due = deadline.into_iter().chain(fields_due).min();
        let seconds = due.map_or(0, |due| u32::try_from(due.0 / 1000 + 1).unwrap_or(u32::MAX));
        let marks = deadline.map_or(0, |_| HAS_DEADLINE) | fields_due.map_or(0, |_| HAS_FIELD_DEADLINES);
        let digest = u128::from(hash.digest()) << (u128::BITS - DIGEST_BITS);
        ColdEntry(digest | marks | u128::from(seconds)).with_log_ref(log_ref)
    }

    #[inline]
    pub fn with_log_ref(self, log_ref: LogRef) -> ColdEntry {
        let mask = ((1 << LogRef::COLD_BITS) - 1) << u32::BITS;
        ColdEntry(self.0 & !mask | u128::from(log_ref.0) << u32::BITS & mask)
    }

    #[inline]
    pub fn log_ref(self) -> LogRef {
        LogRef((self.0 >> u32::BITS) as u64 & ((1 << LogRef::COLD_BITS) - 1))
    }

    pub fn to_bytes(self) -> [u8; 16] {
        self.0.to_le_bytes()
    }

    pub fn from_bytes(bytes: [u8; 16]) -> ColdEntry {
        ColdEntry(u128::from_le_bytes(bytes))
    }

    /// The key's position in scan order, as in `KeyHash::position`.
    pub fn position(self) -> u32 {
        (self.0 >> (u128::BITS - u32::BITS)) as u32
    }

    #[inline]
    fn digest(self) -> u64 {
        (self.0 >> (u128::BITS - DIGEST_BITS)) as u64
    }

    /// The first second in which the key, or one of its fields, has certainly expired.
    #[inline]
    fn expiry(self) -> Option<u32> {
        Some(self.0 as u32).filter(|&seconds| seconds > 0)
    }

    /// The middle of the second in which the key expires. It is too early if a field expires before the key.
    #[inline]
    fn rough_deadline(self) -> Option<Deadline> {
        self.expiry().filter(|_| self.0 & HAS_DEADLINE != 0).map(|seconds| Deadline(u64::from(seconds) * 1000 - 500))
    }

    #[inline]
    fn add_to(self, totals: &mut DeadlineTotals) {
        totals.add(self.rough_deadline());
        if self.0 & HAS_FIELD_DEADLINES != 0 {
            totals.count_hash(true);
        }
    }

    #[inline]
    fn remove_from(self, totals: &mut DeadlineTotals) {
        totals.remove(self.rough_deadline());
        if self.0 & HAS_FIELD_DEADLINES != 0 {
            totals.count_hash(false);
        }
    }

    #[inline]
    fn is_empty(self) -> bool {
        self.0 == 0
    }
}

struct Table {
    /// The table holds the digests that equal this one in all but the last `span_bits`.
    first_digest: u64,
    span_bits: u32,
    slots: Vec<ColdEntry>,
    /// How many of the slots are home slots. The rest take the entries that overflow from the last ones.
    homes: usize,
    len: usize,
    /// No entry expires before this second.
    sweep_at: u32,
}

impl Table {
    fn new(
        first_digest: u64,
        span_bits: u32,
        entries: impl Iterator<Item = ColdEntry>,
        len: usize,
        is_loose: bool,
    ) -> Table {
        let wanted = len + if is_loose { len } else { len / 9 } + 4;
        let size = if wanted < PAGE { wanted.next_power_of_two() } else { wanted.next_multiple_of(PAGE) };
        let homes = size - size.div_ceil(128);
        let mut table =
            Table { first_digest, span_bits, slots: vec![ColdEntry::default(); size], homes, len, sweep_at: u32::MAX };
        let mut free = 0;
        for entry in entries {
            let slot = table.home(entry.digest()).max(free);
            table.extend_to(slot);
            (table.slots[slot], free) = (entry, slot + 1);
            table.sweep_at = table.sweep_at.min(entry.expiry().unwrap_or(u32::MAX));
        }
        table
    }

    fn extend_to(&mut self, slot: usize) {
        if slot == self.slots.len() {
            let more = self.slots.len().min(PAGE);
            self.slots.reserve_exact(more);
            self.slots.resize(slot + more, ColdEntry::default());
        }
    }

    #[inline]
    fn home(&self, digest: u64) -> usize {
        (((digest - self.first_digest) * self.homes as u64) >> self.span_bits) as usize
    }

    /// The slot where `digest` is, or would go.
    #[inline]
    fn seek(&self, digest: u64) -> usize {
        let home = self.home(digest);
        home + self.slots[home..].iter().take_while(|entry| !entry.is_empty() && entry.digest() < digest).count()
    }

    fn is_sparse(&self) -> bool {
        let size = self.slots.len();
        self.len * 4 < size * 3 && size > 8 * PAGE || self.len * 4 + 16 < size
    }

    fn entries(&self) -> impl Iterator<Item = ColdEntry> + Clone {
        self.slots.iter().copied().filter(|entry| !entry.is_empty())
    }

    fn rebuilt(&self, is_loose: bool) -> Table {
        Table::new(self.first_digest, self.span_bits, self.entries(), self.len, is_loose)
    }
}

#[derive(Default)]
pub struct ColdIndex {
    /// The tables are sorted by digest. An empty index has none.
    tables: Vec<Table>,
    len: usize,
    deadlines: DeadlineTotals,
    slots: usize,
    /// The total size of the keys' entries in the log.
    bytes: u64,
    /// While this is set, tables take up to twice the memory, and inserting is several times as fast.
    is_loose: bool,
}

impl ColdIndex {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn deadlines(&self) -> DeadlineTotals {
        self.deadlines
    }

    pub fn footprint(&self) -> usize {
        self.slots * size_of::<ColdEntry>()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Set this while loading many keys at once, if memory is plentiful. Clearing it packs the tables again.
    pub fn set_loose(&mut self, is_loose: bool) {
        if std::mem::replace(&mut self.is_loose, is_loose) && !is_loose {
            for number in 0..self.tables.len() {
                self.replace_tables(number..number + 1, [self.tables[number].rebuilt(false)]);
            }
        }
    }

    /// Tables split evenly, so a guess from the digest is usually right and saves the binary search.
    #[inline]
    fn table_of(&self, digest: u64) -> usize {
        let guess = ((digest * self.tables.len() as u64) >> DIGEST_BITS) as usize;
        let holds = |table: &Table| (digest ^ table.first_digest) >> table.span_bits == 0;
        if holds(&self.tables[guess]) {
            guess
        } else {
            self.tables.partition_point(|table| table.first_digest <= digest) - 1
        }
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        if self.len > 0 {
            let table = &self.tables[self.table_of(hash.digest())];
            (0..3).for_each(|line| prefetch(table.slots.as_ptr().wrapping_add(table.home(hash.digest()) + 4 * line)));
        }
    }

    /// The entries that have the digest of `hash`. Nearly always there is one or none.
    #[inline]
    pub fn candidates(&self, hash: KeyHash) -> &[ColdEntry] {
        if self.len == 0 {
            return &[];
        }
        let (digest, table) = (hash.digest(), &self.tables[self.table_of(hash.digest())]);
        let from = &table.slots[table.seek(digest)..];
        &from[..from.iter().take_while(|entry| !entry.is_empty() && entry.digest() == digest).count()]
    }

    /// The entries in order, from the first at or after `position`.
    pub fn starting_at(&self, position: u32) -> impl Iterator<Item = ColdEntry> + Clone {
        let digest = u64::from(position) << (DIGEST_BITS - u32::BITS);
        let tables = if self.len == 0 { &[] } else { &self.tables[self.table_of(digest)..] };
        let skipped = tables.first().map_or(0, |table| table.seek(digest));
        tables.iter().flat_map(|table| &table.slots).skip(skipped).copied().filter(|entry| !entry.is_empty())
    }

    #[inline]
    pub fn insert(&mut self, entry: ColdEntry) {
        if self.tables.is_empty() {
            self.replace_tables(0..0, [Table::new(0, DIGEST_BITS, std::iter::empty(), 0, false)]);
        }
        let number = self.table_of(entry.digest());
        let table = &mut self.tables[number];
        let (slot, size) = (table.seek(entry.digest()), table.slots.len());
        let free = slot + table.slots[slot..].iter().take_while(|entry| !entry.is_empty()).count();
        table.extend_to(free);
        table.slots.copy_within(slot..free, slot + 1);
        table.slots[slot] = entry;
        table.len += 1;
        table.sweep_at = table.sweep_at.min(entry.expiry().unwrap_or(u32::MAX));
        self.slots += table.slots.len() - size;
        self.len += 1;
        entry.add_to(&mut self.deadlines);
        self.bytes += entry.log_ref().size();
        if table.len * 100 > table.homes * if self.is_loose { 78 } else { 93 } {
            self.grow(number);
        }
    }

    /// Returns whether the entry was present.
    #[inline]
    pub fn remove(&mut self, entry: ColdEntry) -> bool {
        let Some((number, slot)) = self.slot_of(entry) else { return false };
        let table = &mut self.tables[number];
        let is_displaced = |&at: &usize| !table.slots[at].is_empty() && table.home(table.slots[at].digest()) < at;
        let displaced = (slot + 1..table.slots.len()).take_while(is_displaced).count();
        table.slots.copy_within(slot + 1..=slot + displaced, slot);
        table.slots[slot + displaced] = ColdEntry::default();
        table.len -= 1;
        self.len -= 1;
        entry.remove_from(&mut self.deadlines);
        self.bytes -= entry.log_ref().size();
        if self.len == 0 {
            *self = ColdIndex { is_loose: self.is_loose, ..ColdIndex::default() };
        } else if table.is_sparse() && !self.is_loose {
            self.replace_tables(number..number + 1, [self.tables[number].rebuilt(false)]);
        }
        true
    }

    /// Replaces `old` with `new`, which must have the same digest. Returns whether `old` was present.
    #[inline]
    pub fn replace(&mut self, old: ColdEntry, new: ColdEntry) -> bool {
        let Some((number, slot)) = self.slot_of(old) else { return false };
        let table = &mut self.tables[number];
        table.slots[slot] = new;
        table.sweep_at = table.sweep_at.min(new.expiry().unwrap_or(u32::MAX));
        old.remove_from(&mut self.deadlines);
        new.add_to(&mut self.deadlines);
        self.bytes = self.bytes + new.log_ref().size() - old.log_ref().size();
        true
    }

    /// The expired entries of one table, if any table is due. Those that are not removed come up again in a minute.
    pub fn expired(&mut self, now: Time) -> Option<Vec<ColdEntry>> {
        let now = u32::try_from(now.seconds()).unwrap_or(u32::MAX - 1);
        let table = self.tables.iter_mut().filter(|table| table.sweep_at <= now).min_by_key(|table| table.sweep_at)?;
        let expired: Vec<_> = table.entries().filter(|entry| entry.expiry().is_some_and(|at| at <= now)).collect();
        let due_at = |at| if at <= now { now.saturating_add(60) } else { at };
        table.sweep_at = table.entries().filter_map(ColdEntry::expiry).map(due_at).min().unwrap_or(u32::MAX);
        Some(expired)
    }

    #[inline]
    fn slot_of(&self, entry: ColdEntry) -> Option<(usize, usize)> {
        let number = (self.len > 0).then(|| self.table_of(entry.digest()))?;
        let (table, first) = (&self.tables[number], self.tables[number].seek(entry.digest()));
        let mut same =
            table.slots[first..].iter().take_while(|other| !other.is_empty() && other.digest() == entry.digest());
        Some((number, first + same.position(|&other| other == entry)?))
    }

    #[cold]
    fn grow(&mut self, number: usize) {
        let table = &self.tables[number];
        if table.len < MAX_LEN || table.span_bits == 0 {
            return self.replace_tables(number..number + 1, [table.rebuilt(self.is_loose)]);
        }
        let span_bits = table.span_bits - 1;
        let halves = [0, 1].map(|half| {
            let first_digest = table.first_digest | half << span_bits;
            let entries = table.entries().filter(move |entry| (entry.digest() ^ first_digest) >> span_bits == 0);
            Table::new(first_digest, span_bits, entries.clone(), entries.count(), self.is_loose)
        });
        self.replace_tables(number..number + 1, halves);
    }

    fn replace_tables<const N: usize>(&mut self, old: std::ops::Range<usize>, new: [Table; N]) {
        self.slots += new.iter().map(|table| table.slots.len()).sum::<usize>();
        self.slots -= self.tables.splice(old, new).map(|table| table.slots.len()).sum::<usize>();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::memory::KeyHasher;

    #[test]
    fn the_index_is_a_sorted_set_in_under_twenty_bytes_an_entry() {
        let (hasher, mut index, mut model) = (KeyHasher::new([1; 4]), ColdIndex::default(), BTreeSet::new());
        let hash = |n: u64| hasher.key(&n.to_le_bytes()).hash;
        let entry = |n: u64| ColdEntry::new(hash(n), LogRef::new(n, 100, false, false), None, None);
        for n in 0..30_000 {
            index.insert(entry(n));
            model.insert(entry(n));
            assert!(n < 5000 || index.footprint() <= 19 * index.len());
        }
        for n in (0..30_000).filter(|n| n % 3 > 0) {
            assert!(index.remove(entry(n)) && model.remove(&entry(n)) && !index.remove(entry(n)));
        }
        assert!(index.starting_at(0).eq(model.iter().copied()));
        assert!(index.starting_at(1 << 31).eq(model.iter().copied().filter(|entry| entry.position() >= 1 << 31)));
        assert!((0..30_000).all(|n| index.candidates(hash(n)).contains(&entry(n)) == (n % 3 == 0)));
    }
}
