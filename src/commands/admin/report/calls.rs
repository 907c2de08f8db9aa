//! The sections of `INFO` on how often commands ran, how long they took, and how they failed.

use super::field::FieldValue::{Ratio, Record, Text, Total};
use super::field::{Field, Sources, fields};
use crate::commands::engine::table::Table;
use crate::stats::{CommandCounter, MemcachedCommand};

/// Redis's default percentiles, each as its label and in thousandths.
const PERCENTILES: [(&str, u64); 3] = [("p50", 500), ("p99", 990), ("p99.9", 999)];

/// The statistics' row and the name of each of Redis's and memcached's commands.
pub fn rows_and_names(table: &Table) -> impl Iterator<Item = (usize, &'static str)> {
    table.rows().iter().map(|row| (row.number, row.command.name)).chain(MemcachedCommand::rows_and_names())
}

pub fn commandstats(Sources { instance, table, .. }: &mut Sources) -> Vec<Field> {
    use CommandCounter::{Calls, Failed, Rejected};
    let record = |(row, name)| {
        let [calls, rejected, failed] = [Calls, Rejected, Failed].map(|counter| instance.stats.total(counter.of(row)));
        (calls + rejected > 0).then(|| {
            let microseconds = instance.stats.histogram(row).microseconds;
            let values = [
                ("calls", Total(calls)),
                ("usec", Total(microseconds)),
                ("usec_per_call", Ratio(microseconds as f64 / calls.max(1) as f64)),
                ("rejected_calls", Total(rejected)),
                ("failed_calls", Total(failed)),
            ];
            (format!("cmdstat_{name}").into(), Record(fields(values)))
        })
    };
    rows_and_names(table).filter_map(record).collect()
}

pub fn errorstats(Sources { instance, .. }: &mut Sources) -> Vec<Field> {
    let errors = instance.stats.errors().into_iter();
    errors
        .map(|(code, count)| (format!("errorstat_{}", code.as_str()).into(), Record(fields([("count", Total(count))]))))
        .collect()
}

pub fn latencystats(Sources { instance, table, .. }: &mut Sources) -> Vec<Field> {
    let called = rows_and_names(table).filter(|&(row, _)| instance.stats.total(CommandCounter::Calls.of(row)) > 0);
    let record = |(row, name)| {
        let histogram = Some(instance.stats.histogram(row)).filter(|histogram| histogram.calls > 0)?;
        let values = PERCENTILES.map(|(label, at)| (label, Text(format!("{:.3}", histogram.percentile(at) as f64))));
        Some((format!("latency_percentiles_usec_{name}").into(), Record(fields(values))))
    };
    called.filter_map(record).collect()
}
