//! The server's links to its primary and its replicas, as the metrics and the status page show them.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::history::Offset;
use crate::instance::Instance;
use crate::instance::replication::{LinkState, ReplicaState};
use crate::stats::Counter;

pub struct ReplicaReport {
    pub is_online: bool,
    /// How much of its full sync has been sent, from 0 to 1.
    pub share_sent: f64,
    pub offset: Offset,
    /// What it has yet to acknowledge, and the time since its last acknowledgement.
    pub lag_bytes: u64,
    pub lag_seconds: f64,
}

/// The replicas by their addresses. Of two links from one address only the newer counts, and a download is no replica.
pub fn replicas(instance: &Instance) -> BTreeMap<String, ReplicaReport> {
    let (end, now) = (instance.keyspace.backlog().end(), instance.clock.instant());
    let replicas = instance.replication.replicas.all().into_iter().filter(|replica| replica.acknowledges);
    let reports = replicas.map(|replica| {
        let status = *replica.status();
        let is_online = status.state == ReplicaState::Online;
        let report = ReplicaReport {
            is_online,
            share_sent: if is_online { 1.0 } else { status.share_sent },
            offset: status.acked,
            lag_bytes: end.saturating_sub(status.acked),
            lag_seconds: now.since(status.acked_at).as_millis() as f64 / 1000.0,
        };
        (replica.address.to_string(), report)
    });
    reports.collect()
}

/// For the status page. It is null on a server that has no part in replication.
pub fn json(instance: &Instance) -> Value {
    let (backlog, now) = (instance.keyspace.backlog(), instance.clock.instant());
    let primary = instance.replication.link().map(|link| {
        let status = link.status().clone();
        json!({
            "address": link.address.to_string(),
            "is_up": status.state == LinkState::Connected,
            "is_syncing": status.state == LinkState::Syncing,
            "silent_seconds": now.since(status.received_at).as_secs(),
            "sync_bytes": status.sync_bytes,
            "sync_keys": status.sync_keys,
            "sync_total_keys": status.sync_total_keys,
            // The error itself is left out, since it may quote a key.
            "has_failed": status.error.is_some(),
        })
    });
    if primary.is_none() && backlog.lineage().history().is_none() {
        return Value::Null;
    }
    let replicas = replicas(instance).into_iter().map(|(address, it)| {
        json!({
            "address": address,
            "is_online": it.is_online,
            "share_sent": it.share_sent,
            "lag_bytes": it.lag_bytes,
            "lag_seconds": it.lag_seconds,
        })
    });
    json!({
        "primary": primary,
        "replicas": Vec::from_iter(replicas),
        "offset": backlog.end(),
        "backlog_bytes": backlog.lineage().history().map_or(0, |history| history.offset.saturating_sub(backlog.start())),
        "full_syncs": instance.stats.total(Counter::FullSyncs),
        "resumed_syncs": instance.stats.total(Counter::ResumedSyncs),
    })
}
