//! Records what an edit did to a collection, as steps that can be replayed. A step is an operation and its fields.
//!
//! For replicas it also records the edit as Redis commands.

use super::{Large, UndoLog, pages, step_codec};
use crate::command_buffer::{CommandBuffer, KeyWriter};

#[derive(Default)]
pub struct Journal {
    changed: bool,
    steps: Option<Vec<u8>>,
    commands: Option<KeyWriter>,
    /// While this is set, each change to the large form first writes the steps that reverse it here.
    pub undo: Option<Box<UndoLog>>,
    /// The large form that a rollback starts from, if the collection was packed during the edit.
    pub replaced: Option<Box<dyn Large>>,
    /// Whether the collection may fault, after which no change goes ahead.
    pub is_partial: bool,
}

impl Journal {
    /// Returns a journal that appends its steps to `steps`. The default journal only notes whether anything changed.
    pub fn recording(steps: Vec<u8>) -> Self {
        Journal { steps: Some(steps), ..Journal::default() }
    }

    #[inline]
    pub(super) fn undo_log(&mut self) -> Option<&mut UndoLog> {
        self.undo.as_deref_mut().filter(|_| self.replaced.is_none())
    }

    /// Calls `save` with the undo log, if there is one. Returns whether the change may go ahead.
    #[inline]
    pub(super) fn save(&mut self, save: impl FnOnce(&mut UndoLog) -> bool) -> bool {
        !self.has_faulted() && self.undo_log().is_none_or(save)
    }

    #[inline]
    pub(super) fn has_faulted(&self) -> bool {
        self.is_partial && pages::has_faulted()
    }

    pub(super) fn keep_replaced(&mut self, large: Box<dyn Large>) {
        if self.undo_log().is_some() || self.is_partial && self.replaced.is_none() {
            self.replaced = Some(large);
        }
    }

    #[inline]
    pub fn record(&mut self, operation: u8, fields: &[&[u8]]) {
        self.changed = true;
        if let Some(steps) = &mut self.steps {
            steps.reserve(step_codec::size(fields));
            step_codec::encode(operation, fields, |bytes| steps.extend_from_slice(bytes));
        }
    }

    /// Like `record`, for steps that are costly to build: `describe` runs only if the journal keeps steps.
    #[inline]
    pub fn record_with(&mut self, describe: impl FnOnce(&mut dyn FnMut(u8, &[&[u8]]))) {
        self.changed = true;
        if self.steps.is_some() {
            describe(&mut |operation, fields| self.record(operation, fields));
        }
    }

    /// From now on, each change appends to `buffer` the commands that make the same change to `key`.
    pub fn replicate_to(&mut self, buffer: Box<CommandBuffer>, key: &[u8]) {
        self.commands = Some(KeyWriter::new(buffer, key));
    }

    /// Gives back the buffer of `replicate_to`.
    #[inline]
    pub fn take_commands(&mut self) -> Option<Box<CommandBuffer>> {
        self.commands.take().map(KeyWriter::finish)
    }

    #[inline]
    pub(super) fn is_replicating(&self) -> bool {
        self.commands.is_some()
    }

    /// Lets `write` add the commands for a change, if they are wanted.
    #[inline]
    pub(super) fn replicate(&mut self, write: impl FnOnce(&mut KeyWriter)) {
        // Out of line, so that an edit without replicas pays only for the branch.
        #[inline(never)]
        fn call(write: impl FnOnce(&mut KeyWriter), out: &mut KeyWriter) {
            write(out);
        }
        if let Some(out) = &mut self.commands {
            call(write, out);
        }
    }

    pub fn changed(&self) -> bool {
        self.changed
    }

    #[inline]
    pub fn into_steps(self) -> Option<Vec<u8>> {
        self.steps
    }
}
