//! A connection's `MULTI` state. Queued commands are packed into one buffer, which counts against the session's quota.

use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::table::{Flags, Row, Table};
use crate::clients::SessionQuota;
use crate::error::{Error, Result};
use crate::keyspace::{Database, WaitGuard};
use crate::time::Deadline;

/// Enough for a small transaction. A buffer of this size may be kept for the next transaction.
const INITIAL_CAPACITY: usize = 512;

/// How many words (command names and arguments) can be unpacked without allocating.
const INLINE_WORDS: usize = 48;

/// The most bytes that a word takes while `EXEC` runs: its slice, its command's entry, and the pins of a key.
const WORD_COST: usize = 64;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum MultiPhase {
    #[default]
    Closed,
    Open,
    /// A command could not be queued, so `EXEC` will run none.
    Aborted,
}

pub struct Watch {
    pub guard: WaitGuard,
    /// When the first watched key expires. That counts as a change even if nothing has removed the key yet.
    pub deadline: Deadline,
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.guard.client().status.watched_keys.store(0, Relaxed);
    }
}

#[derive(Default)]
pub struct MultiState {
    pub phase: MultiPhase,
    /// A small queue stays allocated for the next transaction.
    pub queue: Option<Box<MultiQueue>>,
    pub watch: Option<Box<Watch>>,
    /// The database of the last `SELECT` that a restricted user has queued. Rules judge the later commands in it.
    pub selected: Option<Database>,
}

impl MultiState {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.phase != MultiPhase::Closed
    }

    pub fn may_write(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.needs().may_write)
    }

    #[inline]
    pub fn enqueue(&mut self, row: &Row, args: &[&[u8]]) -> Result<()> {
        match &mut self.queue {
            _ if row.command.flags.contains(Flags::NO_MULTI) => {
                Err(Error::fixed("ERR Command not allowed inside a transaction"))
            }
            Some(queue) if self.phase == MultiPhase::Open => queue.push(row, args),
            _ => Ok(()),
        }
    }

    pub fn queued_rows<'t>(&self, table: &'t Table) -> impl Iterator<Item = &'t Row> {
        self.queue.iter().flat_map(|queue| queue.rows(table))
    }

    pub fn abort(&mut self) {
        if self.is_open() {
            self.phase = MultiPhase::Aborted;
            self.queue.iter_mut().for_each(|queue| queue.free_commands());
        }
    }

    #[inline]
    pub fn close(&mut self) {
        (self.phase, self.watch, self.selected) = (MultiPhase::Closed, None, None);
        self.queue.take_if(|queue| !queue.close());
    }
}

/// What the queued commands need together, so that `EXEC` can lock and reserve before it runs any.
#[derive(Clone, Copy)]
pub struct QueueNeeds {
    pub flags: Flags,
    pub may_write: bool,
    /// The size and the number of the arguments of the commands that may store more data.
    pub bytes: usize,
    pub elements: usize,
}

const NO_NEEDS: QueueNeeds = QueueNeeds { flags: Flags::empty(), may_write: false, bytes: 0, elements: 0 };

pub struct MultiQueue {
    /// For each command: its row number, its number of words, and then each word preceded by its length.
    packed: Vec<u8>,
    commands: usize,
    words: usize,
    needs: QueueNeeds,
    quota: SessionQuota,
}

#[derive(Default)]
pub struct UnpackedQueue<'a> {
    words: SmallVec<[&'a [u8]; INLINE_WORDS]>,
    /// Each command's row, and where its words start and end.
    commands: SmallVec<[[u32; 3]; INLINE_WORDS / 2]>,
}

impl<'a> UnpackedQueue<'a> {
    #[inline]
    pub fn iter(&self, table: &'static Table) -> impl ExactSizeIterator<Item = (&Row, &[&[u8]])> {
        let (rows, words) = (table.rows(), &self.words[..]);
        self.commands.iter().map(move |&[row, start, end]| (&rows[row as usize], &words[start as usize..end as usize]))
    }
}

impl MultiQueue {
    pub fn new(quota: SessionQuota) -> MultiQueue {
        MultiQueue { packed: Vec::new(), commands: 0, words: 0, needs: NO_NEEDS, quota }
    }

    pub fn needs(&self) -> QueueNeeds {
        self.needs
    }

    /// The first thing that `find` finds in a queued command.
    pub fn find_map<T>(&self, table: &'static Table, find: impl Fn(&Row, &[&[u8]]) -> Option<T>) -> Option<T> {
        let mut commands = UnpackedQueue::default();
        self.unpack(&mut commands);
        commands.iter(table).find_map(|(row, args)| find(row, args))
    }

    /// Makes the number of queued commands visible to `CLIENT LIST`.
    pub fn report_length(&self) {
        self.quota.client().status.set_queued(Some(self.commands));
    }

    #[inline]
    fn push(&mut self, row: &Row, args: &[&[u8]]) -> Result<()> {
        let bytes: usize = args.iter().map(|arg| arg.len()).sum();
        let len = self.packed.len() + bytes + size_of::<u32>() * (2 + args.len());
        if len > self.packed.capacity() {
            self.grow(len)?;
        }
        self.push_number(row.number);
        self.push_number(args.len());
        for arg in args {
            self.push_number(arg.len());
            self.packed.extend_from_slice(arg);
        }
        self.commands += 1;
        self.words += args.len();
        self.needs.flags |= row.command.flags_for(args);
        self.needs.may_write |= row.command.may_write();
        if row.command.flags.contains(Flags::DENYOOM) {
            self.needs.bytes += bytes;
            self.needs.elements += args.len() - 1;
        }
        self.report_length();
        Ok(())
    }

    #[cold]
    fn grow(&mut self, len: usize) -> Result<()> {
        let capacity = self.packed.capacity();
        let growth = (capacity / 2).max(INITIAL_CAPACITY).min(self.quota.remaining()).max(len - capacity);
        self.quota.acquire(growth)?;
        self.packed.reserve_exact(capacity + growth - self.packed.len());
        Ok(())
    }

    #[inline]
    fn push_number(&mut self, number: usize) {
        self.packed.extend_from_slice(&(number as u32).to_ne_bytes());
    }

    /// The bytes that `EXEC` must reserve to unpack and run the commands.
    pub fn working_memory(&self) -> usize {
        self.words.saturating_sub(INLINE_WORDS) * WORD_COST
    }

    #[inline]
    pub fn unpack<'a>(&'a self, into: &mut UnpackedQueue<'a>) {
        into.words.reserve_exact(self.words);
        into.commands.reserve_exact(self.commands);
        let mut rest = &self.packed[..];
        while !rest.is_empty() {
            let (row, count, start) = (take_number(&mut rest), take_number(&mut rest), into.words.len() as u32);
            for _ in 0..count {
                into.words.extend(take_word(&mut rest));
            }
            into.commands.push([row, start, start + count]);
        }
    }

    /// Each command's row. Unlike `unpack`, this needs no memory.
    fn rows<'t>(&self, table: &'t Table) -> impl Iterator<Item = &'t Row> {
        let mut rest = &self.packed[..];
        std::iter::from_fn(move || {
            let row = (!rest.is_empty()).then(|| take_number(&mut rest))?;
            (0..take_number(&mut rest)).for_each(|_| _ = take_word(&mut rest));
            table.rows().get(row as usize)
        })
    }

    /// Frees the memory of commands that will never run.
    fn free_commands(&mut self) {
        self.quota.release(std::mem::take(&mut self.packed).capacity());
    }

    /// Empties the queue, and tells whether its buffer is worth keeping.
    #[inline]
    fn close(&mut self) -> bool {
        self.packed.clear();
        (self.commands, self.words, self.needs) = (0, 0, NO_NEEDS);
        self.quota.client().status.set_queued(None);
        self.packed.capacity() <= INITIAL_CAPACITY && self.quota.is_memory_plentiful()
    }
}

#[inline]
fn take_number(rest: &mut &[u8]) -> u32 {
    let (bytes, later) = rest.split_first_chunk().expect("the queue holds whole commands");
    *rest = later;
    u32::from_ne_bytes(*bytes)
}

#[inline]
fn take_word<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_number(rest) as usize;
    rest.split_off(..len)
}

impl Drop for MultiQueue {
    fn drop(&mut self) {
        self.close();
    }
}
