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

    /// How a consumer of this `group` waits for entries to be idle for `min_idle`. Those that wait for the same get a
    /// queue of their own, as if they were a group. Its name is made from a seeded hash, so no real group has it.
    pub fn wait_kind_for_claims(&self, group: &[u8], min_idle: u64) -> WaitKind {
        let (low, high) = self.txn.key(group).hash.halves();
        self.wait_kind_for_group([low.into(), high.into(), min_idle].map(u64::to_le_bytes).as_flattened())
    }

    /// Whether another client has waited longer than the caller's `own` guard for this key, in the same way.
    pub fn has_earlier_waiter(&self, key: &[u8], kind: WaitKind, own: Option<&WaitGuard>) -> bool {
        self.txn.keyspace.wait_table.is_behind(own, self.database(), self.txn.key(key).hash, kind)
    }
}
