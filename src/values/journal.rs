//! What an edit did to a collection, as steps that can be replayed.

use super::{Large, Malformed, UndoLog};
use crate::number::varint;

/// A step is an operation byte, a count of fields, and each field behind its length.
#[derive(Default)]
pub struct Journal {
    changed: bool,
    steps: Option<Vec<u8>>,
    undo: Option<Box<UndoLog>>,
    /// The large form that the undo log's steps apply to, if the collection has left it.
    retired: Option<Box<dyn Large>>,
}

impl Journal {
    /// The operation and the count, for a step with few fields.
    pub(super) const STEP_HEAD: usize = 2;

    /// A journal that appends to `steps`. The default one only notes that something changed.
    pub fn keeping(steps: Vec<u8>) -> Self {
        Journal { steps: Some(steps), ..Journal::default() }
    }

    /// From now on, each change to the large form is preceded by the steps that take it back.
    pub fn lend_undo_log(&mut self, log: Box<UndoLog>) {
        self.undo = Some(log);
    }

    pub fn take_undo_log(&mut self) -> Option<Box<UndoLog>> {
        self.undo.take()
    }

    pub fn take_retired(&mut self) -> Option<Box<dyn Large>> {
        self.retired.take()
    }

    #[inline]
    pub(super) fn undo_log(&mut self) -> Option<&mut UndoLog> {
        self.undo.as_deref_mut().filter(|_| self.retired.is_none())
    }

    /// Lets `save` write to the undo log if there is one. Tells whether the change may go ahead.
    #[inline]
    pub(super) fn save(&mut self, save: impl FnOnce(&mut UndoLog) -> bool) -> bool {
        self.undo_log().is_none_or(save)
    }

    pub(super) fn retire(&mut self, large: Box<dyn Large>) {
        if self.undo_log().is_some() {
            self.retired = Some(large);
        }
    }

    #[inline]
    pub fn record(&mut self, operation: u8, fields: &[&[u8]]) {
        self.changed = true;
        if let Some(steps) = &mut self.steps {
            Self::encode(operation, fields, |bytes| steps.extend_from_slice(bytes));
        }
    }

    /// Like `record`, for steps that take work to put together: `describe` runs only if they are kept.
    #[inline]
    pub fn record_with(&mut self, describe: impl FnOnce(&mut dyn FnMut(u8, &[&[u8]]))) {
        self.changed = true;
        if self.steps.is_some() {
            describe(&mut |operation, fields| self.record(operation, fields));
        }
    }

    pub fn changed(&self) -> bool {
        self.changed
    }

    #[inline]
    pub fn into_steps(self) -> Option<Vec<u8>> {
        self.steps
    }

    #[inline]
    pub fn encode(operation: u8, fields: &[&[u8]], mut write: impl FnMut(&[u8])) {
        write(&[operation]);
        varint::emit(fields.len() as u64, |byte| write(&[byte]));
        for field in fields {
            varint::emit(field.len() as u64, |byte| write(&[byte]));
            write(field);
        }
    }

    /// The length of what `encode` writes.
    #[inline]
    pub fn size(fields: &[&[u8]]) -> usize {
        let texts: usize = fields.iter().map(|field| varint::size(field.len() as u64) + field.len()).sum();
        1 + varint::size(fields.len() as u64) + texts
    }

    /// Calls `apply` for each step in `steps`.
    pub fn decode(
        mut steps: &[u8],
        mut apply: impl FnMut(u8, &[&[u8]]) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        let mut fields = Vec::new();
        while let Some(&operation) = steps.split_off_first() {
            fields.clear();
            for _ in 0..varint::take(&mut steps).ok_or(Malformed)? {
                fields.push(varint::take_bytes(&mut steps).ok_or(Malformed)?);
            }
            apply(operation, &fields)?;
        }
        Ok(())
    }
}
