//! The packed form of a hash. If no field has a deadline, it is just the entries, as `values/packed.rs` has them.
//!
//! Otherwise the entries follow a prefix: a zero byte, the number of fields, and a slot for each field's deadline.
//! The entries start with their number too, which is never zero, so the first byte tells the two forms apart.

use smallvec::SmallVec;

use crate::number::little_endian;
use crate::time::Deadline;
use crate::values::entry::Entry;
use crate::values::{FieldDeadlines, packed};

/// A deadline, lowest byte first.
type Slot = [u8; 6];
type Slots = SmallVec<[Slot; packed::MAX_ENTRIES]>;

const NO_DEADLINE: Slot = [u8::MAX; 6];
const HAS_PREFIX: u8 = 0;

/// The most that deadlines add to a packed hash.
pub const MAX_PREFIX: usize = 2 + packed::MAX_ENTRIES * size_of::<Slot>();

fn encode(deadline: Option<Deadline>) -> Slot {
    deadline.map_or(NO_DEADLINE, |deadline| std::array::from_fn(|byte| deadline.0.to_le_bytes()[byte]))
}

fn decode(slot: &Slot) -> Option<Deadline> {
    (*slot != NO_DEADLINE).then(|| Deadline(little_endian::unsigned(slot)))
}

/// Returns the slots and the entries, or `None` if the prefix is cut off.
#[inline]
fn try_split(bytes: &[u8]) -> Option<(&[Slot], &[u8])> {
    let [HAS_PREFIX, count, rest @ ..] = bytes else { return Some((&[], bytes)) };
    let (slots, entries) = rest.split_at_checked(usize::from(*count) * size_of::<Slot>())?;
    Some((slots.as_chunks().0, entries))
}

#[inline]
fn split(bytes: &[u8]) -> (&[Slot], &[u8]) {
    try_split(bytes).expect("a whole prefix was written here")
}

#[inline]
pub fn has_deadlines(bytes: &[u8]) -> bool {
    bytes.first() == Some(&HAS_PREFIX)
}

#[inline]
pub fn without_prefix(bytes: &[u8]) -> &[u8] {
    split(bytes).1
}

pub fn is_valid(bytes: &[u8]) -> bool {
    let Some((slots, entries)) = try_split(bytes) else { return false };
    let latest = slots.iter().filter_map(decode).max();
    let has_valid_slots = slots.len() == packed::len(entries) && latest.is_some_and(|it| it <= FieldDeadlines::MAX);
    packed::is_valid(entries, |_| true) && (has_valid_slots || !has_deadlines(bytes))
}

/// The fields that have a deadline.
pub fn deadlines(bytes: &[u8]) -> impl Iterator<Item = (&[u8], Deadline)> {
    let (slots, entries) = split(bytes);
    slots.iter().zip(packed::entries(entries)).filter_map(|(slot, entry)| Some((entry.key, decode(slot)?)))
}

pub fn summary(bytes: &[u8]) -> Option<FieldDeadlines> {
    let slots = split(bytes).0;
    let (first, last, count) = (slots.iter().filter_map(decode))
        .fold((Deadline::NEVER, Deadline(0), 0), |(first, last, count), it| (it.min(first), it.max(last), count + 1));
    (count > 0).then_some(FieldDeadlines { first, last: (count == slots.len()).then_some(last), count })
}

/// Stores `entry` without a deadline and returns whether its field is new, or `None` if the hash would outgrow its form.
#[inline]
pub fn store(bytes: &mut Vec<u8>, entry: Entry) -> Option<bool> {
    if !has_deadlines(bytes) {
        return store_entry(bytes, entry);
    }
    edit_apart(bytes, entry.key, &|entries, slots, rank| {
        let is_new = store_entry(entries, entry)?;
        match rank {
            Some(rank) => slots[rank] = NO_DEADLINE,
            None => slots.push(NO_DEADLINE),
        }
        Some(is_new)
    })
}

fn store_entry(entries: &mut Vec<u8>, entry: Entry) -> Option<bool> {
    match packed::find(entries, |old| old.has_key(entry.key)) {
        Some((_, old)) if old.value == entry.value => Some(false),
        Some((span, _)) => packed::replace(entries, span, entry).then_some(false),
        None => packed::insert(entries, None, entry).then_some(true),
    }
}

/// Returns whether there was such a field.
#[inline]
pub fn remove(bytes: &mut Vec<u8>, field: &[u8]) -> bool {
    if !has_deadlines(bytes) {
        return packed::remove_key(bytes, field);
    }
    edit_apart(bytes, field, &|entries, slots, rank| {
        rank.map(|rank| slots.remove(rank)).is_some() && packed::remove_key(entries, field)
    })
}

/// Does nothing if there is no such field.
pub fn set_deadline(bytes: &mut Vec<u8>, field: &[u8], deadline: Option<Deadline>) {
    edit_apart(bytes, field, &|_, slots, rank| rank.map(|rank| slots[rank] = encode(deadline)));
}

/// Packs entries whose number and size `should_pack` has accepted, with their deadlines in the same order.
pub fn pack<'a>(
    entries: impl Iterator<Item = Entry<'a>>,
    deadlines: impl Iterator<Item = Option<Deadline>>,
) -> Vec<u8> {
    let mut bytes = packed::pack(entries);
    add_prefix(&mut bytes, &Slots::from_iter(deadlines.map(encode)));
    bytes
}

/// Changes the entries and their slots, given the index of one field if the hash has it.
type Edit<'a, T> = &'a dyn Fn(&mut Vec<u8>, &mut Slots, Option<usize>) -> T;

/// Takes the prefix off for the time of `edit`, and puts it back if any field then has a deadline.
#[inline(never)]
fn edit_apart<T>(bytes: &mut Vec<u8>, field: &[u8], edit: Edit<T>) -> T {
    let (slots, entries) = split(bytes);
    let (mut slots, rank) = (Slots::from_slice(slots), packed::entries(entries).position(|it| it.has_key(field)));
    slots.resize(packed::len(entries), NO_DEADLINE);
    bytes.drain(..bytes.len() - entries.len());
    let result = edit(bytes, &mut slots, rank);
    add_prefix(bytes, &slots);
    result
}

fn add_prefix(entries: &mut Vec<u8>, slots: &[Slot]) {
    if slots.iter().any(|&slot| slot != NO_DEADLINE) {
        entries.splice(..0, [HAS_PREFIX, slots.len() as u8].into_iter().chain(slots.as_flattened().iter().copied()));
    }
}
