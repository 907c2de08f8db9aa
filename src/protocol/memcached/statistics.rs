//! What `stats` and `version` report, under memcached's names.

use crate::config::Policy;
use crate::instance::Context;
use crate::stats::{Counter, CounterId, MemcachedCounter as Count};
use crate::sys::host;

/// The memcached version that Larder imitates. Clients choose features by it.
const VERSION: &str = "1.6.18";

/// Larder's own version follows as build metadata, which comparisons of versions ignore.
pub const FULL_VERSION: &str = concat!("1.6.18+larder-", env!("CARGO_PKG_VERSION"));

pub const RESET: &[u8] = b"reset";

pub type Report = Vec<(&'static str, String)>;

macro_rules! report {
    ($($name:literal => $value:expr),* $(,)?) => { vec![$(($name, $value.to_string())),*] };
}

/// The reply to `stats <group>`, or `None` for an unknown group. The general statistics have an empty name.
pub fn report(group: &[u8], context: &mut Context) -> Option<Report> {
    Some(match group {
        b"" => [process(context), requests(context), items(context)].concat(),
        b"settings" => settings(context),
        RESET => {
            context.instance.stats.reset();
            Report::new()
        }
        // These groups describe slab classes. Larder has none, but monitoring tools ask for them.
        b"items" => Report::new(),
        b"slabs" => report!["active_slabs" => 0, "total_malloced" => context.txn.budget().data()],
        b"sizes" => report!["sizes_status" => "disabled"],
        _ => return None,
    })
}

fn process(context: &Context) -> Report {
    let (instance, now) = (context.instance, context.txn.now());
    let (threads, spent) = (instance.settings().threads, host::processor_time());
    report![
        "pid" => std::process::id(),
        "uptime" => instance.uptime().as_secs(),
        "time" => now.seconds(),
        "version" => VERSION,
        "larder_version" => env!("CARGO_PKG_VERSION"),
        "pointer_size" => usize::BITS,
        "rusage_user" => format!("{:.6}", spent.user.as_secs_f64()),
        "rusage_system" => format!("{:.6}", spent.system.as_secs_f64()),
        "max_connections" => instance.max_clients(),
        "curr_connections" => instance.clients.count(),
        "total_connections" => instance.stats.total(Counter::ConnectionsReceived),
        "rejected_connections" => instance.stats.total(Counter::ConnectionsRejected),
        "accepting_conns" => 1,
        "threads" => threads,
    ]
}

fn requests(context: &Context) -> Report {
    let total = |cell: CounterId| context.instance.stats.total(cell);
    let count = |count: Count| total(count.into());
    report![
        "cmd_get" => count(Count::GetHits) + count(Count::GetMisses),
        "cmd_set" => count(Count::Stored) + count(Count::NotStored),
        "cmd_flush" => count(Count::Flushes),
        "cmd_touch" => count(Count::TouchHits) + count(Count::TouchMisses),
        "get_hits" => count(Count::GetHits),
        "get_misses" => count(Count::GetMisses),
        "delete_misses" => count(Count::DeleteMisses),
        "delete_hits" => count(Count::DeleteHits),
        "incr_misses" => count(Count::IncrMisses),
        "incr_hits" => count(Count::IncrHits),
        "decr_misses" => count(Count::DecrMisses),
        "decr_hits" => count(Count::DecrHits),
        "cas_misses" => count(Count::CasMisses),
        "cas_hits" => count(Count::CasHits),
        "cas_badval" => count(Count::CasConflicts),
        "touch_hits" => count(Count::TouchHits),
        "touch_misses" => count(Count::TouchMisses),
        "store_too_large" => count(Count::TooLarge),
        "store_no_memory" => count(Count::NoMemory),
        "bytes_read" => total(Counter::BytesReceived.into()),
        "bytes_written" => total(Counter::BytesSent.into()),
    ]
}

fn items(context: &mut Context) -> Report {
    let stats = &context.instance.stats;
    report![
        "limit_maxbytes" => context.txn.limits().memory,
        "bytes" => context.instance.measure_memory().data_with_overhead(),
        "curr_items" => context.txn.database_size(Default::default()).keys,
        "total_items" => stats.total(Count::Stored) + stats.total(Count::Created),
        "expired_unfetched" => stats.total(Counter::UnfetchedExpirations),
        "evicted_unfetched" => stats.total(Counter::UnfetchedEvictions),
        "evictions" => stats.total(Counter::Evictions),
        "reclaimed" => stats.total(Counter::Expirations),
    ]
}

fn settings(context: &Context) -> Report {
    let (max_clients, limits) = (context.instance.max_clients(), context.txn.limits());
    let settings = context.instance.settings();
    report![
        "maxbytes" => limits.memory,
        "maxconns" => max_clients,
        "tcpport" => settings.memcached_port,
        "udpport" => 0,
        "inter" => settings.bind.iter().map(ToString::to_string).collect::<Vec<_>>().join(","),
        "verbosity" => 0,
        "evictions" => if settings.maxmemory_policy == Policy::NoEviction { "off" } else { "on" },
        "shutdown_command" => "no",
        "num_threads" => settings.threads,
        "cas_enabled" => "yes",
        "binding_protocol" => "auto-negotiate",
        "auth_enabled_sasl" => "no",
        "auth_enabled_ascii" => "no",
        "item_size_max" => limits.max_item(),
        "flush_enabled" => "yes",
        "idle_timeout" => settings.timeout,
    ]
}
