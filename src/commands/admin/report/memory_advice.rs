//! The reports on memory for people to read: `MEMORY DOCTOR` and `MEMORY MALLOC-STATS`.

use crate::commands::prelude::*;
use crate::config::Size;
use crate::instance::{Instance, MemoryUsage};
use crate::stats::Counter;

/// From this part of the limit on, a server counts as full.
const FULL_PERCENT: usize = 90;

/// Looks for one problem, and says what to do if it is there.
type Check = fn(&Instance, MemoryUsage) -> Option<String>;

const CHECKS: [Check; 7] =
    [little_room_for_data, full_without_eviction, evictions, full_index, client_buffers, scripts, tracking_table];

pub fn doctor(call: &mut ServerCall) -> Outcome {
    let usage = call.instance.measure_memory();
    let [used, limit, data, free] =
        [usage.used(), usage.limit, usage.data, usage.room_for_data() - usage.data].map(Size);
    let mut lines =
        vec![format!("{used} of {limit} is in use. Data takes {data}, and there is room for {free} more.\n")];
    lines.extend(CHECKS.iter().filter_map(|check| check(call.instance, usage)).map(|advice| format!("\n* {advice}\n")));
    if lines.len() == 1 {
        lines.push("No problem was found.\n".into());
    }
    call.reply.verbatim(lines)
}

fn little_room_for_data(_: &Instance, usage: MemoryUsage) -> Option<String> {
    let fixed = usage.program + usage.reserved;
    (fixed > usage.limit / 4 * 3)
        .then(|| format!("The program and its reserves take {}. Raise maxmemory, or use fewer threads.", Size(fixed)))
}

fn full_without_eviction(instance: &Instance, usage: MemoryUsage) -> Option<String> {
    (usage.used() >= usage.limit / 100 * FULL_PERCENT && !instance.keyspace.can_evict_all()).then(|| {
        let policy = instance.settings().maxmemory_policy.name();
        format!(
            "Memory is nearly full, and under the policy {policy} writes may be refused. Raise maxmemory, or choose \
             the policy auto if this is a cache."
        )
    })
}

fn evictions(instance: &Instance, _: MemoryUsage) -> Option<String> {
    let [evicted, unread] = [Counter::Evictions, Counter::UnfetchedEvictions].map(|it| instance.stats.total(it));
    (evicted > 0).then(|| {
        format!(
            "Evicted keys: {evicted}, of which {unread} had never been read. If too many reads miss, raise the limit \
             that the log names, or store less that is not read."
        )
    })
}

fn full_index(instance: &Instance, _: MemoryUsage) -> Option<String> {
    let most = instance.keyspace.capacity().filter(|capacity| capacity.is_index_nearly_full())?.max_keys();
    Some(format!("The data directory has nearly the {most} keys that this maxmemory can index. Raise it."))
}

fn client_buffers(instance: &Instance, usage: MemoryUsage) -> Option<String> {
    let dropped = instance.stats.total(Counter::ConnectionsShed);
    (usage.clients > instance.keyspace.budget().limits().first_tier() / 2 || dropped > 0).then(|| {
        format!(
            "Clients hold {}, and {dropped} were dropped for holding too much. In CLIENT LIST, a large omem marks a \
             client that does not read its replies.",
            Size(usage.clients)
        )
    })
}

fn scripts(instance: &Instance, _: MemoryUsage) -> Option<String> {
    const MANY: usize = 1000;
    let count = instance.scripts.footprint.lock().scripts;
    (count > MANY)
        .then(|| format!("{count} scripts are cached. Pass values to a script as arguments, not in its text."))
}

fn tracking_table(instance: &Instance, _: MemoryUsage) -> Option<String> {
    instance.keyspace.tracking().is_nearly_full().then(|| {
        "The tracking table is nearly full, and clients then drop values that have not changed. Raise \
         tracking-table-max-keys and maxmemory, or have clients use OPTIN or BCAST."
            .into()
    })
}

pub fn malloc_stats(call: &mut ServerCall) -> Outcome {
    let (usage, budget) = (call.instance.measure_memory(), call.txn.budget());
    let figures = [
        ("Pages in use", usage.heap()),
        ("  by data", usage.data),
        ("  by clients", usage.clients),
        ("  by the backlog", usage.backlog),
        ("  by the rest", usage.other),
        ("Free pages that are resident", budget.heap_resident().saturating_sub(usage.heap())),
        ("Address space", budget.heap_address_space()),
        ("Code and stacks", usage.program),
    ];
    let lines = figures.map(|(name, bytes)| format!("{name:<30}{bytes:>16}\n"));
    call.reply.verbatim(["Larder's allocator, in bytes\n".into()].into_iter().chain(lines))
}
