//! Reading and changing the catalog. A request's changes wait in its change set, so a rollback has nothing to undo.

use std::sync::Arc;

use super::admit;
use super::db::Db;
use crate::disk::{CatalogKey, CatalogKind, WriteClass};
use crate::error::{Error, Purpose, Result};
use crate::keyspace::catalog::{CatalogChange, CatalogEntries, CatalogSummary, footprint};
use crate::keyspace::notify::log::ENTRY_OVERHEAD;
use crate::keyspace::txn::{TxnContext, UNRESERVED, commit};

pub const CATALOG_FULL: Error = Error::OverCapacity("Libraries of functions may take at most 1/32 of maxmemory.");

/// Changes to the entries of one kind, which are made together and in the order of these fields.
pub struct CatalogEdit<'a> {
    pub kind: CatalogKind,
    pub removes_all: bool,
    /// A name that no entry has is passed over.
    pub removed: Vec<&'a [u8]>,
    /// Each of these replaces any entry of its name. No two may have the same.
    pub added: Vec<(&'a [u8], Arc<[u8]>)>,
}

impl CatalogEdit<'_> {
    /// An edit that changes nothing.
    pub fn of(kind: CatalogKind) -> Self {
        CatalogEdit { kind, removes_all: false, removed: Vec::new(), added: Vec::new() }
    }
}

/// These see the request's own changes.
impl Db<'_> {
    #[inline]
    pub fn catalog_summary(&self) -> CatalogSummary {
        self.txn.changes.catalog_summary().unwrap_or_else(|| self.txn.keyspace.catalog.summary())
    }

    pub fn catalog_entry(&self, kind: CatalogKind, name: &[u8]) -> Option<Arc<[u8]>> {
        let key = CatalogKey::new(kind, name);
        match self.txn.changes.catalog_changes().rfind(|change| change.key == key) {
            Some(change) => change.body.clone(),
            None => self.txn.keyspace.catalog.get(&key),
        }
    }

    pub fn catalog_entries(&self, kind: CatalogKind) -> CatalogEntries {
        let mut entries = self.txn.keyspace.catalog.entries(kind);
        for CatalogChange { key, body } in self.txn.changes.catalog_changes() {
            match (key.name_if(kind), body) {
                (Some(name), Some(body)) => _ = entries.insert(name.into(), Arc::clone(body)),
                (Some(name), None) => _ = entries.remove(name),
                (None, _) => {}
            }
        }
        entries
    }

    /// Copies the body of a new entry, once there is room for it among the data.
    pub fn new_catalog_body(&mut self, body: &[u8]) -> Result<Arc<[u8]>> {
        if body.len() > self.limits().max_catalog() {
            return Err(CATALOG_FULL);
        }
        self.txn.memory.reserve(footprint(&[], body), Purpose::Data, &mut self.txn.state)?;
        Ok(body.into())
    }

    /// This locks all keys, so the request must hold either no shard or the multi-shard lock.
    pub fn edit_catalog(&mut self, CatalogEdit { kind, removes_all, removed, added }: CatalogEdit) -> Result<()> {
        self.txn.locks.lock_all(&mut self.txn.state)?;
        admit::check_role(&self.txn)?;
        let mut old = if removes_all { self.catalog_entries(kind) } else { CatalogEntries::new() };
        let names = removed.into_iter().chain(added.iter().map(|&(name, _)| name));
        old.extend(names.filter_map(|name| Some((name.into(), self.catalog_entry(kind, name)?))));
        let freed: usize = old.iter().map(|(name, body)| footprint(name, body)).sum();
        let taken: usize = added.iter().map(|(name, body)| footprint(name, body)).sum();
        let bytes = self.catalog_summary().bytes + taken - freed;
        if taken > freed && bytes > self.limits().max_catalog() {
            return Err(CATALOG_FULL);
        }
        // Several entries are all removed before any is added, because a replica checks each against those that it has.
        if let [(only, _)] = added[..] {
            old.remove(only);
        }
        let txn = &mut self.txn;
        admit_edit(txn, taken, old.keys().map(|name| ENTRY_OVERHEAD + name.len()).sum())?;
        if let Some(commands) = txn.replica_commands() {
            match removes_all {
                true => commands.clear_catalog(kind),
                false => old.keys().for_each(|name| commands.remove_from_catalog(kind, name)),
            }
            added.iter().for_each(|(_, body)| commands.add_to_catalog(kind, body));
        }
        let change = |name: &[u8], body| CatalogChange { key: CatalogKey::new(kind, name), body };
        let removals = old.keys().map(|name| change(name, None));
        let changes = removals.chain(added.into_iter().map(|(name, body)| change(name, Some(body))));
        commit::record_catalog(txn, changes, CatalogSummary { version: txn.keyspace.catalog.new_version(), bytes });
        Ok(())
    }
}

/// Makes sure of the room to log the edit, and to describe it to replicas.
fn admit_edit(txn: &mut TxnContext, added_bytes: usize, removal_bytes: usize) -> Result<()> {
    let bytes = added_bytes + removal_bytes;
    admit::to_log(txn, bytes, if added_bytes > 0 { WriteClass::Growth } else { WriteClass::Maintenance }, false)?;
    // A buffer that grows is copied.
    let for_replicas = txn.replica_commands().map_or(0, |commands| 2 * (commands.bytes().len() + bytes));
    if for_replicas > UNRESERVED && !txn.state.command.has_changed {
        txn.memory.reserve(for_replicas, Purpose::Serving, &mut txn.state)?;
    }
    Ok(())
}
