//! The handle through which a collection is changed. Each collection type adds its own operations to it.

use super::{Collection, Form, Journal, View};

/// A collection that is being changed, and the journal in which every change is recorded.
///
/// Once the journal's undo log has run out of memory, operations do nothing. The log's owner checks for that
/// afterwards, and rolls the whole edit back.
pub struct Editor<C> {
    pub(super) form: Form<C>,
    pub(super) journal: Journal,
}

impl<C: Collection> Editor<C> {
    pub fn open(form: Form<C>, journal: Journal) -> Self {
        Editor { form, journal }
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
