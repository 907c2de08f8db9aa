//! A handler's view of the keyspace, and the methods of it that concern no key: time, memory and limits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::admit;
use crate::config::Policy;
use crate::error::{Error, Purpose, Result};
use crate::keyspace::replication::{Conditions, LastWrite};
use crate::keyspace::txn::TxnContext;
use crate::memory::{Budget, Database, Limits};
use crate::stats::Counters;
use crate::time::{Instant, Time};

/// Reads and writes the keys that the running request has locked. It cannot end the request, and knows no consumer.
///
/// Any method that returns a `Result` may stop the request with an `Obstacle`, after which the handler runs again from
/// its start. That is safe only before the first change, so a handler does all that can fail first.
pub struct Db<'k> {
    pub(in crate::keyspace) txn: TxnContext<'k>,
}

impl<'k> Db<'k> {
    /// The time stands still during a request, so that no key expires halfway through one.
    pub fn now(&self) -> Time {
        self.txn.state.now
    }

    /// The monotonic time, for timeouts. It stands still as `now` does.
    pub fn instant(&self) -> Instant {
        self.txn.state.instant
    }

    /// Reads the clock again if earlier requests in the batch took long. A command that counts a deadline from the
    /// present calls this before it looks any key up. It does nothing in a transaction or a script.
    #[inline]
    pub fn refresh_time(&mut self) {
        if self.txn.keyspace.clock.coarse_now() > self.now() && !self.is_nested() {
            self.txn.state.read_clock();
        }
    }

    /// Whether the command is part of a transaction or a script.
    #[inline]
    pub fn is_nested(&self) -> bool {
        self.txn.state.is_nested()
    }

    /// Whether some string may be too long to be in memory and in a reply at once. See `copy_long_string`.
    #[inline]
    pub fn has_unloadable_values(&self) -> bool {
        self.txn.tier().is_some_and(|tier| tier.large_values.has_unloadable.load(Relaxed))
    }

    /// Whether the command comes from the primary, whose decisions about time stand.
    pub fn is_from_primary(&self) -> bool {
        self.txn.state.primary_epoch.is_some()
    }

    /// The last write that this connection has committed.
    #[inline]
    pub fn last_write(&self) -> LastWrite {
        self.txn.scratch.last_write
    }

    /// Whether clients' writes are neither refused nor paused.
    pub fn accepts_writes(&self) -> bool {
        let keyspace = self.txn.keyspace;
        !keyspace.conditions().intersects(Conditions::REFUSES_WRITES) && !keyspace.pause.is_active(self.instant())
    }

    /// Whether a command that only reads may store what it has worked out.
    pub fn may_cache_result(&self) -> bool {
        let is_in_the_way = self.txn.keyspace.conditions().intersects(Conditions::REFUSES_WRITES | Conditions::REPLICA);
        self.budget().has_room(Purpose::Data) && (!is_in_the_way || self.is_from_primary())
    }

    pub fn limits(&self) -> Limits {
        self.budget().limits()
    }

    pub fn policy(&self) -> Policy {
        self.txn.keyspace.policy()
    }

    /// Whether keys leave memory in the order of the `auto` policy, as they do by default with a data directory too.
    pub fn evicts_automatically(&self) -> bool {
        self.txn.keyspace.eviction_order() == Policy::Auto
    }

    pub fn budget(&self) -> &'k Arc<Budget> {
        self.txn.budget()
    }

    pub fn counters(&self) -> &'k Counters {
        self.txn.counters
    }

    pub fn database(&self) -> Database {
        self.txn.state.database
    }

    /// The database with this number, if the server has it.
    pub fn database_numbered(&self, number: impl TryInto<u16>) -> Option<Database> {
        self.txn.keyspace.database(number)
    }

    /// Directs the calls that follow to `database`, until the command ends.
    #[inline]
    pub fn select(&mut self, database: Database) {
        self.txn.state.database = database;
    }

    /// From now on the request's changes are saved, and an obstacle rolls them back. This is for `MULTI`, scripts, and
    /// the rare command that cannot avoid a change ahead of something that may fail.
    #[inline]
    pub fn enable_undo(&mut self) {
        self.txn.state.enable_undo();
    }

    /// Refuses a key, value or element that is too long. A command with several changes checks all of them first.
    #[inline]
    pub fn check_length(&self, len: usize) -> Result<()> {
        admit::check_length(&self.txn, len)
    }

    /// Reserves working memory until the command ends. Call this before any change.
    pub fn reserve(&mut self, bytes: usize) -> Result<()> {
        if self.txn.memory.bytes_since(0).saturating_add(bytes) > self.limits().clients_share() {
            return Err(Error::ReplyTooLarge);
        }
        self.txn.memory.reserve(bytes, Purpose::Serving, &mut self.txn.state)
    }

    /// As `reserve`, for memory that stays with the data although the command is allowed when memory is full.
    pub fn reserve_metadata(&mut self, bytes: usize) -> Result<()> {
        let state = &mut self.txn.state;
        state.command.metadata_bytes += bytes;
        if state.command.has_changed { Ok(()) } else { self.txn.memory.reserve(bytes, Purpose::Metadata, state) }
    }
}
