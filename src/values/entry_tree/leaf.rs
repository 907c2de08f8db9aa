//! A tree leaf, laid out as a slotted page: sorted slots grow from the block's start, and their entries from its end.

use std::cmp::Ordering;
use std::ops::Range;

use super::{Probe, SortKey};
use crate::values::BLOCK;
use crate::values::entry::Entry;
use crate::values::pages::Output;
use crate::values::tree::Block;

/// A sort key, then the entry's location: an offset in the block, or `SPILLED` plus an index into `Spilled::entries`.
type Slot = [u8; SLOT];
pub const SLOT: usize = 6;
const SPILLED: usize = 1 << 15;

/// A larger entry is spilled to an allocation of its own, since a few of them would leave much of a block unused.
const MAX_INLINE: usize = 512;
/// A spilled entry weighs at least this, or a sixteenth of its size. So a leaf's page is one entry, or at most 64 kB.
const SPILLED_WEIGHT: usize = 64;
/// Compaction must free this many bytes, or a nearly full leaf would be compacted at every insert.
const MIN_RECLAIM: usize = 256;
/// How many slots on either side of an interpolated guess are searched first.
const WINDOW: usize = 12;

const _: () = assert!(BLOCK <= SPILLED && 2 * (MAX_INLINE + SLOT) + MIN_RECLAIM <= BLOCK / 2);

#[derive(Clone)]
pub struct Leaf {
    block: Box<[u8; BLOCK]>,
    spilled: Option<Box<Spilled>>,
    len: u16,
    /// The offset at which the entries begin. Removed entries leave holes until the next compaction.
    heap: u16,
    /// The total `weight` of the live entries.
    used: u16,
}

#[derive(Clone, Default)]
struct Spilled {
    entries: Vec<Box<[u8]>>,
    /// By how much the entries and their slots exceed their weight.
    excess: usize,
    footprint: usize,
}

impl Block for Leaf {
    type Key = SortKey;

    #[inline]
    fn len(&self) -> usize {
        usize::from(self.len)
    }

    #[inline]
    fn first_key(&self) -> SortKey {
        self.sort_key(0)
    }

    #[inline]
    fn size(&self) -> usize {
        self.used() + self.spilled.as_ref().map_or(0, |spilled| spilled.excess)
    }

    #[inline]
    fn footprint(&self) -> usize {
        BLOCK + self.spilled.as_ref().map_or(0, |spilled| spilled.footprint)
    }

    /// The number of entries, their sort keys, and then the entries.
    fn encode(&self, out: Output) {
        let mut keys = Vec::with_capacity(2 + self.len() * size_of::<SortKey>());
        keys.extend_from_slice(&self.len.to_le_bytes());
        self.slots().iter().for_each(|slot| keys.extend_from_slice(&slot[..size_of::<SortKey>()]));
        out(&keys);
        // In a leaf that was read from disk most entries still lie in order, so they go out together.
        let mut run = 0..0;
        for slot in self.slots() {
            let (start, bytes) = (location(slot), self.bytes_in(slot));
            if start != run.end {
                out(&self.block[std::mem::replace(&mut run, start.min(BLOCK)..start.min(BLOCK))]);
            }
            if start < SPILLED { run.end += bytes.len() } else { out(bytes) }
        }
        out(&self.block[run]);
    }

    fn decode(bytes: &[u8]) -> Option<Leaf> {
        let (&len, bytes) = bytes.split_first_chunk()?;
        let (keys, entries) = bytes.split_at_checked(usize::from(u16::from_le_bytes(len)) * size_of::<SortKey>())?;
        let (mut leaf, mut rest) = (Leaf::default(), entries);
        // If all entries fit, they are copied at once. One of them that has to be spilled then leaves a hole.
        let fits = keys.len() / size_of::<SortKey>() * SLOT + entries.len() <= BLOCK;
        if fits {
            leaf.heap = (BLOCK - entries.len()) as u16;
            leaf.block[BLOCK - entries.len()..].copy_from_slice(entries);
        }
        for &key in keys.as_chunks().0 {
            let (key, left, entry) = (SortKey::from_le_bytes(key), rest.len(), Entry::take(&mut rest)?);
            let size = left - rest.len();
            (size == entry.size() && leaf.used() + weight(size) <= BLOCK).then_some(())?;
            match fits && !is_spilled(size) {
                true => leaf.add_slot(leaf.len(), slot(key, BLOCK - left), size),
                false => leaf.insert(leaf.len(), key, entry),
            }
        }
        rest.is_empty().then_some(leaf)
    }

    fn fence(&self) -> Option<&[u8]> {
        self.slots().first().filter(|slot| location(slot) < SPILLED).map(|slot| self.bytes_in(slot))
    }
}

impl Default for Leaf {
    fn default() -> Self {
        Leaf { block: Box::new([0; BLOCK]), spilled: None, len: 0, heap: BLOCK as u16, used: 0 }
    }
}

impl Leaf {
    pub fn used(&self) -> usize {
        usize::from(self.used)
    }

    pub fn sort_key(&self, index: usize) -> SortKey {
        sort_key(&self.slots()[index])
    }

    #[inline]
    pub fn entry(&self, index: usize) -> Entry<'_> {
        self.entry_in(&self.slots()[index])
    }

    /// Returns the slot where `probe` belongs, and the entry there if it is equal. `bounds` estimates the range of the
    /// leaf's sort keys, and lets the search interpolate, which avoids most cache misses if the keys are spread evenly.
    #[inline]
    pub fn search(
        &self,
        probe: &Probe<impl Fn(Entry) -> Ordering>,
        bounds: Range<SortKey>,
    ) -> (usize, Option<Entry<'_>>) {
        let (slots, first) = (self.slots(), self.count_lower(probe.sort_key, bounds));
        let Some(slot) = slots.get(first).filter(|slot| sort_key(slot) == probe.sort_key) else { return (first, None) };
        let entry = self.entry_in(slot);
        if let order @ (Ordering::Equal | Ordering::Greater) = (probe.tie_break)(entry) {
            return (first, order.is_eq().then_some(entry));
        }
        let compare =
            |slot: &Slot| sort_key(slot).cmp(&probe.sort_key).then_with(|| (probe.tie_break)(self.entry_in(slot)));
        slots.binary_search_by(compare).map_or_else(|index| (index, None), |index| (index, Some(self.entry(index))))
    }

    #[inline]
    fn count_lower(&self, key: SortKey, bounds: Range<SortKey>) -> usize {
        let slots = self.slots();
        let along = u64::from(key.saturating_sub(bounds.start)) * slots.len() as u64;
        let guess = ((along / (bounds.len() as u64 + 1)) as usize).min(slots.len());
        let (start, end) = (guess.saturating_sub(WINDOW), (guess + WINDOW).min(slots.len()));
        let lower = |slot: &Slot| sort_key(slot) < key;
        // Counting loads the window's cache lines all at once, where a binary search would wait for each in turn.
        match start + slots[start..end].iter().filter(|slot| lower(slot)).count() {
            count if count == start => slots[..start].partition_point(lower),
            count if count == end => end + slots[end..].partition_point(lower),
            count => count,
        }
    }

    pub fn has_room(&self, size: usize) -> bool {
        let used = self.used() + weight(size);
        used + MIN_RECLAIM <= BLOCK || self.len == 0 || (used <= BLOCK && weight(size) <= self.gap())
    }

    pub fn insert(&mut self, index: usize, key: SortKey, entry: Entry) {
        let size = entry.size();
        self.reserve(if is_spilled(size) { SLOT } else { SLOT + size });
        let location = if is_spilled(size) {
            let mut bytes = vec![0; size].into_boxed_slice();
            entry.write(&mut bytes);
            self.spill(bytes)
        } else {
            self.heap -= size as u16;
            entry.write(&mut self.block[usize::from(self.heap)..]);
            usize::from(self.heap)
        };
        self.add_slot(index, slot(key, location), size);
    }

    /// Overwrites an entry if that needs no new space, and tells whether it did.
    pub fn overwrite(&mut self, index: usize, entry: Entry) -> bool {
        let (old_size, size) = (self.entry(index).size(), entry.size());
        match (location(&self.slots()[index]), &mut self.spilled) {
            (location @ ..SPILLED, _) if size <= old_size => entry.write(&mut self.block[location..]),
            (location @ SPILLED.., Some(spilled)) if size == old_size => {
                entry.write(&mut spilled.entries[location - SPILLED])
            }
            _ => return false,
        }
        self.used -= (old_size - size) as u16;
        true
    }

    pub fn remove(&mut self, index: usize) {
        self.release(index, self.entry(index).size());
        self.drop_slots(index..index + 1);
    }

    /// Moves about half of the entries to the empty leaf `next`. If the last is too heavy for that, it moves those
    /// from `gap` on, unless that would be all of them.
    pub fn split(&mut self, gap: usize, next: &mut Leaf) {
        self.rebalance(next);
        if next.len == 0 && gap > 0 {
            self.move_entries(gap..self.len(), next, 0);
        }
    }

    /// Moves entries between this leaf and the next until both are about equally full.
    pub fn rebalance(&mut self, next: &mut Leaf) {
        let excess = self.used().abs_diff(next.used()) / 2;
        if self.used > next.used {
            let count = self.count_within(excess, (0..self.len()).rev());
            self.move_entries(self.len() - count..self.len(), next, 0);
        } else {
            let count = next.count_within(excess, 0..next.len());
            next.move_entries(0..count, self, self.len());
        }
    }

    pub fn merge(&mut self, next: &mut Leaf) {
        next.move_entries(0..next.len(), self, self.len());
    }

    /// Counts the leading entries of `indexes` that together weigh no more than `limit`.
    fn count_within(&self, limit: usize, indexes: impl Iterator<Item = usize>) -> usize {
        let mut total = 0;
        let within = |&index: &usize| {
            total += weight(self.entry(index).size());
            total <= limit
        };
        indexes.take_while(within).count()
    }

    fn move_entries(&mut self, indexes: Range<usize>, other: &mut Leaf, at: usize) {
        for (index, at) in indexes.clone().zip(at..) {
            let (key, size) = (self.sort_key(index), self.entry(index).size());
            if let Some(bytes) = self.release(index, size) {
                other.reserve(SLOT);
                let location = other.spill(bytes);
                other.add_slot(at, slot(key, location), size);
            } else {
                other.insert(at, key, self.entry(index));
            }
        }
        self.drop_slots(indexes);
    }

    #[inline]
    fn slots(&self) -> &[Slot] {
        &self.block.as_chunks().0[..self.len()]
    }

    #[inline]
    fn entry_in(&self, slot: &Slot) -> Entry<'_> {
        Entry::read(self.bytes_from(slot))
    }

    fn bytes_in(&self, slot: &Slot) -> &[u8] {
        &self.bytes_from(slot)[..self.entry_in(slot).size()]
    }

    #[inline]
    fn bytes_from(&self, slot: &Slot) -> &[u8] {
        match location(slot) {
            location @ ..SPILLED => &self.block[location..],
            location => &self.spilled.as_ref().expect("the entry was spilled").entries[location - SPILLED],
        }
    }

    fn add_slot(&mut self, index: usize, slot: Slot, size: usize) {
        let len = self.len();
        let slots = self.block.as_chunks_mut().0;
        if index < len {
            slots.copy_within(index..len, index + 1);
        }
        slots[index] = slot;
        self.len += 1;
        self.used += weight(size) as u16;
    }

    fn drop_slots(&mut self, indexes: Range<usize>) {
        let len = self.len();
        self.block.as_chunks_mut::<SLOT>().0.copy_within(indexes.end..len, indexes.start);
        self.len -= indexes.len() as u16;
    }

    fn set_location(&mut self, index: usize, location: usize) {
        self.block.as_chunks_mut().0[index] = slot(self.sort_key(index), location);
    }

    fn spill(&mut self, bytes: Box<[u8]>) -> usize {
        let spilled = self.spilled.get_or_insert_default();
        spilled.excess += SLOT + bytes.len() - weight(bytes.len());
        spilled.footprint += spilled_footprint(bytes.len());
        spilled.entries.push(bytes);
        SPILLED + spilled.entries.len() - 1
    }

    /// Subtracts the weight of an entry whose slot is about to go, and returns its allocation if it was spilled.
    fn release(&mut self, index: usize, size: usize) -> Option<Box<[u8]>> {
        self.used -= weight(size) as u16;
        let freed = location(&self.slots()[index]).checked_sub(SPILLED)?;
        self.set_location(index, 0);
        let spilled = self.spilled.as_mut()?;
        spilled.excess -= SLOT + size - weight(size);
        spilled.footprint -= spilled_footprint(size);
        let (bytes, last) = (spilled.entries.swap_remove(freed), spilled.entries.len());
        if let Some(moved) = self.slots().iter().position(|slot| location(slot) == SPILLED + last) {
            self.set_location(moved, SPILLED + freed);
        }
        self.spilled.take_if(|_| last == 0);
        Some(bytes)
    }

    fn gap(&self) -> usize {
        usize::from(self.heap) - self.len() * SLOT
    }

    #[inline]
    fn reserve(&mut self, bytes: usize) {
        if self.gap() < bytes {
            self.compact();
        }
    }

    fn compact(&mut self) {
        let old = *self.block;
        let mut heap = BLOCK;
        for index in 0..self.len() {
            if let location @ ..SPILLED = location(&self.slots()[index]) {
                let size = Entry::read(&old[location..]).size();
                heap -= size;
                self.block[heap..heap + size].copy_from_slice(&old[location..location + size]);
                self.set_location(index, heap);
            }
        }
        self.heap = heap as u16;
    }
}

/// The memory that a spilled entry of this size takes, rounded up as the allocator does.
fn spilled_footprint(size: usize) -> usize {
    const PAGE_HEADER: usize = 64;
    let size_class = size.next_multiple_of(size.next_power_of_two().div_ceil(8));
    let own = if size <= 1792 { BLOCK / ((BLOCK - PAGE_HEADER) / size_class) } else { size.next_multiple_of(BLOCK) };
    2 * size_of::<Box<[u8]>>() + own
}

fn is_spilled(size: usize) -> bool {
    size > MAX_INLINE
}

/// The bytes of a leaf's capacity that an entry of this size counts for.
fn weight(size: usize) -> usize {
    if is_spilled(size) { (size / 16).clamp(SPILLED_WEIGHT, BLOCK) } else { SLOT + size }
}

fn slot(key: SortKey, location: usize) -> Slot {
    let ([a, b, c, d], [e, f]) = (key.to_le_bytes(), (location as u16).to_le_bytes());
    [a, b, c, d, e, f]
}

#[inline]
fn sort_key(&[a, b, c, d, ..]: &Slot) -> SortKey {
    SortKey::from_le_bytes([a, b, c, d])
}

#[inline]
fn location(&[.., e, f]: &Slot) -> usize {
    usize::from(u16::from_le_bytes([e, f]))
}
