//! Accounts for the memory that a client keeps between requests: queued commands, watches and subscriptions.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Client;
use crate::error::{Error, Result};
use crate::memory::{Budget, BufferQuota, Limits};

const OVER_QUOTA: Error = Error::fixed(
    "OOM one client's queued commands, watched keys and subscriptions may take at most 3/32 of 'maxmemory'.",
);

impl Limits {
    /// The limit on one client's session quotas together, and on one message. It leaves room in the clients' share for
    /// the request that the bytes are copied from.
    pub fn session_quota(self) -> usize {
        self.clients_share() / 8 * 3
    }
}

/// A buffer quota that also counts against one client's own limit.
pub struct SessionQuota {
    quota: BufferQuota,
    client: Arc<Client>,
}

impl SessionQuota {
    pub fn new(client: &Arc<Client>, budget: &Arc<Budget>) -> SessionQuota {
        SessionQuota { quota: BufferQuota::new(budget), client: Arc::clone(client) }
    }

    pub fn client(&self) -> &Arc<Client> {
        &self.client
    }

    /// How many more bytes the client may acquire.
    pub fn remaining(&self) -> usize {
        self.quota.limits().session_quota().saturating_sub(self.client.session_bytes.load(Relaxed))
    }

    /// Whether so much memory is free that an empty buffer may be kept for reuse.
    pub fn is_memory_plentiful(&self) -> bool {
        self.quota.budget().has_spare_quota()
    }

    pub fn acquire(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.remaining() {
            return Err(OVER_QUOTA);
        }
        self.quota.acquire(bytes)?;
        self.quota.yield_priority();
        self.client.session_bytes.fetch_add(bytes, Relaxed);
        Ok(())
    }

    pub fn release(&mut self, bytes: usize) {
        self.quota.release_to(self.quota.bytes() - bytes);
        self.client.session_bytes.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for SessionQuota {
    fn drop(&mut self) {
        self.release(self.quota.bytes());
    }
}
