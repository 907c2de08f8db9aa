//! Hashes: fields with values, and perhaps with deadlines. A packed hash keeps its fields in insertion order.
//!
//! A [`View`] has every field that is stored. Commands read through [`Live`], which leaves out the expired ones.

mod large;
mod packed;

use either::Either;

use super::entry::Entry;
use super::keyed::{Keyed, STORE};
use super::{Editor, FieldDeadlines, Form, Live, View, max_growth};
use crate::command_buffer::KeyWriter;
use crate::number::decimal;
use crate::time::{Deadline, Time};
pub use large::Hash;
use large::deadline_step;
pub(super) use packed::is_valid;

impl<'a> View<'a, Hash> {
    #[inline]
    pub fn has_deadlines(self) -> bool {
        match self {
            View::Packed(bytes) => packed::has_deadlines(bytes),
            View::Large(large) => large.index().is_some(),
        }
    }

    #[inline]
    pub fn deadline(self, field: &[u8]) -> Option<Deadline> {
        match self {
            _ if !self.has_deadlines() => None,
            View::Packed(bytes) => packed::deadlines(bytes).find(|&(name, _)| name == field).map(|(_, it)| it),
            View::Large(large) => large.deadline_of(field),
        }
    }

    /// The fields that have a deadline.
    pub fn deadlines(self) -> impl Iterator<Item = (&'a [u8], Deadline)> {
        match self {
            View::Packed(bytes) => Either::Left(packed::deadlines(bytes)),
            View::Large(large) => Either::Right(large.deadlines_from(0)),
        }
    }

    /// The fields whose deadlines have passed. In a large hash they are found without a look at any other.
    pub fn expired(self, now: Time) -> impl Iterator<Item = &'a [u8]> {
        let expired = self.deadlines().filter(move |(_, deadline)| deadline.has_passed(now));
        expired.take(self.count_expired(now)).map(|(field, _)| field)
    }

    fn count_expired(self, now: Time) -> usize {
        match self {
            View::Packed(bytes) => packed::deadlines(bytes).filter(|(_, deadline)| deadline.has_passed(now)).count(),
            View::Large(large) => large.count_expired(now),
        }
    }

    /// An upper bound on how much the hash grows if these fields get a deadline.
    pub fn max_growth_by_deadlines(self, fields: &[&[u8]]) -> usize {
        let View::Large(large) = self else { return packed::MAX_PREFIX };
        // The index has each name twice, in blocks that may be half full.
        let names: usize = fields.iter().map(|field| 4 * (field.len() + 16)).sum();
        max_growth(large.index_footprint(), fields.len()) + names
    }

    /// Adds the commands that give a copy of the hash its deadlines.
    pub fn replicate_deadlines(self, out: &mut KeyWriter) {
        self.deadlines().for_each(|(field, deadline)| replicate_deadline(out, field, Some(deadline)));
    }
}

impl<'a> Live<'a, Hash> {
    #[inline]
    pub fn get(self, field: &[u8]) -> Option<&'a [u8]> {
        self.value(field)
    }

    /// Returns `None` if there is no such field, and `Some(None)` if it has no deadline.
    pub fn deadline(self, field: &[u8]) -> Option<Option<Deadline>> {
        self.contains(field).then(|| self.stored().deadline(field))
    }

    /// The earliest deadline that has yet to pass.
    pub fn next_deadline(self) -> Option<Deadline> {
        match self.stored() {
            View::Packed(bytes) => {
                packed::deadlines(bytes).map(|(_, it)| it).filter(|it| !it.has_passed(self.now())).min()
            }
            View::Large(large) => large.deadlines_from(large.count_expired(self.now())).next().map(|(_, it)| it),
        }
    }
}

impl Editor<Hash> {
    /// Leaves the field without a deadline, and returns whether it is new. One that had expired counts as new.
    pub fn set(&mut self, field: &[u8], value: &[u8]) -> bool {
        if !self.save(field) {
            return false;
        }
        let (entry, had_expired) = (Entry { key: field, value }, Hash::has_expired(self.view(), field, self.now));
        let is_new = match &mut self.form {
            Form::Packed(bytes) => packed::store(bytes, entry),
            Form::Large(_) => None,
        };
        let is_new = is_new.unwrap_or_else(|| self.make_large().store(entry));
        // As in Redis, setting a field to the value that it already has still counts as a write, for example for WATCH.
        self.journal.record(STORE, &[field, value]);
        self.journal.replicate(|out| out.merge(b"HSET", &[], &[field, value], &[]));
        self.pack_if_small();
        is_new || had_expired
    }

    /// As `set`, but the field keeps any deadline that has yet to pass.
    pub fn update(&mut self, field: &[u8], value: &[u8]) {
        let deadline = self.view().deadline(field).filter(|deadline| !deadline.has_passed(self.now));
        self.set(field, value);
        if deadline.is_some() {
            self.set_deadline(field, deadline);
        }
    }

    /// Gives a field a deadline or removes its deadline, and returns whether it did either.
    pub fn set_deadline(&mut self, field: &[u8], deadline: Option<Deadline>) -> bool {
        let (old, deadline) = (self.view().deadline(field), deadline.map(|it| it.min(FieldDeadlines::MAX)));
        let can_change =
            old.map_or_else(|| deadline.is_some() && self.view().contains(field), |it| !it.has_passed(self.now));
        if !can_change {
            return false;
        }
        match &mut self.form {
            Form::Packed(bytes) => packed::set_deadline(bytes, field, deadline),
            Form::Large(large) => {
                if !self.journal.save(|log| deadline_step(field, old, |operation, fields| log.push(operation, fields)))
                {
                    return false;
                }
                large.set_deadline(field, deadline);
            }
        }
        deadline_step(field, deadline, |operation, fields| self.journal.record(operation, fields));
        self.journal.replicate(|out| replicate_deadline(out, field, deadline));
        true
    }
}

/// Redis has had these two commands since 7.4, and `HSETEX` only since 8.0.
fn replicate_deadline(out: &mut KeyWriter, field: &[u8], deadline: Option<Deadline>) {
    match deadline {
        Some(deadline) => out.merge_counted(b"HPEXPIREAT", &[&decimal::text(deadline.0), b"FIELDS"], field),
        None => out.merge_counted(b"HPERSIST", &[b"FIELDS"], field),
    }
}
