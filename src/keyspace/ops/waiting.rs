//! Joining and leaving the wait table, for a command that blocks on keys or watches them.

use std::sync::Arc;

use super::db::Db;
use crate::clients::{Client, SessionQuota};
use crate::error::Result;
use crate::keyspace::notify::{WaitGuard, WaitKind};

impl Db<'_> {
    /// A guard with no keys yet, which ranks after every guard that was made before it.
    pub fn wait_guard(&self, client: &Arc<Client>) -> WaitGuard {
        WaitGuard::new(&self.txn.keyspace.wait_table, SessionQuota::new(client, self.budget()))
    }

    /// Adds a key, which is locked, to those that `guard` waits for.
    pub fn add_waiter(&self, guard: &mut WaitGuard, key: &[u8], kind: WaitKind) -> Result<()> {
        guard.add(self.database(), self.txn.key(key).hash, kind)
    }

    /// How a consumer of this `group` waits for a stream.
    pub fn wait_kind_for_group(&self, group: &[u8]) -> WaitKind {
        WaitKind::ReadGroup { group: self.txn.key(group).hash }
    }

    /// Whether another client has waited longer than the caller's `own` guard for this key, in the same way.
    pub fn has_earlier_waiter(&self, key: &[u8], kind: WaitKind, own: Option<&WaitGuard>) -> bool {
        self.txn.keyspace.wait_table.is_behind(own, self.database(), self.txn.key(key).hash, kind)
    }
}
