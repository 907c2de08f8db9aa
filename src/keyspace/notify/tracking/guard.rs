//! One client's place in the tracking table.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::table::TrackingTable;
use crate::clients::{Client, SessionQuota, Tracker, TrackingOptions};
use crate::error::Result;
use crate::memory::{Budget, max_allocation_size};

/// The bytes that a prefix takes besides its text, with its entries in the table and in its client's list.
const PREFIX_COST: usize = 192;

/// The client stops tracking when this is dropped.
pub struct TrackingGuard {
    table: Arc<TrackingTable>,
    prefixes: BTreeSet<Arc<[u8]>>,
    quota: SessionQuota,
}

impl TrackingGuard {
    /// Nothing is tracked until `configure` is called.
    pub fn new(table: &Arc<TrackingTable>, quota: SessionQuota) -> TrackingGuard {
        TrackingGuard { table: Arc::clone(table), prefixes: BTreeSet::new(), quota }
    }

    pub fn prefixes(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.prefixes.iter().map(|prefix| &**prefix)
    }

    /// Replaces the options, and adds `prefixes` to those that the client has. On an error nothing changes.
    pub fn configure(
        &mut self,
        (options, target): (TrackingOptions, Weak<Client>),
        prefixes: &[&[u8]],
        budget: &Arc<Budget>,
    ) -> Result<()> {
        let added = Vec::from_iter(prefixes.iter().copied().filter(|&prefix| !self.prefixes.contains(prefix)));
        if !added.is_empty() {
            self.quota.acquire(added.iter().map(|prefix| PREFIX_COST + max_allocation_size(prefix.len())).sum())?;
        }
        let client = self.quota.client();
        self.table.change_trackers(|trackers| {
            trackers.by_id.insert(client.id, Tracker::new(client, options, target, budget));
            for prefix in added.into_iter().map(Arc::from) {
                trackers.prefixes.add(&prefix, client.id);
                self.prefixes.insert(prefix);
            }
            publish(client, Some(options));
        });
        Ok(())
    }
}

fn publish(client: &Client, options: Option<TrackingOptions>) {
    *client.status.tracking.lock() = options;
    client.status.is_redirect_broken.store(false, Relaxed);
}

impl Drop for TrackingGuard {
    fn drop(&mut self) {
        let client = self.quota.client();
        self.table.change_trackers(|trackers| {
            trackers.by_id.remove(&client.id);
            self.prefixes.iter().for_each(|prefix| trackers.prefixes.remove(prefix, client.id));
            publish(client, None);
        });
    }
}
