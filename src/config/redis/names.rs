//! The names of the settings that Redis 7 and 8 and Valkey 8 and 9 have and Larder lacks.

use crate::config::settings::Setting;
use crate::config::text::same_name;

const TRANSLATED: &str =
    "appenddirname appendfilename appendfsync appendonly dbfilename dir save shutdown-on-sigterm supervised";

const IGNORED: &str = "\
    acl-pubsub-default acllog-max-len active-defrag-cycle-us always-show-logo aof-disable-auto-gc aof-load-broken \
    aof-load-broken-max-size aof-load-corrupt-tail-max-size aof-load-truncated aof-rewrite-cpulist \
    aof-timestamp-enabled array-slice-size array-sparse-kmax array-sparse-kmin availability-zone bgsave-cpulist \
    bind-source-addr bio-cpulist cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down \
    cluster-allow-replica-migration cluster-announce-bus-port cluster-announce-client-ipv4 \
    cluster-announce-client-ipv6 cluster-announce-client-port cluster-announce-client-tls-port \
    cluster-announce-hostname cluster-announce-human-nodename cluster-announce-tls-port cluster-blacklist-ttl \
    cluster-compatibility-sample-ratio cluster-config-file cluster-config-save-behavior cluster-databases \
    cluster-link-sendbuf-limit cluster-manual-failover-timeout cluster-message-gossip-perc cluster-migration-barrier \
    cluster-node-timeout cluster-ping-interval cluster-port cluster-preferred-endpoint-type \
    cluster-replica-no-failover cluster-replica-validity-factor cluster-require-full-coverage \
    cluster-slave-no-failover cluster-slave-validity-factor cluster-slot-migration-handoff-max-lag-bytes \
    cluster-slot-migration-log-max-len cluster-slot-migration-max-archived-tasks \
    cluster-slot-migration-sync-buffer-drain-timeout cluster-slot-migration-write-pause-timeout \
    cluster-slot-stats-enabled commandlog-large-reply-max-len commandlog-large-request-max-len \
    commandlog-reply-larger-than commandlog-request-larger-than crash-log-enabled crash-memcheck-enabled \
    debug-context enable-debug-assert enable-debug-command enable-module-command enable-protected-configs \
    events-per-io-thread extended-redis-compatibility gopher-enabled hash-seed hide-user-data-from-log \
    ignore-warnings import-mode io-threads io-threads-always-active io-threads-do-reads key-load-delay \
    key-memory-histograms latency-tracking-info-percentiles lazyexpire-nested-arbitrary-keys list-max-ziplist-entries \
    list-max-ziplist-value loading-process-events-interval-bytes locale-collate log-timestamp-format lookahead \
    lua-enable-deprecated-api lua-enable-insecure-api lua-replicate-commands max-new-connections-per-cycle \
    max-new-tls-connections-per-cycle maxmemory-clients min-io-threads-avoid-copy-reply \
    min-string-size-avoid-copy-reply min-string-size-avoid-copy-reply-threaded mptcp oom-score-adj \
    oom-score-adj-values prefetch-batch-max-size proc-title-template propagation-error-behavior rdb-del-sync-files \
    rdb-key-save-delay rdb-version-check rdma-bind rdma-completion-vector rdma-port rdma-rx-size \
    repl-diskless-sync-max-replicas repl-mptcp repl-rdb-channel replica-full-sync-buffer-limit \
    replica-ignore-disk-write-errors sanitize-dump-payload server-cpulist set-max-listpack-entries \
    set-max-listpack-value set-proc-title shutdown-on-sigint shutdown-timeout slot-migration-max-failover-repl-bytes \
    slowlog-entry-max-argc slowlog-entry-max-string-len socket-mark-id \
    syslog-enabled syslog-facility syslog-ident tcp-backlog tls-auth-clients-user tls-auto-reload-interval \
    tls-ca-cert-dir tls-ciphers tls-ciphersuites tls-client-key-file-pass tls-cluster tls-dh-params-file \
    tls-key-file-pass tls-prefer-server-ciphers tls-session-cache-size tls-session-cache-timeout tls-session-caching \
    use-exit-on-panic vset-force-single-threaded-execution watchdog-period";

/// The settings of replication and cluster mode that Larder shares with Redis.
const REPLICATION: &str = "\
    cluster-announce-ip cluster-announce-port cluster-enabled masterauth masteruser min-replicas-max-lag \
    min-replicas-to-write repl-backlog-size repl-backlog-ttl repl-ping-replica-period repl-timeout \
    replica-announce-ip replica-announce-port replica-announced replica-priority replica-read-only \
    replica-serve-stale-data replicaof tls-client-cert-file tls-client-key-file tls-replication";

/// Larder has these settings, but earlier releases did not. They took a file with one for Redis's and gave it Redis's
/// defaults, and such a file must not start to evict after an upgrade.
const MARKERS: &str = "databases";

/// The settings that take any number of words. All others take one.
const LISTS: &str = "\
    bind client-output-buffer-limit cluster-slot-stats-enabled latency-tracking-info-percentiles loadmodule \
    oom-score-adj-values rdma-bind rename-command replicaof save sentinel shutdown-on-sigint shutdown-on-sigterm \
    slaveof user";

/// A setting that it is not always safe to ignore: its name, whether a value in lower case is harmless, and the reason
/// for refusing any other.
type RiskySetting = (&'static str, fn(&str) -> bool, &'static str);

const NO_USERS: &str = "Larder has no ACL users, only the one password of requirepass";

const RISKY: &[RiskySetting] = &[
    ("aclfile", str::is_empty, NO_USERS),
    ("loadmodule", |_| false, "Larder has no modules"),
    ("rename-command", |_| false, "the command would stay open under its own name"),
    ("sentinel", |_| false, "Larder is no Sentinel"),
    ("tls-protocols", |value| value.is_empty() || value.contains("tlsv1.2"), "Larder always accepts TLS 1.2"),
    ("user", is_open_default_user, NO_USERS),
];

/// Whether these are the ACL rules that `CONFIG REWRITE` writes for a server without users.
fn is_open_default_user(rules: &str) -> bool {
    const USUAL: [&str; 3] = ["&*", "sanitize-payload", "alldbs"];
    rules.split_whitespace().filter(|rule| !USUAL.contains(rule)).eq(["default", "on", "nopass", "~*", "+@all"])
}

/// The names of Redis's settings that Larder does not have.
pub fn names() -> impl Iterator<Item = &'static str> {
    let risky_names = RISKY.iter().map(|&(name, ..)| name).filter(|name| Setting::named(name).is_none());
    TRANSLATED.split(' ').chain(IGNORED.split(' ')).chain(risky_names)
}

/// Whether a setting of this name shows that a file was written for Redis.
pub fn is_redis_only(name: &str) -> bool {
    let is_marker = |setting: &Setting| !setting.has_effect() || MARKERS.split(' ').any(|it| it == setting.name);
    Setting::named(name).map_or_else(|| names().any(|known| same_name(known, name)), is_marker)
}

pub fn is_for_replication(setting: &Setting) -> bool {
    REPLICATION.split(' ').any(|known| known == setting.name)
}

pub fn is_ignored(name: &str) -> bool {
    IGNORED.split(' ').any(|known| known == name)
}

pub fn is_list(name: &str) -> bool {
    LISTS.split(' ').any(|known| known == name)
}

/// Returns the reason if the setting cannot safely be ignored with this value.
pub fn risk_of(name: &str, value: &str) -> Option<&'static str> {
    let &(_, is_harmless, why) = RISKY.iter().find(|(risky, ..)| *risky == name)?;
    (!is_harmless(&value.to_ascii_lowercase())).then_some(why)
}
