//! The backlog: the end of the replication stream, and the data's place in that stream.
//!
//! A request appends while it still holds its shards, so the stream has each key's changes in their true order. The
//! bytes are kept in the data directory if there is one, and otherwise in a ring in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use Ordering::{Acquire, Relaxed, Release};
use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use slab::Slab;

use super::ring::Ring;
use super::throttle::Throttle;
use crate::clients::Notifier;
use crate::command_buffer;
use crate::config::{Durability, Settings};
use crate::disk::Log;
use crate::history::{History, Lineage, Offset, ReplicationId};
use crate::memory::{Database, Limits};
use crate::time::Instant;

const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";
const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const MIN_SIZE: usize = 16 << 10;
const MAX_DEFAULT_SIZE: usize = 16 << 20;

/// Counts the changes of role. A link to a primary carries the epoch that it began in, and can change nothing later.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Epoch(u64);

/// Where some bytes of the stream come from.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// This server has changed a key.
    Change,
    /// This server has something else to tell its replicas, such as a published message.
    Message,
    /// They are the primary's, and are passed on as they came.
    Primary(Epoch),
}

/// Some bytes of the stream, and where the stream stands after them.
pub struct StreamEntry<'a> {
    pub parts: &'a [&'a [u8]],
    pub offset: Offset,
    pub database: Database,
}

pub(super) struct ReaderState {
    /// `None` once the stream has taken another course, which the reader cannot follow.
    pub offset: Option<Offset>,
    pub notifier: Arc<Notifier>,
    pub is_asleep: bool,
    pub throttle: Throttle,
}

#[derive(Default)]
pub(super) struct Tail {
    pub lineage: Lineage,
    is_replica: bool,
    /// Whether writes stay out of the log until they leave memory.
    is_lazy: bool,
    /// Whether no key has changed, and no replica has connected, since the server became a primary with a new id.
    pub is_id_unused: bool,
    /// The offset after the last request for acknowledgements.
    asked_at: Offset,
    pub ring: Ring,
    pub readers: Slab<ReaderState>,
    pub has_sleepers: bool,
}

impl Tail {
    /// The lowest offset that a reader has yet to read, among the readers that still can.
    fn first_unread(&self, start: Offset) -> Offset {
        let offsets = self.readers.iter().filter_map(|(_, reader)| reader.offset);
        offsets.filter(|&offset| offset >= start).min().unwrap_or(Offset::MAX)
    }

    #[cold]
    fn wake_readers(&mut self, is_urgent: bool) {
        for (_, reader) in &mut self.readers {
            if std::mem::take(&mut reader.is_asleep) || is_urgent {
                reader.notifier.notify();
            }
        }
        self.has_sleepers = false;
    }
}

#[derive(Default)]
pub struct BacklogState {
    tail: CachePadded<Mutex<Tail>>,
    end: AtomicU64,
    epoch: AtomicU64,
    /// How much of the stream is kept in any case. For a replica that lags, up to `allowance` is kept even if keys have
    /// to be evicted for it, and up to `max_size` if nothing else needs the room.
    size: AtomicUsize,
    allowance: AtomicUsize,
    max_size: AtomicUsize,
    /// Whether some reader of the ring has been found to lag by half of the allowance.
    is_congested: AtomicBool,
}

impl BacklogState {
    pub fn configure(&self, settings: &Settings, has_log: bool) {
        let limits = Limits::of(settings);
        let or_else = |chosen: usize, default: usize| if chosen == 0 { default } else { chosen };
        let size = or_else(settings.repl_backlog_size.0, MAX_DEFAULT_SIZE.min(limits.memory / 16));
        let size = size.clamp(MIN_SIZE, limits.clients_share());
        self.allowance.store(size.max(limits.memory / 16), Relaxed);
        let on_disk = limits.memory.saturating_mul(32).min(or_else(settings.max_disk.0 / 2, usize::MAX));
        let most = if has_log { or_else(settings.repl_backlog_disk_size.0, on_disk) } else { limits.clients_share() };
        self.size.store(size, Relaxed);
        self.max_size.store(most, Relaxed);
        self.tail.lock().is_lazy = settings.durability == Durability::Lazy;
    }
}

/// The backlog together with the log that it is kept beside, if there is one.
#[derive(Clone, Copy)]
pub struct Backlog<'k> {
    state: &'k BacklogState,
    pub(super) log: Option<&'k Log>,
}

impl<'k> Backlog<'k> {
    #[inline]
    pub fn new(state: &'k BacklogState, log: Option<&'k Log>) -> Backlog<'k> {
        Backlog { state, log }
    }

    #[inline]
    pub(super) fn tail(self) -> MutexGuard<'k, Tail> {
        self.state.tail.lock()
    }

    pub fn lineage(self) -> Lineage {
        self.tail().lineage
    }

    /// The offset of the data. It is known without a lock.
    #[inline]
    pub fn end(self) -> Offset {
        self.state.end.load(Acquire)
    }

    /// The lowest offset from which a replica can resume.
    pub fn start(self) -> Offset {
        self.start_of(&self.tail())
    }

    pub(super) fn start_of(self, tail: &Tail) -> Offset {
        self.log.map_or_else(|| tail.ring.start(), |log| log.backlog.start())
    }

    pub fn size(self) -> usize {
        self.state.size.load(Relaxed)
    }

    pub fn allowance(self) -> usize {
        self.state.allowance.load(Relaxed)
    }

    pub fn memory(self) -> usize {
        self.tail().ring.len()
    }

    #[inline]
    pub fn epoch(self) -> Epoch {
        Epoch(self.state.epoch.load(Relaxed))
    }

    /// Locks the backlog to append bytes from `origin`. Returns `None` if they have no place in the stream.
    #[inline(always)]
    pub fn appender(self, origin: Origin) -> Option<Appender<'k>> {
        let tail = self.tail();
        let is_wanted = match origin {
            Origin::Primary(epoch) => epoch == self.epoch(),
            Origin::Change | Origin::Message => !tail.is_replica,
        };
        (is_wanted && matches!(tail.lineage, Lineage::Known(_))).then_some(Appender { backlog: self, tail, origin })
    }

    /// Shows replicas that the primary is alive.
    pub fn ping(self) {
        self.appender(Origin::Message).into_iter().for_each(|mut appender| appender.append_alone(PING));
    }

    /// Has every replica acknowledge all of the stream so far, without delay.
    pub fn request_acks(self) {
        self.request_acks_if(|asked_at| asked_at != self.end());
    }

    /// As `request_acks`, unless the answers to an earlier request will reach `offset`.
    pub fn request_acks_up_to(self, offset: Offset) {
        // Redis leaves the request itself out of its answer.
        self.request_acks_if(|asked_at| asked_at < offset + GETACK.len() as u64);
    }

    fn request_acks_if(self, is_needed: impl Fn(Offset) -> bool) {
        if let Some(mut appender) = self.appender(Origin::Message).filter(|it| is_needed(it.tail.asked_at)) {
            appender.append_alone(GETACK);
            appender.tail.asked_at = self.end();
            appender.tail.wake_readers(true);
        }
    }

    /// The end of the stream, or the start of a request for acknowledgements that ends it.
    pub fn last_news(self) -> Offset {
        let (tail, end) = (self.tail(), self.end());
        if tail.asked_at == end { end.saturating_sub(GETACK.len() as u64) } else { end }
    }

    /// Frees what only lagging replicas still need, or with `spares_nothing` all of it. Tells whether there was any.
    pub fn release_memory(self, spares_nothing: bool) -> bool {
        let ring = &mut self.tail().ring;
        // A single change may be longer than the backlog, and replicas must still get the time to receive it.
        let kept = || if spares_nothing { 0 } else { self.allowance() + ring.longest_chunk() };
        (spares_nothing || ring.len() > self.allowance()) && ring.trim(self.end().saturating_sub(kept() as u64))
    }

    /// Drops what no replica needs. On disk, that from `wanted` on is kept too, for replicas that are away.
    pub fn trim(self, wanted: Offset) {
        let mut tail = self.tail();
        let Some(log) = self.log else { return self.trim_ring(&mut tail) };
        let unread = tail.first_unread(log.backlog.start());
        drop(tail);
        let needed = wanted.min(unread).min(self.end()).saturating_sub(self.size() as u64);
        log.backlog.trim(&*log.files.volume, needed.max(self.lowest_allowed()));
    }

    fn trim_ring(self, tail: &mut Tail) {
        let unread = tail.first_unread(tail.ring.start());
        tail.ring.trim(unread.min(self.end().saturating_sub(self.size() as u64)).max(self.lowest_allowed()));
        if unread < self.congestion_mark() {
            self.state.is_congested.store(true, Relaxed);
        }
    }

    fn congestion_mark(self) -> Offset {
        self.end().saturating_sub(self.allowance() as u64 / 2)
    }

    #[inline(always)]
    pub fn is_congested(self) -> bool {
        self.state.is_congested.load(Relaxed)
    }

    /// Whether a writer should wait a moment for a replica that lags. See `throttle.rs`.
    pub fn holds_writers_back(self, now: Instant) -> bool {
        let mut tail = self.tail();
        let lagging = tail.ring.start()..self.congestion_mark();
        let mut readers = tail.readers.iter_mut().filter(|(_, it)| it.offset.is_some_and(|at| lagging.contains(&at)));
        let holds_back = readers.any(|(_, reader)| reader.throttle.holds_back(now));
        self.state.is_congested.store(holds_back, Relaxed);
        holds_back
    }

    /// Frees the oldest part that no reader needs, but leaves an eighth. Tells whether there was any.
    pub fn shrink(self) -> bool {
        const STEP: u64 = 256 << 10;
        let mut tail = self.tail();
        let (start, kept) = (tail.ring.start(), self.end().saturating_sub(self.size() as u64 / 8));
        let end = tail.first_unread(start).min(kept).min(start + STEP);
        tail.ring.trim(end)
    }

    fn lowest_allowed(self) -> Offset {
        self.end().saturating_sub(self.state.max_size.load(Relaxed) as u64)
    }
}

/// Changes of role and lineage. Unless noted, the caller holds every shard, so that no request is under way.
impl Backlog<'_> {
    /// Takes over the lineage that the log has been opened with, as a replica that has no primary yet.
    pub fn resume(self, lineage: Lineage) {
        let mut tail = self.tail();
        (tail.lineage, tail.is_replica) = (lineage, true);
        self.state.end.store(lineage.history().map_or(0, |history| history.offset), Release);
    }

    /// From now on only the primary's bytes are appended.
    pub fn demote(self) -> Epoch {
        let mut tail = self.tail();
        // A server that was a primary only briefly, such as after a restart, has taken a new id that nobody else knows.
        // If it has changed nothing under that id, it can still resume under the old one.
        if let Some(History { previous: Some((id, offset)), database, .. }) = tail.lineage.history()
            && std::mem::take(&mut tail.is_id_unused)
        {
            let continues = self.end() == offset;
            self.replace(&mut tail, Lineage::Known(History { id, previous: None, offset, database }), continues);
        }
        tail.is_replica = true;
        Epoch(self.state.epoch.fetch_add(1, Relaxed) + 1)
    }

    /// From now on only this server's own bytes are appended, under a new id.
    pub fn promote(self) {
        let mut tail = self.tail();
        self.state.epoch.fetch_add(1, Relaxed);
        let history = tail.lineage.history().map(|history| history.continued_as(ReplicationId::random()));
        self.replace(&mut tail, history.map_or(Lineage::Unknown, Lineage::Known), history.is_some());
        (tail.is_replica, tail.is_id_unused) = (false, true);
        // A Redis that was the primary resumes in database 0, whichever one its own stream had selected.
        if let Some(history) = history.filter(|history| history.database != Database::default()) {
            let select = command_buffer::select(history.database.number());
            Appender { backlog: self, tail, origin: Origin::Message }.append_alone(&select);
        }
    }

    /// Goes on under the id that the primary has now. This needs no shard.
    pub fn continue_as(self, epoch: Epoch, id: ReplicationId) {
        let mut tail = self.tail();
        if let Some(history) = tail.lineage.history().filter(|history| history.id != id && epoch == self.epoch()) {
            self.replace(&mut tail, Lineage::Known(history.continued_as(id)), true);
        }
    }

    /// Starts a history that no replica has. This needs no shard if the stream has merely missed a change.
    pub fn restart(self) {
        let mut tail = self.tail();
        // The offset moves on, so that an acknowledgement of the old history says nothing of the missed change.
        let offset = if self.end() == 0 && tail.lineage == Lineage::Unknown { 0 } else { self.end() + 1 };
        self.replace(&mut tail, Lineage::Known(History::new(ReplicationId::random(), offset)), false);
    }

    pub fn set_lineage(self, lineage: Lineage) {
        self.replace(&mut self.tail(), lineage, false);
    }

    /// Every reader is cut off, so that its replica connects again and learns of the change.
    fn replace(self, tail: &mut Tail, lineage: Lineage, continues: bool) {
        (tail.lineage, tail.is_id_unused) = (lineage, false);
        if !continues {
            let end = lineage.history().map_or(self.end(), |history| history.offset);
            (tail.ring, tail.asked_at) = (Ring::starting_at(end), 0);
            self.state.end.store(end, Release);
        }
        self.log.inspect(|log| log.set_lineage(lineage, continues, tail.is_lazy));
        tail.readers.iter_mut().for_each(|(_, reader)| reader.offset = None);
        tail.wake_readers(true);
    }
}

/// The right to append to the stream. With a data directory, the entry has to be logged before it is appended.
pub struct Appender<'k> {
    backlog: Backlog<'k>,
    tail: MutexGuard<'k, Tail>,
    origin: Origin,
}

impl Appender<'_> {
    /// The database that the stream has selected.
    #[inline(always)]
    pub fn database(&self) -> Database {
        if let Lineage::Known(history) = &self.tail.lineage { history.database } else { Database::default() }
    }

    #[inline(always)]
    pub fn entry<'a>(&self, parts: &'a [&'a [u8]], database: Database) -> StreamEntry<'a> {
        let offset = self.backlog.end() + parts.iter().map(|part| part.len() as u64).sum::<u64>();
        StreamEntry { parts, offset, database }
    }

    #[inline(always)]
    pub fn append(&mut self, entry: &StreamEntry) {
        self.advance(entry.offset, entry.database);
        for part in entry.parts.iter().filter(|_| self.backlog.log.is_none()) {
            if !self.tail.ring.try_push(part) {
                self.tail.ring.push(part);
                self.backlog.trim_ring(&mut self.tail);
            }
        }
    }

    /// As `append` without a data directory, for bytes too long to copy.
    pub fn append_owned(&mut self, chunk: Vec<u8>) {
        self.advance(self.backlog.end() + chunk.len() as u64, self.database());
        self.tail.ring.push_chunk(chunk);
        self.backlog.trim_ring(&mut self.tail);
    }

    fn append_alone(&mut self, bytes: &[u8]) {
        let parts = [bytes];
        let entry = self.entry(&parts, self.database());
        self.backlog.log.inspect(|log| log.record(false).commit_to_stream(&parts, entry.offset, entry.database));
        self.append(&entry);
    }

    #[inline(always)]
    fn advance(&mut self, offset: Offset, database: Database) {
        let tail = &mut *self.tail;
        if let Lineage::Known(history) = &mut tail.lineage {
            (history.offset, history.database) = (offset, database);
        }
        tail.is_id_unused &= self.origin == Origin::Message;
        self.backlog.state.end.store(offset, Release);
        if tail.has_sleepers {
            tail.wake_readers(false);
        }
    }
}
