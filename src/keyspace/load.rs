//! Bringing the value of a cold key into memory, and finding the room for it as it is read.

use super::capacity::{Footprint, LARGE};
use super::db::Db;
use super::read::Place;
use super::warm::{ColdKey, Depth, Want};
use super::write::UNRESERVED;
use super::{Attributes, Database, ShardId};
use crate::disk::{self, LoadedValue, ReadError};
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::{Address, Buffer, Chain, ColdEntry, Content, ItemRef, Key, Store};
use crate::stats::Counter;
use crate::values::Kind;

/// Copying more than this from the page cache is left to a reader thread.
const INLINE_VALUE: usize = 1 << 20;

impl Db<'_> {
    /// Brings a key back into memory if it is cold.
    #[cold]
    pub(super) fn load_cold(&mut self, place: Place) -> Result<Option<Address>> {
        if matches!(self.recall(place), Some(None)) {
            return Ok(None);
        }
        self.with_reader(|db, reader| {
            let Some(found) = db.identify(reader, place, Depth::Value)? else { return Ok(None) };
            let is_long = found.footprint() > INLINE_VALUE;
            if db.can_wait() && (is_long || found.cold.log_ref().is_chained()) {
                return Err(db.cannot_read(ReadError::WouldBlock, found.cold, Depth::Value));
            } else if is_long && db.can_undo() && !db.is_patient {
                // Starting a transaction or a script again costs the others less than reading this much here.
                db.wants = vec![Want::Value(db.database, place.key.hash)];
                return Err(Obstacle::Disk.into());
            }
            let (budget, mut claim, mut needed) = (db.budget(), None, 0);
            let value = disk::read_value(reader, &found.head, found.extent, &mut |taken, more| {
                (claim, needed) = (None, taken + more);
                claim = (more > UNRESERVED).then(|| budget.force_reserve(more));
                budget.has_room(Purpose::Serving) || taken > 0 && budget.fits_in_margin(budget.reserved())
            });
            let value = value.map_err(|error| match error {
                ReadError::OutOfMemory => Obstacle::Memory { bytes: needed, purpose: Purpose::Serving }.into(),
                error => db.cannot_read(error, found.cold, Depth::Value),
            })?;
            Ok(db.install(place.shard, (db.database, place.key), found, value))
        })
    }

    /// Loads a cold key, and holds its shard only to install the result.
    pub(super) fn load_unlocked(&mut self, id: ShardId, database: Database, cold: ColdEntry) -> Result<()> {
        let failure = |error| match error {
            ReadError::OutOfMemory => Error::OutOfMemory,
            error => Error::Disk(error.to_string().into()),
        };
        self.with_reader(|db, reader| {
            let (found, key) = db.read_head(reader, cold, Depth::Value).map_err(failure)?;
            let (key, keyspace, budget) = (key.to_vec(), db.keyspace, db.budget());
            let (key, mut claim) = (keyspace.key(&key), None);
            // Two at once could each take the memory that the other needs to finish.
            let is_large = found.footprint() > budget.capacity(Purpose::Serving) / 8;
            let _alone = keyspace.tier().filter(|_| is_large).map(|tier| tier.large_load.lock());
            let is_cold = |db: &mut Db| db.store(id).cold(database).candidates(key.hash).contains(&cold);
            if is_large && db.visit(id, is_cold) != Some(true) {
                return Ok(());
            }
            // An earlier release let a value take all the memory, and may have had a little more to give. Other loads
            // leave the margin to the clients, which are dropped if they cannot keep their input.
            let is_huge = found.footprint() > budget.capacity(Purpose::Serving) / 2;
            let spare = if is_huge || is_large && keyspace.has_unloadable_values() { budget.margin() } else { 0 };
            let value = disk::read_value(reader, &found.head, found.extent, &mut |_, more| {
                claim = None;
                let capacity = budget.capacity(Purpose::Serving);
                let fits = more <= capacity + spare
                    && (db
                        .make_room(more.min(capacity.saturating_sub(budget.client_bytes())), Purpose::Serving)
                        .is_ok()
                        || budget.used() + more <= capacity + spare);
                claim = Some(budget.force_reserve(more));
                fits
            });
            let value = value.map_err(failure)?;
            db.visit(id, |db| db.install(id, (database, key), found, value));
            Ok(())
        })
    }

    /// Makes a cold key hot, unless it has changed or moved since it was `found`.
    fn install(&mut self, id: ShardId, name: (Database, Key), found: ColdKey, value: LoadedValue) -> Option<Address> {
        let (ColdKey { cold, head, extent }, now) = (found, self.now);
        let peak = if let LoadedValue::Large(_, peak) = value { peak } else { 0 };
        let address = self.make_hot(id, name.0, (cold, head.attributes), |store| match value {
            LoadedValue::Borrowed(bytes) => {
                store.write(name, None, (head.kind, Content::Bytes(bytes)), head.attributes, now)
            }
            LoadedValue::Large(object, _) => {
                store.write(name, None, (head.kind, Content::Object(object)), head.attributes, now)
            }
            LoadedValue::Owned(bytes) => store.insert_owned(name, (head.kind, bytes), head.attributes, now),
        })?;
        self.store_mut(id).set_chain(address, || Chain { peak, ..disk::chain_ending_at(&head, extent) });
        self.keyspace.tier()?.large_values.note(Footprint::of(self.store(id), address));
        self.counters.add(Counter::ColdReads, 1);
        Some(address)
    }

    pub(super) fn make_hot(
        &mut self,
        id: ShardId,
        database: Database,
        (cold, attributes): (ColdEntry, Attributes),
        write: impl FnOnce(&mut Store) -> Address,
    ) -> Option<Address> {
        (self.unsettled, self.has_loaded) = (true, true);
        let store = self.store_mut(id);
        store.cold_mut(database).remove(cold).then(|| {
            let address = write(store);
            store.set_log_ref(address, cold.log_ref().with_token(attributes.token.is_some()));
            address
        })
    }

    /// Copies a long string from the log to `out` without loading it, for when memory cannot hold it twice.
    /// False if the key is anything else.
    #[cold]
    pub fn copy_long_string(&mut self, key: &[u8], out: &mut Buffer) -> Result<bool> {
        let Some(tier) = self.keyspace.tier() else { return Ok(false) };
        let mut place = self.locate_blind(key)?.0;
        if let (Some(entry), Some(address)) = (self.entry(place), place.address) {
            let victim = ItemRef { address, hash: place.key.hash, database: self.database };
            if entry.kind() != Kind::String || entry.footprint() < LARGE || !self.spill(tier, victim) {
                return Ok(false);
            }
            place.address = None;
        }
        self.with_reader(|db, reader| {
            let is_long = |found: &ColdKey| found.head.kind == Kind::String && found.footprint() >= LARGE;
            let Some(found) = db.identify(reader, place, Depth::Head)?.filter(is_long) else { return Ok(false) };
            let len = found.footprint();
            out.reserve_exact(len)?;
            out.room(len).fill(0);
            reader.io_mode = disk::IoMode::Wait;
            let outcome = disk::read_string(reader, &found.head, found.extent, out.room(len));
            outcome.map_err(|error| db.read_failure(&error, found.extent.position))?;
            out.advance(len);
            db.step.hits += 1;
            Ok(true)
        })
    }
}
