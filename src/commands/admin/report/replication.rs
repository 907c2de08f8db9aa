//! The replication section of `INFO`. Sentinel decides from these fields, so their names and forms are Redis's.

use super::field::FieldValue::{Flag, Level, Ratio, Record, Text};
use super::field::{Field, Sources, fields, level};
use crate::config::Settings;
use crate::history::{History, Lineage, ReplicationId};
use crate::instance::Instance;
use crate::instance::replication::{Link, LinkState, Replica, ReplicaState};
use crate::time::Instant;

pub fn section(Sources { instance, .. }: &mut Sources) -> Vec<Field> {
    let (link, replicas) = (instance.replication.link(), instance.replication.replicas.all());
    let failover = match &*instance.replication.failover.lock() {
        None => "no-failover",
        Some(failover) if failover.has_switched => "failover-in-progress",
        Some(_) => "waiting-for-sync",
    };
    let (settings, now) = (instance.settings(), instance.clock.instant());
    let mut all = fields([("role", Text(if link.is_some() { "slave" } else { "master" }.into()))]);
    all.extend(link.iter().flat_map(|link| of_link(instance, link, &settings, now)));
    all.extend(fields([("connected_slaves", level(replicas.len()))]));
    all.extend(fields(instance.good_replicas(&settings).map(|good| ("min_slaves_good_slaves", level(good)))));
    let records = replicas.iter().map(|replica| Record(of_replica(replica, now)));
    all.extend(records.enumerate().map(|(number, record)| (format!("slave{number}").into(), record)));
    all.extend(fields([("master_failover_state", Text(failover.into()))]));
    all.extend(of_backlog(instance));
    all
}

fn of_link(instance: &Instance, link: &Link, settings: &Settings, now: Instant) -> Vec<Field> {
    let (status, backlog) = (link.status().clone(), instance.keyspace.backlog());
    let (is_up, is_syncing) = (status.state == LinkState::Connected, status.state == LinkState::Syncing);
    let seconds_since = |then: Option<Instant>| then.map_or(Text("-1".into()), |then| Level(now.since(then).as_secs()));
    // Sentinel never promotes a replica of priority 0.
    let is_incomplete = status.is_too_small || backlog.lineage() == Lineage::PartialCopy;
    let offset = backlog.lineage().history().map_or(0, |history| history.offset);
    let mut all = fields([
        ("master_host", Text(link.address.host.clone())),
        ("master_port", Level(link.address.port.into())),
        ("master_link_status", Text(if is_up { "up" } else { "down" }.into())),
        ("master_last_io_seconds_ago", seconds_since(is_up.then_some(status.received_at))),
        ("master_sync_in_progress", Flag(is_syncing)),
        ("slave_read_repl_offset", Level(offset)),
        ("slave_repl_offset", Level(offset)),
    ]);
    if is_syncing {
        let totals =
            [("master_sync_total_bytes", status.sync_total_bytes), ("master_sync_total_keys", status.sync_total_keys)];
        all.extend(fields(totals.into_iter().filter_map(|(name, total)| Some((name, Level(total?))))));
        all.extend(fields([
            ("master_sync_read_bytes", Level(status.sync_bytes)),
            ("master_sync_loaded_keys", Level(status.sync_keys)),
            ("master_sync_last_io_seconds_ago", seconds_since(Some(status.received_at))),
        ]));
    }
    all.extend(fields((!is_up).then(|| ("master_link_down_since_seconds", seconds_since(status.down_since)))));
    all.extend(fields(status.error.map(|error| ("master_link_error", Text(error)))));
    all.extend(fields([
        ("slave_priority", level(if is_incomplete { 0 } else { settings.replica_priority })),
        ("slave_read_only", Flag(settings.replica_read_only)),
        ("replica_announced", Flag(settings.replica_announced)),
    ]));
    all
}

fn of_replica(replica: &Replica, now: Instant) -> Vec<Field> {
    let status = *replica.status();
    let usual = [
        ("ip", Text(replica.address.host.clone())),
        ("port", Level(replica.address.port.into())),
        ("state", Text(status.state.name().into())),
        ("offset", Level(status.acked)),
        ("lag", Level(if status.state == ReplicaState::Online { now.since(status.acked_at).as_secs() } else { 0 })),
    ];
    fields(
        usual.into_iter().chain((status.state == ReplicaState::Syncing).then_some(("sent", Ratio(status.share_sent)))),
    )
}

fn of_backlog(instance: &Instance) -> Vec<Field> {
    let (backlog, known) = (instance.keyspace.backlog(), instance.keyspace.backlog().lineage().history());
    let unused_id = ReplicationId::parse(instance.run_id.as_bytes()).unwrap_or(ReplicationId::NONE);
    let history = known.unwrap_or(History::new(unused_id, backlog.end()));
    let start = known.map(|history| backlog.start().min(history.offset));
    fields([
        ("master_replid", Text(history.id.to_string())),
        ("master_replid2", Text(history.previous.map_or(ReplicationId::NONE, |(id, _)| id).to_string())),
        ("master_repl_offset", Level(history.offset)),
        ("second_repl_offset", history.previous.map_or(Text("-1".into()), |(_, offset)| Level(offset + 1))),
        ("repl_backlog_active", Flag(known.is_some())),
        ("repl_backlog_size", level(backlog.size())),
        ("repl_backlog_first_byte_offset", Level(start.map_or(0, |start| start + 1))),
        ("repl_backlog_histlen", Level(start.map_or(0, |start| history.offset - start))),
    ])
}
