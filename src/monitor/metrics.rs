//! The server's report in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::replication::{self, ReplicaReport};
use crate::clients::Dialect;
use crate::commands::TABLE;
use crate::commands::report::{Field, FieldValue, SECTIONS, Sources};
use crate::instance::{Instance, MemoryUsage};
use crate::keyspace::Executor;
use crate::stats::{CommandClass, LATENCY_BOUNDS};

/// A metric's name, the `INFO` field that gives its value, and its help. The metric is left out if the field is absent.
type InfoMetric = (&'static str, &'static str, &'static str);

const INFO_METRICS: &[InfoMetric] = &[
    ("requests_total", "total_commands_processed", "Requests in all protocols."),
    ("error_replies_total", "total_error_replies", "Requests that were answered with an error."),
    ("hits_total", "keyspace_hits", "Reads that found their key."),
    ("misses_total", "keyspace_misses", "Reads that did not find their key."),
    ("evictions_total", "evicted_keys", "Keys dropped to make room."),
    ("expirations_total", "expired_keys", "Keys dropped at their deadline."),
    ("received_bytes_total", "total_net_input_bytes", "Bytes read from clients."),
    ("sent_bytes_total", "total_net_output_bytes", "Bytes written to clients."),
    ("connections_limit", "maxclients", "The most connections at once."),
    ("connections_accepted_total", "total_connections_received", "Connections that were let in."),
    ("connections_rejected_total", "rejected_connections", "Connections that were turned away."),
    ("connections_shed_total", "evicted_clients", "Connections closed to get their memory back."),
    ("blocked_clients", "blocked_clients", "Clients that wait in a blocking command."),
    ("subscribed_clients", "pubsub_clients", "Clients that have subscribed to a channel."),
    ("memory_limit_bytes", "maxmemory", "The most memory that the process may take."),
    ("memory_resident_bytes", "used_memory_rss", "The memory that the process takes."),
    ("memory_peak_bytes", "used_memory_rss_peak", "The most memory that the process has taken."),
    ("lua_memory_bytes", "used_memory_lua", "The heap of the script interpreter."),
    ("cached_scripts", "number_of_cached_scripts", "Scripts that EVALSHA can run."),
    ("disk_used_bytes", "disk_used_bytes", "The size of the log in the data directory."),
    ("disk_live_bytes", "disk_live_bytes", "The part of the log that compaction would keep."),
    ("compaction_stuck", "compaction_stuck", "1 while compaction cannot go on, so that the log grows."),
    ("disk_reads_total", "cold_reads", "Values, and blocks of collections, that were brought back from the disk."),
    ("cold_keys", "cold_keys", "Keys whose values are only on disk."),
    ("last_save_time_seconds", "rdb_last_save_time", "When the last save succeeded, or else the start, since 1970."),
    ("replication_offset_bytes", "master_repl_offset", "The data's place in the replication stream."),
    ("replication_backlog_bytes", "repl_backlog_histlen", "How much of the stream is kept for replicas to resume."),
    ("replication_backlog_size_bytes", "repl_backlog_size", "How much is kept even if no replica needs it."),
    ("replication_received_bytes_total", "total_net_repl_input_bytes", "Bytes read from the primary."),
    ("replication_sent_bytes_total", "total_net_repl_output_bytes", "Bytes written to replicas."),
    ("sync_replicas_timeouts_total", "sync_replicas_timeouts", "Writes that too few replicas acknowledged in time."),
    ("full_syncs_total", "sync_full", "Full syncs that this server has begun to send."),
    ("partial_syncs_total", "sync_partial_ok", "Replicas that resumed from the backlog."),
    ("partial_syncs_refused_total", "sync_partial_err", "Replicas that asked to resume and needed a full sync."),
    ("primary_sync_in_progress", "master_sync_in_progress", "1 while this replica takes a full sync."),
    ("primary_sync_received_bytes", "master_sync_read_bytes", "How much of the full sync has arrived."),
    ("primary_sync_expected_bytes", "master_sync_total_bytes", "The length of the full sync, if it is known."),
    ("primary_sync_loaded_keys", "master_sync_loaded_keys", "The keys of the full sync that have been loaded."),
    ("primary_sync_expected_keys", "master_sync_total_keys", "The keys that the full sync has, if that is known."),
    ("cpu_user_seconds_total", "used_cpu_user", "Processor time in the program."),
    ("cpu_system_seconds_total", "used_cpu_sys", "Processor time in the kernel."),
];

const DATABASE_METRICS: &[InfoMetric] =
    &[("keys", "keys", "Keys in a database."), ("expiring_keys", "expires", "Keys that have a deadline.")];

const COMMAND_METRICS: &[InfoMetric] = &[
    ("command_calls_total", "calls", "Runs of a Redis or memcached command."),
    ("command_failures_total", "failed_calls", "Runs of a command that ended in an error."),
    ("command_rejections_total", "rejected_calls", "Requests for a command that were turned down without a run."),
];

const ERROR_METRICS: &[InfoMetric] =
    &[("errors_total", "count", "Errors, by the first word that a Redis client is told.")];

/// A metric's name, its help, and its value for a replica.
type ReplicaMetric = (&'static str, &'static str, fn(&ReplicaReport) -> Option<f64>);

const REPLICA_METRICS: &[ReplicaMetric] = &[
    ("replica_online", "1 once a replica follows the stream, 0 during its full sync.", |it| Some(it.is_online.into())),
    ("replica_sync_ratio", "How much of a replica's full sync has been sent.", |it| Some(it.share_sent)),
    ("replica_offset_bytes", "What a replica has acknowledged.", |it| it.is_online.then_some(it.offset as f64)),
    ("replica_lag_bytes", "What a replica has yet to acknowledge.", |it| it.is_online.then_some(it.lag_bytes as f64)),
    ("replica_lag_seconds", "The age of its last acknowledgement.", |it| it.is_online.then_some(it.lag_seconds)),
];

/// `instance` is `None` while the server is still recovering.
pub fn render(instance: Option<&Instance>) -> String {
    let mut text = Exposition::default();
    text.labelled("build_info", "The release that is running.", "version", &[(env!("CARGO_PKG_VERSION"), 1)]);
    let is_ready = instance.is_some_and(|it| !it.is_stopping() && it.keyspace.conditions().refusal(false).is_none());
    text.single(
        "ready",
        "1 while clients are served, 0 while recovering, stopping or refusing reads.",
        u8::from(is_ready),
    );
    if let Some(instance) = instance {
        text.single("start_time_seconds", "When the server started, since 1970.", instance.started_at.seconds());
        text.report(instance);
        text.memory(instance);
        text.replication(instance);
        let has_failed = instance.saves.status().failure.is_some();
        text.single("last_save_failed", "1 if the last SAVE or BGSAVE failed.", u8::from(has_failed));
        if let Some(tier) = instance.keyspace.tier() {
            text.single("disk_failing", "1 while the log cannot be written.", u8::from(tier.log.is_failing()));
        }
        text.labelled("connections", "Open connections.", "protocol", &connection_counts(instance));
        text.latencies(instance);
    }
    text.0
}

/// The parts of the memory that count against the limit. The status page shows them too.
pub fn memory_parts(usage: MemoryUsage) -> [(&'static str, usize); 6] {
    let MemoryUsage { data, clients, program, other, reserved, backlog, .. } = usage;
    [
        ("data", data),
        ("clients", clients),
        ("program", program),
        ("other", other),
        ("reserved", reserved),
        ("backlog", backlog),
    ]
}

pub fn connection_counts(instance: &Instance) -> Vec<(&'static str, usize)> {
    let mut counts = BTreeMap::from(Dialect::ALL.map(|dialect| (dialect.name(), 0)));
    for client in instance.clients.all() {
        *counts.entry(client.connection.dialect.name()).or_default() += 1;
    }
    counts.into_iter().collect()
}

fn find<'a>(fields: &'a [Field], name: &str) -> Option<&'a FieldValue> {
    fields.iter().find(|field| field.0 == name).map(|field| &field.1)
}

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn report(&mut self, instance: &Instance) {
        // Reporting changes no counter, so any thread's counters will do.
        let mut executor = Executor::new(&instance.keyspace, instance.stats.of_thread(0), 0);
        let fields: Vec<Field> = SECTIONS
            .iter()
            .flat_map(|section| (section.read)(&mut Sources { instance, txn: &mut executor.begin(), table: &TABLE }))
            .collect();
        for (name, field, help) in INFO_METRICS {
            find(&fields, field).inspect(|reading| self.single(name, help, reading));
        }
        self.records(&fields, "db", "db", DATABASE_METRICS);
        self.records(&fields, "cmdstat_", "command", COMMAND_METRICS);
        self.records(&fields, "errorstat_", "code", ERROR_METRICS);
    }

    /// Writes a sample for each `INFO` record whose name starts with `prefix`, labelled with the rest of the name.
    fn records(&mut self, fields: &[Field], prefix: &str, label: &str, metrics: &[InfoMetric]) {
        for (name, field, help) in metrics {
            let samples = fields.iter().filter_map(|(record, reading)| match reading {
                FieldValue::Record(parts) => record.strip_prefix(prefix).zip(find(parts, field)),
                _ => None,
            });
            self.labelled(name, help, label, &samples.collect::<Vec<_>>());
        }
    }

    fn memory(&mut self, instance: &Instance) {
        let usage = instance.measure_memory();
        self.labelled("memory_used_bytes", "What counts against the memory limit.", "part", &memory_parts(usage));
        self.single("memory_used_peak_bytes", "The most that has counted against the memory limit.", usage.peak);
        let refusals = Dialect::ALL.map(|dialect| (dialect.name(), instance.memory_refusals(dialect)));
        self.labelled("memory_refusals_total", "Requests that were refused for lack of memory.", "protocol", &refusals);
    }

    fn replication(&mut self, instance: &Instance) {
        let (link, replicas) = (instance.replication.link(), replication::replicas(instance));
        let roles = [("primary", u8::from(link.is_none())), ("replica", u8::from(link.is_some()))];
        self.labelled("role", "1 for the role that the server has.", "role", &roles);
        if let Some(link) = link {
            let (address, is_up) = (link.address.to_string(), link.is_up());
            let help = "1 while this replica follows its primary's stream.";
            self.labelled("primary_link_up", help, "primary", &[(&address, u8::from(is_up))]);
            if is_up {
                let silence = instance.clock.instant().since(link.status().received_at).as_secs();
                self.single("primary_silence_seconds", "The time since the primary last sent anything.", silence);
            }
        }
        self.single("replicas", "Connected replicas.", replicas.len());
        for (name, help, value) in REPLICA_METRICS {
            let samples = replicas.iter().filter_map(|(address, replica)| Some((&**address, value(replica)?)));
            self.labelled(name, help, "replica", &Vec::from_iter(samples));
        }
    }

    fn latencies(&mut self, instance: &Instance) {
        const NAME: &str = "command_duration_seconds";
        let in_seconds = |microseconds: u64| microseconds as f64 / 1e6;
        self.declare(NAME, "histogram", "How long Redis and memcached commands ran, estimated from a sample.");
        for class in CommandClass::ALL {
            let (kind, mut count) = (class.name(), 0);
            let bounds = LATENCY_BOUNDS.iter().map(|&bound| in_seconds(bound).to_string()).chain(["+Inf".into()]);
            for (bucket, bound) in bounds.enumerate() {
                count += instance.stats.total(class.bucket(bucket));
                self.sample(format_args!("{NAME}_bucket{{kind=\"{kind}\",le=\"{bound}\"}}"), count);
            }
            let sum = in_seconds(instance.stats.total(class.microseconds()));
            self.sample(format_args!("{NAME}_sum{{kind=\"{kind}\"}}"), sum);
            self.sample(format_args!("{NAME}_count{{kind=\"{kind}\"}}"), count);
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.declare(name, type_of(name), help);
        self.sample(name, value);
    }

    fn labelled<V: Display>(&mut self, name: &str, help: &str, label: &str, samples: &[(&str, V)]) {
        self.declare(name, type_of(name), help);
        for (of, value) in samples {
            let of = of.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            self.sample(format_args!("{name}{{{label}=\"{of}\"}}"), value);
        }
    }

    fn declare(&mut self, name: &str, metric_type: &str, help: &str) {
        self.0 += &format!("# HELP larder_{name} {help}\n# TYPE larder_{name} {metric_type}\n");
    }

    fn sample(&mut self, series: impl Display, value: impl Display) {
        self.0 += &format!("larder_{series} {value}\n");
    }
}

/// By Prometheus's convention, the names of counters and of nothing else end in `_total`.
fn type_of(name: &str) -> &'static str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::CommandCounter;
    use crate::tests::harness::settings;
    use crate::time::Clock;

    #[test]
    fn a_label_cannot_break_out_of_its_quotes() {
        let mut text = Exposition::default();
        text.labelled("name", "Help.", "replica", &[("a\"}\\\n", 1)]);
        assert_eq!(text.0.lines().last(), Some(r#"larder_name{replica="a\"}\\\n"} 1"#));
    }

    #[test]
    fn a_timed_call_counts_with_its_weight_in_every_bucket_that_holds_it() {
        let instance = Instance::new(settings(""), Clock::manual(), [0; 4]);
        let counters = instance.stats.of_thread(0);
        for microseconds in [[10].as_slice(), &[20_000_000], &[3; 1022], &[11; 251]].concat() {
            counters.offer_timing(0, CommandClass::Write, microseconds);
            counters.add(CommandCounter::Calls.of(0), 1);
        }
        let text = render(Some(&instance));
        for (bound, count) in [("0.000002", 0), ("0.00001", 1023), ("0.000025", 1274), ("10", 1274), ("+Inf", 1275)] {
            assert!(text.contains(&format!("_bucket{{kind=\"write\",le=\"{bound}\"}} {count}\n")), "{bound} in {text}");
        }
        assert!(text.contains("_sum{kind=\"write\"} 20.005837\n") && text.contains("_count{kind=\"other\"} 0\n"));
    }
}
