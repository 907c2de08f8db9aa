//! What `stats` and `version` report, under memcached's names.

use std::sync::atomic::Ordering::Relaxed;

use super::detail_stats::{self, WriteStat};
use crate::config::Policy;
use crate::error::Result;
use crate::instance::Context;
use crate::keyspace::Database;
use crate::memory::Buffer;
use crate::stats::{Counter, CounterId, MemcachedCounter as Count};
use crate::sys::host;

/// The memcached version that Larder imitates. Clients choose features by it.
const VERSION: &str = "1.6.18";

/// Larder's own version follows as build metadata, which comparisons of versions ignore.
pub const FULL_VERSION: &str = concat!("1.6.18+larder-", env!("CARGO_PKG_VERSION"));

pub const RESET: &[u8] = b"reset";

type Report = Vec<(&'static str, String)>;

macro_rules! report {
    ($($name:literal => $value:expr),* $(,)?) => { vec![$(($name, $value.to_string())),*] };
}

/// Writes the reply to `stats <group>`, and returns whether the group is known. The general one has an empty name.
pub fn report(group: &[u8], context: &mut Context, write: WriteStat) -> Result<bool> {
    let prefix_stats = &context.instance.keyspace.prefix_stats;
    let report = match group {
        b"" => [process(context), requests(context), items(context)].concat(),
        b"settings" => settings(context),
        b"items" => class_items(context),
        b"slabs" => class_slabs(context),
        b"sizes" => report!["sizes_status" => "disabled"],
        b"conns" => return detail_stats::connections(context, write).map(|()| true),
        RESET => {
            context.instance.stats.reset();
            prefix_stats.clear();
            Report::new()
        }
        // Only the binary protocol has groups with a space in them.
        b"detail on" | b"detail off" => {
            prefix_stats.set_on(group == b"detail on");
            Report::new()
        }
        b"detail dump" => {
            let mut text = Buffer::new(context.txn.budget(), 0);
            detail_stats::prefixes(context.instance, |piece| text.push(piece))?;
            return write(context.out, "detailed", &text).map(|()| true);
        }
        _ => return Ok(false),
    };
    report.iter().try_for_each(|(name, value)| write(context.out, name, value.as_bytes())).map(|()| true)
}

fn process(context: &Context) -> Report {
    let (instance, now) = (context.instance, context.txn.now());
    let (threads, spent) = (instance.settings().threads, host::processor_time());
    let watch_counts = &instance.keyspace.channels().watch_counts;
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
        "log_watcher_skipped" => watch_counts.skipped.load(Relaxed),
        "log_watcher_sent" => watch_counts.sent.load(Relaxed),
        "log_watchers" => instance.watchers().count(),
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
        "curr_items" => context.txn.database_size(Database::default()).keys,
        "total_items" => stats.total(Count::Stored) + stats.total(Count::Created),
        "expired_unfetched" => stats.total(Counter::UnfetchedExpirations),
        "evicted_unfetched" => stats.total(Counter::UnfetchedEvictions),
        "evictions" => stats.total(Counter::Evictions),
        "reclaimed" => stats.total(Counter::Expirations),
    ]
}

/// All items are shown as slab class 1. As in memcached, a class that holds nothing is left out.
fn class_items(context: &mut Context) -> Report {
    let (stats, count) = (&context.instance.stats, context.txn.database_size(Database::default()).keys);
    if count == 0 {
        return Report::new();
    }
    report![
        "items:1:number" => count,
        "items:1:age" => context.txn.estimate_longest_idle(),
        "items:1:mem_requested" => context.txn.budget().data(),
        "items:1:evicted" => stats.total(Counter::Evictions),
        "items:1:outofmemory" => stats.total(Count::NoMemory),
        "items:1:reclaimed" => stats.total(Counter::Expirations),
        "items:1:expired_unfetched" => stats.total(Counter::UnfetchedExpirations),
        "items:1:evicted_unfetched" => stats.total(Counter::UnfetchedEvictions),
    ]
}

/// Describes the memory of the data as pages of one class, whose chunks have the size of the average item.
fn class_slabs(context: &mut Context) -> Report {
    const PAGE: usize = 1 << 20;
    let (bytes, size) = (context.txn.budget().data(), context.txn.database_size(Database::default()));
    let totals = report!["active_slabs" => u8::from(size.keys > 0), "total_malloced" => bytes];
    if size.keys == 0 {
        return totals;
    }
    let (used, usage) = (size.keys - size.cold, context.instance.measure_memory());
    let (chunk, pages) = (bytes.div_ceil(used.max(1)).clamp(1, PAGE), bytes.div_ceil(PAGE).max(1));
    // Tools take a class without free chunks to be full.
    let free = (pages * PAGE - bytes).min(usage.limit.saturating_sub(usage.used())).div_ceil(chunk);
    let count = |count: Count| context.instance.stats.total(count);
    let class = report![
        "1:chunk_size" => chunk,
        "1:chunks_per_page" => PAGE / chunk,
        "1:total_pages" => pages,
        "1:total_chunks" => used + free,
        "1:used_chunks" => used,
        "1:free_chunks" => free,
        "1:free_chunks_end" => 0,
        "1:get_hits" => count(Count::GetHits),
        "1:cmd_set" => count(Count::Stored) + count(Count::NotStored),
        "1:delete_hits" => count(Count::DeleteHits),
        "1:incr_hits" => count(Count::IncrHits),
        "1:decr_hits" => count(Count::DecrHits),
        "1:cas_hits" => count(Count::CasHits),
        "1:cas_badval" => count(Count::CasConflicts),
        "1:touch_hits" => count(Count::TouchHits),
    ];
    [class, totals].concat()
}

fn yes_or_no(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}

fn settings(context: &Context) -> Report {
    let (max_clients, limits) = (context.instance.max_clients(), context.txn.limits());
    let (settings, prefix_stats) = (context.instance.settings(), &context.instance.keyspace.prefix_stats);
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
        "stat_key_prefix" => prefix_stats.delimiter(),
        "detail_enabled" => yes_or_no(prefix_stats.is_on()),
        "cas_enabled" => "yes",
        "binding_protocol" => "auto-negotiate",
        "auth_enabled_sasl" => "no",
        "auth_enabled_ascii" => "no",
        "item_size_max" => limits.max_item(),
        "flush_enabled" => "yes",
        "lru_crawler" => "yes",
        "dump_enabled" => yes_or_no(settings.memcached_dumps),
        "idle_timeout" => settings.timeout,
    ]
}
