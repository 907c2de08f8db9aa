//! One request's reads from the log: its reader, what it has learned of cold keys, and what it needs read for it.

use super::state::TxnState;
use crate::disk::{IoMode, Reader};
use crate::keyspace::tier::{ColdRead, Tier};
use crate::memory::{ColdEntry, Database, ItemRef};
use crate::time::Deadline;
use crate::values::{Kind, pages};

/// What can be told of a key without its value.
#[derive(Clone, Copy)]
pub struct KeyMeta {
    pub kind: Kind,
    pub deadline: Option<Deadline>,
    pub has_field_deadlines: bool,
}

/// A cold key's entry in the index, and what its header on disk says.
#[derive(Clone, Copy)]
pub struct ColdMeta {
    pub cold: ColdEntry,
    pub meta: KeyMeta,
}

/// What was found on disk for one of the command's keys. The key is known by the address and length of its bytes.
pub struct PreloadedKey {
    key: (usize, usize),
    database: Database,
    found: Option<ColdMeta>,
}

impl PreloadedKey {
    pub fn new(database: Database, key: &[u8], found: Option<ColdMeta>) -> PreloadedKey {
        PreloadedKey { key: identity(key), database, found }
    }
}

fn identity(key: &[u8]) -> (usize, usize) {
    (key.as_ptr().addr(), key.len())
}

pub struct ColdReads<'k> {
    tier: Option<&'k Tier>,
    reader: Option<Box<Reader<'k>>>,
    /// What a request that stops with `Obstacle::Disk` needs a reader thread to read.
    deferred: Vec<ColdRead>,
    preloaded: Vec<PreloadedKey>,
    /// The partial collections that the running command has looked up, and has yet to check for faults.
    partial: Vec<ItemRef>,
    /// Whether reads wait for the disk instead of stopping the request.
    is_blocking: bool,
    /// Whether a transaction or a script that finds the log full is refused, instead of being rolled back to wait.
    is_last_try: bool,
    has_loaded: bool,
}

impl<'k> ColdReads<'k> {
    pub fn new(tier: Option<&'k Tier>) -> ColdReads<'k> {
        let (deferred, preloaded, partial) = Default::default();
        ColdReads {
            tier,
            reader: None,
            deferred,
            preloaded,
            partial,
            is_blocking: false,
            is_last_try: false,
            has_loaded: false,
        }
    }

    #[inline]
    pub fn set_mode(&mut self, is_blocking: bool, is_last_try: bool) {
        (self.is_blocking, self.is_last_try) = (is_blocking, is_last_try);
    }

    pub fn is_blocking(&self) -> bool {
        self.is_blocking
    }

    pub fn is_last_try(&self) -> bool {
        self.is_last_try
    }

    /// Whether the request may stop, and run again when a reader thread has done its reads.
    pub fn can_defer(&self, state: &TxnState) -> bool {
        !self.is_blocking && !state.command.has_changed && !state.is_nested()
    }

    /// As `can_defer`, for the pages of a collection, for which a nested command can stop too.
    pub fn can_defer_pages(&self, state: &TxnState) -> bool {
        !self.is_blocking && !state.command.has_changed && !state.command.waits_for_pages
    }

    /// Takes the deferred reads, if they are of pages.
    pub fn take_deferred_pages(&mut self) -> Option<Vec<ColdRead>> {
        matches!(self.deferred.first(), Some(ColdRead::Page(_))).then(|| std::mem::take(&mut self.deferred))
    }

    pub fn note_partial(&mut self, item: ItemRef) {
        if self.partial.last().is_none_or(|last| last.hash != item.hash) {
            self.partial.push(item);
        }
    }

    #[inline(always)]
    pub fn has_partial(&self) -> bool {
        !self.partial.is_empty()
    }

    pub fn clear_partial(&mut self) {
        self.partial.clear();
    }

    pub fn pop_partial(&mut self) -> Option<ItemRef> {
        self.partial.pop()
    }

    /// Forgets the faults of a request that has ended without looking at them.
    #[inline]
    pub fn forget_partial(&mut self) {
        if self.has_partial() {
            self.partial.clear();
            pages::finish();
        }
    }

    /// Takes the reader out, so that it can be used alongside the rest of the context. Put it back afterwards.
    pub fn take_reader(&mut self, state: &TxnState) -> Box<Reader<'k>> {
        let log = &*self.tier.expect("only a data directory makes keys cold").log;
        let mut reader = self.reader.take().unwrap_or_else(|| Box::new(Reader::new(log, 0)));
        reader.io_mode = if self.can_defer(state) { IoMode::CachedOnly } else { IoMode::Wait };
        reader
    }

    pub fn put_reader_back(&mut self, mut reader: Box<Reader<'k>>) {
        reader.reset(0, 0);
        self.reader = Some(reader);
    }

    pub fn defer(&mut self, read: ColdRead) {
        self.deferred.push(read);
    }

    pub fn deferred_count(&self) -> usize {
        self.deferred.len()
    }

    pub fn replace_deferred(&mut self, reads: Vec<ColdRead>) -> Vec<ColdRead> {
        std::mem::replace(&mut self.deferred, reads)
    }

    /// Remembers what is on disk for each of the command's keys, until `forget_preloaded`.
    pub fn set_preloaded(&mut self, keys: Vec<PreloadedKey>) {
        self.preloaded = keys;
        self.preloaded.sort_unstable_by_key(|preloaded| preloaded.key);
    }

    /// Returns `None` if the key was not preloaded, and `Some(None)` if it was and is not on disk.
    pub fn preloaded(&self, database: Database, key: &[u8]) -> Option<Option<ColdMeta>> {
        let at = self.preloaded.binary_search_by_key(&identity(key), |preloaded| preloaded.key).ok()?;
        (self.preloaded[at].database == database).then_some(self.preloaded[at].found)
    }

    #[inline(always)]
    pub fn has_preloaded(&self) -> bool {
        !self.preloaded.is_empty()
    }

    #[inline(always)]
    pub fn forget_preloaded(&mut self) {
        if self.has_preloaded() {
            self.preloaded = Vec::new();
        }
    }

    pub fn note_load(&mut self) {
        self.has_loaded = true;
    }

    /// Whether a cold key has been brought into memory since the last call.
    #[inline]
    pub fn take_has_loaded(&mut self) -> bool {
        std::mem::take(&mut self.has_loaded)
    }
}
