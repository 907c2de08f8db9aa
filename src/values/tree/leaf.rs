//! One block of entries in order: slots grow from its start, and the entries they point to from its end.

use std::cmp::Ordering;
use std::mem;
use std::ops::Range;

use super::{Probe, SortKey};
use crate::values::BLOCK;
use crate::values::entry::Entry;

/// A sort key, then the entry's place: an offset in the block, or `SPILLED` plus an index.
type Slot = [u8; SLOT];
const SLOT: usize = 6;
const SPILLED: usize = 1 << 15;

/// A larger entry gets an allocation of its own, since a few of them would fill a block badly.
const MAX_INLINE: usize = 512;
/// What a spilled entry counts for, which bounds how many one leaf has.
const SPILLED_WEIGHT: usize = 64;
/// Compacting must win this much, or a nearly full leaf would be compacted at every insert.
const MIN_RECLAIM: usize = 256;
/// How many slots either side of an interpolated guess are searched first.
const WINDOW: usize = 12;

const _: () = assert!(BLOCK <= SPILLED && 2 * (MAX_INLINE + SLOT) + MIN_RECLAIM <= BLOCK / 2);

#[derive(Clone)]
pub struct Leaf {
    block: Box<[u8; BLOCK]>,
    spilled: Box<[Box<[u8]>]>,
    len: u16,
    /// Where the entries begin. Removed ones leave holes among them until the next compaction.
    heap: u16,
    /// The weights of all live entries.
    used: u16,
}

impl Default for Leaf {
    fn default() -> Self {
        Leaf { block: Box::new([0; BLOCK]), spilled: Box::default(), len: 0, heap: BLOCK as u16, used: 0 }
    }
}

impl Leaf {
    pub fn len(&self) -> usize {
        usize::from(self.len)
    }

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

    /// Like a binary search. `bounds` estimates the sort keys here, which spares most cache misses if they are even.
    #[inline]
    pub fn search(&self, probe: &Probe<impl Fn(Entry) -> Ordering>, bounds: Range<SortKey>) -> Result<usize, usize> {
        let slots = self.slots();
        let first = self.count_lower(probe.sort_key, bounds);
        let compare = |slot: &Slot| probe.compare(sort_key(slot), || self.entry_in(slot));
        match slots.get(first).map(compare) {
            Some(Ordering::Equal) => Ok(first),
            Some(Ordering::Less) => slots.binary_search_by(compare),
            _ => Err(first),
        }
    }

    /// How many slots have a lower sort key.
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
        used + MIN_RECLAIM <= BLOCK || (used <= BLOCK && weight(size) <= self.gap())
    }

    pub fn insert(&mut self, index: usize, key: SortKey, entry: Entry) {
        let size = entry.size();
        self.reserve(weight(size));
        let place = if is_spilled(size) {
            let mut bytes = vec![0; size].into_boxed_slice();
            entry.write(&mut bytes);
            self.spill(bytes)
        } else {
            self.heap -= size as u16;
            entry.write(&mut self.block[usize::from(self.heap)..]);
            usize::from(self.heap)
        };
        self.add_slot(index, slot(key, place), size);
    }

    /// Overwrites an entry if that needs no new space, and returns the old one's size.
    pub fn overwrite(&mut self, index: usize, entry: Entry) -> Option<usize> {
        let (old_size, size) = (self.entry(index).size(), entry.size());
        match place(&self.slots()[index]) {
            place @ ..SPILLED if size <= old_size => entry.write(&mut self.block[place..]),
            place @ SPILLED.. if size == old_size => entry.write(&mut self.spilled[place - SPILLED]),
            _ => return None,
        }
        self.used -= (old_size - size) as u16;
        Some(old_size)
    }

    /// Removes an entry and returns its size.
    pub fn remove(&mut self, index: usize) -> usize {
        let size = self.entry(index).size();
        self.release(index, size);
        self.drop_slots(index..index + 1);
        size
    }

    /// Moves entries across the border with the next leaf until both are about as full.
    pub fn even_out(&mut self, next: &mut Leaf) {
        let excess = self.used().abs_diff(next.used()) / 2;
        if self.used > next.used {
            let count = self.count_within(excess, (0..self.len()).rev());
            self.hand_over(self.len() - count..self.len(), next, 0);
        } else {
            let count = next.count_within(excess, 0..next.len());
            next.hand_over(0..count, self, self.len());
        }
    }

    pub fn absorb(&mut self, mut next: Leaf) {
        next.hand_over(0..next.len(), self, self.len());
    }

    /// How many of the entries at `indexes` weigh no more than `limit` together.
    fn count_within(&self, limit: usize, indexes: impl Iterator<Item = usize>) -> usize {
        let mut total = 0;
        let within = |&index: &usize| {
            total += weight(self.entry(index).size());
            total <= limit
        };
        indexes.take_while(within).count()
    }

    fn hand_over(&mut self, indexes: Range<usize>, other: &mut Leaf, at: usize) {
        for (index, at) in indexes.clone().zip(at..) {
            let (key, size) = (self.sort_key(index), self.entry(index).size());
            if let Some(bytes) = self.release(index, size) {
                other.reserve(SLOT);
                let place = other.spill(bytes);
                other.add_slot(at, slot(key, place), size);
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
        Entry::read(match place(slot) {
            place @ ..SPILLED => &self.block[place..],
            place => &self.spilled[place - SPILLED],
        })
    }

    fn add_slot(&mut self, index: usize, slot: Slot, size: usize) {
        let len = self.len();
        let slots = self.block.as_chunks_mut().0;
        slots.copy_within(index..len, index + 1);
        slots[index] = slot;
        self.len += 1;
        self.used += weight(size) as u16;
    }

    fn drop_slots(&mut self, indexes: Range<usize>) {
        let len = self.len();
        self.block.as_chunks_mut::<SLOT>().0.copy_within(indexes.end..len, indexes.start);
        self.len -= indexes.len() as u16;
    }

    fn set_place(&mut self, index: usize, place: usize) {
        self.block.as_chunks_mut().0[index] = slot(self.sort_key(index), place);
    }

    fn spill(&mut self, bytes: Box<[u8]>) -> usize {
        self.spilled = mem::take(&mut self.spilled).into_iter().chain([bytes]).collect();
        SPILLED + self.spilled.len() - 1
    }

    /// Stops counting an entry whose slot is about to go, and returns its allocation if it has one.
    fn release(&mut self, index: usize, size: usize) -> Option<Box<[u8]>> {
        self.used -= weight(size) as u16;
        let freed = place(&self.slots()[index]).checked_sub(SPILLED)?;
        self.set_place(index, 0);
        let mut spilled = mem::take(&mut self.spilled).into_vec();
        let bytes = spilled.swap_remove(freed);
        if let Some(moved) = self.slots().iter().position(|slot| place(slot) == SPILLED + spilled.len()) {
            self.set_place(moved, SPILLED + freed);
        }
        self.spilled = spilled.into();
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
            if let place @ ..SPILLED = place(&self.slots()[index]) {
                let size = Entry::read(&old[place..]).size();
                heap -= size;
                self.block[heap..heap + size].copy_from_slice(&old[place..place + size]);
                self.set_place(index, heap);
            }
        }
        self.heap = heap as u16;
    }
}

pub fn is_spilled(size: usize) -> bool {
    size > MAX_INLINE
}

/// How much of a leaf an entry of this size takes.
fn weight(size: usize) -> usize {
    if is_spilled(size) { SPILLED_WEIGHT } else { SLOT + size }
}

fn slot(key: SortKey, place: usize) -> Slot {
    let ([a, b, c, d], [e, f]) = (key.to_le_bytes(), (place as u16).to_le_bytes());
    [a, b, c, d, e, f]
}

#[inline]
fn sort_key(&[a, b, c, d, ..]: &Slot) -> SortKey {
    SortKey::from_le_bytes([a, b, c, d])
}

#[inline]
fn place(&[.., e, f]: &Slot) -> usize {
    usize::from(u16::from_le_bytes([e, f]))
}
