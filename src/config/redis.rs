//! The settings that Redis and Valkey have and Larder lacks. Each is translated, ignored or refused.

use std::path::{Path, PathBuf};

use super::draft::Draft;
use super::settings::Setting;
use super::text::{Line, same_name};
use super::value::{Durability, Policy, Value};
use crate::sys::service_manager;

const TRANSLATED: &str = "appenddirname appendfilename appendfsync appendonly dbfilename dir save supervised";

const IGNORED: &str = "\
    acl-pubsub-default acllog-max-len always-show-logo aof-disable-auto-gc aof-load-truncated aof-rewrite-cpulist \
    aof-timestamp-enabled availability-zone bgsave-cpulist bind-source-addr bio-cpulist \
    cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down cluster-allow-replica-migration \
    cluster-announce-bus-port cluster-announce-hostname cluster-announce-ip cluster-announce-port \
    cluster-announce-tls-port cluster-config-file cluster-link-sendbuf-limit cluster-migration-barrier \
    cluster-node-timeout cluster-port cluster-preferred-endpoint-type cluster-replica-no-failover \
    cluster-replica-validity-factor cluster-require-full-coverage cluster-slave-no-failover \
    cluster-slave-validity-factor crash-log-enabled crash-memcheck-enabled \
    dual-channel-replication-enabled enable-debug-command enable-module-command enable-protected-configs \
    hide-user-data-from-log ignore-warnings io-threads io-threads-do-reads latency-tracking-info-percentiles \
    locale-collate masterauth masteruser maxmemory-clients min-replicas-max-lag min-slaves-max-lag oom-score-adj \
    oom-score-adj-values primaryauth primaryuser proc-title-template propagation-error-behavior rdb-del-sync-files \
    rdb-version-check repl-backlog-size repl-backlog-ttl repl-disable-tcp-nodelay repl-diskless-load \
    repl-diskless-sync repl-diskless-sync-delay repl-diskless-sync-max-replicas repl-ping-replica-period \
    repl-ping-slave-period repl-timeout replica-announce-ip replica-announce-port replica-announced \
    replica-ignore-disk-write-errors replica-ignore-maxmemory replica-lazy-flush replica-priority replica-read-only \
    replica-serve-stale-data sanitize-dump-payload server-cpulist set-max-listpack-entries set-max-listpack-value \
    set-proc-title shutdown-on-sigint shutdown-on-sigterm shutdown-timeout slave-announce-ip slave-announce-port \
    slave-ignore-maxmemory slave-lazy-flush slave-priority slave-read-only slave-serve-stale-data socket-mark-id \
    syslog-enabled syslog-facility syslog-ident tcp-backlog tls-ca-cert-dir tls-ciphers tls-ciphersuites \
    tls-client-cert-file tls-client-key-file tls-client-key-file-pass tls-cluster tls-dh-params-file \
    tls-key-file-pass tls-prefer-server-ciphers tls-replication tls-session-cache-size tls-session-cache-timeout \
    tls-session-caching tracking-table-max-keys";

/// A name, whether a value in lower case is harmless, and why any other cannot be ignored.
type Hazard = (&'static str, fn(&str) -> bool, &'static str);

const NO_REPLICATION: &str = "Larder has no replication";
const NO_USERS: &str = "Larder has no ACL users, only the one password of requirepass";

const HAZARDS: &[Hazard] = &[
    ("aclfile", str::is_empty, NO_USERS),
    ("cluster-enabled", |value| value == "no", "Larder has no cluster mode"),
    ("databases", |value| matches!(value.parse(), Ok(1..=16)), "Larder has 16 databases"),
    ("loadmodule", |_| false, "Larder has no modules"),
    ("min-replicas-to-write", |value| value == "0", NO_REPLICATION),
    ("min-slaves-to-write", |value| value == "0", NO_REPLICATION),
    ("rename-command", |_| false, "the command would stay open under its own name"),
    ("replicaof", |value| value == "no one", NO_REPLICATION),
    ("sentinel", |_| false, "Larder is no Sentinel"),
    ("slaveof", |value| value == "no one", NO_REPLICATION),
    ("tls-protocols", |value| value.is_empty() || value.contains("tlsv1.2"), "Larder always accepts TLS 1.2"),
    ("user", is_open_default_user, NO_USERS),
];

/// What Redis's settings have said so far. They mean something only together.
#[derive(Default)]
pub struct Hints {
    pub has_file: bool,
    dir: Option<String>,
    saves: Option<bool>,
    appends: bool,
    syncs_always: bool,
    is_supervised: bool,
    dump_name: Option<String>,
    append_name: Option<String>,
    append_directory: Option<String>,
}

impl Hints {
    fn directory(&self) -> Option<&str> {
        self.dir.as_deref().or((self.appends || self.saves == Some(true)).then_some("."))
    }

    /// Redis takes snapshots unless it is told not to.
    fn persistent_directory(&self) -> Option<&str> {
        self.directory().filter(|_| self.appends || self.saves != Some(false))
    }

    /// Redis loads its dump even if it never saves one.
    pub fn data_files(&self) -> Vec<PathBuf> {
        let Some(directory) = self.directory().map(Path::new) else { return Vec::new() };
        let mut files = vec![directory.join(self.dump_name.as_deref().unwrap_or("dump.rdb"))];
        if self.appends {
            files.push(directory.join(self.append_name.as_deref().unwrap_or("appendonly.aof")));
            files.push(directory.join(self.append_directory.as_deref().unwrap_or("appendonlydir")));
        }
        files
    }
}

/// The names that are not Larder's too.
pub fn names() -> impl Iterator<Item = &'static str> {
    let hazards = HAZARDS.iter().map(|hazard| hazard.0).filter(|name| Setting::named(name).is_none());
    TRANSLATED.split(' ').chain(IGNORED.split(' ')).chain(hazards)
}

/// Whether Redis's flag of this name is usually followed by several words.
pub fn takes_words(name: &str) -> bool {
    matches!(name, "save" | "replicaof" | "slaveof" | "rename-command")
}

/// Whether a file was written for Redis, going by its name or by a setting that only Redis has a use for.
pub fn is_config(path: &Path, lines: &[Line]) -> bool {
    let file_name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_redis_only = |line: &Line| match Setting::named(&line.name) {
        Some(setting) => !setting.has_effect(),
        None => names().any(|name| same_name(name, &line.name)),
    };
    file_name.contains("redis") || file_name.contains("valkey") || lines.iter().any(is_redis_only)
}

/// Larder's `user` is one word, and Redis's has rules after it.
pub fn is_acl_rule(name: &str, value: &str) -> bool {
    name == "user" && value.contains(char::is_whitespace)
}

/// `CONFIG REWRITE` writes such a line for a server without users.
fn is_open_default_user(rules: &str) -> bool {
    let rules = rules.split_whitespace().filter(|rule| !matches!(*rule, "&*" | "sanitize-payload"));
    rules.eq(["default", "on", "nopass", "~*", "+@all"])
}

pub fn set(name: &str, value: &str, draft: &mut Draft) -> Result<(), String> {
    let (hints, lower_case) = (&mut draft.redis, value.to_ascii_lowercase());
    let wrong = |why: &str| format!("{name} {value:?} {why}");
    match (name, &*lower_case) {
        ("dir", "") => return Err(wrong("is not a directory")),
        ("dir", _) => hints.dir = Some(value.into()),
        ("dbfilename", _) => hints.dump_name = Some(value.into()),
        ("appendfilename", _) => hints.append_name = Some(value.into()),
        ("appenddirname", _) => hints.append_directory = Some(value.into()),
        ("appendonly", _) => hints.appends = bool::parse(value).map_err(|why| wrong(&why))?,
        ("appendfsync", "always" | "everysec" | "no") => hints.syncs_always = lower_case == "always",
        ("appendfsync", _) => return Err(wrong("is not one of always, everysec, no")),
        ("save", _) if value.split_whitespace().all(|word| word.parse::<u64>().is_ok()) => {
            hints.saves = Some(!value.is_empty());
        }
        ("save", _) => return Err(wrong("is not a schedule. Write it like 3600 1, or \"\" for none")),
        ("supervised", "auto") => hints.is_supervised = service_manager::is_present(),
        ("supervised", manager) => hints.is_supervised = manager != "no",
        _ => match HAZARDS.iter().find(|hazard| hazard.0 == name) {
            // The value stays out of the message, since it may hold a password.
            Some((_, is_harmless, why)) if !is_harmless(&lower_case) => {
                return Err(format!("{name} cannot be ignored safely: {why}. Remove it if you can do without it"));
            }
            _ => draft.ignore(name),
        },
    }
    Ok(())
}

pub fn set_defaults(draft: &mut Draft) -> Result<(), String> {
    if draft.redis.has_file {
        draft.suggest("maxmemory-policy", Policy::NoEviction.name())?;
    }
    if draft.redis.is_supervised {
        draft.settings.daemonize = false;
    }
    let Some(directory) = draft.redis.persistent_directory().map(String::from) else { return Ok(()) };
    draft.suggest("data-dir", &directory)?;
    // Even with `appendfsync no` Redis survives a kill, so nothing maps to lazy.
    if draft.redis.appends && draft.redis.syncs_always {
        draft.suggest("durability", Durability::Always.name())?;
    }
    // What Redis would evict moves to disk instead, and would fill it in the end.
    if draft.is_chosen("maxmemory-policy") && draft.settings.maxmemory_policy != Policy::NoEviction {
        draft.suggest("max-disk", &draft.settings.maxmemory.0.saturating_mul(2).to_string())?;
    }
    Ok(())
}
