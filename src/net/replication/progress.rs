//! Tells the operator's log how far the running full syncs are, on either side.

use std::time::Duration;

use crate::config::Size;
use crate::instance::Instance;
use crate::instance::replication::{LinkState, ReplicaState};
use crate::time::Instant;

const INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct ProgressLog {
    /// When the next lines are written, while a sync is running.
    due_at: Option<Instant>,
}

impl ProgressLog {
    pub fn write_if_due(&mut self, instance: &Instance) {
        let (lines, now) = (lines(instance), instance.clock.instant());
        if self.due_at.take_if(|due_at| lines.is_empty() || now >= *due_at).is_some() {
            lines.iter().for_each(|line| tracing::info!("{line}"));
        }
        self.due_at = self.due_at.or((!lines.is_empty()).then(|| now + INTERVAL));
    }
}

fn lines(instance: &Instance) -> Vec<String> {
    let sending = instance.replication.replicas.all().into_iter().filter_map(|replica| {
        let (status, address) = (*replica.status(), &replica.address);
        let percent = (100.0 * status.share_sent).floor();
        (status.state == ReplicaState::Syncing).then(|| format!("full sync to {address}: {percent}% sent"))
    });
    let receiving = instance.replication.link().and_then(|link| {
        let status = Some(link.status()).filter(|status| status.state == LinkState::Syncing)?;
        let (received, keys) = (Size(status.sync_bytes as usize), status.sync_keys);
        let of_all = status.sync_total_keys.map(|all| format!(" of {all}")).unwrap_or_default();
        Some(format!("full sync from {}: {received} received, {keys}{of_all} keys loaded", link.address))
    });
    sending.chain(receiving).collect()
}
