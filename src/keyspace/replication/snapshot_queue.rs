//! The keys of a snapshot that have been saved and not yet sent. Writers add to it, and the snapshot's thread takes.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::throttle::Throttle;
use crate::config::DumpTarget;
use crate::rdb;
use crate::time::Instant;

const CHUNK: usize = 64 << 10;
/// Writers wait for a large value only while its receiver takes this much in each interval.
const MIN_PROGRESS: u64 = 1 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum SnapshotUse {
    /// The stream follows the snapshot, so keys that are flushed before they are sent are not missed. It is written
    /// for the kind of server that the replica is.
    Replica(DumpTarget),
    /// A client stores the snapshot.
    Download,
    /// The server stores the snapshot itself. Writers wait for the disk rather than make it fail.
    File(DumpTarget),
}

impl SnapshotUse {
    pub fn is_file(self) -> bool {
        matches!(self, SnapshotUse::File(_))
    }
}

#[derive(Default)]
struct State {
    chunks: VecDeque<Vec<u8>>,
    /// How many bytes have been added, and how many taken, since the start.
    added: u64,
    taken: u64,
    /// How many bytes of large values have been sent, which bypass the queue.
    streamed: u64,
    /// The shards and buckets that writers are waiting for.
    wanted: BTreeSet<(usize, u64)>,
    /// When the present interval of waiting began, and how much had been sent by then.
    waiting_since: Option<(Instant, u64)>,
    throttle: Throttle,
    failure: Option<String>,
}

pub struct SnapshotQueue {
    purpose: SnapshotUse,
    target: DumpTarget,
    state: Mutex<State>,
    has_failed: AtomicBool,
    /// Whether the snapshot's thread is at work, as opposed to waiting for its receiver.
    is_working: AtomicBool,
    has_lost_data: AtomicBool,
}

impl SnapshotQueue {
    pub fn new(purpose: SnapshotUse, target: DumpTarget) -> SnapshotQueue {
        let (state, has_failed, is_working, has_lost_data) = Default::default();
        SnapshotQueue { purpose, target, state, has_failed, is_working, has_lost_data }
    }

    pub fn purpose(&self) -> SnapshotUse {
        self.purpose
    }

    pub fn target(&self) -> DumpTarget {
        self.target
    }

    /// Notes that the target has no place for some of a value. The server's own file is then written again for another
    /// target, so only other snapshots warn of it.
    #[cold]
    pub fn note_lost_data(&self) {
        if !self.has_lost_data.swap(true, Relaxed) && !self.purpose.is_file() {
            tracing::warn!(
                "a snapshot that is being sent leaves out what {} cannot hold: {}",
                self.target.name(),
                rdb::what_is_lost(self.target)
            );
        }
    }

    pub fn has_lost_data(&self) -> bool {
        self.has_lost_data.load(Relaxed)
    }

    /// Ends the snapshot and frees its memory. Only the first cause is kept.
    pub fn fail(&self, cause: &str) {
        let mut state = self.state.lock();
        *state = State { failure: state.failure.take().or_else(|| Some(cause.into())), ..State::default() };
        self.has_failed.store(true, Relaxed);
    }

    #[inline]
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    pub fn check(&self) -> Result<(), String> {
        self.state.lock().failure.clone().map_or(Ok(()), Err)
    }

    /// The bytes that are waiting.
    pub fn len(&self) -> usize {
        let state = self.state.lock();
        (state.added - state.taken) as usize
    }

    /// Whether a writer should wait a moment before it adds to a queue that is long. See `throttle.rs`.
    pub fn holds_writers_back(&self, now: Instant) -> bool {
        self.purpose.is_file() || self.state.lock().throttle.holds_back(now)
    }

    /// Adds whole keys, with the database that they are in.
    pub fn push(&self, bytes: &[u8]) {
        let state = &mut *self.state.lock();
        if state.failure.is_some() || bytes.is_empty() {
            return;
        }
        state.added += bytes.len() as u64;
        match state.chunks.back_mut() {
            Some(chunk) if chunk.capacity() - chunk.len() >= bytes.len() => chunk.extend_from_slice(bytes),
            newest => {
                newest.into_iter().for_each(Vec::shrink_to_fit);
                let mut chunk = Vec::with_capacity(bytes.len().max(CHUNK));
                chunk.extend_from_slice(bytes);
                state.chunks.push_back(chunk);
            }
        }
    }

    /// A number for `pop_before` that stands for all that has been added so far.
    pub fn end(&self) -> u64 {
        self.state.lock().added
    }

    /// Takes the oldest chunk, unless all that was added before `end` has been taken.
    pub fn pop_before(&self, end: u64) -> Option<Vec<u8>> {
        let state = &mut *self.state.lock();
        let chunk = (state.taken < end).then(|| state.chunks.pop_front())??;
        state.taken += chunk.len() as u64;
        state.throttle.note_received(chunk.len());
        Some(chunk)
    }

    /// Asks for a bucket with a large value to be sent next. Tells whether the writer should wait for that. It should
    /// not if the receiver is too slow, and the snapshot then fails instead.
    pub fn ask_for(&self, shard: usize, bucket: u64, now: Instant) -> bool {
        let mut state = self.state.lock();
        state.wanted.insert((shard, bucket));
        let sent = state.taken + state.streamed;
        let (since, sent_before) = *state.waiting_since.get_or_insert((now, sent));
        if sent - sent_before >= MIN_PROGRESS || self.is_working.load(Relaxed) {
            state.waiting_since = Some((now, sent));
        } else if now.since(since) > PROGRESS_INTERVAL && !self.purpose.is_file() {
            drop(state);
            self.fail("it was received too slowly for the writers of a large value");
        }
        !self.has_failed()
    }

    pub fn first_wanted(&self) -> Option<(usize, u64)> {
        self.state.lock().wanted.first().copied()
    }

    pub fn forget_wanted(&self, shard: usize, bucket: u64) {
        let mut state = self.state.lock();
        state.wanted.remove(&(shard, bucket));
        state.waiting_since = None;
    }

    pub fn note_streamed(&self, bytes: usize) {
        let mut state = self.state.lock();
        state.streamed += bytes as u64;
        state.throttle.note_received(bytes);
    }

    pub fn set_working(&self, is_working: bool) {
        self.is_working.store(is_working, Relaxed);
    }
}
