//! The settings of Redis and Valkey that have no effect in Larder and no row in its table. `CONFIG` knows their values.

use std::collections::BTreeMap;

use crate::config::size::Size;
use crate::config::value::Value;

/// The settings that Redis lets `CONFIG SET` change, each with its default there.
const LIVE: &str = "\
    active-defrag-cycle-us=500, aof-disable-auto-gc=no, \
    aof-load-corrupt-tail-max-size=0, aof-load-truncated=yes, aof-timestamp-enabled=no, array-slice-size=4096, \
    array-sparse-kmax=10, array-sparse-kmin=5, availability-zone=, bind-source-addr=, \
    cluster-allow-pubsubshard-when-down=yes, cluster-allow-reads-when-down=no, cluster-allow-replica-migration=yes, \
    cluster-announce-bus-port=0, cluster-announce-client-ipv4=, cluster-announce-client-ipv6=, \
    cluster-announce-client-port=0, cluster-announce-client-tls-port=0, cluster-announce-hostname=, \
    cluster-announce-human-nodename=, cluster-announce-tls-port=0, cluster-blacklist-ttl=60, \
    cluster-compatibility-sample-ratio=0, cluster-config-save-behavior=sync, cluster-link-sendbuf-limit=0, \
    cluster-manual-failover-timeout=5000, cluster-message-gossip-perc=10, cluster-migration-barrier=1, \
    cluster-node-timeout=15000, cluster-ping-interval=0, cluster-preferred-endpoint-type=ip, \
    cluster-replica-no-failover=no, cluster-replica-validity-factor=10, cluster-require-full-coverage=yes, \
    cluster-slave-no-failover=no, cluster-slave-validity-factor=10, \
    cluster-slot-migration-handoff-max-lag-bytes=1048576, cluster-slot-migration-log-max-len=1000, \
    cluster-slot-migration-max-archived-tasks=32, cluster-slot-migration-sync-buffer-drain-timeout=60000, \
    cluster-slot-migration-write-pause-timeout=10000, cluster-slot-stats-enabled=no, \
    crash-log-enabled=yes, crash-memcheck-enabled=yes, debug-context=, \
    extended-redis-compatibility=no, hide-user-data-from-log=no, ignore-warnings=, import-mode=no, \
    io-threads-always-active=no, key-load-delay=0, key-memory-histograms=no, \
    latency-tracking-info-percentiles=50 99 99.9, lazyexpire-nested-arbitrary-keys=yes, \
    loading-process-events-interval-bytes=524288, locale-collate=, log-timestamp-format=legacy, lookahead=16, \
    max-new-connections-per-cycle=10, max-new-tls-connections-per-cycle=1, maxmemory-clients=0, \
    min-io-threads-avoid-copy-reply=7, min-string-size-avoid-copy-reply=16384, \
    min-string-size-avoid-copy-reply-threaded=65536, oom-score-adj=no, oom-score-adj-values=0 200 800, \
    prefetch-batch-max-size=16, proc-title-template={title} {listen-addr} {server-mode}, \
    propagation-error-behavior=ignore, rdb-del-sync-files=no, rdb-key-save-delay=0, rdb-version-check=strict, \
    rdma-port=0, repl-diskless-sync-max-replicas=0, repl-rdb-channel=yes, replica-full-sync-buffer-limit=0, \
    replica-ignore-disk-write-errors=no, sanitize-dump-payload=no, set-max-listpack-entries=128, \
    set-max-listpack-value=64, shutdown-on-sigint=default, shutdown-timeout=10, \
    slot-migration-max-failover-repl-bytes=0, slowlog-entry-max-argc=32, slowlog-entry-max-string-len=128, \
    tls-auth-clients-user=off, tls-auto-reload-interval=0, tls-ca-cert-dir=, tls-ciphers=, tls-ciphersuites=, \
    tls-client-key-file-pass=, tls-dh-params-file=, tls-key-file-pass=, \
    tls-prefer-server-ciphers=no, tls-protocols=, tls-session-cache-size=20480, tls-session-cache-timeout=300, \
    tls-session-caching=yes, use-exit-on-panic=no, vset-force-single-threaded-execution=no, watchdog-period=0";

const FIXED: &str = "\
    always-show-logo=no, aof-rewrite-cpulist=, appenddirname=appendonlydir, appendfilename=appendonly.aof, \
    bgsave-cpulist=, bio-cpulist=, cluster-config-file=nodes.conf, cluster-databases=1, cluster-port=0, \
    enable-debug-assert=no, enable-module-command=no, hash-seed=, io-threads=1, \
    io-threads-do-reads=no, lua-enable-deprecated-api=no, lua-enable-insecure-api=no, mptcp=no, rdma-bind=, \
    rdma-completion-vector=-1, rdma-rx-size=1048576, repl-mptcp=no, server-cpulist=, set-proc-title=yes, \
    socket-mark-id=0, supervised=no, syslog-enabled=no, syslog-facility=local0, syslog-ident=redis, \
    tcp-backlog=511";

#[derive(Clone, Copy)]
pub struct UnusedSetting {
    pub name: &'static str,
    pub is_live: bool,
    default: &'static str,
}

impl UnusedSetting {
    pub fn all() -> impl Iterator<Item = UnusedSetting> {
        [(LIVE, true), (FIXED, false)].into_iter().flat_map(|(list, is_live)| {
            let rows = list.split(", ").filter_map(|row| row.split_once('='));
            rows.map(move |(name, default)| UnusedSetting { name, is_live, default })
        })
    }

    pub fn named(name: &str) -> Option<UnusedSetting> {
        UnusedSetting::all().find(|setting| setting.name.eq_ignore_ascii_case(name))
    }

    pub fn is_secret(self) -> bool {
        self.name.ends_with("-pass")
    }

    /// Checks that `text` has the form of the default, and writes it as Redis shows it.
    pub fn parse(self, text: &str) -> Result<String, String> {
        /// These are off by default, but have more choices than `yes` and `no`.
        const CHOICES: [&str; 3] = ["cluster-slot-stats-enabled", "oom-score-adj", "sanitize-dump-payload"];
        let is_percentage = self.name == "maxmemory-clients" && text.strip_suffix('%').is_some_and(is_integer);
        if bool::parse(self.default).is_ok() && !CHOICES.contains(&self.name) {
            bool::parse(text).map(|is_on| is_on.show())
        } else if is_integer(self.default) && !is_integer(text) && !is_percentage {
            Size::parse(text).map(|size| size.show()).map_err(|_| "is not a number".into())
        } else {
            Ok(text.into())
        }
    }
}

fn is_integer(text: &str) -> bool {
    text.parse::<i64>().is_ok()
}

/// The values that have been given to such settings.
#[derive(Clone, Default)]
pub struct UnusedValues(BTreeMap<&'static str, String>);

impl UnusedValues {
    pub fn get(&self, setting: UnusedSetting) -> &str {
        self.0.get(setting.name).map_or(setting.default, String::as_str)
    }

    pub fn set(&mut self, setting: UnusedSetting, value: String) {
        self.0.insert(setting.name, value);
    }
}
