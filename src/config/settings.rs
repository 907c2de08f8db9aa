//! The settings table. Flags, `--help`, `CONFIG GET` and `CONFIG SET`, and the settings page of the docs come from it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use super::address::Endpoint;
use super::events::EventClasses;
use super::output_limits::OutputLimits;
use super::password::Password;
use super::primary::{PrimaryAddress, host_name};
use super::redis_values::RedisValues;
use super::size::Size;
use super::value::{
    Allowed, ChannelDefault, ClientCertificates, DumpTarget, Durability, FileMode, LogFormat, LogLevel, Policy,
    REDACTED, Value,
};
use crate::sys::process;

pub const MIN_MEMORY: Size = Size(16 << 20);
const MAX_MEMORY: Size = Size(usize::MAX >> (usize::BITS.saturating_sub(40)));
const DEFAULT_MEMORY: Size = Size(1 << 30);
const MIN_DISK: Size = Size(16 << 20);
const MIN_DATABASES: usize = 16;
pub const MAX_DATABASES: usize = 1 << 16;
const MAX_THREADS: usize = 256;

/// The longest duration in any unit. Even as seconds, it fits in 64 bits of nanoseconds with room to spare.
const MAX_DURATION: usize = i32::MAX as usize;

const ALIASES: &[(&str, &str)] = &[
    ("busy-reply-threshold", "lua-time-limit"),
    ("hash-max-listpack-entries", "hash-max-ziplist-entries"),
    ("hash-max-listpack-value", "hash-max-ziplist-value"),
    ("list-max-listpack-size", "list-max-ziplist-size"),
    ("masterauth", "primaryauth"),
    ("masteruser", "primaryuser"),
    ("min-replicas-max-lag", "min-slaves-max-lag"),
    ("min-replicas-to-write", "min-slaves-to-write"),
    ("repl-ping-replica-period", "repl-ping-slave-period"),
    ("replica-announce-ip", "slave-announce-ip"),
    ("replica-announce-port", "slave-announce-port"),
    ("replica-ignore-maxmemory", "slave-ignore-maxmemory"),
    ("replica-lazy-flush", "slave-lazy-flush"),
    ("replica-priority", "slave-priority"),
    ("replica-read-only", "slave-read-only"),
    ("replica-serve-stale-data", "slave-serve-stale-data"),
    ("replicaof", "slaveof"),
    ("slowlog-log-slower-than", "commandlog-execution-slower-than"),
    ("slowlog-max-len", "commandlog-slow-execution-max-len"),
    ("zset-max-listpack-entries", "zset-max-ziplist-entries"),
    ("zset-max-listpack-value", "zset-max-ziplist-value"),
];

pub struct Setting {
    pub name: &'static str,
    pub placeholder: &'static str,
    pub default: &'static str,
    pub help: &'static str,
    /// Whether the setting can change while the server runs.
    pub is_live: bool,
    pub is_secret: bool,
    parse: fn(&mut Settings, &[u8]) -> Result<(), String>,
    show: fn(&Settings) -> Vec<u8>,
}

impl Setting {
    pub fn named(name: &str) -> Option<&'static Setting> {
        SETTINGS.iter().find(|setting| setting.names().any(|known| known.eq_ignore_ascii_case(name)))
    }

    /// The setting's name, followed by any alias that Redis or Valkey has for it.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name).chain(ALIASES.iter().filter(|names| names.0 == self.name).map(|names| names.1))
    }

    pub fn has_effect(&self) -> bool {
        self.help != NO_EFFECT
    }

    /// Parses and stores `value`. The error is a whole sentence, without its full stop.
    pub fn set(&self, settings: &mut Settings, value: impl AsRef<[u8]>) -> Result<(), String> {
        (self.parse)(settings, value.as_ref()).map_err(|why| {
            let text = String::from_utf8_lossy(value.as_ref());
            if self.is_secret { format!("{} {why}", self.name) } else { format!("{} {text:?} {why}", self.name) }
        })
    }

    /// Returns the value, or `REDACTED` in place of a secret one.
    pub fn get(&self, settings: &Settings) -> String {
        let value = self.reveal(settings);
        if self.is_secret && !value.is_empty() { REDACTED.into() } else { String::from_utf8_lossy(&value).into() }
    }

    /// Returns the value even if it is secret, for a client that has authenticated.
    pub fn reveal(&self, settings: &Settings) -> Vec<u8> {
        (self.show)(settings)
    }

    /// Like [`Setting::reveal`], but a value such as `threads 0` is not replaced by what it comes to on this machine.
    pub(super) fn as_given(&self, settings: &Settings) -> Vec<u8> {
        settings.unadjusted.0.get(self.name).cloned().unwrap_or_else(|| self.reveal(settings))
    }
}

/// The values of the settings that have a check, from before the check adjusted them.
#[derive(Clone, Default)]
pub struct Unadjusted(BTreeMap<&'static str, Vec<u8>>);

const LIVE: bool = true;
const FIXED: bool = false;

/// The help text that marks a Redis setting which Larder stores but does not use.
const NO_EFFECT: &str = "It has no effect.";

/// A row is `field: Type = "name", "default", LIVE or FIXED, "help"`. It may end with `, check`: a function that refuses
/// or adjusts a value that has the right form.
macro_rules! settings {
    ($($field:ident: $type:ty = $name:literal, $default:literal, $is_live:expr, $help:expr $(, $check:expr)?;)+) => {
        #[derive(Clone)]
        pub struct Settings {
            $(pub $field: $type,)+
            pub unadjusted: Unadjusted,
            pub redis: RedisValues,
        }

        impl Default for Settings {
            fn default() -> Settings {
                let mut settings = Settings {
                    $($field: <$type>::parse($default).expect("defaults are valid"),)+
                    unadjusted: Unadjusted::default(),
                    redis: RedisValues::default(),
                };
                SETTINGS.iter().for_each(|it| it.set(&mut settings, it.default).expect("defaults pass their checks"));
                settings
            }
        }

        pub const SETTINGS: &[Setting] = &[$(Setting {
            name: $name,
            placeholder: <$type>::PLACEHOLDER,
            default: $default,
            help: $help,
            is_live: $is_live,
            is_secret: <$type>::IS_SECRET,
            parse: |settings, bytes| {
                let value = settings.$field.updated_with(bytes)?;
                $(
                    let given = value.to_bytes();
                    let value = $check(value)?;
                    settings.unadjusted.0.insert($name, given);
                )?
                settings.$field = value;
                Ok(())
            },
            show: |settings| settings.$field.to_bytes(),
        },)+];
    };
}

settings! {
    port: u16 = "port", "6379", FIXED,
        "The port for Redis clients. 0 turns it off.";
    memcached_port: u16 = "memcached-port", "0", FIXED,
        "The port for memcached clients, usually 11211. 0 leaves it off.";
    text_port: u16 = "text-port", "0", FIXED,
        "The port for the simple text protocol, usually 888. 0 leaves it off.";
    binary_port: u16 = "binary-port", "0", FIXED,
        "The port for the simple binary protocol, usually 889. 0 leaves it off.";
    frame_port: u16 = "frame-port", "0", FIXED,
        "The port for the protocol of 513-byte frames, usually 12365. 0 leaves it off.";
    typed_port: u16 = "typed-port", "0", FIXED,
        "The port for typed RESP, usually 3030. 0 leaves it off.";
    metrics_port: u16 = "metrics-port", "0", FIXED,
        "The HTTP port for Prometheus metrics, a health check and a status page. 0 leaves it off.";
    bind: Vec<IpAddr> = "bind", "127.0.0.1", FIXED,
        "The addresses to listen on, separated by spaces or commas.";
    memcached_listen: Vec<Endpoint> = "memcached-listen", "", FIXED,
        "Addresses for memcached clients, in place of those of bind. Each may have a port of its own, as in \
         10.0.0.5:11212.";
    user: String = "user", "", FIXED,
        "The user to become once the ports are bound. Without it, root becomes the user who called sudo, or else \
         nobody if a port is under 1024.";
    loglevel: LogLevel = "loglevel", "notice", LIVE,
        "How much is logged: debug, verbose, notice, warning or nothing.";
    log_format: LogFormat = "log-format", "text", FIXED,
        "The form of the log's lines: text or json.";
    daemonize: bool = "daemonize", "no", FIXED,
        "Whether to go into the background. The command returns once the server is ready, or fails with the cause.";
    pidfile: Option<PathBuf> = "pidfile", "", FIXED,
        "A file that holds the process's id while it runs.";
    logfile: Option<PathBuf> = "logfile", "", FIXED,
        "A file to append the log to, in place of standard error.";
    threads: usize = "threads", "0", FIXED,
        "How many worker threads serve clients. 0 means one for each core that the process may use. \
         There is at most one for each 2mb of maxmemory.", thread_count;
    maxclients: usize = "maxclients", "10000", LIVE,
        "The most connections at once. There is at most one for each 8kb of maxmemory.", at_least_one;
    maxmemory: Size = "maxmemory", "0", LIVE,
        "The most memory that the whole process ever takes, from 16mb up. \
         0 means 1gb, or 80% of the cgroup's limit if that is less.", memory_limit;
    databases: usize = "databases", "16", FIXED,
        "How many databases there are, up to 65,536. There are always at least 16.", database_count;
    disable_thp: bool = "disable-thp", "no", FIXED,
        "Whether to do without transparent huge pages, which make a large cache faster. They are never used where the \
         system has them off.";
    busy_reply_threshold: usize = "busy-reply-threshold", "5000", LIVE,
        "The milliseconds after which a script makes other clients get BUSY, and can be killed. 0 means never.";
    max_items: usize = "max-items", "0", LIVE,
        "The most keys in memory. 0 sets no limit but maxmemory.";
    max_item_size: Size = "max-item-size", "0", FIXED,
        "The longest value that a memcached client may store. 0 sets no limit but that for all values.";
    memcached_dumps: bool = "memcached-dumps", "yes", FIXED,
        "Whether memcached clients may list the keys, with lru_crawler or stats cachedump.";
    memcached_watch: bool = "memcached-watch", "yes", FIXED,
        "Whether memcached clients may use watch, which shows them the keys that others use.";
    memcached_prefix_delimiter: Option<char> = "memcached-prefix-delimiter", "", FIXED,
        "The character that ends a key's prefix in memcached's stats detail, in place of a colon. Giving one turns \
         those statistics on.";
    maxmemory_policy: Policy = "maxmemory-policy", "auto", LIVE,
        "Which keys are dropped at a limit. auto keeps those that are read again. The others are Redis's: allkeys-lru, \
         allkeys-lfu, allkeys-random, volatile-lru, volatile-lfu, volatile-random, volatile-ttl and noeviction. \
         With a data directory the default is noeviction, and keys move to disk instead.";
    data_dir: Option<PathBuf> = "data-dir", "", FIXED,
        "A directory to keep the data in, so that it survives a restart and may be larger than memory.";
    durability: Durability = "durability", "everysec", LIVE,
        "With a data directory, what a reply means. always: synced to the disk. everysec: safe from a kill, and synced \
         within a second. lazy: in memory, and written when it leaves memory or the server stops. A running server \
         cannot change to or from lazy.";
    max_disk: Size = "max-disk", "0", LIVE,
        "The most that the log in the data directory takes, from 16mb up. Live data may fill three quarters of it. \
         0 sets no limit.", disk_limit;
    dump_file: PathBuf = "dump-file", "dump.rdb", FIXED,
        "Where SAVE and BGSAVE write when there is no data directory. Redis's dir and dbfilename give its default.";
    save_on_shutdown: bool = "save-on-shutdown", "no", LIVE,
        "Whether a server without a data directory writes dump-file when it stops.";
    dump_target: DumpTarget = "dump-target", "redis-8.8", LIVE,
        "The server that dumps and snapshots are written for. It matters only to the few values that servers encode \
         differently. redis-7.0 leaves out what that server cannot hold.";
    stream_idmp_duration: usize = "stream-idmp-duration", "100", LIVE,
        "The seconds for which a stream remembers a message that was added with IDMP, up to 86400. A stream takes this \
         value when it first uses IDMP, and XCFGSET changes it.", between::<1, 86_400>;
    stream_idmp_maxsize: usize = "stream-idmp-maxsize", "100", LIVE,
        "How many such messages a stream remembers of each producer, up to 10000.", between::<1, 10_000>;
    notify_keyspace_events: EventClasses = "notify-keyspace-events", "", LIVE,
        "Which changes to keys are published, in Redis's letters. Ex announces each key that expires, and KEA all changes.";
    tracking_table_max_keys: usize = "tracking-table-max-keys", "1000000", LIVE,
        "The most keys that are tracked for clients' own caches, within 1/16 of maxmemory. 0 sets no limit but that.";
    slowlog_log_slower_than: i64 = "slowlog-log-slower-than", "10000", LIVE,
        "The microseconds from which a command goes into the slow log. A negative number turns the log off. \
         From 1000 up, quick commands such as GET and SET are timed only now and then.";
    slowlog_max_len: usize = "slowlog-max-len", "128", LIVE,
        "How many commands the slow log keeps, within 1/64 of maxmemory.";
    commandlog_request_larger_than: i64 = "commandlog-request-larger-than", "-1", LIVE,
        "The bytes from which a request goes into the large-request log of COMMANDLOG. A negative number turns it off.";
    commandlog_large_request_max_len: usize = "commandlog-large-request-max-len", "128", LIVE,
        "How many commands the large-request log keeps, within 1/64 of maxmemory.";
    commandlog_reply_larger_than: i64 = "commandlog-reply-larger-than", "-1", LIVE,
        "The bytes from which a reply puts its command into the large-reply log. A negative number turns it off.";
    commandlog_large_reply_max_len: usize = "commandlog-large-reply-max-len", "128", LIVE,
        "How many commands the large-reply log keeps, within 1/64 of maxmemory.";
    latency_monitor_threshold: usize = "latency-monitor-threshold", "0", LIVE,
        "The milliseconds from which LATENCY records a command, or other work that keeps clients waiting. 0 turns that off.";
    enable_debug_command: Allowed = "enable-debug-command", "no", FIXED,
        "Whether clients may use DEBUG. local allows it over loopback and Unix sockets.";
    requirepass: Password = "requirepass", "", LIVE,
        "The default user's password, which Redis and memcached clients must then give. Other users of the machine \
         can see a flag, so prefer requirepass-file, or LARDER_REQUIREPASS in the environment.";
    requirepass_file: Option<PathBuf> = "requirepass-file", "", FIXED,
        "A file whose one line is the password.";
    aclfile: Option<PathBuf> = "aclfile", "", FIXED,
        "A file of ACL users, which is read at start-up and by ACL LOAD, and written by ACL SAVE.";
    acl_pubsub_default: ChannelDefault = "acl-pubsub-default", "resetchannels", LIVE,
        "Whether a new ACL user or selector starts with all channels or with none.";
    acllog_max_len: usize = "acllog-max-len", "128", LIVE,
        "How many denials ACL LOG keeps, within 1/64 of maxmemory.";
    allow_unauthenticated_ports: bool = "allow-unauthenticated-ports", "no", FIXED,
        "Whether the simple protocols, which cannot ask for the password, may be open while the default user has one \
         or is off.";
    protected_mode: bool = "protected-mode", "yes", LIVE,
        "Whether a port that asks for no password refuses clients from other hosts.";
    enable_protected_configs: Allowed = "enable-protected-configs", "no", FIXED,
        "Whether CONFIG SET may change dir and dbfilename, and so have the server write to any file. local allows it to \
         clients on this host.";
    timeout: usize = "timeout", "0", LIVE,
        "The seconds after which an idle client is disconnected. 0 means never.";
    tcp_keepalive: usize = "tcp-keepalive", "300", LIVE,
        "The seconds of silence after which a new connection's peer is probed. 0 means never.";
    unixsocket: Option<PathBuf> = "unixsocket", "", FIXED,
        "A Unix socket for Redis clients.";
    memcached_unixsocket: Option<PathBuf> = "memcached-unixsocket", "", FIXED,
        "A Unix socket for memcached clients.";
    unixsocketperm: FileMode = "unixsocketperm", "0", FIXED,
        "The permissions of the Unix sockets, in octal. 0 leaves them to the umask.";
    memcached_unixsocketperm: FileMode = "memcached-unixsocketperm", "0", FIXED,
        "The permissions of the socket for memcached clients alone. 0 means those of unixsocketperm.";
    unixsocketgroup: String = "unixsocketgroup", "", FIXED,
        "The group that the Unix sockets belong to, in place of the user's own.";
    tls_port: u16 = "tls-port", "0", FIXED,
        "The port for Redis clients that use TLS. 0 leaves it off.";
    memcached_tls_port: u16 = "memcached-tls-port", "0", FIXED,
        "The port for memcached clients that use TLS. 0 leaves it off.";
    tls_cert_file: Option<PathBuf> = "tls-cert-file", "", FIXED,
        "The server's certificate and then its chain, in PEM. SIGHUP reads the TLS files again.";
    tls_key_file: Option<PathBuf> = "tls-key-file", "", FIXED,
        "The certificate's private key, in PEM and not encrypted.";
    tls_ca_cert_file: Option<PathBuf> = "tls-ca-cert-file", "", FIXED,
        "The authorities that the certificates of clients, and of a replica's primary, must come from, in PEM.";
    tls_auth_clients: ClientCertificates = "tls-auth-clients", "yes", FIXED,
        "Whether TLS clients must show a certificate. With optional, one that is shown must be valid.";
    tls_replication: bool = "tls-replication", "no", LIVE,
        "Whether a replica connects to its primary with TLS.";
    tls_cluster: bool = "tls-cluster", "no", LIVE,
        "Whether MIGRATE connects to its target with TLS, as a replica would.";
    tls_client_cert_file: Option<PathBuf> = "tls-client-cert-file", "", FIXED,
        "The certificate that a replica shows to its primary, in place of tls-cert-file.";
    tls_client_key_file: Option<PathBuf> = "tls-client-key-file", "", FIXED,
        "The private key of tls-client-cert-file.";
    replicaof: Option<PrimaryAddress> = "replicaof", "", FIXED,
        "The primary that this server is a replica of, as HOST PORT or HOST:PORT. The command REPLICAOF changes it.";
    masterauth: Password = "masterauth", "", LIVE,
        "The password that a replica gives to its primary. Other users of the machine can see a flag, so prefer a \
         config file, or LARDER_MASTERAUTH in the environment.";
    masteruser: String = "masteruser", "", LIVE,
        "The user that a replica logs in as, on a primary that has ACL users.";
    replica_read_only: bool = "replica-read-only", "yes", LIVE,
        "Whether a replica refuses writes from its clients.";
    replica_serve_stale_data: bool = "replica-serve-stale-data", "yes", LIVE,
        "Whether a replica answers reads while its link to the primary is down.";
    replica_priority: usize = "replica-priority", "100", LIVE,
        "Sentinel promotes the replica with the lowest number, but never one with 0.";
    replica_announce_ip: String = "replica-announce-ip", "", LIVE,
        "The address that the primary lists for this replica, in place of the one that it connects from.", host_name;
    replica_announce_port: u16 = "replica-announce-port", "0", LIVE,
        "The port that the primary lists for this replica. 0 means the one that it listens on.";
    replica_announced: bool = "replica-announced", "yes", LIVE,
        "Whether Sentinel tells its clients of this replica.";
    replica_follow_restart: bool = "replica-follow-restart", "yes", LIVE,
        "Whether a replica gives up its data for that of a primary that has restarted without it. With no, it keeps \
         its data and waits for a REPLICAOF.";
    min_replicas_to_write: usize = "min-replicas-to-write", "0", LIVE,
        "A primary refuses writes while fewer replicas than this are within min-replicas-max-lag.";
    min_replicas_max_lag: usize = "min-replicas-max-lag", "10", LIVE,
        "The seconds since its last acknowledgement for which a replica counts towards min-replicas-to-write.", duration;
    sync_replicas: usize = "sync-replicas", "0", LIVE,
        "How many replicas must have a write before its client gets the reply.";
    sync_replicas_timeout: usize = "sync-replicas-timeout", "1000", LIVE,
        "The milliseconds for which a write waits for sync-replicas.", period;
    repl_backlog_size: Size = "repl-backlog-size", "0", LIVE,
        "The memory for recent writes, from which a replica that was away catches up. 0 means 16mb, or a \
         sixteenth of maxmemory if that is less. It takes at most a quarter.";
    repl_backlog_disk_size: Size = "repl-backlog-disk-size", "0", LIVE,
        "With a data directory, the most that is kept on disk for replicas that are away. 0 means 32 times \
         maxmemory, or half of max-disk if that is less.";
    repl_backlog_ttl: usize = "repl-backlog-ttl", "3600", LIVE,
        "The seconds for which a primary keeps its backlog after the last replica has left. 0 means for ever.",
        capped_duration;
    repl_timeout: usize = "repl-timeout", "60", LIVE,
        "The seconds of silence after which a primary or a replica drops the link between them.", period;
    repl_ping_replica_period: usize = "repl-ping-replica-period", "10", LIVE,
        "The seconds between a primary's pings to its replicas. Keep it below repl-timeout.", period;
    cluster_enabled: bool = "cluster-enabled", "no", FIXED,
        "Whether to serve cluster clients, as a cluster of one shard that has every slot.";
    cluster_announce_ip: String = "cluster-announce-ip", "", LIVE,
        "The address that cluster clients are told, in place of the one that they connected to.", host_name;
    cluster_announce_port: u16 = "cluster-announce-port", "0", LIVE,
        "The port that cluster clients are told. 0 means the one that the server listens on.";

    // Tools set these to tune Redis. The defaults are Redis's.
    hash_max_listpack_entries: usize = "hash-max-listpack-entries", "512", LIVE, NO_EFFECT;
    hash_max_listpack_value: Size = "hash-max-listpack-value", "64", LIVE, NO_EFFECT;
    list_max_listpack_size: i64 = "list-max-listpack-size", "-2", LIVE, NO_EFFECT;
    list_compress_depth: usize = "list-compress-depth", "0", LIVE, NO_EFFECT;
    set_max_intset_entries: usize = "set-max-intset-entries", "512", LIVE, NO_EFFECT;
    zset_max_listpack_entries: usize = "zset-max-listpack-entries", "128", LIVE, NO_EFFECT;
    zset_max_listpack_value: Size = "zset-max-listpack-value", "64", LIVE, NO_EFFECT;
    hll_sparse_max_bytes: Size = "hll-sparse-max-bytes", "3000", LIVE, NO_EFFECT;
    stream_node_max_bytes: Size = "stream-node-max-bytes", "4096", LIVE, NO_EFFECT;
    stream_node_max_entries: usize = "stream-node-max-entries", "100", LIVE, NO_EFFECT;
    active_defrag_cycle_max: usize = "active-defrag-cycle-max", "25", LIVE, NO_EFFECT;
    active_defrag_cycle_min: usize = "active-defrag-cycle-min", "1", LIVE, NO_EFFECT;
    active_defrag_ignore_bytes: Size = "active-defrag-ignore-bytes", "100mb", LIVE, NO_EFFECT;
    active_defrag_max_scan_fields: usize = "active-defrag-max-scan-fields", "1000", LIVE, NO_EFFECT;
    active_defrag_threshold_lower: usize = "active-defrag-threshold-lower", "10", LIVE, NO_EFFECT;
    active_defrag_threshold_upper: usize = "active-defrag-threshold-upper", "100", LIVE, NO_EFFECT;
    active_expire_effort: usize = "active-expire-effort", "1", LIVE, NO_EFFECT;
    activedefrag: bool = "activedefrag", "no", LIVE, NO_EFFECT;
    activerehashing: bool = "activerehashing", "yes", LIVE, NO_EFFECT;
    aof_rewrite_incremental_fsync: bool = "aof-rewrite-incremental-fsync", "yes", LIVE, NO_EFFECT;
    aof_use_rdb_preamble: bool = "aof-use-rdb-preamble", "yes", LIVE, NO_EFFECT;
    auto_aof_rewrite_min_size: Size = "auto-aof-rewrite-min-size", "64mb", LIVE, NO_EFFECT;
    auto_aof_rewrite_percentage: usize = "auto-aof-rewrite-percentage", "100", LIVE, NO_EFFECT;
    client_output_buffer_limit: OutputLimits = "client-output-buffer-limit",
        "normal 0 0 0 slave 268435456 67108864 60 pubsub 33554432 8388608 60", LIVE, NO_EFFECT;
    client_query_buffer_limit: Size = "client-query-buffer-limit", "1gb", LIVE, NO_EFFECT;
    dual_channel_replication_enabled: bool = "dual-channel-replication-enabled", "no", LIVE, NO_EFFECT;
    dynamic_hz: bool = "dynamic-hz", "yes", LIVE, NO_EFFECT;
    hz: usize = "hz", "10", LIVE, NO_EFFECT;
    jemalloc_bg_thread: bool = "jemalloc-bg-thread", "yes", LIVE, NO_EFFECT;
    latency_tracking: bool = "latency-tracking", "yes", LIVE, NO_EFFECT;
    lazyfree_lazy_eviction: bool = "lazyfree-lazy-eviction", "no", LIVE, NO_EFFECT;
    lazyfree_lazy_expire: bool = "lazyfree-lazy-expire", "no", LIVE, NO_EFFECT;
    lazyfree_lazy_server_del: bool = "lazyfree-lazy-server-del", "no", LIVE, NO_EFFECT;
    lazyfree_lazy_user_del: bool = "lazyfree-lazy-user-del", "no", LIVE, NO_EFFECT;
    lazyfree_lazy_user_flush: bool = "lazyfree-lazy-user-flush", "no", LIVE, NO_EFFECT;
    lfu_decay_time: usize = "lfu-decay-time", "1", LIVE, NO_EFFECT;
    lfu_log_factor: usize = "lfu-log-factor", "10", LIVE, NO_EFFECT;
    maxmemory_eviction_tenacity: usize = "maxmemory-eviction-tenacity", "10", LIVE, NO_EFFECT;
    maxmemory_samples: usize = "maxmemory-samples", "5", LIVE, NO_EFFECT;
    no_appendfsync_on_rewrite: bool = "no-appendfsync-on-rewrite", "no", LIVE, NO_EFFECT;
    proto_max_bulk_len: Size = "proto-max-bulk-len", "512mb", LIVE, NO_EFFECT;
    rdb_save_incremental_fsync: bool = "rdb-save-incremental-fsync", "yes", LIVE, NO_EFFECT;
    rdbchecksum: bool = "rdbchecksum", "yes", LIVE, NO_EFFECT;
    rdbcompression: bool = "rdbcompression", "yes", LIVE, NO_EFFECT;
    repl_disable_tcp_nodelay: bool = "repl-disable-tcp-nodelay", "no", LIVE, NO_EFFECT;
    repl_diskless_load: String = "repl-diskless-load", "disabled", LIVE, NO_EFFECT;
    repl_diskless_sync: bool = "repl-diskless-sync", "yes", LIVE, NO_EFFECT;
    repl_diskless_sync_delay: usize = "repl-diskless-sync-delay", "5", LIVE, NO_EFFECT;
    replica_ignore_maxmemory: bool = "replica-ignore-maxmemory", "yes", LIVE, NO_EFFECT;
    replica_lazy_flush: bool = "replica-lazy-flush", "no", LIVE, NO_EFFECT;
    stop_writes_on_bgsave_error: bool = "stop-writes-on-bgsave-error", "yes", LIVE, NO_EFFECT;
}

fn at_least_one(count: usize) -> Result<usize, String> {
    if count > 0 { Ok(count) } else { Err("is too few. Choose 1 or more".into()) }
}

fn between<const MIN: usize, const MAX: usize>(number: usize) -> Result<usize, String> {
    if (MIN..=MAX).contains(&number) { Ok(number) } else { Err(format!("is out of range. Choose from {MIN} to {MAX}")) }
}

fn duration(length: usize) -> Result<usize, String> {
    if length <= MAX_DURATION { Ok(length) } else { Err(format!("is too long. Choose up to {MAX_DURATION}")) }
}

fn period(length: usize) -> Result<usize, String> {
    at_least_one(length).and_then(duration)
}

/// For a setting that Redis lets be of any length.
fn capped_duration(length: usize) -> Result<usize, String> {
    Ok(length.min(MAX_DURATION))
}

fn thread_count(count: usize) -> Result<usize, String> {
    match count {
        // The standard library takes the cgroup's CPU quota into account.
        0 => Ok(std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS)),
        1..=MAX_THREADS => Ok(count),
        _ => Err(format!("is too many. Choose up to {MAX_THREADS}")),
    }
}

/// Releases without this setting had 16 databases whatever a config file said, and clients may rely on them.
fn database_count(count: usize) -> Result<usize, String> {
    match at_least_one(count)? {
        ..=MAX_DATABASES => Ok(count.max(MIN_DATABASES)),
        _ => Err(format!("is too many. Choose up to {MAX_DATABASES}")),
    }
}

fn disk_limit(size: Size) -> Result<Size, String> {
    if size.0 == 0 || size >= MIN_DISK { Ok(size) } else { Err(format!("is too small. Choose {MIN_DISK} or more")) }
}

fn memory_limit(size: Size) -> Result<Size, String> {
    if size.0 == 0 {
        let allowed = process::cgroup_memory_limit().map_or(usize::MAX, |(limit, _)| limit / 5 * 4);
        Ok(Size(allowed.clamp(MIN_MEMORY.0, DEFAULT_MEMORY.0)))
    } else if (MIN_MEMORY..=Size(MAX_MEMORY.0.saturating_add(1))).contains(&size) {
        Ok(size)
    } else {
        Err(format!("is out of range. Choose from {MIN_MEMORY} to {MAX_MEMORY}"))
    }
}
