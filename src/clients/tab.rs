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
    pub fn kept(self) -> usize {
        self.share() / 8 * 3
    }
}

/// A loan in a client's name.
pub struct SessionQuota {
    loan: BufferQuota,
    client: Arc<Client>,
}

impl SessionQuota {
    pub fn new(client: &Arc<Client>, budget: &Arc<Budget>) -> SessionQuota {
        SessionQuota { loan: BufferQuota::new(budget), client: Arc::clone(client) }
    }

    pub fn client(&self) -> &Arc<Client> {
        &self.client
    }

    /// How much more the client may keep.
    pub fn credit(&self) -> usize {
        self.loan.limits().kept().saturating_sub(self.client.kept_bytes.load(Relaxed))
    }

    /// Whether memory is plentiful enough to keep some only because it may be needed again.
    pub fn is_affordable(&self) -> bool {
        self.loan.budget().lends_freely()
    }

    pub fn charge(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.credit() {
            return Err(TOO_MUCH);
        }
        self.loan.grow(bytes)?;
        self.loan.yield_priority();
        self.client.kept_bytes.fetch_add(bytes, Relaxed);
        Ok(())
    }

    pub fn refund(&mut self, bytes: usize) {
        self.loan.shrink_to(self.loan.bytes() - bytes);
        self.client.kept_bytes.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for SessionQuota {
    fn drop(&mut self) {
        self.refund(self.loan.bytes());
    }
}
