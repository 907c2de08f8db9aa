//! The large form of a hash: a table of its fields, and an index of those that have a deadline.

use super::packed;
use crate::number::varint;
use crate::time::{Deadline, Time};
use crate::values::entry::Entry;
use crate::values::keyed::{Keyed, REMOVE, STORE, save_element};
use crate::values::pages::{self, Output, SharedStore};
use crate::values::table::Table;
use crate::values::{
    Collection, Direction, FieldDeadlines, Kind, Large, Malformed, Paged, Sizes, SortedSet, UndoLog, View,
};

/// The journal step that changes a field's deadline. Its fields are the field's name and, unless the deadline is
/// removed, the deadline as a varint. A `STORE` step removes the deadline too.
const SET_DEADLINE: u8 = 2;

#[derive(Clone, Default)]
pub struct Hash {
    fields: Table,
    /// It is `None` if no field has a deadline.
    deadlines: Option<Box<DeadlineIndex>>,
}

#[derive(Clone, Default)]
struct DeadlineIndex {
    /// The fields that have a deadline, which is their score.
    fields: SortedSet,
    /// The earliest deadline and the latest. Expiry asks for them when it cannot wait for the disk.
    span: [u64; 2],
}

impl DeadlineIndex {
    /// Call this when a field has gained or lost a deadline. The ends are read only if they may have changed.
    fn update_span(&mut self, removed: Option<f64>, added: Option<f64>) {
        let len = View::Large(&self.fields).len();
        for (end, rank) in self.span.iter_mut().zip([0, len.saturating_sub(1)]) {
            if len == 1 || removed == Some(*end as f64) {
                let found = View::Large(&self.fields).range(rank..rank + 1, Direction::Ascending).next();
                *end = found.map_or(*end, |(_, score)| score as u64);
            }
        }
        added.inspect(|&added| self.span = [self.span[0].min(added as u64), self.span[1].max(added as u64)]);
    }
}

/// Gives `emit` the step that changes a field's deadline.
pub fn deadline_step<T>(field: &[u8], deadline: Option<Deadline>, emit: impl FnOnce(u8, &[&[u8]]) -> T) -> T {
    match deadline {
        Some(deadline) => emit(SET_DEADLINE, &[field, &varint::encode(deadline.0)]),
        None => emit(SET_DEADLINE, &[field]),
    }
}

impl Hash {
    /// Stores `entry` without a deadline, and returns whether its field is new.
    pub(super) fn store(&mut self, entry: Entry) -> bool {
        self.clear_deadline(entry.key) && self.fields.store(entry)
    }

    /// The field must exist.
    pub(super) fn set_deadline(&mut self, field: &[u8], deadline: Option<Deadline>) {
        // The caller has read the field's block, and no change to the fields will make them give it up.
        self.fields.relieve();
        let Some(deadline) = deadline else {
            self.clear_deadline(field);
            return;
        };
        // No deadline is so late that a double would round it.
        let (index, score) = (self.deadlines.get_or_insert_default(), deadline.0 as f64);
        let removed = index.fields.set(field, score);
        if !pages::has_faulted() {
            index.update_span(removed, Some(score));
        }
    }

    /// Returns false after a fault.
    #[inline]
    fn clear_deadline(&mut self, field: &[u8]) -> bool {
        self.deadlines.is_none() || self.remove_from_index(field)
    }

    fn remove_from_index(&mut self, field: &[u8]) -> bool {
        if self.fields.is_partial() {
            self.read_blocks_of(field);
        }
        let removed = self.index().and_then(|index| index.score(field)).filter(|_| !pages::has_faulted());
        self.deadlines.take_if(|index| {
            if removed.is_some() && index.fields.remove_key(field) {
                index.update_span(removed, None);
            }
            index.fields.should_delete_key()
        });
        !pages::has_faulted()
    }

    #[inline]
    pub(super) fn index(&self) -> Option<View<'_, SortedSet>> {
        self.deadlines.as_ref().map(|index| View::Large(&index.fields))
    }

    #[inline]
    pub(super) fn deadline_of(&self, field: &[u8]) -> Option<Deadline> {
        self.index()?.score(field).map(|score| Deadline(score as u64))
    }

    /// The fields that have a deadline, earliest first, from the one at index `rank`.
    pub(super) fn deadlines_from(&self, rank: usize) -> impl Iterator<Item = (&[u8], Deadline)> {
        let scored =
            self.index().into_iter().flat_map(move |index| index.range(rank..usize::MAX, Direction::Ascending));
        scored.map(|(field, score)| (field, Deadline(score as u64)))
    }

    pub(super) fn count_expired(&self, now: Time) -> usize {
        let now = now.millis() as f64;
        let due = self.deadlines.as_ref().filter(|index| (index.span[0] as f64) < now);
        due.map_or(0, |index| index.fields.count_below(now, |score| score < now))
    }

    pub(super) fn index_footprint(&self) -> usize {
        self.deadlines.as_ref().map_or(0, |index| index.fields.footprint())
    }
}

impl Collection for Hash {
    const KIND: Kind = Kind::Hash;

    fn decode(input: &mut &[u8], store: &SharedStore) -> Option<Hash> {
        let mut hash = Hash { fields: Table::decode(input, store)?, deadlines: None };
        if *input.split_off_first()? != 0 {
            let span = [varint::take(input)?, varint::take(input)?];
            let index = DeadlineIndex { span, fields: SortedSet::decode(input, store)? };
            let is_valid = (1..=hash.fields.len()).contains(&View::Large(&index.fields).len());
            hash.deadlines =
                Some((is_valid && span[0].max(span[1]) <= FieldDeadlines::MAX.0).then(|| Box::new(index))?);
        }
        Some(hash)
    }

    #[inline]
    fn packed_field_deadlines(bytes: &[u8]) -> Option<FieldDeadlines> {
        if packed::has_deadlines(bytes) { packed::summary(bytes) } else { None }
    }
}

impl Keyed for Hash {
    const REMOVE_COMMAND: &[u8] = b"HDEL";

    type Element<'a> = (&'a [u8], &'a [u8]);

    fn element(entry: Entry<'_>) -> Self::Element<'_> {
        (entry.key, entry.value)
    }

    fn table(&self) -> &Table {
        &self.fields
    }

    fn unpack(bytes: &[u8]) -> Self {
        let mut hash = Hash { fields: Table::unpack(packed::without_prefix(bytes)), deadlines: None };
        packed::deadlines(bytes).for_each(|(field, deadline)| hash.set_deadline(field, Some(deadline)));
        hash
    }

    fn pack(&self) -> Vec<u8> {
        packed::pack(self.fields.iter(), self.fields.iter().map(|entry| self.deadline_of(entry.key)))
    }

    fn remove_key(&mut self, field: &[u8]) -> bool {
        self.clear_deadline(field) && self.fields.remove(field, |_| {})
    }

    fn read_blocks_of(&self, field: &[u8]) {
        self.fields.get(field);
        self.deadlines.as_ref().inspect(|index| index.fields.read_blocks_of(field));
    }

    #[inline]
    fn packed_entries(bytes: &[u8]) -> &[u8] {
        packed::without_prefix(bytes)
    }

    fn remove_packed(bytes: &mut Vec<u8>, field: &[u8]) -> bool {
        packed::remove(bytes, field)
    }

    fn save(&self, log: &mut UndoLog, field: &[u8], value: Option<&[u8]>) -> bool {
        // Undo steps are applied newest first, so this puts the value back and then its deadline.
        let deadline = self.deadline_of(field);
        (deadline.is_none() || deadline_step(field, deadline, |operation, fields| log.push(operation, fields)))
            && save_element::<Hash>(log, field, value)
    }

    #[inline]
    fn has_expired(hash: View<Hash>, field: &[u8], now: Time) -> bool {
        hash.deadline(field).is_some_and(|deadline| deadline.has_passed(now))
    }

    #[inline]
    fn expired_len(hash: View<Hash>, now: Time) -> usize {
        if hash.has_deadlines() { hash.count_expired(now) } else { 0 }
    }
}

impl Large for Hash {
    fn footprint(&self) -> usize {
        self.fields.footprint() + self.index_footprint()
    }

    #[inline]
    fn sizes(&self) -> Sizes {
        self.fields.sizes() + self.deadlines.as_ref().map(|index| index.fields.sizes()).unwrap_or_default()
    }

    fn should_delete_key(&self) -> bool {
        self.fields.len() == 0
    }

    fn field_deadlines(&self) -> Option<FieldDeadlines> {
        let (count, [first, last]) = (self.index()?.len(), self.deadlines.as_ref()?.span.map(Deadline));
        Some(FieldDeadlines { first, last: (count == self.fields.len()).then_some(last), count })
    }

    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut dyn Paged)) {
        visit(self.fields.paged());
        self.deadlines.iter_mut().for_each(|index| index.fields.for_each_tree(visit));
    }

    fn encode(&self, out: Output) {
        self.fields.encode(out);
        out(&[u8::from(self.deadlines.is_some())]);
        if let Some(index) = &self.deadlines {
            index.span.iter().for_each(|&end| out(&varint::encode(end)));
            index.fields.encode(out);
        }
    }

    fn replay(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        match (operation, fields) {
            (STORE, &[key, value]) => drop(self.store(Entry { key, value })),
            (REMOVE, &[field]) if self.remove_key(field) => {}
            (SET_DEADLINE, &[field]) if self.fields.get(field).is_some() => self.set_deadline(field, None),
            (SET_DEADLINE, &[field, mut millis]) if self.fields.get(field).is_some() => {
                let deadline = varint::take(&mut millis).map(Deadline).filter(|&it| it <= FieldDeadlines::MAX);
                self.set_deadline(field, Some(deadline.ok_or(Malformed)?));
            }
            _ => return Err(Malformed),
        }
        Ok(())
    }
}
