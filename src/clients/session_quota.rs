//! Memory that a client keeps from one request to the next: queued commands, watches and subscriptions.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Client;
use crate::error::{Error, Result};
use crate::memory::{Budget, BufferQuota, Limits};

const TOO_MUCH: Error = Error::fixed(
    "OOM one client's queued commands, watched keys and subscriptions may take at most 3/32 of 'maxmemory'.",
);

impl Limits {
    /// The most on all of one client's tabs, or in one message. The request that it was copied from must fit beside it.
    pub fn session_quota(self) -> usize {
        self.clients_share() / 8 * 3
    }
}

/// A loan in a client's name.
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

    /// How much more the client may keep.
    pub fn remaining(&self) -> usize {
        self.quota.limits().session_quota().saturating_sub(self.client.session_bytes.load(Relaxed))
    }

    /// Whether memory is plentiful enough to keep some only because it may be needed again.
    pub fn is_memory_plentiful(&self) -> bool {
        self.quota.budget().has_spare_quota()
    }

    pub fn acquire(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.remaining() {
            return Err(TOO_MUCH);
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
