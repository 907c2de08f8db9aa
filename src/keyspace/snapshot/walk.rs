//! A snapshot as its own thread sees it: a dump file that is read a part at a time.

use std::sync::Arc;
use std::time::Duration;

use super::buckets::{self, Blocker, PIECE, Place, Prefetched};
use super::large_value::{LargeValue, Step};
use super::libraries::UnsentLibraries;
use crate::config::DumpTarget;
use crate::disk::CatalogKind;
use crate::error::{Purpose, Refusal, Result};
use crate::history::{History, Offset};
use crate::keyspace::cold::{self, Depth};
use crate::keyspace::locks::ShardId;
use crate::keyspace::replication::{BacklogReader, Conditions, SnapshotProgress, SnapshotQueue, SnapshotUse};
use crate::keyspace::shared::Keyspace;
use crate::keyspace::txn::TxnContext;
use crate::rdb::file::{self, Checksum};

/// The properties that Larder adds to a dump: the number of keys, the place in the stream, and a part of the stream.
pub const KEYS_PROPERTY: &[u8] = b"larder-keys";
pub const HISTORY_PROPERTY: &[u8] = b"larder-history";
pub const STREAM_PROPERTY: &[u8] = b"larder-stream";

/// Why a snapshot that no stream follows fails. Taking it again is likely to succeed.
pub const FLUSHED: &str = "a database was flushed meanwhile";

/// How many buckets the walk saves under one lock. That is a few hundred keys, and some tens of microseconds.
const BUCKETS_PER_STEP: u64 = 1024;
const MIN_BUCKETS_PER_STEP: u64 = 8;
const RETRY_INTERVAL: Duration = Duration::from_millis(1);

pub struct Snapshot<'k> {
    keyspace: &'k Keyspace,
    queue: Arc<SnapshotQueue>,
    history: Option<History>,
    /// What has yet to be sent of the file's start: its properties, and then its databases' sizes.
    header: Vec<u8>,
    sizes: Vec<u8>,
    libraries: UnsentLibraries,
    checksum: Checksum,
    /// The shard and the bucket that the walk has reached, the share of that shard, and the length of the next step.
    shard: usize,
    bucket: u64,
    share_of_shard: f64,
    step: u64,
    large: Option<LargeValue>,
    /// How much of the queue, and then of the stream, is sent before the walk takes its next step.
    queue_end: u64,
    stream_end: Offset,
}

impl<'k> Snapshot<'k> {
    /// All keys must be locked.
    pub(in crate::keyspace) fn begin(txn: &mut TxnContext<'k>, purpose: SnapshotUse) -> Result<Snapshot<'k>> {
        let keyspace = txn.keyspace;
        if keyspace.conditions().contains(Conditions::PARTIAL_COPY) {
            return Err(Refusal::Loading.into());
        }
        let counts = Vec::from_iter(keyspace.shard_ids().map(|id| txn.store_mut(id).logged_totals().0));
        let bitmaps: usize = counts.iter().map(|&keys| SnapshotProgress::footprint(keys)).sum();
        txn.memory.reserve(bitmaps + 4 * PIECE, Purpose::Serving, &mut txn.state)?;
        let has_field_deadlines = txn.total_size().deadlines.hashes() > 0;
        let target = match purpose {
            SnapshotUse::Replica(target) | SnapshotUse::File(target) => target,
            SnapshotUse::Download => keyspace.dump_target(),
        };
        let queue = Arc::new(SnapshotQueue::new(purpose, target));
        for (id, &keys) in keyspace.shard_ids().zip(&counts) {
            txn.locks.shards_mut().shard_mut(id).snapshots.push(SnapshotProgress::new(Arc::clone(&queue), keys));
        }
        let mut snapshots = keyspace.snapshots.lock();
        snapshots.push(Arc::clone(&queue));
        keyspace.set_conditions(Conditions::SNAPSHOT, true);
        let history = keyspace.backlog().lineage().history();
        Ok(Snapshot {
            keyspace,
            queue,
            history,
            header: header((target, has_field_deadlines), counts.iter().sum(), history),
            sizes: sizes(txn),
            libraries: UnsentLibraries::new(keyspace.catalog.entries(CatalogKind::Library)),
            checksum: Checksum::default(),
            shard: 0,
            bucket: 0,
            share_of_shard: 0.0,
            step: MIN_BUCKETS_PER_STEP,
            large: None,
            queue_end: 0,
            stream_end: 0,
        })
    }

    /// Adds a property to the file's start. Call this before the first read.
    pub fn add_property(&mut self, name: &[u8], value: &[u8]) {
        file::write_property(&mut self.header, name, value);
    }

    /// Leaves out all keys, and the libraries too unless it `keeps_libraries`. Call this before the first read.
    pub fn leave_out_keys(&mut self, keeps_libraries: bool) {
        (self.header, self.sizes, self.shard) =
            (header((self.queue.target(), false), 0, None), Vec::new(), self.keyspace.shards.len());
        if !keeps_libraries {
            self.libraries = UnsentLibraries::new(Default::default());
        }
    }

    /// Where the data stood in the replication stream when the snapshot began.
    pub fn history(&self) -> Option<History> {
        self.history
    }

    /// How much of the walk is done, from 0 to 1.
    pub fn share_done(&self) -> f64 {
        (self.shard as f64 + self.share_of_shard) / self.keyspace.shards.len() as f64
    }

    /// Whether some value so far has been written without a part that the target has no place for.
    pub fn has_lost_data(&self) -> bool {
        self.queue.has_lost_data()
    }

    /// Fails, with the reason, once the snapshot cannot go on.
    pub fn check(&self) -> Result<(), String> {
        self.queue.check()
    }

    /// If there is a `stream`, which must start where the snapshot did, it is sent between the keys. A command in it
    /// comes after the keys that it uses, so a Larder can apply it at once, and nothing piles up on either side.
    pub(in crate::keyspace) fn read(
        &mut self,
        txn: &mut TxnContext,
        stream: Option<&mut BacklogReader>,
        out: &mut Vec<u8>,
    ) -> Result<bool, String> {
        let start = out.len();
        out.append(&mut self.header);
        out.append(&mut self.sizes);
        self.queue.set_working(true);
        let outcome = self.read_part(txn, stream, out);
        self.queue.set_working(false);
        // A failure empties the queue, so what was made meanwhile may lack keys.
        let has_more = self.check().and(outcome)?;
        self.checksum.update(&out[start..]);
        if !has_more {
            out.extend_from_slice(&self.checksum.finish());
        }
        Ok(has_more)
    }

    fn read_part(
        &mut self,
        txn: &mut TxnContext,
        stream: Option<&mut BacklogReader>,
        out: &mut Vec<u8>,
    ) -> Result<bool, String> {
        if self.libraries.write_piece(out) {
            return Ok(true);
        }
        let is_in_value = self.large.as_ref().is_some_and(LargeValue::is_under_way);
        if !is_in_value {
            if let Some(chunk) = self.queue.pop_before(self.queue_end) {
                out.extend_from_slice(&chunk);
                return Ok(true);
            } else if self.shard == self.keyspace.shards.len() {
                file::write_end(out);
                return Ok(false);
            } else if let Some(stream) = stream.filter(|stream| stream.offset() < self.stream_end) {
                let mut bytes = Vec::new();
                if stream.read(PIECE.min((self.stream_end - stream.offset()) as usize), &mut bytes)? > 0 {
                    file::write_property(out, STREAM_PROPERTY, &bytes);
                    return Ok(true);
                }
            }
        }
        match self.large.take() {
            Some(large) => self.send_large(txn, large, out)?,
            None => self.walk(txn)?,
        }
        // A command's keys are queued before it enters the stream, so the stream's end has to be read first.
        self.stream_end = self.keyspace.backlog().end();
        self.queue_end = self.queue.end();
        Ok(true)
    }

    fn with_place<T>(&self, txn: &mut TxnContext, shard: ShardId, act: impl FnOnce(&mut TxnContext, Place) -> T) -> T {
        let act = |txn: &mut TxnContext| {
            let mut snapshots = txn.locks.shards().shard(shard).snapshots.iter();
            let index = snapshots.position(|it| Arc::ptr_eq(it.queue(), &self.queue)).expect("it is in every shard");
            act(txn, Place { shard, index })
        };
        txn.with_shard(shard, act).expect("no other shard is held")
    }

    /// Saves the bucket that a writer is waiting for, or else the next ones in order.
    fn walk(&mut self, txn: &mut TxnContext) -> Result<(), String> {
        let wanted = self.queue.first_wanted();
        let (shard, first) = wanted.unwrap_or((self.shard, self.bucket));
        let (shard, step) = (ShardId(shard), if wanted.is_some() { 1 } else { self.step });
        let (total, mut range, mut cold_keys) = self.with_place(txn, shard, |txn, place| {
            let total = place.progress(txn).buckets();
            let range = first..total.min(first + step);
            (total, range.clone(), buckets::cold_keys(txn, place, &range))
        });
        let mut prefetched = Prefetched::default();
        if !cold_keys.is_empty() {
            cold_keys.sort_unstable_by_key(|&(bucket, ..)| bucket);
            let entries = Vec::from_iter(cold_keys.iter().map(|&(.., cold)| cold));
            let count = prefetched.read(txn, &entries, &self.queue);
            range.end = cold_keys.get(count).map_or(range.end, |&(bucket, ..)| bucket.max(first + 1));
        }
        let (left, outcome) =
            self.with_place(txn, shard, |txn, place| match buckets::save(txn, place, range, &prefetched) {
                (left, Some(Blocker::Large(database, key))) => {
                    (left, Ok(Some(LargeValue::begin(txn, place, database, key))))
                }
                (left, Some(Blocker::Read(error, cold))) => {
                    (left, Err(cold::stop(txn, error, cold, Depth::Header).cause()))
                }
                (left, Some(Blocker::InUse) | None) => (left, Ok(None)),
            });
        self.large = outcome?;
        if left == first && self.large.is_none() {
            std::thread::sleep(RETRY_INTERVAL);
        } else if wanted.is_none() {
            self.step = (2 * (left - first)).clamp(MIN_BUCKETS_PER_STEP, BUCKETS_PER_STEP);
            (self.shard, self.bucket) = if left == total { (self.shard + 1, 0) } else { (self.shard, left) };
            self.share_of_shard = self.bucket as f64 / total as f64;
        } else if left > first {
            self.queue.forget_wanted(shard.0, first);
        }
        Ok(())
    }

    fn send_large(&mut self, txn: &mut TxnContext, mut large: LargeValue, out: &mut Vec<u8>) -> Result<(), String> {
        let start = out.len();
        let step = self.with_place(txn, large.shard, |txn, place| large.write(txn, place, out))?;
        self.queue.note_streamed(out.len() - start);
        match step {
            Step::Finished => return Ok(()),
            Step::Written => {}
            Step::InUse => std::thread::sleep(RETRY_INTERVAL),
            Step::Fault(used) => large.remove_fault(txn, used)?,
            Step::Cold(database, candidates) => large.load(txn, database, &candidates)?,
        }
        self.large = Some(large);
        Ok(())
    }
}

/// The thread must hold no shard.
impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        self.queue.fail("it has ended");
        for shard in &self.keyspace.shards {
            shard.lock().snapshots.retain(|progress| !Arc::ptr_eq(progress.queue(), &self.queue));
        }
        let mut snapshots = self.keyspace.snapshots.lock();
        snapshots.retain(|queue| !Arc::ptr_eq(queue, &self.queue));
        self.keyspace.set_conditions(Conditions::SNAPSHOT, !snapshots.is_empty());
    }
}

fn header((target, has_field_deadlines): (DumpTarget, bool), keys: usize, history: Option<History>) -> Vec<u8> {
    let mut out = Vec::new();
    file::write_header(&mut out, target, has_field_deadlines);
    file::write_property(&mut out, KEYS_PROPERTY, keys.to_string().as_bytes());
    if let Some(history) = history {
        // A Redis replica learns from this which database the stream has selected.
        file::write_property(&mut out, b"repl-stream-db", history.database.number().to_string().as_bytes());
        file::write_property(&mut out, HISTORY_PROPERTY, history.encode().as_bytes());
    }
    out
}

fn sizes(txn: &mut TxnContext) -> Vec<u8> {
    let mut out = Vec::new();
    for (database, size) in txn.listed_database_sizes() {
        file::write_select(&mut out, database);
        file::write_sizes(&mut out, size.keys, size.deadlines.count());
    }
    out
}
