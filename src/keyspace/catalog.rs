//! The catalog: small named entries that are not keys, such as libraries of functions. It is always whole in memory.
//!
//! It changes only when a request that holds every shard commits. So it stands still for whoever holds any shard, and
//! a snapshot has it as of the same moment as the keys. No flush, expiry or eviction touches it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::disk::{CatalogKey, CatalogKind};

/// The most that an entry takes besides its key and body, with the note of its place in the log.
const ENTRY_OVERHEAD: usize = 192;

/// The bodies of the entries of one kind, by name.
pub type CatalogEntries = BTreeMap<Box<[u8]>, Arc<[u8]>>;

/// Stands for one content of the catalog. A version is never used again, even if its request was rolled back.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct CatalogVersion(u64);

#[derive(Clone, Copy, Default)]
pub struct CatalogSummary {
    pub version: CatalogVersion,
    /// The memory that the entries take.
    pub bytes: usize,
}

/// Stores an entry in place of any with its key, or removes it if there is no `body`.
#[derive(PartialEq)]
pub struct CatalogChange {
    pub key: CatalogKey,
    pub body: Option<Arc<[u8]>>,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<CatalogKey, Arc<[u8]>>,
    summary: CatalogSummary,
}

#[derive(Default)]
pub struct Catalog {
    state: Mutex<State>,
    last_version: AtomicU64,
}

/// The memory that an entry takes.
pub fn footprint(name: &[u8], body: &[u8]) -> usize {
    ENTRY_OVERHEAD + 2 * (1 + name.len()) + body.len()
}

impl Catalog {
    pub fn summary(&self) -> CatalogSummary {
        self.state.lock().summary
    }

    pub fn get(&self, key: &CatalogKey) -> Option<Arc<[u8]>> {
        self.state.lock().entries.get(key).cloned()
    }

    pub fn entries(&self, kind: CatalogKind) -> CatalogEntries {
        let entries = &self.state.lock().entries;
        entries.iter().filter_map(|(key, body)| Some((key.name_if(kind)?.into(), Arc::clone(body)))).collect()
    }

    pub fn new_version(&self) -> CatalogVersion {
        CatalogVersion(self.last_version.fetch_add(1, Relaxed) + 1)
    }

    /// Makes the changes of one request, after which the catalog has this `version`.
    #[cold]
    pub fn apply<'a>(&self, changes: impl Iterator<Item = &'a CatalogChange>, version: CatalogVersion) {
        let State { entries, summary } = &mut *self.state.lock();
        for CatalogChange { key, body } in changes {
            let size = |body: &Arc<[u8]>| footprint(key.as_bytes().get(1..).unwrap_or_default(), body);
            let old = match body {
                Some(body) => entries.insert(key.clone(), Arc::clone(body)),
                None => entries.remove(key),
            };
            summary.bytes = summary.bytes + body.as_ref().map_or(0, size) - old.as_ref().map_or(0, size);
        }
        summary.version = version;
    }
}
