//! The hash index of hot keys: from a key's hash to its item's address, in 6.4 bytes a slot.
//!
//! The top bits of `KeyHash::position` choose a small table through a directory. Tables grow and split one at a time,
//! so no insertion stalls for long. The next bits choose a group in the table: one cache line of ten slots. Keys are
//! therefore in the order of their positions at every size, which keeps a `SCAN` cursor valid.

use super::key::KeyHash;
use super::segment::Address;
use super::segments::Segments;
use crate::sys::cpu::positions_of;
use std::ops::Range;

const SLOTS: usize = 10;
const SLOT_MASK: u16 = (1 << SLOTS) - 1;

/// A table of this many groups splits in two instead of growing.
const MAX_GROUPS: usize = 384;

/// The size of each half after a split.
const SPLIT_GROUPS: usize = MAX_GROUPS / 3 * 2;

/// This depth leaves enough bits of a position to choose a group. A shard reaches it at a billion keys.
const MAX_DEPTH: u32 = 20;

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Group {
    /// One tag for each slot, which is zero if the slot is empty, and then the top bytes of the first six addresses.
    head: [u8; 16],
    high: [u8; 2 * SLOTS - 16],
    /// How many keys found this group full and went on to the next.
    overflow: u32,
    low: [u32; SLOTS],
}

const _: () = assert!(size_of::<Group>() == 64);

impl Group {
    #[inline(always)]
    fn slots_tagged(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        slots_in(positions_of(tag, &self.head))
    }

    fn addresses(&self) -> impl Iterator<Item = Address> {
        slots_in(!positions_of(0, &self.head)).map(|slot| self.address(slot))
    }

    #[inline(always)]
    fn address(&self, slot: usize) -> Address {
        let high = *self.head.get(SLOTS + slot).unwrap_or_else(|| &self.high[SLOTS + slot - 16]);
        Address::from_parts(high, self.low[slot])
    }

    fn set_address(&mut self, slot: usize, address: Address) {
        let high = self.head.get_mut(SLOTS + slot).unwrap_or_else(|| &mut self.high[SLOTS + slot - 16]);
        (*high, self.low[slot]) = address.into_parts();
    }
}

#[inline(always)]
fn slots_in(mask: u16) -> impl Iterator<Item = usize> {
    let mut mask = mask & SLOT_MASK;
    std::iter::from_fn(move || {
        let slot = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(slot)
    })
}

fn fills(keys: usize, groups: usize) -> bool {
    keys * 8 >= groups * SLOTS * 7
}

/// Tables grow by a half and by a third in turn, which keeps them fuller than doubling would.
fn next_size(groups: usize) -> usize {
    if groups.is_power_of_two() { groups + groups.div_ceil(2) } else { groups.next_power_of_two() }
}

struct Table {
    groups: Box<[Group]>,
    len: u32,
    /// How many top bits all positions in this table have in common.
    depth: u32,
}

impl Table {
    fn new(groups: usize, depth: u32) -> Table {
        Table { groups: vec![Group::default(); groups].into(), len: 0, depth }
    }

    fn is_full(&self) -> bool {
        fills(self.len as usize, self.groups.len())
    }

    #[inline(always)]
    fn home(&self, position: u32) -> usize {
        ((u64::from(position << self.depth) * self.groups.len() as u64) >> 32) as usize
    }

    #[inline(always)]
    fn after(&self, group: usize) -> usize {
        if group + 1 == self.groups.len() { 0 } else { group + 1 }
    }

    /// Searches the groups that may hold keys of `position`.
    #[inline(always)]
    fn probe<T>(&self, position: u32, mut search: impl FnMut(usize, &Group) -> Option<T>) -> Option<T> {
        let mut at = self.home(position);
        for _ in 0..self.groups.len() {
            let group = &self.groups[at];
            let found = search(at, group);
            if found.is_some() || group.overflow == 0 {
                return found;
            }
            at = self.after(at);
        }
        None
    }

    fn slot_of(&self, hash: KeyHash, address: Address) -> (usize, usize) {
        let holds = |at, group: &Group| {
            Some((at, group.slots_tagged(hash.tag()).find(|&slot| group.address(slot) == address)?))
        };
        self.probe(hash.position(), holds).expect("every live item is in the index")
    }

    fn insert(&mut self, hash: KeyHash, address: Address) {
        let mut at = self.home(hash.position());
        self.len += 1;
        loop {
            let group = &mut self.groups[at];
            if let Some(slot) = group.slots_tagged(0).next() {
                group.head[slot] = hash.tag();
                return group.set_address(slot, address);
            }
            group.overflow += 1;
            at = self.after(at);
        }
    }

    /// Visits each entry with its hash. The index stores no hashes, so each is computed again from the item's key.
    fn for_each(&self, items: &Segments, mut visit: impl FnMut(KeyHash, Address)) {
        const GROUPS_AHEAD: usize = 2;
        for (at, group) in self.groups.iter().enumerate() {
            let ahead = self.groups.get(at + GROUPS_AHEAD).into_iter().flat_map(Group::addresses);
            ahead.for_each(|address| items.prefetch(address));
            group.addresses().for_each(|address| visit(items.hash_of(items.item(address)), address));
        }
    }
}

/// An upper estimate of what a key takes in an index that has only grown.
pub const INDEX_BYTES_PER_KEY: usize = 12;

#[derive(Default)]
pub struct Index {
    /// The number of the table for each value of a position's top bits. An empty index has no directory.
    directory: Vec<u32>,
    tables: Vec<Table>,
    groups: usize,
    len: usize,
}

impl Index {
    /// An empty index of the size to which `keys` insertions would grow it, or else of the size before that one.
    pub fn with_room_for(keys: usize) -> Index {
        // Some tables get fewer keys than the mean, and would have stayed smaller.
        let (keys, mut groups, mut depth) = (keys - keys / 16, 1, 0);
        while fills(keys >> depth, groups) && depth < MAX_DEPTH {
            (groups, depth) = if groups < MAX_GROUPS { (next_size(groups), depth) } else { (SPLIT_GROUPS, depth + 1) };
        }
        let directory = Vec::from_iter(0..1 << depth);
        let tables = directory.iter().map(|_| Table::new(groups, depth)).collect();
        Index { directory, tables, groups: groups << depth, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn footprint(&self) -> usize {
        self.groups * size_of::<Group>()
    }

    #[inline(always)]
    fn table_id(&self, position: u32) -> Option<usize> {
        let entry = (u64::from(position) * self.directory.len() as u64) >> 32;
        Some(*self.directory.get(entry as usize)? as usize)
    }

    #[inline(always)]
    fn table(&self, position: u32) -> Option<&Table> {
        Some(&self.tables[self.table_id(position)?])
    }

    #[inline(always)]
    pub fn home_of(&self, hash: KeyHash) -> Option<*const u8> {
        let table = self.table(hash.position())?;
        Some(table.groups.as_ptr().wrapping_add(table.home(hash.position())).cast())
    }

    /// Calls `accept` with each address that may be the key's, and returns the first `Some`.
    #[inline(always)]
    pub fn find<T>(&self, hash: KeyHash, mut accept: impl FnMut(Address) -> Option<T>) -> Option<T> {
        self.table(hash.position())?.probe(
            hash.position(),
            #[inline(always)]
            |_, group| {
                for slot in group.slots_tagged(hash.tag()) {
                    if let found @ Some(_) = accept(group.address(slot)) {
                        return found;
                    }
                }
                None
            },
        )
    }

    /// The key must not be in the index yet.
    pub fn insert(&mut self, hash: KeyHash, address: Address, items: &Segments) {
        let id = loop {
            match self.table_id(hash.position()) {
                Some(id) if self.tables[id].is_full() => self.grow(id, hash.position(), items),
                Some(id) => break id,
                None => *self = Index::with_room_for(0),
            }
        };
        self.tables[id].insert(hash, address);
        self.len += 1;
    }

    pub fn relocate(&mut self, hash: KeyHash, from: Address, to: Address) {
        let id = self.table_id(hash.position()).expect("every live item is in the index");
        let (group, slot) = self.tables[id].slot_of(hash, from);
        self.tables[id].groups[group].set_address(slot, to);
    }

    pub fn remove(&mut self, hash: KeyHash, address: Address, items: &Segments) {
        let id = self.table_id(hash.position()).expect("every live item is in the index");
        let table = &mut self.tables[id];
        let (group, slot) = table.slot_of(hash, address);
        table.groups[group].head[slot] = 0;
        let mut passed = table.home(hash.position());
        while passed != group {
            table.groups[passed].overflow -= 1;
            passed = table.after(passed);
        }
        table.len -= 1;
        self.len -= 1;
        let groups = table.groups.len();
        if self.len == 0 {
            *self = Index::default();
        } else if groups > 1 && (table.len as usize) < groups * SLOTS / 5 {
            self.resize(id, groups / 2, items);
        }
    }

    /// Visits at least the keys from `position` up to the position that it returns. `None` stands for the end.
    pub fn visit_from(&self, position: u32, mut visit: impl FnMut(Address)) -> Option<u32> {
        let table = self.table(position)?;
        table.probe(position, |_, group| {
            group.addresses().for_each(&mut visit);
            None::<()>
        });
        let span = 1u64 << (32 - table.depth);
        let next_home = ((table.home(position) as u64 + 1) * span).div_ceil(table.groups.len() as u64);
        u32::try_from(u64::from(position) / span * span + next_home).ok()
    }

    /// Visits each key whose position is in `positions` once, and some others that lie near them.
    pub fn visit_range(&self, positions: Range<u64>, mut visit: impl FnMut(Address)) {
        let mut from = positions.start;
        while let Some(table) = self.table(from as u32).filter(|_| from < positions.end) {
            let span = 1u64 << (32 - table.depth);
            let end = positions.end.min((from / span + 1) * span);
            let (mut at, last) = (table.home(from as u32), table.home((end - 1) as u32));
            let homes = last - at + 1;
            for count in 1..=table.groups.len() {
                table.groups[at].addresses().for_each(&mut visit);
                if count >= homes && table.groups[at].overflow == 0 {
                    break;
                }
                at = table.after(at);
            }
            from = end;
        }
    }

    /// The addresses in each group, starting near `position` and wrapping around once.
    pub fn groups_from(&self, position: u32) -> impl Iterator<Item = impl Iterator<Item = Address>> {
        let (id, home) = self.table_id(position).map_or((0, 0), |id| (id, self.tables[id].home(position)));
        let (before, from) = self.tables.split_at(id);
        let skipped = from.first().map_or(&[][..], |table| &table.groups[..home]);
        from.iter().chain(before).flat_map(|table| &table.groups).skip(home).chain(skipped).map(Group::addresses)
    }

    fn grow(&mut self, id: usize, position: u32, items: &Segments) {
        let (groups, depth) = (self.tables[id].groups.len(), self.tables[id].depth);
        if groups >= MAX_GROUPS && depth < MAX_DEPTH {
            self.split(id, position, items);
        } else {
            self.resize(id, next_size(groups), items);
        }
    }

    fn resize(&mut self, id: usize, groups: usize, items: &Segments) {
        let mut resized = Table::new(groups, self.tables[id].depth);
        self.tables[id].for_each(items, |hash, address| resized.insert(hash, address));
        self.groups = self.groups + groups - self.tables[id].groups.len();
        self.tables[id] = resized;
    }

    fn split(&mut self, id: usize, position: u32, items: &Segments) {
        let old = &self.tables[id];
        let depth = old.depth + 1;
        let mut halves = [Vec::new(), Vec::new()];
        old.for_each(items, |hash, address| {
            halves[(hash.position() >> (32 - depth) & 1) as usize].push((hash, address))
        });
        self.groups -= old.groups.len();
        let [lower, upper] = halves.map(|entries| {
            let mut table = Table::new(SPLIT_GROUPS.max(entries.len() / (SLOTS - 2)), depth);
            entries.into_iter().for_each(|(hash, address)| table.insert(hash, address));
            self.groups += table.groups.len();
            table
        });
        if self.directory.len() < 1 << depth {
            self.directory = self.directory.iter().flat_map(|&table| [table; 2]).collect();
        }
        let entries = self.directory.len() >> depth;
        let first = (position >> (32 - depth) | 1) as usize * entries;
        self.directory[first..first + entries].fill(self.tables.len() as u32);
        self.tables[id] = lower;
        self.tables.push(upper);
    }
}
