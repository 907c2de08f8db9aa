//! Where the catalog's entries are in the log, which tells compaction what it has to carry forward.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::disk::{Action, CatalogKey, Extent, Head, Position, Record, Space};

#[derive(Default)]
pub struct LoggedCatalog(Mutex<BTreeMap<CatalogKey, Extent>>);

impl LoggedCatalog {
    /// Logs an entry's new `body`, or that it is gone. Some shard must be held, so that the catalog stands still.
    pub fn append(&self, record: &mut Record, space: &Space, key: &CatalogKey, body: Option<&[u8]>) {
        let action = if body.is_some() { Action::Define } else { Action::Undefine };
        let extent = record.append(&Head { key: key.as_bytes(), ..Head::of(action) }, body.unwrap_or_default());
        self.note(space, key, body.map(|_| extent));
    }

    /// Notes where an entry is now, and counts it as live data.
    pub fn note(&self, space: &Space, key: &CatalogKey, extent: Option<Extent>) {
        let old = match extent {
            Some(extent) => self.0.lock().insert(key.clone(), extent),
            None => self.0.lock().remove(key),
        };
        let [before, after] = [old, extent].map(|extent| extent.map_or(0, |extent| extent.len() as u64));
        space.account(before, after);
    }

    /// The entries that lie before `end`, each with its size in the log.
    pub fn before(&self, end: Position) -> Vec<(CatalogKey, usize)> {
        let extents = self.0.lock();
        extents.iter().filter(|(_, it)| it.position < end).map(|(key, it)| (key.clone(), it.len())).collect()
    }
}
