//! Giving a large value a new chain in the log while other keys are served. `disk/staging.rs` says how that is safe.

use super::db::Db;
use super::entries::{adopt, amend, in_chunks};
use super::read::Place;
use super::suspension::Pace;
use super::tier::{NO_ROOM, Tier};
use super::warm::{ColdKey, Depth};
use super::{Database, ShardId};
use crate::config::Durability;
use crate::disk::{Action, AdmitError, CopyError, Head, Log, Record, StagedChain, WriteClass};
use crate::error::Result;
use crate::memory::{Chain, ColdEntry, ItemRef, Key, LogRef};
use crate::values::{Kind, Large};

/// Writing a smaller value takes too little time to matter.
pub(super) const STAGED_FROM: usize = if cfg!(test) { 16 << 10 } else { 256 << 10 };

/// What names a value in the log.
type Name<'a> = (Database, &'a [u8], Kind);

fn stage(
    log: &Log,
    (database, key, kind): Name,
    object: &dyn Large,
    need: WriteClass,
    pace: Pace,
) -> Result<StagedChain, AdmitError> {
    let chain = Chain { footprint: object.footprint() as u64, ..Chain::default() };
    let (head, mut staged) = (Head { database, key, kind, chain, ..Head::of(Action::Amend) }, StagedChain::default());
    let mut outcome = log.stage(&mut staged, &Head { action: Action::Begin, ..head }, (0, &mut |_| {}), need);
    in_chunks(object, pace, |len, body| {
        if outcome.is_ok() {
            outcome = log.stage(&mut staged, &head, (len, body), need);
        }
    });
    outcome.map(|()| staged)
}

impl<'k> Db<'k> {
    fn tier_that_stages(&self, footprint: usize) -> Option<&'k Tier> {
        let is_due = |tier: &&Tier| tier.durability != Durability::Lazy && footprint >= STAGED_FROM;
        self.keyspace.tier().filter(is_due).filter(|_| !self.step.changed)
    }

    /// Writes a collection that the request is about to store, if it is a large one. Shards may have been let go of
    /// afterwards, unless the result is `None`.
    pub(super) fn stage_new(&mut self, name: Name, object: &dyn Large) -> Result<Option<StagedChain>> {
        let Some(tier) = self.tier_that_stages(object.footprint()) else { return Ok(None) };
        let staged = self.paced(|pace| Ok(stage(&tier.log, name, object, WriteClass::Maintenance, pace)))?;
        staged.map(Some).map_err(|shortage| self.refusal(tier, shortage, 0))
    }

    /// As `stage_new`, for the value at `source`.
    pub(super) fn stage_existing(&mut self, name: Name, source: Place) -> Result<Option<StagedChain>> {
        let footprint = self.entry(source).and_then(|entry| entry.object).map_or(0, Large::footprint);
        let Some(tier) = self.tier_that_stages(footprint) else { return Ok(None) };
        let staged = self.with_entries_at(&[source], |entries, pace| {
            let object = entries[0].and_then(|entry| entry.object).expect("the key is a large collection");
            Ok(stage(&tier.log, name, object, WriteClass::Maintenance, pace))
        })?;
        staged.map(Some).map_err(|shortage| self.refusal(tier, shortage, 0))
    }

    /// For the janitor, which holds the item's shard and nothing else, and does so again afterwards.
    pub(super) fn rewrite_in_background(&mut self, tier: &Tier, subject: ItemRef, need: WriteClass) -> Result<()> {
        let (id, address) = (self.keyspace.shard_of(subject.hash), subject.address);
        if self.store(id).object(address).is_none_or(|object| object.footprint() < STAGED_FROM) {
            return self.rewrite(tier, subject, need);
        }
        let value = self.store_mut(id).check_out(address);
        let (name, object) = ((subject.database, value.item().key(), value.item().kind()), value.object());
        let object = object.expect("the item is a large collection");
        let staged = self.outside_shard(subject.hash, || stage(&tier.log, name, object, need, &|| true));
        self.store_mut(id).check_in(Some(address), value);
        self.switch_hot(tier, subject, staged.map_err(|_| NO_ROOM)?);
        Ok(())
    }

    /// As `rewrite_in_background`, for a cold key of any size. Its entries are copied as they are.
    pub(super) fn copy_in_background(
        &mut self,
        tier: &Tier,
        database: Database,
        key: Key,
        cold: ColdEntry,
    ) -> Result<()> {
        let (id, old) = (self.keyspace.shard_of(key.hash), self.position_of(cold));
        let found = self.with_reader(|db, reader| db.read_head(reader, cold, Depth::Head).map(|(found, _)| found));
        let ColdKey { head, extent, .. } = found.map_err(|error| self.read_failure(&error, old))?;
        let head = Head { database, key: key.bytes, ..head };
        let staged =
            self.outside_shard(key.hash, || tier.log.stage_copy(&head, extent)).map_err(|error| match error {
                CopyError::Read(error, position) => self.read_failure(&error, position),
                CopyError::Write => NO_ROOM,
            })?;
        // A reader that was under way may have brought it into memory, but nothing can have changed it.
        match self.store(id).find(database, key) {
            Some((address, _)) => self.switch_hot(tier, ItemRef { address, hash: key.hash, database }, staged),
            None => self.switch_cold(tier, (id, key), &head, cold, staged),
        }
        Ok(())
    }

    fn switch_hot(&mut self, tier: &Tier, ItemRef { address, hash, database }: ItemRef, staged: StagedChain) {
        let store = self.store_mut(self.keyspace.shard_of(hash));
        let mut record =
            record_replacing(&tier.log, database, store.item(address).key(), store.item(address).log_ref());
        adopt(&tier.log.files, store, address, staged);
        amend(&mut record, store, database, address, &[]);
        record.commit();
    }

    fn switch_cold(
        &mut self,
        tier: &Tier,
        (id, key): (ShardId, Key),
        head: &Head,
        cold: ColdEntry,
        staged: StagedChain,
    ) {
        let (old, mut record) =
            (self.position_of(cold), record_replacing(&tier.log, head.database, key.bytes, cold.log_ref()));
        // It now counts for all that was copied. Or its garbage, which copying cannot drop, would keep compaction going.
        let chain = staged.chain.appended(0);
        let extent = record.append(&Head { action: Action::Amend, supersedes: staged.last, chain, ..*head }, &[]);
        record.commit();
        let weight = chain.appended(extent.len()).weight();
        tier.log.files.resize_chain(chain.base, 0, chain.bytes + extent.len() as u64);
        let logged = LogRef::new(extent.position, weight, true, false);
        self.store_mut(id).cold_mut(head.database).replace(cold, cold.with_log_ref(logged));
        if let Some(value) = tier.large_values.forget_cold(old) {
            tier.large_values.note_cold(extent.position, key.hash, value);
        }
    }

    /// Rewrites a collection whose chain a request found to be mostly garbage, and tells whether there was one.
    pub fn rewrite_overgrown(&mut self, tier: &Tier) -> bool {
        let Some((database, hash)) = tier.overgrown.lock().pop_first() else { return false };
        let id = self.keyspace.shard_of(hash);
        self.visit(id, |db| {
            let address = db.store(id).find_by_hash(database, hash, |item| item.log_ref().is_chained())?;
            let chain = db.store(id).chain(address).filter(|chain| chain.is_mostly_garbage() && !db.is_locked(hash))?;
            // If there is no room the chain just grows on.
            tier.log.admit(chain.weight() as usize, WriteClass::Maintenance).ok()?;
            db.rewrite_in_background(tier, ItemRef { address, hash, database }, WriteClass::Reclaim).ok()
        });
        true
    }
}

/// A record that begins by removing the key's `last` entry.
fn record_replacing<'a>(log: &'a Log, database: Database, key: &[u8], last: LogRef) -> Record<'a> {
    let mut record = log.record(false);
    let supersedes = last.position(record.end());
    record.append(&Head { database, key, supersedes, ..Head::of(Action::Remove) }, &[]);
    record
}
