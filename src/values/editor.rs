//! The handle through which a collection is changed. Each collection type adds its own operations to it.

use super::{Collection, Form, Journal, View};
use crate::time::Time;

/// A collection that is being changed, and the journal in which every change is recorded.
///
/// Once the journal's undo log has run out of memory, operations do nothing. The log's owner checks for that
/// afterwards, and rolls the whole edit back.
pub struct Editor<C> {
    pub(super) form: Form<C>,
    pub(super) journal: Journal,
    /// A field of a hash counts as absent if its deadline had passed at this time.
    pub(super) now: Time,
}

impl<C: Collection> Editor<C> {
    pub fn open(form: Form<C>, journal: Journal) -> Self {
        Editor { form, journal, now: Time::default() }
    }

    /// Without this, no field of a hash counts as expired.
    #[inline]
    pub fn with_time(self, now: Time) -> Self {
        Editor { now, ..self }
    }

    /// Empties a hash that an edit has left with only expired fields, and returns how many those were.
    #[inline]
    pub fn clear_if_all_expired(&mut self) -> usize {
        match self.form.field_deadlines() {
            Some(deadlines) if deadlines.have_all_passed(self.now) && self.journal.changed() => {
                self.set_packed(Vec::new());
                self.journal.replicate(|out| out.push(&[b"DEL"], &[]));
                deadlines.count
            }
            _ => 0,
        }
    }

    pub fn close(self) -> (Form<C>, Journal) {
        (self.form, self.journal)
    }

    /// Marks the collection as changed, for a command that Redis treats as a write even when it alters nothing.
    pub fn count_as_changed(&mut self) {
        self.journal.record_with(|_no_steps| {});
    }

    pub(super) fn set_packed(&mut self, bytes: Vec<u8>) {
        if let Form::Large(large) = std::mem::replace(&mut self.form, Form::Packed(bytes)) {
            self.journal.keep_replaced(large);
        }
    }

    pub fn view(&self) -> View<'_, C> {
        match &self.form {
            Form::Packed(bytes) => View::Packed(bytes),
            Form::Large(large) => View::Large(large),
        }
    }
}

/// An empty collection that belongs to no key yet.
impl<C: Collection> Default for Editor<C> {
    fn default() -> Self {
        Editor::open(Form::Packed(Vec::new()), Journal::default())
    }
}
