//! What a library gets from the server while it loads: memory and a limited time, and no commands.

use std::sync::Arc;
use std::time::Duration;

use super::Instance;
use super::script_memory::ScriptMemory;
use crate::clients::Version;
use crate::error::{Error, Result};
use crate::keyspace::{CATALOG_FULL, Transaction};
use crate::lua::{Host, Libraries};
use crate::time::Instant;

/// How long the code of a client's new library may run, as in Redis.
pub const NEW_LIBRARY_TIME: Duration = Duration::from_millis(500);
/// A library that some server has accepted must not fail because this one is slower, or busy at the moment.
pub const ACCEPTED_LIBRARY_TIME: Duration = Duration::from_secs(60);

const NO_COMMANDS: Error = Error::fixed("ERR a library cannot run commands while it loads");

pub struct LibraryHost<'h, 'k> {
    instance: &'h Instance,
    pub txn: &'h mut Transaction<'k>,
    memory: &'h mut ScriptMemory,
    until: Instant,
    /// Why the request has to start again, if it must.
    obstacle: Option<Error>,
}

impl<'h, 'k> LibraryHost<'h, 'k> {
    pub fn new(instance: &'h Instance, txn: &'h mut Transaction<'k>, memory: &'h mut ScriptMemory) -> Self {
        LibraryHost { instance, txn, memory, until: Instant::NEVER, obstacle: None }
    }

    /// Stages a library whose code may run for `time`.
    pub fn stage(&mut self, libraries: &mut Libraries, source: &Arc<[u8]>, time: Duration) -> Result<()> {
        self.until = self.instance.clock.instant() + time;
        let outcome = libraries.stage(source, self);
        self.until = Instant::NEVER;
        self.memory.retain();
        self.obstacle.take().map_or(outcome, Err)?;
        // Many short libraries in a row take long too, although none of them asks whether it may continue.
        self.txn.yield_if_due()
    }

    /// Fails if the installed and the staged libraries together take more memory than `limit`.
    pub fn check_size(&mut self, libraries: &Libraries, limit: usize) -> Result<()> {
        if libraries.heap_bytes() > limit {
            libraries.collect_garbage(self);
        }
        if libraries.heap_bytes() > limit { Err(CATALOG_FULL) } else { Ok(()) }
    }
}

impl Host for LibraryHost<'_, '_> {
    fn call(&mut self, _: &[&[u8]], _: Version, _: &mut Vec<u8>) -> Result<()> {
        Err(NO_COMMANDS)
    }

    fn reply(&mut self, _: &[u8]) -> Result<()> {
        Err(NO_COMMANDS)
    }

    fn abort(&mut self) {}

    fn may_run(&self, _: &[&[u8]]) -> Result<bool> {
        Ok(false)
    }

    fn resize_quota(&mut self, bytes: usize) -> usize {
        self.memory.resize(self.txn, bytes)
    }

    fn max_quota(&self) -> usize {
        self.memory.max_quota()
    }

    fn may_use_stack(&mut self, bytes: usize) -> bool {
        let threads = self.instance.settings().threads;
        self.memory.may_use_stack(self.txn, bytes, threads)
    }

    fn may_continue(&mut self) -> bool {
        if self.obstacle.is_none() {
            self.obstacle = self.txn.yield_if_due().err();
        }
        self.obstacle.is_none() && self.instance.clock.instant() < self.until && !self.instance.is_stopping()
    }
}
