//! The plain facts about a running request that all of its parts consult.

use crate::keyspace::replication::Epoch;
use crate::memory::Attributes;
use crate::memory::Database;
use crate::time::{Clock, Instant, Time};

/// What a command means to do with its keys.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Access {
    /// It only reads, and its lookups count as hits and misses.
    #[default]
    Read,
    /// It may change or remove keys, and is allowed when memory is full.
    Write,
    /// It may store this much more. Room for all of it is made before the first change.
    Grow { bytes: usize, elements: usize },
}

/// Each nested command of a transaction or a script starts with a new one of these.
#[derive(Default)]
pub struct CommandState {
    pub access: Access,
    /// Once a command has changed something, it can run again only after a rollback.
    pub has_changed: bool,
    /// How many of its keys do not exist. They are counted only if `max-items` may refuse them.
    pub absent_keys: usize,
    /// What it is about to add to a collection although it is allowed when memory is full.
    pub metadata_bytes: usize,
    /// Whether it is a blocked command that was woken. It then goes ahead of all but suspended requests.
    pub has_priority: bool,
    /// Whether a lookup has passed over an expired key that is still stored. It must not be written as if absent.
    pub has_hidden_key: bool,
    /// Whether it is a nested command that has stopped for pages so often that it now waits for them itself.
    pub waits_for_pages: bool,
    /// The memory of the blocks that it has read from disk. Another attempt needs room for them again.
    pub loaded_bytes: usize,
    pub hits: u64,
    pub misses: u64,
}

impl CommandState {
    /// Assigning the default would build it on the stack first, which every request would pay for.
    #[inline(always)]
    pub fn reset(&mut self) {
        let CommandState {
            access,
            has_changed,
            absent_keys,
            metadata_bytes,
            has_priority,
            has_hidden_key,
            waits_for_pages: _,
            loaded_bytes,
            hits,
            misses,
        } = self;
        *loaded_bytes = 0;
        (*access, *has_changed, *has_priority, *has_hidden_key) = (Access::Read, false, false, false);
        (*absent_keys, *metadata_bytes, *hits, *misses) = (0, 0, 0, 0);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum UndoMode {
    Off,
    /// Each change is preceded by a record that reverses it.
    On,
    /// As `On`, and the request will be rolled back when it ends.
    Aborted,
}

pub struct TxnState<'k> {
    clock: &'k Clock,
    /// The time stands still during a request, so that no key expires halfway through one.
    pub now: Time,
    pub instant: Instant,
    pub database: Database,
    pub command: CommandState,
    /// How many commands enclose the running one: 1 in a transaction or a script, and 2 in a script in a transaction.
    pub depth: usize,
    /// Whether a nested command that has ended changed anything.
    pub has_nested_changes: bool,
    pub undo: UndoMode,
    /// Whether a request has run long since the clock was read, so that other connections are due a turn.
    pub has_overrun: bool,
    /// Whether lookups remove expired keys that they would otherwise hide, because the request has turned out to write.
    pub removes_expired: bool,
    /// Set on the thread that applies a primary's commands.
    pub primary_epoch: Option<Epoch>,
    /// The id of the request's client, if that tracks keys and so may want to be spared its own changes.
    pub author: Option<u64>,
    /// Whether the request leaves alone what eviction knows of the keys that it uses, as `CLIENT NO-TOUCH` asks.
    pub no_touch: bool,
}

impl<'k> TxnState<'k> {
    pub fn new(clock: &'k Clock) -> TxnState<'k> {
        TxnState {
            clock,
            now: clock.now(),
            instant: clock.instant(),
            database: Database::default(),
            command: CommandState::default(),
            depth: 0,
            has_nested_changes: false,
            undo: UndoMode::Off,
            has_overrun: false,
            removes_expired: false,
            primary_epoch: None,
            author: None,
            no_touch: false,
        }
    }

    pub fn read_clock(&mut self) {
        (self.now, self.instant) = (self.clock.now(), self.clock.instant());
    }

    #[inline(always)]
    pub fn is_nested(&self) -> bool {
        self.depth > 0
    }

    #[inline(always)]
    pub fn can_undo(&self) -> bool {
        self.undo != UndoMode::Off
    }

    /// The time by which the fields of a hash are judged. For a primary's commands, none has expired.
    #[inline(always)]
    pub fn time_for_fields(&self) -> Time {
        if self.primary_epoch.is_some() { Time::default() } else { self.now }
    }

    /// Whether a key that is written with these attributes is gone at once. A replica leaves that to its primary.
    #[inline(always)]
    pub fn expires_at_once(&self, attributes: Attributes) -> bool {
        attributes.has_expired(self.now) && self.primary_epoch.is_none()
    }

    pub fn enable_undo(&mut self) {
        self.undo = self.undo.max(UndoMode::On);
    }

    /// Has the request rolled back when it ends, if it can be.
    pub fn abort(&mut self) {
        if self.can_undo() {
            self.undo = UndoMode::Aborted;
        }
    }
}
