//! The memory that an interpreter runs in: its quota for Lua's heap, and the native stack.

use std::cell::Cell;
use std::sync::Arc;

use crate::error::{Error, Obstacle, Result};
use crate::keyspace::Transaction;
use crate::memory::{Budget, Buffer, BufferQuota, WORKER_STACK};

/// This is enough for an idle interpreter.
const INITIAL_QUOTA: usize = 256 << 10;
const REPLY_BUFFER: usize = 16 << 10;
const MIN_QUOTA_GROWTH: usize = 16 << 10;

/// Another worker may take the room that was made for a script. After this many tries the allocation fails.
const MAX_ATTEMPTS: usize = 8;

pub struct ScriptMemory {
    quota: BufferQuota,
    /// What the interpreter may use besides `quota`. This counts as data, and not in the clients' share.
    retained: usize,
    /// Where the commands that a script calls put their replies.
    pub replies: Buffer,
}

/// Calls `attempt`, and makes room for it on the spot, because a script would lose its work if it started again.
pub fn with_room(txn: &mut Transaction, mut attempt: impl FnMut(&mut Transaction) -> Result<()>) -> Result<()> {
    for _ in 0..MAX_ATTEMPTS {
        match attempt(txn) {
            Err(Error::Retry(Obstacle::Memory { bytes, purpose })) => txn.make_room(bytes, purpose)?,
            outcome => return outcome,
        }
    }
    Err(Error::OutOfMemory)
}

impl ScriptMemory {
    /// Unlike later growth, acquiring the initial quota can make the request wait for memory.
    pub fn new(budget: &Arc<Budget>) -> Result<ScriptMemory> {
        let mut quota = BufferQuota::new(budget);
        quota.acquire(INITIAL_QUOTA)?;
        quota.yield_priority();
        Ok(ScriptMemory { quota, retained: 0, replies: Buffer::new(budget, REPLY_BUFFER) })
    }

    /// The other half of the clients' share is for the script's request and replies, and for other clients.
    pub fn max_quota(&self) -> usize {
        self.quota.limits().clients_share() / 2
    }

    /// Grows or shrinks the interpreter's memory to as near `bytes` as possible, and returns the new size.
    pub fn resize(&mut self, txn: &mut Transaction, bytes: usize) -> usize {
        let bytes = bytes.min(self.max_quota());
        if bytes < self.retained {
            self.set_retained(bytes);
        }
        let (quota, bytes) = (&mut self.quota, bytes - self.retained);
        quota.release_to(bytes);
        let mut more = bytes - quota.bytes();
        while more > 0 && with_room(txn, |_| quota.acquire(more).map(drop)).is_err() {
            more = if more > MIN_QUOTA_GROWTH { more / 2 } else { 0 };
        }
        // The replies of the script's nested commands may need the priority next.
        quota.yield_priority();
        self.retained + quota.bytes()
    }

    /// Counts the present quota as data. Libraries are never evicted, so they would hold the clients' share for good.
    pub fn retain(&mut self) {
        if let bytes @ 1.. = self.quota.bytes() {
            self.set_retained(self.retained + bytes);
            self.quota.release_to(0);
        }
    }

    fn set_retained(&mut self, bytes: usize) {
        self.quota.budget().account_data(std::mem::replace(&mut self.retained, bytes), bytes);
    }

    /// Stack pages stay resident once they are touched, so they are charged to the budget permanently.
    pub fn may_use_stack(&self, txn: &mut Transaction, bytes: usize, threads: usize) -> bool {
        thread_local!(static TOUCHED: Cell<usize> = const { Cell::new(0) });
        if bytes > (self.max_quota() / threads).min(WORKER_STACK / 4 * 3) {
            return false;
        }
        let more = bytes.saturating_sub(TOUCHED.get());
        let fits = more == 0 || with_room(txn, |txn| Ok(txn.budget().grow_stack(more)?)).is_ok();
        if fits {
            TOUCHED.set(TOUCHED.get() + more);
        }
        fits
    }
}

impl Drop for ScriptMemory {
    fn drop(&mut self) {
        self.set_retained(0);
    }
}
