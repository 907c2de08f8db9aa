//! A change set as the Redis commands that have the same effects, which is what replicas are sent.
//!
//! None of them depends on the time or on chance. Redis has no command for memcached's flags, so they follow the key's
//! command as the argument of a `PING`, which Larder reads and Redis ignores.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::command_buffer::{self, CommandBuffer, KeyWriter};
use crate::config::DumpTarget;
use crate::disk::CatalogKind;
use crate::memory::{Attributes, Budget, Database};
use crate::rdb;
use crate::time::Deadline;
use crate::values::{Hash, ValueRef};

/// What the argument of a `PING` starts with if it holds the flags of the previous command's key.
pub const FLAGS_PREFIX: &str = "larder-flags ";

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

pub struct ReplicaCommands {
    /// This is `None` only while a collection's journal has it.
    buffer: Option<Box<CommandBuffer>>,
    /// The databases of the first and the last command that uses one.
    databases: Option<(Database, Database)>,
}

/// Recording.
impl ReplicaCommands {
    pub fn new(budget: &Arc<Budget>) -> ReplicaCommands {
        let (mut buffer, budget) = (Box::<CommandBuffer>::default(), Arc::clone(budget));
        // Growing may copy the buffer, so all of the new size has to fit beside the old.
        buffer.set_growth_check(Box::new(move |size, _| {
            size <= budget.limits().max_quota() && budget.fits_in_margin(size)
        }));
        ReplicaCommands { buffer: Some(buffer), databases: None }
    }

    #[inline(always)]
    fn buffer(&mut self) -> &mut CommandBuffer {
        self.buffer.as_mut().expect("edits do not nest")
    }

    #[inline(always)]
    fn in_database(&mut self, database: Database) -> &mut CommandBuffer {
        let (first, last) = self.databases.unwrap_or((database, database));
        self.databases = Some((first, database));
        if last != database {
            self.buffer().push(&[b"SELECT", decimal(database.number()).as_slice()]);
        }
        self.buffer()
    }

    #[inline(always)]
    pub fn push(&mut self, database: Database, words: &[&[u8]]) {
        self.in_database(database).push(words);
    }

    /// For a command that is the same in every database.
    pub fn push_global(&mut self, words: &[&[u8]]) {
        self.buffer().push(words);
    }

    #[inline(always)]
    pub fn set(&mut self, database: Database, key: &[u8], value: &[u8], attributes: Attributes) {
        match attributes.deadline {
            None => self.push(database, &[b"SET", key, value]),
            Some(deadline) => self.push(database, &[b"SET", key, value, b"PXAT", &millis(deadline)]),
        }
        self.change_flags(0, attributes);
    }

    /// For `bytes` that are written at `offset` of a string which had the `old` attributes.
    pub fn patch(
        &mut self,
        database: Database,
        key: &[u8],
        (offset, bytes): (usize, &[u8]),
        old: Attributes,
        new: Attributes,
    ) {
        self.push(database, &[b"SETRANGE", key, &decimal(offset), bytes]);
        if old.deadline != new.deadline {
            self.set_deadline(database, key, new.deadline);
        }
        self.change_flags(0, new);
    }

    pub fn set_attributes(&mut self, database: Database, key: &[u8], old: Attributes, new: Attributes) {
        self.set_deadline(database, key, new.deadline);
        self.change_flags(old.packed_flags(), new);
    }

    fn set_deadline(&mut self, database: Database, key: &[u8], deadline: Option<Deadline>) {
        match deadline {
            None => self.push(database, &[b"PERSIST", key]),
            Some(deadline) => self.push(database, &[b"PEXPIREAT", key, &millis(deadline)]),
        }
    }

    /// `left` is what the previous command leaves the flags as.
    #[inline(always)]
    fn change_flags(&mut self, left: u64, new: Attributes) {
        if new.packed_flags() != left {
            let mut text = SmallVec::<[u8; 40]>::from_slice(FLAGS_PREFIX.as_bytes());
            text.extend_from_slice(&decimal(new.packed_flags()));
            self.push_global(&[b"PING", &text]);
        }
    }

    /// For a whole value, which takes at most `size` in a dump.
    pub fn restore(
        &mut self,
        database: Database,
        key: &[u8],
        (value, size): (ValueRef, usize),
        attributes: Attributes,
        target: DumpTarget,
    ) {
        let deadline = millis(attributes.deadline.unwrap_or(Deadline(0)));
        // Redis and Valkey each refuse the other's payload for a hash with deadlines, so those follow as commands.
        let hash = value.view::<Hash>().ok().filter(|hash| hash.has_deadlines());
        // Any other value goes whole, even if only some replicas can read it. They all get the same stream.
        let target = if hash.is_some() { DumpTarget::Redis70 } else { rdb::lossless_target(value, target) };
        let write = |out: &mut Vec<u8>| rdb::payload::write(out, value, target);
        self.in_database(database).push_with(&[b"RESTORE", key, &deadline], size, write, &[b"REPLACE", b"ABSTTL"]);
        if let Some(hash) = hash {
            let mut out = KeyWriter::new(self.lend(database).0, key);
            hash.replicate_deadlines(&mut out);
            self.take_back(out.finish());
        }
    }

    /// For a value that goes from one key to another. A move changes either the database or the name, and not both.
    pub fn transfer(&mut self, (database, key): (Database, &[u8]), to: (Database, &[u8]), is_move: bool) {
        let number = decimal(to.0.number());
        match is_move {
            true if to.0 == database => self.push(database, &[b"RENAME", key, to.1]),
            true => self.push(database, &[b"MOVE", key, &number]),
            false => self.push(database, &[b"COPY", key, to.1, b"DB", &number, b"REPLACE"]),
        }
    }

    pub fn flush(&mut self, only: Option<Database>) {
        match only {
            Some(database) => self.push(database, &[b"FLUSHDB"]),
            None => self.push_global(&[b"FLUSHALL"]),
        }
    }

    pub fn swap(&mut self, first: Database, second: Database) {
        self.push_global(&[b"SWAPDB", &decimal(first.number()), &decimal(second.number())]);
    }

    pub fn add_to_catalog(&mut self, kind: CatalogKind, body: &[u8]) {
        match kind {
            CatalogKind::Library => self.push_global(&[b"FUNCTION", b"LOAD", b"REPLACE", body]),
        }
    }

    pub fn remove_from_catalog(&mut self, kind: CatalogKind, name: &[u8]) {
        match kind {
            CatalogKind::Library => self.push_global(&[b"FUNCTION", b"DELETE", name]),
        }
    }

    pub fn clear_catalog(&mut self, kind: CatalogKind) {
        match kind {
            CatalogKind::Library => self.push_global(&[b"FUNCTION", b"FLUSH"]),
        }
    }

    /// Takes the buffer out for a collection's journal, with the position to go back to if the edit comes to nothing.
    pub fn lend(&mut self, database: Database) -> (Box<CommandBuffer>, command_buffer::Mark) {
        let mark = self.in_database(database).mark();
        (self.buffer.take().expect("edits do not nest"), mark)
    }

    pub fn take_back(&mut self, buffer: Box<CommandBuffer>) {
        self.buffer = Some(buffer);
    }

    pub fn truncate(&mut self, mark: command_buffer::Mark) {
        self.buffer().truncate(mark);
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.databases = None;
        self.buffer().clear();
    }
}

/// Consuming.
impl ReplicaCommands {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.databases.is_none() && self.buffer.as_ref().is_none_or(|buffer| buffer.is_empty())
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |buffer| buffer.bytes())
    }

    /// Whether there was no memory for some commands, so that replicas cannot be told what changed.
    #[inline(always)]
    pub fn has_overflowed(&self) -> bool {
        self.buffer.as_ref().is_some_and(|buffer| buffer.has_overflowed())
    }

    /// What goes before and after the bytes in a stream that has `selected` that database, and what it then selects.
    #[inline(always)]
    pub fn frame(&self, selected: Database) -> (SmallVec<[u8; 48]>, &'static [u8], Database) {
        let ((first, last), mut before) = (self.databases.unwrap_or((selected, selected)), SmallVec::new());
        if first != selected {
            before.extend_from_slice(&command_buffer::select(first.number()));
        }
        if self.buffer.as_ref().is_none_or(|buffer| buffer.count() == 1) {
            return (before, &[], last);
        }
        before.extend_from_slice(MULTI);
        (before, EXEC, last)
    }

    pub fn take_bytes(&mut self) -> Vec<u8> {
        self.buffer().take()
    }
}

fn decimal(number: impl itoa::Integer) -> SmallVec<[u8; 24]> {
    SmallVec::from_slice(itoa::Buffer::new().format(number).as_bytes())
}

fn millis(deadline: Deadline) -> SmallVec<[u8; 24]> {
    decimal(deadline.0.min(i64::MAX.cast_unsigned()))
}
