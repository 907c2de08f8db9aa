//! Changing the keyspace's part in replication. Each of these needs `lock_all`, so that no request sees both sides.

use std::sync::atomic::Ordering::Relaxed;

use super::guard::Transaction;
use crate::config::Settings;
use crate::disk::CatalogKind;
use crate::error::{Error, Result};
use crate::history::{History, Lineage};
use crate::keyspace::notify::replicas::Received;
use crate::keyspace::ops::{CatalogEdit, admit};
use crate::keyspace::replication::{Conditions, Epoch};
use crate::keyspace::txn::commit;
use crate::memory::Database;
use crate::time::Time;

impl Transaction<'_> {
    /// From now on only the link that has the returned epoch changes keys, unless the replica is made writable.
    pub fn become_replica(&mut self, settings: &Settings) -> Epoch {
        let keyspace = self.db.txn.keyspace;
        keyspace.set_conditions(Conditions::REPLICA, true);
        keyspace.set_conditions(Conditions::RECORDING, false);
        keyspace.flush_at.store(Time::NEVER.0, Relaxed);
        keyspace.configure(settings);
        keyspace.backlog().demote()
    }

    /// A partial copy is dropped, since a primary would serve it as whole.
    pub fn become_primary(&mut self, settings: &Settings) -> Result<()> {
        let keyspace = self.db.txn.keyspace;
        if keyspace.backlog().lineage() == Lineage::PartialCopy {
            let own_epoch = self.db.txn.state.primary_epoch.replace(keyspace.backlog().epoch());
            let flushed = self.drop_all_data();
            self.db.txn.state.primary_epoch = own_epoch;
            flushed?;
            commit::commit(&mut self.db.txn);
            tracing::warn!("dropped the part of a full sync that had arrived: this primary starts with no keys");
        }
        keyspace.backlog().promote();
        keyspace.set_conditions(Conditions::REPLICA | Conditions::PARTIAL_COPY, false);
        keyspace.set_conditions(Conditions::RECORDING, keyspace.backlog().lineage() != Lineage::Unknown);
        keyspace.configure(settings);
        Ok(())
    }

    /// Has a primary record its changes from now on, unless it does already.
    pub fn start_backlog(&mut self) {
        let keyspace = self.db.txn.keyspace;
        if !keyspace.conditions().intersects(Conditions::RECORDING | Conditions::REPLICA) {
            keyspace.backlog().restart();
            keyspace.set_conditions(Conditions::RECORDING, true);
        }
    }

    /// Gives a primary's data a new history, in which no replica can resume.
    pub fn change_replication_id(&mut self) -> Result<()> {
        let keyspace = self.db.txn.keyspace;
        if keyspace.conditions().contains(Conditions::REPLICA) {
            return Err(Error::fixed("ERR a replica has the replication id of its master"));
        }
        keyspace.backlog().restart();
        keyspace.set_conditions(Conditions::RECORDING, true);
        Ok(())
    }

    /// Has a primary stop recording its changes. No replica can resume afterwards.
    pub fn drop_backlog(&mut self) {
        let keyspace = self.db.txn.keyspace;
        if keyspace.is_recording() {
            keyspace.set_conditions(Conditions::RECORDING, false);
            keyspace.backlog().set_lineage(Lineage::Unknown);
        }
    }

    /// Drops a replica's data to make way for a full sync. Clients get no data until `end_full_sync`.
    pub fn begin_full_sync(&mut self) -> Result<()> {
        let keyspace = self.db.txn.keyspace;
        self.drop_all_data()?;
        // The flush is logged when the request ends, and so after the mark that the data is not whole.
        keyspace.set_conditions(Conditions::PARTIAL_COPY, true);
        keyspace.backlog().set_lineage(Lineage::PartialCopy);
        keyspace.fail_snapshots(|_| true, "the data was replaced by a full sync");
        Ok(())
    }

    /// Removes all that a full sync brings: the keys, and the libraries.
    fn drop_all_data(&mut self) -> Result<()> {
        self.flush(None)?;
        self.edit_catalog(CatalogEdit { removes_all: true, ..CatalogEdit::of(CatalogKind::Library) })
    }

    pub fn end_full_sync(&mut self, history: History) -> Result<()> {
        admit::check_role(&self.db.txn)?;
        self.db.txn.keyspace.backlog().set_lineage(Lineage::Known(history));
        self.db.txn.keyspace.set_conditions(Conditions::PARTIAL_COPY, false);
        Ok(())
    }

    /// Commits what the primary's commands in `bytes` have changed, and adds them to this replica's own backlog.
    #[inline]
    pub fn commit_received(&mut self, bytes: &[u8], database: Database) {
        commit::commit_received(&mut self.db.txn, Received { bytes, database });
    }
}
