//! The names of the settings that Redis 7 and 8 and Valkey 8 and 9 have and Larder lacks.

use crate::config::redis_values::UnusedSetting;
use crate::config::settings::Setting;
use crate::config::text::same_name;

const TRANSLATED: &str = "appendfsync appendonly dbfilename dir save shutdown-on-sigterm";

/// A config file may have these, but no current server's `CONFIG` knows them.
const OBSOLETE: &str = "\
    aof-load-broken aof-load-broken-max-size events-per-io-thread gopher-enabled list-max-ziplist-entries \
    list-max-ziplist-value lua-replicate-commands";

/// The settings of replication and cluster mode that Larder shares with Redis.
const REPLICATION: &str = "\
    cluster-announce-ip cluster-announce-port cluster-enabled masterauth masteruser min-replicas-max-lag \
    min-replicas-to-write repl-backlog-size repl-backlog-ttl repl-ping-replica-period repl-timeout \
    replica-announce-ip replica-announce-port replica-announced replica-priority replica-read-only \
    replica-serve-stale-data replicaof tls-client-cert-file tls-client-key-file tls-replication";

/// Larder has these settings, but earlier releases did not. They took a file with one for Redis's and gave it Redis's
/// defaults, and such a file must not start to evict after an upgrade.
const MARKERS: &str = "\
    acl-pubsub-default acllog-max-len databases enable-debug-command enable-protected-configs \
    latency-monitor-threshold stream-idmp-duration stream-idmp-maxsize tls-cluster tracking-table-max-keys";

/// The settings that take any number of words. All others take one.
const LISTS: &str = "\
    bind client-output-buffer-limit cluster-slot-stats-enabled latency-tracking-info-percentiles loadmodule \
    oom-score-adj-values rdma-bind rename-command replicaof save sentinel shutdown-on-sigint shutdown-on-sigterm \
    slaveof user";

/// A setting that it is not always safe to ignore: its name, whether a value in lower case is harmless, and the reason
/// for refusing any other.
type RiskySetting = (&'static str, fn(&str) -> bool, &'static str);

const RISKY: &[RiskySetting] = &[
    ("loadmodule", |_| false, "Larder has no modules"),
    ("rename-command", |_| false, "the command would stay open under its own name"),
    ("sentinel", |_| false, "Larder is no Sentinel"),
    ("tls-protocols", |value| value.is_empty() || value.contains("tlsv1.2"), "Larder always accepts TLS 1.2"),
];

/// The names of Redis's settings that Larder does not have.
pub fn names() -> impl Iterator<Item = &'static str> {
    let risky = RISKY.iter().map(|&(name, ..)| name);
    let others = risky.filter(|name| Setting::named(name).is_none() && UnusedSetting::named(name).is_none());
    let unused = UnusedSetting::all().map(|setting| setting.name);
    TRANSLATED.split(' ').chain(OBSOLETE.split(' ')).chain(unused).chain(others)
}

/// Whether a setting of this name shows that a file was written for Redis.
pub fn is_redis_only(name: &str) -> bool {
    let is_marker = |setting: &Setting| !setting.has_effect() || MARKERS.split(' ').any(|it| it == setting.name);
    Setting::named(name).map_or_else(|| names().any(|known| same_name(known, name)), is_marker)
}

pub fn is_for_replication(setting: &Setting) -> bool {
    REPLICATION.split(' ').any(|known| known == setting.name)
}

/// Whether nothing depends on the setting's value, so that it may be any bytes.
pub fn is_ignored(name: &str) -> bool {
    let is_read = matches!(name, "appenddirname" | "appendfilename" | "supervised" | "tls-protocols");
    !is_read && (UnusedSetting::named(name).is_some() || OBSOLETE.split(' ').any(|known| known == name))
}

pub fn is_list(name: &str) -> bool {
    LISTS.split(' ').any(|known| known == name)
}

/// Returns the reason if the setting cannot safely be ignored with this value.
pub fn risk_of(name: &str, value: &str) -> Option<&'static str> {
    let &(_, is_harmless, why) = RISKY.iter().find(|(risky, ..)| *risky == name)?;
    (!is_harmless(&value.to_ascii_lowercase())).then_some(why)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_is_both_larders_and_unused() {
        assert_eq!(Vec::from_iter(names().filter(|name| Setting::named(name).is_some())), [""; 0]);
    }
}
