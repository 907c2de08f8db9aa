//! Replacing and removing cold keys, whose values are not needed for that.

use super::db::Db;
use super::read::{Place, Summary};
use super::warm::{ColdKey, Depth};
use super::write::{Event, ITEM_OVERHEAD};
use super::{Attributes, Database, ShardId};
use crate::error::Result;
use crate::memory::{Address, ColdEntry, Content, ItemRef, Key, Store};

/// A cold key, and what its head says of it.
#[derive(Clone, Copy)]
pub(super) struct ColdMeta {
    cold: ColdEntry,
    pub summary: Summary,
}

impl ColdMeta {
    pub fn cold(self) -> ColdEntry {
        self.cold
    }
}

impl From<ColdKey> for ColdMeta {
    fn from(ColdKey { cold, head, .. }: ColdKey) -> ColdMeta {
        ColdMeta { cold, summary: Summary { kind: head.kind, deadline: head.attributes.deadline } }
    }
}

/// What was found on disk for one of the running command's keys, which is known by where its bytes are.
pub(super) struct Foreseen {
    key: (usize, usize),
    database: Database,
    glimpse: Option<ColdMeta>,
}

fn place_of(key: &[u8]) -> (usize, usize) {
    (key.as_ptr().addr(), key.len())
}

impl Db<'_> {
    /// Reads the heads of all the keys that a command may change. Once the first has changed, it is too late to wait for
    /// another to be read, or to fail on it.
    pub(super) fn foresee<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]> + Clone) -> Result<()> {
        let cost = |key: &[u8]| key.len() + key.len() / 8 + ITEM_OVERHEAD + size_of::<Foreseen>();
        self.reserve_notes(keys.clone().map(cost).sum())?;
        let mut foreseen = Vec::with_capacity(keys.clone().count());
        for key in keys {
            foreseen.push(Foreseen { key: place_of(key), database: self.database, glimpse: self.locate_blind(key)?.1 });
        }
        foreseen.sort_unstable_by_key(|foreseen| foreseen.key);
        self.foreseen = foreseen;
        Ok(())
    }

    /// Call this when a command or a step of one begins or ends.
    #[inline(always)]
    pub(super) fn forget_foreseen(&mut self) {
        if !self.foreseen.is_empty() {
            self.foreseen = Vec::new();
        }
    }

    /// `None` if the key was not foreseen, and otherwise the cold key that it still is, if any.
    pub(super) fn recall(&self, place: Place) -> Option<Option<ColdMeta>> {
        let at = self.foreseen.binary_search_by_key(&place_of(place.key.bytes), |foreseen| foreseen.key).ok()?;
        let foreseen = Some(&self.foreseen[at]).filter(|foreseen| foreseen.database == self.database)?;
        let candidates = self.store(place.shard).cold(self.database).candidates(place.key.hash);
        Some(foreseen.glimpse.filter(|glimpse| candidates.contains(&glimpse.cold)))
    }

    /// Looks for a key among the cold ones, and leaves it cold.
    #[cold]
    pub(super) fn find_cold(&mut self, place: Place) -> Result<Option<ColdMeta>> {
        match self.recall(place) {
            Some(glimpse) => Ok(glimpse),
            None => Ok(self.with_reader(|db, reader| db.identify(reader, place, Depth::Head))?.map(ColdMeta::from)),
        }
    }

    /// The last thing that can fail before a key is replaced or removed.
    #[inline(always)]
    pub(super) fn prepare_to_replace<'a>(&mut self, place: Place<'a>, cold: Option<ColdMeta>) -> Result<Place<'a>> {
        // Taking the place apart lets a plain write keep it in registers.
        let Place { key, shard, mut address } = place;
        if cold.is_some() | self.can_undo() {
            address = self.save_and_stand_in(Place { key, shard, address }, cold)?;
        }
        Ok(Place { key, shard, address })
    }

    /// Gives a cold key that is about to be replaced or removed an item without its value, so that the rest of the write
    /// path need not know that it was cold.
    #[inline(never)]
    fn save_and_stand_in(&mut self, place: Place, cold: Option<ColdMeta>) -> Result<Option<Address>> {
        let place = self.save_whole(place, cold)?;
        Ok(cold.map_or(place.address, |glimpse| self.install_hollow(place.shard, (self.database, place.key), glimpse)))
    }

    pub(super) fn drop_cold(&mut self, id: ShardId, database: Database, key: Key, found: ColdKey, event: Event) {
        if let Some(address) = self.install_hollow(id, (database, key), found.into()) {
            // The disk does not record whether a key was read, so it must not count as unfetched.
            let now = self.now;
            self.store_mut(id).touch(address, now);
            self.discard(ItemRef { address, hash: key.hash, database }, event);
        }
    }

    #[inline(never)]
    fn install_hollow(&mut self, id: ShardId, name: (Database, Key), glimpse: ColdMeta) -> Option<Address> {
        let Summary { kind, deadline } = glimpse.summary;
        let (attributes, now) = (Attributes::with_deadline(deadline), self.now);
        let write = |store: &mut Store| store.write(name, None, (kind, Content::Bytes(&[])), attributes, now);
        self.make_hot(id, name.0, (glimpse.cold, attributes), write)
    }
}
