//! The writes of one connection whose replies must wait for replicas, under `sync-replicas`.
//!
//! The replies stay among the connection's unsent bytes, which may be sent only up to the first of them. This keeps
//! track of where they are, and replaces those that are not confirmed in time with errors.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::request::Protocol;
use crate::error::{Error, Result};
use crate::instance::Instance;
use crate::instance::replication::Acknowledgements;
use crate::keyspace::{Executor, StreamPosition};
use crate::memory::{Budget, Buffer, BufferQuota};
use crate::time::Instant;

/// A connection with this many held writes runs no more requests until some have been confirmed.
const MAX_HELD: usize = 4096;

const MIN_CAPACITY: usize = 4;

/// How many replies are replaced with errors at a time, which bounds the memory and the time that it takes.
const MAX_FAILED: usize = 128;

struct HeldWrite {
    position: StreamPosition,
    made_at: Instant,
    /// The bytes of other replies between the previous held write's reply and this one's.
    gap: usize,
    /// The length of its reply, which is 0 if the client wants none.
    len: usize,
    tag: u64,
}

pub struct HeldWrites {
    writes: VecDeque<HeldWrite>,
    /// Where the last write's reply ends in the unsent bytes.
    end: usize,
    quota: BufferQuota,
}

impl HeldWrites {
    pub fn new(budget: &Arc<Budget>) -> HeldWrites {
        HeldWrites { writes: VecDeque::new(), end: 0, quota: BufferQuota::new(budget) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.writes.len() >= MAX_HELD
    }

    pub fn quota_bytes(&self) -> usize {
        self.quota.bytes()
    }

    /// How many of the connection's next `unsent` bytes may be sent.
    #[inline]
    pub fn sendable(&self, unsent: usize) -> usize {
        self.writes.front().map_or(unsent, |first| first.gap.min(unsent))
    }

    #[inline]
    pub fn note_sent(&mut self, bytes: usize) {
        if let Some(first) = self.writes.front_mut() {
            first.gap -= bytes;
            self.end -= bytes;
        }
    }

    /// The position of the newest write.
    pub(super) fn newest(&self) -> Option<StreamPosition> {
        self.writes.back().map(|last| last.position)
    }

    /// Makes room for one more write. Call this before the request runs, since afterwards it is too late to fail.
    pub(super) fn reserve(&mut self) -> Result<()> {
        if self.writes.len() == self.writes.capacity() {
            let more = self.writes.len().max(MIN_CAPACITY);
            self.quota.acquire(more * size_of::<HeldWrite>()).map(|_reserved| self.writes.reserve_exact(more))?;
            self.quota.yield_priority();
        }
        Ok(())
    }

    /// Frees the room for writes, unless there are some.
    pub(super) fn trim(&mut self) {
        if self.is_empty() {
            (self.writes, self.end) = (VecDeque::new(), 0);
            self.quota.release_to(0);
        }
    }

    /// Holds the `reply`, which is a range of the unsent bytes. `tag` comes from `Protocol::write_tag`.
    pub(super) fn push(&mut self, position: StreamPosition, reply: Range<usize>, tag: u64, made_at: Instant) {
        self.writes.push_back(HeldWrite { position, made_at, gap: reply.start - self.end, len: reply.len(), tag });
        self.end = reply.end;
    }

    /// Lets go of the writes that are confirmed, and of some that never will be. Returns when to call this again
    /// if no acknowledgement comes. It fails for lack of memory.
    pub(super) fn release(
        &mut self,
        protocol: &dyn Protocol,
        unsent: &mut Buffer,
        (instance, executor): (&Instance, &mut Executor),
    ) -> Result<Instant> {
        let policy = &instance.replication.sync_policy;
        let (wanted, timeout, now) = (policy.replicas(), policy.timeout(), executor.instant());
        let mut next_check = Instant::NEVER;
        while let Some(epoch) = self.writes.front().map(|first| first.position.epoch) {
            let acks = instance.acknowledgements(epoch);
            let of_epoch = |write: &&HeldWrite| write.position.epoch == epoch;
            let is_confirmed = |write: &&HeldWrite| acks.applied(write.position.offset) >= wanted;
            self.pop(self.writes.iter().take_while(of_epoch).take_while(is_confirmed).count());
            let has_failed = |write: &&HeldWrite| acks.is_final() || now.since(write.made_at) >= timeout;
            let failed = self.writes.iter().take(MAX_FAILED).take_while(of_epoch).take_while(has_failed).count();
            if failed > 0 {
                self.fail(failed, (&acks, wanted), protocol, unsent, (instance, executor))?;
                next_check = if self.is_empty() { Instant::NEVER } else { now };
                break;
            } else if let Some(first) = self.writes.front().filter(of_epoch) {
                next_check = first.made_at + timeout;
                break;
            }
        }
        self.trim();
        Ok(next_check)
    }

    fn pop(&mut self, count: usize) {
        let released: usize = self.writes.drain(..count).map(|write| write.gap + write.len).sum();
        self.writes.front_mut().into_iter().for_each(|first| first.gap += released);
    }

    /// Replaces the replies of the first `count` writes with errors, and lets go of them.
    #[cold]
    fn fail(
        &mut self,
        count: usize,
        (acks, wanted): (&Acknowledgements, usize),
        protocol: &dyn Protocol,
        unsent: &mut Buffer,
        (instance, executor): (&Instance, &mut Executor),
    ) -> Result<()> {
        let error_of = |write: &HeldWrite| unconfirmed(acks.applied(write.position.offset), wanted, acks.is_final());
        let (mut errors, mut error_ends) = (Buffer::new(instance.keyspace.budget(), 0), [0; MAX_FAILED]);
        let mut at = 0;
        for (write, error_end) in self.writes.iter().take(count).zip(&mut error_ends) {
            at += write.gap + write.len;
            let reply = &unsent[at - write.len..at];
            executor.with_room(|| protocol.reply_unconfirmed(write.tag, reply, &error_of(write), &mut errors))?;
            *error_end = errors.len();
        }
        // The replies first move back by the length of all errors, so that no error overwrites one that is still needed.
        let (old_len, shift) = (unsent.len(), errors.len());
        executor.with_room(|| unsent.push(&errors))?;
        unsent.copy_within(..old_len, shift);
        let (mut from, mut to, mut error_start) = (shift, 0, 0);
        for (write, error_end) in self.writes.iter_mut().take(count).zip(error_ends) {
            let error = &errors[std::mem::replace(&mut error_start, error_end)..error_end];
            unsent.copy_within(from..from + write.gap, to);
            unsent[to + write.gap..][..error.len()].copy_from_slice(error);
            (from, to) = (from + write.gap + write.len, to + write.gap + error.len());
            self.end = self.end + error.len() - std::mem::replace(&mut write.len, error.len());
            instance.count_unconfirmed(&error_of(write), executor);
        }
        unsent.copy_within(from.., to);
        unsent.truncate(unsent.len() - (from - to));
        self.pop(count);
        Ok(())
    }
}

fn unconfirmed(acknowledged: usize, wanted: usize, has_role_changed: bool) -> Error {
    let when = if has_role_changed { "before this server became a replica" } else { "in time" };
    let cause = format!("{acknowledged} of {wanted} replicas acknowledged the write {when}");
    format!("NOREPLICAS The outcome is unknown: {cause}. It may or may not survive.").into()
}
