//! The large form of a hash: a table of its fields, and an index of those that have a deadline.

use super::packed;
use crate::number::varint;
use crate::time::{Deadline, Time};
use crate::values::entry::Entry;
use crate::values::keyed::{Keyed, REMOVE, STORE, save_element};
use crate::values::table::Table;
use crate::values::{
    Collection, Direction, FieldDeadlines, Kind, Large, Malformed, SortedSet, UndoLog, View, step_codec,
};

/// The journal step that changes a field's deadline. Its fields are the field's name and, unless the deadline is
/// removed, the deadline as a varint. A `STORE` step removes the deadline too.
const SET_DEADLINE: u8 = 2;

#[derive(Clone, Default)]
pub struct Hash {
    fields: Table,
    /// The fields that have a deadline, which is their score. It is `None` if there are none.
    deadlines: Option<Box<SortedSet>>,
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
        self.clear_deadline(entry.key);
        self.fields.store(entry)
    }

    /// The field must exist.
    pub(super) fn set_deadline(&mut self, field: &[u8], deadline: Option<Deadline>) {
        match deadline {
            // No deadline is so late that a double would round it.
            Some(deadline) => drop(self.deadlines.get_or_insert_default().set(field, deadline.0 as f64)),
            None => self.clear_deadline(field),
        }
    }

    #[inline]
    fn clear_deadline(&mut self, field: &[u8]) {
        self.deadlines.take_if(|index| index.remove_key(field) && index.should_delete_key());
    }

    #[inline]
    pub(super) fn index(&self) -> Option<View<'_, SortedSet>> {
        self.deadlines.as_deref().map(View::Large)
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
        self.deadlines.as_ref().map_or(0, |index| index.count_below(now, |score| score < now))
    }

    pub(super) fn index_footprint(&self) -> usize {
        self.deadlines.as_ref().map_or(0, |index| index.footprint())
    }
}

impl Collection for Hash {
    const KIND: Kind = Kind::Hash;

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
        self.clear_deadline(field);
        self.fields.remove(field, |_| {})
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

    fn logged_bytes(&self) -> usize {
        // The extra byte is the length of an empty value, which a step encodes and an entry omits.
        let fields = self.fields.entry_bytes() + self.fields.len() * (step_codec::HEADER + 1);
        fields + self.deadlines.as_ref().map_or(0, |index| index.logged_bytes())
    }

    fn should_delete_key(&self) -> bool {
        self.fields.len() == 0
    }

    fn field_deadlines(&self) -> Option<FieldDeadlines> {
        let (count, at) = (self.index()?.len(), |rank| self.deadlines_from(rank).next().map(|(_, deadline)| deadline));
        let last = if count == self.fields.len() { at(count - 1) } else { None };
        Some(FieldDeadlines { first: at(0)?, last, count })
    }

    fn emit_steps(&self, step: &mut dyn FnMut(u8, &[&[u8]])) {
        self.fields.iter().for_each(|entry| step(STORE, &[entry.key, entry.value]));
        self.deadlines_from(0).for_each(|(field, deadline)| deadline_step(field, Some(deadline), &mut *step));
    }

    fn replay(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        match (operation, fields) {
            (STORE, &[key, value]) => drop(self.store(Entry { key, value })),
            (REMOVE, &[field]) if self.remove_key(field) => {}
            (SET_DEADLINE, &[field]) if self.fields.get(field).is_some() => self.clear_deadline(field),
            (SET_DEADLINE, &[field, mut millis]) if self.fields.get(field).is_some() => {
                let deadline = varint::take(&mut millis).map(Deadline).filter(|&it| it <= FieldDeadlines::MAX);
                self.set_deadline(field, Some(deadline.ok_or(Malformed)?));
            }
            _ => return Err(Malformed),
        }
        Ok(())
    }
}
