//! The packed form of small hashes, sets and sorted sets: the number of entries in one byte, then the entries.

use std::ops::Range;

use super::entry::Entry;

/// Every operation walks the entries, and every edit copies them, so both are bounded.
pub const MAX_ENTRIES: usize = 128;
const MAX_BYTES: usize = 4000;

/// The byte range of one entry, or of several adjacent ones.
pub type Span = Range<usize>;

pub fn len(packed: &[u8]) -> usize {
    packed.first().map_or(0, |&count| usize::from(count))
}

#[inline]
pub fn entries(packed: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let mut rest = packed.get(1..).unwrap_or_default();
    std::iter::from_fn(move || Entry::take(&mut rest))
}

/// Checks untrusted bytes: the count must match, and each entry must be complete, minimally encoded and accepted.
pub fn is_valid(packed: &[u8], is_valid_entry: impl Fn(Entry) -> bool) -> bool {
    let valid = entries(packed).take_while(|&entry| is_valid_entry(entry));
    let (count, size) = valid.fold((0, 1), |(count, size), entry| (count + 1, size + entry.size()));
    count > 0 && (count, size) == (len(packed), packed.len())
}

/// Returns the first entry that matches `predicate`, and its byte range.
#[inline]
pub fn find(packed: &[u8], mut predicate: impl FnMut(Entry) -> bool) -> Option<(Span, Entry<'_>)> {
    let mut rest = packed.get(1..)?;
    loop {
        let start = packed.len() - rest.len();
        let entry = Entry::take(&mut rest)?;
        if predicate(entry) {
            return Some((start..packed.len() - rest.len(), entry));
        }
    }
}

/// Whether a collection of this size may stay packed.
pub fn fits(entries: usize, bytes: usize) -> bool {
    entries <= MAX_ENTRIES && bytes <= MAX_BYTES
}

/// Whether a large collection should be packed again. Half the limits apply, so that it does not keep changing form.
pub fn should_pack(entries: usize, bytes: usize) -> bool {
    entries <= MAX_ENTRIES / 2 && bytes <= MAX_BYTES / 2
}

/// Packs entries whose number and size `should_pack` has accepted.
pub fn pack<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Vec<u8> {
    let mut packed = Vec::new();
    for entry in entries {
        let fitted = insert(&mut packed, None, entry);
        debug_assert!(fitted);
    }
    packed
}

/// Inserts `entry` before the entry at `next`, or at the end. Returns false if the result would be too large.
pub fn insert(packed: &mut Vec<u8>, next: Option<Span>, entry: Entry) -> bool {
    if !fits(len(packed) + 1, packed.len() + entry.size()) {
        return false;
    }
    if packed.is_empty() {
        packed.push(0);
    }
    packed[0] += 1;
    let offset = next.map_or(packed.len(), |next| next.start);
    overwrite(packed, offset..offset, entry);
    true
}

/// Replaces the entry at `span`. Returns false if the result would be too large.
pub fn replace(packed: &mut Vec<u8>, span: Span, entry: Entry) -> bool {
    let has_room = packed.len() - span.len() + entry.size() <= MAX_BYTES;
    if has_room {
        overwrite(packed, span, entry);
    }
    has_room
}

/// Removes the entries at these indexes, which must exist.
pub fn remove_ranks(packed: &mut Vec<u8>, ranks: Range<usize>) {
    let mut sizes = entries(packed).map(Entry::size);
    let start = 1 + sizes.by_ref().take(ranks.start).sum::<usize>();
    let end = start + sizes.take(ranks.len()).sum::<usize>();
    remove(packed, start..end, ranks.len());
}

/// Returns whether there was an entry with this key.
pub fn remove_key(packed: &mut Vec<u8>, key: &[u8]) -> bool {
    let span = find(packed, |entry| entry.has_key(key)).map(|(span, _)| span);
    span.map(|span| remove(packed, span, 1)).is_some()
}

pub fn remove(packed: &mut Vec<u8>, span: Span, count: usize) {
    packed.drain(span);
    packed[0] -= count as u8;
    if packed[0] == 0 {
        packed.clear();
    }
}

fn overwrite(packed: &mut Vec<u8>, span: Span, entry: Entry) {
    let (old_len, end) = (packed.len(), span.start + entry.size());
    if end != span.end {
        let new_len = old_len - span.end + end;
        packed.resize(old_len.max(new_len), 0);
        packed.copy_within(span.end..old_len, end);
        packed.truncate(new_len);
    }
    entry.write(&mut packed[span.start..]);
}
