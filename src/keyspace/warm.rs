//! Reaching keys that are only on disk.
//!
//! A request first tries the page cache. If that would wait, it says what it wants and stops; a reader thread fetches
//! that, and the request runs again. It waits for the disk itself only if it has already changed something, or has used up
//! its turns with the readers, so it always ends even if its keys keep leaving memory in between.

use super::Database;
use super::db::Db;
use super::read::Place;
use super::write::Event;
use crate::disk::{self, Extent, Head, IoMode, Position, ReadError, Reader, WriteClass};
use crate::error::{Error, Obstacle, Result};
use crate::memory::{ColdEntry, KeyHash};

/// Enough for a head with a key of usual length.
const HEAD_READ: usize = 512;

/// A value up to this size is read together with its head.
const SMALL_VALUE: usize = 60 << 10;

/// The most that one request asks of a reader thread.
pub(super) const MAX_WANTS: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Want {
    /// Bring the keys with this hash into memory.
    Value(Database, KeyHash),
    /// Get this entry's head into the page cache.
    Head(Position),
}

/// A cold key whose head has been read. The head's key is left out.
#[derive(Clone, Copy)]
pub(super) struct ColdKey {
    pub cold: ColdEntry,
    pub head: Head<'static>,
    pub extent: Extent,
}

impl ColdKey {
    /// The memory that its value takes.
    pub fn footprint(&self) -> usize {
        disk::chain_ending_at(&self.head, self.extent).footprint as usize
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Depth {
    Head,
    Value,
}

impl<'k> Db<'k> {
    /// Whether the running request may stop to have its reads done for it.
    pub(super) fn can_wait(&self) -> bool {
        !self.is_patient && !self.step.changed && !self.is_nested()
    }

    /// Whether reads wait for the disk from now on, rather than stop the request.
    #[inline]
    pub fn set_patient(&mut self, is_patient: bool) {
        self.is_patient = is_patient;
    }

    /// What a request that stopped with [`Obstacle::Disk`] wants read. If nothing, it waits for compaction.
    pub fn take_wants(&mut self) -> Vec<Want> {
        std::mem::take(&mut self.wants)
    }

    /// For a request with steps, which loses its work if it stops later. Waits now for its cold keys to be fetched, and
    /// for compaction if that is behind.
    pub fn prepare_disk(&mut self, may_grow: bool) -> Result<()> {
        if self.keyspace.tier().is_none() || self.is_nested() {
            return Ok(());
        }
        self.wants = if self.can_wait() { self.wants_of_pinned(Depth::Value) } else { Vec::new() };
        let is_behind = || may_grow && self.admit_to_disk(0, WriteClass::Growth, true) == Err(Obstacle::Disk.into());
        if self.wants.is_empty() && !is_behind() { Ok(()) } else { Err(Obstacle::Disk.into()) }
    }

    pub(super) fn with_reader<T>(&mut self, read: impl FnOnce(&mut Self, &mut Reader<'k>) -> T) -> T {
        let log = &self.keyspace.tier().expect("only a data directory makes keys cold").log;
        let mut reader = self.reader.take().unwrap_or_else(|| Box::new(Reader::new(log, 0)));
        reader.io_mode = if self.can_wait() { IoMode::CachedOnly } else { IoMode::Wait };
        let result = read(self, &mut reader);
        reader.reset(0, 0);
        self.reader = Some(reader);
        result
    }

    pub(super) fn position_of(&self, cold: ColdEntry) -> Position {
        let log_end = self.keyspace.tier().map_or(0, |tier| tier.log.end());
        cold.log_ref().position(log_end).expect("a cold key has an entry")
    }

    /// Reads the head of a cold entry, and its key.
    pub(super) fn read_head<'r>(
        &self,
        reader: &'r mut Reader,
        cold: ColdEntry,
        depth: Depth,
    ) -> Result<(ColdKey, &'r [u8]), ReadError> {
        let (size, is_chained) = (cold.log_ref().size() as usize, cold.log_ref().is_chained());
        reader.reset(0, if depth == Depth::Value && size <= SMALL_VALUE && !is_chained { size } else { HEAD_READ });
        let (head, extent) = reader.head(self.position_of(cold))?;
        Ok((ColdKey { cold, head: Head { key: &[], ..head }, extent }, head.key))
    }

    /// Digests may collide, so the stored key decides.
    pub(super) fn identify(&mut self, reader: &mut Reader, place: Place, depth: Depth) -> Result<Option<ColdKey>> {
        let mut number = 0;
        while let Some(&cold) = self.store(place.shard).cold(self.database).candidates(place.key.hash).get(number) {
            let (found, key) =
                self.read_head(reader, cold, depth).map_err(|error| self.cannot_read(error, cold, depth))?;
            if key != place.key.bytes {
                number += 1;
            } else if found.head.attributes.has_expired(self.now) {
                self.drop_cold(place.shard, self.database, place.key, found, Event::EXPIRED);
                break;
            } else {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    #[cold]
    pub(super) fn cannot_read(&mut self, error: ReadError, cold: ColdEntry, depth: Depth) -> Error {
        if !matches!(error, ReadError::WouldBlock) {
            return self.read_failure(&error, self.position_of(cold));
        }
        // Its other keys are likely to be cold too.
        self.wants = self.wants_of_pinned(depth);
        self.wants.push(Want::Head(self.position_of(cold)));
        Obstacle::Disk.into()
    }

    fn wants_of_pinned(&self, depth: Depth) -> Vec<Want> {
        let mut wants = Vec::new();
        for &hash in self.pinned.iter().rev().take(MAX_WANTS) {
            let id = Some(self.keyspace.shard_of(hash)).filter(|&id| self.hand.holds(id));
            match id.map_or(&[][..], |id| self.store(id).cold(self.database).candidates(hash)) {
                [] => {}
                _ if depth == Depth::Value => wants.push(Want::Value(self.database, hash)),
                candidates => wants.extend(candidates.iter().map(|&cold| Want::Head(self.position_of(cold)))),
            }
        }
        wants
    }

    pub(super) fn read_failure(&self, error: &ReadError, position: Position) -> Error {
        let place = self.keyspace.tier().map(|tier| tier.log.files.describe(position)).unwrap_or_default();
        tracing::error!("cannot read {place}: {error}");
        Error::Disk(format!("cannot read from the data directory: {error}").into())
    }

    /// For a reader thread. A failure is left for the request to meet when it runs again.
    pub fn fetch(&mut self, wants: &[Want]) {
        let mut has_room = true;
        for &want in wants {
            match want {
                Want::Head(position) => self.with_reader(|_, reader| {
                    reader.reset(0, HEAD_READ);
                    reader.head(position).ok();
                }),
                // Once the request's own keys fill the memory, looking for room again would only take time.
                Want::Value(database, hash) if has_room => {
                    let id = self.keyspace.shard_of(hash);
                    self.pinned.push(hash);
                    let candidates = self.visit(id, |db| db.store(id).cold(database).candidates(hash).to_vec());
                    let mut candidates = candidates.into_iter().flatten();
                    has_room = candidates.all(|cold| self.load_unlocked(id, database, cold) != Err(Error::OutOfMemory));
                }
                Want::Value(..) => {}
            }
        }
        self.finish();
    }
}
