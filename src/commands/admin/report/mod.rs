//! The sections of `INFO` as data, under the names that Redis uses.
//!
//! A Redis field that Larder does not measure is left out rather than made up.

mod calls;
mod field;
pub mod memory;
pub mod memory_advice;
mod replication;

pub use self::calls::rows_and_names;
use self::field::FieldValue::{Flag, Level, Record, Seconds, Text, Total};
pub use self::field::{Field, FieldValue, Sources};
use self::field::{fields, level};
use crate::clients::{ClientStatus, Topic};
use crate::commands::session::connection::server_mode;
use crate::config::REDIS_VERSION;
use crate::keyspace::Conditions;
use crate::stats::Counter;
use crate::sys::host;

pub struct Section {
    pub name: &'static str,
    /// Whether `INFO` without arguments shows the section.
    pub is_default: bool,
    pub read: fn(&mut Sources) -> Vec<Field>,
}

pub const SECTIONS: &[Section] = &[
    Section { name: "Server", is_default: true, read: server },
    Section { name: "Clients", is_default: true, read: clients },
    Section { name: "Memory", is_default: true, read: memory::section },
    Section { name: "Persistence", is_default: true, read: persistence },
    Section { name: "Stats", is_default: true, read: stats },
    Section { name: "Replication", is_default: true, read: replication::section },
    Section { name: "CPU", is_default: true, read: cpu },
    Section { name: "Commandstats", is_default: false, read: calls::commandstats },
    Section { name: "Errorstats", is_default: true, read: calls::errorstats },
    Section { name: "Latencystats", is_default: false, read: calls::latencystats },
    Section { name: "Cluster", is_default: true, read: cluster },
    Section { name: "Keyspace", is_default: true, read: keyspace },
];

fn server(Sources { instance, txn, .. }: &mut Sources) -> Vec<Field> {
    let (settings, uptime) = (instance.settings(), instance.uptime().as_secs());
    let config_file = instance.config_file.as_ref().map(|file| file.path().display().to_string());
    fields([
        ("redis_version", Text(REDIS_VERSION.into())),
        ("server_name", Text("larder".into())),
        ("larder_version", Text(env!("CARGO_PKG_VERSION").into())),
        ("redis_mode", Text(server_mode(instance).into())),
        ("os", Text(host::operating_system())),
        ("arch_bits", Level(usize::BITS.into())),
        ("process_id", Level(std::process::id().into())),
        ("run_id", Text(instance.run_id.clone())),
        ("tcp_port", Level(settings.port.into())),
        ("server_time_usec", Level(txn.now().0)),
        ("uptime_in_seconds", Level(uptime)),
        ("uptime_in_days", Level(uptime / (24 * 60 * 60))),
        ("threads", level(settings.threads)),
        ("config_file", Text(config_file.unwrap_or_default().replace(['\r', '\n'], " "))),
    ])
}

fn clients(Sources { instance, .. }: &mut Sources) -> Vec<Field> {
    let all = instance.clients.all();
    let count =
        |is_counted: fn(&ClientStatus) -> bool| level(all.iter().filter(|client| is_counted(&client.status)).count());
    fields([
        ("connected_clients", level(instance.clients.count())),
        ("maxclients", level(instance.max_clients())),
        ("blocked_clients", count(ClientStatus::is_blocked)),
        ("tracking_clients", level(instance.keyspace.tracking().totals().clients)),
        ("pubsub_clients", count(ClientStatus::is_subscriber)),
    ])
}

fn persistence(Sources { instance, txn, .. }: &mut Sources) -> Vec<Field> {
    let tier = instance.keyspace.tier();
    let saves = instance.saves.status().clone();
    let (saved_at, changes_before) = saves.last.unwrap_or((instance.started_at, 0));
    let status = |is_failing: bool| Text(if is_failing { "err" } else { "ok" }.into());
    let fault = tier.and_then(|tier| tier.log.space.compaction_fault.lock().clone());
    let general = [
        ("loading", Flag(instance.keyspace.conditions().contains(Conditions::PARTIAL_COPY))),
        ("rdb_changes_since_last_save", Level(instance.stats.since_start(Counter::Changes) - changes_before)),
        ("rdb_bgsave_in_progress", Flag(saves.is_in_progress())),
        ("rdb_last_save_time", Level(saved_at.seconds())),
        ("rdb_last_bgsave_status", status(saves.failure.is_some())),
        ("aof_enabled", Flag(tier.is_some())),
        ("aof_rewrite_in_progress", Flag(tier.is_some_and(|tier| tier.log.wants_compaction() && fault.is_none()))),
        ("aof_last_bgrewrite_status", status(fault.is_some())),
        ("aof_last_write_status", status(tier.is_some_and(|tier| tier.log.is_failing()))),
    ];
    let of_directory = tier.map(|tier| {
        [
            ("aof_current_size", Level(tier.log.size())),
            ("durability", Text(tier.durability().name().into())),
            ("disk_used_bytes", Level(tier.log.size())),
            ("disk_live_bytes", Level(tier.log.space.live())),
            ("disk_unwritten_bytes", Level(tier.log.space.unwritten())),
            ("compaction_stuck", Level(fault.is_some().into())),
            ("compaction_error", Text(fault.clone().unwrap_or_default())),
            ("cold_keys", level(txn.total_size().cold)),
            ("cold_reads", Total(instance.stats.total(Counter::ColdReads))),
        ]
    });
    fields(general.into_iter().chain(of_directory.into_iter().flatten()))
}

fn stats(Sources { instance, .. }: &mut Sources) -> Vec<Field> {
    let counters = [
        ("total_connections_received", Counter::ConnectionsReceived),
        ("total_commands_processed", Counter::Requests),
        ("total_net_input_bytes", Counter::BytesReceived),
        ("total_net_output_bytes", Counter::BytesSent),
        ("total_net_repl_input_bytes", Counter::ReplicationBytesReceived),
        ("total_net_repl_output_bytes", Counter::ReplicationBytesSent),
        ("sync_full", Counter::FullSyncs),
        ("sync_partial_ok", Counter::ResumedSyncs),
        ("sync_partial_err", Counter::FailedResumes),
        ("rejected_connections", Counter::ConnectionsRejected),
        ("expired_subkeys", Counter::FieldExpirations),
        ("expired_keys", Counter::Expirations),
        ("evicted_keys", Counter::Evictions),
        ("evicted_clients", Counter::ConnectionsShed),
        ("evicted_scripts", Counter::EvictedScripts),
        ("keyspace_hits", Counter::Hits),
        ("keyspace_misses", Counter::Misses),
        ("total_error_replies", Counter::ErrorReplies),
        ("acl_access_denied_auth", Counter::DeniedLogins),
        ("acl_access_denied_cmd", Counter::DeniedCommands),
        ("acl_access_denied_key", Counter::DeniedKeys),
        ("acl_access_denied_channel", Counter::DeniedChannels),
        ("acl_access_denied_db", Counter::DeniedDatabases),
        ("sync_replicas_timeouts", Counter::UnconfirmedWrites),
    ];
    let totals = counters.map(|(name, counter)| (name, Total(instance.stats.total(counter))));
    let subscribed = |topic| level(instance.keyspace.channels().table().names(topic).len());
    let tracking = instance.keyspace.tracking().totals();
    fields(totals.into_iter().chain([
        ("instantaneous_ops_per_sec", Level(instance.stats.requests_per_second())),
        ("pubsub_channels", subscribed(Topic::Channel)),
        ("pubsub_patterns", subscribed(Topic::Pattern)),
        ("pubsubshard_channels", subscribed(Topic::Shard)),
        ("tracking_total_keys", level(tracking.keys)),
        ("tracking_total_items", level(tracking.readers)),
        ("tracking_total_prefixes", level(tracking.prefixes)),
    ]))
}

fn cpu(_: &mut Sources) -> Vec<Field> {
    let times = host::processor_time();
    fields([("used_cpu_sys", Seconds(times.system)), ("used_cpu_user", Seconds(times.user))])
}

fn cluster(Sources { instance, .. }: &mut Sources) -> Vec<Field> {
    fields([("cluster_enabled", Flag(instance.is_cluster()))])
}

fn keyspace(Sources { txn, .. }: &mut Sources) -> Vec<Field> {
    let records = txn.listed_database_sizes().into_iter().map(|(database, size)| {
        let values = [
            ("keys", level(size.keys)),
            ("expires", level(size.deadlines.count())),
            ("avg_ttl", Level(size.deadlines.average_time_left(txn.now()).as_millis() as u64)),
            ("subexpiry", level(size.deadlines.hashes())),
        ];
        (format!("db{}", database.number()).into(), Record(fields(values)))
    });
    records.collect()
}
