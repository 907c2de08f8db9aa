//! The Memory section of `INFO`, and `MEMORY STATS`, which gives the same figures under other names.

use std::borrow::Cow;

use super::field::FieldValue::{Ratio, Text};
use super::field::{Field, Sources, fields, level};
use crate::clients::PeerRole;
use crate::commands::prelude::*;
use crate::instance::{Instance, MemoryUsage};
use crate::sys::process;

/// One measurement of memory, from which both commands derive their figures.
struct MemoryReport {
    usage: MemoryUsage,
    resident: Option<usize>,
    resident_peak: Option<usize>,
}

impl MemoryReport {
    fn of(instance: &Instance) -> MemoryReport {
        let (resident, resident_peak) = (process::resident_bytes(), process::peak_resident_bytes());
        MemoryReport { usage: instance.measure_memory(), resident, resident_peak: resident_peak.max(resident) }
    }

    /// The memory that is used even when the server holds no keys.
    fn fixed(&self) -> usize {
        self.usage.program + self.usage.reserved
    }

    fn overhead(&self) -> usize {
        self.usage.used() - self.usage.data
    }

    fn dataset_percentage(&self) -> f64 {
        percentage(self.usage.data, self.usage.heap())
    }

    fn peak_percentage(&self) -> f64 {
        percentage(self.usage.used(), self.usage.peak)
    }

    /// Resident against allocated memory, as a ratio and in bytes. Reserved memory is left out, because monitoring
    /// tools take a low ratio for a sign of swapping.
    fn fragmentation(&self) -> Option<(f64, i64)> {
        let (resident, allocated) = (self.resident?, self.usage.allocated());
        Some((resident as f64 / allocated as f64, resident as i64 - allocated as i64))
    }
}

fn percentage(part: usize, whole: usize) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

pub(super) fn section(Sources { instance, .. }: &mut Sources) -> Vec<Field> {
    let (catalog, compiled) = (instance.keyspace.catalog_summary(), *instance.scripts.library_report.lock());
    let counts = compiled.counts(catalog.version);
    let (report, lua) = (MemoryReport::of(instance), *instance.scripts.footprint.lock());
    let usage = report.usage;
    let sizes = [
        ("used_memory", Some(usage.used())),
        ("used_memory_rss", report.resident),
        ("used_memory_peak", Some(usage.peak)),
        ("used_memory_rss_peak", report.resident_peak),
        ("used_memory_reserved", Some(usage.reserved)),
        ("used_memory_lua", Some(lua.heap_bytes)),
        ("used_memory_vm_total", Some(lua.heap_bytes + compiled.heap_bytes)),
        ("used_memory_scripts", Some(lua.script_bytes + catalog.bytes)),
        ("maxmemory", Some(usage.limit)),
    ];
    let known = sizes.into_iter().filter_map(|(name, bytes)| Some((name, bytes?)));
    let in_both_forms =
        |(name, bytes)| [(Cow::from(name), level(bytes)), (format!("{name}_human").into(), Text(human_size(bytes)))];
    let parts = [
        ("maxmemory_policy", Text(instance.settings().maxmemory_policy.name().into())),
        ("used_memory_peak_perc", Text(format!("{:.2}%", report.peak_percentage()))),
        ("used_memory_startup", level(report.fixed())),
        ("used_memory_overhead", level(report.overhead())),
        ("used_memory_dataset", level(usage.data)),
        ("used_memory_dataset_perc", Text(format!("{:.2}%", report.dataset_percentage()))),
        ("used_memory_vm_eval", level(lua.heap_bytes)),
        ("used_memory_scripts_eval", level(lua.script_bytes)),
        ("number_of_cached_scripts", level(lua.scripts)),
        ("number_of_functions", level(counts.functions)),
        ("number_of_libraries", level(counts.libraries)),
        ("used_memory_vm_functions", level(compiled.heap_bytes)),
        ("used_memory_functions", level(catalog.bytes)),
        ("allocator_active", level(usage.heap())),
        ("mem_replication_backlog", level(usage.backlog)),
        ("mem_clients_normal", level(usage.clients)),
        ("mem_tracking_table", level(instance.keyspace.tracking().totals().bytes)),
    ];
    let fragmentation = report.fragmentation().into_iter().flat_map(|(ratio, bytes)| {
        [("mem_fragmentation_ratio", Ratio(ratio)), ("mem_fragmentation_bytes", Text(bytes.to_string()))]
    });
    known.flat_map(in_both_forms).chain(fields(parts.into_iter().chain(fragmentation))).collect()
}

/// Formats a size as Redis does, for example `1.50G`.
fn human_size(bytes: usize) -> String {
    match (bytes.max(1).ilog(1024) as usize).min(4) {
        0 => format!("{bytes}B"),
        power => format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), ["K", "M", "G", "T"][power - 1]),
    }
}

pub fn memory_stats(call: &mut ServerCall) -> Outcome {
    let databases = call.txn.listed_database_sizes();
    let keys = call.txn.total_keys();
    let replicas = call.instance.clients.all().into_iter().filter(|it| it.status.peer_role() == PeerRole::Replica);
    let (report, lua) = (MemoryReport::of(call.instance), *call.instance.scripts.footprint.lock());
    let (usage, fragmentation) = (report.usage, report.fragmentation());
    let amounts = [
        ("peak.allocated", usage.peak),
        ("total.allocated", usage.used()),
        ("startup.allocated", report.fixed()),
        ("replication.backlog", usage.backlog),
        ("clients.slaves", replicas.map(|replica| replica.total_bytes()).sum()),
        ("clients.normal", usage.clients),
        ("cluster.links", 0),
        ("aof.buffer", call.instance.keyspace.tier().map_or(0, |tier| tier.log.buffer_bytes())),
        ("lua.caches", lua.script_bytes),
        ("functions.caches", call.instance.keyspace.catalog_summary().bytes),
        ("script.VMs", lua.heap_bytes),
        ("overhead.total", report.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", usage.heap().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", usage.data),
        ("allocator.allocated", usage.heap()),
        ("allocator.active", usage.heap()),
        ("allocator.resident", call.txn.budget().heap_resident().max(usage.heap())),
    ];
    let percentages =
        [("dataset.percentage", report.dataset_percentage()), ("peak.percentage", report.peak_percentage())];
    call.reply
        .map(amounts.len() + databases.len() + percentages.len() + if fragmentation.is_some() { 2 } else { 0 })?;
    amounts.into_iter().try_for_each(|(name, amount)| call.reply.field(name)?.integer(amount))?;
    for (database, size) in databases {
        call.reply.field(format!("db.{}", database.number()))?.map(2)?;
        call.reply.field("overhead.hashtable.main")?.integer(size.index_bytes)?;
        // A deadline is part of its item, and is in no table.
        call.reply.field("overhead.hashtable.expires")?.integer(0)?;
    }
    percentages.into_iter().try_for_each(|(name, percentage)| call.reply.field(name)?.double(percentage))?;
    if let Some((ratio, bytes)) = fragmentation {
        call.reply.field("fragmentation")?.double(ratio)?;
        call.reply.field("fragmentation.bytes")?.integer(bytes)?;
    }
    Ok(())
}
