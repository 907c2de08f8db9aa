//! A block: consecutive stream entries in one allocation.
//!
//! A block starts with the field names of its first entry, which later entries share if theirs are the same. Each entry
//! is a header (twice the size of the rest, plus one if it has its own names), the id, any own names, and the values.
//! Ids are relative to the block's base id and not to each other, so any entry can be cut out.

use std::ops::Range;

use super::Id;
use crate::number::varint;
use crate::values::buffer::{self, Buffer};
use crate::values::element::{self, Element};
use crate::values::pages::Output;
use crate::values::tree::{self, Block as _, Key};

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    names: Elements<'a>,
    values: Elements<'a>,
}

impl<'a> Entry<'a> {
    pub fn pair_count(self) -> usize {
        self.names.count()
    }

    pub fn pairs(self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> {
        self.names.zip(self.values)
    }

    /// Calls `visit` with the entry's names and values alternating, as they were given to XADD.
    pub(super) fn with_pairs<T>(self, visit: impl FnOnce(&[&[u8]]) -> T) -> T {
        let texts: Vec<_> = self.pairs().flat_map(|(name, value)| [name.text(), value.text()]).collect();
        visit(&texts.iter().map(|text| &**text).collect::<Vec<_>>())
    }
}

/// Elements one after another, each a tag and a payload.
#[derive(Clone, Copy)]
struct Elements<'a>(&'a [u8]);

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        let tag = *self.0.split_off_first()?;
        Some(Element::read(tag, self.0.split_off(..element::first_payload_size(tag, self.0))?))
    }
}

#[derive(Clone, Default)]
pub(super) struct Block {
    bytes: Buffer,
    /// The id of the first entry that was added, which may since have been removed.
    pub base: Id,
    len: u32,
    /// The size of the newest entry, which locates it without a scan. Readers that keep up want only that entry.
    newest_size: u32,
}

/// An entry of which only the id has been decoded.
#[derive(Clone)]
struct Slot {
    id: Id,
    span: Range<usize>,
    /// The offset of the entry's own names, or of its values if it has none.
    body: usize,
    has_own_names: bool,
}

impl tree::Block for Block {
    type Key = Id;

    #[inline]
    fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    fn first_key(&self) -> Id {
        self.base
    }

    #[inline]
    fn size(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    fn footprint(&self) -> usize {
        self.bytes.capacity()
    }

    fn encode(&self, out: Output) {
        if self.len > 0 {
            out(&varint::encode(self.base.ms));
            out(&varint::encode(self.base.seq));
            out(&self.bytes);
        }
    }

    fn decode(mut bytes: &[u8]) -> Option<Block> {
        if bytes.is_empty() {
            return Some(Block::default());
        }
        let base = Id::decode(&mut bytes)?;
        let mut block = Block { bytes: Buffer::copy_of(bytes), base, ..Block::default() };
        let (shared, mut newest) = (count_checked(varint::take_bytes(&mut bytes)?)?, None);
        while !bytes.is_empty() {
            let (left, header) = (bytes.len(), varint::take(&mut bytes)?);
            let mut entry = bytes.split_off(..usize::try_from(header >> 1).ok()?)?;
            let (ms, seq) = (varint::take(&mut entry)?, varint::take(&mut entry)?);
            let id = Id { ms: base.ms.checked_add(ms)?, seq: if ms == 0 { base.seq.checked_add(seq)? } else { seq } };
            let names = if header & 1 == 1 { count_checked(varint::take_bytes(&mut entry)?)? } else { shared };
            (newest.replace(id) < Some(id) && count_checked(entry)? == names).then_some(())?;
            (block.len, block.newest_size) = (block.len + 1, (left - bytes.len()) as u32);
        }
        Some(block)
    }
}

/// Counts the elements in untrusted bytes.
fn count_checked(mut bytes: &[u8]) -> Option<usize> {
    let mut count = 0;
    while let Some(&tag) = bytes.split_off_first() {
        bytes.split_off(..element::checked_payload_size(tag, bytes)?)?;
        count += 1;
    }
    Some(count)
}

impl Block {
    pub fn starting_with(id: Id, pairs: &[&[u8]]) -> Block {
        let mut block = Block { base: id, ..Block::default() };
        let names_size = size_of_all(names(pairs));
        block.bytes.reserve_total(varint::size(names_size as u64) + names_size);
        block.append_varint(names_size as u64);
        block.append(names(pairs));
        block.push(id, pairs);
        block
    }

    pub fn newest_id(&self) -> Option<Id> {
        self.newest().map(|slot| slot.id)
    }

    pub fn count_below(&self, id: Id) -> usize {
        if self.newest_id() < Some(id) {
            return self.len();
        }
        self.slots().take_while(|slot| slot.id < id).count()
    }

    pub fn entries_from(&self, start: Id) -> impl Iterator<Item = Entry<'_>> + Clone {
        self.slots_from(start).map(|slot| self.entry(&slot))
    }

    pub fn entries_back_from(&self, end: Id) -> impl Iterator<Item = Entry<'_>> + Clone {
        let newest = self.newest().filter(|newest| newest.id <= end);
        let older = std::iter::once(()).flat_map(move |()| {
            let wanted = self.slots().take_while(|slot| slot.id <= end && slot.span.end < self.bytes.len());
            let starts: Vec<usize> = wanted.map(|slot| slot.span.start).collect();
            starts.into_iter().rev().filter_map(|start| self.slot_at(start))
        });
        newest.into_iter().chain(older).map(|slot| self.entry(&slot))
    }

    /// Appends an entry, whose id must be above all others. Returns false if the block is full.
    pub fn push(&mut self, id: Id, pairs: &[&[u8]]) -> bool {
        let shares_names = self.shared_names().0.eq(names(pairs));
        let own_names_size = (!shares_names).then(|| size_of_all(names(pairs)));
        let ms = id.ms - self.base.ms;
        let seq = if ms == 0 { id.seq - self.base.seq } else { id.seq };
        let names_size = own_names_size.map_or(0, |size| varint::size(size as u64) + size);
        let rest = varint::size(ms) + varint::size(seq) + names_size + size_of_all(values(pairs));
        let header = (rest as u64) << 1 | u64::from(!shares_names);
        let size = varint::size(header) + rest;
        if self.len > 0 && !buffer::has_room(self.bytes.len(), size) {
            return false;
        }
        let new_len = self.bytes.len() + size;
        self.bytes.reserve_total(new_len);
        for number in [header, ms, seq] {
            self.append_varint(number);
        }
        if let Some(size) = own_names_size {
            self.append_varint(size as u64);
            self.append(names(pairs));
        }
        self.append(values(pairs));
        self.len += 1;
        // The cast may truncate, but so large an entry is alone in its block, and then `newest` ignores this field.
        self.newest_size = size as u32;
        true
    }

    pub fn delete(&mut self, id: Id) -> bool {
        let Some(slot) = self.slots_from(id).next().filter(|slot| slot.id == id) else { return false };
        let was_newest = slot.span.end == self.bytes.len();
        self.bytes.drain(slot.span);
        self.bytes.shrink();
        self.len -= 1;
        if was_newest {
            self.newest_size = self.slots().last().map_or(0, |slot| slot.span.len() as u32);
        }
        true
    }

    /// The block must have `count` entries.
    pub fn drop_oldest(&mut self, count: usize) {
        let end = if count < self.len() { self.slots().nth(count) } else { None };
        let span = self.shared_names().1..end.map_or(self.bytes.len(), |slot| slot.span.start);
        self.bytes.drain(span);
        self.len -= count as u32;
    }

    /// Returns the shared field names, and the offset at which the entries start.
    fn shared_names(&self) -> (Elements<'_>, usize) {
        let mut rest = self.bytes.as_slice();
        let names = varint::take_bytes(&mut rest).unwrap_or_default();
        (Elements(names), self.bytes.len() - rest.len())
    }

    fn newest(&self) -> Option<Slot> {
        if self.len > 1 { self.slot_at(self.bytes.len() - self.newest_size as usize) } else { self.slots().next() }
    }

    fn slots(&self) -> impl Iterator<Item = Slot> + Clone {
        self.slots_at(self.shared_names().1)
    }

    fn slots_from(&self, start: Id) -> impl Iterator<Item = Slot> + Clone {
        let offset = match self.newest() {
            Some(newest) if newest.id <= start => newest.span.start,
            _ => self.shared_names().1,
        };
        self.slots_at(offset).skip_while(move |slot| slot.id < start)
    }

    fn slots_at(&self, mut offset: usize) -> impl Iterator<Item = Slot> + Clone {
        std::iter::from_fn(move || self.slot_at(offset).inspect(|slot| offset = slot.span.end))
    }

    #[inline]
    fn slot_at(&self, start: usize) -> Option<Slot> {
        let mut rest = &self.bytes[start..];
        let header = varint::take(&mut rest)?;
        let end = self.bytes.len() - rest.len() + (header >> 1) as usize;
        let (ms, seq) = (varint::take(&mut rest)?, varint::take(&mut rest)?);
        let id = Id { ms: self.base.ms + ms, seq: if ms == 0 { self.base.seq + seq } else { seq } };
        Some(Slot { id, span: start..end, body: self.bytes.len() - rest.len(), has_own_names: header & 1 == 1 })
    }

    fn entry(&self, slot: &Slot) -> Entry<'_> {
        let mut rest = &self.bytes[slot.body..slot.span.end];
        let own_names = if slot.has_own_names { varint::take_bytes(&mut rest) } else { None };
        Entry { id: slot.id, names: own_names.map_or_else(|| self.shared_names().0, Elements), values: Elements(rest) }
    }

    #[inline]
    fn append_varint(&mut self, number: u64) {
        varint::encode(number).iter().for_each(|&byte| self.bytes.push(byte));
    }

    fn append<'a>(&mut self, elements: impl Iterator<Item = Element<'a>>) {
        for element in elements {
            let start = self.bytes.len();
            self.bytes.resize(start + element.size(), element.tag());
            element.write(&mut self.bytes[start + 1..]);
        }
    }
}

fn names<'a>(pairs: &[&'a [u8]]) -> impl Iterator<Item = Element<'a>> {
    pairs.chunks_exact(2).map(|pair| Element::new(pair[0]))
}

fn values<'a>(pairs: &[&'a [u8]]) -> impl Iterator<Item = Element<'a>> {
    pairs.chunks_exact(2).map(|pair| Element::new(pair[1]))
}

fn size_of_all<'a>(elements: impl Iterator<Item = Element<'a>>) -> usize {
    elements.map(Element::size).sum()
}
